"""`max_seconds`, Ctrl-C and the limits on memory."""

import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import gap, solve, solved

import torchinvset as tis
from torchinvset import systems

HENON, LORENZ = systems.Henon(), systems.Lorenz()
FIXED_POINT = [0.64822003399, 0.58339803059]  # of HENON
JOBS = {
    "invariant_set": lambda **options: tis.invariant_set(HENON, n=3000, **options),
    "follow": lambda **options: list(tis.follow(systems.Henon, [1.3] * 9, n=3000, **options))[-1],
    "minimize": lambda **options: tis.minimize(
        HENON, tis.PointCloud.sample(HENON.box, 300), steps=10**6, tol=0, **options
    ),
    "cover": lambda **options: tis.cover(HENON, levels=16, **options),
    "morse_graph": lambda **options: tis.morse_graph(HENON, levels=10, **options),
    "periodic_points": lambda **options: tis.periodic_points(HENON, period=30, **options),
    "equilibria": lambda **options: tis.equilibria(LORENZ, **options),
    "periodic_orbits": lambda **options: tis.periodic_orbits(LORENZ, longest=9, **options),
    "natural_measure": lambda **options: tis.natural_measure(LORENZ, tolerance=1e-9, **options),
    "manifold": lambda **options: tis.manifold(
        HENON, None, FIXED_POINT, "unstable", 9999, **options
    ),
    "basins": lambda **options: tis.basins(systems.Duffing(), starts=500, **options),
}


@pytest.fixture
def clock(monkeypatch):
    """Time as the limits see it: a thousandth of a second passes at every look, and no more."""
    from torchinvset.base import limits

    state = SimpleNamespace(now=0.0, tick=1e-3)

    def monotonic():
        state.now += state.tick
        return state.now

    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=monotonic))
    return state


def comes_back_whole(answer):
    answer.save("answer.npz")
    loaded = tis.load("answer.npz")
    answer.plot()
    return repr(loaded) == repr(answer) and loaded.status == answer.status


@pytest.mark.parametrize("job", JOBS)
def test_every_job_stops_when_its_time_is_up(job, clock):
    answer = JOBS[job](max_seconds=0.1, progress=False)
    assert answer.status == "interrupted"
    assert comes_back_whole(answer)


@pytest.mark.parametrize("job", JOBS)
def test_every_job_can_stop_before_it_has_begun(job, clock):
    clock.tick = 100
    answer = JOBS[job](max_seconds=1, progress=False)
    assert answer.status == "interrupted"
    assert comes_back_whole(answer)


def test_a_limit_that_is_not_reached_changes_nothing():
    assert torch.equal(solve(HENON, 1000, max_seconds=1e6).points, solved("henon").points)


@pytest.mark.parametrize("bad", [-1, math.nan, "10"])
def test_a_limit_must_be_a_time(bad):
    with pytest.raises((ValueError, TypeError), match="max_seconds"):
        solve(HENON, max_seconds=bad)


def test_limited_runs_on_one_checkpoint_add_up_to_a_whole_one(clock):
    sizes = []
    while (
        result := solve(HENON, 1000, checkpoint="run.npz", max_seconds=0.6)
    ).status != "converged":
        assert result.status == "interrupted" and len(sizes) < 30
        assert gap(result.points, solved("henon").points) < 2 * solved("henon").spacing
        sizes.append(len(np.load("run.npz")["sites"]))
    assert len(sizes) > 1 and sizes[0] < sizes[-1]
    assert gap(solved("henon").points, result.points) < 2 * result.spacing


@pytest.mark.parametrize("keep_orbits", [False, True])
def test_points_that_there_was_no_time_to_check_say_so(keep_orbits, clock, monkeypatch):
    monkeypatch.setattr("torchinvset.search.run.WRAP_UP_SECONDS", 0)
    result = solve(HENON, 300, max_seconds=0.6, keep_orbits=keep_orbits)
    if keep_orbits:
        assert len(result.points) == len(result.orbits) == 0
    else:
        assert len(result.points) == 300 and result.error.isinf().all()
        assert "no time to check 300 points" in result.message
        assert gap(result.points, solved("henon").points) < 2 * solved("henon").spacing
        result.plot(color="error").figure.savefig("error.png")


def test_an_interrupted_covering_is_a_true_one_at_a_lower_level(clock):
    cells = tis.cover(HENON, levels=16, max_seconds=0.02, progress=False)
    assert 6 <= cells.levels < 16
    assert torch.equal(cells.centers, tis.cover(HENON, levels=cells.levels).centers)


