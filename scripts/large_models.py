"""The cost of large and stiff models, and how it grows with the dimension of the space.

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

MODELS = {
    "`ChafeeInfante(8)`": systems.ChafeeInfante(8),
    "`ChafeeInfante(32)`": systems.ChafeeInfante(32),
    "`KuramotoSivashinsky()`": systems.KuramotoSivashinsky(),
    "`Lorenz96(5)`": systems.Lorenz96(5),
    "`Lorenz96(40)`": systems.Lorenz96(40),
    "`ShearFlow()`": systems.ShearFlow(),
    "`MackeyGlass()`": systems.MackeyGlass(),
}


def solved(f: systems.System, n: int = 1000, orbits: bool = False) -> tuple[tis.Result, float]:
    began = time.process_time()
    result = tis.invariant_set(f, f.box, n, keep_orbits=orbits, progress=False)
    return result, time.process_time() - began


def largest_defect(f: systems.System, orbits: Tensor) -> float:
    """Of every tenth witness, as a share of the box's longest side."""
    misses = f(orbits[::10, :-1]) - orbits[::10, 1:]
    return float(misses.abs().max() / (f.box.high - f.box.low).max())


def models() -> None:
    print(
        "| model | d | status | seconds | evaluations | largest defect |\n|---|---|---|---|---|---|"
    )
    for name, f in MODELS.items():
        result, seconds = solved(f, orbits=True)
        status = str(result.status) + ", too thick" * ("too thick" in result.message)
        cost = f"{seconds:.0f} | {result.settings['evaluations']:,}"
        defect = largest_defect(f, torch.as_tensor(result.orbits))
        print(f"| {name} | {f.box.dim} | {status} | {cost} | {defect:.0e} |", flush=True)


def growth() -> None:
    """The same horseshoe in larger and larger spaces, scored against a dense planar cloud."""
    sample = solved(systems.Horseshoe(), 20_000)[0].points
    ideal = ideal_gap(sample, 1000)
    print("| d | seconds | evaluations | off the plane | gap/ideal |\n|---|---|---|---|---|")
    for dim in (16, 64, 256):
        result, seconds = solved(f := systems.RotatedHorseshoe(dim))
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
