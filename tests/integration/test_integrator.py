"""The integrator agrees with exact solutions and with SciPy on fields that are not stiff."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp
from support import columns, descend, rows, solve, uniform

import torchinvset as tis
from torchinvset import systems


def quarter_turn(p):
    return columns(-p[:, 1], p[:, 0])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
@pytest.mark.parametrize("T", [0.01, -2, 20])
def test_flow_integrates_a_rotation_exactly(T, dtype, tolerance, device):
    x = uniform(50, 2).to(device, dtype)
    expected = math.cos(T) * x + math.sin(T) * quarter_turn(x)
    torch.testing.assert_close(tis.Flow(quarter_turn, T)(x), expected, atol=tolerance, rtol=0)


def test_flow_agrees_with_scipy_on_duffing():
    def field(t, p):
        return p[1], p[0] - p[0] ** 3 - 0.15 * p[1] + 0.2 * math.cos(t)

    expected = solve_ivp(field, (0, math.tau), (0.3, 0.9), rtol=1e-11, atol=1e-12).y[:, -1]
    assert systems.Duffing()(rows((0.3, 0.9)))[0].numpy() == pytest.approx(expected, abs=1e-6)


def test_flow_is_accurate_whatever_the_units_and_the_origin():
    scale, f, x = rows(1e-6, 1e3, 1), systems.Lorenz(), 10 * uniform(20, 3)
    shift = rows(0, 0, 1e6)
    rescaled = tis.Flow(lambda p: f.field((p - shift) / scale) * scale, f.T)
    torch.testing.assert_close(
        (rescaled(x * scale + shift) - shift) / scale, f(x), atol=1e-6, rtol=0
    )


def test_flow_crosses_a_discontinuity_of_the_field():
    f, x = tis.Flow(lambda p: 2 + p.sign(), 1), -uniform(200, 1).abs()
    torch.testing.assert_close(f(x), 3 * (1 + x), atol=1e-6, rtol=0)


def test_flow_gives_nan_for_a_blow_up_and_the_other_points_are_right():
    x = rows((-3,), (0.5,), (1.5,), (40,))
    expected = rows((-0.75,), (1,), (math.nan,), (math.nan,))
    torch.testing.assert_close(tis.Flow(torch.square, 1)(x), expected, equal_nan=True)
    f, box = tis.Flow(lambda x: x * x - 1, 2), [(-3, 3)]
    for points in (
        solve(f, 100, box).points,
        tis.cover(f, box, 9).centers,
        descend(f, 50, box).points,
    ):
        assert 0.9 < points.abs().max() < 1.05
