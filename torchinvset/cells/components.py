"""The recurrent pieces of a cell graph, and which of them hold a recurrent orbit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..orbits.newton import project
from ..recurrent.cycles import Cycles
from ..recurrent.guesses import best_returns
from ..recurrent.shooting import closed, polish
from ..recurrent.stationarity import comes_back
from .graph import CellGraph
from .lookup import CellLookup

_STARTS = 48  # in each piece; fewer for the long orbits
_NEWTON_STEPS = 12  # for a cycle, from a guess that is within a few cells of it
_PERIODS = 12  # cycles up to this period are looked for
# Steps of the orbits that are tried in turn. The first only weeds out; a piece that an orbit
# neither leaves nor returns in, such as a slow limit cycle, gets the last.
_LENGTHS = (48, 1024, 4096)


class Components:
    """The strongly connected components that contain a cycle of cells."""

    def __init__(self, graph: CellGraph, periodic: tuple[int, ...]) -> None:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import connected_components

        data = np.ones(len(graph.targets), bool)
        self._matrix = csr_matrix(
            (data, graph.targets.view(np.int32), graph.offsets), (len(graph),) * 2
        )
        count, component = connected_components(self._matrix, connection="strong")
        cyclic = np.bincount(component, minlength=count) > 1
        cyclic[component[self._matrix.diagonal()]] = True
        self.count = int(cyclic.sum())
        #: Each cell's piece, or −1.
        self.labels = np.where(cyclic, cyclic.cumsum() - 1, -1)[component]
        self._graph, self._periodic, self._recurrent = (
            graph,
            periodic,
            torch.from_numpy(self.labels >= 0),
        )
        #: The piece of each of the `cells`.
        self.own = torch.from_numpy(self.labels)[self._recurrent]

    @cached_property
    def cells(self) -> CellLookup:
        """Just those in a piece."""
        return CellLookup(self._graph.cells[self._recurrent], self._graph.level, self._periodic)

    def of(self, points: Tensor, slack: float) -> Tensor:
        """The piece of each of the `(..., d)` points, or −1."""
        if not self.count or not len(points):
            return torch.full(points.shape[:-1], -1, device=points.device)
        cell, inside = self.cells.find(points, slack)
        return self.own[cell].where(inside, -1)

    def members(self) -> list[np.ndarray]:
        order = np.argsort(self.labels, kind="stable")
        return np.split(order, np.searchsorted(self.labels[order], np.arange(self.count)))[1:]

    def reached_from(self, cell: int) -> set[int]:
        """The other pieces that a path of cells leads to."""
        from scipy.sparse.csgraph import breadth_first_order

        cells = breadth_first_order(self._matrix, cell, return_predecessors=False)
        return set(np.unique(self.labels[cells]).tolist()) - {-1, int(self.labels[cell])}


def confirmed(f: InnerMap, pieces: Components, known: np.ndarray) -> np.ndarray:
    """Which pieces hold a periodic orbit, or a long true orbit that comes back to itself.

    Cells recur wherever the map moves less than a cell, but true orbits drift out of those.
    The pieces that are `known` to hold one are not tried again.
    """
    if known.all():
        return known
    hunt = _Hunt(f, pieces)
    hunt.found |= torch.from_numpy(known)
    starts, labels = hunt.starts()
    walks = hunt.walks(starts[~hunt.found[labels]], labels[~hunt.found[labels]], _LENGTHS[0])
    for period in range(1, _PERIODS + 1):
        walks = walks[~hunt.found[hunt.piece_of(walks[:, 0])]]
        middle = walks.shape[1] // 2 * (period > 1)
        cycles = closed(f, Cycles.of(walks[:, middle : middle + period]), _NEWTON_STEPS)
        home = hunt.home(polish(f, cycles)[0].stacked(period))
        hunt.found[home[home >= 0]] = True
    for length in _LENGTHS:
        if length > _LENGTHS[0]:
            starts, labels = hunt.few_each(walks[:, 0], hunt.piece_of(walks[:, 0]), 3)
            walks = hunt.walks(starts, labels, length)
        orbits = walks[project(f, walks)]
        walks = orbits[:, length // 8 : -length // 8]  # the ends are loose
        if f.continuous and len(
            cycles := closed(f, best_returns(f, walks, shortest=2), free_period=True)
        ):
            home = hunt.home(cycles.paths.padded(int(cycles.paths.counts.max())))
            hunt.found[home[home >= 0]] = True
        home = hunt.home(walks)
        if length > _LENGTHS[0]:
            for orbit, piece in zip(walks[home >= 0], home[home >= 0], strict=True):
                hunt.found[piece] |= comes_back(orbit, 2 * hunt.cells.radius, f.periodic)
        walks = walks[(home >= 0) & ~hunt.found[home]]
        if not len(walks):
            break
    return hunt.found.numpy()


class _Hunt:
    def __init__(self, f: InnerMap, pieces: Components) -> None:
        self._pieces, self.cells, self._labels = pieces, pieces.cells, pieces.own
        self._f, self._centres = f, self.cells.centres.to(f.samples)
        self._random = Random(0, f.units.device, f.units.dtype)
        self.found = self._labels.new_zeros(pieces.count, dtype=torch.bool)

    def starts(self) -> tuple[Tensor, Tensor]:
        """Points of each piece: some at random, and those that move least."""
        motion = wrap(self._f(self._centres) - self._centres, self._f.periodic).norm(dim=1)
        orders = [self._random.order(len(motion)), motion.argsort()]
        parts = [self.few_each(self._centres[o], self._labels[o], _STARTS // 2) for o in orders]
        points, labels = map(torch.cat, zip(*parts, strict=True))
        return points + self.cells.radius / 2 * self._random.uniform(*points.shape), labels

    def few_each(self, points: Tensor, labels: Tensor, most: int) -> tuple[Tensor, Tensor]:
        labels, order = labels.sort(stable=True)
        rank = torch.arange(len(labels), device=labels.device) - torch.searchsorted(labels, labels)
        return points[order[rank < most]], labels[rank < most]

    def piece_of(self, points: Tensor) -> Tensor:
        return self._labels[self.cells.find(points, 0.0)[0]]

    def walks(self, starts: Tensor, labels: Tensor, length: int) -> Tensor:
        """Pseudo-orbits that follow the map, and are put back whenever they leave their piece."""
        path = [starts]
        for _ in range(length - 1):
            images = self._f(path[-1])
            cell, inside = self.cells.find(images, 0.0)
            images = images.where(inside[:, None], self._centres[cell])
            own = (self._labels[cell] == labels)[:, None]
            path.append(confine(images.where(own, path[-1]), self._f.periodic))
        return torch.stack(path, 1)

    def home(self, orbits: Tensor) -> Tensor:
        """The piece that holds the whole of each orbit, or −1."""
        labels = self._pieces.of(orbits, 100 * self._f.tolerance)
        return labels[:, 0].where((labels == labels[:, :1]).all(1), -1)
