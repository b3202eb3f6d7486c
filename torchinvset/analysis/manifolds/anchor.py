"""The anchor of a manifold: the invariant set that the manifold's orbits tend to.

The user gives some points, perhaps with only a few digits. If they are near equilibria, cycles of
a map or closed orbits of a flow, those are solved exactly. Otherwise they are taken as a cloud that
samples a larger set, such as a torus or a chaotic saddle.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...base.cube import confine, in_cube, wrap
from ...evaluation.inner_map import InnerMap
from ...neighbors import Index
from ...neighbors.subsets import thin
from ...orbits.newton import Newton
from ...orbits.paths import Paths
from ...recurrent.cycles import Cycles
from ...recurrent.equilibria import zeros
from ...recurrent.floquet import is_neutral, multipliers
from ...recurrent.shooting import polish
from ...runs.job import Job
from ...search.outline import stride_of
from .closed_orbits import SAMPLE_SPACING, samples_of_closed_orbits

#: A given point may be this far from the one that is meant, as when it is typed with three digits.
_TYPING_ERROR = 2e-3
#: An image that is undefined or far away is put at this coordinate, well outside the cube, so that
#: its nearest neighbour can still be sought.
_FAR_OUTSIDE = 3.0

# Equilibria and cycles.
#: An orbit this near to a cycle has arrived. The cycle's manifolds are flat to rounding there.
_NEAR_CYCLE = 1e-4
#: That distance is at least this many jumps, so that it is well above the errors of an orbit.
_NEAR_JUMPS = 100
#: The points in a row that must be so near.
_CYCLE_DWELL = 2
#: More points than this are taken for a cloud, without trying each as an equilibrium.
_MOST_EQUILIBRIA = 400
#: The steps of Newton's method for an equilibrium. A degenerate one converges only linearly.
_EQUILIBRIUM_STEPS = 64
#: A flow's closed orbits are sought along this many walks on the given points.
_RETURN_WALKS = 16
#: The steps of such a walk, which limit the period. A longer orbit is taken as a cloud.
_RETURN_STEPS = 128

# Clouds.
#: The steps for which an orbit must stay near a cloud, or a multiple of them for a slow map.
#: Nearness to a cloud is a loose test, so the orbit has to pass it for long.
_CLOUD_DWELL = 24
#: A cloud of no more points than this has no spacing: each image must be one of its points.
_FEWEST_FOR_SPACING = 8
#: The image of a cloud's point may be this many spacings from the cloud.
_MOST_MISS_SPACINGS = 2
#: However coarse the cloud is, an image may not be further off than this along each axis.
_MOST_MISS = 0.4
#: An orbit is near a cloud within this many times the distance of the cloud's own images from it.
_NEAR_MISSES = 2
#: A flow's cloud is filled in along its trajectories, with up to this many more points.
_FILLING_POINTS = 3200
#: A walk on a cloud is perturbed by this share of `near`, so that another try may miss a dead end.
_WALK_NOISE = 1 / 8
#: The most that a walk's point is slid along a flow, in steps. The slide follows a straight line,
#: so it must be short.
_LONGEST_SLIDE = 0.25
#: This many walks test whether a cloud is invariant.
_TEST_WALKS = 64
#: A cloud counts as invariant if true orbits shadow at least this share of the test walks.
_SHADOWED_SHARE = 0.25


class _IndexedPoints(NamedTuple):
    """`(m, d)` points, with an index of neighbours and the flow's velocities, 0 for a map."""

    points: Tensor
    lookup: Index
    velocities: Tensor


def _near_cycle(f: InnerMap) -> float:
    """Return the distance from an exact anchor within which an orbit has arrived."""
    return max(_NEAR_CYCLE, _NEAR_JUMPS * f.jump)


