"""Setting KeOps up, its GPU kernels, and what happens where it cannot run."""

import ctypes
import ctypes.util
import json
import os
import subprocess
import sys

import pytest
import torch
from pretend_gpu import driver
from support import ROOT, uniform

from torchinvset import neighbors
from torchinvset.kernels.cuda import nvrtc
from torchinvset.neighbors import Neighbors, keops, keops_setup
from torchinvset.neighbors.blocks import Blocks, candidate_pairs


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
def test_neighbors_sends_only_large_batches_of_queries_to_keops(gpu, monkeypatch):
    sizes, query = [], keops.KeOpsIndex.query
    monkeypatch.setattr(neighbors, "_GPU_QUERIES", 1000)
    monkeypatch.setattr(keops.KeOpsIndex, "query", lambda *a: sizes.append(len(a[1])) or query(*a))
    points, queries = uniform(700, 2), uniform(600, 2, seed=1)
    for some in queries[:100], queries:
        found = Neighbors("auto", (), gpu).nearest(points, some)[1]
        assert torch.equal(found, torch.cdist(some, points).argmin(1))
    assert sizes == [600]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
def test_neighbors_uses_a_tree_if_keops_has_no_gpu(pretend, monkeypatch):
    monkeypatch.setattr(keops, "keops_session", keops_setup.keops_session)
    monkeypatch.setattr(keops_setup._load() and sys.modules["pykeops"].config, "gpu_available", 0)
    points = uniform(40_000, 2).cuda()
    with pytest.warns(UserWarning, match="LD_LIBRARY_PATH"):
        assert Neighbors().nearest(points, points)[0].max() == 0


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
def test_link_names_lets_keops_link_with_a_library_that_has_no_plain_name(tmp_path, monkeypatch):
    """pip installs libnvrtc.so.12 with no libnvrtc.so, which is the name that the linker seeks."""
    if sys.platform != "linux":
        pytest.skip("pip has NVRTC only for Linux")
    names = {"nvrtc": nvrtc.library()._name, "cuda": driver()._name}
    monkeypatch.setattr(ctypes.util, "find_library", names.get)
    code = "extern int nvrtcVersion(), cuInit(); int main() { return nvrtcVersion() + cuInit(); }"
    command = ["g++", "-xc", "-", "-o", "linked", "-lnvrtc", "-lcuda"]
    paths = {"LIBRARY_PATH": str(keops_setup._link_names(tmp_path))}
    subprocess.run(command, input=code.encode(), env=os.environ | paths, check=True)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
def test_keops_cache_is_named_by_the_gpus(pretend):
    assert "[86]" in keops_setup._gpus()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
@pytest.mark.slow
def test_keops_build_that_fails_shows_the_compilers_words(tmp_path):
    compiler = tmp_path / "g++"
    compiler.write_text(
        '#!/bin/sh\ncase "$*" in *-shared*) echo "ld: cannot find -lxyz" >&2; exit 1;; esac\n'
        'exec g++ "$@"\n'
    )
    compiler.chmod(0o755)
    code = "import torch, torchinvset as tis; tis.InvarianceEnergy(abs, 'keops')(torch.eye(2))"
    settings = {"CXX": str(compiler), "TORCHINVSET_CACHE": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True
    )
    assert b"Its compiler said: ld: cannot find -lxyz" in done.stderr
    assert not done.stdout


def test_candidate_pairs_grow_linearly_with_the_points():
    def pairs(n):
        blocks = (Blocks(uniform(n, 2, seed=seed), 64) for seed in (0, 1))
        return len(candidate_pairs(*blocks, 1, torch.inf, ())[0])

    assert pairs(64_000) < 24 * pairs(4000)


@pytest.mark.slow
def test_keops_names_a_missing_compiler_and_the_default_backend_still_runs():
    code = (
        "import torchinvset as t; f = t.systems.Linear()\n"
        "print(t.invariant_set(f, f.box, 5).status); t.invariant_set(f, f.box, 5, backend='keops')"
    )
    env = os.environ | {"CXX": "no-such-compiler"}
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert run.stdout == "finite\n"
    assert "apt-get install g++" in run.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_keops_gpu_kernels_find_the_true_neighbours_and_leave_the_caller_alone():
    script = ROOT / "tests/keops_on_pretend_gpu.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert seen["launches"] >= len(seen["wrong"])
    assert seen["wrong"] == [0] * 6  # in 2 to 300 dimensions
    assert (seen["races"], seen["same context"]) == (0, True)
    # The self-check notices a kernel that is wrong only in many dimensions.
    assert seen["chunked"]["auto"] == 0
    assert "sought on the CPU" in seen["chunked"]["warning"]
    assert "wrong neighbours" in seen["chunked"]["keops"]
