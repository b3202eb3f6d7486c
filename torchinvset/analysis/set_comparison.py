"""Which long orbits have settled on the same set."""

from __future__ import annotations

import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..neighbors import Neighbors
from ..recurrent.stationarity import SAMPLES, sampled, steady
from ..runs.job import Job
from ..search.scales import FEW, SLOWEST_EFOLDING


def blur(f: InnerMap, steps: int) -> float:
    """How far from its limit an orbit may be, once so many steps have shown it to be steady."""
    return 30 * (f.jump + steps * f.accuracy)


def same_set(samples: Tensor, reference: Tensor, least: float, neighbors: Neighbors) -> Tensor:
    """Which `(B, S, d)` orbits end as near to the `(S, d)` one as its halves are to each other."""
    early, late = reference.chunk(2)
    gap = neighbors.nearest(early, late)[0].quantile(0.75)
    distances = neighbors.nearest(reference, samples[:, -SAMPLES // 4 :: 2].flatten(0, 1))[0]
    return distances.view(len(samples), -1).median(1).values <= 2 * gap + least


def largest_basin(job: Job, points: Tensor, count: int) -> tuple[Tensor, str, str]:
    """So many independent points on the attractor that most of these reach; a remark; a doubt."""
    f, random = job.f, job.random
    points, steps = random.some(points, count), min(SLOWEST_EFOLDING, f.effort.longest // 4)
    while True:
        if len(samples := sampled(f, points, steps, random)[0]) < FEW:
            return points[:0], "", ""
        if 2 * (still := steady(f, samples, steps, random)).sum() > len(still):
            break
        if 4 * steps > f.effort.longest:
            return samples[:, -1], "", f"orbits still drift after {steps:,} steps"
        points, steps = samples[:, -1], 4 * steps
    groups = _grouped(samples := samples[still], blur(f, steps), job.neighbors)
    remark = (
        f"; orbits settled on {len(groups)} different sets, and this is the one that "
        f"{len(groups[0]) / len(samples):.0%} of them reached"
    )
    own = samples[groups[0]].flatten(0, 1)[random.integers(len(groups[0]) * SAMPLES, count)]
    # These copies of a few orbits are soon made independent by chaos, or else need not be.
    own += f.jump * random.uniform(count, f.dim)
    return own.clamp(-1, 1), remark * (len(groups) > 1), ""


def _grouped(samples: Tensor, least: float, neighbors: Neighbors) -> list[Tensor]:
    """The rows of the `(B, S, d)` orbits on each set, the largest group first."""
    rows, groups = torch.arange(len(samples), device=samples.device), []
    while len(rows):
        alike = same_set(samples[rows], samples[rows[0]], least, neighbors)
        alike[0] = True
        groups.append(rows[alike])
        rows = rows[~alike]
    return sorted(groups, key=len, reverse=True)
