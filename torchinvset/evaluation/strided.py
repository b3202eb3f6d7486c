"""Several steps of a map taken as one, or a part of one step of a flow."""

from __future__ import annotations

from torch import Tensor

from .inner_map import InnerMap

#: The coordinate that stands for NaN after a blow-up. It is far outside the cube, so the point
#: counts as having left, and not as lying past an edge of the domain that is worth looking for.
_BLOWN_UP = 3.0


class Strided:
    """The map that takes `stride` steps of f at once.

    It serves maps that move a point too little in one step to find a cloud's transitions or to
    prune a covering. For a flow that stretches too much, the time is divided by `parts` instead.
    """

    def __init__(self, f: InnerMap, stride: int = 1, parts: int = 1) -> None:
        self.f, self.stride, self._duration = f, stride, stride / parts
        self.units, self.dim, self.periodic, self.noise = f.units, f.dim, f.periodic, f.noise
        self.device_for = f.device_for

    def __call__(self, points: Tensor) -> Tensor:
        """The images of `(..., d)` inner points, in the same shape."""
        if self.f.continuous:
            images = self.f(points, points.new_full(points.shape[:-1], self._duration).flatten())
            if self.f.domain.restricts:
                return images
            return images.nan_to_num(_BLOWN_UP)
        for _ in range(self.stride):
            points = self.f(points)
        return points
