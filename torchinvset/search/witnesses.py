"""The true orbit through each chosen site, and how far it is from the stored point."""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..base.cube import confine, in_cube, wrap
from ..evaluation.inner_map import InnerMap
from ..integration.scheme import TooStiff
from ..orbits.newton import Newton
from ..orbits.paths import Paths, simulated
from .scales import BATCH_POINTS
from .state import Search


def batch_size(search: Search, horizon: int) -> int:
    """How many witnesses to solve at a time, so that their memory is bounded."""
    return max(1, 2 * BATCH_POINTS // ((2 * horizon + 1) * max(search.f.dim, 2)))


def witnessed(search: Search, sites: Tensor, horizon: int, keep: bool) -> tuple[Tensor, ...]:
    """Which sites have a witness; and of those the points, the errors, and the kept witnesses."""
    f, graph, length = search.f, search.graph, 2 * horizon + 1
    steps = torch.full_like(sites, horizon)
    past, future = (graph.along(graph.walk(sites, steps, way, overrun=True)) for way in (-1, 1))
    rest = simulated(f, confine(future.tails, f.periodic), horizon + 1 - future.counts)[0]
    walks = past.cut(0, past.counts - 1).then(future, rest.cut(1, rest.counts - 1))
    walks.values = confine(walks.values.nan_to_num(), f.periodic)
    passed = walks.counts == length
    guesses = walks[passed].values.view(-1, length, f.dim)
    orbits, errors = _made_true(search, guesses, graph.stays_inside(sites[passed]))
    passed[passed.clone()] = true = errors.isfinite()
    errors, orbits = errors[true].clamp(min=f.jump), orbits[true]
    return passed, orbits[:, horizon].clone(), errors, orbits[: len(orbits) * keep].clone()


def _made_true(search: Search, walks: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """Orbits without the walks' few jumps, and how far their middles moved; or inf for none."""
    f, orbits, errors = search.f, walks.clone(), walks.new_full((len(walks),), math.inf)

    def take(rows: Tensor, found: Tensor, true: Tensor, farthest: float) -> None:
        moves = wrap(found - walks[rows], f.periodic)[:, walks.shape[1] // 2].norm(dim=1)
        orbits[rows], errors[rows] = found, moves.where(true & (moves < farthest), math.inf)

    # A very costly flow's witnesses get no more digits than its tolerance.
    if (costly := f.integrates and f.effort.start_share < 1 / 2) or search.findings.sources:
        errors[_nearly_true(search, walks)] = 0.0
    # Where one step expands by a million, the integrator's own error is the best to be had.
    for tolerance in [max(f.tolerance, f.accuracy * costly), f.jump / 2][: 1 + bool(f.ode)]:
        rows = errors.isinf().nonzero()[:, 0]
        paths, arrived, _ = Newton(tolerance, insist=True).solve(f, Paths.of(walks[rows]))
        # A larger move means that the walk was not nearly true: it left the box between samples.
        take(rows, paths.values.view(-1, *walks.shape[1:]), arrived, max(f.jump**0.5, 100 * f.jump))
    if len(rows := (errors.isinf() & whole).nonzero()[:, 0]):
        runs = _run_again(f, walks[rows])
        take(rows, runs, in_cube(runs).all(1), search.spacing)
    return orbits, errors


def _nearly_true(search: Search, walks: Tensor) -> Tensor:
    """Whether each link is within the flow's tolerance of the box's size, one way or the other."""
    f, starts, ends = search.f, walks[:, :-1], walks[:, 1:]

    def fails(images: Tensor, points: Tensor) -> Tensor:
        defects = (wrap(images - points, f.periodic) * f.units.radius).norm(dim=-1)
        return ~(defects <= 2 * f.units.unit * f.accuracy)

    failed = fails(f(starts), ends)
    if search.findings.sources:
        with suppress(TooStiff):
            failed[failed.clone()] = fails(f.backward(ends[failed]), starts[failed])
    return ~failed.any(1)


def _run_again(f: InnerMap, walks: Tensor) -> Tensor:
    """The orbits of the walks' first points.

    In the jump of a relaxation oscillator, the least error in timing moves a point too far for
    Newton's method. But it moves it along the trajectory, so a plain run is as good.
    """
    orbits = walks.clone()
    for time in range(1, walks.shape[1]):
        orbits[:, time] = f(orbits[:, time - 1].nan_to_num(2.0).clamp(-2, 2))
    return orbits
