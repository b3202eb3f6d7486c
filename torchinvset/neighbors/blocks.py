"""Compact blocks of points, and the pairs of blocks that can hold nearest neighbours."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from .principal_axes import principal_axes

_ORDERED_AXES = 6
_WORTH_ORDERING = 3000  # points

Boxes = tuple[Tensor, Tensor]  # centres and half sides


class Blocks:
    """Points sorted into the 2**depth leaves of a balanced kd-tree, built by tensor operations."""

    def __init__(self, points: Tensor, size: int) -> None:
        n, device = len(points), points.device
        self.depth = max(0, math.ceil(math.log2(n / size)))
        count = 1 << self.depth
        # Repeats, spread evenly, pad the blocks to one length. They are dropped after the sort.
        total = count * -(-n // count)
        source = torch.arange(total, device=device) * n // total
        repeat = torch.cat([source.new_zeros(1, dtype=torch.bool), source.diff() == 0])
        slots, columns = torch.arange(total, device=device), points[source].T.contiguous()
        for level in range(self.depth):
            nodes = columns.view(len(columns), 1 << level, -1)
            widest = (nodes.amax(2) - nodes.amin(2)).argmax(0)
            order = _halve(nodes[widest, torch.arange(1 << level, device=device)])
            slots, columns = slots[order], columns[:, order]
        leaves, real = columns.view(len(columns), count, -1), ~repeat[slots]
        self.order = source[slots[real]]
        self.points = points[self.order].contiguous()
        sizes = real.view(count, -1).sum(1)
        self.ranges = torch.stack([sizes.cumsum(0) - sizes, sizes.cumsum(0)], 1)
        self._low, self._high = leaves.amin(2).T, leaves.amax(2).T

    def boxes(self, level: int) -> Boxes:
        """The bounding boxes of the 2**level nodes of one level."""
        shape = (1 << level, -1, self._low.shape[1])
        return _box(self._low.reshape(shape).amin(1), self._high.reshape(shape).amax(1))

    def anchors(self, level: int, k: int) -> Boxes:
        """For each node, a box that holds k points from its middle."""
        n, steps = len(self.points), torch.arange(1 << level, device=self.points.device)
        first = ((2 * steps + 1) * n >> (level + 1)).clamp(max=n - k)
        group = self.points[first[:, None] + torch.arange(k, device=first.device)]
        return _box(group.amin(1), group.amax(1))


def nearby_order(points: Tensor) -> Tensor:
    """An order that puts near points in near rows, which about halves a CPU tree's time."""
    if points.is_cuda or len(points) < _WORTH_ORDERING:
        return torch.arange(len(points), device=points.device)
    points = points.detach()
    if points.shape[1] > _ORDERED_AXES:
        points = points @ principal_axes(points)[:_ORDERED_AXES].T.to(points)
    return Blocks(points, 32).order


def _halve(values: Tensor) -> Tensor:
    """A flat permutation that puts the smaller half of each row first."""
    rows, length = values.shape
    if values.is_cuda:
        order = values.argsort(1)
    else:  # several times faster than a sort
        order = torch.from_numpy(values.numpy().argpartition(length // 2, axis=1))
    return (order + length * torch.arange(rows, device=values.device)[:, None]).view(-1)


def _box(low: Tensor, high: Tensor) -> Boxes:
    # Widened by the rounding of the centre, so that the bounds below stay bounds.
    rounding = 4 * torch.finfo(low.dtype).eps * low.abs().maximum(high.abs())
    return (low + high) / 2, (high - low) / 2 + rounding


def candidate_pairs(
    queries: Blocks, targets: Blocks, k: int, within: float, periodic: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Query blocks, target blocks and the least distance between them, sorted by query block.

    Both trees are descended together. A pair is dropped only if k other points are certainly
    nearer to every query of the block, so the search stays exact and the list stays short.
    """
    source = target = queries.order.new_zeros(1)
    bounds = queries.points.new_full((1,), within)
    child, levels = torch.arange(2, device=source.device), max(queries.depth, targets.depth)
    for level in range(levels + 1):
        if 0 < level <= targets.depth:
            source, target = source.repeat_interleave(2), (2 * target[:, None] + child).view(-1)
        if 0 < level <= queries.depth:
            source, target = torch.cat([2 * source, 2 * source + 1]), target.repeat(2)
            bounds = bounds.repeat_interleave(2)
        own = [part.index_select(0, source) for part in queries.boxes(min(level, queries.depth))]
        depth = min(level, targets.depth)
        farthest = _distance(own, targets.anchors(depth, k), target, 1, periodic)
        bounds = bounds.scatter_reduce(0, source, farthest, "amin")
        least = _distance(own, targets.boxes(depth), target, -1, periodic)
        keep = reachable(least, bounds[source]).nonzero()[:, 0]
        source, target, least = source[keep], target[keep], least[keep]
    order = (source * len(targets.ranges) + target).argsort()
    return source[order], target[order], least[order]


def reachable(least: Tensor, bound: Tensor) -> Tensor:
    return least <= bound * (1 + 64 * torch.finfo(least.dtype).eps)


def _distance(
    own: list[Tensor], boxes: Boxes, picked: Tensor, sign: int, periodic: tuple[int, ...]
) -> Tensor:
    """The largest (sign 1) or least (sign -1) distance between points of paired boxes."""
    centres, halves = (part.index_select(0, picked) for part in boxes)
    apart = wrap(centres.sub_(own[0]), periodic).abs_()
    return apart.add_(halves.add_(own[1]), alpha=sign).clamp_(min=0).norm(dim=1)
