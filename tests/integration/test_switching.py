"""Fields that jump, against Filippov's solutions in closed form."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchinvset as tis
from torchinvset.integration.inspection import inspected

QUIET = {"progress": False}


def rows(*points):
    return torch.tensor(points, dtype=torch.float64)


def plain(rule, *T, **options):
    return tis.Flow.from_scipy(lambda t, y: list(rule(t, *y)), *T, **options)


def relay(t, x):
    return [0.3 - np.sign(x)]


def friction(t, x, v):
    return v, -x - 0.3 * np.sign(v)


def clock(t, x, v):
    """A damped spring that is pushed along its motion. Each half turn shrinks by `HALF_TURN`."""
    return v, -x - 0.5 * v + np.sign(v)


HALF_PERIOD = math.pi / math.sqrt(1 - 1 / 16)
HALF_TURN = math.exp(-HALF_PERIOD / 4)


def pulsed(t, y):
    return [(10.0 if 5 <= t % 10 < 5.1 else 0.0) - 0.1 * y]


@pytest.mark.parametrize(
    "force",
    [
        torch.sign,
        lambda v: v / v.abs(),
        lambda v: torch.where(v == 0, 0.0, torch.where(2 * v > 0, 1.0, -1.0)),
        lambda v: 2 * (v / 9).floor() + 1,
    ],
)
def test_each_swing_under_dry_friction_loses_the_same_amplitude(force):
    flow = tis.Flow(lambda p: torch.stack([p[:, 1], -p[:, 0] - 0.3 * force(p[:, 1])], 1), 10)
    ends = flow(rows([1, 0], [0.7, 0], [0.1, 0]))
    assert torch.allclose(ends, rows([-0.2, 0], [-0.1, 0], [0.1, 0]), rtol=0, atol=1e-7)


def test_the_gradient_through_a_crossing_is_the_ratio_of_the_speeds():
    start = rows([-0.5]).requires_grad_()
    tis.Flow(lambda x: 2 + x.sign(), 1)(start).sum().backward()
    assert start.grad.item() == pytest.approx(3, rel=1e-9)


def test_an_orbit_slides_into_a_corner_whose_jumps_multiply():
    flow = plain(lambda t, x, y: (0.5 - (x > 0) * (1 + (y > 0)), 0.3 - (y > 0)), 5)
    assert flow(rows([0.5, 0.5], [-0.3, 0.8])).abs().max() < 1e-9


def test_a_tank_drains_in_a_finite_time_and_stays_empty():
    ends = tis.Flow(lambda x: -x.sqrt(), 1.5)(rows([1], [0.25], [0], [-1]))[:, 0]
    assert ends[:3].tolist() == pytest.approx([1 / 16, 0, 0], abs=1e-8) and ends[3].isnan()


def test_an_orbit_that_runs_out_of_the_domain_of_a_root_has_no_image():
    assert tis.Flow(lambda x: -1 - x.sqrt(), 2)(rows([0.5])).isnan().all()


@pytest.mark.parametrize(
    "field",
    [torch.abs, torch.relu, torch.sigmoid, lambda x: x.maximum(x**3), lambda x: x * x.sign()],
)
def test_a_kink_is_not_taken_for_a_jump(field):
    points = rows([1, -2])
    assert inspected(tis.Flow(field, 1)._problem(points), points).switching is None


@pytest.mark.parametrize(
    ("forcing", "area"),
    [
        (lambda t: 1000.0 if 3.3 <= t < 3.300001 else 0.0, 1e-3),
        (lambda t: 1.0 if t % 2.5 < 1e-4 else 0.0, 4e-4),
        (lambda t: 1.0 if math.sin(t) > 0.9999 else 0.0, 4 * math.acos(0.9999)),
        (lambda t: math.exp(-(((t - 3.3) / 0.002) ** 2)), 0.002 * math.sqrt(math.pi)),
        (lambda t: max(0.0, 1 - abs(t - 7.1) / 0.01), 0.01),
    ],
)
def test_a_short_pulse_is_not_stepped_over(forcing, area):
    flow = plain(lambda t, y: [forcing(t)], 10, forced=True)
    assert flow(rows([0])).item() == pytest.approx(area, rel=1e-5)


def test_max_step_resolves_a_narrow_feature_and_survives_copies():
    def field(p):
        return torch.stack([torch.ones_like(p[:, 0]), (-(((p[:, 0] - 0.71) / 2e-3) ** 2)).exp()], 1)

    flow = tis.Flow(field, 1, max_step=0.02)
    assert flow(rows([0, 0]))[0, 1].item() == pytest.approx(2e-3 * math.sqrt(math.pi), rel=1e-6)
    ode = tis.PoincareMap(flow._finer(1e-10), 0, 1.0)._problem(rows([0]))
    assert tis.Flow._like(ode, None).max_step == 0.02
    assert flow._key() != tis.Flow(field, 1)._key()
    assert pickle.loads(pickle.dumps(tis.Flow(torch.neg, 1, max_step=0.5))).max_step == 0.5
    with pytest.raises(ValueError, match="max_step"):
        tis.Flow(field, 1, max_step=0)


@pytest.mark.parametrize("on", [lambda t: t % 10 > 8, lambda t: 40 < t < 40.001])
def test_a_field_that_depends_on_time_now_and_then_must_be_forced(on):
    with pytest.raises(ValueError, match="forced=True"):
        plain(lambda t, y: [(1.0 if on(t) else 0.0) - y], 10)(rows([0]))


def test_a_forcing_of_amplitude_zero_is_no_dependence_on_time():
    assert plain(lambda t, y: [0 * math.cos(t) - y], 1)(rows([1])).item() == pytest.approx(
        1 / math.e
    )


def test_a_field_without_a_trace_that_chatters_gets_advice_that_works():
    def field(shape):
        return lambda x: 0.3 - torch.from_numpy(shape(x.numpy()))

    with pytest.raises(RuntimeError, match="tanh"):
        tis.Flow(field(np.sign), 1, max_steps=100)(rows([0.5]))
    with pytest.raises(RuntimeError, match="tanh"):  # From the jump itself, every step is tiny.
        tis.Flow(field(np.sign), 1)(rows([0]))
    assert abs(tis.Flow(field(lambda x: np.tanh(1000 * x)), 1)(rows([0.5]))) < 1e-3


def test_equilibria_on_a_surface_have_an_all_but_infinite_rate():
    found = tis.equilibria(
        plain(lambda t, x, y: (np.sign(x) - 2 * x, x - y)), [(-1, 1)] * 2, **QUIET
    )
    assert torch.allclose(found.points, rows([-0.5, -0.5], [0, 0], [0.5, 0.5]), atol=1e-12)
    fast, slow = found.eigenvalues[1].real.tolist()
    assert fast > 1e4 and slow == pytest.approx(-1) and found.settings["switching"] == "Filippov"


def test_equilibria_finds_the_point_that_a_relay_on_the_acceleration_holds():
    found = tis.equilibria(plain(lambda t, x, v: (v, -np.sign(x) - v)), [(-1, 1)] * 2, **QUIET)
    assert len(found) == 1 and found.points.abs().max() < 1e-12


@pytest.mark.slow
def test_a_mass_sticks_wherever_the_spring_is_weaker_than_the_friction():
    rests = tis.equilibria(plain(friction), [(-1, 1)] * 2, **QUIET)
    assert rests.status == "continuum" and not rests.isolated.any()
    result = tis.invariant_set(plain(friction), [(-1, 1)] * 2, **QUIET)
    x, v = result.points.T
    edges = torch.cat([x, x.new_tensor([-0.3, 0.3])]).sort().values
    assert v.abs().max() < 1e-8 and x.abs().max() < 0.3 + 1e-8 and edges.diff().max() < 0.01
    assert result.settings["switching"] == "Filippov"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "box", "point"),
    [
        (plain(relay), (-1, 1), 0.0),
        (tis.Flow(lambda x: -x.sqrt()), (0, 1), 0.0),
        (
            plain(pulsed, 10, forced=True),
            (-2, 2),
            100 * (math.exp(-0.49) - math.exp(-0.5)) / (1 - math.exp(-1)),
        ),
    ],
)
def test_the_set_of_a_relay_a_tank_or_a_pulsed_decay_is_one_point(flow, box, point):
    result = tis.invariant_set(flow, [box], **QUIET)
    assert result.status == "finite"
    assert result.points.flatten().tolist() == pytest.approx([point], abs=1e-7)


@pytest.mark.slow
def test_a_cycle_that_crosses_a_jump_has_the_multiplier_of_its_return_map():
    found = tis.periodic_orbits(plain(clock), [(-4, 4)] * 2, 10, **QUIET)
    assert found.periods.tolist() == pytest.approx([2 * HALF_PERIOD], rel=1e-8)
    assert found.multipliers[0].abs().min().item() == pytest.approx(HALF_TURN**2, rel=1e-6)


@pytest.mark.slow
def test_the_orbits_that_leave_a_repelling_jump_are_not_dropped_in_silence():
    result = tis.invariant_set(plain(lambda t, x: [np.sign(x) - 2 * x]), [(-1, 1)], n=50, **QUIET)
    assert result.status not in ("converged", "finite") or len(result.points) == 50
