"""The linear algebra of continuation: sparse square systems, and eigenvalues of long products."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ...base.randomness import irregular
from .. import periodic_qr

#: Up to this size a dense factorization is faster than a sparse one.
_LARGEST_DENSE = 160
#: So it is for any matrix of which at least this share is filled.
_DENSE_SHARE = 0.2
#: A pivot of exactly 0 is replaced by this. The solution is then a huge null vector, and not NaN.
_LEAST_PIVOT = 1e-20
#: Factors are multiplied out until the product's largest entry reaches this. An eigenvalue near 1
#: loses as many digits.
_LARGEST_PRODUCT = 1e4
#: An eigenvalue of exactly 0 is given this logarithm, which is below that of any float.
_LOG_OF_ZERO = -750.0


class Entries(NamedTuple):
    """Some entries of a matrix, as three arrays that broadcast, with no place named twice.

    Where several `Entries` name the same place, they add up. A part that fills most of the matrix
    may give its rows and columns as slices.
    """

    rows: Any
    columns: Any
    values: Any


class Factorization:
    """The LU factorization of the square matrix with all these entries, real or complex."""

    def __init__(self, size: int, *parts: Entries) -> None:
        from scipy.linalg import get_lapack_funcs

        self._dense: Any = None
        count = sum(np.size(part.values) for part in parts)
        if size <= _LARGEST_DENSE or count >= _DENSE_SHARE * size**2:
            matrix = np.zeros((size, size), np.result_type(*(part.values for part in parts)), "F")
            for part in parts:
                matrix[part.rows, part.columns] += part.values
            factorize, self._substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
            self._dense, self._pivots, singular = factorize(matrix, overwrite_a=True)
            if singular:
                zeros = np.flatnonzero(self._dense.diagonal() == 0)
                self._dense[zeros, zeros] = _LEAST_PIVOT
        else:
            self._sparse = _sparse_factors(size, parts)

    def solve(self, vector: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Solve the system with this right side, or with `adjoint` its conjugate transpose."""
        if self._dense is None:
            return self._sparse.solve(vector, "H" if adjoint else "N")
        return self._substitute(self._dense, self._pivots, vector, trans=2 if adjoint else 0)[0]

    @property
    def sign(self) -> int:
        """The sign of a real matrix's determinant."""
        if self._dense is None:
            factors = self._sparse
            swaps = _swaps(factors.perm_r) + _swaps(factors.perm_c)
            diagonal = factors.U.diagonal()
        else:
            swaps = int(np.count_nonzero(self._pivots != np.arange(len(self._pivots))))
            diagonal = self._dense.diagonal()
        return -1 if (swaps + np.count_nonzero(diagonal < 0)) % 2 else 1


def _sparse_factors(size: int, parts: tuple[Entries, ...]) -> Any:
    from scipy.sparse import csc_matrix, identity
    from scipy.sparse.linalg import splu

    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    matrix = csc_matrix((values, (rows, columns)), (size, size))
    try:
        return splu(matrix)
    except RuntimeError:  # It is exactly singular, and a shift at rounding level mends that.
        return splu(matrix + np.finfo(float).eps * abs(values).max() * identity(size, format="csc"))


def _swaps(permutation: np.ndarray) -> int:
    """The number of swaps that make up a permutation: its length less the number of its cycles."""
    least, power = np.arange(len(permutation)), permutation
    for _ in range(len(permutation).bit_length()):  # Each cycle comes to know its least member.
        least, power = np.minimum(least, least[power]), power[power]
    return int(np.count_nonzero(least != np.arange(len(permutation))))


@cache
def generic(count: int) -> np.ndarray:
    """So many fixed numbers in [-1, 1] that are special to no system. They must not be changed."""
    return irregular(torch.zeros((), dtype=torch.float64, device="cpu"), count).numpy()


def log_eigenvalues(factors: np.ndarray) -> np.ndarray:
    """The complex logarithms of the eigenvalues of the product of `(N, k, k)` factors.

    The first factor acts first. Those near the unit circle keep their digits however large the
    others are, since a steep product is never formed. Very small ones may lose theirs.
    """
    if not factors.size:
        return np.zeros(0, complex)
    groups = [factors[0]]
    for factor in factors[1:]:
        if np.abs(groups[-1]).max() < _LARGEST_PRODUCT:
            groups[-1] = factor @ groups[-1]
        else:
            groups.append(factor)
    logs = periodic_qr.log_eigenvalues(np.stack(groups)[None], rounds=1)[0]
    logs.real[np.isneginf(logs.real)] = _LOG_OF_ZERO
    return logs
