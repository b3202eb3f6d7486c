"""Equilibria, closed orbits, the natural measure, manifolds and basins, against known values."""

import math

import numpy as np
import pytest
import torch
from support import columns, gap, rows, solved

import torchinvset as tis
from torchinvset import systems
from torchinvset.analysis.measure.lyapunov import information_dimension
from torchinvset.evaluation.preparation import model

SQUARE = [(-2, 2)] * 2
CYLINDER = tis.Box([(-math.pi, math.pi), (-4, 4)], periodic=[0])
QUIET = {"progress": False}


def formula(function):
    return lambda points: columns(*function(*points.unbind(-1)))


def flow(function):
    return tis.Flow(formula(function))


DRIVEN_PENDULUM = flow(lambda x, v: (v, 0.6 - x.sin() - 0.2 * v))


def test_lorenz_has_three_equilibria_with_known_eigenvalues():
    found, root = tis.equilibria(systems.Lorenz(), **QUIET), math.sqrt(72)
    assert found.status == "finite"
    assert torch.allclose(found.points, rows([-root, -root, 27], [0, 0, 0], [root, root, 27]))
    expected = rows((1201**0.5 - 11) / 2, -8 / 3, -(1201**0.5 + 11) / 2)
    assert (found.eigenvalues[1] - expected).abs().max() < 1e-9


def test_a_field_that_computes_in_float32_loses_digits_and_nothing_else():
    rough = tis.Flow(lambda x: systems.Lorenz().field(x.float()).float())
    found = tis.equilibria(rough, systems.Lorenz().box, **QUIET)
    assert (found.points[:, 0] - 72**0.5 * rows(-1, 0, 1)).abs().max() < 1e-4
    inner = model(tis.Flow(rough.field, 0.1), systems.Lorenz().box, torch.device("cpu")).f
    assert 1e-7 < inner.ode.tolerance < 1e-4 and inner(found.points[1:2] * 0).isfinite().all()
    assert inner.path == "compiled"


def test_chafee_infante_has_five_equilibria_with_their_morse_indices():
    found = tis.equilibria(systems.ChafeeInfante(16), **QUIET)
    assert sorted((found.eigenvalues.real > 0).sum(1).tolist()) == [0, 0, 1, 1, 2]


@pytest.mark.parametrize(
    ("field", "box", "count"),
    [
        (lambda x, y: (x**3 - 3 * x * x + 3 * x - 1, -y), SQUARE, 1),
        (lambda x, y: (x * x - 1e-8, -y), SQUARE, 2),
        (lambda x, y: (x * x + 1e-9, -y), SQUARE, 0),
        (lambda x, y: ((20 * x).sin(), (20 * y).sin()), SQUARE, 625),
        (lambda x, y: (x * (3 - x - 2 * y), y * (2 - x - y)), [(0, 4)] * 2, 4),
        (lambda x, v: (v, -x.sin() - v), CYLINDER, 2),
    ],
)
def test_each_equilibrium_is_found_once(field, box, count):
    found = tis.equilibria(flow(field), box, **QUIET)
    assert (len(found), found.status) == (count, "finite" if count else "empty")


def test_a_line_of_equilibria_is_reported_and_a_constraint_picks_one():
    exchange = flow(lambda x, y: (y - 2 * x, 2 * x - y))
    line = tis.equilibria(exchange, [(0, 1)] * 2, **QUIET)
    assert line.status == "continuum" and not line.isolated.any()
    assert (line.points[:, 1] - 2 * line.points[:, 0]).abs().max() < 1e-12
    one = tis.equilibria(exchange, [(0, 1)] * 2, constraint=lambda x: x.sum(1) - 1, **QUIET)
    assert torch.allclose(one.points, rows([1 / 3, 2 / 3]))
    assert len(tis.equilibria(systems.Lorenz(), avoid=lambda x: x[:, 2] > 9, **QUIET)) == 1


