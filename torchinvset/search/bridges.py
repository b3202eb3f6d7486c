"""New stretches that leave a known orbit, and either stay by simulation or join another."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..box import confine, wrap
from ..orbits.graph import OPEN, Stretches
from ..orbits.newton import Newton
from ..orbits.paths import Paths, lifetimes, simulated
from .state import Find, Search

LONGEST_EFOLDING = 4096  # steps; one orbit is then 10^5 points long. A slower rate counts as neutral


_SHORT = 64  # steps each way, enough for multipliers outside about 2/3 to 3/2


class Departure(NamedTuple):
    """True orbits that start within a jump of their `origins`, with no future yet."""

    paths: Paths
    origins: Tensor
    efolding: Tensor
    whole: Tensor


def windows(search: Search, efolding: Tensor, size: float) -> Tensor:
    """How far to solve, for a change of this size to die away.

    A few windows are much longer. They find weak directions, and their offspring inherit the rate.
    """
    extra = search.random.uniform(len(efolding)).abs() ** (-1 / 2)
    return search.steps_to_grow((efolding * extra).clamp(max=LONGEST_EFOLDING), size)


def lookback(search: Search, sites: Tensor, steps: Tensor) -> Tensor:
    """So many steps, or for some sites more: back to where their stretch left its origin.

    Since then its orbits may only have closed in, as they do on the way from a source to a sink.
    """
    graph = search.graph
    age = (sites - graph.stretches.begin[graph.stretch_of(sites)]) // graph.tick
    farther = (age + steps // 4).clamp(steps, 4 * steps)
    return farther.where(search.random.uniform(len(sites)) > 1 / 3, steps)


def branched(search: Search, parents: Tensor, routes: Paths) -> Iterator[Find]:
    """Orbits with the far past of each parent, that pass as near the end of its route as they can.

    A route takes the place of its parent's own point. Short windows are tried first, as in `joined`.
    """
    radius = search.pool.resolution
    steps = lookback(search, parents, windows(search, search.graph.efolding(parents)[:, 0], 2 * radius))
    long = steps > 8 * _SHORT
    departure, missed = _departures(search, parents, routes, steps.where(~long, 2 * _SHORT))
    yield from released(search, departure, spreading_steps(search, departure))
    rows = (long & missed).nonzero()[:, 0]
    if len(rows := search.affordable(rows[search.pool.vacant(routes.tails[rows])], steps)):
        departure = _departures(search, parents[rows], routes[rows], steps[rows])[0]
        yield from released(search, departure, spreading_steps(search, departure))


def _departures(search: Search, parents: Tensor, routes: Paths, steps: Tensor) -> tuple[Departure, Tensor]:
    """Also says which did not get near."""
    f, graph, radius = search.f, search.graph, search.pool.resolution
    efolding, sites = graph.efolding(parents), graph.walk(parents, steps, -1)
    known = graph.along(sites)
    guesses = known.cut(0, known.counts - 1).then(routes)
    newton = Newton(max(f.tolerance, f.accuracy), pin_start=True, reach=radius)
    paths, arrived, _ = newton.solve(f, guesses, held=guesses.counts - 1)
    apart = wrap(paths.cut(0, known.counts).values - known.values, f.periodic).abs().amax(1)
    start = (known.first_time(apart > f.jump) - 1).clamp(min=0)
    lead, moved = known.counts - start, apart[known.spans.last]
    origins = sites.values[sites.first + start]
    good = (arrived & (lead > 1) & (moved > 2 * f.jump) & on_the_set(search, origins)).nonzero()[:, 0]
    efolding = torch.stack([_rate(search, Paths(apart, known.counts), known.counts - 1, -1, efolding[:, 0]), efolding[:, 1]], 1)
    missed = ~arrived | (wrap(paths.tails - routes.tails, f.periodic).norm(dim=1) > radius / 2)
    paths = paths.cut(start[good], (paths.counts - start)[good], good)
    return Departure(paths, origins[good], efolding[good], graph.whole(origins[good])), missed


def spreading_steps(search: Search, departure: Departure, times: int = 1) -> Tensor:
    """So many `times` the steps in which a gap's images spread over the whole set."""
    spreading = -math.log(min(search.pool.resolution, 0.1)) * departure.efolding[:, 0]
    return (times * spreading).long() + 2


