"""From a full pool to the answer: n evenly spread points, each with its witness, and a status.

The search ends with a *pool* of several times n points of the invariant set, no two of which are
closer than its *resolution*. This file chooses n of them that leave the smallest gap, with the
algorithm in `neighbors.subsets.spread`. Each needs a
*witness*: a true orbit through it that stays in the box for the *horizon*, a number of steps each
way (see `witnesses.py`). A point whose witness fails is replaced by another. The file then judges
what the search has shown, as a `Status`, and measures the widest gap that the points leave.

A *neutral* cycle has a multiplier too near 1 to tell what happens beside it. The search's *doubts*
are places far from the pool where orbits neither left nor settled. Either can make a result
`unsettled`.
"""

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
from .witnesses import Witnessed, batch_size, witnessed

#: An automatic horizon is long enough for a typical point's neighbours to part by this factor.
_HORIZON_GROWTH = 1000
#: After an interruption, the even choice may take this share of the time that is left. The rest is
#: for the witnesses.
_CHOOSING_SHARE = 1 / 2
#: Failed witnesses have left a hole if a point of the pool is farther from the answer than
#: `_HOLE * max(search.spacing, pool.far)`. These are the expected spacing, and the distance at
#: which a point counts as another piece.
_HOLE = 2
#: A neutral point is alone if its nearest neighbour is farther than this many times the distance
#: of another piece.
_ALONE = 2


@dataclass(frozen=True)
class Selection:
    """The answer of a search. It is in inner coordinates, where the box is [-1, 1]^d."""

    #: `(n, d)`, or fewer.
    points: Tensor
    #: `(n,)`: how far each point moved when its witness was made true, or inf if it has none yet.
    errors: Tensor
    #: The `(n, 2·horizon + 1, d)` witnesses, if they were asked for.
    orbits: Tensor | None
    horizon: int
    #: The largest distance from the set to the points. This alone is in the user's units.
    spacing: float
    status: Status


