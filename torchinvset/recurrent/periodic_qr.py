"""The eigenvalues of long products of matrices, each with its digits however small it is.

This is the periodic QR algorithm of Bojanczyk, Golub and Van Dooren (1992), without shifts. A basis
is carried round the product, and is made orthonormal after each factor. After some sweeps all the
factors are triangular in blocks, and each block holds eigenvalues of similar modulus. Only those
blocks are multiplied out.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch

from ..base.randomness import irregular

#: The sweeps before the blocks are looked at. They separate eigenvalues that differ by a factor of
#: a thousand.
_SWEEPS = 4
#: Two blocks of eigenvalues count as separated once their coupling is below this.
_SEPARATED = 1e-9
#: The sweeps go on while the eigenvalues of a block differ by more than this factor, since the
#: least of them would lose as many digits.
_WIDEST_BLOCK = 1e4
#: The most rounds of sweeps. They separate eigenvalues that differ by a factor of 1.4.
_ROUNDS = 16


def log_eigenvalues(factors: np.ndarray, rounds: int = _ROUNDS) -> np.ndarray:
    """The `(m, k)` complex logarithms of the eigenvalues of products of `(m, N, k, k)` factors.

    The first factor acts first. The eigenvalues are in no order, and one that is 0 gives −inf.
    """
    count, length, size, _ = factors.shape
    if length == 1 or size == 1:
        return _multiplied_out(factors)
    basis = np.broadcast_to(_generic_basis(size), (count, size, size))
    triangles = np.empty((count, length + 1, size, size))
    for _ in range(rounds):
        for _ in range(_SWEEPS):
            first = basis
            for time in range(length):
                basis, triangles[:, time] = np.linalg.qr(factors[:, time] @ basis)
        closing = triangles[:, -1] = first.swapaxes(1, 2) @ basis
        couplings = [np.abs(closing[:, cut:, :cut]).max((1, 2)) for cut in range(1, size)]
        separated = np.stack(couplings, 1) < _SEPARATED
        if rounds == 1 or _has_narrow_blocks(triangles[:, :-1], separated):
            break
    logs = np.empty((count, size), complex)
    for pattern in {tuple(row) for row in separated.tolist()}:
        rows, cuts = (separated == pattern).all(1), np.flatnonzero(pattern) + 1
        for block in map(slice, [0, *cuts], [*cuts, size]):
            logs[rows, block] = _multiplied_out(triangles[rows, :, block, block])
    return logs


@cache
def _generic_basis(size: int) -> np.ndarray:
    """An orthonormal basis that is special to no system."""
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    return np.linalg.qr(irregular(like, size, size).numpy())[0]


def _has_narrow_blocks(triangles: np.ndarray, separated: np.ndarray) -> bool:
    """Whether no block holds eigenvalues of very different sizes, as the diagonals show them."""
    diagonals = np.abs(triangles.diagonal(axis1=2, axis2=3))
    sizes = np.log(diagonals.clip(np.finfo(float).tiny)).sum(1)
    blocks = np.pad(separated, ((0, 0), (1, 0))).cumsum(1)
    gaps = (sizes[:, :, None] - sizes[:, None])[blocks[:, :, None] == blocks[:, None]]
    return bool(gaps.max() < math.log(_WIDEST_BLOCK))


def _multiplied_out(factors: np.ndarray) -> np.ndarray:
    """`log_eigenvalues` from the whole products, which are rescaled so that none overflows."""
    products, log_scales = factors[:, 0], np.zeros((len(factors), 1))
    for time in range(1, factors.shape[1]):
        largest = np.abs(products).max((1, 2), keepdims=True)
        largest[largest == 0] = 1
        products = factors[:, time] @ (products / largest)
        log_scales += np.log(largest[:, 0])
    values = np.linalg.eigvals(products).astype(complex)
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values)) + log_scales + 1j * np.angle(values)
