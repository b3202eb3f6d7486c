"""The level 0 of a conserved quantity, made to attract, so that no other level is invariant.

On the level the dynamics is the same. So the whole search works as it is, and has no neutral
direction across the level to puzzle over.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..kernels.matrices import inverses, times
from ..models.flow import Flow
from ..models.units import Units
from ..models.validation import Map
from .inner_map import InnerMap

_DIFFERENCE = 1e-4  # the step of a gradient, which only has to point the right way
_FLAT = 1e-3  # a slope below which the pull fades, so that a saddle on the level stays smooth
PULL = 2.0  # e-foldings of the distance from the level in one step of a flow
_STEPS = 40  # that take a point of the box to the level


class Level:
    """`constraint` takes `(n, d)` points in the user's units to `(n, k)` values."""

    def __init__(
        self, constraint: Callable[[Tensor], Tensor], units: Units, samples: Tensor
    ) -> None:
        self._constraint, self._units, self._scales = constraint, units, samples.new_ones(())
        slopes = self._linearized(units.to_user(samples))[1].norm(dim=2).nanmedian(0).values
        if not (slopes > 0).all():
            raise ValueError("the constraint is constant or undefined on most of the box")
        self._scales = 1 / slopes  # so that its values are about inner distances
        #: The number of conserved quantities.
        self.count = len(slopes)

    def nearer(self, points: Tensor) -> Tensor:
        """One damped step of Newton's method toward the level, in the user's units."""
        return points - self._offsets(points)

    def stuck(self, points: Tensor) -> Tensor:
        """Which inner points are near a critical point of another level, which nothing pulls in."""
        values, slopes = self._linearized(self._units.on(points.device).to_user(points))
        return 4 * times(slopes.mT, values).norm(dim=1) < values.square().sum(1)

    def attracting(self, f: InnerMap, given: Map) -> Map:
        """In place of `given`, the map that `f` was made from."""
        if not (f.continuous and (ode := f.ode)):
            return lambda points: self.nearer(self.nearer(given(points)))

        def field(x: Tensor) -> Tensor:
            return ode.velocity(x[:, 0], x.clone()) - PULL / ode.T * self._offsets(x)

        return Flow._like(ode, ode.T, "auto" if ode.method == "explicit" else ode.method, field)

    def check_conserved(self, f: InnerMap) -> None:
        units = self._units
        points = units.to_user(f.samples.double())
        for _ in range(_STEPS):
            points = self.nearer(points).nan_to_num()
            points = units.to_user(units.to_inner(points).clamp(-1, 1))
        starts = units.to_inner(points[self._distances(points) < 100 * units.rounding])
        if not len(starts):
            raise ValueError(
                "no point of the box was found where the constraint is 0. Subtract the level that "
                "you want, as in `energy(x) - 0.25`, or enlarge the box"
            )
        images = units.to_user((images := f(starts))[in_cube(images, 2.0)])
        if len(images) and self._distances(images).nanquantile(0.75) > 100 * f.jump:
            drift = float(self._constraint(images).abs().amax(1).nanquantile(0.75))
            step = f"a time of {abs(f.ode.T):g}" if f.continuous and f.ode else "one step"
            raise ValueError(
                f"the dynamics does not conserve the constraint: from its level 0 it drifts by "
                f"about {drift:.2g} in {step}. Check its formula, or leave out constraint="
            )

    def _distances(self, points: Tensor) -> Tensor:
        return self._linearized(points)[0].norm(dim=1)

    def _offsets(self, points: Tensor) -> Tensor:
        values, slopes = self._linearized(points)
        eye = torch.eye(values.shape[1], dtype=values.dtype, device=points.device)
        ridge = values.square().sum(1)[:, None, None] + _FLAT**2
        steps = times(slopes.mT, times(inverses(slopes @ slopes.mT + ridge * eye), values))
        return (steps * self._units.radius.to(steps)).to(points)

    def _linearized(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled `(n, k)` values, and their `(n, k, d)` slopes along the inner axes."""
        points = points.double()
        dim, steps = points.shape[1], torch.diag(_DIFFERENCE * self._units.radius).to(points)
        probes = points[:, None] + torch.cat([steps[:1] * 0, steps, -steps])
        values = self._constraint(probes.flatten(0, 1)) * self._scales.to(points)
        here, ahead, behind = values.unflatten(0, (-1, 2 * dim + 1)).split([1, dim, dim], 1)
        return here[:, 0], (ahead - behind).mT / (2 * _DIFFERENCE)
