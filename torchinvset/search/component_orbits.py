"""Run the search's seeders in the components of a cell graph, for `morse_graph`.

A *cell graph* has the cells of a covering as its nodes, and an edge where one cell maps into
another. Each of its strongly connected *components* may hold a *recurrent orbit*: a fixed point, a
cycle or a stationary orbit. But coarse cells also make components that hold none, and merge
unrelated orbits into one. True orbits tell these cases apart, and the *seeders* of `invariant_set`
find those from scratch. They put the orbits' points into the *pool* of a small search of their
own, which is not grown any further. Each orbit is stored there as one *arc*.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..cells import graph as cells
from ..cells.components import Components
from ..evaluation.inner_map import InnerMap
from ..evaluation.timestep import natural_step
from ..models.flow import Flow
from ..neighbors import Neighbors
from ..recurrent.cycles import Cycles
from ..recurrent.floquet import multipliers
from . import seeder_rounds
from .admission import admit
from .scales import COVERING_CELLS, EDGES_PER_CELL, FIRST_RESOLUTION, OUTLINE_POINTS
from .state import Search

#: The pool's resolution is a cell's width, but at most this, so that it keeps orbits apart that
#: share a coarse cell.
_COARSEST_RESOLUTION = FIRST_RESOLUTION / 8
#: The most rounds of seeding. A small component gets few starts while larger ones are searched too,
#: so each round searches only those in which nothing has been found.
_ROUNDS = 4
#: A fixed point is surely a sink or a source if all its Floquet exponents are this far from 0.
_CLEAR_RATE = 1e-3
#: A component is refined at most this many times to test whether it falls apart. More refinements
#: would part closer orbits, at more cost.
_FINER_LEVELS = 4
#: A refinement that tests whether a component falls apart may make at most this many cells. More
#: would part closer orbits, at more cost.
_MOST_FINER_CELLS = 8 * COVERING_CELLS


class RecurrentOrbits:
    """The recurrent orbits in the `components` of a cell `graph`. Making this seeks them."""

    def __init__(self, f: InnerMap, graph: cells.CellGraph, components: Components) -> None:
        self._f, self._graph, self._components = f, graph, components
        neighbors = Neighbors("kdtree", f.periodic)
        self._search = Search(_with_natural_step(f), neighbors, OUTLINE_POINTS, seed=0)
        self._search.pool.resolution = min(graph.width, _COARSEST_RESOLUTION)
        #: For each component, whether a recurrent orbit has been found in it.
        self.found = np.zeros(components.count, bool)
        self._seek()

    @property
    def doubt(self) -> str:
        """Why a component in which no orbit was found may hold one all the same, or ""."""
        return self._search.doubt

    def merged(self) -> set[int]:
        """Return the numbers of the components that hold unrelated orbits.

        Such a component holds a sink or a source and some other orbit, or it holds orbits that
        finer cells put in different components.
        """
        pool, graph = self._search.pool, self._search.graph
        labels = self._components.of(pool.points, self._f.jump)
        arcs = graph.arc_of(pool.sites)
        crowded = _with_several(labels, arcs)
        fixed = torch.isin(arcs, graph.arc_of(graph.fixed_points()))
        merged: set[int] = set()
        if crowded and fixed.any():
            rates = multipliers(self._search.f, Cycles.of(pool.points[fixed, None])).abs().log()
            sink_or_source = (rates.amax(1) < -_CLEAR_RATE) | (rates.amin(1) > _CLEAR_RATE)
            merged = crowded & set(labels[fixed][sink_or_source].tolist())
        return merged | self._parted_by_finer_cells(crowded - merged, labels)

    def _seek(self) -> None:
        """Run rounds of seeders, until every component has an orbit or a round adds none."""
        search, graph, components = self._search, self._graph, self._components
        centres = cells.centres(graph.cells, graph.level)
        labels = torch.from_numpy(components.labels)
        wanted = labels >= 0
        for _ in range(_ROUNDS):
            found_before = self.found.sum()
            starts = search.random.some(centres[wanted], COVERING_CELLS)
            admit(search, seeder_rounds.recurrent_in_cells(search, starts, graph.width))
            holders = components.of(search.pool.points, self._f.jump)
            self.found[holders[holders >= 0].numpy()] = True
            wanted &= ~torch.from_numpy(self.found)[labels]
            if self.found.sum() == found_before or not wanted.any():
                break

    def _parted_by_finer_cells(self, doubtful: set[int], labels: Tensor) -> set[int]:
        """Return those of the `doubtful` components whose orbits a finer graph keeps apart.

        `labels` has the component of each point of the pool.
        """
        f = self._f
        allowed = torch.from_numpy(np.isin(self._components.labels, [*doubtful]))
        graph = cells.restricted(self._graph, allowed)
        with suppress(cells.TooManyEdges):
            for _ in range(_FINER_LEVELS):
                if 0 < len(graph) * 2**f.dim <= _MOST_FINER_CELLS:
                    graph = cells.refined(f, graph, EDGES_PER_CELL * COVERING_CELLS)
        if graph.level == self._graph.level or not len(graph):
            return set()
        finer_labels = Components(graph, f.periodic).of(self._search.pool.points, f.jump)
        return _with_several(labels, finer_labels)


def _with_natural_step(f: InnerMap) -> InnerMap:
    """Return a flow with a T of our own choice in place of the user's, or any other map as it is.

    What recurs in a flow does not depend on T, but how well it can be solved does.
    """
    if not (f.continuous and f.ode) or f.domain.at_all_times:
        return f
    flow = Flow._like(f.ode, None)
    return InnerMap(flow._with_step(natural_step(flow, f.units)), f.units, replace(f.domain))


def _with_several(labels: Tensor, kinds: Tensor) -> set[int]:
    """Return the `(m,)` labels that occur with more than one of the `(m,)` kinds. −1 is none."""
    pairs = torch.stack([labels, kinds], 1)[(labels >= 0) & (kinds >= 0)].unique(dim=0)
    values, counts = pairs[:, 0].unique(return_counts=True)
    return set(values[counts > 1].tolist())
