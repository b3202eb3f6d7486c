"""An autonomous flow's field in inner coordinates, for jobs that integrate nothing."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.limits import check_limits
from ..models.flow import Flow
from ..models.units import Units
from ..models.validation import adopt, check_unchanged
from .constraint import Level
from .engine_choice import flows_in
from .inner_map import samples_of

_CACHED = 2**16  # coordinates at a time
_NOISE_STEP = 3e-6  # at which a smooth field's fourth differences vanish, and its rounding does not
_FAST = 0.75  # the quantile of the rates that counts, so that a fast minority is resolved


class Field:
    def __init__(self, flow: Flow, units: Units) -> None:
        self.units, self.dim, self.periodic = units, units.dim, units.periodic
        self.samples = samples_of(units)
        points = units.to_user(self.samples)
        self._adopted, self._dtype = adopt(flow._with_step(1.0), points)
        if (ode := flows_in(self._adopted, points.to(self._dtype))[0]) is None:
            raise ValueError("this Flow does more than integrate its field, so it needs a T")
        self._ode = ode
        self._level: Level | None = None
        self.rounding = units.rounding * torch.finfo(self._dtype).eps / torch.finfo(units.dtype).eps
        #: Its rounding, as a distance. That shows float32 inside it too.
        self.noise = max(self.rounding, self._measured_noise())
        #: How fast the velocity changes along itself, or crosses the box. 0 if nothing moves.
        self.rate = self._rate()

    @torch.no_grad()
    def velocities(self, points: Tensor) -> Tensor:
        """At `(n, d)` inner points, per unit of time."""
        if not len(points):
            return points.clone()
        if len(points) > (rows := max(_CACHED // self.dim, 1024)):
            return torch.cat([self.velocities(part) for part in points.split(rows)])
        check_limits()
        given = self.units.to_user(points)
        own = self._ode.velocity(given[:, 0].to(self._dtype), given.to(self._dtype, copy=True))
        if self._level:
            own = own + (self.rate or 1.0) * (self._level.nearer(given) - given)
        return (own / self.units.radius).to(points)

    def check_unchanged(self) -> None:
        """Raise ModelError if the field has a state that has changed it during the job."""
        check_unchanged(self._adopted)

    def pull_to(self, level: Level | None) -> None:
        """From now on it vanishes only on that level of a conserved quantity."""
        self._level = level

    def _measured_noise(self) -> float:
        offsets = self.samples.new_tensor([-2, -1, 0, 1, 2]) * _NOISE_STEP
        probes = self.samples + offsets[:, None, None] * self.samples.flip(0)
        values = self.velocities(probes.flatten(0, 1)).view(probes.shape)
        sizes = values[2].abs() + (values[4] - values[0]).abs() / (4 * _NOISE_STEP)
        fourth = (values.diff(n=4, dim=0)[0].abs() / sizes).nan_to_num(0.0, 0.0)
        return float(fourth.median(0).values.max()) / 4

    def _rate(self) -> float:
        here, nudge = (
            self.velocities(self.samples),
            max(torch.finfo(self._dtype).eps, self.noise / 16) ** (1 / 3),
        )
        speeds = here.norm(dim=1, keepdim=True)
        there = self.velocities((self.samples + nudge * here / speeds).nan_to_num())
        rates = ((there - here).norm(dim=1) / nudge).maximum(speeds[:, 0])
        rates = rates[rates.isfinite() & (speeds[:, 0] > 0)]
        return float(rates.quantile(_FAST)) if len(rates) else 0.0
