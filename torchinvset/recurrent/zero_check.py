"""The check that a catalogue holds all the zeros of a field, and the search for those it lacks.

Random starts miss the zeros that Newton's method reaches only from very near. Three things that
follow from the field itself show such zeros:

- A face that the field does not cross has a problem of its own, in fewer dimensions.
- A cell on whose boundary the field has a nonzero degree holds a zero (`bisection.py`).
- The indices of all the zeros add up to the degree on the box's boundary (`degree.py`).
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import confine
from ..base.randomness import Random
from ..evaluation.field import Field
from .bisection import BISECTED_DIMS, bisected
from .catalogue.equilibria import FieldZeros
from .degree import Faces, faces_of, index_mismatch, theorem_applies

#: The most passes. An ordinary field needs only the first.
_PASSES = 5
#: The evaluations for one level of bisection in the first pass, which take a few milliseconds.
_FIRST_ROOM = 2**14
#: A pass that follows one without enough room has this many times as much.
_ROOM_GROWTH = 8
#: No pass has more room than this, which bounds its memory, and its time to about ten seconds.
_MOST_ROOM = 2**20
#: The starts that are first made when the indices do not add up.
_FIRST_STARTS = 128
#: Each further pass has this many times as many.
_START_GROWTH = 4
#: The starts of one pass have at most this many entries of Jacobians, which bounds its time.
_MOST_ENTRIES = 2**21
#: A segment is halved so often that its ends are inside a switch of gain 10⁹.
_HALVINGS = 32
#: Each combination of invariant faces gets about this many starts.
_STARTS_PER_FACE = 8
#: But there are no more starts on faces than this.
_MOST_FACE_STARTS = 4096
#: The faces are sampled in at most this many dimensions, since that takes d² coordinates.
_MOST_DIMS = 128


def check_zeros(
    catalogue: FieldZeros, random: Random, share: float = 1.0, whole_box: bool = True
) -> str:
    """Add the zeros that the checks lead to, and return why some may be missing, or "".

    `share` scales the effort, for a field that is costly. `whole_box` says that the catalogue
    leaves no zero out on purpose, and that the field is one to which the index theorem can apply.
    """
    field = catalogue.field
    # A component that is 0 in most of the box has no typical size, and takes that of the others.
    sizes = catalogue.sizes.clamp(min=field.noise * float(catalogue.sizes.max()))
    if field.dim > _MOST_DIMS or catalogue.has_continuum:
        return ""
    most_starts = int(share * _MOST_ENTRIES) // field.dim**2 + 1
    faces = faces_of(field, sizes, random)
    if faces.invariant.any():
        catalogue.admit_unknown(_on_invariant_faces(faces, most_starts, random))

    room, doubt = _FIRST_ROOM, ""
    for number in range(_PASSES):
        before, doubt, again = len(catalogue.isolated), "", False
        if field.dim <= BISECTED_DIMS and not catalogue.has_continuum:
            found = bisected(field, sizes, int(share * room), random)
            catalogue.admit_unknown(found.points, found.pinned)
            grew = len(catalogue.isolated) > before
            # One grid can lose a zero in a switch that bulges between its points, so another looks.
            again = (found.steep and (grew or number == 0)) or (found.truncated and grew)
            if again and grew:
                place = ", ".join(f"{x:.4g}" for x in field.units.to_user(catalogue.isolated[-1]))
                doubt = f"bisection kept finding more points of rest, such as ({place})"
            if found.truncated:
                room = min(_ROOM_GROWTH * room, _MOST_ROOM)
        if catalogue.has_continuum:
            return ""
        mismatch = index_mismatch(field, faces, catalogue.isolated) if whole_box else None
        if mismatch:
            count = min(_FIRST_STARTS * _START_GROWTH**number, most_starts)
            catalogue.admit(_between(catalogue, count, random))
            mismatch = index_mismatch(field, faces, catalogue.isolated)
        if mismatch and (whole_box := theorem_applies(field, faces, sizes, random)):
            again = True
            doubt = (
                f"the indices of the points of rest add up to {mismatch[0]}, but the faces of the "
                f"box call for {mismatch[1]}, so one of index "
                f"{1 if mismatch[1] > mismatch[0] else -1} is missing"
            )
        if not again:
            break
    return "" if catalogue.has_continuum else doubt


def _on_invariant_faces(faces: Faces, most: int, random: Random) -> Tensor:
    """Return `(n, d)` starts on random combinations of the invariant faces, and on their corners.

    Newton's method keeps to such faces, so each start solves a problem of fewer dimensions.
    """
    lower, upper = faces.invariant
    combinations = float((1 + faces.invariant.sum(0)).double().prod())
    count = int(min(_STARTS_PER_FACE * combinations, _MOST_FACE_STARTS, most))
    starts = random.signed_uniform(count, len(lower))
    sides = torch.where(lower & upper, starts.sign(), torch.where(lower, -1.0, 1.0))
    # The chance of lying on a face runs from 0 to 1, so faces of every dimension get starts.
    chances = torch.linspace(1, 0, count, dtype=starts.dtype, device=starts.device)[:, None]
    return sides.where((random.uniform(*starts.shape) <= chances) & (lower | upper), starts)


def _between(catalogue: FieldZeros, count: int, random: Random) -> Tensor:
    """Return `(count, d)` starts, of which half lie between two known zeros, as saddles tend to."""
    field, known = catalogue.field, catalogue.isolated
    starts = random.signed_uniform(count, field.dim) * random.uniform(count, 1).sqrt()
    if len(known) > 1:
        first, second = known[random.integers(len(known), 2, count // 2)]
        starts[: count // 2] = _turning_points(field, first, second, random)
    return confine(starts, field.periodic)


def _turning_points(field: Field, first: Tensor, second: Tensor, random: Random) -> Tensor:
    """Return a point on each of the segments between `(n, d)` zeros, by bisection.

    If the field's component along a segment changes its sign between two random points, the point
    is where it does so, which is inside any narrow switch that parts the zeros.
    """
    along = second - first
    start = first + along * random.uniform(len(first), 1) / 2
    end = second - along * random.uniform(len(first), 1) / 2

    def forward(points: Tensor) -> Tensor:
        return (field.velocities(points) * along).sum(1, keepdim=True) > 0

    at_start = forward(start)
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        beyond = forward(middle) == at_start
        start, end = middle.where(beyond, start), end.where(beyond, middle)
    return start
