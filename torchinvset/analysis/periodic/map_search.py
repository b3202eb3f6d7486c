"""The search behind `periodic_points`: which guesses a map's catalogue gets, and when to stop."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...recurrent import guesses
from ...recurrent.catalogue.map_cycles import MapCycles
from ...recurrent.continuum import DEGENERATE_RADIUS
from ...recurrent.cycles import Cycles
from ...recurrent.floquet import multipliers
from ...runs.progress import Steps
from ...search import growth
from ...search.scales import BATCH_POINTS, OUTLINE_POINTS
from ...search.stages import surveyed
from ...search.state import Search
from ..ordering import in_reading_order, on_lower_faces

#: The most coordinates in all the cycles. Past this the search stops, and says so.
_MOST_COORDINATES = 2**23
#: The pool grows by this factor in each round, and the search ends after so many rounds in a row
#: without a new cycle. So nine times as many starts must find nothing.
_POOL_GROWTH, _QUIET_ROUNDS = 3, 2
#: A crossover switches between its parents at two times, which takes at least this period.
_LEAST_CROSSOVER_PERIOD = 4
#: The crossovers in a row, for each known cycle, that must fail before no more are tried.
#: An integration is costly, so it gets fewer.
_CROSSOVERS, _CROSSOVERS_WITH_INTEGRATION = 64, 8
#: A batch of integrations is this many times smaller, so that it also takes only a moment.
_INTEGRATION_COST = 64


class PointTable(NamedTuple):
    """One row for each periodic point, in inner coordinates."""

    points: Tensor
    periods: Tensor
    multipliers: Tensor
    isolated: Tensor


class MapSearch:
    """Guesses come from the orbits of a growing pool, and from crossovers of the known cycles."""

    def __init__(self, search: Search, period: int) -> None:
        self._search, self._f, self._period = search, search.f, period
        self._catalogue = MapCycles(search.f, period, search.neighbors, search.random)
        #: Whether the search ended because it found nothing more, and not at a limit.
        self.complete = False

    def steps(self) -> Steps:
        search, size, quiet = self._search, OUTLINE_POINTS, 0
        yield from ((0.0, "outlining the set") for _ in surveyed(search))
        while (
            len(search.pool) and quiet < _QUIET_ROUNDS and size <= BATCH_POINTS and not self._full
        ):
            list(growth.refine(search, size))
            new = self._catalogue.admit(self._from_the_pool(with_divisors=size == OUTLINE_POINTS))
            yield (quiet + 0.5) / (_QUIET_ROUNDS + 1), self._words
            if new:
                yield from self._cross_over()
            quiet, size = 0 if new else quiet + 1, _POOL_GROWTH * size
        exhausted = quiet >= _QUIET_ROUNDS or not len(search.pool)
        self.complete = exhausted and not search.findings.incomplete

    def table(self) -> PointTable:
        """Every point of the cycles that have been found, sorted."""
        catalogue, f = self._catalogue, self._f
        none = f.samples[:0]
        parts = [PointTable(none, none[:, 0].long(), none.to(torch.complex128), none[:, 0].bool())]
        parts += self._rows(catalogue.regular, catalogue.same)
        parts += self._rows(catalogue.degenerate, DEGENERATE_RADIUS, catalogue.isolated)
        points, *columns = map(torch.cat, zip(*parts, strict=True))
        order = in_reading_order(points := on_lower_faces(points, f.periodic, f.tolerance))
        return PointTable(points[order], *(column[order] for column in columns))

    @property
    def _full(self) -> bool:
        return len(self._catalogue.regular) * self._period * self._f.dim > _MOST_COORDINATES

    @property
    def _words(self) -> str:
        return f"{len(self._catalogue.regular):,} cycles"

    def _from_the_pool(self, with_divisors: bool) -> Cycles:
        """A short cycle is one among very many long ones, so each divisor may get guesses too."""
        f, graph, sites = self._f, self._search.graph, self._search.pool.sites
        found = []
        for period in range(1, self._period + 1) if with_divisors else [self._period]:
            if self._period % period == 0:
                cycles = guesses.around_sites(f, graph, sites, period)
                cycles += guesses.closest_returns(f, graph.points, period, len(sites))
                found.append(cycles.stacked(period).repeat(1, self._period // period, 1))
        return Cycles.of(torch.cat(found))

    def _cross_over(self) -> Steps:
        """Try crossovers until many of them for each known cycle have given no new one."""
        f, period, catalogue, failures = self._f, self._period, self._catalogue, 0
        for_each = _CROSSOVERS_WITH_INTEGRATION if f.integrates else _CROSSOVERS
        batch = BATCH_POINTS // (period * f.dim * (_INTEGRATION_COST if f.integrates else 1)) + 1
        while period >= _LEAST_CROSSOVER_PERIOD and len(catalogue.regular) > 1 and not self._full:
            enough = self._search.scaled_for_cost(for_each * len(catalogue.regular))
            if failures >= enough:
                return
            count = min(enough // 2 + 1, batch)
            tries = guesses.crossovers(f, catalogue.regular, period, count, self._search.random)
            failures = 0 if catalogue.admit(tries) else failures + count
            yield failures / enough / (_QUIET_ROUNDS + 1), self._words

    def _rows(
        self, cycles: Cycles, same: float, isolated: Tensor | None = None
    ) -> list[PointTable]:
        """The rows of some cycles, by least period.

        Degenerate cycles come with their `isolated` flags. The catalogue has them once from each
        of their points, so they give only their first point.
        """
        periods, parts = self._catalogue.least_periods(cycles, same), []
        for least in periods.unique().tolist():
            own = cycles.stacked(self._period)[periods == least, :least]
            copies = least if isolated is None else 1
            points = own[:, :copies].flatten(0, 1)
            alone = points.new_ones(len(points)) if isolated is None else isolated[periods == least]
            values = multipliers(self._f, Cycles.of(own)).repeat_interleave(copies, 0)
            parts.append(
                PointTable(points, periods.new_full(alone.shape, least), values, alone.bool())
            )
        return parts
