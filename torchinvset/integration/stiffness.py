"""Which schemes are worth trying on a field, judged without integrating it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.randomness import irregular
from .explicit import STABLE
from .integrator import SMALL_JACOBIAN
from .scheme import Problem

_MILD, _SEVERE = 12, 300  # explicit steps: with fewer no scheme is faster, and with more any is


def likely_schemes(ode: Problem, points: Tensor) -> list[Problem]:
    """For trajectories from about these `(n, d)` points, the safest first."""
    if ode.method != "auto":
        return [ode.by(ode.method, points)]
    if ode.section or (steps := explicit_steps(ode, points)) < _MILD:
        return [ode.by("explicit", points)]
    stiff = ode.by("implicit", points)
    if points.shape[1] > SMALL_JACOBIAN:
        semilinear = ode.by("semilinear", points)
        if 2 * semilinear.linear_rate > STABLE * steps:
            stiff = semilinear
    return [stiff.by("explicit", points), stiff] if steps < _SEVERE else [stiff]


@torch.no_grad()
def explicit_steps(ode: Problem, points: Tensor) -> float:
    """The steps that stability alone asks for at a typical point, by the power method."""
    t, eps = points.new_full((len(points),), ode.t0), torch.finfo(points.dtype).eps
    scale = eps**0.5 * (points.abs().amax(0) + eps)
    vectors = irregular(points, points.shape[1]).expand_as(points)
    base, growths = ode.velocity(t, points.clone()), []
    for _ in range(8):
        vectors = (ode.velocity(t, points + scale * vectors) - base) / scale
        growths.append(vectors.norm(dim=1, keepdim=True))
        vectors = vectors / growths[-1]
    rates = torch.cat(growths[4:], 1).log().mean(1).exp().nan_to_num(0, 0)
    return float(rates.median()) * abs(ode.T) / STABLE
