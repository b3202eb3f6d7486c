"""`Diagram.at`: the orbits of all the branches at one value, as results of the three finders."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.status import Status
from ...evaluation.kinks import field_slopes
from ...evaluation.prepared_family import PreparedFamily
from ...evaluation.unrolled import Unrolled
from ...models.box import Box
from ...orbits.paths import Paths
from ...recurrent.continuation.equations import Equations, EquilibriumEquations, MapCycleEquations
from ...recurrent.continuation.shooting_equations import ShootingEquations
from ...recurrent.continuation.signatures import same_within
from ...recurrent.continuation.solution import Solution, as_it_is, at_value, corrected
from ...recurrent.floquet import by_real_part, from_logs
from ...recurrent.log_multipliers import of_closed_orbits, of_map_cycles
from ...results.summary import counted
from ..equilibria.equilibria import Equilibria
from ..ordering import lexicographic_order
from ..periodic.cycle_numbers import by_first_appearance
from ..periodic.periodic_orbits import PeriodicOrbits, path_samples
from ..periodic.periodic_points import PeriodicPoints
from .parts import Branch

#: A computed orbit is taken as it is if its value is this near, in inner coordinates.
_SAME_VALUE = 1e-13
#: The place of the value within a step is found to this share of the step.
_SHARE_TOLERANCE = 1e-9
#: The last correction, which sets the value exactly, may move the orbit by this share of the step.
_LAST_MOVE = 1e-3
#: A cycle that is smaller than this, or repeats itself to within this, is the end of its branch.
_COLLAPSED = 1e-7
#: Where branches meet, an orbit is known only to this many times the root of the tolerance.
_SINGULAR_ERROR_IN_ROOTS = 10
#: A stored orbit solves its own family's equations to within this many tolerances.
_OWN_DEFECT = 1e4


class FlowSlice(NamedTuple):
    """The equilibria and the closed orbits of a flow's diagram at one value."""

    equilibria: Equilibria
    periodic_orbits: PeriodicOrbits


class _Unsolved(Exception):
    """Newton's method has failed within a step."""


