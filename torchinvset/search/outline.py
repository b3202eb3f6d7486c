"""A rough outline of the invariant set, for the seeders to start from.

A *seeder* looks for orbits from scratch. It needs a cloud of points near the set, with their
*transitions*, which lead from each point to the points near its image. In few dimensions that
cloud is the centres of a box covering, made by subdivision (Dellnitz and Hohmann), since a covering
misses nothing. In more dimensions a covering is not affordable. The cloud then comes from short
simulations, or from a descent of the energy of Junge and Kevrekidis, and is a new one every time.

A covering also serves as a check at the end. If it keeps a region that is far from the *pool*, the
evenly spaced points found so far, a piece of the set may be missing. All points and distances are
in inner coordinates, where the box is [-1, 1]^d.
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
from .scales import COVERED_DIMS, COVERING_CELLS, EDGES_PER_CELL
from .state import Search

# The covering.

#: A covering is refined while it has at most this many cells for each point of the answer, so that
#: a finer answer gets a finer outline.
_CELLS_PER_POINT = 4
#: The most cells of one level in any case, which bounds the time and the memory.
_MOST_CELLS = 32 * COVERING_CELLS
#: All levels together may cost about this many times as much as one. A covering of a few points
#: hardly grows, and would otherwise be refined for very long.
_LEVELS_OF_COST = 4
#: Cells are not divided below this many times Newton's tolerance, where their images are noise.
_FINEST_IN_TOLERANCES = 200
#: The finest levels that are kept. The coarsest of them shows whether the covering still shrinks.
_KEPT_LEVELS = 3
#: A cell is near the pool within this many resolutions, besides its own width.
_NEAR_POOL = 2
#: A transition takes as many steps as a typical point needs to move this far, which is several
#: cells of a coarse covering.
_STRIDE_MOTION = 0.25
#: A transition takes at most this many steps, however slowly points move.
_LONGEST_STRIDE = 32

# The check of the pool against the covering.

#: The cells by which a covering may be too large, beside a tangency or a slow passage.
_OVERSHOOT = 200
#: A covering is still drawing back if its reach beyond the pool has fallen below this share, over
#: the levels that are kept.
_DRAWING_BACK = 0.9
#: Up to this many walks through cells far from the pool are tested for true orbits. More would test
#: a region more surely, at more cost.
_TESTED_WALKS = 256
#: Each tested walk takes this many steps each way from its cell. More would test a region more
#: surely, at more cost.
_TESTED_STEPS = 24
#: A walk is plausible if its defects are below this share of its distance from the pool.
_PLAUSIBLE_DEFECT = 0.1
#: A true orbit explains a walk if their middles are closer than this.
_EXPLAINING_DISTANCE = 0.1
#: A region can count as unexplained only if more than this share of its walks are plausible.
_PLAUSIBLE_SHARE = 1 / 8
#: A region can count as unexplained only if true orbits explain less than this share of its
#: plausible walks.
_EXPLAINED_SHARE = 1 / 64

# The cloud that stands in for a covering.

#: The random starts of the cloud. Half as many are used in many dimensions, where each costs more.
_CLOUD_STARTS = 2048
#: The steps of a simulation, of which the later half is kept. More would come nearer to the
#: attractors, but leave the saddles behind.
_SIMULATED_STEPS = 12
#: The descent that makes the cloud takes at most this many steps. The cloud need only be rough.
_DESCENT_STEPS = 64
#: The descent that makes the cloud stops once its steepness is below this.
_FLAT_ENOUGH = 1e-4
#: How coarse such a cloud is taken to be. It takes the place of a cell's width.
_CLOUD_SLACK = 0.05

# Scattered starts.

#: The median distance of a start from the middle that it is scattered around. The distances are
#: even on a logarithmic scale, from the square of this up to 1.
_MEDIAN_SCATTER = 0.05
#: A middle amid the known points is a weighted mean of this many of them.
_CORNERS = 3
#: In a weighted mean of known points, the logarithms of the weights are drawn from `-_LOG_WEIGHT`
#: to `_LOG_WEIGHT`, so that many means lie near a side or a corner.
_LOG_WEIGHT = 3
#: The three equally likely kinds of start.
_ANYWHERE, _NEAR_MIDDLE, _AMID_KNOWN = _KINDS = range(3)


class Outline:
    """The outline for one search. Making it computes the covering, if one is affordable."""

    def __init__(self, search: Search) -> None:
        f = search.f
        self._search, self._f = search, f
        self._strided = Strided(f, stride_of(f))
        #: The most cells that a refinement may make, before those that are not needed are dropped.
        self._budget = min(max(COVERING_CELLS, _CELLS_PER_POINT * search.n * 2**f.dim), _MOST_CELLS)
        #: The finest levels of the covering, the finest last, or none.
        self._graphs: list[cells.CellGraph] = []
        if f.dim <= COVERED_DIMS:
            with suppress(cells.TooManyEdges):
                first = cells.first_graph(self._strided, EDGES_PER_CELL * self._budget)
                self._graphs = self._refinements(first)[-_KEPT_LEVELS:]
        # An empty covering is not trusted, since the map may vary faster than it was sampled.
        if self._graphs and not len(self._graphs[-1]):
            self._graphs = []
        self._covering = self._transitions(self._graphs[-1]) if self._graphs else None

    @property
    def is_covering(self) -> bool:
        """Whether the outline is a covering, which leaves no part of the set out."""
        return self._covering is not None

    def whole(self) -> Transitions:
        """Return the centres of the covering's cells, or without a covering a new cloud."""
        if self._covering is not None:
            return self._covering
        return Transitions(self._strided, self._cloud(), _CLOUD_SLACK, self._search.neighbors)

    def apart_from_pool(self, zoom: bool) -> Transitions:
        """Return the covering's cells that lie on endless paths that never come near the pool.

        With `zoom` they are made much finer. Where a map stretches strongly, Newton's method needs
        a start that is far closer than one cell.
        """
        pool, graph = self._search.pool, self._graphs[-1]
        allowed = torch.zeros(len(graph), dtype=torch.bool, device="cpu")
        allowed[pool.vacant(_centres(graph), _NEAR_POOL * pool.resolution + graph.width)] = True
        graph = cells.restricted(graph, allowed)
        return self._transitions(self._refinements(graph)[-1] if zoom else graph)

    def unexplained(self) -> bool:
        """Return whether the covering reaches far past the pool, where no orbit could be examined.

        A covering is always too large, so that counts only if the region does not shrink when the
        cells are refined, and if its paths are plausible but cannot be made into true orbits.
        """
        covering, pool = self._covering, self._search.pool
        if len(self._graphs) < _KEPT_LEVELS or covering is None or not len(covering.points):
            return False
        coarse_distances = pool.nearest(_centres(self._graphs[0]))[0]
        distances = pool.nearest(covering.points)[0]
        far = distances > max(pool.far, _OVERSHOOT * self._graphs[-1].width)
        if not far.any() or distances.max() < _DRAWING_BACK * coarse_distances.max():
            return False
        starts = self._search.random.some(far.nonzero()[:, 0], _TESTED_WALKS)
        return self._walks_resist_solving(covering, starts, distances[starts])

    def _walks_resist_solving(
        self, covering: Transitions, starts: Tensor, distances: Tensor
    ) -> bool:
        """Return whether the walks through these cells look like orbits, but hardly any is one.

        `starts` are the `(m,)` indices of the cells, and `distances` are theirs from the pool.
        """
        f, middle = self._f, _TESTED_STEPS
        walks = covering.walk(starts, _TESTED_STEPS, _TESTED_STEPS, self._search.random)
        # A cell on a discontinuity seems to map across it. That shows as a large defect.
        defects = wrap(f(walks[:, :-1]) - walks[:, 1:], f.periodic).norm(dim=2).amax(1)
        walks = walks[defects < _PLAUSIBLE_DEFECT * distances.clamp(max=1)]
        # A drift too slow for the cells leaves true orbits there, which longer runs have judged.
        guesses = walks[:, middle].clone()
        arrived = project(f, walks)  # This moves the walks.
        moves = wrap(walks[:, middle] - guesses, f.periodic).norm(dim=1)
        explained = int((arrived & (moves < _EXPLAINING_DISTANCE)).sum())
        plausible = len(walks)
        return (
            plausible > _PLAUSIBLE_SHARE * len(starts) and explained < _EXPLAINED_SHARE * plausible
        )

    def _cloud(self) -> Tensor:
        """Return `(m, d)` points from late in short simulations, or for a map of low energy."""
        f, search = self._f, self._search
        # A costly map's count is scaled twice, which makes it inversely proportional to the cost.
        count = search.scaled_for_cost(search.scaled_for_cost(_CLOUD_STARTS))
        if f.dim > DENSE_DIMS:
            count //= 2
        starts = scattered(search, count)
        if f.integrates:  # A descent would cost as much as all the rest of the search.
            paths = simulated(f, starts, _SIMULATED_STEPS)[0]
            return paths.values[paths.times >= paths.counts[paths.owners] // 2]
        cloud = tamed(f, starts[::2].to(f.units.dtype), search.random)
        if cloud is None:
            return starts[:0]
        descent = Descent(f, cloud, search.neighbors)
        for _ in range(_DESCENT_STEPS):
            if descent.steepness < _FLAT_ENOUGH or not descent.step():
                break
        return confine(descent.points.detach().double(), f.periodic)

    def _refinements(self, graph: cells.CellGraph) -> list[cells.CellGraph]:
        """Return the graph, and its finer levels for as long as they are affordable."""
        f, graphs, spent = self._f, [graph], 0
        with suppress(cells.TooManyEdges):
            while 0 < (children := len(graph) * 2**f.dim) <= self._budget:
                too_fine = graph.width < _FINEST_IN_TOLERANCES * f.tolerance
                if too_fine or spent > _LEVELS_OF_COST * self._budget:
                    break
                graph = cells.refined(self._strided, graph, EDGES_PER_CELL * self._budget)
                graphs.append(graph)
                spent += children
        return graphs

    def _transitions(self, graph: cells.CellGraph) -> Transitions:
        return Transitions(self._strided, _centres(graph), graph.width, self._search.neighbors)


def _centres(graph: cells.CellGraph) -> Tensor:
    return cells.centres(graph.cells, graph.level)


def scattered(search: Search, count: int) -> Tensor:
    """Return the starts of `scattered_starts`, with the pool's points as the known ones."""
    return scattered_starts(search.f.units, search.random, search.pool.points, count)


def scattered_starts(units: Units, random: Random, known: Tensor, count: int) -> Tensor:
    """Return `(count, d)` random starts for a box that is too large to cover.

    A third of them lie anywhere in the box. A third lie near its middle, since in many dimensions
    a uniform point is far out along most axes. The rest lie amid the `(m, d)` known points, if
    there are any, since a source tends to lie between the pieces that it feeds.
    """
    uniform = random.signed_uniform(count, units.dim)
    kinds = random.integers(len(_KINDS), count)[:, None]
    scales = _MEDIAN_SCATTER ** (2 * random.uniform(count, 1))
    # The user's origin is special to most models, so it is the middle for half of the starts, along
    # the axes on which it is in the box.
    origin = units.to_inner(uniform.new_zeros(units.dim))
    origin = origin.where(origin.abs() < 1, 0.0)
    middles = torch.where(random.signed_uniform(count, 1) > 0, origin, 0.0)
    if len(known):
        corners = known[random.integers(len(known), count, _CORNERS)]
        weights = (_LOG_WEIGHT * random.signed_uniform(count, _CORNERS, 1)).softmax(1)
        middles = torch.where(kinds == _AMID_KNOWN, (weights * corners).sum(1), middles)
    starts = torch.where(kinds == _ANYWHERE, uniform, middles + scales * uniform)
    return confine(starts, units.periodic)


def stride_of(f: InnerMap) -> int:
    """Return the steps in which a typical point moves by several cells of a coarse covering.

    With fewer steps, every cell would map onto itself, and none could be dropped.
    """
    motion = wrap(f(f.samples) - f.samples, f.periodic).norm(dim=1).nan_to_num(math.inf).median()
    return int((_STRIDE_MOTION / motion).clamp(1, _LONGEST_STRIDE))
