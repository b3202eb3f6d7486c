"""New arcs from one known orbit to another, with both ends pinned by Newton's method.

An *arc* is a stored piece of true orbit, and a *site* is a position on one. Take the past of one
site, the *origin*, and the future of another, the *destination*, perhaps with a guessed *middle*
between them. That is a pseudo-orbit whose only large defects are in the middle. If the dynamics
is hyperbolic, a true orbit shadows it, and differs from the known orbits less and less toward both
ends. Newton's method finds that orbit on a *window* that is long enough for the difference to fall
below a *jump*, the tiny defect that is allowed where arcs are joined. The part that differs by
more is stored as a new arc, which inherits its past and its future from the known orbits.

This is how the search fills a chaotic saddle, on which no simulation stays. An arc is kept only
if it has a point that is new to the *pool*, the evenly spaced points found so far.

Sites are counted in ticks, `graph.tick` to a step. `graph.efolding` has two columns: the steps in
which nearby orbits part by a factor e, or 0 if none part, and the steps in which they close in.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from ..orbits.graph import Arcs
from ..orbits.newton import Newton
from ..orbits.paths import Paths, lifetimes, simulated
from . import rates
from .discoveries import Discoveries, NewArcs
from .flow_arcs import shifted_ends, stay_between
from .scales import SHORT_ORBIT
from .state import Search

#: The largest change, in inner coordinates, that a guess is expected to need.
_LARGEST_CHANGE = 0.1
#: The change that a guess with no middle is expected to need, as a multiple of the distance between
#: its two sites. It is generous, since a window that is too short fails.
_CHANGE_PER_DISTANCE = 8
#: A middle damps changes too, so one step of the past is saved for so many steps of the middle.
_MIDDLE_STEPS_PER_SAVED = 2
#: However long the middle is, a past that would have `before` steps without it keeps at least
#: `before // _KEPT_PAST_DIVISOR + _KEPT_PAST_STEPS` of them.
_KEPT_PAST_DIVISOR = 4
#: The past in a window is given at least this many steps, however fast orbits part.
_KEPT_PAST_STEPS = 2
#: A window with more steps than this on one side is first tried at the length of a short orbit.
_LONG_WINDOW = 4 * SHORT_ORBIT
#: The factor by which the window of a failed middle is lengthened for its second attempt.
_RETRY_FACTOR = 4
#: The first steps of Newton's method, for which a costly flow may use a rough integration.
_ROUGH_STEPS = 2
#: A point that has moved from a known orbit by less than this many resolutions is not tested for
#: being new, which saves look-ups.
_VISIBLE_MOVE = 1 / 4


def joined(search: Search, origins: Tensor, middles: Paths, destinations: Tensor) -> Discoveries:
    """Yield orbits with the pasts of the `origins` and the futures of the `destinations`.

    Both are `(m,)` sites. Each guess is the known past up to the step before the origin, then its
    path of `middles`, which may be empty, and then the destination and its future.

    Short windows are tried first, since a join need not disturb the weak directions that call for
    long ones. A middle that fails gets a longer window too, since it may pass where orbits part
    more slowly than they do at its ends.
    """
    graph = search.graph
    before, after = _window_steps(search, origins, middles, destinations)
    _prolong(search, destinations, after)
    long = before.maximum(after) > max(search.scaled_for_cost(_LONG_WINDOW), SHORT_ORBIT)
    past = graph.walk(origins, torch.where(long, before.clamp(max=SHORT_ORBIT), before), -1)
    future = graph.walk(destinations, torch.where(long, after.clamp(max=SHORT_ORBIT), after), 1)
    arcs, arrived = _solved(search, past, middles, future)
    yield arcs

    before = torch.where(long, before, _RETRY_FACTOR * before)
    after = torch.where(long, after, _RETRY_FACTOR * after)
    worth_retrying = ~arrived & (long | (middles.counts > 0))
    rows = search.affordable(worth_retrying.nonzero()[:, 0], before + after)
    if len(rows):
        past = graph.walk(origins[rows], before[rows], -1)
        future = graph.walk(destinations[rows], after[rows], 1)
        yield _solved(search, past, middles[rows], future)[0]


def _window_steps(
    search: Search, origins: Tensor, middles: Paths, destinations: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the `(m,)` steps to solve for before each origin, and after each destination.

    A change dies away into the past as fast as orbits part at the origin (column 0 of `efolding`),
    and into the future as fast as they close in at the destination (column 1).
    """
    graph = search.graph
    apart = wrap(graph.at(origins) - graph.at(destinations), search.f.periodic).norm(dim=1)
    change = (_CHANGE_PER_DISTANCE * apart).nan_to_num().clamp(max=_LARGEST_CHANGE)
    change = change.where(middles.counts == 0, _LARGEST_CHANGE)
    before = rates.windows(search, graph.efolding(origins)[:, 0], change)
    after = rates.windows(search, graph.efolding(destinations)[:, 1], change)
    shortened = before - middles.counts // _MIDDLE_STEPS_PER_SAVED
    return shortened.maximum(before // _KEPT_PAST_DIVISOR + _KEPT_PAST_STEPS), after


def _prolong(search: Search, sites: Tensor, steps: Tensor) -> None:
    """Store more of the simulated futures that end within so many `steps` of these sites.

    A window can only be cut from stored points.
    """
    f, graph, patience = search.f, search.graph, search.findings.patience
    arcs, steps = graph.arc_of(sites), steps.clamp(max=patience)
    too_short = graph.has_simulated_future()[arcs] & (
        graph.arcs.end[arcs] - sites < steps * graph.tick
    )
    if not too_short.any():
        return
    arcs, most = arcs[too_short].unique(), int(steps[too_short].max())
    paths, stays_inside = simulated(f, graph.at(graph.arcs.end[arcs]), most)
    stayed = lifetimes(f, paths.tails, torch.full_like(arcs, patience))[1]
    lasts = (paths.counts > most) & (stayed == patience)
    graph.prolong(arcs[lasts], paths[lasts], stays_inside[lasts])


def _solved(search: Search, past: Paths, middles: Paths, future: Paths) -> tuple[NewArcs, Tensor]:
    """Solve for the orbits from the sites of `past`, along `middles`, to the sites of `future`.

    Returns the new arcs, and `(m,)` flags for the guesses that arrived at a true orbit.
    """
    f, graph = search.f, search.graph
    # Each end needs a point to pin, besides the origin or the destination itself.
    rows = ((past.counts > 1) & (future.counts > 1)).nonzero()[:, 0]
    arrived = torch.zeros_like(past.counts, dtype=torch.bool)
    past = past.cut(0, past.counts[rows] - 1, rows)
    middles, future = middles[rows], future[rows]
    guesses = graph.along(past).then(middles, graph.along(future))
    newton = Newton(
        max(f.tolerance, f.accuracy),
        pin_start=True,
        pin_end=True,
        free_duration=f.continuous,
        reach=_LARGEST_CHANGE,
        rough_steps=_ROUGH_STEPS,
    )
    paths, true, durations = newton.solve(f, guesses)
    arrived[rows] = true
    good = true.nonzero()[:, 0]
    arcs = _trimmed(search, past[good], future[good], guesses[good], paths[good], durations[good])
    return arcs, arrived


def _trimmed(
    search: Search, past: Paths, future: Paths, guesses: Paths, paths: Paths, durations: Tensor
) -> NewArcs:
    """Return the solved `paths` as arcs, without the ends that are within a jump of known orbits.

    Each of the `guesses` began with the sites of `past`, and ended with those of `future`.
    `durations` has the time that each solved path's last segment takes, in steps.
    """
    f, graph = search.f, search.graph
    last_of_past, first_of_future = past.counts - 1, paths.counts - future.counts
    from_past = from_future = rates.separation(search, paths, guesses)
    if f.continuous:
        # The last point is pinned, but the last segment lasts for `durations` and not for 1. So the
        # points before it follow the known future's trajectory, but out of phase with its samples.
        # Flowing point k for `durations` brings it into phase with sample k + 1, and the roll moves
        # it to that row. The roll also puts a meaningless point at time 0 of each path, from the
        # end of another. That is harmless, since `stop` and `closing` depend only on the times from
        # `first_of_future` on, which is at least 1.
        slid = f(paths.values, durations[paths.owners]).roll(1, 0).nan_to_num(math.inf)
        from_future = rates.separation(search, Paths(slid, paths.counts), guesses)

    # An arc runs from its last point that is within a jump of the past, to its first that is
    # within a jump of the future for good.
    start = from_past.first_time(from_past.values > f.jump) - 1
    start = start.clamp(min=0).minimum(last_of_past)
    stop = from_future.last_time(from_future.values > f.jump) + 1
    stop = stop.clamp(first_of_future + 1, paths.counts - 1)
    origins = past.values[past.first + start]
    destinations = future.values[future.first + stop - first_of_future]

    old_parting, old_closing = graph.efolding(origins)[:, 0], graph.efolding(destinations)[:, 1]
    parting = rates.efolding_beside(search, from_past, last_of_past, -1, old_parting)
    closing = rates.efolding_beside(search, from_future, first_of_future, 1, old_closing)
    efolding = torch.stack([parting, closing], 1)

    # Only the middle, and what has moved, can be new.
    times, owners, lengths = paths.times, paths.owners, stop - start + 1
    in_middle = (times >= last_of_past[owners]) & (times <= first_of_future[owners])
    has_moved = from_past.values > _VISIBLE_MOVE * search.pool.resolution
    may_be_new = (in_middle | has_moved) & (times < stop[owners])
    rows = Paths(may_be_new, paths.counts).cut(start, lengths).values.nonzero()[:, 0]
    paths = paths.cut(start, lengths)
    rows = rows[search.pool.novel(paths.values[rows])]

    ends = shifted_ends(f, paths, durations, graph.tick)
    ends_stay_inside = graph.stays_inside(origins) & graph.stays_inside(destinations)
    stays_inside = stay_between(f, paths, rows, ends_stay_inside)
    arcs = Arcs.plain(ends, efolding, stays_inside, origin=origins, destination=destinations)
    return NewArcs(paths, arcs, rows)
