"""The ways to new points, from parents in the pool."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..base.cube import confine, wrap
from ..evaluation.strided import Strided
from ..orbits.newton import nudged
from ..orbits.paths import Paths, simulated
from ..orbits.transitions import Transitions
from . import cycle_arcs, departures, stationary_orbits
from .backward_orbits import rewound
from .connections import joined
from .discoveries import Finds, Sites
from .scales import DISTANT, FEW, SEEDER_STARTS, SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search


def slide(search: Search, parents: Tensor) -> Finds:
    """Points of a flow's trajectory between its samples: close by, and anywhere within a step."""
    graph, random, count = search.graph, search.random, len(parents)
    speeds = search.f.velocities(graph.at(parents)).norm(dim=1, keepdim=True)
    strides = parents.new_tensor([-3, -2, -1, 1, 2, 3]) * (1.5 + random.uniform(count, 1) / 3)
    near = (strides * search.pool.resolution / speeds).clamp(-1, 1)
    sites = parents[:, None] + (torch.cat([near, random.uniform(count, 2)], 1) * graph.tick).long()
    table, arc = graph.arcs, graph.arc_of(parents)[:, None]
    yield Sites(sites[(sites >= table.begin[arc]) & (sites <= table.end[arc])])


def extend(search: Search, parents: Tensor) -> Finds:
    """Simulate on from the open end of each parent's arc, for as long again."""
    graph = search.graph
    table = graph.arcs.take(graph.arc_of(parents).unique())
    longest = min(SLOWEST_EFOLDING, search.f.effort.longest // 16)
    looks = ((table.end - table.begin) // graph.tick).clamp(SHORT_ORBIT // 2, longest)
    ends = Paths.of(graph.at(table.end)[:, None])
    departure = departures.Departure(ends, table.end, table.efolding, table.stays_inside)
    yield from departures.released(search, departure, looks)


def kick(search: Search, parents: Tensor) -> Finds:
    """Leave along the most unstable direction, by simulation alone."""
    yield from departures.kicked(search, _dephased(search, parents))


def branch(search: Search, parents: Tensor) -> Finds:
    """Aim along the unstable manifold at a gap, by Newton's method, and simulate from there."""
    pool, parents = search.pool, _dephased(search, parents)
    targets, reached = _unstable_targets(search, parents)
    rows = pool.vacant(targets := targets.flatten(0, 1), search.gap)
    if search.f.effort.costly:  # most of the rest lie past the set's edge
        rows = rows[reached[rows // 2] > 1 / FEW**2]
    rows = search.random.some(rows, len(rows))
    rows = rows[pool.spaced(targets[rows], 2 * pool.resolution)]
    if search.f.continuous and search.f.effort.costly and len(rows) > 1:
        rows = rows[_upstream(search, targets[rows])]
    if len(rows):
        yield from departures.aimed(search, parents[rows // 2], Paths.of(targets[rows, None]))


def splice(search: Search, parents: Tensor) -> Finds:
    """One point's past with a nearby point's future, which is what fills in a chaotic saddle."""
    graph, pool = search.graph, search.pool
    partners = _partners(search, parents)
    swapped = search.random.uniform(len(parents)) > 0
    sources, sinks = partners.where(swapped, parents), parents.where(swapped, partners)
    useful = (sources != sinks) & _unstable(search, sources) & _solved(search, sinks)
    sources, sinks = sources[useful], sinks[useful]
    # Most fall on known ground, which a short preview shows. It errs more for distant partners.
    for length in (1, 2):
        past = graph.walk(sources, length * _preview_steps(graph.efolding(sources)[:, 0]), -1)
        past = past.cut(0, past.counts - 1)
        future = graph.walk(sinks, length * _preview_steps(graph.efolding(sinks)[:, 1]), 1)
        previews = nudged(search.f, graph.along(past.then(future)), length)
        times = (past.counts[:, None] + past.counts.new_tensor([0, -1, 1])).clamp(min=0)
        places = previews.first[:, None] + times.minimum(previews.counts[:, None] - 1)
        rows = (pool.novel(previews.values[places.flatten()]) // 3).unique()
        if not len(rows):
            return
        sources, sinks = sources[rows], sinks[rows]
    yield from joined(search, sources, Paths(pool.points[:0], sources * 0), sinks)


def close(search: Search, parents: Tensor) -> Finds:
    """Cycles beside a splice. They need not share a conserved quantity with any known orbit."""
    graph = search.graph
    steps = int(_preview_steps(graph.efolding(parents)[:, 0]).median())
    past = graph.walk(parents, torch.full_like(parents, steps), -1)
    future = graph.walk(_partners(search, parents), torch.full_like(parents, 4 * steps), 1)
    paths = graph.along(past.cut(0, past.counts - 1).then(future))
    orbits = paths.padded(5 * steps + 1) + _offsets(search, len(parents))[:, None]
    yield from cycle_arcs.closed(search, confine(orbits, search.f.periodic), paths.counts)


def settle(search: Search, parents: Tensor) -> Finds:
    """Simulate from a gap nearby, which reaches the next level of a conserved quantity."""
    f, pool = search.f, search.pool
    starts = confine(search.graph.at(parents) + _offsets(search, len(parents)), f.periodic)
    paths = simulated(f, starts[pool.novel(starts)], SHORT_ORBIT)[0]
    orbits = paths[paths.counts > SHORT_ORBIT].padded(SHORT_ORBIT + 1)[:, SHORT_ORBIT // 2 :]
    orbits = orbits[pool.novel(orbits[:, -1])]
    periodic = wrap(orbits[:, 1:] - orbits[:, :1], f.periodic).norm(dim=2).amin(1) < 100 * f.jump
    if periodic.any():
        yield from cycle_arcs.closed(search, orbits[periodic])
    ends = orbits[~periodic, -1]
    yield from stationary_orbits.settled(search, ends[pool.vacant(ends)])


def shadow(search: Search, parents: Tensor) -> Finds:
    """More orbits of a repelling circle or torus, whose phases no branch can change."""
    f, graph = search.f, search.graph
    for arc in graph.arc_of(parents).unique()[:2, None]:
        points = graph.points[graph.steps().take(arc).rows()]
        if 4 * len(search.pool.spaced(points)) >= len(points) > 0:  # else it has phases to spare
            links = Transitions(Strided(f), points, 1.0, search.neighbors)
            starts = search.random.integers(len(links.points), 2 * FEW)
            yield from stationary_orbits.shadowed(search, links, starts, f.noise)


def rewind(search: Search, parents: Tensor) -> Finds:
    """Run backward from a gap nearby, to a source that is too stiff to be left forward."""
    starts = search.graph.at(parents) + _offsets(search, len(parents))
    yield from rewound(search, confine(starts, search.f.periodic))


def _dephased(search: Search, sites: Tensor) -> Tensor:
    """Half of a flow's sites, moved back along their trajectories by a part of a step."""
    graph, random = search.graph, search.random
    if not search.f.continuous:
        return sites
    earlier = sites - random.integers(graph.tick, len(sites))
    stays = graph.stays_inside(sites) & (earlier >= graph.arcs.begin[graph.arc_of(sites)])
    return earlier.where(stays & (random.uniform(len(sites)) > 0), sites)


def _unstable_targets(search: Search, parents: Tensor) -> tuple[Tensor, Tensor]:
    """`(B, 2, d)` places on either side of each parent, and the share of an offset that survived.

    A short arc of the past projects an offset onto the directions that it can reach.
    """
    f, graph, pool = search.f, search.graph, search.pool
    window = graph.along(graph.walk(parents, _preview_steps(graph.efolding(parents)[:, 0]), -1))
    points, offsets = window.tails.nan_to_num(), search.random.directions(len(parents), f.dim)
    if len(pool) > FEW and not _on_curves(search, window):
        # Most lie along the set, which may be a small part of the manifold.
        choices = search.random.integers(4, len(points), 1)
        others = pool.points[pool.neighbours(points, 4).gather(1, choices)[:, 0]]
        along = search.random.integers(4, len(points), 1) > 0
        offsets = _unit(wrap(others - points, f.periodic)).where(along, offsets)
    window.values[window.spans.last] += pool.resolution * offsets
    ways = wrap(nudged(f, window).tails - points, f.periodic)
    flow = normalize(f.velocities(points), dim=1, eps=pool.resolution / SLOWEST_EFOLDING)
    ways = ways - flow * (ways * flow).sum(1, keepdim=True)
    reached, ways = ways.norm(dim=1) / pool.resolution, _unit(ways).nan_to_num()
    ways *= search.gap * (1.1 + 2 * search.random.uniform(len(parents), 1).square())
    return confine(points[:, None] + torch.stack([ways, -ways], 1), f.periodic), reached


def _on_curves(search: Search, windows: Paths) -> bool:
    """Whether a sample of a large batch has one unstable direction, which any offset finds."""
    if len(windows) < FEW * SEEDER_STARTS:
        return False
    f, rows = search.f, search.random.integers(len(windows), SEEDER_STARTS).repeat(2)
    pairs = windows[rows]
    pairs.values[pairs.spans.last] += search.pool.resolution * search.random.directions(
        len(rows), f.dim
    )
    first, second = _unit(wrap(nudged(f, pairs).tails - windows.tails[rows], f.periodic)).chunk(2)
    return bool(((first * second).sum(1).abs() > 0.9).double().mean() > 1 - 1 / FEW)


def _upstream(search: Search, targets: Tensor) -> Tensor:
    """Which targets no other's trajectory passes. One costly solve serves all along a line."""
    f, later = search.f, torch.zeros_like(targets[:, 0], dtype=torch.bool)
    points, quarter = targets, targets.new_full((len(targets),), 0.25)
    index = search.neighbors.index(targets)
    shares = torch.linspace(0, 1, FEW, device=targets.device).to(targets)[:, None, None]
    for _ in range(SHORT_ORBIT // 2):
        last, points = points, confine(f(points, quarter, rough=True).nan_to_num(), f.periodic)
        chords = last + shares * wrap(points - last, f.periodic)
        distances, passed = (
            each.view(FEW, -1) for each in index.query(chords.flatten(0, 1), 1, search.gap)
        )
        # On a closed trajectory each passes the other, and one has to stay.
        hit = (
            distances.isfinite()
            & (passed != torch.arange(len(later), device=later.device))
            & ~later
        )
        later[passed[hit]] = True
    return ~later


def _partners(search: Search, parents: Tensor) -> Tensor:
    """For half of the parents one of the nearest sites, and for the rest one at any distance."""
    f, pool, random, count = search.f, search.pool, search.random, len(parents)
    points, rows = search.graph.at(parents), torch.zeros_like(parents)
    close = (random.uniform(count) > 0) & (len(pool) > FEW)
    if close.any():
        choices = random.integers(FEW - 1, int(close.sum()), 1)
        rows[close] = pool.neighbours(points[close], FEW - 1).gather(1, choices)[:, 0]
    # Differences of known points lie in the span of the set, however large the space is.
    first, second = pool.points[random.integers(len(pool), 2, count)]
    ways = _unit(wrap(first - second, f.periodic)) + random.directions(count, f.dim)
    points += 2 * pool.resolution * DISTANT ** random.uniform(count, 1).abs() * ways
    rows[~close] = pool.nearest(wrap(points[~close], f.periodic))[1]
    return pool.sites[rows]


def _unit(vectors: Tensor) -> Tensor:
    return normalize(vectors, dim=1, eps=1e-300)


def _offsets(search: Search, count: int) -> Tensor:
    return 2 * search.pool.resolution * search.random.directions(count, search.f.dim)


def _preview_steps(efolding: Tensor) -> Tensor:
    """Three e-folding times show to a twentieth where an orbit will land."""
    return (3 * efolding).ceil().clamp(2, SHORT_ORBIT // 2).long()


def _simulated(search: Search, sites: Tensor) -> Tensor:
    return search.graph.simulated()[search.graph.arc_of(sites)]


def _solved(search: Search, sites: Tensor) -> Tensor:
    return ~_simulated(search, sites)


def _unstable(search: Search, sites: Tensor) -> Tensor:
    return search.graph.efolding(sites)[:, 0] > 0


def _shadowed(search: Search, sites: Tensor) -> Tensor:
    return search.graph.arcs.overrun[search.graph.arc_of(sites)] > 0


def _has_sources(search: Search, sites: Tensor) -> Tensor:
    return torch.full_like(sites, bool(search.findings.sources), dtype=torch.bool)


class Proposer(NamedTuple):
    propose: Callable[[Search, Tensor], Finds]
    #: Which sites can be its parents.
    suits: Callable[[Search, Tensor], Tensor]
    #: Whether a second try with the same parent differs from the first.
    random: bool = True
    #: Whether whole sheets can depend on it, so that it gets some tries whatever they cost.
    vital: bool = False
    #: Whether it sees cheaply that a try will find nothing, so that every parent can be tried.
    previews: bool = False
    #: Whether it moves along neutral directions, which no branch or splice can.
    neutral: bool = False


#: Simulation first, so that Newton's method has to solve only the rest.
PROPOSERS = {
    "slide": Proposer(slide, lambda search, sites: search.graph.stays_inside(sites)),
    "extend": Proposer(extend, _simulated, random=False),
    "kick": Proposer(kick, _unstable, vital=True),
    "branch": Proposer(branch, _unstable, vital=True, previews=True),
    "splice": Proposer(splice, _solved, previews=True),
    "settle": Proposer(settle, lambda search, sites: sites >= 0, neutral=True),
    "rewind": Proposer(rewind, _has_sources, vital=True),
    "close": Proposer(close, _solved),
    "shadow": Proposer(shadow, _shadowed, random=False),
}
