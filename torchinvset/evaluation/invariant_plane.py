"""A flat invariant subspace of few dimensions, as a network of low rank or a symmetry has."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.randomness import irregular
from .effort import DENSE_DIMS

_SAMPLE = 64  # points that the plane is fitted to, and that test it


class Plane(NamedTuple):
    centre: Tensor
    #: `(m, d)`, orthonormal.
    axes: Tensor

    def offsets(self, points: Tensor) -> Tensor:
        """From the plane to the points."""
        points = points - self.centre
        return points.sub_(points @ self.axes.T @ self.axes)


def invariant_plane(f: Callable[[Tensor], Tensor], points: Tensor, exact: float) -> Plane | None:
    """The least plane through the points that f leaves by less than `exact`, if it is small."""
    sample = points[:: len(points) // _SAMPLE + 1]
    for _ in range(DENSE_DIMS if len(points) > 1 else 0):
        centre = sample.mean(0)
        _, sizes, axes = torch.linalg.svd(sample - centre, full_matrices=False)
        plane = Plane(centre, axes[sizes > exact**0.5])
        if not 0 < len(plane.axes) <= min(DENSE_DIMS, points.shape[1] // 2):
            break
        # Mixtures of the points, with weights that are special to no map.
        weights = irregular(sample, _SAMPLE, len(sample))
        images = f(((4 * weights).softmax(1) @ (sample - plane.offsets(sample))).clamp(-1, 1))
        images = images[images.abs().amax(1) < 2]
        if len(images) and plane.offsets(images).abs().max() < exact:
            return plane if plane.offsets(points).abs().max() < exact**0.5 else None
        sample = torch.cat([sample, images])
    return None
