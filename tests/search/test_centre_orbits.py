"""The cycles and tori around the centres of conservative systems, and the tubes of such a cycle."""

import math

import pytest
import torch
from scipy.special import ellipk
from support import CPU, QUIET, columns, gap, rows, solve

import torchinvset as tis
from torchinvset.evaluation.preparation import model
from torchinvset.recurrent.centre_manifold import CentreManifold
from torchinvset.recurrent.centres import centres
from torchinvset.recurrent.lyapunov_families import follow_family

#: The Moon's share of the mass of the Earth and the Moon.
MOON = 0.012150585609624
AROUND_L1 = [(0.78, 0.93), (-0.2, 0.2), (-0.3, 0.3), (-0.45, 0.45)]
ANGLES = torch.linspace(0, 2 * math.pi, 500, dtype=torch.float64)


def pulls(x, y):
    """The inverse distances from the Earth and from the Moon."""
    return ((x + MOON) ** 2 + y * y) ** -0.5, ((x - 1 + MOON) ** 2 + y * y) ** -0.5


def three_bodies(points):
    x, y, u, v = points.unbind(-1)
    earth, moon = pulls(x, y)
    a, b = (1 - MOON) * earth**3, MOON * moon**3
    return columns(u, v, 2 * v + x - a * (x + MOON) - b * (x - 1 + MOON), y - 2 * u - (a + b) * y)


def jacobi_excess(points):
    x, y, u, v = points.unbind(-1)
    earth, moon = pulls(x, y)
    return x * x + y * y + 2 * (1 - MOON) * earth + 2 * MOON * moon - u * u - v * v - 3.17


def pendulum(energy, box):
    flow = tis.Flow(lambda p: columns(p[:, 1], -p[:, 0].sin()))
    level = lambda p: p[:, 1] ** 2 / 2 - p[:, 0].cos() - energy  # noqa: E731
    return model(flow, tis.Box(box), CPU, constraint=level)


def twist_beside_a_saddle(points):
    """A map whose centre manifold is a = 0.3 x², and on which x² + y² is conserved."""
    a, x, y = points.unbind(-1)
    angle = 1 + (x * x + y * y) / 2
    new_x, new_y = x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos()
    return columns(2 * (a - 0.3 * x * x) + 0.3 * new_x * new_x, new_x, new_y)


def on_circle(points):
    return points[:, 1:].square().sum(1) - 0.49


@pytest.mark.parametrize("energy", [-0.9999, 0.0, 0.9])
def test_family_of_a_pendulum_reaches_the_level_with_the_elliptic_period(energy):
    f, settings, level = pendulum(energy, [(-3, 3), (-3, 3)])
    (centre,) = [each for each in centres(f) if each.point.norm() < 1e-6]
    guesses, lost = follow_family(f, level, centre, 0)
    assert not lost
    period = 4 * ellipk((1 + energy) / 2)
    assert guesses.periods.item() * settings["T"] == pytest.approx(period, rel=0.01)


def test_centres_include_one_outside_the_box_but_no_focus():
    f = pendulum(0.0, [(0.5, 3), (-3, 3)]).f
    assert [f.units.to_user(each.point[None]).norm() < 1e-8 for each in centres(f)] == [True]
    damped = tis.Flow(lambda p: columns(p[:, 1], -p[:, 0] - 1e-3 * p[:, 1]))
    assert not centres(model(damped, tis.Box([(-1, 1)] * 2), CPU).f)


@pytest.mark.slow
def test_lyapunov_orbit_of_the_earth_and_the_moon_is_all_that_stays_at_l1():
    flow, options = tis.Flow(three_bodies), {"constraint": jacobi_excess}
    result = solve(flow, 200, AROUND_L1, **options)
    assert result.status == "converged"
    found = tis.periodic_orbits(
        flow, AROUND_L1, start=result.points[0], search=False, **options, **QUIET
    )
    assert found.periods.item() == pytest.approx(2.7599671254, abs=1e-6)
    assert gap(found.paths[0], result.points) < 2 * result.spacing


