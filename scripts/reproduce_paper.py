"""Rerun the experiments of Junge and Kevrekidis (arXiv:1610.04843), and draw their figures.

python scripts/reproduce_paper.py                 all of them, into figures/
python scripts/reproduce_paper.py henon --seeds 5
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from scoring import score
from torch import Tensor

import torchinvset as tis
from torchinvset import systems

#: An experiment draws its figure, and yields each figure of merit with its label.
Measures = Iterator[tuple[str, float]]

#: The colours of the true set, and of the cloud that is drawn over it.
SET_COLOUR, CLOUD_COLOUR = "#f2b366", "#17365d"
#: A quick trial divides the steps of every run with at least `LONG_RUN` steps by `QUICK_DIVISOR`.
LONG_RUN, QUICK_DIVISOR = 200, 5
#: The size of the dense sample that stands for the true set, in a full and in a quick trial.
SAMPLE_POINTS, QUICK_SAMPLE_POINTS = 30_000, 3000
#: The paper stops its one-dimensional runs at this gradient of the mean energy.
PAPER_TOLERANCE = 1e-6


@dataclass
class Trial:
    """One seed of one experiment, with the figure that it draws. `quick` shortens the long runs."""

    seed: int
    figure: Figure
    quick: bool = False

    def descend(
        self, f: systems.System, n: int, steps: int, init: str = "random", **options: Any
    ) -> tuple[tis.Result, list[Tensor]]:
        """Run `minimize`. Return its result, and the cloud before the first step and after each."""
        cloud = tis.PointCloud.sample(f.box, n, init, self.seed)
        path = [cloud.points.detach().clone()]
        if self.quick and steps >= LONG_RUN:
            steps //= QUICK_DIVISOR
        result = tis.minimize(
            f,
            cloud,
            steps=steps,
            # The paper's rule is for the mean over the points, and `tol` is for the sum.
            tol=n * PAPER_TOLERANCE if f.box.dim == 1 else 0,
            callback=lambda step, moved: path.append(moved.points.detach().clone()),
            progress=False,
            **options,
        )
        return result, path

    def panels(self, count: int, rows: int = 1, **options: Any) -> list[Any]:
        """Divide the figure into `rows` rows of `count` panels, and return their axes."""
        self.figure.set_size_inches(3.3 * count, 3.2 * rows)
        return list(np.ravel(self.figure.subplots(rows, count, subplot_kw=options)))

    def known(self, name: str) -> Tensor:
        """A dense sample of the named system's invariant set, which stands for the true set."""
        return _dense(name, QUICK_SAMPLE_POINTS if self.quick else SAMPLE_POINTS)

    def snapshot(self, ax: Any, points: Tensor, name: str, title: str, size: float = 2) -> None:
        """Draw the cloud over the true set."""
        ax.scatter(*self.known(name).T, s=3, color=SET_COLOUR, linewidths=0)
        ax.scatter(*points.T, s=size, color=CLOUD_COLOUR, linewidths=0)
        ax.set(title=title, xlim=(-2, 2), ylim=(-2, 2), aspect="equal")

    def scored(self, label: str, points: Tensor, name: str) -> Measures:
        """Yield how far the cloud is off the true set, and the widest gap that it leaves."""
        found = score(points, self.known(name))
        yield f"{label}: off", found.off
        yield f"{label}: gap", found.gap

    def refined(self, name: str, n: int) -> Measures:
        """Yield the error and the gap of `invariant_set` on the same problem, for comparison."""
        f = systems.BY_NAME[name]()
        result = tis.invariant_set(f, f.box, n, seed=self.seed, progress=False)
        yield (
            "invariant_set: largest error",
            0.0 if result.error is None else float(result.error.max()),
        )
        yield "invariant_set: gap", score(result.points, self.known(name)).gap


@cache
def _dense(name: str, n: int) -> Tensor:
    f = systems.BY_NAME[name]()
    return tis.invariant_set(f, f.box, n, seed=99, progress=False).points


def linear(trial: Trial) -> Measures:
    """Follow the points of a linear map toward 0, for multipliers far from 1 and near it."""
    for a, ax in zip((0.1, 10, 1.1, 1.01), trial.panels(4), strict=True):
        f = systems.Linear(a)
        result, path = trial.descend(f, 40, 1000)
        ax.plot(torch.cat(path, 1).T, color=CLOUD_COLOUR, lw=0.5)
        ax.set(title=f"a = {a}", xlabel="step", ylabel="x")
        yield f"a = {a}: steps", len(result.history)
        yield f"a = {a}: energy", result.energy
        yield f"a = {a}: distance", float(result.points.abs().max())
        if not trial.quick:
            points = tis.invariant_set(f, f.box, 40, seed=trial.seed, progress=False).points
            yield f"a = {a}, invariant_set: distance", float(points.abs().max())


def connecting_1d(trial: Trial) -> Measures:
    """Follow the points toward the interval [0, 1], and draw their Hausdorff distance to it."""
    left, right = trial.panels(2)
    _, path = trial.descend(systems.Connecting1D(), 100, 100)
    distances = [score(cloud, torch.linspace(0, 1, 10_000)[:, None]).hausdorff for cloud in path]
    left.axhspan(0, 1, color=SET_COLOUR, alpha=0.5)
    left.plot(torch.cat(path, 1).T, color=CLOUD_COLOUR, lw=0.4)
    left.set(xlabel="step", ylabel="x")
    right.semilogy(distances)
    right.set(xlabel="step", ylabel="Hausdorff distance")
    yield "Hausdorff distance", distances[-1]
    yield from trial.refined("connecting-1d", 100)


