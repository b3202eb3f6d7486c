"""The ways to new points, from parents in the pool. Each gives what it found, and changes nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..box import confine, wrap
from ..orbits.links import Links, Strided
from ..orbits.newton import nudged
from ..orbits.paths import Paths, simulated
from . import bridges, roots
from .state import Find, Search, Sites

_PREVIEW = 3.0  # e-folding times each way, in which an orbit shows where it will land
_GLANCE = 64  # steps in which most starts leave or fall onto known ground
_DISTANT = 100  # resolutions: a splice reaches this far for a partner, to other clusters of a dust

#: New stretches; sites of old ones; or the points of orbits that stayed undecided.
Outcome = Find | Sites | Tensor


def slide(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """Points of a flow's trajectory between its samples."""
    graph, random, count = search.graph, search.random, len(parents)
    speeds = search.f.velocities(graph.at(parents)).norm(dim=1, keepdim=True)
    # Close by on either side, and anywhere within a step.
    strides = parents.new_tensor([-3, -2, -1, 1, 2, 3]) * (1.5 + random.uniform(count, 1) / 3)
    near = (strides * search.pool.resolution / speeds).clamp(-1, 1)
    sites = parents[:, None] + (torch.cat([near, random.uniform(count, 2)], 1) * graph.tick).long()
    table, stretch = graph.stretches, graph.stretch_of(parents)[:, None]
    yield Sites(sites[(sites >= table.begin[stretch]) & (sites <= table.end[stretch])])


