"""New arcs that leave a known orbit along its unstable manifold, and go on by simulation.

An *arc* is a stored piece of true orbit, and a *site* is a position on one. An orbit that starts
within a *jump*, a tiny defect, of a site shares that site's past. So it is on the invariant set as
soon as its future stays in the box too. Such an orbit is made in two parts:

1. Its *departure* begins in the past of a known site, the *parent*, and has parted from the known
   orbit by the time that it passes the parent. `kicked` makes one by simulation, and `aimed` by
   Newton's method.
2. `released` simulates on from there. An orbit that stays is kept as far as it has points that are
   new to the *pool*, the evenly spaced points found so far. One that leaves may still be joined to
   a known orbit that it passed.

The pool's *resolution* is the least distance of its points. An *e-folding time* is the number of
steps in which nearby orbits part by a factor e, and is 0 if none part. It is column 0 of an
`efolding` tensor, whose column 1 is the time in which they close in. A *window* is the part of the
parent's past that Newton's method solves again. It must be long enough for the change at the parent
to shrink to a jump at its start.

Sites are counted in ticks, `graph.tick` to a step. `Paths` is a batch of sequences that differ in
length, and its values may be points, sites, distances or flags.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..base.cube import confine, wrap
from ..orbits.graph import Arcs
from ..orbits.newton import Newton
from ..orbits.paths import Paths, batches, lifetimes, simulated
from . import rates
from .connections import joined
from .discoveries import Discoveries, NewArcs
from .flow_arcs import stay_between
from .scales import BATCH_POINTS, FIRST_RESOLUTION, SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search

#: The points of departures in one batch of kicks. It is less than a usual batch, since their
#: futures take memory too.
_KICK_BATCH_POINTS = BATCH_POINTS // 4
#: A batch has at least this many kicks however long they are, since orbits are simulated side by
#: side.
_FEWEST_KICKS = 32
#: The sizes of kicks are spread as if the e-folding time were at least this, so that none is lost
#: in rounding.
_SHORTEST_EFOLDING = 0.1
#: A kicked orbit is searched for new points for this many times as long as an aimed one, since it
#: is not known when it will come to a gap.
_KICK_SEARCH_FACTOR = 3
#: The steps for which a future is searched, beyond those that its rate calls for.
_SPARE_SEARCH_STEPS = 2
#: The change, in resolutions, that an aimed orbit is expected to make at its parent.
_AIMED_CHANGE = 2
#: A window of more steps than this is first tried at a shorter length. For a costly map the limit
#: is lower, down to `SHORT_ORBIT`.
_LONG_WINDOW = 8 * SHORT_ORBIT
#: A long window is first tried with at most this many steps.
_FIRST_WINDOW = 2 * SHORT_ORBIT
#: The first steps of Newton's method, for which a costly flow may use a rough integration.
_ROUGH_STEPS = 2
#: An orbit that ends more than this many resolutions from its target has missed it.
_MISS = 1 / 2
#: An orbit that ends within this many jumps of the known one has not left it.
_PARTED_IN_JUMPS = 2
#: The times at which an orbit that leaves the box is compared with the pool. More would find closer
#: passages, and cost more look-ups.
_RESCUE_SAMPLES = 24
#: Such an orbit is worth joining if it comes back to less than this share of its greatest distance.
_RESCUE_RETURN = 0.5


class Departure(NamedTuple):
    """A batch of m true orbits that have a past, but no future yet."""

    paths: Paths
    #: `(m,)`: the sites from which the paths start within a jump.
    origins: Tensor
    #: `(m, 2)`: the e-folding times in which nearby orbits part, and in which they close in.
    efolding: Tensor
    #: `(m,)`: whether a flow has stayed in the box between its samples so far.
    stays_inside: Tensor

    def take(self, which: Tensor) -> Departure:
        """Return the orbits with these indices or flags."""
        return Departure(
            self.paths[which], self.origins[which], self.efolding[which], self.stays_inside[which]
        )


def kicked(search: Search, parents: Tensor) -> Discoveries:
    """Move a point in the past of each of the `(m,)` parents by less than a jump, and simulate.

    The point is so far back that the move has grown to about one resolution at the parent.
    """
    efolding = search.graph.efolding(parents)
    steps = (efolding[:, 0] * math.log(search.pool.resolution / search.f.jump)).long()
    steps = rates.lookback(search, parents, steps)
    for batch in batches(steps, _KICK_BATCH_POINTS, fewest=_FEWEST_KICKS):
        departure = _kicked_departures(search, parents[batch], steps[batch], efolding[batch])
        searched_steps = _KICK_SEARCH_FACTOR * _spreading_steps(search, departure)
        yield from released(search, departure, searched_steps)


def aimed(search: Search, parents: Tensor, routes: Paths) -> Discoveries:
    """Yield orbits that share each parent's far past, and end as near its route's end as they can.

    A *route* is a guess of where the new orbit goes, from the parent's time on. It may be just one
    target point. Newton's method starts from the known past up to the step before the parent,
    followed by the route.

    Short windows of the past are tried first, since a parent may have inherited a slow rate from a
    part of the set that it has long left.
    """
    pool = search.pool
    efolding = search.graph.efolding(parents)[:, 0]
    steps = rates.windows(search, efolding, _AIMED_CHANGE * pool.resolution)
    steps = rates.lookback(search, parents, steps)
    most = max(search.scaled_for_cost(_LONG_WINDOW), SHORT_ORBIT)
    long = steps > most
    first_steps = steps.where(~long, min(_FIRST_WINDOW, most))
    departure, missed = _aimed_departures(search, parents, routes, first_steps)
    yield from released(search, departure, _spreading_steps(search, departure))

    # The full window is tried where the short one missed, and the target is still in a gap.
    rows = (long & missed).nonzero()[:, 0]
    rows = search.affordable(rows[pool.vacant(routes.tails[rows])], steps)
    if len(rows):
        departure = _aimed_departures(search, parents[rows], routes[rows], steps[rows])[0]
        yield from released(search, departure, _spreading_steps(search, departure))


def released(search: Search, departure: Departure, searched_steps: Tensor) -> Discoveries:
    """Simulate on from each departure, and look for new points in its first `searched_steps`.

    An orbit is kept as far as its last new point, if it then stays in the box for the longer of two
    times. One is the time in which a jump grows to the size of the box. The other is the search's
    `patience`, the steps that every simulated orbit must last to count as staying. An orbit that
    leaves sooner is joined to a known orbit that it passed on the way, if there is one.
    """
    f = search.f
    needed = rates.steps_to_grow(search, departure.efolding[:, 0], 1.0)
    futures, inside_so_far = simulated(f, departure.paths.tails, searched_steps.maximum(needed))
    searched = futures.cut(0, futures.counts.minimum(searched_steps + 1))
    is_new = Paths(torch.zeros_like(searched.values[:, 0], dtype=torch.bool), searched.counts)
    is_new.values[search.pool.vacant(searched.values)] = True
    last_new = is_new.last_time(is_new.values)

    useful = (last_new >= 0).nonzero()[:, 0]
    steps = needed[useful].clamp(min=search.findings.patience)
    last_new_points = searched.values[searched.first[useful] + last_new[useful]]
    _, stayed, inside_later = lifetimes(f, last_new_points, steps)
    lasts = stayed == steps
    kept, lost = useful[lasts], useful[~lasts]

    if len(kept):
        lasting = departure.take(kept)
        stays_inside = lasting.stays_inside & inside_so_far[kept] & inside_later[lasts]
        lasting = lasting._replace(stays_inside=stays_inside)
        lengths = last_new[kept] + 1
        yield _as_arcs(
            search, lasting, searched.cut(0, lengths, kept), is_new.cut(0, lengths, kept)
        )
    if len(lost):
        yield from _rescued(search, departure.take(lost), futures[lost])


def _kicked_departures(
    search: Search, parents: Tensor, steps: Tensor, efolding: Tensor
) -> Departure:
    """Kick the point so many `steps` before each parent, and return the orbits that stay."""
    f, graph, random, count = search.f, search.graph, search.random, len(parents)
    past = graph.walk(parents, steps, -1)
    origins = past.heads
    # Sizes that span one step's stretching reach every part of a fixed point's manifold.
    shrinking = random.uniform(count, 1) / efolding[:, :1].clamp(min=_SHORTEST_EFOLDING)
    sizes = f.jump * (-shrinking).exp()
    starts = graph.at(origins) + sizes * normalize(random.directions(count, f.dim), dim=1)
    paths, stays_inside = simulated(f, confine(starts.nan_to_num(), f.periodic), past.counts - 1)
    departure = Departure(paths, origins, efolding, stays_inside & graph.stays_inside(origins))
    return departure.take((paths.counts == past.counts) & graph.on_the_set(origins))


def _aimed_departures(
    search: Search, parents: Tensor, routes: Paths, steps: Tensor
) -> tuple[Departure, Tensor]:
    """Solve for orbits along the routes, with their starts pinned so many `steps` back.

    Returns those that are true and have left the known orbit, wherever they end. Also returns
    `(m,)` flags for the routes whose ends were missed.
    """
    f, graph, resolution = search.f, search.graph, search.pool.resolution
    sites = graph.walk(parents, steps, -1)
    known = graph.along(sites)
    guesses = known.cut(0, known.counts - 1).then(routes)
    tolerance = max(f.tolerance, f.accuracy)
    newton = Newton(tolerance, pin_start=True, reach=resolution, rough_steps=_ROUGH_STEPS)
    paths, arrived, _ = newton.solve(f, guesses, held=guesses.counts - 1)
    misses = wrap(paths.tails - routes.tails, f.periodic).norm(dim=1)
    missed = ~arrived | (misses > _MISS * resolution)

    # A departure starts at its last point that is within a jump of the known orbit.
    apart = rates.separation(search, paths, known)
    start = (apart.first_time(apart.values > f.jump) - 1).clamp(min=0)
    origins = sites.values[sites.first + start]
    efolding = graph.efolding(parents)
    efolding[:, 0] = rates.efolding_beside(search, apart, known.counts - 1, -1, efolding[:, 0])
    parted = (known.counts > 1) & (apart.tails > _PARTED_IN_JUMPS * f.jump)
    good = (arrived & parted & graph.on_the_set(origins)).nonzero()[:, 0]
    paths = paths.cut(start[good], (paths.counts - start)[good], good)
    departure = Departure(paths, origins[good], efolding[good], graph.stays_inside(origins[good]))
    return departure, missed


def _as_arcs(search: Search, departure: Departure, futures: Paths, is_new: Paths) -> NewArcs:
    """Return each departure with its future as one arc, whose end is left open.

    `is_new` flags the points of the futures that the pool has room for.
    """
    leads = departure.paths.cut(0, departure.paths.counts - 1)
    paths = leads.then(futures)
    future_rows = is_new.values.nonzero()[:, 0]
    future_rows = future_rows[search.pool.spaced(futures.values[future_rows])]
    shifts = paths.first + leads.counts - futures.first
    rows = future_rows + shifts[futures.owners[future_rows]]

    efolding = departure.efolding.clone()
    efolding[:, 0] = _parting_times(search, efolding[:, 0], futures)
    stays_inside = stay_between(search.f, paths, rows, departure.stays_inside)
    ends = (paths.counts - 1) * search.graph.tick
    return NewArcs(paths, Arcs.plain(ends, efolding, stays_inside, origin=departure.origins), rows)


def _parting_times(search: Search, inherited: Tensor, futures: Paths) -> Tensor:
    """Return the `(m,)` e-folding times in which orbits part from arcs with these futures.

    A short future keeps the time that it has `inherited`. A long one has a rate of its own, which
    a perturbed copy measures. If the copy does not part, a later orbit can only leave this one at a
    point before that future. The inherited time is then inflated, so that a window that is based on
    it is longer by about the future's length. Such a value is no true e-folding time. An inherited
    0, which means that no orbits part, is not inflated.
    """
    long = (futures.counts > rates.steps_to_grow(search, inherited, 1.0)).nonzero()[:, 0]
    measured = rates.efolding_by_perturbation(search, futures[long])
    efoldings_in_window = -math.log(search.f.jump)
    old = inherited[long]
    raised = torch.where(old > 0, old + futures.counts[long] / efoldings_in_window, old)
    times = inherited.clone()
    times[long] = torch.where(measured > 0, measured, raised).clamp(max=SLOWEST_EFOLDING)
    return times


def _rescued(search: Search, departure: Departure, futures: Paths) -> Discoveries:
    """Join the futures that leave the box to the known orbits that they passed on the way.

    Each is cut where it comes back closest to the pool, compared with how far from it it has been.
    """
    pool, leads = search.pool, departure.paths
    device = futures.counts.device
    shares = torch.linspace(0, 1, _RESCUE_SAMPLES, dtype=torch.float64, device=device)
    times = (shares * (futures.counts[:, None] - 1)).round().long()
    # A short future has the same point at several of these times, and it is looked up only once.
    sampled, inverse = (futures.first[:, None] + times).unique(return_inverse=True)
    distances, nearest = (column[inverse] for column in pool.nearest(futures.values[sampled]))
    ratios = (distances / distances.cummax(1).values).nan_to_num(1.0)
    best_ratios, best = ratios.min(1, keepdim=True)
    times, nearest = times.gather(1, best)[:, 0], nearest.gather(1, best)[:, 0]
    returning = (best_ratios[:, 0] < _RESCUE_RETURN).nonzero()[:, 0]
    rows = search.affordable(returning, leads.counts + times)
    if len(rows):
        middles = leads.cut(0, leads.counts[rows] - 1, rows).then(futures.cut(0, times[rows], rows))
        yield from joined(search, departure.origins[rows], middles, pool.sites[nearest[rows]])


def _spreading_steps(search: Search, departure: Departure) -> Tensor:
    """Return the `(m,)` steps in which the images of a gap spread over the whole set."""
    efoldings = -math.log(min(search.pool.resolution, FIRST_RESOLUTION))
    return (efoldings * departure.efolding[:, 0]).long() + _SPARE_SEARCH_STEPS
