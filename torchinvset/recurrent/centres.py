"""The centres of a conservative system: rest points around which some directions only rotate.

A flow's centre has a pair of imaginary eigenvalues for each of its frequencies, and a map's has a
pair on the unit circle. Its other directions may expand or contract, as at the Lagrange point L1.
Closed orbits and tori surround it on the nearby levels of the conserved quantity. The centre itself
is on another level than the one that is searched, and may be outside the box. So it is sought
without the pull toward the level, and by a Newton's method that is not confined to the box.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import wrap
from ..base.differences import shifted_along_axes
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap

#: Centres are sought from this many random points of the box.
_STARTS = 128
#: The steps of Newton's method that each start gets.
_STEPS = 24
#: No step is longer than this along any axis, which is a quarter of the box.
_LONGEST_STEP = 0.5
#: A start is given up past this inner coordinate. No orbit in the box is likely to surround it.
_REACH = 3.0
#: A start has arrived when its step is below this many times the system's tolerance.
_ARRIVED_TOLERANCES = 100
#: Rest points that are closer than this are the same.
_SAME = 1e-4
#: A rate of growth or of turning counts as 0 below this share of the fastest. Central differences
#: are far more accurate than that.
_ZERO_RATE = 1e-6
#: At most this many centres are returned, nearest to the box's middle first. It bounds the cost in
#: a periodic potential.
_MOST_CENTRES = 16


class Centre(NamedTuple):
    """A centre with m frequencies, in inner coordinates and with times in steps.

    Near it, the rotating part of a point is Re Σ z_j `modes[j]`, for m complex amplitudes z_j.
    """

    #: `(d,)`: where it is.
    point: Tensor
    #: `(m,)`: the angle by which each amplitude turns in one step.
    frequencies: Tensor
    #: `(m, d)`: the complex eigenvectors, of length 1.
    modes: Tensor
    #: `(m, d)`: the complex rows that take an offset from the centre to its amplitudes.
    amplitudes: Tensor
    #: `(d − 2m,)`: the rates at which the other directions grow, none of which is 0.
    rates: Tensor

    def place(self, f: InnerMap) -> str:
        """Return the centre's coordinates in the user's units, for a message."""
        point = f.units.to_user(self.point[None])[0]
        point = point.where(point.abs() > _SAME * f.units.radius, 0.0)
        return "(" + ", ".join(f"{each:.4g}" for each in point.tolist()) + ")"


def centres(f: InnerMap) -> list[Centre]:
    """Return the isolated centres in and around the box. The same `f` always gives the same."""
    free = f.unconstrained or f
    points = _rest_points(free)
    points = points[points.norm(dim=1).argsort(stable=True)]
    found: list[Centre] = []
    while len(points) and len(found) < _MOST_CENTRES:
        if centre := _as_centre(free, points[0]):
            found.append(centre)
        points = points[wrap(points - points[0], f.periodic).norm(dim=1) > _SAME]
    return found


def motion(f: InnerMap, points: Tensor) -> Tensor:
    """Return a flow's `(n, d)` velocities, or the displacements in one step of a map."""
    return f.velocities(points) if f.continuous else wrap(f(points) - points, f.periodic)


def motion_slopes(f: InnerMap, points: Tensor) -> Tensor:
    """Return the `(n, d, d)` Jacobians of `motion` by central differences, in or out of the box."""
    step = (f.units.rounding if f.continuous else f.accuracy) ** (1 / 3)
    steps = torch.full_like(points, step)
    probes = torch.stack([shifted_along_axes(points, steps), shifted_along_axes(points, -steps)])
    ahead, behind = motion(f, probes.reshape(-1, f.dim)).view(probes.shape)
    return (ahead - behind).mT / (2 * step)


def _rest_points(f: InnerMap) -> Tensor:
    """Return the `(n, d)` zeros of `motion` that Newton's method reaches, with duplicates."""
    points = Random(0, f.units.device, torch.float64).signed_uniform(_STARTS, f.dim)
    found = [points[:0]]
    for _ in range(_STEPS):
        changes = torch.linalg.solve_ex(motion_slopes(f, points), motion(f, points))[0]
        sizes = changes.abs().amax(1)
        changes = changes * (_LONGEST_STEP / sizes[:, None]).clamp(max=1)
        points = wrap(points - changes, f.periodic)
        arrived = sizes < _ARRIVED_TOLERANCES * f.tolerance
        found.append(points[arrived])
        points = points[~arrived & (points.abs().amax(1) < _REACH)]
        if not len(points):
            break
    return torch.cat(found)


def _as_centre(f: InnerMap, point: Tensor) -> Centre | None:
    """Return the centre at a `(d,)` rest point, or None if nothing rotates or it is degenerate."""
    slopes = motion_slopes(f, point[None])[0]
    if not slopes.isfinite().all():
        return None
    values, vectors = torch.linalg.eig(slopes)
    exponents = values if f.continuous else (1 + values).log()
    zero = _ZERO_RATE * float(values.abs().max())
    neutral = exponents.real.abs() <= zero
    rotating = neutral & (values.imag > zero)
    if not rotating.any() or neutral.sum() != 2 * rotating.sum():
        return None
    amplitudes = 2 * torch.linalg.pinv(vectors)[rotating]
    frequencies, rates = exponents.imag[rotating], exponents.real[~neutral]
    return Centre(point, frequencies, vectors.mT[rotating], amplitudes, rates)
