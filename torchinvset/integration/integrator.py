"""The integration scheme on tensors: for any field, on any device, and with gradients."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.limits import check_limits
from . import scheme
from .scheme import Problem, State, TooStiff

SMALL_JACOBIAN = 8  # axes. With no more, a trajectory's own costs about as little as a constant one
_CPU_ENTRIES = 2**17  # of points at a time, so that the stages stay in the cache
_JACOBIAN_ENTRIES = 2**24  # at a time

#: Is shown the numbers of some rows, and points along the step that each has just taken.
Observer = Callable[[Tensor, list[Tensor]], None]


def integrate(
    problem: Problem,
    start: Tensor,
    durations: Tensor | None = None,
    observer: Observer | None = None,
) -> Tensor:
    """The states after the `(n, 1)` durations, in units of T; NaN for those that blow up."""
    if durations is None:
        durations = start.new_ones(len(start), 1, dtype=torch.float64)
    return problem.landed(_integrated(problem, problem.lifted(start), durations, observer))


def _integrated(
    problem: Problem, start: Tensor, durations: Tensor, observer: Observer | None = None
) -> Tensor:
    ends, problem = start.clone(), problem.by(problem.method, start)
    size = len(start) + 1 if start.is_cuda else _CPU_ENTRIES // start.shape[1] + 1
    if problem.method == "implicit":
        size = min(size, _JACOBIAN_ENTRIES // start.shape[1] ** 2 + 1)
    for rows in torch.arange(len(start), device=start.device).split(size):
        rows, rates = _advance(problem, ends, rows, durations[rows], observer)
        if len(rows):
            ends[rows] = _stiffly(problem, start[rows], durations[rows], rates.to(start))
    return ends


def _stiffly(problem: Problem, start: Tensor, durations: Tensor, rates: Tensor) -> Tensor:
    """Begin again with stiff trajectories. Each that a constant Jacobian explains gets that."""
    ends, explained = start.clone(), torch.zeros_like(rates, dtype=torch.bool)
    if start.shape[1] > SMALL_JACOBIAN:
        semilinear = problem.by("semilinear", start)
        explained = rates < 2 * semilinear.linear_rate * durations[:, 0]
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
    """Carry these rows of x to their ends, in place. Returns the stiff ones, and their rates."""
    stiff_rows, stiff_rates = [rows[:0]], [durations[:0, 0]]
    if not len(rows):
        return stiff_rows[0], stiff_rates[0]
    differentiate = torch.is_grad_enabled() and (
        x.requires_grad
        or problem.velocity(x.new_full((1,), problem.t0), x[:1].clone()).requires_grad
    )
    with torch.no_grad():
        state = scheme.begin(problem, x[rows], durations)
    while len(rows):
        check_limits()
        with torch.no_grad():
            after, accepted, size, stages = _attempt(problem, state, durations)
        good = accepted[:, 0].nonzero()[:, 0]
        if differentiate and len(good):  # a rejected step may overflow, and spoil the gradient
            t, h = scheme.clock(problem, state, size, durations)
            moving = _rows(state, good)._replace(x=x[rows[good]])
            x[rows[good]] = scheme.advanced(problem, moving, t[good], h[good])
        elif len(good):
            x[rows[good]] = after.x[good]
        if observer:
            observer(rows[good], [stage[good] for stage in stages])
        state = after
        lost, stuck = (flags[:, 0] for flags in scheme.failures(problem, state))
        if problem.method == "auto":
            stuck |= scheme.is_stiff(state)[:, 0] & ~lost
        elif stuck.any():
            raise TooStiff.at(problem, state.origin[stuck][0])
        if (done := lost | stuck | (state.elapsed[:, 0] >= 1)).any():
            stiff_rows.append(rows[stuck])
            stiff_rates.append(state.rate[stuck, 0])
            x[rows[lost]] = torch.nan
            going = (~done).nonzero()[:, 0]
            rows, durations, state = rows[going], durations[going], _rows(state, going)
    return torch.cat(stiff_rows), torch.cat(stiff_rates)


def _attempt(problem: Problem, state: State, durations: Tensor) -> scheme.Attempt:
    """With one clock, only the earliest rows move, by a step on a grid that all rows share."""
    if not problem.one_clock:
        return scheme.attempt(problem, state, durations)
    earliest = state.elapsed.min()
    aligned = float(earliest).as_integer_ratio()[1] ** -1
    step, first = state.step.log2().floor().exp2().clamp(max=aligned), state.elapsed == earliest
    group = (first & (step == step[first].max()))[:, 0].nonzero()[:, 0]
    moved = scheme.attempt(problem, _rows(state._replace(step=step), group), durations[group])
    return scheme.Attempt(
        State(
            *(old.index_copy(0, group, new) for old, new in zip(state, moved.state, strict=True))
        ),
        torch.zeros_like(first).index_copy(0, group, moved.accepted),
        step,
        [],
    )


def _rows(state: State, rows: Tensor) -> State:
    return State(*(part.index_select(0, rows) for part in state))
