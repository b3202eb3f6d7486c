"""The repelling cycles of a flow, found as the attractors of the flow run backward.

No covering need see them: one that bounds a basin may have nothing but blow-ups outside it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, in_cube
from ..evaluation.inner_map import InnerMap
from ..orbits.newton import closed_at_return
from ..orbits.paths import Paths, simulated
from ..recurrent import equilibria
from .state import Search
from .tuning import FEW, SHORT, SLOWEST, STARTS


class Repellers(NamedTuple):
    """Cycles of `f.backward`, and the durations of their last links."""

    paths: Paths
    lasts: Tensor

    def forward(self, f: InnerMap, parts: int) -> Paths:
        """The right way round, with so many links to a step."""
        found, periods = self.paths, self.paths.counts - 2 + self.lasts
        counts = (periods * parts).round().long().clamp(min=2) + 1
        paths = Paths(periods.new_empty(int(counts.sum()), f.dim), counts)
        times = periods[paths.owners] - paths.times.double() / parts
        links = times.long().clamp(min=0).minimum(found.counts[paths.owners] - 2)
        starts = found.values[found.first[paths.owners] + links]
        points = f.backward(starts, (times - links).clamp(min=f.noise))
        paths.values = confine(points.nan_to_num(), f.periodic)
        paths.values[paths.spans.last] = paths.heads
        return paths


def long_pasts(search: Search, starts: Tensor) -> Tensor:
    """The last points of the orbits that stay in the box and keep moving when run backward."""
    f, trail = search.f, starts[:, None]
    for _ in range(SHORT):
        if not len(trail):
            break
        stays = in_cube(ends := f.earlier(trail[:, -1]))
        trail = torch.cat([trail[stays, -2 * FEW :], ends[stays, None]], 1)
    return trail[moving(f, trail[:, -1])].flatten(0, 1)


def repellers(search: Search, pasts: Tensor) -> Repellers | None:
    """Those that some of these points of `long_pasts` lead back to."""
    f = search.f
    # A repeller needs volumes to grow, and where they do not, a kernel's making is saved.
    if not len(pasts) or slopes(search, pasts).diagonal(0, 1, 2).sum(1).max() < 1 / SLOWEST:
        return None
    steps = SHORT * (search.handed.shorter if search.handed else 1)  # many turns, in any case
    paths = simulated(f.backward, search.random.some(pasts, FEW), 2 * steps)[0]
    if not (lasted := paths.counts > 2 * steps).any():
        return None
    orbits = paths[lasted].padded(2 * steps + 1)[:, steps:]
    found, lasts = closed_at_return(f.backward, orbits, None, 1)
    return Repellers(found[kept], lasts[kept]) if (kept := moving(f, found.heads)).any() else None


def slopes(search: Search, points: Tensor) -> Tensor:
    """The field's Jacobians, per T, at some of the points."""
    jacobians = equilibria.jacobians(search.f, search.random.some(points, STARTS))
    return jacobians.nan_to_num(0.0, 0.0, 0.0)


def moving(f: InnerMap, points: Tensor) -> Tensor:
    return f.velocities(points).norm(dim=1) > 1e3 * f.jump
