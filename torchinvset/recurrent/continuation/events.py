"""Locate the events within one step along a branch, and say of what kind they are.

Each solution has a *type*: its number of unstable directions, whether an odd number of its
multipliers is below −1, and its orientation. An event is where the type changes. Unlike the usual
test functions, a count does not mistake a neutral saddle for a Hopf point, and sees a double
eigenvalue cross. The step is divided until each change lies in a tiny *bracket*. The places come
from the secant method, and each is put on the branch by Newton's method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .equations import EquilibriumEquations
from .solution import Solution, as_it_is, between, predicted

#: A bracket is tiny at this many times the square root of the equations' tolerance. Interpolation
#: within it is then as accurate as the solutions are.
_BRACKET_IN_ROOTS = 0.25
#: A branch that breaks a symmetry turns round at its *vertex*, where it meets the symmetric one.
#: Errors unfold that point over their cube root, so its bracket stays this many times wider.
_VERTEX_BRACKET_IN_CUBE_ROOTS = 4
#: A bracket is divided at least this share of its width beside the estimated event. That keeps
#: Newton's method off a singular point, and puts the event in the smaller part.
_OFFSET = 0.04
#: If Newton's method moves a prediction by more than this share of the bracket's width, then the
#: bracket's ends are on different branches.
_WORST_CORRECTION = 0.3
#: A bracket that cannot be divided is still accepted if it is at most this many times a tiny one.
_WIDEST_IN_BRACKETS = 30
#: It is also accepted if the prediction itself solves the equations to this many tolerances.
_WORST_DEFECT = 30
#: An exponent counts as complex if its angle is this many times the change of its real part across
#: the bracket. A double real one has an angle of rounding size.
_COMPLEX_RATIO = 10
#: Nor is an angle above this ever taken for rounding, as it might be at a kink of the system.
_CLEAR_ANGLE = 1e-3


class Jumped(Exception):
    """The two ends of a step are not joined by a branch, so the step must be shortened."""


@dataclass(eq=False)
class Bifurcation:
    """An event on a branch."""

    kind: str
    at: Solution
    #: A regular solution just beside the event. At a vertex, and at an end of a branch, it may be
    #: some way off.
    beside: Solution
    #: The exponents that cross the boundary of stability, with one of each complex pair.
    critical: np.ndarray
    #: Whether the stability is the same on both sides, since the branch only turns round.
    is_vertex: bool = False
    #: Whether the critical exponents do not cross the boundary but leave it, after a collision.
    #: That is the way of conservative systems.
    is_collision: bool = False
    #: The width of the bracket that it was located in.
    width: float = 0.0
    #: How far the parameter may be from the true one, where that is more than a solution's error.
    uncertainty: float = 0.0


class Bracket(NamedTuple):
    """Two solutions on one branch and one mesh, in the order of the branch."""

    first: Solution
    second: Solution

    @property
    def width(self) -> float:
        """The arclength of the chord."""
        return self.first.length(self.second.unknowns - self.first.unknowns)


def events_between(first: Solution, second: Solution) -> list[Bifurcation]:
    """The events from one solution to the next, in their order. Raises `Jumped`."""
    # An exponent that may be 0 has no side. That is so all along a branch whose parameter is
    # constant, and only another branch that crosses it can then be seen.
    if first.degenerate != second.degenerate:
        return []
    if first.degenerate and first.orientation == second.orientation:
        return []
    brackets = _joined(narrowed(Bracket(first, second), _type, _estimate, _needed_width))
    return [event for bracket in brackets for event in classified(bracket)]


def events_in_blur(before: Solution, blurred: Solution, after: Solution) -> list[Bifurcation]:
    """The events on a run of degenerate solutions, of which `blurred` is the last.

    Only the stability `before` and `after` is known. The events are put at that last solution.
    """
    is_same_mesh = len(before.unknowns) == len(after.unknowns)
    orientation = before.orientation if is_same_mesh else after.orientation
    stand_in = replace(
        blurred, exponents=before.exponents, blur=before.blur, orientation=orientation
    )
    events = classified(Bracket(stand_in, after), as_it_is(after.equations, blurred.unknowns))
    for event in events:
        event.uncertainty = abs(after.value - before.value)
        event.width = float(np.abs(after.shape.signature - before.shape.signature).max())
    return events


def narrowed(
    bracket: Bracket,
    side: Callable[[Solution], object],
    estimate: Callable[[Bracket], float],
    needed_width: Callable[[Bracket], float],
    by_secant: bool = True,
) -> list[Bracket]:
    """The brackets of `needed_width` in which `side` changes, within a wider one. Raises `Jumped`.

    `estimate` gives the share of a bracket at which the change is expected. If it has just been
    wrong, the bracket is bisected instead.
    """
    first, second = bracket
    if side(first) == side(second):
        return []
    width, needed = bracket.width, needed_width(bracket)
    if width <= needed:
        return [bracket]
    expected = estimate(bracket) if by_secant else 0.5
    offset = max(_OFFSET, (0.5 - _OFFSET) * needed / width)
    share = expected + offset if expected < 0.5 else expected - offset
    middle = between(first, second, share)
    if middle is None or (
        first.length(middle.unknowns - predicted(first, second, share)) > _WORST_CORRECTION * width
    ):
        if not _is_joined(bracket, share):
            raise Jumped
        return [bracket]
    if side is _type and middle.blurred > max(first.blurred, second.blurred):
        return [bracket]  # The exponent changes so slowly that its errors allow no narrower one.
    found = narrowed(Bracket(first, middle), side, estimate, needed_width, share <= 0.5)
    return found + narrowed(Bracket(middle, second), side, estimate, needed_width, share >= 0.5)


def tiny_width(bracket: Bracket) -> float:
    """The width at which a bracket is narrow enough."""
    return _BRACKET_IN_ROOTS * bracket.first.equations.tolerance**0.5


def vertex_width(solution: Solution) -> float:
    """The distance from a vertex within which a branch cannot be told from the one it meets."""
    return _VERTEX_BRACKET_IN_CUBE_ROOTS * solution.equations.tolerance ** (1 / 3)


def zero_share(first: float, second: float) -> float:
    """The share of the way at which a linear function with these two values is 0, within [0, 1]."""
    return min(max(first / (first - second), 0.0), 1.0) if first != second else 0.5


def classified(bracket: Bracket, at: Solution | None = None) -> list[Bifurcation]:
    """The events within a narrow bracket. A steep cycle can have a fold and a flip in one.

    They are located there, unless their point `at` is given.
    """
    kinds = _kinds(bracket)
    if not kinds:
        return []
    at = at or _located(bracket)
    is_vertex, is_collision = _only_turns(bracket), _is_collision(bracket)
    return [
        Bifurcation(kind, at, bracket.first, critical, is_vertex, is_collision, bracket.width)
        for kind, critical in kinds.items()
    ]


def _kinds(bracket: Bracket) -> dict[str, np.ndarray]:
    """The kinds of event that explain a bracket's change of type, with the critical exponents."""
    first, second = bracket
    low, high = sorted((first.unstable, second.unstable))
    crossing = max(bracket, key=lambda end: end.unstable).exponents[low:high]
    change = np.abs(first.exponents.real - second.exponents.real)[low:high].max(initial=0)
    is_equilibrium = isinstance(first.equations, EquilibriumEquations)
    clear_angles = _CLEAR_ANGLE * np.abs(crossing) if is_equilibrium else _CLEAR_ANGLE
    least_angles = np.minimum(_COMPLEX_RATIO * (change + first.blur), clear_angles)
    at_one = np.abs(crossing.imag) <= least_angles
    at_minus_one = (np.abs(crossing.imag) >= math.pi - least_angles) & (not is_equilibrium)
    pairs = crossing[~at_one & ~at_minus_one & (crossing.imag > 0)]

    flips = _flipped(first) != _flipped(second)
    # Each multiplier that passes −1 or 1 changes the count by one, and a complex pair by two.
    passes_one = ((high - low) % 2 == 1) != flips
    kinds = {}
    if first.orientation != second.orientation or (at_one.any() and not passes_one):
        kinds["branch"] = crossing[at_one]
    elif passes_one:
        kinds["fold"] = crossing[at_one]
    if flips or at_minus_one.any():
        kinds["flip"] = crossing[at_minus_one]
    if len(pairs):
        kinds["hopf" if is_equilibrium else "torus"] = pairs
    return kinds