class Anchor:
    """The invariant set at the `(m, d)` inner `points`. If there is none, a ValueError is raised.

    `sign` is 1 if orbits tend to the set in the future, and −1 if in the past. `spacing` is given
    only for a cloud that is already known to lie on an invariant set.
    """

    def __init__(self, job: Job, points: Tensor, sign: int, spacing: float | None) -> None:
        f = job.f
        self._job, self._f, self._sign = job, f, sign
        if not in_cube(points, _TYPING_ERROR).all():
            raise ValueError("`through` has a point outside the box. Enlarge the box")
        points = given = confine(points, f.periodic)
        #: Whether one of its cycles has a direction that neither expands nor contracts.
        self.neutral = False
        solved = self._as_equilibria(points) if f.continuous else self._as_cycles(points)
        #: Whether it consists of solved equilibria or cycles, and is not a cloud.
        self.is_exact = solved is not None
        #: An orbit has arrived once it has been within the distance `near` for `dwell` steps.
        self.near = _near_cycle(f)
        self.dwell = _CYCLE_DWELL
        if solved is None:
            points, self.near = self._as_cloud(points, spacing)
            self.dwell = _CLOUD_DWELL * stride_of(f)
        else:
            points = solved

        #: Whether it consists of solved closed orbits of a flow, of which `points` are samples.
        self.is_closed_orbits = False
        self._set_points(points)
        if not self.is_exact and f.continuous and f.dense:
            self._try_closed_orbits(given)
        if not self.is_exact and spacing is None:
            self._check_shadowed()

    def far(self, points: Tensor) -> Tensor:
        """Return which of the `(n, d)` points are not within `near` of the anchor."""
        if not self.is_closed_orbits:
            return self._sources.lookup.query(points, 1, self.near)[0][:, 0].isinf()
        # Between two samples, the distance is that from the tangent at the nearer one.
        distances, rows = self._sources.lookup.query(points, 1, self.near + SAMPLE_SPACING)
        far = distances[:, 0].isinf()
        rows = rows[~far, 0]
        offsets = wrap(points[~far] - self.points[rows], self._f.periodic)
        along = normalize(self._sources.velocities[rows], dim=1)
        across = offsets - (offsets * along).sum(1, keepdim=True) * along
        return far.masked_scatter(~far, across.norm(dim=1) > self.near)

    def walks(self, starts: Tensor, steps: int, sign: int | None = None) -> Tensor:
        """Return `(B, steps, d)` pseudo-orbits on the anchor that follow on from `(B, d)` starts.

        They run forward in time if `sign` is 1 and backward if it is −1, and by default as the
        manifold's orbits do. Each step is that of the anchor's nearest point. For a flow it is
        slid along the trajectory, so that no phase is lost.
        """
        f = self._f
        if (sign or self._sign) > 0:
            before, after = self._sources, self._images
        else:
            before, after = self._images, self._sources
        if len(before.points) == 1 and self.is_exact:
            return before.points.expand(len(starts), steps, -1)
        noise = 0.0 if self.is_exact else self.near * _WALK_NOISE
        current, visited = starts, []
        for _ in range(steps):
            aims = current + noise * self._job.random.directions(*starts.shape)
            rows = before.lookup.query(aims)[1][:, 0]
            offsets = wrap(current - before.points[rows], f.periodic)
            velocities = before.velocities[rows]
            phases = (offsets * velocities).sum(1, True) / velocities.square().sum(1, True)
            phases = phases.nan_to_num().clamp(-_LONGEST_SLIDE, _LONGEST_SLIDE)
            current = confine(after.points[rows] + phases * after.velocities[rows], f.periodic)
            visited.append(current)
        return torch.stack(visited, 1)

    def _set_points(self, points: Tensor) -> None:
        """Make those of the `(m, d)` points that have an image the anchor's points."""
        images = self._f(points)
        defined = images.isfinite().all(1)
        #: Its `(m, d)` points, in inner coordinates.
        self.points = points[defined]
        self._sources = self._indexed(self.points)
        self._images = self._indexed(images[defined])

    def _try_closed_orbits(self, given: Tensor) -> None:
        """Replace the cloud by exact closed orbits, if all `(m, d)` given points lie on such."""
        f, job = self._f, self._job
        starts = job.random.some(given, _RETURN_WALKS)
        walks = torch.cat([starts[:, None], self.walks(starts, _RETURN_STEPS, 1)], 1)
        samples = samples_of_closed_orbits(f, given, walks, _TYPING_ERROR, job.neighbors)
        if samples is not None:
            self.is_exact = self.is_closed_orbits = True
            self.near, self.dwell = _near_cycle(f), _CYCLE_DWELL
            self._set_points(samples)

    def _indexed(self, points: Tensor) -> _IndexedPoints:
        return _IndexedPoints(points, self._job.neighbors.index(points), self._f.velocities(points))

    def _as_equilibria(self, points: Tensor) -> Tensor | None:
        """Return the exact equilibria that the points stand for, or None if one is near none."""
        f, neighbors = self._f, self._job.neighbors
        if len(points) > _MOST_EQUILIBRIA:
            return None
        found = zeros(f, points, f.tolerance, _EQUILIBRIUM_STEPS)[0]
        if not len(found) or neighbors.nearest(found, points)[0].max() > _TYPING_ERROR:
            return None
        self._note_neutral(Cycles.of(found[:, None]))
        return found[thin(found, f.tolerance**0.5, neighbors)]

    def _as_cycles(self, points: Tensor) -> Tensor | None:
        """Return the exact periodic points that the points stand for, or None if there are none.

        The map must permute the points. Each cycle of that permutation is then solved.
        """
        f, neighbors = self._f, self._job.neighbors
        points = points[thin(points, f.tolerance, neighbors)]
        images = f(points)
        if not images.isfinite().all():
            return None
        successors = neighbors.nearest(points, images.clamp(-_FAR_OUTSIDE, _FAR_OUTSIDE))[1]
        if len(successors.unique()) < len(points):
            return None

        # Every point is followed at once. `visited[t]` has the row that each one is at after t
        # steps, and a point is dropped when it has come back.
        visited = [torch.arange(len(points), device=points.device)]
        found = []
        while len(visited[0]):
            following = successors[visited[-1]]
            closed = following == visited[0]
            if closed.any():
                guesses = points[torch.stack(visited, 1)[closed]]
                cycles, is_true = polish(f, Cycles.of(guesses))
                moves = wrap(cycles.stacked(len(visited)) - guesses, f.periodic).norm(dim=2)
                if not is_true.all() or moves.max() > _TYPING_ERROR:
                    return None
                self._note_neutral(cycles)
                found.append(cycles.heads)
            still_open = ~closed
            visited = [rows[still_open] for rows in [*visited, following]]
        return torch.cat(found)

    def _note_neutral(self, cycles: Cycles) -> None:
        self.neutral |= bool(is_neutral(multipliers(self._f, cycles)).any())

    def _as_cloud(self, points: Tensor, spacing: float | None) -> tuple[Tensor, float]:
        """Return the cloud, and the distance from it that its own gaps account for.

        A flow's cloud is filled in along the trajectories. A cloud whose images are far from it is
        refused.
        """
        f, neighbors, random = self._f, self._job.neighbors, self._job.random
        cloud = points[thin(points, f.tolerance**0.5, neighbors)]
        if spacing is None:
            spacing = 0.0
            if len(cloud) > _FEWEST_FOR_SPACING:
                # A point's nearest neighbour is itself, so this is the farther of two others.
                spacing = float(neighbors.index(cloud).query(cloud, 3)[0][:, 2].max())
        allowed_miss = _MOST_MISS_SPACINGS * spacing
        miss = float(self._image_misses(cloud).max())
        if miss > min(allowed_miss, _MOST_MISS * f.dim**0.5):
            self._refuse(f"a step takes it {miss * f.units.unit:.2g} away from itself")
        if f.continuous and len(cloud) <= _FILLING_POINTS:
            starts = cloud.repeat(_FILLING_POINTS // len(cloud), 1)
            later = f(starts, random.uniform(len(starts)))
            cloud = torch.cat([cloud, later[in_cube(later)]])
            misses = self._image_misses(cloud)
            miss = float(misses[misses <= allowed_miss].max())
        return cloud, max(_NEAR_MISSES * miss, self.near)

    def _image_misses(self, cloud: Tensor) -> Tensor:
        """Return the `(m,)` distances from the images of a cloud's points to the cloud."""
        images = self._f(cloud).nan_to_num(_FAR_OUTSIDE).clamp(-_FAR_OUTSIDE, _FAR_OUTSIDE)
        return self._job.neighbors.nearest(cloud, images)[0]

    def _check_shadowed(self) -> None:
        """Refuse the cloud unless true orbits pass through its points and shadow walks on it.

        The test of its images is not enough: any cloud that is coarse enough is within its own
        spacing of its image.
        """
        f, steps = self._f, self.dwell // 2
        middles = self.points[self._job.random.integers(len(self.points), _TEST_WALKS)]
        past = self.walks(middles, steps, -1)
        future = self.walks(middles, steps, 1)
        walks = torch.cat([past.flip(1), middles[:, None], future], 1)
        held = torch.full((len(walks),), steps, device=walks.device)
        paths, arrived, _ = Newton(f.tolerance).solve(f, Paths.of(walks), held)
        moves = wrap(paths.values.view(walks.shape) - walks, f.periodic)[:, steps].norm(dim=1)
        moves = moves.where(arrived, torch.inf)
        if moves.quantile(_SHADOWED_SHARE, interpolation="lower") > _TYPING_ERROR:
            self._refuse("no true orbits stay among its points")

    def _refuse(self, reason: str) -> None:
        if self._f.continuous:
            choices = "an equilibrium, one of the `paths` of periodic_orbits"
        else:
            choices = "a fixed point, all the points of a cycle"
        raise ValueError(
            f"`through` is not invariant: {reason}. Give {choices}, or a result of invariant_set"
        )
