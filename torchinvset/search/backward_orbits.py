"""The region that a source feeds, where only runs backward in time can follow it.

Van der Pol's origin repels by a factor of e^(μT) in one step, so forward every orbit leaves along
one line. Backward, the source attracts all the inside of the limit cycle. A mild source
is no easier if its orbits must follow a repelling slow manifold, as canards do. A repelling
cycle counts as a source too.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine
from ..evaluation.differences import field_jacobians
from ..neighbors.subsets import thin
from ..orbits.graph import Arcs
from ..orbits.paths import Paths, lifetimes, simulated
from ..recurrent.cycles import is_moving
from .discoveries import Find, Finds, Sources
from .repellers import long_pasts, repellers
from .scales import FIRST_RESOLUTION, SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search


def fed_by_sources(search: Search, starts: Tensor) -> Finds:
    """If any of these gaps comes from a source, the search rewinds from now on."""
    points = search.graph.at(search.graph.fixed_points())
    if len(points) and len(starts):
        rates = torch.linalg.eigvals(field_jacobians(search.f, points)).real
        if len(points := points[rates.amin(1) > 1 / SLOWEST_EFOLDING]):
            starts = starts[_lasting(search, starts)]
            if len(starts) and len(starts := starts[_from_a_source(search, starts, points)]):
                yield Sources(points)
                yield from rewound(search, starts)


def fed_by_cycles(search: Search, starts: Tensor) -> Finds:
    """The same for gaps that come from a repelling cycle, which the pool must have already."""
    f, pool = search.f, search.pool
    if not (found := repellers(search, long_pasts(search, starts))):
        return
    points = found.resampled(f.backward, 1 / SHORT_ORBIT, reverse=True).paths.values
    points = points[thin(points, FIRST_RESOLUTION / 2, search.neighbors)]
    if not len(pool.vacant(points, pool.far)) and len(starts := starts[_lasting(search, starts)]):
        yield Sources(points)
        yield from rewound(search, starts)


def source_points(search: Search) -> tuple[Tensor, Tensor]:
    """The equilibria that the search rewinds to, and the points of such cycles."""
    points = search.pool.points.new_tensor(search.findings.sources).view(-1, search.f.dim)
    return points[~(cyclic := is_moving(search.f, points))], points[cyclic]


def rewound(search: Search, starts: Tensor) -> Finds:
    """The starts that come from a source and stay, each with the past that its witness needs."""
    f, graph, margin = search.f, search.graph, search.graph.margin
    starts = starts[search.pool.novel(starts)]
    resting, cyclic = source_points(search)
    fed = _from_a_cycle(search, starts, cyclic)
    starts = torch.cat([starts[fed], starts[~fed][_from_a_source(search, starts[~fed], resting)]])
    pasts = simulated(f.backward, starts[_lasting(search, starts)], margin)[0]
    paths = Paths.of(pasts[pasts.counts > margin].values.view(-1, margin + 1, f.dim).flip(1))
    sites, efolding = (paths.counts - 1) * graph.tick, starts.new_zeros(len(paths), 2)
    yield Find(paths, Arcs.plain(sites, efolding, sites < 0, begin=sites), paths.spans.last)


def _lasting(search: Search, starts: Tensor) -> Tensor:
    patience = torch.full_like(starts[:, 0], search.findings.patience, dtype=torch.long)
    return lifetimes(search.f, starts, patience)[1] == patience


def _from_a_cycle(search: Search, points: Tensor, cycles: Tensor) -> Tensor:
    """Whether each stays backward for as long as it must forward, and ends beside these points."""
    if not (len(points) and len(cycles)):
        return torch.zeros_like(points[:, 0], dtype=torch.bool)
    patience = torch.full_like(points[:, 0], search.findings.patience, dtype=torch.long)
    ends, stayed, whole = lifetimes(search.f.backward, points, patience)
    ends = ends.where((lasted := (stayed == patience) & whole)[:, None], 0.0)
    return lasted & (search.neighbors.nearest(cycles, ends)[0] < FIRST_RESOLUTION)


def _from_a_source(search: Search, points: Tensor, sources: Tensor) -> Tensor:
    """Run backward for four times as long again and again, since stiff steps can grow with it."""
    back = search.f.backward
    rows = torch.arange(len(points), device=points.device)
    found = [rows[:0]]
    if not (len(points) and len(sources)):
        return found[0]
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
