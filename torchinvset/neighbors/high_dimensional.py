"""The CPU's search in many dimensions, where a kd-tree on the given axes would prune nothing."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.limits import check_limits
from .kdtree import KDTreeIndex
from .principal_axes import principal_axes

#: The number of principal axes that a cloud is rotated onto. A cloud with no more dimensions than
#: this is searched as it is.
LEADING = 12
#: An axis is dropped if the cloud's extent along it, as a share of its size, is mere rounding.
_NEGLIGIBLE_AXIS = 1e-13
#: A cloud is flat if its extent across the leading axes, as a share of its size, is mere rounding.
_FLAT = 1e-12
#: A tree is used if the cloud is this many times larger than its extent across the leading axes. In
#: a thicker cloud, a tree would prune too little.
_THINNESS = 10
#: The brute-force search computes about this many distances at a time, which bounds its memory.
_TILE = 2**20


class WideIndex:
    """An `Index` for points in many dimensions, none of them periodic.

    If the cloud lies close to the span of its leading principal axes, it is rotated onto those and
    put in a kd-tree. Otherwise it is searched by brute force, with matrix products.
    """

    def __init__(self, points: Tensor) -> None:
        self._centre = points.double().mean(0)
        self._points = points = points.double() - self._centre
        axes = principal_axes(points)[:LEADING]
        along, size = points @ axes.T, float(points.norm())
        self._axes = axes[along.norm(dim=0) >= _NEGLIGIBLE_AXIS * size]
        across = float((points - along @ axes).norm())
        self._flat = across <= _FLAT * size
        self._tree = None
        if across <= size / _THINNESS:
            self._tree = KDTreeIndex(self._rotated(points), ())

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        centred = queries.double() - self._centre
        if self._tree:
            distances, indices = self._tree.query(self._rotated(centred), k, within)
            return distances.to(queries), indices
        distances, indices = self._by_brute_force(centred, k)
        near = distances < within
        return distances.where(near, math.inf).to(queries), indices.where(near, 0)

    def _by_brute_force(self, centred: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the `(m, k)` distances and indices of the points nearest to centred queries.

        The points p are ranked by |p|² − 2 p·q. That loses digits, so the distances of the best
        are then computed from differences.
        """
        squares, found = self._points.square().sum(1), []
        numbers_per_query = max(len(squares), k * centred.shape[1])
        for part in centred.split(_TILE // numbers_per_query + 1):
            check_limits()
            scores = torch.addmm(squares, part, self._points.T, alpha=-2)
            rows = scores.argmin(1, True) if k == 1 else scores.topk(k, largest=False).indices
            distances, order = (self._points[rows] - part[:, None]).norm(dim=2).sort(stable=True)
            found.append((distances, rows.gather(1, order)))
        distances, indices = map(torch.cat, zip(*found, strict=True))
        return distances, indices

    def _rotated(self, points: Tensor) -> Tensor:
        """Return coordinates along the leading axes, followed by the remainder across them.

        Distances to the cloud's points are unchanged. For a flat cloud only the length of the
        remainder matters, so that is a single coordinate.
        """
        along = points @ self._axes.T
        across = points - along @ self._axes
        return torch.cat([along, across.norm(dim=1, keepdim=True) if self._flat else across], 1)
