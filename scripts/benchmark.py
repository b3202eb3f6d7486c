"""Time the library beside other methods, and print the ratios with the accuracy of each run.

python scripts/benchmark.py                  everything, in about 25 minutes
python scripts/benchmark.py sets minimize    some parts
python scripts/benchmark.py --quick          a tenth of the sizes
"""

from __future__ import annotations

import argparse
import importlib.util
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from baseline import plain_minimize, stagger_and_step
from scipy.spatial import KDTree
from scoring import ideal_gap, score

import torchinvset as tis
from torchinvset.neighbors import Neighbors

SYSTEMS = {name: system() for name, system in tis.systems.BY_NAME.items()}
#: The parts that need another package, which comes with the `bench` extra.
PEERS = {"cover": "CMGDB", "exponents": "pynamicalsys", "basins": "pynamicalsys"}
#: The iterations that the baseline gets. `minimize` takes as many by default.
BASELINE_STEPS = 200
#: A cloud is scored against a sample of the set with this many times as many points.
SAMPLE_FACTOR = 10
#: Stagger-and-step gets no more points once it has taken this many times as long as the library.
PATIENCE = 4
#: The command line's options. `--quick` sets `shrink`, by which the sizes are divided.
options = argparse.Namespace(device="cpu", shrink=1)


def timed(job: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Run the job `repeats` times. Return its shortest time in seconds, and its last outcome."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        outcome = job()
        if options.device != "cpu":
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - began)
    return min(seconds), outcome


def row(measure: str, ours: float, theirs: float, beside: str, note: str = "") -> None:
    """Print a row of the table, with our seconds and those of the method named `beside`."""
    print(
        f"| {measure} | {ours:.3g} s | {beside}: {theirs:.3g} s | {ours / theirs:.2g} | {note} |",
        flush=True,
    )


def largest_error(result: tis.Result) -> str:
    """The result's status and largest error, as a note for the table."""
    return "" if result.error is None else f"{result.status}, errors to {result.error.max():.0e}"


def warm_up(name: str) -> None:
    """Solve a tiny problem, so that compiling the system's kernels is not timed."""
    solve(name, 10)


def solve(name: str, n: int, seed: int = 0) -> tis.Result:
    system = SYSTEMS[name]
    return tis.invariant_set(
        system, system.box, n, seed=seed, device=options.device, progress=False
    )


@cache
def baseline(name: str, n: int) -> tuple[float, tuple[torch.Tensor, float]]:
    """The seconds that the paper's plain method takes, and its cloud with that cloud's energy."""
    return timed(partial(plain_minimize, SYSTEMS[name], n, BASELINE_STEPS))


