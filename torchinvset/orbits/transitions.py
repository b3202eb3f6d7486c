"""Pseudo-orbits through any cloud that is close to its own image, with no inverse map."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import confine
from ..base.randomness import Random
from ..evaluation.strided import Strided
from ..neighbors import Index, Neighbors

_CHOICES = 3  # near links to choose from: the nearest alone gives too few different orbits


class Transitions:
    """A point's successor is the one nearest its image; its predecessor has the nearest image.

    A farther link is taken only if it is within `slack` of the nearest, since free choice among
    the three would lose thin branches.
    """

    def __init__(self, f: Strided, cloud: Tensor, slack: float, neighbors: Neighbors) -> None:
        images, self._f, self.stride = f(cloud), f.f, f.stride
        defined = images.isfinite().all(1)
        self.points, self.slack = cloud[defined], slack
        if len(self.points):
            images = images[defined].clamp(-3, 3)
            self._indexes = neighbors.index(self.points), neighbors.index(images)
            self._successors = self._table(self._indexes[0], images)
            self._predecessors = self._table(self._indexes[1], self.points)

    def walk(self, starts: Tensor, before: int, after: int, random: Random) -> Tensor:
        """`(B, before + 1 + after, d)` pseudo-orbits through the points with these indices."""
        past, future = [starts], [starts]
        for path, table, steps in [
            (past, self._predecessors, before),
            (future, self._successors, after),
        ]:
            for choice in random.integers(table.shape[1], -(-steps // self.stride), len(starts)):
                path.append(table[path[-1], choice])
        points = [self.points[torch.stack(past[:0:-1] + future, 1)]]
        for _ in range(self.stride - 1):
            points.append(confine(self._f(points[-1]).nan_to_num(), self._f.periodic))
        middle = (len(past) - 1) * self.stride
        return (
            torch.stack(points, 2)
            .flatten(1, 2)[:, middle - before : middle + after + 1]
            .contiguous()
        )

    def prolonged(self, orbits: Tensor, reach: float, random: Random) -> Tensor:
        """`(B, L, d)` orbits with one more link at each end, from about `reach` around it."""
        nearest, images = (
            index.query(ends + reach * random.directions(*ends.shape))[1][:, 0]
            for index, ends in zip(self._indexes, (orbits[:, -1], orbits[:, 0]), strict=True)
        )
        past = self.walk(images, 0, self.stride - 1, random)
        return torch.cat([past, orbits, self.walk(nearest, 0, self.stride, random)[:, 1:]], 1)

    def _table(self, index: Index, queries: Tensor) -> Tensor:
        distances, links = index.query(queries, min(_CHOICES, len(self.points)))
        return links.where(distances <= distances[:, :1] + self.slack, links[:, :1])
