"""Run the analyses on systems with known answers, and print what they find and how long they take.

python scripts/known_dynamics.py                   everything, in five to ten minutes
python scripts/known_dynamics.py measure basins    some parts
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from benchmark import timed
from torch import Tensor

import torchinvset as tis
from torchinvset import systems

HENON, LORENZ = systems.HenonClassic(), systems.Lorenz()
#: The number of seeds over which the scatter of `natural_measure` is taken.
SEEDS = 20
#: Basins are checked by simulating one start in `CHECK_STRIDE` for `CHECK_STEPS` steps.
CHECK_STRIDE, CHECK_STEPS = 41, 200
#: The period and the largest multiplier of Lorenz's shortest cycles. The periods are from
#: Viswanath, Nonlinearity 16, 1035 (2003), and the multipliers were computed with SciPy.
LORENZ_ORBITS = [
    (1.5586522107162, 4.71294727),
    (2.3059072639398, 9.16549182),
    (3.0235837034339, 16.1136589),
    (3.0842767758221, 19.8371226),
    (3.7256417715558, 26.9126306),
    (3.8202541634368, 37.1178601),
    (3.8695391125646, 43.9424549),
]


def report(case: str, job: Callable[..., Any], describe: Callable[[Any], str]) -> None:
    """Time the job and print its row, in which `describe(result)` says what was found."""
    seconds, found = timed(partial(job, progress=False))
    print(f"| {case} | {found.status} | {describe(found)} | {seconds:.2g} s |", flush=True)


def equilibria() -> None:
    """Count the equilibria of two flows."""
    tis.equilibria(systems.Radial(), progress=False)  # so that first-use costs are not timed
    for name, f in ("Lorenz", LORENZ), ("Chafee-Infante, 32 modes", systems.ChafeeInfante(32)):
        report(f"`equilibria`, {name}", partial(tis.equilibria, f), lambda found: f"{len(found)}")


def orbits() -> None:
    """Compare the periods and the multipliers of flows' cycles with known ones."""

    def errors(known: list[tuple[float, float]], found: tis.PeriodicOrbits) -> str:
        periods, sizes = torch.tensor(known, dtype=torch.float64).T
        misses, rows = (found.periods - periods[:, None]).abs().min(1)
        off = (found.multipliers[rows, 0].abs() / sizes - 1).abs().max()
        return f"{len(found)}; known periods to {misses.max():.0e}, multipliers to {off:.0e}"

    for name, f, longest, known in [
        ("Lorenz", LORENZ, 4, LORENZ_ORBITS),
        ("Lorenz", LORENZ, 6.3, LORENZ_ORBITS),
        ("shear flow", systems.ShearFlow(), 15, [(13.60530958, 1.12623449)]),  # the edge state
    ]:
        job = partial(tis.periodic_orbits, f, None, longest)
        report(f"`periodic_orbits`, {name}, up to {longest}", job, partial(errors, known))


def points() -> None:
    """Compare the numbers of Hénon's periodic points with the known counts."""

    def beside(count: int, found: tis.PeriodicPoints) -> str:
        return f"{len(found):,} of {count:,}"

    for period, count in (20, 10_808), (24, 69_952), (28, 449_520):
        job = partial(tis.periodic_points, HENON, None, period)
        report(f"`periodic_points`, Hénon, period {period}", job, partial(beside, count))


