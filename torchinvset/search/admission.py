"""Take what seeders and proposers have discovered into the search.

The search stores pieces of true orbit, *arcs*, in its orbit graph. A position on an arc is a
*site*. The *pool* holds sites whose points are at least its *resolution* apart. An arc is stored
only if it has a *novel* point, one that the pool has room for, so the graph grows no faster than
the pool. A novel point *fills a gap* if it is farther from the pool than `search.gap`. More of the
set may be missing beside such a point, so the caller is told of it.
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..kernels.scan import Spans
from ..orbits.paths import batches
from .discoveries import Discovery, Missing, NewArcs, Sources, SteepCycles, StoredSites, Undecided
from .scales import BATCH_POINTS
from .state import Search

#: Stored points are offered to the pool in batches of this many, which bounds their memory.
_OFFERED_POINTS = BATCH_POINTS // 4
#: A large pool is offered this many times its own size at once, since each batch copies it.
_OFFERED_PER_POOL_POINT = 4
#: A pool may grow to this many times its target size before it is coarsened.
_OVERFLOW = 2
#: For a costly map, a pool may grow to only this many times its target size before it is coarsened,
#: since a surplus costs work.
_COSTLY_OVERFLOW = 1.3
#: A coarsening raises the resolution by at least this share, over the root of the dimension, so
#: that a pool just above its target does not take many passes.
_LEAST_COARSENING = 0.15
#: A coarsening raises the resolution to at least this quantile of the distances between nearest
#: neighbours in a sample of the pool.
_NEIGHBOUR_QUANTILE = 0.25
#: A coarsening measures the distance to the nearest neighbour at up to this many points.
_NEIGHBOUR_SAMPLE = 400


def admit(search: Search, discoveries: Iterable[Discovery], room: int | None = None) -> Tensor:
    """Take in the discoveries one by one, and return the `(m,)` new sites that fill gaps.

    With `room`, the pool is coarsened as soon as it has far more points than that.
    """
    gaps = [search.pool.sites[:0]]
    for discovery in discoveries:
        match discovery:
            case NewArcs():
                gaps.append(_add_to_pool(search, *_store(search, discovery)))
            case StoredSites(sites):
                gaps.append(_add_to_pool(search, *_novel_sites(search, sites)))
            case Missing(reason):
                # The first reason is kept, since later ones tend to follow from it.
                search.findings.incomplete = search.findings.incomplete or reason
            case SteepCycles():
                search.steep = discovery
            case Sources(points):
                search.findings.sources += points.tolist()
            case Undecided(points):
                search.undecided = torch.cat([search.undecided, points])
        if room:
            coarsen_to_fit(search, room)
    return torch.cat(gaps)


def admit_stored_points(search: Search, target: int) -> None:
    """Offer every stored point to a pool that is to have `target` points.

    They are all on the set, and a finer resolution has room for more of them.
    """
    steps = search.graph.stored_rows()
    batch_points = max(_OFFERED_POINTS, _OFFERED_PER_POOL_POINT * len(search.pool))
    for batch in batches(steps.counts, batch_points):
        # A stored point's site is its row of `graph.points` times `tick`, the ticks in a step.
        sites = Spans(steps.first[batch], steps.counts[batch]).rows() * search.graph.tick
        search.pool.add(*_novel_sites(search, sites))
        coarsen_to_fit(search, target)


def coarsen_to_fit(search: Search, target: int) -> None:
    """If the pool has far more than `target` points, coarsen it until it has at most that many.

    The set is then larger than it looked, and the resolution was too fine.
    """
    pool, dim = search.pool, search.f.dim
    overflow = _COSTLY_OVERFLOW if search.f.effort.costly else _OVERFLOW
    if len(pool) <= overflow * target:
        return
    while len(pool) > target:
        # In a thick set the count hardly falls before the radius reaches a typical neighbour.
        sample = pool.points[:: len(pool) // target + 1]
        distances = search.neighbors.index(sample).query(sample[:_NEIGHBOUR_SAMPLE], 2)[0]
        typical = float(distances[:, 1].quantile(_NEIGHBOUR_QUANTILE))
        factor = max((len(pool) / target) ** (1 / dim), 1 + _LEAST_COARSENING / dim**0.5)
        pool.coarsen(max(pool.resolution * factor, typical))


def _add_to_pool(search: Search, sites: Tensor, points: Tensor) -> Tensor:
    """Add novel sites with their points to the pool, and return those of them that fill gaps."""
    if not len(sites):
        return sites
    gaps = sites[search.pool.vacant(points, search.gap)]
    search.pool.add(sites, points)
    return gaps


def _store(search: Search, new: NewArcs) -> tuple[Tensor, Tensor]:
    """Store the arcs that have a novel point. Return the sites of those points, and the points."""
    paths, rows, graph = new.paths, new.novel, search.graph
    if not len(rows):
        return rows, paths.values[rows]
    owners = torch.searchsorted(paths.first, rows, right=True) - 1
    used, place_in_used = owners.unique(return_inverse=True)
    first_sites = graph.add(paths[used], new.arcs.take(used), new.cyclic)
    times = rows - paths.first[owners]
    return first_sites[place_in_used] + times * graph.tick, paths.values[rows]


def _novel_sites(search: Search, sites: Tensor) -> tuple[Tensor, Tensor]:
    """Return those of the sites that are in the box and novel, and their points."""
    points = search.graph.at(sites)
    rows = search.pool.vacant(points.nan_to_num())
    rows = rows[in_cube(points[rows])]
    rows = rows[search.pool.spaced(points[rows])]
    return sites[rows], points[rows]
