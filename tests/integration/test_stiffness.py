"""The schemes for stiff fields agree with exact solutions and with SciPy's Radau."""

import math

import pytest
import torch
import torch.nn.functional as F
from example_systems import from_formula, oregonator, van_der_pol
from support import columns, radau, rows, solve, uniform

import torchinvset as tis


def robertson(a, b, c):
    return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "start", "time"),
    [
        (robertson, (1, 0, 0), 40),
        (robertson, (1, 0, 0), 1e11),
        (oregonator, (1, 2, 3), 360),
        (van_der_pol, (2, 0), 2000),
    ],
)
def test_flow_agrees_with_radau_in_every_component(rule, start, time):
    found = tis.Flow(from_formula(rule), time)(rows(start))[0]
    torch.testing.assert_close(
        found, radau(rule, start, time)[-1], rtol=2e-5, atol=1e-10 * (time > 1e9)
    )


def test_flow_chooses_each_trajectorys_scheme_whatever_its_batch():
    f = tis.Flow(
        lambda p: columns(p[:, 0] * 0, p[:, 0] * (p[:, 2].cos() - p[:, 1]), 1 + p[:, 2] * 0), 1
    )
    starts = rows((1, 0, 0), (1e7, 0, 0), (30, 1, 2), (1e4, 2, 1))
    assert torch.equal(f(starts), torch.cat([f(start[None]) for start in starts]))
    assert f(starts)[1, 1] == pytest.approx(math.cos(1), abs=1e-6)
    for method, row in ("explicit", 0), ("implicit", 1):
        fixed = tis.Flow(f.field, 1, method=method)
        assert torch.equal(fixed(starts[row, None])[0], f(starts)[row])


@pytest.mark.parametrize("method", ["auto", "implicit", "semilinear"])
@pytest.mark.parametrize("T", [0.3, -0.3])
def test_flow_of_the_heat_equation_decays_mode_by_mode(method, T):
    size, step = 60, math.pi / 61
    waves = torch.arange(1.0, size + 1).double()
    modes, rates = (waves[:, None] * waves * step).sin(), (2 * (waves * step / 2).sin() / step) ** 2
    sign, amounts = math.copysign(3, T), uniform(3, size)
    f = tis.Flow(lambda u: sign * F.pad(u, (1, 1)).diff(n=2) / step**2, T, method=method)
    expected = (amounts * (-0.9 * rates).exp()) @ modes
    torch.testing.assert_close(f(amounts @ modes), expected, rtol=0, atol=1e-7)


def test_flow_of_a_forced_stiff_field_follows_its_forcing():
    f = tis.Flow(lambda t, x: 1e6 * (t.sin() - x) + t.cos(), 2, forced=True)
    torch.testing.assert_close(f(uniform(3, 1)), rows(*[(math.sin(2),)] * 3), rtol=0, atol=1e-7)


def test_flow_passes_gradients_through_the_implicit_scheme():
    rate = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    x = rows((0.5, 3)).requires_grad_()
    f = tis.Flow(lambda p: columns(-rate * p[:, 0], 1e6 * (p[:, 0] ** 2 - p[:, 1])), 1)
    by_start, by_rate = torch.autograd.grad(f(x)[0, 1], [x, rate])
    torch.testing.assert_close(by_start, rows((math.exp(-1.4), 0)), rtol=0, atol=1e-5)
    assert by_rate == pytest.approx(-0.5 * math.exp(-1.4), abs=1e-5)


def test_flow_raises_if_the_field_is_too_stiff_for_the_chosen_method():
    f = tis.Flow(lambda x: -1e6 * x, 1, max_steps=50, method="explicit")
    for run in (lambda: f(rows((1,))), lambda: solve(f, 10, [(-1, 1)])):
        with pytest.raises(RuntimeError, match="max_steps"):
            run()
