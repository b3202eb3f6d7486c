"""Fixed points and multipliers in many dimensions, from Jacobian-vector products alone.

Fixed points come from Newton-GMRES, and the leading multipliers of cycles from Arnoldi's method.
Both work on a whole batch at once, in which each row has a Krylov space of its own size.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..base.cube import confine, wrap
from ..base.randomness import irregular
from ..evaluation.inner_map import InnerMap
from ..kernels.matrices import times
from .paths import Paths

#: The most vectors in the Krylov space of a Newton step. A dissipative PDE needs about 20, and a
#: random network needs them all.
_MOST_VECTORS = 128
#: The most entries of Krylov vectors that are held at a time, which bounds the memory.
_BATCH_ENTRIES = 2**24
#: The forcing term of the inexact Newton method: the share of a defect that one step may leave.
_FORCING = 1e-3
#: Fixed points are solved to this many times less than the tolerance, which is about one more
#: step, because other orbits will be fitted to them.
_EXTRA_ACCURACY = 1e3
#: The least damping of a Newton step, which keeps its normal equations regular.
_LEAST_DAMPING = 1e-30
#: The tangents that a cycle's multipliers may cost. Each Krylov vector takes one for each segment.
_MULTIPLIER_TANGENTS = 64
#: However long the cycle is, its Krylov space may have this many vectors.
_FEWEST_MULTIPLIER_VECTORS = 16
#: A vector that is carried round a cycle is cut back to this length, so that it cannot overflow.
_LONGEST_VECTOR = 1e100
#: A Ritz value with a smaller residual than this is accepted, however near the unit circle it is.
_SMALL_RESIDUAL = 1e-4
#: A new Krylov vector counts only if it is this many times the error of a difference quotient.
_NOISE_MARGIN = 100
#: Orthogonalizing against m vectors counts as m d over this, in units of work.
_PRODUCTS_PER_WORK = 10
#: No length is taken for less than this, so that dividing by it is safe.
_TINY = 1e-300

#: A batch of matrices, given by their action. It takes `(n,)` indices into the batch and `(n, d)`
#: unit vectors, and returns the `(n, d)` products.
Product = Callable[[Tensor, Tensor], Tensor]


def fixed_points(
    f: InnerMap, starts: Tensor, duration: float, steps: int, patience: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Run Newton-GMRES from `(n, d)` starts. Return the last points, and their `(n,)` defects.

    A start gets at most `steps` steps, and is given up if its defect has not halved within
    `patience` of them. For a flow, the map is that over the time `duration`.
    """
    points, worst = starts.clone(), starts.new_empty(len(starts))
    batch_size = _BATCH_ENTRIES // (f.dim * min(f.dim, _MOST_VECTORS)) + 1
    for rows in torch.arange(len(starts), device=starts.device).split(batch_size):
        # This ring buffer has the defects of the last `patience` steps.
        recent = points.new_full((len(rows), patience), math.inf)
        for step in range(steps + 1):
            durations = points.new_full((len(rows),), duration)
            defects = wrap(f(points[rows], durations) - points[rows], f.periodic)
            worst[rows] = defects.abs().amax(1).nan_to_num(math.inf)
            gaining = worst[rows] < recent[:, step % patience] / 2
            going = gaining & (worst[rows] > tolerance / _EXTRA_ACCURACY)
            recent[:, step % patience] = worst[rows]
            rows, recent, defects = rows[going], recent[going], defects[going]
            if step == steps or not len(rows):
                break
            changes = _newton_step(f, points[rows], defects, durations[going])
            points[rows] = confine(points[rows] + changes, f.periodic)
    return points, worst


def _newton_step(f: InnerMap, points: Tensor, defects: Tensor, durations: Tensor) -> Tensor:
    """The `(n, d)` Levenberg-Marquardt steps, each within the Krylov space of its defect."""

    def product(rows: Tensor, vectors: Tensor) -> Tensor:
        return f.tangents(points[rows], vectors[:, None], durations[rows])[:, 0] - vectors

    basis, hessenberg, _ = _arnoldi(f, product, defects, _MOST_VECTORS, _FORCING)
    lengths = defects.norm(dim=1, keepdim=True)
    damping = defects.abs().amax(1, keepdim=True).clamp(max=1) ** 2 + _LEAST_DAMPING
    normal = hessenberg.mT @ hessenberg
    normal.diagonal(dim1=1, dim2=2).add_(damping)
    weights = torch.linalg.solve_ex(normal, -lengths * hessenberg[:, 0])[0].nan_to_num(0, 0, 0)
    return times(basis.mT, weights)


