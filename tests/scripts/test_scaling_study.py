"""`scripts/scaling_study.py` records every run, and survives failures."""

import csv
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import ROOT


def study(flags):
    return subprocess.Popen([sys.executable, ROOT / "scripts/scaling_study.py", *flags.split()])


def table():
    path = Path("study.csv")
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


@pytest.mark.slow
def test_scaling_study_records_failures_and_resumes():
    flags = "--systems connecting-1d unknown --methods orbits energy --steps 5 -n 50"
    assert study(flags).wait() == 0
    first = table()
    assert [row["status"] for row in first] == ["converged", "step_limit", "failed", "failed"]
    with Path("study.csv").open("a") as stream:
        stream.write("connecting-1d,,orb")  # half a row, as a killed study leaves it
    assert study(f"{flags} 200 --plot study.png").wait() == 0
    assert table()[:4] == first
    assert len(table()) == 8
    assert float(table()[4]["spacing"]) < float(first[0]["spacing"]) / 2
    assert Path("study.png").exists()


@pytest.mark.slow
def test_scaling_study_on_a_cluster_survives_a_lost_worker():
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
