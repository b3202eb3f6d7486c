"""`morse_graph`, against systems whose recurrent sets and their order are known."""

import itertools
import math

import pytest
import torch
from example_systems import NEURON, NEURON_BOX, WIDE_SQUARE, limit_cycle
from support import rows

import torchinvset as tis
from torchinvset import systems


def test_morse_graph_orders_the_four_sets_of_the_radial_flow():
    graph = tis.morse_graph(f := systems.Radial(), f.box, 8)
    radii = [round(float(piece.centers.norm(dim=1).mean())) for piece in graph.sets]
    assert sorted(radii) == [0, 1, 2, 3]
    assert {(radii[i], radii[j]) for i, j in graph.edges} == {(0, 1), (2, 1), (2, 3)}
    assert graph.labels(rows((0, 3), (0.5, 0))).tolist() == [radii.index(3), -1]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_morse_graph_finds_the_corners_of_the_product_map(dim):
    graph = tis.morse_graph(f := systems.Product(dim), f.box, 6)
    corners = list(itertools.product((0, 1), repeat=dim))
    labels = graph.labels(rows(*corners)).tolist()
    assert sorted(labels) == list(range(2**dim)) == list(range(len(graph.sets)))
    pairs = itertools.permutations(zip(labels, corners, strict=True), 2)
    assert set(graph.edges) == {(i, j) for (i, a), (j, b) in pairs if all(map(int.__ge__, a, b))}


def test_morse_graph_finds_the_four_sets_of_leslie():
    graph = tis.morse_graph(f := systems.Leslie(), f.box, 10)
    origin, focus = graph.labels(rows((0, 0), (21.108, 14.776))).tolist()
    assert (len(graph.sets), origin) == (4, 3)
    assert set(graph.edges) == {(3, 2), (3, 1), (3, 0), (2, 1), (2, 0)}
    assert focus in (0, 1)


def test_morse_graph_agrees_with_cmgdb_on_leslie():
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


@pytest.mark.parametrize(
    "matrix",
    [pytest.param([[1.01]], marks=pytest.mark.slow), [[-0.99]], [[0.95, 0.25], [-0.25, 0.95]]],
)
def test_morse_graph_leaves_out_components_that_only_the_grid_makes(matrix):
    graph = tis.morse_graph(lambda x: x @ rows(*matrix), [(-1, 1.1)] * len(matrix), 8)
    assert len(graph.sets) == 1
    assert graph.sets[0].contains(torch.zeros(1, len(matrix))).all()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_morse_graph_finds_the_repelling_cycle_between_morris_lecars_two_attractors():
    graph = tis.morse_graph(NEURON, NEURON_BOX, 11)
    assert (len(graph.sets), graph.edges, graph.status) == (3, [(2, 0), (2, 1)], "converged")
    coarse = tis.morse_graph(NEURON, NEURON_BOX, 7)
    assert (coarse.merged, coarse.status) == ([0], "incomplete")
    assert "too coarse" in repr(coarse)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("T", [5, 2 * math.pi, 0.05])
def test_morse_graph_leads_from_a_source_to_its_cycle_whatever_the_step(T):
    graph = tis.morse_graph(tis.Flow(limit_cycle, T), WIDE_SQUARE, 7)
    assert graph.labels(rows((1, 0), (0, 0))).tolist() == [0, 1]
    assert (graph.edges, graph.merged) == ([(1, 0)], [])
