"""First points on the branches that begin at a branch, flip or Hopf point.

Each is found by a small step from the event along a null vector, and by Newton's method across that
vector. If several eigenvalues cross at once, as under a symmetry, many branches may begin. Random
combinations of the null vectors are then tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...base.randomness import Random
from .equations import Equations
from .events import Bifurcation
from .shooting_equations import FEWEST_SEGMENTS, ShootingEquations
from .solution import Solution, corrected

#: The sizes of the first step, in inner coordinates. The next is tried if one finds no solution.
_SIZES = (4e-3, 1e-3, 2e-4, 4e-5, 8e-6)
#: If the solution is degenerate, these are tried too. Under some symmetries, only terms of fifth
#: order tell the branches apart.
_LARGER_SIZES = (1.5e-2, 5e-2, 0.12)
#: The solution must be within this many times that size of the event, or else it is on no branch
#: from there. A branch may leave at a slant, so this is well above 1.
_REACH = 30
#: Its value may always differ by this, since a model may vary on a scale far below its box.
_VALUE_REACH = 2e-3
#: The steps of Newton's method for a first point. It is slow where several branches begin.
_STEPS = 16
#: With k critical eigenvalues, this many times k − 1 random directions are tried besides the first.
_TRIES_PER_EIGENVALUE = 12
#: Eigenvalues are the same if they differ by less than this share.
_SAME_EIGENVALUE = 1e-4


class Seed(NamedTuple):
    """A solution from which a branch can be followed."""

    solution: Solution
    #: If the branch ends just behind the solution, the unknowns of that end, and the kind of event.
    origin: np.ndarray | None = None
    kind: str = ""


def crossing_seeds(event: Bifurcation, random: Random) -> Iterator[Seed]:
    """Yield solutions on the other branches through a branch point."""
    assert event.beside.tangent is not None
    equations, at = event.at.equations, event.at.unknowns
    draw = _null_vectors(equations, event.beside.unknowns, event.beside.tangent, random)
    for _ in range(_tries(event)):
        direction = draw()
        for sign in 1, -1:  # One side of a branch may be outside the box.
            if solution := _first_point(equations, at, sign * direction):
                yield Seed(solution)


def doubled_seeds(event: Bifurcation, random: Random) -> Iterator[Seed]:
    """Yield cycles of twice the period beside a flip, which for them is a branch point."""
    assert event.beside.tangent is not None
    equations = event.at.equations
    at, tangent = equations.repeated(event.at.unknowns), equations.repeated(event.beside.tangent)
    draw = _null_vectors(equations, at, tangent, random)
    for _ in range(_tries(event)):
        if solution := _first_point(equations, at, draw()):
            yield Seed(solution, at, "flip")


def hopf_seeds(
    event: Bifurcation, cycles: ShootingEquations, step: float, random: Random
) -> Iterator[Seed]:
    """Yield small closed orbits beside a Hopf point. `step` is the flow's T."""
    equations, unknowns = event.at.equations, event.at.unknowns
    values, vectors = np.linalg.eig(equations.linearized(unknowns).jacobians[0, :, :-1])
    turns = np.exp(2j * math.pi * np.arange(FEWEST_SEGMENTS) / FEWEST_SEGMENTS)[:, None]
    for attempt in range(_tries(event)):
        # Several pairs that cross at once need not have the same frequency.
        value = values[np.abs(values - event.critical[attempt % len(event.critical)]).argmin()]
        same = np.abs(values - value) < _SAME_EIGENVALUE * abs(value)
        weights = random.signed_uniform(2, int(same.sum())).numpy()
        ellipse = (turns * (vectors[:, same] @ (weights[0] + 1j * weights[1]))).real
        durations = np.full(FEWEST_SEGMENTS, 2 * math.pi / (value.imag * step * FEWEST_SEGMENTS))
        at = cycles.unknowns(np.tile(unknowns[:-1], (FEWEST_SEGMENTS, 1)), durations, unknowns[-1])
        direction = np.zeros_like(at)
        cycles.nodes(direction)[:] = ellipse
        if solution := _first_point(cycles, at, direction):
            yield Seed(solution, at, "hopf")


def _tries(event: Bifurcation) -> int:
    """The number of directions in which a new branch is sought."""
    return 1 + _TRIES_PER_EIGENVALUE * max(len(event.critical) - 1, 0)


def _null_vectors(
    equations: Equations, unknowns: np.ndarray, tangent: np.ndarray, random: Random
) -> Callable[[], np.ndarray]:
    """A function that draws null vectors of the Jacobian that are orthogonal to the `tangent`.

    The matrix with that tangent below it is all but singular, so any right side gives one.
    """
    normal = equations.weights(unknowns) * tangent
    matrix = equations.factorization(unknowns, equations.linearized(unknowns), normal)
    return lambda: matrix.solve(np.append(random.signed_uniform(len(unknowns) - 1).numpy(), 0.0))


def _first_point(equations: Equations, at: np.ndarray, direction: np.ndarray) -> Solution | None:
    """The solution a small step from the event `at` in this direction, or None if there is none."""
    largest = max(np.abs(equations.nodes(direction)).max(), abs(direction[-1]))
    if not 0 < largest < math.inf:
        return None
    direction = direction / largest

    def at_distance(size: float) -> Solution | None:
        solution = corrected(equations, at + size * direction, direction, _STEPS)
        if solution is None:
            return None
        change = solution.unknowns - at
        is_near = np.abs(equations.nodes(change)).max() < _REACH * size
        return solution if is_near and abs(change[-1]) < max(_REACH * size, _VALUE_REACH) else None

    first = next(filter(None, map(at_distance, _SIZES)), None)
    if first and not first.degenerate:
        return first
    farther = (each for each in map(at_distance, _LARGER_SIZES) if each and not each.degenerate)
    # Along a branch whose parameter is constant, every solution is degenerate and yet accurate.
    is_accurate = first and first.error < equations.tolerance**0.5
    return next(farther, first if is_accurate else None)
