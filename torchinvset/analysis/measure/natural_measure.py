"""Where long-lived orbits spend their time, and the rates that go with it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...base import checks
from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.preparation import RowFunction
from ...files.archive import Archive
from ...models.box import Box, BoxLike
from ...models.validation import Map
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, Stored, array
from ...results.summary import numbers, table
from ...runs.job import Job
from ...runs.supervision import job_context
from .long_run import LongRun
from .statistics import Figures, relative_error

_TOLERANCE = 2e-3  # so that an error of 1% would be five standard errors
_POOR = 0.02  # a standard error with which a run that has spent its work has not converged
_BUDGET = 1e9  # about half a minute. A tolerance that the user names gets a hundred times as much


@dataclass(eq=False, repr=False)
class NaturalMeasure(Answer, kind="natural measure"):
    """Rates are per step for a map, and per unit of time for a flow. They are NaN for no orbit."""

    #: `(n, d)` samples of the measure.
    points: Tensor
    #: 0 on an attractor.
    escape_rate: float
    #: `(d,)`, falling.
    lyapunov: Tensor
    #: The information dimension, from the rates.
    dimension: float
    entropy: float
    #: The standard errors of those four, under their names.
    uncertainty: dict[str, Any]
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        lines = {"status": f"{self.status}: {self.message}"}
        lines["points"] = f"n = {len(self.points):,}, d = {self.box.dim}"
        for name in Figures._fields if not math.isnan(self.entropy) else ():
            value, error = getattr(self, name), self.uncertainty[name]
            many = name == "lyapunov"
            lines[name] = (
                f"{numbers(value, 5)} ± {numbers(error, 2)}"
                if many
                else f"{value:.5g} ± {error:.2g}"
            )
        return table(lines)

    def _stored(self) -> Stored:
        header, arrays = super()._stored()
        header["uncertainty"] = {
            name: array(each).tolist() for name, each in self.uncertainty.items()
        }
        return header, arrays

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> NaturalMeasure:
        errors = archive.header["uncertainty"]
        errors["lyapunov"] = torch.tensor(errors["lyapunov"], dtype=torch.float64, device="cpu")
        return super()._restored(archive)


@job_context()
def natural_measure(
    f: Map,
    box: BoxLike | None = None,
    n: int = 10_000,
    *,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> NaturalMeasure:
    """The measure of the attractor, or else of the saddle, that keeps orbits in the box longest.

    Of several attractors it takes the one that most orbits reach. It runs until the standard
    errors are 0.2% of the figures, or for about half a minute. With a `tolerance` it runs until
    they are that share. `avoid` and `constraint` are as for `invariant_set`.
    After `max_seconds`, or on Ctrl-C, it returns what it has with the status `interrupted`.
    """
    job = Job(
        f, box, Deadline(max_seconds), seed=seed, device=device, avoid=avoid, constraint=constraint
    )
    n = checks.whole_number("n", n)
    checks.within_limits(n, job.box.dim, 1, 32.0 * n * job.box.dim, job.units.device)
    goal = _TOLERANCE if tolerance is None else checks.positive_number("tolerance", tolerance)
    job.settings |= {"n": n, "tolerance": tolerance}

    def set_up() -> LongRun:
        job.prepare().loosen()
        return LongRun(job, n, goal, _BUDGET * (1 if tolerance is None else 100))

    def answer(run: LongRun, finished: bool) -> NaturalMeasure:
        return _answer(job, run, *(_verdict(run, n, tolerance) if finished else INTERRUPTED))

    return job.run(set_up, answer, partial(_answer, job, None, *NOT_STARTED), progress)


def _answer(job: Job, run: LongRun | None, status: Status, message: str) -> NaturalMeasure:
    ode, unknown = job.f.ode if run else None, job.units.center * math.nan
    step = abs(ode.T) if ode and not ode.section else 1.0

    def in_user_units(figures: Figures) -> dict[str, Any]:
        rates = {name: float(getattr(figures, name)) / step for name in ("escape_rate", "entropy")}
        exponents = (figures.lyapunov / step).to(job.device)
        return rates | {"lyapunov": exponents, "dimension": float(figures.dimension)}

    no_figures = Figures(unknown[0], unknown, unknown[0], unknown[0])
    values, errors = run.estimate if run and run.estimate else (no_figures, no_figures)
    return NaturalMeasure(
        points=job.to_user(run.points) if run else job.no_rows(job.box.dim),
        uncertainty=in_user_units(errors),
        status=status,
        message=message,
        box=job.box,
        settings=job.settings | {"duration": run.tallied * step if run else 0.0},
        **in_user_units(values),
    )


def _verdict(run: LongRun, n: int, tolerance: float | None) -> tuple[Status, str]:
    if run.estimate is None:
        if run.doubt:
            return Status.INCOMPLETE, f"{run.doubt}. Use invariant_set, or a smaller box"
        return Status.EMPTY, "every orbit leaves the box"
    kind = "a set that orbits escape from" if run.estimate[0].escape_rate > 0 else "an attractor"
    message = f"{kind}, with standard errors up to {relative_error(*run.estimate):.2%}{run.remark}"
    if run.doubt:
        return Status.UNSETTLED, f"{run.doubt}, so the figures may be those of a slow transient"
    if len(run.points) < n:
        return Status.INCOMPLETE, f"{message}; only {len(run.points):,} points have a true orbit"
    if tolerance is not None and not run.converged:
        return Status.STEP_LIMIT, f"{message}. The tolerance is out of reach: use a larger one"
    if tolerance is None and relative_error(*run.estimate) > _POOR:
        return Status.STEP_LIMIT, f"{message}. With a tolerance= it runs for longer"
    return Status.CONVERGED, message
