"""The Jacobians that users see, which at a kink are those of one true side.

At a kink, a tie in `max` may give the slope from outside the box, two ties may give slopes of
opposite sides, and a difference may straddle it. So the Jacobian at x is defined as the limit of
those at x + εv, for a direction v into the cube that is special to no system. That limit is an
element of the Bouligand subdifferential. It is found from a geometric sequence of ε by Aitken's Δ²
process, which is exact for any power of ε, and so also serves |x|^1.5. Where the plain Jacobian
agrees with it, as at any smooth point, that is kept, since it has more digits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..base.cube import wrap
from .differences import accurate_field_jacobians, accurate_jacobians
from .field import Field
from .inner_map import InnerMap

#: A point that is outside the cube by less than this is on its face, but for a solver's error.
_FACE_ERROR = 1e-9
#: The entries of v fall from 1 by up to this, in the sequence of the golden ratio. No two are then
#: close, so v crosses a kink such as x = y.
_DIRECTION_SPREAD = 0.7
#: The direction leads toward this coordinate. Kinks are often at the middle of the box, where
#: rounding would then choose the side.
_TURNING_POINT = 0.07313819
#: The least ε for exact Jacobians, in multiples of the noise. It is far above a solution's error.
_EXACT_OFFSET_NOISES = 1e4
#: The least ε for differences is the noise to this power, which balances their two errors.
_OFFSET_POWER = 0.4
#: A difference's step is ε divided by this, so that it stays on the side that v leads to.
_STEP_DIVISOR = 64
#: The multiples of the least ε. Three give a limit, and the fourth gives its error.
_SCALES = (1, 4, 16, 64)
#: Successive changes follow a power of ε if their ratios agree to this share, and differ from 1 by
#: as much.
_RATIO_TOLERANCE = 0.2
#: A function jumps in a direction if it changes over the least ε by this share of its change over
#: the largest. A cube root has a quarter.
_JUMP_SHARE = 0.9
#: The limit replaces the plain Jacobian if they differ by this many times its estimated error.
_SIGNIFICANCE = 16
#: The relative error of an exact Jacobian, in multiples of that of the values.
_EXACT_SLOPE_ERRORS = 1e3


def map_slopes(
    f: InnerMap, points: Tensor, durations: Tensor | None = None, dim: int | None = None
) -> Tensor:
    """The map's `(n, dim, dim)` Jacobians in its first `dim` axes, which by default are all."""
    dim, points = dim or f.dim, _on_faces(wrap(points, f.periodic))

    def times(rows: Tensor) -> Tensor | None:
        return None if durations is None else durations[rows]

    plain = accurate_jacobians(f, points, durations)[:, :dim, :dim].double()
    sides = _Sides(lambda x, rows: f(x, times(rows)), dim, f.periodic, f.noise, is_map=True)
    if f.has_exact_jacobians:
        sides = replace(sides, exact=lambda x, rows: f.jacobians(x, times(rows)), error=f.accuracy)
    return sides.mended(points, plain)


def field_slopes(field: Field, points: Tensor, dim: int | None = None) -> Tensor:
    """The field's `(n, dim, dim)` Jacobians in its first `dim` axes, which by default are all.

    Differences come first, so that only a field with a kink pays for the compiling of exact ones.
    """
    dim, points = dim or field.dim, _on_faces(wrap(points, field.periodic))
    plain = accurate_field_jacobians(field, points)[:, :dim, :dim]
    sides = _Sides(lambda x, rows: field.velocities(x), dim, field.periodic, field.noise)
    slopes = sides.mended(points, plain)
    kinked = (slopes != plain).flatten(1).any(1)
    if kinked.any() and (kernel := field.exact_linearization()):

        def exact(x: Tensor, rows: Tensor) -> Tensor:
            return kernel(x)[:, field.dim :].view(-1, field.dim, field.dim)

        sides = replace(sides, exact=exact, error=field.noise)
        slopes[kinked] = sides.mended(points[kinked], exact(points[kinked], kinked)[:, :dim, :dim])
    return slopes.nan_to_num(0.0, 0.0, 0.0)


def inward_directions(points: Tensor) -> Tensor:
    """For each of `(n, d)` inner points, a direction v into the cube with entries up to 1."""
    axes = torch.arange(points.shape[1], dtype=points.dtype, device=points.device)
    shares = (axes * (math.sqrt(5) - 1) / 2).frac()
    return (_TURNING_POINT - points).sign_().mul_(1 - _DIRECTION_SPREAD * shares)


def _on_faces(points: Tensor) -> Tensor:
    """The points, with each coordinate that is barely outside the cube put on its face."""
    return points.clamp(-1, 1).where(points.abs() < 1 + _FACE_ERROR, points)


