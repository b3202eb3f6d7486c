"""The command line loses no finished work to a signal, a time limit or a failed write."""

import errno
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import torchinvset as tis
from torchinvset.cli import main

MODEL = """
import os, signal, time, torch
box, calls = [(-1, 2)], []
def step(x, top=1.0, stop=0, by="SIGINT"):
    calls.append(1)
    if len(calls) == stop:
        for _ in range(2):  # `timeout` sends its signal twice
            os.kill(os.getpid(), getattr(signal, by))
    return x + 0.8 * x * (top - x) + 0 * x.cumprod(1)
def swept(x, top=1.0):
    if top == 2:  # a worker gets here only after it has finished top = 1
        open("reached", "w").close()
    if top == 0:
        while "WAIT" in os.environ and not os.path.exists("reached"):
            time.sleep(0.01)
        raise KeyboardInterrupt if os.environ["END"] == "ctrl-c" else ValueError("no such top")
    if top < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return x + 0.8 * x * (top - x)
"""


@pytest.fixture
def model(in_own_folder):
    (path := Path("model.py").resolve()).write_text(MODEL)
    return path


def run(line):
    return main([*line.split(), "-q"])


def in_a_process(line):
    command = [sys.executable, "-m", "torchinvset", *line.split(), "-q"]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def full_folder(monkeypatch):
    """The folder `full` takes empty files, and fails when they are flushed, as a quota does."""
    Path("full").mkdir()
    replace = os.replace

    def unless_full(source, target):
        if Path(target).parent.name == "full":
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_full)


@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGHUP", marks=pytest.mark.slow)])
def test_run_saves_the_cloud_and_the_checkpoint_at_a_request_to_stop(name, model):
    flags = f"--param stop=2000 --param by={name} --out x.npz --checkpoint c.npz"
    done = in_a_process(f"run {model}:step {flags}")
    assert done.returncode == 130
    assert "interrupted" in done.stdout
    assert len(tis.load("x.npz").points) > 0
    assert (
        tis.invariant_set(
            lambda x: x + 0.8 * x * (1 - x), [(-1, 2)], checkpoint="c.npz", progress=False
        ).status
        == "converged"
    )


def test_run_puts_an_unfinished_result_beside_a_finished_one(model, capsys):
    assert run(f"run {model}:step -n 50 --out x.npz --plot x.png") == 0
    finished = {path: path.read_bytes() for path in Path().glob("x.*")}
    calls = len(sys.modules["_user_model"].calls)
    assert run(f"run {model}:step --param stop={calls + 40} --out x.npz --plot x.png") == 130
    assert {path: path.read_bytes() for path in finished} == finished
    assert tis.load("x.interrupted.npz").status == "interrupted"
    assert Path("x.interrupted.png").exists()
    assert "x.interrupted.npz" in capsys.readouterr().err
    assert run("cover henon --max-seconds 0 --out x.npz") == 130
    assert tis.load("x.interrupted-2.npz").status == "interrupted"


@pytest.mark.parametrize("flags", ["--out full/x.npz", "--plot full/x.png"])
def test_run_names_a_file_that_it_cannot_write_prints_the_summary_and_keeps_a_copy(
    flags, full_folder, capsys
):
    assert run(f"run henon -n 100 {flags}") == 2
    printed = capsys.readouterr()
    assert "converged" in printed.out
    assert f"cannot write {flags.split()[1]}: No space left" in printed.err
    assert len(tis.load(re.search(r"kept in (\S+)", printed.err)[1]).points) == 100
    assert not os.listdir("full")


def test_follow_keeps_a_copy_of_a_sweep_that_it_cannot_write(full_folder, capsys):
    assert run("follow connecting-1d --sweep a=0.7,0.8 -n 30 --out full/s.npz") == 2
    assert tis.load_sweep(re.search(r"kept in (\S+)", capsys.readouterr().err)[1])[0] == [0.7, 0.8]


def test_run_finishes_a_write_before_it_obeys_a_signal(monkeypatch):
    fsync = os.fsync
    tis.invariant_set(tis.systems.Henon(), n=100, progress=False)  # so that the cache is filled
    monkeypatch.setattr(os, "fsync", lambda file: signal.raise_signal(signal.SIGINT) or fsync(file))
    assert run("run henon -n 100 --out x.npz") == 130
    assert tis.load("x.npz").status == "converged"


@pytest.mark.parametrize(("end", "code"), [("ctrl-c", 130), ("error", 2)])
def test_follow_keeps_its_values_and_the_earlier_sweep_when_it_is_broken_off(
    end, code, model, monkeypatch
):
    monkeypatch.setenv("END", end)
    assert run(f"follow {model}:swept --sweep top=0.5,0.6,0.7 -n 30 --out s.npz") == 0
    assert run(f"follow {model}:swept --sweep top=0.9,1,0,0.8 -n 30 --out s.npz") == code
    assert tis.load_sweep("s.npz")[0] == [0.5, 0.6, 0.7]
    with pytest.warns(UserWarning, match="did not finish"):
        values, results = tis.load_sweep("s.interrupted.npz")
    assert [v for v, r in zip(values, results, strict=True) if r.status == "converged"] == [0.9, 1]
    assert sorted(map(str, Path().glob("s.*"))) == ["s.interrupted.npz", "s.npz"]


@pytest.mark.slow
def test_follow_has_written_its_first_value_when_it_is_killed(model):
    done = in_a_process(f"follow {model}:swept --sweep top=1,-1 -n 30 --out s.npz")
    assert done.returncode == -signal.SIGKILL
    with pytest.warns(UserWarning, match="did not finish"):
        assert tis.load_sweep("s.npz")[0] == [1]


@pytest.mark.slow
def test_follow_keeps_the_later_values_when_one_fails_on_a_worker(model, monkeypatch):
    monkeypatch.setenv("END", "error")
    monkeypatch.setenv("WAIT", "1")
    assert run(f"follow {model}:swept --sweep top=0,1,2 -n 30 --out s.npz --scheduler 2") == 2
    with pytest.warns(UserWarning, match="did not finish"):
        assert tis.load_sweep("s.npz")[0][0] == 1
