"""Guesses of cycles. Each function returns `Cycles` for `shooting.close` or for a catalogue.

Most cut an orbit, or a pseudo-orbit, where it nearly returns to an earlier point.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..orbits.graph import OrbitGraph
from ..orbits.paths import Paths, simulated
from .cycles import Cycles, least_motion
from .passage import nearest_approach

#: A return that misses its start by more than this share of its extent is not worth a solve.
WORST_MISS = 0.25
#: Returns closer than this are all equally good, so that the earliest of them wins.
_EXACT_RETURN = 1e-6
#: Steps of Newton's method that place a return in time. The closing of the cycle does the rest.
_TIME_STEPS = 2
#: The largest random move of a crossover's points. Beside a fold two cycles differ by little, and
#: only such a move leads from one to the other.
_MUTATION = 0.05
#: The farthest that a scattered point is moved, which is the error of a guess with two digits.
_WIDEST_SCATTER = 0.02
#: The least move is this share of that. It lets a multiplier of 1e8 bring a point back.
_NARROWEST_SHARE = 1e-8


def best_returns(
    f: InnerMap,
    orbits: Tensor,
    counts: Tensor | None = None,
    shortest: int = 1,
    duration: float = 1.0,
) -> Cycles:
    """Cut each of the `(m, L, d)` pseudo-orbits where it best returns to its first point.

    A return is good if it is early, and close compared with how far the orbit has been. Only the
    first `counts` points of each orbit are used, and no cycle has fewer than `shortest` segments.
    `duration` is the time from one point to the next.
    """
    distances = wrap(orbits[:, 1:] - orbits[:, :1], f.periodic).norm(dim=2) + _EXACT_RETURN
    times = torch.arange(1, orbits.shape[1], device=orbits.device)
    scores = distances / distances.cummax(1).values * times.sqrt()
    if counts is not None:
        scores.masked_fill_(times >= counts[:, None], math.inf)
    return Cycles.of(orbits, scores[:, shortest - 1 :].argmin(1) + shortest, duration)


def section_returns(f: InnerMap, orbits: Tensor, longest: float) -> tuple[Cycles, Tensor]:
    """The guesses of `traced_returns` and their misses, without their rows."""
    return traced_returns(f, orbits, longest)[:2]


def traced_returns(f: InnerMap, orbits: Tensor, longest: float) -> tuple[Cycles, Tensor, Tensor]:
    """Cut a flow's `(m, L, d)` pseudo-orbits at every near return within the time `longest`.

    Their points are one step apart. An orbit returns when it crosses the plane through its first
    point that is normal to the flow. The second result says how far each guess misses its start,
    as a share of its extent. The third has the row of `orbits` that each was cut from.
    """
    offsets = wrap(orbits - orbits[:, :1], f.periodic)
    ahead = (offsets * f.velocities(orbits[:, 0])[:, None]).sum(2)
    distances = offsets.norm(dim=2)
    extents = distances.cummax(1).values[:, :-1]
    chords = wrap(orbits.diff(dim=1), f.periodic).norm(dim=2)
    crossing = (ahead[:, :-1] < 0) & (ahead[:, 1:] >= 0) & (extents > least_motion(f))
    # A curved segment may reach twice as far from its start as its chord is long.
    near = distances[:, :-1] < 2 * chords + WORST_MISS * extents
    rows, segments = (crossing & near).nonzero().T
    delays, misses = nearest_approach(f, orbits[rows, segments], orbits[rows, 0], _TIME_STEPS)
    periods, misses = segments + delays, misses / extents[rows, segments]
    # The true period may be up to a step shorter than that of the guess.
    good = ((periods < longest + 1) & (misses < WORST_MISS)).nonzero()[:, 0]
    counts = periods[good].round().long().clamp(1, orbits.shape[1] - 1)
    paths = Paths.of(orbits).cut(0, counts + 1, rows[good])
    paths.values[paths.spans.last] = paths.heads
    return Cycles(paths, periods[good] - counts + 1), misses[good], rows[good]


def closest_returns(f: InnerMap, points: Tensor, period: int, count: int) -> Cycles:
    """The `count` runs of `period` consecutive points that come closest to closing.

    `points` is `(N, d)`, and holds orbits laid end to end.
    """
    openings = wrap(points[period:] - points[:-period], f.periodic).norm(dim=1)
    rows = openings.argsort(stable=True)[:count]
    runs = points[rows[:, None] + torch.arange(period, device=rows.device)]
    return Cycles.of(runs.nan_to_num().clamp(-1, 1))


def around_sites(f: InnerMap, graph: OrbitGraph, sites: Tensor, period: int) -> Cycles:
    """The `period` points of the true orbit around each site, whether or not they nearly close.

    On a chaotic set, a cycle shadows almost every piece of an orbit, except at its two ends.
    """
    half = period // 2
    past = graph.walk(sites, torch.full_like(sites, half), -1, overrun=True)
    future = graph.walk(sites, torch.full_like(sites, period - half - 1), 1, overrun=True)
    paths = graph.along(past.then(future.cut(1, future.counts - 1)))
    rest = simulated(f, paths.tails.clamp(-1, 1), period - paths.counts)[0]
    paths = paths.then(rest.cut(1, rest.counts - 1))
    orbits = paths[paths.counts == period].values.view(-1, period, f.dim)
    return Cycles.of(orbits.nan_to_num().clamp(-1, 1))


def crossovers(f: InnerMap, known: Cycles, period: int, count: int, random: Random) -> Cycles:
    """`count` guesses that follow one known cycle, and then another from where the two are close.

    An evenly spread cloud is nowhere near the most unstable cycles, but related cycles are.
    """
    points = known.stacked(period)
    times = torch.arange(period, device=points.device)
    first, second = points[
        random.integers(len(known), 2, count, 1),
        (random.integers(period, 2, count, 1) + times) % period,
    ]
    # Random weights let other times than the two closest be chosen too.
    apart = wrap(first - second, f.periodic).norm(dim=2) * random.uniform(count, period)
    meetings = apart.topk(2, largest=False).indices
    between = (times >= meetings[:, :1]) ^ (times >= meetings[:, 1:])
    mutations = random.signed_uniform(*first.shape) * random.signed_uniform(count, 1, 1) * _MUTATION
    return Cycles.of(confine(first.where(between[..., None], second) + mutations, f.periodic))


def scattered(points: Tensor, count: int, periodic: tuple[int, ...], random: Random) -> Tensor:
    """`(n, count, d)`: each of the `(n, d)` points, and then random points round it.

    The error of a point is unknown, so the moves have all sizes. Most are among the largest, since
    a wider region needs more points.
    """
    sizes = _WIDEST_SCATTER * _NARROWEST_SHARE ** random.uniform(len(points), count, 1).square()
    sizes[:, 0] = 0
    directions = random.directions(len(points) * count, points.shape[1])
    return confine(points[:, None] + sizes * directions.view(len(points), count, -1), periodic)


def in_orbit_order(f: InnerMap, points: Tensor) -> Tensor:
    """The `(m, p, d)` unordered points of m cycles of a nearby map, in the order of their orbits.

    The images are matched to the points with the least sum of squared distances, which a common
    shift of the images does not change. If a point's match is used already, it is followed by the
    unused point that is nearest to its image.
    """
    from scipy.optimize import linear_sum_assignment

    rows, images = torch.arange(len(points), device=points.device), f(points).nan_to_num(0, 0, 0)
    costs = wrap(images[:, :, None] - points[:, None], f.periodic).square().sum(3).nan_to_num()
    for cost in costs.numpy():
        cost[linear_sum_assignment(cost)] = -1
    used = points.new_zeros(points.shape[:2], dtype=torch.bool)
    order = [torch.zeros_like(rows)]
    for _ in range(points.shape[1] - 1):
        used[rows, order[-1]] = True
        order.append(costs[rows, order[-1]].masked_fill(used, math.inf).argmin(1))
    return points[rows[:, None], torch.stack(order, 1)]


def along_curves(f: InnerMap, curves: Tensor, which: Tensor, periods: Tensor) -> Cycles:
    """Guesses that run once round the closed `curves` with the indices `which`, in the `periods`.

    `curves` is `(m, samples, d)`. Each has evenly timed samples, and ends with its first again.
    """
    counts = periods.round().long().clamp(min=1) + 1
    paths = Paths(curves.new_empty(int(counts.sum()), f.dim), counts)
    intervals = curves.shape[1] - 1
    places = (paths.times / periods[paths.owners]).clamp(max=1) * intervals
    rows, before = which[paths.owners], places.long().clamp(max=intervals - 1)
    chords = wrap(curves[rows, before + 1] - curves[rows, before], f.periodic)
    paths.values = confine(curves[rows, before] + (places - before)[:, None] * chords, f.periodic)
    paths.values[paths.spans.last] = paths.heads
    return Cycles(paths, periods - (counts - 2))
