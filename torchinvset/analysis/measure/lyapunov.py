"""Lyapunov exponents along orbits, and the dimension that they imply.

This is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980). A frame of tangent vectors
is multiplied by the Jacobian at each step and made orthonormal again. The logarithms of the factors
by which its vectors were stretched, averaged over time, tend to the exponents.

A moving flow has the exponent 0 along its own direction. Its frames are kept across the flow, so
that this 0 hides no small exponent. A flow is `at_rest` if its orbits sit on an equilibrium, where
there is no such direction.

An orbit may come to rest on a kink, or run along one. So each Jacobian is taken slightly inside the
cube from its point, which makes it that of one true side.
"""

from __future__ import annotations

import math
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...base.cube import confine, wrap
from ...base.randomness import Random
from ...evaluation.differences import field_jacobians
from ...evaluation.inner_map import InnerMap
from ...evaluation.kinks import inward_directions
from ...kernels.matrices import orthonormalized
from ...kernels.scan import CompiledScan, Scan, Spans, Step
from ...orbits.paths import Paths, batches

#: Frames are carried by a compiled kernel up to this dimension. Past it, LAPACK is as fast.
_COMPILED_DIMS = 10
#: The entries of the Jacobians that are computed at a time, so that they fit the cache.
_JACOBIAN_ENTRIES = 2**19
#: A GPU or an integration has more overhead for each call, and takes this many times as many.
_LARGE_BATCH_FACTOR = 16
#: The fewest orbits that are carried side by side. Long orbits are cut in time to make room.
_FEWEST_ORBITS = 64
#: This multiple of the old frame is added to the new one, so that it keeps its full rank where the
#: Jacobian is singular.
_OLD_FRAME_TRACE = 1e-13
#: A smaller stretch in one step is lost in rounding, and is raised to this for a finite logarithm.
_LEAST_STRETCH = 1e-16
#: The least speed by which a velocity is divided, so that a point at rest gives no NaN.
_LEAST_SPEED = 1e-300
#: If a flow's derivatives are exact, its contraction in one step is trusted down to
#: `accuracy ** (1 / _EXACT_ROOT)`.
_EXACT_ROOT = 2
#: If a flow's derivatives are finite differences, its contraction in one step is trusted only down
#: to `accuracy ** (1 / _INEXACT_ROOT)`.
_INEXACT_ROOT = 4
#: Exact Jacobians are taken this far from their points, which is more than the points' scatter.
_EXACT_NUDGE = 1e-10
#: Differences are taken this many of their steps away, so that all columns are from one side.
_STEPS_IN_NUDGE = 32
#: The nudge is never more than this, since it biases the exponents by about as much.
_LARGEST_NUDGE = 1e-5
#: An orbit that rests on a kink is replaced by one that stays this many nudges away from it.
_NUDGES_IN_RADIUS = 100
#: A fixed point is on a kink if the Jacobians on two sides differ by this share.
_KINK_SHARE = 1e-3
#: The steps in which such an orbit finds the sides that it will keep to.
_TURNING_STEPS = 32
#: That orbit is followed for at most this many steps, and is then repeated. All periods up to 8
#: divide this number.
_CIRCLING_STEPS = 840


def random_frames(f: InnerMap, random: Random, count: int, at_rest: bool) -> Tensor:
    """Return `(count, k, d)` random frames, whose rows are the vectors.

    k is d − 1 for a flow that is not `at_rest`, and d otherwise.
    """
    size = f.dim - 1 if f.continuous and not at_rest else f.dim
    columns = torch.linalg.qr(random.signed_uniform(count, f.dim, f.dim)).Q
    return columns.mT[:, :size].contiguous()


