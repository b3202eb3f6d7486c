"""The paper's Lennard-Jones term, which evens a cloud out."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..base import checks
from ..base.cube import wrap
from ..models.box import Box, BoxLike, check_measurable, enclosing_cube
from ..models.units import Units
from ..neighbors import Neighbors
from .energy import check_cloud, infinite, measurable


class LennardJones(nn.Module):
    """weight · mean of (δ/r)^2p − 2(δ/r)^p + 1, over each point's m nearest neighbours.

    δ is a variable, held as the parameter `log_delta` so that it stays positive. It starts at
    `delta`, or else as in the paper: n balls of radius δ have the volume of the box, or of the
    first cloud's bounding cube. With `local=True` each point has its own δ, which exists from the
    first call on. `minimize` supplies its own box and backend where these are left out.
    """

    def __init__(
        self,
        m: int = 6,
        p: float = 1,
        weight: float = 1.0,
        delta: float | None = None,
        *,
        local: bool = False,
        backend: str = "auto",
        box: BoxLike | None = None,
    ) -> None:
        super().__init__()
        self.m, self.p = checks.whole_number("m", m), checks.positive_number("p", p)
        self.weight = checks.positive_number("weight", weight, or_zero=True)
        self.local, self.backend = local, Neighbors(backend).backend
        self.box = None if box is None else Box(box)
        start = math.nan if delta is None else math.log(checks.positive_number("delta", delta))
        self.log_delta = nn.Parameter(torch.tensor(start, dtype=torch.float64, device="cpu"))

    @property
    def delta(self) -> Tensor:
        """δ: a scalar, or `(n,)` if local. NaN until it is given or a cloud has been seen."""
        return self.log_delta.detach().exp()

    def forward(self, points: Tensor, box: Box | None = None, backend: str = "auto") -> Tensor:
        check_cloud(points, 2)
        if not measurable(points):
            return infinite(points)
        box = self.box or box
        self._start_delta(points, box)
        unit, periodic = 1.0, box.periodic if box else ()
        if box:
            check_measurable(box)
            units = Units(box, points.device, points.dtype)
            points, unit = units.to_inner(points), units.unit
        neighbors = Neighbors(backend if self.backend == "auto" else self.backend, periodic)
        others = points[_others(points, min(self.m, len(points) - 1), neighbors)]
        squares = wrap(points[:, None] - others, periodic).square().sum(-1) * unit**2
        ratios = squares * (-2 * self.log_delta.to(points)).exp().view(-1, 1)
        # Coincident points get a large finite energy, whose square still fits the dtype.
        floor = torch.finfo(points.dtype).max ** (-1 / (4 * max(self.p, 3)))
        return self.weight * (ratios.clamp(min=floor) ** (-self.p / 2) - 1).square().mean()

    def _start_delta(self, points: Tensor, box: Box | None) -> None:
        n, dim = points.shape
        if self.log_delta.isnan().any():
            box = box or enclosing_cube(points)
            log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
            side = float((box.high - box.low).max())
            self.log_delta.data.fill_(math.log(side) - (math.log(n) + log_ball) / dim)
        if self.local and self.log_delta.shape != (n,):
            self._resize(self.log_delta.detach().mean().repeat(n))

    def _resize(self, values: Tensor) -> None:
        # In place, so that an optimizer which already holds the parameter keeps it.
        self.log_delta.data, self.log_delta.grad = values, None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.local and (saved := state.get(prefix + "log_delta")) is not None:
            self._resize(saved.to(self.log_delta, copy=True))
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        return f"m={self.m}, p={self.p:g}, weight={self.weight:g}, local={self.local}"


def _others(points: Tensor, m: int, neighbors: Neighbors) -> Tensor:
    """Each point's m nearest others. Among ties a point may be in any column, or in none."""
    found = neighbors.index(points).query(points, m + 1)[1]
    own = found == torch.arange(len(points), device=points.device)[:, None]
    return torch.where(own.cumsum(1)[:, :-1] > 0, found[:, 1:], found[:, :-1])