def leading_multipliers(f: InnerMap, cycles: Paths, durations: Tensor) -> Tensor:
    """The `(B, m)` moduli of the multipliers that Arnoldi's method locates, in no fixed order.

    The other entries are 0. Each cycle ends with its first point again, and `durations` has an
    entry for each row of `cycles.values`.
    """
    periods = cycles.counts - 1

    def once_round(rows: Tensor, vectors: Tensor) -> Tensor:
        vectors = vectors.clone()
        for time in range(int(periods[rows].max())):
            going = (periods[rows] > time).nonzero()[:, 0]
            places = cycles.first[rows[going]] + time
            lengths = vectors[going].norm(dim=1, keepdim=True)
            directions = (vectors[going] / lengths.clamp(min=_TINY))[:, None]
            slopes = f.tangents(cycles.values[places], directions, durations[places])[:, 0]
            vectors[going] = slopes * lengths.clamp(max=_LONGEST_VECTOR)
        return vectors

    starts = irregular(durations, f.dim).expand(len(cycles), -1)
    most = max(_MULTIPLIER_TANGENTS // int(periods.max()), _FEWEST_MULTIPLIER_VECTORS)
    _, hessenberg, used = _arnoldi(f, once_round, starts, most, 0.0)

    # The entry below each row's square matrix says how far its space is from being invariant.
    rows = torch.arange(len(used), device=used.device)
    subdiagonal = hessenberg[rows, used, used - 1]
    hessenberg[rows, used, used - 1] = 0
    ritz_values, ritz_vectors = torch.linalg.eig(hessenberg[:, :-1])
    moduli = ritz_values.abs()
    residuals = subdiagonal[:, None] * ritz_vectors[rows, used - 1].abs()
    # A Ritz value that may yet cross the unit circle says nothing about a rate.
    located = residuals < ((moduli - 1).abs() / 2).clamp(min=_SMALL_RESIDUAL)
    return moduli.where(located, 0.0)


def _arnoldi(
    f: InnerMap, product: Product, starts: Tensor, most: int, forcing: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Build a Krylov space of at most `most` vectors from each of the `(B, d)` starts.

    Returns the `(B, m, d)` orthonormal bases, the `(B, m + 1, m)` Hessenberg matrices, and the
    `(B,)` numbers of vectors that the rows used. A row stops when its space is invariant, or when
    the residual of GMRES would be less than the share `forcing` of its start.
    """
    count, most = len(starts), min(most, f.dim)
    basis = starts.new_empty(most + 1, count, f.dim)
    basis[0] = normalize(starts, eps=_TINY)
    hessenberg = starts.new_zeros(count, most + 1, most)
    # GMRES's relative residual is 1 over the length of this left null vector of the matrix.
    null = starts.new_zeros(count, most + 1)
    null[:, 0] = 1
    longest_product = starts.new_zeros(count)
    rows = torch.arange(count, device=starts.device)
    used = torch.zeros_like(rows)

    for size in range(1, most + 1):
        known = basis[:size, rows].transpose(0, 1)
        vectors = product(rows, known[:, -1])
        longest_product[rows] = longest_product[rows].maximum(vectors.norm(dim=1))
        coefficients = known.new_zeros(len(rows), size)
        for _ in range(2):  # One pass of Gram-Schmidt is not enough to stay orthogonal.
            projections = times(known, vectors)
            coefficients += projections
            vectors = vectors - times(known.mT, projections)
        remainders = vectors.norm(dim=1)

        hessenberg[rows, :size, size - 1] = coefficients
        hessenberg[rows, size, size - 1] = remainders
        basis[size].zero_()
        basis[size, rows] = normalize(vectors, eps=_TINY)
        used[rows] = size
        null[rows, size] = -(null[rows, :size] * coefficients).sum(1) / remainders
        f.effort.solving += len(rows) * size * f.dim / _PRODUCTS_PER_WORK
        f.effort.turns += 1

        above_noise = remainders > _NOISE_MARGIN * f.noise**0.5 * longest_product[rows]
        solved = forcing * null[rows].norm(dim=1) > 1
        rows = rows[above_noise & ~solved]
        if not len(rows):
            break
    return basis[:size].transpose(0, 1), hessenberg[:, : size + 1, :size], used
