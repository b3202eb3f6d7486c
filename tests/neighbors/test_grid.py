"""The grid that tells which places are far from all points so far."""

import pytest
import torch
from support import uniform

from torchinvset.neighbors import Neighbors
from torchinvset.neighbors.grid import Grid


@pytest.mark.parametrize(
    ("dim", "periodic"), [(1, ()), (2, (0,)), (3, (0, 1, 2)), (5, (4,)), (9, ())]
)
@pytest.mark.parametrize("radius", [0.05, 0.3, 1.2])
def test_grid_knows_which_places_are_vacant(dim, periodic, radius):
    points, queries = uniform(300, dim), uniform(500, dim, seed=1)
    grid = Grid(points, 0.2, periodic)
    for part in points.split(70):
        grid.admit(part, 0.0)
    distances = Neighbors(periodic=periodic).nearest(points, queries)[0]
    assert torch.equal(grid.vacant(queries, radius), (distances >= radius).nonzero()[:, 0])
