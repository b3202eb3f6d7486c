"""The entry point `manifold`: the stable or unstable manifold of a point, a cycle or a set.

It has a pool grown on the manifold, selects n evenly spread points from the pool, and checks each
of them by extending its witness.
"""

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
from ...evaluation.inner_map import InnerMap
from ...evaluation.preparation import RowFunction
from ...files.points import starting_points
from ...models.box import BoxLike, check_measurable
from ...models.flow import Flow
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
from ...search.pool import Pool
from ...search.scales import FINITE_BELOW, SLOWEST_EFOLDING
from .anchor import Anchor
from .approach_orbits import ApproachOrbits
from .growth import Growth

#: For each kind of manifold, the direction of time in which its orbits tend to the anchor.
_SIGNS = {"stable": 1, "unstable": -1}
#: The bytes that a run is expected to need for each coordinate of the answer, since each point has
#: several in the pool, and each of those a witness. This only serves to refuse a job.
_BYTES_PER_NUMBER = 4e3
#: The pool gets this many points for each one that is returned. More make the selection more even,
#: and take longer.
_POOL_PER_POINT = 3
#: A small answer can afford a larger pool, which gets this many extra points for each one that is
#: returned.
_EXTRA_PER_POINT = 2
#: The pool gets at most this many extra points in all.
_MOST_EXTRA = 5000
#: The smallest pool that is aimed at, so that it shows the manifold's shape however small n is.
_SMALLEST_POOL = 800
#: At a neutral anchor, witnesses are by default this many times shorter. Orbits along the neutral
#: direction are too slow to follow at any length.
_NEUTRAL_SHORTENING = 16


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
    """Spread n points evenly over the stable or the unstable manifold of an invariant set.

    The manifold consists of the points whose orbits tend to `through` without leaving the box.
    Each returned point is one end of a true orbit that reaches `through`. A map needs no inverse,
    and may have several. If `through` has a neutral direction, orbits that approach along it are
    missed, and the status is `incomplete`.

    Parameters
    ----------
    f : callable
        The system: a map from `(n, d)` points to their `(n, d)` images, or anything else that
        `invariant_set` takes, such as a `Flow`.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    through : array_like, result or path
        The invariant set: a `(d,)` fixed point or equilibrium, all the `(m, d)` points of a cycle,
        one of the `paths` of `periodic_orbits`, a result, or a file. Three digits are enough. It
        must be given.
    kind : {"stable", "unstable"}
        Whether orbits tend to `through` forward in time, or backward. It must be given.
    n : int, default 1000
        The number of points.
    longest : float, optional
        Keep only the points that reach `through` within this many steps of a map, or this much of
        a flow's time. That shows the first folds of a manifold that winds on for ever.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    constraint : callable, optional
        A function of `(n, d)` points that the system conserves, as for `invariant_set`. Only the
        level on which it is 0 is searched.
    seed : int, default 0
        The seed of all random choices.
    device : torch.device or str, optional
        The device that large batches may run on, and that holds the result. By default it is the
        GPU that the system's tensors are on, or else the CPU.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found.
    keep_orbits : bool, default False
        Whether to return the true orbits too, as `(n, horizon + 1, d)` `orbits`. They are in the
        order of time, so a point is first in its orbit if the manifold is stable, and last if not.
    progress : bool, default True
        Whether to show the progress on standard error.
    max_seconds : float, optional
        A time limit. When it is reached, or on Ctrl-C, the function returns what it has with the
        status `interrupted`.

    Returns
    -------
    Result
        The `(n, d)` `points`. The `error` of each is how far it moved when its orbit's stay at
        `through` was last extended.

    Raises
    ------
    TypeError
        If `through` is not given.
    ValueError
        If `kind` is neither word, or if `through` is empty, outside the box or not invariant.

    Examples
    --------
    >>> import torchinvset as tis
    >>> henon = tis.systems.HenonClassic()
    >>> found = tis.manifold(henon, through=[0.631, 0.189], kind="unstable", n=100, progress=False)
    >>> print(found.status, tuple(found.points.shape))
    converged (100, 2)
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
    needed = _BYTES_PER_NUMBER * n * (job.box.dim + 1)
    checks.within_limits(n, job.box.dim, 1, needed, job.units.device)
    longest = None if longest is None else checks.positive_number("longest", longest)
    anchor_points, spacing = _read_through(job, through)
    job.settings |= {"method": f"{kind} manifold", "n": n, "longest": longest}

    def set_up() -> _ManifoldSearch:
        job.prepare()
        reverse = _reversed_flow(job.f) if sign > 0 else None
        if reverse:
            job.prepare(reverse)
        own_sign = -sign if reverse else sign
        anchor = Anchor(job, job.units.to_inner(anchor_points), own_sign, spacing)
        return _ManifoldSearch(job, anchor, own_sign, n, longest, keep_orbits, bool(reverse))

    def no_answer() -> Result:
        points = job.no_rows(job.box.dim)
        return without_points(points, *NOT_STARTED, job.box, job.settings, keep_orbits)

    return job.run(set_up, partial(_answer, job, time.perf_counter()), no_answer, progress)


def _reversed_flow(f: InnerMap) -> Flow | None:
    """Return the flow with time reversed, if a stable manifold is best found as its unstable one.

    That is so with a constraint. The pull toward the level gives a stable manifold a false
    direction across the level, but not an unstable one. A stiff flow cannot be reversed.
    """
    ode = f.unconstrained.ode if f.unconstrained else None
    if ode is None or not f.continuous or ode.method != "explicit":
        return None
    T = None if f.domain.at_all_times else ode.T
    return Flow._like(ode, T, "auto", lambda x: -ode.velocity(x[:, 0], x.clone()))


def _read_through(job: Job, through: Any) -> tuple[Tensor, float | None]:
    """Return the `(m, d)` points of the argument `through`, in the user's units.

    Also returns their spacing in inner coordinates if they are a result that is known to lie on an
    invariant set, and otherwise None.
    """
    if through is None:
        raise TypeError("give `through`: a point, a cycle's points, or a result")
    if isinstance(through, str | os.PathLike):
        # A file that holds no result is read as plain points below.
        with suppress(ValueError, FileNotFoundError):
            through = load(through)
    rows = getattr(through, "paths", through)
    if getattr(rows, "ndim", 0) > 2:
        rows = rows.reshape(-1, rows.shape[-1])
    points = starting_points(rows, job.box.dim, job.box.names, "through")
    if not len(points):
        raise ValueError("`through` has no points, so it has no manifold")
    spacing = None
    if isinstance(through, Result) and through.error is not None and through.spacing > 0:
        spacing = through.spacing / float(job.units.radius.min())
    return points.to("cpu", torch.float64), spacing


class _Selection(NamedTuple):
    """The points of a manifold that are returned, in inner coordinates."""

    #: The `(n, d)` points, and their `(n,)` errors.
    points: Tensor
    errors: Tensor
    #: The steps of the longest witness.
    horizon: int
    #: The `(n, horizon + 1, d)` witnesses in the order of time, if they were asked for.
    orbits: Tensor | None


class _ManifoldSearch:
    """Grows a pool of points on the manifold, and then selects n of them.

    `is_reversed` says that the job's system runs against the user's time.
    """

    def __init__(
        self,
        job: Job,
        anchor: Anchor,
        sign: int,
        n: int,
        longest: float | None,
        keep_orbits: bool,
        is_reversed: bool,
    ) -> None:
        self.is_reversed = is_reversed
        self._job, self._anchor, self._n, self._keep_orbits = job, anchor, n, keep_orbits
        self._longest_is_given = longest is not None
        self._orbits = ApproachOrbits(job.f, anchor, sign, _longest_witness(job.f, anchor, longest))
        self.growth = Growth(job, anchor, self._orbits, sign)
        self._selection: _Selection | None = None

    def steps(self) -> Steps:
        size = _POOL_PER_POINT * self._n + min(_EXTRA_PER_POINT * self._n, _MOST_EXTRA)
        yield from self.growth.steps(max(size, _SMALLEST_POOL))
        self._selection = self._select()

    def selection(self) -> _Selection:
        """Return the selected points, even if the work was stopped before it selected any.

        If they cannot be checked in the time that is left, random points of the pool are returned
        with an infinite error. Those have no orbits, so with `keep_orbits` none are returned.
        """
        if self._selection is None:
            with suppress(KeyboardInterrupt), limited(WRAP_UP_SECONDS):
                self._selection = self._select()
        if self._selection is not None:
            return self._selection
        count = 0 if self._keep_orbits else self._n
        points = self._job.random.some(self.growth.pool.points, count)
        orbits = points[:, None] if self._keep_orbits else None
        return _Selection(points, points[:, 0] + math.inf, 0, orbits)

    def verdict(self, count: int) -> tuple[Status, str]:
        """Return the status and the message of a finished run that returns `count` points."""
        pool = self.growth.pool
        if self._anchor.neutral:
            return Status.INCOMPLETE, (
                "`through` has a neutral direction. Orbits that approach along it are too slow to "
                "follow, and may be missing"
            )
        if self._orbits.truncated and not self._longest_is_given:
            return Status.INCOMPLETE, (
                f"it goes on past orbits of {SLOWEST_EFOLDING:,} steps. Give a longest="
            )
        points = counted(count, "point")
        if count and len(pool) == count and pool.resolution <= FINITE_BELOW:
            return Status.FINITE, f"it has just {points} in the box"
        if count < self._n:
            return Status.INCOMPLETE, f"only {points} got a true orbit to `through`"
        return Status.CONVERGED, "each point has a true orbit that reaches `through`"

    def _select(self) -> _Selection:
        """Select and check n points, and bring their orbits to one length if those are kept."""
        witnesses, errors = self._settled_witnesses()
        horizon = max(witnesses.counts.tolist(), default=1) - 1
        orbits = None
        if self._keep_orbits:
            witnesses, complete = self._orbits.of_one_length(witnesses, horizon + 1)
            witnesses, errors = witnesses[complete], errors[complete]
            values = self._orbits.in_time_order(witnesses).values
            orbits = values.view(-1, horizon + 1, self._job.box.dim)
            if self.is_reversed:
                orbits = orbits.flip(1)
        return _Selection(witnesses.heads, errors, horizon, orbits)

    def _settled_witnesses(self) -> tuple[Paths, Tensor]:
        """Return the witnesses of n evenly spread points of the pool, and the points' errors.

        A point that moves far when its witness is extended is not on the manifold, and another
        takes its place.
        """
        job, growth, pool = self._job, self.growth, self.growth.pool
        sites, points = pool.sites, pool.points
        largest_move = max(pool.resolution, job.f.jump**0.5)
        parts, errors = [growth.witnesses(sites[:0])], [points[:0, 0]]
        rows = spread(points, self._n, pool.resolution, job.neighbors, growth.dimension)
        kept = rows[:0]
        while len(rows):
            paths, moves = self._orbits.settled(growth.witnesses(sites[rows]))
            good = moves < largest_move
            parts.append(paths[good])
            errors.append(moves[good])
            # The failed points are removed from the candidates, which renumbers the kept ones.
            usable = torch.ones_like(sites, dtype=torch.bool).index_fill_(0, rows[~good], False)
            new_rows = usable.cumsum(0) - 1
            kept = new_rows[torch.cat([kept, rows[good]])]
            sites, points = sites[usable], points[usable]
            rows = top_up(points, kept, self._n, 0.0, job.neighbors)[len(kept) :]
        return parts[0].beside(*parts[1:]), torch.cat(errors)


def _longest_witness(f: InnerMap, anchor: Anchor, longest: float | None) -> int:
    """Return the most points that a witness may have, given the user's argument `longest`."""
    if longest is None:
        return SLOWEST_EFOLDING // _NEUTRAL_SHORTENING if anchor.neutral else SLOWEST_EFOLDING
    step_time = abs(f.ode.T) if f.continuous and f.ode else 1
    return math.ceil(longest / step_time) + anchor.dwell


