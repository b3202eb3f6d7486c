"""The arguments of `invariant_set` that `follow` shares among all its values."""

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


@dataclass(frozen=True)
class Request:
    """The arguments of `invariant_set` that do not depend on the system, checked once."""

    box: Box
    device: torch.device | str | None
    dtype: torch.dtype
    backend: str
    n: int
    seed: int
    horizon: int | None
    keep_orbits: bool
    progress: bool
    avoid: RowFunction | None = None
    constraint: RowFunction | None = None

    @classmethod
    def checked(
        cls, box: BoxLike, n: int, seed: int, device: Any, dtype: torch.dtype, backend: str,
        horizon: int | str, keep_orbits: bool, progress: bool,
    ) -> Request:  # fmt: skip
        box, dtype, backend = Box(box), checks.float_dtype(dtype), Neighbors(backend).backend
        check_measurable(box, dtype)
        checks.present_device(device)
        n, seed = checks.whole_number("n", n), checks.whole_number("seed", seed, 0)
        if isinstance(horizon, str) and horizon != "auto":
            raise ValueError(f"horizon must be 'auto' or a whole number, not {horizon!r}")
        fixed = None if horizon == "auto" else checks.whole_number("horizon", horizon)
        request = cls(box, device, dtype, backend, n, seed, fixed, keep_orbits, progress)
        first = fixed or HORIZONS[0]
        checks.within_limits(n, box.dim, first, request.memory(first), torch.device("cpu"))
        return request

    def memory(self, horizon: int) -> float:
        points = STORED_PER_POINT + (2 * horizon + 1) * (1 + self.keep_orbits)
        return 8 * self.box.dim * points * self.n

    def problem(self) -> dict[str, Any]:
        """The settings that a checkpoint must share with the run that resumes from it."""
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
        """The result of a run that has found nothing, with this status and message."""
        points = torch.zeros(0, self.box.dim, dtype=self.dtype, device=device or "cpu")
        return without_points(points, *verdict, self.box, self.problem(), self.keep_orbits)
