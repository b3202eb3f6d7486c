"""The entry point `natural_measure`, and its result.

The natural measure says where long-lived orbits spend their time. The escape rate, the Lyapunov
exponents, the entropy and the information dimension are averages with respect to it.
"""

from __future__ import annotations

import copy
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
from ...models.flow import Flow
from ...models.validation import Map
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, Stored, array
from ...results.summary import numbers, table
from ...runs.job import Job
from ...runs.supervision import job_context
from .long_run import LongRun
from .statistics import Figures, relative_error

#: The relative standard error that a run aims at by default. An error of 1% would then be five
#: standard errors.
_DEFAULT_TOLERANCE = 2e-3
#: A default run that ends with a larger relative standard error than this has not converged.
_WORST_ERROR = 0.02
#: The work that a run may take, which is about half a minute.
_BUDGET = 1e9
#: A user who names a tolerance wants it reached, and gets this many times the budget.
_NAMED_TOLERANCE_BUDGETS = 100
#: The bytes that a run needs for each coordinate of its samples: four float64 copies.
_BYTES_PER_COORDINATE = 32.0
#: A map's points are scattered by this many times its noise in each step. A slope of 2^k takes k
#: digits from a point, and a wider scatter puts them back more evenly.
_NOISES_IN_SCATTER = 1000
#: The scatter is no wider than this, so that it is far below the defect that a true orbit may have.
_LARGEST_SCATTER = 1e-11
#: Yet it is at least this many times the noise, as for a map in float32.
_LEAST_NOISES_IN_SCATTER = 16


@dataclass(eq=False, repr=False)
class NaturalMeasure(Answer, kind="natural measure"):
    """Samples of a natural measure and its rates, as `natural_measure` returns them.

    Rates are per step for a map, and per unit of time for a flow. All figures are NaN if no orbit
    stays in the box. Like every result it can be plotted and saved.

    Attributes
    ----------
    points : Tensor
        `(n, d)` samples of the measure. They are dense where orbits spend much time.
    escape_rate : float
        The exponential rate at which orbits near the set leave the box. It is 0 on an attractor.
    lyapunov : Tensor
        The `(d,)` Lyapunov exponents, in falling order.
    dimension : float
        The information dimension that the rates imply: by Kaplan and Yorke's formula on an
        attractor, and by Kantz and Grassberger's on a saddle.
    entropy : float
        The sum of the positive exponents, less the escape rate.
    uncertainty : dict
        The standard errors of those four figures, under their names.
    status : Status
        `converged`, `step_limit` if the errors stayed too large, `unsettled` if the set may be a
        slow transient, `incomplete` if points or figures are missing, `empty` if every orbit
        leaves, or `interrupted`.
    message : str
        The status in words, with a remedy where there is one.
    box : Box
        The box of the run.
    settings : dict
        A record of the run's options. It names the system, but does not store it.

    Examples
    --------
    >>> import torchinvset as tis
    >>> measure = tis.natural_measure(tis.systems.HenonClassic(), n=100, progress=False)
    >>> tuple(measure.points.shape), sorted(measure.uncertainty)
    ((100, 2), ['dimension', 'entropy', 'escape_rate', 'lyapunov'])
    """

    points: Tensor
    escape_rate: float
    lyapunov: Tensor
    dimension: float
    entropy: float
    uncertainty: dict[str, Any]
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        lines = {"status": f"{self.status}: {self.message}"}
        lines["points"] = f"n = {len(self.points):,}, d = {self.box.dim}"
        if math.isnan(self.entropy):
            return table(lines)
        for name in Figures._fields:
            value, error = getattr(self, name), self.uncertainty[name]
            if name == "lyapunov":
                lines[name] = f"{numbers(value, 5)} ± {numbers(error, 2)}"
            else:
                lines[name] = f"{value:.5g} ± {error:.2g}"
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
    """Sample the set that keeps orbits in the box longest, and measure its rates.

    That set is an attractor if there is one, and otherwise a saddle. A population of orbits is
    simulated, and each one that leaves the box is replaced by a perturbed copy of another. Of
    several attractors, the one that most orbits reach is taken. To measure a saddle beside an
    attractor, cut the attractor away with `avoid`.

    Parameters
    ----------
    f : callable
        The system: a map from `(n, d)` points to their `(n, d)` images, or anything else that
        `invariant_set` takes, such as a `Flow`.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    n : int, default 10_000
        The number of samples to return.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    constraint : callable, optional
        A function of `(n, d)` points that the system conserves, as for `invariant_set`. Only the
        level on which it is 0 is searched.
    tolerance : float, optional
        The standard error to reach, as a share of each figure. By default the run ends at 0.2%, or
        after about half a minute. With a tolerance it may take a hundred times as long.
    seed : int, default 0
        The seed of all random choices.
    device : torch.device or str, optional
        The device that large batches may run on, and that holds the result. By default it is the
        GPU that the system's tensors are on, or else the CPU.
    progress : bool, default True
        Whether to show the progress on standard error.
    max_seconds : float, optional
        A time limit. When it is reached, or on Ctrl-C, the function returns what it has with the
        status `interrupted`.

    Returns
    -------
    NaturalMeasure
        The samples as `points`, with the `escape_rate`, the `lyapunov` exponents, the `dimension`,
        the `entropy`, and the `uncertainty` of each.

    Examples
    --------
    >>> import torchinvset as tis
    >>> measure = tis.natural_measure(tis.systems.HenonClassic(), n=100, progress=False)
    >>> print(measure.status, round(measure.lyapunov[0].item(), 2), round(measure.dimension, 2))
    converged 0.42 1.26
    """
    job = Job(
        f, box, Deadline(max_seconds), seed=seed, device=device, avoid=avoid, constraint=constraint
    )
    n = checks.whole_number("n", n)
    needed = _BYTES_PER_COORDINATE * n * job.box.dim
    checks.within_limits(n, job.box.dim, 1, needed, job.units.device)
    if tolerance is None:
        goal, budget = _DEFAULT_TOLERANCE, _BUDGET
    else:
        goal = checks.positive_number("tolerance", tolerance)
        budget = _BUDGET * _NAMED_TOLERANCE_BUDGETS
    job.settings |= {"n": n, "tolerance": tolerance}

    def set_up() -> LongRun:
        inner = job.prepare(_checking_tangents(f))
        if not inner.integrates:
            scatter = min(_NOISES_IN_SCATTER * inner.noise, _LARGEST_SCATTER)
            inner.domain.scatter = max(scatter, _LEAST_NOISES_IN_SCATTER * inner.noise)
        return LongRun(job, n, goal, budget)

    def answer(run: LongRun, finished: bool) -> NaturalMeasure:
        status, message = _verdict(run, n, tolerance) if finished else INTERRUPTED
        return _answer(job, run, status, message)

    return job.run(set_up, answer, partial(_answer, job, None, *NOT_STARTED), progress)