def released(search: Search, departure: Departure, looks: Tensor) -> Iterator[Find]:
    """Simulate on, and look for new points in the first `looks` steps.

    An orbit that then stays is kept as far as its last new point. One that leaves is joined to a
    known orbit that it passed on the way, if there is one.
    """
    f, (lead, origins, efolding, whole) = search.f, departure
    needed = search.steps_to_grow(efolding[:, 0], 1.0)
    futures, stayed_between = simulated(f, lead.tails, looks.maximum(needed))
    seen = futures.cut(0, futures.counts.minimum(looks + 1))
    vacant = torch.zeros_like(seen.values[:, 0], dtype=torch.bool)
    vacant[search.pool.vacant_along(seen.values)] = True
    last = seen.last_time(vacant)
    new = (last >= 0).nonzero()[:, 0]
    steps = needed[new].clamp(min=search.findings.patience)
    _, stayed, stays_between = lifetimes(f, seen.values[seen.first[new] + last[new]], steps)
    kept, lost = new[stays := stayed == steps], new[~stays]

    before = lead.cut(0, lead.counts[kept] - 1, kept)
    paths = before.then(seen.cut(0, last[kept] + 1, kept))
    whole = whole[kept] & stayed_between[kept] & stays_between[stays]
    flags = Paths(vacant.new_zeros(len(before.values)), before.counts)
    flags = flags.then(Paths(vacant, seen.counts).cut(0, last[kept] + 1, kept))
    rows = flags.values.nonzero()[:, 0]
    rows = rows[search.pool.spaced(paths.values[rows])]
    ends = (paths.counts - 1) * search.graph.tick
    nowhere = torch.full_like(ends, OPEN)
    rates = efolding[kept]
    long = (last[kept] > needed[kept]).nonzero()[:, 0]
    measured = parting(search, seen.cut(0, last[kept[long]] + 1, kept[long]))
    # Where no twin parts, a new branch must start as far back as this one did.
    farther = rates[long, 0] + last[kept[long]] / -math.log(f.jump) * (rates[long, 0] > 0)
    rates[long, 0] = measured.where(measured > 0, farther).clamp(max=LONGEST_EFOLDING)
    yield bridge(search, paths, rows, ends, origins[kept], nowhere, rates, whole)

    times, destinations = _passages(search, futures[lost])
    rows = search.affordable(times.nonzero()[:, 0], lead.counts[lost] + times)
    lost, times, destinations = lost[rows], times[rows], destinations[rows]
    if len(lost):
        middles = lead.cut(0, lead.counts[lost] - 1, lost).then(futures.cut(0, times, lost))
        yield from joined(search, origins[lost], middles, destinations)


def joined(search: Search, sources: Tensor, middles: Paths, sinks: Tensor) -> Iterator[Find]:
    """Orbits with the past of `sources` and the future of `sinks`, that follow `middles` between.

    A middle takes the place of its source's own point, and may be empty. Short windows are tried
    first, since a join need not disturb the weak directions that call for long ones.
    """
    graph = search.graph
    before = windows(search, graph.efolding(sources)[:, 0], 0.1)
    after = windows(search, graph.efolding(sinks)[:, 1], 0.1)
    _prolong(search, sinks, after)
    long = before.maximum(after) > 4 * _SHORT
    short = [steps.where(~long, steps.clamp(max=_SHORT)) for steps in (before, after)]
    find, arrived = _joined(search, graph.walk(sources, short[0], -1), middles, graph.walk(sinks, short[1], 1))
    yield find
    rows = search.affordable((long & ~arrived).nonzero()[:, 0], before + after)
    if len(rows):
        past, future = graph.walk(sources[rows], before[rows], -1), graph.walk(sinks[rows], after[rows], 1)
        yield _joined(search, past, middles[rows], future)[0]


def _prolong(search: Search, sites: Tensor, steps: Tensor) -> None:
    """Store more of the simulated futures that end within so many steps of these sites."""
    graph = search.graph
    stretches, room = graph.stretch_of(sites), steps.clamp(max=search.findings.patience)
    near = graph.simulated()[stretches] & (graph.stretches.end[stretches] - sites < room * graph.tick)
    if not near.any():
        return
    stretches, most = stretches[near].unique(), int(room[near].max())
    paths, whole = simulated(search.f, graph.at(graph.stretches.end[stretches]), most)
    patience = torch.full_like(stretches, search.findings.patience)
    stays = (paths.counts > most) & (lifetimes(search.f, paths.tails, patience)[1] == patience)
    graph.prolong(stretches[stays], paths[stays], whole[stays])


