"""Flows with no T, sections, regions to avoid, levels, and names."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import attractor, columns, disk_sample, gap, rows, solve, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.cli import main
from torchinvset.evaluation.preparation import model
from torchinvset.evaluation.timestep import natural_step
from torchinvset.files.points import starting_points
from torchinvset.models.units import Units

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CPU, SQUARE = torch.device("cpu"), [(-2, 2)] * 2


def circle(points):
    x, y = points.unbind(-1)
    growth = 1 - x * x - y * y
    return columns(growth * x - y, growth * y + x)


def morris_lecar(t, y, current):
    v, n = y
    calcium = 2.2 * (1 + np.tanh((v + 1.2) / 18)) * (v - 120)
    opening = ((1 + math.tanh((v - 2) / 30)) / 2 - n) * math.cosh((v - 2) / 60)
    return [(current - 2 * (v + 60) - 8 * n * (v + 84) - calcium) / 20, 0.04 * opening]


NEURON, NEURON_BOX = tis.Flow.from_scipy(morris_lecar, args=(90,)), [(-80, 60), (0, 0.6)]


def step_of(field, box=SQUARE):
    return natural_step(tis.Flow(field), Units(tis.Box(box), CPU, torch.float64))


@pytest.mark.parametrize("rate", [1e-7, 1, 1e7])
def test_the_chosen_step_follows_the_unit_of_time(rate):
    assert 0.5 < rate * step_of(lambda x: rate * circle(x)) < 2


def test_a_stiff_field_gets_the_step_of_its_slow_motion():
    def field(x):
        return torch.cat([circle(x[:, :2]), 1e4 * (x[:, :1] - x[:, 2:])], 1)

    assert 0.3 < step_of(field, [(-2, 2)] * 3) < 2


def test_with_no_step_an_orbit_must_stay_at_all_times():
    """At T = 2π this box holds an arc of the circle."""
    assert solve(tis.Flow(circle), 50, [(0.5, 1.5), (-0.5, 0.5)]).status == "empty"
    result = solve(tis.Flow(lambda p: columns(p[:, 1], -p[:, 0])), 300, [(-1, 1), (-2, 2)])
    assert result.points.norm(dim=1).max() < 1 + 1e-3
    assert gap(disk_sample(1), result.points) < 0.15


@pytest.mark.slow
def test_morris_lecar_fills_its_stable_cycle():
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


@pytest.mark.slow
@pytest.mark.parametrize(("slow", "T"), [(0.01, None), (0.001, 5)])
def test_the_canards_fill_a_relaxation_cycle(slow, T):
    """FitzHugh and Nagumo's source feeds the inside along a funnel of width e^(-c/slow)."""

    def field(t, y):
        return [y[0] - y[0] ** 3 / 3 - y[1] + 0.5, slow * (y[0] + 0.7 - 0.8 * y[1])]

    result = solve(tis.Flow.from_scipy(field, T), 300, [(-3, 3), (-2, 3)])
    assert result.status == "converged"
    assert gap(uniform(200, 2) * rows(1, 0.6) + rows(0, 0.5), result.points) < 0.2


def test_a_level_may_pass_through_a_saddle():
    f, box = tis.Flow(lambda p: columns(p[:, 1], -p[:, 0].sin())), [(-math.pi, math.pi), (-3, 3)]
    result = solve(
        f, 200, tis.Box(box, 0), constraint=lambda p: p[:, 1] ** 2 / 2 - p[:, 0].cos() - 1
    )
    angles = torch.linspace(-3, 3, 99)
    for side in 1, -1:
        assert gap(columns(angles, 2 * side * (angles / 2).cos()), result.points) < 0.07


@pytest.mark.slow
def test_morris_lecar_has_a_repelling_cycle_between_two_attractors():
    graph = tis.morse_graph(NEURON, NEURON_BOX, 11)
    assert (len(graph.sets), graph.edges, graph.status) == (3, [(2, 0), (2, 1)], "converged")
    coarse = tis.morse_graph(NEURON, NEURON_BOX, 7)
    assert (coarse.merged, coarse.status) == ([0], "incomplete")
    assert "too coarse" in repr(coarse)


