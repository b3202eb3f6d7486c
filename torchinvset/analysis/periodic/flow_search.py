"""The search behind `periodic_orbits`: which guesses a flow's catalogue gets, and when to stop.

This is the method of close returns. Pseudo-orbits on the invariant set are cut where they nearly
come back to their start, and the catalogue closes those guesses by Newton's method.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...evaluation.inner_map import InnerMap
from ...evaluation.strided import Strided
from ...orbits.transitions import Transitions
from ...recurrent.catalogue.flow_cycles import FlowCycles, ranks_in_groups
from ...recurrent.cycles import Cycles
from ...recurrent.guesses import WORST_MISS, section_returns
from ...recurrent.shooting import STEPS_FROM_AFAR, close, true_cycles
from ...runs.progress import Steps
from ...search import growth
from ...search.scales import BATCH_POINTS, CALL_WORK, OUTLINE_POINTS
from ...search.stages import survey
from ...search.state import Search
from ...search.steep_cycles import steep_parts

#: The search goes on until it has made this many times the guesses that led up to its last new
#: orbit. The rarest orbit is seldom that much rarer than the one before it.
_GUESS_FACTOR = 6
#: It also goes on until it has done this many times the work from the outline to its last new
#: orbit, so that the pool has grown since.
_WORK_FACTOR = 2
#: It gives up after this much work with nothing new, which takes about half a minute.
_MOST_WORK_WITHOUT_FIND = 1e9
#: It also gives up after this much work in all, which takes about a quarter of an hour.
_MOST_WORK = 3e10
#: A search that gave up still counts as complete if it had reached this smaller factor of guesses.
_ENOUGH_GUESS_FACTOR = _GUESS_FACTOR / 2
#: The pool grows by this factor each time that it is refined.
_POOL_GROWTH = 3
#: A pool of this size is not refined again, because its walks only have to lead Newton's method.
_LARGEST_POOL = 25_600
#: The most walks in one round. Larger rounds have less overhead, but the first round's size also
#: sets the least number of guesses that any search makes.
_MOST_WALKS = 3200
#: The most coordinates in the walks of one round, which leaves memory for the arrays made of them.
_WALK_COORDINATES = BATCH_POINTS // 4
#: For so many walks through the pool, one orbit is taken from the store as well.
_WALKS_PER_STORED_ORBIT = 2
#: For so many walks, one guess is solved. Solving costs far more than walking.
_WALKS_PER_GUESS = 4
#: Guesses that miss their start by less than this share of their extent all rank alike.
_GOOD_MISS = WORST_MISS / 8
#: A step of a steep flow is cut into at most this many segments, which bounds the cost of a guess.
_MOST_PARTS = 8
#: A period is a multiple of a known one if it is within this many turns of that.
_SAME_PERIOD = 1e-5
#: A constraint makes guesses costly. If the known cycles are all that the pool shows, a round has
#: this many times fewer, and `_WORK_FACTOR` is waived. They would only find those cycles again.
_EXPLAINED_DIVISOR = 16
#: To see that, the cycles are sampled this many times as densely as the pool.
_SAMPLES_PER_POINT = 4


class FlowSearch:
    """Finds the closed orbits with periods up to `longest`, which is in units of T.

    `search` is a search for the invariant set that has not begun. `finer` returns the same flow,
    integrated with more digits, for polishing the cycles.
    """

    def __init__(self, search: Search, longest: float, finer: Callable[[], InnerMap]) -> None:
        self._search, self._longest = search, longest
        #: The steps of a walk: enough to see a return just after the longest period.
        self._walk_steps = math.ceil(longest) + 2
        self.catalogue = FlowCycles(search.f, longest, finer)
        #: The segments that a step is cut into if the flow is steep on the set, and otherwise 0.
        self._parts = 0
        #: The periods of the cycles that have closed in such segments, but not in whole steps.
        self._too_steep: list[float] = []
        #: The reason why there may be more orbits. It is empty if there is none.
        self.doubt = "the last ones turned up only late in the search"

    def steps(self) -> Steps:
        """Outline the set, and then solve guesses until new orbits have long ceased to turn up."""
        search = self._search
        for _ in survey(search):
            yield 0.0, "outlining the set"
        # With steep cycles to hand on, the caller begins again with a shorter T.
        if not search.to_hand_on:
            yield from self._solve_guesses()

    def _solve_guesses(self) -> Steps:
        """Run rounds of guesses, refine the pool between them, and settle the `doubt`."""
        search, catalogue = self._search, self.catalogue
        fitting = _WALK_COORDINATES // (self._walk_steps * search.f.dim) + 1
        batch = search.scaled_for_cost(min(fitting, _MOST_WALKS))
        pool_size, transitions = OUTLINE_POINTS, None
        tried, tried_at_last_find = 0, batch
        work_at_start = work_at_last_find = search.work
        guessing_work = 0.0

        while len(search.pool):
            tried_enough = tried >= _GUESS_FACTOR * tried_at_last_find
            enough_work = work_at_start + _WORK_FACTOR * (work_at_last_find - work_at_start)
            if tried_enough and search.work >= enough_work:
                break
            if tried_enough and search.f.level and self._pool_is_only_cycles():
                break
            if search.work > min(work_at_last_find + _MOST_WORK_WITHOUT_FIND, _MOST_WORK):
                break
            before = len(catalogue.regular)

            # A finer pool makes better guesses, and gets about as much work as they do.
            refining_work = search.work - work_at_start - guessing_work
            if transitions is None or (guessing_work > refining_work and pool_size < _LARGEST_POOL):
                pool_size *= _POOL_GROWTH
                list(growth.refine(search, search.scaled_for_cost(pool_size)))
                catalogue.admit(self._stored_cycles())
                transitions = self._transitions()
                self._parts = min(steep_parts(search, search.pool.points), _MOST_PARTS)

            guessing_work -= search.work
            catalogue.admit(self._guesses(transitions, batch))
            # Without this charge, rounds that have no guess to solve would never reach a limit.
            search.f.effort.solving += CALL_WORK
            guessing_work += search.work
            tried += batch

            if len(catalogue.regular) > before:
                tried_at_last_find, work_at_last_find = tried, search.work
                transitions = self._transitions()
            yield tried / (_GUESS_FACTOR * tried_at_last_find), f"{len(catalogue.regular):,} orbits"

        if tried >= _ENOUGH_GUESS_FACTOR * tried_at_last_find or not len(search.pool):
            self.doubt = search.doubt
        if (period := self._lost_period()) and search.f.ode:
            period *= search.f.ode.T
            self.doubt = f"one of period {period:.6g} repels too strongly to be solved"

    def _transitions(self) -> Transitions:
        """Return the transitions among the points of the pool and of the known cycles.

        Known cycles lead to related ones, which an evenly spaced cloud is seldom near.
        """
        search = self._search
        cloud = torch.cat([search.pool.points, self.catalogue.regular.paths.values])
        return Transitions(Strided(search.f), cloud, search.pool.resolution, search.neighbors)

    def _guesses(self, transitions: Transitions, count: int) -> Cycles:
        """Return guesses from the near returns of `count` random walks and of stored orbits."""
        search, random = self._search, self._search.random
        if search.f.level and self._pool_is_only_cycles():
            count = count // _EXPLAINED_DIVISOR + 1
        rows = random.integers(len(search.graph.points), count // _WALKS_PER_STORED_ORBIT + 1)
        walks = self._stored_orbits(rows)
        if len(transitions.points):
            starts = random.integers(len(transitions.points), count)
            walks = torch.cat([walks, transitions.walk(starts, 0, self._walk_steps, random)])
        guesses, misses = section_returns(search.f, walks, self._longest)
        # The ranking is partly random, because the best guesses would all be on the most stable
        # cycle.
        scores = misses.clamp(min=_GOOD_MISS) * random.uniform(len(misses))
        guesses, wanted = guesses[scores.argsort(stable=True)], count // _WALKS_PER_GUESS + 1
        ranks = torch.arange(len(guesses), device="cpu")
        if not self._parts:
            return guesses[ranks[:wanted]]
        # No orbit stays near a steep cycle, so its returns are rare and rough. Every period gets
        # the same number of guesses, which are closed in short segments.
        by_period = ranks_in_groups((guesses.periods * self._parts).floor()).argsort(stable=True)
        return self._closed_in_parts(guesses[by_period[:wanted]])

    def _closed_in_parts(self, guesses: Cycles) -> Cycles:
        """Close the guesses in short segments, and return the cycles in whole steps again."""
        f = self._search.f
        fine = true_cycles(
            f, guesses.resampled(f, 1 / self._parts), STEPS_FROM_AFAR, free_period=True
        )
        fine = fine[fine.moving(f) & (fine.periods <= self._longest)]
        cycles, true = close(f, fine.resampled(f), free_period=True)
        self._too_steep += fine.periods[~true].tolist()
        return cycles[true]

    def _lost_period(self) -> float | None:
        """The period of a cycle that closed only in short segments and is not known, if any."""
        known = self.catalogue.regular.periods
        for period in self._too_steep:
            turns = period / known
            if not ((turns - turns.round()).abs() < _SAME_PERIOD).any():
                return period
        return None

    def _pool_is_only_cycles(self) -> bool:
        """Return whether every point of the pool is within its resolution of a known cycle."""
        search, cycles = self._search, self.catalogue.regular
        if not len(cycles):
            return False
        count = _SAMPLES_PER_POINT * len(search.pool)
        rows = torch.arange(count, device="cpu")
        which = rows % len(cycles)
        samples = cycles.at(search.f, which, cycles.periods[which] * rows / count).nan_to_num()
        distances = search.neighbors.nearest(samples, search.pool.points)[0]
        return bool(distances.max() <= search.pool.resolution)

    def _stored_cycles(self) -> Cycles:
        """Return guesses of the cycles that the search for the invariant set has already met.

        Those are the arcs of the orbit graph that run into their own beginning.
        """
        graph = self._search.graph
        begins = graph.arcs.begin[graph.arcs.destination == graph.arcs.begin]
        orbits = self._stored_orbits(begins // graph.tick)
        return section_returns(self._search.f, orbits, self._longest)[0]

    def _stored_orbits(self, rows: Tensor) -> Tensor:
        """Return the `(m, walk_steps + 1, d)` points of the orbit graph from each of the `rows` on.

        One that passes the end of its arc runs on into the next arc, and merely makes a bad guess.
        """
        points = self._search.graph.points
        times = torch.arange(self._walk_steps + 1, device="cpu")
        return points[(rows[:, None] + times).clamp(max=len(points) - 1)]
