"""The cache of compiled code on disk. Each run is a process of its own, as a user's is."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

#: Runs one of Numba's loops, and prints its answer and how many loops had to be compiled.
LOOP = """
import torch
from numba.core.dispatcher import _FunctionCompiler as Compiler
from torchinvset.orbits.paths import Paths
compiled, compile = [], Compiler.compile
Compiler.compile = lambda self, *rest: compiled.append(self.py_func) or compile(self, *rest)
paths = Paths(torch.arange(6), torch.tensor([3, 3])).cut(1, torch.tensor([1, 2]))
print(paths.values.tolist(), sum("torchinvset" in f.__module__ for f in compiled))
"""
COLD, WARM = "[1, 4, 5] 1\n", "[1, 4, 5] 0\n"
KEOPS = """
import torch, torchinvset as tis
print(float(tis.InvarianceEnergy(lambda x: x / 2, "keops")(torch.eye(2).double())))
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's folders and limits")


def run(code, **settings):
    """Run the code with the test's folder as its home, and no cache variable but those given."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": str(Path.cwd()), **settings}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def files(folder):
    return sorted(path for path in Path(folder).rglob("*") if path.is_file())


def damage(folder):
    """Truncate every second file in the folder, and overwrite part of each of the others."""
    for number, file in enumerate(files(folder)):
        data = file.read_bytes()
        file.write_bytes([data[: len(data) // 2], data[:99] + bytes(99) + data[198:]][number % 2])


@linux
@pytest.mark.slow
def test_cache_is_the_only_folder_that_a_run_writes_and_the_next_run_reads_it():
    shutil.copytree(ROOT / "torchinvset", "site/torchinvset", ignore=lambda *_: ["__pycache__"])
    installed, settings = files("site"), {"PYTHONPATH": "site", "PYTHONDONTWRITEBYTECODE": "1"}
    assert [run(LOOP, **settings) for _ in range(2)] == [COLD, WARM]
    assert files("site") == installed
    assert set(files(".")) - set(installed) == set(files(".cache/torchinvset"))


@pytest.mark.slow
def test_cache_replaces_a_damaged_entry():
    run(LOOP, TORCHINVSET_CACHE="cache")
    damage("cache")
    assert [run(LOOP, TORCHINVSET_CACHE="cache") for _ in range(2)] == [COLD, WARM]


@pytest.mark.slow
def test_cache_keeps_separate_code_for_each_kind_of_processor():
    other = {"NUMBA_CPU_NAME": "generic"}
    runs = [run(LOOP, TORCHINVSET_CACHE="cache", **kind) for kind in ({}, other, {}, other)]
    assert runs == [COLD, COLD, WARM, WARM]


@linux
def test_cache_on_a_full_disk_costs_only_time_and_is_left_tidy():
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert run(full + LOOP, TORCHINVSET_CACHE="cache", PYTHONDONTWRITEBYTECODE="1") == COLD
    assert not files("cache")


@linux
@pytest.mark.slow
def test_cache_keeps_keops_modules_for_any_host_and_survives_damage():
    log = Path("compilations").resolve()
    (compiler := Path("g++").resolve()).write_text(
        f'#!/bin/sh\ncase "$*" in *pykeops_cpp*) echo >> {log};; esac\nexec g++ "$@"\n'
    )
    compiler.chmod(0o755)

    def compilations(code=KEOPS, cache="a cache"):
        log.write_text("")
        assert float(run(code, TORCHINVSET_CACHE=cache, CXX=str(compiler))) == pytest.approx(0.25)
        return len(log.read_text())

    elsewhere = "import os; u = os.uname(); os.uname = lambda: type(u)((u[0], 'other', *u[2:]))"
    assert [compilations(), compilations(elsewhere + KEOPS)] == [1, 0]
    damage("a cache")
    assert [compilations(), compilations(cache="g++/not a folder")] == [1, 1]
