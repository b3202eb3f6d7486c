"""Whether the set that an orbit has settled on attracts, and from how far: its twins tell."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...base.cube import wrap
from ...neighbors.subsets import thin_to
from ...orbits.paths import lifetimes, simulated
from ...recurrent.cycles import Cycles
from ...recurrent.floquet import multipliers
from ...recurrent.shooting import polish
from ...recurrent.stationarity import SAMPLES, sampled
from ...runs.job import Job
from ...search.scales import FEW
from ..set_comparison import blur, same_set

_RADII = tuple(4.0**-power for power in range(8, 0, -1))  # at which twins are started
_TWINS = 32  # at each
_NEUTRAL = 0.02  # the change of their mean distance that sampling accounts for
_TEST = 8192  # the work of one twin at least, so that a long transient is seen to end
_MOST_POINTS = 8192  # of one set


class LimitSet(NamedTuple):
    points: Tensor
    #: An orbit that keeps this near to those points goes to the set.
    trap: float
    attracts: bool
    is_saddle: bool = False


class Twins:
    def __init__(self, job: Job) -> None:
        self._f, self._random, self._neighbors = job.f, job.random, job.neighbors
        self._count = _TWINS // (1 + job.f.effort.costly)

    def limit_set(self, orbit: Tensor, steps: int) -> LimitSet | None:
        """From the `(SAMPLES, d)` samples of an orbit that has seemed steady for so many steps.

        None if it needs longer: it is a transient, a slow spiral, or has yet to close its circle.
        """
        f, least, random = self._f, blur(self._f, steps), self._random
        steps = max(steps, int(_TEST / f.effort.step))
        twins = sampled(f, self._beside(orbit, 10 * f.jump), steps, random)[0]
        later, early = sampled(f, twins[:, -1], steps, random)[0], orbit[: SAMPLES // 2]
        if len(later) < self._count or not same_set(later, early, least, self._neighbors).all():
            # Twins leave a saddle, though a symmetry may have put some starts exactly on its way.
            saddle = LimitSet(self._thinned(orbit, least), 10 * f.jump, False, is_saddle=True)
            return saddle if len(saddle.points) <= SAMPLES // FEW else None
        points = self._thinned(later.flip(1).flatten(0, 1), least)
        if (cycle := self._stable_cycle(points, least)) is not None:
            return LimitSet(cycle, self._trap(cycle, _RADII[0], steps), True)
        index, some = self._neighbors.index(points), points[::FEW]
        gap = float(index.query(orbit)[0].quantile(0.95)) + least
        spacing = index.query(some, 2)[0][:, 1].quantile(0.95) if len(some) > FEW else 0.0
        attracts = None if gap > 2 * (spacing + least) else self._attracts(points, gap, steps)
        if attracts is None:
            return None
        return LimitSet(points, self._trap(points, gap, steps) if attracts else gap, attracts)

    def _stable_cycle(self, points: Tensor, least: float) -> Tensor | None:
        """The sink or the stable cycle of a map that the points stand for, to all its digits."""
        f = self._f
        if len(points) > (FEW if f.continuous else SAMPLES // 2):
            return None
        guess = simulated(f, points[:1], 0 if f.continuous else len(points) - 1)[0].values
        if guess.abs().max() > 1:  # Newton's method keeps to the box
            return None
        cycle, true = polish(f, Cycles.of(guess[None]))
        exact = cycle.stacked(len(guess))[0]
        near = wrap(exact - guess, f.periodic).norm(dim=1).max() <= 2 * least
        if not (true and near and multipliers(f, cycle).abs().max() < 1 - f.accuracy**0.5 / 100):
            return None
        return self._thinned(exact, f.jump)

    def _attracts(self, points: Tensor, gap: float, steps: int) -> bool | None:
        if self._keeps_volume(points[:FEW]):
            return False
        clear = [radius for radius in _RADII if radius > 2 * FEW * gap]
        return self._draws_in(points, clear[0], gap, steps) if clear else True

    def _trap(self, points: Tensor, gap: float, steps: int) -> float:
        """Half the largest radius from which, as from every smaller one, all twins come nearer."""
        trap = gap
        for radius in (radius for radius in _RADII if radius > gap):
            if not self._all_return(points, radius, max(gap, radius / 4), steps):
                break
            trap = max(trap, radius / 2)
        return trap

    def _keeps_volume(self, points: Tensor) -> bool:
        """Then even a chaotic sea, which twins never seem to leave, draws nothing in."""
        changes = torch.linalg.slogdet(self._f.jacobians(points))[1]
        return bool(changes.abs().max() < 30 * self._f.accuracy**0.5 / (1 + 99 * self._f.exact))

    def _beside(self, points: Tensor, radius: float) -> Tensor:
        ways = normalize(self._random.directions(self._count, self._f.dim))
        chosen = points[self._random.integers(len(points), self._count)]
        return wrap(chosen + radius * ways, self._f.periodic)

    def _draws_in(self, points: Tensor, radius: float, gap: float, steps: int) -> bool | None:
        """Whether twins come back, or stay as far off as they began. None if they do neither."""
        index, starts = self._neighbors.index(points), self._beside(points, radius)
        starts = starts[index.query(starts)[0][:, 0] > radius / 2]
        if len(orbits := sampled(self._f, starts, steps, self._random)[0]) < FEW:
            return True
        distances = index.query(orbits.flatten(0, 1))[0].view(len(orbits), 2, -1)
        early, late = distances.mean(2).T
        # Those that are far off have crossed into another basin.
        if (late <= 2 * gap).sum() > 1 or late.median() > 4 * radius:
            return True
        return False if (late / early).log().median().abs() < _NEUTRAL else None

    def _all_return(self, points: Tensor, radius: float, gap: float, steps: int) -> bool:
        starts, index, taken = self._beside(points, radius), self._neighbors.index(points), 0
        while len(starts) and taken < steps:
            if len(ends := self._later(starts, more := taken + SAMPLES // FEW)) < len(starts):
                return False
            starts, taken = ends[index.query(ends)[0][:, 0] > gap], taken + more
        return not len(starts)

    def _later(self, starts: Tensor, steps: int) -> Tensor:
        durations = torch.full((len(starts),), steps, device="cpu")
        ends, stayed, _ = lifetimes(self._f, starts, durations)
        return ends[stayed == steps]

    def _thinned(self, points: Tensor, least: float) -> Tensor:
        return points[thin_to(points, _MOST_POINTS, least, self._neighbors)]
