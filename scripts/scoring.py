"""Measure how good a cloud is, against a much denser sample of the same set.

"Off" is the distance from the cloud to the sample, and shows points that are not on the set. "Gap"
is the distance from the sample to the cloud, and shows parts of the set that were missed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchinvset.neighbors import Neighbors
from torchinvset.neighbors.subsets import thin

#: Points that are at least this share as far as the farthest are picked in one pass. A share nearer
#: to 1 follows the farthest-first order more exactly, and needs more passes.
_BAND = 0.97


@dataclass(frozen=True)
class Score:
    """The distances between a cloud and a dense sample of the set."""

    #: The largest and the median distance from a point of the cloud to the sample. They cannot
    #: resolve less than the sample's own spacing.
    off: float
    median_off: float
    #: The largest distance from a point of the sample to the cloud.
    gap: float

    @property
    def hausdorff(self) -> float:
        return max(self.off, self.gap)


def score(points: Tensor, sample: Tensor) -> Score:
    """Score an `(n, d)` cloud against an `(m, d)` sample."""
    cloud, dense = points.detach().cpu().numpy(), sample.cpu().numpy()
    off = KDTree(dense, balanced_tree=False).query(cloud, workers=-1)[0]
    gap = KDTree(cloud, balanced_tree=False).query(dense, workers=-1)[0]
    return Score(float(off.max()), float(np.median(off)), float(gap.max()))


def ideal_gap(sample: Tensor, n: int) -> float:
    """The gap that n points leave when they are picked from the sample farthest-first.

    It is the yardstick for the evenness of a cloud, which the tables give as "gap/ideal".
    """
    neighbors, sample = Neighbors("kdtree"), sample.cpu()
    gaps, picked = (sample - sample[0]).norm(dim=1), 1
    while picked < n and (widest := float(gaps.max())) > 0:
        far = (gaps >= _BAND * widest).nonzero()[:, 0]
        far = far[gaps[far].argsort(descending=True)]
        far = far[thin(sample[far], _BAND * widest, neighbors, in_order=True)][: n - picked]
        gaps = torch.minimum(gaps, neighbors.index(sample[far]).query(sample, 1, widest)[0][:, 0])
        picked += len(far)
    return float(gaps.max())
