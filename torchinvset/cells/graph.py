"""The graph of the map on cells, from one level to the next.

An edge leads from a cell to each cell that its image may meet. An orbit that stays in the box for
all time follows a path with no beginning and no end. So the graph is *pruned* at each level: only
the cells on such endless paths are kept, and only those are divided further.

The map may be evaluated on a GPU, but the graph is always on the CPU, where Numba runs its loops.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.jit import kernel
from .bounds import SampledMap, child_images, corner_offsets

#: The first grid has up to this many cells. Coarser cells are too large for a few samples to bound
#: their images.
_FIRST_CELLS = 2**12
#: The bit of a mask at which the flags for the upper halves of a cell begin. See `_inherit_edges`.
_UPPER_BITS = 32
#: The states of a cell while a graph is pruned. The cells that end as `_ALIVE` are kept.
_UNSEEN, _ALIVE, _DEAD = range(3)


class TooManyEdges(Exception):
    """The graph would have about `args[0]` edges, which is more than the caller allows."""


@dataclass(frozen=True)
class CellGraph:
    """A pruned graph, with its edges in compressed sparse rows.

    The image of cell i may meet the cells with the indices `targets[offsets[i] : offsets[i + 1]]`.
    """

    #: The grid has `2**level` cells along each axis.
    level: int
    #: `(m, d)`: the whole-number coordinates of the cells on that grid.
    cells: Tensor
    offsets: np.ndarray
    targets: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> float:
        """The side of a cell, in inner coordinates."""
        return 2.0 ** (1 - self.level)


def centres(cells: Tensor, level: int) -> Tensor:
    """The `(m, d)` centres of cells of this level, in inner coordinates."""
    return (cells.double() + 0.5) * 2.0 ** (1 - level) - 1


def first_graph(f: SampledMap, max_edges: int) -> CellGraph:
    """The graph of the first level that is fine enough to trust, made from the full grid.

    Raises `TooManyEdges` if it would have more than `max_edges` edges before it is pruned.
    """
    level = max(1, (_FIRST_CELLS.bit_length() - 1) // f.dim)
    parents = corner_offsets(f.dim, 2 ** (level - 1), torch.device("cpu"))
    cells, side = _children(parents), 2**level
    first, extent = (part.numpy() for part in child_images(f, parents, level - 1))
    offsets = np.concatenate([[0], extent.prod(1).cumsum()])
    if offsets[-1] > max_edges:
        raise TooManyEdges(int(offsets[-1]))
    index_at = np.empty((side,) * f.dim, np.int32)
    index_at[tuple(cells.numpy().T)] = np.arange(len(cells))
    targets = np.empty(offsets[-1], np.uint32)
    _list_blocks(first, extent, side, index_at.ravel(), offsets, targets)
    return _pruned(level, cells, offsets, targets)


def refined(f: SampledMap, graph: CellGraph, max_edges: int) -> CellGraph:
    """The graph of the next level.

    A child can only map into the children of its parent's targets, so only those are examined.
    Raises `TooManyEdges` if there would be more than `max_edges` edges before pruning.
    """
    first, extent = (part.numpy() for part in child_images(f, graph.cells, graph.level))
    # An edge can become one from each of 2^d children to each of 2^d children. Pages of memory that
    # are never written cost nothing, so the buffer can be as large as that bound.
    bound = min(len(graph.targets) * 4**f.dim, max_edges)
    offsets, targets = np.zeros(len(first) + 1, np.int64), np.empty(bound, np.uint32)
    parents, side = (graph.cells.numpy(), graph.offsets, graph.targets), 2 ** (graph.level + 1)
    scratch = np.empty((f.dim + 1, np.diff(graph.offsets).max(initial=0)), np.int64)
    done = _inherit_edges(*parents, first, extent, side, scratch, offsets, targets)
    if done < len(first):
        raise TooManyEdges(max_edges * len(first) // max(done, 1))
    return _pruned(graph.level + 1, _children(graph.cells), offsets, targets)


def restricted(graph: CellGraph, allowed: Tensor) -> CellGraph:
    """The graph of the endless paths that use only the cells with an `allowed` flag."""
    # The other cells lose their edges. They then have no future, so pruning removes them.
    degrees, keeps_edges = np.diff(graph.offsets), allowed.numpy()
    offsets = np.concatenate([[0], np.where(keeps_edges, degrees, 0).cumsum()])
    return _pruned(graph.level, graph.cells, offsets, graph.targets[keeps_edges.repeat(degrees)])


def _children(cells: Tensor) -> Tensor:
    """The `(m · 2^d, d)` children. The last d bits of an index say which half of each axis."""
    return (2 * cells[:, None] + corner_offsets(cells.shape[1], 2, cells.device)).flatten(0, 1)


def _pruned(level: int, cells: Tensor, offsets: np.ndarray, targets: np.ndarray) -> CellGraph:
    """The graph of just those cells that have both an endless future and an endless past."""
    state, stack = np.zeros(len(cells), np.int8), np.empty(len(cells), np.int64)
    _mark_futures(offsets, targets, state, offsets.copy(), stack)
    in_degrees = np.zeros(len(cells), np.int32)
    _mark_pasts(offsets, targets, state, in_degrees, stack)

    alive = np.flatnonzero(state == _ALIVE)
    new_indices = np.cumsum(state == _ALIVE, dtype=np.int32) - 1
    new_offsets = np.zeros(len(alive) + 1, np.int64)
    new_targets = np.empty(in_degrees[alive].sum() + 1, np.uint32)  # `_renumber` needs one spare.
    _renumber(offsets, targets, state, alive, new_indices, new_offsets, new_targets)
    kept = cells.index_select(0, torch.from_numpy(alive))
    return CellGraph(level, kept, new_offsets, new_targets[:-1])


@kernel
def _list_blocks(
    first: np.ndarray,
    extent: np.ndarray,
    side: int,
    index_at: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Write to `targets` an edge from each cell to every cell of the block that holds its image.

    `index_at` is the flattened full grid, with the index of the cell at each place. `side` is a
    power of 2, so `& (side - 1)` wraps a coordinate around a periodic axis.
    """
    for cell in range(len(first)):
        for edge in range(offsets[cell], offsets[cell + 1]):
            rest, place = edge - offsets[cell], 0
            for axis in range(first.shape[1]):
                coordinate = (first[cell, axis] + rest % extent[cell, axis]) & (side - 1)
                place = place * side + coordinate
                rest //= extent[cell, axis]
            targets[edge] = index_at[place]


