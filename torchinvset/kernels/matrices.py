"""Linear algebra on batches of small matrices, for steps that may be traced.

On tensors these functions call LAPACK. A trace cannot follow LAPACK, so there the algorithms are
spelled out.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .tracing import is_tracing

#: This is added to a squared length, so that a zero vector causes no division by zero.
_TINY = 1e-300


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return the `(..., m)` products of `(..., m, n)` matrices and `(..., n)` vectors."""
    return (matrices @ vectors[..., None])[..., 0]


def inverses(matrices: Tensor) -> Tensor:
    """Return the inverses of `(B, n, n)` matrices.

    A trace uses Gauss-Jordan elimination, and cannot pivot. So the matrices should be positive
    definite or diagonally dominant, since those need no pivoting.
    """
    if not is_tracing():
        return torch.linalg.inv_ex(matrices)[0]
    result = matrices.clone()
    for k in range(result.shape[1]):
        reciprocal, column = 1 / result[:, k, k], result[:, :, k].clone()
        result[:, :, k], result[:, k, k] = 0.0, 1.0
        row = result[:, k] * reciprocal[:, None]
        result = result - column[:, :, None] * row[:, None, :]
        result[:, k] = row
    return result


def orthonormalized(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return `(B, k, d)` orthonormal rows Q and `(B, k, k)` upper triangles R with vectors = RᵀQ.

    A trace uses the modified Gram-Schmidt process.
    """
    if not is_tracing():
        columns, triangle = torch.linalg.qr(vectors.mT)
        return columns.mT, triangle
    batch, count = vectors.shape[:2]
    rows, triangle = vectors.clone(), vectors.new_zeros(batch, count, count)
    for k in range(count):
        overlaps = times(rows[:, k:], rows[:, k])
        scale = (overlaps[:, :1] + _TINY).rsqrt()
        triangle[:, k, k:], rows[:, k] = overlaps * scale, rows[:, k] * scale
        rows[:, k + 1 :] -= triangle[:, k, k + 1 :, None] * rows[:, k : k + 1]
    return rows, triangle
