"""The region that a flow's source feeds, where only runs backward in time can follow it.

A *source* is an equilibrium or a cycle that repels in all directions. Usually the search fills
the region around one by forward orbits that leave it. But the origin of Van der Pol's oscillator
repels by a factor of e^(μT) in one step, so forward every orbit leaves along one line. Backward,
the same source attracts all the inside of the limit cycle. A mild source is no easier if its
orbits must follow a repelling slow manifold, as canards do.

So a point is also accepted if its backward run ends at a source, and its forward run stays in the
box. The seeders call `fed_by_sources` and `fed_by_cycles` on holes in the *pool*, the evenly
spaced points found so far. Once a source is known, the proposer `rewind` calls `rewound` beside
the pool's points. An orbit *lasts* if it stays for the number of steps in `findings.patience`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine
from ..evaluation.differences import field_jacobians
from ..neighbors.subsets import thin
from ..orbits.graph import Arcs
from ..orbits.paths import Paths, lifetimes, simulated
from ..recurrent.cycles import is_moving
from .discoveries import Discoveries, NewArcs, Sources
from .repelling_cycles import backward_attractors, long_pasts, points_along
from .scales import SLOWEST_EFOLDING
from .state import Search

#: A backward run that ends this near a point of a repelling cycle, in inner coordinates, has come
#: from that cycle.
_NEAR_CYCLE = 0.05
#: The spacing of the points that stand for such a cycle. Every point of it is then near enough.
_CYCLE_SPACING = _NEAR_CYCLE / 2
#: A backward run that ends this near a repelling equilibrium has come from it. The test can be far
#: stricter than that for a cycle, since an equilibrium is one exact point.
_NEAR_EQUILIBRIUM = 0.05**3
#: Each leg of a run back to an equilibrium is this many times as long as the one before, since the
#: steps of a stiff integrator can grow with it.
_LEG_GROWTH = 4.0


class SourcePoints(NamedTuple):
    """The `(m, d)` points toward which the search runs backward, of each kind."""

    equilibria: Tensor
    on_cycles: Tensor


def fed_by_sources(search: Search, starts: Tensor) -> Discoveries:
    """Yield the known repelling equilibria as sources, if any of the starts comes from one.

    The `(m, d)` starts lie in holes of the pool. Those that come from a source are yielded too.
    """
    points = search.graph.at(search.graph.fixed_points())
    if not (len(points) and len(starts)):
        return
    rates = torch.linalg.eigvals(field_jacobians(search.f, points)).real
    sources = points[rates.amin(1) > 1 / SLOWEST_EFOLDING]
    if not len(sources):
        return
    starts = starts[_lasts(search, starts)]
    starts = starts[_rows_from_equilibria(search, starts, sources)]
    if len(starts):
        yield Sources(sources)
        yield from rewound(search, starts)


def fed_by_cycles(search: Search, starts: Tensor) -> Discoveries:
    """Yield the repelling cycles that the starts come from as sources, if the pool has the cycles.

    The `(m, d)` starts lie in holes of the pool. Those that come from a source are yielded too.
    """
    pool = search.pool
    cycles = backward_attractors(search, long_pasts(search, starts))
    if not len(cycles):
        return
    points = points_along(search, cycles)
    points = points[thin(points, _CYCLE_SPACING, search.neighbors)]
    if len(pool.vacant(points, pool.far)):
        return  # Forward orbits have not been tried from a cycle that the pool lacks.
    starts = starts[_lasts(search, starts)]
    if len(starts):
        yield Sources(points)
        yield from rewound(search, starts)


def source_points(search: Search) -> SourcePoints:
    """Return the points of the sources that the search knows."""
    points = search.pool.points.new_tensor(search.findings.sources).view(-1, search.f.dim)
    moving = is_moving(search.f, points)
    return SourcePoints(points[~moving], points[moving])


def rewound(search: Search, starts: Tensor) -> Discoveries:
    """Yield those of the `(m, d)` starts that are new, come from a known source, and last.

    Each becomes a stored orbit of just one point. Before it are stored the steps of its past that
    are needed to show the user a true orbit through it, which is the graph's `margin`.
    """
    f, graph, margin = search.f, search.graph, search.graph.margin
    starts = starts[search.pool.novel(starts)]
    sources = source_points(search)
    from_cycle = _comes_from_cycle(search, starts, sources.on_cycles)
    others = starts[~from_cycle]
    from_equilibria = others[_rows_from_equilibria(search, others, sources.equilibria)]
    starts = torch.cat([starts[from_cycle], from_equilibria])

    pasts = simulated(f.backward, starts[_lasts(search, starts)], margin)[0]
    pasts = pasts[pasts.counts > margin]
    paths = Paths.of(pasts.values.view(-1, margin + 1, f.dim).flip(1))
    # An arc's end is counted in ticks, and `graph.tick` is the number of them in a step.
    ends = (paths.counts - 1) * graph.tick
    # With e-folding times of 0, no proposer tries to branch off these orbits forward.
    efolding = starts.new_zeros(len(paths), 2)
    stays_inside = torch.zeros_like(ends, dtype=torch.bool)
    yield NewArcs(paths, Arcs.plain(ends, efolding, stays_inside, begin=ends), paths.spans.last)


def _lasts(search: Search, starts: Tensor) -> Tensor:
    """Return `(m,)` flags for the starts whose forward orbits stay in the box long enough."""
    patience = torch.full_like(starts[:, 0], search.findings.patience, dtype=torch.long)
    return lifetimes(search.f, starts, patience)[1] == patience


def _comes_from_cycle(search: Search, points: Tensor, cycle_points: Tensor) -> Tensor:
    """Return `(m,)` flags for the points whose backward runs last, and end beside a cycle."""
    if not (len(points) and len(cycle_points)):
        return torch.zeros_like(points[:, 0], dtype=torch.bool)
    patience = torch.full_like(points[:, 0], search.findings.patience, dtype=torch.long)
    ends, stayed, stays_inside = lifetimes(search.f.backward, points, patience)
    lasted = (stayed == patience) & stays_inside
    # The end of an orbit that has left is not set, and a look-up needs a finite point.
    ends = ends.where(lasted[:, None], 0.0)
    return lasted & (search.neighbors.nearest(cycle_points, ends)[0] < _NEAR_CYCLE)


def _rows_from_equilibria(search: Search, points: Tensor, equilibria: Tensor) -> Tensor:
    """Return the indices of the points whose backward runs stay until they reach a source."""
    rows = torch.arange(len(points), device=points.device)
    if not (len(points) and len(equilibria)):
        return rows[:0]
    backward, found = search.f.backward, [rows[:0]]
    for leg in range(math.ceil(math.log(search.f.effort.longest, 2))):
        durations = points.new_full((len(points),), _LEG_GROWTH**leg)
        stays = backward.stays_inside(points, durations)
        rows = rows[stays]
        points = confine(backward(points[stays], durations[stays]), backward.periodic)
        if not len(rows):
            break
        arrived = search.neighbors.nearest(equilibria, points)[0] < _NEAR_EQUILIBRIUM
        found.append(rows[arrived])
        rows, points = rows[~arrived], points[~arrived]
    return torch.cat(found)
