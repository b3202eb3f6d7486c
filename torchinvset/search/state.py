"""What a search works with, and what it knows so far."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..evaluation.invariant_plane import invariant_plane
from ..neighbors import Neighbors
from ..orbits.graph import OrbitGraph
from .discoveries import Steep
from .pool import Pool
from .scales import CALL_WORK, FIRST_RESOLUTION, GAP, HORIZONS, SHARE, SHORT_ORBIT, STORED_PER_POINT


@dataclass
class Findings:
    """The plain numbers of a search. With its graph, pool and generator they are a checkpoint."""

    #: The stages that are done.
    stage: int = 0
    #: The pool has been filled at its resolution, not caught halfway.
    saturated: bool = True
    #: The set's dimension, as the last refinement saw it.
    dimension: float = 1.0
    #: The steps for which a simulated orbit must stay, past the points that are taken from it.
    patience: int = SHORT_ORBIT
    #: The work of filling the pool so far.
    work: float = 0.0
    #: For each proposer: the work that a try last took, and its best yield at this resolution.
    costs: dict[str, float] = field(default_factory=dict)
    yields: dict[str, float] = field(default_factory=dict)
    #: And the work that it has spent far beyond what it had earned.
    debts: dict[str, float] = field(default_factory=dict)
    #: The points of `finds.Sources`.
    sources: list[list[float]] = field(default_factory=list)
    #: Why the pool may lack a piece of the set, if it may.
    incomplete: str = ""


class Search:
    """All points are float64 here, in inner coordinates, whatever the map computes in."""

    def __init__(
        self,
        f: InnerMap,
        neighbors: Neighbors,
        n: int,
        seed: int,
        horizon: int | None = None,
        handed: Steep | None = None,
    ) -> None:
        self.f, self.neighbors, self.n, self.horizon = f, neighbors, n, horizon
        self.random = Random(seed, f.units.device, torch.float64)
        self.graph = graph = OrbitGraph(f, horizon or HORIZONS[1], STORED_PER_POINT * n)
        self.pool = Pool(graph.arcs.begin, graph.points, FIRST_RESOLUTION, neighbors)
        self.findings = Findings(patience=max(graph.margin, SHORT_ORBIT))
        #: Where orbits were last seen that neither left nor settled in the longest run.
        self.undecided = graph.points
        #: Cycles that need a shorter T; and those that a search with a longer one has handed on.
        self.steep: Steep | None = None
        self.handed = handed

    @property
    def to_hand_on(self) -> Steep | None:
        """The cycles for which to begin again with a shorter T. That is done only once."""
        return None if self.handed else self.steep

    @property
    def work(self) -> float:
        """The effort so far. It is counted and not timed, so that a seed fixes a run."""
        return self.f.effort.work + self.pool.work

    @property
    def attempt_budget(self) -> float:
        """The work that may go into one bet. A young search may still bet a few batches."""
        return SHARE * self.findings.work + 6 * CALL_WORK

    @property
    def spacing(self) -> float:
        """About the spacing that n points of the pool will have."""
        surplus = max(len(self.pool) / self.n, 1)
        return self.pool.resolution * surplus ** (1 / max(self.findings.dimension, 1))

    @property
    def gap(self) -> float:
        """A smaller gap is filled when it is met, but is not worth a search."""
        least = GAP * self.pool.resolution
        return min(max(least, self.spacing / 4), 2 * least)

    def affordable(self, rows: Tensor, lengths: Tensor) -> Tensor:
        """As many of these orbits as the stake can solve in five steps, and one if it is cheap."""
        effort, lengths = self.f.effort, lengths[rows]
        solving = 5 * effort.newton_step * lengths
        if effort.costly:
            return rows[solving.cumsum(0) + 5 * effort.turn * lengths < self.attempt_budget]
        return rows[solving.cumsum(0) - solving < self.attempt_budget]

    def scaled_for_cost(self, count: int) -> int:
        """So many starts, or fewer if the map is costly."""
        return max(int(count * self.f.effort.start_share), min(count, 2))

    def fit_plane(self) -> None:
        """If the pool lies in an invariant plane, orbits near that are solved within it."""
        f = self.f
        if not (f.dense or f.periodic):
            f.plane = invariant_plane(f, self.pool.points, f.tolerance / 4)

    def doubts(self) -> Tensor:
        """The undecided points that the pool does not account for."""
        return self.undecided[self.pool.vacant(self.undecided, self.pool.far)]
