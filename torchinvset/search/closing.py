"""Periodic orbits, found by closing stretches of the pool's orbits into cycles."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..box import wrap
from ..neighbors.nets import thin
from ..orbits.newton import cycles
from ..orbits.paths import simulated
from ..orbits.stability import BLUR, STRIDE, degenerate, multipliers, on_continuum
from . import growth
from .outline import Outline
from .scouts import missed_pieces
from .stages import seed
from .state import Search
from .tuning import AT_ONCE, OUTLINE


@dataclass(frozen=True)
class Cycles:
    """One row for each point, in inner coordinates."""

    points: Tensor
    periods: Tensor
    multipliers: Tensor
    isolated: Tensor
    complete: bool


def closed_orbits(search: Search, period: int) -> Cycles:
    """The pool triples until it has added no cycle twice in a row."""
    f, size = search.f, OUTLINE
    list(seed(search, outline := Outline(search)))
    list(growth.refine(search, size))
    growth.admit(search, missed_pieces(search, outline, thorough=True))
    found = f.samples.new_empty(0, period, f.dim)
    isolated, quiet = found.new_zeros(0, dtype=torch.bool), 0
    while len(search.pool) and quiet < 2 and size <= AT_ONCE:
        list(growth.refine(search, size))
        before = int(isolated.sum())
        found, isolated = _distinct(search, torch.cat([found, cycles(f, _guesses(search, period))]))
        quiet = quiet + 1 if int(isolated.sum()) <= before else 0
        size *= 3
    for axis in f.periodic:  # of the two faces, the lower stands for both
        found[..., axis] = found[..., axis].masked_fill(
            found[..., axis].abs() > 1 - f.tolerance, -1
        )
    order = torch.arange(len(found), device=found.device)
    for axis in reversed(range(f.dim)):
        order = order[found[order, 0, axis].argsort(stable=True)]
    found, isolated = found[order], isolated[order]
    periods = _least_periods(search, found)
    values = found.new_zeros(len(found), f.dim, dtype=torch.complex128)
    for least in periods.unique().tolist():
        values[periods == least] = multipliers(f, found[periods == least, :least])
    complete = not search.findings.incomplete and (quiet >= 2 or not len(search.pool))
    return Cycles(found[:, 0], periods, values, isolated, complete)


def _guesses(search: Search, period: int) -> Tensor:
    """A stretch around every point of the pool, and the stored stretches that most nearly close."""
    graph, sites, half = search.graph, search.pool.sites, period // 2
    past = graph.walk(sites, torch.full_like(sites, half), -1, overrun=True)
    future = graph.walk(sites, torch.full_like(sites, period - half - 1), 1, overrun=True)
    paths = graph.along(past.then(future.cut(1, future.counts - 1)))
    rest = simulated(search.f, paths.tails.clamp(-1, 1), period - paths.counts)[0]
    paths = paths.then(rest.cut(1, rest.counts - 1))
    around = paths[paths.counts == period].values.view(-1, period, search.f.dim)
    openings = wrap(graph.points[period:] - graph.points[:-period], search.f.periodic).norm(dim=1)
    rows = openings.argsort(stable=True)[: len(sites)]
    closing = graph.points[rows[:, None] + torch.arange(period, device=rows.device)]
    return torch.cat([around, closing]).nan_to_num().clamp(-1, 1)


def _distinct(search: Search, found: Tensor) -> tuple[Tensor, Tensor]:
    """Each cycle once from each of its points, and which of those are isolated."""
    f, neighbors, period = search.f, search.neighbors, found.shape[1]
    found = found[thin(found[:, 0], _same(search), neighbors)]
    times = torch.arange(period, device=found.device)
    turns = thin(found.flatten(0, 1), _same(search), neighbors)
    found = found[(turns // period)[:, None], (turns[:, None] + times) % period]
    if not len(found):
        return found, times[:0] > 0
    blurred = degenerate(f, found)
    sharp, blurred = found[~blurred], found[blurred]
    if len(blurred):
        defects = wrap(f(blurred) - blurred.roll(-1, 1), f.periodic).abs().flatten(1).amax(1)
        blurred = blurred[defects.argsort(stable=True)]
        blurred = blurred[thin(blurred[:, 0], BLUR, neighbors, in_order=True)]
        spread = on_continuum(f, blurred)
        sharp, blurred = torch.cat([sharp, blurred[~spread]]), blurred[spread]
        blurred = blurred[thin(blurred[:, 0], 2 * STRIDE, neighbors)]
    rows = torch.arange(len(sharp) + len(blurred), device=found.device)
    return torch.cat([sharp, blurred]), rows < len(sharp)


def _least_periods(search: Search, found: Tensor) -> Tensor:
    period = found.shape[1]
    periods = torch.full((len(found),), period, device=found.device)
    apart = wrap(found - found[:, :1], search.f.periodic).norm(dim=2)
    same = torch.where(degenerate(search.f, found), BLUR, _same(search)) if len(found) else 0.0
    for divisor in range(period - 1, 0, -1):
        if period % divisor == 0:
            periods[apart[:, divisor] < same] = divisor
    return periods


def _same(search: Search) -> float:
    """Points closer than this are one. A nearly degenerate cycle is located only so well."""
    return max(1e-9, 300 * search.f.noise, search.f.noise**0.5 / 10)
