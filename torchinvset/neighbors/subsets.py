"""Evenly spread subsets of a cloud."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from . import Neighbors
from .ball_cover import centres
from .high_dimensional import LEADING
from .principal_axes import principal_axes

_RIVALS = 8  # neighbours compared at once; a voxel grid has already removed the crowds
_SCRAMBLE = 0x61C8864680B583EB  # odd, so multiplying by it, with overflow, permutes the integers
_WIDE_BATCH = 1024  # points in many dimensions that are compared with each other
_GROWTH = 1.06  # of the selection between recentrings: smaller is more even, and slower
_QUERIES = 2**18  # at a time
_SWEPT_SHARE = 0.75
_PER_BALL = 20  # points for each one chosen: more would hardly make the choice more even


def voxel_keys(points: Tensor, side: float) -> Tensor:
    """A hash of the cube of a grid that each point is in."""
    keys = points.new_zeros(len(points), dtype=torch.long)
    for column in (points / side).floor().long().unbind(1):
        keys = (keys + column) * _SCRAMBLE
        keys ^= (keys >> 32) & 0xFFFFFFFF
    return keys


def voxel_leaders(points: Tensor, side: float) -> Tensor:
    """The ascending indices of the first point in each occupied cube of a grid."""
    keys, order = voxel_keys(points, side).sort(stable=True)
    first = torch.ones_like(keys, dtype=torch.bool)
    first[1:] = keys[1:] != keys[:-1]
    return first.new_zeros(len(first)).scatter_(0, order, first).nonzero()[:, 0]


def thin(points: Tensor, radius: float, neighbors: Neighbors, *, in_order: bool = False) -> Tensor:
    """Ascending indices of points `radius` apart that leave no point farther than that from them.

    With `in_order`, earlier points win. Otherwise, without a grid, the ranks are scrambled, since
    points ranked along a curve would take a pass each.
    """
    radius = max(radius, torch.finfo(points.dtype).eps)
    if len(points) > 1 and (grid := neighbors.grid(points, radius)) is not None:
        return grid.admit(points, radius)
    active = torch.arange(len(points), device=points.device)
    if points.shape[1] > LEADING and len(points) > _WIDE_BATCH:  # which has no voxels to share
        rows = thin(points[:_WIDE_BATCH], radius, neighbors, in_order=in_order)
        for more in active.split(_WIDE_BATCH)[1:]:
            distances = neighbors.index(points[rows]).query(points[more], 1, radius)[0]
            more = more[distances[:, 0].isinf()]
            rows = torch.cat([rows, more[thin(points[more], radius, neighbors, in_order=in_order)]])
        return rows
    kept = torch.zeros_like(active, dtype=torch.bool)
    while len(active):
        leaders = voxel_leaders(points, radius)
        rivals = points.index_select(0, leaders)
        distances, others = neighbors.index(rivals).query(rivals, min(_RIVALS, len(rivals)), radius)
        rank = leaders if in_order else leaders * _SCRAMBLE
        winners = leaders[~((distances < math.inf) & (rank[others] < rank[:, None])).any(1)]
        kept[active[winners]] = True
        index = neighbors.index(points.index_select(0, winners))
        free = index.query(points, within=radius)[0][:, 0].isinf().nonzero()[:, 0]
        active, points = active[free], points.index_select(0, free)
    return kept.nonzero()[:, 0]


def thin_to(points: Tensor, most: int, radius: float, neighbors: Neighbors) -> Tensor:
    """`thin`, with the radius raised until at most `most` points remain."""
    while len(kept := thin(points, radius, neighbors)) > most:
        radius *= max(1.1, (len(kept) / most) ** (1 / min(points.shape[1], 2)))
    return kept


def spread(
    points: Tensor, n: int, radius: float, neighbors: Neighbors, dimension: float = 1.0
) -> Tensor:
    """Indices of n of the points that leave a small gap. The points are about `radius` apart.

    Farthest-first choice alone can leave twice the best gap. A sweep that covers the points with
    equal balls leaves the least on a curve. On a surface it is better to sweep for fewer, and
    between additions to move each to the middle of those that it stands for.
    """
    if len(points) <= n:
        return torch.arange(len(points), device=points.device)
    swept = n if dimension < 1.5 else math.ceil(_SWEPT_SHARE * n)
    if len(points) > _PER_BALL * swept:
        rows = thin_to(points, _PER_BALL * swept, radius, neighbors)
        chosen = rows[_swept(points[rows], swept, neighbors)]
    else:
        chosen = _swept(points, swept, neighbors)
    while True:
        most = min(n, max(swept, math.ceil(_GROWTH * len(chosen))))
        chosen = _recentred(points, top_up(points, chosen, most, 0.0, neighbors), neighbors)
        if len(chosen) >= n:
            return chosen


def top_up(points: Tensor, chosen: Tensor, n: int, least: float, neighbors: Neighbors) -> Tensor:
    """`chosen`, and then the points that fill its widest gaps above `least`, up to n in all."""
    if not len(chosen):
        chosen = chosen.new_zeros(min(1, len(points)))
    if len(chosen) >= min(n, len(points)):
        return chosen
    gaps, owner = neighbors.nearest(points[chosen], points)
    gaps[chosen] = -1
    while (missing := n - len(chosen)) > 0 and (widest := float(gaps.max())) >= least:
        farthest = _best_of_each(-gaps, owner, len(chosen))
        farthest = farthest[gaps[farthest].argsort(descending=True, stable=True)][: 2 * missing]
        farthest = farthest[gaps[farthest] >= max(0.6 * widest, least)]
        # Neighbouring clusters often name the same gap.
        narrowest = float(gaps[farthest[-1]])
        added = farthest[thin(points[farthest], narrowest, neighbors, in_order=True)][:missing]
        distances, nearest = neighbors.index(points[added]).query(points, within=widest)
        closer = distances[:, 0] < gaps
        owner = torch.where(closer, nearest[:, 0] + len(chosen), owner)
        gaps = torch.where(closer, distances[:, 0], gaps).index_fill_(0, added, -1)
        chosen = torch.cat([chosen, added])
    return chosen


def _swept(points: Tensor, count: int, neighbors: Neighbors) -> Tensor:
    order = (points @ principal_axes(points)[0].to(points)).argsort()
    return centres(order, *_nearest(points, 2 * len(points) // count + 3, neighbors), count)


def _nearest(points: Tensor, k: int, neighbors: Neighbors) -> tuple[Tensor, Tensor]:
    """The distances and rows of each point's k nearest, in half the usual memory."""
    index, shape = neighbors.index(points), (len(points), min(k, len(points)))
    tables = (
        points.new_empty(shape, dtype=torch.float32),
        points.new_empty(shape, dtype=torch.int32),
    )
    for queries, distances, rows in zip(
        *(x.split(_QUERIES) for x in (points, *tables)), strict=True
    ):
        distances[:], rows[:] = index.query(queries, shape[1])
    return tables


def _recentred(points: Tensor, chosen: Tensor, neighbors: Neighbors) -> Tensor:
    """Each chosen point, replaced by the middle one of its cluster if that is nearer to all."""
    distances, owner = neighbors.nearest(points[chosen], points)
    offsets = wrap(points - points.index_select(0, chosen[owner]), neighbors.periodic)

    def largest(values: Tensor) -> Tensor:
        return values.new_zeros(len(chosen)).scatter_reduce_(0, owner, values, "amax")

    middles = torch.stack([largest(axis) - largest(-axis) for axis in offsets.unbind(1)], 1) / 2
    best = _best_of_each((offsets - middles.index_select(0, owner)).norm(dim=1), owner, len(chosen))
    radii = largest((offsets - offsets.index_select(0, best[owner])).norm(dim=1))
    return torch.where(radii < largest(distances), best, chosen)


def _best_of_each(costs: Tensor, group: Tensor, groups: int) -> Tensor:
    """For each group, the index of its cheapest member."""
    least = costs.new_full((groups,), math.inf).scatter_reduce_(0, group, costs, "amin")
    winners = (costs == least[group]).nonzero()[:, 0]
    return group.new_zeros(groups).scatter_reduce_(0, group[winners], winners, "amax")
