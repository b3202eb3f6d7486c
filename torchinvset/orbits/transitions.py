"""Pseudo-orbits through a cloud of points that is close to its own image.

A *transition* goes from one point of the cloud to a point near its image. Chains of transitions
are pseudo-orbits, with defects about as large as the cloud's spacing. They can be followed
backward too, so a point gets a past without an inverse of the map.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine
from ..base.randomness import Random
from ..evaluation.strided import Strided
from ..neighbors import Index, Neighbors

#: The transitions that a walk chooses among. The nearest alone gives too few different orbits.
_CHOICES = 3
#: The coordinates of images are clamped to this size, which is well outside the cube.
_FAR = 3


class Transitions:
    """The transitions between those points of an `(n, d)` cloud at which the map is defined.

    A point's successors are the points nearest to its image, and its predecessors are the points
    whose images are nearest to it. Any but the very nearest must be at most `slack` farther than
    that one, since a free choice would lose thin branches of the set. One transition spans
    `stride` steps of the map.
    """

    def __init__(self, f: Strided, cloud: Tensor, slack: float, neighbors: Neighbors) -> None:
        self._f, self.stride = f.f, f.stride
        images = f(cloud)
        defined = images.isfinite().all(1)
        self.points, self.slack = cloud[defined], slack
        if len(self.points):
            images = images[defined].clamp(-_FAR, _FAR)
            self._point_index = neighbors.index(self.points)
            self._image_index = neighbors.index(images)
            self._successors = self._choices(self._point_index, images)
            self._predecessors = self._choices(self._image_index, self.points)

    def walk(self, starts: Tensor, before: int, after: int, random: Random) -> Tensor:
        """`(B, before + 1 + after, d)` random pseudo-orbits through the points `starts`.

        `starts` has indices of `points`. `before` and `after` count single steps of the map.
        """
        past = self._chain(starts, self._predecessors, before, random)
        future = self._chain(starts, self._successors, after, random)
        visited = torch.stack([*reversed(past), starts, *future], 1)
        # The map itself fills in the steps within each stride.
        phases = [self.points[visited]]
        for _ in range(self.stride - 1):
            phases.append(confine(self._f(phases[-1]).nan_to_num(), self._f.periodic))
        orbits = torch.stack(phases, 2).flatten(1, 2)
        middle = len(past) * self.stride
        return orbits[:, middle - before : middle + after + 1].contiguous()

    def prolonged(self, orbits: Tensor, reach: float, random: Random) -> Tensor:
        """The `(B, L, d)` orbits with one more transition, of `stride` steps, at each end.

        Each end is first moved at random by about `reach`, so copies of an orbit go different ways.
        """

        def nearest(index: Index, ends: Tensor) -> Tensor:
            return index.query(ends + reach * random.directions(*ends.shape))[1][:, 0]

        near_last = nearest(self._point_index, orbits[:, -1])
        before_first = nearest(self._image_index, orbits[:, 0])
        past = self.walk(before_first, 0, self.stride - 1, random)
        future = self.walk(near_last, 0, self.stride, random)[:, 1:]
        return torch.cat([past, orbits, future], 1)

    def _chain(self, starts: Tensor, choices: Tensor, steps: int, random: Random) -> list[Tensor]:
        """The `(B,)` indices after each of enough random transitions to span so many `steps`."""
        chain = [starts]
        transitions = math.ceil(steps / self.stride)
        for columns in random.integers(choices.shape[1], transitions, len(starts)):
            chain.append(choices[chain[-1], columns])
        return chain[1:]

    def _choices(self, index: Index, queries: Tensor) -> Tensor:
        """`(n, k)` indices near each query. The nearest stands in for any that are too far."""
        distances, found = index.query(queries, min(_CHOICES, len(self.points)))
        return found.where(distances <= distances[:, :1] + self.slack, found[:, :1])
