"""Which work goes to the GPU. The tests use a pretend device, and a real one if there is one."""

import pytest
import torch
from support import columns, on_cpu_and_gpu, solve, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation import gpu_offload
from torchinvset.kernels.cuda import driver as cuda_driver
from torchinvset.orbits.paths import simulated

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("fresh_device_checks"),
]


def untraced(f):
    """The same function with a branch on a value, which keeps it from being traced."""
    return lambda x: f(x) if x.sum().item() != 0.123 else x


def stiff(x):
    return columns(x[:, 1], -2000 * (x[:, 1] + x[:, 0] ** 3))


@pytest.mark.parametrize(
    ("f", "box", "kind"),
    [
        (systems.Henon(), systems.Henon().box, "fused kernels"),
        (systems.Lorenz(), systems.Lorenz().box, "fused kernels"),
        pytest.param(tis.Flow(stiff, 0.5), [(-1, 1)] * 2, "fused kernels", marks=pytest.mark.slow),
        (untraced(systems.Henon()), systems.Henon().box, "tensors"),
        (tis.Flow(untraced(lambda x: -x.flip(1) * x), 0.3), [(-1, 1)] * 2, "tensors"),
    ],
    ids=["map", "flow", "stiff flow", "untraced map", "untraced flow"],
)
def test_inner_map_sends_large_batches_to_the_device_and_gets_the_same_values(f, box, kind, gpu):
    here, there = on_cpu_and_gpu(f, box, gpu)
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


def test_inner_map_does_not_use_a_device_that_rounds_coarsely(gpu):
    f = untraced(lambda x: x.float().double() / 3 if x.is_cuda else x / 3)
    there, points = on_cpu_and_gpu(f, [(-1, 1)] * 2, gpu)[1], uniform(20_000, 2)
    with pytest.warns(UserWarning, match="tensors are not used"):
        assert torch.equal(there(points), points / 3)


@pytest.mark.parametrize("home", ["cpu", "cuda"])
@pytest.mark.parametrize("as_field", [False, True])
def test_inner_map_takes_a_function_that_closes_over_a_matrix_on_either_device(
    home, as_field, gpu, monkeypatch
):
    monkeypatch.setattr(gpu_offload, "_LAUNCH_WORK", 100)
    matrix = torch.tensor([[0.5, 0.1], [0.0, -0.3]], dtype=torch.float64, device=home)

    def f(x):
        images = torch.zeros(len(x), 2, dtype=x.dtype, device=home)
        images[:] = x @ matrix
        return images - x

    f = tis.Flow(untraced(f), 1) if as_field else untraced(f)
    here, there = on_cpu_and_gpu(f, [(-1, 1)] * 2, gpu)
    points, slopes = uniform(300, 2), matrix.cpu() - torch.eye(2)
    for g in here, there:
        torch.testing.assert_close(
            g(points), points @ (slopes.matrix_exp() if as_field else slopes)
        )
    assert there.gpu.evaluations == 300


@pytest.mark.parametrize("only", ["cpu", "cuda"])
def test_invariant_set_and_minimize_take_a_map_that_runs_on_one_device_only(only, gpu):
    def f(x):
        if x.device.type != only:
            raise NotImplementedError("no kernel here")
        return x / 2 + 0.25

    result = solve(f, 10, [(-1, 1)], device=gpu)
    assert result.points.is_cuda and result.points.item() == pytest.approx(0.5)
    cloud = tis.PointCloud.sample([(-1, 1)], 10, device=gpu)
    assert (tis.minimize(f, cloud, progress=False).points - 0.5).abs().max() < 1e-4


def test_inner_map_delays_a_slow_compilation_until_the_run_has_repaid_it(pretend):
    cuda_driver.loaded.cache_clear()
    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 32), torch.nn.Tanh()]
    flow = tis.Flow(torch.nn.Sequential(*layers, torch.nn.Linear(32, 3)), 0.5)
    here, there = on_cpu_and_gpu(flow, [(-1, 1)] * 3, torch.device("cuda"))
    there(points := uniform(1000, 3))
    assert not pretend.sources
    engine = there.gpu.beside(there._engine)
    engine.operations += there._engine.compiling_work("images")
    torch.testing.assert_close(there(points), here(points))
    assert there.gpu.used == {"fused kernels"}


def test_inner_map_builds_no_kernel_whose_stacks_would_fill_the_card(pretend):
    f = systems.Lorenz96(40)
    here, there = on_cpu_and_gpu(f, f.box, torch.device("cuda"))
    torch.testing.assert_close(there(points := uniform(1000, 40) / 2), here(points))
    assert not pretend.sources
    assert there.gpu.used == {"tensors"}