@pytest.mark.slow
def test_tubes_of_a_cycle_are_the_two_cylinders_on_its_level():
    flow = tis.Flow(lambda z: columns(z[:, 2], z[:, 3], z[:, 0], -z[:, 1]))
    energy = lambda z: (z * z) @ z.new_tensor([-1, 1, 1, 1]) - 0.25  # noqa: E731
    circle = columns(0 * ANGLES, ANGLES.cos() / 2, 0 * ANGLES, ANGLES.sin() / 2)
    for kind, sign in ("stable", -1), ("unstable", 1):
        found = tis.manifold(
            flow, [(-1, 1)] * 4, circle, kind, 200, constraint=energy, keep_orbits=True, **QUIET
        )
        assert found.status == "converged"
        assert (found.points[:, 2] - sign * found.points[:, 0]).abs().max() < 1e-5
        assert torch.equal(found.orbits[:, 0 if sign < 0 else -1], found.points)
        for along in -0.95, 0.3, 0.95:
            ring = circle + rows((along, 0, sign * along, 0))
            assert gap(ring, found.points) < 1.5 * found.spacing < 0.5


@pytest.mark.slow
def test_saddle_times_two_centres_leaves_a_whole_sphere_on_a_level():
    stiffness = rows(-1, 1, 2)
    flow = tis.Flow(lambda z: torch.cat([z[:, 3:], -stiffness * z[:, :3]], 1))
    weights = rows(-1, 1, 2, 1, 1, 1)
    result = solve(flow, 1000, [(-0.6, 0.6)] * 6, constraint=lambda z: (z * z) @ weights - 0.2)
    sphere = torch.randn(3000, 6, generator=torch.Generator().manual_seed(0)).double()
    sphere[:, [0, 3]] = 0
    sphere *= (0.2 / ((sphere * sphere) @ weights))[:, None].sqrt()
    assert result.status == "converged"
    assert gap(sphere, result.points) < min(0.14, 2 * result.spacing)
    assert result.points[:, [0, 3]].abs().max() < 1e-6


@pytest.mark.slow
def test_map_has_its_circle_on_a_curved_centre_manifold():
    result = solve(twist_beside_a_saddle, 100, [(-1, 1)] * 3, constraint=on_circle)
    x, y = 0.7 * ANGLES.cos(), 0.7 * ANGLES.sin()
    assert result.status == "converged"
    assert gap(columns(0.3 * x * x, x, y), result.points) < 0.05
    assert (result.points[:, 0] - 0.3 * result.points[:, 1] ** 2).abs().max() < 1e-6


@pytest.mark.slow
def test_a_family_that_is_lost_makes_the_status_incomplete_and_names_the_centre(monkeypatch):
    monkeypatch.setattr("torchinvset.recurrent.lyapunov_families._MOST_STEPS", 2)
    flow = tis.Flow(lambda p: columns(p[:, 1], 0.25 - p[:, 0]))
    level = lambda p: (p[:, 0] - 0.25) ** 2 + p[:, 1] ** 2 - 0.25  # noqa: E731
    result = solve(flow, 50, [(-1, 1)] * 2, constraint=level)
    assert result.status == "incomplete"
    assert "around (0.25, 0)" in result.message


def test_centre_manifold_of_a_map_is_fitted_and_enclosed():
    f = model(twist_beside_a_saddle, tis.Box([(-1, 1)] * 3), CPU, constraint=on_circle).f
    manifold = CentreManifold(f, *centres(f))
    points = manifold.nearest(columns(0 * ANGLES, 0.6 * ANGLES.cos(), 0.6 * ANGLES.sin()))
    assert manifold.is_enclosed
    assert (points[:, 0] - 0.3 * points[:, 1] ** 2).abs().max() < 0.01
