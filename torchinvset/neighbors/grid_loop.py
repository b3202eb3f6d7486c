"""The Numba loop behind a `Grid`. This module imports Numba, so import it only when needed."""

from __future__ import annotations

import numpy as np

from ..kernels.cpu.intrinsics import prefetch
from ..kernels.cpu.jit import kernel
from .grid import AXES

#: The cells of this many queries are prefetched together, so that the waits for memory overlap.
_BLOCK = 64
#: Large odd multipliers that mix a cell's three coordinates into a hash.
_MIX_I, _MIX_J, _MIX_K = 0x61C8864680B583EB, 0x2545F4914F6CDD1D, 0x1CE4E5B9BF58476D
#: A distance is compared with the radius after every so many axes, so that a far point is given up
#: early without a branch for each axis. It must be a power of two.
_AXES_PER_TEST = 4
_TEST_MASK = _AXES_PER_TEST - 1
#: Larger coordinates of a cell could overflow 64 bits. Such a query, or a NaN, goes to cell 0.
_LARGEST_PLACE = 1e18
#: The size of an entry of `first` and of `following`.
_INDEX_BYTES = 4


@kernel
def visit(
    queries: np.ndarray, radius: float, admit: bool, free: np.ndarray,
    points: np.ndarray, count: int, first: np.ndarray, following: np.ndarray,
    axes: np.ndarray, per_unit: np.ndarray, cells_around: np.ndarray, wraps: np.ndarray,
) -> int:  # fmt: skip
    """Write the indices of the vacant queries to `free`, and return how many there are.

    A query is vacant if no point is closer than `radius`. With `admit`, it is then added to the
    table, which must have room. The other arguments are the arrays that `Grid` describes: the
    second line has the table, with `count` points so far, and the third has the shape of the cells.
    """
    dim, found, periodic = np.uint64(queries.shape[1]), 0, False
    for wrapping in wraps:
        periodic |= wrapping
    # For each query of a block: its position in units of cells, and the slot of its own cell.
    places, homes = np.empty((AXES, _BLOCK)), np.empty(_BLOCK, np.uint64)

    def cell(place: float) -> int:
        return int(np.floor(place))

    def slot(i: int, j: int, k: int) -> np.uint64:
        """Return the slot of the hash table that holds the cell (i, j, k)."""
        if periodic:
            i = i % cells_around[0] if cells_around[0] else i
            j = j % cells_around[1] if cells_around[1] else j
            k = k % cells_around[2] if cells_around[2] else k
        mixed = i * _MIX_I + j * _MIX_J + k * _MIX_K
        return np.uint64((mixed >> 32) & (len(first) - 1))

    def is_taken(row: int, place: np.uint64) -> bool:
        """Whether a point in the slot `place` is within the radius of this query."""
        other = first[place]
        while other >= 0:
            left = radius * radius
            for axis in range(dim):
                apart = queries[row, axis] - points[np.uint64(other), axis]
                left -= (apart - 2 * np.rint(apart / 2) if periodic and wraps[axis] else apart) ** 2
                if (axis & _TEST_MASK) == _TEST_MASK and left <= 0:
                    break
            if left > 0:
                return True
            other = following[np.uint64(other)]
        return False

    def is_taken_nearby(row: int, number: int) -> bool:
        """Whether a point is within the radius in any other cell that the query's ball meets."""
        x, y, z = places[0, number], places[1, number], places[2, number]
        a, b, c = radius * per_unit[0], radius * per_unit[1], radius * per_unit[2]
        for i in range(cell(x - a), cell(x + a) + 1):
            for j in range(cell(y - b), cell(y + b) + 1):
                for k in range(cell(z - c), cell(z + c) + 1):
                    if slot(i, j, k) != homes[number] and is_taken(row, slot(i, j, k)):
                        return True
        return False

    for start in range(np.uint64(0), np.uint64(len(queries)), np.uint64(_BLOCK)):
        size = np.uint64(np.minimum(_BLOCK, len(queries) - np.int64(start)))
        for number in range(size):
            x = y = z = 0.0
            for axis in range(dim):
                value = queries[start + number, axis]
                x += value * axes[0, axis]
                y += value * axes[1, axis]
                z += value * axes[2, axis]
            # The shift by half a cell keeps a set in a plane such as x = 0 off the cells' faces.
            x, y, z = x * per_unit[0] + 0.5, y * per_unit[1] + 0.5, z * per_unit[2] + 0.5
            if not abs(x) + abs(y) + abs(z) < _LARGEST_PLACE:
                x = y = z = 0.0
            places[0, number], places[1, number], places[2, number] = x, y, z
            homes[number] = slot(cell(x), cell(y), cell(z))
            prefetch(np.int64(first.ctypes.data) + _INDEX_BYTES * np.int64(homes[number]))
        for number in range(size):
            head = np.int64(first[homes[number]])
            prefetch(np.int64(points.ctypes.data) + head * points.strides[0])
            prefetch(np.int64(following.ctypes.data) + _INDEX_BYTES * head)
        for number in range(size):
            row, home = start + number, homes[number]
            if radius > 0 and (is_taken(row, home) or is_taken_nearby(row, number)):
                continue
            if admit:
                for axis in range(dim):
                    points[count + found, axis] = queries[row, axis]
                following[count + found] = first[home]
                first[home] = count + found
            free[found] = row
            found += 1
    return found
