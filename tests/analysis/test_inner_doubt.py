"""An analysis whose inner search is undecided never gives a confident status."""

import pytest
import torch

import torchinvset as tis
from torchinvset.search.state import Search

SQUARE = [(-1, 1)] * 2


@pytest.fixture
def undecided(monkeypatch):
    """Make every search end with an orbit that has neither left nor settled."""
    monkeypatch.setattr(Search, "doubts", lambda self: self.f.samples[:1])


@pytest.mark.parametrize(
    "analysis",
    [
        lambda: tis.periodic_points(lambda x: x / 2, SQUARE, 2, progress=False),
        lambda: tis.periodic_points(lambda x: x + 3, SQUARE, 2, progress=False),
        lambda: tis.periodic_orbits(tis.Flow(lambda x: 1 + x * x), SQUARE, 3, progress=False),
        lambda: tis.natural_measure(lambda x: x + 3, SQUARE, 10, progress=False),
    ],
    ids=["some points", "no points", "orbits", "measure"],
)
def test_an_unsettled_outline(undecided, analysis):
    answer = analysis()
    assert answer.status == "incomplete"
    assert "neither left nor settled" in answer.message


def test_a_morse_graph_keeps_the_doubt_about_an_unconfirmed_component(undecided, tmp_path):
    # There is a sink at −0.5, and a bottleneck at 0.5 in which cells recur.
    def step(x):
        return x - (x + 0.5) * ((x - 0.5) ** 2 + 1e-3) / 2

    graph = tis.morse_graph(step, [(-1, 1)], 6, progress=False)
    assert (len(graph.sets), graph.status) == (1, "incomplete")
    graph.save(tmp_path / "graph.npz")
    assert tis.load(tmp_path / "graph.npz").message == graph.message


@pytest.mark.slow
def test_a_morse_graph_is_not_empty_while_cells_recur():
    graph = tis.morse_graph(lambda x: x + 1e-6 + torch.square(x), [(-1, 1)], 5, progress=False)
    assert graph.unconfirmed
    assert graph.status == "incomplete"
