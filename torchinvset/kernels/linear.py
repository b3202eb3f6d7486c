"""Trace any linear operation of torch's by finding its matrix.

The operation is applied to each unit vector in turn. So products, FFTs, convolutions, pads and
scatters need no rules of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cpu.products import LONGEST_VECTOR
from .program import Builder, Untraceable

#: The operations that are taken to be linear in all their tensors together.
JOINTLY = """add sub rsub neg sum mean cumsum clone _to_copy copy complex conj_physical
_conj_physical cat stack index index_select gather roll flip repeat index_put index_add index_copy
scatter scatter_add constant_pad_nd reflection_pad1d reflection_pad2d replication_pad1d
replication_pad2d avg_pool2d _fft_r2c _fft_c2r _fft_c2c tril triu""".split()  # noqa: SIM905
MATRIX_PRODUCTS = ["mm", "bmm", "mv", "dot", "addmm", "addmv", "convolution"]
#: The operations that are linear in one tensor while the others are constant.
SINGLY = ["mul", "linalg_cross", *MATRIX_PRODUCTS]

#: A matrix with at most this many nonzero entries is spelled out term by term. With more, its
#: product with a vector is one operation, unless the matrix is sparse.
_MOST_UNROLLED = 128
#: A matrix is sparse if at most one entry in this many is nonzero. It then pays to skip the zeros.
_SPARSE = 8
#: The length of the probes of a function with an offset. It is so large that rounding against the
#: offset does not spoil the columns, and a power of two so that dividing by it is exact.
_LARGE_PROBE = 2.0**60


def real_view(tensor: Tensor) -> Tensor:
    """Return a real tensor as it is, and a complex one with a last axis for its two parts."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def as_matrix(function: Callable[..., Tensor], like: list[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """Return the `(m, n)` matrix and the `(m,)` offset of an affine function.

    The function takes tensors with the shapes and dtypes of those in `like`. Their n real numbers
    are laid end to end, and so are the m real numbers of the result.
    """
    sizes = [real_view(each).numel() for each in like]

    def applied(vector: Tensor) -> Any:
        arguments = map(_shaped, vector.split(sizes), like)
        return real_view(function(*arguments)).double().flatten().numpy()

    vector = torch.zeros(sum(sizes), dtype=torch.float64, device="cpu")
    offset = applied(vector)
    if max(len(offset), len(vector)) > LONGEST_VECTOR:
        raise Untraceable(
            f"it has a linear operation of {len(offset):,} by {len(vector):,} numbers"
        )
    probe = _LARGE_PROBE if offset.any() else 1.0
    matrix = np.empty((len(vector), len(offset)))
    for column in range(len(vector)):
        vector[column - 1], vector[column] = 0, probe
        matrix[column] = (applied(vector) - offset) / probe
    return matrix.T, offset


def _shaped(numbers: Tensor, like: Tensor) -> Tensor:
    """Return a new tensor with the shape and dtype of `like`, from a vector of its real numbers."""
    numbers = numbers.view(real_view(like).shape).clone()
    return (torch.view_as_complex(numbers) if like.is_complex() else numbers).to(like.dtype)


def affine_nodes(
    builder: Builder, matrix: np.ndarray, offset: np.ndarray, vector: list[int]
) -> list[int]:
    """Return the nodes of `matrix @ vector + offset`, where `vector` holds nodes."""
    terms = np.count_nonzero(matrix)
    if terms > _MOST_UNROLLED and _SPARSE * terms > matrix.size and min(matrix.shape) > 1:
        sums = [[entry] for entry in builder.product(builder.matrix(matrix), vector)]
    else:
        sums = [[] for _ in matrix]
        for row, column in zip(*matrix.nonzero(), strict=True):
            weight, term = matrix[row, column], vector[column]
            sums[row].append(
                term if weight == 1 else builder.emit("mul", term, builder.constant(weight))
            )
    nodes = []
    for parts, constant in zip(sums, offset, strict=True):
        if constant or not parts:
            parts.append(builder.constant(constant))
        total, *others = parts
        for other in others:
            total = builder.emit("add", total, other)
        nodes.append(total)
    return nodes
