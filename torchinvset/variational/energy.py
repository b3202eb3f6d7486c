"""The paper's energy: how far a cloud is from its own image."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..base.cube import wrap
from ..models.box import Box, BoxLike, check_measurable
from ..models.units import Units
from ..neighbors import Neighbors


class InvarianceEnergy(nn.Module):
    """E = (1/2n) Σᵢ minⱼ |xᵢ − f(xⱼ)|² + (1/2n) Σᵢ minⱼ |f(xᵢ) − xⱼ|², for `(n, d)` points.

    With a `box`, each axis is stretched to its longest side, and its periodic axes wrap. If a
    point or an image is not finite the energy is inf, with a NaN gradient; a strong Wolfe line
    search backs out of that.
    """

    def __init__(
        self, f: Callable[[Tensor], Tensor], backend: str = "auto", *, box: BoxLike | None = None
    ) -> None:
        super().__init__()
        if not callable(f):
            raise TypeError(f"the map must be a function or an nn.Module, not {f!r}")
        self.f, self.box = f, None if box is None else Box(box)
        self.neighbors = Neighbors(backend, self.box.periodic if self.box else ())

    def forward(self, points: Tensor) -> Tensor:
        check_cloud(points, 1)
        images = self.f(points.clone())
        if not isinstance(images, Tensor) or images.shape != points.shape:
            raise ValueError(
                f"the map must return a tensor of its input's shape, {tuple(points.shape)}, "
                f"not {tuple(images.shape) if isinstance(images, Tensor) else type(images)}"
            )
        if points.requires_grad and torch.is_grad_enabled() and not images.requires_grad:
            raise ValueError("autograd cannot follow the map: wrap it in tis.NumpyMap")
        if self.box is None:
            return mismatch(points, images.to(points), self.neighbors) / len(points)
        check_measurable(self.box)
        units = Units(self.box, points.device, points.dtype)
        total = mismatch(units.to_inner(points), units.to_inner(images.to(points)), self.neighbors)
        return total * units.unit**2 / len(points)


def mismatch(points: Tensor, images: Tensor, neighbors: Neighbors) -> Tensor:
    """n times the energy. Neighbours are found without a gradient, and then gathered with one."""
    if not (measurable(points) and measurable(images)):
        return infinite(points)
    to_image, to_point = neighbors.nearest(images, points)[1], neighbors.nearest(points, images)[1]
    backward = wrap(points - _gathered(images, to_image), neighbors.periodic)
    forward = wrap(images - _gathered(points, to_point), neighbors.periodic)
    return (backward.square().sum() + forward.square().sum()) / 2


def _gathered(points: Tensor, rows: Tensor) -> Tensor:
    """By the form whose gradient is summed in a fixed order on their device, so runs repeat."""
    return points[rows] if points.is_cuda else points.index_select(0, rows)


def check_cloud(points: Tensor, fewest: int) -> None:
    if not isinstance(points, Tensor) or points.ndim != 2 or len(points) < fewest:
        raise ValueError(
            f"expected an (n, d) tensor with n ≥ {fewest}, such as cloud.points, not "
            f"{tuple(points.shape) if isinstance(points, Tensor) else type(points).__name__}"
        )


def measurable(points: Tensor) -> bool:
    """Whether squared distances between the points are sure to be finite."""
    return bool(points.detach().abs().max() < torch.finfo(points.dtype).max ** 0.5 / 1e3)


def infinite(points: Tensor) -> Tensor:
    """+inf with a NaN gradient. torch's line search accepts a NaN loss, but bisects on this."""
    return (points * torch.nan).sum().nan_to_num(torch.inf) + torch.inf
