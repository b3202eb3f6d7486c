"""The CUDA path: on a pretend device everywhere, and on a real one where there is one."""

import ctypes
import ctypes.util
import os
import subprocess
import sys

import pytest
import torch
from pretend_gpu import driver
from support import columns, defects, gap, solve, solved, uniform

import torchinvset as tis
from torchinvset import neighbors, systems
from torchinvset.evaluation import gpu_offload
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.kernels import scan
from torchinvset.kernels.cuda import driver as cuda_driver
from torchinvset.kernels.cuda import nvrtc
from torchinvset.kernels.scan import CompiledScan, Scan, Spans, Step
from torchinvset.models.units import Units
from torchinvset.neighbors import Neighbors, keops, keops_setup
from torchinvset.orbits import dense_step
from torchinvset.orbits.paths import simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MATRIX = uniform(16, 16) / 4


@pytest.fixture(autouse=True)
def with_no_verdicts_kept():
    yield
    dense_step._fuses.cache_clear()
    keops._fault.cache_clear()


def every_operation(state, item):
    x = item @ MATRIX.to(item) + state
    mixed = x.sin() * x.exp() / (2 + x.tanh()) - x.abs().sqrt() + (x.abs() + 1) ** x.cos()
    mixed = mixed.where(x > 0, torch.atan2(x, item).erf() + (3 * x).round() - (x + 9).log())
    output = (1 / (x * 0)).nan_to_num(1, 2, 3) + mixed
    return Step(mixed / 4, output, x[:, 0] + state[:, 1] < 2, item[:, 0] > 0.95)


def untraced(f):
    return lambda x: f(x) if x.sum().item() != 0.123 else x


def stiff(x):
    return columns(x[:, 1], -2000 * (x[:, 1] + x[:, 0] ** 3))


def both_sides(f, box, gpu):
    return [
        InnerMap(f, Units(tis.Box(box), side, torch.float64)) for side in (torch.device("cpu"), gpu)
    ]


@pytest.mark.parametrize("direction", [1, -1])
def test_a_fused_scan_equals_the_tensors(gpu, direction):
    counts = torch.arange(150) % 7
    states, items = uniform(150, 16) / 4, uniform(16, int(counts.sum()), seed=1).T
    fused = CompiledScan(every_operation, states[:1], items[:1]).on(gpu)
    found = []
    for run, side in (Scan(every_operation), "cpu"), (fused, gpu):
        tables = [states.to(side, copy=True), items.to(side), torch.zeros_like(items, device=side)]
        taken = run(*tables, Spans.packed(counts.to(side)), direction)
        found.append([each.cpu() for each in (tables[0], tables[2], taken)])
    assert (found[0][2] < counts).any()  # some sequences stopped early
    torch.testing.assert_close(found[1], found[0], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("f", "box", "kind"),
    [
        (systems.Henon(), systems.Henon().box, "fused kernels"),
        (systems.Lorenz(), systems.Lorenz().box, "fused kernels"),
        (tis.Flow(stiff, 0.5), [(-1, 1)] * 2, "fused kernels"),
        (untraced(systems.Henon()), systems.Henon().box, "tensors"),
        (tis.Flow(untraced(lambda x: -x.flip(1) * x), 0.3), [(-1, 1)] * 2, "tensors"),
    ],
    ids=["map", "flow", "stiff flow", "untraced map", "untraced flow"],
)
def test_large_batches_go_to_the_device_and_come_back_the_same(f, box, kind, gpu):
    here, there = both_sides(f, box, gpu)
    points = uniform(1000 if here.integrates else 12_000, here.dim) / 2
    there(points[:50])
    assert there.gpu.evaluations == 0
    for job in (
        lambda g: g(points),
        lambda g: g.jacobians(points),
        lambda g: simulated(g, points, 3)[0].values,
    ):
        before = there.gpu.evaluations
        torch.testing.assert_close(job(there), job(here), rtol=1e-5, atol=1e-5)
        assert there.gpu.evaluations >= before + len(points)
    assert there.gpu.used == {kind}


