"""`follow` with an executor: threads, processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count, islice, repeat
from pathlib import Path

import pytest
import torch
from example_systems import HENON
from support import solve

import torchinvset as tis
from torchinvset import systems
from torchinvset.cli import main

BOX, TOPS = [(-1, 2)], [0.5, 1.0, 0.75, 1.0]


def sweep(executor, family=None, values=TOPS):
    family = family or (lambda top: lambda x: x + 0.8 * x * (top - x))
    return tis.follow(family, values, BOX, 40, progress=False, executor=executor)


def assert_in_order(results):
    """The set of each map is the interval from 0 to its top."""
    assert [r.status for r in results] == ["converged"] * len(TOPS)
    assert [float(r.points.max()) for r in results] == pytest.approx(TOPS, abs=0.04)


def fatal_once():
    """A family that kills the first worker to reach the second value."""
    mark, parent = Path("killed").resolve(), os.getpid()

    def family(top):
        if top == 1 and os.getpid() != parent and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return lambda x: x + 0.8 * x * (top - x)

    return family


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def test_follow_on_threads_gives_the_clouds_of_single_runs():
    with ThreadPoolExecutor(3) as pool:
        assert_in_order(results := list(sweep(pool)))
    assert torch.equal(results[2].points, solve(lambda x: x + 0.8 * x * (0.75 - x), 40, BOX).points)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_follow_on_a_forked_pool_works_after_a_run_here_and_takes_an_endless_series():
    solve(tis.systems.Henon(), 300)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        series = sweep(pool, values=(TOPS[k % 4] for k in count()))
        assert_in_order(list(islice(series, 4)))
        series.close()


@pytest.mark.slow
def test_follow_on_a_pool_that_loses_a_worker_gives_every_result():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(UserWarning, match="lost a worker"):
        assert_in_order(list(sweep(pool, fatal_once())))


@pytest.mark.slow
def test_follow_on_a_cluster_that_loses_a_worker_gives_every_result(client):
    assert_in_order(results := list(sweep(client, fatal_once())))
    assert Path("killed").exists()
    assert results[1] is not results[3]


@pytest.mark.slow
def test_follow_raises_a_workers_error_in_its_turn(client):
    series = sweep(client.get_executor(), lambda a: tis.systems.Connecting1D(0.8 / a), [1, 0])
    assert next(series).status == "converged"
    with pytest.raises(ZeroDivisionError):
        next(series)


@pytest.mark.slow
def test_follow_refuses_at_once_what_cannot_be_sent_or_is_no_executor(client):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="ThreadPoolExecutor"):
        sweep(client, lambda value: lock)
    with pytest.raises(TypeError, match="Dask client"):
        sweep(4)


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_follow_from_the_command_line_sends_a_users_file_to_the_workers(on_cluster, client):
    file = Path(f"model{time.time_ns()}.py")
    file.write_text("RATE = 0.8\ndef step(x, top=1): return x + RATE * x * (top - x)\n")
    scheduler = client.scheduler.address if on_cluster else 2
    flags = f"--box=-1:2 --sweep top=0.5,1,0.75,1 -n 40 --out s.npz --scheduler {scheduler}"
    assert main(["follow", f"{file}:step", *flags.split()]) == 0
    assert_in_order(tis.load_sweep("s.npz")[1])


@pytest.mark.slow
def test_follow_names_a_value_that_kills_every_worker_and_keeps_the_rest(client):
    def family(top):
        if top == 0.75:
            os.kill(os.getpid(), signal.SIGKILL)
        return lambda x: x + 0.8 * x * (top - x)

    with pytest.warns(UserWarning, match="0.75 killed every worker"):
        results = list(sweep(client, family))
    assert [r.status for r in results] == ["converged", "converged", "incomplete", "converged"]
    assert "0.75" in results[2].message


def test_follow_stops_its_workers_at_the_time_limit_though_the_series_has_no_end():
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "max_seconds": 0.5, "progress": False}
        results = list(tis.follow(systems.Henon, repeat(1.3), HENON.box, 10**6, **options))
    assert 1 <= len(results) <= 2
    assert all(result.status == "interrupted" for result in results)


def test_follow_keeps_the_values_that_were_done_out_of_turn_when_it_is_stopped():
    others_are_done = threading.Event()

    def family(value):
        if value == "last":  # a worker gets here only after it has finished "quick"
            others_are_done.set()
        if value != "quick":
            others_are_done.wait()
            raise KeyboardInterrupt
        return lambda x: x / 2

    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "progress": False}
        results = list(tis.follow(family, ["first", "quick", "last"], HENON.box, **options))
    assert [result.status for result in results] == ["interrupted", "finite"]
