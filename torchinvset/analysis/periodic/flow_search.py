"""The closed orbits of a flow, from pseudo-orbits on its invariant set that nearly return."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...base.cube import wrap
from ...evaluation.inner_map import InnerMap
from ...evaluation.strided import Strided
from ...integration.scheme import TooStiff
from ...kernels.scan import Spans
from ...orbits.paths import Paths
from ...orbits.transitions import Transitions
from ...recurrent.loops import Loops, nearest_approach
from ...runs.progress import Steps
from ...search import growth
from ...search.stages import surveyed
from ...search.state import Search
from ...search.tuning import AT_ONCE, CALL, FEW, OUTLINE, SHORT

_PATIENCE = 6  # the rarest orbit is seldom that much rarer than the one before it
_THOROUGH = 2  # times the work up to the last new orbit, so that the pool has grown since
_BARREN_WORK, _MOST_WORK = 1e9, 3e10  # about half a minute with nothing new; a quarter of an hour
_MOST_POINTS = FEW**2 * OUTLINE  # of the pool, whose walks only have to lead Newton's method
_MISS = 0.25  # of an orbit's extent: a return that is worse is not worth a solve


class Returns:
    """`longest` is in units of T. `finer` is the same flow, integrated with more digits."""

    def __init__(self, search: Search, longest: float, finer: Callable[[], InnerMap]) -> None:
        self._search, self._longest, self._finer = search, longest, finer
        #: The map on which the loops are true orbits.
        self.f = search.f
        #: The isolated ones, and some of those that come in families.
        self.loops = self.families = Loops.none(search.f)
        self._same = 100 * search.f.jump
        #: Why there may be more, if there may.
        self.doubt = "the last ones turned up only late in the search"

    def steps(self) -> Steps:
        """Until the guesses since the last new orbit are many times those that led up to it."""
        search, size, guessing = self._search, OUTLINE, 0.0
        yield from ((0.0, "outlining the set") for _ in surveyed(search))
        if search.to_hand_on:  # the caller begins again with a shorter T
            return
        batch = search.several(min(AT_ONCE // (4 * self._length * self.f.dim) + 1, FEW * OUTLINE))
        tried, needed, lately, began, links = 0, batch, search.work, search.work, None
        while len(search.pool) and (tried < _PATIENCE * needed or search.work < _THOROUGH * lately):
            if search.work > min(lately + _BARREN_WORK, _MOST_WORK):
                break
            before = len(self.loops)
            # A finer pool makes better guesses, and gets about as much work as they do.
            if links is None or (guessing > search.work - began - guessing and size < _MOST_POINTS):
                list(growth.refine(search, search.several(size := 3 * size)))
                self._admit(self._met_already())
                links = self._links()
            guessing -= search.work
            self._admit(self._guesses(links, batch))
            search.f.effort.solving += CALL  # or rounds with no guess to solve would never add up
            guessing, tried = guessing + search.work, tried + batch
            if len(self.loops) > before:
                needed, lately, links = tried, search.work, self._links()
            yield tried / (_PATIENCE * needed), f"{len(self.loops):,} orbits"
        if tried >= _PATIENCE / 2 * needed or not len(search.pool):
            self.doubt = search.findings.incomplete

    @property
    def _length(self) -> int:
        return math.ceil(self._longest) + 2

    def _links(self) -> Transitions:
        """Known cycles lead to their relatives, which an even cloud is seldom near."""
        search = self._search
        cloud = torch.cat([search.pool.points, self.loops.paths.values])
        return Transitions(Strided(search.f), cloud, search.pool.resolution, search.neighbors)

    def _guesses(self, links: Transitions, count: int) -> Loops:
        """From walks that may jump, and from stored orbits."""
        search, random = self._search, self._search.random
        walks = self._stored(random.integers(len(search.graph.points), count // 2 + 1))
        if len(links.points):
            starts = random.integers(len(links.points), count)
            walks = torch.cat([walks, links.walk(starts, 0, self._length, random)])
        guesses, misses = near_returns(search.f, walks, self._longest)
        # The best alone would all be on the most stable cycle.
        ranks = misses.clamp(min=_MISS / FEW) * random.uniform(len(misses)).abs()
        return guesses[ranks.argsort(stable=True)[: count // 4 + 1]]

    def _met_already(self) -> Loops:
        """The cycles on which the search for the set has built."""
        graph = self._search.graph
        begins = graph.arcs.begin[graph.arcs.destination == graph.arcs.begin]
        return near_returns(self._search.f, self._stored(begins // graph.tick), self._longest)[0]

    def _stored(self, rows: Tensor) -> Tensor:
        points, times = self._search.graph.points, torch.arange(self._length + 1, device="cpu")
        return points[(rows[:, None] + times).clamp(max=len(points) - 1)]

    def _admit(self, guesses: Loops) -> None:
        f = self._search.f
        found, arrived = guesses.solved(f, f.tolerance)
        found = self._besides(f, self._moving(f, found[arrived]), self.loops)
        if len(self.families):  # one is enough for the verdict, and they have no end
            found = found[~_neutral(f, found)]
        found = self._novel(f, self._primitive(f, found))
        if not len(found):
            return
        found = self._novel(self.f, self._moving(self.f, self._polished(found)))
        found = found[found.periods <= self._longest * (1 + 1e-12)]
        neutral = _neutral(self.f, found)
        self.loops, self.families = self.loops + found[~neutral], self.families + found[neutral]

    def _polished(self, found: Loops) -> Loops:
        try:
            fine = self._finer()
            better, _ = found.solved(fine, fine.noise * 1e-3)
            arrived = better.solved(fine, fine.tolerance + fine.jump, 0)[1]
        except TooStiff:  # the orbits are then as good as the flow's own tolerance
            return found
        self.f = fine
        return better[arrived] + found[~arrived]

    def _moving(self, f: InnerMap, found: Loops) -> Loops:
        """Newton's method takes many a guess to an equilibrium, which has every period."""
        paths = found.paths
        speeds = f.velocities(paths.values).norm(dim=1)
        return found[paths.first_time(speeds > self._same) < paths.counts]

    def _primitive(self, f: InnerMap, found: Loops) -> Loops:
        """Each run through just once, from a typical point."""
        rows = torch.arange(len(found), device=found.lasts.device)
        found = found.retimed(f, found.paths.times[found.typical_rows(f)].double(), found.periods)
        again = found.passing(f, rows, found.paths.heads, self._same, after=1 / SHORT)
        turns = (found.periods / again).round().clamp(min=1)
        found = found.retimed(f, 0 * turns, found.periods / turns)
        return found[found.periods <= self._longest * (1 + self._same)]

    def _novel(self, f: InnerMap, found: Loops) -> Loops:
        """A symmetry gives different orbits one period, so those are told apart by their ways."""
        found, kept = self._besides(f, found, self.loops + self.families), Loops.none(f)
        found = found[found.periods.argsort(stable=True)]
        for _ in range(2 * FEW):  # any that are left will turn up again
            if not len(found):
                break
            steps = found.periods.diff(prepend=found.lasts[:1] * 0) / found.periods
            leaders, others = found[steps > self._same], found[steps <= self._same]
            kept, found = kept + leaders, self._besides(f, others, leaders)
        return kept

    def _besides(self, f: InnerMap, found: Loops, known: Loops) -> Loops:
        periods, order = known.periods.sort()
        low, high = (
            torch.searchsorted(periods, found.periods * (1 + s * self._same)) for s in (-1, 1)
        )
        asked = torch.repeat_interleave(high - low)
        which = order[Spans(low, high - low).rows()]
        points = found.paths.values[found.typical_rows(f)[asked]]
        passes = known.passing(f, which, points, self._same).isfinite()
        return found[torch.ones_like(low, dtype=torch.bool).index_fill_(0, asked[passes], False)]


