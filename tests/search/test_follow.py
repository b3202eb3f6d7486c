"""`follow` tracks the invariant set as a parameter changes."""

import pytest
import torch
from support import gap, solved

import torchinvset as tis
from torchinvset import systems


@pytest.mark.slow
def test_follow_matches_a_cold_start():
    *_, last = tis.follow(systems.Henon, [1.26, 1.28, 1.3], [(-2, 2)] * 2, progress=False)
    cold = solved("henon")
    assert "seed" in [record.stage for record in cold.history]
    assert "seed" not in [record.stage for record in last.history]
    assert max(gap(cold.points, last.points), gap(last.points, cold.points)) < 1.5 * cold.spacing


def test_follow_finds_pieces_that_are_born_and_loses_those_that_die():
    def family(c):  # a fold at x = 5 beside the interval [0, 1]
        return lambda x: torch.where(x < 3, x + 0.8 * x * (1 - x), x + 0.8 * (c - (x - 5) ** 2))

    results = tis.follow(family, [-0.1, 0.25, -0.1], [(-1, 6)], 200, progress=False)
    assert [float(r.points.max()) for r in results] == pytest.approx([1, 5.5, 1], abs=0.02)