def log_growths(f: InnerMap, paths: Paths, frames: Tensor, at_rest: bool) -> Tensor:
    """Return the `(B, d)` logarithms of the growth of tangent vectors along B orbits.

    The `frames`, from `random_frames`, are carried to the ends of the orbits in place. The last
    column of a moving flow is the 0 of its own direction.
    """
    steps = (paths.counts[:, None] - 1).clamp(min=1)
    growths = _carry_frames(f, _circling_kink(f, paths), frames)
    if f.continuous:
        slow = 0 if at_rest else _resolved_count(f, growths / steps)
        if slow < growths.shape[1]:
            along = [] if at_rest else [f.velocities(paths.tails)[:, None]]
            directions = torch.cat([*along, frames[:, :slow]], 1)
            growths[:, slow:] = steps * _fast_rates(f, paths.tails, directions)
    return torch.cat([growths, growths.new_zeros(len(growths), f.dim - growths.shape[1])], 1)


def _nudge(f: InnerMap) -> float:
    """Return the distance from a point at which the map's Jacobian is taken."""
    if f.has_exact_jacobians:
        return _EXACT_NUDGE
    return min(_STEPS_IN_NUDGE * f.noise**0.5, _LARGEST_NUDGE)


def _beside(points: Tensor, nudge: float) -> Tensor:
    """Return the points, moved into the cube in a direction that no kink follows."""
    return inward_directions(points).mul_(nudge).add_(points)


