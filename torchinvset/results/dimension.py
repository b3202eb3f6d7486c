"""The box-counting dimension of an evenly spread cloud.

A set of dimension D meets about s^(-D) boxes of side s. D is estimated as the slope of a straight
line through the counts on logarithmic axes, over the sides that the cloud can resolve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.randomness import Random
from ..models.box import Box
from ..models.units import Units
from ..neighbors import Neighbors
from ..neighbors.subsets import first_in_each_voxel

#: The number of box sides in the fit. More sides average out more noise, and take longer.
_SCALES = 14
#: Each count is the mean over this many random shifts of the grid, because a single grid can
#: resonate with a fractal.
_SHIFTS = 8
#: The smallest side, in median distances between neighbours. Smaller boxes fall between points.
_FINEST = 3.0
#: The largest side, as a share of the cloud's extent. Larger boxes see only the overall shape of
#: the set, and not its structure.
_COARSEST = 1 / 20
#: The largest side is at least this many times the smallest. A cloud that does not resolve this
#: ratio has too few scales for a slope.
_LEAST_RANGE = 2.0
#: The largest side is at most this many times the smallest.
_WIDEST_RANGE = 300.0


@dataclass(frozen=True)
class BoxCounts:
    """The data of the fit, with one entry for each side of the boxes, and its slope."""

    #: The number of boxes that span the cloud's extent.
    across: np.ndarray
    #: The mean number of occupied boxes.
    counts: np.ndarray
    dimension: float


def box_counts(points: Tensor, box: Box, finite: bool = False) -> BoxCounts:
    """Count the boxes that `(n, d)` points occupy at several scales, and fit a power law.

    The points are in the user's units. If they are the whole of a `finite` set, the dimension is 0.

    An interval of length L meets L/s + 1 boxes of side s on average, not L/s. Fitting against
    that removes most of the bias that a set's edge causes at the scales a cloud can resolve.
    """
    cpu = torch.device("cpu")
    points = Units(box, cpu, torch.float64).to_inner(points.to(cpu, torch.float64))
    extent = float((points.amax(0) - points.amin(0)).max()) or 1.0
    sides = _box_sides(points, extent, finite)
    random = Random(0, cpu, torch.float64)
    counts = np.zeros(_SCALES)
    for scale, side in enumerate(sides):
        for shift in random.signed_uniform(_SHIFTS, box.dim):
            counts[scale] += len(first_in_each_voxel(points + shift, side)) / _SHIFTS
    across = extent / sides + 1
    slope = 0.0 if finite else float(np.polyfit(np.log(across), np.log(counts), 1)[0])
    return BoxCounts(across, counts, slope)


def _box_sides(points: Tensor, extent: float, finite: bool) -> np.ndarray:
    """The ascending sides of the boxes to count `(n, d)` inner points with."""
    count, dim = points.shape
    # Each point is its own nearest neighbour, so the second nearest is the one that counts.
    to_neighbor = Neighbors().index(points).query(points, min(2, count))[0][:, -1]
    if finite:  # every side below the points' distances gives the same count
        finest = (float(to_neighbor.min()) or 1.0) / (2 * _LEAST_RANGE * dim)
        coarsest = _LEAST_RANGE * finest
    else:
        finest = _FINEST * float(to_neighbor.median())
        if not 0 < _LEAST_RANGE * finest < extent:
            raise ValueError(f"{count} points resolve too few scales for a dimension: raise n")
        coarsest = np.clip(_COARSEST * extent, _LEAST_RANGE * finest, _WIDEST_RANGE * finest)
    return np.geomspace(finest, coarsest, _SCALES)
