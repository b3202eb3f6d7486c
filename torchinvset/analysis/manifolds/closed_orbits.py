"""Recognize that a cloud samples closed orbits of a flow, and sample those exactly and densely.

An orbit has to stay long near a cloud before it counts as arrived. Near an exact closed orbit two
steps are enough, so the orbits of its manifolds are several times shorter.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...base.cube import in_cube, wrap
from ...evaluation.inner_map import InnerMap
from ...neighbors import Neighbors
from ...recurrent.cycles import Cycles
from ...recurrent.floquet import multipliers
from ...recurrent.guesses import section_returns
from ...recurrent.shooting import true_cycles

#: The largest distance between successive samples. The tangents at them are then within about 1e-7
#: of the orbit, times its curvature.
SAMPLE_SPACING = 1e-3
#: An orbit is sampled this many times in each step, before the wide gaps are halved.
_FIRST_SAMPLES_PER_STEP = 64
#: The gaps are halved at most this often, which resolves a phase that is a million times faster.
_MOST_HALVINGS = 20
#: A multiplier whose modulus is this near to 1 may belong to a family of orbits or of tori.
_NEUTRAL = 1e-3


def samples_of_closed_orbits(
    f: InnerMap, points: Tensor, walks: Tensor, within: float, neighbors: Neighbors
) -> Tensor | None:
    """Return `(n, d)` samples of hyperbolic closed orbits that pass `within` all `(m, d)` points.

    The orbits are sought at the first returns of the `(B, L, d)` pseudo-orbits `walks`. Returns
    None if some point is on none of them.
    """
    samples = [points[:0]]
    for walk in walks:
        if len(samples) > 1 and neighbors.nearest(torch.cat(samples), walk[:1])[0] <= within:
            continue
        guesses = section_returns(f, walk[None], len(walk))[0]
        if not len(guesses):
            return None
        cycle = true_cycles(f, guesses[guesses.periods.argmin()[None]], free_period=True)
        if not (len(cycle) and cycle.moving(f).all()):
            return None
        if ((multipliers(f, cycle, free_period=True).abs() - 1).abs() < _NEUTRAL).any():
            return None
        samples.append(_sampled_densely(f, cycle))
        if not in_cube(samples[-1]).all() or neighbors.nearest(samples[-1], walk[:1])[0] > within:
            return None
    found = torch.cat(samples)
    return found if neighbors.nearest(found, points)[0].max() <= within else None


def _sampled_densely(f: InnerMap, cycle: Cycles) -> Tensor:
    """Return `(n, d)` points of one closed orbit, at most `SAMPLE_SPACING` apart."""
    period = float(cycle.periods)
    count = int(_FIRST_SAMPLES_PER_STEP * (period + 1))
    times = torch.linspace(0, period, count, dtype=torch.float64, device="cpu")
    points = cycle.at(f, torch.zeros_like(times, dtype=torch.long), times)
    for _ in range(_MOST_HALVINGS):
        wide = wrap(points.diff(dim=0), f.periodic).norm(dim=1) > SAMPLE_SPACING
        if not wide.any():
            break
        middles = (times[:-1] + times[1:])[wide] / 2
        more = cycle.at(f, torch.zeros_like(middles, dtype=torch.long), middles)
        times, order = torch.cat([times, middles]).sort()
        points = torch.cat([points, more])[order]
    return points[:-1]
