"""When a flow's trajectory, or one of its closed orbits, passes a given point."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from ..evaluation.inner_map import InnerMap
from ..kernels.scan import repeated
from .cycles import INSTANT, Cycles

#: A segment may hold a fast phase, so the search along it starts from the nearest of so many parts.
_PARTS = 8
#: Steps of Newton's method in time. From a neighbouring part, they reach the integrator's accuracy.
_TIME_STEPS = 4
#: A coordinate that stands for a point with no image. It is far from all points of the cube.
_OUTSIDE = 2.0


def passage_times(
    f: InnerMap, cycles: Cycles, which: Tensor, points: Tensor, within: float, after: float = -1.0
) -> Tensor:
    """The first time past `after` at which each cycle comes `within` its point, or else inf.

    `which` has the index of a cycle for each of the `(n, d)` points.
    """
    segments = cycles.segments.take(which)
    asked = repeated(torch.arange(len(which), device="cpu"), segments.counts)
    used, rows = segments.rows().unique(return_inverse=True)
    parts, step = [cycles.paths.values[used]], cycles.durations[used] / _PARTS
    for _ in range(_PARTS):
        parts.append(f(parts[-1], step).nan_to_num(_OUTSIDE))
    table = torch.stack(parts, 1)
    # A segment can pass a point only if one of its parts starts within the longest part's length.
    reach = wrap(table.diff(dim=1), f.periodic).norm(dim=2).amax(1)[rows]
    distances, best = wrap(table[rows] - points[asked, None], f.periodic).norm(dim=2).min(1)
    rows, asked, best = (each[distances <= reach] for each in (rows, asked, best))
    # The flow runs only forward, so the search starts one part before the nearest.
    earlier, guesses = (best - 1).clamp(min=0), best.clamp(max=1) * step[rows]
    delays, misses = nearest_approach(f, table[rows, earlier], points[asked], _TIME_STEPS, guesses)
    begins = (used[rows] - segments.first[asked]).to(delays) * cycles.duration
    times = begins + (delays + earlier * step[rows])
    times = times.where((misses < within) & (times > after), math.inf)
    return points.new_full((len(which),), math.inf).scatter_reduce_(0, asked, times, "amin")


def nearest_approach(
    f: InnerMap, starts: Tensor, targets: Tensor, steps: int, times: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """When, within 2T, the trajectory from each start is nearest to its target, and how near.

    It takes so many `steps` of Newton's method, from the guessed `times` or else from 0.
    """
    if times is None:
        points, times = starts, torch.zeros_like(starts[:, 0])
    else:
        points = f(starts, times.clamp(min=INSTANT)).nan_to_num(_OUTSIDE)
    for step in range(steps + 1):
        velocities, offsets = f.velocities(points), wrap(targets - points, f.periodic)
        ahead = ((offsets * velocities).sum(1) / velocities.square().sum(1)).nan_to_num(0, 0, 0)
        ahead = (times + ahead.clamp(-1, 1)).clamp(INSTANT, 2) - times
        times = times + ahead
        if step < steps:
            points = f(starts, times).nan_to_num(_OUTSIDE).clamp(-_OUTSIDE, _OUTSIDE)
    return times, (offsets - ahead[:, None] * velocities).norm(dim=1)
