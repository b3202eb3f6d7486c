"""Fill the pool out: give each proposer effort by its yield, at a finer and finer resolution."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.scan import Spans
from ..neighbors.blocks import nearby_order
from ..neighbors.nets import thin
from ..orbits.paths import batches
from .proposers import PROPOSERS, Outcome, Proposer
from .state import Find, Search, Sites

OUTLINE = 400  # points that show the set's shape, and are cheap to find again
_GROWTH = 5.0  # of the point count in one refinement
_FINITE_BELOW = 2e-7  # a pool whose points are still far apart at this resolution is finite
_TRIES = 8  # around a point that filled a gap, and at most around any other
_CALL = 2e5  # the work that any batch costs, in Python's own overhead
_ALLOWANCE = 0.02  # of all work so far: what each proposer may spend at a level without a find
_REWARD = 10  # times the mean work for a point: what it may spend more for each gap that it fills
_SAVINGS = 0.12  # of all work so far: the most credit that it can save up
_SWEEP = 300  # the work of two previews: enough credit for each point to try every parent of a map
_BATCH = 3e7  # the most work in a batch, which bounds its memory
DEBUG = os.environ.get("DBG")


def refine(search: Search, target: int) -> Iterator[str | None]:
    """Lower the resolution until the pool has `target` points, or the set has no more to give.

    Yields whenever the search is whole: with a name at the end of a level, and else with None.
    """
    findings, pool = search.findings, search.pool
    if not findings.saturated:
        yield from saturate(search, target)
    while 0 < len(pool) < 0.8 * target and not exhausted(search):
        before, dimension = len(pool), findings.dimension
        # Equal steps, so that the last and most costly one is not wasted on a few points.
        wanted = math.log(target / before)
        growth = max(_GROWTH, OUTLINE / before)  # a small pool costs only its number of levels
        steps = math.ceil(wanted / min(math.log(growth), dimension * math.log(_GROWTH**2)) - 1e-9)
        factor = math.exp(wanted / steps / dimension)
        findings.saturated, coarser = False, pool.resolution
        pool.resolution = max(coarser / factor, finest(search))
        yield from saturate(search, target)
        if pool.resolution >= coarser:  # it overflowed, so nothing finer fits
            return
        seen = math.log(max(len(pool), before) / before) / math.log(coarser / pool.resolution)
        findings.dimension = min(max(seen, dimension / 2, 0.1), search.f.dim)
        yield "grow"


def finest(search: Search) -> float:
    """Closer points cannot be told apart."""
    return 10 * search.f.jump


def exhausted(search: Search) -> bool:
    pool = search.pool
    if pool.resolution <= finest(search):
        return True
    if pool.resolution > _FINITE_BELOW and not len(search.doubts()):
        return False
    return isolated(search, pool.points)


def isolated(search: Search, points: Tensor) -> bool:
    """Whether the points are far apart, compared with what the search can resolve."""
    apart = min(300 * search.pool.resolution, 0.1)
    return len(thin(points, apart, search.neighbors)) == len(points)


def admit(search: Search, outcomes: Iterable[Outcome]) -> Tensor:
    """Take in what was found. Returns the new sites beside which more may be missing."""
    pool, gaps = search.pool, [search.pool.sites[:0]]
    for outcome in outcomes:
        if isinstance(outcome, Tensor):
            search.undecided = torch.cat([search.undecided, outcome])
            continue
        sites, points = search.store(outcome) if isinstance(outcome, Find) else search.novel(outcome)
        gaps.append(sites[pool.vacant(points, search.gap)])
        pool.add(sites, points)
    return torch.cat(gaps)


@dataclass
class _Queue:
    """The parents that wait for one proposer, and how it has fared at this resolution."""

    name: str
    proposer: Proposer
    #: Parents from all over the pool, and from beside the gaps that were just filled.
    sweep: Tensor
    frontier: Tensor
    #: The work that it may still spend, and the gaps filled for each unit in its last batch.
    credit: float
    rate: float = math.inf
    priority: float = math.inf
    fruitless: int = 0

    @property
    def alive(self) -> bool:
        willing = self.credit > 0 or self.fruitless < self.proposer.persistence
        return willing and len(self.sweep) + len(self.frontier) > 0

    def suited(self, search: Search, sites: Tensor, tries: int) -> Tensor:
        return sites[self.proposer.suits(search, sites)].repeat(tries if self.proposer.random else 1)

    def run(self, search: Search, target: int, confidence: float) -> Tensor:
        """One batch. Returns the new sites that filled a gap."""
        findings, before = search.findings, search.work
        import time; t0=time.process_time()
        share = max(confidence * min(self.credit, findings.work / 6, _BATCH), _CALL, findings.work / 200)
        parents, weight = self._take(search, share / findings.costs.get(self.name, math.inf))
        gaps = admit(search, self.proposer.propose(search, parents))
        work = search.work - before + 20 * len(parents)
        # After a batch that happened to be cheap, the next is only a few times larger.
        findings.costs[self.name] = max(work, share / _TRIES) / weight
        findings.work += work + _CALL
        reward = _REWARD * findings.work / max(len(search.pool), 1)
        most = max(_SAVINGS * findings.work, _SWEEP * target)
        self.credit = min(self.credit + reward * len(gaps) - work - _CALL, most)
        findings.finds[self.name] = findings.finds.get(self.name, 0) + len(gaps)
        self.rate = (len(gaps) + 0.1) / (work + _CALL / 8)
        self.priority = (len(gaps) + 0.1) / (work + _CALL)
        self.fruitless = 0 if reward * len(gaps) > work else self.fruitless + len(parents)
        if DEBUG:
            print(f"  {time.process_time()-t0:6.3f} {self.name:7} tries {len(parents):6} left {len(self.sweep):6} work {work:8.1e} gaps {len(gaps):5} pool {len(search.pool)} r {search.pool.resolution:.2g}")
        return gaps

    def _take(self, search: Search, budget: float) -> tuple[Tensor, float]:
        """Parents from both lines that weigh about this much. A slow orbit weighs more."""
        parts, spent = [], 0.0
        for share in (0.5 if len(self.sweep) else 1.0, 1.0):
            line = self.sweep if parts else self.frontier
            weights = (search.graph.efolding(line[: int(budget) + _TRIES])[:, 0] + 1).cumsum(0)
            size = max(_TRIES, int((weights <= share * budget - spent).sum()))
            parts.append(line[:size])
            spent += float(weights[len(parts[-1]) - 1]) if len(line) else 0.0
        self.frontier, self.sweep = self.frontier[len(parts[0]) :], self.sweep[len(parts[1]) :]
        parents = torch.cat(parts)
        return parents[nearby_order(search.graph.at(parents))] if len(parents) > 3000 else parents, spent


def saturate(search: Search, target: int, around: Tensor | None = None) -> Iterator[None]:
    """Add points at the present resolution, everywhere or `around` some sites, until none is new."""
    findings, pool = search.findings, search.pool
    findings.saturated = False
    credit = max(_ALLOWANCE * findings.work, _CALL)
    queues = [_Queue(name, proposer, pool.sites[:0], pool.sites[:0], credit) for name, proposer in PROPOSERS.items()]
    if around is None:
        _absorb_stored(search, target)
        parents, finds = _loneliest_first(search), findings.finds
        findings.finds = {}
        for queue in queues:
            if 8 * finds.get(queue.name, 0) > sum(finds.values()):
                queue.credit = max(credit, _SWEEP * target)
            queue.sweep = queue.suited(search, parents, min(_TRIES, max(2, 3 * target // (2 * len(pool) + 1))))
        # A saddle's manifolds can lead anywhere, and another point may stand for it in the pool.
        around = search.random.some(search.graph.fixed_points(), 4 * _TRIES)
    for queue in queues:
        queue.frontier = queue.suited(search, around, _TRIES)
    while True:
        _fit(search, target)
        alive = [queue for queue in queues if queue.alive]
        if not alive:
            break
        chosen, best = max(alive, key=lambda queue: queue.priority), max(q.rate for q in alive)
        for queue in queues:  # one batch may have been unlucky, so each gets a small one at times
            queue.priority *= 1.5
        confidence = (chosen.rate / best) ** 2 if chosen.rate < best else float(best < math.inf)
        gaps = search.random.some(gaps := chosen.run(search, target, confidence), len(gaps))
        for queue in queues if len(gaps) else ():
            tries = _TRIES if len(gaps) < (16 * _TRIES if queue is chosen else _TRIES) else 1 + (queue is chosen)
            queue.frontier = torch.cat([queue.suited(search, gaps, tries), queue.frontier])
        yield None
    findings.saturated = True


def _loneliest_first(search: Search) -> Tensor:
    """The pool's sites, roughly by their distance from others, since a hole has such at its edge."""
    pool = search.pool
    if len(pool) <= _TRIES:
        return pool.sites
    order = nearby_order(pool.points)  # which about halves the time of a kd-tree
    pool.keep(pool.sites[order], pool.points[order])
    distances = search.neighbors.index(pool.points).query(pool.points, _TRIES)[0].log().mean(1)
    distances = distances.clamp(max=math.log(4 * pool.resolution)) + search.random.uniform(len(pool)) / 8
    return pool.sites[distances.argsort(descending=True)]


def _absorb_stored(search: Search, target: int) -> None:
    """Every stored point is on the set, and a finer resolution has room for more of them."""
    steps = search.graph.steps()
    for part in batches(steps.counts, max(2**18, 4 * len(search.pool))):
        sites = Spans(steps.first[part], steps.counts[part]).rows() * search.graph.tick
        search.pool.add(*search.novel(Sites(sites)))
        _fit(search, target)


def _fit(search: Search, target: int) -> None:
    """If the set is larger than it looked, the resolution was too fine."""
    pool = search.pool
    if len(pool) > 2 * target:
        while len(pool) > target:
            coarsen(search, pool.resolution * max(1.1, (len(pool) / target) ** (1 / search.f.dim)))


def coarsen(search: Search, resolution: float) -> None:
    pool = search.pool
    pool.resolution = max(pool.resolution, resolution)
    rows = thin(pool.points, pool.resolution, search.neighbors)
    pool.keep(pool.sites[rows], pool.points[rows])