def measure() -> None:
    """Compare `natural_measure` with a known escape rate, first exponent and dimension.

    The scatter over several seeds is also compared with the `uncertainty` that the runs report.
    """

    def figures(of: dict[str, Any]) -> np.ndarray:
        return np.array([of["escape_rate"], of["lyapunov"][0], of["dimension"], of["entropy"]])

    def over_seeds(job: Callable[..., Any], known: list[float], _: Any) -> str:
        runs = [job(seed=seed, progress=False) for seed in range(SEEDS)]
        escape_rate, exponent, dimension = known
        entropy = exponent - escape_rate
        exact = np.array([escape_rate, exponent, dimension, entropy])
        nonzero = exact > 0  # an attractor's escape rate has no relative error
        values = np.array([figures(vars(run)) for run in runs])[:, nonzero]
        errors = np.array([figures(run.uncertainty) for run in runs])[:, nonzero]
        worst = np.abs(values / exact[nonzero] - 1).max()
        ratios = values.std(0, ddof=1) / errors.mean(0)
        return (
            f"within {worst:.2%}; scatter {ratios.min():.1f} to {ratios.max():.1f} of `uncertainty`"
        )

    # A tent map with the slopes 3 and 5 keeps 1/3 + 1/5 of the interval, so its figures are exact.
    escape, exponent = math.log(15 / 8), (5 * math.log(3) + 3 * math.log(5)) / 8
    branches = partial(tis.natural_measure, lambda x: (3 * x).minimum(5 - 5 * x), [(0, 1)])
    saddle = partial(tis.natural_measure, systems.HenonClassic(2.0))
    for name, job, known in [
        ("Hénon", partial(tis.natural_measure, HENON), [0, 0.41922, 1.25827]),
        ("Lorenz", partial(tis.natural_measure, LORENZ), [0, 0.9056, 2.06215]),
        ("Hénon's saddle at a = 2", saddle, [0.304529, 0.832430, 0.893401]),
        ("slopes 3 and 5", branches, [escape, exponent, 1 - escape / exponent]),
    ]:
        report(f"`natural_measure`, {name}", job, partial(over_seeds, job, known))
    report(
        "`natural_measure`, Lorenz-96, 40 axes",
        partial(tis.natural_measure, systems.Lorenz96(40)),
        lambda found: f"{(found.lyapunov > 0).sum()} positive, dimension {found.dimension:.2f}",
    )


def manifolds() -> None:
    """Report the spacing and the errors of some stable and unstable manifolds."""

    def quality(found: tis.Result) -> str:
        return f"spacing {found.spacing:.2g}, errors to {found.error.max():.0e}"  # type: ignore[union-attr]

    horseshoe = systems.Horseshoe()
    for name, f, through, kind in [
        ("Hénon's saddle", HENON, [0.631, 0.189], "unstable"),
        ("Hénon's saddle", HENON, [0.631, 0.189], "stable"),
        ("Lorenz's origin", LORENZ, [0, 0, 0], "stable"),
        ("the horseshoe", horseshoe, tis.invariant_set(horseshoe, progress=False), "stable"),
    ]:
        report(
            f"`manifold`, {kind}, of {name}", partial(tis.manifold, f, None, through, kind), quality
        )


def basins() -> None:
    """Compare the labels of `basins` with plain simulation."""

    def newton(x: Tensor) -> Tensor:
        z = torch.complex(x[:, 0], x[:, 1])
        return torch.view_as_real(z - (z**3 - 1) / (3 * z * z))

    def well(x: Tensor) -> Tensor:
        return torch.stack([x[:, 1], x[:, 0] - x[:, 0] ** 3 - x[:, 1] / 4], -1)

    def pendulum(t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([x[:, 1], 1.66 * t.cos() - x[:, 0].sin() - x[:, 1] / 5], -1)

    def agreement(f: Callable[[Tensor], Tensor], found: tis.Basins) -> str:
        """Say how many labels name the attractor that is nearest after a plain simulation."""
        ends = found.points[::CHECK_STRIDE]
        for _ in range(CHECK_STEPS):
            ends = f(ends)
        for axis in found.box.periodic:
            ends[:, axis] = (ends[:, axis] + math.pi) % math.tau - math.pi
        distances = torch.stack([torch.cdist(ends, each).amin(1) for each in found.attractors])
        share = (distances.argmin(0) == found.labels[::CHECK_STRIDE]).double().mean()
        return f"{len(found.attractors)} attractors; {share:.1%} agree with simulation"

    square, cylinder = [(-2, 2)] * 2, tis.Box([(-math.pi, math.pi), (-3, 3)], periodic=[0])
    cases: list[tuple[str, Any, Any, int]] = [
        ("Newton's map for z³ = 1", newton, square, 500),
        ("the damped double well", tis.Flow(well, 1), square, 200),
        ("a forced pendulum", tis.Flow(pendulum, math.tau, forced=True), cylinder, 200),
    ]
    for name, f, box, across in cases:
        job = partial(tis.basins, f, box, across)
        report(f"`basins`, {name}, {across}² starts", job, partial(agreement, f))


def main() -> None:
    jobs = equilibria, orbits, points, measure, manifolds, basins
    parts = {part.__name__: part for part in jobs}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - parts.keys():
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(parts)}")
    print("| case | status | found | time |\n|---|---|---|---|")
    for name in chosen or parts:
        parts[name]()


if __name__ == "__main__":
    main()
