"""Traced and compiled functions against torch itself."""

import math

import pytest
import torch
import torch.nn.functional as F
from support import columns, rows, solve, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.evaluation.tensor_engine import Engine
from torchinvset.kernels import scan
from torchinvset.kernels.cpu import machine_code
from torchinvset.kernels.scan import CompiledScan, Scan, Spans, Step
from torchinvset.kernels.tracing import tangents
from torchinvset.models.units import Units

MATRIX = rows((1, 2), (-3, 1))


def inner(f, box=None):
    return InnerMap(f, Units(tis.Box(box or f.box), torch.device("cpu"), torch.float64))


def writes_into_slices(p):
    v = torch.zeros_like(p)
    v[:, 0], v[:, 1] = p[:, 1].abs() ** 1.5, torch.where(p[:, 0] > 0, p[:, 0], 0) - p.norm(dim=1)
    return v.mul_(0.5)


UNARY = """sin cos tan sinh cosh tanh asin acos atan asinh atanh exp expm1 log1p erf sigmoid relu
abs sign floor ceil round trunc frac reciprocal square exp2 neg""".split()  # noqa: SIM905
FUNCTIONS = {name: getattr(torch, name) for name in UNARY} | {
    "activations": lambda p: F.softplus(p) + F.silu(p) * F.gelu(p) - F.elu(p) * F.leaky_relu(p),
    "logarithms": lambda p: (p + 2).log() * (p + 2).log2() + (p + 2).log10() * (p + 3).acosh(),
    "powers": lambda p: (p + 2) ** p.flip(1) + 2**p + (p + 2) ** -3 + (p + 1).sqrt() * p**0,
    "angles": lambda p: p.atan2(p.flip(1)) + p.hypot(p.roll(1, 1)),
    "remainders": lambda p: (3 * p) % 0.7 + (3 * p).fmod(0.7) + p.detach() // 0.3,
    "logic": lambda p: p.where((p > 0.2) & ~(p >= 0.6) | (p < -0.5), -p) + (p <= 0) * p,
    "bounds": lambda p: p.clamp(-0.3, 0.5) + p.maximum(p.flip(1)) + p.amin(1, keepdim=True),
    "sums": lambda p: p * p.sum(1, keepdim=True) + p.prod(1)[:, None] - p.mean(-1, keepdim=True),
    "matrices": lambda p: (p @ MATRIX).tanh() + F.linear(p, MATRIX, MATRIX[0]),
    "einsum": lambda p: torch.einsum("ij,ni,nk->nk", MATRIX, p, p),
    "indices": lambda p: p[:, [1, 0]] * torch.cat([p[:, 1:], p[:, 1:]], 1),
    "slices": writes_into_slices,
}


