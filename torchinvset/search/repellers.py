"""The repelling cycles of a flow, found as the attractors of the flow run backward.

No covering need see them: one that bounds a basin may have nothing but blow-ups outside it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..evaluation.differences import field_jacobians
from ..orbits.paths import simulated
from ..recurrent.cycles import Cycles, is_moving
from ..recurrent.guesses import best_returns
from ..recurrent.shooting import closed
from .scales import FEW, SEEDER_STARTS, SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search


def long_pasts(search: Search, starts: Tensor) -> Tensor:
    """The last points of the orbits that stay in the box and keep moving when run backward."""
    f, trail = search.f, starts[:, None]
    for _ in range(SHORT_ORBIT):
        if not len(trail):
            break
        stays = in_cube(ends := f.earlier(trail[:, -1]))
        trail = torch.cat([trail[stays, -2 * FEW :], ends[stays, None]], 1)
    return trail[is_moving(f, trail[:, -1])].flatten(0, 1)


def repellers(search: Search, pasts: Tensor) -> Cycles:
    """The cycles of `f.backward` that some of these points of `long_pasts` lead back to."""
    f = search.f
    # A repeller needs volumes to grow, and where they do not, a kernel's making is saved.
    if (
        not len(pasts)
        or slopes(search, pasts).diagonal(0, 1, 2).sum(1).max() < 1 / SLOWEST_EFOLDING
    ):
        return Cycles.none(f)
    steps = SHORT_ORBIT * (search.handed.shorter if search.handed else 1)  # many turns, in any case
    paths = simulated(f.backward, search.random.some(pasts, FEW), 2 * steps)[0]
    if not (lasted := paths.counts > 2 * steps).any():
        return Cycles.none(f)
    orbits = paths[lasted].padded(2 * steps + 1)[:, steps:]
    found = closed(f.backward, best_returns(f, orbits), free_period=True)
    return found[found.moving(f)]


def slopes(search: Search, points: Tensor) -> Tensor:
    """The field's Jacobians, per T, at some of the points."""
    jacobians = field_jacobians(search.f, search.random.some(points, SEEDER_STARTS))
    return jacobians.nan_to_num(0.0, 0.0, 0.0)
