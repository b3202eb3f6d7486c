"""A rough outline of the set, for scouts to start from.

It is a box covering where that is affordable, since a covering misses nothing. Elsewhere it is a
cloud near the set, a new one every time.
"""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..base.randomness import Random
from ..cells import graph as cells
from ..evaluation.effort import DENSE_DIMS
from ..evaluation.inner_map import InnerMap
from ..evaluation.strided import Strided
from ..models.units import Units
from ..orbits.newton import project
from ..orbits.paths import simulated
from ..orbits.transitions import Transitions
from ..variational.descent import Descent, tamed
from .scales import (
    COVERED_DIMS,
    COVERING_CELLS,
    FEW,
    FIRST_RESOLUTION,
    HORIZONS,
    OVERSHOOT,
    SEEDER_STARTS,
    SHORT_ORBIT,
)
from .state import Search


class Outline:
    def __init__(self, search: Search) -> None:
        self._search, self._f = search, search.f
        self._strided = Strided(search.f, stride_of(search.f))
        self._budget = min(max(COVERING_CELLS, 4 * search.n << search.f.dim), 32 * COVERING_CELLS)
        self._graphs: list[cells.CellGraph] = []
        if search.f.dim <= COVERED_DIMS:
            with suppress(cells.TooManyEdges):
                first = cells.first_graph(self._strided, OVERSHOOT * self._budget)
                self._graphs = self._refinements(first)[-3:]
        # An empty covering is not trusted, since the map may vary faster than it was sampled.
        if self._graphs and not len(self._graphs[-1]):
            self._graphs = []
        self._links = self._linked(self._graphs[-1]) if self._graphs else None

    @property
    def exhaustive(self) -> bool:
        return self._links is not None

    def whole(self) -> Transitions:
        if self._links is not None:
            return self._links
        return Transitions(self._strided, self._cloud(), FIRST_RESOLUTION, self._search.neighbors)

    def apart_from_pool(self, zoom: bool) -> Transitions:
        """The cells of the paths that never come near the pool; with `zoom`, made much finer.

        Where a map stretches strongly, Newton's method needs a start far closer than one cell.
        """
        pool, graph = self._search.pool, self._graphs[-1]
        allowed = torch.zeros(len(graph), dtype=torch.bool, device="cpu")
        allowed[pool.vacant(self._centres(graph), 2 * pool.resolution + graph.width)] = True
        graph = cells.restricted(graph, allowed)
        return self._linked(self._refinements(graph)[-1] if zoom else graph)

    def unexplained(self) -> bool:
        """Whether the covering reaches far past the pool, where no orbit could be examined."""
        f, links, pool, random = self._f, self._links, self._search.pool, self._search.random
        if len(self._graphs) < 3 or links is None or not len(links.points):
            return False
        coarse, distances = (
            pool.nearest(x)[0] for x in (self._centres(self._graphs[0]), links.points)
        )
        far = distances > max(pool.far, OVERSHOOT * self._graphs[-1].width)
        if not far.any() or distances.max() < 0.9 * coarse.max():  # it draws back when refined
            return False
        starts, steps = random.some(far.nonzero()[:, 0], SEEDER_STARTS), 2 * HORIZONS[0]
        walks = links.walk(starts, steps, steps, random)
        # A cell on a jump seems to map across it. That shows as a large defect between its links.
        defects = wrap(f(walks[:, :-1]) - walks[:, 1:], f.periodic).norm(dim=2).amax(1)
        walks = walks[defects < 2 * FIRST_RESOLUTION * distances[starts].clamp(max=1)]
        # A drift too slow for the cells leaves true orbits there, which longer runs have judged.
        guesses, arrived = walks[:, steps].clone(), project(f, walks)
        kept = wrap(walks[:, steps] - guesses, f.periodic).norm(dim=1) < 2 * FIRST_RESOLUTION
        return FEW * len(walks) > len(starts) and FEW**2 * int((arrived & kept).sum()) < len(walks)

    def _cloud(self) -> Tensor:
        """The later halves of short simulations, or for a map a cloud of low energy."""
        f, search = self._f, self._search
        starts = scattered(
            search,
            search.scaled_for_cost(search.scaled_for_cost(FEW * SEEDER_STARTS))
            // (1 + (f.dim > DENSE_DIMS)),
        )
        if f.integrates:  # a descent would cost as much as all the rest
            paths = simulated(f, starts, HORIZONS[0])[0]
            return paths.values[paths.times >= paths.counts[paths.owners] // 2]
        cloud = tamed(f, starts[::2].to(f.units.dtype), search.random)
        if cloud is None:
            return starts[:0]
        descent = Descent(f, cloud, search.neighbors)
        for _ in range(SHORT_ORBIT):
            if descent.steepness < 1e-4 or not descent.step():
                break
        return confine(descent.points.detach().double(), f.periodic)

    def _refinements(self, graph: cells.CellGraph) -> list[cells.CellGraph]:
        """The graph, and its finer levels for as long as they are affordable."""
        graphs, spent = [graph], 0
        with suppress(cells.TooManyEdges):
            while 0 < (cost := len(graph) << self._f.dim) <= self._budget:
                if spent > 4 * self._budget or graph.width < OVERSHOOT * self._f.tolerance:
                    break
                graphs.append(
                    graph := cells.refined(self._strided, graph, OVERSHOOT * self._budget)
                )
                spent += cost
        return graphs

    def _centres(self, graph: cells.CellGraph) -> Tensor:
        return cells.centres(graph.cells, graph.level)

    def _linked(self, graph: cells.CellGraph) -> Transitions:
        return Transitions(self._strided, self._centres(graph), graph.width, self._search.neighbors)


def scattered(search: Search, count: int) -> Tensor:
    return scattered_in(search.f.units, search.random, search.pool.points, count)


def scattered_in(units: Units, random: Random, known: Tensor, count: int) -> Tensor:
    """Starts for a box too large to cover: all over it, near its middle, and amid known points.

    In many dimensions a uniform point is far out along most axes. A source tends to lie between
    the pieces that it feeds.
    """
    points, kinds = random.uniform(count, units.dim), random.integers(3, count)
    scales = FIRST_RESOLUTION ** (2 * random.uniform(count, 1).abs())
    # The origin is special to most models, if it is in the box at all.
    origin = units.to_inner(points.new_zeros(units.dim))
    middles = origin.where(origin.abs() < 1, 0.0) * (random.uniform(count, 1) > 0)
    if len(known):
        corners = known[random.integers(len(known), count, 3)]
        amid = ((3 * random.uniform(count, 3, 1)).softmax(1) * corners).sum(1)
        middles = amid.where(kinds[:, None] == 2, middles)
    return confine(points.where(kinds[:, None] == 0, middles + scales * points), units.periodic)


def stride_of(f: InnerMap) -> int:
    """The steps in which a typical point moves by several cells of a coarse covering."""
    motion = wrap(f(f.samples) - f.samples, f.periodic).norm(dim=1).nan_to_num(math.inf).median()
    return int((5 * FIRST_RESOLUTION / motion).clamp(1, SHORT_ORBIT // 2))
