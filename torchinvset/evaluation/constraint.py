"""Restrict a system to the level 0 of a conserved quantity, by making that level attract.

The idea is that of Baumgarte's stabilization for a flow, and of projection for a map. On the level
the dynamics is unchanged, and no other level is invariant any more. So the search needs no special
case, and meets no neutral direction across the level.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..kernels.matrices import inverses, times
from ..kernels.tracing import frozen, is_tracing
from ..models.flow import Flow
from ..models.units import Units
from ..models.validation import Map
from .inner_map import InnerMap

#: The step of the central differences for the constraint's gradient, in inner coordinates. The
#: gradient only has to point the right way.
_DIFFERENCE = 1e-4
#: The slope below which the pull fades, so that it stays smooth at a saddle on the level.
_FLAT = 1e-3
#: The e-foldings by which the distance from the level falls in one step of a flow.
PULL_RATE = 2.0
#: The Newton steps toward the level after each step of a map. Each costs a gradient.
_MAP_PROJECTIONS = 2
#: The Newton steps that are allowed to take any point of the box to the level.
_STEPS_TO_LEVEL = 40
#: A point is stuck if a linear estimate puts the level more than this many inner units away, which
#: is twice the side of the cube.
_STUCK_DISTANCE = 4
#: A point is on the level if its distance is less than this many times the rounding.
_ON_LEVEL_ROUNDINGS = 100
#: The check of conservation ignores images farther than this outside the cube.
_CHECKED_MARGIN = 2.0
#: The constraint is conserved if this share of the images is within `_DRIFT_JUMPS` jumps of the
#: level. A quantile lets a few inaccurate images pass.
_DRIFT_QUANTILE = 0.75
#: An image has drifted off the constraint's level if it is more than this many jumps away.
_DRIFT_JUMPS = 100


class Level:
    """The set on which a constraint is 0, and the means to pull points toward it.

    `constraint` takes `(n, d)` points in the user's units to `(n, k)` values. The `samples` are
    inner points, at which its typical slopes are measured. With `has_parameter`, the last axis is a
    family's parameter, and no point is pulled along it.
    """

    def __init__(
        self,
        constraint: Callable[[Tensor], Tensor],
        units: Units,
        samples: Tensor,
        has_parameter: bool = False,
    ) -> None:
        self._constraint, self._units = constraint, units
        self._steps = _DIFFERENCE * units.radius
        if has_parameter:
            self._steps[-1] = 0
        self._scales = samples.new_ones(())
        _, gradients = self._linearized(units.to_user(samples))
        slopes = gradients.norm(dim=2).nanmedian(0).values
        if not (slopes > 0).all():
            raise ValueError("the constraint is constant or undefined on most of the box")
        # Scaled by these, the constraint's values are roughly inner distances from the level.
        self._scales = 1 / slopes
        #: The number of conserved quantities.
        self.count = len(slopes)

    def values(self, points: Tensor) -> Tensor:
        """The constraint's `(n, k)` values at points in the user's units, as rough distances."""
        return self._constraint(points.double()) * self._scales.to(points.device)

    def nearer(self, points: Tensor) -> Tensor:
        """The `(n, d)` points after a damped Newton step toward the level, in the user's units."""
        return points - self._offsets(points)

    def stuck(self, points: Tensor) -> Tensor:
        """`(n,)`: which inner points are near a critical point of the constraint off the level.

        The pull vanishes there, so such points could stay for ever and have to be avoided.
        """
        values, slopes = self._linearized(self._units.on(points.device).to_user(points))
        return _STUCK_DISTANCE * times(slopes.mT, values).norm(dim=1) < values.square().sum(1)

    def attracting(self, f: InnerMap, given: Map) -> Map:
        """The system with the level made attracting. `given` is the map that f was made from.

        An autonomous flow gets the pull as a term of its field. Any other map is followed by
        Newton steps toward the level.
        """
        ode = f.ode
        if not (f.continuous and ode):

            def projected(points: Tensor) -> Tensor:
                images = given(points)
                for _ in range(_MAP_PROJECTIONS):
                    images = self.nearer(images)
                return images

            return projected

        def field(x: Tensor) -> Tensor:
            return ode.velocity(x[:, 0], x.clone()) - PULL_RATE / ode.T * self._offsets(x)

        return Flow._like(ode, ode.T, "auto" if ode.method == "explicit" else ode.method, field)

    def check_conserved(self, f: InnerMap) -> None:
        """Raise ValueError unless the level meets the box, and f keeps its points on it."""
        units = self._units
        points = units.to_user(f.samples.double())
        for _ in range(_STEPS_TO_LEVEL):
            points = self.nearer(points).nan_to_num()
            points = units.to_user(units.to_inner(points).clamp(-1, 1))
        on_level = self._distances(points) < _ON_LEVEL_ROUNDINGS * units.rounding
        starts = units.to_inner(points[on_level])
        if not len(starts):
            raise ValueError(
                "no point of the box was found where the constraint is 0. Subtract the level that "
                "you want, as in `energy(x) - 0.25`, or enlarge the box"
            )
        images = f(starts)
        images = units.to_user(images[in_cube(images, _CHECKED_MARGIN)])
        if not len(images):
            return
        if self._distances(images).nanquantile(_DRIFT_QUANTILE) > _DRIFT_JUMPS * f.jump:
            drift = float(self._constraint(images).abs().amax(1).nanquantile(_DRIFT_QUANTILE))
            step = f"a time of {abs(f.ode.T):g}" if f.continuous and f.ode else "one step"
            raise ValueError(
                f"the dynamics does not conserve the constraint: from its level 0 it drifts by "
                f"about {drift:.2g} in {step}. Check its formula, or leave out constraint="
            )

    def _distances(self, points: Tensor) -> Tensor:
        """`(n,)`: roughly the inner distances from the level of points in the user's units."""
        return self._linearized(points)[0].norm(dim=1)

    def _offsets(self, points: Tensor) -> Tensor:
        """The `(n, d)` steps from the level to the points, in the user's units.

        They are Levenberg-Marquardt steps, whose damping grows with the distance from the level.
        A compiled Jacobian takes the constraint's slopes for constants. That is exact on the level,
        and saves differentiating 2d evaluations.
        """
        values, slopes = self._linearized(points)
        if is_tracing():
            slopes = frozen(slopes)
        eye = torch.eye(values.shape[1], dtype=values.dtype, device=points.device)
        ridge = values.square().sum(1)[:, None, None] + _FLAT**2
        steps = times(slopes.mT, times(inverses(slopes @ slopes.mT + ridge * eye), values))
        return (steps * self._units.radius.to(steps)).to(points)

    def _linearized(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The constraint's scaled `(n, k)` values, and their `(n, k, d)` slopes by inner axis."""
        points = points.double()
        dim = points.shape[1]
        steps = torch.diag(self._steps).to(points)
        probes = points[:, None] + torch.cat([steps[:1] * 0, steps, -steps])
        values = self.values(probes.flatten(0, 1))
        here, ahead, behind = values.unflatten(0, (-1, 2 * dim + 1)).split([1, dim, dim], 1)
        return here[:, 0], (ahead - behind).mT / (2 * _DIFFERENCE)