def _joined(search: Search, past: Paths, middles: Paths, future: Paths) -> tuple[Find, Tensor]:
    f, graph, asked = search.f, search.graph, len(past)
    usable = ((past.counts > 1) & (future.counts > 1)).nonzero()[:, 0]
    past, middles, future = past.cut(0, past.counts[usable] - 1, usable), middles[usable], future[usable]
    guesses = graph.along(past).then(middles, graph.along(future))
    newton = Newton(max(f.tolerance, f.accuracy), pin_start=True, pin_end=True, shift=f.continuous, reach=0.1)
    paths, arrived, durations = newton.solve(f, guesses)
    good = arrived.nonzero()[:, 0]
    past, middles, future, guesses, paths = (p[good] for p in (past, middles, future, guesses, paths))
    durations, junction = durations[good], past.counts + middles.counts

    # Cut off the ends that are within a jump of the known orbits.
    behind = wrap(paths.values - guesses.values, f.periodic).abs().amax(1)
    ahead = _phased_distances(search, paths, guesses, durations) if f.continuous else behind
    start = (paths.first_time(behind > f.jump) - 1).clamp(min=0).minimum(past.counts - 1)
    stop = (paths.last_time(ahead > f.jump) + 1).maximum(junction + 1).minimum(paths.counts - 1)
    origins, destinations = past.values[past.first + start], future.values[future.first + stop - junction]
    growing = _rate(search, Paths(behind, paths.counts), past.counts - 1, -1, graph.efolding(origins)[:, 0])
    closing = _rate(search, Paths(ahead, paths.counts), junction, 1, graph.efolding(destinations)[:, 1])
    visible = (behind > search.pool.resolution / 4) | (
        (paths.times >= past.counts[paths.owners] - 1) & (paths.times <= junction[paths.owners])
    )
    visible = Paths(visible & (paths.times < stop[paths.owners]), paths.counts).cut(start, stop - start + 1)
    paths = paths.cut(start, stop - start + 1)
    if f.continuous:  # stored points are a whole T apart, wherever between them the stretch ends
        paths.values[paths.spans.last] = f(paths.values[paths.spans.last - 1]).nan_to_num().clamp(-2, 2)
    ends = (paths.counts - 2) * graph.tick + (durations * graph.tick).round().long()
    rows = visible.values.nonzero()[:, 0]
    rows = rows[search.pool.novel(paths.values[rows])]
    whole = graph.whole(origins) & graph.whole(destinations)
    find = bridge(search, paths, rows, ends, origins, destinations, torch.stack([growing, closing], 1), whole)
    return find, arrived.new_zeros(asked).index_copy_(0, usable, arrived)


def bridge(
    search: Search, paths: Paths, novel: Tensor, ends: Tensor, origins: Tensor,
    destinations: Tensor, efolding: Tensor, whole: Tensor,
) -> Find:  # fmt: skip
    zero = torch.zeros_like(ends)
    whole = stays_between(search, paths, novel, whole)
    return Find(paths, Stretches(zero, ends, origins, destinations, zero, whole, efolding, zero > 0, zero > 0), novel)


def stays_between(search: Search, paths: Paths, novel: Tensor, asked: Tensor) -> Tensor:
    """Which of the `asked` paths with a `novel` row stay in the box between their points too."""
    result = torch.zeros_like(asked)
    if search.f.continuous:
        result[paths.owners[novel]] = True
        which = (result := result & asked).nonzero()[:, 0]
        links = paths.cut(0, paths.counts[which] - 1, which)
        result[which] = links.first_time(~search.f.stays_inside(links.values)) == links.counts
    return result


def parting(search: Search, paths: Paths) -> Tensor:
    """The e-folding time in which a twin parts from each true orbit, or 0 if it does not."""
    f, size = search.f, max(1e-3, 100 * search.f.jump)  # shear alone does not take it this far
    kicks = f.jump * search.random.directions(len(paths), f.dim)
    twins = simulated(f, confine(paths.heads + kicks, f.periodic), paths.counts - 1)[0]
    apart = wrap(twins.values - paths.cut(0, twins.counts).values, f.periodic).abs().amax(1)
    time = twins.first_time(apart > size)
    return (time.double() / math.log(size / f.jump)).where(time < paths.counts, 0.0)


def on_the_set(search: Search, sites: Tensor) -> Tensor:
    """A site between two samples is only if its whole trajectory stays in the box."""
    return (sites % search.graph.tick == 0) | search.graph.whole(sites)


def _rate(search: Search, apart: Paths, junction: Tensor, side: int, inherited: Tensor) -> Tensor:
    """The e-folding time in which two orbits close in on one `side` of a junction, if it shows.

    It is taken well above the size of a jump, which the noise of a solve can reach too.
    """
    size, times = apart.values[apart.first + junction], apart.times
    level = (size * search.f.jump).sqrt()
    close = (apart.values <= level[apart.owners]) & (side * (times - junction[apart.owners]) > 0)
    steps = apart.first_time(close) - junction if side > 0 else junction - apart.last_time(close)
    growth = (size / level).log()
    return torch.where(growth > 2, (steps / growth).clamp(max=LONGEST_EFOLDING), inherited)


def _phased_distances(search: Search, paths: Paths, guesses: Paths, durations: Tensor) -> Tensor:
    """How far each point of the guesses is from the orbit, given the shift of its last link."""
    shifted = search.f(paths.values, durations[paths.owners]).roll(1, 0)
    return wrap(shifted - guesses.values, search.f.periodic).abs().amax(1).nan_to_num(math.inf)


def _passages(search: Search, paths: Paths) -> tuple[Tensor, Tensor]:
    """When each path best comes back to the pool, or 0 if it does not; and the site there."""
    shares = torch.linspace(0, 1, 24, dtype=torch.float64, device=paths.counts.device)
    times = (shares * (paths.counts[:, None] - 1)).round().long()
    rows, inverse = (paths.first[:, None] + times).unique(return_inverse=True)
    distances, nearest = (part[inverse] for part in search.pool.nearest(paths.values[rows]))
    ratios, best = (distances / distances.cummax(1).values).nan_to_num(1.0).min(1, keepdim=True)
    found = times.gather(1, best) * (ratios < 0.5)
    return found[:, 0], search.pool.sites[nearest.gather(1, best)[:, 0]]
