"""The strongly connected components of a cell graph, and which of them hold a recurrent orbit.

Every recurrent orbit lies within one component. But cells also recur wherever the map moves a
point by less than a cell, while true orbits drift out of such places. So `confirmed` seeks a true
recurrent orbit in each component.
"""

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
from ..recurrent.shooting import polish, true_cycles
from ..recurrent.stationarity import comes_back
from .graph import CellGraph
from .lookup import CellLookup

#: Each component gets this many starts at random, and as many where the map moves least.
_STARTS_OF_EACH_KIND = 24
#: The long orbits that are tried in each component. They are few because they cost much more.
_LONG_STARTS = 3
#: Newton's steps for a cycle, from a guess that is within a few cells of it.
_NEWTON_STEPS = 12
#: Cycles of the map are sought up to this period.
_LONGEST_PERIOD = 12
#: The points of the first orbits. These give guesses of cycles and weed out components that orbits
#: leave at once, but they are too short to show by themselves that an orbit returns.
_SHORT_LENGTH = 48
#: The points of the longer orbits that are tried in turn. The last length is for a component that
#: an orbit neither leaves nor returns in, such as that of a slow limit cycle.
_LONG_LENGTHS = (1024, 4096)
#: One part in so many is cut from each end of a solved orbit, where nothing holds it to the set.
_LOOSE_END_PARTS = 8
#: A true orbit may lie outside its component's cells by this many times Newton's tolerance.
_SLACK_IN_TOLERANCES = 100


class Components:
    """The strongly connected components of a graph that contain a cycle of cells.

    They are numbered from 0 to `count - 1`. The label −1 stands for no component.
    """

    def __init__(self, graph: CellGraph, periodic: tuple[int, ...]) -> None:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import connected_components

        self._graph, self._periodic = graph, periodic
        edges = np.ones(len(graph.targets), bool)
        self._matrix = csr_matrix(
            (edges, graph.targets.view(np.int32), graph.offsets), (len(graph), len(graph))
        )
        count, component = connected_components(self._matrix, connection="strong")
        # A component of a single cell has a cycle only if that cell maps into itself.
        cyclic = np.bincount(component, minlength=count) > 1
        cyclic[component[self._matrix.diagonal()]] = True
        self.count = int(cyclic.sum())
        #: The component of each of the graph's cells, or −1.
        self.labels = np.where(cyclic, cyclic.cumsum() - 1, -1)[component]
        self._recurrent = torch.from_numpy(self.labels >= 0)
        #: The component of each cell of `cells`.
        self.cell_labels = torch.from_numpy(self.labels)[self._recurrent]

    @cached_property
    def cells(self) -> CellLookup:
        """A lookup of just those cells that are in a component."""
        return CellLookup(self._graph.cells[self._recurrent], self._graph.level, self._periodic)

    def of(self, points: Tensor, slack: float) -> Tensor:
        """The component that holds each of the `(..., d)` points to within `slack`, or −1."""
        if not self.count or not len(points):
            return torch.full(points.shape[:-1], -1, device=points.device)
        cell, inside = self.cells.find(points, slack)
        return self.cell_labels[cell].where(inside, -1)

    def members(self) -> list[np.ndarray]:
        """For each component, the indices of its cells in the graph."""
        order = np.argsort(self.labels, kind="stable")
        firsts = np.searchsorted(self.labels[order], np.arange(self.count))
        return np.split(order, firsts)[1:]  # The first part has the cells with the label −1.

    def reached_from(self, cell: int) -> set[int]:
        """The components, other than its own, that a path of cells leads to from this cell."""
        from scipy.sparse.csgraph import breadth_first_order

        cells = breadth_first_order(self._matrix, cell, return_predecessors=False)
        return set(np.unique(self.labels[cells]).tolist()) - {-1, int(self.labels[cell])}


def confirmed(f: InnerMap, components: Components, known: np.ndarray) -> np.ndarray:
    """A flag for each component: whether it holds a cycle, or a long true orbit that returns.

    The components that are already `known` to hold one are not tried again.
    """
    if known.all():
        return known
    return _Confirmation(f, components, known).run()