def _located(bracket: Bracket) -> Solution:
    """The point of an event, on the cubic between a bracket's ends.

    That cubic is as accurate as a solution, and unlike Newton's method it has no singular point.
    """
    from scipy.optimize import brentq

    first, second = bracket

    @cache
    def on_cubic(share: float) -> Solution:
        if share in (0, 1):
            return bracket[int(share)]
        return as_it_is(first.equations, predicted(first, second, share))

    share, crossing = _estimate(bracket), min(first.unstable, second.unstable)
    is_collision = _is_collision(bracket)
    if first.unstable != second.unstable and (is_collision or bracket.width > tiny_width(bracket)):
        level = max(first.blur, second.blur) if is_collision else 0.0

        def growth(share: float) -> float:
            return float(on_cubic(share).exponents[crossing].real) - level

        if growth(0) * growth(1) < 0:
            share = brentq(growth, 0, 1, xtol=first.equations.tolerance / bracket.width, disp=False)
    return as_it_is(first.equations, predicted(first, second, share))


def _type(solution: Solution) -> tuple[int, bool, int]:
    return solution.unstable, _flipped(solution), solution.orientation


def _flipped(solution: Solution) -> bool:
    """Whether an odd number of a cycle's multipliers is below −1."""
    if isinstance(solution.equations, EquilibriumEquations):
        return False
    angles = np.abs(solution.exponents[: solution.unstable].imag)
    return np.count_nonzero(angles > math.pi / 2) % 2 == 1  # A complex pair counts twice.


