"""The region that a very stiff source feeds, which only runs backward in time can follow.

Van der Pol's origin repels by a factor of e^(μT) in one step, so forward every orbit leaves along
one line. Backward, the source attracts all the inside of the limit cycle.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..box import confine
from ..orbits.graph import Stretches
from ..orbits.paths import Paths, lifetimes, simulated
from .finds import Find, Finds
from .state import Search
from .tuning import FIRST_RESOLUTION


def rewound(search: Search, starts: Tensor) -> Finds:
    """The starts that come from a source and stay, each with the past that its witness needs."""
    f, graph, margin = search.f, search.graph, search.graph.margin
    starts = starts[search.pool.novel(starts)]
    starts = starts[_from_a_source(search, starts)]
    patience = torch.full_like(starts[:, 0], search.findings.patience, dtype=torch.long)
    pasts = simulated(f.backward, starts[lifetimes(f, starts, patience)[1] == patience], margin)[0]
    paths = Paths.of(pasts[pasts.counts > margin].values.view(-1, margin + 1, f.dim).flip(1))
    sites, efolding = (paths.counts - 1) * graph.tick, starts.new_zeros(len(paths), 2)
    yield Find(paths, Stretches.plain(sites, efolding, sites < 0, begin=sites), paths.spans.last)


def _from_a_source(search: Search, points: Tensor) -> Tensor:
    """Run backward for four times as long again and again, since stiff steps can grow with it."""
    back, sources = search.f.backward, points.new_tensor(search.findings.sources)
    rows = torch.arange(len(points), device=points.device)
    found = [rows[:0]]
    for power in range(math.ceil(math.log(search.f.effort.longest, 2))):
        durations = points.new_full((len(points),), 4.0**power)
        stays = back.stays_inside(points, durations)
        rows, points = rows[stays], confine(back(points[stays], durations[stays]), back.periodic)
        if not len(rows):
            break
        arrived = search.neighbors.nearest(sources, points)[0] < FIRST_RESOLUTION**3
        found.append(rows[arrived])
        rows, points = rows[~arrived], points[~arrived]
    return torch.cat(found)
