"""Any linear operation of torch's as a matrix: products, FFTs, convolutions, pads and scatters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cpu.products import LONGEST
from .program import Builder, Untraceable

#: Linear in all their tensors together.
JOINTLY = """add sub rsub neg sum mean cumsum clone _to_copy copy complex conj_physical
_conj_physical cat stack index index_select gather roll flip repeat index_put index_add index_copy
scatter scatter_add constant_pad_nd reflection_pad1d reflection_pad2d replication_pad1d
replication_pad2d avg_pool2d _fft_r2c _fft_c2r _fft_c2c linalg_cross tril
triu""".split()  # noqa: SIM905
#: Linear in one tensor, while the others are constant.
SINGLY = ["mul", "mm", "bmm", "mv", "dot", "addmm", "addmv", "convolution"]

_UNROLLED = 128  # nonzero entries of a dense matrix. With more, a product is one operation
_SPARSE = 8  # zeros to each other entry, from which on it pays to leave them out


def words(tensor: Tensor) -> Tensor:
    """The real numbers of a tensor, with a last axis of two if it is complex."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def as_matrix(function: Callable[..., Tensor], like: list[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset of an affine function, from the words of its arguments."""
    sizes = [words(each).numel() for each in like]

    def applied(vector: Tensor) -> Any:
        return words(function(*map(_shaped, vector.split(sizes), like))).double().flatten().numpy()

    vector = torch.zeros(sum(sizes), dtype=torch.float64, device="cpu")
    offset = applied(vector)
    if max(len(offset), len(vector)) > LONGEST:
        raise Untraceable(
            f"it has a linear operation of {len(offset):,} by {len(vector):,} numbers"
        )
    # A large probe keeps the offset's rounding out of the columns.
    probe, matrix = 2.0**60 if offset.any() else 1.0, np.empty((len(vector), len(offset)))
    for column in range(len(vector)):
        vector[column - 1], vector[column] = 0, probe
        matrix[column] = (applied(vector) - offset) / probe
    return matrix.T, offset


def _shaped(numbers: Tensor, like: Tensor) -> Tensor:
    numbers = numbers.view(words(like).shape).clone()
    return (torch.view_as_complex(numbers) if like.is_complex() else numbers).to(like.dtype)


def times(builder: Builder, matrix: np.ndarray, offset: np.ndarray, vector: list[int]) -> list[int]:
    """The nodes of `matrix @ vector + offset`."""
    terms = np.count_nonzero(matrix)
    if terms > _UNROLLED and _SPARSE * terms > matrix.size and min(matrix.shape) > 1:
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
        total, *others = [*parts, builder.constant(constant)] if constant or not parts else parts
        for other in others:
            total = builder.emit("add", total, other)
        nodes.append(total)
    return nodes
