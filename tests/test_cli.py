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


@pytest.fixture(autouse=True)
def model(in_own_folder):
    Path("$my_^model$.py").write_text(MODEL)


def run(line):
    try:
        return main(line.replace("MODEL", "$my_^model$.py").split())
    except SystemExit as stop:
        return stop.code


def test_the_main_job_prints_only_its_summary():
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
def test_a_users_own_file(flags, high):
    assert run(f"run MODEL:{flags} --box -1:2 -n 1e2 --out x.csv --plot x.png --dimension") == 0
    assert np.loadtxt("x.csv", skiprows=1).max() == pytest.approx(high, abs=0.02)


def test_the_papers_method():
    flags = "--init halton --lennard-jones 5 --weight 0.1 --local-delta --steps 4 -n 50"
    assert run(f"run disk --method energy {flags} --out d.npz --plot-history d.png") == 0
    result = tis.load("d.npz")
    assert result.settings["potential"] == "LennardJones(m=5, p=1, weight=0.1, local=True)"
    assert run("run disk --method energy --start d.npz --steps 4 --out e.npz") == 0
    assert tis.load("e.npz").points.shape == (50, 2)


def test_ctrl_c_saves_the_cloud():
    assert run("run MODEL:impatient --box=-1:2 --out x.npz") == 130
    assert tis.load("x.npz").status == "interrupted"


def test_a_closed_pipe_does_not_cost_the_files(monkeypatch):
    def closed(text):
        raise BrokenPipeError

    monkeypatch.setattr(sys.stdout, "write", closed)
    run("run linear --out x.npz --plot x.png")
    assert tis.load("x.npz").status == "finite"
    assert Path("x.png").exists()


def test_a_sweep():
    assert run("follow connecting-1d --sweep a=0.7:0.8:3 -n 30 --out s.npz --animate s.gif") == 0
    values, results = tis.load_sweep("s.npz")
    assert values == pytest.approx([0.7, 0.75, 0.8])
    assert results[2].settings["map"] == "Connecting1D(a=0.8)"
    assert Image.open("s.gif").n_frames == 3


def test_what_is_inside():
    assert run("periodic horseshoe --period 3 --out p.csv --plot p.png") == 0
    assert sorted(np.genfromtxt("p.csv", names=True, delimiter=",")["period"]) == [1, 1] + [3] * 6
    assert run("morse product --levels 6 --out m.npz --plot m.png") == 0
    assert set(np.load("m.npz")["piece"]) == {0, 1, 2, 3}
    assert run("cover product --levels 4 --out c.mat --plot c.svg --overlay m.npz") == 0


@pytest.mark.slow
def test_doctor_tries_the_fused_kernels(gpu):
    assert doctor._fuse(str(gpu))


@pytest.mark.slow
def test_doctor_and_systems(capsys):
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
def test_a_mistake_is_one_line(line, cause, capsys):
    assert run(line) == 2
    printed = capsys.readouterr().err
    assert cause in printed
    assert printed.count("\n") == 1
