"""Look at a field before it is integrated, for what the control of the error cannot see.

That is its jumps and roots (`surfaces.py`), and the pulses of its forcing (`pulses.py`). A smooth
field's problem comes back as it was.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from ..kernels.on_tensors import evaluated
from ..kernels.program import Untraceable
from ..kernels.tracing import is_tracing, trace
from . import surfaces
from .adaptive_step import Problem
from .filippov import Filippov
from .pulses import abrupt_times
from .surfaces import Region
from .switches import candidates, canonical, may_switch

#: The points from which the surfaces are sought. A jump on a far smaller share of its surface than
#: one in this many may be missed.
_SAMPLES = 256
#: In many dimensions there are fewer, since each takes a difference along every axis.
_SAMPLED_COORDINATES = 2**10
_FEWEST_SAMPLES = 8
#: The forcing is read at this many of them.
_PULSE_SAMPLES = 2
#: With more abrupt times than this, a bound on every step is cheaper than a list of them.
_MOST_STOPS = 64
#: The most rounds of anticipation. Each multiplies the size of the field.
_MOST_ANTICIPATIONS = 3
#: A trace is the field if the two differ by less than this share, which allows for float32.
_FAITHFUL = 1e-4
#: Without a box, no axis counts as smaller than this share of the largest.
_LEAST_EXTENT = 1e-3


def inspected(
    problem: Problem, points: Tensor, box: tuple[Tensor, Tensor] | None = None
) -> Problem:
    """The problem with its `switching` and its `stops`, for starts like the `(n, d)` points.

    `box` is the centre and the half sides of the region that matters. By default that is as large
    as the points and their motion.
    """
    is_timed = problem.forced and not problem.section
    if is_tracing() or (problem.is_smooth and not is_timed):
        return problem
    with torch.no_grad():
        region = _region(problem, points.detach(), box)
    generator = torch.Generator().manual_seed(0)
    size = len(region.centre)
    count = max(min(_SAMPLES, _SAMPLED_COORDINATES // size), _FEWEST_SAMPLES)
    unit = torch.rand(count, size, generator=generator, dtype=torch.float64, device="cpu")
    samples = region.centre + (2 * unit - 1) * region.radius
    if is_timed:
        states = torch.cat([points[:1].detach(), samples[:_PULSE_SAMPLES, 1:].to(points)])
        problem = _with_stops(problem, states, region.eps)
    if problem.is_smooth or problem.one_clock:
        return problem
    return _with_switching(problem, region, samples, points)


def anticipating(problem: Problem, points: Tensor, box: tuple[Tensor, Tensor]) -> Problem:
    """An `inspected` problem whose equilibria on a surface all slide. It is not for integration.

    Each round of `Filippov.anticipating` lowers by one the order of the derivative that a relay
    acts on.
    """
    for _ in range(min(points.shape[1] - 1, _MOST_ANTICIPATIONS)):
        field = problem.switching.anticipating() if problem.switching else None
        if field is None:
            break
        ahead = inspected(replace(problem, velocity=field), points, box)
        if ahead.switching is problem.switching:
            break
        problem = ahead
    return problem


def _region(problem: Problem, points: Tensor, box: tuple[Tensor, Tensor] | None) -> Region:
    """The times and states that matter, on the CPU."""
    if box and problem.section:
        centre = problem.lifted(box[0][None])[0]
        radius = problem.section.lifted(box[1][None], float(box[1].mean()))[0]
    elif box:
        centre, radius = box
    else:
        states = problem.lifted(points)
        moves = problem.T * problem.velocity(torch.full_like(states[:, 0], problem.t0), states + 0)
        extents = torch.cat([states, moves]).nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
        radius = extents.clamp(min=_LEAST_EXTENT * float(extents.max()) or 1.0)
        centre = torch.zeros_like(radius)
    half = problem.T / 2 if problem.forced and not problem.section else 0.0
    return Region(
        torch.tensor([problem.t0 + half, *centre.tolist()], dtype=torch.float64, device="cpu"),
        torch.tensor([abs(half), *radius.tolist()], dtype=torch.float64, device="cpu"),
        torch.finfo(points.dtype).eps,
    )


def _with_stops(problem: Problem, states: Tensor, eps: float) -> Problem:
    """The forced problem, with steps that end wherever its forcing changes abruptly."""
    stops = abrupt_times(problem.velocity, problem.t0, problem.T, states, problem.one_clock, eps)
    if len(stops) <= _MOST_STOPS:
        return replace(problem, stops=tuple(stops))
    gap = min(later - earlier for earlier, later in pairwise(stops))
    return replace(problem, max_step=min(problem.max_step, gap * abs(problem.T)))


def _with_switching(problem: Problem, region: Region, samples: Tensor, like: Tensor) -> Problem:
    """The problem with Filippov's motion, if its field can be traced and needs that."""
    t, x = samples[:, 0], samples[:, 1:]
    dtype = like.dtype
    try:
        field = trace(lambda t, x: [problem.velocity(t.to(dtype), x.to(dtype))], (t[:1], x[:1]))
    except Untraceable:
        return replace(problem, is_smooth=True)
    problem = replace(problem, program=field if dtype == torch.float64 else None)
    if not may_switch(field):
        return replace(problem, is_smooth=True)
    rewritten = canonical(field)
    suspects = candidates(rewritten)
    found = surfaces.find(field, rewritten, suspects, region, samples)
    if found is None:
        too_many = len(suspects.switches) > surfaces.MOST_CANDIDATES
        return replace(problem, is_smooth=not suspects.switches, may_chatter=too_many)
    if len(found.sliders) > surfaces.MOST_SLIDERS:
        return replace(problem, may_chatter=True)
    expected = problem.velocity(t.to(like), x.to(like, copy=True))
    # A trace holds the field's parameters as constants, so autograd could not reach them.
    if expected.requires_grad:
        return problem
    expected = expected.to(samples)
    sizes = expected.abs() + expected.abs().nanmedian(0).values
    if ((evaluated(field, t, x) - expected).abs() > _FAITHFUL * sizes).any():
        return problem
    return replace(problem, switching=Filippov(found))
