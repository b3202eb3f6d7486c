"""Spatial hashing, for the CPU's most frequent question: is any point within this radius?

A hash table of cells answers that several times faster than a kd-tree, and takes in new points
without being built again. The loop itself is in `grid_loop.py`.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.jit import in_parallel
from .principal_axes import principal_axes

#: Each thread gets at least this many queries, since fewer would not repay starting it.
_THREAD_QUERIES = 20_000
#: A cell is named by this many coordinates, along the cloud's widest directions. A ball meets two
#: cells along each of them. Distances use all the coordinates. The loop is written for three.
AXES = 3
#: When the table is full, it is rebuilt with room for this many times its points, besides the new
#: ones. A larger factor takes fewer rebuilds and more memory.
_GROWTH = 1.5
#: The table has at least this many slots for each point, so that few cells share a slot. It must be
#: a power of two.
_SLOTS_PER_POINT = 2


class Grid:
    """A growing set of points on the CPU, which is empty at first.

    It is efficient for radii up to about `radius`, and for points that lie roughly as the `(n, d)`
    points `like` do. A cell is about twice that radius wide.
    """

    def __init__(self, like: Tensor, radius: float, periodic: tuple[int, ...]) -> None:
        dim = like.shape[1]
        if dim > AXES and not periodic:
            axes = principal_axes(like)[:AXES]
        else:
            widths = like.amax(0) - like.amin(0) if len(like) else like.new_ones(dim)
            axes = torch.eye(dim, device=like.device)[widths.argsort(descending=True)[:AXES]]
        #: The directions along which cells are counted. With too few dimensions, some are zero.
        self._axes = np.zeros((AXES, dim))
        self._axes[: len(axes)] = axes.numpy()
        self._wraps = np.zeros(dim, bool)
        self._wraps[list(periodic)] = True
        #: The whole number of cells around each periodic direction, and 0 for the others.
        self._cells_around = np.where(self._axes @ self._wraps > 0, max(int(1 / radius), 1), 0)
        across_cube = np.where(self._axes.any(1), 1 / radius, 0.0)
        #: The cells in a unit of length along each direction.
        self._per_unit = np.where(self._cells_around, self._cells_around, across_cube) / 2
        self._points, self._count = np.empty((0, dim)), 0
        #: The points of a slot form a list. These give the first point of each slot, and the next
        #: after each point. −1 ends a list.
        self._first, self._next = np.full(1, -1, np.int32), np.empty(0, np.int32)

    def __len__(self) -> int:
        return self._count

    def vacant(self, queries: Tensor, radius: float) -> Tensor:
        """Return the indices of the `(m, d)` queries that have no point closer than `radius`."""
        rows, parts = queries.double().contiguous(), {}

        def share(start: int, stop: int) -> None:
            parts[start] = start + self._visit(rows[start:stop], radius, admit=False)

        in_parallel(share, len(rows), len(rows) // _THREAD_QUERIES)
        return torch.cat([parts[start] for start in sorted(parts)])

    def admit(self, queries: Tensor, radius: float) -> Tensor:
        """Add each query in turn that is at least `radius` from every point, and return its index.

        A query that was added counts as a point for the later ones.
        """
        if self._count + len(queries) > len(self._points):
            self._rebuild(int(_GROWTH * self._count) + len(queries))
        return self._visit(queries, radius, admit=True)

    def _rebuild(self, room: int) -> None:
        """Move the points to a new table that can hold `room` of them."""
        old = self._points[: self._count]
        self._points, self._count = np.empty((room, old.shape[1])), 0
        self._first = np.full(_SLOTS_PER_POINT << room.bit_length(), -1, np.int32)
        self._next = np.empty(room, np.int32)
        self._visit(torch.from_numpy(old), 0.0, admit=True)

    def _visit(self, queries: Tensor, radius: float, admit: bool) -> Tensor:
        """Return the indices of the vacant queries. With `admit`, they are also added as points."""
        from .grid_loop import visit

        table = (self._points, self._count, self._first, self._next)
        cells = (self._axes, self._per_unit, self._cells_around, self._wraps)
        free = np.empty(len(queries), np.int64)
        count = visit(queries.double().contiguous().numpy(), radius, admit, free, *table, *cells)
        if admit:
            self._count += count
        return torch.from_numpy(free[:count])
