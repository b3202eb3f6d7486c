"""Cover points with a given number of equal balls that are centred on them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.jit import kernel


def centres(order: Tensor, distances: Tensor, nearest: Tensor, most: int) -> Tensor:
    """At most so many rows, given each point's `(n, k)` nearest and the order of a sweep."""
    tables = [each.contiguous().numpy() for each in (order, distances, nearest)]
    found, low, high = np.empty(len(order), np.int64), 0.0, float(distances.max())
    for _ in range(64):
        if high - low < high / 200:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if _sweep(*tables, middle, found) > most else (low, middle)
    count = _sweep(*tables, high, found)
    return torch.from_numpy(found[: count if count <= most else 0])


@kernel
def _sweep(
    order: np.ndarray, distances: np.ndarray, nearest: np.ndarray, radius: float, found: np.ndarray
) -> int:
    """Each point that is still bare gets the ball that covers the most bare points with it."""
    bare, count = np.ones(len(order), np.bool_), 0
    for point in order:
        if not bare[point]:
            continue
        best, most = point, 0
        for i in range(nearest.shape[1]):
            if distances[point, i] > radius:
                break
            centre, gain, reaches = nearest[point, i], 0, False
            for j in range(nearest.shape[1]):
                if distances[centre, j] > radius:
                    break
                gain, reaches = (
                    gain + bare[nearest[centre, j]],
                    reaches or nearest[centre, j] == point,
                )
            if reaches and gain >= most:
                best, most = centre, gain
        for j in range(nearest.shape[1]):
            bare[nearest[best, j]] &= distances[best, j] > radius
        found[count], count = best, count + 1
    return count
