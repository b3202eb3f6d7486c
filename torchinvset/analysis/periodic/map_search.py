"""The search behind `periodic_points`: which guesses a map's catalogue gets, and when to stop.

Parts of true orbits on the invariant set are closed into cycles by Newton's method. Those miss
the most unstable cycles, which are reached by crossing known cycles with each other, as in a
genetic algorithm.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...evaluation.unrolled import Unrolled
from ...recurrent import guesses
from ...recurrent.catalogue.map_cycles import MapCycles
from ...recurrent.continuum import DEGENERATE_RADIUS
from ...recurrent.cycles import Cycles
from ...recurrent.log_multipliers import of_map_cycles
from ...runs.job import Job
from ...runs.progress import Steps
from ...search import growth
from ...search.scales import BATCH_POINTS, OUTLINE_POINTS
from ...search.stages import coarse_search, survey
from ..ordering import lexicographic_order, on_lower_faces
from ..start import Start
from .cycle_numbers import by_first_appearance
from .from_start import hint, solve_for_map

#: The most coordinates in all the cycles. Past this the search stops, and says so.
_MOST_COORDINATES = 2**23
#: The pool grows by this factor in each round.
_POOL_GROWTH = 3
#: The search ends after this many rounds in a row without a new cycle. So
#: `_POOL_GROWTH**_QUIET_ROUNDS` times as many starts must find nothing.
_QUIET_ROUNDS = 2
#: A crossover switches between its parents at two times, which takes at least this period.
_LEAST_CROSSOVER_PERIOD = 4
#: No more crossovers are tried once this many for each known cycle have failed in a row.
_CROSSOVERS = 64
#: An integration is costly, so only this many crossovers for each known cycle may fail in a row.
_CROSSOVERS_WITH_INTEGRATION = 8
#: A batch of integrations is this many times smaller, so that it also takes only a moment.
_INTEGRATION_COST = 64


class PointTable(NamedTuple):
    """The columns of `PeriodicPoints`, with a row for each point, in inner coordinates."""

    points: Tensor
    periods: Tensor
    log_multipliers: Tensor
    isolated: Tensor
    cycle: Tensor


class MapSearch:
    """Finds the cycles of a map whose periods divide `period`.

    The user's guesses in `start` come first. Further ones come from the orbits of the growing pool
    of a search for the invariant set, and from crossovers of the known cycles.
    """

    def __init__(self, job: Job, period: int, start: Start) -> None:
        self._job, self.start, search = job, start, coarse_search(job)
        self._search, self._f, self._period = search, search.f, period
        self._catalogue = MapCycles(search.f, period, search.neighbors, search.random)
        #: Whether the search ended because it found nothing more, and not at a limit.
        self.complete = False

    def steps(self) -> Steps:
        """Solve the user's guesses, and then search unless that is not wanted."""
        if len(self.start):
            yield from solve_for_map(self._job, self.start, self._catalogue)
        if self.start.search:
            hint(self._search, self._catalogue)
            yield from self._search_the_box()

    def _search_the_box(self) -> Steps:
        """Outline the set, and then run rounds of guesses from a larger and larger pool."""
        search = self._search
        for _ in survey(search):
            yield 0.0, "outlining the set"
        pool_size, quiet_rounds = OUTLINE_POINTS, 0
        while len(search.pool) and quiet_rounds < _QUIET_ROUNDS:
            if pool_size > BATCH_POINTS or self._is_full:
                break
            list(growth.refine(search, pool_size))
            is_first_round = pool_size == OUTLINE_POINTS
            new = self._catalogue.admit(self._guesses_from_pool(with_divisors=is_first_round))
            yield (quiet_rounds + 0.5) / (_QUIET_ROUNDS + 1), self._progress_text
            if new:
                yield from self._cross_over()
            quiet_rounds = 0 if new else quiet_rounds + 1
            pool_size *= _POOL_GROWTH
        self._catalogue.admit_fixed_points(search.resting.points)
        self.complete = quiet_rounds >= _QUIET_ROUNDS or not len(search.pool)

    @property
    def doubt(self) -> str:
        """Why the outline of the set, from which the guesses come, may lack a part, or ""."""
        search = self._search
        # Orbits too slow to settle can hide no fixed point from bisection, which follows none.
        if self._period == 1 and search.resting.bisected:
            return search.findings.incomplete
        return search.doubt

    def table(self) -> PointTable:
        """Return every point of the cycles that have been found, sorted."""
        catalogue, f = self._catalogue, self._f
        # An empty first part gives the columns their shapes and types if nothing was found.
        none = f.samples[:0]
        counts = none[:, 0].long()
        parts = [PointTable(none, counts, none.to(torch.complex128), counts.bool(), counts)]
        labels = torch.arange(len(catalogue.regular), device="cpu")
        parts += self._tables_by_period(catalogue.regular, labels, catalogue.same)
        labels = len(labels) + catalogue.degenerate_labels()
        parts += self._tables_by_period(
            catalogue.degenerate, labels, DEGENERATE_RADIUS, catalogue.isolated
        )
        points, *columns = map(torch.cat, zip(*parts, strict=True))
        points = on_lower_faces(points, f.periodic, f.tolerance)
        order = lexicographic_order(points)
        table = PointTable(points[order], *(column[order] for column in columns))
        return table._replace(cycle=by_first_appearance(table.cycle))

    @property
    def _is_full(self) -> bool:
        return len(self._catalogue.regular) * self._period * self._f.dim > _MOST_COORDINATES

    @property
    def _progress_text(self) -> str:
        return f"{len(self._catalogue.regular):,} cycles"

    def _guesses_from_pool(self, with_divisors: bool) -> Cycles:
        """Return guesses of the full period from the true orbits that back the pool.

        A short cycle is one among very many long ones. So `with_divisors`, each divisor of the
        period gets guesses of its own, which are repeated up to the full period.
        """
        f, graph, sites = self._f, self._search.graph, self._search.pool.sites
        periods = [self._period]
        if with_divisors:
            periods = [each for each in range(1, self._period + 1) if self._period % each == 0]
        found = []
        for period in periods:
            cycles = guesses.around_sites(f, graph, sites, period)
            cycles += guesses.closest_returns(f, graph.points, period, len(sites))
            found.append(cycles.stacked(period).repeat(1, self._period // period, 1))
        return Cycles.of(torch.cat(found))

    def _cross_over(self) -> Steps:
        """Try crossovers until many of them for each known cycle have given no new one."""
        f, period, catalogue = self._f, self._period, self._catalogue
        if period < _LEAST_CROSSOVER_PERIOD:
            return
        tries_per_cycle = _CROSSOVERS_WITH_INTEGRATION if f.integrates else _CROSSOVERS
        cost = _INTEGRATION_COST if f.integrates else 1
        largest_batch = BATCH_POINTS // (period * f.dim * cost) + 1
        failures = 0
        while len(catalogue.regular) > 1 and not self._is_full:
            enough = self._search.scaled_for_cost(tries_per_cycle * len(catalogue.regular))
            if failures >= enough:
                return
            count = min(enough // 2 + 1, largest_batch)
            tries = guesses.crossovers(f, catalogue.regular, period, count, self._search.random)
            failures = 0 if catalogue.admit(tries) else failures + count
            yield failures / enough / (_QUIET_ROUNDS + 1), self._progress_text

    def _tables_by_period(
        self, cycles: Cycles, labels: Tensor, same: float, isolated: Tensor | None = None
    ) -> list[PointTable]:
        """Return the points of some cycles, in one table for each least period.

        Points closer than `same` count as equal when the least period is found. Degenerate cycles
        come with their `isolated` flags. The catalogue has them once from each of their points, so
        they give only their first point. `labels` has a number for each cycle.
        """
        periods = self._catalogue.least_periods(cycles, same)
        tables, unrolled = [], Unrolled(self._f)
        for period in periods.unique().tolist():
            chosen = periods == period
            orbits = cycles.stacked(self._period)[chosen, :period]
            points_per_cycle = period if isolated is None else 1
            points = orbits[:, :points_per_cycle].flatten(0, 1)
            flags = points.new_ones(len(points)) if isolated is None else isolated[chosen]
            logs = of_map_cycles(self._f, orbits, self._f.dim, unrolled)
            values = logs.repeat_interleave(points_per_cycle, 0)
            numbers = labels[chosen].repeat_interleave(points_per_cycle)
            least = periods.new_full(flags.shape, period)
            tables.append(PointTable(points, least, values, flags.bool(), numbers))
        return tables
