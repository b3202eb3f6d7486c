"""One run of `invariant_set`, from the checked arguments to the `Result`.

The search itself is in `stages.py`. It fills a *pool* with evenly spaced points of the set, in
inner coordinates, where the box is [-1, 1]^d. `selection.py` then chooses n of them. This file
does what surrounds those two: the progress bar, the checkpoint, the answer after an interruption,
and the conversion to the user's units.

A run is usually one *attempt*. But if the user gave a flow no T, the step that we chose may turn
out too long for a cycle that repels very strongly. The run then makes a second attempt with a
shorter T, and hands it those cycles (see `steep_cycles.py`).
"""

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
from .discoveries import SteepCycles
from .message import message
from .request import Request
from .selection import Selection, Selector
from .stages import explore, pool_size
from .state import Search

#: The most points on which an energy is taken. It is only recorded in the history, so a sample of
#: a large pool is enough.
_ENERGY_SAMPLE = 5000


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

    `start` and `checkpoint` are those of `invariant_set`. `previous` is the `(n, d)` cloud of a
    nearby map, in the user's units, from which the search takes its first orbits.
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
    hints = previous if start is None else starting_points(start, box.dim, box.names)
    inputs = _Inputs(request, job, hints, previous is not None, checkpoint, began)
    no_answer = partial(request.without_points, device=job.device)
    result = job.run(partial(_Run, inputs), _Run.answer, no_answer)
    if start is not None and hints is not None:
        is_file = isinstance(start, str | os.PathLike)
        result.settings["start"] = str(start) if is_file else f"{len(hints)} points"
    return result


@dataclass(frozen=True)
class _Inputs:
    """What all attempts of a run share."""

    request: Request
    job: Job
    #: `(m, d)` points to begin from, in the user's units.
    hints: Tensor | None
    #: Whether the hints are the whole cloud of a nearby map.
    warm: bool
    checkpoint: PathLike | None
    #: The `time.perf_counter()` at which the run began.
    began: float


class _Run:
    """The work that `Job.run` supervises: one attempt, and a second if that is needed.

    If there is a checkpoint, the run begins with the attempt that it holds.
    """

    def __init__(self, inputs: _Inputs) -> None:
        steep = None if inputs.checkpoint is None else saved_restart(inputs.checkpoint)
        self._inputs = inputs
        self._attempt = _Attempt(inputs, steep, resume=True)
        self._result: Result | None = None

    def steps(self) -> Steps:
        """Do all the work, and return no steps, since an attempt draws its own progress bar."""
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
        """Return the result, or after an interruption save the search and return what it has."""
        if finished and self._result is not None:
            return self._result
        # If the time was up before `steps` began, the progress bar is still open.
        self._attempt.close()
        # A signal that arrives during the write is raised after it, when the file is safe.
        with suppress(KeyboardInterrupt):
            self._attempt.save()
        return self._attempt.stopped()


