"""Walks on the orbit graph are pseudo-orbits with small defects."""

import pytest
import torch
from support import inner

import torchinvset as tis
from torchinvset.base.cube import wrap
from torchinvset.kernels.scan import Spans
from torchinvset.neighbors import Neighbors
from torchinvset.search.stages import explore
from torchinvset.search.state import Search


@pytest.mark.parametrize("name", ["horseshoe", "henon", "lorenz", "radial"])
def test_walk_has_only_tiny_defects_however_far_it_goes(name):
    f = inner(tis.systems.BY_NAME[name]())
    search = Search(f, Neighbors(), 10, seed=0)
    next(stage for stage in explore(search, None) if stage == "outline")
    graph, sites = search.graph, search.pool.sites
    for direction in 1, -1:
        walks = graph.along(graph.walk(sites, torch.full_like(sites, 300), direction, overrun=True))
        assert direction > 0 or walks.counts.min() > graph.margin
        torch.testing.assert_close(
            walks.heads if direction > 0 else walks.tails, search.pool.points
        )
        segments = Spans(walks.first, walks.counts - 1).rows()
        defects = wrap(f(walks.values[segments]) - walks.values[segments + 1], f.periodic)
        assert defects.abs().max() < 30 * f.jump
