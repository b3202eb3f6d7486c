"""The proposers: ten ways to make new true orbits from the points that are known already.

The *pool* holds the evenly spaced points of the invariant set found so far, and its *resolution*
is their least distance. Each is known by its *site*, a position on an *arc*, which is a stored
piece of true orbit. A site is counted in *ticks*: one to a step for a map, and very many for a
flow. A *jump* is the tiny defect that is allowed where two arcs are joined.

Each arc has two *e-folding times*, in steps. Column 0 of `graph.efolding` is the time in which
nearby orbits part by a factor e, or 0 if none part. Column 1 is the time in which they close in.

A proposer takes `(m,)` sites as its *parents*, and yields discoveries for `admission.admit`. This
file makes the guesses, and other files turn them into arcs. `schedule.py` decides which proposer
runs, and on how many parents. To add one, write it here and enter it in `PROPOSERS`.

| proposer | what it fills |
|---|---|
| slide | a flow's trajectories between their samples |
| extend | attractors, and the way to them |
| kick | unstable manifolds |
| branch | weakly unstable directions beside strong ones |
| splice | chaotic saddles |
| settle | the levels of a conserved quantity |
| rewind | what a very stiff source feeds |
| close | saddles with a conserved quantity |
| shadow | repelling circles and tori |
| vary | the tori around a centre that has an unstable direction |
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.strided import Strided
from ..orbits.newton import nudged
from ..orbits.paths import Paths, simulated
from ..orbits.transitions import Transitions
from . import centre_orbits, cycle_arcs, departures, stationary_orbits
from .backward_orbits import rewound
from .branch_targets import targets_in_gaps, unit_vectors
from .connections import joined
from .discoveries import Discoveries, StoredSites
from .rates import preview_steps
from .scales import DISTANT, SHORT_ORBIT
from .state import Search

#: `slide` offers the points at these numbers of strides before and after a parent.
_SLIDE_PLACES = (-3, -2, -1, 1, 2, 3)
#: A stride of `slide` is this many resolutions long on average.
_SLIDE_STRIDE = 1.5
#: A stride of `slide` is `_SLIDE_STRIDE` resolutions, give or take `1 / _SLIDE_JITTER_DIVISOR`.
#: That is always more than one resolution, so that the pool has room for each point.
_SLIDE_JITTER_DIVISOR = 3
#: `slide` also offers this many points anywhere within a step of each parent, to reach holes that
#: are farther off.
_SLIDE_LEAPS = 2
#: `extend` simulates for at least this many steps, so that a short arc is worth the call.
_SHORTEST_EXTENSION = 32
#: `extend` simulates for at most this many steps, so that one arc does not take up a whole batch.
_LONGEST_EXTENSION = 4096
#: `extend` also simulates for at most `f.effort.longest // _EXTENSION_DIVISOR` steps, a share of
#: the longest run, so that one arc does not take up a whole batch.
_EXTENSION_DIVISOR = 16
#: A splice is previewed twice. Each number is the steps of Newton's method in that preview, and the
#: factor on its length. A preview errs more for distant partners, which the second one corrects.
_PREVIEW_ROUNDS = (1, 2)
#: The times, counted from a splice, at which its preview is searched for a new point.
_TIMES_AT_SPLICE = (0, -1, 1)
#: The nearest points from which a close partner is drawn. More give more kinds of splices, but
#: ones that are harder to solve.
_CLOSE_PARTNERS = 7
#: A distant partner is sought at least this many resolutions away, past the close ones.
_DISTANT_PARTNER_FROM = 2
#: `close` follows a partner's future for this many times as long as the parent's past, which gives
#: the orbit time to return.
_FUTURE_PER_PAST = 4
#: The typical size, in resolutions, of a move from a parent into a gap beside it.
_OFFSET = 2
#: An orbit that returns to within this many jumps of its start is taken for a cycle.
_RETURN_IN_JUMPS = 100
#: `shadow` works on at most this many arcs in one batch, since its long orbits are costly.
_SHADOWED_ARCS = 2
#: `shadow` starts this many long orbits along each arc. Each such orbit is costly.
_SHADOWING_STARTS = 16
#: An arc with more than this many points for each that the pool has room for has phases to spare.
_SPARE_PHASES = 4
#: A walk along such an arc may take a transition that misses by this much more than the best. It
#: is half the box, so the walk chooses freely among the near ones.
_FREE_CHOICE = 1.0


def slide(search: Search, parents: Tensor) -> Discoveries:
    """Offer points of a flow's trajectory between its samples: close by, and within a step."""
    graph, random, count = search.graph, search.random, len(parents)
    speeds = search.f.velocities(graph.at(parents)).norm(dim=1, keepdim=True)
    stride = _SLIDE_STRIDE + random.signed_uniform(count, 1) / _SLIDE_JITTER_DIVISOR
    distances = parents.new_tensor(_SLIDE_PLACES) * stride * search.pool.resolution
    near_times = (distances / speeds).clamp(-1, 1)
    times = torch.cat([near_times, random.signed_uniform(count, _SLIDE_LEAPS)], 1)
    sites = parents[:, None] + (times * graph.tick).long()
    arc = graph.arc_of(parents)[:, None]
    on_arc = (sites >= graph.arcs.begin[arc]) & (sites <= graph.arcs.end[arc])
    yield StoredSites(sites[on_arc])