@pytest.mark.parametrize("T", [5, 2 * math.pi, 0.05])
def test_a_source_leads_to_its_cycle_whatever_the_step(T):
    graph = tis.morse_graph(tis.Flow(circle, T), SQUARE, 7)
    assert graph.labels(rows((1, 0), (0, 0))).tolist() == [0, 1]
    assert (graph.edges, graph.merged) == ([(1, 0)], [])


@pytest.mark.slow
def test_the_lorenz_section_has_the_orbit_ab():
    """Its period is from Viswanath, Nonlinearity 16, 1035 (2003)."""
    f = tis.PoincareMap(systems.Lorenz(), 2, 27, direction=-1)
    found = tis.periodic_points(f, period=2)
    ab = found.periods == 2
    assert f.return_time(found.points[ab]).sum().item() == pytest.approx(1.5586522107, abs=1e-7)
    assert found.multipliers[ab, 0].real.tolist() == pytest.approx([4.71294727] * 2, abs=1e-6)


@pytest.mark.slow
def test_a_section_far_narrower_than_its_flow_has_the_rossler_cycles():
    def rossler(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)

    f = tis.PoincareMap(tis.Flow.from_scipy(rossler), 1, 0.0, direction=-1)
    found = tis.periodic_points(f, [(-12, -1), (0, 0.1)], 3)
    assert sorted(found.periods.tolist()) == [1] + [3] * 6
    assert f.return_time(found.points[found.periods == 1]).item() == pytest.approx(5.881, abs=1e-3)


def test_both_equilibria_in_the_lorenz_section_feed_its_attractor():
    result = solve(tis.PoincareMap(systems.Lorenz(), 2, 27, direction=-1), 300)
    assert result.status == "converged"
    for side in 1, -1:
        branch = result.points[side * result.points[:, 0] > 7, :1].abs()
        assert gap(torch.linspace(7.1, 72**0.5, 50)[:, None], branch) < result.spacing


@pytest.mark.parametrize(("axis", "direction"), [(2, 1), (2, -1), (0, 1)])
def test_a_return_is_where_scipy_finds_it(axis, direction):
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


def test_a_return_maps_derivative_is_right_by_autograd_and_compiled():
    f, x = (
        tis.PoincareMap(
            tis.Flow(lambda p: circle(p) + 0.9 * p * (p.square().sum(1, True) - 1)), 1, 0
        ),
        rows((1.0,)),
    )
    (slope,) = torch.autograd.grad(f(x.requires_grad_()).sum(), x)
    inner = model(f, tis.Box([(0.5, 1.5)]), CPU).f
    assert inner.path == "compiled"
    for found in slope, inner.jacobians(rows((0.0,))):
        assert found.item() == pytest.approx(math.exp(-0.4 * math.pi), rel=1e-6)


def test_a_graze_counts_only_if_it_crosses():
    """Circles about the origin, of which those wider than 1 reach the plane y = 1."""

    def shrinking(p):
        return columns(-p[:, 1], p[:, 0]) - 1e-3 / (2 * math.pi) * p

    f = tis.PoincareMap(tis.Flow(shrinking), 1, 1.0)
    radii = math.exp(1e-3) + rows(1e-1, 1e-3, 1e-5, -1e-5, -1e-4)
    times = f.return_time((radii.square() - 1).sqrt()[:, None])
    assert times[:3].tolist() == pytest.approx([2 * math.pi] * 3, abs=0.05)
    assert times[3:].isnan().all()


@pytest.mark.parametrize(
    "field", [lambda p: 1 - p, lambda p: 1 + p * p, torch.ones_like, lambda p: circle(p - 2)]
)
def test_a_point_that_never_returns_has_left(field):
    f = tis.PoincareMap(tis.Flow(field, max_steps=2000), 1, 0.0)
    assert f(rows((0.5,), (0.1,))).isnan().all()


