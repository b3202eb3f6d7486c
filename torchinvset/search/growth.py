"""Grow the pool from the orbits that are known, at a finer and finer resolution.

The *pool* holds points of the invariant set, no two of which are closer than its *resolution*.
Each is known by its *site*, its position on a stored orbit. A *proposer* takes sites as *parents*
and makes new true orbits near them. This file has the two loops that the stages of the search are
built from. `saturate` runs the proposers at one resolution, until they no longer fill gaps.
`refine` lowers the resolution step by step, and saturates the pool each time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..neighbors.subsets import thin
from .admission import admit, admit_stored_points, coarsen_to_fit
from .proposers import slide
from .scales import CALL_WORK, DISTANT, FINITE_BELOW, OUTLINE_POINTS, POOL_GROWTH
from .schedule import Queue, Schedule
from .state import Search

#: A part of the search, as a generator. It yields whenever the state is consistent, so that the
#: caller can save it or stop. It yields a name for the history at the end of a stage or of a
#: refinement, and None otherwise.
SearchSteps = Iterator[str | None]

#: A pool with this share of its target is not refined again, since that would add too few points
#: for its cost.
_FULL_ENOUGH = 0.75
#: One refinement divides the resolution by at most `POOL_GROWTH` to this power. That limits it on
#: a set of very low dimension, whose pool hardly grows.
_FINEST_STEP_POWER = 2
#: Subtracted before a number of refinements is rounded up, so that rounding errors add none.
_ROUNDING = 1e-9
#: An estimate of the dimension is at least this share of the one before. One refinement that adds
#: nothing must not make the next one huge.
_DIMENSION_DROP = 1 / 2
#: An estimate of the dimension is never below this, since one near 0 would make the next refinement
#: huge.
_LEAST_DIMENSION = 0.1
#: A proposer's first sweep over the pool has about this many tries for every two points of the
#: target, however few the parents are.
_TRIES_PER_TWO_POINTS = 3
#: In a proposer's first sweep, each parent gets at least this many tries, however large the pool.
_FEWEST_TRIES = 2
#: In a proposer's first sweep, each parent gets at most this many tries, however small the pool.
_MOST_TRIES = 8
#: The most fixed points that are put first in line at a new resolution. There can be a continuum.
_FIXED_PARENTS = 32
#: The work that is booked for handling one parent, besides what its orbits take.
_WORK_PER_PARENT = 20
#: A proposer's batch is at most this many times as large as its last, which may have been cheap
#: only by chance.
_BATCH_GROWTH = 8
#: The most rounds in which a flow's new points are slid further along their trajectories.
_SLIDE_ROUNDS = 7
#: Points count as isolated if they are this many resolutions apart, which is more than the clusters
#: of a Cantor set are.
_ISOLATED_RESOLUTIONS = 3 * DISTANT
#: Points that are this far apart, in inner coordinates, count as isolated even in a coarse pool.
_ISOLATED_DISTANCE = 0.1
#: The finest resolution, in jumps. A jump is the defect that is allowed where orbits are joined,
#: so closer points cannot be told apart.
_FINEST_IN_JUMPS = 10


def refine(search: Search, target: int) -> SearchSteps:
    """Lower the resolution until the pool has about `target` points, or the set has no more."""
    findings, pool = search.findings, search.pool
    if not findings.saturated:
        yield from saturate(search, target)
    while 0 < len(pool) < _FULL_ENOUGH * target and not _exhausted(search):
        old_size, old_resolution = len(pool), pool.resolution
        findings.saturated = False
        pool.resolution = _next_resolution(search, target)
        yield from saturate(search, target)
        if pool.resolution >= old_resolution:  # The pool overflowed, so nothing finer fits.
            return
        growth = math.log(max(len(pool), old_size) / old_size)
        measured = growth / math.log(old_resolution / pool.resolution)
        dimension = max(measured, _DIMENSION_DROP * findings.dimension, _LEAST_DIMENSION)
        findings.dimension = min(dimension, search.f.dim)
        yield "grow"


def saturate(search: Search, target: int, around: Tensor | None = None) -> SearchSteps:
    """Run the proposers at the pool's resolution, until they stop filling gaps.

    They start from the `(m,)` sites `around`, or by default from the whole pool. If the pool grows
    far beyond `target` points, it is coarsened.
    """
    pool, schedule = search.pool, Schedule(search, target)
    search.findings.saturated = False
    pool.forget()
    search.fit_plane()
    if around is None:
        admit_stored_points(search, target)
        # A hole shows while the pool is still small, so that is where tries are best spent.
        tries = _TRIES_PER_TWO_POINTS * target // (2 * len(pool) + 1)
        tries = min(max(_FEWEST_TRIES, tries), _MOST_TRIES)
        schedule.sweep(pool.loneliest_first(search.random), tries)
        # A saddle's manifolds can lead anywhere, and another point may stand for it in the pool.
        around = search.random.some(search.graph.fixed_points(), _FIXED_PARENTS)
    schedule.follow_up(around)
    coarsen_to_fit(search, target)
    while len(pool) and (turn := schedule.next_turn()):
        _run_batch(search, schedule, *turn)
        coarsen_to_fit(search, target)
        yield None
    search.findings.saturated = True


def isolated(search: Search, points: Tensor) -> bool:
    """Return whether the `(n, d)` points are all far apart, compared with the resolution."""
    apart = min(_ISOLATED_RESOLUTIONS * search.pool.resolution, _ISOLATED_DISTANCE)
    return len(thin(points, apart, search.neighbors)) == len(points)


def _next_resolution(search: Search, target: int) -> float:
    """Return the resolution of the next refinement on the way to `target` points.

    The way is divided into equal steps, so that the last and most costly one is not wasted on a
    few points. The pool's size is taken to be proportional to resolution^(-dimension).
    """
    size, dimension = len(search.pool), search.findings.dimension
    # These three are logarithms of factors of the pool's size.
    wanted = math.log(target / size)
    most_by_size = math.log(max(POOL_GROWTH, OUTLINE_POINTS / size))
    most_by_resolution = _FINEST_STEP_POWER * dimension * math.log(POOL_GROWTH)
    steps = math.ceil(wanted / min(most_by_size, most_by_resolution) - _ROUNDING)
    return max(search.pool.resolution / math.exp(wanted / steps / dimension), _finest(search))


def _run_batch(search: Search, schedule: Schedule, queue: Queue, allowed: float) -> None:
    """Give one proposer parents for about the `allowed` work, and book what comes of them."""
    costs, work_before = search.findings.costs, search.work
    cost = costs.get(queue.name, CALL_WORK)
    parents, weight = queue.take(search, allowed / cost)
    gaps = admit(search, queue.proposer.propose(search, parents))
    gaps = _with_gaps_along_trajectories(search, gaps)
    work = search.work - work_before + _WORK_PER_PARENT * len(parents)
    costs[queue.name] = max(work / weight, min(cost, allowed / weight) / _BATCH_GROWTH)
    schedule.book(queue, len(parents), work, gaps)


def _with_gaps_along_trajectories(search: Search, gaps: Tensor) -> Tensor:
    """Fill the gaps along the trajectories of these new sites, and return all the sites.

    A flow's new orbit is worth all the gaps along it, and not just those that its samples fill. A
    map has no trajectories, so its sites are returned as they are.
    """
    found = [gaps]
    for _ in range(_SLIDE_ROUNDS):
        parents = found[-1][search.graph.stays_inside(found[-1])]
        if not len(parents):
            break
        found.append(admit(search, slide(search, parents)))
    return torch.cat(found)


def _finest(search: Search) -> float:
    return _FINEST_IN_JUMPS * search.f.jump


def _exhausted(search: Search) -> bool:
    """Return whether a finer resolution would show no more of the set.

    That is so at the finest one. It is also so if the points stay isolated down to a very fine
    resolution, or if they are isolated and the rest of the set is too slow to be decided.
    """
    resolution = search.pool.resolution
    far_enough = resolution <= FINITE_BELOW or len(search.doubts()) > 0
    return resolution <= _finest(search) or (far_enough and isolated(search, search.pool.points))
