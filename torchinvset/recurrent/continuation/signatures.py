"""Whether an orbit lies on a known part of a branch.

An orbit's *signature* is a short vector that does not depend on its mesh or on its first node. So a
branch is a curve of signatures, and an orbit is on the branch if its signature is on that curve.
This works at a fold, and along a branch whose parameter is constant.
"""

from __future__ import annotations

import numpy as np

from .shooting_equations import ShootingEquations
from .solution import Solution, between

#: A step's curve of signatures stays within this share of its chord's length from the chord.
WORST_SAG = 0.3
#: The signatures of one orbit differ by less than this many times the equations' tolerance.
_SAME_IN_TOLERANCES = 1e4
#: Those of a flow's cycle come from a quadrature, and may differ by this.
_SAME_BY_QUADRATURE = 1e-4
#: The most solutions that are computed within one step, to compare its curve with a signature.
_MOST_SOLUTIONS = 12


def same_within(solution: Solution) -> float:
    """The distance below which a signature is that of this solution."""
    same = _SAME_IN_TOLERANCES * solution.equations.tolerance
    if isinstance(solution.equations, ShootingEquations):
        return max(same, _SAME_BY_QUADRATURE)
    return same


def from_chords(
    starts: np.ndarray, ends: np.ndarray, signatures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distances of signatures from chords, and the shares of the chords that are nearest.

    All three arrays have the shape `(..., k)`, and are broadcast.
    """
    chords, offsets = ends - starts, signatures - starts
    squares = (chords**2).sum(-1)
    shares = ((offsets * chords).sum(-1) / np.where(squares > 0, squares, 1.0)).clip(0, 1)
    return np.linalg.norm(offsets - shares[..., None] * chords, axis=-1), shares


def step_holds(first: Solution, second: Solution, signature: np.ndarray) -> Solution | None:
    """The solution with this signature between two others on one mesh, or None if there is none."""
    same = same_within(first)
    for _ in range(_MOST_SOLUTIONS):
        start, end = first.shape.signature, second.shape.signature
        distance, share = from_chords(start, end, signature)
        if distance <= same and not 0 < share < 1:
            return second if share else first
        if not (0 < share < 1 and distance <= WORST_SAG * np.linalg.norm(end - start) + same):
            return None
        middle = between(first, second, float(share))
        if middle is None or distance <= same:
            return middle
        if (signature - middle.shape.signature) @ (end - start) > 0:
            first = middle
        else:
            second = middle
    return None
