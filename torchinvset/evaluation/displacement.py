"""The field whose zeros are the points at which a system rests."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from .field import Field
from .inner_map import InnerMap


class Displacement(Field):
    """A map's f(x) − x, or the velocity of an autonomous flow per step T, in inner coordinates.

    It lets the solvers for a field's zeros find fixed points too. The map has been checked and
    measured already, so none of a `Field`'s own set-up is repeated.
    """

    def __init__(self, f: InnerMap) -> None:
        self._f = f
        self.units, self.dim, self.periodic, self.samples = f.units, f.dim, f.periodic, f.samples
        self.rounding = f.units.rounding
        self.settings = {}  # Its Jacobians are differences, even if the system jumps.
        # A flow's field is not integrated, so it is free of the integration's error.
        self.noise = f.noise if f.continuous else f.accuracy

    @torch.no_grad()
    def velocities(self, points: Tensor) -> Tensor:
        """The `(n, d)` displacements at inner points. They are NaN where f is undefined.

        Along a periodic axis, a map's displacement δ would jump at half a turn. So sin(πδ)/π takes
        its place, which also vanishes at half a turn. `is_half_turn` tells those zeros apart.
        """
        if not len(points):
            return points.clone()
        if self._f.continuous:
            return self._f.velocities(points, undefined=torch.nan)
        changes, axes = self._f(points) - points, list(self.periodic)
        changes[:, axes] = (math.pi * changes[:, axes]).sin() / math.pi
        return changes

    def is_half_turn(self, points: Tensor) -> Tensor:
        """`(n,)`: which of the `(n, d)` zeros do not rest, but go half round a periodic axis."""
        if self._f.continuous or not self.periodic:
            return torch.zeros_like(points[:, 0], dtype=torch.bool)
        return wrap(self._f(points) - points, self.periodic).abs().amax(1) > 1 / 2
