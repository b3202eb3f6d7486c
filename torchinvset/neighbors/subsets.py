"""Evenly spread subsets of a cloud.

`thin` keeps points that are a given distance apart, which is a maximal Poisson-disk sample.
`spread` keeps a given number of points so that the largest gap is small, which is the k-centre
problem. Both take `(n, d)` points in inner coordinates and return indices into them.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from . import Neighbors
from .ball_cover import centres
from .high_dimensional import LEADING
from .principal_axes import principal_axes

#: The neighbours that a point is compared with in one pass of thinning. A few are enough, since
#: only one point of each voxel takes part.
_RIVALS = 8
#: The multiplier of the hashes. It is odd, so multiplying by it, with overflow, permutes the
#: integers.
_SCRAMBLE = 0x61C8864680B583EB
#: In many dimensions, this many points at a time are thinned against each other.
_WIDE_BATCH = 1024
#: The least factor by which `thin_to` raises its radius. A larger one takes fewer passes, but may
#: leave fewer points than are allowed.
_LEAST_RADIUS_GROWTH = 1.1
#: To predict the radius that it needs, `thin_to` takes the cloud to have at most this dimension. On
#: a cloud of higher dimension it then overshoots, and on a curve it takes more passes.
_ASSUMED_DIMENSION = 2
#: `spread` treats a set as a curve if its dimension is below this, and otherwise as a surface.
_CURVE_BELOW = 1.5
#: On a surface, the sweep chooses this share of the points. The others go into the widest gaps.
_SWEPT_SHARE = 0.75
#: The sweep sees at most this many points for each one that it chooses. More would hardly make the
#: choice more even.
_POINTS_PER_BALL = 20
#: The sweep knows this many times as many neighbours of each point as an average ball holds, plus a
#: few. A ball covers only known neighbours, but each one costs memory and time.
_NEIGHBOUR_FACTOR = 2
_EXTRA_NEIGHBOURS = 3
#: The chosen points grow by this factor between recentrings. Less is more even, and slower.
_GROWTH = 1.06
#: A pass of `top_up` considers this many gaps for each missing point, since some are duplicates.
_GAPS_PER_MISSING = 2
#: A pass of `top_up` fills only the gaps that are at least this share of the widest. A larger share
#: is closer to the strict farthest-first order, and takes more passes.
_GAP_SHARE = 0.6
#: The queries in one call while the table of neighbours is filled. This bounds the extra memory.
_QUERY_BATCH = 2**18


def voxel_keys(points: Tensor, side: float) -> Tensor:
    """Return an `(n,)` hash of the voxel that each point is in. A voxel is a cell of this side."""
    keys = points.new_zeros(len(points), dtype=torch.long)
    for column in (points / side).floor().long().unbind(1):
        keys = (keys + column) * _SCRAMBLE
        keys ^= (keys >> 32) & 0xFFFFFFFF
    return keys


def first_in_each_voxel(points: Tensor, side: float) -> Tensor:
    """Return the ascending indices of the first point in each occupied voxel of this side."""
    keys, order = voxel_keys(points, side).sort(stable=True)
    first = torch.ones_like(keys, dtype=torch.bool)
    first[1:] = keys[1:] != keys[:-1]
    return first.new_zeros(len(first)).scatter_(0, order, first).nonzero()[:, 0]


def thin(points: Tensor, radius: float, neighbors: Neighbors, *, in_order: bool = False) -> Tensor:
    """Return the ascending indices of a subset whose points are at least `radius` apart.

    Every point is within `radius` of the subset. With `in_order`, the earlier of two close points
    is preferred. A grid always works in that order.
    """
    radius = max(radius, torch.finfo(points.dtype).eps)
    if len(points) > 1 and (grid := neighbors.grid(points, radius)) is not None:
        return grid.admit(points, radius)
    if points.shape[1] > LEADING and len(points) > _WIDE_BATCH:
        return _thin_in_batches(points, radius, neighbors, in_order)
    return _thin_in_passes(points, radius, neighbors, in_order)


def _thin_in_batches(points: Tensor, radius: float, neighbors: Neighbors, in_order: bool) -> Tensor:
    """Thin a cloud in many dimensions, where points share no voxels, one batch after another."""
    batches = torch.arange(len(points), device=points.device).split(_WIDE_BATCH)
    kept = thin(points[:_WIDE_BATCH], radius, neighbors, in_order=in_order)
    for batch in batches[1:]:
        distances = neighbors.index(points[kept]).query(points[batch], 1, radius)[0]
        free = batch[distances[:, 0].isinf()]
        kept = torch.cat([kept, free[thin(points[free], radius, neighbors, in_order=in_order)]])
    return kept


def _thin_in_passes(points: Tensor, radius: float, neighbors: Neighbors, in_order: bool) -> Tensor:
    """Thin a cloud by batched queries, as in Luby's algorithm for a maximal independent set.

    Each pass keeps the points that outrank all their rivals within `radius`, and removes every
    point near those. Unless `in_order` is set, the ranks are scrambled, since points that are
    ranked along a curve would take a pass each.
    """
    active = torch.arange(len(points), device=points.device)
    kept = torch.zeros_like(active, dtype=torch.bool)
    while len(active):
        leaders = first_in_each_voxel(points, radius)
        rivals = points.index_select(0, leaders)
        distances, others = neighbors.index(rivals).query(rivals, min(_RIVALS, len(rivals)), radius)
        rank = leaders if in_order else leaders * _SCRAMBLE
        outranked = ((distances < math.inf) & (rank[others] < rank[:, None])).any(1)
        winners = leaders[~outranked]
        kept[active[winners]] = True
        index = neighbors.index(points.index_select(0, winners))
        to_winners = index.query(points, within=radius)[0][:, 0]
        free = to_winners.isinf().nonzero()[:, 0]
        active, points = active[free], points.index_select(0, free)
    return kept.nonzero()[:, 0]


def thin_to(points: Tensor, most: int, radius: float, neighbors: Neighbors) -> Tensor:
    """Return the indices from `thin`, with the radius raised until at most `most` points remain."""
    while len(kept := thin(points, radius, neighbors)) > most:
        dimension = min(points.shape[1], _ASSUMED_DIMENSION)
        radius *= max(_LEAST_RADIUS_GROWTH, (len(kept) / most) ** (1 / dimension))
    return kept


def spread(
    points: Tensor, n: int, radius: float, neighbors: Neighbors, dimension: float = 1.0
) -> Tensor:
    """Return the indices of n points, or of all if there are fewer, that leave only small gaps.

    The given points are about `radius` apart, and lie on a set of about this `dimension`.

    Farthest-first choice alone can leave twice the best gap. On a curve, a sweep that covers the
    points with equal balls leaves the least. On a surface it is better to sweep for fewer points
    and add the others in the widest gaps. Between additions, each chosen point moves to the middle
    of its cluster, which consists of the points that are nearest to it.
    """
    if len(points) <= n:
        return torch.arange(len(points), device=points.device)
    swept = n if dimension < _CURVE_BELOW else math.ceil(_SWEPT_SHARE * n)
    if len(points) > _POINTS_PER_BALL * swept:
        rows = thin_to(points, _POINTS_PER_BALL * swept, radius, neighbors)
        chosen = rows[_ball_centres(points[rows], swept, neighbors)]
    else:
        chosen = _ball_centres(points, swept, neighbors)
    while True:
        most = min(n, max(swept, math.ceil(_GROWTH * len(chosen))))
        chosen = _recentred(points, top_up(points, chosen, most, 0.0, neighbors), neighbors)
        if len(chosen) >= n:
            return chosen


def top_up(points: Tensor, chosen: Tensor, n: int, least: float, neighbors: Neighbors) -> Tensor:
    """Return the indices `chosen`, followed by those of points that fill the widest gaps.

    A point's gap is its distance from the chosen points. Points are added until there are n in all,
    or until every gap is below `least`. This is farthest-first traversal, with many points added in
    each pass.
    """
    if not len(chosen):
        chosen = chosen.new_zeros(min(1, len(points)))
    if len(chosen) >= min(n, len(points)):
        return chosen
    gaps, owner = neighbors.nearest(points[chosen], points)
    gaps[chosen] = -1  # so that no point is chosen twice
    while len(chosen) < n and (widest := float(gaps.max())) >= least:
        missing = n - len(chosen)
        farthest = _cheapest_in_each(-gaps, owner, len(chosen))
        widest_first = gaps[farthest].argsort(descending=True, stable=True)
        farthest = farthest[widest_first][: _GAPS_PER_MISSING * missing]
        farthest = farthest[gaps[farthest] >= max(_GAP_SHARE * widest, least)]
        # The farthest points of neighbouring clusters often lie in the same gap.
        narrowest = float(gaps[farthest[-1]])
        added = farthest[thin(points[farthest], narrowest, neighbors, in_order=True)][:missing]
        distances, nearest = neighbors.index(points[added]).query(points, within=widest)
        closer = distances[:, 0] < gaps
        owner = torch.where(closer, nearest[:, 0] + len(chosen), owner)
        gaps = torch.where(closer, distances[:, 0], gaps).index_fill_(0, added, -1)
        chosen = torch.cat([chosen, added])
    return chosen


def _ball_centres(points: Tensor, count: int, neighbors: Neighbors) -> Tensor:
    """Return the indices of at most `count` ball centres, from a sweep along the widest axis."""
    order = (points @ principal_axes(points)[0].to(points)).argsort()
    k = _NEIGHBOUR_FACTOR * len(points) // count + _EXTRA_NEIGHBOURS
    return centres(order, *_neighbour_table(points, k, neighbors), count)


def _neighbour_table(points: Tensor, k: int, neighbors: Neighbors) -> tuple[Tensor, Tensor]:
    """Return the `(n, k)` distances and indices of each point's nearest, in only 32 bits each."""
    index, k = neighbors.index(points), min(k, len(points))
    distances = points.new_empty((len(points), k), dtype=torch.float32)
    indices = points.new_empty((len(points), k), dtype=torch.int32)
    for start in range(0, len(points), _QUERY_BATCH):
        batch = slice(start, start + _QUERY_BATCH)
        distances[batch], indices[batch] = index.query(points[batch], k)
    return distances, indices