def test_the_short_orbits_of_lorenz():
    """The periods are from Viswanath, Nonlinearity 16, 1035 (2003)."""
    found = tis.periodic_orbits(systems.Lorenz(), longest=2.5, **QUIET)
    assert found.status == "finite"
    assert (found.periods - rows(1.5586522107162, *[2.3059072639398] * 2)).abs().max() < 1e-9
    assert torch.allclose(found.multipliers[:, 0].real, rows(4.71294727, *[9.16549182] * 2))
    assert torch.allclose(found.multipliers.prod(1).real.log(), -41 / 3 * found.periods)
    step = tis.Flow(systems.Lorenz().field, found.periods[0] / (found.paths.shape[1] - 1))
    assert (step(found.paths[0, :-1]) - found.paths[0, 1:]).abs().max() < 1e-6


@pytest.mark.slow
def test_cycles_of_one_period_are_told_apart_and_each_has_its_manifold():
    found = tis.periodic_orbits(f := systems.Radial(), longest=14, **QUIET)
    radii, order = found.points.norm(dim=1).sort()
    assert torch.allclose(radii, rows(1, 2, 3))
    assert torch.allclose(found.multipliers[order].prod(1).real.log(), math.tau * rows(-2, 2, -6))
    ring = tis.manifold(f, None, found.paths[order[1]], "unstable", 200, **QUIET).points.norm(dim=1)
    assert 1 - 1e-6 < ring.min() < 1.1 and 2.9 < ring.max() < 3 + 1e-6


@pytest.mark.slow
def test_a_cycle_round_a_cylinder_and_a_family_of_cycles():
    found = tis.periodic_orbits(DRIVEN_PENDULUM, CYLINDER, 5, **QUIET)
    assert len(found) == 1
    assert torch.allclose(found.multipliers[0, 1].real.log(), -0.2 * found.periods)
    centre = tis.periodic_orbits(flow(lambda x, y: (y, -x)), SQUARE, 7, **QUIET)
    assert centre.status == "continuum" and (centre.periods - math.tau).abs().max() < 1e-8


@pytest.mark.slow
def test_henon_has_the_published_number_of_points_of_period_16():
    found = tis.periodic_points(systems.HenonClassic(), period=16, **QUIET)
    assert (len(found), found.status) == (1696, "finite")


@pytest.mark.parametrize("job", [tis.equilibria, lambda f, box: tis.periodic_orbits(f, box, 1)])
def test_a_flow_is_needed(job):
    with pytest.raises(ValueError, match="taken for a map"):
        job(systems.Henon(), SQUARE)
    with pytest.raises(ValueError, match="forced"):
        job(systems.Duffing(), SQUARE)


def agrees(measure, **expected):
    for name, value in expected.items():
        errors = torch.as_tensor(measure.uncertainty[name])
        misses = (torch.as_tensor(getattr(measure, name)) - torch.as_tensor(value)).abs()
        assert (misses <= 4 * errors + 1e-4).all() and (errors < 0.01).all(), name
    assert measure.status == "converged"


@pytest.mark.slow
def test_the_exponents_of_attractors():
    henon = tis.natural_measure(systems.HenonClassic(), **QUIET)
    agrees(henon, escape_rate=0, lyapunov=[0.41922, -1.62319], dimension=1.25827, entropy=0.41922)
    assert gap(henon.points, solved("henon-classic").points) < 2 * solved("henon-classic").spacing
    lorenz = tis.natural_measure(systems.Lorenz(), **QUIET)
    agrees(lorenz, lyapunov=[0.9056, 0, -14.5723], dimension=2.06215)
    doubling = tis.natural_measure(systems.KaplanYorke(), **QUIET)
    agrees(doubling, lyapunov=[math.log(2), math.log(0.2)])


@pytest.mark.slow
def test_two_linear_branches_have_their_exact_measure():
    found = tis.natural_measure(lambda x: (3 * x).minimum(5 - 5 * x), [(0, 1)], **QUIET)
    escape, exponent = math.log(15 / 8), (5 * math.log(3) + 3 * math.log(5)) / 8
    agrees(found, escape_rate=escape, lyapunov=[exponent], dimension=1 - escape / exponent)
    assert abs((found.points < 0.5).double().mean() - 5 / 8) < 0.03


