"""Short pieces of trajectories, which show the sheets and connections of a flow's cloud."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..base.randomness import irregular
from ..evaluation.inner_map import InnerMap

_MOST, _SAMPLES = 2500, 7  # more would only fill the page
_LENGTHS = (0.12, 0.4)  # in inner units: long enough to read, and short enough to stay smooth


def trails(f: InnerMap, points: Tensor, spacing: float) -> Tensor:
    """`(m, k, d)` samples from some of the inner points on. `spacing` is in the user's units."""
    most = int(_MOST * f.effort.start_share**2) + 100
    order = irregular(points, len(points)).argsort()
    samples = [points[order[:most]]]
    length = min(max(3 * spacing / f.units.unit, _LENGTHS[0]), _LENGTHS[1])
    for _ in range(_SAMPLES - 1):
        speeds = f.velocities(samples[-1]).norm(dim=1)
        later = f(samples[-1], (length / (_SAMPLES - 1) / speeds).clamp(max=0.25))
        samples.append(later.where(in_cube(later)[:, None], samples[-1]))
    return torch.stack(samples, 1)
