"""Conversion between the user's coordinates and inner ones, in which the box is [-1, 1]^d."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from .box import Box


class Units:
    """Converts between the user's units and inner coordinates, on one device and in one dtype.

    Inner coordinates make every box the same cube, so tolerances need no units and every periodic
    axis has period 2.
    """

    def __init__(self, box: Box, device: torch.device, dtype: torch.dtype) -> None:
        self.box, self.device, self.dtype = box, device, dtype
        self.dim, self.periodic = box.dim, box.periodic
        center, radius = (box.low + box.high) / 2, (box.high - box.low) / 2
        #: `(d,)` each: the middle of the box and its half sides, in the user's units.
        self.center, self.radius = center.to(device, dtype), radius.to(device, dtype)
        #: The longest half side: the length of an inner unit if every axis had the longest side.
        self.unit = float(radius.max())
        #: The rounding of the user's coordinates, in inner units.
        self.rounding = torch.finfo(dtype).eps * float((1 + center.abs() / radius).max())

    def on(self, device: torch.device | str) -> Units:
        """The same conversion for tensors on another device."""
        return Units(self.box, torch.device(device), self.dtype)

    def to_inner(self, points: Tensor) -> Tensor:
        """The inner coordinates of `(..., d)` points, wrapped on the periodic axes."""
        return wrap((points - self.center) / self.radius, self.periodic)

    def to_user(self, points: Tensor) -> Tensor:
        """The `(..., d)` inner points in the user's units, as a new tensor."""
        return torch.addcmul(self.center, points, self.radius)

    def to_user_in_box(self, points: Tensor) -> Tensor:
        """`to_user` for points of the cube, clamped so that rounding leaves them in the box."""
        return self.to_user(points).clamp_(self.box.low.to(points), self.box.high.to(points))
