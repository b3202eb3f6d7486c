"""Stiff fields, against SciPy's Radau and against what is known of their sets."""

import math

import pytest
import torch
import torch.nn.functional as F
from scipy.integrate import solve_ivp
from support import columns, defects, gap, rows, solve, uniform

import torchinvset as tis


def robertson(a, b, c):
    return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b


def oregonator(x, y, z):
    return 77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)


def van_der_pol(x, v):
    return v, 1000 * (1 - x * x) * v - x


def field(rule):
    return lambda p: columns(*rule(*p.unbind(-1)))


def radau(rule, start, time):
    found = solve_ivp(lambda t, p: rule(*p), (0, time), start, "Radau", rtol=1e-9, atol=1e-15)
    return torch.from_numpy(found.y.T.copy())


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
    found = tis.Flow(field(rule), time)(rows(start))[0]
    torch.testing.assert_close(
        found, radau(rule, start, time)[-1], rtol=2e-5, atol=1e-10 * (time > 1e9)
    )


def test_a_trajectory_gets_its_scheme_whatever_its_batch():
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
def test_the_heat_equation_decays_mode_by_mode(method, T):
    size, step = 60, math.pi / 61
    waves = torch.arange(1.0, size + 1).double()
    modes, rates = (waves[:, None] * waves * step).sin(), (2 * (waves * step / 2).sin() / step) ** 2
    sign, amounts = math.copysign(3, T), uniform(3, size)
    f = tis.Flow(lambda u: sign * F.pad(u, (1, 1)).diff(n=2) / step**2, T, method=method)
    expected = (amounts * (-0.9 * rates).exp()) @ modes
    torch.testing.assert_close(f(amounts @ modes), expected, rtol=0, atol=1e-7)


def test_a_forced_stiff_field_follows_its_forcing():
    f = tis.Flow(lambda t, x: 1e6 * (t.sin() - x) + t.cos(), 2, forced=True)
    torch.testing.assert_close(f(uniform(3, 1)), rows(*[(math.sin(2),)] * 3), rtol=0, atol=1e-7)


def test_gradients_pass_through_the_implicit_scheme():
    rate = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    x = rows((0.5, 3)).requires_grad_()
    f = tis.Flow(lambda p: columns(-rate * p[:, 0], 1e6 * (p[:, 0] ** 2 - p[:, 1])), 1)
    by_start, by_rate = torch.autograd.grad(f(x)[0, 1], [x, rate])
    torch.testing.assert_close(by_start, rows((math.exp(-1.4), 0)), rtol=0, atol=1e-5)
    assert by_rate == pytest.approx(-0.5 * math.exp(-1.4), abs=1e-5)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="semilinear"):
        tis.Flow(torch.neg, 1, method="Radau")


def test_a_disk_under_a_fast_axis_is_filled():
    def rule(x, y, z):
        growth = 1 - x * x - y * y
        return growth * x - y, growth * y + x, 1e6 * (x * x - z)

    f = tis.Flow(field(rule), 0.5)
    result = solve(f, 300, [(-1.5, 1.5)] * 3, keep_orbits=True)
    x, y, z = result.points.T
    assert (result.status, "implicit" in result.settings["kernels"]) == ("converged", True)
    assert (z - x * x).abs().max() < 1e-5
    assert x.hypot(y).max() < 1 + 1e-6
    assert result.dimension() > 1.7
    assert defects(f, result).max() < 1e-8


def test_a_field_that_is_stiff_only_in_a_corner_changes_its_scheme():
    def rule(x, y):
        return 1 - x, -y * (1 + 1e7 * (-200 * (x - 1) ** 2).exp())

    result = solve(tis.Flow(field(rule), 1), 10, [(-9, 2), (-1, 1)])
    assert (result.status, "implicit" in result.settings["kernels"]) == ("finite", True)
    assert gap(rows((1, 0)), result.points) < 1e-6


@pytest.mark.slow
def test_van_der_pol_has_its_cycle_and_all_inside():
    result = solve(tis.Flow(field(van_der_pol), 20), 500, [(-2.5, 2.5), (-1500, 1500)])
    cycle, scale = radau(van_der_pol, (2, 0), 1700), rows(2.5, 1500)
    assert result.status == "converged"
    assert "backward" in result.message
    assert gap(torch.cat([cycle, cycle * rows(1, 0.5)]) / scale, result.points / scale) < 0.08
    # On a jump v = 1000·(x − x³/3 + 2/3), to within a few units.
    x, v = (result.points * result.points[:, 1:].sign()).T
    assert (v < 1000 * (x - x**3 / 3 + 2 / 3) + 15).all()


@pytest.mark.slow
def test_the_oregonator_has_its_cycle_and_admits_what_is_missing():
    box = [(0, 1.3e5), (0, 2000), (0, 3.5e4)]
    result, scale = solve(tis.Flow(field(oregonator), 10), 300, box), rows(1.3e5, 2000, 3.5e4)
    assert result.status == "incomplete"
    assert "equilibrium repels" in result.message
    cycle = radau(oregonator, radau(oregonator, (1, 2, 3), 100)[-1].tolist(), 310)
    assert gap(cycle / scale, result.points / scale) < 0.03
