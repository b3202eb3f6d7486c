"""Which cell a point is in."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..neighbors import Neighbors
from .graph import centres


class CellLookup:
    """Among equal cubes, the one that holds a point is the one with the nearest centre."""

    def __init__(self, cells: Tensor, level: int, periodic: tuple[int, ...]) -> None:
        self.centres, self.radius, self._periodic = centres(cells, level), 2.0**-level, periodic
        self._index = Neighbors("kdtree", periodic).index(self.centres) if len(cells) else None

    def find(self, points: Tensor, slack: float) -> tuple[Tensor, Tensor]:
        """For `(..., d)` inner points, the nearest cell, and if it holds them within `slack`."""
        rows = points.reshape(-1, points.shape[-1]).to(self.centres).nan_to_num(9.0, 9.0, 9.0)
        nearest = rows.new_zeros(len(rows), dtype=torch.long)
        inside = points.isfinite().all(-1).view(-1).cpu() & (self._index is not None)
        if self._index is not None:
            nearest = self._index.query(rows.clamp(-1e9, 1e9))[1][:, 0]
            offsets = wrap(rows - self.centres[nearest], self._periodic)
            inside &= offsets.abs().amax(1) <= self.radius + slack
        return nearest.view(points.shape[:-1]).to(points.device), inside.view(points.shape[:-1]).to(
            points.device
        )
