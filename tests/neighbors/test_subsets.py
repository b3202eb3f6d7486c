"""Choosing evenly spaced subsets of a cloud."""

import pytest
import torch
from support import gap, uniform

from torchinvset.neighbors import Neighbors
from torchinvset.neighbors.subsets import spread, thin


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_thin_separates_and_covers(dim):
    points = uniform(3000, dim)
    kept = points[thin(points, 0.2, Neighbors())]
    assert torch.pdist(kept).min() >= 0.2 >= gap(points, kept)


def test_spread_picks_exactly_n_and_nearly_the_best():
    points = torch.linspace(0, 1, 5000, dtype=torch.float64)[:, None]
    chosen = spread(points, 300, 1e-3, Neighbors())
    assert len(chosen.unique()) == 300
    assert gap(points, points[chosen]) < 1.4 / 600
