"""What a result says of itself: why the search stopped, and what it may not have seen."""

from __future__ import annotations

import math

from ..base.cube import wrap
from ..base.status import Status
from .scales import COVERED_DIMS, FEW
from .selection import Selection
from .state import Search


def message(search: Search, found: Selection) -> str:
    parts = [_outcome(search, found)]
    if unchecked := int(found.errors.isinf().sum()):
        parts.append(f"There was no time to check {unchecked:,} points, so their error is inf")
    if search.findings.sources:
        parts.append("Witnesses that come from a source may hold only when run backward")
    if (dimension := _unresolved_dimension(search, found)) >= 2.5:
        parts.append(
            f"The set is too thick for {len(found.points):,} points to resolve: its dimension "
            f"seems to be {dimension:.0f} or more, and gaps are "
            f"{found.spacing:.2g} wide. Read the cloud as a sample of it"
        )
    if search.f.dim > COVERED_DIMS and found.status != Status.INTERRUPTED:
        parts.append(
            f"No covering is affordable in {search.f.dim} dimensions, so the search began from "
            "fixed points, short cycles, simulations and the edges between their fates, and "
            "followed the unstable manifolds of what it found. A piece that none of these leads "
            "to, such as a lone saddle or repeller, could have been missed: give points near it "
            "as start="
        )
    return ". ".join(parts)


def _unresolved_dimension(search: Search, found: Selection) -> float:
    """If a fair number of points leaves gaps of an eighth of the cloud's width, that implies it."""
    units, points = search.f.units, found.points
    if len(points) < max(search.n, FEW**2):
        return 0.0
    offsets = wrap(points - points.mean(0), units.periodic)
    if FEW * found.spacing < 2 * float((offsets * units.radius).norm(dim=1).max()):
        return 0.0
    apart = search.neighbors.index(points).query(points, 2)[0][:, 1].median()
    return math.log(len(points)) / math.log1p(2 * float(offsets.norm(dim=1).max() / apart))


def _outcome(search: Search, found: Selection) -> str:
    count, unit = len(found.points), search.f.units.unit
    missing = search.findings.incomplete or "the witnesses of some points failed"
    undecided = (
        f"some orbits neither left nor settled in {search.f.effort.longest:,} steps"
        if len(search.doubts())
        else "a cycle has a multiplier too near 1 to tell what lies beside it"
    )
    return {
        Status.CONVERGED: "every point has a true orbit, and new starts find no gap",
        Status.FINITE: f"the set has just {count} point{'s' * (count != 1)}",
        Status.EMPTY: "no orbit was found that stays in the box. Try a larger box",
        Status.INCOMPLETE: f"pieces may be missing: {missing}. Try a smaller box, a larger n, "
        + "a shorter T, " * search.f.continuous
        + "or points on the set as start=",
        Status.INTERRUPTED: "stopped early: the cloud may have gaps, and points that leave slowly",
        Status.UNSETTLED: f"{undecided}, so the set may reach further than the cloud. A neutral or "
        "very slow direction is the usual cause; for a flow, try a larger T",
        Status.PRECISION_LIMIT: f"the set is so thin that only {count} of its points are "
        f"{search.pool.resolution * unit:.0e} apart. Ask for fewer",
    }[found.status]
