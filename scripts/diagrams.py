"""Run `bifurcations` on families with known events, and print its errors and its processor times.

python scripts/diagrams.py                  every family, in about a minute
python scripts/diagrams.py logistic bratu   some of them
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

import torchinvset as tis
from torchinvset import systems

#: The inner grid points of Bratu's problem.
BRATU_POINTS = 32
#: An event that is further than this share of the interval from a known one is another event.
SAME_EVENT = 0.02

#: The kind of an event, and its value.
Known = tuple[str, float]


@dataclass
class Case:
    """The arguments of `bifurcations`, and events that are `exact` or `published` to few digits."""

    family: Callable[[float], Any]
    interval: tuple[float, float]
    exact: list[Known]
    published: list[Known]
    box: list[tuple[float, float]] | None = None
    longest: float | None = None

    def run(self) -> tuple[float, tis.Diagram]:
        """The processor seconds that the diagram takes, and the diagram."""
        began = time.process_time()
        diagram = tis.bifurcations(
            self.family, self.interval, self.box, longest=self.longest, progress=False
        )
        return time.process_time() - began, diagram


def from_scipy(field: Callable[..., Any]) -> Callable[[float], tis.Flow]:
    """The family of a `field(t, x, value)` that is written for `solve_ivp`."""
    return lambda value: tis.Flow.from_scipy(field, args=(value,))


def predator_prey(t: float, state: Any, quota: float) -> list[Any]:
    """Prey that are hunted and harvested, as in Doedel's demo `pp2` for AUTO."""
    x, y = state
    return [3 * x * (1 - x) - x * y - quota * (1 - np.exp(-5 * x)), y * (3 * x - 1)]


def hodgkin_huxley(t: float, state: Any, current: float) -> list[Any]:
    """The squid axon of Hodgkin and Huxley (1952), with its rest at −65 mV."""
    v, m, h, n = state
    opening = [
        0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)),
        0.07 * np.exp(-(v + 65) / 20),
        0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)),
    ]
    closing = [
        4 * np.exp(-(v + 65) / 18),
        1 / (1 + np.exp(-(v + 35) / 10)),
        0.125 * np.exp(-(v + 65) / 80),
    ]
    ions = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    gates = zip(opening, closing, (m, h, n), strict=True)
    return [current - ions, *(a * (1 - gate) - b * gate for a, b, gate in gates)]


def bratu(t: float, u: Any, heat: float) -> list[Any]:
    """The PDE u_t = u_xx + heat·exp(u) on [0, 1], with u = 0 at the ends, on a grid."""
    v = [0, *u, 0]
    return [
        (v[i - 1] - 2 * v[i] + v[i + 1]) * (BRATU_POINTS + 1) ** 2 + heat * np.exp(v[i])
        for i in range(1, BRATU_POINTS + 1)
    ]


def bratu_fold() -> float:
    """The greatest heat with an equilibrium, by shooting from the middle of the grid."""

    def at_the_end(heat: float, middle: float) -> float:
        before = here = middle
        for _ in range(BRATU_POINTS // 2):
            before, here = here, 2 * here - before - heat * math.exp(here) / (BRATU_POINTS + 1) ** 2
        return here

    def negative_heat(middle: float) -> float:
        return -brentq(at_the_end, 0, 5, args=(middle,), xtol=1e-14)

    return -minimize_scalar(negative_heat, bounds=(0.5, 2), options={"xatol": 1e-9}).fun


def gray_scott_hopf() -> float:
    """The k at which the trace vanishes on the isola, where b² = 0.05 and (k + 0.05)² = k·√0.05."""
    return float(min(np.roots([1, 0.1 - math.sqrt(0.05), 0.05**2])))


CASES = {
    "logistic": Case(
        lambda r: lambda x: r * x * (1 - x),
        (0.5, 4),
        [
            ("branch", 1),
            ("flip", 3),
            ("flip", 1 + math.sqrt(6)),
            ("fold", 1 + math.sqrt(8)),
            ("fold", 1 + math.sqrt(4 + 3 * 4 ** (1 / 3))),
        ],
        [],
        [(-0.1, 1.1)],
    ),
    "henon": Case(
        lambda a: systems.HenonClassic(a=a),
        (0.2, 1.45),
        [("flip", 3 * 0.7**2 / 4), ("flip", 0.7**2 + 1.3**2 / 4)],
        [("crisis", 1.426921)],
    ),
    "gray-scott": Case(
        lambda k: systems.GrayScott(k=k),
        (0.005, 0.15),
        [
            ("fold", (3 - math.sqrt(5)) / 40),
            ("hopf", gray_scott_hopf()),
            ("fold", (3 + math.sqrt(5)) / 40),
        ],
        [],
    ),
    "predator-prey": Case(
        from_scipy(predator_prey),
        (0.1, 1),
        [
            ("branch", 0.6),
            ("hopf", 1 / (3 - 8 * math.exp(-5 / 3))),
            ("branch", 2 / (3 - 3 * math.exp(-5 / 3))),
        ],
        [],
        [(-0.1, 1.1), (-0.1, 2.2)],
    ),
    "lorenz": Case(
        lambda r: systems.Lorenz(r=r),
        (0.5, 28),
        [("branch", 1), ("hopf", 470 / 19)],
        [("homoclinic", 13.926557), ("crisis", 24.058)],
        longest=1.5,
    ),
    "hodgkin-huxley": Case(
        from_scipy(hodgkin_huxley),
        (0, 20),
        [],
        [("fold", 6.264), ("fold", 7.846), ("fold", 7.922), ("hopf", 9.779)],
        [(-80, 50), (0, 1), (0, 1), (0, 1)],
    ),
    "bratu": Case(
        from_scipy(bratu), (0.5, 4), [("fold", bratu_fold())], [], [(0, 5)] * BRATU_POINTS
    ),
    "kuramoto-sivashinsky": Case(
        lambda viscosity: systems.KuramotoSivashinsky(16, viscosity),
        (0.03, 1.2),
        [("branch", 1 / k**2) for k in range(1, 6)],
        [],
    ),
}


def nearest(diagram: tis.Diagram, kind: str, value: float) -> float:
    """The value of the diagram's event that stands for this one, or NaN if it has none."""
    low, high = diagram.interval
    values = [event.value for event in diagram.events if event.kind == kind]
    found = min(values, key=lambda each: abs(each - value), default=math.nan)
    return found if abs(found - value) < SAME_EVENT * (high - low) else math.nan


def report(name: str, case: Case) -> None:
    """Print the row of one family. A known event that is missing shows as nan."""
    seconds, diagram = case.run()
    errors = [abs(nearest(diagram, *known) - known[1]) for known in case.exact]
    exact = f"{len(errors)}, to {np.max(errors):.0e}" if errors else ""
    published = "; ".join(
        f"{kind} {nearest(diagram, kind, value):.8g} ({value})" for kind, value in case.published
    )
    low, high = case.interval
    cells = [f"{name}, {low:g} to {high:g}", diagram.status, len(diagram.branches)]
    cells += [len(diagram.events), exact, published, f"{seconds:.2g} s"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if diagram.status != tis.Status.CONVERGED:
        print(diagram.message, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(CASES))
    names = parser.parse_args().names or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no family {min(unknown)}. Choose from {', '.join(CASES)}")
    print("| family | status | branches | events | exact events | others (known value) | time |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        report(name, CASES[name])


if __name__ == "__main__":
    main()
