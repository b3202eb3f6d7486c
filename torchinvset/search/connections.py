"""New arcs from one known orbit to another, with both ends pinned by Newton's method."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from ..orbits.graph import Arcs
from ..orbits.newton import Newton
from ..orbits.paths import Paths, lifetimes, simulated
from . import rates
from .discoveries import Find, Finds, shifted_ends, stay_between
from .scales import FEW, FIRST_RESOLUTION, SHORT_ORBIT
from .state import Search

_MISMATCH = 2 * FIRST_RESOLUTION  # the largest that a guess is expected to have


def joined(search: Search, sources: Tensor, middles: Paths, sinks: Tensor) -> Finds:
    """Orbits with the past of `sources` and the future of `sinks`, that follow `middles` between.

    A middle takes the place of its source's own point, and may be empty. Short windows are tried
    first, since a join need not disturb the weak directions that call for long ones. A middle that
    fails gets long ones too, since it may pass where orbits part more slowly than its parents'.
    """
    graph = search.graph
    apart = wrap(graph.at(sources) - graph.at(sinks), search.f.periodic).norm(dim=1)
    mismatch = (FEW * apart).nan_to_num().where(middles.counts == 0, 1.0).clamp(max=_MISMATCH)
    before = rates.windows(search, graph.efolding(sources)[:, 0], mismatch)
    after = rates.windows(search, graph.efolding(sinks)[:, 1], mismatch)
    before = (before - middles.counts // 2).maximum(before // 4 + 2)  # a middle damps changes too
    _prolong(search, sinks, after)
    long = before.maximum(after) > max(search.scaled_for_cost(4 * SHORT_ORBIT), SHORT_ORBIT)
    short = [steps.where(~long, steps.clamp(max=SHORT_ORBIT)) for steps in (before, after)]
    past, future = graph.walk(sources, short[0], -1), graph.walk(sinks, short[1], 1)
    find, arrived = _solved(search, past, middles, future)
    yield find
    before, after = (steps.where(long, 4 * steps) for steps in (before, after))
    if len(
        rows := search.affordable(
            (~arrived & (long | (middles.counts > 0))).nonzero()[:, 0], before + after
        )
    ):
        past = graph.walk(sources[rows], before[rows], -1)
        yield _solved(search, past, middles[rows], graph.walk(sinks[rows], after[rows], 1))[0]


def _prolong(search: Search, sites: Tensor, steps: Tensor) -> None:
    """Store more of the simulated futures that end within so many steps of these sites."""
    graph, patience = search.graph, search.findings.patience
    which, steps = graph.arc_of(sites), steps.clamp(max=patience)
    near = graph.simulated()[which] & (graph.arcs.end[which] - sites < steps * graph.tick)
    if near.any():
        which, most = which[near].unique(), int(steps[near].max())
        paths, whole = simulated(search.f, graph.at(graph.arcs.end[which]), most)
        stayed = lifetimes(search.f, paths.tails, torch.full_like(which, patience))[1]
        stays = (paths.counts > most) & (stayed == patience)
        graph.prolong(which[stays], paths[stays], whole[stays])


def _solved(search: Search, past: Paths, middles: Paths, future: Paths) -> tuple[Find, Tensor]:
    """The orbits from these sites of the `past` to those of the `future`, and which arrived."""
    f, graph = search.f, search.graph
    arrived = (past.counts > 1) & (future.counts > 1)
    rows = arrived.nonzero()[:, 0]
    past, middles, future = past.cut(0, past.counts[rows] - 1, rows), middles[rows], future[rows]
    guesses = graph.along(past).then(middles, graph.along(future))
    tolerance = max(f.tolerance, f.accuracy)
    newton = Newton(
        tolerance, pin_start=True, pin_end=True, shift=f.continuous, reach=_MISMATCH, rough_steps=2
    )
    paths, arrived[rows], durations = newton.solve(f, guesses)
    good = arrived[rows].nonzero()[:, 0]
    past, future, guesses, paths = (each[good] for each in (past, future, guesses, paths))
    return _trimmed(search, past, future, guesses, paths, durations[good]), arrived


def _trimmed(
    search: Search, past: Paths, future: Paths, guesses: Paths, paths: Paths, durations: Tensor
) -> Find:
    """Solved orbits as arcs, without the ends that are within a jump of the known orbits."""
    f, graph = search.f, search.graph
    leaves, arrives = past.counts - 1, paths.counts - future.counts
    behind = ahead = rates.separation(search, paths, guesses)
    if f.continuous:  # the future has slid along itself, by the shift of the last link
        slid = f(paths.values, durations[paths.owners]).roll(1, 0).nan_to_num(math.inf)
        ahead = rates.separation(search, Paths(slid, paths.counts), guesses)
    start = (behind.first_time(behind.values > f.jump) - 1).clamp(min=0).minimum(leaves)
    stop = (ahead.last_time(ahead.values > f.jump) + 1).clamp(arrives + 1, paths.counts - 1)
    origins = past.values[past.first + start]
    destinations = future.values[future.first + stop - arrives]
    parting = rates.efolding_beside(search, behind, leaves, -1, graph.efolding(origins)[:, 0])
    closing = rates.efolding_beside(search, ahead, arrives, 1, graph.efolding(destinations)[:, 1])

    # Only the middle, and what has moved, can be new.
    times, owners = paths.times, paths.owners
    middle = (times >= leaves[owners]) & (times <= arrives[owners])
    visible = (middle | (behind.values > search.pool.resolution / 4)) & (times < stop[owners])
    rows = Paths(visible, paths.counts).cut(start, stop - start + 1).values.nonzero()[:, 0]
    paths = paths.cut(start, stop - start + 1)
    rows = rows[search.pool.novel(paths.values[rows])]

    ends = shifted_ends(f, paths, durations, graph.tick)
    whole = stay_between(
        f, paths, rows, graph.stays_inside(origins) & graph.stays_inside(destinations)
    )
    efolding = torch.stack([parting, closing], 1)
    return Find(
        paths,
        Arcs.plain(ends, efolding, whole, origin=origins, destination=destinations),
        rows,
    )