@pytest.mark.slow
def test_a_lone_saddle_a_stiff_cycle_and_no_set_at_all():
    saddle = tis.natural_measure(formula(lambda x, y: (2 * x, y / 3)), SQUARE, 100, **QUIET)
    agrees(saddle, escape_rate=math.log(2), dimension=0, entropy=0)
    stiff = flow(
        lambda x, y, z: (x * (1 - x * x - y * y) - y, y * (1 - x * x - y * y) + x, -99 * z)
    )
    agrees(tis.natural_measure(stiff, [(-2, 2)] * 3, **QUIET), lyapunov=[0, -2, -99], dimension=1)
    nothing = tis.natural_measure(lambda x: x + 0.01, [(0, 1)], **QUIET)
    assert nothing.status == "empty" and math.isnan(nothing.entropy)


def test_the_dimension_is_that_of_kaplan_and_yorke_or_of_kantz_and_grassberger():
    assert information_dimension(rows(2, 1, 0, -2, -4), rows(3)[0]) == 4.25
    assert information_dimension(rows(2, -4), rows(0.5)[0]) == (1 - 1.5 / 2) * (1 + 2 / 4)


@pytest.mark.parametrize(
    ("f", "kind", "curvature"),
    [
        (formula(lambda x, y: (x / 2, 2 * y - 7 * x * x / 4)), "stable", 1),
        (flow(lambda x, y: (x, x * x - y)), "unstable", 1 / 3),
    ],
)
def test_manifolds_known_in_closed_form(f, kind, curvature):
    found = tis.manifold(f, [(-1, 1)] * 2, [0, 0], kind, 200, **QUIET)
    (x, y), line = found.points.T, torch.linspace(-1, 1, 2000, dtype=torch.float64)
    assert found.status == "converged" and (y - curvature * x * x).abs().max() < 1e-8
    assert gap(columns(line, curvature * line**2), found.points) <= found.spacing < 0.02


@pytest.mark.parametrize(("kind", "own", "far"), [("stable", 0, -1), ("unstable", -1, 0)])
def test_the_witnesses_of_henons_saddle_join_it_to_each_point(kind, own, far):
    f, saddle = systems.HenonClassic(), [0.631, 0.189]
    found = tis.manifold(f, None, saddle, kind, 200, keep_orbits=True, **QUIET)
    assert found.status == "converged" and torch.equal(found.orbits[:, own], found.points)
    assert (f(found.orbits[:, :-1]) - found.orbits[:, 1:]).abs().max() < 1e-9
    assert f.box.contains(found.orbits).all()
    assert (found.orbits[:, far] - rows(0.63135448, 0.18940634)).abs().max() < 2e-4


def test_the_stable_manifold_of_a_chaotic_saddle_stays_and_holds_all_that_does():
    f = systems.Horseshoe()
    found = tis.manifold(f, None, solved("horseshoe"), "stable", 500, **QUIET)
    grid = tis.PointCloud.sample(f.box, 200_000).points.detach()
    ends, others = found.points, grid
    for _ in range(10):
        ends, others = f(ends), f(others)
        grid, others = (each[f.box.contains(others)] for each in (grid, others))
    assert f.box.contains(ends).all() and gap(grid, found.points) < 1.2 * found.spacing < 0.05


def test_a_map_with_no_inverse_has_all_its_preimages_and_a_sink_no_unstable_manifold():
    found = tis.manifold(systems.Tent(), None, [0], "stable", 100, longest=4, **QUIET)
    assert found.status == "finite"
    assert gap(rows([0], [1], [1 / 3], [2 / 3], [1 / 9], [7 / 9]), found.points) < 1e-9
    sink = tis.manifold(systems.Linear(), None, [0], "unstable", **QUIET)
    assert (sink.status, len(sink.points)) == ("finite", 1)


