"""The order of the work for a bifurcation diagram. What is found is usable after every step."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...base.cube import wrap
from ...evaluation.effort import DENSE_DIMS
from ...evaluation.prepared_family import PreparedFamily
from ...integration.adaptive_step import TooStiff
from ...orbits.paths import simulated
from ...recurrent.guesses import section_returns
from ...runs.job import Job
from ...runs.progress import Steps
from .attractors import LimitSet, Scan
from .crises import Crises
from .end_search import search_at_ends
from .network import Network, new_period
from .orbit_search import OrbitSearch
from .point_search import PointSearch
from .simulation import prepare_simulations

#: By default a map's cycles are begun up to this period, which shows two flips and the widest
#: window. Longer ones crowd the picture.
_DEFAULT_PERIOD = 4
#: For an integration, or in many dimensions, the default is this.
_COSTLY_DEFAULT_PERIOD = 2
#: By default a flow's cycles are begun up to this many times its basic period, which includes the
#: first doubling.
_DEFAULT_TURNS = 2.5
#: The period of a cycle that simulation has found is looked for within this many steps.
_RETURN_STEPS = 1024
#: A simulated orbit has closed if it misses its start by less than this share of its extent.
_CLOSED_MISS = 1e-2
#: A simulated set that is smaller than this, in inner coordinates, is a point.
_LEAST_EXTENT = 1e-4


class Exploration:
    """Finds the branches, the events and the attractors of a family.

    `longest` is in the user's time, or None for the default.
    """

    def __init__(
        self, job: Job, family: PreparedFamily, longest: float | None, simulate: bool
    ) -> None:
        self._job, self.family, self.longest = job, family, longest
        self.network = Network(family, job.random)
        #: Whether simulation was asked for, but is left out since there can be no attractors.
        self.is_conservative = simulate and family.members.conserves_volume
        self._simulates = simulate and not self.is_conservative
        #: The simulation and the search for its crises, once they have begun.
        self.scan: Scan | None = None
        self.crises: Crises | None = None
        #: The reasons why the diagram may lack something, other than the end of a branch.
        self.doubts: list[str] = []

    def steps(self) -> Steps:
        """Do the stages in turn. The equilibria come first, since a stopped run needs them most."""
        stages = [
            ("equilibria" if self.family.is_flow else "fixed points", self._points),
            ("attractors", self._attractors),
            ("cycles", self._cycles),
            ("crises", self._crises),
        ]
        for done, (name, stage) in enumerate(stages):
            try:
                for _ in stage():
                    yield done / len(stages), f"{name}, {len(self.network.known.curves):,} branches"
            except TooStiff:
                self.doubts.append(
                    f"the search for {name} met orbits that need more than the Flow's max_steps. "
                    "Raise that, or narrow the box"
                )

    @property
    def limit_sets(self) -> list[LimitSet]:
        """What simulation has settled on so far."""
        return self.scan.sets if self.scan else []

    def _points(self) -> Iterator[None]:
        yield from self._search(PointSearch(self.network, self._job.random, 1, self._settled()))

    def _attractors(self) -> Iterator[None]:
        if not self._simulates:
            return
        self.scan = Scan(self.family, self._job.random, self._job.seed)
        yield from self.scan.steps()
        # An attracting point with a wide basin for the flow may have a narrow one for Newton.
        if resting := [each.points[-1] for each in self.scan.sets if not self._moves(each.points)]:
            search = PointSearch(self.network, self._job.random, 1, self._settled())
            yield from search.admit(torch.stack(resting)[:, None])

    def _cycles(self) -> Iterator[None]:
        network, random, by_default = self.network, self._job.random, self.longest is None
        if self.longest is None:
            self.longest = self._default_longest()
        if not self.family.is_flow:
            yield from network.allow_cycles(max(self.longest, 1))
            for period in range(2, int(self.longest) + 1):
                yield from self._search(PointSearch(network, random, period, self._settled()))
        elif self.longest and self.can_oscillate:
            steps = self.longest / self.family.step
            yield from network.allow_cycles(steps, every_hopf_point=by_default)
            prepare_simulations(self.family)
            yield from self._search(OrbitSearch(network, random, steps, self._settled()))
            self.doubts += yield from search_at_ends(self._job, network, self.longest)

    def _crises(self) -> Iterator[None]:
        if self.scan:
            self.crises = Crises(self.family.coarse, self.scan, self._job.random)
            yield from self.crises.steps()
            if not self.crises.complete:
                self.doubts.append("not every end of a chaotic attractor was examined for a crisis")

    def _search(self, search: PointSearch | OrbitSearch) -> Iterator[None]:
        yield from search.steps()
        doubt = "more starts kept finding more branches. Use a lower longest, or a smaller box"
        if not search.complete and doubt not in self.doubts:
            self.doubts.append(doubt)

    def _settled(self) -> Tensor:
        """`(m, d + 1)`: the points of the simulated sets that are more than a single point."""
        sets = [each.points for each in self.limit_sets if self._moves(each.points)]
        return torch.cat([self.family.units.center.new_zeros(0, self.family.dim + 1), *sets])

    def _moves(self, points: Tensor) -> bool:
        """Whether these `(k, d + 1)` samples of a set are more than a single point."""
        return bool(wrap(points - points[0], self.family.periodic).abs().max() > _LEAST_EXTENT)

    @property
    def can_oscillate(self) -> bool:
        """Whether there is room for a flow's cycles, as there is not on a line."""
        return self.family.dim > 1 or bool(self.family.periodic)

    def _default_longest(self) -> float:
        """The longest period at which to begin cycles, in the user's time, to two digits."""
        family = self.family
        is_large = family.dim > DENSE_DIMS
        if not family.is_flow:
            is_costly = is_large or family.coarse.integrates
            return _COSTLY_DEFAULT_PERIOD if is_costly else _DEFAULT_PERIOD
        if is_large or not self.can_oscillate:
            return 0  # A large model has too many cycles, and each takes too long.
        # The basic period is that of one turn, of the fastest Hopf point, or of the fastest stable
        # cycle, whichever is longest.
        events = (event for curve in self.network.known.curves for event in curve.events)
        at_hopf = [new_period(event, family) for event in events if event.kind == "hopf"]
        steps = max(2 * math.pi, min(at_hopf, default=0.0), self._shortest_stable_period())
        return float(f"{_DEFAULT_TURNS * steps * family.step:.2g}")

    def _shortest_stable_period(self) -> float:
        """The least period of the simulated cycles, in steps, or 0 if there are none."""
        f = self.family.coarse
        sets = [each for each in self.limit_sets if each.settled and not each.is_chaotic]
        starts = [each.points[-1] for each in sets if self._moves(each.points)]
        if not starts:
            return 0.0
        orbits = simulated(f, torch.stack(starts), _RETURN_STEPS)[0].padded(_RETURN_STEPS + 1)
        guesses, misses = section_returns(f, orbits, _RETURN_STEPS)
        return min(guesses.periods[misses < _CLOSED_MISS].tolist(), default=0.0)
