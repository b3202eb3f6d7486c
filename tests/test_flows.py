import math

import pytest
import torch
from scipy.integrate import solve_ivp
from support import (
    attractor,
    columns,
    defects,
    descend,
    disk_sample,
    farthest_first_gap,
    gap,
    rows,
    solve,
    solved,
    uniform,
)  # fmt: skip

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units
from torchinvset.orbits.paths import Paths
from torchinvset.search.cycle_arcs import _floquet


def rotation(p):
    return columns(-p[:, 1], p[:, 0])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
@pytest.mark.parametrize("T", [0.01, -2, 20])
def test_a_rotation_is_exact(T, dtype, tolerance, device):
    x = uniform(50, 2).to(device, dtype)
    expected = math.cos(T) * x + math.sin(T) * rotation(x)
    torch.testing.assert_close(tis.Flow(rotation, T)(x), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: columns(t.cos() - x[:, 0], t.cos() - x[:, 1]),
        lambda t, x: t.cos() - x,
        lambda t, x: math.cos(t) - x,
    ],
)
def test_time_may_be_used_in_any_way(field):
    def steady(t):
        return (math.cos(t) + math.sin(t)) / 2

    x = uniform(2, 2)
    expected = steady(4) + (x - steady(1)) * math.exp(-3)
    torch.testing.assert_close(
        tis.Flow(field, 3, forced=True, t0=1)(x), expected, atol=1e-7, rtol=0
    )


def test_duffing_agrees_with_scipy():
    def field(t, p):
        return p[1], p[0] - p[0] ** 3 - 0.15 * p[1] + 0.2 * math.cos(t)

    expected = solve_ivp(field, (0, math.tau), (0.3, 0.9), rtol=1e-11, atol=1e-12).y[:, -1]
    assert systems.Duffing()(rows((0.3, 0.9)))[0].numpy() == pytest.approx(expected, abs=1e-6)


def test_accuracy_needs_neither_units_nor_an_origin():
    scale, f, x = rows(1e-6, 1e3, 1), systems.Lorenz(), 10 * uniform(20, 3)
    shift = rows(0, 0, 1e6)
    rescaled = tis.Flow(lambda p: f.field((p - shift) / scale) * scale, f.T)
    torch.testing.assert_close(
        (rescaled(x * scale + shift) - shift) / scale, f(x), atol=1e-6, rtol=0
    )


def test_gradients():
    assert torch.autograd.gradcheck(systems.Lorenz(), uniform(2, 3).requires_grad_())


def test_a_jump_of_the_field_is_crossed():
    f, x = tis.Flow(lambda p: 2 + p.sign(), 1), -uniform(200, 1).abs()
    torch.testing.assert_close(f(x), 3 * (1 + x), atol=1e-6, rtol=0)


def test_a_blow_up_has_left_and_the_rest_is_right():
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


def test_a_field_too_stiff_for_the_chosen_method_is_an_error():
    f = tis.Flow(lambda x: -1e6 * x, 1, max_steps=50, method="explicit")
    for run in (lambda: f(rows((1,))), lambda: solve(f, 10, [(-1, 1)])):
        with pytest.raises(RuntimeError, match="max_steps"):
            run()


@pytest.mark.parametrize(("T", "unevenness"), [(0.5, 1.4), (0.02, 1.7)])
def test_the_radial_flow_fills_its_disk_however_short_the_time(T, unevenness):
    result, sample = solve(systems.Radial(T), 500), disk_sample(3, 200)
    assert result.status == "converged"
    assert result.points.norm(dim=1).max() < 3 + 1e-3
    assert gap(sample, result.points) <= unevenness * farthest_first_gap(sample, 500)


@pytest.mark.parametrize("rate", [0.5, 4])
def test_a_cycle_keeps_its_rate_if_that_swamps_the_multiplier_along_it(rate):
    def field(points):
        x, y = points.unbind(-1)
        growth = rate / 2 * (x * x + y * y - 1)
        return columns(growth * x - y, growth * y + x)

    f = InnerMap(
        tis.Flow(field, math.pi / 32),
        Units(tis.Box([(-2, 2)] * 2), torch.device("cpu"), torch.float64),
    )
    angles = torch.linspace(0, 2 * math.pi, 65, dtype=torch.float64)
    circle = Paths.of(columns(angles.cos(), angles.sin())[None] / 2)
    efolding, neutral = _floquet(f, circle, rows(1))
    assert efolding[0, 0].item() == pytest.approx(32 / math.pi / rate, rel=1e-3)
    assert not neutral.any()


def test_a_fast_slow_system_gives_its_slow_connection():
    f = tis.Flow(lambda p: columns(p[:, 0] * (1 - p[:, 0]), 300 * (p[:, 0] ** 2 - p[:, 1])), 0.5)
    result = solve(f, 200, [(-1, 2), (-1, 3)])
    x, y = result.points.T
    assert result.status == "converged"
    assert (y - x**2).abs().max() < 2e-3
    assert gap(torch.linspace(0, 1, 500)[:, None], x[:, None]) < 0.01


@pytest.mark.parametrize("r", [20, 28])
def test_lorenz_has_its_equilibria_and_its_attractor(r):
    f, c = systems.Lorenz(r=r), math.sqrt(8 / 3 * (r - 1))
    result = solve(f, 500, keep_orbits=True)
    assert result.status == "converged"
    assert gap(rows((0, 0, 0), (c, c, r - 1), (-c, -c, r - 1)), result.points) <= result.spacing
    assert gap(attractor(f, uniform(300, 3) + 9, 40, 40), result.points) <= 2 * result.spacing
    assert defects(f, result).max() <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_an_unstable_cycle_close_to_a_stable_one_is_found(seed):
    def morris_lecar(p):
        v, n = p.unbind(-1)
        current = (
            90 - 2 * (v + 60) - 8 * n * (v + 84) - 2.2 * (1 + ((v + 1.2) / 18).tanh()) * (v - 120)
        )
        return columns(
            current / 20, 0.04 * ((1 + ((v - 2) / 30).tanh()) / 2 - n) * ((v - 2) / 60).cosh()
        )

    result = solve(tis.Flow(morris_lecar, 10), 300, [(-80, 60), (0, 0.6)], seed=seed)
    assert result.status == "converged"
    assert result.dimension() > 1.6  # the two cycles bound filled regions


@pytest.mark.slow
def test_the_spirals_of_a_damped_pendulum_lose_energy_from_the_saddles_on():
    f = tis.Flow(lambda p: columns(p[:, 1], -0.2 * p[:, 1] - p[:, 0].sin()), 0.5)
    result = solve(f, 500, [(-4, 4), (-3, 3)], keep_orbits=True)
    spiral = attractor(tis.Flow(f.field, 0.1), rows((math.pi - 1e-6, -0.905e-6)), 0, 500)
    assert result.status == "converged"
    assert (result.points[:, 1] ** 2 / 2 - result.points[:, 0].cos()).max() < 1 + 1e-6
    assert gap(torch.cat([spiral, -spiral]), result.points) < 1.5 * result.spacing
    assert defects(f, result).max() <= 1e-9


@pytest.mark.slow
def test_duffing_covers_its_simulation():
    result = solved("duffing", 200)
    assert result.status == "converged"
    assert (
        gap(attractor(systems.Duffing(), uniform(100, 2), 30, 5), result.points)
        <= 2 * result.spacing
    )
