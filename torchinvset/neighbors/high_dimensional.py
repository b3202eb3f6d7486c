"""The CPU's search in many dimensions, where a kd-tree on the given axes would prune nothing."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.limits import check_limits
from .kdtree import KDTreeIndex
from .principal_axes import principal_axes

LEADING = 12  # principal axes that a tree splits along. In no more dimensions, nothing is turned
_TILE = 2**20  # distances at a time


class WideIndex:
    """A tree on the cloud's principal axes if it is thin across them, or else tiled products."""

    def __init__(self, points: Tensor) -> None:
        self._centre = points.double().mean(0)
        self._points = points = points.double() - self._centre
        axes = principal_axes(points)[:LEADING]
        along, size = points @ axes.T, float(points.norm())
        self._axes = axes[along.norm(dim=0) >= 1e-13 * size]
        across = float((points - along @ axes).norm())
        self._flat, self._tree = across <= 1e-12 * size, None
        if across <= size / 10:
            self._tree = KDTreeIndex(self._turned(points), ())

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        centred = queries.double() - self._centre
        if self._tree:
            distances, indices = self._tree.query(self._turned(centred), k, within)
            return distances.to(queries), indices
        squares, found = self._points.square().sum(1), []
        for part in centred.split(_TILE // max(len(squares), k * centred.shape[1]) + 1):
            check_limits()
            scores = torch.addmm(squares, part, self._points.T, alpha=-2)
            rows = scores.argmin(1, True) if k == 1 else scores.topk(k, largest=False).indices
            distances, order = (self._points[rows] - part[:, None]).norm(dim=2).sort(stable=True)
            found.append((distances, rows.gather(1, order)))
        distances, indices = map(torch.cat, zip(*found, strict=True))
        near = distances < within
        return distances.where(near, math.inf).to(queries), indices * near

    def _turned(self, points: Tensor) -> Tensor:
        """Distances stay. Across a flat cloud only the distance from it counts, so is one axis."""
        along = points @ self._axes.T
        across = points - along @ self._axes
        return torch.cat([along, across.norm(dim=1, keepdim=True) if self._flat else across], 1)
