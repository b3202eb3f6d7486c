"""The branches and events that have been found, and the switching from one branch to the next."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ...base.randomness import Random
from ...evaluation.prepared_family import PreparedFamily
from ...recurrent.continuation import switching
from ...recurrent.continuation.curves import Curve, KnownCurves
from ...recurrent.continuation.equations import Equations, EquilibriumEquations, MapCycleEquations
from ...recurrent.continuation.events import Bifurcation, vertex_width
from ...recurrent.continuation.shooting_equations import ShootingEquations
from ...recurrent.continuation.solution import Solution, at_value
from ...recurrent.continuation.switching import Seed

#: The most branches of one diagram. No picture could show more.
MOST_BRANCHES = 3000
#: The steps of Newton's method for an orbit that a search has found.
_STEPS = 12
#: A found cycle is a shorter one, run through again, if it repeats itself to within this.
_REPEATS = 1e-5
#: A found closed orbit is an equilibrium if its amplitude is below this.
_LEAST_AMPLITUDE = 1e-5
#: Degenerate orbits show a continuum if their parameters differ by this. One value alone may be
#: special, as where a nonlinear term vanishes.
_CONTINUUM_WIDTH = 1e-2


class Network:
    """Takes in orbits, and follows every branch that passes one or is joined to such a branch."""

    def __init__(self, family: PreparedFamily, random: Random) -> None:
        self.family, self._random = family, random
        self.known = KnownCurves()
        #: The equations of a flow's equilibria, or of a map's cycles of any period.
        self.points: Equations = (
            EquilibriumEquations(family) if family.is_flow else MapCycleEquations(family)
        )
        #: Cycles are begun only up to this period, in steps of the map. While it is None, the
        #: events at which cycles begin are kept waiting.
        self._longest: float | None = None
        self._waiting: list[Bifurcation] = []
        #: Whether cycles are begun at Hopf points whatever their period.
        self._every_hopf_point = False
        #: The branch points at which the other branches have been sought.
        self._branch_points: list[Bifurcation] = []
        #: The events from which no new branch could be begun.
        self.dead_ends: list[Bifurcation] = []
        #: The values at which a search has found an orbit that is not isolated, by kind of orbit.
        self._degenerate_values: dict[Equations, list[float]] = {}

    @cached_property
    def cycles(self) -> ShootingEquations:
        """The equations of a flow's closed orbits. Making them compiles their integrator."""
        return ShootingEquations(self.family)

    @property
    def is_full(self) -> bool:
        """Whether there are `MOST_BRANCHES`, so that no more are begun."""
        return len(self.known.curves) >= MOST_BRANCHES

    def has_continuum(self, equations: Equations | None = None) -> bool:
        """Whether orbits of this kind, or of any, come in a family at each single value."""
        kinds = self._degenerate_values if equations is None else [equations]
        spreads = (np.ptp(self._degenerate_values.get(each, [0.0])) for each in kinds)
        return any(spread > _CONTINUUM_WIDTH for spread in spreads)

    def allow_cycles(self, longest: float, every_hopf_point: bool = False) -> Iterator[None]:
        """Begin cycles up to the period `longest` from now on, and those that have been waiting."""
        self._longest, self._every_hopf_point = longest, every_hopf_point
        waiting, self._waiting = self._waiting, []
        for event in waiting:
            yield from self._follow(self._seeds_at(event))

    def admit(self, equations: Equations, guess: np.ndarray) -> Iterator[None]:
        """Solve for the orbit near a guess, and follow its branch if that is new."""
        solution = _primitive(equations, guess, _REPEATS)
        if solution is None or not solution.excess <= 0:
            return
        if (
            isinstance(equations, ShootingEquations)
            and equations.amplitude(solution.unknowns) < _LEAST_AMPLITUDE
        ):
            return  # Newton's method has shrunk the guess to an equilibrium.
        if solution.degenerate:
            self._degenerate_values.setdefault(equations, []).append(solution.value)
        elif self._longest is None or solution.period <= self._longest:
            yield from self._follow([Seed(solution)])

    def _follow(self, seeds: Iterable[Seed]) -> Iterator[None]:
        """Follow the seeds' branches, and all those that they lead to. Yield after each step."""
        queue = deque(seeds)
        while queue and not self.is_full:
            seed = queue.popleft()
            first = seed.solution
            if abs(first.value) > 1 or not first.excess <= 0 or self.known.holds(first):
                continue
            yield from self.known.follow(seed)
            curve = self.known.curves[-1]
            queue.extend(self._seeds_at_ends(curve))
            for event in curve.events:
                queue.extend(self._seeds_at(event))

    def _seeds_at(self, event: Bifurcation) -> list[Seed]:
        """First points on the branches that begin at an event, as far as they are wanted."""
        if event.kind == "branch":
            if any(is_same_event(event, other) for other in self._branch_points):
                return []
            self._branch_points.append(event)
            seeds = switching.crossing_seeds(event, self._random)
        elif event.kind not in ("hopf", "flip"):
            return []
        elif self._longest is None:
            self._waiting.append(event)
            return []
        elif new_period(event, self.family) > self._longest and not (
            event.kind == "hopf" and self._every_hopf_point
        ):
            return []
        elif event.kind == "flip":
            seeds = switching.doubled_seeds(event, self._random)
        else:
            seeds = switching.hopf_seeds(event, self.cycles, self.family.step, self._random)
        found = list(seeds)
        if not found:
            self.dead_ends.append(event)
        return found

    def _seeds_at_ends(self, curve: Curve) -> Iterator[Seed]:
        """Yield the equilibria and the shorter cycles at which a branch ends."""
        for walk in curve.backward, curve.forward:
            last, solution = walk.points[-1], None
            if walk.end == "flip":
                solution = _primitive(curve.equations, last.unknowns, vertex_width(last))
            elif walk.end == "hopf":
                solution = at_value(self.points, np.append(last.shape.low, last.value))
            elif walk.end == "homoclinic":
                solution = at_value(self.points, walk.events[-1].at.unknowns)
            if solution and not solution.degenerate:
                # It lies on an event, where no step could tell the side that it starts from.
                solution = _moved_on(solution)
            if solution and not solution.degenerate:
                yield Seed(solution)


