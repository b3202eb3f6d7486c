"""The two ends that only a branch of a flow's closed orbits has.

It shrinks into an equilibrium at a Hopf point, or its period grows without bound as it comes to
hold an equilibrium. The second is reported as *homoclinic*, also if the limit joins several
equilibria or runs through a fold of them. Neither end can be reached, so both are extrapolated.
"""

from __future__ import annotations

import numpy as np
import torch

from .cycle_shape import AMPLITUDE
from .equations import EquilibriumEquations
from .events import Bifurcation
from .shooting_equations import ShootingEquations
from .solution import Solution, as_it_is, at_value

#: A shrinking cycle ends at an amplitude below this. The Hopf point is then extrapolated with an
#: error of about its fourth power.
_LEAST_AMPLITUDE = 2e-3
#: It must also be this share of its largest amplitude, since all of a branch may be small.
_SHRUNK_SHARE = 0.2
#: The extrapolation starts from a cycle that is at least this many times as large as the last.
_LARGER = 1.2
#: A cycle that is getting degenerate may end at an amplitude up to this.
_LARGEST_BLURRED_AMPLITUDE = 0.2
#: An eigenvalue at the extrapolated point must match the cycle's frequency to within this share.
#: Its real part must be that share of what it is at the cycle's own value.
_HOPF_MISMATCH = 0.03
#: The limit is judged on the last part of a branch in which the period has grown by this factor.
_PERIOD_GROWTH = 1.25
#: Along that part the parameter must have changed by less than this.
_SETTLED_VALUE = 1e-6
#: For a branch that can get no further, a change below this will do.
_ROUGHLY_SETTLED_VALUE = 1e-3
#: The orbit's extent must have changed by less than this share of its size. That tells it from most
#: canards, whose parameter is constant too.
_SETTLED_SHAPE = 0.03
#: Its least speed must have fallen by this factor, as it does even on the way to a fold.
_SLOWING = 0.8
#: It must pass an equilibrium within this share of its size.
_NEAR = 3e-4
#: For a branch that can get no further, this share will do.
_ROUGHLY_NEAR = 3e-3
#: The steps of Newton's method from the slowest node to the equilibrium.
_STEPS_TO_REST = 6


def natural_end(points: list[Solution], events: list[Bifurcation], is_stuck: bool = False) -> str:
    """Return "hopf" or "homoclinic" if a walk ends so at its last point, and otherwise "".

    The Hopf point is added to the `points`, and the homoclinic orbit to the `events`.
    """
    if hopf_point := _hopf_point(points):
        points.append(hopf_point)
        return "hopf"
    limits = (_ROUGHLY_SETTLED_VALUE, _ROUGHLY_NEAR) if is_stuck else (_SETTLED_VALUE, _NEAR)
    if event := _homoclinic(points, *limits):
        events.append(event)
        return "homoclinic"
    return ""


def collapsed(beside: Solution, unknowns: np.ndarray) -> Solution:
    """The cycle of amplitude 0 with these unknowns, as the limit of the small one `beside` it."""
    limit = Solution(beside.equations, unknowns, beside.exponents, beside.blur)
    centre = beside.equations.wrapped(beside.equations.nodes(unknowns)[0])
    signature = beside.shape.signature.copy()
    signature[AMPLITUDE], signature[-1] = 0.0, unknowns[-1]
    limit.shape = beside.shape._replace(low=centre, high=centre, signature=signature)
    return limit


def end_before_blur(points: list[Solution]) -> bool:
    """Add a Hopf point to a walk if its cycle is shrinking into one, and return whether it is.

    Where several pairs of eigenvalues cross at once, the cycles get too degenerate to follow long
    before they are tiny.
    """
    hopf_point = _hopf_point(points, _LARGEST_BLURRED_AMPLITUDE, 1.0)
    if hopf_point:
        points.append(hopf_point)
    return hopf_point is not None


