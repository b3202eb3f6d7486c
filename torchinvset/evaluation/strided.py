"""Several steps of a map as one."""

from __future__ import annotations

from torch import Tensor

from .inner_map import InnerMap


class Strided:
    """For maps that move a point too little to segment a cloud or prune a covering by.

    A flow that stretches too much may take one of so many `parts` of a step instead.
    """

    def __init__(self, f: InnerMap, stride: int = 1, parts: int = 1) -> None:
        self.f, self.stride, self._duration = f, stride, stride / parts
        self.units, self.dim, self.periodic, self.noise = f.units, f.dim, f.periodic, f.noise
        self.side = f.side

    def __call__(self, points: Tensor) -> Tensor:
        if self.f.continuous:
            images = self.f(points, points.new_full(points.shape[:-1], self._duration).flatten())
            if self.f.domain.restricts:
                return images
            return images.nan_to_num(3.0)  # a blow-up has no edge that is worth looking for
        for _ in range(self.stride):
            points = self.f(points)
        return points
