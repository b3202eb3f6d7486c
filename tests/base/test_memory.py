"""A job that would pass a limit on memory is refused, or stops itself and says why."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from example_systems import HENON
from support import solve

import torchinvset as tis
from torchinvset import systems


@pytest.fixture
def cgroup(monkeypatch, tmp_path):
    """A function that fakes Linux's files for a process under a limited cgroup, as in Slurm."""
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
def test_memory_limit_of_a_cgroup_refuses_a_job_that_is_too_large(version, cgroup):
    cgroup(version, 5e8)
    for job in (
        lambda: solve(HENON, 10**6),
        lambda: tis.PointCloud.sample(HENON.box, 10**6),
        lambda: tis.cover(systems.Disk(), levels=13),
    ):
        with pytest.raises(ValueError, match=r"limit of 0.5 GB .*cgroup"):
            job()
    assert solve(HENON, 100).status == "converged"


def test_memory_limit_of_a_cgroup_stops_a_job_that_nears_it_and_the_job_saves(cgroup):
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
@pytest.mark.parametrize("flag", ["-v", pytest.param("-d", marks=pytest.mark.slow)])
def test_memory_limit_of_ulimit_refuses_a_job_that_is_too_large(flag):
    line = f"ulimit {flag} 4000000; {sys.executable} -m torchinvset run henon -n 3e6"
    done = subprocess.run(["sh", "-c", line], capture_output=True, text=True, timeout=100)
    assert done.returncode == 2
    assert f"past the limit of 4.1 GB that `ulimit {flag}` sets" in done.stderr


@pytest.mark.parametrize("allocate", [torch.empty, np.empty])
@pytest.mark.parametrize("job", [tis.invariant_set, tis.cover, tis.periodic_points])
def test_memory_error_of_an_allocator_gets_our_message(job, allocate):
    def greedy(x):
        allocate(2**50 if len(x) > 500 else 1)
        return HENON(x) + 0 * x.cumprod(1)

    with pytest.raises(MemoryError, match=r"ran out of memory, at the limit of .* fewer") as caught:
        job(greedy, HENON.box)
    assert isinstance(caught.value, RuntimeError)
