"""The loop that runs the integration scheme on tensors.

It works for any field, on any device, and with gradients. `evaluation/compiled_engine.py` has the
faster loop for fields that can be traced. With the method "auto", every trajectory starts with the
explicit scheme, and one that turns out stiff is integrated again from its start by a stiff scheme.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.limits import check_limits
from . import adaptive_step
from .adaptive_step import Problem, State, TooStiff
from .chatter import chatters

#: With up to this many axes, a Jacobian for each trajectory costs about as little as a constant
#: one, so the semilinear scheme is not tried.
SMALL_JACOBIAN = 8
#: A constant Jacobian explains a field's stiffness if the field's fastest rate is less than this
#: many times its own.
LINEAR_RATE_MARGIN = 2
#: The coordinates that are integrated at a time on the CPU, so that the stages stay in the cache.
_CPU_ENTRIES = 2**17
#: The entries of Jacobians that the implicit scheme holds at a time, which bounds its memory.
_JACOBIAN_ENTRIES = 2**24

#: Is called after each attempt, with the indices of the rows whose step was accepted and with
#: points along those steps.
Observer = Callable[[Tensor, list[Tensor]], None]


def integrate(
    problem: Problem,
    start: Tensor,
    durations: Tensor | None = None,
    observer: Observer | None = None,
) -> Tensor:
    """The `(n, d)` ends of the trajectories from `start`, with NaN for those that blow up.

    The `(n, 1)` durations are in units of T, and are 1 by default. Raises `TooStiff` if a
    trajectory uses up its steps.
    """
    if durations is None:
        durations = start.new_ones(len(start), 1, dtype=torch.float64)
    return problem.landed(_integrated(problem, problem.lifted(start), durations, observer))


def _integrated(
    problem: Problem, start: Tensor, durations: Tensor, observer: Observer | None = None
) -> Tensor:
    """`integrate` for whole states, which include a section's axis, in batches of bounded size."""
    ends = start.clone()
    problem = problem.by(problem.method, start)
    size = len(start) + 1 if start.is_cuda else _CPU_ENTRIES // start.shape[1] + 1
    if problem.method == "implicit":
        size = min(size, _JACOBIAN_ENTRIES // start.shape[1] ** 2 + 1)
    for rows in torch.arange(len(start), device=start.device).split(size):
        stiff, rates = _advance(problem, ends, rows, durations[rows], observer)
        if len(stiff):
            ends[stiff] = _integrated_as_stiff(
                problem, start[stiff], durations[stiff], rates.to(start)
            )
    return ends


def _integrated_as_stiff(
    problem: Problem, start: Tensor, durations: Tensor, rates: Tensor
) -> Tensor:
    """The ends of stiff trajectories, whose `(n,)` fastest `rates` are per duration.

    A trajectory gets the cheaper semilinear scheme if a constant Jacobian explains its stiffness,
    and otherwise the implicit one.
    """
    ends = start.clone()
    explained = torch.zeros_like(rates, dtype=torch.bool)
    if start.shape[1] > SMALL_JACOBIAN:
        semilinear = problem.by("semilinear", start)
        explained = rates < LINEAR_RATE_MARGIN * semilinear.linear_rate * durations[:, 0]
        try:
            ends[explained] = _integrated(semilinear, start[explained], durations[explained])
        except TooStiff:
            explained[:] = False
    rest = ~explained
    ends[rest] = _integrated(problem.by("implicit", start), start[rest], durations[rest])
    return ends


def _advance(
    problem: Problem, x: Tensor, rows: Tensor, durations: Tensor, observer: Observer | None
) -> tuple[Tensor, Tensor]:
    """Carry these rows of x to the ends of their trajectories, in place.

    Returns the indices of the rows that were given up as stiff, and the fastest rate of each.
    """
    stiff_rows, stiff_rates = [rows[:0]], [durations[:0, 0]]
    if not len(rows):
        return stiff_rows[0], stiff_rates[0]
    differentiate = torch.is_grad_enabled() and (
        x.requires_grad
        or problem.velocity(x.new_full((1,), problem.t0), x[:1].clone()).requires_grad
    )
    with torch.no_grad():
        state = adaptive_step.begin(problem, x[rows], durations)
    while len(rows):
        check_limits()
        with torch.no_grad():
            after, accepted, size, stages = _attempt(problem, state, durations)
        good = accepted[:, 0].nonzero()[:, 0]
        if differentiate and len(good):
            # Only accepted steps are repeated for autograd. A rejected one may overflow, and would
            # spoil the gradient.
            t, h = adaptive_step.clock(problem, state, size, durations)
            moving = _rows(state, good)._replace(x=x[rows[good]])
            x[rows[good]] = adaptive_step.advanced(problem, moving, t[good], h[good])
        elif len(good):
            x[rows[good]] = after.x[good]
        if observer:
            observer(rows[good], [stage[good] for stage in stages])
        state = after
        lost, stuck = (flags[:, 0] for flags in adaptive_step.failures(problem, state))
        if lost.any() and not (problem.lenient or problem.switching):
            _check_for_chatter(problem, state, durations, lost)
        if problem.method == "auto":
            stuck |= adaptive_step.is_stiff(state)[:, 0] & ~lost
        elif stuck.any():
            raise TooStiff.at(problem, state.origin[stuck][0])
        done = lost | stuck | (state.elapsed[:, 0] >= 1)
        if done.any():
            stiff_rows.append(rows[stuck])
            stiff_rates.append(state.rate[stuck, 0])
            x[rows[lost]] = torch.nan
            going = (~done).nonzero()[:, 0]
            rows, durations, state = rows[going], durations[going], _rows(state, going)
    return torch.cat(stiff_rows), torch.cat(stiff_rates)


def _check_for_chatter(problem: Problem, state: State, durations: Tensor, lost: Tensor) -> None:
    """Raise `TooStiff` if one of the `lost` trajectories has only stalled on a jump."""
    stalled = lost & adaptive_step.has_stalled(state)[:, 0]
    if stalled.any():
        t = adaptive_step.clock(problem, state, state.step, durations)[0][stalled, 0]
        chattering = chatters(problem.velocity, t, state.x[stalled], problem.T)
        if chattering.any():
            raise TooStiff.at(problem, state.origin[stalled][chattering][0])


def _attempt(problem: Problem, state: State, durations: Tensor) -> adaptive_step.Attempt:
    """Attempt a step of every trajectory, or of as many as can share the field's one clock."""
    if problem.one_clock:
        return _attempt_with_one_clock(problem, state, durations)
    return adaptive_step.attempt(problem, state, durations)


def _attempt_with_one_clock(
    problem: Problem, state: State, durations: Tensor
) -> adaptive_step.Attempt:
    """Attempt a step of those among the earliest rows whose step is the largest.

    Each step is rounded down to a power of two that divides the elapsed time. All rows then move
    on one grid of times, so they often meet and can advance together.
    """
    earliest = state.elapsed.min()
    _, denominator = float(earliest).as_integer_ratio()
    step = state.step.log2().floor().exp2().clamp(max=denominator**-1)
    is_earliest = state.elapsed == earliest
    group = (is_earliest & (step == step[is_earliest].max()))[:, 0].nonzero()[:, 0]
    moved = adaptive_step.attempt(
        problem, _rows(state._replace(step=step), group), durations[group]
    )
    parts = [old.index_copy(0, group, new) for old, new in zip(state, moved.state, strict=True)]
    accepted = torch.zeros_like(is_earliest).index_copy(0, group, moved.accepted)
    sizes = step.index_copy(0, group, moved.size)
    return adaptive_step.Attempt(State(*parts), accepted, sizes, stages=[])


def _rows(state: State, rows: Tensor) -> State:
    return State(*(part.index_select(0, rows) for part in state))
