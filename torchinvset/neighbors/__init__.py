"""Nearest neighbours in inner coordinates, behind one interface, and never by an n×n matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .grid import Grid
from .kdtree import KDTreeIndex
from .keops import KeOpsIndex
from .wide import LEADING, WideIndex

BACKENDS = ("auto", "kdtree", "keops")


class Index(Protocol):
    def query(self, queries: Tensor, k: int = 1, within: float = ...) -> tuple[Tensor, Tensor]:
        """The `(m, k)` distances and indices of each query's nearest points, nearest first.

        Queries must be finite, and k at most the number of points. A neighbour that is not closer
        than `within` has distance inf and index 0; a bound makes far queries cheap.
        """


@dataclass(frozen=True)
class Neighbors:
    """A choice of backend, and the axes that wrap with period 2."""

    backend: str = "auto"
    periodic: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise ValueError(f"unknown backend {self.backend!r}: choose from {', '.join(BACKENDS)}")

    def uses_keops(self, points: Tensor) -> bool:
        # On the CPU, KeOps at best draws level, and it must compile: see docs/performance.md.
        return self.backend == "keops" or (self.backend == "auto" and points.is_cuda)

    def grid(self, like: Tensor, radius: float) -> Grid | None:
        """An empty grid for such points, unless they are on a GPU or KeOps was asked for.

        In many dimensions a radius can be as large as the cloud is wide along any one axis.
        """
        if like.is_cuda or self.uses_keops(like) or (like.shape[1] > LEADING and radius > 0.5):
            return None
        return Grid(like.detach(), radius, self.periodic)

    def index(self, points: Tensor) -> Index:
        """A search structure over one or more finite `(n, d)` points."""
        if self.uses_keops(points):
            return KeOpsIndex(points.detach(), self.periodic)
        if points.shape[1] > LEADING and not self.periodic:
            return WideIndex(points.detach())
        return KDTreeIndex(points.detach(), self.periodic)

    def nearest(self, points: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The `(m,)` distance and index of the point nearest to each query."""
        distances, indices = self.index(points).query(queries)
        return distances[:, 0], indices[:, 0]
