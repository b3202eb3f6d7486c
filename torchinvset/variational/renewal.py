"""Births and deaths between the levels of a descent.

Many points can hang on one badly matched point at almost no cost in energy, so no descent brings
them in. A point of the set has an endless past and future. So a point lives only if chains of
near images lead to it and from it for ever, as a cell does in a box covering.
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

RENEWED_DIMS = 4  # in more, a few copies leave holes in a ball, which break true chains
_LINKS = 8  # near points that a chain may go on to
_COPIES = 3  # of each point, which fill its ball at half the radius
_REACH = 0.7  # of a ball's radius: how far its copies lie, and how far a link may miss
_FINEST = 1e-3  # radius at which a cloud is judged: points nearer to the set are not stray


@dataclass(frozen=True)
class Renewal:
    """Points are in inner coordinates. Those more than `margin` outside the cube have left."""

    f: InnerMap
    neighbors: Neighbors
    random: Random
    margin: float

    def renewed(
        self, points: Tensor, before: Tensor, radius: float, size: int
    ) -> tuple[Tensor, float]:
        """At most `size` evenly spread points, and their distance apart, which `radius` was.

        The points `before` the last descent compete too, since it may have drained a thin piece.
        """
        offsets = _REACH * radius * self.random.directions(_COPIES * len(points), self.f.dim)
        copies = self._inside(points.repeat(_COPIES, 1) + offsets)
        images = self._inside(self.f(copies))  # these lie along the unstable manifolds
        offered = torch.cat([points, self.f(points), images, self.f(images), copies, before])
        offered = self._inside(offered)
        # Any finer, and the offer would have holes that no later level could fill.
        least = max(radius / 2, 100 * self.f.noise)
        offered = offered[thin(offered, least, self.neighbors)]
        if not (alive := self._lasting(offered, radius)).any():
            return self.random.some(points, size), radius
        return self._spread(offered[alive], least, size)

    def stray_share(self, points: Tensor) -> float:
        """The share of points that have left, or have no chain at the cloud's own spacing."""
        inside = self._inside(points, _FINEST)
        lasting = self._lasting(inside, max(self._spacing(inside), _FINEST))
        return 1 - int(lasting.sum()) / len(points)

    def _spacing(self, points: Tensor) -> float:
        """How far a typical point's links reach."""
        if not len(points):
            return 0.0
        index, some = self.neighbors.index(points), points[:: len(points) // 10_000 + 1]
        return float(index.query(some, min(_LINKS, len(points)))[0][:, -1].median())

    def _inside(self, points: Tensor, slack: float = 0.0) -> Tensor:
        points = wrap(points, self.f.periodic)
        return points[in_cube(points, self.margin + slack)]

    def _lasting(self, points: Tensor, radius: float) -> Tensor:
        """Which points lie on an endless chain, if each stands for a ball of about this radius."""
        images = self.f(points)
        alive, rows = (
            in_cube(images, self.margin + 1),
            torch.arange(len(points), device=points.device),
        )
        jumps = _REACH * radius * (1 + self._stretching(points))
        # For each way, each point's links: where they end, and whether they are short enough.
        ends = rows.new_zeros(2, len(points), _LINKS)
        short, rows = torch.zeros_like(ends, dtype=torch.bool), rows[alive]
        unsure = rows, rows
        while len(rows) and (len(unsure[0]) or len(unsure[1])):
            count, widest = min(_LINKS, len(rows)), float(jumps[rows].max())
            for way, (targets, queries) in enumerate([(points, images), (images, points)]):
                which = unsure[way]
                lengths, found = self.neighbors.index(targets[rows]).query(
                    queries[which], count, widest
                )
                ends[way, which, :count], short[way, which] = rows[found], False
                short[way, which, :count] = lengths < jumps[rows[found] if way else which[:, None]]
            # If even its last link is short, a point may have a living one beyond those.
            while True:
                linked = (alive[ends[:, rows]] & short[:, rows]).any(2)
                if (kept := (linked | short[:, rows, -1]).all(0)).all():
                    break
                alive[rows[~kept]], rows = False, rows[kept]
            unsure = rows[~linked[0]], rows[~linked[1]]
        return alive

    def _stretching(self, points: Tensor) -> Tensor:
        """The Jacobians' Frobenius norms, from a few directions if there are many."""
        dim, count = self.f.dim, min(self.f.dim, 4)
        ways = torch.linalg.qr(self.random.directions(count, dim).T).Q.T
        slopes = self.f.tangents(points, ways[None], torch.ones_like(points[:, 0]))
        return slopes.flatten(1).norm(dim=1) * math.sqrt(dim / count)

    def _spread(self, points: Tensor, radius: float, size: int) -> tuple[Tensor, float]:
        """The points are `radius` apart. Raise that until about `size` remain."""
        rows, least = torch.arange(len(points), device=points.device), radius
        for _ in range(_LINKS):
            if len(rows) < 1.05 * size and (len(rows) >= size or radius == least):
                break
            radius = max(
                radius * (len(rows) / size / 1.025) ** (1 / max(self.f.dim - 0.5, 1)), least
            )
            rows = thin(points, radius, self.neighbors)
        return points[rows if len(rows) <= size else self.random.some(rows, size)], radius
