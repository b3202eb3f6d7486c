"""One run of `invariant_set`: its checked arguments, its search, and the result."""

from __future__ import annotations

import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..base import checks
from ..base.limits import Deadline, check_limits, limited
from ..base.memory import is_out_of_memory
from ..base.status import Status
from ..evaluation.preparation import RowFunction, model
from ..files.atomic import PathLike
from ..files.points import starting_points
from ..models.box import Box, BoxLike, check_measurable
from ..models.validation import Map, chosen_device
from ..neighbors import Neighbors
from ..orbits.trails import trails
from ..results.answer import NOT_STARTED
from ..results.result import Result, without_points
from ..runs.progress import Progress, describe
from ..runs.supervision import WRAP_UP_SECONDS, job_context, set_up_in_time
from ..variational.energy import mismatch
from .checkpoint import SearchCheckpoint, saved_restart
from .discoveries import Steep
from .message import message
from .selection import Selection, Selector
from .stages import explore, pool_size
from .state import Search
from .tuning import HORIZONS, STORED

_ENERGY_SAMPLE = 5000  # points of the pool that a round's energy is taken on


@dataclass(frozen=True)
class Job:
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
    ) -> Job:  # fmt: skip
        box, dtype, backend = Box(box), checks.float_dtype(dtype), Neighbors(backend).backend
        check_measurable(box, dtype)
        checks.present_device(device)
        n, seed = checks.whole_number("n", n), checks.whole_number("seed", seed, 0)
        if isinstance(horizon, str) and horizon != "auto":
            raise ValueError(f"horizon must be 'auto' or a whole number, not {horizon!r}")
        fixed = None if horizon == "auto" else checks.whole_number("horizon", horizon)
        job = cls(box, device, dtype, backend, n, seed, fixed, keep_orbits, progress)
        first = fixed or HORIZONS[0]
        checks.within_limits(n, box.dim, first, job.memory(first), torch.device("cpu"))
        return job

    def memory(self, horizon: int) -> float:
        points = STORED + (2 * horizon + 1) * (1 + self.keep_orbits)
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


@job_context()
def run(
    job: Job,
    f: Map,
    deadline: Deadline,
    *,
    start: Any = None,
    checkpoint: PathLike | None = None,
    previous: Tensor | None = None,
) -> Result:
    """`previous` is the cloud of a nearby map, from which the search takes its first orbits."""
    began, device = time.perf_counter(), chosen_device(f, job.device)
    given = previous if start is None else starting_points(start, job.box.dim, job.box.names)
    inputs = _Inputs(job, f, device, given, previous is not None, checkpoint, began)
    attempt = set_up_in_time(lambda: _Attempt.resumed(inputs), deadline)
    if attempt is None:
        return job.without_points(device=device)
    try:
        with limited(deadline.remaining):
            while cycles := attempt.explore():
                attempt = _Attempt(inputs, cycles)
            result = attempt.finished()
    except KeyboardInterrupt:
        with suppress(KeyboardInterrupt):  # a signal during the write comes after it
            attempt.save()
        result = attempt.stopped()
    except (MemoryError, RuntimeError) as error:
        if is_out_of_memory(error):
            attempt.save()
        raise
    finally:
        attempt.close()
    if start is not None and given is not None:
        named = isinstance(start, str | os.PathLike)
        result.settings["start"] = str(start) if named else f"{len(given)} points"
    return result


@dataclass(frozen=True)
class _Inputs:
    job: Job
    f: Map
    device: torch.device
    #: Points to begin from, in the user's units, and whether they are a whole cloud.
    given: Tensor | None
    warm: bool
    checkpoint: PathLike | None
    began: float


