"""The cells that lie on an endless path of the map's graph, level by level. Always on the CPU."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.jit import kernel
from .bounds import SampledMap, child_images, corner_offsets

_FIRST_CELLS = 2**12  # coarser cells are too large for a few samples to bound their images
_UNSEEN, _ALIVE, _DEAD = range(3)


class TooManyEdges(Exception):
    """The graph would have about `args[0]` edges, more than its caller allows."""


@dataclass(frozen=True)
class CellGraph:
    """Cell i, of 2**level to an axis, may map into `targets[offsets[i] : offsets[i + 1]]`."""

    level: int
    cells: Tensor
    offsets: np.ndarray
    targets: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> float:
        return 2.0 ** (1 - self.level)


def centres(cells: Tensor, level: int) -> Tensor:
    return (cells.double() + 0.5) * 2.0 ** (1 - level) - 1


def first_graph(f: SampledMap, max_edges: int) -> CellGraph:
    """The graph of the first level that is fine enough to trust, from the full grid."""
    level = max(1, (_FIRST_CELLS.bit_length() - 1) // f.dim)
    parents = corner_offsets(f.dim, 2 ** (level - 1), torch.device("cpu"))
    cells, side = _children(parents), 2**level
    first, extent = (part.numpy() for part in child_images(f, parents, level - 1))
    offsets = np.concatenate([[0], extent.prod(1).cumsum()])
    if offsets[-1] > max_edges:
        raise TooManyEdges(int(offsets[-1]))
    number = np.empty((side,) * f.dim, np.int32)
    number[tuple(cells.numpy().T)] = np.arange(len(cells))
    targets = np.empty(offsets[-1], np.uint32)
    _list_blocks(first, extent, side, number.ravel(), offsets, targets)
    return _pruned(level, cells, offsets, targets)


def refined(f: SampledMap, graph: CellGraph, max_edges: int) -> CellGraph:
    """The next level. A child can only map into the children of its parent's targets."""
    first, extent = (part.numpy() for part in child_images(f, graph.cells, graph.level))
    # Pages that are never written cost nothing, so the buffer can be as large as the bound.
    bound = min(len(graph.targets) << 2 * f.dim, max_edges)
    offsets, targets = np.zeros(len(first) + 1, np.int64), np.empty(bound, np.uint32)
    given = (graph.cells.numpy(), graph.offsets, graph.targets, first, extent, 2 << graph.level)
    scratch = np.empty((f.dim + 1, np.diff(graph.offsets).max(initial=0)), np.int64)
    done = _inherit_edges(*given, scratch, offsets, targets)
    if done < len(first):
        raise TooManyEdges(max_edges * len(first) // max(done, 1))
    return _pruned(graph.level + 1, _children(graph.cells), offsets, targets)


def restricted(graph: CellGraph, allowed: Tensor) -> CellGraph:
    """The graph of the endless paths that use only the `allowed` cells."""
    degrees = np.diff(graph.offsets)
    offsets = np.concatenate([[0], (degrees * allowed.numpy()).cumsum()])
    return _pruned(
        graph.level, graph.cells, offsets, graph.targets[allowed.numpy().repeat(degrees)]
    )


def _children(cells: Tensor) -> Tensor:
    return (2 * cells[:, None] + corner_offsets(cells.shape[1], 2, cells.device)).flatten(0, 1)


def _pruned(level: int, cells: Tensor, offsets: np.ndarray, targets: np.ndarray) -> CellGraph:
    state, stack = np.zeros(len(cells), np.int8), np.empty(len(cells), np.int64)
    _mark_futures(offsets, targets, state, offsets.copy(), stack)
    sources = np.zeros(len(cells), np.int32)
    _mark_pasts(offsets, targets, state, sources, stack)
    alive, numbers = np.flatnonzero(state == _ALIVE), np.cumsum(state == _ALIVE, dtype=np.int32) - 1
    kept = np.zeros(len(alive) + 1, np.int64), np.empty(sources[alive].sum() + 1, np.uint32)
    _renumber(offsets, targets, state, alive, numbers, *kept)
    offsets, targets = kept[0], kept[1][:-1]
    return CellGraph(level, cells.index_select(0, torch.from_numpy(alive)), offsets, targets)


@kernel
def _list_blocks(
    first: np.ndarray,
    extent: np.ndarray,
    side: int,
    number: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
) -> None:
    for cell in range(len(first)):
        for edge in range(offsets[cell], offsets[cell + 1]):
            rest, key = edge - offsets[cell], 0
            for axis in range(first.shape[1]):
                key = key * side + ((first[cell, axis] + rest % extent[cell, axis]) & (side - 1))
                rest //= extent[cell, axis]
            targets[edge] = number[key]


@kernel
def _inherit_edges(
    parents: np.ndarray,
    parent_offsets: np.ndarray,
    parent_targets: np.ndarray,
    first: np.ndarray,
    extent: np.ndarray,
    side: int,
    places: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
) -> int:
    """Write the children's edges, and return how many children fitted."""
    dim = parents.shape[1]
    masks = places[dim]
    position, every = 0, (1 << dim) - 1
    for parent in range(len(parents)):
        candidates = parent_targets[parent_offsets[parent] : parent_offsets[parent + 1]]
        for t in range(len(candidates)):
            for axis in range(dim):
                places[axis, t] = 2 * parents[candidates[t], axis]
        for child in range(parent << dim, (parent + 1) << dim):
            # For each axis, one bit says if a target's lower half is met, and one if its upper is.
            for t in range(len(candidates)):
                masks[t] = 0
            for axis in range(dim):
                start, size = first[child, axis], extent[child, axis]
                for t in range(len(candidates)):
                    lower = ((places[axis, t] - start) & (side - 1)) < size
                    upper = ((places[axis, t] + 1 - start) & (side - 1)) < size
                    masks[t] = 2 * masks[t] + lower + (upper << 32)
            for t in range(len(candidates)):
                lower, upper = masks[t] & every, masks[t] >> 32
                if lower | upper != every:
                    continue
                base, free = (candidates[t] << dim) | (every ^ lower), lower & upper
                bits = free
                while True:  # through every subset of the axes on which both halves are met
                    if position == len(targets):
                        return child
                    targets[position] = base | bits
                    position += 1
                    if not bits:
                        break
                    bits = (bits - 1) & free
            offsets[child + 1] = position
    return len(first)


@kernel
def _mark_futures(
    offsets: np.ndarray,
    targets: np.ndarray,
    state: np.ndarray,
    cursor: np.ndarray,
    stack: np.ndarray,
) -> None:
    """A depth-first path that meets itself or a living cell has a future, all of it."""
    for root in range(len(state)):
        if state[root] != _UNSEEN:
            continue
        state[root], stack[0], top = _ALIVE, root, 1
        while top:
            cell = stack[top - 1]
            if cursor[cell] == offsets[cell + 1]:
                state[cell], top = _DEAD, top - 1
                continue
            target = targets[cursor[cell]]
            cursor[cell] += 1
            if state[target] == _ALIVE:
                break
            if state[target] == _UNSEEN:
                state[target], stack[top], top = _ALIVE, target, top + 1


@kernel
def _mark_pasts(
    offsets: np.ndarray,
    targets: np.ndarray,
    state: np.ndarray,
    sources: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Cells that nothing maps into have no past, and take their edges with them."""
    for cell in range(len(state)):
        if state[cell] == _ALIVE:
            for edge in range(offsets[cell], offsets[cell + 1]):
                sources[targets[edge]] += 1
    for root in range(len(state)):
        if state[root] != _ALIVE or sources[root]:
            continue
        state[root], stack[0], top = _DEAD, root, 1
        while top:
            top -= 1
            for edge in range(offsets[stack[top]], offsets[stack[top] + 1]):
                target = targets[edge]
                sources[target] -= 1
                if sources[target] == 0 and state[target] == _ALIVE:
                    state[target], stack[top], top = _DEAD, target, top + 1


@kernel
def _renumber(
    offsets: np.ndarray,
    targets: np.ndarray,
    state: np.ndarray,
    alive: np.ndarray,
    numbers: np.ndarray,
    new_offsets: np.ndarray,
    new_targets: np.ndarray,
) -> None:
    position = 0
    for number in range(len(alive)):
        for edge in range(offsets[alive[number]], offsets[alive[number] + 1]):
            new_targets[position] = numbers[targets[edge]]
            position += state[targets[edge]] == _ALIVE
        new_offsets[number + 1] = position
