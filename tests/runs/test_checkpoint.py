"""A checkpoint resumes its own problem and refuses any other."""

import json
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from example_systems import SQUARE, rings
from support import ROOT, gap, solve, solved

import torchinvset as tis
from torchinvset import systems
from torchinvset.runs.checkpoint import Checkpoint
from torchinvset.search.pool import Pool


def ball(radius, centre=(0.0, 0.0), library=torch):
    """A region to avoid: the inside of a circle, written with torch or with NumPy."""

    def inside(x):
        if library is np:
            return np.hypot(*(x.astype(float) - centre).T) < radius
        return (x - x.new_tensor(centre)).norm(dim=1) < radius

    return inside


def saddle(x):
    return x * x.new_tensor([0.5, 2.0])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (ball(0.2, (0.5, 0.5)), ball(0.2)),
        (ball(0.1, (0.1002, 0.0)), ball(0.1004, (0.1002, 0.0))),
        (ball(1e-5), ball(1e-5, (0.3, 0.0))),
        (ball(0.02, library=np), ball(0.02, (0.3, 0.0), np)),
    ],
    ids=["moved", "a little larger", "too small to sample", "numpy"],
)
def test_checkpoint_refuses_another_avoid_region(first, second):
    flow = tis.Flow(lambda x: x * x.new_tensor([-1.0, 1.0]), 0.5)
    for number, f in enumerate([saddle, flow]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the warning that a region in NumPy slows a flow
            options = {"checkpoint": f"{number}.npz", "max_seconds": 0}
            for _ in range(2):
                solve(f, 10, SQUARE, avoid=first, **options)
            with pytest.raises(ValueError, match="different avoid region"):
                solve(f, 10, SQUARE, avoid=second, **options)


def repeller(centre, T=1.0, **options):
    """A flow with a source so strong that every sample of the box leaves it in one step."""
    return tis.Flow(lambda x: 9 * (x - centre), T, **options)


def halved(flow):
    return lambda x: flow(x) / 2


def forced(amplitude):
    return tis.Flow(lambda t, x: 9 * x + amplitude * t.sin()[:, None], 1.0, forced=True)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (repeller(0.0), repeller(0.3)),
        (repeller(0.0), repeller(0.0, 1.1)),
        (repeller(0.0), repeller(0.0, tolerance=1e-5)),
        (forced(1.0), forced(2.0)),
        (halved(repeller(0.0)), halved(repeller(0.3))),
    ],
    ids=["field", "T", "tolerance", "forcing", "inside a map"],
)
def test_checkpoint_refuses_another_flow_though_all_its_images_leave_the_box(first, second):
    found = solve(first, 10, SQUARE, checkpoint="run.npz")
    assert torch.equal(solve(first, 10, SQUARE, checkpoint="run.npz").points, found.points)
    with pytest.raises(ValueError, match="another problem"):
        solve(second, 10, SQUARE, checkpoint="run.npz")


def test_checkpoint_refuses_a_map_that_differs_only_near_its_set():
    def bumped(height):
        return lambda x: x / 2 + height * (1 - 1e3 * x.norm(dim=1, keepdim=True)).relu()

    solve(bumped(0.0), 10, SQUARE, checkpoint="run.npz")
    with pytest.raises(ValueError, match="different map"):
        solve(bumped(1e-4), 10, SQUARE, checkpoint="run.npz")


def test_checkpoint_of_a_release_recognises_its_map_by_the_saved_orbits():
    shutil.copy(ROOT / "tests/data/checkpoint-v2-repeller.npz", "run.npz")
    with pytest.raises(ValueError, match="different map"):
        solve(repeller(0.3), 10, SQUARE, checkpoint="run.npz")
    assert solve(repeller(0.0), 10, SQUARE, checkpoint="run.npz").points.abs().max() < 1e-9


def test_checkpoint_resumes_with_a_new_start():
    spot = torch.full((6,), 0.3, dtype=torch.float64)

    def f(x):
        near = (x - spot).norm(dim=1, keepdim=True) < 1e-3
        return torch.where(near, spot + 2 * (x - spot), x + 5)

    def resumed(**options):
        return solve(f, 10, [(-1, 1)] * 6, checkpoint="run.npz", **options)

    assert resumed().status == "empty"
    torch.testing.assert_close((found := resumed(start=spot[None] + 1e-5)).points, spot[None])
    assert len(resumed(start=spot[None] + 1e-5).history) == len(found.history)  # no stage was added


def test_checkpoint_of_minimize_refuses_another_potential_and_warns_of_another_cloud():
    f = systems.Henon()

    def descend(cloud, weight=1.0):
        def potential(x):
            return weight * x.square().mean()

        options = {"potential": potential, "checkpoint": "run.npz", "progress": False}
        return tis.minimize(f, cloud, steps=3, **options)

    descend(moved := tis.PointCloud.sample(f.box, 50))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        descend(moved)
        descend(tis.PointCloud.sample(f.box, 50))
    with pytest.warns(UserWarning, match="began with another cloud"):
        descend(tis.PointCloud.sample(f.box, 50, seed=1))
    with pytest.raises(ValueError, match="different potential"):
        descend(moved, weight=2.0)


