"""The recurrent orbits in the pieces of a cell graph, and the pieces that hold unrelated ones."""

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
from . import seeding
from .growth import admit
from .scales import COVERING_CELLS, FEW, FIRST_RESOLUTION, OUTLINE_POINTS, OVERSHOOT
from .state import Search

#: A fixed point is surely a sink or a source if all its Floquet exponents are this far from 0.
_CLEAR_RATE = 1e-3


class RecurrentOrbits:
    """Fixed points, cycles and stationary orbits, sought in every piece by the scouts."""

    def __init__(self, f: InnerMap, graph: cells.CellGraph, pieces: Components) -> None:
        self._f, self._graph, self._pieces = f, graph, pieces
        self._search = search = Search(
            _at_own_pace(f), Neighbors("kdtree", f.periodic), OUTLINE_POINTS, 0
        )
        search.pool.resolution = min(graph.width, FIRST_RESOLUTION / FEW)
        centres, labels = cells.centres(graph.cells, graph.level), torch.from_numpy(pieces.labels)
        #: Whether each piece holds one.
        self.found, wanted = np.zeros(pieces.count, bool), labels >= 0
        for _ in range(FEW // 2):  # a small piece gets few starts while larger ones are wanted too
            before, some = self.found.sum(), search.random.some(centres[wanted], COVERING_CELLS)
            admit(search, seeding.recurrent_in_cells(search, some, graph.width))
            held = pieces.of(search.pool.points, f.jump)
            self.found[held[held >= 0].numpy()] = True
            wanted &= ~torch.from_numpy(self.found)[labels]
            if self.found.sum() == before or not wanted.any():
                break

    def merged(self) -> set[int]:
        """The pieces that hold a sink or a source and more, or whose orbits finer cells part."""
        pool, graph = self._search.pool, self._search.graph
        labels = self._pieces.of(pool.points, self._f.jump)
        roots = graph.arc_of(pool.sites)
        crowded, merged = _with_several(labels, roots), set[int]()
        fixed = torch.isin(roots, graph.arc_of(graph.fixed_points()))
        if crowded and fixed.any():
            rates = multipliers(self._search.f, Cycles.of(pool.points[fixed, None])).abs().log()
            alone = (rates.amax(1) < -_CLEAR_RATE) | (rates.amin(1) > _CLEAR_RATE)
            merged = crowded & set(labels[fixed][alone].tolist())
        return merged | self._parted(crowded - merged, labels)

    def _parted(self, doubtful: set[int], labels: Tensor) -> set[int]:
        allowed = torch.from_numpy(np.isin(self._pieces.labels, [*doubtful]))
        graph = cells.restricted(self._graph, allowed)
        with suppress(cells.TooManyEdges):
            for _ in range(FEW // 2):
                if 0 < len(graph) << self._f.dim <= FEW * COVERING_CELLS:
                    graph = cells.refined(self._f, graph, OVERSHOOT * COVERING_CELLS)
        if graph.level == self._graph.level or not len(graph):
            return set()
        finer = Components(graph, self._f.periodic).of(self._search.pool.points, self._f.jump)
        return _with_several(labels, finer)


def _at_own_pace(f: InnerMap) -> InnerMap:
    """What recurs in a flow does not depend on T, but how well it can be solved does."""
    if not (f.continuous and (ode := f.ode)) or f.domain.at_all_times:
        return f
    flow = Flow._like(ode, None)
    return InnerMap(flow._with_step(natural_step(flow, f.units)), f.units, replace(f.domain))


def _with_several(labels: Tensor, kinds: Tensor) -> set[int]:
    """The labels that go with more than one kind. −1 is neither."""
    pairs = torch.stack([labels, kinds], 1)[(labels >= 0) & (kinds >= 0)].unique(dim=0)
    values, counts = pairs[:, 0].unique(return_counts=True)
    return set(values[counts > 1].tolist())