class _Confirmation:
    """The search for a recurrent orbit in each component, from the cheapest kind to the dearest."""

    def __init__(self, f: InnerMap, components: Components, known: np.ndarray) -> None:
        self._f, self._components = f, components
        self._cells, self._labels = components.cells, components.cell_labels
        self._centres = self._cells.centres.to(f.samples)
        self._random = Random(0, f.units.device, f.units.dtype)
        #: For each component, whether a recurrent orbit has been found in it.
        self._found = torch.from_numpy(known.copy())

    def run(self) -> np.ndarray:
        """Return the flags of the components in which a recurrent orbit is found or was known."""
        starts, labels = self._starts()
        wanted = ~self._found[labels]
        walks = self._walks(starts[wanted], labels[wanted], _SHORT_LENGTH)
        walks = self._try_cycles(walks)
        orbits = self._try_orbits(walks, test_returns=False)
        for length in _LONG_LENGTHS:
            if not len(orbits):
                break
            heads = orbits[:, 0]
            starts, labels = _first_of_each(heads, self._nearest_component(heads), _LONG_STARTS)
            orbits = self._try_orbits(self._walks(starts, labels, length), test_returns=True)
        return self._found.numpy()

    def _try_cycles(self, walks: Tensor) -> Tensor:
        """Close parts of the `(B, L, d)` pseudo-orbits into cycles, of each period in turn.

        Returns the pseudo-orbits whose components were still open when the last period was tried.
        """
        f = self._f
        for period in range(1, _LONGEST_PERIOD + 1):
            walks = walks[~self._found[self._nearest_component(walks[:, 0])]]
            # Fixed points are sought from the starts, of which half were chosen for moving least.
            first = 0 if period == 1 else walks.shape[1] // 2
            cycles = true_cycles(f, Cycles.of(walks[:, first : first + period]), _NEWTON_STEPS)
            self._accept(polish(f, cycles)[0].stacked(period))
        return walks

    def _try_orbits(self, walks: Tensor, test_returns: bool) -> Tensor:
        """Make the `(B, L, d)` pseudo-orbits true, and see whether they recur.

        A flow's near returns are closed into cycles. With `test_returns`, a close return is enough
        by itself. Returns the true orbits that stay within a component that is still open.
        """
        f, length = self._f, walks.shape[1]
        arrived = project(f, walks)
        loose = length // _LOOSE_END_PARTS
        orbits = walks[arrived][:, loose : length - loose]
        if f.continuous:
            cycles = true_cycles(f, best_returns(f, orbits, shortest=2), free_period=True)
            if len(cycles):
                self._accept(cycles.paths.padded(int(cycles.paths.counts.max())))
        labels = self._holding(orbits)
        held = labels >= 0
        if test_returns:
            for orbit, label in zip(orbits[held], labels[held], strict=True):
                self._found[label] |= comes_back(orbit, 2 * self._cells.radius, f.periodic)
        return orbits[held & ~self._found[labels]]

    def _accept(self, cycles: Tensor) -> None:
        """Confirm each component that holds all points of one of the `(B, L, d)` true cycles."""
        labels = self._holding(cycles)
        self._found[labels[labels >= 0]] = True

    def _starts(self) -> tuple[Tensor, Tensor]:
        """Points in the cells of each component, and their labels.

        Some cells are chosen at random, and others because the map moves their centres least.
        """
        centres, random = self._centres, self._random
        motion = wrap(self._f(centres) - centres, self._f.periodic).norm(dim=1)
        parts = [
            _first_of_each(centres[order], self._labels[order], _STARTS_OF_EACH_KIND)
            for order in (random.order(len(motion)), motion.argsort())
        ]
        points, labels = map(torch.cat, zip(*parts, strict=True))
        return points + self._cells.radius / 2 * random.signed_uniform(*points.shape), labels

    def _walks(self, starts: Tensor, labels: Tensor, length: int) -> Tensor:
        """`(B, length, d)` pseudo-orbits that follow the map, but are kept in their components.

        An image outside the cells is moved to the nearest centre. If that belongs to another
        component, the pseudo-orbit stays where it was.
        """
        path = [starts]
        for _ in range(length - 1):
            images = self._f(path[-1])
            cell, inside = self._cells.find(images, 0.0)
            images = images.where(inside[:, None], self._centres[cell])
            in_own = (self._labels[cell] == labels)[:, None]
            path.append(confine(images.where(in_own, path[-1]), self._f.periodic))
        return torch.stack(path, 1)

    def _nearest_component(self, points: Tensor) -> Tensor:
        """`(n,)`: the component of the cell that is nearest to each point."""
        return self._labels[self._cells.find(points, 0.0)[0]]

    def _holding(self, orbits: Tensor) -> Tensor:
        """`(B,)`: the component that holds all points of each `(B, L, d)` orbit, or −1."""
        labels = self._components.of(orbits, _SLACK_IN_TOLERANCES * self._f.tolerance)
        return labels[:, 0].where((labels == labels[:, :1]).all(1), -1)


def _first_of_each(points: Tensor, labels: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The first `most` points that have each label, and their labels, sorted by label."""
    labels, order = labels.sort(stable=True)
    rank = torch.arange(len(labels), device=labels.device) - torch.searchsorted(labels, labels)
    return points[order[rank < most]], labels[rank < most]