@pytest.mark.parametrize("name", ["henon", "horseshoe"])
def test_checkpoint_does_not_change_the_points(name):
    saved = solve(systems.BY_NAME[name](), 1000, checkpoint="run.npz")
    assert len(np.load("run.npz")["sites"]) > 0
    assert torch.equal(saved.points, solved(name).points)


@pytest.mark.slow
def test_checkpoint_does_not_change_the_answer_where_the_step_is_shortened():
    flow, box = tis.Flow(rings), [(-3.5, 3.5)] * 2
    plain, saved = solve(flow, 100, box), solve(flow, 100, box, checkpoint="run.npz")
    assert torch.equal(saved.points, plain.points)
    assert "steep_points" in np.load("run.npz")
    resumed = solve(flow, 100, box, checkpoint="run.npz")
    assert resumed.settings["T"] == plain.settings["T"]
    assert len(resumed.history) == len(saved.history)


def test_checkpoint_refuses_a_tiny_numpy_region_that_the_saved_orbits_run_through():
    def around(x0):
        return lambda x: np.linalg.norm(np.asarray(x) - np.array([x0, 0]), axis=1) < 1e-6

    assert solve(saddle, 10, SQUARE, avoid=around(0.3), checkpoint="run.npz").status == "finite"
    with pytest.raises(ValueError, match="different avoid region"):
        solve(saddle, 10, SQUARE, avoid=around(0.0), checkpoint="run.npz")


def test_checkpoint_of_minimize_resumes_with_an_annealed_or_random_potential():
    # With some draws the descent stalls before its first step, and leaves no history to resume.
    generator = torch.Generator().manual_seed(0)

    def script(subsampled):
        weight = torch.ones(())

        def potential(x):
            rows = torch.randint(50, (9,), generator=generator)
            return weight * (x[rows] if subsampled else x).square().mean()

        cloud, path = tis.PointCloud.sample(SQUARE, 50), f"{subsampled}.npz"
        options = {"callback": lambda *_: weight.mul_(0.5), "checkpoint": path, "progress": False}
        return tis.minimize(saddle, cloud, potential=potential, steps=3, **options)

    for subsampled in False, True:
        first = script(subsampled)
        assert first.history
        assert script(subsampled).history[: len(first.history)] == first.history


@pytest.mark.parametrize("version", [1, 2])
def test_checkpoint_of_any_version_resumes_with_its_points(version):
    stored = ROOT / f"tests/data/checkpoint-v{version}-horseshoe.npz"
    Path("run.npz").write_bytes(stored.read_bytes())
    with np.load(stored) as old:
        points = old["orbits" if version == 1 else "stored"].reshape(-1, 2)[old["sites"]]
        stages = [record["stage"] for record in json.loads(str(old["header"]))["history"]]
    result = solve(systems.Horseshoe(), 1000, checkpoint="run.npz")
    assert result.status == "converged"
    assert [record.stage for record in result.history[: len(stages)]] == stages
    with np.load("run.npz") as new:
        assert new["format_version"] == 2
        pool = torch.from_numpy(new["stored"][new["sites"]])
    # Version 1 had errors of up to 1e-5, and a point may give way to another that is close by.
    distances = torch.cdist(torch.from_numpy(points), pool).amin(1)
    assert distances.median() < 1e-6
    assert distances.max() < result.spacing


@pytest.mark.slow
def test_checkpoint_of_a_killed_run_resumes_to_the_same_cloud():
    code = """
import os, signal, torchinvset as tis
from torchinvset.search.checkpoint import SearchCheckpoint as Checkpoint
save, Checkpoint.due = Checkpoint.save_search, False
def save_and_die(self, search, history):
    save(self, search, history)
    if len(search.pool) > 700:
        os.kill(os.getpid(), signal.SIGKILL)
Checkpoint.save_search = save_and_die
tis.invariant_set(tis.systems.Henon(), [(-2, 2)] * 2, 1000, checkpoint="run.npz", progress=False)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    resumed = solve(systems.Henon(), 1000, checkpoint="run.npz")
    assert torch.equal(resumed.points, solved("henon").points)
    assert [record.stage for record in resumed.history] == [
        r.stage for r in solved("henon").history
    ]
    for f, n, cause in [
        (systems.Henon(1.31), 1000, "different map"),
        (systems.Henon(), 9, "different n"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(f, n, checkpoint="run.npz")


@pytest.mark.parametrize("after", [1, 12, 25])
def test_checkpoint_is_written_at_ctrl_c_and_the_points_so_far_are_true(after, monkeypatch):
    calls, f, add = [], systems.Henon(), Pool.add

    def interrupted(*arguments):  # after the graph has changed, and before the pool has
        calls.append(1)
        if len(calls) == after:
            raise KeyboardInterrupt
        add(*arguments)

    monkeypatch.setattr(Pool, "add", interrupted)
    monkeypatch.setattr(Checkpoint, "due", False)
    result = solve(f, 1000, keep_orbits=True, checkpoint="run.npz")
    assert result.status == "interrupted"
    assert min(1000, len(np.load("run.npz")["sites"])) == len(result.points)
    if after > 1:
        assert gap(result.points, solved("henon").points) < 2 * solved("henon").spacing
        torch.testing.assert_close(f(result.points), result.orbits[:, result.horizon + 1])
    resumed = solve(f, 1000, checkpoint="run.npz")
    assert resumed.status == "converged"
    assert gap(solved("henon").points, resumed.points) < 2 * resumed.spacing