def extend(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """Simulate on from the open end of each parent's stretch."""
    graph = search.graph
    table = graph.stretches.take(graph.stretch_of(parents).unique())
    looks = ((table.end - table.begin) // graph.tick).clamp(32, min(4096, search.longest // 16))
    ends = Paths(graph.at(table.end), torch.ones_like(looks))
    yield from bridges.released(search, bridges.Departure(ends, table.end, table.efolding, table.whole), looks)


def kick(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """Move an ancestor by less than a jump, and simulate. The orbits part near the parent."""
    f, graph, random = search.f, search.graph, search.random
    parents, efolding = _dephased(search, parents), graph.efolding(parents)
    steps = (efolding[:, 0] * math.log(search.pool.resolution / f.jump)).long()
    past = graph.walk(parents, bridges.lookback(search, parents, steps), -1)
    usable = bridges.on_the_set(search, past.heads).nonzero()[:, 0]
    origins, steps, efolding = past.heads[usable], past.counts[usable] - 1, efolding[usable]
    # Sizes that span one step's stretching reach every part of a fixed point's manifold.
    sizes = f.jump * (-random.uniform(len(steps), 1).abs() / efolding[:, :1].clamp(min=0.1)).exp()
    starts = graph.at(origins) + sizes * normalize(random.directions(len(steps), f.dim), dim=1)
    leads, whole = simulated(f, confine(starts, f.periodic), steps)
    stayed = (leads.counts > steps).nonzero()[:, 0]
    whole = whole & graph.whole(origins)
    departure = bridges.Departure(leads[stayed], origins[stayed], efolding[stayed], whole[stayed])
    yield from bridges.released(search, departure, bridges.spreading_steps(search, departure, 3))


def branch(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """Aim along the unstable manifold at a gap, by Newton's method, and simulate from there."""
    pool, parents = search.pool, _dephased(search, parents)
    targets = _unstable_targets(search, parents)
    rows = pool.vacant(targets.flatten(0, 1), search.gap)
    rows = search.random.some(rows, len(rows))
    rows = rows[pool.spaced(targets.flatten(0, 1)[rows], 2 * pool.resolution)]
    if len(rows):
        routes = Paths.of(targets.flatten(0, 1)[rows, None])
        yield from bridges.branched(search, parents[rows // 2], routes)


def splice(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """One point's past with a nearby point's future, which is what fills in a chaotic saddle."""
    graph, pool = search.graph, search.pool
    partners = _partners(search, parents)
    swapped = search.random.uniform(len(parents)) > 0
    sources, sinks = partners.where(swapped, parents), parents.where(swapped, partners)
    useful = (sources != sinks) & ~_simulable(search, sinks) & _unstable(search, sources)
    sources, sinks = sources[useful], sinks[useful]
    past = graph.walk(sources, _preview_steps(graph.efolding(sources)[:, 0]), -1)
    past = past.cut(0, past.counts - 1)
    future = graph.walk(sinks, _preview_steps(graph.efolding(sinks)[:, 1]), 1)
    previews = nudged(search.f, graph.along(past.then(future)))
    rows = pool.novel(previews.values[previews.first + past.counts])
    if len(rows):
        yield from bridges.joined(search, sources[rows], Paths(pool.points[:0], rows * 0), sinks[rows])


def close(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """Cycles beside a splice. They need not share a conserved quantity with any known orbit."""
    graph, f = search.graph, search.f
    steps = int(_preview_steps(graph.efolding(parents)[:, 0]).median())
    past = graph.walk(parents, torch.full_like(parents, steps), -1)
    future = graph.walk(_partners(search, parents), torch.full_like(parents, 4 * steps), 1)
    paths = graph.along(past.cut(0, past.counts - 1).then(future))
    times = torch.arange(5 * steps + 1, device=parents.device).minimum(paths.counts[:, None] - 1)
    orbits = paths.values[paths.first[:, None] + times] + _offsets(search, len(parents))[:, None]
    yield from roots.closed(search, confine(orbits, f.periodic), paths.counts)


def settle(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """Simulate from a gap nearby, which reaches the next level of a conserved quantity."""
    f, pool = search.f, search.pool
    starts = confine(search.graph.at(parents) + _offsets(search, len(parents)), f.periodic)
    paths = simulated(f, starts[pool.novel(starts)], _GLANCE)[0]
    orbits = paths[paths.counts > _GLANCE].values.view(-1, _GLANCE + 1, f.dim)[:, _GLANCE // 2 :]
    orbits = orbits[pool.novel(orbits[:, -1])]
    periodic = wrap(orbits[:, 1:] - orbits[:, :1], f.periodic).norm(dim=2).amin(1) < 100 * f.jump
    if periodic.any():
        yield from roots.closed(search, orbits[periodic])
    yield from roots.settled(search, orbits[~periodic, -1][pool.vacant(orbits[~periodic, -1])])


def shadow(search: Search, parents: Tensor) -> Iterator[Outcome]:
    """More orbits of a repelling circle or torus, whose phases no branch can change."""
    graph = search.graph
    for stretch in graph.stretch_of(parents).unique()[:, None][:2]:
        points = graph.points[graph.steps().take(stretch).rows()]
        if 4 * len(search.pool.spaced(points)) < len(points):  # it has phases to spare
            continue
        links = Links(Strided(search.f), points, 1.0, search.neighbors)
        yield from roots.shadowed(search, links, search.random.integers(len(links.points), 16), 1e-12)


def _dephased(search: Search, sites: Tensor) -> Tensor:
    """Half of a flow's sites, moved back along their trajectories by a part of a step."""
    graph, random = search.graph, search.random
    if not search.f.continuous:
        return sites
    earlier = sites - random.integers(graph.tick, len(sites))
    stays = graph.whole(sites) & (earlier >= graph.stretches.begin[graph.stretch_of(sites)])
    return earlier.where(stays & (random.uniform(len(sites)) > 0), sites)


def _unstable_targets(search: Search, parents: Tensor) -> Tensor:
    """`(B, 2, d)` places on either side of each parent.

    A short stretch of the past projects a random offset onto the directions that it can reach.
    """
    f, graph, radius = search.f, search.graph, search.pool.resolution
    window = graph.along(graph.walk(parents, _preview_steps(graph.efolding(parents)[:, 0]), -1))
    points = window.tails
    offsets = search.random.directions(len(parents), f.dim)
    if len(search.pool) > 2:  # half lie along the set, which may be a small part of the manifold
        along = wrap(search.pool.neighbour(points[::2]) - points[::2], f.periodic)
        offsets[::2] = normalize(along, dim=1, eps=1e-300)
    window.values[window.spans.last] += radius * offsets
    ways = wrap(nudged(f, window).tails - points, f.periodic)
    along = normalize(f.velocities(points), dim=1, eps=radius * 1e-3)
    ways = normalize(ways - along * (ways * along).sum(1, keepdim=True), dim=1, eps=1e-300)
    lengths = search.gap * (1.1 + 2 * search.random.uniform(len(parents), 1).square())
    return confine(points[:, None] + torch.stack([ways, -ways], 1) * lengths[:, None], f.periodic)


def _partners(search: Search, parents: Tensor) -> Tensor:
    """Sites at all distances from the parents, most of them close."""
    pool, random, count = search.pool, search.random, len(parents)
    points = search.graph.at(parents)
    # Differences of known points lie in the span of the set, however large the space is.
    spans = pool.points[random.integers(len(pool), count)] - pool.points[random.integers(len(pool), count)]
    lengths = 2 * pool.resolution * _DISTANT ** random.uniform(count, 1).square()
    ways = normalize(wrap(spans, search.f.periodic), dim=1) + random.directions(count, search.f.dim)
    return pool.sites[pool.nearest(wrap(points + lengths * ways, search.f.periodic))[1]]


def _offsets(search: Search, count: int) -> Tensor:
    return 2 * search.pool.resolution * search.random.directions(count, search.f.dim)


def _preview_steps(efolding: Tensor) -> Tensor:
    return (_PREVIEW * efolding).ceil().clamp(2, 32).long()


def _simulable(search: Search, sites: Tensor) -> Tensor:
    return search.graph.simulated()[search.graph.stretch_of(sites)]


def _unstable(search: Search, sites: Tensor) -> Tensor:
    return search.graph.efolding(sites)[:, 0] > 0


def _solved_root(search: Search, sites: Tensor) -> Tensor:
    return search.graph.stretches.overrun[search.graph.stretch_of(sites)] > 0


def _any(search: Search, sites: Tensor) -> Tensor:
    return sites >= 0


class Proposer(NamedTuple):
    propose: Callable[[Search, Tensor], Iterator[Outcome]]
    #: Which sites can be its parents.
    suits: Callable[[Search, Tensor], Tensor]
    #: Whether a second try with the same parent differs from the first.
    random: bool = True
    #: Tries without a find that it gets whatever they cost, if whole sheets can depend on it.
    persistence: int = 0


#: Simulation first, so that Newton's method has to solve only the rest.
PROPOSERS = {
    "slide": Proposer(slide, lambda search, sites: search.graph.whole(sites)),
    "extend": Proposer(extend, _simulable, random=False),
    "kick": Proposer(kick, _unstable, persistence=32),
    "branch": Proposer(branch, _unstable, persistence=32),
    "splice": Proposer(splice, lambda search, sites: ~_simulable(search, sites)),
    "settle": Proposer(settle, _any),
    "close": Proposer(close, lambda search, sites: ~_simulable(search, sites)),
    "shadow": Proposer(shadow, _solved_root, random=False),
}
