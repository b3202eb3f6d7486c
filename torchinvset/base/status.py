"""Why a computation stopped, and the record of its way there."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Any


class Status(str, Enum):
    """Compares equal to its string."""

    CONVERGED = "converged"
    FINITE = "finite"
    EMPTY = "empty"
    INCOMPLETE = "incomplete"
    INTERRUPTED = "interrupted"
    UNSETTLED = "unsettled"
    PRECISION_LIMIT = "precision_limit"
    STEP_LIMIT = "step_limit"
    STALLED = "stalled"
    CONTINUUM = "continuum"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Record:
    """The cloud after one iteration or round. `seconds` count from the start of the run."""

    energy: float
    n: int
    seconds: float
    stage: str

    def __getitem__(self, field: str) -> Any:
        return vars(self)[field]
