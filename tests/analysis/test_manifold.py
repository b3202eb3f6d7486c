"""`manifold`, against stable and unstable manifolds that are known or simulated."""

import pytest
import torch
from example_systems import WIDE_SQUARE, flow_of, from_formula
from support import QUIET, columns, gap, rows, solved

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize(
    ("f", "kind", "curvature"),
    [
        (from_formula(lambda x, y: (x / 2, 2 * y - 7 * x * x / 4)), "stable", 1),
        (flow_of(lambda x, y: (x, x * x - y)), "unstable", 1 / 3),
    ],
)
def test_manifold_agrees_with_closed_forms(f, kind, curvature):
    found = tis.manifold(f, [(-1, 1)] * 2, [0, 0], kind, 200, **QUIET)
    (x, y), line = found.points.T, torch.linspace(-1, 1, 2000, dtype=torch.float64)
    assert found.status == "converged" and (y - curvature * x * x).abs().max() < 1e-8
    assert gap(columns(line, curvature * line**2), found.points) <= found.spacing < 0.02


@pytest.mark.parametrize(("kind", "own", "far"), [("stable", 0, -1), ("unstable", -1, 0)])
def test_manifold_has_witnesses_that_join_henons_saddle_to_each_point(kind, own, far):
    f, saddle = systems.HenonClassic(), [0.631, 0.189]
    found = tis.manifold(f, None, saddle, kind, 200, keep_orbits=True, **QUIET)
    assert found.status == "converged" and torch.equal(found.orbits[:, own], found.points)
    assert (f(found.orbits[:, :-1]) - found.orbits[:, 1:]).abs().max() < 1e-9
    assert f.box.contains(found.orbits).all()
    assert (found.orbits[:, far] - rows(0.63135448, 0.18940634)).abs().max() < 2e-4


def test_manifold_of_a_chaotic_saddle_is_all_that_stays_in_the_box():
    f = systems.Horseshoe()
    found = tis.manifold(f, None, solved("horseshoe"), "stable", 500, **QUIET)
    grid = tis.PointCloud.sample(f.box, 200_000).points.detach()
    ends, others = found.points, grid
    for _ in range(10):
        ends, others = f(ends), f(others)
        grid, others = (each[f.box.contains(others)] for each in (grid, others))
    assert f.box.contains(ends).all() and gap(grid, found.points) < 1.2 * found.spacing < 0.05


def test_manifold_has_all_preimages_of_a_point_and_is_one_point_for_a_sink():
    found = tis.manifold(systems.Tent(), None, [0], "stable", 100, longest=4, **QUIET)
    assert found.status == "finite"
    assert gap(rows([0], [1], [1 / 3], [2 / 3], [1 / 9], [7 / 9]), found.points) < 1e-9
    sink = tis.manifold(systems.Linear(), None, [0], "unstable", **QUIET)
    assert (sink.status, len(sink.points)) == ("finite", 1)


@pytest.mark.parametrize("through", [[0.6, 0.2], [[0.1, 0.1], [0.2, 0.3]], [0.9758, -0.1427]])
def test_manifold_refuses_points_that_are_not_invariant(through):
    with pytest.raises(ValueError, match="not invariant"):
        tis.manifold(systems.HenonClassic(), None, through, "stable")


def test_manifold_says_when_it_is_too_slow_to_follow(monkeypatch):
    monkeypatch.setattr("torchinvset.analysis.manifolds.manifold.SLOWEST_EFOLDING", 32)
    slow = from_formula(lambda x, y: (0.9999 * x, 2 * y))
    found = tis.manifold(slow, WIDE_SQUARE, [0, 0], "stable", 20, **QUIET)
    assert found.status == "incomplete" and "longest=" in found.message
