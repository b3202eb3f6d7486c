"""The sum that the indices of a field's zeros must have, by the theorem of Poincaré and Hopf.

The *index* of a regular zero is the sign of the Jacobian's determinant there. The indices of all
the zeros of a continuous field add up to its *degree* on the boundary of the box. That degree is
known in any dimension if each component points inward on both faces of its axis, or outward on
both: it is the product of −1 for each inward axis and 1 for each outward one. If the box also has
a periodic axis, the degree is 0.

A component may vanish on a face, as where a species is absent. The field is then thought of as
pushed slightly across that face, and a zero on the face counts only if the push moves it into the
box. For a population model, those are the equilibria that no absent species can invade.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.differences import forward_jacobians, inward_steps, shifted_along_axes
from ..base.randomness import Random
from ..evaluation.field import Field

#: The points on each face at which the field's direction is first looked at.
_FACE_SAMPLES = 16
#: Before a mismatch is believed, about this many coordinates of points on the faces are tried.
_CAREFUL_COORDINATES = 2**19
#: The rounds in which those points then close in on the one that is nearest to a wrong direction.
_CLOSING_ROUNDS = 8
#: A component vanishes if it is below this many times the noise, relative to its typical size.
_NOISE_MARGIN = 30
#: A zero is on a face if it is within this many times the noise of it.
_ON_FACE_NOISES = 1e4
#: The Jacobians on the two sides of a zero may differ by this share. With more, there is a kink or
#: a degenerate zero, whose index the determinant does not tell.
_SIDES_DIFFER = 0.5
#: The random segments along which a jump is sought.
_SEGMENTS = 256
#: A segment holds a jump if the field changes by this share of its typical size across the least
#: length that rounding allows.
_JUMP = 1e-3


class Faces(NamedTuple):
    """How a field meets the faces of the cube. Periodic axes have no faces."""

    #: `(2, d)`: whether the lower and the upper face of each axis is invariant.
    invariant: Tensor
    #: `(d,)`: −1 for an axis on whose faces the field never points outward, else 1 if it never
    #: points inward, and else 0.
    senses: Tensor


def faces_of(field: Field, sizes: Tensor, random: Random) -> Faces:
    """Sample the field on the faces. `sizes` has the `(d,)` typical sizes of its components."""
    points = random.signed_uniform(2, field.dim, _FACE_SAMPLES, field.dim)
    outward, rounding = _outward(field, points) / sizes[:, None], _NOISE_MARGIN * field.noise
    never_out, never_in = (outward <= rounding).all(2), (outward >= -rounding).all(2)
    invariant = never_out & never_in
    senses = torch.where(never_out.all(0), -1, never_in.all(0).long())
    invariant[:, list(field.periodic)], senses[list(field.periodic)] = False, -1
    return Faces(invariant, senses)


def index_mismatch(field: Field, faces: Faces, zeros: Tensor) -> tuple[int, int] | None:
    """The sum of the indices of the `(m, d)` zeros and the degree, if both are known and differ."""
    if not faces.senses.all():
        return None
    total = _index_sum(field, faces, zeros) if len(zeros) else 0
    degree = 0 if field.periodic else int(faces.senses.prod())
    return None if total in (None, degree) else (total or 0, degree)


def theorem_applies(field: Field, faces: Faces, sizes: Tensor, random: Random) -> bool:
    """Whether a closer look confirms the field's senses on the faces, and finds it continuous."""
    return _keeps_senses(field, faces, sizes, random) and _is_continuous(field, sizes, random)


def _outward(field: Field, points: Tensor) -> Tensor:
    """Put `(2, d, k, d)` points on the 2d faces, and return the `(2, d, k)` outward components."""
    sides = points.new_tensor([-1.0, 1.0])[:, None, None]
    points.diagonal(dim1=1, dim2=3)[:] = sides
    values = field.velocities(points.view(-1, field.dim)).view(points.shape)
    return sides * values.diagonal(dim1=1, dim2=3).mT


def _index_sum(field: Field, faces: Faces, zeros: Tensor) -> int | None:
    """The sum of the indices of those zeros that count, or None if some index is not known."""

    def jacobians(steps: Tensor) -> Tensor:
        moved = field.velocities(shifted_along_axes(zeros, steps).flatten(0, 1))
        changes = moved.view(-1, field.dim, field.dim) - field.velocities(zeros)[:, None]
        return forward_jacobians(changes, steps)

    steps = inward_steps(zeros, field.noise**0.5)
    slopes = jacobians(steps)
    # Beside a face, a longer step inward takes the place of the step outward.
    others = jacobians(torch.where((zeros - steps).abs() > 1, 2 * steps, -steps))
    inverses = torch.linalg.inv_ex(slopes)[0]
    if not ((inverses @ (others - slopes)).abs().sum(2) < _SIDES_DIFFER).all():
        return None
    sides = zeros.sign() * (zeros.abs() > 1 - _ON_FACE_NOISES * field.noise)
    sides[:, list(field.periodic)] = 0
    shifts = -(inverses @ (faces.senses * sides)[..., None])[..., 0]
    inside = (shifts * sides <= 0).all(1)
    return int(torch.linalg.slogdet(slopes)[0][inside].sum())


def _keeps_senses(field: Field, faces: Faces, sizes: Tensor, random: Random) -> bool:
    """Whether a random search of each face, edges included, finds no point of the wrong sense."""
    dim = field.dim
    count = max(_CAREFUL_COORDINATES // (2 * dim**2 * _CLOSING_ROUNDS), _FACE_SAMPLES)
    worst, reach = sizes.new_zeros(2, dim, 1, dim), 2.0
    for _ in range(_CLOSING_ROUNDS):
        points = (worst + reach * random.signed_uniform(2, dim, count, dim)).clamp(-1, 1)
        points[:, :, :1] = worst
        wrongness = -(faces.senses / sizes)[:, None] * _outward(field, points)
        wrongness[:, list(field.periodic)] = 0
        if not (wrongness <= _NOISE_MARGIN * field.noise).all():
            return False
        worst = points.take_along_dim(wrongness.argmax(2)[..., None, None], 2)
        reach *= 2 / 3
    return True


def _is_continuous(field: Field, sizes: Tensor, random: Random) -> bool:
    """Whether bisection of random segments, toward the greater change, meets no jump and no NaN."""
    starts, ends = random.signed_uniform(2, _SEGMENTS, field.dim)
    first, last, length = field.velocities(starts) / sizes, field.velocities(ends) / sizes, 2.0
    while length > field.noise:
        middles = (starts + ends) / 2
        values = field.velocities(middles) / sizes
        if not values.isfinite().all():
            return False
        early = ((values - first).norm(dim=1) > (values - last).norm(dim=1))[:, None]
        starts, first = starts.where(early, middles), first.where(early, values)
        ends, last = middles.where(early, ends), values.where(early, last)
        length /= 2
    return bool(((last - first).abs() < _JUMP).all())
