"""The stable and unstable manifolds of a point, a cycle or a whole invariant set."""

from __future__ import annotations

import math
import os
import time
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base import checks
from ...base.cube import wrap
from ...base.limits import Deadline, TimeIsUp, limited
from ...base.status import Record, Status
from ...evaluation.preparation import RowFunction
from ...files.points import starting_points
from ...models.box import BoxLike, check_measurable
from ...models.validation import Map
from ...neighbors.subsets import spread, top_up
from ...orbits.paths import Paths
from ...orbits.trails import trails
from ...results.answer import INTERRUPTED, NOT_STARTED
from ...results.result import Result, load, without_points
from ...results.summary import counted
from ...runs.job import Job
from ...runs.progress import Steps
from ...runs.supervision import WRAP_UP_SECONDS, job_context
from ...search.scales import FEW, FINITE_BELOW, OUTLINE_POINTS, SLOWEST_EFOLDING
from .anchor import Anchor
from .approach_orbits import Approaches
from .growth import Sheet

_SIGNS = {"stable": 1, "unstable": -1}


@job_context()
def manifold(
    f: Map,
    box: BoxLike | None = None,
    through: Any = None,
    kind: str | None = None,
    n: int = 1000,
    *,
    longest: float | None = None,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    backend: str = "auto",
    keep_orbits: bool = False,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Result:
    """n points spread evenly over those whose orbits tend to `through` without leaving the box.

    They do so forward if `kind` is "stable", and backward if it is "unstable". `through` is a
    point, a cycle's points, a result or a file. Each point ends a true orbit that reaches it, which
    `keep_orbits` returns in the order of time. `longest` keeps only the points that get there
    within so many steps, or so much of a flow's time: the first folds of an endless manifold.
    After `max_seconds`, or on Ctrl-C, it returns what it has with the status `interrupted`.
    """
    job = Job(
        f,
        box,
        Deadline(max_seconds),
        seed=seed,
        device=device,
        backend=backend,
        avoid=avoid,
        constraint=constraint,
    )
    check_measurable(job.box)
    if kind not in _SIGNS:
        raise ValueError(f"kind must be 'stable' or 'unstable', not {kind!r}")
    n, sign = checks.whole_number("n", n), _SIGNS[kind]
    checks.within_limits(n, job.box.dim, 1, 4e3 * n * (job.box.dim + 1), job.units.device)
    longest = None if longest is None else checks.positive_number("longest", longest)
    given, spacing = _given(job, through)
    job.settings |= {"method": f"{kind} manifold", "n": n, "longest": longest}

    def set_up() -> _Growth:
        job.prepare()
        anchor = Anchor(job, job.units.to_inner(given), sign, spacing)
        return _Growth(job, anchor, sign, n, longest, keep_orbits)

    def no_answer() -> Result:
        points = job.no_rows(job.box.dim)
        return without_points(points, *NOT_STARTED, job.box, job.settings, keep_orbits)

    return job.run(set_up, partial(_answer, job, time.perf_counter()), no_answer, progress)


class _Cloud(NamedTuple):
    """The chosen points of a manifold, in inner units."""

    points: Tensor
    errors: Tensor
    horizon: int
    orbits: Tensor | None


class _Growth:
    """Grows a pool of points on the manifold, and then chooses n of them."""

    def __init__(
        self, job: Job, anchor: Anchor, sign: int, n: int, longest: float | None,
        keep_orbits: bool,
    ) -> None:  # fmt: skip
        self._job, self._n, self._keep_orbits, inner = job, n, keep_orbits, job.f
        step = abs(inner.ode.T) if inner.continuous and inner.ode else 1
        usual = SLOWEST_EFOLDING // (2 * FEW if anchor.neutral else 1)
        most = usual if longest is None else math.ceil(longest / step) + anchor.dwell
        self._anchor, self._longest = anchor, longest
        self._approaches = Approaches(inner, anchor, sign, most)
        self.sheet = Sheet(job, anchor, self._approaches, sign)
        self._cloud: _Cloud | None = None

    def steps(self) -> Steps:
        yield from self.sheet.steps(max(3 * self._n + min(2 * self._n, 5000), 2 * OUTLINE_POINTS))
        self._cloud = self._checked()

    def cloud(self) -> _Cloud:
        """If the work was stopped and the points cannot be checked in time, their error is inf."""
        if self._cloud is None:
            with suppress(KeyboardInterrupt), limited(WRAP_UP_SECONDS):
                self._cloud = self._checked()
        if self._cloud is not None:
            return self._cloud
        points = self._job.random.some(self.sheet.pool.points, self._n * (not self._keep_orbits))
        return _Cloud(
            points, points[:, 0] + math.inf, 0, points[:, None] if self._keep_orbits else None
        )

    def verdict(self, count: int) -> tuple[Status, str]:
        cut_short = self._approaches.truncated and self._longest is None
        return _verdict(self._anchor, self.sheet, count, self._n, cut_short)

    def _checked(self) -> _Cloud:
        approaches, dim = self._approaches, self._job.box.dim
        witnesses, errors = _chosen(self._job, self.sheet, approaches, self._n)
        horizon, orbits = max(witnesses.counts.tolist(), default=1) - 1, None
        if self._keep_orbits:
            witnesses, true = approaches.of_one_length(witnesses, horizon + 1)
            witnesses, errors = witnesses[true], errors[true]
            orbits = approaches.in_time(witnesses).values.view(-1, horizon + 1, dim)
        return _Cloud(witnesses.heads, errors, horizon, orbits)


def _answer(job: Job, began: float, growth: _Growth, finished: bool) -> Result:
    inner, (points, errors, horizon, orbits) = job.f, growth.cloud()
    gap = _spacing(job, growth.sheet, points)
    status, message = growth.verdict(len(points)) if finished else INTERRUPTED
    result = Result(
        points=job.to_user(points),
        status=status,
        message=f"{job.settings['method']}: {message}",
        history=[Record(math.nan, len(points), time.perf_counter() - began, "manifold")],
        spacing=gap,
        box=job.box,
        error=(errors.clamp(min=inner.jump) * job.units.unit).to(job.device),
        horizon=horizon,
        orbits=None if orbits is None else job.to_user(orbits),
        settings=job.settings | {"evaluations": inner.effort.evaluations},
    )
    if inner.continuous:
        with suppress(TimeIsUp), limited(math.inf if finished else WRAP_UP_SECONDS):
            result.trails = job.to_user(trails(inner, points, gap))
    return result


def _given(job: Job, through: Any) -> tuple[Tensor, float | None]:
    """The points; and their inner spacing, if they are known to be on an invariant set."""
    if through is None:
        raise TypeError("give `through`: a point, a cycle's points, or a result")
    if isinstance(through, str | os.PathLike):
        with suppress(ValueError, FileNotFoundError):  # other files hold plain points
            through = load(through)
    rows = getattr(through, "paths", through)
    if getattr(rows, "ndim", 0) > 2:
        rows = rows.reshape(-1, rows.shape[-1])
    if not len(points := starting_points(rows, job.box.dim, job.box.names, "through")):
        raise ValueError("`through` has no points, so it has no manifold")
    known = isinstance(through, Result) and through.error is not None and through.spacing > 0
    spacing = through.spacing / float(job.units.radius.min()) if known else None
    return points.to("cpu", torch.float64), spacing


def _chosen(job: Job, sheet: Sheet, approaches: Approaches, n: int) -> tuple[Paths, Tensor]:
    """The witnesses of n even points, and their errors. One that fails is replaced."""
    pool, sites, points = sheet.pool, sheet.pool.sites, sheet.pool.points
    parts, errors = [sheet.witnesses(sites[:0])], [points[:0, 0]]
    rows = spread(points, n, pool.resolution, job.neighbors, sheet.dimension)
    kept = rows[:0]
    while len(rows):
        paths, moves = approaches.settled(sheet.witnesses(sites[rows]))
        good = moves < max(pool.resolution, job.f.jump**0.5)
        parts, errors = [*parts, paths[good]], [*errors, moves[good]]
        usable = torch.ones_like(sites, dtype=torch.bool).index_fill_(0, rows[~good], False)
        kept = (usable.cumsum(0) - 1)[torch.cat([kept, rows[good]])]
        sites, points = sites[usable], points[usable]
        rows = top_up(points, kept, n, 0.0, job.neighbors)[len(kept) :]
    return parts[0].beside(*parts[1:]), torch.cat(errors)


def _spacing(job: Job, sheet: Sheet, points: Tensor) -> float:
    if not len(points):
        return math.inf
    pool, units = sheet.pool, job.units
    offsets = pool.points - points[job.neighbors.nearest(points, pool.points)[1]]
    widest = float((wrap(offsets, units.periodic) * units.radius).norm(dim=1).max())
    return widest + pool.resolution * units.unit * (pool.resolution > FINITE_BELOW)


def _verdict(
    anchor: Anchor, sheet: Sheet, count: int, n: int, cut_short: bool
) -> tuple[Status, str]:
    if anchor.neutral:
        return Status.INCOMPLETE, (
            "`through` has a neutral direction. Orbits that approach along it are too slow to "
            "follow, and may be missing"
        )
    if cut_short:
        return (
            Status.INCOMPLETE,
            f"it goes on past orbits of {SLOWEST_EFOLDING:,} steps. Give a longest=",
        )
    if count and len(sheet.pool) == count and sheet.pool.resolution <= FINITE_BELOW:
        return Status.FINITE, f"it has just {counted(count, 'point')} in the box"
    if count < n:
        return Status.INCOMPLETE, f"only {counted(count, 'point')} got a true orbit to `through`"
    return Status.CONVERGED, "each point has a true orbit that reaches `through`"
