"""Closed orbits of a flow that repel too strongly for Newton's method to reach them in steps of T.

A step that stretches a cell of the covering a hundredfold leaves no guess near enough. So the
cycle is closed on shorter links, each of which stretches by about e, and is then sampled.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..evaluation.strided import Strided
from ..orbits.newton import Newton
from ..orbits.paths import Paths
from ..orbits.transitions import Transitions
from ..recurrent.cycles import Cycles
from ..recurrent.guesses import best_returns
from ..recurrent.shooting import close, closed
from . import cycle_arcs
from .discoveries import Finds, Missing, Steep
from .repellers import long_pasts, repellers, slopes
from .scales import FEW, SHORT_ORBIT
from .state import Search

_MILD = 2  # e-foldings in a step, with which the other scouts cope
_PARTS = 4  # short links in a step that can still be followed with ease
_HALF_WALKS = (2, 6, 24)  # steps. Newton's method may lose a walk that is far longer than its cycle
_TOO_STEEP = Missing("a closed orbit repels too strongly in one step T to be followed")


def steep_cycles(search: Search, cells: Tensor) -> Finds:
    """The cycles among these centres of cells, which the pool does not explain."""
    f = search.f
    if not len(cells) or (rate := _rate(search, cells)) <= _MILD:
        return
    parts = _parts(rate)
    # A short link may end in its own cell, so long walks need a cloud that is nearer the set.
    windows = _shadowed(search, cells, parts, search.scaled_for_cost(SHORT_ORBIT // 2 * parts), FEW)
    cloud = windows[:, FEW // 2 : -FEW // 2].flatten(0, 1)
    for steps in _HALF_WALKS:
        orbits = _shadowed(
            search, cloud, parts, search.scaled_for_cost(2 * FEW), steps * parts + FEW
        )
        if not len(orbits):
            return
        guesses = best_returns(f, orbits[:, FEW:], shortest=FEW, duration=1 / parts)
        fine = closed(f, guesses, free_period=True)
        if len(fine := fine[fine.moving(f)]):
            yield from _in_whole_steps(search, fine)
            return


def repelling_cycles(search: Search, starts: Tensor) -> Finds:
    """The new ones that orbits from the starts settle on when run backward."""
    f, pool, pasts = search.f, search.pool, long_pasts(search, starts)
    if not (found := repellers(search, pasts[pool.vacant(pasts, 2 * pool.resolution)])):
        return
    points = found.resampled(f.backward, 1 / SHORT_ORBIT, reverse=True).paths.values
    guesses = found.resampled(f.backward, 1 / _parts(_rate(search, points)), reverse=True)
    if len(fine := closed(f, guesses, free_period=True)):
        yield from _in_whole_steps(search, fine)
    else:
        yield _TOO_STEEP


def handed_on(search: Search, steep: Steep) -> Finds:
    """The cycles that a search with a longer T has found, but could not follow."""
    yield from _in_whole_steps(search, steep.cycles)


def _in_whole_steps(search: Search, fine: Cycles) -> Finds:
    """Close true cycles of short segments again with segments of a whole step."""
    f, parts = search.f, round(1 / fine.duration)
    cycles, true = close(f, fine.resampled(f), free_period=True)
    yield from cycle_arcs.taken(search, cycles[true])
    if not _lie_on(search, fine.heads[~true], fine[true].paths.values, parts):
        yield _TOO_STEEP
    # If only some copies of a cycle close, they did so by luck, and later solves will lose it.
    if not true.all() and (shorter := parts // _PARTS) > 1:
        yield Steep(Cycles(fine.paths, fine.lasts * shorter, 1 / _PARTS), shorter)


def _rate(search: Search, points: Tensor) -> float:
    """The e-foldings in a step where the field stretches these points most, but for a few."""
    rates = torch.linalg.eigvals(slopes(search, points)).real
    return float(rates.amax(1).quantile(1 - 1 / FEW))


def _parts(rate: float) -> int:
    return _PARTS * min(max(math.ceil(rate / _PARTS), 1), 2 * SHORT_ORBIT)


def _shadowed(search: Search, cloud: Tensor, parts: int, count: int, steps: int) -> Tensor:
    """`(B, 2·steps + 1, d)` true orbits of short links, near so many walks through the cloud."""
    f, random = search.f, search.random
    if len(cloud):
        links = Transitions(Strided(f, parts=parts), cloud, 0.0, search.neighbors)
    if not len(cloud) or not len(links.points):
        return cloud.new_empty(0, 2 * steps + 1, f.dim)
    walks = links.walk(random.integers(len(links.points), count), steps, steps, random)
    newton = Newton(f.tolerance**0.5, 32, FEW, duration=1 / parts)
    paths, arrived, _ = newton.solve(f, Paths.of(walks))
    return paths.values.view(walks.shape)[arrived]


def _lie_on(search: Search, points: Tensor, orbits: Tensor, parts: int) -> bool:
    """Whether all the points are within a short link of these orbits' points."""
    if not (len(points) and len(orbits)):
        return not len(points)
    reach = search.f.velocities(points).norm(dim=1) / parts
    return bool((search.neighbors.nearest(orbits, points)[0] < reach).all())
