"""The loop behind a `Grid`. Importing it imports Numba, so that is done late."""

from __future__ import annotations

import numpy as np

from ..kernels.cpu.intrinsics import prefetch
from ..kernels.cpu.jit import kernel
from .grid import AXES

_BLOCK = 64  # queries whose cells are fetched from memory together


@kernel
def visit(
    queries: np.ndarray, radius: float, admit: bool, free: np.ndarray,
    points: np.ndarray, count: int, first: np.ndarray, following: np.ndarray,
    axes: np.ndarray, per_unit: np.ndarray, laps: np.ndarray, wraps: np.ndarray,
) -> int:  # fmt: skip
    """Write the rows of the vacant queries to `free`, and return how many there are."""
    dim, found, periodic = np.uint64(queries.shape[1]), 0, False
    for wrapping in wraps:
        periodic |= wrapping
    places, homes = np.empty((AXES, _BLOCK)), np.empty(_BLOCK, np.uint64)

    def cell(place: float) -> int:
        return int(np.floor(place))

    def slot(i: int, j: int, k: int) -> np.uint64:
        if periodic:
            i, j = i % laps[0] if laps[0] else i, j % laps[1] if laps[1] else j
            k = k % laps[2] if laps[2] else k
        mixed = i * 0x61C8864680B583EB + j * 0x2545F4914F6CDD1D + k * 0x1CE4E5B9BF58476D
        return np.uint64(mixed >> 32 & (len(first) - 1))

    def is_taken(row: int, place: np.uint64) -> bool:
        other = first[place]
        while other >= 0:
            left = radius * radius
            for axis in range(dim):
                apart = queries[row, axis] - points[np.uint64(other), axis]
                left -= (apart - 2 * np.rint(apart / 2) if periodic and wraps[axis] else apart) ** 2
                if axis & 3 == 3 and left <= 0:
                    break
            if left > 0:
                return True
            other = following[np.uint64(other)]
        return False

    def is_taken_nearby(row: int, number: int) -> bool:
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
                x, y, z = (
                    x + value * axes[0, axis],
                    y + value * axes[1, axis],
                    z + value * axes[2, axis],
                )
            # Half a cell over, so that a set in a plane such as x = 0 is not on the cells' faces.
            x, y, z = x * per_unit[0] + 0.5, y * per_unit[1] + 0.5, z * per_unit[2] + 0.5
            if not abs(x) + abs(y) + abs(z) < 1e18:
                x = y = z = 0.0
            places[0, number], places[1, number], places[2, number] = x, y, z
            homes[number] = slot(cell(x), cell(y), cell(z))
            prefetch(np.int64(first.ctypes.data) + 4 * np.int64(homes[number]))
        for number in range(size):
            head = np.int64(first[homes[number]])
            prefetch(np.int64(points.ctypes.data) + head * points.strides[0])
            prefetch(np.int64(following.ctypes.data) + 4 * head)
        for number in range(size):
            row, home = start + number, homes[number]
            if radius > 0 and (is_taken(row, home) or is_taken_nearby(row, number)):
                continue
            if admit:
                for axis in range(dim):
                    points[count + found, axis] = queries[row, axis]
                following[count + found], first[home] = first[home], count + found
            free[found], found = row, found + 1
    return found
