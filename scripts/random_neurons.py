"""Neurons near a subcritical Hopf point, drawn at random, with their cycles from SciPy alone.

Each is a FitzHugh-Nagumo neuron (FitzHugh 1961) whose current lies between the fold of its cycles
and its Hopf point. So it has a stable rest state, a stable cycle of spikes, and between them an
unstable cycle. That is often a canard. The neuron drives up to
three gates, which makes the unstable cycle a saddle, and the axes are then mixed.

The two cycles are those that the planar neuron settles on, forward and backward in time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import torchinvset as tis

#: The ranges of the recovery rate, and of the parameters a and b. For these the Hopf point is
#: subcritical.
RECOVERY, OFFSET, DAMPING = (0.06, 0.12), (0.6, 0.8), (0.72, 0.85)
#: The current is first put this far below the Hopf point, and then nearer until there are spikes.
FIRST_DISTANCE = 0.012
#: A simulation lasts this long, which is dozens of periods.
DURATION = 3000.0
#: The box's half-width along every axis.
RADIUS = 4.0
#: Cycles are sought up to this multiple of the longer period.
LONGEST_SHARE = 1.2
#: The periods must agree to this share.
ACCURACY = 1e-4


class Neuron(NamedTuple):
    flow: tis.Flow
    box: list[tuple[float, float]]
    #: The periods of its two cycles, rising.
    periods: list[float]


def draw(random: np.random.Generator) -> Neuron:
    """One neuron with 2 to 5 axes."""
    rate, a, b = (random.uniform(*bounds) for bounds in (RECOVERY, OFFSET, DAMPING))
    at_hopf = -np.sqrt(1 - rate * b)
    hopf_current = (at_hopf + a) / b - at_hopf + at_hopf**3 / 3
    distance = FIRST_DISTANCE
    while True:
        distance *= random.uniform(0.6, 0.95)
        planar = _planar(rate, a, b, hopf_current - distance)
        if spikes := _period(planar, [2.0, 0.0], DURATION):
            break
    rest = brentq(lambda v: planar(v, (v + a) / b)[0], -3, 0)
    threshold = _period(planar, [rest + 0.01, (rest + a) / b], -DURATION)
    assert threshold is not None

    gates = int(random.integers(4))
    speeds, slopes = torch.from_numpy(random.uniform(0.3, 3, (2, gates)))
    mixing = torch.from_numpy(np.linalg.qr(random.normal(size=(2 + gates, 2 + gates)))[0])

    def field(points: torch.Tensor) -> torch.Tensor:
        own = points @ mixing
        voltage, opened = own[:, :1], own[:, 2:]
        neuron = torch.stack(planar(own[:, 0], own[:, 1]), 1)
        return torch.cat([neuron, speeds * ((slopes * voltage).sigmoid() - opened)], 1) @ mixing.T

    return Neuron(tis.Flow(field), [(-RADIUS, RADIUS)] * (2 + gates), sorted([spikes, threshold]))


def verdicts(random: np.random.Generator) -> dict[str, str]:
    """Draw a neuron, and return "right", "WRONG", or the status of a run in doubt."""
    flow, box, periods = draw(random)
    found = tis.periodic_orbits(flow, box, LONGEST_SHARE * periods[-1], progress=False)
    if found.status not in ("finite", "empty"):
        return {"periodic_orbits": str(found.status)}
    is_right = len(found) == 2 and np.allclose(found.periods, periods, rtol=ACCURACY)
    return {"periodic_orbits": "right" if is_right else "WRONG"}


def _planar(rate: float, a: float, b: float, current: float) -> Callable[[Any, Any], Any]:
    return lambda v, w: [v - v**3 / 3 - w + current, rate * (v + a - b * w)]


def _period(planar: Callable[[Any, Any], Any], start: list[float], end: float) -> float | None:
    """The period of the cycle that an orbit has settled on by the time `end`, or None at rest."""

    def turning(time: float, point: np.ndarray) -> float:
        return planar(*point)[1]

    turning.direction = 1  # type: ignore[attr-defined]
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12, "events": turning}
    orbit = solve_ivp(lambda time, point: planar(*point), (0, end), start, **options)
    late = orbit.y[0, np.abs(orbit.t) > 0.9 * abs(end)]
    return abs(float(np.diff(orbit.t_events[0])[-1])) if np.ptp(late) > 0.02 else None
