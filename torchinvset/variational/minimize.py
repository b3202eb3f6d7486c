"""The paper's method: move a cloud until it and its image coincide."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..base import checks
from ..base.cube import in_cube, wrap
from ..base.limits import Deadline, limited
from ..base.randomness import Random, irregular
from ..base.status import Record, Status
from ..evaluation.inner_map import InnerMap
from ..files.atomic import PathLike
from ..models.box import Box, check_measurable, enclosing_cube
from ..models.units import Units
from ..models.validation import Map
from ..neighbors import Neighbors
from ..results.answer import NOT_STARTED
from ..results.result import Result
from ..runs.checkpoint import Checkpoint, digest
from ..runs.job import Job
from ..runs.progress import Progress, Steps, describe
from ..runs.supervision import WRAP_UP_SECONDS, job_context
from .cloud import PointCloud, check_cloud_size
from .descent import WILD, Descent, split, tamed
from .lennard_jones import LennardJones
from .renewal import RENEWED_DIMS, Renewal

_FIRST_LEVEL = 1000  # points: far fewer may not outline a set
_SPLIT = 4  # points that each one becomes, where levels only split
_LEVELS = 22  # each can halve the spacing, and all of them take it to 1e-6 with some to spare
_LEVEL_STEPS = 4  # at least
_FEW_STRAY = 0.01  # a smaller share goes unmentioned
_SAME_POTENTIAL = 1e-4  # relative: float32 sums differ by less on another machine
_MESSAGES = {
    Status.CONVERGED: "the gradient is below tol. Low energy alone does not put points on the set",
    Status.STEP_LIMIT: "every step was used. Low energy alone does not put points on the set",
    Status.STALLED: "no step lowers the energy any further, though the gradient is above tol",
    Status.INTERRUPTED: "stopped early, at the last step that was finished",
}


@job_context()
def minimize(
    f: Map,
    cloud: PointCloud,
    *,
    potential: Callable[[Tensor], Tensor] | None = None,
    steps: int = 200,
    tol: float = 1e-6,
    multilevel: bool = False,
    backend: str = "auto",
    callback: Callable[[int, PointCloud], bool | None] | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Run L-BFGS on the energy plus `potential`, and move the cloud in place.

    It stops after `steps`, or when no entry of the gradient of n·energy exceeds `tol`, in units
    of the box's half-width. The potential's parameters are variables too. `multilevel` starts
    from a few of the points. Between its levels, stray points die and new ones are born in the
    gaps, until there are n again; above four dimensions they only split. `callback(step, cloud)`
    runs after each step, and stops the run by returning True. Ctrl-C and the end of `max_seconds`
    stop it too, at the last step that was finished.
    """
    began, deadline = time.perf_counter(), Deadline(max_seconds)
    steps, tol = (
        checks.whole_number("steps", steps, 0),
        checks.positive_number("tol", tol, or_zero=True),
    )
    box = _checked_box(cloud, potential)
    plan = _plan(len(cloud), steps, multilevel, box.dim)
    problem = {"method": "energy", "n": len(cloud), "multilevel": multilevel}
    problem["potential"] = None if potential is None else describe(potential)
    settings = {"map": describe(f), **problem, "steps": steps, "tol": tol, "backend": backend}
    settings |= {"device": str(cloud.points.device), "dtype": str(cloud.points.dtype)}

    points = cloud.points
    job = Job(f, box, deadline, device=points.device, dtype=points.dtype, backend=backend)

    def set_up() -> _Minimization:
        # The paper's energy looks at a flow's images alone, and not at the way to them.
        run = _Run(job.prepare(roaming=True), cloud, box, potential, backend)
        saved = None if checkpoint is None else Checkpoint(checkpoint, run.f, problem)
        journal = Progress(steps, progress, began, run.resume(saved, plan) if saved else [])
        return _Minimization(run, cloud, plan, tol, callback, saved, journal)

    def answer(work: _Minimization, finished: bool) -> Result:
        status, run = work.wrap_up(finished), work.run
        if run.f.ode and not run.f.ode.section:
            settings["T"] = run.f.ode.T
        status, message, spacing = _assessed(run, status, multilevel, deadline)
        moved, history = cloud.points.detach().clone(), work.journal.records
        return Result(moved, status, message, history, spacing, box, settings=settings)

    def no_answer() -> Result:
        return Result(points.detach().clone(), *NOT_STARTED, [], math.inf, box, settings=settings)

    # A callback may change the map on purpose.
    return job.run(set_up, answer, no_answer, system_may_change=callback is not None)


