"""Find the cell that a point lies in, among some cells of one level."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..neighbors import Neighbors
from .graph import centres

#: A coordinate that is not finite is replaced by this one, which lies outside the cube.
_OUTSIDE = 9.0
#: The coordinates of a query are clamped to this size, so that squared distances stay finite.
_FARTHEST = 1e9


class CellLookup:
    """A k-d tree of the centres of `(m, d)` cells.

    The cells are equal cubes of one grid, so a cell that holds a point also has the nearest centre.
    """

    def __init__(self, cells: Tensor, level: int, periodic: tuple[int, ...]) -> None:
        #: The `(m, d)` centres, and half a cell's side, in inner coordinates.
        self.centres, self.radius = centres(cells, level), 2.0**-level
        self._periodic = periodic
        self._index = Neighbors("kdtree", periodic).index(self.centres) if len(cells) else None

    def find(self, points: Tensor, slack: float) -> tuple[Tensor, Tensor]:
        """The index of the cell nearest to each point, and whether the point is in that cell.

        `points` is `(..., d)`, in inner coordinates, and both answers have the shape `(...)`. A
        point may lie up to `slack` outside its cell. If there are no cells, every index is 0.
        """
        rows = points.reshape(-1, points.shape[-1]).to(self.centres)
        if self._index is None:
            nearest = rows.new_zeros(len(rows), dtype=torch.long)
            inside = rows.new_zeros(len(rows), dtype=torch.bool)
        else:
            finite = rows.isfinite().all(1)
            rows = rows.nan_to_num(_OUTSIDE, _OUTSIDE, _OUTSIDE)
            nearest = self._index.query(rows.clamp(-_FARTHEST, _FARTHEST))[1][:, 0]
            offsets = wrap(rows - self.centres[nearest], self._periodic)
            inside = finite & (offsets.abs().amax(1) <= self.radius + slack)
        shape, device = points.shape[:-1], points.device
        return nearest.view(shape).to(device), inside.view(shape).to(device)
