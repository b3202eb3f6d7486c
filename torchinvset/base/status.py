"""Why a computation stopped, and the records of its progress."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Any


class Status(str, Enum):
    """Why a computation stopped, and so how far its result can be trusted.

    Read a result's `status` first. Its `message` gives the details, and says what to do next. Each
    member is also a string, so `result.status == "converged"` works.

    Attributes
    ----------
    CONVERGED
        The computation reached its goal. For `invariant_set`, there are n points, each with a true
        orbit, and new starts find no gap. For `minimize`, it means only that the gradient is below
        `tol`.
    FINITE
        The set consists of just the returned points, equilibria or cycles.
    EMPTY
        No orbit of the kind that was sought was found in the box.
    INCOMPLETE
        What was returned is right, but pieces may be missing, or may have no witnesses.
    INTERRUPTED
        Ctrl-C, `max_seconds` or the callback of `minimize` stopped the run. The result holds what
        had been found by then.
    UNSETTLED
        Some motion is too slow to tell drift from rest. The set may reach further than the cloud,
        or the figures may be those of a slow transient.
    PRECISION_LIMIT
        The set is so thin that fewer than n of its points can be told apart.
    STEP_LIMIT
        `minimize` used every step, or `natural_measure` stopped short of the accuracy it aims at.
    STALLED
        `minimize` found no step that lowers the energy, though the gradient is above `tol`.
    CONTINUUM
        Equilibria or cycles come in a continuous family, and the result only samples it.

    Examples
    --------
    >>> import torchinvset as tis
    >>> covering = tis.cover(lambda x: x / 2, [(-1, 1)], levels=3, progress=False)
    >>> covering.status is tis.Status.CONVERGED
    True
    >>> covering.status == "converged"
    True
    """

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
    """The state of the cloud after one step or round. A result's `history` is a list of these.

    A field can also be read by its name, as in `record["energy"]`.

    Attributes
    ----------
    energy : float
        The energy of the cloud, or NaN if the computation has none, as in `manifold`. Before its
        last round, `invariant_set` records its pool, and takes the energy on a sample of that.
    n : int
        The number of points.
    seconds : float
        The time since the start of the run.
    stage : str
        The name of the part of the computation that made this record, such as `"minimize"`.

    Examples
    --------
    >>> import torchinvset as tis
    >>> cloud = tis.PointCloud.sample([(-1, 1)], 20)
    >>> result = tis.minimize(lambda x: x / 2, cloud, steps=2, progress=False)
    >>> result.history[-1].stage, result.history[-1]["n"]
    ('minimize', 20)
    """

    energy: float
    n: int
    seconds: float
    stage: str

    def __getitem__(self, field: str) -> Any:
        return vars(self)[field]
