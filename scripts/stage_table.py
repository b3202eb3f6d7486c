"""Tabulate what each stage of `invariant_set` contributes, by scoring the cloud after it."""

from __future__ import annotations

import time

import torch
from scoring import ideal_gap, score

import torchinvset as tis
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units
from torchinvset.neighbors import Neighbors
from torchinvset.search.selection import Selector
from torchinvset.search.stages import explore
from torchinvset.search.state import Search

#: The size of the cloud, and of the dense sample that it is scored against.
N = 1000
SAMPLE_POINTS = 30 * N


def table(name: str) -> None:
    """Print the rows for one built-in system, with the paper's method first for comparison."""
    f = tis.systems.BY_NAME[name]()
    sample = tis.invariant_set(f, f.box, SAMPLE_POINTS, seed=1, progress=False).points
    units = Units(f.box, torch.device("cpu"), torch.float64)
    ideal = ideal_gap(sample, N)
    paper = tis.minimize(f, tis.PointCloud.sample(f.box, N), progress=False)
    rows = [("(`minimize`, 200 steps)", paper.points, paper.seconds)]
    search, began = Search(InnerMap(f, units), Neighbors(), N, 0), time.perf_counter()
    for stage in explore(search, None):
        if stage in ("seed", "outline", "fill", "probe"):
            rows.append((stage, units.to_user(search.pool.points), time.perf_counter() - began))
    found_points = units.to_user(Selector(search, keep_orbits=False).finished().points)
    rows.append(("harvest", found_points, time.perf_counter() - began))
    for stage, points, seconds in rows:
        found = score(points, sample)
        print(
            f"| {name} | {stage} | {len(points):,} | {found.off:.1g} | "
            f"{found.gap / ideal:.2f} | {seconds:.2f} |"
        )


if __name__ == "__main__":
    print("| system | after | points | off | gap/ideal | seconds |\n|---|---|---|---|---|---|")
    table("henon")
    table("saddle-3d")
