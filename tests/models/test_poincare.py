"""`PoincareMap` finds the returns to a section, and serves as a map in every job."""

import math

import numpy as np
import pytest
import torch
from example_systems import limit_cycle
from scipy.integrate import solve_ivp
from support import CPU, columns, gap, rows, solve, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation.preparation import model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow
def test_poincare_map_of_lorenz_has_the_orbit_ab():
    """The period of the orbit AB is from Viswanath, Nonlinearity 16, 1035 (2003)."""
    f = tis.PoincareMap(systems.Lorenz(), 2, 27, direction=-1)
    found = tis.periodic_points(f, period=2)
    ab = found.periods == 2
    assert f.return_time(found.points[ab]).sum().item() == pytest.approx(1.5586522107, abs=1e-7)
    assert found.multipliers[ab, 0].real.tolist() == pytest.approx([4.71294727] * 2, abs=1e-6)


@pytest.mark.slow
def test_poincare_map_has_the_rossler_cycles_in_a_box_far_narrower_than_the_flow():
    def rossler(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)

    f = tis.PoincareMap(tis.Flow.from_scipy(rossler), 1, 0.0, direction=-1)
    found = tis.periodic_points(f, [(-12, -1), (0, 0.1)], 3)
    assert sorted(found.periods.tolist()) == [1] + [3] * 6
    assert f.return_time(found.points[found.periods == 1]).item() == pytest.approx(5.881, abs=1e-3)


def test_poincare_map_of_lorenz_has_the_branches_from_both_equilibria_to_the_attractor():
    result = solve(tis.PoincareMap(systems.Lorenz(), 2, 27, direction=-1), 300)
    assert result.status == "converged"
    for side in 1, -1:
        branch = result.points[side * result.points[:, 0] > 7, :1].abs()
        assert gap(torch.linspace(7.1, 72**0.5, 50)[:, None], branch) < result.spacing


@pytest.mark.parametrize(("axis", "direction"), [(2, 1), (2, -1), (0, 1)])
def test_poincare_map_returns_where_scipy_finds_the_crossing(axis, direction):
    lorenz, value = systems.Lorenz(), 20.0 if axis else 1.0
    f, starts = tis.PoincareMap(lorenz, axis, value, direction), 5 * uniform(4, 2) + 7

    def event(t, y):
        return y[axis] - value

    event.direction = direction
    for start, image, time in zip(starts.numpy(), f(starts), f.return_time(starts), strict=True):
        solved = solve_ivp(
            lambda t, y: lorenz.formula(*y), (0, float(time) + 0.1), np.insert(start, axis, value),
            "DOP853", events=event, rtol=1e-12, atol=1e-12,
        )  # fmt: skip
        first = np.flatnonzero(solved.t_events[0] > 1e-9)[0]
        assert time.item() == pytest.approx(solved.t_events[0][first], abs=1e-5)
        assert image.numpy() == pytest.approx(np.delete(solved.y_events[0][first], axis), abs=1e-4)


def test_poincare_map_has_the_right_derivative_by_autograd_and_compiled():
    f, x = (
        tis.PoincareMap(
            tis.Flow(lambda p: limit_cycle(p) + 0.9 * p * (p.square().sum(1, True) - 1)), 1, 0
        ),
        rows((1.0,)),
    )
    (slope,) = torch.autograd.grad(f(x.requires_grad_()).sum(), x)
    inner = model(f, tis.Box([(0.5, 1.5)]), CPU).f
    assert inner.engine_description == "compiled"
    for found in slope, inner.jacobians(rows((0.0,))):
        assert found.item() == pytest.approx(math.exp(-0.4 * math.pi), rel=1e-6)


def test_poincare_map_counts_a_graze_only_if_it_crosses():
    """The orbits are nearly circles about the origin. Those of radius above 1 cross y = 1."""

    def shrinking(p):
        return columns(-p[:, 1], p[:, 0]) - 1e-3 / (2 * math.pi) * p

    f = tis.PoincareMap(tis.Flow(shrinking), 1, 1.0)
    radii = math.exp(1e-3) + rows(1e-1, 1e-3, 1e-5, -1e-5, -1e-4)
    times = f.return_time((radii.square() - 1).sqrt()[:, None])
    assert times[:3].tolist() == pytest.approx([2 * math.pi] * 3, abs=0.05)
    assert times[3:].isnan().all()


@pytest.mark.parametrize(
    "field", [lambda p: 1 - p, lambda p: 1 + p * p, torch.ones_like, lambda p: limit_cycle(p - 2)]
)
def test_poincare_map_gives_nan_for_a_point_that_never_returns(field):
    f = tis.PoincareMap(tis.Flow(field, max_steps=2000), 1, 0.0)
    assert f(rows((0.5,), (0.1,))).isnan().all()


@pytest.mark.slow
def test_poincare_map_works_in_every_job(device):
    f, box = tis.PoincareMap(tis.Flow(limit_cycle), 1, 0.0), [(0.5, 2)]
    assert solve(f, 10, box, device=device).points.item() == pytest.approx(1, abs=1e-7)
    assert solve(lambda x: f(f(x)), 10, box).points.item() == pytest.approx(1, abs=1e-7)
    assert tis.morse_graph(f, box, 6).labels(rows((1.0,))).tolist() == [0]
    cloud = tis.PointCloud.sample(box, 5)
    assert (tis.minimize(f, cloud, progress=False).points - 1).abs().max() < 1e-4
