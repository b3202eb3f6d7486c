"""The paper's Lennard-Jones term, which evens a cloud out.

The invariance energy does not mind if points bunch up. This term is least when each point is at the
same distance δ from its nearest neighbours, and it grows without bound as two points meet.
"""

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

#: The floor under the distances is chosen as if the power p were at least this.
_LEAST_FLOOR_POWER = 3


class LennardJones(nn.Module):
    """A potential that spreads a cloud evenly, to be added to the invariance energy.

    Calling the module on `(n, d)` points returns

        weight · mean of [(δ/r)^2p − 2 (δ/r)^p + 1],

    where r runs over the distances from each point to its m nearest neighbours. The preferred
    distance δ is a variable too. Pass the module to `minimize` as its `potential`, or give its
    parameters to an optimizer of your own.

    Parameters
    ----------
    m : int, default 6
        The number of nearest neighbours of each point that count.
    p : float, default 1
        The power in the formula. A higher one repels close points more sharply.
    weight : float, default 1.0
        The factor on the whole term.
    delta : float, optional
        The first value of δ. By default it is chosen as in the paper: n balls of radius δ have the
        volume of the box, or without a box, of the first cloud's bounding cube.
    local : bool, default False
        Whether each point has its own δ. Those exist from the first call on.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found. With "auto", `minimize` supplies its own backend.
    box : Box or list of (low, high) pairs, optional
        With a box, each axis is scaled to the length of the box's longest side, and the box's
        periodic axes wrap. If it is left out, `minimize` supplies its own box.

    Attributes
    ----------
    log_delta : torch.nn.Parameter
        The logarithm of δ, which is the variable that is optimized, so that δ stays positive.

    Examples
    --------
    >>> import torchinvset as tis
    >>> pair = tis.PointCloud([[0.0], [0.5]])
    >>> round(tis.LennardJones(delta=1.0)(pair.points).item(), 6)
    1.0
    >>> disk = tis.systems.Disk()
    >>> cloud = tis.PointCloud.sample(disk.box, 100)
    >>> result = tis.minimize(disk, cloud, potential=tis.LennardJones(), steps=5, progress=False)
    >>> result.points.shape
    torch.Size([100, 2])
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
        """The preferred distance δ, as a scalar, or with the shape `(n,)` if it is `local`.

        It is NaN until it has been given, or the module has been called on a cloud.
        """
        return self.log_delta.detach().exp()

    def forward(self, points: Tensor, box: Box | None = None, backend: str = "auto") -> Tensor:
        """Compute the potential of a cloud.

        Parameters
        ----------
        points : Tensor
            The `(n, d)` points, of which there must be at least two.
        box : Box, optional
            The box to use if the module has none of its own.
        backend : str, default "auto"
            The backend to use if the module's own is "auto".

        Returns
        -------
        Tensor
            The potential, as a scalar. If a point is not finite, it is inf with a NaN gradient.
        """
        check_cloud(points, 2)
        if not measurable(points):
            return infinite(points)
        box = self.box or box
        self._start_delta(points, box)
        unit = 1.0
        periodic = box.periodic if box else ()
        if box:
            check_measurable(box)
            units = Units(box, points.device, points.dtype)
            points, unit = units.to_inner(points), units.unit
        neighbors = Neighbors(backend if self.backend == "auto" else self.backend, periodic)
        others = points[_nearest_others(points, min(self.m, len(points) - 1), neighbors)]
        squares = wrap(points[:, None] - others, periodic).square().sum(-1) * unit**2
        squared_ratios = squares * (-2 * self.log_delta.to(points)).exp().view(-1, 1)
        # Coincident points get a large finite energy, whose square still fits the dtype.
        floor = torch.finfo(points.dtype).max ** (-1 / (4 * max(self.p, _LEAST_FLOOR_POWER)))
        powers = squared_ratios.clamp(min=floor) ** (-self.p / 2)  # These are (δ/r)^p.
        return self.weight * (powers - 1).square().mean()

    def _start_delta(self, points: Tensor, box: Box | None) -> None:
        """Give δ its first value if it has none, and if it is local, one entry for each point."""
        n, dim = points.shape
        if self.log_delta.isnan().any():
            box = box or enclosing_cube(points)
            log_unit_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
            side = float((box.high - box.low).max())
            self.log_delta.data.fill_(math.log(side) - (math.log(n) + log_unit_ball) / dim)
        if self.local and self.log_delta.shape != (n,):
            self._resize(self.log_delta.detach().mean().repeat(n))

    def _resize(self, values: Tensor) -> None:
        """Replace `log_delta` in place, so that an optimizer which holds it still does."""
        self.log_delta.data, self.log_delta.grad = values, None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the shape of a saved local δ first, since PyTorch refuses one that differs."""
        if self.local and (saved := state.get(prefix + "log_delta")) is not None:
            self._resize(saved.to(self.log_delta, copy=True))
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        """The settings that `repr` shows."""
        return f"m={self.m}, p={self.p:g}, weight={self.weight:g}, local={self.local}"


def _nearest_others(points: Tensor, m: int, neighbors: Neighbors) -> Tensor:
    """The `(n, m)` indices of each point's nearest other points.

    A point is usually its own nearest neighbour. But among coincident points it may be found in any
    column, or in none, so the first column cannot simply be dropped.
    """
    found = neighbors.index(points).query(points, m + 1)[1]
    own = found == torch.arange(len(points), device=points.device)[:, None]
    from_own_on = own.cumsum(1)[:, :-1] > 0
    return torch.where(from_own_on, found[:, 1:], found[:, :-1])
