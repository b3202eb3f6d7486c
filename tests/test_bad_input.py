"""Input that would give a wrong answer, or an obscure error, and the settings of real programs."""

import csv
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import descend, rows, solve, solved, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.files.points import starting_points

SQUARE = [(-1, 1)] * 2


def rarely_noisy(share):
    return lambda x: x / 2 + 0.1 * (torch.rand(len(x), 1) < share)


def noisy_in_a_corner(x):
    return x / 2 + 0.1 * torch.randn_like(x) * (x.amin(1, keepdim=True) > 0.9)


def sometimes_undefined(x):
    return (x / 2).where(torch.rand(len(x), 1) > 0.1, torch.nan)


def remembering():
    last = torch.zeros(10**6, 2, dtype=torch.float64)

    def f(x):
        images = x / 2 + last[: len(x)] / 4
        last[: len(x)] = x
        return images

    return f


def counting(calls):
    counter = itertools.count()
    return lambda x: x / 2 + 0.1 * (next(counter) > calls) + 0 * x.cumprod(1)


def keeping_its_batch():
    kept = {}
    return lambda x: x / 2 + 0 * kept.setdefault("first", x)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rarely_noisy(0.1),
        lambda: rarely_noisy(0.001),
        lambda: noisy_in_a_corner,
        lambda: sometimes_undefined,
        lambda: tis.Flow(lambda x: -rarely_noisy(0.1)(x), 1),
        remembering,
        lambda: counting(30),
        keeping_its_batch,
    ],
)
def test_a_function_that_is_random_or_has_a_state_is_refused(make):
    torch.manual_seed(0)
    with pytest.raises(ValueError, match="state"):
        solve(make(), 10, SQUARE)


def test_a_function_that_mixes_a_few_rows_is_refused():
    def every_tenth(x):
        return x / 2 + 0.2 * (torch.arange(len(x)) % 10 == 0)[:, None]

    with pytest.raises(ValueError, match="row by row"):
        solve(every_tenth, 10, SQUARE)


def test_a_random_region_is_refused():
    with pytest.raises(ValueError, match="avoid is random"):
        solve(torch.sin, 10, SQUARE, avoid=lambda x: torch.rand(len(x)) < 0.1)


def test_noise_of_size_zero_and_a_harmless_state_are_taken():
    calls = []
    result = solve(lambda x: calls.append(1) or x / 2 + 0 * torch.randn_like(x), 10, SQUARE)
    assert result.status == "finite"


@pytest.mark.parametrize(
    "arrays",
    [
        {"format_version": 1},
        {"format_version": 7},
        {"format_version": "2.1"},
        {"format_version": [1, 0]},
        {"format_version": 1, "kind": "mesh", "header": "columns: x y"},
        {"format_version": 1, "kind": "result", "header": "[1, 2]"},
        {"format_version": 1, "kind": 3, "header": {"a": 1}},
    ],
)
def test_another_programs_format_version_is_not_taken_for_ours(arrays):
    np.savez("theirs.npz", points=np.zeros((3, 2)), **arrays)
    for read in tis.load, tis.load_sweep, lambda path: solve(systems.Henon(), checkpoint=path):
        with pytest.raises(ValueError, match="not written by torchinvset"):
            read("theirs.npz")