class _Attempt:
    """The search with one T. If T was our choice, a steep cycle calls for a second attempt."""

    def __init__(self, inputs: _Inputs, steep: Steep | None, resume: bool = False) -> None:
        self._inputs, job, device = inputs, inputs.job, inputs.device
        self._f, self._chosen, self._level = model(
            inputs.f, job.box, device, job.dtype, avoid=job.avoid, constraint=job.constraint,
            shorter=steep.shorter if steep else 1,
        )  # fmt: skip
        neighbors = Neighbors(job.backend, self._f.periodic, device)
        self._search = Search(self._f, neighbors, job.n, job.seed, job.horizon, steep)
        self._selector = Selector(self._search, job.keep_orbits)
        self._checkpoint, earlier = None, []
        if inputs.checkpoint is not None:
            self._checkpoint = SearchCheckpoint(
                inputs.checkpoint, self._f, job.problem(), job.avoid
            )
            earlier = self._checkpoint.resume_search(self._search) if resume else []
        self._journal = Progress(pool_size(self._search), job.progress, inputs.began, earlier)

    @classmethod
    def resumed(cls, inputs: _Inputs) -> _Attempt:
        """The attempt that the checkpoint holds, or else the first."""
        steep = None if inputs.checkpoint is None else saved_restart(inputs.checkpoint)
        return cls(inputs, steep, resume=True)

    def explore(self) -> Steep | None:
        """Fill the pool, or else return the cycles for which to begin again with a shorter T."""
        search, journal, saved, units = self._search, self._journal, self._checkpoint, self._f.units
        hints = self._inputs.given
        if hints is not None:
            hints = units.to_inner(hints.to(units.device, torch.float64))
            if saved:
                saved.take_start(search, hints)
        check_limits()
        for stage in explore(search, hints, saved.inherited if saved else None, self._inputs.warm):
            if self._f.domain.at_all_times and (cycles := search.to_hand_on):
                journal.close()
                return cycles
            if stage:
                journal.record(stage, self._energy(search.pool.points), len(search.pool))
            journal.advance_to(len(search.pool))
            if saved and (stage or saved.due):
                self.save()
            check_limits()
        return None

    def save(self) -> None:
        if self._checkpoint:
            self._checkpoint.save_search(self._search, self._journal.records)

    def close(self) -> None:
        self._journal.close()

    def finished(self) -> Result:
        found = self._selector.finished()
        self._f.check_unchanged()
        result = self._result(found, self._energy(found.points))
        result.trails = self._trails(found)
        return result

    def stopped(self) -> Result:
        """The best cloud so far, with as much checking as there is time for."""
        wrap_up = Deadline(WRAP_UP_SECONDS)
        found, energy, pieces = self._selector.stopped(wrap_up), math.nan, None
        with suppress(KeyboardInterrupt), limited(wrap_up.remaining):
            energy, pieces = self._energy(found.points), self._trails(found)
        return replace(self._result(found, energy), trails=pieces)

    def _result(self, found: Selection, energy: float) -> Result:
        units, device = self._f.units, self._inputs.device
        self._journal.record("harvest", energy, len(found.points))
        return Result(
            points=self._in_user_units(found.points),
            status=found.status,
            message=message(self._search, found),
            history=list(self._journal.records),
            spacing=found.spacing,
            box=units.box,
            error=(found.errors * units.unit).to(device, units.dtype),
            horizon=found.horizon,
            orbits=None if found.orbits is None else self._in_user_units(found.orbits),
            settings=self._settings(),
        )

    def _settings(self) -> dict[str, Any]:
        f, job = self._f, self._inputs.job
        settings = {"map": describe(self._inputs.f), **job.problem(), **self._chosen}
        settings |= {"backend": job.backend, "device": str(self._inputs.device)}
        settings |= {"dtype": str(job.dtype), "kernels": f.path}
        settings["evaluations"] = f.effort.evaluations
        if f.gpu:
            settings["device_kernels"] = " and ".join(sorted(f.gpu.used)) or "none"
            settings["device_evaluations"] = f.gpu.evaluations
        return settings

    def _in_user_units(self, points: Tensor) -> Tensor:
        units = self._f.units
        if self._level and len(points):  # an integration's error has left them a little off it
            rows = self._level.nearer(units.to_user(points).reshape(-1, units.dim))
            points = units.to_inner(rows).view(points.shape)
        return units.to_user_in_box(points).to(self._inputs.device, units.dtype)

    def _trails(self, found: Selection) -> Tensor | None:
        if not self._f.continuous:
            return None
        return self._in_user_units(trails(self._f, found.points, found.spacing))

    def _energy(self, points: Tensor) -> float:
        """The paper's energy of some of the inner points, in the user's units."""
        if not len(points):
            return 0.0
        points = points[:: (len(points) - 1) // _ENERGY_SAMPLE + 1]
        total = mismatch(points, self._f(points).nan_to_num(), self._search.neighbors)
        return float(total) / len(points) * self._f.units.unit**2
