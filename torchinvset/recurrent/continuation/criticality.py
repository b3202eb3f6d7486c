"""Whether a Hopf, flip or torus point is supercritical, from the cubic term of its normal form.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, sections 5.4 and 8.7.
With B and C the second and third derivatives, q the critical eigenvector and w the adjoint one, the
term is w·[C(q, q, q̄) + 2B(q, h₁₁) + B(q̄, h₂₀)], where h₁₁ and h₂₀ describe the centre manifold.
For a cycle each vector has a part at every node, so no long product of Jacobians is formed.
"""

from __future__ import annotations

import numpy as np

from .equations import EquilibriumEquations, following, node_places
from .events import Bifurcation
from .matrices import Entries, Factorization, generic

#: The steps of the differences of Jacobians that give B and C. They are tried in turn, since a
#: model may vary on a scale far below its box.
_STEPS = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
#: The term is trusted once two steps in a row give it to within this share.
_AGREEMENT = 0.1
#: It must also be this many times what the errors of the Jacobians could give.
_ERROR_MARGIN = 10
#: An exponent is critical if its real part is below this share of its angle, or of 1 for a cycle.
#: At a kink of the system an exponent jumps, and there is no normal form.
_CRITICAL = 1e-3
#: Within this distance of a third or a fourth root of 1, other terms matter as much.
_RESONANCE = 1e-4


def is_supercritical(event: Bifurcation) -> bool | None:
    """Whether the new orbit exists on the side where the old one has lost stability.

    The answer is None for other kinds of event, and if the cubic term does not decide: where it is
    0, where several eigenvalues cross or collide, and at a strong resonance.
    """
    if event.kind not in ("hopf", "flip", "torus") or len(event.critical) != 1:
        return None
    exponents = event.at.exponents
    exponent = exponents[np.abs(exponents - event.critical[0]).argmin()]
    near_axis = _CRITICAL * (exponent.imag if event.kind == "hopf" else 1)
    if abs(exponent.real) > near_axis or event.is_collision:
        return None
    from_resonance = min(abs(np.exp(order * 1j * exponent.imag) - 1) for order in (3, 4))
    if event.kind == "torus" and from_resonance < _RESONANCE:
        return None
    form = _NormalForm(event, exponent.imag)
    previous = np.nan
    for step in _STEPS:
        term, error = form.cubic_term(step)
        if abs(term - previous) < _AGREEMENT * abs(term) and abs(term) > _ERROR_MARGIN * error:
            return bool(term < 0)
        previous = term
    return None


class _NormalForm:
    """The linear part of the normal form at an event, whose critical exponent has this `angle`."""

    def __init__(self, event: Bifurcation, angle: float) -> None:
        self._equations, self._unknowns = event.at.equations, event.at.unknowns
        linear = self._equations.linearized(self._unknowns)
        self._factors = self._equations.factors(self._unknowns, linear)
        # The eigenvalues that belong to the terms z, z·z̄ and z², and the turn of the cubic one.
        if isinstance(self._equations, EquilibriumEquations):
            eigenvalues, self._turn = (1j * angle, 0j, 2j * angle), 1 + 0j
        else:
            multiplier = -1 + 0j if event.kind == "flip" else np.exp(1j * angle)
            eigenvalues, self._turn = (multiplier, 1 + 0j, multiplier**2), multiplier
        critical, self._mean, self._double = map(self._shifted, eigenvalues)
        # The first matrix is all but singular, so any right side gives its null vectors.
        shape = self._factors.shape[:2]
        start = generic(shape[0] * shape[1]).astype(complex)
        adjoint = critical.solve(start, adjoint=True)
        vector = critical.solve(adjoint / np.abs(adjoint).max()).reshape(shape)
        self._vector = vector / np.abs(vector).max()
        adjoint = adjoint.reshape(shape).conj()
        self._adjoint = adjoint / (adjoint[-1] @ self._vector[0])

    def cubic_term(self, step: float) -> tuple[float, float]:
        """The real part of the cubic term, from differences with this step, and its error."""
        q = self._vector
        slope, bend = np.zeros((2, *self._factors.shape), complex)
        for unit, part in (1, q.real), (1j, q.imag):
            ahead, behind = (
                self._equations.factors_beside(self._unknowns, sign * step * part)
                for sign in (1, -1)
            )
            slope += unit * (ahead - behind) / (2 * step)  # B(q, ·)
            bend += (ahead + behind - 2 * self._factors) / step**2  # C(q, q̄, ·)
        if not np.isfinite(bend).all():
            return np.nan, np.nan
        mean = self._mean.solve(_times(slope, q.conj()).ravel()).reshape(q.shape)
        double = self._double.solve(_times(slope, q).ravel()).reshape(q.shape)
        terms = _times(bend, q) + 2 * _times(slope, mean) + _times(slope.conj(), double)
        error = self._equations.slope_error / step**2 * _times(np.abs(self._factors), np.abs(q))
        term = (self._adjoint * terms).sum() / self._turn
        return float(term.real), float((np.abs(self._adjoint) * error).sum())

    def _shifted(self, eigenvalue: complex) -> Factorization:
        """The matrix that is singular if the product of the factors has this eigenvalue."""
        places = node_places(*self._factors.shape[:2])
        shifts = np.ones(places.shape, complex)
        shifts[-1] = eigenvalue
        blocks = Entries(places[:, :, None], places[:, None, :], -self._factors)
        return Factorization(places.size, blocks, Entries(places, following(places), shifts))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
