"""Tabulate how the Lennard-Jones term trades an even cloud against distance from the set.

The rows vary the term's number of neighbours m, its weight, and whether each point has its own δ.
`scoring.py` defines the measures "gap" and "off".
"""

from __future__ import annotations

from scoring import ideal_gap, score

import torchinvset as tis

#: The size of each cloud, and the iterations of `minimize`.
N, STEPS = 1024, 500
#: The size of the dense sample of each set that the clouds are scored against.
SAMPLE_POINTS = 30 * N
#: Each row's m, weight and `local`. With m = 0 there is no potential.
SETTINGS = [(0, 0.0, False)] + [(m, weight, False) for m in (6, 30) for weight in (1, 0.01, 1e-4)]
SETTINGS += [(30, 1, True), (30, 0.01, True)]


def main() -> None:
    systems = (tis.systems.Disk(), tis.systems.Henon())
    samples = [tis.invariant_set(f, f.box, SAMPLE_POINTS, progress=False).points for f in systems]
    ideals = [ideal_gap(sample, N) for sample in samples]
    print("| m | weight | δ | disk: gap/ideal | off | Hénon: gap/ideal | median off | off |")
    print("|---" * 8 + "|")
    for m, weight, local in SETTINGS:
        scores = []
        for f, sample in zip(systems, samples, strict=True):
            potential = tis.LennardJones(m, weight=weight, local=local) if m else None
            cloud = tis.PointCloud.sample(f.box, N, "grid")
            result = tis.minimize(f, cloud, potential=potential, steps=STEPS, progress=False)
            scores.append(score(result.points, sample))
        disk, henon = scores
        figures = (
            disk.gap / ideals[0],
            disk.off,
            henon.gap / ideals[1],
            henon.median_off,
            henon.off,
        )
        settings = f"{m} | {weight:g} | {'local' if local else 'one'}" if m else "none | |"
        print(
            f"| {settings} | " + " | ".join(f"{figure:.2g}" for figure in figures) + " |",
            flush=True,
        )


if __name__ == "__main__":
    main()
