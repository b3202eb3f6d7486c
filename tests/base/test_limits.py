"""Every job stops at `max_seconds`, and returns what it has found by then."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from example_systems import HENON
from support import gap, solve, solved

import torchinvset as tis
from torchinvset import systems

LORENZ = systems.Lorenz()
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
    """Replace the clock of the time limits by one that advances a millisecond at each reading."""
    from torchinvset.base import limits

    state = SimpleNamespace(now=0.0, tick=1e-3)

    def monotonic():
        state.now += state.tick
        return state.now

    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=monotonic))
    return state


def survives_saving(answer):
    answer.save("answer.npz")
    loaded = tis.load("answer.npz")
    answer.plot()
    return repr(loaded) == repr(answer) and loaded.status == answer.status


@pytest.mark.parametrize("job", JOBS)
def test_max_seconds_stops_every_job(job, clock):
    answer = JOBS[job](max_seconds=0.1, progress=False)
    assert answer.status == "interrupted"
    assert survives_saving(answer)


@pytest.mark.parametrize("job", JOBS)
def test_max_seconds_can_stop_every_job_before_it_has_begun(job, clock):
    clock.tick = 100
    answer = JOBS[job](max_seconds=1, progress=False)
    assert answer.status == "interrupted"
    assert survives_saving(answer)


def test_max_seconds_changes_nothing_if_it_is_not_reached():
    assert torch.equal(solve(HENON, 1000, max_seconds=1e6).points, solved("henon").points)


@pytest.mark.parametrize("bad", [-1, math.nan, "10"])
def test_max_seconds_must_be_a_time(bad):
    with pytest.raises((ValueError, TypeError), match="max_seconds"):
        solve(HENON, max_seconds=bad)


def test_max_seconds_with_a_checkpoint_gives_runs_that_add_up_to_a_whole_one(clock):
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
def test_max_seconds_marks_the_points_that_there_was_no_time_to_check(
    keep_orbits, clock, monkeypatch
):
    monkeypatch.setattr("torchinvset.search.run.WRAP_UP_SECONDS", 0)
    result = solve(HENON, 300, max_seconds=0.7, keep_orbits=keep_orbits)
    if keep_orbits:
        assert len(result.points) == len(result.orbits) == 0
    else:
        assert len(result.points) == 300 and result.error.isinf().all()
        assert "no time to check 300 points" in result.message
        assert gap(result.points, solved("henon").points) < 2 * solved("henon").spacing
        result.plot(color="error").figure.savefig("error.png")


def test_max_seconds_leaves_a_true_covering_at_a_lower_level(clock):
    cells = tis.cover(HENON, levels=16, max_seconds=0.02, progress=False)
    assert 6 <= cells.levels < 16
    assert torch.equal(cells.centers, tis.cover(HENON, levels=cells.levels).centers)


@pytest.mark.parametrize("threads", [1, 2])
def test_limited_cuts_one_endless_kernel_call_short(threads, monkeypatch):
    """Without a limit these orbits would take days."""
    from torchinvset.base.limits import TimeIsUp, limited
    from torchinvset.evaluation.preparation import model
    from torchinvset.orbits.paths import lifetimes

    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr("torchinvset.kernels.scan._THREAD_WORK", 1)
    f = model(torch.neg, tis.Box([(-1, 1)]), torch.device("cpu")).f
    steps = torch.full((32,), 10**13)
    steps[: 16 * (threads - 1)] = 1  # the calling thread finishes, and waits for the other
    with pytest.raises(TimeIsUp), limited(0.2):
        lifetimes(f, f.samples[:32], steps)