@dataclass(frozen=True)
class _Sides:
    """The one-sided Jacobians of a function, in its first `dim` axes.

    `values` takes `(n, d)` points, and the index of the point that each of them is near to. So does
    `exact`, which gives Jacobians if the function has such, for values with this relative `error`.
    """

    values: Callable[[Tensor, Tensor], Tensor]
    dim: int
    periodic: tuple[int, ...]
    noise: float
    is_map: bool = False
    exact: Callable[[Tensor, Tensor], Tensor] | None = None
    error: float = 0.0

    def mended(self, points: Tensor, plain: Tensor) -> Tensor:
        """The `plain` Jacobians at the points, with the limit in place of each that is not it."""
        rows = torch.arange(len(points), device=points.device)
        if self.exact and len(rows):  # one look on either side clears nearly all points
            offsets = self._offset * self._directions(points)
            near = (self._jacobians(points + sign * offsets, rows, 1) for sign in (1, -1))
            changes = torch.maximum(*((each - plain).abs() for each in near))
            smooth = changes <= self._offset**0.5 * self._sizes(plain)
            rows = rows[~smooth.flatten(1).all(1)]
        if not len(rows):
            return plain
        offsets, found = self._continuous_offsets(points[rows], rows)
        sequence = [self._jacobians(points[rows] + k * offsets, rows, k) for k in _SCALES]
        limit, error = _limit(torch.stack(sequence))
        rounding = _EXACT_SLOPE_ERRORS * self.error
        if not self.exact:
            rounding = self.noise * _STEP_DIVISOR / self._offset
        error = error + rounding * self._sizes(limit)
        agrees = ((plain[rows] - limit).abs() <= _SIGNIFICANCE * error).flatten(1).all(1)
        kinked = found & ~agrees & limit.isfinite().flatten(1).all(1)
        return plain.index_put((rows[kinked],), limit[kinked])

    @property
    def _offset(self) -> float:
        """The least ε."""
        for_differences = self.noise**_OFFSET_POWER
        if self.exact:
            return min(_EXACT_OFFSET_NOISES * self.noise, for_differences)
        return for_differences

    def _sizes(self, jacobians: Tensor) -> Tensor:
        """`(n, dim, 1)`: what each row's errors are relative to. An image is rounded as 1 is."""
        sizes = jacobians.abs().amax(2, keepdim=True)
        return sizes + 1 if self.is_map else sizes

    def _directions(self, points: Tensor) -> Tensor:
        directions = inward_directions(points)
        directions[:, self.dim :] = 0
        return directions

    def _continuous_offsets(self, points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The `(n, d)` least offsets εv, and `(n,)` flags for the points that have one.

        If the function jumps or is undefined in the direction v, that is reversed along all, the
        even or the odd axes, but never out of the cube.
        """
        first = self._offset * self._directions(points)
        free = (points - _SCALES[-1] * first).abs() <= 1
        free[:, list(self.periodic)] = True
        even = torch.arange(points.shape[1], device=points.device) % 2 == 0
        offsets, found, here = first, torch.zeros_like(free[:, 0]), self._values(points, rows)
        for turned in torch.zeros_like(free), free, free & even, free & ~even:
            trial = first.where(~turned, -first)
            near, far = (
                self._change(self._values(points + k * trial, rows), here).norm(dim=1)
                for k in (1, _SCALES[-1])
            )
            continuous = near <= _JUMP_SHARE * far + _SIGNIFICANCE * max(self.noise, self.error)
            offsets, found = offsets.where(found[:, None], trial), found | continuous
            if found.all():
                break
        return offsets, found

    def _jacobians(self, points: Tensor, rows: Tensor, scale: int) -> Tensor:
        """The Jacobians at points that are `scale` least offsets beside those of these rows."""
        if self.exact:
            return self.exact(wrap(points, self.periodic), rows)[:, : self.dim, : self.dim].double()
        step = scale * self._offset / _STEP_DIVISOR
        steps = step * torch.eye(self.dim, points.shape[1], device=points.device).to(points)
        ahead, behind = (
            self._values((points[:, None] + each).flatten(0, 1), rows.repeat_interleave(self.dim))
            for each in (steps, -steps)
        )
        changes = self._change(ahead, behind).view(len(points), self.dim, -1)
        return changes[..., : self.dim].mT.double() / (2 * step)

    def _values(self, points: Tensor, rows: Tensor) -> Tensor:
        return self.values(wrap(points, self.periodic), rows)

    def _change(self, after: Tensor, before: Tensor) -> Tensor:
        return wrap(after - before, self.periodic) if self.is_map else after - before


def _limit(sequence: Tensor) -> tuple[Tensor, Tensor]:
    """The limit for ε → 0 of each entry of a sequence at the `_SCALES`, and its estimated error.

    An entry that grows without bound, as an infinite slope does, keeps its value at the least ε.
    """
    first, second, third = sequence.diff(dim=0)
    ratio = second / first
    mismatch, gap = (third / second / ratio - 1).abs(), (ratio - 1).abs()
    is_power = (mismatch < _RATIO_TOLERANCE) & (gap > _RATIO_TOLERANCE) & (ratio > 0)
    limit = sequence[0] - (first / (ratio - 1)).where(is_power & (ratio > 1), 0.0)
    return limit, (first.abs() * mismatch / gap).where(is_power, first.abs() + second.abs())