@pytest.mark.parametrize("threads", [1, 2])
def test_one_endless_kernel_call_is_cut_short(threads, monkeypatch):
    """Without a limit these orbits would take days."""
    from torchinvset.base.limits import TimeIsUp, limited
    from torchinvset.evaluation.preparation import model
    from torchinvset.orbits.paths import lifetimes

    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr("torchinvset.kernels.scan._THREAD_WORK", 1)
    f = model(torch.neg, tis.Box([(-1, 1)]), torch.device("cpu")).f
    steps = torch.full((32,), 10**13)
    steps[: 16 * (threads - 1)] = 1  # so that this thread is done, and waits for the other
    with pytest.raises(TimeIsUp), limited(0.2):
        lifetimes(f, f.samples[:32], steps)


def test_coverings_show_their_progress(capsys):
    for job in tis.cover, tis.morse_graph:
        job(HENON, levels=8, progress=True)
        assert "%|" in capsys.readouterr().err
        job(HENON, levels=8, progress=False)
        assert not capsys.readouterr().err


def test_workers_stop_at_the_limit_though_the_series_has_no_end():
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "max_seconds": 0.5, "progress": False}
        results = list(tis.follow(systems.Henon, repeat(1.3), HENON.box, 10**6, **options))
    assert 1 <= len(results) <= 2
    assert all(result.status == "interrupted" for result in results)


def test_a_stopped_sweep_keeps_the_values_that_were_done_out_of_turn():
    others_are_done = threading.Event()

    def family(value):
        if value == "last":  # its worker has finished the one before
            others_are_done.set()
        if value != "quick":
            others_are_done.wait()
            raise KeyboardInterrupt
        return lambda x: x / 2

    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "progress": False}
        results = list(tis.follow(family, ["first", "quick", "last"], HENON.box, **options))
    assert [result.status for result in results] == ["interrupted", "finite"]


@pytest.fixture
def cgroup(monkeypatch, tmp_path):
    """Puts this process below a group with a limit, as Slurm does, in files like Linux's."""
    from torchinvset.base import memory

    def confine(version, limit, used=0):
        name, line, kind, endless = {
            1: ("memory.limit_in_bytes", "4:memory:", "cgroup cgroup rw,memory", 2**63 - 4096),
            2: ("memory.max", "0::", "cgroup2 cgroup2 rw", "max"),
        }[version]
        (step := tmp_path / "groups/job/step").mkdir(parents=True, exist_ok=True)
        (step / name).write_text(f"{endless}\n")
        (step.parent / name).write_text(f"{limit:.0f}\n")
        Path("cgroup").write_text(f"1:cpu:/elsewhere\n{line}/slurm/job/step\n")
        Path("mountinfo").write_text(f"40 36 0:36 /slurm {tmp_path}/groups rw - {kind}\n")
        Path("status").write_text(f"Name:\tpython\nRssAnon:\t{used // 1024:.0f} kB\n")

    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    return confine


@pytest.mark.parametrize("version", [1, 2])
def test_a_job_past_its_cgroups_memory_is_refused(version, cgroup):
    cgroup(version, 5e8)
    for job in (
        lambda: solve(HENON, 10**6),
        lambda: tis.PointCloud.sample(HENON.box, 10**6),
        lambda: tis.cover(systems.Disk(), levels=13),
    ):
        with pytest.raises(ValueError, match=r"limit of 0.5 GB .*cgroup"):
            job()
    assert solve(HENON, 100).status == "converged"


def test_a_job_that_nears_its_cgroups_memory_stops_itself_and_saves(cgroup):
    cgroup(2, 1e9)
    calls = []

    def hungry(x):
        calls.append(1)
        if len(calls) == 300:
            cgroup(2, 1e9, used=9.5e8)
        return HENON(x) + 0 * x.cumprod(1)

    with pytest.raises(MemoryError, match=r"ran out of memory, at the limit of 1 GB .*cgroup"):
        solve(hungry, 3000, HENON.box, checkpoint="run.npz")
    assert len(np.load("run.npz")["sites"]) > 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_job_past_a_ulimit_is_refused(flag):
    line = f"ulimit {flag} 4000000; {sys.executable} -m torchinvset run henon -n 3e6"
    done = subprocess.run(["sh", "-c", line], capture_output=True, text=True, timeout=100)
    assert done.returncode == 2
    assert f"past the limit of 4.1 GB that `ulimit {flag}` sets" in done.stderr


@pytest.mark.parametrize("allocate", [torch.empty, np.empty])
@pytest.mark.parametrize("job", [tis.invariant_set, tis.cover, tis.periodic_points])
def test_an_allocators_failure_gets_our_message(job, allocate):
    def greedy(x):
        allocate(2**50 if len(x) > 500 else 1)
        return HENON(x) + 0 * x.cumprod(1)

    with pytest.raises(MemoryError, match=r"ran out of memory, at the limit of .* fewer") as caught:
        job(greedy, HENON.box)
    assert isinstance(caught.value, RuntimeError)
