"""Closed orbits of a flow that repel too strongly for Newton's method to reach in steps of T.

A step that stretches a cell of a covering a hundredfold leaves no guess near enough. So such a
*steep* cycle is first closed by multiple shooting on short *segments*, each a part of a step in
which orbits part by a factor of about e. It is then sampled at whole steps and closed again, since
the search stores only points that are a step apart.

That second closing can fail. The search is then told that a piece of the set is `Missing`, and is
given the cycles as `SteepCycles`. If we chose T ourselves, `run.py` begins again with a shortening
one, and `handed_on` brings the cycles into the new search. The *pool* holds the evenly spaced
points of the set found so far, and a *rate* is the number of e-foldings in one step.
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
from ..recurrent.shooting import close, true_cycles
from . import cycle_arcs
from .discoveries import Discoveries, Missing, SteepCycles
from .repelling_cycles import backward_attractors, long_pasts, points_along, sampled_jacobians
from .state import Search

#: The other seeders cope with rates up to this.
_MILD_RATE = 2
#: The rate of a region is this quantile of its points' rates, so that a few do not decide it.
_RATE_QUANTILE = 7 / 8
#: A step of this many short segments can still be followed with ease. A shorter T is chosen to have
#: so many.
_EASY_PARTS = 4
#: The most that T is shortened by, which bounds the number of segments in a cycle.
_MOST_SHORTENING = 128
#: A truer cloud is made from so many short orbits for each segment in a step. The second number is
#: their segments each way. More of either would cover the cycle better, at more cost.
_CLOUD_ORBITS_PER_PART, _CLOUD_HALF_ORBIT = 32, 8
#: The ends of a solved orbit are free to leave the set. So many points are dropped at each end of
#: those short orbits, and the second number at the start of a long one.
_SHORT_LOOSE_END, _LONG_LOOSE_END = 4, 8
#: The steps each way of the long walks, which are tried in turn. Newton's method may lose a walk
#: that is far longer than its cycle.
_HALF_WALKS = (2, 6, 24)
#: The long walks of each length. More would find more cycles, and each is costly.
_LONG_WALKS = 16
#: The fewest segments of a guessed cycle. Fewer would only show that the orbit has hardly moved.
_FEWEST_SEGMENTS = 8
#: The steps of Newton's method on a walk, and those in which its defect must halve. Both are more
#: than usual, since the guesses are rough.
_NEWTON_STEPS, _NEWTON_PATIENCE = 32, 8
#: A past that ends within this many resolutions of the pool is taken to lead to a known cycle.
_KNOWN_PAST = 2

_TOO_STEEP = Missing("a closed orbit repels too strongly in one step T to be followed")


def cycles_in_cells(search: Search, centres: Tensor) -> Discoveries:
    """Yield the steep cycles among the `(m, d)` centres of cells that the pool does not explain."""
    f = search.f
    if not len(centres):
        return
    rate = _rate(search, centres)
    if rate <= _MILD_RATE:
        return
    parts = _parts(rate)
    # A short segment may end in its own cell, so long walks need a cloud that is nearer the set.
    count = search.scaled_for_cost(_CLOUD_ORBITS_PER_PART * parts)
    short_orbits = _solved_walks(search, centres, parts, count, _CLOUD_HALF_ORBIT)
    cloud = short_orbits[:, _SHORT_LOOSE_END:-_SHORT_LOOSE_END].flatten(0, 1)
    for steps in _HALF_WALKS:
        count = search.scaled_for_cost(_LONG_WALKS)
        orbits = _solved_walks(search, cloud, parts, count, steps * parts + _LONG_LOOSE_END)
        if not len(orbits):
            return
        orbits = orbits[:, _LONG_LOOSE_END:]
        guesses = best_returns(f, orbits, shortest=_FEWEST_SEGMENTS, duration=1 / parts)
        fine = true_cycles(f, guesses, free_period=True)
        fine = fine[fine.moving(f)]
        if len(fine):
            yield from _in_whole_steps(search, fine)
            return


def cycles_in_pasts(search: Search, starts: Tensor) -> Discoveries:
    """Yield the new cycles that the `(m, d)` starts settle on when they are run backward."""
    f, pool = search.f, search.pool
    pasts = long_pasts(search, starts)
    pasts = pasts[pool.vacant(pasts, _KNOWN_PAST * pool.resolution)]
    backward_cycles = backward_attractors(search, pasts)
    if not len(backward_cycles):
        return
    parts = _parts(_rate(search, points_along(search, backward_cycles)))
    guesses = backward_cycles.resampled(f.backward, 1 / parts, reverse=True)
    fine = true_cycles(f, guesses, free_period=True)
    if len(fine):
        yield from _in_whole_steps(search, fine)
    else:
        yield _TOO_STEEP


def handed_on(search: Search, steep: SteepCycles) -> Discoveries:
    """Yield the cycles that a search with a longer T has found, but could not follow."""
    yield from _in_whole_steps(search, steep.cycles)


def _in_whole_steps(search: Search, fine: Cycles) -> Discoveries:
    """Close true cycles of short segments again with segments of a whole step.

    Yields those that close. For the others it reports the loss, and asks for a shorter T.
    """
    f, parts = search.f, round(1 / fine.duration)
    cycles, true = close(f, fine.resampled(f), free_period=True)
    yield from cycle_arcs.novel_cycles(search, cycles[true])
    # A cycle that failed is not lost if it is a copy of one that closed.
    if not _lie_on(search, fine.heads[~true], fine[true].paths.values, parts):
        yield _TOO_STEEP
    # If only some copies of a cycle close, they did so by luck, and later solves will lose it.
    shortening = parts // _EASY_PARTS
    if not true.all() and shortening > 1:
        yield SteepCycles(
            Cycles(fine.paths, fine.last_durations * shortening, 1 / _EASY_PARTS), shortening
        )


def _rate(search: Search, points: Tensor) -> float:
    """Return the e-foldings in a step where the field stretches most, among nearly all points."""
    rates = torch.linalg.eigvals(sampled_jacobians(search, points)).real
    return float(rates.amax(1).quantile(_RATE_QUANTILE))


def _parts(rate: float) -> int:
    """Return the segments to cut a step into, so that each has about one e-folding at this rate."""
    shortening = min(max(math.ceil(rate / _EASY_PARTS), 1), _MOST_SHORTENING)
    return _EASY_PARTS * shortening


def _solved_walks(search: Search, cloud: Tensor, parts: int, count: int, half: int) -> Tensor:
    """Return `(m, 2·half + 1, d)` nearly true orbits along up to `count` walks through the cloud.

    A walk goes from each point of the cloud to the one nearest its image after 1/`parts` of a step.
    """
    f, random = search.f, search.random
    no_orbits = cloud.new_empty(0, 2 * half + 1, f.dim)
    if not len(cloud):
        return no_orbits
    transitions = Transitions(Strided(f, parts=parts), cloud, 0.0, search.neighbors)
    if not len(transitions.points):
        return no_orbits
    walks = transitions.walk(random.integers(len(transitions.points), count), half, half, random)
    # These orbits only serve as guesses, so half the digits are enough.
    newton = Newton(f.tolerance**0.5, _NEWTON_STEPS, _NEWTON_PATIENCE, duration=1 / parts)
    paths, arrived, _ = newton.solve(f, Paths.of(walks))
    return paths.values.view(walks.shape)[arrived]


def _lie_on(search: Search, points: Tensor, orbit_points: Tensor, parts: int) -> bool:
    """Return whether all the points are within one short segment of the `orbit_points`."""
    if not len(points):
        return True
    if not len(orbit_points):
        return False
    segment_lengths = search.f.velocities(points).norm(dim=1) / parts
    return bool((search.neighbors.nearest(orbit_points, points)[0] < segment_lengths).all())
