"""Replace the stray points of a cloud between the levels of a descent.

Many points can hang on one badly matched point at almost no cost in energy, so no descent brings
them to the set. But a point of the set has an endless past and an endless future. A *transition*
leads from a point to another that is near its image. A point is kept only if endless chains of
transitions lead to it and from it, as for a cell of a box covering. The other points are *stray*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.cube import in_cube, wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..neighbors import Neighbors
from ..neighbors.subsets import thin

#: The most dimensions in which a cloud is renewed. In more, a few copies of a point leave holes in
#: its ball, and those break true chains.
RENEWED_DIMS = 4
#: The copies of each point, which fill its ball at half the radius.
_COPIES = 3
#: The copies lie at about this share of the ball's radius from the point.
_COPY_REACH = 0.7
#: A transition may miss by this share of a ball's radius, and of the radius of that ball's image.
_TRANSITION_REACH = 0.7
#: The nearest transitions that are looked up at a time, from each point and into it.
_TRANSITIONS = 8
#: An image that is farther than this beyond the allowed region has no transition back into it.
_IMAGE_SLACK = 1
#: The points of a renewed cloud stay at least this many times the map's noise apart.
_LEAST_RADIUS_IN_NOISE = 100
#: The finest radius at which a cloud is judged. Points that are nearer to the set are not stray.
_FINEST = 1e-3
#: A cloud's typical spacing is measured on at most about this many of its points.
_SPACING_SAMPLES = 10_000
#: The most directions from which the stretching at a point is estimated.
_STRETCH_DIRECTIONS = 4
#: The most attempts to thin a cloud to a given size.
_THINNING_ATTEMPTS = 8
#: Thinning is done when it leaves at least the wanted size, and less than this multiple of it.
_MOST_SURPLUS = 1.05
#: Thinning aims at this multiple of the wanted size, which is midway between 1 and `_MOST_SURPLUS`.
_AIMED_SURPLUS = 1.025
#: Thinning takes the set's dimension for this much less than that of the space, and at least 1.
_ASSUMED_CODIMENSION = 0.5


@dataclass(frozen=True)
class Renewal:
    """The renewal of clouds in inner coordinates. Each point stands for a small ball around it."""

    f: InnerMap
    neighbors: Neighbors
    random: Random
    #: A point that is more than this outside the cube has left.
    margin: float

    def renewed(
        self, points: Tensor, before: Tensor, radius: float, size: int
    ) -> tuple[Tensor, float]:
        """Return at most `size` evenly spread points that are not stray, and their distance apart.

        `radius` is that distance for the old `points`. The new ones are chosen among those, random
        copies beside them, and images of both. The points from `before` the last descent are
        candidates too, since that descent may have drained a thin piece. If every candidate is
        stray, old points are returned.
        """
        offsets = _COPY_REACH * radius * self.random.directions(_COPIES * len(points), self.f.dim)
        copies = self._inside(points.repeat(_COPIES, 1) + offsets)
        images = self._inside(self.f(copies))  # These lie along the unstable manifolds.
        candidates = torch.cat([points, self.f(points), images, self.f(images), copies, before])
        candidates = self._inside(candidates)
        # At any finer radius, the candidates would have holes that no later level could fill.
        finest = max(radius / 2, _LEAST_RADIUS_IN_NOISE * self.f.noise)
        candidates = candidates[thin(candidates, finest, self.neighbors)]
        alive = self._on_endless_chain(candidates, radius)
        if not alive.any():
            return self.random.some(points, size), radius
        return self._thinned(candidates[alive], finest, size)

    def stray_share(self, points: Tensor) -> float:
        """The share of the points that have left, or are stray at the cloud's own spacing."""
        inside = self._inside(points, _FINEST)
        alive = self._on_endless_chain(inside, max(self._spacing(inside), _FINEST))
        return 1 - int(alive.sum()) / len(points)

    def _spacing(self, points: Tensor) -> float:
        """The median radius of a ball around a point that holds `_TRANSITIONS` points."""
        if not len(points):
            return 0.0
        sample = points[:: len(points) // _SPACING_SAMPLES + 1]
        distances, _ = self.neighbors.index(points).query(sample, min(_TRANSITIONS, len(points)))
        return float(distances[:, -1].median())

    def _inside(self, points: Tensor, slack: float = 0.0) -> Tensor:
        """Those of the points that have not left, wrapped into the cube on its periodic axes."""
        points = wrap(points, self.f.periodic)
        return points[in_cube(points, self.margin + slack)]

    def _on_endless_chain(self, points: Tensor, radius: float) -> Tensor:
        """`(n,)`: which points are not stray, if each stands for a ball of about this radius.

        Points without a living successor or a living predecessor are removed until none is left.
        Only a few transitions of each point are known at a time. If they all lead to dead points,
        but even the longest of them is short enough, a living point may lie beyond them. Such a
        point is *unsure*, and its transitions are looked up again among the living.
        """
        images = self.f(points)
        alive = in_cube(images, self.margin + _IMAGE_SLACK)
        # The distance by which a transition from each point may miss.
        reaches = _TRANSITION_REACH * radius * (1 + self._stretching(points))
        living = alive.nonzero()[:, 0]
        # These tables have the other end of each transition, and whether it is short enough.
        # Index 0 of their first axis is for successors, and index 1 is for predecessors.
        ends = living.new_zeros(2, len(points), _TRANSITIONS)
        short = torch.zeros_like(ends, dtype=torch.bool)
        unsure = (living, living)
        while len(living) and (len(unsure[0]) or len(unsure[1])):
            count, widest = min(_TRANSITIONS, len(living)), float(reaches[living].max())
            for way, (targets, queries) in enumerate([(points, images), (images, points)]):
                asked, index = unsure[way], self.neighbors.index(targets[living])
                misses, found = index.query(queries[asked], count, widest)
                others = living[found]
                sources = asked[:, None] if way == 0 else others
                ends[way, asked, :count] = others
                short[way, asked] = False
                short[way, asked, :count] = misses < reaches[sources]
            while True:
                continues = (alive[ends[:, living]] & short[:, living]).any(2)
                kept = (continues | short[:, living, -1]).all(0)
                if kept.all():
                    break
                alive[living[~kept]] = False
                living = living[kept]
            unsure = (living[~continues[0]], living[~continues[1]])
        return alive

    def _stretching(self, points: Tensor) -> Tensor:
        """The `(n,)` Frobenius norms of the Jacobians. In many dimensions they are estimates."""
        dim = self.f.dim
        count = min(dim, _STRETCH_DIRECTIONS)
        frame = torch.linalg.qr(self.random.directions(count, dim).T).Q.T
        slopes = self.f.tangents(points, frame[None], torch.ones_like(points[:, 0]))
        return slopes.flatten(1).norm(dim=1) * math.sqrt(dim / count)

    def _thinned(self, points: Tensor, finest: float, size: int) -> tuple[Tensor, float]:
        """At most `size` evenly spread points out of these, and their distance apart.

        The given points are `finest` apart. That distance is raised until about `size` remain.
        """
        rows, radius = torch.arange(len(points), device=points.device), finest
        dimension = max(self.f.dim - _ASSUMED_CODIMENSION, 1)
        for _ in range(_THINNING_ATTEMPTS):
            few_enough = len(rows) < _MOST_SURPLUS * size
            if few_enough and (len(rows) >= size or radius == finest):
                break
            excess = len(rows) / size / _AIMED_SURPLUS
            radius = max(radius * excess ** (1 / dimension), finest)
            rows = thin(points, radius, self.neighbors)
        if len(rows) > size:
            rows = self.random.some(rows, size)
        return points[rows], radius
