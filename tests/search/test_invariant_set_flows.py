"""`invariant_set` on flows, stiff ones included."""

import math

import pytest
import torch
from example_systems import (
    NEURON,
    NEURON_BOX,
    from_formula,
    limit_cycle,
    morris_lecar,
    oregonator,
    van_der_pol,
)
from scipy.integrate import solve_ivp
from support import (
    attractor,
    columns,
    defects,
    disk_sample,
    farthest_first_gap,
    gap,
    radau,
    rows,
    solve,
    solved,
    uniform,
)

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize(("T", "unevenness"), [(0.5, 1.4), (0.02, 1.7)])
def test_invariant_set_fills_the_radial_flows_disk_however_short_the_step(T, unevenness):
    result, sample = solve(systems.Radial(T), 500), disk_sample(3, 200)
    assert result.status == "converged"
    assert result.points.norm(dim=1).max() < 3 + 1e-3
    assert gap(sample, result.points) <= unevenness * farthest_first_gap(sample, 500)


def test_invariant_set_finds_the_slow_connection_of_a_fast_slow_system():
    f = tis.Flow(lambda p: columns(p[:, 0] * (1 - p[:, 0]), 300 * (p[:, 0] ** 2 - p[:, 1])), 0.5)
    result = solve(f, 200, [(-1, 2), (-1, 3)])
    x, y = result.points.T
    assert result.status == "converged"
    assert (y - x**2).abs().max() < 2e-3
    assert gap(torch.linspace(0, 1, 500)[:, None], x[:, None]) < 0.01


@pytest.mark.parametrize("r", [pytest.param(20, marks=pytest.mark.slow), 28])
def test_invariant_set_holds_the_equilibria_and_the_attractor_of_lorenz(r):
    f, c = systems.Lorenz(r=r), math.sqrt(8 / 3 * (r - 1))
    result = solve(f, 500, keep_orbits=True)
    assert result.status == "converged"
    assert gap(rows((0, 0, 0), (c, c, r - 1), (-c, -c, r - 1)), result.points) <= result.spacing
    assert gap(attractor(f, uniform(300, 3) + 9, 40, 40), result.points) <= 2 * result.spacing
    assert defects(f, result).max() <= 1e-9


@pytest.mark.slow
def test_invariant_set_holds_the_spirals_from_the_saddles_of_a_damped_pendulum():
    f = tis.Flow(lambda p: columns(p[:, 1], -0.2 * p[:, 1] - p[:, 0].sin()), 0.5)
    result = solve(f, 500, [(-4, 4), (-3, 3)], keep_orbits=True)
    spiral = attractor(tis.Flow(f.field, 0.1), rows((math.pi - 1e-6, -0.905e-6)), 0, 500)
    assert result.status == "converged"
    assert (result.points[:, 1] ** 2 / 2 - result.points[:, 0].cos()).max() < 1 + 1e-6
    assert gap(torch.cat([spiral, -spiral]), result.points) < 1.5 * result.spacing
    assert defects(f, result).max() <= 1e-9


@pytest.mark.slow
def test_invariant_set_covers_a_simulation_of_duffing():
    result = solved("duffing", 200)
    assert result.status == "converged"
    assert (
        gap(attractor(systems.Duffing(), uniform(100, 2), 30, 5), result.points)
        <= 2 * result.spacing
    )


def test_invariant_set_fills_a_disk_under_a_fast_axis():
    def rule(x, y, z):
        growth = 1 - x * x - y * y
        return growth * x - y, growth * y + x, 1e6 * (x * x - z)

    f = tis.Flow(from_formula(rule), 0.5)
    result = solve(f, 300, [(-1.5, 1.5)] * 3, keep_orbits=True)
    x, y, z = result.points.T
    assert (result.status, "implicit" in result.settings["kernels"]) == ("converged", True)
    assert (z - x * x).abs().max() < 1e-5
    assert x.hypot(y).max() < 1 + 1e-6
    assert result.dimension() > 1.7
    assert defects(f, result).max() < 1e-8