@cache
def dense(name: str, n: int) -> tuple[tis.Result, float]:
    """A large cloud from a process of its own, and that process's peak memory in GB."""
    code = (
        "import sys, resource, torchinvset as tis; f = tis.systems.BY_NAME[sys.argv[1]]();"
        "options = dict(seed=1, device=sys.argv[3], progress=False);"
        "run = lambda n: tis.invariant_set(f, f.box, n, **options);"
        "run(10); run(int(sys.argv[2])).save(sys.argv[4]);"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dense.npz")
        peak = subprocess.check_output(
            [sys.executable, "-c", code, name, str(n), options.device, path]
        )
        return tis.load(path), float(peak)


def sets() -> None:
    """Time `invariant_set` beside the baseline, and score both on a dense sample of the set."""
    for name, sample_size in [("henon", 10**6), ("saddle-3d", 10**5)]:
        warm_up(name)
        for n in (10**4 // options.shrink, 10**5 // options.shrink):
            seconds, result = timed(partial(solve, name, n))
            theirs, (cloud, _) = baseline(name, n)
            sample = dense(name, sample_size // options.shrink)[0].points
            note = f"{largest_error(result)}, baseline {score(cloud, sample).off:.1f} off"
            if len(sample) > n:
                note += f"; gap/ideal {score(result.points, sample).gap / ideal_gap(sample, n):.2f}"
            row(f"`invariant_set`, {name}, n = {n:,}", seconds, theirs, "baseline", note)
            if name == "henon" and len(sample) == SAMPLE_FACTOR * n:
                large, peak = dense(name, len(sample))
                note = f"{peak:.1f} GB at the peak, {largest_error(large)}"
                row(f"the same, n = {len(sample):,}", large.seconds, seconds, f"n = {n:,}", note)


def saddles() -> None:
    """Time `invariant_set` beside stagger-and-step, on two chaotic saddles.

    Stagger-and-step first gets as many points. Their number is then doubled until it leaves as
    small a gap in an independent dense sample, or has taken too long.
    """

    def saddle_3d(x: np.ndarray) -> None:
        x[0], x[1], x[2] = x[1], x[2], 1.4 + 0.1 * x[0] + 0.3 * x[1] - x[2] ** 2

    def saddle_4d(x: np.ndarray) -> None:
        pull = 0.4 * (x[0] - x[2])
        first, second = 3 + 0.3 * x[1], 5 + 0.3 * x[3]
        x[0], x[1], x[2], x[3] = first - x[0] ** 2 + pull, x[0], second - x[2] ** 2 - pull, x[2]

    n = 10**4 // options.shrink
    # In these lifetimes a kick of 1e-10 grows to about the size of the box.
    for name, step, lifetime in ("saddle-3d", saddle_3d, 50), ("saddle-4d", saddle_4d, 20):
        orbit = stagger_and_step(step, SYSTEMS[name].box, lifetime)
        sample, _ = dense(name, SAMPLE_FACTOR * n)
        warm_up(name)
        seconds, result = timed(partial(solve, name, n))
        ours = score(result.points, sample.points).gap
        count = n
        while True:
            theirs, points = timed(partial(orbit, count))
            gap = score(torch.from_numpy(points), sample.points).gap
            last = gap <= ours or theirs > PATIENCE * seconds
            if last or count == n:
                note = f"widest gap {ours:.2g}, against {gap:.2g} with {count:,} points"
                row(
                    f"`invariant_set`, {name}, n = {n:,}", seconds, theirs, "stagger-and-step", note
                )
            if last:
                break
            count *= 2


def exponents() -> None:
    """Time the Lyapunov exponents of `natural_measure` beside those of pynamicalsys.

    pynamicalsys follows one orbit for as long as all of ours together. It integrates a flow by RK4.
    """
    import pynamicalsys

    henon = pynamicalsys.DiscreteDynamicalSystem(model="henon map")
    lorenz = pynamicalsys.ContinuousDynamicalSystem(model="lorenz system")
    for name, peer, start, parameters in [
        ("henon-classic", henon, [0.1, 0.1], [1.4, 0.3]),
        ("lorenz", lorenz, [1.0, 1.0, 20.0], [10, 28, 8 / 3]),
    ]:
        job = partial(tis.natural_measure, SYSTEMS[name], device=options.device, progress=False)
        seconds, found = timed(partial(job, tolerance=5e-4 * options.shrink**0.5), 2)
        duration = int(found.settings["duration"])
        spectrum = partial(peer.lyapunov, start, parameters=parameters, transient_time=100)
        spectrum(200)  # a short run, so that no compilation is timed
        theirs, values = timed(partial(spectrum, duration))
        note = f"first exponent {found.lyapunov[0]:.4f}, against {np.max(values):.4f}"
        row(f"exponents, {name}, time {duration:.1e}", seconds, theirs, "pynamicalsys", note)


def basins() -> None:
    """Time `basins` beside pynamicalsys, on the forced Duffing oscillator.

    pynamicalsys has basins only for flows. Its orbits get 30 periods to settle, and 6 to cluster.
    """
    import pynamicalsys

    f = tis.systems.Duffing(0.25, 0.15)
    peer = pynamicalsys.ContinuousDynamicalSystem(model="duffing")
    across = int(100 / options.shrink**0.5)
    job = partial(tis.basins, f, None, across, device=options.device, progress=False)
    seconds, found = timed(job, 2)
    settings = {
        "transient_time": 30 * f.T,
        "sampling_time": f.T,
        "parameters": [0.25, 1, 1, 0.15, 1],
    }
    label = partial(peer.basin_of_attraction, num_intersections=6, **settings)
    label(np.asarray(found)[:4])  # a few starts, so that no compilation is timed
    theirs, labels = timed(partial(label, np.asarray(found)))
    ours = found.labels.cpu().numpy()
    # The two number their basins differently, so each of ours is matched with the label that is
    # most common in it. The shift by 1 makes a label of -1 countable.
    matches = [np.bincount(labels[ours == each] + 1).max() for each in np.unique(ours)]
    alike = sum(matches) / len(ours)
    note = f"{len(found.attractors)} attractors; {alike:.2%} of the labels agree"
    row(f"`basins`, forced Duffing, {across}² starts", seconds, theirs, "pynamicalsys", note)


def minimize() -> None:
    """Time one step of `minimize`, and its multilevel method, beside the baseline."""

    def run(n: int, name: str = "henon", **settings: Any) -> tis.Result:
        cloud = tis.PointCloud.sample(SYSTEMS[name].box, n, device=options.device)
        return tis.minimize(SYSTEMS[name], cloud, progress=False, **settings)

    run(100, steps=2)
    for n in (10**4 // options.shrink, 10**5 // options.shrink):
        theirs, (_, energy) = baseline("henon", n)
        seconds, result = timed(partial(run, n))
        note = f"energy {result.energy:.1e}, baseline {energy:.1e}"
        row(
            f"one step of `minimize`, n = {n:,}",
            seconds / len(result.history),
            theirs / BASELINE_STEPS,
            "baseline",
            note,
        )
    for name in "henon", "horseshoe":
        seconds, result = timed(partial(run, n, name, multilevel=True))
        sample = dense(name, SAMPLE_FACTOR * n)[0].points
        found, ideal = score(result.points, sample), ideal_gap(sample, n)
        note = f"{found.off:.1g} off; gap/ideal {found.gap / ideal:.1f}"
        theirs = baseline(name, n)[0]
        row(f"`minimize`, multilevel, {name}, n = {n:,}", seconds, theirs, "baseline", note)


def with_scipy(points: np.ndarray, queries: np.ndarray) -> Any:
    return KDTree(points).query(queries, workers=-1)


def search() -> None:
    """Time the neighbour search beside SciPy's, for one build and one query.

    The sizes and the dimensions are those that decide which backend `auto` chooses.
    """
    generator = torch.Generator().manual_seed(0)
    for n, dim in [(10**5, 2), (10**5, 3), (10**3, 2), (10**4, 8), (10**3, 16), (10**4, 16)]:
        both = torch.rand(2, n // options.shrink, dim, generator=generator, dtype=torch.float64)
        points, queries = both.numpy()
        theirs, (_, right) = timed(partial(with_scipy, points, queries), 3)
        times = {}
        for backend in ("kdtree", "keops"):
            times[backend], (_, found) = timed(
                partial(Neighbors(backend).nearest, *both.to(options.device)), 3
            )
        exact = "exact" if np.array_equal(found.cpu(), right) else "WRONG"
        note = f"{exact}; `kdtree` {times['kdtree']:.3g} s"
        row(f"KeOps search, n = {len(points):,}, d = {dim}", times["keops"], theirs, "SciPy", note)


def cover() -> None:
    """Time `cover` beside CMGDB.

    CMGDB gets a batched map, and starts from our first grid, since it loses the set if it starts
    from a single cell.
    """
    import CMGDB

    def unbatched(box: list[float]) -> list[float]:
        raise RuntimeError("CMGDB asked for a single box, so its batched map is not what is timed")

    for name, levels in [("henon", 13), ("saddle-3d", 9)]:
        f = SYSTEMS[name]
        if options.shrink > 1:
            levels -= 2
        seconds, cells = timed(
            partial(tis.cover, f, f.box, levels, device=options.device, progress=False), 3
        )
        for padding in (True, False):
            boxes = partial(
                CMGDB.BoxMapBatch, lambda x, f=f: f(torch.from_numpy(x)).numpy(), padding=padding
            )
            depth = levels * f.box.dim  # CMGDB halves one axis at a time
            bounds = f.box.low.tolist(), f.box.high.tolist()
            model = CMGDB.Model(depth, depth, 12, 10_000, *bounds, unbatched)
            model.set_batch_map(boxes)
            theirs, (graph, _) = timed(partial(CMGDB.ComputeMorseGraph, model))
            count = sum(len(graph.morse_set(vertex)) for vertex in range(graph.num_vertices()))
            beside = "CMGDB, padded" if padding else "CMGDB, corners only"
            row(
                f"`cover`, {name}, {levels} levels",
                seconds,
                theirs,
                beside,
                f"{len(cells):,} cells, CMGDB {count:,}",
            )


def flows() -> None:
    """Time `invariant_set` on a flow, beside a map with as many points."""
    warm_up("lorenz")
    seconds, result = timed(partial(solve, "lorenz", 2000 // options.shrink))
    theirs, _ = timed(partial(solve, "henon-classic", 2000 // options.shrink), 2)
    row(
        f"Lorenz, n = {len(result.points):,}",
        seconds,
        theirs,
        "Hénon",
        largest_error(result),
    )


def follow() -> None:
    """Time a sweep by `follow`, beside a fresh `invariant_set` for each value."""
    values, box = np.linspace(1, 1.6, 30).tolist(), SYSTEMS["henon"].box
    settings: dict[str, Any] = {"device": options.device, "progress": False}
    seconds, warm = timed(lambda: list(tis.follow(tis.systems.Henon, values, box, **settings)))
    theirs, cold = timed(
        lambda: [tis.invariant_set(tis.systems.Henon(a), box, **settings) for a in values]
    )
    apart = max(
        score(w.points, c.points).hausdorff / c.spacing for w, c in zip(warm, cold, strict=True)
    )
    row(
        "`follow`, 30 values of a",
        seconds,
        theirs,
        "cold starts",
        f"clouds within {apart:.1f} spacings",
    )


def startup() -> None:
    """Time the import of the library beside that of torch, in new processes."""
    code = (
        "import time; a = time.time(); import torch; b = time.time();"
        "import torchinvset; print(time.time() - b, b - a)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(3)]
    ours, theirs = np.array(runs, float).min(0)
    row("`import torchinvset`, after torch", ours, theirs, "torch")


def main() -> None:
    jobs = sets, saddles, minimize, search, cover, exponents, basins, flows, follow, startup
    parts = {part.__name__: part for part in jobs}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument(
        "--device", default="cpu", help="for torchinvset; the yardsticks use the CPU"
    )
    parser.add_argument("--quick", action="store_const", dest="shrink", const=10)
    parser.parse_args(namespace=options)
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(parts)}")
    print(
        platform.machine(),
        options.device,
        torch.get_num_threads(),
        "threads",
        torch.__version__,
        "\n",
    )
    print("| measure | torchinvset | beside | ratio | accuracy |\n|---|---|---|---|---|")
    plain_minimize(SYSTEMS["henon"], 100, 2)
    for name in options.parts or parts:
        if name in PEERS and importlib.util.find_spec(PEERS[name]) is None:
            print(f"| {name} | skipped: install the `bench` extra | | | |")
        else:
            parts[name]()


if __name__ == "__main__":
    main()
