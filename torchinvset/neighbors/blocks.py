"""Compact blocks of points, and the pairs of blocks that can hold nearest neighbours.

The blocks are the leaves of a kd-tree, and the pairs come from a dual-tree traversal. Both are
computed one level at a time by tensor operations, so that they run on a GPU too.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from .principal_axes import principal_axes

#: `nearby_order` sorts along at most this many principal axes, since each axis adds to its cost.
_ORDERED_AXES = 6
#: `nearby_order` leaves fewer points than this as they are, since sorting them would not pay.
_WORTH_ORDERING = 3000
#: The size of the blocks of `nearby_order`. Smaller ones give a finer order, and take longer.
_ORDERED_BLOCK = 32
#: A box is widened by this many rounding errors of its centre, so that it surely holds its points.
_BOX_ROUNDINGS = 4
#: A bound on a distance is raised by this many rounding errors, so that no tie is lost.
_DISTANCE_ROUNDINGS = 64

#: The `(m, d)` centres and half-widths of boxes whose sides are parallel to the axes.
Boxes = tuple[Tensor, Tensor]


class Blocks:
    """Points sorted into blocks of at most `size`, the 2**depth leaves of a balanced kd-tree.

    `points` holds the sorted points, and `order` their indices among the given ones. `ranges` has
    the shape `(2**depth, 2)`, and holds the row at which each block starts and the row after its
    end.
    """

    def __init__(self, points: Tensor, size: int) -> None:
        n, device = len(points), points.device
        self.depth = max(0, math.ceil(math.log2(n / size)))
        count = 1 << self.depth
        # Repeats, spread evenly, pad the blocks to one length. They are dropped after the sort.
        total = count * math.ceil(n / count)
        source = torch.arange(total, device=device) * n // total
        repeat = torch.cat([source.new_zeros(1, dtype=torch.bool), source.diff() == 0])
        slots = torch.arange(total, device=device)
        columns = points[source].T.contiguous()
        for level in range(self.depth):  # split every node at the median of its widest axis
            nodes = columns.view(len(columns), 1 << level, -1)
            widest = (nodes.amax(2) - nodes.amin(2)).argmax(0)
            order = _halve(nodes[widest, torch.arange(1 << level, device=device)])
            slots, columns = slots[order], columns[:, order]
        leaves = columns.view(len(columns), count, -1)
        original = ~repeat[slots]
        self.order = source[slots[original]]
        self.points = points[self.order].contiguous()
        sizes = original.view(count, -1).sum(1)
        self.ranges = torch.stack([sizes.cumsum(0) - sizes, sizes.cumsum(0)], 1)
        self._low, self._high = leaves.amin(2).T, leaves.amax(2).T

    def boxes(self, level: int) -> Boxes:
        """Return the bounding boxes of the 2**level nodes of one level of the tree."""
        shape = (1 << level, -1, self._low.shape[1])
        return _box(self._low.reshape(shape).amin(1), self._high.reshape(shape).amax(1))

    def anchors(self, level: int, k: int) -> Boxes:
        """Return a small box for each node of a level, around k points from the node's middle.

        The farthest corner of such a box bounds the distance to a query's k-th nearest neighbour.
        """
        n = len(self.points)
        nodes = torch.arange(1 << level, device=self.points.device)
        middles = ((2 * nodes + 1) * n) >> (level + 1)
        first = middles.clamp(max=n - k)
        group = self.points[first[:, None] + torch.arange(k, device=first.device)]
        return _box(group.amin(1), group.amax(1))


def nearby_order(points: Tensor) -> Tensor:
    """Return an `(n,)` permutation that puts points that are near each other in nearby rows.

    That about halves the time that a kd-tree takes on the CPU. On a GPU the order is left as it is.
    """
    if points.is_cuda or len(points) < _WORTH_ORDERING:
        return torch.arange(len(points), device=points.device)
    points = points.detach()
    if points.shape[1] > _ORDERED_AXES:
        points = points @ principal_axes(points)[:_ORDERED_AXES].T.to(points)
    return Blocks(points, _ORDERED_BLOCK).order


def _halve(values: Tensor) -> Tensor:
    """Return a permutation of the flattened `values` that puts each row's smaller half first."""
    rows, length = values.shape
    if values.is_cuda:
        order = values.argsort(1)
    else:  # several times faster than a sort
        order = torch.from_numpy(values.numpy().argpartition(length // 2, axis=1))
    return (order + length * torch.arange(rows, device=values.device)[:, None]).view(-1)


def _box(low: Tensor, high: Tensor) -> Boxes:
    """Return the boxes with these corners, widened so that rounding leaves no point outside."""
    rounding = _BOX_ROUNDINGS * torch.finfo(low.dtype).eps * low.abs().maximum(high.abs())
    return (low + high) / 2, (high - low) / 2 + rounding


def candidate_pairs(
    queries: Blocks, targets: Blocks, k: int, within: float, periodic: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the pairs of blocks in which queries may have one of their k nearest points.

    The three results hold each pair's query block, its target block, and the least distance between
    the two. They are sorted by query block.

    Both trees are descended together. A pair is dropped only if it is farther apart than `within`,
    or if k other points are certainly nearer to every query of the block. So the search stays
    exact, and the list stays short.
    """
    source = target = queries.order.new_zeros(1)
    # For each query node, the distance beyond which none of its queries needs a point.
    bounds = queries.points.new_full((1,), within)
    child, levels = torch.arange(2, device=source.device), max(queries.depth, targets.depth)
    for level in range(levels + 1):
        if 0 < level <= targets.depth:
            source, target = source.repeat_interleave(2), (2 * target[:, None] + child).view(-1)
        if 0 < level <= queries.depth:
            source, target = torch.cat([2 * source, 2 * source + 1]), target.repeat(2)
            bounds = bounds.repeat_interleave(2)
        query_boxes = [
            part.index_select(0, source) for part in queries.boxes(min(level, queries.depth))
        ]
        depth = min(level, targets.depth)
        farthest = _distance(query_boxes, targets.anchors(depth, k), target, 1, periodic)
        bounds = bounds.scatter_reduce(0, source, farthest, "amin")
        least = _distance(query_boxes, targets.boxes(depth), target, -1, periodic)
        keep = reachable(least, bounds[source]).nonzero()[:, 0]
        source, target, least = source[keep], target[keep], least[keep]
    order = (source * len(targets.ranges) + target).argsort()
    return source[order], target[order], least[order]


def reachable(least: Tensor, bound: Tensor) -> Tensor:
    """Return a mask of the least distances that are within their bounds, allowing for rounding."""
    return least <= bound * (1 + _DISTANCE_ROUNDINGS * torch.finfo(least.dtype).eps)


def _distance(
    query_boxes: list[Tensor], boxes: Boxes, picked: Tensor, sign: int, periodic: tuple[int, ...]
) -> Tensor:
    """Return the largest (`sign` 1) or least (`sign` −1) distance between paired boxes.

    Query box i is paired with box `picked[i]` of `boxes`.
    """
    centres, halves = (part.index_select(0, picked) for part in boxes)
    apart = wrap(centres.sub_(query_boxes[0]), periodic).abs_()
    return apart.add_(halves.add_(query_boxes[1]), alpha=sign).clamp_(min=0).norm(dim=1)