def new_period(event: Bifurcation, family: PreparedFamily) -> float:
    """The period of the cycles that begin at a Hopf or a flip point, in steps of the map."""
    if event.kind == "flip":
        return 2 * event.at.period
    return 2 * np.pi / (float(event.critical.imag.max()) * family.step)


def is_same_event(first: Bifurcation, second: Bifurcation) -> bool:
    """Whether two events are one, as a branch point is that is met along both its branches."""
    if first.kind != second.kind or first.at.equations is not second.at.equations:
        return False
    ours, theirs = first.at.shape.signature, second.at.shape.signature
    # At a vertex the parameter is known far better than the orbit, as it is at its extreme.
    within = max(vertex_width(first.at), first.width, second.width)
    return (
        abs(first.at.value - second.at.value) < within**2
        and ours.shape == theirs.shape
        and bool(np.abs(ours - theirs).max() < within)
    )


def _primitive(equations: Equations, guess: np.ndarray, within: float) -> Solution | None:
    """The solution near a guess, run through only once, or None if none is found."""
    shorter = equations.shortened(guess, within)
    solution = at_value(equations, guess if shorter is None else shorter, _STEPS)
    # A rough guess may show that it repeats itself only once it is solved.
    if solution and (shorter := equations.shortened(solution.unknowns, within)) is not None:
        return at_value(equations, shorter, _STEPS)
    return solution


def _moved_on(solution: Solution) -> Solution | None:
    """A solution a little further along the same branch, toward the middle of the interval."""
    assert solution.tangent is not None
    step = -np.copysign(vertex_width(solution), solution.value)
    return at_value(solution.equations, solution.unknowns + step * solution.tangent)
