"""The closed orbits of a flow, from pseudo-orbits on its invariant set that nearly return."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...evaluation.inner_map import InnerMap
from ...evaluation.strided import Strided
from ...orbits.transitions import Transitions
from ...recurrent.catalogue.flow_cycles import FlowCycles
from ...recurrent.cycles import Cycles
from ...recurrent.guesses import WORST_MISS, section_returns
from ...runs.progress import Steps
from ...search import growth
from ...search.scales import BATCH_POINTS, CALL_WORK, FEW, OUTLINE_POINTS
from ...search.stages import surveyed
from ...search.state import Search

_PATIENCE = 6  # the rarest orbit is seldom that much rarer than the one before it
_THOROUGH = 2  # times the work up to the last new orbit, so that the pool has grown since
_BARREN_WORK, _MOST_WORK = 1e9, 3e10  # about half a minute with nothing new; a quarter of an hour
_MOST_POINTS = FEW**2 * OUTLINE_POINTS  # of the pool, whose walks only have to lead Newton's method


class FlowSearch:
    """`longest` is in units of T. `finer` is the same flow, integrated with more digits."""

    def __init__(self, search: Search, longest: float, finer: Callable[[], InnerMap]) -> None:
        self._search, self._longest = search, longest
        self.catalogue = FlowCycles(search.f, longest, finer)
        #: Why there may be more, if there may.
        self.doubt = "the last ones turned up only late in the search"

    def steps(self) -> Steps:
        """Until the guesses since the last new orbit are many times those that led up to it."""
        search, size, guessing = self._search, OUTLINE_POINTS, 0.0
        yield from ((0.0, "outlining the set") for _ in surveyed(search))
        if search.to_hand_on:  # the caller begins again with a shorter T
            return
        batch = search.scaled_for_cost(
            min(BATCH_POINTS // (4 * self._length * search.f.dim) + 1, FEW * OUTLINE_POINTS)
        )
        tried, needed, lately, began, links = 0, batch, search.work, search.work, None
        while len(search.pool) and (tried < _PATIENCE * needed or search.work < _THOROUGH * lately):
            if search.work > min(lately + _BARREN_WORK, _MOST_WORK):
                break
            before = len(self.catalogue.regular)
            # A finer pool makes better guesses, and gets about as much work as they do.
            if links is None or (guessing > search.work - began - guessing and size < _MOST_POINTS):
                list(growth.refine(search, search.scaled_for_cost(size := 3 * size)))
                self.catalogue.admit(self._met_already())
                links = self._links()
            guessing -= search.work
            self.catalogue.admit(self._guesses(links, batch))
            search.f.effort.solving += (
                CALL_WORK  # or rounds with no guess to solve would never add up
            )
            guessing, tried = guessing + search.work, tried + batch
            if len(self.catalogue.regular) > before:
                needed, lately, links = tried, search.work, self._links()
            yield tried / (_PATIENCE * needed), f"{len(self.catalogue.regular):,} orbits"
        if tried >= _PATIENCE / 2 * needed or not len(search.pool):
            self.doubt = search.findings.incomplete

    @property
    def _length(self) -> int:
        return math.ceil(self._longest) + 2

    def _links(self) -> Transitions:
        """Known cycles lead to their relatives, which an even cloud is seldom near."""
        search = self._search
        cloud = torch.cat([search.pool.points, self.catalogue.regular.paths.values])
        return Transitions(Strided(search.f), cloud, search.pool.resolution, search.neighbors)

    def _guesses(self, links: Transitions, count: int) -> Cycles:
        """From walks that may jump, and from stored orbits."""
        search, random = self._search, self._search.random
        walks = self._stored(random.integers(len(search.graph.points), count // 2 + 1))
        if len(links.points):
            starts = random.integers(len(links.points), count)
            walks = torch.cat([walks, links.walk(starts, 0, self._length, random)])
        guesses, misses = section_returns(search.f, walks, self._longest)
        # The best alone would all be on the most stable cycle.
        ranks = misses.clamp(min=WORST_MISS / FEW) * random.uniform(len(misses)).abs()
        return guesses[ranks.argsort(stable=True)[: count // 4 + 1]]

    def _met_already(self) -> Cycles:
        """The cycles on which the search for the set has built."""
        graph = self._search.graph
        begins = graph.arcs.begin[graph.arcs.destination == graph.arcs.begin]
        return section_returns(self._search.f, self._stored(begins // graph.tick), self._longest)[0]

    def _stored(self, rows: Tensor) -> Tensor:
        points, times = self._search.graph.points, torch.arange(self._length + 1, device="cpu")
        return points[(rows[:, None] + times).clamp(max=len(points) - 1)]