@pytest.mark.slow
def test_a_small_search_makes_few_launches_and_its_kernels_compile_for_real_gpus(pretend):
    cuda_driver.loaded.cache_clear()
    dense_step._passes.cache_clear()
    result = solve(f := systems.Henon(), 1000, device="cuda", keep_orbits=True)
    assert 0 < pretend.fused_launches < pretend.launches < 20_000
    assert result.status == "converged"
    assert result.points.is_cuda and result.error.is_cuda and result.orbits.is_cuda
    assert gap(solved("henon").points, result.points) <= 2 * result.spacing
    result.orbits = result.orbits.cpu()
    assert defects(f, result).max() < 1e-9
    both_sides(f := systems.Lorenz(), f.box, torch.device("cuda"))[1].jacobians(uniform(999, 3))
    CompiledScan(every_operation, MATRIX[:1], MATRIX[:1]).on(torch.device("cuda"))
    assert len(pretend.sources) == 8  # the map's three, the solver's three, and those two
    if sys.platform == "linux":
        for source in pretend.sources:
            assert b".entry scan" in nvrtc.compiled(source, "compute_75")
        assert nvrtc.device_code(pretend.sources[-1], 86).startswith(b"\x7fELF")
        assert b".entry scan" in nvrtc.device_code(pretend.sources[-1], 990)  # a future GPU
        with pytest.raises(nvrtc.NoKernel, match="undefined"):
            nvrtc.compiled("__global__ void scan() { nonsense(); }", "sm_86")


@pytest.mark.parametrize("fault", ["wrong", "absent"])
def test_a_faulty_kernel_is_replaced_with_a_warning(fault, pretend, monkeypatch):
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


def test_a_device_that_rounds_coarsely_is_not_used(gpu):
    f = untraced(lambda x: x.float().double() / 3 if x.is_cuda else x / 3)
    there, points = both_sides(f, [(-1, 1)] * 2, gpu)[1], uniform(20_000, 2)
    with pytest.warns(UserWarning, match="tensors are not used"):
        assert torch.equal(there(points), points / 3)


@pytest.mark.parametrize("home", ["cpu", "cuda"])
@pytest.mark.parametrize("as_field", [False, True])
def test_a_function_may_close_over_a_matrix_on_either_side(home, as_field, gpu, monkeypatch):
    monkeypatch.setattr(gpu_offload, "_LAUNCH", 100)
    matrix = torch.tensor([[0.5, 0.1], [0.0, -0.3]], dtype=torch.float64, device=home)

    def f(x):
        images = torch.zeros(len(x), 2, dtype=x.dtype, device=home)
        images[:] = x @ matrix
        return images - x

    f = tis.Flow(untraced(f), 1) if as_field else untraced(f)
    here, there = both_sides(f, [(-1, 1)] * 2, gpu)
    points, slopes = uniform(300, 2), matrix.cpu() - torch.eye(2)
    for g in here, there:
        torch.testing.assert_close(
            g(points), points @ (slopes.matrix_exp() if as_field else slopes)
        )
    assert there.gpu.evaluations == 300


@pytest.mark.parametrize("only", ["cpu", "cuda"])
def test_a_map_that_runs_on_one_side_only(only, gpu):
    def f(x):
        if x.device.type != only:
            raise NotImplementedError("no kernel here")
        return x / 2 + 0.25

    result = solve(f, 10, [(-1, 1)], device=gpu)
    assert result.points.is_cuda and result.points.item() == pytest.approx(0.5)
    cloud = tis.PointCloud.sample([(-1, 1)], 10, device=gpu)
    assert (tis.minimize(f, cloud, progress=False).points - 0.5).abs().max() < 1e-4


