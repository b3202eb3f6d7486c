"""Coverings, Morse graphs, periodic points, dimensions and path following."""

import itertools
import math

import pytest
import torch
from support import columns, gap, rows, solve, solved, uniform

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize("levels", [0, 3, 10])
def test_a_covering_holds_the_set_and_shrinks_to_it(levels):
    cells = tis.cover(systems.Disk(), [(-2, 2)] * 2, levels)
    assert cells.radius.tolist() == [2 / 2**levels] * 2
    assert cells.contains(0.997 * torch.nn.functional.normalize(uniform(2000, 2))).all()
    assert cells.centers.norm(dim=1).max() < 1 + 5 * cells.radius[0]
    assert cells.contains(rows((9, 0), (math.nan, 0))).tolist() == [False, False]


def test_a_covering_keeps_a_kink_that_its_samples_miss():
    def f(x):
        return 1 - 1.9 * (x - 0.0123).abs()

    assert tis.cover(f, [(-3, 2)], 14).contains(rows((1,), (1 - 1.9 * 0.9877,))).all()


def test_an_empty_covering():
    cells = tis.cover(lambda x: x + 1, [(0, 1.5)] * 2, 9)
    assert cells.centers.shape == (0, 2)
    assert not cells.contains(rows((1, 1))).any()
    assert tis.morse_graph(lambda x: x + 1, [(0, 1.5)] * 2, 9).sets == []


@pytest.mark.parametrize(("dim", "levels"), [(2, 25), (2, 99), (16, 3)])
def test_too_many_cells_are_refused_with_their_memory(dim, levels):
    with pytest.raises(ValueError, match="GB"):
        tis.cover(lambda x: x, [(0, 1)] * dim, levels)


def test_the_radial_flow_has_four_pieces_in_order():
    graph = tis.morse_graph(f := systems.Radial(), f.box, 8)
    radii = [round(float(piece.centers.norm(dim=1).mean())) for piece in graph.sets]
    assert sorted(radii) == [0, 1, 2, 3]
    assert {(radii[i], radii[j]) for i, j in graph.edges} == {(0, 1), (2, 1), (2, 3)}
    assert graph.labels(rows((0, 3), (0.5, 0))).tolist() == [radii.index(3), -1]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_product_map_has_its_corners(dim):
    graph = tis.morse_graph(f := systems.Product(dim), f.box, 6)
    corners = list(itertools.product((0, 1), repeat=dim))
    labels = graph.labels(rows(*corners)).tolist()
    assert sorted(labels) == list(range(2**dim)) == list(range(len(graph.sets)))
    pairs = itertools.permutations(zip(labels, corners, strict=True), 2)
    assert set(graph.edges) == {(i, j) for (i, a), (j, b) in pairs if all(map(int.__ge__, a, b))}


def test_leslie_has_four_pieces():
    graph = tis.morse_graph(f := systems.Leslie(), f.box, 10)
    origin, focus = graph.labels(rows((0, 0), (21.108, 14.776))).tolist()
    assert (len(graph.sets), origin) == (4, 3)
    assert set(graph.edges) == {(3, 2), (3, 1), (3, 0), (2, 1), (2, 0)}
    assert focus in (0, 1)


def test_leslie_agrees_with_cmgdb():
    cmgdb, f = pytest.importorskip("CMGDB"), systems.Leslie()

    def boxes(rectangles):
        return cmgdb.BoxMapBatch(lambda x: f(torch.from_numpy(x)).numpy(), rectangles)

    model = cmgdb.Model(
        20,
        30,
        16,
        10_000,
        f.box.low.tolist(),
        f.box.high.tolist(),
        lambda r: boxes([r])[0].tolist(),
    )
    model.set_batch_map(boxes)
    theirs, ours, matches = cmgdb.ComputeMorseGraph(model)[0], tis.morse_graph(f, f.box, 10), []
    for vertex in range(theirs.num_vertices()):
        labels = ours.labels(rows(*theirs.morse_set_boxes(vertex)).view(-1, 2, 2).mean(1))
        matches.append(int(labels[labels >= 0].mode().values))
    assert sorted(matches) == [0, 1, 2, 3]
    assert {(matches[i], matches[j]) for i, j in theirs.edges()} <= set(ours.edges)


@pytest.mark.parametrize("matrix", [[[1.01]], [[-0.99]], [[0.95, 0.25], [-0.25, 0.95]]])
def test_the_grids_own_pieces_stay_out(matrix):
    graph = tis.morse_graph(lambda x: x @ rows(*matrix), [(-1, 1.1)] * len(matrix), 8)
    assert len(graph.sets) == 1
    assert graph.sets[0].contains(torch.zeros(1, len(matrix))).all()


