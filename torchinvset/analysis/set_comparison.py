"""Tell which long orbits have settled on the same set.

An orbit is represented by samples of it. Two orbits on one chaotic set share no point, so their
distance is compared with the distance between the early and the late samples of one of them, which
shows how large the gaps of the sampling are.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..neighbors import Neighbors
from ..recurrent.stationarity import SAMPLES, is_stationary_orbit, sampled
from ..runs.job import Job
from ..search.scales import SLOWEST_EFOLDING

#: The test for drift overlooks motion that is not well above the errors of the simulation. So an
#: orbit that passes it may be this many times those errors from its limit set.
_SETTLING_MARGIN = 30
#: This quantile of the distances between an orbit's two halves is its sampling gap. The largest
#: distances are left out, because they come from parts of the set that are rarely visited.
_GAP_QUANTILE = 0.75
#: An orbit within this many sampling gaps of another is on the same set. More would merge sets
#: that are close, and fewer would split one set by chance.
_SAME_SET_GAPS = 2
#: Every other one of an orbit's last so many samples is compared, when it is nearest to its limit.
_LATE_SAMPLES = SAMPLES // 4
#: If fewer orbits than this stay in the box, they are not taken as evidence of an attractor.
_FEWEST_ORBITS = 8
#: While most orbits still drift, each simulation is this many times as long as the one before.
_LENGTHENING = 4


def settling_error(f: InnerMap, steps: int) -> float:
    """Return how far from its limit set an orbit may be that has seemed steady for `steps`."""
    return _SETTLING_MARGIN * (f.jump + steps * f.accuracy)


def same_set(samples: Tensor, reference: Tensor, slack: float, neighbors: Neighbors) -> Tensor:
    """Return which of the `(B, S, d)` orbits end on the set of the `(R, d)` orbit `reference`.

    Such an orbit ends about as near to the reference as the reference's two halves are to each
    other. The distance `slack` is allowed on top of that.
    """
    early, late = reference.chunk(2)
    gap = neighbors.nearest(early, late)[0].quantile(_GAP_QUANTILE)
    distances = neighbors.nearest(reference, samples[:, -_LATE_SAMPLES::2].flatten(0, 1))[0]
    return distances.view(len(samples), -1).median(1).values <= _SAME_SET_GAPS * gap + slack


def most_reached_attractor(job: Job, points: Tensor, count: int) -> tuple[Tensor, str, str]:
    """Return `(count, d)` independent points on the attractor that most of the `points` reach.

    Two texts for the result's message come with them, and each may be empty: a remark if there are
    several attractors, and a doubt if the orbits never settled. In that last case the points are
    just the ends of the orbits. No points are returned if nearly all orbits leave the box.
    """
    f, random = job.f, job.random
    points = random.some(points, count)
    steps = min(SLOWEST_EFOLDING, f.effort.longest // _LENGTHENING)
    while True:
        samples = sampled(f, points, steps, random)[0]
        if len(samples) < _FEWEST_ORBITS:
            return points[:0], "", ""
        settled = is_stationary_orbit(f, samples, steps, random)
        if 2 * settled.sum() > len(settled):
            break
        if _LENGTHENING * steps > f.effort.longest:
            return samples[:, -1], "", f"orbits still drift after {steps:,} steps"
        points = samples[:, -1]
        steps *= _LENGTHENING

    samples = samples[settled]
    groups = _grouped_by_set(samples, settling_error(f, steps), job.neighbors)
    largest = groups[0]
    remark = ""
    if len(groups) > 1:
        remark = (
            f"; orbits settled on {len(groups)} different sets, and this is the one that "
            f"{len(largest) / len(samples):.0%} of them reached"
        )
    chosen = samples[largest].flatten(0, 1)[random.integers(len(largest) * SAMPLES, count)]
    # The points may come from only a few orbits. On a chaotic set a tiny perturbation soon makes
    # them independent, and on any other set they need not be.
    chosen += f.jump * random.signed_uniform(count, f.dim)
    return chosen.clamp(-1, 1), remark, ""


def _grouped_by_set(samples: Tensor, slack: float, neighbors: Neighbors) -> list[Tensor]:
    """Return, for each set, the indices of the `(B, S, d)` orbits on it, largest group first."""
    rows = torch.arange(len(samples), device=samples.device)
    groups = []
    while len(rows):
        alike = same_set(samples[rows], samples[rows[0]], slack, neighbors)
        alike[0] = True
        groups.append(rows[alike])
        rows = rows[~alike]
    return sorted(groups, key=len, reverse=True)