def _hopf_point(
    points: list[Solution], largest: float = _LEAST_AMPLITUDE, share: float = _SHRUNK_SHARE
) -> Solution | None:
    """The Hopf point that a walk's last cycles shrink toward, or None if they do not.

    The last amplitude must be at most `largest`, and that `share` of the walk's greatest.
    """
    last, equations = points[-1], points[-1].equations
    assert isinstance(equations, ShootingEquations)
    amplitude = _amplitude(last)
    if amplitude > largest or amplitude > share * max(map(_amplitude, points)):
        return None
    larger = (each for each in reversed(points) if _amplitude(each) > _LARGER * amplitude)
    if (before := next(larger, None)) is None:
        return None
    # The parameter and the period are both linear in the square of the amplitude.
    reach = amplitude**2 / (_amplitude(before) ** 2 - amplitude**2)
    value = last.value + reach * (last.value - before.value)
    period = last.period + reach * (last.period - before.period)
    centre, nodes = (last.shape.low + last.shape.high) / 2, equations.nodes(last.unknowns)
    if abs(value) > 1:
        return None
    equilibria = EquilibriumEquations(equations.family)
    rest, beside = (at_value(equilibria, np.append(centre, each)) for each in (value, last.value))
    if not (rest and beside):
        return None
    frequency = 2j * np.pi / (period * equations.family.step)
    critical, before_it = (
        each.exponents[np.abs(each.exponents - frequency).argmin()] for each in (rest, beside)
    )
    if (
        np.abs(rest.unknowns[:-1] - centre).max() > amplitude
        or abs(critical / frequency - 1) > _HOPF_MISMATCH
        or abs(critical.real) > _HOPF_MISMATCH * abs(before_it.real) + rest.blur
    ):
        return None
    nodes = nodes + equations.wrapped(rest.unknowns[:-1] - nodes)
    durations = equations.durations(last.unknowns) * period / last.period
    return collapsed(last, equations.unknowns(nodes, durations, value))


def _amplitude(cycle: Solution) -> float:
    return float(cycle.shape.signature[AMPLITUDE])


def _homoclinic(
    points: list[Solution], settled_value: float, nearness: float
) -> Bifurcation | None:
    last, tail = points[-1], []
    for point in reversed(points):
        tail.append(point)
        if abs(point.value - last.value) > settled_value:
            return None
        if point.period * _PERIOD_GROWTH <= last.period:
            break
    else:
        return None
    size = float((last.shape.high - last.shape.low).max())
    extents = np.array([(each.shape.low, each.shape.high) for each in tail])
    if np.ptp(extents, axis=0).max() > _SETTLED_SHAPE * size:
        return None
    (slowest, speed), (_, earlier_speed) = _slowest_node(last), _slowest_node(tail[-1])
    rest = _nearest_equilibrium(last, slowest)
    if speed > _SLOWING * earlier_speed or not abs(rest - slowest).max() < nearness * size:
        return None
    uncertainty = float(np.ptp([each.value for each in tail]))
    equilibria, rest[-1] = EquilibriumEquations(last.equations.family), last.value
    at = at_value(equilibria, rest)
    if at is None or np.abs(at.unknowns - rest).max() > _SETTLED_SHAPE * size:
        at = as_it_is(equilibria, rest)  # Just before a fold there is only a ghost of it.
    elif at.unstable in (0, equilibria.dim) and not at.degenerate:
        return None  # No orbit both leaves and enters a sink or a source.
    return Bifurcation("homoclinic", at, last, np.zeros(0), uncertainty=uncertainty)


def _slowest_node(cycle: Solution) -> tuple[np.ndarray, float]:
    """The `(d + 1,)` node of a cycle at which it is slowest, and its speed there."""
    nodes = cycle.equations.extended(cycle.equations.nodes(cycle.unknowns), cycle.value)
    speeds = cycle.equations.family.linearized_field(nodes)[0].norm(dim=1)
    return nodes[speeds.argmin()].numpy(), float(speeds.min())


def _nearest_equilibrium(cycle: Solution, node: np.ndarray) -> np.ndarray:
    """The `(d + 1,)` equilibrium that is nearest to a node of a cycle.

    The parameter may change on the way, since before a fold there is no equilibrium yet.
    """
    family, point = cycle.equations.family, node.copy()
    for _ in range(_STEPS_TO_REST):
        velocity, jacobian = family.linearized_field(torch.from_numpy(point[None]))
        if not jacobian.isfinite().all():
            break
        point = point - np.linalg.lstsq(jacobian[0].numpy(), velocity[0].numpy(), rcond=None)[0]
    return point
