"""The arguments of `Flow`, its gradients, and fields in SciPy's form."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp
from support import columns, uniform

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: columns(t.cos() - x[:, 0], t.cos() - x[:, 1]),
        lambda t, x: t.cos() - x,
        lambda t, x: math.cos(t) - x,
    ],
)
def test_flow_lets_a_forced_field_use_the_time_in_any_way(field):
    def steady(t):
        return (math.cos(t) + math.sin(t)) / 2

    x = uniform(2, 2)
    expected = steady(4) + (x - steady(1)) * math.exp(-3)
    torch.testing.assert_close(
        tis.Flow(field, 3, forced=True, t0=1)(x), expected, atol=1e-7, rtol=0
    )


def test_flow_has_the_right_gradients():
    assert torch.autograd.gradcheck(systems.Lorenz(), uniform(2, 3).requires_grad_())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("forced", [False, True])
def test_from_scipy_has_the_flow_that_scipy_finds(forced):
    def fun(t, y, damping, force):
        return [y[1], y[0] - y[0] ** 3 - damping * y[1] + force * (math.cos(t) if t > 0 else 1)]

    args, starts = (0.2, 0.3 * forced), uniform(5, 2)
    ends = tis.Flow.from_scipy(fun, 2, args=args, forced=forced)(starts)
    for start, end in zip(starts.numpy(), ends.numpy(), strict=True):
        expected = solve_ivp(fun, (0, 2), start, args=args, rtol=1e-11, atol=1e-12).y[:, -1]
        assert end == pytest.approx(expected, abs=1e-6)


def test_flow_refuses_an_unknown_method():
    with pytest.raises(ValueError, match="semilinear"):
        tis.Flow(torch.neg, 1, method="Radau")