@pytest.mark.slow
def test_every_job_takes_a_section(device):
    f, box = tis.PoincareMap(tis.Flow(circle), 1, 0.0), [(0.5, 2)]
    assert solve(f, 10, box, device=device).points.item() == pytest.approx(1, abs=1e-7)
    assert solve(lambda x: f(f(x)), 10, box).points.item() == pytest.approx(1, abs=1e-7)
    assert tis.morse_graph(f, box, 6).labels(rows((1.0,))).tolist() == [0]
    cloud = tis.PointCloud.sample(box, 5)
    assert (tis.minimize(f, cloud, progress=False).points - 1).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tis.PoincareMap(systems.Henon(), 0, 0), "needs a flow"),
        (lambda: tis.PoincareMap(systems.Duffing(), 0, 0), "forced"),
        (lambda: tis.PoincareMap(systems.Lorenz(), 3, 0), "axes 0 to 2"),
        (lambda: tis.PoincareMap(systems.Lorenz(), 2, 0, 0), "direction"),
        (lambda: solve(tis.PoincareMap(systems.Lorenz(), 2, 27), 9, [(0, 1)] * 3), "all the flow"),
        (lambda: tis.Flow(circle, forced=True), "period"),
        (lambda: tis.periodic_points(tis.Flow(circle), SQUARE, 1), "PoincareMap"),
        (lambda: tis.invariant_set(torch.sin), "no box"),
        (lambda: solve(systems.Henon(), avoid=lambda x: x > 0), "one boolean"),
        (lambda: solve(systems.Henon(), avoid=lambda x: math.sin(x) > 0), "all the rows"),
        (lambda: solve(systems.Henon(), constraint=lambda x: x), "k below"),
        (lambda: solve(systems.Henon(), constraint=lambda x: x[:, 0] - 9), "Subtract"),
        (lambda: solve(systems.Henon(), constraint=lambda x: x[:, 0]), "drifts by about 1.3"),
        (lambda: tis.Box(SQUARE, names=["x", "x"]), "2 different"),
        (lambda: tis.Box(SQUARE, names="xy"), "2 different"),
    ],
)
def test_a_mistake_names_its_cause(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()


@pytest.mark.slow
def test_the_lorenz_saddle_is_what_remains_without_the_sinks():
    f, c = systems.Lorenz(r=20), math.sqrt(8 / 3 * 19)
    sinks = rows((c, c, 19), (-c, -c, 19))

    def avoid(x):
        return torch.cdist(x, sinks).min(1).values < 2

    result = solve(f, 300, avoid=avoid, keep_orbits=True)
    assert (result.status, result.settings["kernels"]) == ("converged", "compiled")
    assert not avoid(result.orbits.flatten(0, 1)).any()
    assert gap(result.points * rows(-1, -1, 1), result.points) < 2 * result.spacing
    assert (
        avoid(attractor(tis.Flow(f.field, 100, tolerance=1e-4), result.points[:30], 1, 1))
        .double()
        .mean()
        > 0.8
    )


@pytest.mark.parametrize(
    "avoid", [lambda x: x[:, 0] > 0.9, lambda x: (x.astype(float) > 0.9).any(axis=1)]
)
def test_avoiding_a_sink_leaves_its_source(avoid):
    f = systems.Connecting1D()
    assert solve(f, 50, avoid=avoid).points.item() == pytest.approx(0, abs=1e-9)
    assert tis.periodic_points(f, avoid=avoid).points.item() == pytest.approx(0, abs=1e-9)
    assert tis.cover(f, levels=10, avoid=avoid).centers.abs().max() < 0.05
    with pytest.raises(ValueError, match="different avoid"):
        for given in avoid, None:
            solve(f, 50, avoid=given, checkpoint="run.npz")


def test_a_flow_with_no_step_may_not_cross_what_it_avoids(device):
    result = solve(
        tis.Flow(circle),
        50,
        SQUARE,
        avoid=lambda x: (x[:, 0] > 0.8) & (x[:, 1].abs() < 0.1),
        device=device,
    )
    assert (result.status, result.points.abs().max().item()) == (
        "finite",
        pytest.approx(0, abs=1e-6),
    )


@pytest.mark.slow
def test_henon_heiles_has_a_saddle_on_its_level_with_the_three_exit_orbits():
    def field(points):
        x, y, u, v = points.unbind(-1)
        return columns(u, v, -x - 2 * x * y, -y - x * x + y * y)

    def excess(points):
        x, y = points[:, 0], points[:, 1]
        return points.square().sum(1) / 2 + x * x * y - y**3 / 3 - 0.25

    result = solve(tis.Flow(field), 400, [(-1.5, 1.5)] * 2 + [(-1, 1)] * 2, constraint=excess)
    assert result.status == "converged"
    assert excess(result.points).abs().max() < 1e-8
    start = rows((0, 1.0246114627, 0, 0))
    start[0, 2] = (-2 * excess(start)).sqrt()
    orbit = attractor(tis.Flow(field, 0.1), start, 0, 36)
    turn = rows((-0.5, 0.75**0.5), (-(0.75**0.5), -0.5))
    for _ in range(3):
        assert (
            gap(orbit := orbit @ torch.block_diag(turn, turn), result.points) < 2 * result.spacing
        )


@pytest.mark.slow
def test_two_constraints_of_a_map_leave_a_circle(device):
    def twist(points):
        x, y, z = points.unbind(-1)
        return columns(x * z.cos() - y * z.sin(), x * z.sin() + y * z.cos(), z)

    def levels(points):
        return columns(points[:, :2].norm(dim=1) - 1, 1e3 * (points[:, 2] - 0.5))

    result = solve(twist, 100, [(-2, 2)] * 3, constraint=levels, device=device)
    assert result.status == "converged"
    assert levels(result.points).abs().max() < 1e-8
    assert result.spacing < 0.06


def test_slight_damping_is_no_conserved_energy():
    f = tis.Flow(lambda p: columns(p[:, 1], -p[:, 0] - 1e-4 * p[:, 1]), 1)
    with pytest.raises(ValueError, match=r"drifts by about 0.000\d+ in a time of 1"):
        solve(f, 50, SQUARE, constraint=lambda p: p.square().sum(1) - 1)


@pytest.mark.parametrize(
    "names", [("y", "x"), ("t", "V (mV), 100%"), ("$\\frac$", 'θ "#1"'), ("1", "2")]
)
def test_names_reach_plots_and_files_and_come_back(names):
    f = systems.Henon()
    result = solve(f, 20, tis.Box(f.box, names=names))
    (ax := result.plot()).figure.savefig("set.png")
    assert (ax.get_xlabel(), ax.get_ylabel()) == names
    result.save("set.npz")
    result.save("set.csv")
    assert tis.load("set.npz").box.names == names
    assert torch.equal(starting_points("set.csv", 2, names), result.points)


def test_a_systems_own_box_serves():
    f = systems.Connecting1D()
    (result,) = tis.follow(systems.Connecting1D, iter([0.8]), n=20, progress=False)
    assert result.box == tis.invariant_set(f, n=20, progress=False).box == f.box


MODEL = """
import math, torchinvset as tis
box = tis.Box([(-2, 2), (-2, 2)], names=["u", "v"])
def circle(t, y, rate=1):
    growth = rate * (1 - y[0] ** 2 - y[1] ** 2)
    return [growth * y[0] - y[1], growth * y[1] + y[0]]
def spring(p): return p[1], -p[0]
def fold(p): return [p[0] / 2 + 0.5 if p[0] > -1 else 0, math.sin(p[1]) / 2]
def middle(x): return x.norm(dim=-1) < 0.5
def energy(x): return (x * x).sum(-1) - 1
"""


@pytest.mark.parametrize(
    ("line", "header"),
    [
        ("run m.py:circle --scipy --avoid middle --param rate=2", "u,v"),
        ("run m.py:spring --point --flow --constraint m.py:energy --names a,b", "a,b"),
        ("run m.py:fold --point", "u,v"),
        ("run m.py:circle --scipy --section v=0,down --box=-2:-0.5", "u"),
    ],
)
def test_the_command_line_finds_the_unit_circle(line, header):
    Path("m.py").write_text(MODEL)
    assert main([*line.split(), "-n", "30", "--out", "x.csv"]) == 0
    assert Path("x.csv").read_text().startswith(header + "\n")
    points = np.loadtxt("x.csv", delimiter=",", skiprows=1, ndmin=2)
    assert np.linalg.norm(points, axis=1) == pytest.approx(1, abs=1e-6)