@kernel
def _inherit_edges(
    parents: np.ndarray,
    parent_offsets: np.ndarray,
    parent_targets: np.ndarray,
    first: np.ndarray,
    extent: np.ndarray,
    side: int,
    scratch: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
) -> int:
    """Write the children's edges to `offsets` and `targets`, and return how many children fitted.

    `first` and `extent` give the block that holds each child's image, on a grid with `side` cells
    to an axis. The *candidates* are the targets of the child's parent. Each gets a mask with two
    flags for each axis: whether the block meets the candidate's lower half, and whether it meets
    the upper half. The flags then spell out the indices of the candidate's children that are met.
    """
    dim = parents.shape[1]
    # The first `dim` rows of `scratch` get the coordinates of each candidate's lowest child.
    masks = scratch[dim]
    position, all_axes = 0, (1 << dim) - 1
    for parent in range(len(parents)):
        candidates = parent_targets[parent_offsets[parent] : parent_offsets[parent + 1]]
        for t in range(len(candidates)):
            for axis in range(dim):
                scratch[axis, t] = 2 * parents[candidates[t], axis]
        for child in range(parent << dim, (parent + 1) << dim):
            for t in range(len(candidates)):
                masks[t] = 0
            for axis in range(dim):
                start, size = first[child, axis], extent[child, axis]
                for t in range(len(candidates)):
                    lower = ((scratch[axis, t] - start) & (side - 1)) < size
                    upper = ((scratch[axis, t] + 1 - start) & (side - 1)) < size
                    masks[t] = 2 * masks[t] + lower + (upper << _UPPER_BITS)
            for t in range(len(candidates)):
                lower, upper = masks[t] & all_axes, masks[t] >> _UPPER_BITS
                if lower | upper != all_axes:  # On some axis, neither half is met.
                    continue
                lowest_met = (candidates[t] << dim) | (all_axes ^ lower)
                both_met = lower & upper
                bits = both_met
                while True:  # Go through every subset of the axes on which both halves are met.
                    if position == len(targets):
                        return child
                    targets[position] = lowest_met | bits
                    position += 1
                    if not bits:
                        break
                    bits = (bits - 1) & both_met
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
    """Mark each cell as alive if an endless path starts from it, and otherwise as dead.

    This is a depth-first search, whose current path is on the `stack` and counts as alive. If the
    path meets a living cell, perhaps one of its own, then all its cells have a future. A cell dies
    when all its edges have been tried. `cursor` has the next edge to try from each cell.
    """
    for start in range(len(state)):
        if state[start] != _UNSEEN:
            continue
        state[start], stack[0], top = _ALIVE, start, 1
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
    in_degrees: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Mark as dead the living cells that no endless path leads to.

    A cell that no living cell maps into has no past. Its edges die with it, which may leave other
    cells without a past. `in_degrees` ends with the number of living edges into each cell.
    """
    for cell in range(len(state)):
        if state[cell] == _ALIVE:
            for edge in range(offsets[cell], offsets[cell + 1]):
                in_degrees[targets[edge]] += 1
    for start in range(len(state)):
        if state[start] != _ALIVE or in_degrees[start]:
            continue
        state[start], stack[0], top = _DEAD, start, 1
        while top:
            top -= 1
            for edge in range(offsets[stack[top]], offsets[stack[top] + 1]):
                target = targets[edge]
                in_degrees[target] -= 1
                if in_degrees[target] == 0 and state[target] == _ALIVE:
                    state[target], stack[top], top = _DEAD, target, top + 1


@kernel
def _renumber(
    offsets: np.ndarray,
    targets: np.ndarray,
    state: np.ndarray,
    alive: np.ndarray,
    new_indices: np.ndarray,
    new_offsets: np.ndarray,
    new_targets: np.ndarray,
) -> None:
    """Copy the edges between living cells to the new arrays, with the cells' `new_indices`."""
    position = 0
    for number in range(len(alive)):
        for edge in range(offsets[alive[number]], offsets[alive[number] + 1]):
            # Every edge is written, and a dead one is then overwritten. That avoids a branch.
            new_targets[position] = new_indices[targets[edge]]
            position += state[targets[edge]] == _ALIVE
        new_offsets[number + 1] = position
