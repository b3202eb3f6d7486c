"""How good a cloud is, measured against a much denser sample of the same set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchinvset.neighbors import Neighbors
from torchinvset.neighbors.subsets import thin

_BAND = 0.97  # points within this of the farthest are picked together


@dataclass(frozen=True)
class Score:
    #: From the cloud to the sample, at worst and in the median. No finer than the sample itself.
    off: float
    median_off: float
    #: From the sample to the cloud, at worst.
    gap: float

    @property
    def hausdorff(self) -> float:
        return max(self.off, self.gap)


def score(points: Tensor, sample: Tensor) -> Score:
    cloud, dense = points.detach().cpu().numpy(), sample.cpu().numpy()
    off = KDTree(dense, balanced_tree=False).query(cloud, workers=-1)[0]
    gap = KDTree(cloud, balanced_tree=False).query(dense, workers=-1)[0]
    return Score(float(off.max()), float(np.median(off)), float(gap.max()))


def ideal_gap(sample: Tensor, n: int) -> float:
    """The gap that n points leave when they are picked from the sample farthest-first."""
    neighbors, sample = Neighbors("kdtree"), sample.cpu()
    gaps, picked = (sample - sample[0]).norm(dim=1), 1
    while picked < n and (widest := float(gaps.max())) > 0:
        far = (gaps >= _BAND * widest).nonzero()[:, 0]
        far = far[gaps[far].argsort(descending=True)]
        far = far[thin(sample[far], _BAND * widest, neighbors, in_order=True)][: n - picked]
        gaps = torch.minimum(gaps, neighbors.index(sample[far]).query(sample, 1, widest)[0][:, 0])
        picked += len(far)
    return float(gaps.max())