def _checking_tangents(f: Map) -> Map:
    """The system, or a copy of a forced flow whose Jacobians are right at a point at rest too.

    An autonomous flow needs none, since at rest its exponents come from the field itself.
    """
    if isinstance(f, Flow) and f.forced:
        f = copy.copy(f)
        f._checks_tangents = True
    return f


def _answer(job: Job, run: LongRun | None, status: Status, message: str) -> NaturalMeasure:
    """Build the result. `run` is None if the job was stopped before it began."""
    ode = job.f.ode if run else None
    # A Poincaré map integrates too, but its rates are per return, as those of any map are.
    step_time = abs(ode.T) if ode and not ode.section else 1.0

    def in_user_units(figures: Figures) -> dict[str, Any]:
        return {
            "escape_rate": float(figures.escape_rate) / step_time,
            "entropy": float(figures.entropy) / step_time,
            "lyapunov": (figures.lyapunov / step_time).to(job.device),
            "dimension": float(figures.dimension),
        }

    if run and run.estimate:
        values, errors = run.estimate
    else:
        unknown = job.units.center * math.nan
        values = errors = Figures(unknown[0], unknown, unknown[0], unknown[0])
    return NaturalMeasure(
        points=job.to_user(run.points) if run else job.no_rows(job.box.dim),
        uncertainty=in_user_units(errors),
        status=status,
        message=message,
        box=job.box,
        settings=job.settings | {"duration": run.tallied_steps * step_time if run else 0.0},
        **in_user_units(values),
    )


def _verdict(run: LongRun, n: int, tolerance: float | None) -> tuple[Status, str]:
    """Return the status and the message of a run that was not interrupted."""
    if run.estimate is None:
        if run.doubt:
            return Status.INCOMPLETE, f"{run.doubt}. Use invariant_set, or a smaller box"
        return Status.EMPTY, "every orbit leaves the box"
    if run.doubt:
        return Status.UNSETTLED, f"{run.doubt}, so the figures may be those of a slow transient"
    error = relative_error(*run.estimate)
    kind = "a set that orbits escape from" if run.estimate[0].escape_rate > 0 else "an attractor"
    message = f"{kind}, with standard errors up to {error:.2%}{run.remark}"
    if len(run.points) < n:
        return Status.INCOMPLETE, f"{message}; only {len(run.points):,} points have a true orbit"
    if tolerance is not None and not run.converged:
        return Status.STEP_LIMIT, f"{message}. The tolerance is out of reach: use a larger one"
    if tolerance is None and error > _WORST_ERROR:
        return Status.STEP_LIMIT, f"{message}. With a tolerance= it runs for longer"
    return Status.CONVERGED, message
