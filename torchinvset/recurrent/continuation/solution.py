"""One point of a branch, and the corrector that finds it: Newton's method within a hyperplane."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.limits import check_limits
from .equations import Equations, Linearization, Shape
from .matrices import Factorization, generic
from .shooting_equations import ShootingEquations

#: The most steps of Newton's method from a good prediction. If it needs more, a shorter step along
#: the branch is cheaper.
_STEPS = 7
#: From its third step on, Newton's method is given up unless each is this much shorter than the one
#: before.
_CONTRACTION = 0.7
#: No step of Newton's method is taken that is longer than this, in arclength.
_LONGEST_CORRECTION = 1.0
#: Small defects are not enough where the equations are nearly singular. So Newton's method goes on
#: until its step is below this many tolerances too, or no longer shrinks.
_LAST_STEP_IN_TOLERANCES = 1e3
#: An exponent cannot be told from 0 below this many times the relative error of the Jacobians.
_SLOPE_ERRORS_IN_BLUR = 100
#: Nor can it below this many times the error of the unknowns. Near a branch point that is larger.
_ERRORS_IN_BLUR = 3
#: An orbit may reach this many tolerances beyond the cube, since many lie on a face.
_FACE_IN_TOLERANCES = 1e3


@dataclass(eq=False)
class Solution:
    """An orbit on a branch, with its stability."""

    equations: Equations
    unknowns: np.ndarray
    #: The exponents by falling real part, and the size up to which one may be 0.
    exponents: np.ndarray
    blur: float
    #: An estimate of the error of the unknowns, in arclength.
    error: float = 0.0
    #: The direction of the branch, of length 1. A singular point, as at an event, has none.
    tangent: np.ndarray | None = None
    #: The sign of the determinant of the Jacobian with the tangent below it. It stays the same
    #: round a fold, and changes where another branch crosses.
    orientation: int = 0
    #: For a closed orbit of a flow, the loads of its segments.
    loads: np.ndarray | None = None

    @property
    def value(self) -> float:
        """The parameter, in inner coordinates."""
        return float(self.unknowns[-1])

    @cached_property
    def period(self) -> float:
        return self.equations.period(self.unknowns)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.equations.weights(self.unknowns)

    @cached_property
    def shape(self) -> Shape:
        return self.equations.shape(self.unknowns)

    @cached_property
    def unstable(self) -> int:
        """The number of unstable directions."""
        return int(np.count_nonzero(self.exponents.real > self.blur))

    @cached_property
    def degenerate(self) -> int:
        """The number of exponents that cannot be told from 0."""
        return int(np.count_nonzero(np.abs(self.exponents) <= self.blur))

    @cached_property
    def blurred(self) -> int:
        """The number of exponents whose side of the boundary cannot be told."""
        return int(np.count_nonzero(np.abs(self.exponents.real) <= self.blur))

    @cached_property
    def excess(self) -> float:
        """How far the orbit reaches beyond the cube. It is negative if the orbit is inside."""
        low, high, _, is_excluded = self.shape
        reach = np.maximum(-low, high)
        reach[list(self.equations.family.periodic)] = 0
        excess = float(reach.max()) - 1 - _FACE_IN_TOLERANCES * self.equations.tolerance
        # An avoided region gives no distance, so its edge is found by bisection alone.
        return abs(excess) if is_excluded else excess

    def length(self, change: np.ndarray) -> float:
        """The arclength of a change of the unknowns, in the metric at this point."""
        return math.sqrt(self.weights @ change**2)


def corrected(
    equations: Equations, guess: np.ndarray, direction: np.ndarray, steps: int = _STEPS
) -> Solution | None:
    """The solution in the hyperplane through `guess` across `direction`, or None if none is found.

    Its tangent points along `direction`.
    """
    unknowns, weights = guess.copy(), equations.weights(guess)
    normal, last_length = weights * direction, math.inf
    normal = normal / np.abs(normal).max()
    right_side = np.zeros_like(guess)
    for step in range(steps + 1):
        check_limits()
        linear = equations.linearized(unknowns)
        if not math.isfinite(linear.defects.sum() + linear.jacobians.sum()):
            return None
        matrix = equations.factorization(unknowns, linear, normal)
        right_side[: linear.defects.size] = linear.defects.ravel()
        change = matrix.solve(right_side)
        with np.errstate(over="ignore"):
            length = math.sqrt(weights @ change**2)
        if equations.relative_defect(unknowns, linear) <= 1:
            if length < _LAST_STEP_IN_TOLERANCES * equations.tolerance:
                return _regular(equations, unknowns - change, linear, matrix, length)
            if step == steps or not length < _CONTRACTION * last_length:
                return _regular(equations, unknowns, linear, matrix, length)
        if not length < min(_LONGEST_CORRECTION, _CONTRACTION * last_length):
            return None
        unknowns -= change
        last_length = length if step else math.inf
    return None


def at_value(equations: Equations, guess: np.ndarray, steps: int = _STEPS) -> Solution | None:
    """The solution with the same parameter as the `guess`. Its tangent points to higher values."""
    direction = np.zeros_like(guess)
    direction[-1] = 1
    found = corrected(equations, guess, direction, steps)
    if found:
        found.unknowns[-1] = guess[-1]  # Rounding in the solves may have changed its last digit.
    return found


def as_it_is(equations: Equations, unknowns: np.ndarray) -> Solution:
    """The solution with these unknowns, which are not corrected since they may be singular."""
    linear = equations.linearized(unknowns)
    finite = linear._replace(jacobians=np.nan_to_num(linear.jacobians, posinf=0, neginf=0))
    return _with_exponents(equations, unknowns, finite, 0.0)


def predicted(first: Solution, second: Solution, share: float) -> np.ndarray:
    """The unknowns at this share of the way between two solutions on the same mesh.

    The way is Hermite's cubic if both have tangents, and otherwise straight.
    """
    chord = second.unknowns - first.unknowns
    straight = first.unknowns + share * chord
    if first.tangent is None or second.tangent is None:
        return straight
    length, along = first.length(chord), first.weights * chord
    leaving, arriving = (
        tangent * math.copysign(length / first.length(tangent), along @ tangent) - chord
        for tangent in (first.tangent, second.tangent)
    )
    return straight + share * (1 - share) * ((1 - share) * leaving - share * arriving)


def between(first: Solution, second: Solution, share: float) -> Solution | None:
    """The solution at this share of the way between two others, or None if none is found."""
    chord = second.unknowns - first.unknowns
    return corrected(first.equations, predicted(first, second, share), chord)


def _regular(
    equations: Equations,
    unknowns: np.ndarray,
    linear: Linearization,
    matrix: Factorization,
    last_step: float,
) -> Solution | None:
    """Complete a solution with its tangent and its stability.

    `last_step` is the length of the Newton step from where the system was linearized.
    """
    # The error of the unknowns is what the system's noise in each equation would change them by.
    errors = np.zeros_like(unknowns)
    scales = equations.defect_scales(unknowns, linear).ravel()
    errors[: len(scales)] = equations.noise * scales * generic(len(scales))
    error = last_step + math.sqrt(equations.weights(unknowns) @ matrix.solve(errors) ** 2)
    solution = _with_exponents(equations, unknowns, linear, error)
    last = np.zeros_like(unknowns)
    last[-1] = 1
    tangent = matrix.solve(last)
    if not np.isfinite(tangent).all():
        return None
    tangent /= np.abs(tangent).max()
    solution.tangent, solution.orientation = tangent / solution.length(tangent), matrix.sign
    if isinstance(equations, ShootingEquations):
        solution.loads = equations.loads(unknowns, linear, solution.exponents)
    return solution


def _with_exponents(
    equations: Equations, unknowns: np.ndarray, linear: Linearization, error: float
) -> Solution:
    exponents, rate = equations.exponents(unknowns, linear)
    blur = rate * (_SLOPE_ERRORS_IN_BLUR * equations.slope_error + _ERRORS_IN_BLUR * error)
    by_real_part = exponents[np.argsort(-exponents.real, kind="stable")]
    return Solution(equations, unknowns, by_real_part, blur, error)