def test_a_box_whose_distances_overflow_is_refused_and_a_vast_one_works():
    def job(size):
        return (lambda x: x / 2), [(-size, size)] * 2

    for compute in (
        lambda f, box: solve(f, 10, box),
        lambda f, box: descend(f, 10, box),
        lambda f, box: tis.manifold(f, box, [0, 0], "stable"),
        lambda f, box: tis.InvarianceEnergy(f, box=box)(uniform(5, 2)),
    ):
        with pytest.raises(ValueError, match=r"1e\+160, past the limit .* rescale"):
            compute(*job(1e160))
    f, box = job(1e150)
    assert solve(f, 10, box).status == "finite"
    with pytest.raises(ValueError, match="float32"):
        solve(f, 10, box, dtype=torch.float32)


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\na,0.5,-1\nb,2.25,3\nTotal,2.75,2\n",
        "t;x;y\n0;0,5;-1\n1;2,25;3\nGrand total:;2,75;2\nMean;1,375;1\n",
        "x,y\n0.5,-1\n2.25,3\nSUM,2\n",
        ",x,y\n0,0.5,-1\n1,2.25,3\nmin,0.5,-1\nmax,2.25,3\n",
        "kind,x,y\nmin,0.5,-1\nsaddle,2.25,3\n",
        "kind,x,y\nmin,0.5,-1\nmedian,2.25,3\nTotal (2),2.75,2\n",
        "0.5,-1\n2.25,3\n2.8,2,Overall total\n",
        "Total 2.75 2\n0.5 -1\n2.25 3\n",
    ],
)
def test_a_row_that_sums_up_the_table_is_not_a_point(text):
    Path("start.csv").write_text(text)
    assert torch.equal(starting_points("start.csv", 2), rows((0.5, -1), (2.25, 3)))


def test_a_total_with_no_known_label_is_questioned():
    Path("start.csv").write_text("a,0.5,-1\nb,2.25,3\nGesamt,2.75,2\n")
    with pytest.raises(ValueError, match="line 3: these are the sums"):
        starting_points("start.csv", 2)
    Path("start.csv").write_text("a,0.5,-1\nb,2.25,3\nMean,1.4,1\n")
    with pytest.raises(ValueError, match="line 3: 'Mean' could name a point"):
        starting_points("start.csv", 2)
    for text in "0,0\n0.5,0\n0,0.5\n0.5,0.5\n", "0.1,0.2\n0.2,0.4\n0.3,0.6\n":
        Path("start.csv").write_text(text)
        assert len(starting_points("start.csv", 2)) == text.count("\n")


@pytest.mark.parametrize("names", [["=1+1", "-y"], ["@x", "+1"], ["'=a", "=a"], [" =b", "c"]])
def test_axis_names_stay_text_in_a_csv_and_read_back(names):
    result = solve(lambda x: x / 2 + x.new_tensor([0.1, 0.2]), 5, tis.Box(SQUARE, names=names))
    result.save("out.csv")
    header = next(csv.reader(Path("out.csv").read_text().splitlines()))
    assert not any(cell.strip()[0] in "=+-@" for cell in header)
    assert torch.equal(starting_points("out.csv", 2, tuple(names[::-1])), result.points.flip(1))


def test_jobs_work_in_inference_mode_and_leave_nothing_behind_that_does_not():
    code = """
import torch, torchinvset as tis
f, flow = tis.systems.Henon(), tis.Flow.from_scipy(lambda t, y: [y[1], -y[0] - y[1]])
with torch.inference_mode():
    first = tis.invariant_set(f, f.box, 100, progress=False)
    assert len(tis.equilibria(flow, f.box, progress=False)) == 1
    cloud = tis.PointCloud.sample(f.box, 50)
    result = tis.minimize(f, cloud, steps=5, progress=False)
assert first.settings["kernels"] == "compiled" and torch.equal(cloud.points, result.points)
assert result.history[-1].energy < result.history[0].energy
assert torch.equal(tis.invariant_set(f, f.box, 100, progress=False).points, first.points)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_mac_never_loads_a_second_openmp(monkeypatch):
    expected = solved("henon").spacing
    monkeypatch.setattr(sys, "platform", "darwin")
    for name in "pykdtree", "pykdtree.kdtree":
        monkeypatch.setitem(sys.modules, name, None)  # so that importing it fails
    assert solve(systems.Henon(), 1000).spacing == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("line", ["run --help", "systems"])
def test_the_command_line_prints_in_windows_encoding(line):
    command = [sys.executable, "-m", "torchinvset", *line.split()]
    settings = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, env=settings, capture_output=True, encoding="cp1252")
    assert done.returncode == 0
    assert ("first delta" in done.stdout or "->" in done.stdout) and "\\u" not in done.stdout
