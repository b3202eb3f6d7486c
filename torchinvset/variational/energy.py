"""The paper's energy, which measures how far a cloud is from its own image.

It is a symmetric mean of squared distances to nearest neighbours, also known as a Chamfer distance.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..base.cube import wrap
from ..models.box import Box, BoxLike, check_measurable
from ..models.units import Units
from ..neighbors import Neighbors

#: Coordinates must be this many times less than the square root of the largest number, which leaves
#: room to sum many squared distances.
_OVERFLOW_MARGIN = 1e3


class InvarianceEnergy(nn.Module):
    """The energy of Junge and Kevrekidis, which is 0 when a cloud coincides with its image.

    For n points xᵢ it is

        E = (1/2n) Σᵢ minⱼ |xᵢ − f(xⱼ)|² + (1/2n) Σᵢ minⱼ |f(xᵢ) − xⱼ|².

    Calling the module on `(n, d)` points returns E. It has a gradient by the points, and by the
    parameters of `f`, so it can move a cloud or fit a map to one.

    Parameters
    ----------
    f : callable
        The map from `(n, d)` points to their `(n, d)` images. Autograd must be able to follow it.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found.
    box : Box or list of (low, high) pairs, optional
        With a box, each axis is scaled to the length of the box's longest side before distances are
        measured, and the box's periodic axes wrap.

    Raises
    ------
    TypeError
        If `f` is not callable.

    Examples
    --------
    >>> import torchinvset as tis
    >>> energy = tis.InvarianceEnergy(lambda x: x / 2)
    >>> cloud = tis.PointCloud([[1.0, 0.0]])
    >>> energy(cloud.points).item()
    0.25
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
        """Compute the energy of a cloud.

        Parameters
        ----------
        points : Tensor
            The `(n, d)` points, such as `cloud.points`.

        Returns
        -------
        Tensor
            The energy, as a scalar. If a point or an image is not finite, it is inf with a NaN
            gradient. A strong Wolfe line search backs out of that.

        Raises
        ------
        ValueError
            If the points or their images have the wrong shape, or autograd cannot follow the map.
        """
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
    """n times the energy of the points and their images, as a scalar.

    The nearest neighbours are found without a gradient, and then gathered with one.
    """
    if not (measurable(points) and measurable(images)):
        return infinite(points)
    nearest_image = neighbors.nearest(images, points)[1]
    nearest_point = neighbors.nearest(points, images)[1]
    backward = wrap(points - _gathered(images, nearest_image), neighbors.periodic)
    forward = wrap(images - _gathered(points, nearest_point), neighbors.periodic)
    return (backward.square().sum() + forward.square().sum()) / 2


def _gathered(points: Tensor, rows: Tensor) -> Tensor:
    """`points[rows]`, in the form whose gradient is summed in a fixed order on their device.

    That makes runs repeatable. The form is not the same on a GPU as on the CPU.
    """
    return points[rows] if points.is_cuda else points.index_select(0, rows)


def check_cloud(points: Tensor, fewest: int) -> None:
    """Raise ValueError unless `points` is an `(n, d)` tensor with at least the `fewest` rows."""
    if not isinstance(points, Tensor) or points.ndim != 2 or len(points) < fewest:
        raise ValueError(
            f"expected an (n, d) tensor with n ≥ {fewest}, such as cloud.points, not "
            f"{tuple(points.shape) if isinstance(points, Tensor) else type(points).__name__}"
        )


def measurable(points: Tensor) -> bool:
    """Whether squared distances between the points are sure to be finite."""
    return bool(
        points.detach().abs().max() < torch.finfo(points.dtype).max ** 0.5 / _OVERFLOW_MARGIN
    )


def infinite(points: Tensor) -> Tensor:
    """A scalar +inf whose gradient by the points is NaN.

    PyTorch's line search would accept a loss of NaN, but on this value it bisects its step.
    """
    return (points * torch.nan).sum().nan_to_num(torch.inf) + torch.inf