def _circling_kink(f: InnerMap, paths: Paths) -> Paths:
    """Return the paths, or if they all rest on one kink of a map, orbits that keep near to it.

    A true orbit never arrives at a fixed point. It approaches from one side, or from several in
    turn, and their slopes decide its exponents. Rounding ends that. So the deviation from the
    point is followed instead, and is scaled back to one length after each step.
    """
    ends, nudge = paths.tails, _nudge(f)
    centre = ends[:1]
    if f.integrates or not len(ends) or (ends - centre).abs().max() > nudge:
        return paths
    radius, image = _NUDGES_IN_RADIUS * nudge, f(centre)
    offset = radius * inward_directions(centre)
    sides = confine(torch.cat([centre + offset, centre - offset]), f.periodic)
    first, second = f.jacobians(_beside(sides, nudge))
    is_smooth = (first - second).norm() <= _KINK_SHARE * (first.norm() + 1)
    if is_smooth or (image - centre).abs().max() > nudge:
        return paths
    orbits, growths = [], torch.zeros_like(sides[:, 0])
    for _ in range(_TURNING_STEPS + min(len(paths.values) // len(paths), _CIRCLING_STEPS)):
        deviations = wrap(f(sides) - image, f.periodic).nan_to_num(0.0, 0.0, 0.0)
        sizes = deviations.norm(dim=1, keepdim=True)
        moved = confine(centre + radius * deviations / sizes, f.periodic)
        sides = moved.where(sizes > f.noise, sides)
        growths += (sizes[:, 0] / radius).log()
        orbits.append(sides)
    # The orbits have come from a side that attracts. One beyond a face has no deviation at all.
    side = 1 if growths[0] > 0 and growths[1].isfinite() else 0
    orbit = torch.stack(orbits[_TURNING_STEPS:])[:, side]
    return Paths(orbit[paths.times % len(orbit)], paths.counts)


def _resolved_count(f: InnerMap, rates: Tensor) -> int:
    """Return how many leading columns of a flow's `(B, k)` rates per step are above its errors."""
    root = _EXACT_ROOT if f.has_exact_jacobians else _INEXACT_ROOT
    resolved = rates.mean(0) > math.log(f.accuracy) / root
    return int(resolved.cumprod(0).sum())


def _fast_rates(f: InnerMap, points: Tensor, slow: Tensor) -> Tensor:
    """Return a stiff flow's `(n, d − k)` rates per step across `(n, k, d)` slow directions.

    They are in falling order. A step shrinks the fast directions to less than its own errors, but
    the eigenvalues of the field's Jacobian at the `points` still show their rates.
    """
    jacobians = field_jacobians(f, _beside(points, _STEPS_IN_NUDGE * f.units.rounding**0.5))
    fast = torch.linalg.qr(slow.mT, mode="complete").Q[..., slow.shape[1] :]
    return torch.linalg.eigvals(fast.mT @ jacobians @ fast).real.sort(descending=True).values


def _carry_frames(f: InnerMap, paths: Paths, frames: Tensor) -> Tensor:
    """Carry `(B, k, d)` frames along the orbits in place, and return their `(B, k)` log growths.

    With fewer than d vectors, the frames are kept across the flow.
    """
    count, size, dim = frames.shape
    # The state of an orbit is its flattened frame, followed by the sums of the logarithms.
    states = torch.cat([frames.flatten(1), frames.new_zeros(count, size)], 1)
    if size == 0:
        return states
    most_points = max(paths.counts.tolist(), default=0)
    entries = _JACOBIAN_ENTRIES
    if f.gpu or f.integrates:
        entries *= _LARGE_BATCH_FACTOR
    most_jacobians = entries // dim**2
    work_per_step = 2 * dim**2 + dim**3 / 20  # of a product and a QR factorization
    for part in batches(paths.counts, most_jacobians, fewest=_FEWEST_ORBITS):
        steps_at_once = max(most_jacobians // (part.stop - part.start), 1)
        for start in range(0, most_points - 1, steps_at_once):
            steps = (paths.counts[part] - 1 - start).clamp(0, steps_at_once)
            rows = Spans(paths.first[part] + start, steps).rows()
            jacobians = f.jacobians(_beside(paths.values[rows], _nudge(f)))
            if size < dim:
                velocities = f.velocities(paths.values[rows + 1])
                along = normalize(velocities, eps=_LEAST_SPEED)[..., None]
                jacobians = jacobians - along * (along * jacobians).sum(1, True)
            jacobians = jacobians.flatten(1)
            f.effort.solving += len(jacobians) * work_per_step
            _frame_scan(size, dim)(states[part], jacobians, jacobians[:, :0], Spans.packed(steps))
    frames.copy_(states[:, : size * dim].view(frames.shape))
    return states[:, size * dim :]


def _frame_step(size: int, dim: int, state: Tensor, jacobian: Tensor) -> Step:
    """Advance the states of `_carry_frames` by one flattened Jacobian each, with no other output.

    This function is traced into a kernel, so it may use only operations that the tracer knows.
    """
    frame, growths = state.split([size * dim, size], 1)
    frame = frame.view(-1, size, dim)
    stretched = frame @ jacobian.view(-1, dim, dim).mT + _OLD_FRAME_TRACE * frame
    new_frame, triangle = orthonormalized(stretched)
    diagonal = torch.stack([triangle[:, k, k] for k in range(size)], 1)
    stretches = diagonal.abs().clamp(min=_LEAST_STRETCH)
    return Step(torch.cat([new_frame.flatten(1), growths + stretches.log()], 1), jacobian[:, :0])


@cache
def _frame_scan(size: int, dim: int) -> Scan:
    """Return the loop of `_frame_step` over time, for frames of `size` vectors in `dim` axes."""
    step = partial(_frame_step, size, dim)
    if dim > _COMPILED_DIMS:
        return Scan(step)
    example_state = torch.ones(1, size * (dim + 1), dtype=torch.float64, device="cpu")
    example_jacobian = torch.ones(1, dim * dim, dtype=torch.float64, device="cpu")
    return CompiledScan(step, example_state, example_jacobian)


def information_dimension(exponents: Tensor, entropy: Tensor) -> Tensor:
    """Return the `(...)` dimension that `(..., d)` falling exponents and an entropy imply.

    The entropy is spent on the expanding directions, weakest first. Each takes as much as its
    exponent and adds 1 to the dimension, and the last one adds a fraction. The same is done for the
    contracting directions, and an exponent of 0 adds 1. That is Kaplan and Yorke's formula on an
    attractor, and Kantz and Grassberger's in the plane.
    """
    dimension = (exponents == 0).sum(-1).to(exponents)
    expanding = exponents.flip(-1).clamp(min=0)
    contracting = (-exponents).clamp(min=0)
    for rates in expanding, contracting:
        filled = (entropy[..., None] - rates.cumsum(-1)) / rates + 1
        dimension += filled.clamp(0, 1).where(rates > 0, 0.0).sum(-1)
    return dimension