def _neutral(f: InnerMap, loops: Loops) -> Tensor:
    """Which have a second multiplier of 1, as far as the integration can tell."""
    blur = 1e3 * f.accuracy + (0 if f.exact else f.accuracy**0.4) + 1e-7
    return ((loops.multipliers(f) - 1).abs() < blur).any(1)


def near_returns(f: InnerMap, walks: Tensor, longest: float) -> tuple[Loops, Tensor]:
    """The returns of `(B, L, d)` pseudo-orbits to the planes across their starts; the misses."""
    offsets = wrap(walks - walks[:, :1], f.periodic)
    ahead = (offsets * f.velocities(walks[:, 0])[:, None]).sum(2)
    distances = offsets.norm(dim=2)
    extents = distances.cummax(1).values[:, :-1]
    chords = wrap(walks.diff(dim=1), f.periodic).norm(dim=2)
    crossing = (ahead[:, :-1] < 0) & (ahead[:, 1:] >= 0) & (extents > 1e3 * f.jump)
    rows, links = (crossing & (distances[:, :-1] < 2 * chords + _MISS * extents)).nonzero().T
    delays, misses = nearest_approach(f, walks[rows, links], walks[rows, 0], steps=2)
    periods, misses = links + delays, misses / extents[rows, links]
    best = ((periods < longest + 1) & (misses < _MISS)).nonzero()[:, 0]
    counts = periods[best].round().long().clamp(1, walks.shape[1] - 1) + 1
    paths = Paths.of(walks).cut(0, counts, rows[best])
    paths.values[paths.spans.last] = paths.heads
    return Loops(paths, periods[best] - counts + 2), misses[best]
