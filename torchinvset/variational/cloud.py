"""The point cloud that the paper's method moves."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base import checks
from ..models.box import Box, BoxLike, check_measurable
from ..models.units import Units

STARTS = ("random", "grid", "halton")
_BYTES_PER_COORDINATE = 400  # measured in `minimize`: mostly the L-BFGS history


class PointCloud(nn.Module):
    """A copy of the `(n, d)` points, as the parameter `.points`.

    `box` tells `minimize` the scale of each axis, and which axes wrap.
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
        """Exactly n points in the box: `"random"`, on a `"grid"`, or from a `"halton"` sequence."""
        box, n = Box(box), checks.whole_number("n", n)
        units = Units(box, checks.present_device(device), checks.float_dtype(dtype))
        check_measurable(box, dtype)
        check_cloud_size(n, box.dim, units.device)
        unit = _unit_sample(box, n, init, checks.whole_number("seed", seed, 0))
        inner = torch.from_numpy(2 * unit - 1).to(units.device, dtype)
        return cls(units.to_user_in_box(inner), box=box)

    def forward(self) -> Tensor:
        return self.points

    def __len__(self) -> int:
        return len(self.points)

    def extra_repr(self) -> str:
        return f"n={len(self)}, d={self.points.shape[1]}"


def check_cloud_size(n: int, dim: int, device: torch.device) -> None:
    checks.within_limits(n, dim, 0, n * dim * _BYTES_PER_COORDINATE, device)


def _unit_sample(box: Box, n: int, init: str, seed: int) -> np.ndarray:
    if init == "random":
        return np.random.default_rng(seed).random((n, box.dim))
    if init == "halton":
        from scipy.stats import qmc

        return qmc.Halton(box.dim, seed=seed).random(n)
    if init == "grid":
        return _grid(box, n)
    raise ValueError(f"unknown init {init!r}: choose from {', '.join(STARTS)}")


def _grid(box: Box, n: int) -> np.ndarray:
    """The smallest near-square grid with n nodes or more, less its surplus at even strides."""
    sides = [max(1, math.floor(n ** (1 / box.dim) + 1e-9))] * box.dim
    while math.prod(sides) < n:
        sides[sides.index(min(sides))] += 1
    rest = np.linspace(0, math.prod(sides) - 1, n).round().astype(np.int64)
    columns = []
    for axis in reversed(range(box.dim)):
        rest, node = np.divmod(rest, sides[axis])
        centred = axis in box.periodic or sides[axis] == 1  # both ends would be one point
        columns.append((node + 0.5) / sides[axis] if centred else node / (sides[axis] - 1))
    return np.stack(columns[::-1], 1)