@pytest.mark.parametrize("period", range(1, 11))
def test_the_horseshoe_has_two_to_the_k_points(period):
    found = tis.periodic_points(f := systems.Horseshoe(), f.box, period)
    assert (found.status, len(found)) == ("finite", 2**period)
    assert gap(f(found.points), found.points) < 1e-9
    assert int((found.periods == 1).sum()) == 2
    determinants = (-0.3) ** found.periods.double()
    torch.testing.assert_close(found.multipliers.prod(1).real, determinants, rtol=1e-5, atol=0)


def test_a_continuum_is_reported_and_a_degenerate_point_is_not_one():
    line = tis.periodic_points(lambda p: columns(-p[:, 0], p[:, 1] / 2), [(-1, 1)] * 2, 2)
    assert line.status == "continuum"
    assert not line.isolated.any()
    flat = tis.periodic_points(lambda x: x + x**3, [(-1, 1)], 1)
    assert (flat.status, len(flat)) == ("finite", 1)
    assert tis.periodic_points(lambda x: x + 0.3, tis.Box([(0, 1)], [0]), 3).status == "empty"


@pytest.mark.parametrize(
    ("name", "expected", "within"),
    [("henon-classic", 1.26, 0.06), ("disk", 2, 0.1), ("tent", 0.63, 0.03)],
)
def test_dimensions(name, expected, within):
    assert solved(name, 3000).dimension() == pytest.approx(expected, abs=within)


def test_a_finite_set_has_dimension_zero():
    assert solve(systems.Linear()).dimension() == 0


@pytest.mark.slow
def test_follow_matches_a_cold_start():
    *_, last = tis.follow(systems.Henon, [1.26, 1.28, 1.3], [(-2, 2)] * 2, progress=False)
    cold = solved("henon")
    assert "seed" not in [record.stage for record in last.history]
    assert max(gap(cold.points, last.points), gap(last.points, cold.points)) < 1.5 * cold.spacing


def test_follow_finds_pieces_that_are_born_and_loses_those_that_die():
    def family(c):  # a fold at x = 5 beside the interval [0, 1]
        return lambda x: torch.where(x < 3, x + 0.8 * x * (1 - x), x + 0.8 * (c - (x - 5) ** 2))

    results = tis.follow(family, [-0.1, 0.25, -0.1], [(-1, 6)], 200, progress=False)
    assert [float(r.points.max()) for r in results] == pytest.approx([1, 5.5, 1], abs=0.02)


def as_written(f):
    return f


def untraced(f):
    return tis.NumpyMap(lambda x: f(torch.from_numpy(x)).numpy())


@pytest.mark.parametrize("form", [as_written, untraced])
def test_a_wrap_makes_neither_a_slope_nor_copies(form):
    found = tis.periodic_points(form(lambda x: (1.1 * x + 0.9 * x * x) % 1), [(0, 1)], 1)
    assert (found.points.item(), found.multipliers.item()) == pytest.approx((0, 1.1), abs=1e-8)
    cat = torch.tensor([[2.0, 1.0], [1.0, 1.0]], dtype=torch.float64)
    found = tis.periodic_points(form(lambda x: x @ cat % 1), [(0, 1)] * 2, 3)
    assert (found.status, len(found)) == ("finite", 16)
    assert found.multipliers[found.periods == 1, 0].item() == pytest.approx((3 + 5**0.5) / 2)


def test_a_fixed_point_on_a_jump_has_the_slope_of_its_own_side():
    found = tis.periodic_points(
        untraced(lambda x: (x / 2).where(x >= 0, x / 3 - 0.9)), [(-1, 2)], 1
    )
    assert found.multipliers.item() == pytest.approx(0.5)


def test_cycles_just_past_a_bifurcation_are_isolated():
    found = tis.periodic_points(lambda x: 3.0001 * x * (1 - x), [(0, 1)], 2)
    assert (found.status, found.periods.tolist()) == ("finite", [1, 2, 1, 2])
    assert found.multipliers[1].item() == pytest.approx(4 + 2 * 3.0001 - 3.0001**2, abs=1e-9)


def test_the_duffing_flow_has_seven_points_of_its_forcing_period():
    assert len(tis.periodic_points(systems.Duffing(), [(-2.2, 2.2)] * 2, 1)) == 7