def extend(search: Search, parents: Tensor) -> Discoveries:
    """Simulate on from the open end of each parent's arc, for about as long as the arc is."""
    graph = search.graph
    arcs = graph.arcs.take(graph.arc_of(parents).unique())
    longest = min(_LONGEST_EXTENSION, search.f.effort.longest // _EXTENSION_DIVISOR)
    steps = ((arcs.end - arcs.begin) // graph.tick).clamp(_SHORTEST_EXTENSION, longest)
    ends = Paths.of(graph.at(arcs.end)[:, None])
    departure = departures.Departure(ends, arcs.end, arcs.efolding, arcs.stays_inside)
    yield from departures.released(search, departure, steps)


def kick(search: Search, parents: Tensor) -> Discoveries:
    """Leave each parent's orbit along its most unstable direction, by simulation alone."""
    yield from departures.kicked(search, _dephased(search, parents))


def branch(search: Search, parents: Tensor) -> Discoveries:
    """Aim along the unstable manifold at a gap, by Newton's method, and simulate from there."""
    parents, targets = targets_in_gaps(search, _dephased(search, parents))
    if len(parents):
        yield from departures.aimed(search, parents, Paths.of(targets[:, None]))


def splice(search: Search, parents: Tensor) -> Discoveries:
    """Join one point's past to another point's future, which is what fills in a chaotic saddle."""
    partners = _partners(search, parents)
    swapped = search.random.signed_uniform(len(parents)) > 0
    origins = torch.where(swapped, partners, parents)
    destinations = torch.where(swapped, parents, partners)
    useful = (origins != destinations) & _is_unstable(search, origins)
    useful &= _has_stored_future(search, destinations)
    origins, destinations = origins[useful], destinations[useful]
    # Most splices give only points that the pool has, which a cheap preview shows.
    for effort in _PREVIEW_ROUNDS:
        rows = _promising_splices(search, origins, destinations, effort)
        if not len(rows):
            return
        origins, destinations = origins[rows], destinations[rows]
    no_middles = Paths(search.pool.points[:0], torch.zeros_like(origins))
    yield from joined(search, origins, no_middles, destinations)


def close(search: Search, parents: Tensor) -> Discoveries:
    """Close a splice of two orbits into a cycle, after moving it aside a little.

    A cycle is tied to no known orbit, so it need not share a conserved quantity with any.
    """
    graph = search.graph
    before = int(preview_steps(graph.efolding(parents)[:, 0]).median())
    after = _FUTURE_PER_PAST * before
    past = graph.walk(parents, torch.full_like(parents, before), -1)
    future = graph.walk(_partners(search, parents), torch.full_like(parents, after), 1)
    paths = graph.along(past.cut(0, past.counts - 1).then(future))
    orbits = paths.padded(before + after + 1) + _offsets(search, len(parents))[:, None]
    yield from cycle_arcs.near_returns(search, confine(orbits, search.f.periodic), paths.counts)


def settle(search: Search, parents: Tensor) -> Discoveries:
    """Simulate from a gap beside each parent, to reach the next level of a conserved quantity."""
    f, pool = search.f, search.pool
    starts = _starts_beside(search, parents)
    paths = simulated(f, starts[pool.novel(starts)], SHORT_ORBIT)[0]
    lasting = paths[paths.counts > SHORT_ORBIT].padded(SHORT_ORBIT + 1)
    later_halves = lasting[:, SHORT_ORBIT // 2 :]
    orbits = later_halves[pool.novel(later_halves[:, -1])]
    closest_returns = wrap(orbits[:, 1:] - orbits[:, :1], f.periodic).norm(dim=2).amin(1)
    periodic = closest_returns < _RETURN_IN_JUMPS * f.jump
    if periodic.any():
        yield from cycle_arcs.near_returns(search, orbits[periodic])
    ends = orbits[~periodic, -1]
    yield from stationary_orbits.settled(search, ends[pool.vacant(ends)])


def shadow(search: Search, parents: Tensor) -> Discoveries:
    """Solve more long orbits on a repelling circle or torus, along those that are known.

    No simulation stays on such a set, and no branch can change the phase of an orbit on it.
    """
    f, graph = search.f, search.graph
    for arc in graph.arc_of(parents).unique()[:_SHADOWED_ARCS, None]:
        points = graph.points[graph.stored_rows().take(arc).rows()]
        has_spare_phases = len(points) > _SPARE_PHASES * len(search.pool.spaced(points))
        if len(points) and not has_spare_phases:
            transitions = Transitions(Strided(f), points, _FREE_CHOICE, search.neighbors)
            starts = search.random.integers(len(transitions.points), _SHADOWING_STARTS)
            yield from stationary_orbits.shadowed(search, transitions, starts, f.noise)


def vary(search: Search, parents: Tensor) -> Discoveries:
    """Change the amplitudes of each parent's orbit around a centre, to reach the next torus."""
    yield from centre_orbits.vary_amplitudes(search, _starts_beside(search, parents))


def rewind(search: Search, parents: Tensor) -> Discoveries:
    """Run backward from a gap beside each parent, to a source that is too stiff to leave."""
    yield from rewound(search, _starts_beside(search, parents))


def _dephased(search: Search, sites: Tensor) -> Tensor:
    """Return the sites, with about half of a flow's moved back by a random part of a step.

    A site moves only if it then is still on its arc, and its trajectory stays in the box.
    """
    graph, random = search.graph, search.random
    if not search.f.continuous:
        return sites
    earlier = sites - random.integers(graph.tick, len(sites))
    allowed = graph.stays_inside(sites) & (earlier >= graph.arcs.begin[graph.arc_of(sites)])
    chosen = random.signed_uniform(len(sites)) > 0
    return torch.where(allowed & chosen, earlier, sites)


def _promising_splices(
    search: Search, origins: Tensor, destinations: Tensor, effort: int
) -> Tensor:
    """Return the indices of the splices whose preview has a point that is new to the pool.

    A preview is a short window around the splice, after `effort` steps of Newton's method. Its
    length grows with the effort too.
    """
    graph = search.graph
    past = graph.walk(origins, effort * preview_steps(graph.efolding(origins)[:, 0]), -1)
    past = past.cut(0, past.counts - 1)
    future = graph.walk(destinations, effort * preview_steps(graph.efolding(destinations)[:, 1]), 1)
    previews = nudged(search.f, graph.along(past.then(future)), effort)
    times = (past.counts[:, None] + past.counts.new_tensor(_TIMES_AT_SPLICE)).clamp(min=0)
    rows = previews.first[:, None] + times.minimum(previews.counts[:, None] - 1)
    novel = search.pool.novel(previews.values[rows.flatten()])
    return (novel // len(_TIMES_AT_SPLICE)).unique()


def _partners(search: Search, parents: Tensor) -> Tensor:
    """Return a site for each parent: for half of them a close one, and else one at any distance."""
    f, pool, random, count = search.f, search.pool, search.random, len(parents)
    points, rows = search.graph.at(parents), torch.zeros_like(parents)
    near = (random.signed_uniform(count) > 0) & (len(pool) > _CLOSE_PARTNERS + 1)
    if near.any():
        choices = random.integers(_CLOSE_PARTNERS, int(near.sum()), 1)
        rows[near] = pool.neighbours(points[near], _CLOSE_PARTNERS).gather(1, choices)[:, 0]
    # Differences of known points lie in the span of the set, however large the space is.
    first, second = pool.points[random.integers(len(pool), 2, count)]
    directions = unit_vectors(wrap(first - second, f.periodic)) + random.directions(count, f.dim)
    # The distances are even on a logarithmic scale, since a Cantor set has gaps of all sizes.
    distances = _DISTANT_PARTNER_FROM * pool.resolution * DISTANT ** random.uniform(count, 1)
    aims = points + distances * directions
    rows[~near] = pool.nearest(wrap(aims[~near], f.periodic))[1]
    return pool.sites[rows]


def _offsets(search: Search, count: int) -> Tensor:
    """Return `(count, d)` random moves that can lead from a point of the pool into a gap."""
    return _OFFSET * search.pool.resolution * search.random.directions(count, search.f.dim)


def _starts_beside(search: Search, parents: Tensor) -> Tensor:
    """Return `(m, d)` points of the box, one a little way from each parent."""
    points = search.graph.at(parents) + _offsets(search, len(parents))
    return confine(points, search.f.periodic)


# Each of the following tests returns `(m,)` flags for the sites that suit some proposer.


def _is_on_trajectory(search: Search, sites: Tensor) -> Tensor:
    """The arc is a flow's, and stays in the box between its samples."""
    return search.graph.stays_inside(sites)


def _has_simulated_future(search: Search, sites: Tensor) -> Tensor:
    """The arc has an open end, from which simulation goes on."""
    return search.graph.has_simulated_future()[search.graph.arc_of(sites)]


def _has_stored_future(search: Search, sites: Tensor) -> Tensor:
    """The arc's future is stored, as it must be where no simulation would stay."""
    return ~_has_simulated_future(search, sites)


def _is_unstable(search: Search, sites: Tensor) -> Tensor:
    """Some nearby orbits part from the arc."""
    return search.graph.efolding(sites)[:, 0] > 0


def _is_on_solved_stationary_orbit(search: Search, sites: Tensor) -> Tensor:
    """The arc comes from `stationary_orbits.shadowed`: it has steps past its end, but no family."""
    arcs, rows = search.graph.arcs, search.graph.arc_of(sites)
    return (arcs.overrun[rows] > 0) & ~arcs.neutral[rows]


def _all_if_sources_are_known(search: Search, sites: Tensor) -> Tensor:
    return torch.full_like(sites, bool(search.findings.sources), dtype=torch.bool)


def _all(search: Search, sites: Tensor) -> Tensor:
    return torch.ones_like(sites, dtype=torch.bool)


class Proposer(NamedTuple):
    """A proposer, and what the schedule has to know about it."""

    propose: Callable[[Search, Tensor], Discoveries]
    #: Says which sites can be its parents.
    suits: Callable[[Search, Tensor], Tensor]
    #: Whether a second try with the same parent differs from the first.
    random: bool = True
    #: Whether whole sheets of the set can depend on it, so that it gets some tries at any cost.
    essential: bool = False
    #: Whether it sees cheaply that a try will find nothing, so that every parent can be tried.
    previews: bool = False
    #: Whether it moves along neutral directions, which no branch or splice can.
    neutral: bool = False


#: The proposers get their first turns in this order. Simulation comes first, so that Newton's
#: method has to solve only the rest. Checkpoints hold these names.
PROPOSERS = {
    "slide": Proposer(slide, _is_on_trajectory),
    "extend": Proposer(extend, _has_simulated_future, random=False),
    "kick": Proposer(kick, _is_unstable, essential=True),
    "branch": Proposer(branch, _is_unstable, essential=True, previews=True),
    "splice": Proposer(splice, _has_stored_future, previews=True),
    "settle": Proposer(settle, _all, neutral=True),
    "rewind": Proposer(rewind, _all_if_sources_are_known, essential=True),
    "close": Proposer(close, _has_stored_future),
    "shadow": Proposer(shadow, _is_on_solved_stationary_orbit, random=False),
    "vary": Proposer(vary, centre_orbits.is_among_tori, essential=True, neutral=True),
}
