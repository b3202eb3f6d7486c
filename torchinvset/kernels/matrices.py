"""Batches of small matrices: by LAPACK on tensors, and spelled out inside a trace."""

from __future__ import annotations

import torch
from torch import Tensor

from .tracing import is_tracing


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def inverses(matrices: Tensor) -> Tensor:
    """A trace cannot pivot, which positive definite and diagonally dominant matrices need not."""
    if not is_tracing():
        return torch.linalg.inv_ex(matrices)[0]
    result = matrices.clone()
    for k in range(result.shape[1]):
        pivot, column = 1 / result[:, k, k], result[:, :, k].clone()
        result[:, :, k], result[:, k, k] = 0.0, 1.0
        row = result[:, k] * pivot[:, None]
        result = result - column[:, :, None] * row[:, None, :]
        result[:, k] = row
    return result


def orthonormalized(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows Q and an upper triangular R, with `(B, k, d)` vectors = RᵀQ."""
    if not is_tracing():
        columns, triangle = torch.linalg.qr(vectors.mT)
        return columns.mT, triangle
    rows, triangle = vectors.clone(), vectors.new_zeros(len(vectors), *[vectors.shape[1]] * 2)
    for k in range(rows.shape[1]):
        shares = times(rows[:, k:], rows[:, k])
        scale = (shares[:, :1] + 1e-300).rsqrt()
        triangle[:, k, k:], rows[:, k] = shares * scale, rows[:, k] * scale
        rows[:, k + 1 :] -= triangle[:, k, k + 1 :, None] * rows[:, k : k + 1]
    return rows, triangle
