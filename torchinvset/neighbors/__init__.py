"""Nearest neighbours in inner coordinates, behind one interface, and never by an n×n matrix."""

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
_GPU_QUERIES = 2**16  # coordinates. A tree answers fewer before a GPU has sorted them into blocks


class Index(Protocol):
    def query(self, queries: Tensor, k: int = 1, within: float = ...) -> tuple[Tensor, Tensor]:
        """The `(m, k)` distances and indices of each query's nearest points, nearest first.

        Queries must be finite, and k at most the number of points. A neighbour that is not closer
        than `within` has distance inf and index 0; a bound makes far queries cheap.
        """


@dataclass(frozen=True)
class Neighbors:
    """A choice of backend, the axes that wrap with period 2, and a GPU for points on the CPU."""

    backend: str = "auto"
    periodic: tuple[int, ...] = ()
    device: torch.device | None = None

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise ValueError(f"unknown backend {self.backend!r}: choose from {', '.join(BACKENDS)}")

    def grid(self, like: Tensor, radius: float) -> Grid | None:
        """An empty grid for such points, unless they are on a GPU or KeOps was asked for.

        In many dimensions a radius can be as large as the cloud is wide along any one axis.
        """
        if like.is_cuda or self.backend == "keops" or (like.shape[1] > LEADING and radius > 0.5):
            return None
        return Grid(like.detach(), radius, self.periodic)

    def index(self, points: Tensor) -> Index:
        """A search structure over one or more finite `(n, d)` points."""
        points = points.detach()
        device = points.device if points.is_cuda else self.device or points.device
        if self.backend == "keops":
            return KeOpsIndex(points.to(device), self.periodic)
        # On the CPU, KeOps at best draws level, and it must compile: see docs/performance.md.
        if self.backend == "auto" and device.type == "cuda":
            return _EitherIndex(points, self.periodic, device)
        return _tree(points, self.periodic)

    def nearest(self, points: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The `(m,)` distance and index of the point nearest to each query."""
        distances, indices = self.index(points).query(queries)
        return distances[:, 0], indices[:, 0]


class _EitherIndex:
    """KeOps on the GPU for a large batch of queries, and a tree on the CPU for a small one."""

    def __init__(self, points: Tensor, periodic: tuple[int, ...], device: torch.device) -> None:
        self._points, self._periodic, self._device = points, periodic, device

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        if queries.numel() >= _GPU_QUERIES:
            if not (fault := self._keops.fault(k)):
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
    if points.shape[1] > LEADING and not periodic:
        return WideIndex(points)
    return KDTreeIndex(points, periodic)
