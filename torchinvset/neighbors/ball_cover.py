"""Cover points with a given number of equal balls that are centred on some of them.

A greedy sweep covers the points for a given radius, and bisection finds about the least radius for
which that number of balls is enough.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.jit import kernel

#: The bisection ends when the radius is known to one part in this many. Each halving is a sweep.
_RADIUS_PARTS = 200
#: The bisection also ends after this many halvings, since the least radius may be 0.
_MOST_HALVINGS = 64


def centres(order: Tensor, distances: Tensor, nearest: Tensor, most: int) -> Tensor:
    """Return the indices of at most `most` centres, or none if no radius needs so few.

    `order` is the order in which the points are swept. `distances` and `nearest` are the `(n, k)`
    distances and indices of each point's nearest neighbours.
    """
    tables = [each.contiguous().numpy() for each in (order, distances, nearest)]
    found = np.empty(len(order), np.int64)
    low, high = 0.0, float(distances.max())
    for _ in range(_MOST_HALVINGS):
        if high - low < high / _RADIUS_PARTS:
            break
        middle = (low + high) / 2
        if _sweep(*tables, middle, found) > most:
            low = middle
        else:
            high = middle
    count = _sweep(*tables, high, found)
    return torch.from_numpy(found[:count] if count <= most else found[:0])


@kernel
def _sweep(
    order: np.ndarray, distances: np.ndarray, nearest: np.ndarray, radius: float, found: np.ndarray
) -> int:
    """Write the centres of balls that cover the points to `found`, and return their number.

    Each point that is still uncovered gets, of the balls that contain it, the one that covers the
    most uncovered points.
    """
    uncovered, count = np.ones(len(order), np.bool_), 0
    for point in order:
        if not uncovered[point]:
            continue
        best, best_gain = point, 0
        for i in range(nearest.shape[1]):
            if distances[point, i] > radius:
                break
            centre, gain, reaches = nearest[point, i], 0, False
            for j in range(nearest.shape[1]):
                if distances[centre, j] > radius:
                    break
                member = nearest[centre, j]
                gain += uncovered[member]  # a sum of the mask, which needs no branch
                reaches = reaches or member == point
            if reaches and gain >= best_gain:
                best, best_gain = centre, gain
        for j in range(nearest.shape[1]):
            uncovered[nearest[best, j]] &= distances[best, j] > radius
        found[count] = best
        count += 1
    return count
