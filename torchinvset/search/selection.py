"""From a full pool to the answer: n points, each with its witness, and the gap that they leave."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.cube import wrap
from ..base.limits import Deadline, limited
from ..base.status import Status
from ..neighbors.subsets import spread, top_up
from .growth import isolated
from .scales import BATCH_POINTS, HORIZONS
from .state import Search
from .witnesses import batch_size, witnessed


@dataclass(frozen=True)
class Selection:
    """In inner units, except for `spacing`."""

    points: Tensor
    errors: Tensor
    #: `(n, 2·horizon + 1, d)`, if they were asked for.
    orbits: Tensor | None
    horizon: int
    spacing: float
    status: Status


class Selector:
    """Chooses n points of the pool, and replaces those whose witness fails.

    It keeps what it has checked, so that `stopped` can go on from an interrupted `finished`.
    """

    def __init__(self, search: Search, keep_orbits: bool) -> None:
        self._search, self._keep_orbits = search, keep_orbits
        #: Once the points are chosen: the rows of the pool that wait for a witness.
        self._untested: Tensor | None = None
        #: For each batch that has been checked: the points that passed, their errors and orbits.
        self._parts: list[tuple[Tensor, ...]] = []

    def finished(self) -> Selection:
        search, pool = self._search, self._search.pool
        self._begin()
        self._choose(self._evenly())
        self._check()
        points, errors, orbits = self._checked()
        status = _status(search, points, len(self._usable))
        if status == Status.CONVERGED and len(self._usable) < len(pool):
            status = Status.INCOMPLETE if _has_hole(search, points) else status
        if status == Status.UNSETTLED and len(points):
            errors = _with_doubts(search, points, errors)
        return self._harvest(points, errors, orbits, status)

    def stopped(self, deadline: Deadline) -> Selection:
        """The points of an unfinished search. Those not checked in time have an error of inf.

        If orbits are kept, they are left out instead.
        """
        pool = self._search.pool
        if self._untested is None:
            self._begin()
            count = min(self._search.n, len(pool))
            # Near points have near rows, so a stride through the rows is fairly even.
            self._choose(torch.arange(count, device="cpu") * len(pool) // max(count, 1))
            with suppress(KeyboardInterrupt), limited(deadline.remaining / 2):
                self._choose(self._evenly())
        with suppress(KeyboardInterrupt), limited(deadline.remaining):
            self._check()
        points, errors, orbits = self._checked()
        if not self._keep_orbits:
            rest = pool.points[self._untested]
            points, errors = torch.cat([points, rest]), torch.cat([errors, rest[:, 0] + math.inf])
        return self._harvest(points, errors, orbits, Status.INTERRUPTED)

    def _begin(self) -> None:
        self._horizon = self._search.horizon or _horizon(self._search)
        self._search.pool.sort_by_place()
        #: The rows of the pool whose witness has not failed.
        self._usable = torch.arange(len(self._search.pool), device="cpu")

    def _evenly(self) -> Tensor:
        search, pool = self._search, self._search.pool
        dimension = search.findings.dimension
        return spread(pool.points, search.n, pool.resolution, search.neighbors, dimension)

    def _choose(self, rows: Tensor) -> None:
        self._chosen, self._failed, self._untested = rows, rows[:0], rows

    def _check(self) -> None:
        """Find a witness for each chosen point, and choose others for those that have none."""
        search, pool, size = (
            self._search,
            self._search.pool,
            batch_size(self._search, self._horizon),
        )
        while self._untested is not None and (len(self._untested) or len(self._failed)):
            if not len(self._untested):
                self._replace_failed()
                continue
            rows, rest = self._untested[:size], self._untested[size:]
            passed, *part = witnessed(search, pool.sites[rows], self._horizon, self._keep_orbits)
            failed, parts = torch.cat([self._failed, rows[~passed]]), [*self._parts, tuple(part)]
            self._failed, self._parts, self._untested = failed, parts, rest

    def _replace_failed(self) -> None:
        search = self._search
        usable, kept = (
            rows[~torch.isin(rows, self._failed)] for rows in (self._usable, self._chosen)
        )
        places = torch.searchsorted(usable, kept)
        chosen = usable[top_up(search.pool.points[usable], places, search.n, 0.0, search.neighbors)]
        self._usable, self._chosen = usable, chosen
        self._failed, self._untested = chosen[:0], chosen[len(kept) :]

    def _checked(self) -> tuple[Tensor, ...]:
        none = self._search.pool.points[:0]
        empty = (none, none[:, 0], none.new_empty(0, 2 * self._horizon + 1, none.shape[1]))
        return tuple(map(torch.cat, zip(empty, *self._parts, strict=True)))

    def _harvest(self, points: Tensor, errors: Tensor, orbits: Tensor, status: Status) -> Selection:
        spacing = _spacing(self._search, points, self._search.pool.points, status)
        kept = orbits if self._keep_orbits else None
        return Selection(points, errors, kept, self._horizon, spacing, status)


def _horizon(search: Search) -> int:
    """Long enough for a typical point's neighbours to part by a factor of a thousand."""
    efolding = search.graph.efolding(search.pool.sites)[:, 0]
    steps = math.log(1000) * float(efolding.median()) if len(efolding) else 0
    return max(min(math.ceil(steps), search.scaled_for_cost(HORIZONS[1])), HORIZONS[0])