@pytest.mark.slow
def test_every_job_runs_where_the_module_is(gpu):
    f = systems.Henon().to(gpu)
    (result,) = tis.follow(lambda value: f, [0], f.box, 100, progress=False)
    assert result.points.is_cuda and result.settings["device_evaluations"] > 0
    found = tis.periodic_points(f, f.box, 2)
    assert found.points.is_cuda and found.multipliers.is_cuda and len(found) == 4
    cells = tis.cover(f, f.box, 10)
    assert torch.equal(cells.centers, tis.cover(systems.Henon(), f.box, 10).centers)


def test_only_large_batches_of_queries_go_to_keops(gpu, monkeypatch):
    sizes, query = [], keops.KeOpsIndex.query
    monkeypatch.setattr(neighbors, "_GPU_QUERIES", 1000)
    monkeypatch.setattr(keops.KeOpsIndex, "query", lambda *a: sizes.append(len(a[1])) or query(*a))
    points, queries = uniform(700, 2), uniform(600, 2, seed=1)
    for some in queries[:100], queries:
        found = Neighbors("auto", (), gpu).nearest(points, some)[1]
        assert torch.equal(found, torch.cdist(some, points).argmin(1))
    assert sizes == [600]


def test_without_keops_on_the_gpu_a_tree_serves(pretend, monkeypatch):
    monkeypatch.setattr(keops, "keops_session", keops_setup.keops_session)
    monkeypatch.setattr(keops_setup._load() and sys.modules["pykeops"].config, "gpu_available", 0)
    points = uniform(40_000, 2).cuda()
    with pytest.warns(UserWarning, match="LD_LIBRARY_PATH"):
        assert Neighbors().nearest(points, points)[0].max() == 0


def test_keops_can_link_with_a_library_that_has_no_plain_name(tmp_path, monkeypatch):
    """As pip's libnvrtc.so.12."""
    if sys.platform != "linux":
        pytest.skip("pip has NVRTC only for Linux")
    names = {"nvrtc": nvrtc.library()._name, "cuda": driver()._name}
    monkeypatch.setattr(ctypes.util, "find_library", names.get)
    code = "extern int nvrtcVersion(), cuInit(); int main() { return nvrtcVersion() + cuInit(); }"
    command = ["g++", "-xc", "-", "-o", "linked", "-lnvrtc", "-lcuda"]
    paths = {"LIBRARY_PATH": str(keops_setup._link_names(tmp_path))}
    subprocess.run(command, input=code.encode(), env=os.environ | paths, check=True)


def test_the_keops_cache_is_named_by_the_gpus(pretend):
    assert "[86]" in keops_setup._gpus()


def test_a_kernel_that_is_slow_to_compile_waits_until_the_run_has_repaid_it(pretend):
    cuda_driver.loaded.cache_clear()
    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 32), torch.nn.Tanh()]
    flow = tis.Flow(torch.nn.Sequential(*layers, torch.nn.Linear(32, 3)), 0.5)
    here, there = both_sides(flow, [(-1, 1)] * 3, torch.device("cuda"))
    there(points := uniform(1000, 3))
    assert not pretend.sources
    engine = there.gpu.beside(there._engine)
    engine.operations += there._engine.compiling_work("images")
    torch.testing.assert_close(there(points), here(points))
    assert there.gpu.used == {"fused kernels"}


def test_a_kernel_whose_stacks_would_fill_the_card_is_not_built(pretend):
    f = systems.Lorenz96(40)
    here, there = both_sides(f, f.box, torch.device("cuda"))
    torch.testing.assert_close(there(points := uniform(1000, 40) / 2), here(points))
    assert not pretend.sources
    assert there.gpu.used == {"tensors"}


def test_windows_libraries_are_sought_by_their_own_names(tmp_path, monkeypatch):
    (dll := tmp_path / "bin" / "nvrtc64_120_0.dll").parent.mkdir()
    dll.touch()
    monkeypatch.setenv("CUDA_PATH", str(tmp_path))
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ctypes, "CDLL", lambda name: name)
    assert nvrtc.library.__wrapped__() == str(dll)
    assert cuda_driver.library.__wrapped__() == "nvcuda.dll"


@pytest.mark.slow
def test_a_failed_keops_build_shows_the_compilers_words(tmp_path):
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