class _Attempt:
    """The search with one choice of T.

    `steep` has the cycles for which an earlier attempt asked for a shorter T. With `resume`, the
    search goes on from the checkpoint, if there is one.
    """

    def __init__(self, inputs: _Inputs, steep: SteepCycles | None, resume: bool = False) -> None:
        request, job = inputs.request, inputs.job
        self._inputs, self._job = inputs, job
        self._f = f = job.prepare(shortening=steep.shortening if steep else 1)
        #: The T of this attempt. The job holds that of the next one as soon as that is set up.
        self._T = job.settings.get("T")
        self._search = Search(f, job.neighbors, request.n, request.seed, request.horizon, steep)
        self._selector = Selector(self._search, request.keep_orbits)
        self._checkpoint = None
        history = []
        if (path := inputs.checkpoint) is not None:
            self._checkpoint = SearchCheckpoint(path, f, request.problem(), request.avoid)
            if resume:
                history = self._checkpoint.resume_search(self._search)
        self._progress = Progress(pool_size(self._search), request.progress, inputs.began, history)

    def explore(self) -> SteepCycles | None:
        """Fill the pool, or else return the cycles for which to begin again with a shorter T."""
        search, progress, checkpoint = self._search, self._progress, self._checkpoint
        hints, units = self._inputs.hints, self._f.units
        if hints is not None:
            hints = units.to_inner(hints.to(units.device, torch.float64))
            if checkpoint:
                checkpoint.take_start(search, hints)
        check_limits()
        inherited = checkpoint.inherited if checkpoint else None
        for stage in explore(search, hints, inherited, self._inputs.warm):
            # `at_all_times` means that the user gave no T, so that we are free to change it.
            if self._f.domain.at_all_times and (cycles := search.to_hand_on):
                progress.close()
                return cycles
            if stage:
                progress.record(stage, self._energy(search.pool.points), len(search.pool))
            progress.advance_to(len(search.pool))
            if checkpoint and (stage or checkpoint.due):
                self.save()
            check_limits()
        return None

    def save(self) -> None:
        """Write the checkpoint, if there is one."""
        if self._checkpoint:
            self._checkpoint.save_search(self._search, self._progress.records)

    def close(self) -> None:
        """Close the progress bar."""
        self._progress.close()

    def finished(self) -> Result:
        """Select the points of a completed search, and return them as a result."""
        selection = self._selector.finished()
        result = self._result(selection, self._energy(selection.points))
        result.trails = self._trails(selection)
        return result

    def stopped(self) -> Result:
        """Return the best cloud so far, with as much checking as there is time for."""
        wrap_up = Deadline(WRAP_UP_SECONDS)
        selection = self._selector.stopped(wrap_up)
        energy, trajectories = math.nan, None
        with suppress(KeyboardInterrupt), limited(wrap_up.remaining):
            energy, trajectories = self._energy(selection.points), self._trails(selection)
        return replace(self._result(selection, energy), trails=trajectories)

    def _result(self, selection: Selection, energy: float) -> Result:
        """Record the selection as the last stage, and convert it to the user's units."""
        units, device = self._f.units, self._job.device
        self._progress.record("harvest", energy, len(selection.points))
        return Result(
            points=self._job.to_user(selection.points),
            status=selection.status,
            message=message(self._search, selection),
            history=list(self._progress.records),
            spacing=selection.spacing,
            box=units.box,
            error=(selection.errors * units.unit).to(device, units.dtype),
            horizon=selection.horizon,
            orbits=None if selection.orbits is None else self._job.to_user(selection.orbits),
            settings=self._settings(),
        )

    def _settings(self) -> dict[str, Any]:
        """Return the result's `settings`: the arguments, and how the map was evaluated."""
        f, request = self._f, self._inputs.request
        settings = {"map": self._job.settings["map"], **request.problem()}
        if self._T is not None:
            settings["T"] = self._T
        settings |= {"backend": request.backend, "device": str(self._job.device)}
        settings |= {"dtype": str(request.dtype), "kernels": f.engine_description}
        settings |= f.ode.settings if f.ode else {}
        settings["evaluations"] = f.effort.evaluations
        if f.gpu:
            settings["device_kernels"] = " and ".join(sorted(f.gpu.used)) or "none"
            settings["device_evaluations"] = f.gpu.evaluations
        return settings

    def _trails(self, selection: Selection) -> Tensor | None:
        """Return `(m, k, d)` short trajectories for the pictures of a flow, or None for a map."""
        if not self._f.continuous:
            return None
        return self._job.to_user(trails(self._f, selection.points, selection.spacing))

    def _energy(self, points: Tensor) -> float:
        """Return the energy of Junge and Kevrekidis for a sample of the `(n, d)` inner points.

        It is the mean square distance between a cloud and its image, in the user's units.
        """
        if not len(points):
            return 0.0
        stride = (len(points) - 1) // _ENERGY_SAMPLE + 1
        points = points[::stride]
        total = mismatch(points, self._f(points).nan_to_num(), self._search.neighbors)
        return float(total) / len(points) * self._f.units.unit**2
