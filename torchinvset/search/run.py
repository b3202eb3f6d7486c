"""One run of `invariant_set`: the search, its checkpoint, and the result."""

from __future__ import annotations

import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..base.limits import Deadline, check_limits, limited
from ..base.memory import is_out_of_memory
from ..files.atomic import PathLike
from ..files.points import starting_points
from ..models.validation import Map
from ..orbits.trails import trails
from ..results.result import Result
from ..runs.job import Job
from ..runs.progress import Progress, Steps
from ..runs.supervision import WRAP_UP_SECONDS, job_context
from ..variational.energy import mismatch
from .checkpoint import SearchCheckpoint, saved_restart
from .discoveries import Steep
from .message import message
from .request import Request
from .selection import Selection, Selector
from .stages import explore, pool_size
from .state import Search

_ENERGY_SAMPLE = 5000  # points of the pool that a round's energy is taken on


@job_context()
def run(
    request: Request,
    f: Map,
    deadline: Deadline,
    *,
    start: Any = None,
    checkpoint: PathLike | None = None,
    previous: Tensor | None = None,
) -> Result:
    """Find the invariant set of one map.

    `previous` is the cloud of a nearby map, from which the search takes its first orbits.
    """
    began, box = time.perf_counter(), request.box
    job = Job(
        f,
        box,
        deadline,
        seed=request.seed,
        device=request.device,
        dtype=request.dtype,
        backend=request.backend,
        avoid=request.avoid,
        constraint=request.constraint,
    )
    given = previous if start is None else starting_points(start, box.dim, box.names)
    inputs = _Inputs(request, job, given, previous is not None, checkpoint, began)
    no_answer = partial(request.without_points, device=job.device)
    result = job.run(partial(_Run, inputs), _Run.answer, no_answer)
    if start is not None and given is not None:
        named = isinstance(start, str | os.PathLike)
        result.settings["start"] = str(start) if named else f"{len(given)} points"
    return result


@dataclass(frozen=True)
class _Inputs:
    request: Request
    job: Job
    #: Points to begin from, in the user's units, and whether they are a whole cloud.
    given: Tensor | None
    warm: bool
    checkpoint: PathLike | None
    began: float


class _Run:
    """The attempt that the checkpoint holds or else a first one, and a second if that is needed."""

    def __init__(self, inputs: _Inputs) -> None:
        steep = None if inputs.checkpoint is None else saved_restart(inputs.checkpoint)
        self._inputs, self._attempt = inputs, _Attempt(inputs, steep, resume=True)
        self._result: Result | None = None

    def steps(self) -> Steps:
        """The attempts draw their own progress bar, which counts points, so this yields nothing."""
        try:
            while steep := self._attempt.explore():
                self._attempt = _Attempt(self._inputs, steep)
            self._result = self._attempt.finished()
        except (MemoryError, RuntimeError) as error:
            if is_out_of_memory(error):
                self._attempt.save()
            raise
        finally:
            self._attempt.close()
        return iter(())

    def answer(self, finished: bool) -> Result:
        if finished and self._result is not None:
            return self._result
        self._attempt.close()
        with suppress(KeyboardInterrupt):  # a signal during the write comes after it
            self._attempt.save()
        return self._attempt.stopped()


class _Attempt:
    """The search with one T. If T was our choice, a steep cycle calls for a second attempt."""

    def __init__(self, inputs: _Inputs, steep: Steep | None, resume: bool = False) -> None:
        self._inputs, self._job, request = inputs, inputs.job, inputs.request
        self._f = f = self._job.prepare(shorter=steep.shorter if steep else 1)
        self._T = self._job.settings.get("T")
        self._search = Search(
            f, self._job.neighbors, request.n, request.seed, request.horizon, steep
        )
        self._selector = Selector(self._search, request.keep_orbits)
        self._checkpoint, earlier = None, []
        if (path := inputs.checkpoint) is not None:
            self._checkpoint = SearchCheckpoint(path, f, request.problem(), request.avoid)
            earlier = self._checkpoint.resume_search(self._search) if resume else []
        self._journal = Progress(pool_size(self._search), request.progress, inputs.began, earlier)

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
        units, device = self._f.units, self._job.device
        self._journal.record("harvest", energy, len(found.points))
        return Result(
            points=self._job.to_user(found.points),
            status=found.status,
            message=message(self._search, found),
            history=list(self._journal.records),
            spacing=found.spacing,
            box=units.box,
            error=(found.errors * units.unit).to(device, units.dtype),
            horizon=found.horizon,
            orbits=None if found.orbits is None else self._job.to_user(found.orbits),
            settings=self._settings(),
        )

    def _settings(self) -> dict[str, Any]:
        f, request = self._f, self._inputs.request
        settings = {"map": self._job.settings["map"], **request.problem()}
        if self._T is not None:
            settings["T"] = self._T
        settings |= {"backend": request.backend, "device": str(self._job.device)}
        settings |= {"dtype": str(request.dtype), "kernels": f.path}
        settings["evaluations"] = f.effort.evaluations
        if f.gpu:
            settings["device_kernels"] = " and ".join(sorted(f.gpu.used)) or "none"
            settings["device_evaluations"] = f.gpu.evaluations
        return settings

    def _trails(self, found: Selection) -> Tensor | None:
        if not self._f.continuous:
            return None
        return self._job.to_user(trails(self._f, found.points, found.spacing))

    def _energy(self, points: Tensor) -> float:
        """The paper's energy of some of the inner points, in the user's units."""
        if not len(points):
            return 0.0
        points = points[:: (len(points) - 1) // _ENERGY_SAMPLE + 1]
        total = mismatch(points, self._f(points).nan_to_num(), self._search.neighbors)
        return float(total) / len(points) * self._f.units.unit**2
