"""Which schemes are worth trying on a field, judged without integrating it.

A compiled kernel has one scheme built in, so the choice must be made in advance. The measure of
stiffness is the number of explicit steps that stability alone would require.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.randomness import irregular
from .adaptive_step import Problem
from .explicit import STABILITY_LIMIT
from .integrator import LINEAR_RATE_MARGIN, SMALL_JACOBIAN

#: If stability requires fewer explicit steps than this, no other scheme is faster.
_MILD = 12
#: If it requires more than this, any stiff scheme is faster.
_SEVERE = 300
#: The iterations of the power method, each of which costs one evaluation of the field.
_POWER_ITERATIONS = 8
#: The first of them only turn the vector toward the fastest direction, and are not averaged.
_DISCARDED_ITERATIONS = 4


def likely_schemes(ode: Problem, points: Tensor) -> list[Problem]:
    """The problem with each scheme that may be best near these points, the safest first."""
    if ode.method != "auto":
        return [ode.by(ode.method, points)]
    if ode.section:
        return [ode.by("explicit", points)]
    steps = explicit_steps(ode, points)
    if steps < _MILD:
        return [ode.by("explicit", points)]
    stiff = ode.by("implicit", points)
    if points.shape[1] > SMALL_JACOBIAN:
        semilinear = ode.by("semilinear", points)
        if LINEAR_RATE_MARGIN * semilinear.linear_rate > STABILITY_LIMIT * steps:
            stiff = semilinear
    return [stiff.by("explicit", points), stiff] if steps < _SEVERE else [stiff]


@torch.no_grad()
def explicit_steps(ode: Problem, points: Tensor) -> float:
    """The number of explicit steps in a time T that stability requires at a typical point.

    The field's fastest rate comes from the power method on forward differences, so no Jacobian is
    formed.
    """
    t = points.new_full((len(points),), ode.t0)
    eps = torch.finfo(points.dtype).eps
    scale = eps**0.5 * (points.abs().amax(0) + eps)
    vectors = irregular(points, points.shape[1]).expand_as(points)
    base = ode.velocity(t, points.clone())
    growths = []
    for _ in range(_POWER_ITERATIONS):
        vectors = (ode.velocity(t, points + scale * vectors) - base) / scale
        growths.append(vectors.norm(dim=1, keepdim=True))
        vectors = vectors / growths[-1]
    rates = torch.cat(growths[_DISCARDED_ITERATIONS:], 1).log().mean(1).exp().nan_to_num(0, 0)
    return float(rates.median()) * abs(ode.T) / STABILITY_LIMIT