def test_invariant_set_changes_the_scheme_for_a_field_that_is_stiff_only_in_a_corner():
    def rule(x, y):
        return 1 - x, -y * (1 + 1e7 * (-200 * (x - 1) ** 2).exp())

    result = solve(tis.Flow(from_formula(rule), 1), 10, [(-9, 2), (-1, 1)])
    assert (result.status, "implicit" in result.settings["kernels"]) == ("finite", True)
    assert gap(rows((1, 0)), result.points) < 1e-6


@pytest.mark.slow
def test_invariant_set_holds_the_cycle_of_van_der_pol_and_all_inside():
    result = solve(tis.Flow(from_formula(van_der_pol), 20), 500, [(-2.5, 2.5), (-1500, 1500)])
    cycle, scale = radau(van_der_pol, (2, 0), 1700), rows(2.5, 1500)
    assert result.status == "converged"
    assert "backward" in result.message
    assert gap(torch.cat([cycle, cycle * rows(1, 0.5)]) / scale, result.points / scale) < 0.08
    # On the fast part of the cycle, v = 1000·(x − x³/3 + 2/3), to within a few units.
    x, v = (result.points * result.points[:, 1:].sign()).T
    assert (v < 1000 * (x - x**3 / 3 + 2 / 3) + 15).all()


@pytest.mark.slow
def test_invariant_set_holds_the_oregonators_cycle_and_says_what_is_missing():
    box = [(0, 1.3e5), (0, 2000), (0, 3.5e4)]
    result, scale = (
        solve(tis.Flow(from_formula(oregonator), 10), 300, box),
        rows(1.3e5, 2000, 3.5e4),
    )
    assert result.status == "incomplete"
    assert "equilibrium repels" in result.message
    cycle = radau(oregonator, radau(oregonator, (1, 2, 3), 100)[-1].tolist(), 310)
    assert gap(cycle / scale, result.points / scale) < 0.03


@pytest.mark.slow
def test_invariant_set_lets_an_orbit_leave_the_box_between_the_steps_of_a_given_t():
    box, angles = [(0.5, 1.5), (-0.5, 0.5)], torch.linspace(-1, 1, 999).double() * math.pi / 6
    result = solve(tis.Flow(limit_cycle, math.tau), 300, box)
    assert result.status == "converged"
    assert (result.points.norm(dim=1) - 1).abs().max() < 1e-6
    assert gap(columns(angles.cos(), angles.sin()), result.points) < 0.004
    assert solve(tis.Flow(limit_cycle, math.tau + 1e-3), 300, box).status == "empty"


def test_invariant_set_fills_a_centre_up_to_its_last_closed_orbit():
    result = solve(tis.Flow(lambda p: columns(p[:, 1], -p[:, 0]), 0.5), 300, [(-1, 1)] * 2)
    assert result.status == "converged"
    assert result.points.norm(dim=1).max() < 1 + 1e-3
    assert gap(disk_sample(1), result.points) < 1.5 * result.spacing


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_invariant_set_fills_the_stable_cycle_of_morris_lecar():
    result = solve(NEURON, 500, NEURON_BOX, keep_orbits=True)
    step, scale = tis.Flow(NEURON.field, result.settings["T"]), rows(140, 0.6)
    run = solve_ivp(
        morris_lecar, (0, 999), [0, 0.1], t_eval=range(800, 1000, 2), args=(90,), rtol=1e-6
    )
    cycle = torch.from_numpy(run.y.T)
    assert result.status == "converged"
    inside = cycle.mean(0) + uniform(100, 1).abs() * (cycle - cycle.mean(0))
    assert gap(torch.cat([cycle, inside]) / scale, result.points / scale) < 0.04
    assert ((step(result.orbits[:, 0]) - result.orbits[:, 1]) / scale).abs().max() < 1e-7
