"""The invariant set that a manifold hangs on, and orbits that stay on it."""

from __future__ import annotations

import torch
from torch import Tensor

from ...base.cube import confine, in_cube, wrap
from ...neighbors.subsets import thin
from ...orbits.newton import Newton
from ...orbits.paths import Paths
from ...recurrent.cycles import Cycles
from ...recurrent.equilibria import zeros
from ...recurrent.floquet import is_neutral, multipliers
from ...recurrent.shooting import polish
from ...runs.job import Job
from ...search.outline import stride_of
from ...search.scales import FEW, FIRST_RESOLUTION, HORIZONS, OUTLINE_POINTS, SHORT_ORBIT

_TYPED = 2e-3  # how far a point may be from the one that is meant, as when typed with three digits
_NEAR = 1e-4  # a cycle's manifolds are flat to rounding this close to it


class Anchor:
    """Raises unless the inner `points` are invariant. `sign` is 1 for the future, −1 for the past.

    `spacing` is that of a cloud which is known to lie on an invariant set.
    """

    def __init__(self, job: Job, points: Tensor, sign: int, spacing: float | None) -> None:
        self._job, self._f, self._sign, f = job, job.f, sign, job.f
        if not in_cube(points, _TYPED).all():
            raise ValueError("`through` has a point outside the box. Enlarge the box")
        points = confine(points, f.periodic)
        #: Whether a cycle of it has a direction that neither expands nor contracts.
        self.neutral = False
        exact = self._as_equilibria(points) if f.continuous else self._as_cycles(points)
        #: An orbit has arrived once it has been this `near` for `dwell` steps.
        self.near, self.dwell = max(_NEAR, 100 * f.jump), 2
        if exact is None:
            points, self.near = self._as_cloud(points, spacing)
            self.dwell = 2 * HORIZONS[0] * stride_of(f)
        self.exact = exact is not None
        self.points = points if exact is None else exact
        images = f(self.points)
        self.points, images = (each[images.isfinite().all(1)] for each in (self.points, images))
        self._index = job.neighbors.index(self.points)
        #: The points and their images, each with an index and with the flow's velocities.
        self._sides = [(x, job.neighbors.index(x), f.velocities(x)) for x in (self.points, images)]
        if exact is None and spacing is None:
            self._check_shadowed()

    def far(self, points: Tensor) -> Tensor:
        return self._index.query(points, 1, self.near)[0][:, 0].isinf()

    def onward(self, ends: Tensor, steps: int, sign: int | None = None) -> Tensor:
        """`(B, steps, d)` pseudo-orbits on it, after the ends or before.

        Each step is that of the nearest point, slid along a flow so that no phase is lost.
        """
        f, walks, forward = self._f, [ends], (sign or self._sign) > 0
        (near, index, velocities), (onward, _, speeds) = self._sides[:: 1 if forward else -1]
        if len(near) == 1 and self.exact:
            return near.expand(len(ends), steps, -1)
        blur = 0.0 if self.exact else self.near / FEW  # so that another try may miss a dead end
        for _ in range(steps):
            aims = walks[-1] + blur * self._job.random.directions(*ends.shape)
            rows = index.query(aims)[1][:, 0]
            ahead = (wrap(walks[-1] - near[rows], f.periodic) * velocities[rows]).sum(1, True)
            squares = velocities[rows].square().sum(1, True)
            phases = (ahead / squares).nan_to_num().clamp(-0.25, 0.25)
            walks.append(confine(onward[rows] + phases * speeds[rows], f.periodic))
        return torch.stack(walks[1:], 1)

    def _as_equilibria(self, points: Tensor) -> Tensor | None:
        f = self._f
        if len(points) > OUTLINE_POINTS or not len(
            found := zeros(f, points, f.tolerance, SHORT_ORBIT)[0]
        ):
            return None
        if self._job.neighbors.nearest(found, points)[0].max() > _TYPED:
            return None
        self._note_neutral(Cycles.of(found[:, None]))
        return found[thin(found, f.tolerance**0.5, self._job.neighbors)]

    def _as_cycles(self, points: Tensor) -> Tensor | None:
        f, neighbors = self._f, self._job.neighbors
        points = points[thin(points, f.tolerance, neighbors)]
        if not (images := f(points)).isfinite().all():
            return None
        following = neighbors.nearest(points, images.clamp(-3, 3))[1]
        if len(following.unique()) < len(points):
            return None
        rows, found = [torch.arange(len(points), device=points.device)], []
        while len(rows[0]):
            closed = (after := following[rows[-1]]) == rows[0]
            if closed.any():
                guesses = points[torch.stack(rows, 1)[closed]]
                cycles, true = polish(f, Cycles.of(guesses))
                moves = wrap(cycles.stacked(len(rows)) - guesses, f.periodic).norm(dim=2)
                if not true.all() or moves.max() > _TYPED:
                    return None
                self._note_neutral(cycles)
                found.append(cycles.heads)
            going = ~closed
            rows = [each[going] for each in [*rows, after]]
        return torch.cat(found)

    def _note_neutral(self, cycles: Cycles) -> None:
        self.neutral |= bool(is_neutral(multipliers(self._f, cycles)).any())

    def _as_cloud(self, points: Tensor, spacing: float | None) -> tuple[Tensor, float]:
        """The cloud, filled in along a flow, and the distance from it that its gaps account for."""
        f, neighbors, random = self._f, self._job.neighbors, self._job.random
        distinct = points[thin(points, f.tolerance**0.5, neighbors)]
        if spacing is None:
            spacing = 0.0
            if len(distinct) > FEW:
                spacing = float(neighbors.index(distinct).query(distinct, 3)[0][:, 2].max())
        misses = neighbors.nearest(distinct, f(distinct).nan_to_num(3.0).clamp(-3, 3))[0]
        if (miss := float(misses.max())) > min(2 * spacing, FEW * FIRST_RESOLUTION * f.dim**0.5):
            self._refuse(f"a step takes it {miss * f.units.unit:.2g} away from itself")
        if f.continuous and (copies := FEW * OUTLINE_POINTS // len(distinct)):
            starts = distinct.repeat(copies, 1)
            later = f(starts, random.uniform(len(starts)).abs())
            distinct = torch.cat([distinct, later[in_cube(later)]])
            misses = neighbors.nearest(distinct, f(distinct).nan_to_num(3.0).clamp(-3, 3))[0]
            miss = float(misses[misses <= 2 * spacing].max())
        return distinct, max(2 * miss, self.near)

    def _check_shadowed(self) -> None:
        """Any cloud is within its own spacing of its image, if it is coarse enough."""
        f, random, steps = self._f, self._job.random, self.dwell // 2
        middles = self.points[random.integers(len(self.points), SHORT_ORBIT)]
        past, future = (self.onward(middles, steps, sign) for sign in (-1, 1))
        walks = torch.cat([past.flip(1), middles[:, None], future], 1)
        held = torch.full((len(walks),), steps, device=walks.device)
        paths, arrived, _ = Newton(f.tolerance).solve(f, Paths.of(walks), held)
        moves = wrap(paths.values.view(walks.shape) - walks, f.periodic)[:, steps].norm(dim=1)
        if moves.where(arrived, torch.inf).quantile(0.25, interpolation="lower") > _TYPED:
            self._refuse("no true orbits stay among its points")

    def _refuse(self, reason: str) -> None:
        flow = "an equilibrium, one of the `paths` of periodic_orbits"
        own = flow if self._f.continuous else "a fixed point, all the points of a cycle"
        raise ValueError(
            f"`through` is not invariant: {reason}. Give {own}, or a result of invariant_set"
        )