@dataclass
class _Minimization:
    """The loop over levels and steps, with its history, its checkpoint and the user's callback."""

    run: _Run
    cloud: PointCloud
    plan: list[tuple[int, int]]
    tol: float
    callback: Callable[[int, PointCloud], bool | None] | None
    checkpoint: Checkpoint | None
    journal: Progress
    status: Status = Status.STEP_LIMIT

    def steps(self) -> Steps:
        """Descend on each level in turn. The journal draws the bar, so this yields nothing."""
        with self.journal:
            for level, (size, last_step) in enumerate(self.plan):
                if self.run.enter(level, size, last=level == len(self.plan) - 1):
                    steps = last_step - len(self.journal.records)
                    self.status = self.run.descend(steps, self.tol, self._after_step)
                if self.status == Status.INTERRUPTED:
                    break
        return iter(())

    def wrap_up(self, finished: bool) -> Status:
        """Save the checkpoint, put n points into the user's cloud, and say how the run ended."""
        run, status = self.run, self.status if finished else Status.INTERRUPTED
        self.journal.close()
        try:
            if self.checkpoint:
                run.save(self.checkpoint, self.journal.records)
        except KeyboardInterrupt:  # a signal during the write comes after it
            status = Status.INTERRUPTED
        run.points = split(run.points, len(self.cloud), run.neighbors, run.random)
        run.write_back()
        if not self.journal.records:
            self.journal.record("start", run.objective, len(self.cloud))
        return status

    def _after_step(self) -> bool:
        """Record the step, and return whether the callback wants to stop."""
        run, journal = self.run, self.journal
        journal.record("minimize", run.objective, len(run.points))
        journal.advance_to(len(journal.records))
        if self.checkpoint and self.checkpoint.due:
            run.save(self.checkpoint, journal.records)
        if self.callback is None:
            return False
        run.write_back()
        return self.callback(len(journal.records), self.cloud) is True


def _checked_box(cloud: PointCloud, potential: Any) -> Box:
    """The box that gives the cloud its scale, once the arguments are known to be usable."""
    if not isinstance(cloud, PointCloud):
        raise TypeError("minimize moves a PointCloud: pass tis.PointCloud(points)")
    if potential is not None and not callable(potential):
        raise TypeError(f"the potential must map points to a scalar, not be {potential!r}")
    points = checks.point_rows("the cloud", cloud.points)
    check_cloud_size(len(points), points.shape[1], points.device)
    check_measurable(box := cloud.box or enclosing_cube(points), points.dtype)
    return box


def _assessed(
    run: _Run, status: Status, multilevel: bool, deadline: Deadline
) -> tuple[Status, str, float]:
    """The status, the message and the spacing. If these take too long, the spacing is unknown."""
    stopped = status == Status.INTERRUPTED
    try:
        with limited(WRAP_UP_SECONDS + (0 if stopped else deadline.remaining)):
            if stopped:
                return status, _MESSAGES[status], run.spacing()
            stray, spacing = run.stray_share(), run.spacing()
    except KeyboardInterrupt:
        return Status.INTERRUPTED, _MESSAGES[Status.INTERRUPTED], math.inf
    message = _MESSAGES[status]
    if stray > _FEW_STRAY:
        remedy = "Raise steps or n" if multilevel else "Pass multilevel=True"
        message += (
            f". {stray:.0%} of the points are stray: no endless chain of near images passes "
            f"through them in the box. {remedy}, or use invariant_set"
        )
    return status, message, spacing