@pytest.fixture(params=["machine code", "interpreter"])
def either_kernel(request, monkeypatch):
    if request.param == "interpreter":
        monkeypatch.setattr(scan, "_MOST_COMPILED", 0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_kernel_has_the_images_and_the_jacobians_of_autograd(name, either_kernel):
    f, x = inner(FUNCTIONS[name], [(-1, 1)] * 2), uniform(101, 2)
    assert f.path == "compiled"
    outputs = x.new_empty(len(x), 6)
    f.linearize(torch.cat([x, x[:, :1] * 0 + 1], 1), outputs, Spans.packed(torch.tensor([101])))
    expected = torch.autograd.functional.jacobian(lambda p: FUNCTIONS[name](p).sum(0), x)
    torch.testing.assert_close(outputs[:, :2], FUNCTIONS[name](x), rtol=1e-12, atol=1e-13)
    torch.testing.assert_close(
        outputs[:, 2:], expected.transpose(0, 1).flatten(1), rtol=1e-11, atol=1e-12
    )


def burgers(u):
    k = torch.arange(13.0)
    return torch.fft.irfft(-k * k * torch.fft.rfft(u) - 0.5j * k * torch.fft.rfft(u * u), 24)


def ginzburg_landau(p):
    a = torch.complex(*p.chunk(2, 1))
    b = (1 + 2j) * a * a.conj() * a + torch.fft.ifft(a**2) + a.abs() * (1j * a.real).exp() / (3 + a)
    return torch.cat([b.real, b.imag], 1)


def scatters(p):
    result = p.clone()
    result[:, torch.tensor([0, 5, 2])] = p[:, :3] ** 2
    return result


def layer(kind, *sizes, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return kind(*sizes, **options).double().requires_grad_(False)


GRU, RING = (
    layer(torch.nn.GRUCell, 1, 24),
    layer(torch.nn.Conv1d, 1, 1, 3, padding=1, padding_mode="circular"),
)
LARGE = {
    "matrices": lambda p: (p @ uniform(24, 37)).tanh() @ uniform(37, 24, seed=1),
    "fft": burgers,
    "complex": ginzburg_landau,
    "stencil": lambda p: F.pad(p, (1, 1)).diff(n=2) + p.cumsum(1).softmax(1),
    "scatter": scatters,
    "gru": lambda p: GRU(p.new_zeros(len(p), 1), p),
    "convolution": lambda p: RING(p[:, None])[:, 0] * p,
}


@pytest.mark.parametrize("name", LARGE)
def test_large_linear_operations_are_traced_with_their_tangents(name, either_kernel):
    def step(state, item):
        x, way = item.chunk(2, 1)
        image = LARGE[name](x)
        return Step(state, torch.cat([image, tangents(image, x, way[..., None])[..., 0]], 1))

    items, spans = uniform(50, 48), Spans.packed(torch.tensor([1, 2] * 10 + [20]))
    outputs = torch.empty_like(items)
    CompiledScan(step, items[:1, :0], items[:1], hot=True)(items[:21, :0], items, outputs, spans)
    expected = torch.autograd.functional.jvp(LARGE[name], *items.chunk(2, 1))
    torch.testing.assert_close(outputs, torch.cat(expected, 1), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_narrower_processors_get_the_same_numbers(features, monkeypatch):
    if features and "+avx2" not in machine_code._host()[1]:
        pytest.skip("this CPU has no AVX2")
    monkeypatch.setattr(
        scan, "address_of", lambda write: machine_code.address_of(lambda _: write(features))
    )
    f = inner(systems.Ikeda())
    assert f.path == "compiled"
    torch.testing.assert_close(f.jacobians(f.samples[:9]).det(), torch.full((9,), 0.81).double())


FLOWS = [
    systems.Duffing(),
    systems.Radial(),
    tis.Flow(torch.square, 2),
    tis.Flow(writes_into_slices, 0.5),
    tis.Flow(lambda p: (p @ MATRIX).tanh() - p.roll(1, 1).exp() * p.sum(1, keepdim=True).sin(), 1),
]


@pytest.mark.parametrize("flow", FLOWS)
def test_a_compiled_flow_takes_the_steps_of_the_tensor_one(flow):
    f, x = inner(flow, [(-1, 1)] * 2), uniform(500, 2)
    assert f.path == "compiled"
    stays = f(x).abs().amax(1) < 10
    torch.testing.assert_close(f(x)[stays], flow(x[stays]), rtol=1e-6, atol=1e-6)
    assert (f(x) - flow(x)).abs().nanmedian() < 1e-12
    assert f(x)[flow(x).isnan().any(1)].isnan().all()
    some = x[stays][:5]
    expected = torch.autograd.functional.jacobian(lambda p: flow(p).sum(0), some).transpose(0, 1)
    torch.testing.assert_close(f.jacobians(some), expected, rtol=1e-6, atol=1e-7)


def test_the_tangents_of_lorenz_contract_volume_at_its_divergence():
    f = inner(systems.Lorenz())
    volumes = f.jacobians(f.samples).det()
    torch.testing.assert_close(
        volumes, volumes * 0 + math.exp(-0.1 * (11 + 8 / 3)), rtol=1e-6, atol=0
    )


@pytest.mark.parametrize("system", [systems.Henon(), systems.Radial(), systems.StandardMap(0.3)])
def test_both_engines_simulate_alike(system):
    f, counts = inner(system), torch.tensor([0, 1, 4, 2] * 25)
    gaps, spans = 1 + (uniform(int(counts.sum())) > 0).double(), Spans.packed(counts)
    samples, stayed, whole = f.simulate(starts := uniform(100, 2) * 0.9, gaps, spans)
    f._engine = Engine(f._f, f._engine.ode, f.units, f.domain, torch.float64)
    again = f.simulate(starts, gaps, spans)
    reached = torch.cat([part.cumsum(0) for part in gaps.split(counts.tolist())])
    inside = reached <= stayed.repeat_interleave(counts)
    assert inside.sum() > 50
    torch.testing.assert_close(samples[inside], again[0][inside], rtol=0, atol=1e-6)
    assert torch.equal(stayed, again[1])
    assert torch.equal(whole, again[2])


@pytest.mark.parametrize("direction", [1, -1])
def test_a_scan_is_a_running_sum_either_way(direction):
    def step(state, item):
        return Step(state + item, state + item, stop=item[:, 0] > 0.9)

    counts = (uniform(300).abs() * 9).long()
    spans, items = Spans.packed(counts), uniform(int(counts.sum()), 1, seed=1)
    for runner in Scan(step), CompiledScan(step, items[:1], items[:1]):
        outputs = torch.zeros_like(items)
        taken = runner(items.new_zeros(300, 1), items, outputs, spans, direction)
        for part, sums, count in zip(
            items.split(counts.tolist()), outputs.split(counts.tolist()), taken, strict=True
        ):
            part, sums = (each if direction > 0 else each.flip(0) for each in (part, sums))
            assert count == (part[:, 0] <= 0.9).cumprod(0).sum()
            torch.testing.assert_close(sums[:count], part.cumsum(0)[:count])


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    calls, compiled = [], machine_code.compiled
    monkeypatch.setenv("TORCHINVSET_CACHE", str(tmp_path))
    monkeypatch.setattr(machine_code, "_loaded", {})
    monkeypatch.setattr(machine_code, "compiled", lambda text: calls.append(1) or compiled(text))
    return calls


def test_other_parameters_and_other_runs_do_not_compile_again(compilations, tmp_path):
    inner(systems.Lorenz())
    assert len(compilations) == 1
    other = inner(systems.Lorenz(sigma=1, r=0, T=0.3), [(-1, 1)] * 3)
    machine_code._loaded.clear()
    inner(systems.Lorenz())
    assert len(compilations) == 1
    torch.testing.assert_close(other(other.samples), systems.Lorenz(1, 0, T=0.3)(other.samples))


def test_a_damaged_or_unwritable_cache_only_costs_a_compilation(
    compilations, tmp_path, monkeypatch
):
    inner(systems.Henon())
    (file,) = (tmp_path / "kernels").iterdir()
    file.write_bytes(file.read_bytes()[:-50])
    for folder in tmp_path, file / "beneath a file":
        monkeypatch.setenv("TORCHINVSET_CACHE", str(folder))
        machine_code._loaded.clear()
        assert inner(systems.Henon()).path == "compiled"
    assert len(compilations) == 3


def masked(p):
    p = p / 2
    p[p > 5] = 0
    return p


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda p: p / 2 if p.abs().max() < 9 else p, "tensors: the map"),
        (lambda p: p / 2 + 0 * torch.from_numpy(p.numpy()), "NumPy"),
        (lambda p: p.cumprod(1) / 3, "cumprod"),
        (masked, "tensors: the map"),
        (tis.Flow(lambda p: -torch.from_numpy(p.numpy()), 3), "the field is not compiled"),
        (lambda p: tis.Flow(torch.neg, 1)(p) / 2, "around a compiled Flow"),
    ],
)
def test_what_cannot_be_traced_works_on_tensors_and_says_why(f, reason):
    result = solve(f, 10, [(-1, 1)] * 2)
    assert reason in result.settings["kernels"]
    assert result.status == "finite"
    assert result.points.abs().max() < 1e-8


def test_a_flow_that_is_reduced_afterwards_is_not_taken_for_the_flow_itself():
    flow = tis.Flow(lambda p: columns(p[:, 0] * 0 + 1e-3, -p[:, 1]), 1)
    assert inner(flow, [(0, 1)] * 2).continuous
    assert not inner(lambda p: flow(p) % 1000, [(0, 1)] * 2).continuous
