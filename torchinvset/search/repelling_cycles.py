"""The repelling cycles of a flow, found as the attractors of the flow run backward.

A box covering need not see such a cycle: one that bounds a basin may have nothing but blow-ups
outside it. Backward in time, a plain simulation settles on it.

The backward flow, `f.backward`, needs a kernel of its own, which is slow to make. So the work has
two parts. `long_pasts` takes a cheap look, which for most flows shows that every past leaves the
box. Only if some stay does `backward_attractors` use the backward flow, and close the cycles.
`steep_cycles.py` turns those into orbits of the search, and `backward_orbits.py` fills the region
that they feed. A *step* is the flow's time T.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..evaluation.differences import field_jacobians
from ..orbits.paths import simulated
from ..recurrent.cycles import Cycles, is_moving
from ..recurrent.guesses import best_returns
from ..recurrent.shooting import true_cycles
from .scales import SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search

#: The points that are kept from the far end of each past. They sample what it has settled on.
_KEPT_POINTS = 17
#: The backward runs that are closed into cycles. More would find more cycles at once, but most
#: lead to the same one.
_BACKWARD_RUNS = 8
#: The most points at which the field's Jacobian is taken, which bounds the cost.
_JACOBIAN_SAMPLE = 256
#: The time, in steps, between the points that trace a cycle. It is short, so that they follow its
#: fast parts too.
_TRACING_TIME = 1 / 64


def long_pasts(search: Search, starts: Tensor) -> Tensor:
    """Run the `(m, d)` starts backward, and return `(k, d)` points from the far ends of the runs.

    Only the runs count that stay in the box and keep moving.
    """
    f, runs = search.f, starts[:, None]
    for _ in range(SHORT_ORBIT):
        if not len(runs):
            break
        earlier = f.earlier(runs[:, -1])
        stays = in_cube(earlier)
        runs = torch.cat([runs[stays], earlier[stays, None]], 1)[:, -_KEPT_POINTS:]
    return runs[is_moving(f, runs[:, -1])].flatten(0, 1)


def backward_attractors(search: Search, pasts: Tensor) -> Cycles:
    """Return the cycles of `f.backward` that some of these points of `long_pasts` settle on."""
    f = search.f
    if not len(pasts):
        return Cycles.none(f)
    # A repeller needs volumes to grow. Where they do not, the backward kernel need not be made.
    divergences = sampled_jacobians(search, pasts).diagonal(0, 1, 2).sum(1)
    if divergences.max() < 1 / SLOWEST_EFOLDING:
        return Cycles.none(f)
    # If T has been shortened, it takes more steps to make as many turns.
    steps = SHORT_ORBIT * (search.handed.shortening if search.handed else 1)
    paths = simulated(f.backward, search.random.some(pasts, _BACKWARD_RUNS), 2 * steps)[0]
    lasted = paths.counts > 2 * steps
    if not lasted.any():
        return Cycles.none(f)
    later_halves = paths[lasted].padded(2 * steps + 1)[:, steps:]
    cycles = true_cycles(f.backward, best_returns(f, later_halves), free_period=True)
    return cycles[cycles.moving(f)]


def points_along(search: Search, backward_cycles: Cycles) -> Tensor:
    """Return `(k, d)` closely spaced points along cycles of `f.backward`."""
    return backward_cycles.resampled(search.f.backward, _TRACING_TIME, reverse=True).paths.values


def sampled_jacobians(search: Search, points: Tensor) -> Tensor:
    """Return the field's `(k, d, d)` Jacobians, per step, at a random sample of the points."""
    jacobians = field_jacobians(search.f, search.random.some(points, _JACOBIAN_SAMPLE))
    return jacobians.nan_to_num(0.0, 0.0, 0.0)
