"""The periodic points inside the invariant set."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base import checks
from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.preparation import RowFunction
from ...files.archive import Archive
from ...models.box import Box, BoxLike, enclosing_cube
from ...models.flow import Flow
from ...models.validation import Map
from ...plots.layers import Layer, marked, stabilities
from ...recurrent.floquet import is_neutral
from ...results.answer import (
    INTERRUPTED,
    NOT_STARTED,
    Answer,
    Stored,
    array,
    complex_columns,
    stored_settings,
)
from ...results.summary import counted
from ...runs.job import Job
from ...runs.supervision import job_context
from ...search.stages import coarse_search
from .map_search import MapSearch

MAX_PERIOD = 200


@dataclass(eq=False, repr=False)
class PeriodicPoints(Answer, kind="set of periodic points"):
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
    settings: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        periods, counts = (part.tolist() for part in self.periods.unique(return_counts=True))
        lines = [f"period {p}: {count:,} points" for p, count in zip(periods, counts, strict=True)]
        return "\n".join([f"{self.status}: {self.message}", *lines])

    def _layers(self) -> list[Layer]:
        sizes = np.abs(array(self.multipliers))
        kinds = stabilities(sizes - 1, array(is_neutral(self.multipliers)))
        return marked(array(self.points), kinds, "periodic point")

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"period": array(self.periods), "isolated": array(self.isolated)}
        return columns | complex_columns("multiplier", self.multipliers)

    def _stored(self) -> Stored:
        return self._header(), {"points": array(self.points), **self._columns()}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> PeriodicPoints:
        """Files of the first release have neither a box nor a message."""
        header, points = archive.header, archive["points"]
        if "box" not in header:
            rows = torch.from_numpy(points if len(points) else np.zeros((1, points.shape[1])))
            header |= {"box": enclosing_cube(rows).bounds, "periodic": ()}
            header["message"] = counted(len(points), "point")
        values = [
            archive[f"multiplier{axis}_real"] + 1j * archive[f"multiplier{axis}_imag"]
            for axis in range(points.shape[1])
        ]
        archive["periods"], archive["multipliers"] = archive["period"], np.stack(values, 1)
        return super()._restored(archive, settings=stored_settings(header))


@job_context()
def periodic_points(
    f: Map,
    box: BoxLike | None = None,
    period: int = 1,
    *,
    avoid: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = True,
    max_seconds: float | None = None,
) -> PeriodicPoints:
    """Each point whose orbit stays in the box and whose period divides `period`, once.

    The search goes on until nine times as many starts find nothing new. Points that the map's own
    wrap makes equal, as with `% 1`, are one. Those for which `avoid` is True count as outside.
    After `max_seconds`, or on Ctrl-C, it returns what it has with the status `interrupted`.
    """
    job = Job(f, box, Deadline(max_seconds), seed=seed, device=device, backend=backend, avoid=avoid)
    if isinstance(f, Flow) and f.T is None:
        raise ValueError(
            "periodic points need a map: give the Flow a T, or take a PoincareMap of it. "
            "periodic_orbits finds a flow's own cycles"
        )
    period, dim = checks.whole_number("period", period), job.box.dim
    if period > MAX_PERIOD:
        raise ValueError(f"period = {period} is past the limit of {MAX_PERIOD}. Use a lower one")
    checks.within_limits(1, dim, period, 1e5 * period * dim, torch.device("cpu"))
    job.settings["period"] = period

    def set_up() -> MapSearch:
        job.prepare(find_wraps=True)
        return MapSearch(coarse_search(job), period)

    return job.run(set_up, partial(_answer, job), partial(_no_answer, job), progress)


def _no_answer(job: Job) -> PeriodicPoints:
    return PeriodicPoints(
        job.no_rows(job.box.dim),
        job.no_rows(dtype=torch.long),
        job.no_rows(job.box.dim, dtype=torch.complex128),
        job.no_rows(dtype=torch.bool),
        *NOT_STARTED,
        job.box,
        job.settings,
    )


def _answer(job: Job, search: MapSearch, finished: bool) -> PeriodicPoints:
    found, period = search.table(), job.settings["period"]
    if not finished:
        status, message = INTERRUPTED
    elif not found.isolated.all():
        status = Status.CONTINUUM
        message = "there is a continuum of periodic points; those not `isolated` only sample it"
    elif not search.complete:
        status = Status.INCOMPLETE
        message = "more starts kept finding more points. Use a lower period or a smaller box"
    else:
        status = Status.FINITE if len(found.points) else Status.EMPTY
        message = f"{counted(len(found.points), 'point')} with a period that divides {period}"
    periods, multipliers, isolated = (column.to(job.device) for column in found[1:])
    points = job.to_user(found.points)
    return PeriodicPoints(
        points, periods, multipliers, isolated, status, message, job.box, job.settings
    )
