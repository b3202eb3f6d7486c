"""Measure the cost of large and stiff models, and how it grows with the dimension of the space.

python scripts/large_models.py            both tables, in about a quarter of an hour
python scripts/large_models.py growth     one of them
"""

from __future__ import annotations

import argparse
import time

import torch
from scoring import ideal_gap, score
from torch import Tensor

import torchinvset as tis
from torchinvset import systems

#: The size of each cloud, and of the dense sample that the horseshoe's clouds are scored against.
N, SAMPLE_POINTS = 1000, 20_000
#: Only one witness in this many is checked, since a step of these models is costly.
CHECK_STRIDE = 10

MODELS = {
    "`ChafeeInfante(8)`": systems.ChafeeInfante(8),
    "`ChafeeInfante(32)`": systems.ChafeeInfante(32),
    "`KuramotoSivashinsky()`": systems.KuramotoSivashinsky(),
    "`Lorenz96(5)`": systems.Lorenz96(5),
    "`Lorenz96(40)`": systems.Lorenz96(40),
    "`ShearFlow()`": systems.ShearFlow(),
    "`MackeyGlass()`": systems.MackeyGlass(),
}


def solved(f: systems.System, n: int = N, orbits: bool = False) -> tuple[tis.Result, float]:
    """The invariant set, and the seconds of CPU time that it took."""
    began = time.process_time()
    result = tis.invariant_set(f, f.box, n, keep_orbits=orbits, progress=False)
    return result, time.process_time() - began


def largest_defect(f: systems.System, orbits: Tensor) -> float:
    """The largest defect in some of the witnesses, as a share of the box's longest side."""
    checked = orbits[::CHECK_STRIDE]
    defects = f(checked[:, :-1]) - checked[:, 1:]
    return float(defects.abs().max() / (f.box.high - f.box.low).max())


def models() -> None:
    """Print the cost and the accuracy of `invariant_set` on each of the models."""
    print(
        "| model | d | status | seconds | evaluations | largest defect |\n|---|---|---|---|---|---|"
    )
    for name, f in MODELS.items():
        result, seconds = solved(f, orbits=True)
        status = str(result.status)
        if "too thick" in result.message:
            status += ", too thick"
        cost = f"{seconds:.0f} | {result.settings['evaluations']:,}"
        defect = largest_defect(f, torch.as_tensor(result.orbits))
        print(f"| {name} | {f.box.dim} | {status} | {cost} | {defect:.0e} |", flush=True)


def growth() -> None:
    """Solve the same horseshoe in ever larger spaces, and score it against a dense planar cloud."""
    sample = solved(systems.Horseshoe(), SAMPLE_POINTS)[0].points
    ideal = ideal_gap(sample, N)
    print("| d | seconds | evaluations | off the plane | gap/ideal |\n|---|---|---|---|---|")
    for dim in (16, 64, 256):
        f = systems.RotatedHorseshoe(dim)
        result, seconds = solved(f)
        plane, across = (result.points @ f.rotation).split([2, dim - 2], 1)
        accuracy = f"{across.norm(dim=1).max():.0e} | {score(plane, sample).gap / ideal:.2f}"
        print(
            f"| {dim} | {seconds:.0f} | {result.settings['evaluations']:,} | {accuracy} |",
            flush=True,
        )


def main() -> None:
    parts = {"models": models, "growth": growth}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    torch.set_num_threads(1)
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
