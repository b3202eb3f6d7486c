"""KeOps' own GPU kernels, built by g++ and run through the pretend driver."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]


def test_keops_gpu_kernels_find_the_true_neighbours_and_leave_the_caller_alone():
    script = Path(__file__).with_name("keops_on_pretend_gpu.py")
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
