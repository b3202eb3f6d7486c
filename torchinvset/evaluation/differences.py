"""Jacobians by finite differences, of a map and of a flow's field.

A compiled map has exact derivatives, taken from its trace. Everything else relies on differences,
since they need nothing from the user's code. A formula of order p has its least error at a step of
about noise^(1/(p+1)), so a higher order gives more digits for more evaluations. Each use takes the
cheapest formula that is good enough. The shared parts are in `base/differences.py`.

First order, forward, with a step of noise^(1/2), which gives half the digits:

- `Engine.linearize` gives the Jacobians for Newton's method, which reaches true orbits with inexact
  ones. It steps inward, so that only the cube is sampled, and changes sides at a discontinuity.
- `InnerMap.tangents` follows a few given directions, where a whole Jacobian would cost too much.
- `field_jacobians` gives a field's Jacobians for Newton's method and for rates. It steps inward.
- `implicit.own_resolvent` gives the implicit scheme its matrix, whose errors do not lower the
  scheme's order. It knows no box, so its steps follow the size of the state.
- `stiffness.explicit_steps` and the scheme's `_power_step` follow one direction, for the power
  method. They and `Field.rate` need only a rough rate, and the last two take larger steps.

Second order, with a step of noise^(1/3):

- `accurate_jacobians` gives the factors of Floquet multipliers, which users see. It is one-sided,
  so that it can keep clear of a discontinuity and of the edge of the map's domain.
- `NumpyMap` takes central differences for its gradient. It knows no box, so its steps follow the
  spread of the points.
- `LinearPart.at` takes central differences at a single point, where their cost does not matter.
- `Level` takes central differences of a constraint. Its step is fixed, since the gradient only has
  to point the right way.

Fourth order:

- `accurate_field_jacobians` gives the eigenvalues of equilibria, which users see. It extrapolates
  central differences, and tries several steps.

At a kink none of these can be trusted, and `kinks.py` mends those that users see.

The noise itself is measured by fourth differences, in `InnerMap` and in `Field`. At a small step
they cancel a smooth function and leave its rounding errors.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..base.differences import forward_jacobians, inward_steps, shifted_along_axes
from .field import Field
from .inner_map import InnerMap

#: The step of the one-sided differences is noise^(1/3) divided by this. A smaller step loses more
#: to rounding, and a larger one more to the map's curvature.
_ONE_SIDED_STEP_DIVISOR = 4
#: The outward side is taken if the map's second difference is this many times larger on the inward
#: side. A smooth map has about the same on both.
_DISCONTINUITY_RATIO = 100
#: The steps that are tried for a field, as powers of its noise. The first is the best for a formula
#: of fourth order, and the smaller ones suit a field that varies on a finer scale.
_STEP_POWERS = (0.2, 0.3, 0.4)
#: Extrapolation is taken to leave an error this many times smaller than the gap between the two
#: central differences that it starts from.
_EXTRAPOLATION_GAIN = 100


def accurate_jacobians(f: InnerMap, points: Tensor, durations: Tensor | None = None) -> Tensor:
    """The map's `(n, d, d)` Jacobians: exact if it has such, and else of second order.

    Each column is a one-sided difference toward the middle of the cube, unless the map has a
    discontinuity on that side or is undefined there. Where both sides fail, `f.jacobians` is used.
    """
    if f.has_exact_jacobians:
        return f.jacobians(points, durations)
    inward = inward_steps(points, f.noise ** (1 / 3) / _ONE_SIDED_STEP_DIVISOR)
    images = f(points, durations)[..., None, :]
    times = None if durations is None else durations.repeat_interleave(f.dim)

    def changes(steps: Tensor) -> Tensor:
        moved = wrap(shifted_along_axes(points, steps), f.periodic)
        return wrap(f(moved, times) - images, f.periodic)

    def one_sided(steps: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives along each axis, and the sizes of the second differences there."""
        near, far = changes(steps), changes(2 * steps)
        bends = (far - 2 * near).norm(dim=-1, keepdim=True).nan_to_num(torch.inf)
        return (4 * near - far) / (2 * steps[..., None]), bends

    inward_slopes, inward_bends = one_sided(inward)
    outward_slopes, outward_bends = one_sided(-inward)
    smooth_inward = inward_bends <= _DISCONTINUITY_RATIO * (outward_bends + f.noise)
    best = inward_slopes.where(smooth_inward, outward_slopes).mT
    return best.where(best.isfinite(), f.jacobians(points, durations))


def field_jacobians(f: InnerMap | Field, points: Tensor) -> Tensor:
    """The field's `(n, d, d)` Jacobians, by forward differences toward the middle of the cube."""
    if isinstance(f, Field) and (exact := f.switching_jacobians(points)) is not None:
        return exact
    rounding = f.noise if isinstance(f, Field) else f.units.rounding
    steps = inward_steps(points, rounding**0.5)
    moved = f.velocities(shifted_along_axes(points, steps).flatten(0, 1))
    changes = moved.view(-1, f.dim, f.dim) - f.velocities(points)[:, None]
    return forward_jacobians(changes, steps)


def accurate_field_jacobians(field: Field, points: Tensor) -> Tensor:
    """The field's `(n, d, d)` Jacobians, by Richardson extrapolation of central differences.

    Each column takes the step with the least estimated error. If none gives a finite result, the
    column is that of `field_jacobians`.
    """
    if (exact := field.switching_jacobians(points)) is not None:
        return exact
    best = field_jacobians(field, points)
    least_errors = torch.full_like(best[:, :1], torch.inf)

    def central(step: float) -> Tensor:
        steps = torch.full_like(points, step).diag_embed()
        ahead = field.velocities((points[:, None] + steps).flatten(0, 1))
        behind = field.velocities((points[:, None] - steps).flatten(0, 1))
        return ((ahead - behind) / (2 * step)).view(-1, field.dim, field.dim).mT

    for power in _STEP_POWERS:
        step = field.noise**power
        wide, narrow = central(step), central(step / 2)
        truncation = (wide - narrow).abs() / _EXTRAPOLATION_GAIN
        rounding = narrow.abs().amax(2, keepdim=True) * field.noise / step
        errors = (truncation + rounding).amax(1, keepdim=True).nan_to_num(torch.inf)
        best = ((4 * narrow - wide) / 3).where(errors < least_errors, best)
        least_errors = errors.minimum(least_errors)
    return best