def _answer(job: Job, began: float, search: _ManifoldSearch, finished: bool) -> Result:
    """Build the result of a run that began at the time `began`."""
    f = job.f
    points, errors, horizon, orbits = search.selection()
    spacing = _spacing(job, search.growth.pool, points)
    status, message = search.verdict(len(points)) if finished else INTERRUPTED
    result = Result(
        points=job.to_user(points),
        status=status,
        message=f"{job.settings['method']}: {message}",
        history=[Record(math.nan, len(points), time.perf_counter() - began, "manifold")],
        spacing=spacing,
        box=job.box,
        error=(errors.clamp(min=f.jump) * job.units.unit).to(job.device),
        horizon=horizon,
        orbits=None if orbits is None else job.to_user(orbits),
        settings=job.settings | {"evaluations": f.effort.evaluations},
    )
    if f.continuous:
        with suppress(TimeIsUp), limited(math.inf if finished else WRAP_UP_SECONDS):
            found = job.to_user(trails(f, points, spacing))
            result.trails = found.flip(1) if search.is_reversed else found
    return result


def _spacing(job: Job, pool: Pool, points: Tensor) -> float:
    """Return how far the manifold may be from the nearest of the `points`, in the user's units.

    That is the distance to the farthest point of the pool, plus the pool's own resolution unless
    the manifold is a finite set.
    """
    if not len(points):
        return math.inf
    units = job.units
    offsets = pool.points - points[job.neighbors.nearest(points, pool.points)[1]]
    spacing = float((wrap(offsets, units.periodic) * units.radius).norm(dim=1).max())
    if pool.resolution > FINITE_BELOW:
        spacing += pool.resolution * units.unit
    return spacing
