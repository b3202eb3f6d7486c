"""The closed orbits of a flow."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base import checks
from ...base.cube import confine
from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.inner_map import InnerMap
from ...evaluation.preparation import RowFunction, model
from ...models.box import Box, BoxLike
from ...models.flow import Flow
from ...models.validation import Map
from ...plots.layers import Layer, marked, stabilities
from ...recurrent.cycles import Cycles
from ...recurrent.floquet import by_modulus, is_neutral, multipliers
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, array, complex_columns
from ...results.summary import counted, listing, numbers
from ...runs.job import Job
from ...runs.progress import Steps
from ...runs.supervision import job_context
from ...search.discoveries import Steep
from ...search.scales import COVERED_DIMS
from ...search.stages import coarse_search
from ..autonomous import autonomous_flow
from .flow_search import FlowSearch

MAX_STEPS = 20_000  # of the flow's own, in the longest period
_FINE = 1e-11  # the integrator's tolerance for the last digits
_SAMPLES, _PER_STEP = 256, 8  # of a path: at least so many, and so many for each step


@dataclass(eq=False, repr=False)
class PeriodicOrbits(Answer, kind="set of periodic orbits"):
    #: `(m, d)`: a point on each orbit, by rising period.
    points: Tensor
    #: `(m,)` least periods.
    periods: Tensor
    #: `(m, d)` complex Floquet multipliers, by falling modulus. One is the 1 along the orbit.
    multipliers: Tensor
    #: `(m, samples, d)` at even times, from each point round to itself.
    paths: Tensor
    #: `(m,)`; False for the orbits that only sample a family.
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
            sizes = numbers(self.multipliers[row].abs(), 6, exact=True)
            return f"{kinds[row]}, period {self.periods[row]:.10g}, multipliers of size {sizes}"

        return listing(f"{self.status}: {self.message}", len(self), line)

    def _kinds(self) -> np.ndarray:
        # The multiplier nearest to 1 is the one along the orbit.
        across = self.multipliers.gather(1, (self.multipliers - 1).abs().argsort(1)[:, 1:])
        return stabilities(array(across.abs() - 1), array(is_neutral(across)))

    def _layers(self) -> list[Layer]:
        return marked(array(self.paths), self._kinds(), "cycle")

    def _extent(self) -> np.ndarray:
        return array(self.paths.flatten(0, 1))

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"period": array(self.periods), "isolated": array(self.isolated)}
        return columns | complex_columns("multiplier", self.multipliers)


@job_context()
def periodic_orbits(
    flow: Map,
    box: BoxLike | None = None,
    longest: float | None = None,
    *,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = True,
    max_seconds: float | None = None,
) -> PeriodicOrbits:
    """Each closed orbit of an autonomous flow in the box with a least period up to `longest`, once.

    The flow's own T plays no part. The search goes on until six times as many guesses find
    nothing new. `avoid` and `constraint` are as for `invariant_set`.
    After `max_seconds`, or on Ctrl-C, it returns what it has with the status `interrupted`.
    """
    free = autonomous_flow(flow, "periodic_orbits")
    if longest is None:
        raise TypeError("give the longest period to look for, as in longest=10")
    longest = checks.positive_number("longest", longest)
    job = Job(
        flow,
        box,
        Deadline(max_seconds),
        seed=seed,
        device=device,
        backend=backend,
        avoid=avoid,
        constraint=constraint,
    )
    job.settings["longest"] = longest
    set_up = partial(_Attempts, job, free, longest)
    return job.run(set_up, partial(_answer, job), partial(_no_answer, job), progress)


class _Attempts:
    """The search for closed orbits, which begins again with a shorter T if a cycle needs that."""

    def __init__(self, job: Job, free: Flow, longest: float) -> None:
        self._job, self._free, self.longest = job, free, longest
        self._begin(None)

    def steps(self) -> Steps:
        yield from self.search.steps()
        if steep := self._survey.to_hand_on:
            self._begin(steep)
            yield from self.search.steps()

    def _begin(self, steep: Steep | None) -> None:
        job, free, longest = self._job, self._free, self.longest
        job.prepare(free, shorter=steep.shorter if steep else 1)
        T = job.settings["T"]
        if longest > MAX_STEPS * T:
            raise ValueError(
                f"longest = {longest:g} is past the limit of {MAX_STEPS:,} of this flow's steps "
                f"of {T:g}. Use a lower one"
            )

        @cache
        def finer(constrained: bool = True) -> InnerMap:
            options: dict[str, Any] = {"max_steps": 10 * free.max_steps, "method": free.method}
            fine = Flow(free.field, T, tolerance=min(free.tolerance, _FINE), **options)
            level = job.constraint if constrained else None
            return model(fine, job.box, job.device, constraint=level).f

        self._survey = coarse_search(job, steep)
        self.search, self.T, self.finer = FlowSearch(self._survey, longest / T, finer), T, finer


def _no_answer(job: Job) -> PeriodicOrbits:
    return PeriodicOrbits(
        job.no_rows(job.box.dim),
        job.no_rows(),
        job.no_rows(job.box.dim, dtype=torch.complex128),
        job.no_rows(_SAMPLES + 1, job.box.dim),
        job.no_rows(dtype=torch.bool),
        *NOT_STARTED,
        job.box,
        job.settings,
    )


def _answer(job: Job, attempts: _Attempts, finished: bool) -> PeriodicOrbits:
    search, longest, T, finer = attempts.search, attempts.longest, attempts.T, attempts.finer
    status, message = _verdict(search, longest) if finished else INTERRUPTED
    cycles = search.catalogue.regular + search.catalogue.degenerate
    cycles = cycles[order := cycles.periods.argsort(stable=True)]
    # The pull toward a level would replace the multiplier across it, which is 1.
    f = finer(False) if job.level and len(cycles) else search.catalogue.f
    values = multipliers(f, cycles, free_period=True)
    values = by_modulus(torch.cat([values, values.new_ones(len(cycles), 1)], 1))
    paths = job.to_user(_evenly(search.catalogue.f, cycles))
    periods, values, isolated = (
        column.to(job.device)
        for column in (cycles.periods * T, values, order < len(search.catalogue.regular))
    )
    points = paths[:, 0].clone()
    return PeriodicOrbits(
        points, periods, values, paths, isolated, status, message, job.box, job.settings
    )


def _evenly(f: InnerMap, cycles: Cycles) -> Tensor:
    count = max(_SAMPLES, _PER_STEP * max(cycles.paths.counts.tolist(), default=0))
    shares = torch.arange(count, dtype=torch.float64, device="cpu") / count
    which = torch.arange(len(cycles), device="cpu").repeat_interleave(count)
    paths = cycles.at(f, which, (cycles.periods[:, None] * shares).flatten()).view(-1, count, f.dim)
    return confine(torch.cat([paths, paths[:, :1]], 1), f.periodic)


def _verdict(search: FlowSearch, longest: float) -> tuple[Status, str]:
    if len(search.catalogue.degenerate):
        return Status.CONTINUUM, (
            "there is a family of closed orbits; those not `isolated` only sample it. If a "
            "quantity is conserved, choose a level with constraint="
        )
    count = len(search.catalogue.regular)
    found = f"{counted(count, 'closed orbit')} with a period up to {longest:g}"
    if search.doubt:
        advice = "Use a lower longest or a smaller box"
        return Status.INCOMPLETE, f"{found}, but there may be more: {search.doubt}. {advice}"
    if (dim := search.catalogue.f.dim) > COVERED_DIMS:
        found += f". In {dim} dimensions a lone saddle or repeller could have been missed"
    return Status.FINITE if len(search.catalogue.regular) else Status.EMPTY, found
