"""The zeros of a field by generalized bisection, which needs only its values and no slopes.

Newton's method finds a zero inside a narrow switch only from a start inside that switch, and is
thrown off by an infinite slope. But such a zero shows from afar: the field has a nonzero degree
on the boundary of a cell around it, and so 0 lies in the convex hull of the field's values there.

The cube is cut into cells, and the field is sampled on a lattice of 3^d points in each. Then:

- A cell is dropped if a plane separates its values from 0, since its degree is 0.
- A cell in which the field is nearly affine has at most one zero. It shrinks around that zero, as
  far as the error of the affine fit allows, which converges quadratically.
- Any other cell is halved along each axis.

Zeros whose indices cancel come apart as the cells shrink. The field is only sampled, so a pair that
lies between the points of a lattice and leaves no trace on them is still missed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import wrap
from ..base.randomness import Random
from ..evaluation.field import Field

#: The most dimensions in which the 3^d points of a cell's lattice are affordable.
BISECTED_DIMS = 6
#: The first cells get this share of the points of a level, which leaves room for their children.
_FIRST_SHARE = 1 / 8
#: There are at most this many first cells along an axis. Only a line could afford more.
_MOST_ACROSS = 256
#: The range of a cell's values is widened on each side by this share over the dimension, for what
#: lies between them. The cells that this keeps then grow by a like factor in every dimension.
_MARGIN = 1.0
#: A field is nearly affine in a cell if the fit errs by less than this share of the cell's radius.
_AFFINE = 0.08
#: The zeros of such a cell are within this many times that error of the fit's zero.
_ERRORS_TO_ZERO = 5
#: A cell shrinks at most to this share of its radius at once, so that a later lattice checks it.
_DEEPEST_ZOOM = 1e-4
#: Lengths and scaled values are lost in rounding below this many times the field's noise.
_NOISE_MARGIN = 16
#: A finished cell pins a zero down if its radius is below this many times the field's noise.
_PINNED_NOISES = 100
#: It also does so below this radius, at which the catalogue cannot tell two zeros apart anyway.
_PINNED_RADIUS = 1e-9
#: Continuity is tested by comparing a finished cell with one that is this many times as wide.
_WIDENING = 1024
#: The values in the narrow cell must be below this share of those in the wide one. A tenth root
#: just passes, and a jump or a pole does not.
_SHRINKING = 0.5
#: A smooth field is affine in cells of this radius, unless its zero is degenerate.
_STEEP_RADIUS = 1e-3


class Bisection(NamedTuple):
    """What one pass of bisection has found."""

    #: `(m, d)`: the best point of each cell that was left in the end, with duplicates.
    points: Tensor
    #: `(m,)`: which of them are zeros to rounding level. The others are only guesses.
    pinned: Tensor
    #: Whether cells were left out for lack of room.
    truncated: bool
    #: Whether the field was far from affine in some very small cell.
    steep: bool


def bisected(field: Field, sizes: Tensor, room: int, random: Random) -> Bisection:
    """Seek the field's zeros all over the cube, with about `room` evaluations for each level.

    `sizes` has the `(d,)` typical sizes of the field's components.
    """
    lattice = _grid(field.samples.new_tensor([-1.0, 0.0, 1.0]).double(), field.dim)
    most_cells = max(room // len(lattice), 2**field.dim)
    centres, radii = _first_cells(lattice, _FIRST_SHARE * most_cells, random)
    least = _NOISE_MARGIN * field.noise
    ends, end_radii, truncated, steep = [centres[:0]], [radii[:0]], False, False
    while len(centres):
        if len(centres) > most_cells:
            rows = random.order(len(centres))[:most_cells]
            centres, radii, truncated = centres[rows], radii[rows], True
        values = _sampled(field, centres, radii, lattice) / sizes
        misses = values.abs().amax(2).nan_to_num(math.inf, math.inf)
        values = _filled_in(values)
        rows = _straddle(values.amin(1), values.amax(1), field.dim, least).nonzero()[:, 0]
        separated, flat = _separated_or_flat(values[rows], least)
        rows, flat = rows[~separated], flat[~separated]
        finished = flat | (radii[rows] <= least)
        done, rows = rows[finished], rows[~finished]
        ends.append(centres[done] + radii[done, None] * lattice[misses[done].argmin(1)])
        end_radii.append(radii[done])
        centres, radii, values = centres[rows], radii[rows], values[rows]

        roots, errors = _affine_zeros(values, lattice)
        affine = (errors < _AFFINE) & misses[rows].isfinite().all(1)
        steep |= bool((~affine & (radii < _STEEP_RADIUS) & (radii > least**0.5)).any())
        zooms = (_ERRORS_TO_ZERO * errors).clamp(min=_DEEPEST_ZOOM)
        near = affine & (roots.abs().amax(1) <= 1 + zooms)
        shrunk = (centres + radii[:, None] * roots)[near], (radii * zooms)[near].clamp(min=least)
        halves = _halves(centres[~affine], radii[~affine], values[~affine], least)
        centres, radii = torch.cat([shrunk[0], halves[0]]), torch.cat([shrunk[1], halves[1]])
        centres = centres.clamp(radii[:, None] - 1, 1 - radii[:, None])

    points, radii = torch.cat(ends).clamp(-1, 1), torch.cat(end_radii)
    pinned = radii < max(_PINNED_NOISES * field.noise, _PINNED_RADIUS)
    if pinned.any():
        continuous = _vanishes_inward(field, points[pinned], radii[pinned], sizes, least)
        kept = (~pinned).masked_scatter(pinned, continuous)
        points, radii, pinned = points[kept], radii[kept], pinned[kept]
    points = _snapped(field, points, radii.where(pinned, 0.0))
    return Bisection(points, pinned, truncated, steep)


def _grid(ticks: Tensor, dim: int) -> Tensor:
    """The `(k^d, d)` points whose coordinates are among the k ticks."""
    return torch.stack(torch.meshgrid([ticks] * dim, indexing="ij"), -1).view(-1, dim)


def _first_cells(lattice: Tensor, count: float, random: Random) -> tuple[Tensor, Tensor]:
    """The `(n, d)` centres and `(n,)` radii of about so many cells that cover the cube.

    The last cells overlap the others by a random amount. So each pass has another grid, and no
    lattice point lies on a switch at a round number, where it would make the switch look affine.
    """
    dim = lattice.shape[1]
    across = min(max(math.floor(count ** (1 / dim)), 2), _MOST_ACROSS)
    radius = 1 / (across - (1 + float(random.uniform(1))) / 4)
    odd = 2 * torch.arange(across, dtype=lattice.dtype, device=lattice.device) + 1
    centres = _grid((radius * odd - 1).clamp(max=1 - radius), dim)
    return centres, torch.full_like(centres[:, 0], radius)


def _sampled(field: Field, centres: Tensor, radii: Tensor, lattice: Tensor) -> Tensor:
    """The field's `(n, k, d)` values on the `(k, d)` lattice of each cell."""
    points = torch.addcmul(centres[:, None], radii[:, None, None], lattice).clamp_(-1, 1)
    return field.velocities(points.flatten(0, 1)).view(points.shape)


