"""`InnerMap` gives a model's images and Jacobians, whether it is compiled or not."""

import math

import pytest
import torch
from example_systems import MATRIX, writes_into_slices
from support import columns, inner, solve, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation.tensor_engine import Engine
from torchinvset.kernels.scan import Spans

FLOWS = [
    systems.Duffing(),
    pytest.param(systems.Radial(), marks=pytest.mark.slow),
    tis.Flow(torch.square, 2),
    tis.Flow(writes_into_slices, 0.5),
    tis.Flow(lambda p: (p @ MATRIX).tanh() - p.roll(1, 1).exp() * p.sum(1, keepdim=True).sin(), 1),
]


@pytest.mark.parametrize("flow", FLOWS)
def test_inner_map_of_a_compiled_flow_takes_the_steps_of_the_tensor_one(flow):
    f, x = inner(flow, [(-1, 1)] * 2), uniform(500, 2)
    assert f.engine_description == "compiled"
    stays = f(x).abs().amax(1) < 10
    torch.testing.assert_close(f(x)[stays], flow(x[stays]), rtol=1e-6, atol=1e-6)
    assert (f(x) - flow(x)).abs().nanmedian() < 1e-12
    assert f(x)[flow(x).isnan().any(1)].isnan().all()
    some = x[stays][:5]
    expected = torch.autograd.functional.jacobian(lambda p: flow(p).sum(0), some).transpose(0, 1)
    torch.testing.assert_close(f.jacobians(some), expected, rtol=1e-6, atol=1e-7)


def test_inner_map_of_lorenz_contracts_volume_at_its_divergence():
    f = inner(systems.Lorenz())
    volumes = f.jacobians(f.samples).det()
    torch.testing.assert_close(
        volumes, volumes * 0 + math.exp(-0.1 * (11 + 8 / 3)), rtol=1e-6, atol=0
    )


@pytest.mark.parametrize("system", [systems.Henon(), systems.Radial(), systems.StandardMap(0.3)])
def test_inner_map_simulates_alike_with_both_engines(system):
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
def test_inner_map_runs_on_tensors_what_cannot_be_traced_and_says_why(f, reason):
    result = solve(f, 10, [(-1, 1)] * 2)
    assert reason in result.settings["kernels"]
    assert result.status == "finite"
    assert result.points.abs().max() < 1e-8


def test_inner_map_does_not_take_a_flow_followed_by_a_modulo_for_the_flow_itself():
    flow = tis.Flow(lambda p: columns(p[:, 0] * 0 + 1e-3, -p[:, 1]), 1)
    assert inner(flow, [(0, 1)] * 2).continuous
    assert not inner(lambda p: flow(p) % 1000, [(0, 1)] * 2).continuous
