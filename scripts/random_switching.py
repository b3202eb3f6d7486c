"""Piecewise smooth fields, drawn at random, with answers that are found without torchinvset.

The families are relay feedback, a mass on a belt that sticks and slips, and harvesting above a
threshold. All follow Filippov's convention. A run is wrong if it says that it is done, and its
answer is not the known one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import torchinvset as tis

#: Equilibria must be found to this distance, and periods to this share.
ACCURACY = 1e-6
#: A cloud may have a gap or a stray point of this share of the box.
CLOUD_ACCURACY = 0.01
#: The statuses with which a run claims to have the whole answer.
CONFIDENT = ("converged", "finite", "empty", "continuum")
#: The longest period that is sought.
LONGEST = 30.0


@dataclass(frozen=True)
class Model:
    """A flow in a box, with what is known about it. None stands for what is not known."""

    flow: tis.Flow
    box: list[tuple[float, float]]
    #: `(m, d)`: all the equilibria, those on a sliding surface included.
    equilibria: np.ndarray
    #: The periods of all the closed orbits.
    periods: list[float] | None = None
    #: `(n, d)`: a dense sample of the whole invariant set.
    cloud: np.ndarray | None = None


def relay_feedback(random: np.random.Generator) -> Model:
    """ẋ = Ax + e − b sign(c·x), in two or three dimensions. Its equilibria solve linear systems."""
    dim, reach = int(random.integers(2, 4)), 3.0
    A = random.normal(size=(dim, dim)) - np.eye(dim)
    b, c, e = random.normal(size=(3, dim)) * [[1], [1], [0.5]]
    free, forced = np.linalg.solve(A, -e), np.linalg.solve(A, b)
    # With the relay's output u, the state rests at free + u·forced.
    outputs = [u for u in (-1, 1) if u * c @ (free + u * forced) > 0]
    if abs(sliding := -(c @ free) / (c @ forced)) < 1:
        outputs.append(sliding)
    points = np.array([free + u * forced for u in outputs]).reshape(-1, dim)
    flow = tis.Flow.from_scipy(lambda t, x: A @ x + e - b * np.sign(c @ x))
    return Model(flow, [(-reach, reach)] * dim, points[np.abs(points).max(1) < reach])


def stick_slip(random: np.random.Generator) -> Model:
    """A mass on a spring and a moving belt, with friction that falls with the speed of slipping.

    The equilibrium repels, and the one closed orbit sticks to the belt until the spring's force is
    the static friction. See Leine, van Campen, de Kraker and van den Steen, Nonlinear Dynamics 16,
    41 (1998).
    """
    belt, static, fall = random.uniform([0.15, 0.6, 1.0], [0.5, 1.2, 4.0]).tolist()

    def field(t: float, y: np.ndarray) -> list[float]:
        slip = y[1] - belt
        return [y[1], -y[0] - static * np.sign(slip) / (1 + fall * abs(slip))]

    def slipping(t: float, y: np.ndarray) -> list[float]:
        return [y[1], -y[0] + static / (1 + fall * (belt - y[1]))]

    def catches_up(t: float, y: np.ndarray) -> float:
        return y[1] - belt if t > 0 else -1.0

    catches_up.terminal = True  # type: ignore[attr-defined]
    slip = solve_ivp(
        slipping, (0, LONGEST), [static, belt], "DOP853", events=catches_up, rtol=1e-12, atol=1e-12
    )
    period = slip.t[-1] + (static - slip.y[0, -1]) / belt
    rest = np.array([[static / (1 + fall * belt), 0.0]])
    return Model(tis.Flow.from_scipy(field), [(-2, 2), (-2, 1)], rest, [period])


def threshold_harvesting(random: np.random.Generator) -> Model:
    """A logistic stock that is fished only while it is above a threshold."""
    rate, effort, threshold = random.uniform([0.5, 0.1, 0.2], [2.0, 1.5, 0.9]).tolist()

    def field(t: float, y: np.ndarray) -> list[float]:
        (stock,) = y
        return [rate * stock * (1 - stock) - (effort * stock if stock > threshold else 0.0)]

    top = max(1 - effort / rate, threshold)
    cloud = np.linspace(0, top, 2001)[:, None]
    return Model(tis.Flow.from_scipy(field), [(0, 1.2)], np.array([[0.0], [top]]), cloud=cloud)


FAMILIES: dict[str, Callable[[np.random.Generator], Model]] = {
    "relay": relay_feedback,
    "belt": stick_slip,
    "harvest": threshold_harvesting,
}


def apart(these: np.ndarray, those: np.ndarray) -> float:
    """The Hausdorff distance of two `(·, d)` sets of points."""
    if not (len(these) and len(those)):
        return 0.0 if len(these) == len(those) else math.inf
    return max(KDTree(these).query(those)[0].max(), KDTree(those).query(these)[0].max())


def verdicts(model: Model) -> dict[str, str]:
    """For each question with a known answer: "right", "WRONG", or the status of a run in doubt."""

    def verdict(status: str, is_right: bool) -> str:
        if status not in CONFIDENT:
            return str(status)
        return "right" if is_right else "WRONG"

    rests = tis.equilibria(model.flow, model.box, progress=False)
    is_right = apart(rests.points.numpy(), model.equilibria) < ACCURACY
    found = {"equilibria": verdict(rests.status, is_right and len(rests) == len(model.equilibria))}
    if model.periods is not None:
        orbits = tis.periodic_orbits(model.flow, model.box, LONGEST, progress=False)
        periods = sorted(orbits.periods.tolist())
        is_right = len(periods) == len(model.periods)
        is_right = is_right and np.allclose(periods, model.periods, rtol=ACCURACY, atol=0)
        found["periodic_orbits"] = verdict(orbits.status, is_right)
    if model.cloud is not None:
        result = tis.invariant_set(model.flow, model.box, progress=False)
        sides = np.ptp(model.box, axis=1)
        distance = apart(result.points.numpy() / sides, model.cloud / sides)
        found["invariant_set"] = verdict(result.status, distance < CLOUD_ACCURACY)
    return found
