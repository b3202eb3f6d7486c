"""Follow a branch in one direction, step by step, until it ends.

A step is accepted only if the branch bends little within it, if no exponent could have crossed 0
and come back unseen, and if every change of stability can be located. Otherwise it is halved.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from . import cycle_ends
from .equations import EquilibriumEquations
from .events import (
    Bifurcation,
    Bracket,
    Jumped,
    classified,
    events_between,
    events_in_blur,
    narrowed,
    tiny_width,
    vertex_width,
    zero_share,
)
from .shooting_equations import ShootingEquations
from .signatures import same_within, step_holds
from .solution import Solution, as_it_is, corrected

#: The first step, in arclength. It is short, since nothing is known yet of the branch's scales.
_FIRST_STEP = 2e-3
#: The shortest step, in multiples of the equations' tolerance.
_SHORTEST_IN_TOLERANCES = 1e3
#: The most by which a step may be longer than the one before.
_GROWTH = 2.0
#: Steps are chosen so that the tangent turns by about this angle in each.
_USUAL_BEND = 0.15
#: A step in which it turns by more than this is refused.
_WORST_BEND = 0.35
#: An exponent is feared to cross 0 within a step if it would with this many times the curvature
#: that it has shown.
_CURVATURE_MARGIN = 4
#: That fear does not shorten a step below this. Two events that undo each other are missed if they
#: are much closer.
_SHORTEST_CAUTIOUS_STEP = 1e-4
#: A cycle's exponents are not watched beyond this size. The small ones are mostly rounding.
_WATCHED_EXPONENTS = 3.0
#: Around some symmetric branch points the solutions are too degenerate to step between. Leaps over
#: such a place are tried with these multiples of the longest step.
_LEAPS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 3)
#: A leap may turn by this angle.
_WORST_LEAP = 0.7
#: A step is doubtful if the error of its end is more than this share of its length.
_DOUBTFUL_ERROR = 1e-2
#: A walk ends after this many such steps in a row.
_MOST_DOUBTFUL_STEPS = 20
#: Where a walk is stuck, the system is looked at this many shortest steps further on.
_LOOK_AHEAD_STEPS = 30
#: The step over a kink of the system is this many shortest steps long.
_KINK_STEPS = 900
#: A branch that can get no further, but is this near a face of the cube, has reached that face.
#: Many models are undefined beyond it, or degenerate at an end of the interval.
_NEAR_FACE = 1e-4
#: The most steps in one direction.
_MOST_STEPS = 10_000

#: Why a branch could not be followed further.
FAILURES = {
    "undefined": "just beyond it the system is undefined, or needs more than the Flow's max_steps",
    "discontinuity": "the system jumps there",
    "stalled": "Newton's method fails there, however short the step",
    "singular": "its orbits are not isolated there, as far as the precision shows",
    "too long": f"it has taken {_MOST_STEPS:,} steps",
    "interrupted": "the run was stopped",
}


@dataclass(eq=False)
class Walk:
    """The part of a branch that lies in one direction from its first solution.

    Two neighbours among the `points` are either the ends of one step, or the same orbit on two
    meshes. The point of every event is among them.
    """

    points: list[Solution]
    events: list[Bifurcation] = field(default_factory=list)
    #: Why it ends: "interval", "box", "closed", "hopf", "flip", "homoclinic", or one of FAILURES.
    end: str = "interrupted"
    #: The indices of the points that only repeat the one before on a new mesh.
    repeats: set[int] = field(default_factory=set)


class _Shrunk(Exception):
    """A step has shown that the walk ends at a Hopf point, which has been added to it."""


class Stepper:
    """Extends a walk from its last point, along the tangent of that."""

    def __init__(self, walk: Walk) -> None:
        self._walk, self._here = walk, walk.points[-1]
        self._first, self._equations = self._here, self._here.equations
        #: The solution before `_here`, and the arclength from there.
        self._before: Solution | None = None
        #: The last solution whose stability was beyond doubt.
        self._last_clear = None if self._here.degenerate else self._here
        self._is_in_blur = bool(self._here.degenerate)
        self._last_length, self._doubtful_steps = 0.0, 0
        self._step, self._shortest = (
            _FIRST_STEP,
            _SHORTEST_IN_TOLERANCES * self._equations.tolerance,
        )

    def steps(self) -> Iterator[None]:
        """Take steps until the walk ends, and yield after each."""
        for _ in range(_MOST_STEPS):
            self._renew_mesh()
            if end := self._advance():
                self._walk.end = end
                return
            yield
        self._walk.end = "too long"

    def _advance(self) -> str:
        """Take one step. Return why the walk ends with it, or "" if it goes on."""
        here = self._here
        assert here.tangent is not None
        if abs(here.value) >= 1 and here.value * here.tangent[-1] > 0:
            return "interval"
        try:
            found = self._smooth_step() or self._step_over_kink()
        except _Shrunk:
            return "hopf"
        if found is None:
            return self._reason_for_failure()
        there, events = found
        if not there.degenerate:
            if self._is_in_blur and self._last_clear:
                events = events_in_blur(self._last_clear, here, there)
            self._last_clear = there
        self._is_in_blur = bool(there.degenerate)
        self._before, self._here = here, there
        self._last_length = Bracket(here, there).width
        if end := self._record(there, events):
            return end
        is_doubtful = there.error > _DOUBTFUL_ERROR * self._last_length
        self._doubtful_steps = self._doubtful_steps + 1 if is_doubtful else 0
        if self._doubtful_steps >= _MOST_DOUBTFUL_STEPS:
            return "singular"
        if isinstance(self._equations, ShootingEquations):
            return cycle_ends.natural_end(self._walk.points, self._walk.events)
        return ""

    def _smooth_step(self) -> tuple[Solution, list[Bifurcation]] | None:
        """The next solution and the events before it, or None if even the shortest step fails."""
        here, has_leapt = self._here, False
        assert here.tangent is not None
        step = min(self._step, self._equations.longest_step(here.unknowns, here.tangent))
        while step >= self._shortest:
            there, step = self._tried(step)
            bend = _bend(here, there) if there else math.inf
            if there is None or bend > _WORST_BEND or self._may_hide_events(there, step):
                step /= 2
            elif there.degenerate > here.degenerate and not has_leapt:
                is_cycle = isinstance(self._equations, ShootingEquations)
                if is_cycle and cycle_ends.end_before_blur(self._walk.points):
                    raise _Shrunk
                has_leapt = True
                if leap := self._leap(step):
                    return leap
            else:
                try:
                    events = events_between(here, there)
                except Jumped:
                    step /= 2
                else:
                    self._step = step * _USUAL_BEND / max(bend, _USUAL_BEND / _GROWTH)
                    return there, events
        return None

    def _leap(self, least: float) -> tuple[Solution, list[Bifurcation]] | None:
        """A step longer than `least` to a solution that is no more degenerate than this one."""
        here = self._here
        assert here.tangent is not None
        longest = self._equations.longest_step(here.unknowns, here.tangent)
        for step in (share * longest for share in _LEAPS if share * longest > least):
            there, _ = self._tried(step)
            if there and there.degenerate <= here.degenerate and _bend(here, there) < _WORST_LEAP:
                self._step = step
                try:
                    return there, events_between(here, there)
                except Jumped:
                    # Newton's method fails in the degenerate part, and the ends' tangents line up.
                    return there, classified(Bracket(here, there))
        return None

    def _tried(self, step: float) -> tuple[Solution | None, float]:
        """The solution a `step` ahead, and that step, which is cut at an end of the interval."""
        here, before = self._here, self._before
        assert here.tangent is not None
        guess, direction = here.unknowns + step * here.tangent, here.tangent
        if before and before.tangent is not None and len(before.tangent) == len(guess):
            turn = (here.tangent - before.tangent) * step / self._last_length
            if here.length(turn) < _WORST_BEND:  # It is larger after a kink, and means nothing.
                guess += step / 2 * turn
        if abs(guess[-1]) <= 1:
            there = corrected(self._equations, guess, direction)
            if there is None or abs(there.value) <= 1:
                return there, step
            guess = there.unknowns
        end = math.copysign(1, guess[-1])
        share = (end - here.value) / (guess[-1] - here.value)
        guess = here.unknowns + share * (guess - here.unknowns)
        direction = np.zeros_like(guess)
        direction[-1] = end
        there = corrected(self._equations, guess, direction)
        if there:
            there.unknowns[-1] = end
        return there, share * step

    def _may_hide_events(self, there: Solution, step: float) -> bool:
        """Whether some exponent bends so much that it could cross 0 twice within the step."""
        if self._before is None or step < _SHORTEST_CAUTIOUS_STEP:
            return False
        rates = np.array([each.exponents.real for each in (self._before, self._here, there)])
        if not isinstance(self._equations, EquilibriumEquations):
            rates = rates.clip(-_WATCHED_EXPONENTS, _WATCHED_EXPONENTS)
        earlier, old, new = rates
        # The parabola through the three is the chord less sag·t·(1 − t), for t from 0 to 1.
        sags = (new - old - (old - earlier) * step / self._last_length) * step
        sags /= step + self._last_length
        watched = (old * new > 0) & (np.minimum(np.abs(old), np.abs(new)) > there.blur)
        touching = (np.sqrt(np.abs(old)) + np.sqrt(np.abs(new))) ** 2
        return bool((watched & (_CURVATURE_MARGIN * np.abs(sags) > touching)).any())

    def _step_over_kink(self) -> tuple[Solution, list[Bifurcation]] | None:
        """Go on from a corner of the branch, along the tangent that the system has beyond it."""
        here, equations = self._here, self._equations
        assert here.tangent is not None
        beyond = here.unknowns + _LOOK_AHEAD_STEPS * self._shortest * here.tangent
        linear = equations.linearized(beyond)
        if abs(beyond[-1]) > 1 or not np.isfinite(linear.jacobians.sum() + linear.defects.sum()):
            return None
        last = np.zeros_like(beyond)
        last[-1] = 1
        tangent = equations.factorization(beyond, linear, here.weights * here.tangent).solve(last)
        tangent /= here.length(tangent)
        if not here.weights @ (tangent * here.tangent) < math.cos(_USUAL_BEND):
            return None
        step = _KINK_STEPS * self._shortest
        for direction in tangent, -tangent:
            there = corrected(equations, here.unknowns + step * direction, direction)
            if there is None or there.tangent is None or abs(there.value) > 1:
                continue
            if here.length(there.tangent - direction) < _USUAL_BEND / 2:
                self._step = step
                return there, classified(Bracket(here, there), as_it_is(equations, here.unknowns))
        return None

    def _record(self, there: Solution, events: list[Bifurcation]) -> str:
        """Add the events and the end of a step to the walk. Return why it ends, or ""."""
        walk = self._walk
        stops = list(dict.fromkeys([*(event.at for event in events), there]))
        for point in stops:
            previous = walk.points[-1]
            if not point.excess <= 0:
                walk.points += _last_inside(previous, point)
                return "box"
            if self._closes(previous, point):
                return "closed"
            walk.points.append(point)
            at_point = [event for event in events if event.at is point]
            if any(event.is_vertex for event in at_point) and _repeats_itself(point):
                return "flip"  # The event belongs to the shorter cycle.
            walk.events += at_point
        return ""

    def _closes(self, previous: Solution, point: Solution) -> bool:
        """Whether the first solution lies on this part of a step. If so, the walk ends with it."""
        signature = self._first.shape.signature
        if np.linalg.norm(previous.shape.signature - signature) <= same_within(previous):
            return False  # The walk has not left it yet.
        again = step_holds(previous, point, signature)
        if again:
            self._walk.points.append(again)
        return again is not None

    def _renew_mesh(self) -> None:
        """Move the present orbit to a better mesh, if it is a flow's cycle that needs one."""
        here, equations = self._here, self._equations
        if not isinstance(equations, ShootingEquations):
            return
        assert here.tangent is not None and here.loads is not None
        renewed = equations.remeshed(here.unknowns, here.tangent, here.loads)
        again = renewed and corrected(equations, *renewed)
        if not again or abs(again.value) > 1:
            return
        if self._is_in_blur or (again.unstable, again.degenerate) == (here.unstable, 0):
            self._walk.repeats.add(len(self._walk.points))
            self._walk.points.append(again)
            self._here = again
            if self._before:  # Its exponents still serve, but its tangent is on the old mesh.
                self._before = Solution(
                    equations, self._before.unknowns, self._before.exponents, self._before.blur
                )

    def _reason_for_failure(self) -> str:
        here, equations = self._here, self._equations
        assert here.tangent is not None
        if abs(here.value) > 1 - _NEAR_FACE and here.value * here.tangent[-1] >= 0:
            return "interval"
        if self._before and here.excess > max(-_NEAR_FACE, self._before.excess):
            return "box"
        is_cycle, walk = isinstance(equations, ShootingEquations), self._walk
        if is_cycle and (end := cycle_ends.natural_end(walk.points, walk.events, is_stuck=True)):
            return end
        distance = _LOOK_AHEAD_STEPS * self._shortest
        beyond = here.unknowns + distance * here.tangent
        linear = equations.linearized(beyond)
        if not np.isfinite(linear.defects).all():
            return "undefined"
        defect = equations.relative_defect(beyond, linear) * equations.tolerance
        return "discontinuity" if defect > distance else "stalled"


def _bend(here: Solution, there: Solution) -> float:
    """The angle by which a step turns, from its tangents or from its chord, whichever is more."""
    assert here.tangent is not None and there.tangent is not None
    chord = there.unknowns - here.unknowns
    unit_chord, arriving = (each / here.length(each) for each in (chord, there.tangent))
    return max(here.length(arriving - here.tangent), 2 * here.length(unit_chord - here.tangent))


def _repeats_itself(vertex: Solution) -> bool:
    return vertex.equations.shortened(vertex.unknowns, vertex_width(vertex)) is not None


def _last_inside(inside: Solution, outside: Solution) -> list[Solution]:
    """The solution at which a step leaves the cube, in a list that is empty if none is found."""

    def estimate(bracket: Bracket) -> float:
        return zero_share(bracket.first.excess, bracket.second.excess)

    try:
        exits = narrowed(
            Bracket(inside, outside), lambda each: each.excess <= 0, estimate, tiny_width
        )
    except Jumped:
        return []
    return [bracket.first for bracket in exits[:1] if bracket.first is not inside]
