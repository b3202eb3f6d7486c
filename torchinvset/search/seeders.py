"""Starts from scratch, which can find pieces of the set that nothing known leads to."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.effort import DENSE_DIMS
from ..neighbors.subsets import thin_to
from ..orbits.newton import Newton
from ..orbits.paths import Paths, simulated
from ..orbits.transitions import Transitions
from . import cycle_arcs, departures, stationary_orbits
from .backward_orbits import fed_by_cycles, fed_by_sources
from .connections import joined
from .discoveries import Finds
from .edge_tracking import edge_orbits
from .outline import scattered
from .pool import Pool
from .region import Region
from .scales import COVERED_DIMS, COVERING_CELLS, FEW, FIRST_RESOLUTION, HORIZONS, SEEDER_STARTS
from .state import Search
from .steep import repelling_cycles, steep_cycles


def holes_fed_by_cycles(search: Search, region: Region) -> Finds:
    """Run backward from the pool's holes, toward cycles that repel all round."""
    return fed_by_cycles(search, _holes(search, region.whole))


def holes_fed_by_sources(search: Search, region: Region) -> Finds:
    """Run backward from the pool's holes, toward equilibria that repel all round."""
    return fed_by_sources(search, _holes(search, region.whole))


def cycles_by_time_reversal(search: Search, region: Region) -> Finds:
    """The repelling cycles that starts from all over the box lead back to."""
    return repelling_cycles(search, scattered(search, _starts(search)))


def steep_cycles_in_cells(search: Search, region: Region) -> Finds:
    """The strongly repelling cycles in the cells that the pool does not explain."""
    cells = region.unexplored
    return steep_cycles(search, cells.points[_unexplained(search, cells)])


def _holes(search: Search, cells: Transitions) -> Tensor:
    holes = cells.points[search.pool.vacant(cells.points, search.pool.far + cells.slack)]
    return search.random.some(holes, SEEDER_STARTS)


def rejoined(search: Search, orbits: Tensor, anchors: Pool) -> Finds:
    """True orbits along `(B, L, d)` ones, cut where each half comes nearest to the `anchors`."""
    middle, graph = orbits.shape[1] // 2, search.graph
    distances, rows = (
        each.view(orbits.shape[:2]) for each in anchors.nearest(orbits.flatten(0, 1))
    )
    distances = distances.clamp(min=anchors.resolution)  # of several near enough, the outermost
    start = distances[:, :middle].argmin(1)
    stop = orbits.shape[1] - 1 - distances[:, middle + 1 :].flip(1).argmin(1)
    sources, sinks = (anchors.sites[rows.gather(1, time[:, None])[:, 0]] for time in (start, stop))
    free = graph.simulated()[graph.arc_of(sinks)]
    routes = Paths.of(orbits).cut(start, torch.where(free, middle + 1, stop) - start)
    if free.any():
        yield from departures.aimed(search, sources[free], routes[free])
    if not free.all():
        yield from joined(search, sources[~free], routes[~free], sinks[~free])


def _starts(search: Search) -> int:
    return search.scaled_for_cost(
        SEEDER_STARTS // 4 if search.f.integrates or search.f.dim > DENSE_DIMS else SEEDER_STARTS
    )


