"""The checked arguments of `invariant_set`, apart from the system itself.

`follow` shares one `Request` among all its values, and may send it to workers. So a mistake in
the arguments is reported once, before any search begins. A *witness* is the true orbit that backs
a returned point, and the *horizon* is its length each way.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from ..base import checks
from ..base.status import Status
from ..evaluation.preparation import RowFunction
from ..models.box import Box, BoxLike, check_measurable
from ..neighbors import Neighbors
from ..results.answer import NOT_STARTED
from ..results.result import Result, without_points
from ..runs.progress import describe
from .scales import HORIZONS, STORED_PER_POINT

#: The search stores its points in float64, whatever the map computes in.
_FLOAT64_BYTES = 8


@dataclass(frozen=True)
class Request:
    """The arguments of `invariant_set` that do not depend on the system, as described there."""

    box: Box
    device: torch.device | str | None
    dtype: torch.dtype
    backend: str
    n: int
    seed: int
    #: None stands for "auto".
    horizon: int | None
    keep_orbits: bool
    progress: bool
    avoid: RowFunction | None = None
    constraint: RowFunction | None = None

    @classmethod
    def checked(
        cls,
        box: BoxLike,
        n: int,
        seed: int,
        device: Any,
        dtype: torch.dtype,
        backend: str,
        horizon: int | str,
        keep_orbits: bool,
        progress: bool,
    ) -> Request:
        """Make a request from the user's arguments, or raise if one is wrong or too large."""
        box = Box(box)
        dtype = checks.float_dtype(dtype)
        backend = Neighbors(backend).backend
        check_measurable(box, dtype)
        checks.present_device(device)
        n = checks.whole_number("n", n)
        seed = checks.whole_number("seed", seed, 0)
        if isinstance(horizon, str) and horizon != "auto":
            raise ValueError(f"horizon must be 'auto' or a whole number, not {horizon!r}")
        fixed = None if horizon == "auto" else checks.whole_number("horizon", horizon)
        request = cls(box, device, dtype, backend, n, seed, fixed, keep_orbits, progress)
        shortest = fixed or HORIZONS[0]
        checks.within_limits(n, box.dim, shortest, request.memory(shortest), torch.device("cpu"))
        return request

    def memory(self, horizon: int) -> float:
        """Estimate the bytes that the stored orbits and the witnesses of this horizon take."""
        copies = 2 if self.keep_orbits else 1
        points = STORED_PER_POINT + copies * (2 * horizon + 1)
        return _FLOAT64_BYTES * self.box.dim * points * self.n

    def problem(self) -> dict[str, Any]:
        """Return the settings that a checkpoint must share with the run that resumes from it."""
        return {
            "method": "orbits",
            "n": self.n,
            "seed": self.seed,
            "horizon": self.horizon or "auto",
            "avoid": self.avoid and describe(self.avoid),
            "constraint": self.constraint and describe(self.constraint),
        }

    def without_points(
        self, verdict: tuple[Status, str] = NOT_STARTED, device: Any = None
    ) -> Result:
        """Return the result of a run that has found nothing, with this status and message."""
        points = torch.zeros(0, self.box.dim, dtype=self.dtype, device=device or "cpu")
        return without_points(points, *verdict, self.box, self.problem(), self.keep_orbits)