class Slicer:
    """Solves the branches of one diagram at one value, which is in the user's units.

    `doubt` is the reason why the diagram may lack an orbit, or "".
    """

    def __init__(
        self,
        family: PreparedFamily,
        branches: Sequence[Branch],
        value: float,
        box: Box,
        doubt: str,
        settings: dict[str, Any],
    ) -> None:
        self._branches = branches
        self._device = branches[0].values.device if branches else torch.device("cpu")
        self._family, self._box, self._doubt = family, box, doubt
        self._settings = settings | {"value": value}
        low, high = family.units.box.bounds[-1]
        self._value = ((value - low) - (high - value)) / (high - low)

    def results(self) -> FlowSlice | PeriodicPoints:
        """What `Diagram.at` returns."""
        branches = self._branches
        if not self._family.is_flow:
            return self._periodic_points(self._orbits(MapCycleEquations, branches))
        resting = [branch for branch in branches if not branch.periods.any()]
        moving = [branch for branch in branches if branch.periods.any()]
        return FlowSlice(
            self._equilibria(self._orbits(EquilibriumEquations, resting)),
            self._periodic_orbits(self._orbits(ShootingEquations, moving)),
        )

    def _orbits(self, kind: type[Equations], branches: Sequence[Branch]) -> list[Solution]:
        """Each orbit of these branches at the value, once, and without a constraint's pull."""
        steps = [step for branch in branches for step in self._steps_across(branch)]
        if not steps:
            return []
        equations = kind(self._family)
        solved: list[Solution] = []
        for first, second in steps:
            try:
                solved.append(self._solved(equations, first, second))
            except _Unsolved:
                self._doubt = "one of its orbits could not be solved at this value"
        found: list[Solution] = []
        # Of the copies of one orbit, the most accurate is kept.
        for solution in sorted(solved, key=lambda each: _defect(equations, each.unknowns)):
            if not _is_collapsed(solution) and not any(_is_same(solution, each) for each in found):
                found.append(solution)
        free = kind(self._family.unconstrained)
        return [as_it_is(free, solution.unknowns) for solution in found]

    def _steps_across(self, branch: Branch) -> Iterator[np.ndarray]:
        """Yield the `(2, n)` unknowns at the ends of each step that has the value."""
        for step in _steps(branch):
            if step[:, -1].min() - _SAME_VALUE <= self._value <= step[:, -1].max() + _SAME_VALUE:
                yield step

    def _solved(self, equations: Equations, first: np.ndarray, second: np.ndarray) -> Solution:
        """The orbit with the value between two others. It is sought by arclength, as folds need."""
        from scipy.optimize import brentq

        for end in first, second:
            if abs(end[-1] - self._value) <= _SAME_VALUE:
                return as_it_is(equations, end)
        chord = second - first

        def at_share(share: float) -> np.ndarray:
            if share in (0, 1):
                return second if share else first
            solution = corrected(equations, first + share * chord, chord)
            if solution is None:
                raise _Unsolved
            return solution.unknowns

        share = brentq(
            lambda share: at_share(share)[-1] - self._value, 0, 1, xtol=_SHARE_TOLERANCE, disp=False
        )
        near = np.append(at_share(share)[:-1], self._value)
        exact = at_value(equations, near)
        if exact and np.abs(exact.unknowns - near).max() < _LAST_MOVE * np.abs(chord).max():
            return exact
        return as_it_is(equations, near)

    def _equilibria(self, found: list[Solution]) -> Equilibria:
        points = self._stacked([_nodes(each) for each in found], self._box.dim)
        order = lexicographic_order(points)
        eigenvalues = self._stacked([_eigenvalues(each) for each in found], self._box.dim)
        return Equilibria(
            self._to_user(points[order]),
            eigenvalues[order].to(self._device, torch.complex128),
            *self._last_fields(len(found), counted(len(found), "equilibrium", "equilibria")),
        )

    def _periodic_orbits(self, found: list[Solution]) -> PeriodicOrbits:
        found = sorted(found, key=lambda each: each.period)
        count = path_samples(max((round(each.period) for each in found), default=0))
        paths = []
        for each in found:
            assert isinstance(each.equations, ShootingEquations)
            path = each.equations.at(each.unknowns, np.arange(count) * each.period / count)
            paths.append(np.concatenate([path, path[:1]])[None])
        all_paths = self._to_user(self._stacked(paths, count + 1, self._box.dim))
        periods = self._stacked([np.array([each.period]) for each in found])
        logs = self._log_multipliers(found)
        return PeriodicOrbits(
            all_paths[:, 0].clone(),
            (periods * self._family.step).to(self._device),
            from_logs(logs),
            all_paths,
            *self._last_fields(len(found), counted(len(found), "closed orbit")),
            log_multipliers=logs,
        )

    def _periodic_points(self, found: list[Solution]) -> PeriodicPoints:
        points = self._stacked([_nodes(each) for each in found], self._box.dim)
        order = lexicographic_order(points)
        periods = torch.tensor([int(each.period) for each in found], device="cpu").long()
        cycles = torch.repeat_interleave(periods)[order]
        logs = self._log_multipliers(found)[cycles]
        return PeriodicPoints(
            self._to_user(points[order]),
            periods[cycles].to(self._device),
            from_logs(logs),
            *self._last_fields(len(points), counted(len(points), "point")),
            cycle=by_first_appearance(cycles).to(self._device),
            log_multipliers=logs,
        )

    def _log_multipliers(self, found: list[Solution]) -> Tensor:
        """The `(m, d)` logarithms of the multipliers of the cycles."""
        dim, logs = self._box.dim, []
        if found:
            f = self._family.unconstrained.fine
            unrolled = Unrolled(f)
        for each in found:
            points = _extended_nodes(each)[None]
            if isinstance(each.equations, ShootingEquations):
                durations = torch.from_numpy(each.equations.durations(each.unknowns))
                logs.append(of_closed_orbits(f, Paths.of(points), durations, dim).numpy())
            else:
                logs.append(of_map_cycles(f, points, dim, unrolled).numpy())
        return self._stacked(logs, dim).to(self._device, torch.complex128)

    def _last_fields(
        self, count: int, found: str
    ) -> tuple[Tensor, Status, str, Box, dict[str, Any]]:
        """The last fields of each kind of result, from `isolated` to `settings`."""
        isolated = torch.ones(count, dtype=torch.bool, device=self._device)
        status = Status.FINITE if count else Status.EMPTY
        message = f"{found} on the diagram's branches"
        if self._doubt:
            status, message = Status.INCOMPLETE, f"{message}, but {self._doubt}"
        return isolated, status, message, self._box, dict(self._settings)

    def _stacked(self, parts: list[np.ndarray], *shape: int) -> Tensor:
        """The arrays one after another. With none, the result has no rows of this `shape`."""
        return torch.from_numpy(np.concatenate([np.zeros((0, *shape)), *parts]))

    def _to_user(self, points: Tensor) -> Tensor:
        units = self._family.units
        return (units.center[:-1] + units.radius[:-1] * points).to(self._device)


