"""Fixed points and multipliers in many dimensions, from Jacobian-vector products alone."""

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

_MOST = 128  # vectors in a Krylov space. A dissipative PDE needs about 20, and a random network all
_ENTRIES = 2**24  # of those vectors at a time
_FORCING = 1e-3  # the share of a defect that one Newton step may leave

#: Takes the numbers of some rows and a unit vector for each, and gives their matrices' products.
Product = Callable[[Tensor, Tensor], Tensor]


def fixed_points(
    f: InnerMap, starts: Tensor, duration: float, steps: int, patience: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Where Newton-GMRES takes each start, and the defect that is left there."""
    points, worst = starts.clone(), starts.new_empty(len(starts))
    size = _ENTRIES // (f.dim * min(f.dim, _MOST)) + 1
    for rows in torch.arange(len(starts), device=starts.device).split(size):
        record = points.new_full((len(rows), patience), math.inf)
        for step in range(steps + 1):
            durations = points.new_full((len(rows),), duration)
            defects = wrap(f(points[rows], durations) - points[rows], f.periodic)
            worst[rows] = defects.abs().amax(1).nan_to_num(math.inf)
            # One step more than the tolerance asks for, since others will be fitted to these.
            going = (worst[rows] < record[:, step % patience] / 2) & (worst[rows] > tolerance / 1e3)
            record[:, step % patience] = worst[rows]
            rows, record, defects = (each[going] for each in (rows, record, defects))
            if step == steps or not len(rows):
                break
            changes = _newton_step(f, points[rows], defects, durations[going])
            points[rows] = confine(points[rows] + changes, f.periodic)
    return points, worst


def _newton_step(f: InnerMap, points: Tensor, defects: Tensor, durations: Tensor) -> Tensor:
    """The damped least-squares step within the Krylov space of each defect."""

    def product(rows: Tensor, vectors: Tensor) -> Tensor:
        return f.tangents(points[rows], vectors[:, None], durations[rows])[:, 0] - vectors

    basis, hessenberg, _ = _arnoldi(f, product, defects, _MOST, _FORCING)
    size = defects.norm(dim=1, keepdim=True)
    normal = hessenberg.mT @ hessenberg
    normal.diagonal(dim1=1, dim2=2).add_(
        defects.abs().amax(1, keepdim=True).clamp(max=1) ** 2 + 1e-30
    )
    weights = torch.linalg.solve_ex(normal, -size * hessenberg[:, 0])[0].nan_to_num(0, 0, 0)
    return times(basis.mT, weights)


def leading_multipliers(f: InnerMap, cycles: Paths, durations: Tensor) -> Tensor:
    """`(B, m)` sizes of the multipliers that Arnoldi's method has located, and zeros."""
    periods = cycles.counts - 1

    def product(rows: Tensor, vectors: Tensor) -> Tensor:
        vectors = vectors.clone()
        for time in range(int(periods[rows].max())):
            live = (periods[rows] > time).nonzero()[:, 0]
            at, sizes = cycles.first[rows[live]] + time, vectors[live].norm(dim=1, keepdim=True)
            ways = (vectors[live] / sizes.clamp(min=1e-300))[:, None]
            slopes = f.tangents(cycles.values[at], ways, durations[at])[:, 0]
            vectors[live] = slopes * sizes.clamp(max=1e100)
        return vectors

    starts = irregular(durations, f.dim).expand(len(cycles), -1)
    most = max(_MOST // 2 // int(periods.max()), _MOST // 8)
    _, hessenberg, used = _arnoldi(f, product, starts, most, 0.0)
    rows = torch.arange(len(used), device=used.device)
    leak = hessenberg[rows, used, used - 1]
    hessenberg[rows, used, used - 1] = 0
    values, vectors = torch.linalg.eig(hessenberg[:, :-1])
    # A Ritz value that may yet cross the unit circle says nothing about a rate.
    sizes, doubts = values.abs(), leak[:, None] * vectors[rows, used - 1].abs()
    known = doubts < ((sizes - 1).abs() / 2).clamp(min=1e-4)
    return sizes.where(known, 0.0)


def _arnoldi(
    f: InnerMap, product: Product, starts: Tensor, most: int, forcing: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A `(B, m, d)` basis, the `(B, m + 1, m)` matrix in it, and the vectors that each row used.

    A row ends when its space is invariant, or when GMRES would leave `forcing` of its start.
    """
    count, most = len(starts), min(most, f.dim)
    basis, rows = (
        starts.new_empty(most + 1, count, f.dim),
        torch.arange(count, device=starts.device),
    )
    hessenberg, null = starts.new_zeros(count, most + 1, most), starts.new_zeros(count, most + 1)
    basis[0], null[:, 0], used, largest = (
        normalize(starts, eps=1e-300),
        1,
        rows * 0,
        null[:, 1].clone(),
    )
    for size in range(1, most + 1):
        known = basis[:size, rows].transpose(0, 1)
        vectors, shares = product(rows, known[:, -1]), known.new_zeros(len(rows), size)
        largest[rows] = largest[rows].maximum(vectors.norm(dim=1))
        for _ in range(2):  # once is not enough to stay orthogonal
            shares += (again := times(known, vectors))
            vectors = vectors - times(known.mT, again)
        left = vectors.norm(dim=1)
        hessenberg[rows, :size, size - 1], hessenberg[rows, size, size - 1] = shares, left
        basis[size].zero_()[rows], used[rows] = normalize(vectors, eps=1e-300), size
        # GMRES's residual is one over the length of the matrix's left null vector.
        null[rows, size] = -(null[rows, :size] * shares).sum(1) / left
        f.effort.solving += len(rows) * size * f.dim / 10
        f.effort.turns += 1
        above_noise = left > 100 * f.noise**0.5 * largest[rows]
        rows = rows[above_noise & ~(forcing * null[rows].norm(dim=1) > 1)]
        if not len(rows):
            break
    return basis[:size].transpose(0, 1), hessenberg[:, : size + 1, :size], used