def _filled_in(values: Tensor) -> Tensor:
    """The `(n, k, d)` values of cells, with stand-ins for those that are undefined.

    A component may vanish at the edge of its domain, as a root does, so 0 stands in for it. But
    where several components are all undefined, the point is simply excluded, and takes the mean of
    the cell's other points. A component that is undefined throughout a cell stays so.
    """
    defined = values.isfinite()
    if defined.all():
        return values
    known = values.where(defined, 0.0)
    means = known.sum(1, keepdim=True) / defined.sum(1, keepdim=True)
    excluded = ~defined.any(2, keepdim=True) & (values.shape[2] > 1)
    return torch.where(excluded | means.isnan(), means, known)


def _straddle(lows: Tensor, highs: Tensor, dim: int, least: float) -> Tensor:
    """Whether all k of the `(..., k)` ranges hold 0, once they are widened by the margin."""
    margins = _MARGIN / dim * (highs - lows) + least
    return ((lows <= margins) & (highs >= -margins)).all(-1)


def _separated_or_flat(values: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Two `(n,)` flags for cells with `(n, k, d)` values.

    The first says that some combination of the components keeps clear of 0. The one that is tried
    is nearest to the constant 1, by least squares. The second says that some combination is lost in
    rounding throughout the cell, so that halving it would tell nothing more.
    """
    bases, strengths, _ = torch.linalg.svd(values, full_matrices=False)
    felt = strengths > least * (values.shape[1] ** 0.5 + strengths[:, :1])
    heights = bases @ (bases.sum(1) * felt)[..., None]
    return ~_straddle(heights.amin(1), heights.amax(1), values.shape[2], least), ~felt.all(1)


def _affine_zeros(values: Tensor, lattice: Tensor) -> tuple[Tensor, Tensor]:
    """The `(n, d)` zeros of affine fits to `(n, k, d)` values, and the fits' `(n,)` errors.

    Both are lengths in units of the cell's radius. They are not finite if a fit is singular.
    """
    slopes = lattice.T @ values / lattice[:, 0].square().sum()
    places = values @ torch.linalg.inv_ex(slopes)[0]
    offsets = places.mean(1)
    return -offsets, (places - offsets[:, None] - lattice).abs().amax((1, 2))


def _halves(centres: Tensor, radii: Tensor, values: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The centres and radii of those of the cells' 2^d children whose corner values straddle 0."""
    count, dim = centres.shape
    lows = highs = values.view(count, *[3] * dim, dim)
    for axis in range(1, dim + 1):
        lows = lows.narrow(axis, 0, 2).minimum(lows.narrow(axis, 1, 2))
        highs = highs.narrow(axis, 0, 2).maximum(highs.narrow(axis, 1, 2))
    parents, children = _straddle(lows, highs, dim, least).flatten(1).nonzero().T
    offsets = _grid(centres.new_tensor([-0.5, 0.5]), dim)[children]
    return centres[parents] + radii[parents, None] * offsets, radii[parents] / 2


def _vanishes_inward(
    field: Field, centres: Tensor, radii: Tensor, sizes: Tensor, rounding: float
) -> Tensor:
    """`(n,)`: in which cells the field tends to 0, and does not jump across it or blow up.

    The `centres` may lie anywhere in their cells, so twice the `radii` are needed to cover those.
    `rounding` is the share of a component's typical size that counts as 0.
    """
    corners = _grid(centres.new_tensor([-1.0, 1.0]), field.dim)
    narrow, wide = (
        _sampled(field, centres, factor * radii, corners).abs().nan_to_num(0.0).amax(1)
        for factor in (2, 2 * _WIDENING)
    )
    defined = field.velocities(centres).isfinite().all(1)
    # Just beside a pole the values shrink too, if only the wide cell reaches it. But they are huge.
    shrinking = (narrow <= _SHRINKING * wide + rounding * sizes) & (narrow < sizes.max())
    return defined & shrinking.all(1)


def _snapped(field: Field, points: Tensor, radii: Tensor) -> Tensor:
    """The points, with each coordinate put on a face or at the user's 0 if that is in its cell.

    Beside an infinite slope the field is far from 0 even one rounding error away from its zero.
    """
    origin, moved = field.units.to_inner(points.new_zeros(field.dim)).clamp(-1, 1), points
    for special in (origin, points.sign()):
        near = wrap(points - special, field.periodic).abs() <= 2 * radii[:, None]
        moved = torch.where(near, special, moved)
    return moved.where(field.velocities(moved).isfinite().all(1, keepdim=True), points)