def _recentred(points: Tensor, chosen: Tensor, neighbors: Neighbors) -> Tensor:
    """Return `chosen`, with each point replaced by the one in the middle of its cluster.

    The middle is that of the cluster's bounding box. A point is replaced only if that makes the
    radius of its cluster smaller.
    """
    distances, owner = neighbors.nearest(points[chosen], points)
    offsets = wrap(points - points.index_select(0, chosen[owner]), neighbors.periodic)

    def largest(values: Tensor) -> Tensor:
        return values.new_zeros(len(chosen)).scatter_reduce_(0, owner, values, "amax")

    middles = torch.stack([largest(axis) - largest(-axis) for axis in offsets.unbind(1)], 1) / 2
    off_middle = (offsets - middles.index_select(0, owner)).norm(dim=1)
    best = _cheapest_in_each(off_middle, owner, len(chosen))
    radii = largest((offsets - offsets.index_select(0, best[owner])).norm(dim=1))
    return torch.where(radii < largest(distances), best, chosen)


def _cheapest_in_each(costs: Tensor, group: Tensor, groups: int) -> Tensor:
    """Return the index of the cheapest member of each group, given each member's cost and group."""
    least = costs.new_full((groups,), math.inf).scatter_reduce_(0, group, costs, "amin")
    winners = (costs == least[group]).nonzero()[:, 0]
    return group.new_zeros(groups).scatter_reduce_(0, group[winners], winners, "amax")
