"""Trails: short trajectories from the points of a flow's cloud, for its pictures.

They show the sheets and the connections of the set, which dots alone do not.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..base.randomness import irregular
from ..evaluation.inner_map import InnerMap

#: Any flow may have this many trails, however costly it is to integrate.
_BASE_TRAILS = 100
#: A flow that is cheap to integrate may have up to this many more trails. More than that would only
#: fill the page.
_MORE_TRAILS = 2500
#: The points of one trail.
_SAMPLES = 7
#: A trail is this many times as long as the cloud's spacing, within the bounds below.
_LENGTH_IN_SPACINGS = 3
#: The bounds of a trail's length, in inner coordinates: long enough to read, and short enough that
#: its few samples look smooth.
_SHORTEST, _LONGEST = 0.12, 0.4
#: The most time between two samples, in units of T. It ends the trail of a point nearly at rest.
_LONGEST_DURATION = 0.25


def trails(f: InnerMap, points: Tensor, spacing: float) -> Tensor:
    """`(m, k, d)`: k samples of the trajectories from m of the `(n, d)` points.

    The points and the samples are in inner coordinates, but `spacing` is in the user's units. A
    trail stops where it would leave the cube.
    """
    most = int(_MORE_TRAILS * f.effort.start_share**2) + _BASE_TRAILS
    shuffled = irregular(points, len(points)).argsort()
    samples = [points[shuffled[:most]]]
    length = min(max(_LENGTH_IN_SPACINGS * spacing / f.units.unit, _SHORTEST), _LONGEST)
    for _ in range(_SAMPLES - 1):
        current = samples[-1]
        speeds = f.velocities(current).norm(dim=1)
        later = f(current, (length / (_SAMPLES - 1) / speeds).clamp(max=_LONGEST_DURATION))
        samples.append(later.where(in_cube(later)[:, None], current))
    return torch.stack(samples, 1)
