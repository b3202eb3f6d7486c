"""From the explored branches and simulations to the parts of a diagram, in the user's units."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...base.status import Status
from ...evaluation.conserved_sums import GENERAL_ADVICE, advice_from
from ...evaluation.displacement import Displacement
from ...recurrent.continuation.criticality import is_supercritical
from ...recurrent.continuation.curves import Curve
from ...recurrent.continuation.events import Bifurcation
from ...recurrent.continuation.shooting_equations import ShootingEquations
from ...recurrent.continuation.solution import Solution
from ...recurrent.continuation.stepping import FAILURES
from ...results.summary import counted, numbers
from .attractors import LimitSet
from .exploration import Exploration
from .network import MOST_BRANCHES, is_same_event
from .parts import Attractor, Branch, Event

#: The points of a closed orbit in a branch's `paths`.
_PATH_POINTS = 64
#: A cycle that ends on a fold of equilibria nears it only as 1 / period². So the fold's own value
#: is taken if it is within this many times the uncertainty.
_FOLD_IN_UNCERTAINTIES = 10
#: The fold's point must also be within this inner distance of the cycle's equilibrium.
_NEAR_FOLD = 0.03
#: The most unfinished ends that a message names.
_MOST_NAMED = 3
#: A blend of systems is compared with the family itself on at most this many orbits.
_MOST_CONFIRMED = 24


class Report:
    """The `branches`, `events` and `attractors` that an exploration has found so far."""

    def __init__(self, exploration: Exploration, device: torch.device) -> None:
        self._exploration, self._device = exploration, device
        self._family, self._units = exploration.family, exploration.family.units
        self._step = self._family.chosen_step or 1.0
        self._curves = sorted(exploration.network.known.curves, key=_order)
        self._bifurcations = self._distinct_bifurcations()
        self.branches = [self._branch(curve) for curve in self._curves]
        events = [self._event(*each) for each in self._bifurcations.items()]
        for crisis in exploration.crises.found if exploration.crises else ():
            point, uncertainty = self._points(crisis.point[:-1]), self._width(crisis.uncertainty)
            events.append(
                Event("crisis", self._value(crisis.value), point, math.nan, None, uncertainty)
            )
        self.events = sorted(events, key=lambda event: event.value)
        self.attractors = [self._attractor(each) for each in exploration.limit_sets]

    def verdict(self) -> tuple[Status, str]:
        """The status and the message of an exploration that has run to its end."""
        exploration = self._exploration
        found = counted(len(self.branches), "branch", "branches")
        found += f" and {counted(len(self.events), 'event')}. {self._scope()}"
        if doubts := [*self._failures(), *self._other_doubts()]:
            return Status.INCOMPLETE, f"{found}. But " + "; and ".join(doubts)
        if exploration.network.has_continuum():
            return Status.CONTINUUM, (
                f"{found}. At each value there is also a continuum of orbits, which is left out. "
                f"{self._conservation_advice() or GENERAL_ADVICE}"
            )
        return Status.CONVERGED if self.branches or self.attractors else Status.EMPTY, found

    def _conservation_advice(self) -> str:
        """A sentence on the linear sums that all the members conserve, or ""."""
        family = self._family
        field = family.field if family.is_flow else Displacement(family.coarse)
        velocities = field.velocities(field.samples)[:, :-1]
        return advice_from(velocities, field.noise, family.members.state_box)

    def _scope(self) -> str:
        """A sentence on what was sought."""
        exploration = self._exploration
        if self._family.is_flow and not exploration.can_oscillate:
            scope = "A flow on a line has no cycles"
        elif exploration.longest:
            scope = f"Cycles were begun at periods up to {exploration.longest:g}"
        else:
            scope = "Cycles were not sought; give longest= for them"
        if exploration.is_conservative:
            scope += ". The system conserves volume, so it has no attractors"
        return scope

    def _failures(self) -> list[str]:
        """A clause for each of the first ends at which a branch could not be followed."""
        clauses = [
            f"branch {number} stops at the value {branch.values[row]:.8g} and the point "
            f"{numbers(branch.points[row])}, since {FAILURES[branch.ends[row]]}"
            for number, branch in enumerate(self.branches)
            for row in (0, -1)
            if branch.ends[row] in FAILURES
        ]
        clauses += [
            f"no branch could be begun at the {event.kind} point at "
            f"{self._value(event.at.value):.8g}"
            for event in self._exploration.network.dead_ends
        ]
        if len(clauses) > _MOST_NAMED:
            clauses[_MOST_NAMED:] = [f"there are {len(clauses) - _MOST_NAMED} more such places"]
        return clauses

    def _other_doubts(self) -> list[str]:
        doubts = list(self._exploration.doubts)
        if self._family.jumps:
            doubts.append(
                "the field jumps, and neither the equilibria on its switching surfaces nor the "
                "events there are sought. Smooth the switch, or use `equilibria` at single values"
            )
        if self._exploration.network.is_full:
            doubts.append(f"it stopped at the limit of {MOST_BRANCHES:,}. Use a lower longest")
        if self._family.members.blended and not self._blend_holds():
            doubts.append(
                "the system cannot be compiled, and interpolating it in the parameter has proved "
                "wrong on these branches. Write it so that it compiles, or split the interval"
            )
        return doubts

    def _blend_holds(self) -> bool:
        """Whether the family's own members agree with their blend, on orbits of the branches."""
        orbits = [
            (float(branch.values[row]), branch.paths[row].cpu())
            for branch in self.branches
            for row in range(1, len(branch) - 1)
        ]
        chosen = orbits[:: len(orbits) // _MOST_CONFIRMED + 1]
        return all(self._family.members.agrees_at(*orbit) for orbit in chosen)

    def _distinct_bifurcations(self) -> dict[Bifurcation, int]:
        """Each event once, with the number of its branch."""
        found = {
            event: number for number, curve in enumerate(self._curves) for event in curve.events
        }
        crossings: list[Bifurcation] = []
        # A branch point is met along each of its branches, and is least exact at a vertex.
        for event in sorted(found, key=lambda event: event.is_vertex):
            if event.kind == "branch":
                if any(is_same_event(event, other) for other in crossings):
                    del found[event]
                else:
                    crossings.append(event)
        return found

    def _branch(self, curve: Curve) -> Branch:
        points, equations = curve.points, curve.equations
        paths = self._points(equations.wrapped(np.array([_path(point) for point in points])))
        ends = [end.unknowns for step in curve.steps for end in step] or [points[0].unknowns] * 2
        return Branch(
            values=self._tensor([self._value(point.value) for point in points]),
            points=paths[:, 0].clone(),
            periods=self._tensor([point.period * self._step for point in points]),
            unstable=self._tensor(_unstable_counts(curve)),
            low=self._points(np.array([point.shape.low for point in points])),
            high=self._points(np.array([point.shape.high for point in points])),
            paths=paths,
            ends=(curve.backward.end, curve.forward.end),
            _unknowns=torch.from_numpy(np.concatenate(ends)),
            _sizes=torch.tensor([len(each) for each in ends[::2]], device="cpu"),
        )

    def _event(self, event: Bifurcation, branch: int) -> Event:
        at, curve = event.at, self._curves[branch]
        points = curve.points
        if event.kind == "homoclinic":
            # The cycle beside it may be on a new mesh, and is then not among the points.
            row = 0 if event in curve.backward.events else len(points) - 1
            at, period = self._fold_at(event) or at, math.inf
        else:
            period, row = at.period * self._step, points.index(at)
        point = self._points(at.equations.wrapped(at.equations.nodes(at.unknowns)[0]))
        uncertainty = self._width(event.uncertainty) if at is event.at else 0.0
        supercritical = is_supercritical(event)
        value = self._value(at.value)
        return Event(event.kind, value, point, period, supercritical, uncertainty, branch, row)

    def _fold_at(self, homoclinic: Bifurcation) -> Solution | None:
        """The fold of equilibria at which a cycle's period grows without bound, if it is at one."""
        if not homoclinic.at.degenerate and homoclinic.at.tangent is not None:
            return None  # The equilibrium exists at the cycle's own value, so it is a saddle.
        for event in self._bifurcations:
            if event.kind != "fold" or event.at.period:
                continue
            offsets = event.at.unknowns - homoclinic.at.unknowns
            is_near = np.abs(event.at.equations.wrapped(offsets[:-1])).max() < _NEAR_FOLD
            if is_near and abs(offsets[-1]) <= _FOLD_IN_UNCERTAINTIES * homoclinic.uncertainty:
                return event.at
        return None

    def _attractor(self, found: LimitSet) -> Attractor:
        points = self._points(found.points[:, :-1].unique(dim=0).numpy())
        kind = "point" if len(points) == 1 else "chaos" if found.is_chaotic else "oscillation"
        value = self._value(found.value)
        return Attractor(value, kind if found.settled else "transient", found.share, points)

    def _points(self, inner: np.ndarray | Tensor) -> Tensor:
        """The `(..., d)` points in the user's units and on the user's device."""
        centre, radius = self._units.center[:-1], self._units.radius[:-1]
        return (centre + radius * torch.as_tensor(inner, device="cpu")).to(self._device)

    def _value(self, inner: float) -> float:
        """The user's value of the parameter. The ends of the interval come out exactly."""
        low, high = self._units.box.bounds[-1]
        return ((1 - inner) * low + (1 + inner) * high) / 2

    def _width(self, inner: float) -> float:
        """A difference of two values, in the user's units."""
        return inner * float(self._units.radius[-1])

    def _tensor(self, entries: list[float] | list[int]) -> Tensor:
        return torch.from_numpy(np.array(entries)).to(self._device)


def _order(curve: Curve) -> tuple[float, ...]:
    """Branches are listed by their shortest period, and then by where they are."""
    points = curve.points
    least = min(points, key=lambda point: point.value)
    return round(min(point.period for point in points), 6), round(least.value, 6), *least.shape.low


def _path(solution: Solution) -> np.ndarray:
    """`(k, d)`: an orbit's nodes, or for a flow's cycle points that are spread as its nodes are."""
    equations, unknowns = solution.equations, solution.unknowns
    if not isinstance(equations, ShootingEquations):
        return equations.nodes(unknowns)
    times = np.append(0, np.cumsum(equations.durations(unknowns)))
    places = np.arange(_PATH_POINTS) * (len(times) - 1) / _PATH_POINTS
    return equations.at(unknowns, np.interp(places, np.arange(len(times)), times))


def _unstable_counts(curve: Curve) -> list[int]:
    """The unstable directions of each point. At an event they are the fewer of its two sides."""
    points = curve.points
    counts = [point.unstable for point in points]
    for row, point in enumerate(points):
        if point.tangent is None:
            sides = [each for each in points[max(row - 1, 0) : row + 2] if each.tangent is not None]
            counts[row] = min((each.unstable for each in sides), default=point.unstable)
        elif point.degenerate and row and points[row - 1].tangent is not None:
            counts[row] = counts[row - 1]  # Its own count is in doubt, and no event has changed it.
    return counts