@pytest.mark.parametrize("through", [[0.6, 0.2], [[0.1, 0.1], [0.2, 0.3]], [0.9758, -0.1427]])
def test_through_must_be_invariant(through):
    with pytest.raises(ValueError, match="not invariant"):
        tis.manifold(systems.HenonClassic(), None, through, "stable")


def test_a_manifold_too_slow_to_follow_says_so(monkeypatch):
    monkeypatch.setattr("torchinvset.analysis.manifolds.manifold.SLOWEST_EFOLDING", 32)
    slow = formula(lambda x, y: (0.9999 * x, 2 * y))
    found = tis.manifold(slow, SQUARE, [0, 0], "stable", 20, **QUIET)
    assert found.status == "incomplete" and "longest=" in found.message


def test_newtons_basins_agree_with_iteration():
    def newton(points):
        z = torch.view_as_complex(points.contiguous())
        return torch.view_as_real(z - (z**3 - 1) / (3 * z * z))

    found = tis.basins(newton, SQUARE, 100, **QUIET)
    ends, roots = found.points, torch.cat(found.attractors)
    for _ in range(200):
        ends = newton(ends)
    assert len(roots) == 3 and (torch.view_as_complex(roots) ** 3 - 1).abs().max() < 1e-12
    assert ((roots[found.labels] - ends).norm(dim=1) < 1e-9).all()
    assert found.fractions.sum() == pytest.approx(1)


def test_basins_of_chaos_of_a_sink_outside_the_box_and_of_infinity():
    ikeda = tis.basins(f := systems.Ikeda(0.85), None, 60, **QUIET)
    assert [len(each) > 1000 for each in ikeda.attractors] == [True, False]
    assert not f.box.contains(ikeda.attractors[1]).any()
    henon = tis.basins(f := systems.HenonClassic(), None, 60, **QUIET)
    ends = henon.points
    for _ in range(200):
        ends = f(ends)
    assert torch.equal(henon.labels, ends.isfinite().all(1).long() - 1)


def test_basins_of_flows():
    assert sorted(
        len(each) > 1 for each in tis.basins(DRIVEN_PENDULUM, CYLINDER, 20, **QUIET).attractors
    ) == [False, True]
    radial = tis.basins(
        systems.Radial(), None, rows([0.1, 0], [1.99, 0], [0, 2.01], [5, 0], [0, 0]), **QUIET
    )
    assert [round(float(radial.attractors[k].norm(dim=1).mean())) for k in radial.labels[:4]] == [
        1,
        1,
        3,
        3,
    ]
    assert radial.labels[4] == -2 and "saddle" in radial.message


def test_neither_a_transient_nor_a_neutral_set_is_an_attractor():
    assert [*map(len, tis.basins(systems.Ikeda(1.01), None, 20, **QUIET).attractors)] == [1]
    tori = tis.basins(systems.StandardMap(0.9), None, 20, **QUIET)
    assert (tori.status, tori.attractors) == ("unsettled", [])
    with pytest.raises(ValueError, match="slice"):
        tis.basins(systems.CoupledHenon())


@pytest.mark.slow
def test_a_seed_fixes_a_run_on_any_device_whatever_the_default_one(device):
    f, options = systems.HenonClassic(), {"device": device, **QUIET}
    well = flow(lambda x, v: (v, x - x**3 - v))
    jobs = [
        lambda: tis.equilibria(well, SQUARE, **options),
        lambda: tis.natural_measure(systems.Horseshoe(), None, 50, tolerance=0.05, **options),
        lambda: tis.manifold(f, None, [-1.131, -0.339], "stable", 50, **options),
        lambda: tis.basins(f, None, 30, **options),
        lambda: tis.periodic_points(f, None, 4, **options),
        lambda: tis.periodic_orbits(DRIVEN_PENDULUM, CYLINDER, 3, **options),
    ]
    for job in jobs[:: 1 if device.type == "cpu" else 3]:
        with torch.device("meta"):  # any tensor made here cannot be read
            first = job()
        assert first.points.device.type == device.type
        assert np.array_equal(first, job())
