"""Closed orbits of a flow that repel too strongly for Newton's method to reach in steps of T.

A *step* is the flow's time T, and a *rate* is the number of e-foldings in one step. The *pool*
holds the evenly spaced points of the set found so far, and its *resolution* is their least
distance. *Seeders* look for orbits that it lacks, often in a *covering*, a set of small cells that
contains the invariant set.

A step that stretches a cell a hundredfold leaves no guess near enough. So such a *steep* cycle is
first closed by multiple shooting on short *segments*. A step is cut into `parts` of them, in each
of which orbits part by a factor of about e. The cycle is then sampled at whole steps and closed
again, since the search stores only points that are a step apart.

Failures lead to two reports, each with its own condition:

- `Missing` says that a piece of the set is lost. It is sent if a cycle does not close in whole
  steps and no copy of it does, or if none that was found backward in time closes forward.
- `SteepCycles` asks for a shorter T. It is sent if any cycle does not close in whole steps, and a
  step has more than `_EASY_PARTS` segments. If we chose T ourselves, `run.py` then begins again
  with a shorter one, and `handed_on` brings the cycles into the new search.

A *walk* through a cloud of points goes from each to one near its image. It is a pseudo-orbit, which
serves as a guess for Newton's method.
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
#: The cells' centres are replaced by a cloud that is nearer the set, made of the points of short
#: solved orbits. There are `_CLOUD_ORBITS_PER_PART * parts` of them, or fewer for a costly flow.
#: More would cover the cycle better, at more cost.
_CLOUD_ORBITS_PER_PART = 32
#: Each short orbit of that cloud has this many segments each way from its middle. Longer orbits
#: would also cover the cycle better, at more cost.
_CLOUD_HALF_ORBIT = 8
#: This many points are dropped at each end of a short orbit, since the ends of a solved orbit are
#: free to leave the set.
_SHORT_LOOSE_END = 4
#: This many points are dropped at the start of a long solved walk, which may be off the set too.
_LONG_LOOSE_END = 8
#: The steps each way of the long walks, which are tried in turn. Newton's method may lose a walk
#: that is far longer than its cycle.
_HALF_WALKS = (2, 6, 24)
#: The long walks of each length. More would find more cycles, and each is costly.
_LONG_WALKS = 16
#: The fewest segments of a guessed cycle. Fewer would only show that the orbit has hardly moved.
_FEWEST_SEGMENTS = 8
#: Newton's method takes at most this many steps on a walk. That is more than usual, since the
#: guesses are rough.
_NEWTON_STEPS = 32
#: A walk's defect must halve within this many steps of Newton's method. That is also more than
#: usual, for the sake of rough guesses.
_NEWTON_PATIENCE = 8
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
            yield from in_whole_steps(search, fine)
            return


def cycles_in_pasts(search: Search, starts: Tensor) -> Discoveries:
    """Yield the new cycles that the `(m, d)` starts settle on when they are run backward."""
    f, pool = search.f, search.pool
    pasts = long_pasts(search, starts)
    pasts = pasts[pool.vacant(pasts, _KNOWN_PAST * pool.resolution)]
    backward_cycles = backward_attractors(search, pasts)
    if not len(backward_cycles):
        return
    parts = parts_along(search, points_along(search, backward_cycles))
    guesses = backward_cycles.resampled(f.backward, 1 / parts, reverse=True)
    fine = true_cycles(f, guesses, free_period=True)
    if len(fine):
        yield from in_whole_steps(search, fine)
    else:
        yield _TOO_STEEP


def handed_on(search: Search, steep: SteepCycles) -> Discoveries:
    """Yield the cycles that a search with a longer T has found, but could not follow."""
    yield from in_whole_steps(search, steep.cycles)


def in_whole_steps(search: Search, fine: Cycles) -> Discoveries:
    """Close true cycles of short segments again with segments of a whole step.

    Yields those that close. It also yields `Missing` if one that failed is no copy of one that
    closed. Independently, it yields `SteepCycles` if any failed and T can be shortened.
    """
    f, parts = search.f, round(1 / fine.duration)
    cycles, true = close(f, fine.resampled(f), free_period=True)
    yield from cycle_arcs.novel_cycles(search, cycles[true])
    # A cycle that failed is not lost if it is a copy of one that closed.
    if not _lie_on(search, fine.heads[~true], fine[true].paths.values, parts):
        yield _TOO_STEEP
    shortening = parts // _EASY_PARTS
    # If only some copies of a cycle close, they did so by luck, and later solves will lose it. So
    # any failure asks for a shorter T.
    if not true.all() and shortening > 1:
        # Durations are counted in steps, and the new step is T / shortening. So all are multiplied
        # by `shortening`, which turns a segment's 1 / parts into 1 / _EASY_PARTS.
        yield SteepCycles(
            Cycles(fine.paths, fine.last_durations * shortening, 1 / _EASY_PARTS), shortening
        )


def steep_parts(search: Search, points: Tensor) -> int:
    """Return `parts_along` the `(m, d)` points, or 0 if whole steps will do for them."""
    if not (len(points) and search.f.dense):
        return 0
    rate = _rate(search, points)
    return _parts(rate) if rate > _MILD_RATE else 0


def parts_along(search: Search, points: Tensor) -> int:
    """Return the segments to cut a step into, for a cycle with these `(m, d)` points."""
    return _parts(_rate(search, points))


def _rate(search: Search, points: Tensor) -> float:
    """Return a rate that few of the `(m, d)` points exceed, in e-foldings for each step.

    A point's rate is the largest real part of the eigenvalues of the field's Jacobian there. The
    result is the `_RATE_QUANTILE` of those rates, over a random sample of the points.
    """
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