def _snapshots(
    trial: Trial, name: str, n: int, steps: tuple[int, ...], axes: list[Any]
) -> Measures:
    """Draw one run's cloud after each of these steps, and score the last cloud."""
    _, path = trial.descend(systems.BY_NAME[name](), n, steps[-1])
    for step, ax in zip(steps, axes, strict=True):
        step = min(step, len(path) - 1)
        trial.snapshot(ax, path[step], name, f"step {step}", 2 if n > 100 else 8)
    yield from trial.scored(f"step {steps[-1]}", path[-1], name)
    yield from trial.refined(name, n)


def connecting_2d(trial: Trial) -> Measures:
    """Show the cloud as it settles on the orbits from two sources to a saddle."""
    yield from _snapshots(trial, "connecting-2d", 100, (0, 3, 30), trial.panels(3))


def disk(trial: Trial) -> Measures:
    """Show the cloud as it settles on a repelling disk."""
    yield from _snapshots(trial, "disk", 1000, (3, 30), trial.panels(2))


def starts(trial: Trial) -> Measures:
    """Compare the clouds that a grid, random points and Halton points lead to on the disk."""
    for init, ax in zip(("grid", "random", "halton"), trial.panels(3), strict=True):
        result, _ = trial.descend(systems.Disk(), 1000, 500, init)
        trial.snapshot(ax, result.points, "disk", init)
        yield f"{init}: gap", score(result.points, trial.known("disk")).gap


def henon(trial: Trial) -> Measures:
    """Show Hénon's attractor, a covering of the invariant set, and the cloud."""
    f, (first, second, *rest) = systems.Henon(), trial.panels(4)
    attractor = tis.PointCloud.sample([(0, 0.1)] * 2, 5000).points.detach()
    for _ in range(100):
        attractor = f(attractor)
    tis.cover(f, f.box, 7, progress=False).plot(second, points=attractor).set_title(
        "covering, and attractor"
    )
    first.scatter(*attractor.T, s=0.5, color=CLOUD_COLOUR, linewidths=0)
    first.set(title="attractor", xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
    yield from _snapshots(trial, "henon", 1000, (20, 200), rest)


def saddle_3d(trial: Trial) -> Measures:
    """Show a covering of the chaotic saddle in three dimensions, and the cloud."""
    f, (first, *rest) = systems.Saddle3D(), trial.panels(3, projection="3d", computed_zorder=False)
    tis.cover(f, f.box, 7, progress=False).plot(first).set_title("covering")
    yield from _snapshots(trial, "saddle-3d", 1000, (20, 200), rest)


def lennard_jones(trial: Trial) -> Measures:
    """Show how the Lennard-Jones term spreads the cloud, with a ball of radius δ at each point."""
    cases = [
        ("disk", 6, 1),
        ("disk", 30, 1),
        ("henon", 6, 1),
        ("henon", 30, 1),
        ("henon", 6, 0.01),
        ("henon", 30, 0.01),
    ]
    axes = np.array(trial.panels(3, 2)).reshape(2, 3).T.ravel()  # column by column
    for (name, m, weight), ax in zip(cases, axes, strict=True):
        potential = tis.LennardJones(m, weight=weight)
        label = f"{name}, m = {m}, weight {weight}"
        result = trial.descend(systems.BY_NAME[name](), 1024, 500, "grid", potential=potential)[0]
        points = result.points
        width = 2 * float(potential.delta)
        balls = EllipseCollection(
            width, width, 0, units="xy", offsets=points, offset_transform=ax.transData, alpha=0.06
        )
        ax.add_collection(balls)
        trial.snapshot(ax, points, name, label)
        found = score(points, trial.known(name))
        if name == "disk":
            yield f"{label}: gap", found.gap
        else:
            yield f"{label}: median off", found.median_off


EXPERIMENTS: dict[str, Callable[[Trial], Measures]] = {
    experiment.__name__.replace("_", "-"): experiment
    for experiment in (
        linear,
        connecting_1d,
        connecting_2d,
        disk,
        starts,
        henon,
        saddle_3d,
        lennard_jones,
    )
}


def reproduce(name: str, seeds: int, folder: Path, quick: bool = False) -> dict[str, list[float]]:
    """Run an experiment with each seed, and return the values of each measure by its label.

    The first seed's figure is written into `folder`.
    """
    measures = defaultdict(list)
    for seed in range(1 if name == "lennard-jones" else seeds):  # a grid start has no seed
        figure = plt.figure(layout="constrained")
        for label, value in EXPERIMENTS[name](Trial(seed, figure, quick)):
            measures[label].append(value)
        if seed == 0:
            figure.savefig(folder / f"paper-{name}.png", dpi=80)
        plt.close(figure)
    return measures


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("experiments", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="a fifth of the steps")
    options = parser.parse_args()
    if unknown := set(options.experiments) - EXPERIMENTS.keys():
        parser.error(f"unknown experiment {min(unknown)}: choose from {', '.join(EXPERIMENTS)}")
    options.out.mkdir(parents=True, exist_ok=True)
    print("| experiment | measure | least | most |\n|---|---|---|---|")
    for name in options.experiments or EXPERIMENTS:
        for label, values in reproduce(name, options.seeds, options.out, options.quick).items():
            print(f"| {name} | {label} | {min(values):.3g} | {max(values):.3g} |", flush=True)


if __name__ == "__main__":
    main()
