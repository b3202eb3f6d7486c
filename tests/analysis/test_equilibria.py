"""`equilibria`, against equilibria and eigenvalues that are known."""

import math

import pytest
import torch
from example_systems import CYLINDER, WIDE_SQUARE, flow_of
from support import QUIET, rows

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation.preparation import model


def test_equilibria_finds_the_three_of_lorenz_with_their_eigenvalues():
    found, root = tis.equilibria(systems.Lorenz(), **QUIET), math.sqrt(72)
    assert found.status == "finite"
    assert torch.allclose(found.points, rows([-root, -root, 27], [0, 0, 0], [root, root, 27]))
    expected = rows((1201**0.5 - 11) / 2, -8 / 3, -(1201**0.5 + 11) / 2)
    assert (found.eigenvalues[1] - expected).abs().max() < 1e-9


def test_equilibria_of_a_field_that_computes_in_float32_lose_only_digits():
    rough = tis.Flow(lambda x: systems.Lorenz().field(x.float()).float())
    found = tis.equilibria(rough, systems.Lorenz().box, **QUIET)
    assert (found.points[:, 0] - 72**0.5 * rows(-1, 0, 1)).abs().max() < 1e-4
    inner = model(tis.Flow(rough.field, 0.1), systems.Lorenz().box, torch.device("cpu")).f
    assert 1e-7 < inner.ode.tolerance < 1e-4 and inner(found.points[1:2] * 0).isfinite().all()
    assert inner.engine_description == "compiled"


def test_equilibria_finds_the_five_of_chafee_infante_with_their_morse_indices():
    found = tis.equilibria(systems.ChafeeInfante(16), **QUIET)
    assert sorted((found.eigenvalues.real > 0).sum(1).tolist()) == [0, 0, 1, 1, 2]


@pytest.mark.parametrize(
    ("field", "box", "count"),
    [
        (lambda x, y: (x**3 - 3 * x * x + 3 * x - 1, -y), WIDE_SQUARE, 1),
        (lambda x, y: (x * x - 1e-8, -y), WIDE_SQUARE, 2),
        (lambda x, y: (x * x + 1e-9, -y), WIDE_SQUARE, 0),
        (lambda x, y: ((20 * x).sin(), (20 * y).sin()), WIDE_SQUARE, 625),
        (lambda x, y: (x * (3 - x - 2 * y), y * (2 - x - y)), [(0, 4)] * 2, 4),
        (lambda x, v: (v, -x.sin() - v), CYLINDER, 2),
    ],
)
def test_equilibria_finds_each_one_once(field, box, count):
    found = tis.equilibria(flow_of(field), box, **QUIET)
    assert (len(found), found.status) == (count, "finite" if count else "empty")


def test_equilibria_reports_a_line_of_them_and_a_constraint_picks_one():
    exchange = flow_of(lambda x, y: (y - 2 * x, 2 * x - y))
    line = tis.equilibria(exchange, [(0, 1)] * 2, **QUIET)
    assert line.status == "continuum" and not line.isolated.any()
    assert (line.points[:, 1] - 2 * line.points[:, 0]).abs().max() < 1e-12
    one = tis.equilibria(exchange, [(0, 1)] * 2, constraint=lambda x: x.sum(1) - 1, **QUIET)
    assert torch.allclose(one.points, rows([1 / 3, 2 / 3]))
    assert len(tis.equilibria(systems.Lorenz(), avoid=lambda x: x[:, 2] > 9, **QUIET)) == 1


@pytest.mark.parametrize("job", [tis.equilibria, lambda f, box: tis.periodic_orbits(f, box, 1)])
def test_equilibria_and_periodic_orbits_refuse_maps_and_forced_flows(job):
    with pytest.raises(ValueError, match="taken for a map"):
        job(systems.Henon(), WIDE_SQUARE)
    with pytest.raises(ValueError, match="forced"):
        job(systems.Duffing(), WIDE_SQUARE)
