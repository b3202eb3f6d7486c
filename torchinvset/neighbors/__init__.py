"""Nearest neighbours in inner coordinates, behind one interface, and never by an n×n matrix.

`Neighbors` chooses the search structure. On the CPU that is a kd-tree (`kdtree.py`), or its variant
for many dimensions (`high_dimensional.py`). On a GPU, or on request, it is KeOps (`keops.py`). A
hash grid (`grid.py`) answers only whether any point is within a radius. `subsets.py` uses all of
these to pick evenly spread points.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .grid import Grid
from .high_dimensional import LEADING, WideIndex
from .kdtree import KDTreeIndex
from .keops import KeOpsIndex

BACKENDS = ("auto", "kdtree", "keops")
#: A batch of queries goes to the GPU if it has this many coordinates in all. A tree on the CPU
#: answers a smaller batch before the GPU has sorted it into blocks.
_GPU_QUERIES = 2**16
#: In many dimensions, no grid is used for a larger radius than this. Such a radius can be as large
#: as the cloud is wide along any one axis, so the cells would not separate the points.
_LARGEST_WIDE_GRID_RADIUS = 0.5


class Index(Protocol):
    """A search structure over a fixed set of points."""

    def query(self, queries: Tensor, k: int = 1, within: float = ...) -> tuple[Tensor, Tensor]:
        """Return the `(m, k)` distances and indices of each query's nearest points, nearest first.

        The `(m, d)` queries must be finite, and k at most the number of points. A neighbour that is
        not closer than `within` has the distance inf and the index 0. Such a bound makes queries
        far from the points cheap.
        """


@dataclass(frozen=True)
class Neighbors:
    """The settings of a run's neighbour searches, from which it builds indexes and grids.

    `backend` is one of `BACKENDS`, and `periodic` lists the axes that wrap with period 2. `device`
    may name a GPU that is to search even among points that are kept on the CPU.
    """

    backend: str = "auto"
    periodic: tuple[int, ...] = ()
    device: torch.device | None = None

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise ValueError(f"unknown backend {self.backend!r}: choose from {', '.join(BACKENDS)}")

    def grid(self, like: Tensor, radius: float) -> Grid | None:
        """Return an empty grid for points that lie as the `(n, d)` points `like` do, or None.

        There is no grid for points on a GPU, if KeOps was asked for, or for a large radius in many
        dimensions.
        """
        too_coarse = like.shape[1] > LEADING and radius > _LARGEST_WIDE_GRID_RADIUS
        if like.is_cuda or self.backend == "keops" or too_coarse:
            return None
        return Grid(like.detach(), radius, self.periodic)

    def index(self, points: Tensor) -> Index:
        """Return a search structure over one or more finite `(n, d)` points."""
        points = points.detach()
        device = points.device if points.is_cuda else self.device or points.device
        if self.backend == "keops":
            return KeOpsIndex(points.to(device), self.periodic)
        # On the CPU, KeOps is at best as fast as a tree, and must compile first. See
        # docs/performance.md.
        if self.backend == "auto" and device.type == "cuda":
            return _EitherIndex(points, self.periodic, device)
        return _tree(points, self.periodic)

    def nearest(self, points: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `(m,)` distances and indices of the point that is nearest to each query."""
        distances, indices = self.index(points).query(queries)
        return distances[:, 0], indices[:, 0]


class _EitherIndex:
    """An index that uses KeOps on the GPU for a large batch of queries, and else a CPU tree.

    Each is built when it is first needed. If KeOps fails, the tree takes over, with a warning.
    """

    def __init__(self, points: Tensor, periodic: tuple[int, ...], device: torch.device) -> None:
        self._points, self._periodic, self._device = points, periodic, device

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        if queries.numel() >= _GPU_QUERIES:
            fault = self._keops.fault(k)
            if not fault:
                return self._keops.query(queries, k, within)
            text = f"neighbours are sought on the CPU, not on {self._device}: {fault}"
            warnings.warn(text, stacklevel=2)
        return self._tree.query(queries, k, within)

    @cached_property
    def _keops(self) -> KeOpsIndex:
        return KeOpsIndex(self._points.to(self._device), self._periodic)

    @cached_property
    def _tree(self) -> Index:
        return _tree(self._points, self._periodic)


def _tree(points: Tensor, periodic: tuple[int, ...]) -> Index:
    """Return the CPU's index for these points. Periodic axes rule out a rotation of the cloud."""
    if points.shape[1] > LEADING and not periodic:
        return WideIndex(points)
    return KDTreeIndex(points, periodic)
