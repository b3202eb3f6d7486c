"""From a full pool to the answer: n points, each with its witness, and the gap that they leave."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..box import wrap
from ..neighbors.nets import spread, top_up
from ..status import Status
from .growth import isolated
from .state import Search
from .tuning import AT_ONCE, HORIZONS
from .witnesses import witnessed


@dataclass(frozen=True)
class Harvest:
    """In inner units, except for `spacing`."""

    points: Tensor
    errors: Tensor
    #: `(n, 2·horizon + 1, d)`, if they were asked for.
    orbits: Tensor | None
    horizon: int
    spacing: float
    status: Status


def harvest(search: Search, keep_orbits: bool, interrupted: bool = False) -> Harvest:
    """Choose n points, and replace those whose witness fails."""
    pool, horizon = search.pool, search.horizon or _horizon(search)
    pool.sort_by_place()
    sites, known = pool.sites, pool.points
    chosen = spread(known, search.n, pool.resolution, search.neighbors, search.findings.dimension)
    rows = torch.arange(len(pool), device=sites.device)  # those that have not failed
    untested, parts = chosen, []
    while True:
        passed, *part = witnessed(search, sites[untested], horizon, keep_orbits)
        parts.append(part)
        if passed.all():
            break
        rows, chosen = (each[~torch.isin(each, untested[~passed])] for each in (rows, chosen))
        places = top_up(
            known[rows], torch.searchsorted(rows, chosen), search.n, 0.0, search.neighbors
        )
        untested, chosen = rows[places[len(chosen) :]], rows[places]
    points, errors, orbits = map(torch.cat, zip(*parts, strict=True))
    status = Status.INTERRUPTED if interrupted else _status(search, points, len(rows))
    if status == Status.CONVERGED and len(rows) < len(known) and _has_hole(search, points):
        status = Status.INCOMPLETE
    if status == Status.UNSETTLED and len(points):
        errors = _with_doubts(search, points, errors)
    spacing = _spacing(search, points, known, status)
    return Harvest(points, errors, orbits if keep_orbits else None, horizon, spacing, status)


def _horizon(search: Search) -> int:
    """Long enough for a typical point's neighbours to part by a factor of a thousand."""
    efolding = search.graph.efolding(search.pool.sites)[:, 0]
    steps = math.log(1000) * float(efolding.median()) if len(efolding) else 0
    return max(min(math.ceil(steps), search.several(HORIZONS[1])), HORIZONS[0])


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
    graph, pool, table = search.graph, search.pool, search.graph.stretches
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
    frame = search.f.frame
    if not len(points):
        return 0.0 if status == Status.EMPTY else math.inf
    index, widest = search.neighbors.index(points), 0.0
    for some in filter(len, [*known.split(AT_ONCE), search.doubts()]):
        offsets = wrap(some - points[index.query(some)[1][:, 0]], frame.periodic)
        widest = max(widest, float((offsets * frame.radius).norm(dim=1).max()))
    return widest + search.pool.resolution * frame.unit / 2
