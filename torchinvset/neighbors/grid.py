"""A hash table of cells, for the CPU's most frequent question: is any point within this radius?

It answers several times faster than a kd-tree, and takes in new points without being built again.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.jit import in_parallel
from .principal_axes import principal_axes

_THREAD_QUERIES = 20_000  # repay starting a thread
AXES = 3  # that name a cell. A ball meets 2 cells along each, and distances use all the axes


class Grid:
    """For radii up to about `radius`, and for points that lie roughly as those of `like` do."""

    def __init__(self, like: Tensor, radius: float, periodic: tuple[int, ...]) -> None:
        dim = like.shape[1]
        if dim > AXES and not periodic:
            axes = principal_axes(like)[:AXES]
        else:
            widths = like.amax(0) - like.amin(0) if len(like) else like.new_ones(dim)
            axes = torch.eye(dim, device=like.device)[widths.argsort(descending=True)[:AXES]]
        self._axes, self._wraps = np.zeros((AXES, dim)), np.zeros(dim, bool)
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
        rows, parts = queries.double().contiguous(), {}

        def share(start: int, stop: int) -> None:
            parts[start] = start + self._visit(rows[start:stop], radius, False)

        in_parallel(share, len(rows), len(rows) // _THREAD_QUERIES)
        return torch.cat([parts[start] for start in sorted(parts)])

    def admit(self, queries: Tensor, radius: float) -> Tensor:
        """The same, but each such query becomes a point before the next is looked at."""
        if self._count + len(queries) > len(self._points):
            old, room = self._points[: self._count], 3 * self._count // 2 + len(queries)
            self._points, self._next = np.empty((room, old.shape[1])), np.empty(room, np.int32)
            self._first, self._count = np.full(2 << room.bit_length(), -1, np.int32), 0
            self._visit(torch.from_numpy(old), 0.0, True)
        return self._visit(queries, radius, True)

    def _visit(self, queries: Tensor, radius: float, admit: bool) -> Tensor:
        from .grid_loop import visit

        table = (self._points, self._count, self._first, self._next)
        cells = (self._axes, self._per_unit, self._laps, self._wraps)
        free = np.empty(len(queries), np.int64)
        count = visit(queries.double().contiguous().numpy(), radius, admit, free, *table, *cells)
        self._count += count * admit
        return torch.from_numpy(free[:count])
