"""The `message` of `invariant_set`: why the search stopped, and what it may have missed.

The first sentence puts the status into words, and names a remedy where there is one. Any further
sentences are warnings that hold whatever the status is. `run.py` calls this once the points are
selected. A *witness* is the true orbit that backs a returned point.
"""

from __future__ import annotations

import math

from ..base.cube import wrap
from ..base.status import Status
from ..evaluation.conserved_sums import conservation_advice
from ..evaluation.displacement import Displacement
from .scales import COVERED_DIMS
from .selection import Selection
from .state import Search

#: A cloud with fewer points than this has wide gaps on any set, so they say nothing about it.
_TELLING_POINTS = 64
#: A cloud fails to resolve the set if its gaps are at least this share of its width.
_WIDE_GAP = 1 / 8
#: The user is warned of that from this dimension on, which is more than that of a surface.
_THICK_DIMENSION = 2.5


def message(search: Search, selection: Selection) -> str:
    """Return the message for the points that were selected from this search."""
    sentences = [_status_in_words(search, selection)]
    if unchecked := int(selection.errors.isinf().sum()):
        sentences.append(f"There was no time to check {unchecked:,} points, so their error is inf")
    if search.findings.sources:
        sentences.append("Witnesses that come from a source may hold only when run backward")
    if (dimension := _unresolved_dimension(search, selection)) >= _THICK_DIMENSION:
        sentences.append(
            f"The set is too thick for {len(selection.points):,} points to resolve: its dimension "
            f"seems to be {dimension:.0f} or more, and gaps are "
            f"{selection.spacing:.2g} wide. Read the cloud as a sample of it"
        )
    if selection.status != Status.INTERRUPTED and (
        advice := conservation_advice(Displacement(search.f))
    ):
        sentences.append(advice)
    if search.f.dim > COVERED_DIMS and selection.status != Status.INTERRUPTED:
        sentences.append(
            f"No covering is affordable in {search.f.dim} dimensions, so the search began from "
            "fixed points, short cycles, simulations and the edges between their fates, and "
            "followed the unstable manifolds of what it found. A piece that none of these leads "
            "to, such as a lone saddle or repeller, could have been missed: give points near it "
            "as start="
        )
    return ". ".join(sentences)


def _unresolved_dimension(search: Search, selection: Selection) -> float:
    """Return the dimension that a cloud with wide gaps implies, or 0 if its gaps are narrow.

    If n points at a distance h from each other fill a width w, then n is about (1 + w/h)^dimension.
    """
    units, points = search.f.units, selection.points
    if len(points) < max(search.n, _TELLING_POINTS):
        return 0.0
    offsets = wrap(points - points.mean(0), units.periodic)
    user_width = 2 * float((offsets * units.radius).norm(dim=1).max())
    if selection.spacing < _WIDE_GAP * user_width:
        return 0.0
    apart = search.neighbors.index(points).query(points, 2)[0][:, 1].median()
    gaps_across = 2 * float(offsets.norm(dim=1).max() / apart)
    return math.log(len(points)) / math.log1p(gaps_across)


def _status_in_words(search: Search, selection: Selection) -> str:
    """Return the message's first sentence."""
    f, count = search.f, len(selection.points)
    noun = "point" if count == 1 else "points"
    why_missing = search.findings.incomplete or "the witnesses of some points failed"
    shorter_step = "a shorter T, " if f.continuous else ""
    if len(search.doubts()):
        why_unsettled = search.doubt
    else:
        why_unsettled = "a cycle has a multiplier too near 1 to tell what lies beside it"
    return {
        Status.CONVERGED: "every point has a true orbit, and new starts find no gap",
        Status.FINITE: f"the set has just {count} {noun}",
        Status.EMPTY: "no orbit was found that stays in the box. Try a larger box",
        Status.INCOMPLETE: (
            f"pieces may be missing: {why_missing}. Try a smaller box, a larger n, "
            f"{shorter_step}or points on the set as start="
        ),
        Status.INTERRUPTED: (
            "stopped early: the cloud may have gaps far larger than its spacing, and points whose "
            "orbits leave the box later"
        ),
        Status.UNSETTLED: (
            f"{why_unsettled}, so the set may reach further than the cloud. A neutral or "
            "very slow direction is the usual cause; for a flow, try a larger T"
        ),
        Status.PRECISION_LIMIT: (
            f"the set is so thin that only {count} of its points are "
            f"{search.pool.resolution * f.units.unit:.0e} apart. Ask for fewer"
        ),
    }[selection.status]
