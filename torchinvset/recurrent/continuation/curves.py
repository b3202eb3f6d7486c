"""A whole branch as it has been computed, and the collection of the branches that are known."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .cycle_ends import collapsed
from .equations import Equations, MapCycleEquations
from .events import Bifurcation
from .signatures import WORST_SAG, from_chords, same_within, step_holds
from .solution import Solution, as_it_is
from .stepping import Stepper, Walk
from .switching import Seed

#: A curve is taken to stay within its chord's length times the angle to the neighbouring chords,
#: divided by this. For a circle the divisor would be 8.
_SAG_DIVISOR = 4
#: The quick test compares a signature with this many of the nearest chords.
_NEAREST_CHORDS = 4
#: A tree takes no NaN, so this stands for one in a signature. It is well outside the cube.
_FAR_AWAY = math.pi


class Curve:
    """The branch through a seed, as two walks from it in opposite directions."""

    def __init__(self, seed: Seed) -> None:
        first = seed.solution
        assert first.tangent is not None
        self.equations, self._has_origin = first.equations, seed.origin is not None
        turned = replace(first, tangent=-first.tangent, orientation=-first.orientation)
        self.backward, self.forward = Walk([turned]), Walk([first])
        if seed.origin is not None:
            is_hopf = seed.kind == "hopf"
            end = (
                collapsed(first, seed.origin) if is_hopf else as_it_is(self.equations, seed.origin)
            )
            self.backward = Walk([first, end], end=seed.kind)

    def follow(self) -> Iterator[None]:
        """Extend the branch to both its ends, and yield after each step."""
        yield from Stepper(self.forward).steps()
        if self.forward.end == "closed":
            self.backward.end = "closed"
        elif not self._has_origin:
            yield from Stepper(self.backward).steps()

    @property
    def points(self) -> list[Solution]:
        """The solutions from one end of the branch to the other, each orbit once."""
        backward, forward = (
            [point for place, point in enumerate(walk.points) if place not in walk.repeats]
            for walk in (self.backward, self.forward)
        )
        return backward[:0:-1] + forward

    @property
    def steps(self) -> list[tuple[Solution, Solution]]:
        """Each two neighbouring solutions, on one mesh and in the order of `points`."""
        backward, forward = (
            [
                pair
                for place, pair in enumerate(pairwise(walk.points), 1)
                if place not in walk.repeats
            ]
            for walk in (self.backward, self.forward)
        )
        return [(second, first) for first, second in reversed(backward)] + forward

    @property
    def events(self) -> list[Bifurcation]:
        """The events in the order of `points`."""
        return self.backward.events[::-1] + self.forward.events


class KnownCurves:
    """The branches that have been begun, with tests of whether an orbit is on a finished one."""

    def __init__(self) -> None:
        self.curves: list[Curve] = []
        self._chords: dict[Hashable, _Chords] = {}

    def follow(self, seed: Seed) -> Iterator[None]:
        """Add the branch through a seed as the last of the `curves`, and yield after each step."""
        curve = Curve(seed)
        self.curves.append(curve)
        yield from curve.follow()
        key = _key(curve.equations, seed.solution.period)
        self._chords.setdefault(key, _Chords()).add(curve)

    def holds(self, solution: Solution) -> bool:
        """Whether a solution is on a known branch. This solves for the branch's own orbit there."""
        chords = self._chords.get(_key(solution.equations, solution.period))
        return chords is not None and chords.holds(solution.shape.signature, same_within(solution))

    def are_near(self, equations: Equations, period: float, signatures: np.ndarray) -> np.ndarray:
        """`(n,)`: which signatures are as near to a known branch as its own orbits might be.

        This is the quick test for the many orbits that a search finds. It can mistake an orbit that
        is within about a thousandth of the box of a branch, where that bends.
        """
        chords = self._chords.get(_key(equations, period))
        if chords is None or not len(signatures):
            return np.zeros(len(signatures), bool)
        return chords.are_near(signatures)


class _Chords:
    """The steps of all the branches of one kind of orbit, as chords between signatures."""

    def __init__(self) -> None:
        self._steps: list[tuple[Solution, Solution]] = []
        #: The rows of the next four arrays, for each branch.
        self._parts: list[tuple[np.ndarray, ...]] = []
        #: For each step, the signatures at its ends, their distance, and how far the curve between
        #: them may be from their chord.
        self._starts = self._ends = self._lengths = self._sags = np.zeros(0)
        #: An index of the chords' middles, which is built when it is needed.
        self._tree: Any = None

    def add(self, curve: Curve) -> None:
        steps = curve.steps or [(curve.points[0],) * 2]
        starts, ends = (np.array([step[end].shape.signature for step in steps]) for end in (0, 1))
        lengths = np.linalg.norm(ends - starts, axis=1)
        directions = (ends - starts) / lengths.clip(np.finfo(float).tiny)[:, None]
        turns = np.pad(np.linalg.norm(np.diff(directions, axis=0), axis=1), 1)
        sags = lengths * np.maximum(turns[:-1], turns[1:]) / _SAG_DIVISOR
        self._steps += steps
        self._parts.append((starts, ends, lengths, sags + same_within(steps[0][0])))
        self._starts, self._ends, self._lengths, self._sags = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        self._tree = None

    def holds(self, signature: np.ndarray, same: float) -> bool:
        distances = from_chords(self._starts, self._ends, signature)[0]
        near = np.flatnonzero(distances <= WORST_SAG * self._lengths + same)
        steps = (self._steps[place] for place in near[distances[near].argsort()])
        return any(step_holds(first, second, signature) for first, second in steps)

    def are_near(self, signatures: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        if self._tree is None:
            self._tree = KDTree(np.nan_to_num((self._starts + self._ends) / 2, nan=_FAR_AWAY))
        ranks = np.arange(min(_NEAREST_CHORDS, len(self._steps))) + 1
        nearest = self._tree.query(signatures, ranks)[1]
        distances = from_chords(self._starts[nearest], self._ends[nearest], signatures[:, None])[0]
        return (distances <= self._sags[nearest]).any(1)


def _key(equations: Equations, period: float) -> Hashable:
    """What the orbits of one branch have in common: their kind, and for a map their period."""
    return type(equations), period if isinstance(equations, MapCycleEquations) else None