def belong_to(family: PreparedFamily, branches: Sequence[Branch]) -> bool:
    """Whether these are branches of this family, as the middle step of each one shows."""
    equations: dict[type[Equations], Equations] = {}
    for branch in branches:
        kind: type[Equations] = MapCycleEquations
        if family.is_flow:
            kind = ShootingEquations if branch.periods.any() else EquilibriumEquations
        if kind not in equations:
            equations[kind] = kind(family)
        steps = _steps(branch)
        # One end of a step may be an event, which is less accurate.
        if not any(_defect(equations[kind], end) <= _OWN_DEFECT for end in steps[len(steps) // 2]):
            return False
    return True


def _steps(branch: Branch) -> list[np.ndarray]:
    """The `(2, n)` unknowns at the ends of each step of a branch."""
    ends = 2 * np.cumsum(branch._sizes.numpy())
    return [pair.reshape(2, -1) for pair in np.split(branch._unknowns.numpy(), ends[:-1])]


def _defect(equations: Equations, unknowns: np.ndarray) -> float:
    """The largest defect of these unknowns, in tolerances."""
    return equations.relative_defect(unknowns, equations.linearized(unknowns))


def _nodes(solution: Solution) -> np.ndarray:
    return solution.equations.wrapped(solution.equations.nodes(solution.unknowns))


def _extended_nodes(solution: Solution) -> Tensor:
    """The `(N, d + 1)` nodes with the parameter as their last axis."""
    return solution.equations.extended(_nodes(solution), solution.unknowns[-1])


def _eigenvalues(equilibrium: Solution) -> np.ndarray:
    """The `(1, d)` eigenvalues of an equilibrium, by falling real part."""
    family = equilibrium.equations.family
    slopes = field_slopes(family.field, _extended_nodes(equilibrium), family.dim)
    return by_real_part(torch.linalg.eigvals(slopes)).numpy()


def _is_collapsed(solution: Solution) -> bool:
    """Whether a cycle is really the equilibrium or the shorter cycle at which its branch ends."""
    equations, unknowns = solution.equations, solution.unknowns
    if isinstance(equations, ShootingEquations) and equations.amplitude(unknowns) < _COLLAPSED:
        return True
    return equations.shortened(unknowns, _COLLAPSED) is not None


def _is_same(first: Solution, second: Solution) -> bool:
    """Whether two solutions are one orbit, as far as their accuracy shows."""
    equations = first.equations
    if isinstance(equations, MapCycleEquations) and first.period != second.period:
        return False
    distance = np.linalg.norm(first.shape.signature - second.shape.signature)
    if distance <= same_within(first):
        return True
    # At a branch point, all that lies between the copies of an orbit solves the equations too.
    return bool(
        distance <= _SINGULAR_ERROR_IN_ROOTS * equations.tolerance**0.5
        and len(first.unknowns) == len(second.unknowns)
        and _defect(equations, (first.unknowns + second.unknowns) / 2) <= 1
    )
