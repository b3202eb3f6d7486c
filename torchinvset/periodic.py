"""The periodic points inside the invariant set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .base import checks
from .box import Box, BoxLike, Frame, own_box
from .dynamics.adopt import Map, chosen_device
from .dynamics.flow import Flow
from .dynamics.model import RowFunction, model
from .neighbors import Neighbors
from .search.closing import closed_orbits
from .search.state import Search
from .status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PERIOD = 200
_EFFORT = 2000  # the n of an `invariant_set` whose seeds are as thorough


@dataclass(eq=False, repr=False)
class PeriodicPoints:
    #: `(m, d)`, sorted.
    points: Tensor
    #: `(m,)` least periods.
    periods: Tensor
    #: `(m, d)` complex eigenvalues of the derivative over the least period, largest first.
    multipliers: Tensor
    #: `(m,)`; False for the points that only sample a continuum.
    isolated: Tensor
    status: Status
    message: str
    box: Box

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        periods, counts = (part.tolist() for part in self.periods.unique(return_counts=True))
        lines = [f"period {p}: {count:,} points" for p, count in zip(periods, counts, strict=True)]
        return "\n".join([f"{self.status}: {self.message}", *lines])

    def plot(
        self, ax: Axes | None = None, *, axes: Sequence[int] | None = None, **style: Any
    ) -> Axes:
        """Draw the points along one to three `axes`; `style` goes to matplotlib's `scatter`."""
        from .plots.sets import draw_points

        return draw_points(ax, self.points.cpu().numpy(), self.box, axes, **style)


def periodic_points(
    f: Map,
    box: BoxLike | None = None,
    period: int = 1,
    *,
    avoid: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    backend: str = "auto",
) -> PeriodicPoints:
    """Each point whose orbit stays in the box and whose period divides `period`, once.

    The search goes on until nine times as many starts find nothing new. Points that the map's own
    wrap makes equal, as with `% 1`, are one. Those for which `avoid` is True count as outside.
    """
    frame = Frame(own_box(f, box), chosen_device(f, device), torch.float64)
    if isinstance(f, Flow) and f.T is None:
        raise ValueError(
            "periodic points need a map: give the Flow a T, or take a PoincareMap of it"
        )
    period, seed = checks.whole_number("period", period), checks.whole_number("seed", seed, 0)
    if period > MAX_PERIOD:
        raise ValueError(f"period = {period} is past the limit of {MAX_PERIOD}. Use a lower one")
    checks.within_limits(_EFFORT, frame.dim, period, 1e5 * period * frame.dim, torch.device("cpu"))
    inner = model(f, frame.box, frame.device, avoid=avoid, find_wraps=True).f
    neighbors = Neighbors(backend, inner.periodic, frame.device)
    found = closed_orbits(Search(inner, neighbors, _EFFORT, seed), period)
    count = len(found.points)
    if not found.isolated.all():
        status = Status.CONTINUUM
        message = "there is a continuum of periodic points; those not `isolated` only sample it"
    elif not found.complete:
        status = Status.INCOMPLETE
        message = "more starts kept finding more points. Use a lower period or a smaller box"
    else:
        status = Status.FINITE if count else Status.EMPTY
        message = f"{count:,} point{'s' * (count != 1)} with a period that divides {period}"
    points = frame.to_user_in_box(found.points.to(frame.device))
    periods, multipliers, isolated = (
        column.to(frame.device) for column in (found.periods, found.multipliers, found.isolated)
    )
    return PeriodicPoints(points, periods, multipliers, isolated, status, message, frame.box)
