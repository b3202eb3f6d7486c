"""New arcs that leave a known orbit along its unstable manifold, and go on by simulation."""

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
from .discoveries import Find, Finds, stay_between
from .scales import BATCH_POINTS, FEW, FIRST_RESOLUTION, SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search


class Departure(NamedTuple):
    """True orbits that start within a jump of their `origins`, with no future yet."""

    paths: Paths
    origins: Tensor
    efolding: Tensor
    stays_inside: Tensor

    def take(self, which: Tensor) -> Departure:
        return Departure(self.paths[which], *(column[which] for column in self[1:]))


def kicked(search: Search, parents: Tensor) -> Finds:
    """Move an ancestor by less than a jump, and simulate. The orbits part near the parent."""
    efolding = search.graph.efolding(parents)
    steps = (efolding[:, 0] * math.log(search.pool.resolution / search.f.jump)).long()
    steps = rates.lookback(search, parents, steps)
    for part in batches(steps, BATCH_POINTS // 4, fewest=4 * FEW):
        yield from _kicked(search, parents[part], steps[part], efolding[part])


def _kicked(search: Search, parents: Tensor, steps: Tensor, efolding: Tensor) -> Finds:
    f, graph, random = search.f, search.graph, search.random
    past = graph.walk(parents, steps, -1)
    # Sizes that span one step's stretching reach every part of a fixed point's manifold.
    sizes = f.jump * (-random.uniform(len(parents), 1).abs() / efolding[:, :1].clamp(min=0.1)).exp()
    starts = graph.at(past.heads) + sizes * normalize(random.directions(len(parents), f.dim), dim=1)
    leads, whole = simulated(f, confine(starts.nan_to_num(), f.periodic), past.counts - 1)
    departure = Departure(leads, past.heads, efolding, whole & graph.stays_inside(past.heads))
    departure = departure.take((leads.counts == past.counts) & graph.on_the_set(past.heads))
    yield from released(search, departure, 3 * _spreading_steps(search, departure))


def aimed(search: Search, parents: Tensor, routes: Paths) -> Finds:
    """Orbits with the far past of each parent, that pass as near the end of its route as they can.

    A route takes the place of its parent's own point. Short windows are tried first, since a
    parent may have inherited a slow rate from a part of the set that it has long left.
    """
    steps = rates.windows(search, search.graph.efolding(parents)[:, 0], 2 * search.pool.resolution)
    steps = rates.lookback(search, parents, steps)
    long = steps > (most := max(search.scaled_for_cost(FEW * SHORT_ORBIT), SHORT_ORBIT))
    departure, missed = _departures(
        search, parents, routes, steps.where(~long, min(2 * SHORT_ORBIT, most))
    )
    yield from released(search, departure, _spreading_steps(search, departure))
    rows = (long & missed).nonzero()[:, 0]
    if len(rows := search.affordable(rows[search.pool.vacant(routes.tails[rows])], steps)):
        departure = _departures(search, parents[rows], routes[rows], steps[rows])[0]
        yield from released(search, departure, _spreading_steps(search, departure))


def _departures(
    search: Search, parents: Tensor, routes: Paths, steps: Tensor
) -> tuple[Departure, Tensor]:
    """Solve with a start pinned so many steps back. Also says which did not get near."""
    f, graph, radius = search.f, search.graph, search.pool.resolution
    sites = graph.walk(parents, steps, -1)
    known = graph.along(sites)
    guesses = known.cut(0, known.counts - 1).then(routes)
    newton = Newton(max(f.tolerance, f.accuracy), pin_start=True, reach=radius, rough_steps=2)
    paths, arrived, _ = newton.solve(f, guesses, held=guesses.counts - 1)
    missed = ~arrived | (wrap(paths.tails - routes.tails, f.periodic).norm(dim=1) > radius / 2)

    apart = rates.separation(search, paths, known)
    start = (apart.first_time(apart.values > f.jump) - 1).clamp(min=0)
    origins, efolding = sites.values[sites.first + start], graph.efolding(parents)
    efolding[:, 0] = rates.efolding_beside(search, apart, known.counts - 1, -1, efolding[:, 0])
    parted = (known.counts > 1) & (apart.tails > 2 * f.jump)
    good = (arrived & parted & graph.on_the_set(origins)).nonzero()[:, 0]
    paths = paths.cut(start[good], (paths.counts - start)[good], good)
    return Departure(
        paths, origins[good], efolding[good], graph.stays_inside(origins[good])
    ), missed


def released(search: Search, departure: Departure, looks: Tensor) -> Finds:
    """Simulate on, and look for new points in the first `looks` steps.

    An orbit that then stays is kept as far as its last new point. One that leaves is joined to a
    known orbit that it passed on the way, if there is one.
    """
    f, needed = search.f, rates.steps_to_grow(search, departure.efolding[:, 0], 1.0)
    futures, stayed_between = simulated(f, departure.paths.tails, looks.maximum(needed))
    seen = futures.cut(0, futures.counts.minimum(looks + 1))
    vacant = Paths(torch.zeros_like(seen.values[:, 0], dtype=torch.bool), seen.counts)
    vacant.values[search.pool.vacant(seen.values)] = True
    last = vacant.last_time(vacant.values)
    new = (last >= 0).nonzero()[:, 0]
    steps = needed[new].clamp(min=search.findings.patience)
    _, stayed, stays_between = lifetimes(f, seen.values[seen.first[new] + last[new]], steps)
    kept, lost = new[stays := stayed == steps], new[~stays]
    if len(kept):
        lasting = departure.take(kept)
        lasting = lasting._replace(
            stays_inside=lasting.stays_inside & stayed_between[kept] & stays_between[stays]
        )
        yield _kept(
            search, lasting, *(each.cut(0, last[kept] + 1, kept) for each in (seen, vacant))
        )
    if len(lost):
        yield from _rescued(search, departure.take(lost), futures[lost])


def _kept(search: Search, departure: Departure, futures: Paths, vacant: Paths) -> Find:
    leads = departure.paths.cut(0, departure.paths.counts - 1)
    paths = leads.then(futures)
    rows = vacant.values.nonzero()[:, 0]
    rows = rows[search.pool.spaced(futures.values[rows])]
    rows += (paths.first + leads.counts - futures.first)[futures.owners[rows]]

    # A long future has its own rate. If no twin parts from it, a branch must start before it.
    efolding, parting = departure.efolding, departure.efolding[:, 0]
    long = (futures.counts > rates.steps_to_grow(search, parting, 1.0)).nonzero()[:, 0]
    measured = rates.efolding_by_perturbation(search, futures[long])
    farther = parting[long] - futures.counts[long] / math.log(search.f.jump) * (parting[long] > 0)
    parting[long] = measured.where(measured > 0, farther).clamp(max=SLOWEST_EFOLDING)

    whole = stay_between(search.f, paths, rows, departure.stays_inside)
    ends = (paths.counts - 1) * search.graph.tick
    return Find(paths, Arcs.plain(ends, efolding, whole, origin=departure.origins), rows)


def _rescued(search: Search, departure: Departure, futures: Paths) -> Finds:
    """Join each future to the pool where it best comes back to it, for how far it has been."""
    pool, leads = search.pool, departure.paths
    shares = torch.linspace(0, 1, 3 * FEW, dtype=torch.float64, device=futures.counts.device)
    times = (shares * (futures.counts[:, None] - 1)).round().long()
    rows, inverse = (futures.first[:, None] + times).unique(return_inverse=True)
    distances, nearest = (part[inverse] for part in pool.nearest(futures.values[rows]))
    ratios, best = (distances / distances.cummax(1).values).nan_to_num(1.0).min(1, keepdim=True)
    times, nearest = times.gather(1, best)[:, 0], nearest.gather(1, best)[:, 0]
    if len(rows := search.affordable((ratios[:, 0] < 0.5).nonzero()[:, 0], leads.counts + times)):
        middles = leads.cut(0, leads.counts[rows] - 1, rows).then(futures.cut(0, times[rows], rows))
        yield from joined(search, departure.origins[rows], middles, pool.sites[nearest[rows]])


def _spreading_steps(search: Search, departure: Departure) -> Tensor:
    """The steps in which a gap's images spread over the whole set."""
    growth = -math.log(min(search.pool.resolution, FIRST_RESOLUTION))
    return (growth * departure.efolding[:, 0]).long() + 2
