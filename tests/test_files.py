import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from support import ROOT, descend, gap, rows, solve, solved

import torchinvset as tis
from torchinvset import systems
from torchinvset.files.points import starting_points
from torchinvset.runs.checkpoint import Checkpoint
from torchinvset.search.pool import Pool

TABLE = rows((0.5, -0.001), (12.25, 3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: solved("kaplan-yorke"),
        lambda: descend(systems.Henon(), steps=3),
        lambda: solve(lambda x: x + 3, box=[(0, 1)]),
    ],
)
def test_a_result_comes_back_whole(make):
    (result := make()).save("result.npz")
    for name, value in vars(tis.load("result.npz")).items():
        own = getattr(result, name)
        assert torch.equal(value, own) if isinstance(own, torch.Tensor) else value == own
    assert (np.load("result.npz")["points"] == result.points.numpy()).all()


def test_the_settings_reproduce_the_run():
    solve(systems.Henon(), 40, seed=5).save("result.npz")
    saved = tis.load("result.npz")
    again = solve(
        systems.Henon(), box=saved.box, **{k: saved.settings[k] for k in ("n", "seed", "horizon")}
    )
    assert saved.settings["map"] == "Henon(a=1.3, b=0.3)"
    assert torch.equal(again.points, saved.points)


def test_files_of_format_one_always_open():
    result = tis.load(ROOT / "tests/data/result-v1.npz")
    assert (result.status, result.orbits.shape, result.settings["n"]) == (
        "converged",
        (8, 25, 2),
        8,
    )
    torch.testing.assert_close(systems.Henon()(result.points), result.orbits[:, 13])
    values, results = tis.load_sweep(ROOT / "tests/data/sweep-v1.npz")
    assert (values, [len(r.points) for r in results]) == ([1.2, 1.3], [8, 8])
    Path("run.npz").write_bytes((ROOT / "tests/data/checkpoint-v1.npz").read_bytes())
    assert solve(systems.Linear(), 8, checkpoint="run.npz").status == "finite"


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_any_version_resumes_with_its_points(version):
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


@pytest.mark.parametrize("name", ["out.csv", "out.mat", "out.npz"])
def test_every_output_is_a_start(name):
    (result := solved("henon")).save(name)
    assert torch.equal(starting_points(name, 2), result.points)
    assert name != "out.mat" or loadmat(name)["status"][0] == "converged"


def test_damaged_foreign_and_newer_files_are_told_apart():
    solved("henon").save("good.npz")
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:5000])
    Path("text.npz").write_text("1,2")
    np.savez("foreign.npz", points=np.zeros(3))
    np.savez("newer.npz", **dict(np.load("good.npz")) | {"format_version": 99})
    for name, cause in {
        "cut": "truncated",
        "text": "not an .npz",
        "foreign": "not written by",
        "newer": "Upgrade",
    }.items():
        with pytest.raises(ValueError, match=cause):
            tis.load(f"{name}.npz")


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    Path("out.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        solved("henon").save("out.npz")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"out.npz": "old"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.001\n12.25,3",
        "x,y\r\n0.5, -0.001,\r\n\r\n12.25, 3,\r\n,,\r\n",
        "Hénon run 3, a = 1.4\n\nx;y\n0,5;-0,001\n12,25;3\n",
        "# made by sim.f90\n  5.0D-1  -1.0d-3 ! first\n% more\n 1.225E+01 3.\n",
        '"x"\t"y"\n"0,5"\t"-0,001"\n"12,25"\t"3"\n',
        "t,x,y\n0,0.5,-0.001\n1,12.25,3\n",
        ",0,1\n0,0.5,-0.001\n1,12.25,3\n",
        "0,5 -0,001\n12,25 3\n",
        "y,,x,remark\n-0.001,,0.5,first\n3,,12.25\n",
        "0.5|-1e-3\n12.25|3\n",
    ],
)
def test_tables_read_alike(text, encoding):
    Path("start.csv").write_bytes(text.encode(encoding))
    assert torch.equal(starting_points("start.csv", 2), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5,1,5\n2,5,3,5\n", "line 1: 4 columns"),
        ("1,234;2\n5;6\n", "line 1: '1,234' is ambiguous"),
        ("1,2\n3\n5,6\n", "line 2: 1 values"),
        ("x,y\n1,2\n3,oops\n5,6\n", "line 3: 'oops'"),
        ("1.5,2.5x\n3,4\n", "line 1: '2.5x'"),
        ("x,y\n#DIV/0!,1\n3,4\n", "line 2: '#DIV/0!'"),
        ("nan,1\n3,4\n", "line 1: 'nan'"),
        ("\n", "no numbers"),
        ("x0,x1\n1.5,\n2.5,\n", "1 columns"),
    ],
)
def test_a_doubtful_table_names_the_line(text, message):
    Path("start.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        starting_points("start.csv", 2)


@pytest.mark.slow
def test_a_start_leads_to_a_piece_that_no_search_could_see():
    spot = torch.full((6,), 0.3, dtype=torch.float64)

    def f(x):
        return torch.where(
            (x - spot).norm(dim=1, keepdim=True) < 1e-3, spot + 2 * (x - spot), x + 5
        )

    np.save("start.npy", spot[None].numpy() + 1e-5)
    assert solve(f, 10, [(-1, 1)] * 6).status == "empty"
    for start in "start.npy", spot[None] + 1e-5:
        torch.testing.assert_close(solve(f, 10, [(-1, 1)] * 6, start=start).points, spot[None])


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_cloud():
    code = """
import os, signal, torchinvset as tis
from torchinvset.runs.checkpoint import Checkpoint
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
def test_ctrl_c_gives_true_points_so_far_and_writes_the_checkpoint(after, monkeypatch):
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
