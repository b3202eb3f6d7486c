"""The point cloud that the paper's method moves, and the ways to spread its first points."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base import checks
from ..models.box import Box, BoxLike, check_measurable
from ..models.units import Units

#: The choices for `init` in `PointCloud.sample`.
STARTS = ("random", "grid", "halton")
#: The memory that `minimize` was measured to need for one coordinate. Most is L-BFGS's history.
_BYTES_PER_COORDINATE = 400
#: This is added to a root before it is rounded down, so that the cube root of 1000 gives 10.
_ROOT_ROUNDING = 1e-9


class PointCloud(nn.Module):
    """A cloud of n points in d dimensions, as a module whose one parameter is the points.

    `minimize` moves such a cloud, and so can any PyTorch optimizer. `len(cloud)` is n.

    Parameters
    ----------
    points : Tensor, array or result
        The `(n, d)` finite points, which are copied. They keep their device. They also keep their
        dtype if it is float32 or float64, and otherwise become float64.
    box : Box or list of (low, high) pairs, optional
        The box that tells `minimize` the scale of each axis, and which axes wrap.

    Attributes
    ----------
    points : torch.nn.Parameter
        The `(n, d)` points.
    box : Box or None
        The box, if one was given.

    Examples
    --------
    >>> import torchinvset as tis
    >>> tis.PointCloud([[0.0, 0.0], [0.5, 0.1], [-0.2, 0.3]])
    PointCloud(n=3, d=2)
    >>> tis.PointCloud.sample([(0, 1), (0, 2)], 4, init="grid").points.tolist()
    [[0.0, 0.0], [0.0, 2.0], [1.0, 0.0], [1.0, 2.0]]
    """

    def __init__(self, points: Any, *, box: BoxLike | None = None) -> None:
        super().__init__()
        self.box = None if box is None else Box(box)
        rows = checks.point_rows("points", points, self.box.dim if self.box else None)
        checks.whole_number("the number of points", len(rows))
        self.points = nn.Parameter(rows.clone(memory_format=torch.contiguous_format))

    @classmethod
    def sample(
        cls,
        box: BoxLike,
        n: int,
        init: str = "random",
        seed: int = 0,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> PointCloud:
        """Make a cloud of exactly n points that are spread over a box.

        Parameters
        ----------
        box : Box or list of (low, high) pairs
            The box to fill, which the cloud keeps as its `box`.
        n : int
            The number of points.
        init : {"random", "grid", "halton"}, default "random"
            Whether the points are uniformly random, the nodes of a regular grid, or a scrambled
            Halton sequence. If no grid has exactly n nodes, a few of a larger one are left out.
        seed : int, default 0
            The seed of the random points, or of the scrambling. A grid does not use it.
        device : torch.device or str, optional
            The device of the points. By default, it is the CPU.
        dtype : torch.dtype, default torch.float64
            The type of the points: `torch.float64` or `torch.float32`.

        Returns
        -------
        PointCloud
            The cloud, with `(n, d)` points.

        Raises
        ------
        ValueError
            If `init` is unknown, or if `minimize` would not have the memory for so many points.
        """
        box, n = Box(box), checks.whole_number("n", n)
        units = Units(box, checks.present_device(device), checks.float_dtype(dtype))
        check_measurable(box, dtype)
        check_cloud_size(n, box.dim, units.device)
        unit = _unit_sample(box, n, init, checks.whole_number("seed", seed, 0))
        inner = torch.from_numpy(2 * unit - 1).to(units.device, dtype)
        return cls(units.to_user_in_box(inner), box=box)

    def forward(self) -> Tensor:
        """Return the points.

        Returns
        -------
        Tensor
            The `(n, d)` parameter `points` itself.
        """
        return self.points

    def __len__(self) -> int:
        return len(self.points)

    def extra_repr(self) -> str:
        """The sizes that `repr` shows."""
        return f"n={len(self)}, d={self.points.shape[1]}"


def check_cloud_size(n: int, dim: int, device: torch.device) -> None:
    """Refuse a cloud that is past the limits, or that `minimize` has too little memory for."""
    checks.within_limits(n, dim, 0, n * dim * _BYTES_PER_COORDINATE, device)


def _unit_sample(box: Box, n: int, init: str, seed: int) -> np.ndarray:
    """`(n, d)` points in the unit cube [0, 1]^d, spread as `init` says."""
    if init == "random":
        return np.random.default_rng(seed).random((n, box.dim))
    if init == "halton":
        from scipy.stats import qmc

        return qmc.Halton(box.dim, seed=seed).random(n)
    if init == "grid":
        return _grid(box, n)
    raise ValueError(f"unknown init {init!r}: choose from {', '.join(STARTS)}")


def _grid(box: Box, n: int) -> np.ndarray:
    """`(n, d)` nodes of the smallest grid in [0, 1]^d with nearly equal sides and enough nodes.

    The surplus nodes are left out at even intervals.
    """
    sides = [max(1, math.floor(n ** (1 / box.dim) + _ROOT_ROUNDING))] * box.dim
    while math.prod(sides) < n:
        sides[sides.index(min(sides))] += 1
    # The digits of these numbers, with the sides as their bases, are the places on the axes.
    rest = np.linspace(0, math.prod(sides) - 1, n).round().astype(np.int64)
    columns = []
    for axis in reversed(range(box.dim)):
        rest, node = np.divmod(rest, sides[axis])
        # Nodes lie on both faces, unless the axis wraps those into one or has just one node.
        centred = axis in box.periodic or sides[axis] == 1
        columns.append((node + 0.5) / sides[axis] if centred else node / (sides[axis] - 1))
    return np.stack(columns[::-1], 1)
