"""Traced functions have the values and the derivatives that torch gives."""

import pytest
import torch
import torch.nn.functional as F
from example_systems import MATRIX, writes_into_slices
from support import inner, uniform

from torchinvset.kernels import scan
from torchinvset.kernels.scan import CompiledScan, Spans, Step
from torchinvset.kernels.tracing import tangents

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
def test_trace_gives_the_images_and_the_jacobians_of_autograd(name, either_kernel):
    f, x = inner(FUNCTIONS[name], [(-1, 1)] * 2), uniform(101, 2)
    assert f.engine_description == "compiled"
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
def test_tangents_of_large_linear_operations_are_those_of_autograd(name, either_kernel):
    def step(state, item):
        x, way = item.chunk(2, 1)
        image = LARGE[name](x)
        return Step(state, torch.cat([image, tangents(image, x, way[..., None])[..., 0]], 1))

    items, spans = uniform(50, 48), Spans.packed(torch.tensor([1, 2] * 10 + [20]))
    outputs = torch.empty_like(items)
    CompiledScan(step, items[:1, :0], items[:1], hot=True)(items[:21, :0], items, outputs, spans)
    expected = torch.autograd.functional.jvp(LARGE[name], *items.chunk(2, 1))
    torch.testing.assert_close(outputs, torch.cat(expected, 1), rtol=1e-11, atol=1e-11)
