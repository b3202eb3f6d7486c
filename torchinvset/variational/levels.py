"""The levels of `minimize`: how many points each has, and the cloud as it passes through them.

A multilevel run starts from a few of the user's points, and ends with n. It takes some steps of
descent at each level. In few dimensions the cloud is renewed between levels, and in many its points
are only split. A plain run has one level.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..base import checks
from ..base.cube import in_cube, wrap
from ..base.randomness import Random
from ..base.status import Status
from ..evaluation.inner_map import InnerMap
from ..models.box import Box
from ..models.units import Units
from ..neighbors import Neighbors
from .cloud import PointCloud
from .descent import WILD, Descent, tamed
from .potential import InnerPotential
from .renewal import RENEWED_DIMS, Renewal

#: The points of the first level. Far fewer may not outline a set.
_FIRST_LEVEL = 1000
#: The most levels with renewal. Each can halve the spacing, so that all of them take it to 1e-6
#: with some to spare.
_MOST_LEVELS = 22
#: The fewest steps of a level with renewal. A run with few steps gets fewer levels.
_FEWEST_LEVEL_STEPS = 4
#: Where levels only split, each point becomes this many.
_SPLIT = 4
#: Where levels only split, they have at least this many steps on average.
_FEWEST_SPLIT_STEPS = 2
#: There, the share of the steps that is used up is the share of the levels to this power. Being
#: below 1, it favours the coarse levels, whose steps are cheap.
_COARSE_BIAS = 0.6
#: A point is split toward one of this many nearest neighbours.
_SPLIT_PARTNERS = 3


class Level(NamedTuple):
    #: The number of points. Renewal may leave fewer.
    size: int
    #: The step of the whole run with which the level ends.
    last_step: int


def plan_levels(n: int, steps: int, multilevel: bool, dim: int) -> list[Level]:
    """The levels of a run that has so many `steps` in all, and ends with n points."""
    if not multilevel:
        return [Level(n, steps)]
    return _splitting_levels(n, steps) if dim > RENEWED_DIMS else _renewed_levels(n, steps)


def _splitting_levels(n: int, steps: int) -> list[Level]:
    """Few levels, with most steps at the coarse ones, since only descent brings points in."""
    sizes = [n]
    while sizes[0] >= _FIRST_LEVEL and len(sizes) < steps // _FEWEST_SPLIT_STEPS:
        sizes.insert(0, sizes[0] // _SPLIT)
    return [
        Level(size, int(steps * (number / len(sizes)) ** _COARSE_BIAS))
        for number, size in enumerate(sizes, 1)
    ]


def _renewed_levels(n: int, steps: int) -> list[Level]:
    """Many levels of equal length, whose sizes grow geometrically to n at the last but one."""
    count = max(min(_MOST_LEVELS, steps // _FEWEST_LEVEL_STEPS), 1)
    first = min(n, _FIRST_LEVEL)
    sizes = [round(first * (n / first) ** (k / max(count - 2, 1))) for k in range(count - 1)]
    return [Level(size, steps * number // count) for number, size in enumerate([*sizes, n], 1)]


class WorkingCloud:
    """The cloud in inner coordinates, at the level that has been reached.

    The user's own cloud changes only in `write_back`.
    """

    def __init__(
        self,
        f: InnerMap,
        cloud: PointCloud,
        box: Box,
        potential: Callable[[Tensor], Tensor] | None,
        backend: str,
    ) -> None:
        points = checks.point_rows("the cloud", cloud.points)
        self.f, self.user_cloud = f, cloud
        self._units = units = Units(box, points.device, points.dtype)
        self._neighbors = Neighbors(backend, units.periodic)
        self._random = Random(0, points.device, points.dtype)
        self.potential: InnerPotential | None = None
        if potential is not None:
            self.potential = InnerPotential(potential, units, self._neighbors.backend)
        # Without a box, the set may reach past the points that it is sought from.
        margin = 0 if cloud.box else WILD
        self._renewal = Renewal(f, self._neighbors, self._random, margin)
        #: The energy plus the potential, in the user's units.
        self.objective = math.nan
        #: The index of the current level, or −1 before the first.
        self.level = -1
        #: The distance between the points as the level began, or 0 if that is not known.
        self.radius = 0.0
        start = tamed(f, units.to_inner(points), self._random)
        if start is None:
            raise ValueError(
                "the map is undefined, or lands far outside the box, at every point tried. "
                "Check the map and the box"
            )
        #: The points as they are, and as they were when the level began.
        self.points = self._before = start

    @property
    def variables(self) -> list[nn.Parameter]:
        """The parameters of the potential that are optimized along with the points."""
        return [] if self.potential is None else self.potential.variables

    def restore(self, points: Tensor, level: int, radius: float) -> None:
        """Go on from the state of a checkpoint."""
        self.points = self._before = points.to(self.points)
        self.level, self.radius = level, radius

    def enter(self, level: int, size: int, last: bool) -> bool:
        """Make the points of this level. Return False instead if a resumed run is past it."""
        if level < self.level and not last:
            return False
        points, renews = self.points, self.f.dim <= RENEWED_DIMS
        # At first, the points are taken to fill the cube evenly.
        radius = self.radius or 2 * min(size, len(points)) ** (-1 / self.f.dim)
        if self.level < 0 and size < len(points):
            points = self._random.some(points, size)
        elif renews and 0 <= self.level < level:
            points, radius = self._renewal.renewed(points, self._before, radius, size)
        if last or not renews:
            points = _split(points, max(size, len(points)), self._neighbors, self._random)
        self.restore(points, level, radius)
        return True

    def descend(self, steps: int, tol: float, after_step: Callable[[], bool]) -> Status:
        """Take at most so many steps at this level, and return why the descent ended.

        `after_step` is called after each of them, and stops the descent by returning True.
        """
        if self.potential is not None:
            self.potential.check(self.points)
        descent = Descent(self.f, self.points, self._neighbors, self.potential, self.variables)
        self._note_objective(descent)
        for _ in range(steps):
            if descent.steepness <= tol:
                break
            if not descent.step():
                return Status.STALLED
            self.points = descent.points.detach().clone()
            self._note_objective(descent)
            if after_step():
                return Status.INTERRUPTED
        return Status.CONVERGED if descent.steepness <= tol else Status.STEP_LIMIT

    def _note_objective(self, descent: Descent) -> None:
        self.objective = descent.loss * self._units.unit**2 / len(self.points)

    def fill_up(self) -> None:
        """Split points until there are n, since a run may be stopped at a coarse level."""
        self.points = _split(self.points, len(self.user_cloud), self._neighbors, self._random)

    @torch.no_grad()
    def write_back(self) -> None:
        """Copy the points to the user's cloud. At a coarse level, they are repeated to fill it."""
        points = self._units.to_user(wrap(self.points, self.f.periodic))
        target = self.user_cloud.points
        repeats = math.ceil(len(target) / len(points))
        # A tensor made in inference mode can be changed only in that mode. Turning the mode off
        # turns gradients on, so they are turned off again.
        with torch.inference_mode(target.is_inference()), torch.no_grad():
            target.copy_(points.repeat(repeats, 1)[: len(target)])

    def matches_user_cloud(self) -> bool:
        """Whether the user's cloud holds these points, as it does after the run that saved them."""
        given = self._units.to_inner(self.user_cloud.points.detach()[: len(self.points)])
        return bool(wrap(given - self.points, self.f.periodic).abs().max() < self.f.noise**0.5)

    def stray_share(self) -> float:
        """The share of the points that no endless chain of transitions passes through."""
        return self._renewal.stray_share(self.points)

    def spacing(self) -> float:
        """The largest distance from an image in the box to the cloud, in the user's units.

        It estimates the widest gap in the cloud. A piece that the cloud has missed does not show.
        """
        units, images = self._units, self.f(self.points)
        images = images[in_cube(images)]
        if not len(images):
            return math.inf
        nearest = self.points[self._neighbors.nearest(self.points, images)[1]]
        offsets = wrap(images - nearest, self.f.periodic) * (units.radius / units.unit)
        return float(offsets.norm(dim=1).max()) * units.unit


def _split(points: Tensor, n: int, neighbors: Neighbors, random: Random) -> Tensor:
    """The points, followed by enough new ones to make n.

    Each new point lies on the line through an old one and a near neighbour, so along the set.
    """
    if n == len(points):
        return points
    parents = torch.arange(n - len(points), device=points.device) % len(points)
    # Column 0 has the point itself, which is its own partner only if there is no other.
    near = neighbors.index(points).query(points, min(_SPLIT_PARTNERS + 1, len(points)))[1]
    columns = -1 - random.integers(max(1, near.shape[1] - 1), len(parents))
    offsets = wrap(points[near[parents, columns]] - points[parents], neighbors.periodic)
    return torch.cat(
        [points, points[parents] + random.signed_uniform(len(parents), 1) * offsets / 2]
    )