def _only_turns(bracket: Bracket) -> bool:
    """Whether the ends have the same stability, and so can differ only in their orientation."""
    return _type(bracket.first)[:2] == _type(bracket.second)[:2]


def _is_collision(bracket: Bracket) -> bool:
    """Whether the exponents that become unstable are on the boundary at the stabler end."""
    first, second = bracket
    if first.unstable == second.unstable:
        return False
    stabler = min(bracket, key=lambda end: end.unstable)
    return bool(stabler.exponents[stabler.unstable].real >= -stabler.blur)


def _is_joined(bracket: Bracket, share: float) -> bool:
    """Whether a branch joins the ends, though Newton's method has failed at this `share`."""
    if bracket.width <= _WIDEST_IN_BRACKETS * tiny_width(bracket):
        return True
    equations, guess = bracket.first.equations, predicted(*bracket, share)
    return equations.relative_defect(guess, equations.linearized(guess)) <= _WORST_DEFECT


def _needed_width(bracket: Bracket) -> float:
    if _only_turns(bracket):
        return vertex_width(bracket.first)
    # Near a branch point, a solution's error is its defect divided by the distance from there.
    if list(_kinds(bracket)) == ["branch"]:
        return bracket.first.equations.tolerance ** (1 / 3)
    return tiny_width(bracket)


def _estimate(bracket: Bracket) -> float:
    """The share of a bracket at which its event is expected, by the secant method."""
    first, second = bracket
    if first.unstable != second.unstable:
        crossing = min(first.unstable, second.unstable)
        return zero_share(first.exponents[crossing].real, second.exponents[crossing].real)
    if first.tangent is None or second.tangent is None:
        return 0.5
    leaving, arriving = first.tangent[-1], second.tangent[-1]
    return zero_share(leaving, arriving) if leaving * arriving < 0 else 0.5


def _joined(brackets: list[Bracket]) -> list[Bracket]:
    """Join brackets that touch, since errors can spread the changes of one event over two."""
    joined = brackets[:1]
    for bracket in brackets[1:]:
        if Bracket(joined[-1].second, bracket.first).width <= tiny_width(bracket):
            joined[-1] = Bracket(joined[-1].first, bracket.second)
        else:
            joined.append(bracket)
    return [each for each in joined if _type(each.first) != _type(each.second)]
