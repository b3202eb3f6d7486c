"""What a search works with, and what it knows so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.randomness import Random
from ..box import in_cube
from ..dynamics.inner import InnerMap
from ..neighbors import Neighbors
from ..orbits.graph import OrbitGraph, Stretches
from ..orbits.paths import Paths
from .pool import Pool

FIRST_RESOLUTION = 0.05  # a tenth of the cube's volume in four dimensions is then 10^5 points
_GAP = 1.4  # resolutions: a new point this far from the pool shows that more may be missing
AUTO_HORIZONS = (12, 32)  # the least and the most steps each way of a witness, unless it is given


class Find(NamedTuple):
    """New stretches, not yet stored, with the rows of their points that are new to the pool."""

    paths: Paths
    stretches: Stretches
    novel: Tensor
    cyclic: bool = False


class Sites(NamedTuple):
    """Places on stored stretches that may be new to the pool."""

    sites: Tensor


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
    patience: int = 0
    #: The work of filling the pool so far, and what one try of each proposer last took.
    work: float = 0.0
    costs: dict[str, float] = field(default_factory=dict)
    #: The gaps that each proposer filled at the last resolution.
    finds: dict[str, int] = field(default_factory=dict)
    #: Why the pool may lack a piece of the set, if it may.
    incomplete: str = ""


class Search:
    """All points are float64 here, in inner coordinates, whatever the map computes in."""

    def __init__(
        self, f: InnerMap, neighbors: Neighbors, n: int, seed: int, horizon: int | None = None
    ) -> None:
        self.f, self.neighbors, self.n, self.horizon = f, neighbors, n, horizon
        self.random = Random(seed, f.frame.device, torch.float64)
        #: The steps of the longest simulations: about a fifth of a second for a few of them.
        self.longest = 2 ** ((15 if f.integrates else 20) if f.compiled else 11 if f.integrates else 13)
        self.graph = graph = OrbitGraph(f, horizon or AUTO_HORIZONS[1])
        self.pool = Pool(graph.stretches.begin, graph.points, FIRST_RESOLUTION, neighbors)
        self.findings = Findings(patience=max(graph.margin, 2 * AUTO_HORIZONS[1]))
        #: Where orbits were last seen that neither left nor settled in the longest simulation.
        self.undecided = graph.points

    @property
    def work(self) -> float:
        """In steps of a small compiled map. Counted and not timed, so that a seed fixes a run."""
        return self.f.work + 10 * self.pool.queries

    @property
    def gap(self) -> float:
        """A smaller gap is filled when it is met, but is not worth a search."""
        spacing = (len(self.pool) / self.n) ** (1 / max(self.findings.dimension, 1))
        return self.pool.resolution * max(_GAP, min(spacing / 3, 2 * _GAP))

    def steps_to_grow(self, efolding: Tensor, size: float) -> Tensor:
        """Steps in which a jump grows to this size, with some to spare for slower passages."""
        return (1.3 * math.log(size / self.f.jump + 1) * efolding).long() + 2

    def affordable(self, rows: Tensor, lengths: Tensor) -> Tensor:
        """The first of these orbits, and as many more as a share of the work so far can solve."""
        solving = 5 * self.f.linearization_work * lengths[rows]
        return rows[solving.cumsum(0) - solving < max(self.findings.work, 1e7) / 8]

    def store(self, find: Find) -> tuple[Tensor, Tensor]:
        """Store the stretches that have a new point. Returns the sites of those points, and them."""
        paths, rows = find.paths, find.novel
        if not len(rows):
            return rows, paths.values[rows]
        owners = torch.searchsorted(paths.first, rows, right=True) - 1
        used, number = owners.unique(return_inverse=True)
        bases = self.graph.add(paths[used], find.stretches.take(used), find.cyclic)
        return bases[number] + (rows - paths.first[owners]) * self.graph.tick, paths.values[rows]

    def novel(self, offered: Sites) -> tuple[Tensor, Tensor]:
        """Those of these sites that are new to the pool, and their points."""
        points = self.graph.at(offered.sites)
        rows = self.pool.vacant_along(points.nan_to_num())
        rows = rows[in_cube(points[rows])]
        rows = rows[self.pool.spaced(points[rows])]
        return offered.sites[rows], points[rows]

    def doubts(self) -> Tensor:
        """The undecided points that the pool does not account for."""
        return self.undecided[self.pool.vacant(self.undecided, 4 * self.pool.resolution)]
