"""Fill the pool out: propose, make true, keep if new, at a finer and finer resolution."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..kernels.scan import Spans
from ..neighbors.subsets import thin
from ..orbits.paths import batches
from .discoveries import Find, Finding, Missing, Sources, Steep, Undecided
from .proposers import slide
from .scales import (
    BATCH_POINTS,
    CALL_WORK,
    DISTANT,
    FEW,
    FINITE_BELOW,
    FIRST_RESOLUTION,
    OUTLINE_POINTS,
    POOL_GROWTH,
)
from .schedule import Schedule
from .state import Search

#: Yields whenever the search is whole: with a name at the end of a stage, and else with None.
Progress = Iterator[str | None]


def refine(search: Search, target: int) -> Progress:
    """Lower the resolution until the pool has `target` points, or the set has no more to give."""
    findings, pool = search.findings, search.pool
    if not findings.saturated:
        yield from saturate(search, target)
    while 0 < len(pool) < 0.75 * target and not _exhausted(search):
        before, coarser, dimension = len(pool), pool.resolution, findings.dimension
        # Equal steps, so that the last and most costly one is not wasted on a few points.
        wanted, most = (
            math.log(target / before),
            math.log(max(POOL_GROWTH, OUTLINE_POINTS / before)),
        )
        steps = math.ceil(wanted / min(most, 2 * dimension * math.log(POOL_GROWTH)) - 1e-9)
        findings.saturated = False
        pool.resolution = max(coarser / math.exp(wanted / steps / dimension), _finest(search))
        yield from saturate(search, target)
        if pool.resolution >= coarser:  # it overflowed, so nothing finer fits
            return
        seen = math.log(max(len(pool), before) / before) / math.log(coarser / pool.resolution)
        findings.dimension = min(max(seen, dimension / 2, 0.1), search.f.dim)
        yield "grow"


def saturate(search: Search, target: int, around: Tensor | None = None) -> Progress:
    """Add points at this resolution, everywhere or `around` some sites, until none is new."""
    findings, pool, schedule = search.findings, search.pool, Schedule(search, target)
    findings.saturated = False
    pool.forget()
    search.fit_plane()
    if around is None:
        _absorb_stored(search, target)
        # A hole shows while the pool is still small, so that is where tries are best spent.
        tries = min(max(2, 3 * target // (2 * len(pool) + 1)), FEW)
        schedule.sweep(pool.loneliest_first(search.random), tries)
        # A saddle's manifolds can lead anywhere, and another point may stand for it in the pool.
        around = search.random.some(search.graph.fixed_points(), 4 * FEW)
    schedule.follow_up(around)
    _fit(search, target)
    while len(pool) and (turn := schedule.next()):
        (queue, allowed), before = turn, search.work
        parents, weight = queue.take(
            search, allowed / (cost := findings.costs.get(queue.name, CALL_WORK))
        )
        gaps = _with_trajectories(search, admit(search, queue.proposer.propose(search, parents)))
        work = search.work - before + 20 * len(parents)
        # After a batch that happened to be cheap, the next is only a few times larger.
        findings.costs[queue.name] = max(work / weight, min(cost, allowed / weight) / FEW)
        schedule.settle(queue, len(parents), work, gaps)
        _fit(search, target)
        yield None
    findings.saturated = True


def admit(search: Search, finds: Iterable[Finding], room: int | None = None) -> Tensor:
    """Take in what was found. Returns the new sites beside which more may be missing.

    With `room`, the pool is coarsened as soon as it has far more points than that.
    """
    pool, gaps = search.pool, [search.pool.sites[:0]]
    for find in finds:
        match find:
            case Missing(reason):
                search.findings.incomplete = reason
            case Steep():
                search.steep = find
            case Sources(points):
                search.findings.sources += points.tolist()
            case Undecided(points):
                search.undecided = torch.cat([search.undecided, points])
            case _:
                new = (
                    _stored(search, find) if isinstance(find, Find) else _novel(search, find.sites)
                )
                if len(new[0]):
                    gaps.append(new[0][pool.vacant(new[1], search.gap)])
                    pool.add(*new)
        if room:
            _fit(search, room)
    return torch.cat(gaps)


def _with_trajectories(search: Search, gaps: Tensor) -> Tensor:
    """A flow's new orbit is worth all the gaps along it, not just those that its samples fill."""
    found = [gaps]
    while len(parents := found[-1][search.graph.stays_inside(found[-1])]) and len(found) < FEW:
        found.append(admit(search, slide(search, parents)))
    return torch.cat(found)


def isolated(search: Search, points: Tensor) -> bool:
    """Whether the points are far apart, compared with what the search can resolve."""
    apart = min(3 * DISTANT * search.pool.resolution, 2 * FIRST_RESOLUTION)
    return len(thin(points, apart, search.neighbors)) == len(points)


def _finest(search: Search) -> float:
    """Closer points cannot be told apart."""
    return 10 * search.f.jump


def _exhausted(search: Search) -> bool:
    resolution = search.pool.resolution
    done = resolution <= FINITE_BELOW or len(search.doubts()) > 0
    return resolution <= _finest(search) or (done and isolated(search, search.pool.points))


def _stored(search: Search, find: Find) -> tuple[Tensor, Tensor]:
    """Store the arcs that have a new point. Returns the sites of those points, and them."""
    paths, rows, graph = find.paths, find.novel, search.graph
    if not len(rows):
        return rows, paths.values[rows]
    owners = torch.searchsorted(paths.first, rows, right=True) - 1
    used, number = owners.unique(return_inverse=True)
    bases = graph.add(paths[used], find.arcs.take(used), find.cyclic)
    return bases[number] + (rows - paths.first[owners]) * graph.tick, paths.values[rows]


def _novel(search: Search, sites: Tensor) -> tuple[Tensor, Tensor]:
    """Those of these sites that are new to the pool, and their points."""
    points = search.graph.at(sites)
    rows = search.pool.vacant(points.nan_to_num())
    rows = rows[in_cube(points[rows])]
    rows = rows[search.pool.spaced(points[rows])]
    return sites[rows], points[rows]


def _absorb_stored(search: Search, target: int) -> None:
    """Every stored point is on the set, and a finer resolution has room for more of them."""
    steps = search.graph.steps()
    for part in batches(steps.counts, max(BATCH_POINTS // 4, 4 * len(search.pool))):
        sites = Spans(steps.first[part], steps.counts[part]).rows() * search.graph.tick
        search.pool.add(*_novel(search, sites))
        _fit(search, target)


def _fit(search: Search, target: int) -> None:
    """If the set is larger than it looked, the resolution was too fine."""
    pool = search.pool
    if len(pool) > (1.3 if search.f.effort.costly else 2) * target:
        while len(pool) > target:
            # In a thick set the count hardly falls before the radius reaches a typical neighbour.
            some = pool.points[:: len(pool) // target + 1]
            apart = (
                search.neighbors.index(some).query(some[:OUTLINE_POINTS], 2)[0][:, 1].quantile(0.25)
            )
            factor = max((len(pool) / target) ** (1 / search.f.dim), 1 + 0.15 / search.f.dim**0.5)
            pool.coarsen(max(pool.resolution * factor, float(apart)))
