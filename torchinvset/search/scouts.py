"""Starts from scratch, which can find pieces of the set that nothing known leads to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from ..box import confine, wrap
from ..cells import graph as cells
from ..dynamics.inner import InnerMap
from ..energies.descent import Descent, tamed
from ..neighbors.nets import thin_to
from ..orbits.links import Links, Strided
from ..orbits.newton import Newton, project
from ..orbits.paths import Paths, simulated
from . import bridges, roots
from .proposers import Outcome
from .state import Search

_COVERED_DIMS = 4  # past this an affordable covering is too coarse to say anything
_CELLS = (30_000, 1_000_000)  # the fewest and the most at one level; between these, n · 2^d
_FAT = 200  # cells by which a covering may overshoot, beside a tangency or a slow passage
_STARTS = 256  # of each kind in one probe; fixed points are cheap, and get eight times as many
_WALK = 12  # steps each way of a walk on links


class Scout:
    """A rough outline of the set, and the true orbits that start from its parts far from the pool.

    The outline is a box covering where that is affordable, since a covering misses nothing.
    Elsewhere it is a cloud of low energy, a new one for every probe.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._f = search, search.f
        self._budget = min(max(_CELLS[0], 4 * search.n << search.f.dim), _CELLS[1])
        self._graphs: list[cells.CellGraph] = []
        self._starts = _STARTS // 4 if search.f.integrates else _STARTS
        self._strided = Strided(search.f, _stride(search.f))
        if search.f.dim <= _COVERED_DIMS:
            with suppress(cells.TooManyEdges):
                self._graphs = self._refinements(cells.first_graph(self._strided, _FAT * self._budget))[-3:]
        if self._graphs:
            self._links = self._linked(self._graphs[-1])

    def probe(self) -> Iterator[Outcome]:
        """Roots from all over the outline."""
        if not self._graphs:
            self._links = Links(self._strided, self._cloud(), 0.05, self._search.neighbors)
            yield from self._anywhere()
        yield from self._from_cloud(self._links)
        yield from self._cycles(self._links)

    def probe_apart(self, zoom: bool = False) -> Iterator[Outcome]:
        """Roots where orbits may stay away from the pool, and connections through its gaps.

        With `zoom`, those cells are made much finer first. Where a map stretches strongly,
        Newton's method needs a start far closer than one cell.
        """
        if self._graphs:
            graph = self._apart_from_pool(self._graphs[-1])
            apart = self._linked(self._refinements(graph)[-1] if zoom else graph)
            yield from self._from_cloud(apart) if zoom else ()
            yield from self._cycles(apart)
        else:
            yield from self.probe() if zoom else ()
            apart = self._links
        yield from self._long_roots(apart)
        yield from self._connections(self._links)

    def follow(self, points: Tensor) -> Iterator[Outcome]:
        """Orbits near points that are thought to be on the set."""
        search, points = self._search, confine(points.double(), self._f.periodic)
        links = Links(Strided(self._f), search.random.some(points, self._budget), 0.0, search.neighbors)
        yield from self._from_cloud(links)
        yield from self._cycles(links)
        yield from self._long_roots(links)
        yield from self._connections(links)

    def _long_roots(self, links: Links) -> Iterator[Outcome]:
        if len(starts := self._far(links, 2 * self._starts if self._f.integrates else 4 * self._starts)):
            yield from roots.shadowed(self._search, links, starts, self._search.pool.resolution)

    def _connections(self, links: Links) -> Iterator[Outcome]:
        """Orbits from known ground to known ground, by way of points far from it."""
        search, f, steps = self._search, self._f, _WALK // 2 * links.stride
        most = _STARTS // 2 if f.integrates else min(_STARTS + (search.n << f.dim) // 2, _CELLS[0])
        if not len(search.pool) or not len(starts := self._far(links, most // links.stride + 8)):
            return
        starts = starts.repeat(min(4, max(1, most // links.stride // len(starts))))
        walks = links.walk(starts, steps, steps, search.random)
        paths, arrived, _ = Newton(1e-4, steps=8).solve(f, Paths.of(walks))
        orbits = paths.values.view(walks.shape)[arrived]
        yield from rejoined(search, orbits[search.pool.novel(orbits[:, steps], search.gap)])

    def unexplained(self) -> bool:
        """Whether the covering reaches far past the pool, where no orbit could be examined."""
        if len(self._graphs) < 3 or not len(self._links.points):
            return False
        f, links, pool, random = self._f, self._links, self._search.pool, self._search.random
        coarse, distances = (pool.distances(x) for x in (self._centres(self._graphs[0]), links.points))
        far = distances > max(6 * pool.resolution, _FAT * self._graphs[-1].width)
        if not far.any() or distances.max() < 0.9 * coarse.max():  # it draws back when refined
            return False
        # A cell on a jump seems to map across it. That shows as a large defect between its links.
        starts = random.some(far.nonzero()[:, 0], _STARTS)
        walks = links.walk(starts, 2 * _WALK, 2 * _WALK, random)
        defects = wrap(f(walks[:, :-1]) - walks[:, 1:], f.periodic).norm(dim=2).amax(1)
        walks = walks[defects < 0.1 * distances[starts].clamp(max=1)]
        # A drift too slow for the cells leaves true orbits there, which simulations have judged.
        guesses = walks[:, 2 * _WALK].clone()
        arrived = project(f, walks)
        kept = wrap(walks[:, 2 * _WALK] - guesses, f.periodic).norm(dim=1) < 0.1
        return len(walks) > 0 and not (arrived & kept).double().mean() > 0.25

    def _from_cloud(self, links: Links) -> Iterator[Outcome]:
        search, f, random, width = self._search, self._f, self._search.random, links.slack
        far = links.points[search.pool.vacant(links.points, search.pool.resolution / 16 + width)]
        if not len(far):
            return
        # Off the centres, which are dyadic: a doubling map would take them all to 0.
        far = confine(far + width / 4 * random.uniform(*far.shape), f.periodic)
        motion = wrap(f(far) - far, f.periodic).norm(dim=1).nan_to_num(math.inf)
        stillest = far[motion.argsort(stable=True)[: 4 * _STARTS]]
        yield from self._from_points(torch.cat([random.some(far, 4 * _STARTS), stillest]))

    def _cycles(self, links: Links) -> Iterator[Outcome]:
        search, random = self._search, self._search.random
        if len(starts := self._far(links, self._starts)):
            starts = starts.repeat(min(4, self._starts // len(starts)))
            walks = links.walk(starts, 0, 4 * _WALK * links.stride, random)
            yield from roots.closed(search, walks)

    def _anywhere(self) -> Iterator[Outcome]:
        search, random, dim = self._search, self._search.random, self._f.dim
        yield from self._from_points(random.uniform(8 * _STARTS, dim))
        loops = random.uniform(_STARTS, 5, dim)
        periods = 2 + torch.arange(_STARTS, device=loops.device) % 3
        loops[torch.arange(_STARTS, device=loops.device), periods] = loops[:, 0]
        yield from roots.closed(search, loops, periods + 1)

    def _from_points(self, points: Tensor) -> Iterator[Outcome]:
        """Fixed points; where simulations end; and the cycles that they linger near on the way."""
        search, f, pool = self._search, self._f, self._search.pool
        yield roots.fixed_points(search, points, pool.resolution / 16)
        starts = search.random.some(points, 2 * self._starts)
        paths = simulated(f, starts, _STARTS)[0]
        ends = paths.tails[paths.counts > _STARTS]
        ends = search.random.some(ends[pool.novel(ends)], _STARTS // 4)
        for part in ends.split(16):
            yield from roots.settled(search, part[pool.vacant(part)])
        paths = paths[paths.counts > 4]
        skipped = (search.random.uniform(len(paths)).square() * (paths.counts - 3)).long()
        times = (skipped[:, None] + torch.arange(_STARTS // 2, device=skipped.device)).minimum(paths.counts[:, None] - 1)
        orbits = paths.values[paths.first[:, None] + times]
        new = pool.vacant(orbits[:, 0])[: self._starts]
        yield from roots.closed(search, orbits[new], (paths.counts - skipped)[new])

    def _far(self, links: Links, most: int) -> Tensor:
        """Up to so many of the links' points, far from the pool and from each other."""
        search, width = self._search, links.slack
        far = search.pool.vacant(links.points, 2 * search.pool.resolution + width / 2)
        far = search.random.some(far, 16 * most)
        return far[thin_to(links.points[far], most, width / 2 or 1e-4, search.neighbors)]

    def _apart_from_pool(self, graph: cells.CellGraph) -> cells.CellGraph:
        pool, allowed = self._search.pool, torch.zeros(len(graph), dtype=torch.bool, device="cpu")
        allowed[pool.vacant(self._centres(graph), 2 * pool.resolution + graph.width).cpu()] = True
        return cells.restricted(graph, allowed)

    def _cloud(self) -> Tensor:
        f, search = self._f, self._search
        if f.integrates:  # the descent would cost as much as all the rest
            paths = simulated(f, search.random.uniform(8 * _STARTS, f.dim), _WALK)[0]
            return paths.values[paths.times >= paths.counts[paths.owners] // 2]
        cloud = tamed(f, search.random.uniform(4 * _STARTS, f.dim), search.random)
        descent = Descent(f, cloud.to(f.frame.dtype), search.neighbors)
        for _ in range(60):  # the paper's method needs no more to outline a set
            if descent.steepness < 1e-4 or not descent.step():
                break
        return confine(descent.points.detach().double(), f.periodic)

    def _refinements(self, graph: cells.CellGraph) -> list[cells.CellGraph]:
        """The graph, and its finer levels for as long as they are affordable."""
        graphs, f, spent = [graph], self._strided, 0
        with suppress(cells.TooManyEdges):
            while 0 < (cost := len(graph) << f.dim) <= self._budget and spent < 4 * self._budget:
                if graph.width < _FAT * self._f.tolerance:
                    break
                graphs.append(graph := cells.refined(f, graph, _FAT * self._budget))
                spent += cost
        return graphs

    def _centres(self, graph: cells.CellGraph) -> Tensor:
        return cells.centres(graph.cells, graph.level).to(self._f.frame.device)

    def _linked(self, graph: cells.CellGraph) -> Links:
        return Links(self._strided, self._centres(graph), graph.width, self._search.neighbors)


def _stride(f: InnerMap) -> int:
    """The steps in which a typical point moves by several cells of a coarse covering."""
    motion = wrap(f(f.samples) - f.samples, f.periodic).norm(dim=1).nan_to_num(math.inf).median()
    return int((0.25 / motion).clamp(1, 32))


def rejoined(search: Search, orbits: Tensor, patient: bool = False) -> Iterator[Outcome]:
    """True orbits along `(B, L, d)` pseudo-orbits, cut where each half comes nearest to the pool.

    Unless it is `patient`, it stops once that has cost a small share of the search so far.
    """
    middle, pool, size = orbits.shape[1] // 2, search.pool, 8
    budget = search.work + max(search.findings.work, 1e7) / 4
    while len(orbits) and (patient or search.work < budget):
        part, orbits, before = orbits[:size], orbits[size:], search.work
        distances, rows = (each.view(part.shape[:2]) for each in pool.nearest(part.flatten(0, 1)))
        distances = distances.clamp(min=pool.resolution)  # of several near enough, the innermost
        start = middle - 1 - distances[:, :middle].flip(1).argmin(1)
        stop = middle + 1 + distances[:, middle + 1 :].argmin(1)
        sources, sinks = (pool.sites[rows.gather(1, time[:, None])[:, 0]] for time in (start, stop))
        free = search.graph.simulated()[search.graph.stretch_of(sinks)]
        routes = Paths.of(part).cut(start, torch.where(free, middle + 1, stop) - start)
        if free.any():
            yield from bridges.branched(search, sources[free], routes[free])
        yield from bridges.joined(search, sources[~free], routes[~free], sinks[~free])
        affordable = 2**14 if patient else size * (budget - search.work) / (search.work - before)
        size = max(1, int(min(8 * size, affordable)))