def from_random_starts(search: Search, region: Region) -> Finds:
    """Seeds that need no covering."""
    random, count = search.random, _starts(search)
    yield from _from_points(
        search,
        scattered(
            search,
            search.scaled_for_cost(FEW * SEEDER_STARTS) // (1 + 3 * (search.f.dim > DENSE_DIMS)),
        ),
    )
    loops = scattered(search, 5 * count).view(count, 5, -1)
    rows = torch.arange(count, device=loops.device)
    loops[rows, periods := 2 + rows % 3] = loops[:, 0]
    yield from cycle_arcs.closed(search, loops, periods + 1)
    starts, ends = scattered(search, 2 * max(count // 4, 2)).chunk(2)
    if len(known := search.pool.points):
        starts[::2] = known[random.integers(len(known), len(starts[::2]))]
    yield from _edge_states(search, starts, ends)


def edges_around_sinks(search: Search, region: Region) -> Finds:
    """A small basin's edge is too near its sink for a covering to set it apart."""
    graph, random, sites = search.graph, search.random, search.graph.fixed_points()
    if len(sinks := graph.at(sites[graph.efolding(sites)[:, 0] == 0])):
        which = random.integers(len(sinks), count := search.scaled_for_cost(FEW))
        yield from _edge_states(search, sinks[which], random.uniform(count, search.f.dim))


def _edge_states(search: Search, starts: Tensor, ends: Tensor) -> Finds:
    """The fixed points and cycles that part the fates along these segments."""
    paths = edge_orbits(search, starts, ends, search.scaled_for_cost(SEEDER_STARTS))
    # Each is on its way to the edge state at first, and has left it in the end.
    paths = paths.cut(paths.counts // 8, paths.counts - paths.counts // 4)
    points = search.random.some(paths.values, FEW * len(paths))
    yield from cycle_arcs.fixed_points(search, points, _apart(search))
    yield from _lingering(search, paths[torch.arange(len(paths), device=ends.device).repeat(4)])


def fixed_points_and_attractors(search: Search, region: Region) -> Finds:
    """From points of the cloud all over, and from those that move least."""
    links = region.unexplored
    f, random, width = search.f, search.random, links.slack
    if len(far := links.points[search.pool.vacant(links.points, _apart(search) + width)]):
        # Off the centres, which are dyadic: a doubling map would take them all to 0.
        far = confine(far + width / 4 * random.uniform(*far.shape), f.periodic)
        motion = wrap(f(far) - far, f.periodic).norm(dim=1).nan_to_num(math.inf)
        count = 4 * SEEDER_STARTS if f.dim <= DENSE_DIMS else _starts(search)
        stillest = far[motion.argsort(stable=True)[:count]]
        yield from _from_points(search, torch.cat([random.some(far, count), stillest]))


def _apart(search: Search) -> float:
    """Fixed points are kept even beside other points, since each has manifolds of its own."""
    return search.pool.resolution / (2 * FEW)


def _from_points(search: Search, points: Tensor) -> Finds:
    """Fixed points; where simulations end; and the cycles that they linger near on the way."""
    pool, random = search.pool, search.random
    yield from cycle_arcs.fixed_points(search, points, _apart(search))
    steps = search.scaled_for_cost(SEEDER_STARTS)
    paths = simulated(search.f, random.some(points, 2 * _starts(search)), steps)[0]
    ends = paths.tails[paths.counts > steps]
    for part in random.some(ends[pool.novel(ends)], SEEDER_STARTS // 4).split(2 * FEW):
        yield from stationary_orbits.settled(
            search, part[pool.vacant(part, stationary_orbits.known_ground(search))]
        )
    yield from _lingering(search, paths)


def _lingering(search: Search, paths: Paths) -> Finds:
    """The cycles that these orbits stay near for a while."""
    paths = paths[paths.counts > 4]
    skipped = (search.random.uniform(len(paths)).square() * (paths.counts - 3)).long()
    paths = paths.cut(skipped, paths.counts - skipped)
    if len(paths := paths[search.pool.vacant(paths.heads)[: _starts(search)]]):
        yield from cycle_arcs.closed(
            search, paths.padded(search.scaled_for_cost(SEEDER_STARTS // 2)), paths.counts
        )


def cycles_along_walks(search: Search, region: Region) -> Finds:
    """Walks back lead to repellers, as walks on lead to attractors. Saddles lie on the way."""
    links = region.unexplored
    if len(starts := _far(search, links, _starts(search))):
        steps = 4 * HORIZONS[0] * links.stride
        later = links.walk(starts[::2], 0, steps, search.random)
        earlier = links.walk(starts, 2 * steps, 0, search.random)[:, : steps + 1]
        yield from cycle_arcs.closed(search, torch.cat([later, earlier]), shortest=2)


def stationary_along_walks(search: Search, region: Region) -> Finds:
    links = region.unexplored
    count = _starts(search)
    if len(starts := _far(search, links, 4 * count if count == SEEDER_STARTS else 2 * count)):
        yield from stationary_orbits.shadowed(search, links, starts, search.pool.resolution)


def connections(search: Search, region: Region) -> Finds:
    """Orbits from known ground to known ground, by way of points far from it."""
    links = region.whole
    f, pool = search.f, search.pool
    cheap = not f.integrates and f.dim <= COVERED_DIMS
    most = (
        min(SEEDER_STARTS + search.n * 4**f.dim // 32, COVERING_CELLS)
        if cheap
        else min(2 * _starts(search), SEEDER_STARTS // 2)
    )
    if not len(pool) or not len(starts := _far(search, links, most // links.stride + FEW)):
        return
    orbits = _lasting_in_gaps(search, links, starts)
    size, budget = FEW, search.work + 2 * search.attempt_budget
    while len(orbits) and (before := search.work) < budget:
        yield from rejoined(search, orbits[:size], pool)
        affordable = size * (budget - search.work) / (search.work - before)
        orbits, size = orbits[size:], max(1, int(min(FEW * size, affordable)))


def _lasting_in_gaps(search: Search, links: Transitions, starts: Tensor) -> Tensor:
    """Nearly true orbits whose middles are far from the pool, the farthest first.

    Beside a tangency few continuations exist, and a long random walk would miss them. So short
    orbits grow a link at a time, and those that stay in a gap are tried many times over.
    """
    f, pool, random, steps = search.f, search.pool, search.random, 2 * links.stride
    walks, newton = links.walk(starts, steps, steps, random), Newton(f.tolerance**0.4, steps=FEW)
    while True:
        paths, arrived, _ = newton.solve(f, Paths.of(walks))
        orbits, middle = paths.values.view(walks.shape)[arrived], walks.shape[1] // 2
        orbits = random.some(orbits[pool.vacant(orbits[:, middle], search.gap)], len(orbits))
        orbits = orbits[pool.spaced(orbits[:, middle])]
        distances = pool.nearest(orbits[:, middle])[0]
        if 2 * middle >= HORIZONS[0] * links.stride or not len(orbits):
            return orbits[distances.argsort(descending=True, stable=True)]
        weights = distances.clamp(max=2 * pool.far)
        tries = (len(starts) / 2 * weights / weights.sum()).clamp(max=4 * FEW)
        tries = (tries + random.uniform(len(tries)).abs()).long()
        walks = links.prolonged(orbits.repeat_interleave(tries, 0), 4 * FIRST_RESOLUTION, random)


def _unexplained(search: Search, links: Transitions) -> Tensor:
    return search.pool.vacant(links.points, 2 * search.pool.resolution + links.slack / 2)


def _far(search: Search, links: Transitions, most: int) -> Tensor:
    """So many of the links' points, far from the pool and from each other, or a few times each."""
    far = search.random.some(_unexplained(search, links), 2 * FEW * most)
    far = far[thin_to(links.points[far], most, links.slack / 2 or _apart(search), search.neighbors)]
    return far.repeat(min(4, most // max(len(far), 1)))
