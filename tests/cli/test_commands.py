"""Each command does its job, and reports a mistake in one line."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torchinvset as tis
from torchinvset.cli import doctor, main

MODEL = """
import numpy as np, torch
def step(x, rate=0.8): return x + rate * x * (1 - x)
def field(x): return x * (1 - x)
def plain(x): return np.tanh(2 * x)
def flat(x): return x[:, 0]
calls = []
def impatient(x):
    calls.append(1)
    if len(calls) == 25: raise KeyboardInterrupt
    return step(x)
"""
POINT_MODEL = """
import math, torchinvset as tis
box = tis.Box([(-2, 2), (-2, 2)], names=["u", "v"])
def circle(t, y, rate=1):
    growth = rate * (1 - y[0] ** 2 - y[1] ** 2)
    return [growth * y[0] - y[1], growth * y[1] + y[0]]
def spring(p): return p[1], -p[0]
def fold(p): return [p[0] / 2 + 0.5 if p[0] > -1 else 0, math.sin(p[1]) / 2]
def middle(x): return x.norm(dim=-1) < 0.5
def energy(x): return (x * x).sum(-1) - 1
"""


@pytest.fixture(autouse=True)
def model(in_own_folder):
    Path("$my_^model$.py").write_text(MODEL)


def run(line):
    try:
        return main(line.replace("MODEL", "$my_^model$.py").split())
    except SystemExit as stop:
        return stop.code


def test_run_prints_only_its_summary():
    line = "run henon -n 200 --param a=1.4 --out h.npz --plot h.png -q"
    done = subprocess.run(
        [sys.executable, "-m", "torchinvset", *line.split()], capture_output=True, text=True
    )
    result = tis.load("h.npz")
    assert (done.returncode, done.stderr, done.stdout) == (0, "", f"{result}\n")
    assert result.settings["map"] == "Henon(a=1.4, b=0.3)"
    assert Image.open("h.png").width > 500


@pytest.mark.parametrize(
    ("flags", "high"),
    [("step --param rate=0.7", 1), ("field --flow 1", 1), ("plain --numpy", 0.9575)],
)
def test_run_takes_a_map_a_field_or_a_numpy_function_from_a_file(flags, high):
    assert run(f"run MODEL:{flags} --box -1:2 -n 1e2 --out x.csv --plot x.png --dimension") == 0
    assert np.loadtxt("x.csv", skiprows=1).max() == pytest.approx(high, abs=0.02)


def test_run_with_the_energy_method_takes_its_options_and_a_start():
    flags = "--init halton --lennard-jones 5 --weight 0.1 --local-delta --steps 4 -n 50"
    assert run(f"run disk --method energy {flags} --out d.npz --plot-history d.png") == 0
    result = tis.load("d.npz")
    assert result.settings["potential"] == "LennardJones(m=5, p=1, weight=0.1, local=True)"
    assert run("run disk --method energy --start d.npz --steps 4 --out e.npz") == 0
    assert tis.load("e.npz").points.shape == (50, 2)


def test_run_saves_the_cloud_after_ctrl_c():
    assert run("run MODEL:impatient --box=-1:2 --out x.npz") == 130
    assert tis.load("x.npz").status == "interrupted"


def test_run_writes_its_files_though_the_pipe_is_closed(monkeypatch):
    def closed(text):
        raise BrokenPipeError

    monkeypatch.setattr(sys.stdout, "write", closed)
    run("run linear --out x.npz --plot x.png")
    assert tis.load("x.npz").status == "finite"
    assert Path("x.png").exists()


def test_follow_saves_a_sweep_and_its_animation():
    assert run("follow connecting-1d --sweep a=0.7:0.8:3 -n 30 --out s.npz --animate s.gif") == 0
    values, results = tis.load_sweep("s.npz")
    assert values == pytest.approx([0.7, 0.75, 0.8])
    assert results[2].settings["map"] == "Connecting1D(a=0.8)"
    assert Image.open("s.gif").n_frames == 3


def test_periodic_morse_and_cover_write_their_files():
    assert run("periodic horseshoe --period 3 --out p.csv --plot p.png") == 0
    assert sorted(np.genfromtxt("p.csv", names=True, delimiter=",")["period"]) == [1, 1] + [3] * 6
    assert run("morse product --levels 6 --out m.npz --plot m.png") == 0
    assert set(np.load("m.npz")["piece"]) == {0, 1, 2, 3}
    assert run("cover product --levels 4 --out c.mat --plot c.svg --overlay m.npz") == 0


@pytest.mark.slow
def test_doctor_tries_the_fused_kernels(gpu):
    assert doctor._fuse(str(gpu))


@pytest.mark.slow
def test_doctor_and_systems_print_their_reports(capsys):
    assert run("doctor") == run("systems") == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok\n") >= 3
    assert all(name in printed for name in tis.systems.BY_NAME)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run henno", "Did you mean henon"),
        ("run henon --backend faiss", "kdtree"),
        ("run henon -n 0", "at least 1"),
        ("run henon --box=2:-2,0:1", "low must be below"),
        ("run henon --box=0:nan,0:1", "finite"),
        ("run henon --box=0:1", "2 axes"),
        ("run henon --param c=1", "it has a, b"),
        ("run henon --param a=1,4", "a=1.4"),
        ("run henon --device cuda:99", "not available"),
        ("run henon -n 1e7 --out nowhere/x.npz", "does not exist"),
        ("run henon -n 1e7 --plot x.doc", ".png"),
        ("run henon -n 1e7 --plot x.png --axes 0,5", "axes"),
        ("run henon --out x.npz --checkpoint x.npz", "two outputs"),
        ("run henon --steps 5", "--method energy"),
        ("run henon --start none.csv", "does not exist"),
        ("run MODEL:step", "--box"),
        ("run MODEL:stop --box=0:1", "it has step"),
        ("run MODEL:flat --box=0:1", "shape"),
        ("run none.py:step --box=0:1", "does not exist"),
        ("cover henon --levels 40", "GB"),
        ("follow henon --sweep a=1,2 --scheduler 0", "processes"),
        ("follow henon --sweep a=1,2 --scheduler bad://address", "tcp://"),
        ("show MODEL", "not an .npz"),
    ],
)
def test_main_reports_a_mistake_in_one_line(line, cause, capsys):
    assert run(line) == 2
    printed = capsys.readouterr().err
    assert cause in printed
    assert printed.count("\n") == 1


def test_main_chains_commands_through_their_files(capsys):
    for line in [
        "periodic henon-classic --period 1 --out fixed.npz",
        "manifold henon-classic --through -1.131,-0.339 --kind stable -n 50 --out edge.csv",
        "manifold henon-classic --through fixed.npz --kind unstable -n 50 --out out.npz",
        "basins henon-classic --starts edge.csv --overlay out.npz --overlay edge.csv --plot b.svg",
        "measure henon-classic -n 20 --tolerance 0.01 --out measure.npz",
        "show measure.npz --plot measure.html",
    ]:
        assert main(line.split()) == 0, line
    assert tis.load("out.npz").settings["command"].startswith("torchinvset manifold")
    assert "lyapunov" in capsys.readouterr().out
    assert main(["equilibria", "henon"]) == main(["orbits", "duffing", "--longest", "3"]) == 2


@pytest.mark.parametrize("line", ["run --help", pytest.param("systems", marks=pytest.mark.slow)])
def test_main_prints_in_windows_encoding(line):
    command = [sys.executable, "-m", "torchinvset", *line.split()]
    settings = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, env=settings, capture_output=True, encoding="cp1252")
    assert done.returncode == 0
    assert ("first delta" in done.stdout or "->" in done.stdout) and "\\u" not in done.stdout


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("line", "header"),
    [
        ("run m.py:circle --scipy --avoid middle --param rate=2", "u,v"),
        ("run m.py:spring --point --flow --constraint m.py:energy --names a,b", "a,b"),
        ("run m.py:fold --point", "u,v"),
        ("run m.py:circle --scipy --section v=0,down --box=-2:-0.5", "u"),
    ],
)
def test_run_finds_the_unit_circle_of_a_model_written_for_one_point(line, header):
    Path("m.py").write_text(POINT_MODEL)
    assert main([*line.split(), "-n", "30", "--out", "x.csv"]) == 0
    assert Path("x.csv").read_text().startswith(header + "\n")
    points = np.loadtxt("x.csv", delimiter=",", skiprows=1, ndmin=2)
    assert np.linalg.norm(points, axis=1) == pytest.approx(1, abs=1e-6)
