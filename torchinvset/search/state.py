"""`Search`: what a search for an invariant set works with, and what it knows so far.

Nearly every function of this folder takes a `Search` first. Its two main parts are the *orbit
graph*, which stores pieces of true orbit (*arcs*) and how they run into one another, and the
*pool*, which holds points of those arcs no two of which are closer than its *resolution*. The pool
grows through *proposers*, which make new orbits from its points.

Points are float64 and in inner coordinates, where the box is [-1, 1]^d, whatever the map computes
in. *Work* is effort that is counted in steps of a small compiled map. A map is *costly* if one of
its images takes hundreds of those.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..evaluation.invariant_plane import invariant_plane
from ..neighbors import Neighbors
from ..orbits.graph import OrbitGraph
from .discoveries import SteepCycles
from .pool import Pool
from .resting_points import RestingPoints, resting_points
from .scales import CALL_WORK, FIRST_RESOLUTION, GAP, HORIZONS, SHORT_ORBIT, STORED_PER_POINT

#: The share of all work so far that one uncertain attempt may take, so that no weak piece of the
#: set holds the search up.
_ATTEMPT_SHARE = 1 / 8
#: The work that an attempt may take besides, so that a young search can still afford a few batches.
_ATTEMPT_BASE_WORK = 6 * CALL_WORK
#: The steps of Newton's method that a solve is expected to take, for estimating its cost.
_EXPECTED_NEWTON_STEPS = 5
#: A gap below this share of the answer's spacing would hardly show in it.
_VISIBLE_GAP = 1 / 4
#: But a gap is always worth a search if it is this many times the least one that shows a hole.
_LARGEST_IGNORED_GAP = 2
#: However costly the map is, a count of starts is not scaled down below this.
_FEWEST_STARTS = 2
#: The share of Newton's tolerance within which the pool must lie in a plane. It leaves room for the
#: other errors of an orbit that is solved there.
_PLANE_TOLERANCE = 1 / 4


@dataclass
class Findings:
    """The plain numbers of a search. With its graph, pool and generator they are a checkpoint.

    The names of the fields are part of the file format.
    """

    #: The number of stages that are done.
    stage: int = 0
    #: Whether the pool has been filled at its resolution, and was not caught halfway.
    saturated: bool = True
    #: The set's dimension, as estimated from the pool's growth in the last refinement.
    dimension: float = 1.0
    #: The steps for which a simulated orbit must stay, past the points that are taken from it.
    patience: int = SHORT_ORBIT
    #: The work that the proposers have done so far.
    work: float = 0.0
    #: For each proposer, the work that its last batch took for each unit of its parents' weight.
    costs: dict[str, float] = field(default_factory=dict)
    #: For each proposer, the most gaps that it has filled for a unit of work, at this resolution.
    yields: dict[str, float] = field(default_factory=dict)
    #: For each proposer, the work by which it has far overspent. Its later budgets are cut by that.
    debts: dict[str, float] = field(default_factory=dict)
    #: The points of all `discoveries.Sources`, toward which the search runs orbits backward.
    sources: list[list[float]] = field(default_factory=list)
    #: Why the pool may lack a piece of the set, or "" if there is no such sign.
    incomplete: str = ""


class Search:
    """The state of a search that is to return `n` points of the invariant set of `f`.

    `horizon` is the length, each way, of the orbits that will back those points, or None if it is
    still to be chosen. `handed` has the cycles that an earlier search with a longer T has found
    but could not follow.
    """

    def __init__(
        self,
        f: InnerMap,
        neighbors: Neighbors,
        n: int,
        seed: int,
        horizon: int | None = None,
        handed: SteepCycles | None = None,
    ) -> None:
        self.f, self.neighbors, self.n, self.horizon = f, neighbors, n, horizon
        self.random = Random(seed, f.units.device, torch.float64)
        self.graph = graph = OrbitGraph(f, horizon or HORIZONS[1], STORED_PER_POINT * n)
        no_sites, no_points = graph.arcs.begin, graph.points
        self.pool = Pool(no_sites, no_points, FIRST_RESOLUTION, neighbors)
        self.findings = Findings(patience=max(graph.margin, SHORT_ORBIT))
        #: `(m, d)`: where orbits were last seen that neither left nor settled in the longest run.
        self.undecided = no_points
        #: The cycles that this search has found to need a shorter T.
        self.steep: SteepCycles | None = None
        self.handed = handed

    @property
    def to_hand_on(self) -> SteepCycles | None:
        """The cycles for which to begin again with a shorter T. That is done only once."""
        return None if self.handed else self.steep

    @cached_property
    def resting(self) -> RestingPoints:
        """The checked equilibria or fixed points. They depend on the map alone."""
        return resting_points(self.f, self.neighbors)

    @property
    def work(self) -> float:
        """All the effort so far. It is counted and not timed, so that a seed fixes a run."""
        return self.f.effort.work + self.pool.work

    @property
    def attempt_budget(self) -> float:
        """The work that may go into one attempt that is costly and may well fail."""
        return _ATTEMPT_SHARE * self.findings.work + _ATTEMPT_BASE_WORK

    @property
    def spacing(self) -> float:
        """About the spacing that n evenly chosen points of the pool will have."""
        surplus = max(len(self.pool) / self.n, 1)
        return self.pool.resolution * surplus ** (1 / max(self.findings.dimension, 1))

    @property
    def gap(self) -> float:
        """The distance from the pool at which a point of the set counts as filling a gap.

        A nearer point is still taken when it is met, but it is not worth a search.
        """
        least = GAP * self.pool.resolution
        return min(max(least, _VISIBLE_GAP * self.spacing), _LARGEST_IGNORED_GAP * least)

    def affordable(self, rows: Tensor, lengths: Tensor) -> Tensor:
        """Return those of the `rows` whose orbits Newton's method can solve in one attempt.

        `lengths[row]` is the number of steps of that row's orbit. Earlier rows are served first.
        """
        effort, lengths = self.f.effort, lengths[rows]
        solving = _EXPECTED_NEWTON_STEPS * effort.newton_step * lengths
        total = solving.cumsum(0)
        if effort.costly:
            # Each step in time also has a cost of its own, however few the orbits are.
            stepping = _EXPECTED_NEWTON_STEPS * effort.turn * lengths
            return rows[total + stepping < self.attempt_budget]
        # The last orbit of a cheap map may overrun the budget, so there is always at least one.
        return rows[total - solving < self.attempt_budget]

    def scaled_for_cost(self, count: int) -> int:
        """Return this number of starts or steps, or a smaller one if the map is costly."""
        return max(int(count * self.f.effort.start_share), min(count, _FEWEST_STARTS))

    def fit_plane(self) -> None:
        """Tell the map if the pool lies in an invariant plane.

        Orbits near that plane are then solved within it. This helps only in many dimensions, where
        Newton's method has no whole Jacobians.
        """
        f = self.f
        if not (f.dense or f.periodic):
            f.plane = invariant_plane(f, self.pool.points, _PLANE_TOLERANCE * f.tolerance)

    @property
    def doubt(self) -> str:
        """Why the pool may lack a part of the set, or "". An analysis must pass this on."""
        if len(self.doubts()):
            return f"some orbits neither left nor settled in {self.f.effort.longest:,} steps"
        return self.findings.incomplete

    def doubts(self) -> Tensor:
        """Return the `(m, d)` undecided points that are far from the pool.

        The set may reach out to them, or it may not.
        """
        return self.undecided[self.pool.vacant(self.undecided, self.pool.far)]