class Selector:
    """Chooses n points of the pool, and replaces those whose witness fails.

    It keeps what it has checked, so that `stopped` can go on from an interrupted `finished`.
    """

    # These are set when the selection begins. The tensors are rows of the pool.
    _horizon: int
    #: The points whose witness has not failed.
    _usable: Tensor
    #: The present choice, and those of it that have failed and are still to be replaced.
    _chosen: Tensor
    _failed: Tensor

    def __init__(self, search: Search, keep_orbits: bool) -> None:
        self._search, self._keep_orbits = search, keep_orbits
        #: The chosen rows of the pool that wait for a witness, or None before any are chosen.
        self._untested: Tensor | None = None
        #: The points that have passed, batch by batch.
        self._passed: list[Witnessed] = []

    def finished(self) -> Selection:
        """Return the answer of a search that has gone through all its stages."""
        search = self._search
        self._begin()
        self._choose(self._evenly())
        self._check()
        points, errors, orbits = self._all_passed()
        status = _status(search, points, len(self._usable))
        some_failed = len(self._usable) < len(search.pool)
        if status == Status.CONVERGED and some_failed and _has_hole(search, points):
            status = Status.INCOMPLETE
        if status == Status.UNSETTLED and len(points):
            errors = _raised_at_neutral_points(search, points, errors)
        return self._selection(points, errors, orbits, status)

    def stopped(self, deadline: Deadline) -> Selection:
        """Return the best answer that an unfinished search can give by the deadline.

        Points that were not checked in time have an error of inf. If orbits are kept, such points
        are left out instead.
        """
        pool = self._search.pool
        if self._untested is None:
            self._begin()
            # Near points have near rows, so a stride through the rows is fairly even. That choice
            # stands if there is no time for a better one.
            count = min(self._search.n, len(pool))
            self._choose(torch.arange(count, device="cpu") * len(pool) // max(count, 1))
            with suppress(KeyboardInterrupt), limited(_CHOOSING_SHARE * deadline.remaining):
                self._choose(self._evenly())
        with suppress(KeyboardInterrupt), limited(deadline.remaining):
            self._check()
        points, errors, orbits = self._all_passed()
        if not self._keep_orbits:
            unchecked = pool.points[self._untested]
            points = torch.cat([points, unchecked])
            errors = torch.cat([errors, unchecked.new_full((len(unchecked),), math.inf)])
        return self._selection(points, errors, orbits, Status.INTERRUPTED)

    def _begin(self) -> None:
        """Fix the horizon and the order of the pool's rows."""
        self._horizon = self._search.horizon or _automatic_horizon(self._search)
        self._search.pool.sort_by_place()
        self._usable = torch.arange(len(self._search.pool), device="cpu")

    def _evenly(self) -> Tensor:
        """Return up to n rows of the pool whose points leave a small gap."""
        search, pool = self._search, self._search.pool
        dimension = search.findings.dimension
        return spread(pool.points, search.n, pool.resolution, search.neighbors, dimension)

    def _choose(self, rows: Tensor) -> None:
        self._chosen, self._failed, self._untested = rows, rows[:0], rows

    def _check(self) -> None:
        """Find a witness for each chosen point, and choose others for those that have none."""
        search = self._search
        size = batch_size(search, self._horizon)
        while self._untested is not None and (len(self._untested) or len(self._failed)):
            if not len(self._untested):
                self._replace_failed()
                continue
            rows, rest = self._untested[:size], self._untested[size:]
            sites = search.pool.sites[rows]
            has_witness, batch = witnessed(search, sites, self._horizon, self._keep_orbits)
            failed = torch.cat([self._failed, rows[~has_witness]])
            passed = [*self._passed, batch]
            # All three change at once, so that Ctrl-C leaves no batch half booked.
            self._failed, self._passed, self._untested = failed, passed, rest

    def _replace_failed(self) -> None:
        """Drop the failed points, and choose those that fill the widest gaps in their place."""
        search = self._search
        usable = self._usable[~torch.isin(self._usable, self._failed)]
        kept = self._chosen[~torch.isin(self._chosen, self._failed)]
        kept_places = torch.searchsorted(usable, kept)
        places = top_up(search.pool.points[usable], kept_places, search.n, 0.0, search.neighbors)
        chosen = usable[places]
        self._usable, self._chosen = usable, chosen
        self._failed, self._untested = chosen[:0], chosen[len(kept) :]

    def _all_passed(self) -> Witnessed:
        """Return all the points that have passed so far, as one batch."""
        no_points = self._search.pool.points[:0]
        no_orbits = no_points.new_empty(0, 2 * self._horizon + 1, no_points.shape[1])
        batches = [Witnessed(no_points, no_points[:, 0], no_orbits), *self._passed]
        return Witnessed(*(torch.cat(column) for column in zip(*batches, strict=True)))

    def _selection(
        self, points: Tensor, errors: Tensor, orbits: Tensor, status: Status
    ) -> Selection:
        spacing = _spacing(self._search, points, status)
        kept_orbits = orbits if self._keep_orbits else None
        return Selection(points, errors, kept_orbits, self._horizon, spacing, status)


def _automatic_horizon(search: Search) -> int:
    """Return a horizon that suits the rate at which orbits part near a typical point."""
    # Column 0 is the e-folding time in which nearby orbits part, and is 0 if none do.
    efolding = search.graph.efolding(search.pool.sites)[:, 0]
    steps = math.log(_HORIZON_GROWTH) * float(efolding.median()) if len(efolding) else 0
    shortest, longest = HORIZONS
    return max(min(math.ceil(steps), search.scaled_for_cost(longest)), shortest)


def _status(search: Search, points: Tensor, usable: int) -> Status:
    """Return the status of a finished search that has selected these points.

    `usable` is the number of points of the pool whose witness has not failed.
    """
    is_whole_set = len(points) == usable and isolated(search, points)
    if len(search.doubts()) or len(_lone_neutral_points(search, all_alone=is_whole_set)):
        return Status.UNSETTLED
    too_few_witnesses = len(points) < min(search.n, len(search.pool))
    if search.findings.incomplete or too_few_witnesses:
        return Status.INCOMPLETE
    if is_whole_set:
        return Status.FINITE if len(points) else Status.EMPTY
    return Status.CONVERGED if len(points) == search.n else Status.PRECISION_LIMIT


def _has_hole(search: Search, points: Tensor) -> bool:
    """Return whether a whole part of the pool is left out, since none of its witnesses passed."""
    widest = search.neighbors.nearest(points, search.pool.points)[0].max()
    return bool(widest > _HOLE * max(search.spacing, search.pool.far))


def _lone_neutral_points(search: Search, all_alone: bool) -> Tensor:
    """Return the `(m, d)` neutral fixed points that have no other point of the pool beside them.

    A slow connection may have been missed there. With `all_alone` every point counts as alone, and
    the first point of each neutral cycle is returned too.
    """
    graph, pool, arcs = search.graph, search.pool, search.graph.arcs
    if all_alone:
        return graph.at(arcs.begin[arcs.neutral])
    # The arc of a fixed point is one step long, which is `graph.tick` ticks.
    is_fixed = arcs.end - arcs.begin == graph.tick
    points = graph.at(arcs.begin[arcs.neutral & is_fixed])
    if len(points) and len(pool) > 1:
        others = pool.points[pool.neighbours(points, 1)[:, 0]]
        points = points[wrap(others - points, search.f.periodic).norm(dim=1) > _ALONE * pool.far]
    return points


def _raised_at_neutral_points(search: Search, points: Tensor, errors: Tensor) -> Tensor:
    """Return the errors, with larger ones for the points at or beside a neutral point.

    Such a point is located only to about the cube root of Newton's tolerance.
    """
    neutral = _lone_neutral_points(search, all_alone=True)
    if not len(neutral):
        return errors
    uncertainty = search.f.tolerance ** (1 / 3)
    distances = search.neighbors.nearest(neutral, points)[0]
    return errors.where(distances > uncertainty, errors.clamp(min=uncertainty))


def _spacing(search: Search, points: Tensor, status: Status) -> float:
    """Estimate the largest distance from the set to the points, in the user's units.

    It is the widest gap to a point of the pool or to a doubt, plus half a resolution for the part
    of the set that falls between the pool's points.
    """
    units, pool = search.f.units, search.pool
    if not len(points):
        return 0.0 if status == Status.EMPTY else math.inf
    index, widest = search.neighbors.index(points), 0.0
    for known in [*pool.points.split(BATCH_POINTS), search.doubts()]:
        if len(known):
            offsets = wrap(known - points[index.query(known)[1][:, 0]], units.periodic)
            widest = max(widest, float((offsets * units.radius).norm(dim=1).max()))
    return widest + pool.resolution * units.unit / 2
