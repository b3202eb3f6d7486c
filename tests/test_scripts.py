import csv
import subprocess
import sys
import time
from pathlib import Path

import memory_network
import pytest
from reproduce_paper import reproduce
from scoring import ideal_gap
from support import ROOT, farthest_first_gap, gap, uniform

#: Loose bounds around the paper's numbers, for runs with a fifth of its steps.
PAPER = {
    "linear": {
        "a = 0.1: distance": (0, 1e-3),
        "a = 10: steps": (5, 40),
        "a = 1.01: distance": (0.02, 0.5),
    },
    "connecting-1d": {"Hausdorff distance": (0.005, 0.15)},
    "connecting-2d": {"step 30: off": (0, 0.2)},
    "disk": {"step 30: off": (0, 0.5)},
    "starts": {"halton: gap": (0.03, 0.4)},
    "henon": {"step 200: gap": (0.02, 0.4), "invariant_set: gap": (0, 0.015)},
    "saddle-3d": {"step 200: off": (0.05, 3), "invariant_set: largest error": (0, 1e-5)},
    "lennard-jones": {
        "disk, m = 30, weight 1: gap": (0, 0.2),
        "henon, m = 30, weight 1: median off": (0.02, 0.3),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_experiments(name):
    measures = reproduce(name, 1, Path(), quick=True)
    for label, (low, high) in PAPER[name].items():
        assert low <= measures[label][0] <= high, label
    assert Path(f"paper-{name}.png").stat().st_size > 5000


def test_the_benchmarks_ideal_is_farthest_first():
    sample = uniform(20_000, 2)
    assert ideal_gap(sample, 300) == pytest.approx(farthest_first_gap(sample, 300), rel=0.06)


@pytest.mark.slow
def test_a_network_that_remembers_two_bits_has_four_attractors_and_four_saddles():
    result, rests = memory_network.main(["--units", "16", "--steps", "150", "-n", "200"])
    unstable = (rests.multipliers.abs() > 1).sum(1)
    assert (result.status, unstable.bincount().tolist()) == ("converged", [4, 4, 1])
    assert gap(rests.points, result.points) <= result.spacing
    assert Path("memory-network.png").stat().st_size > 5000


def study(flags):
    return subprocess.Popen([sys.executable, ROOT / "scripts/scaling_study.py", *flags.split()])


def table():
    path = Path("study.csv")
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


@pytest.mark.slow
def test_a_study_records_failures_and_resumes():
    flags = "--systems connecting-1d unknown --methods orbits energy --steps 5 -n 50"
    assert study(flags).wait() == 0
    first = table()
    assert [row["status"] for row in first] == ["converged", "step_limit", "failed", "failed"]
    with Path("study.csv").open("a") as stream:
        stream.write("connecting-1d,,orb")  # as a kill leaves it
    assert study(f"{flags} 200 --plot study.png").wait() == 0
    assert table()[:4] == first
    assert len(table()) == 8
    assert float(table()[4]["spacing"]) < float(first[0]["spacing"]) / 2
    assert Path("study.png").exists()


@pytest.mark.slow
def test_a_study_on_a_cluster_survives_a_lost_worker():
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        running = study(
            f"--systems tent -n 50 --seeds 0 1 2 3 4 5 --scheduler {cluster.scheduler_address}"
        )
        deadline = time.monotonic() + 120
        while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
            assert time.monotonic() < deadline and running.poll() is None
            time.sleep(0.05)
        next(
            n for n in cluster.workers.values() if n.worker_address == busy[0]
        ).process.process.kill()
        assert len(table()) < 6
        assert running.wait(200) == 0
    assert sorted((row["seed"], row["status"]) for row in table()) == [
        (str(s), "converged") for s in range(6)
    ]