def _plan(n: int, steps: int, multilevel: bool, dim: int) -> list[tuple[int, int]]:
    """Each level's size, and the step that it ends with."""
    if not multilevel:
        return [(n, steps)]
    if dim > RENEWED_DIMS:  # only the descent brings points in, and coarse steps are cheap
        sizes = [n]
        while sizes[0] >= _FIRST_LEVEL and len(sizes) < steps // 2:
            sizes.insert(0, sizes[0] // _SPLIT)
        return [(size, int(steps * (k / len(sizes)) ** 0.6)) for k, size in enumerate(sizes, 1)]
    count, first = max(min(_LEVELS, steps // _LEVEL_STEPS), 1), min(n, _FIRST_LEVEL)
    sizes = [round(first * (n / first) ** (k / max(count - 2, 1))) for k in range(count - 1)]
    return [(size, steps * k // count) for k, size in enumerate([*sizes, n], 1)]


class _Run:
    """The cloud in inner coordinates, at the level that has been reached."""

    def __init__(
        self, f: InnerMap, cloud: PointCloud, box: Box, potential: Any, backend: str
    ) -> None:
        points = checks.point_rows("the cloud", cloud.points)
        units = Units(box, points.device, points.dtype)
        self._cloud, self._potential, self.units = cloud, potential, units
        self.neighbors = Neighbors(backend, units.periodic)
        self.f = f
        self.random, self.objective = Random(0, points.device, points.dtype), math.nan
        # Without a box, the set may reach past the points that it is sought from.
        self._renewal = Renewal(self.f, self.neighbors, self.random, 0 if cloud.box else WILD)
        #: The level that the points are at, and their distance apart as it began.
        self._level, self._radius = -1, 0.0
        start = tamed(self.f, units.to_inner(points), self.random)
        if start is None:
            raise ValueError(
                "the map is undefined, or lands far outside the box, at every point tried. "
                "Check the map and the box"
            )
        self.points = self._before = start

    def enter(self, level: int, size: int, last: bool) -> bool:
        """Make the points of this level. False if a resumed run is past it."""
        if level < self._level and not last:
            return False
        points, renews = self.points, self.f.dim <= RENEWED_DIMS
        radius = self._radius or 2 * min(size, len(points)) ** (-1 / self.f.dim)
        if self._level < 0 and size < len(points):
            points = self.random.some(points, size)
        elif renews and 0 <= self._level < level:
            points, radius = self._renewal.renewed(points, self._before, radius, size)
        if last or not renews:
            points = split(points, max(size, len(points)), self.neighbors, self.random)
        self.points, self._before, self._level, self._radius = points, points, level, radius
        return True

    def descend(self, steps: int, tol: float, after_step: Callable[[], bool]) -> Status:
        start, size = self.points, len(self.points)
        extra = None if self._potential is None else self._inner_potential
        if extra is not None:
            self._check_potential(extra(start))
        descent = Descent(self.f, start, self.neighbors, extra, self._variables())
        self.objective = descent.loss * self.units.unit**2 / size
        for _ in range(steps):
            if descent.steepness <= tol:
                break
            if not descent.step():
                return Status.STALLED
            self.points = descent.points.detach().clone()
            self.objective = descent.loss * self.units.unit**2 / size
            if after_step():
                return Status.INTERRUPTED
        return Status.CONVERGED if descent.steepness <= tol else Status.STEP_LIMIT

    @torch.no_grad()
    def write_back(self) -> None:
        """Update the user's cloud. At a coarse level, its points stand several to a place."""
        points, n = self.units.to_user(wrap(self.points, self.f.periodic)), len(self._cloud)
        with torch.inference_mode(self._cloud.points.is_inference()), torch.no_grad():
            self._cloud.points.copy_(points.repeat(math.ceil(n / len(points)), 1)[:n])

    def stray_share(self) -> float:
        return self._renewal.stray_share(self.points)

    def spacing(self) -> float:
        """The widest gap that the images show. A piece that the cloud missed does not show."""
        images = self.f(self.points)
        images = images[in_cube(images)]
        if not len(images):
            return math.inf
        nearest = self.points[self.neighbors.nearest(self.points, images)[1]]
        offsets = wrap(images - nearest, self.f.periodic) * (self.units.radius / self.units.unit)
        return float(offsets.norm(dim=1).max()) * self.units.unit

    def save(self, checkpoint: Checkpoint, history: list[Record]) -> None:
        variables = {f"variable_{i}": variable for i, variable in enumerate(self._variables())}
        state = {"level": self._level, "radius": self._radius, "start": self._start}
        state["potential_value"] = self._first_potential
        checkpoint.save(history, state, self.points, points=self.points, **variables)

    def resume(self, checkpoint: Checkpoint, plan: list[tuple[int, int]]) -> list[Record]:
        self._start, self._first_potential = digest(self._cloud.points), self._potential_value()
        if (found := checkpoint.load()) is None:
            return []
        saved, history = found
        self.points = self._before = torch.from_numpy(saved["points"]).to(self.points)
        # A file of the first release names no level, so take the first that is large enough.
        roomy = next(level for level, (size, _) in enumerate(plan) if size >= len(self.points))
        self._level, self._radius = (
            saved.header.get("level", roomy),
            saved.header.get("radius", 0.0),
        )
        for i, variable in enumerate(self._variables()):
            variable.data = torch.from_numpy(saved[f"variable_{i}"]).to(variable)
        old, new = saved.header.get("potential_value"), self._first_potential
        if (
            old is not None
            and new is not None
            and not math.isclose(old, new, rel_tol=_SAME_POTENTIAL)
        ):
            raise checkpoint.of_another_problem("potential")
        start, self._start = self._start, saved.header.get("start", self._start)
        if start != self._start and not self._is_in_the_cloud():
            warnings.warn(
                f"the checkpoint {checkpoint.path} began with another cloud, and its points "
                "replace those that were given. To start from these, give another path",
                stacklevel=2,
            )
        return history

    def _is_in_the_cloud(self) -> bool:
        """Whether the user's cloud holds these points, as it does after the run that saved them."""
        given = self.units.to_inner(self._cloud.points.detach()[: len(self.points)])
        return bool(wrap(given - self.points, self.f.periodic).abs().max() < self.f.noise**0.5)

    def _potential_value(self) -> float | None:
        """The value on a fixed cloud, by which a checkpoint knows the potential as a run begins.

        It is None for a potential that is random, or that has variables, since those move.
        """
        if self._potential is None or self._variables():
            return None
        cloud = irregular(self.points, *self.points.shape).requires_grad_()
        with torch.enable_grad():  # as in the descent, which is all that it is written for
            values = [self._inner_potential(cloud) for _ in range(2)]
        if not all(isinstance(each, Tensor) and each.numel() == 1 for each in values):
            return None
        return float(values[0].detach()) if values[0] == values[1] else None

    def _variables(self) -> list[nn.Parameter]:
        parameters = self._potential.parameters() if isinstance(self._potential, nn.Module) else ()
        return [parameter for parameter in parameters if parameter.requires_grad]

    def _inner_potential(self, points: Tensor) -> Tensor:
        units = self.units
        ours = isinstance(self._potential, LennardJones)
        context = (units.box, self.neighbors.backend) if ours else ()
        given = units.to_user(wrap(points, units.periodic))
        return self._potential(given, *context) / units.unit**2

    @staticmethod
    def _check_potential(value: Any) -> None:
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.isfinite():
            raise ValueError("the potential must return one finite number, as a tensor")
