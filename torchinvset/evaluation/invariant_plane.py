"""Find a flat invariant subspace of few dimensions, as a network of low rank or a symmetry has.

Orbits near such a plane can be solved within it, however unstable the other directions are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.randomness import irregular
from .effort import DENSE_DIMS

#: The most points that the plane is first fitted to, and the number that test it in each round.
_SAMPLE = 64
#: The most rounds of fitting. A round that fails should add an axis, and a plane of more axes than
#: this is of no use.
_MOST_ROUNDS = DENSE_DIMS
#: The factor inside the softmax that mixes the points. A larger one lets fewer points dominate each
#: mixture, which keeps the mixtures from gathering at the mean.
_MIXING_CONTRAST = 4
#: Images with a coordinate this large are far outside the cube, and are ignored.
_FAR = 2


class Plane(NamedTuple):
    """An affine subspace of m dimensions, in inner coordinates."""

    #: `(d,)`: a point of the plane.
    centre: Tensor
    #: `(m, d)`: orthonormal vectors that span it.
    axes: Tensor

    def offsets(self, points: Tensor) -> Tensor:
        """The `(..., d)` vectors to the points from their projections on the plane."""
        points = points - self.centre
        return points.sub_(points @ self.axes.T @ self.axes)


def invariant_plane(f: Callable[[Tensor], Tensor], points: Tensor, exact: float) -> Plane | None:
    """The smallest plane through the `(n, d)` points that f leaves by less than `exact`, or None.

    A plane is fitted by principal components, and tested on the images of some points in it. If
    they leave it, they join the next fit. None means that no plane of few dimensions passed.
    """
    if len(points) <= 1:
        return None
    sample = points[:: len(points) // _SAMPLE + 1]
    for _ in range(_MOST_ROUNDS):
        centre = sample.mean(0)
        _, sizes, axes = torch.linalg.svd(sample - centre, full_matrices=False)
        plane = Plane(centre, axes[sizes > exact**0.5])
        if not 0 < len(plane.axes) <= min(DENSE_DIMS, points.shape[1] // 2):
            break
        # The test points are convex mixtures of the sample, with weights special to no map.
        weights = (_MIXING_CONTRAST * irregular(sample, _SAMPLE, len(sample))).softmax(1)
        projections = sample - plane.offsets(sample)
        images = f((weights @ projections).clamp(-1, 1))
        images = images[images.abs().amax(1) < _FAR]
        if len(images) and plane.offsets(images).abs().max() < exact:
            return plane if plane.offsets(points).abs().max() < exact**0.5 else None
        sample = torch.cat([sample, images])
    return None
