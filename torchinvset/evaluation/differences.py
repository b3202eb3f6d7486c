"""Jacobians by finite differences, of a map and of a flow's field."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from .field import Field
from .inner_map import InnerMap


def accurate_jacobians(f: InnerMap, points: Tensor, durations: Tensor | None = None) -> Tensor:
    """Exact, or by differences of second order: inward, unless that side has a jump or an end."""
    if f.exact:
        return f.jacobians(points, durations)
    inward = -torch.full_like(points, f.noise ** (1 / 3) / 4).copysign(points)
    here, sides = f(points, durations)[..., None, :], []
    times = None if durations is None else durations.repeat_interleave(f.dim)

    def changes(steps: Tensor) -> Tensor:
        moved = wrap(points[..., None, :] + steps.diag_embed(), f.periodic)
        return wrap(f(moved, times) - here, f.periodic)

    for steps in inward, -inward:
        near, far = changes(steps), changes(2 * steps)
        bends = (far - 2 * near).norm(dim=-1, keepdim=True).nan_to_num(torch.inf)
        sides.append(((4 * near - far) / (2 * steps[..., None]), bends))
    (inner, bend), (outer, other) = sides
    best = inner.where(bend <= 100 * (other + f.noise), outer).mT
    return best.where(best.isfinite(), f.jacobians(points, durations))


def field_jacobians(f: InnerMap | Field, points: Tensor) -> Tensor:
    """The field's `(n, d, d)` Jacobians, by differences toward the middle of the cube."""
    rounding = f.noise if isinstance(f, Field) else f.units.rounding
    steps = -torch.full_like(points, rounding**0.5).copysign(points)
    moved = f.velocities((points[:, None] + steps.diag_embed()).flatten(0, 1))
    changes = moved.view(-1, f.dim, f.dim) - f.velocities(points)[:, None]
    return (changes / steps[..., None]).mT


def accurate_field_jacobians(field: Field, points: Tensor) -> Tensor:
    """The field's Jacobians by differences of fourth order, each at the step that suits it."""
    best, shape = field_jacobians(field, points), (-1, field.dim, field.dim)
    doubt = torch.full_like(best[:, :1], torch.inf)

    def central(step: float) -> Tensor:
        steps = torch.full_like(points, step).diag_embed()
        ahead, behind = (
            field.velocities((points[:, None] + s).flatten(0, 1)) for s in (steps, -steps)
        )
        return ((ahead - behind) / (2 * step)).view(shape).mT

    for power in 0.2, 0.3, 0.4:
        wide, narrow = central(step := field.noise**power), central(step / 2)
        errors = (wide - narrow).abs() / 100 + narrow.abs().amax(2, True) * field.noise / step
        errors = errors.amax(1, True).nan_to_num(torch.inf)
        best, doubt = ((4 * narrow - wide) / 3).where(errors < doubt, best), errors.minimum(doubt)
    return best