def _status(search: Search, points: Tensor, passed: int) -> Status:
    """`passed` points of the pool have not failed as witnesses."""
    all_there_is = len(points) == passed and isolated(search, points)
    if len(search.doubts()) or len(_lone_neutral_points(search, all_there_is)):
        return Status.UNSETTLED
    failed = len(points) < min(search.n, len(search.pool))
    if search.findings.incomplete or failed:
        return Status.INCOMPLETE
    if all_there_is:
        return Status.FINITE if len(points) else Status.EMPTY
    return Status.CONVERGED if len(points) == search.n else Status.PRECISION_LIMIT


def _has_hole(search: Search, points: Tensor) -> bool:
    """Whether a whole part of the pool is left out, since none of its witnesses passed."""
    widest = search.neighbors.nearest(points, search.pool.points)[0].max()
    return bool(widest > 2 * max(search.spacing, search.pool.far))


def _lone_neutral_points(search: Search, cycles_too: bool) -> Tensor:
    """Neutral points with nothing beside them, where a slow connection may have been missed."""
    graph, pool, table = search.graph, search.pool, search.graph.arcs
    fixed = table.end - table.begin == graph.tick
    points = graph.at(table.begin[table.neutral & (fixed | cycles_too)])
    if len(points) and len(pool) > 1 and not cycles_too:
        others = pool.points[pool.neighbours(points, 1)[:, 0]]
        points = points[wrap(others - points, search.f.periodic).norm(dim=1) > 2 * pool.far]
    return points


def _with_doubts(search: Search, points: Tensor, errors: Tensor) -> Tensor:
    """A neutral point is located only to about the cube root of the tolerance."""
    if len(neutral := _lone_neutral_points(search, cycles_too=True)):
        blur = search.f.tolerance ** (1 / 3)
        distances = search.neighbors.nearest(neutral, points)[0]
        errors = errors.where(distances > blur, errors.clamp(min=blur))
    return errors


def _spacing(search: Search, points: Tensor, known: Tensor, status: Status) -> float:
    """The widest gap to a known point, plus the part of a gap that falls between known points."""
    units = search.f.units
    if not len(points):
        return 0.0 if status == Status.EMPTY else math.inf
    index, widest = search.neighbors.index(points), 0.0
    for some in filter(len, [*known.split(BATCH_POINTS), search.doubts()]):
        offsets = wrap(some - points[index.query(some)[1][:, 0]], units.periodic)
        widest = max(widest, float((offsets * units.radius).norm(dim=1).max()))
    return widest + search.pool.resolution * units.unit / 2
