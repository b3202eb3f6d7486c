"""A hash table of cells, for the CPU's most frequent question: is any point within this radius?

It answers several times faster than a kd-tree, and takes in new points without being built again.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import kernel
from .principal import principal_axes

_AXES = 3  # that name a cell. A ball meets 2 cells along each, and distances use all the axes


class Grid:
    """For radii up to about `radius`, and for points that lie roughly as those of `like` do."""

    def __init__(self, like: Tensor, radius: float, periodic: tuple[int, ...]) -> None:
        dim = like.shape[1]
        if dim > _AXES and not periodic:
            axes = principal_axes(like)[:_AXES]
        else:
            widths = like.amax(0) - like.amin(0) if len(like) else like.new_ones(dim)
            axes = torch.eye(dim, device=like.device)[widths.argsort(descending=True)[:_AXES]]
        self._axes, self._wraps = np.zeros((_AXES, dim)), np.zeros(dim, bool)
        self._axes[: len(axes)], self._wraps[list(periodic)] = axes.numpy(), True
        # A whole number of cells goes round a periodic axis.
        self._laps = np.where(self._axes @ self._wraps > 0, max(int(1 / radius), 1), 0)
        self._per_unit = np.where(self._laps, self._laps, self._axes.any(1) / radius) / 2
        self._points, self._count = np.empty((0, dim)), 0
        self._first, self._next = np.full(1, -1, np.int32), np.empty(0, np.int32)

    def __len__(self) -> int:
        return self._count

    def vacant(self, queries: Tensor, radius: float) -> Tensor:
        """The rows of the queries that are at least `radius` from every point."""
        return self._visit(queries, radius, False)

    def admit(self, queries: Tensor, radius: float) -> Tensor:
        """The same, but each such query becomes a point before the next is looked at."""
        if self._count + len(queries) > len(self._points):
            old, room = self._points[: self._count], 3 * self._count // 2 + len(queries)
            self._points, self._next = np.empty((room, old.shape[1])), np.empty(room, np.int32)
            self._first, self._count = np.full(2 << room.bit_length(), -1, np.int32), 0
            self._visit(torch.from_numpy(old), 0.0, True)
        return self._visit(queries, radius, True)

    def _visit(self, queries: Tensor, radius: float, admit: bool) -> Tensor:
        table = (self._points, self._count, self._first, self._next)
        cells = (self._axes, self._per_unit, self._laps, self._wraps)
        free = np.empty(len(queries), np.int64)
        count = _visit(queries.double().contiguous().numpy(), radius, admit, free, *table, *cells)
        self._count += count * admit
        return torch.from_numpy(free[:count])


@kernel
def _visit(
    queries: np.ndarray, radius: float, admit: bool, free: np.ndarray,
    points: np.ndarray, count: int, first: np.ndarray, following: np.ndarray,
    axes: np.ndarray, per_unit: np.ndarray, laps: np.ndarray, wraps: np.ndarray,
) -> int:  # fmt: skip
    """Write the rows of the vacant queries to `free`, and return how many there are."""
    dim, found = queries.shape[1], 0
    own, low, high = np.empty(_AXES, np.int64), np.empty(_AXES, np.int64), np.empty(_AXES, np.int64)

    def slot(i: int, j: int, k: int) -> int:
        i, j = i % laps[0] if laps[0] else i, j % laps[1] if laps[1] else j
        k = k % laps[2] if laps[2] else k
        return (i * 0x61C8864680B583EB + j * 0x2545F4914F6CDD1D + k * 0x1CE4E5B9BF58476D) >> 32 & (
            len(first) - 1
        )

    def is_taken(row: int, place: int) -> bool:
        other = first[place]
        while other >= 0:
            left = radius * radius
            for axis in range(dim):
                apart = abs(queries[row, axis] - points[other, axis])
                left -= (apart - 2 * np.rint(apart / 2) if wraps[axis] else apart) ** 2
                if left <= 0:
                    break
            if left > 0:
                return True
            other = following[other]
        return False

    for row in range(len(queries)):
        for name in range(_AXES):
            place = 0.5  # so that a set in a plane such as x = 0 does not lie on the cells' faces
            for axis in range(dim):
                place += queries[row, axis] * axes[name, axis] * per_unit[name]
            place, reach = place if abs(place) < 1e18 else 0.0, radius * per_unit[name]
            own[name], low[name] = np.floor(place), np.floor(place - reach)
            high[name] = np.floor(place + reach)
        home = slot(own[0], own[1], own[2])
        taken = radius > 0 and is_taken(row, home)
        for i in range(low[0], high[0] + 1 if radius > 0 and not taken else low[0]):
            for j in range(low[1], high[1] + 1):
                for k in range(low[2], high[2] + 1):
                    taken = taken or (slot(i, j, k) != home and is_taken(row, slot(i, j, k)))
        if not taken:
            if admit:
                for axis in range(dim):
                    points[count + found, axis] = queries[row, axis]
                following[count + found], first[home] = first[home], count + found
            free[found], found = row, found + 1
    return found
