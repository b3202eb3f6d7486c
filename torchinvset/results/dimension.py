"""The box-counting dimension of an evenly spread cloud."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.randomness import Random
from ..models.box import Box
from ..models.units import Units
from ..neighbors import Neighbors
from ..neighbors.subsets import voxel_leaders

_SCALES, _SHIFTS = 14, 8  # grids, and placings of each: one grid can resonate with a fractal
_FINEST = 3.0  # distances between neighbours: smaller boxes fall between the points
_COARSEST = 1 / 20  # of the cloud's extent: larger boxes see its outline, not its structure
_LEAST_RANGE, _WIDEST_RANGE = 2.0, 300.0  # of the sides in one fit


@dataclass(frozen=True)
class BoxCounts:
    #: The number of boxes that span the cloud's extent, at each scale.
    across: np.ndarray
    counts: np.ndarray
    dimension: float


def box_counts(points: Tensor, box: Box, finite: bool = False) -> BoxCounts:
    """Count the occupied boxes of shifted grids, and fit a power law.

    A segment of length L meets L/s + 1 boxes of side s on average, not L/s. Fitting against
    that removes most of the bias that a set's edge causes at the scales a cloud can resolve.
    """
    cpu = torch.device("cpu")
    points = Units(box, cpu, torch.float64).to_inner(points.to(cpu, torch.float64))
    extent = float((points.amax(0) - points.amin(0)).max()) or 1.0
    apart = Neighbors().index(points).query(points, min(2, len(points)))[0][:, -1]
    finest = _FINEST * float(apart.median())
    if finite:  # every scale below the points' distances gives the same count
        finest = (float(apart.min()) or 1.0) / (2 * _LEAST_RANGE * box.dim)
    elif not 0 < _LEAST_RANGE * finest < extent:
        raise ValueError(f"{len(points)} points resolve too few scales for a dimension: raise n")
    coarsest = np.clip(
        _COARSEST * extent * (not finite), _LEAST_RANGE * finest, _WIDEST_RANGE * finest
    )
    sides, random = np.geomspace(finest, coarsest, _SCALES), Random(0, cpu, torch.float64)
    counts = np.zeros(_SCALES)
    for scale, side in enumerate(sides):
        for shift in random.uniform(_SHIFTS, box.dim):
            counts[scale] += len(voxel_leaders(points + shift, side)) / _SHIFTS
    across = extent / sides + 1
    slope = 0.0 if finite else float(np.polyfit(np.log(across), np.log(counts), 1)[0])
    return BoxCounts(across, counts, slope)
