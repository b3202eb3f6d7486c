"""Building and loading CUDA kernels, and what happens when that fails."""

import ctypes
import ctypes.util
import sys

import pytest
import torch
from example_systems import MIXING, every_operation
from support import defects, gap, on_cpu_and_gpu, solve, solved, uniform

from torchinvset import systems
from torchinvset.kernels import scan
from torchinvset.kernels.cuda import driver as cuda_driver
from torchinvset.kernels.cuda import nvrtc
from torchinvset.kernels.scan import CompiledScan
from torchinvset.orbits import dense_step

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("fresh_device_checks"),
]


@pytest.mark.slow
def test_invariant_set_makes_few_launches_and_its_kernels_compile_for_real_gpus(pretend):
    cuda_driver.loaded.cache_clear()
    dense_step._passes.cache_clear()
    result = solve(f := systems.Henon(), 1000, device="cuda", keep_orbits=True)
    assert 0 < pretend.fused_launches < pretend.launches < 20_000
    assert result.status == "converged"
    assert result.points.is_cuda and result.error.is_cuda and result.orbits.is_cuda
    assert gap(solved("henon").points, result.points) <= 2 * result.spacing
    result.orbits = result.orbits.cpu()
    assert defects(f, result).max() < 1e-9
    on_cpu_and_gpu(f := systems.Lorenz(), f.box, torch.device("cuda"))[1].jacobians(uniform(999, 3))
    CompiledScan(every_operation, MIXING[:1], MIXING[:1]).on(torch.device("cuda"))
    assert len(pretend.sources) == 8  # three for the map, three for the solver, two from above
    if sys.platform == "linux":
        for source in pretend.sources:
            assert b".entry scan" in nvrtc.compiled(source, "compute_75")
        assert nvrtc.device_code(pretend.sources[-1], 86).startswith(b"\x7fELF")
        assert b".entry scan" in nvrtc.device_code(pretend.sources[-1], 990)  # a future GPU
        with pytest.raises(nvrtc.NoKernel, match="undefined"):
            nvrtc.compiled("__global__ void scan() { nonsense(); }", "sm_86")


@pytest.mark.parametrize("fault", ["wrong", "absent"])
def test_invariant_set_replaces_a_faulty_kernel_and_warns(fault, pretend, monkeypatch):
    def source(*arguments, right=scan.cuda_source):
        if fault == "absent":
            raise nvrtc.NoKernel("libnvrtc was not found")
        return right(*arguments).replace("output_column] = ", "output_column] = 1e-3 + ")

    dense_step._passes.cache_clear()
    monkeypatch.setattr(scan, "cuda_source", source)
    with pytest.warns(UserWarning, match="other values|libnvrtc") as caught:
        result = solve(systems.Henon(), 1000, device="cuda")
    dense_step._passes.cache_clear()
    assert {str(each.message).split(" are ")[0] for each in caught} == {
        "fused kernels",
        "fused orbit solves",
    }
    assert (result.status, result.settings["device_kernels"]) == ("converged", "tensors")
    assert gap(solved("henon").points, result.points) <= 2 * result.spacing


def test_library_is_sought_by_its_windows_name_on_windows(tmp_path, monkeypatch):
    (dll := tmp_path / "bin" / "nvrtc64_120_0.dll").parent.mkdir()
    dll.touch()
    monkeypatch.setenv("CUDA_PATH", str(tmp_path))
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ctypes, "CDLL", lambda name: name)
    assert nvrtc.library.__wrapped__() == str(dll)
    assert cuda_driver.library.__wrapped__() == "nvcuda.dll"
