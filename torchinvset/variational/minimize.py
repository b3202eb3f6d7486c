"""The entry point of the paper's method, which moves a cloud until it and its image coincide."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..base import checks
from ..base.limits import Deadline, limited
from ..base.status import Status
from ..files.atomic import PathLike
from ..models.box import Box, check_measurable, enclosing_cube
from ..models.validation import Map
from ..results.answer import NOT_STARTED
from ..results.result import Result
from ..runs.checkpoint import Checkpoint
from ..runs.job import Job
from ..runs.progress import Progress, describe
from ..runs.supervision import WRAP_UP_SECONDS, job_context
from .checkpoint import CloudCheckpoint
from .cloud import PointCloud, check_cloud_size
from .levels import WorkingCloud, plan_levels
from .loop import Minimization

#: The message mentions stray points only if they are more than this share of the cloud.
_NOTABLE_STRAY_SHARE = 0.01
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
    """Move a point cloud, in place, until it coincides with its own image.

    This is the method of Junge and Kevrekidis. It runs L-BFGS on `InvarianceEnergy`, plus an
    optional potential. The energy measures the distance from the cloud to its image, and not to the
    invariant set. So points can stay far from the set, and parts of the set can stay uncovered.
    `invariant_set` backs each of its points with a true orbit instead.

    Parameters
    ----------
    f : callable or Flow
        The map from `(n, d)` points to their `(n, d)` images, or a flow.
    cloud : PointCloud
        The n points to move. The run uses their device and dtype. The cloud's box gives the scale
        of each axis, and says which axes wrap. Without one, a cube around the points is used.
    potential : callable, optional
        A term to add to the energy, such as `LennardJones`. It takes `(n, d)` points in your units,
        and returns a scalar tensor. If it is a module, its parameters are optimized too.
    steps : int, default 200
        The most steps of L-BFGS, over all levels together.
    tol : float, default 1e-6
        The run has converged when no entry of the gradient of n times the energy exceeds this, in
        units of the box's half-width. The potential counts as part of the energy here.
    multilevel : bool, default False
        Whether to start from a few of the points, and grow the cloud in levels until there are n
        again. Between levels, stray points are removed and new ones are put in the gaps. Above four
        dimensions, points are only split.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found.
    callback : callable, optional
        It is called as `callback(step, cloud)` after each step, counted from 1. It stops the run by
        returning True.
    progress : bool, default True
        Whether to show a progress bar.
    checkpoint : str or path, optional
        A file to which the run is saved from time to time, and at its end. If the file exists, the
        run resumes from it.
    max_seconds : float, optional
        A time limit. When it ends, or on Ctrl-C, the run stops at the last step that was finished,
        with the status `interrupted`.

    Returns
    -------
    Result
        A copy of the `(n, d)` moved points, with the energy after each step in its `history`. Its
        `message` gives the share of stray points, if that is notable. Its `error` is None.

    Raises
    ------
    TypeError
        If `cloud` is not a `PointCloud`, or `potential` is not callable.
    ValueError
        If the map is undefined at every point that is tried, or the potential does not return one
        finite number.

    Examples
    --------
    >>> import torchinvset as tis
    >>> henon = tis.systems.Henon()
    >>> cloud = tis.PointCloud.sample(henon.box, 200)
    >>> result = tis.minimize(henon, cloud, steps=10, progress=False)
    >>> result.points.shape
    torch.Size([200, 2])
    >>> result.energy < result.history[0].energy
    True
    """
    began, deadline = time.perf_counter(), Deadline(max_seconds)
    steps = checks.whole_number("steps", steps, 0)
    tol = checks.positive_number("tol", tol, or_zero=True)
    box = _checked_box(cloud, potential)
    plan = plan_levels(len(cloud), steps, multilevel, box.dim)
    points = cloud.points
    # A checkpoint must agree with `problem`. The other settings may change when a run resumes.
    problem = {
        "method": "energy",
        "n": len(cloud),
        "multilevel": multilevel,
        "potential": None if potential is None else describe(potential),
    }
    settings = {"map": describe(f), **problem, "steps": steps, "tol": tol, "backend": backend}
    settings |= {"device": str(points.device), "dtype": str(points.dtype)}
    job = Job(f, box, deadline, device=points.device, dtype=points.dtype, backend=backend)

    def set_up() -> Minimization:
        # The paper's energy looks at a flow's images alone, and not at the way to them.
        working = WorkingCloud(job.prepare(roaming=True), cloud, box, potential, backend)
        saved = None
        if checkpoint is not None:
            saved = CloudCheckpoint(Checkpoint(checkpoint, working.f, problem), working)
        run_progress = Progress(steps, progress, began, saved.resume(plan) if saved else [])
        return Minimization(working, plan, tol, callback, saved, run_progress)

    def answer(work: Minimization, finished: bool) -> Result:
        status = work.wrap_up(finished)
        ode = work.cloud.f.ode
        if ode and not ode.section:
            settings["T"] = ode.T
        status, message, spacing = _assessed(work.cloud, status, multilevel, deadline)
        moved, history = cloud.points.detach().clone(), work.progress.records
        return Result(moved, status, message, history, spacing, box, settings=settings)

    def no_answer() -> Result:
        return Result(points.detach().clone(), *NOT_STARTED, [], math.inf, box, settings=settings)

    # A callback may change the map on purpose.
    return job.run(set_up, answer, no_answer, system_may_change=callback is not None)


def _checked_box(cloud: PointCloud, potential: Any) -> Box:
    """Check the cloud and the potential, and return the box that gives the cloud its scale."""
    if not isinstance(cloud, PointCloud):
        raise TypeError("minimize moves a PointCloud: pass tis.PointCloud(points)")
    if potential is not None and not callable(potential):
        raise TypeError(f"the potential must map points to a scalar, not be {potential!r}")
    points = checks.point_rows("the cloud", cloud.points)
    check_cloud_size(len(points), points.shape[1], points.device)
    box = cloud.box or enclosing_cube(points)
    check_measurable(box, points.dtype)
    return box


def _assessed(
    cloud: WorkingCloud, status: Status, multilevel: bool, deadline: Deadline
) -> tuple[Status, str, float]:
    """The status, the message and the spacing for the result.

    If measuring the cloud takes too long, the run counts as interrupted, and the spacing is inf.
    """
    stopped = status == Status.INTERRUPTED
    try:
        with limited(WRAP_UP_SECONDS + (0 if stopped else deadline.remaining)):
            if stopped:
                return status, _MESSAGES[status], cloud.spacing()
            stray, spacing = cloud.stray_share(), cloud.spacing()
    except KeyboardInterrupt:
        return Status.INTERRUPTED, _MESSAGES[Status.INTERRUPTED], math.inf
    message = _MESSAGES[status]
    if stray > _NOTABLE_STRAY_SHARE:
        remedy = "Raise steps or n" if multilevel else "Pass multilevel=True"
        message += (
            f". {stray:.0%} of the points are stray: no endless chain of near images passes "
            f"through them in the box. {remedy}, or use invariant_set"
        )
    return status, message, spacing
