"""The equilibria of a flow."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.differences import accurate_field_jacobians
from ...evaluation.field import Field
from ...evaluation.preparation import RowFunction, avoided_by
from ...models.box import Box, BoxLike
from ...models.flow import Flow
from ...models.validation import Map
from ...plots.layers import Layer, marked, stabilities
from ...recurrent.catalogue.equilibria import FieldZeros
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, array, complex_columns
from ...results.summary import counted, listing, numbers
from ...runs.job import Job
from ...runs.supervision import job_context
from ..autonomous import autonomous_flow
from ..ordering import in_reading_order, on_lower_faces
from .multistart import Multistart


@dataclass(eq=False, repr=False)
class Equilibria(Answer, kind="set of equilibria"):
    #: `(m, d)`, sorted.
    points: Tensor
    #: `(m, d)` complex eigenvalues of the field's Jacobian, by falling real part.
    eigenvalues: Tensor
    #: `(m,)`; False for the points that only sample a continuum.
    isolated: Tensor
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        kinds = self._kinds()

        def line(row: int) -> str:
            values = numbers(self.eigenvalues[row].real)
            return f"{kinds[row]} at {numbers(self.points[row])}, real parts {values}"

        return listing(f"{self.status}: {self.message}", len(self), line)

    def _kinds(self) -> np.ndarray:
        values = array(self.eigenvalues)
        largest = np.abs(values).max(1, keepdims=True)
        # A stiff field's slow rates are far below its fast ones, and yet real.
        neutral = np.abs(values.real) <= np.minimum(1e-8 * largest, 1e-12 * largest + 1e-8) + 1e-14
        return stabilities(values.real, neutral)

    def _layers(self) -> list[Layer]:
        return marked(array(self.points), self._kinds(), "equilibrium")

    def _columns(self) -> dict[str, np.ndarray]:
        return {"isolated": array(self.isolated)} | complex_columns("eigenvalue", self.eigenvalues)


@job_context()
def equilibria(
    flow: Map,
    box: BoxLike | None = None,
    *,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Equilibria:
    """Each zero of an autonomous flow's field in the box, once.

    The search goes on until nine times as many starts find nothing new. Points for which `avoid`
    is True are left out. With a conserved `constraint`, only its level 0 is searched.
    After `max_seconds`, or on Ctrl-C, it returns what it has with the status `interrupted`.
    """
    free = autonomous_flow(flow, "equilibria")
    job = Job(
        flow,
        box,
        Deadline(max_seconds),
        seed=seed,
        device=device,
        avoid=avoid,
        constraint=constraint,
    )
    set_up = partial(_set_up, job, free)
    return job.run(set_up, partial(_answer, job), partial(_no_answer, job), progress)


def _set_up(job: Job, free: Flow) -> Multistart:
    units, velocity, avoid = job.units, Field(free, job.units), job.avoid
    barriers = [] if avoid is None else [avoided_by(avoid, units, units.to_user(velocity.samples))]
    if job.constraint is not None:
        job.prepare(free)
    if level := job.level:
        velocity.pull_to(level)
        barriers.append(level.stuck)

    def allowed(points: Tensor) -> Tensor:
        barred = [barrier(points) for barrier in barriers if len(points)]
        return ~torch.stack([points[:, 0].isnan(), *barred]).any(0)

    return Multistart(job, FieldZeros(velocity, job.neighbors, allowed))


def _no_answer(job: Job) -> Equilibria:
    return Equilibria(
        job.no_rows(job.box.dim),
        job.no_rows(job.box.dim, dtype=torch.complex128),
        job.no_rows(dtype=torch.bool),
        *NOT_STARTED,
        job.box,
        job.settings,
    )


def _answer(job: Job, search: Multistart, finished: bool) -> Equilibria:
    units, velocity = job.units, search.catalogue.field
    velocity.check_unchanged()
    order = in_reading_order(
        points := on_lower_faces(search.catalogue.points, units.periodic, 1e-10)
    )
    points, isolated = points[order], order < len(search.catalogue.isolated)
    velocity.pull_to(None)
    values = torch.linalg.eigvals(
        accurate_field_jacobians(velocity, points).nan_to_num(0.0, 0.0, 0.0)
    )
    values = values.gather(1, values.real.argsort(dim=1, descending=True, stable=True))
    status, message = _verdict(search, isolated) if finished else INTERRUPTED
    values, isolated = values.to(job.device), isolated.to(job.device)
    return Equilibria(job.to_user(points), values, isolated, status, message, job.box, job.settings)


def _verdict(search: Multistart, isolated: Tensor) -> tuple[Status, str]:
    if not isolated.all():
        return Status.CONTINUUM, (
            "there is a line or a larger continuum of equilibria; those not `isolated` only sample "
            "it. If a quantity is conserved, choose a level with constraint="
        )
    if not search.complete:
        return Status.INCOMPLETE, "more starts kept finding more equilibria. Use a smaller box"
    status = Status.FINITE if len(isolated) else Status.EMPTY
    return status, counted(len(isolated), "equilibrium", "equilibria")
