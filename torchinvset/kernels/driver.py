"""The loop that feeds a generated kernel. Importing it imports Numba, so that is done late."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import kernel

int64: Any = types.int64
uint64: Any = types.uint64
_TABLE, _NUMBERS = "float64[:, :]", "int64[::1]"


@intrinsic
def _call(context: Any, address: Any, buffer: Any, constants: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        function = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 3)
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 4), generate


@intrinsic
def _prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], pointer), *map(number, (0, 3, 1))])

    return types.void(types.int64), generate


def _drive(
    address: int,
    constants: int,
    direction: int,
    states: np.ndarray,
    items: np.ndarray,
    outputs: np.ndarray,
    first: np.ndarray,
    counts: np.ndarray,
    taken: np.ndarray,
    buffer: np.ndarray,
    lanes: np.ndarray,
    waiting: int,
    stop: int,
) -> int:
    """See `Scan`. Each lane of the buffer works on one row, and takes the next when it is done.

    Returns the number of steps that it took.
    """
    # Unsigned indices spare Numba a test for negative ones at every access.
    state_width, item_width = uint64(states.shape[1]), uint64(items.shape[1])
    output = state_width + item_width
    advances = output + uint64(outputs.shape[1])
    stops, busy, steps = advances + uint64(1), 0, 0
    while busy or waiting < stop:
        while busy < len(lanes) and waiting < stop:
            if counts[waiting] > 0:
                lane = uint64(busy)
                place = first[waiting] + (counts[waiting] - 1 if direction < 0 else 0)
                lanes[lane, 0], lanes[lane, 1], lanes[lane, 2] = waiting, place, counts[waiting]
                for column in range(state_width):
                    buffer[column, lane] = states[uint64(waiting), column]
                for column in range(item_width):
                    buffer[state_width + column, lane] = items[uint64(place), column]
                busy += 1
            waiting += 1
        _call(address, buffer.ctypes.data, constants, busy)  # type: ignore[call-arg]
        steps += busy
        for number in range(busy - 1, -1, -1):
            lane = uint64(number)
            place, done = lanes[lane, 1], buffer[stops, lane] != 0
            if not done and buffer[advances, lane] != 0:
                for column in range(uint64(outputs.shape[1])):
                    outputs[uint64(place), column] = buffer[output + column, lane]
                lanes[lane, 1] += direction
                lanes[lane, 2] -= 1
                done = lanes[lane, 2] == 0
                if not done:
                    # The lanes read more streams than a CPU foresees.
                    ahead = int64(items.ctypes.data) + (place + 3 * direction) * items.strides[0]
                    for offset in range(0, items.strides[0], 64):
                        _prefetch(ahead + offset)
                    for column in range(item_width):
                        buffer[state_width + column, lane] = items[
                            uint64(place + direction), column
                        ]
            if done:
                row, busy = uint64(lanes[lane, 0]), busy - 1
                taken[row] = counts[row] - lanes[lane, 2]
                for column in range(state_width):
                    states[row, column] = buffer[column, lane]
                for column in range(output):
                    buffer[column, lane] = buffer[column, uint64(busy)]
                for column in range(3):
                    lanes[lane, column] = lanes[uint64(busy), column]
    return steps


drive = kernel(
    _drive,
    f"int64(int64, int64, int64, {_TABLE}, {_TABLE}, {_TABLE}, {_NUMBERS}, {_NUMBERS}, {_NUMBERS}, "
    "float64[:, ::1], int64[:, ::1], int64, int64)",
)
