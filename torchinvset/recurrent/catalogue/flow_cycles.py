"""The catalogue of a flow's closed orbits up to a longest period."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...evaluation.inner_map import InnerMap
from ...integration.adaptive_step import TooStiff
from ...kernels.scan import Spans
from ..cycles import Cycles
from ..floquet import is_degenerate
from ..passage import passage_times
from ..shooting import STEPS_FROM_NEAR, polish
from .base import Catalogue

#: Distances, and relative differences of periods, below so many of the map's jumps count as none.
_SAME_JUMPS = 100
#: An orbit that passes its start sooner than this, in units of T, has not left it yet.
_LEAST_PERIOD = 1 / 64
#: The most different orbits of one period that a batch may add. Any others will turn up again.
_MOST_OF_ONE_PERIOD = 16
#: A period may exceed the longest by this share, which is rounding.
_ROUNDING = 1e-12


class FlowCycles(Catalogue):
    """Two closed orbits are the same if their periods agree and one passes a point of the other.

    The period alone would not do, since a symmetry gives different orbits the same one.
    A degenerate orbit is taken for a sample of a family. `longest` is in units of T. `finer`
    returns the same flow integrated with more digits, on which the orbits are polished.
    """

    free_period, newton_steps = True, STEPS_FROM_NEAR

    def __init__(self, f: InnerMap, longest: float, finer: Callable[[], InnerMap]) -> None:
        super().__init__(f)
        self.longest, self._finer, self._same = longest, finer, _SAME_JUMPS * f.jump

    def _worth_polishing(self, f: InnerMap, found: Cycles, every_sample: bool) -> Cycles:
        found = self._few_of_each_period(found[found.moving(f)])
        found = self._other_than(f, found, self.regular)
        # One sample shows that there is a family, and a family has no end of members.
        if len(self.degenerate) and not every_sample:
            found = found[~is_degenerate(f, found, free_period=True)]
        return self._new(f, self._primitive(f, found))

    def _polished(self, found: Cycles) -> Cycles:
        try:
            fine = self._finer()
            found, self.f = polish(fine, found, free_period=True)[0], fine
        except TooStiff:
            pass  # The orbits are then only as good as the flow's own tolerance.
        return found[found.moving(self.f) & (found.periods <= self.longest * (1 + _ROUNDING))]

    def _keep(self, regular: Cycles, degenerate: Cycles) -> None:
        self.regular, self.degenerate = self.regular + regular, self.degenerate + degenerate

    def _few_of_each_period(self, found: Cycles) -> Cycles:
        """The first few orbits of each period. The others are mostly copies, and dear to test."""
        groups = (found.periods.log() / self._same).floor()
        return found[ranks_in_groups(groups) < _MOST_OF_ONE_PERIOD]

    def _primitive(self, f: InnerMap, found: Cycles) -> Cycles:
        """Each orbit run through just once, from a typical point, if it is short enough."""
        rows = torch.arange(len(found), device=found.last_durations.device)
        typical = found.paths.times[_typical_rows(f, found)]
        found = found.resampled(f, begins=typical.double() * found.duration)
        again = passage_times(f, found, rows, found.heads, self._same, after=_LEAST_PERIOD)
        turns = (found.periods / again).round().clamp(min=1)
        found = found.resampled(f, periods=found.periods / turns)
        return found[found.periods <= self.longest * (1 + self._same)]

    def _new(self, f: InnerMap, found: Cycles) -> Cycles:
        found, kept = self._other_than(f, found, self.regular + self.degenerate), Cycles.none(f)
        found = found[found.periods.argsort(stable=True)]
        # Each pass keeps the first orbit of every period, and drops its duplicates.
        for _ in range(_MOST_OF_ONE_PERIOD):
            if not len(found):
                break
            rises = found.periods.diff(prepend=found.last_durations.new_zeros(1)) / found.periods
            firsts, others = found[rises > self._same], found[rises <= self._same]
            kept, found = kept + firsts, self._other_than(f, others, firsts)
        return kept

    def _other_than(self, f: InnerMap, found: Cycles, known: Cycles) -> Cycles:
        """The found orbits that are none of the known ones."""
        periods, order = known.periods.sort()
        low = torch.searchsorted(periods, found.periods * (1 - self._same))
        high = torch.searchsorted(periods, found.periods * (1 + self._same))
        # One pair for each found orbit and each known one with its period.
        asked = torch.repeat_interleave(high - low)
        which = order[Spans(low, high - low).rows()]
        points = found.paths.values[_typical_rows(f, found)[asked]]
        passes = passage_times(f, known, which, points, self._same).isfinite()
        return found[torch.ones_like(low, dtype=torch.bool).index_fill_(0, asked[passes], False)]


def _typical_rows(f: InnerMap, cycles: Cycles) -> Tensor:
    """The row at which each cycle has its median speed: not in a fast phase, nor at rest."""
    paths = cycles.paths
    order = f.velocities(paths.values).norm(dim=1).argsort(stable=True)
    order = order[paths.owners[order].argsort(stable=True)]
    return order[paths.first + (paths.counts - 1) // 2]


def ranks_in_groups(labels: Tensor) -> Tensor:
    """`(n,)`: for each of the labels, the number of equal ones before it."""
    ordered, order = labels.sort(stable=True)
    places = torch.arange(len(labels), device=labels.device)
    return torch.empty_like(places).scatter_(
        0, order, places - torch.searchsorted(ordered, ordered)
    )
