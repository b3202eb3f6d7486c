"""The loop that feeds a generated kernel. Importing it imports Numba, so that is done late."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .jit import kernel

_TABLE, _NUMBERS = "float64[:, :]", "int64[::1]"


@intrinsic
def _call(context: Any, address: Any, buffer: Any, constants: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        function = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 3)
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 4), generate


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
) -> None:
    """See `Scan`. Each lane of the buffer works on one row, and takes the next when it is done."""
    state_width, item_width, output_width = states.shape[1], items.shape[1], outputs.shape[1]
    new_state = state_width + item_width
    output = new_state + state_width
    advances, stops, busy = output + output_width, output + output_width + 1, 0
    while busy or waiting < stop:
        while busy < len(lanes) and waiting < stop:
            if counts[waiting] > 0:
                place = first[waiting] + (counts[waiting] - 1 if direction < 0 else 0)
                lanes[busy, 0], lanes[busy, 1] = waiting, place
                for column in range(state_width):
                    buffer[column, busy] = states[waiting, column]
                for column in range(item_width):
                    buffer[state_width + column, busy] = items[place, column]
                busy += 1
            waiting += 1
        _call(address, buffer.ctypes.data, constants, busy)  # type: ignore[call-arg]
        for column in range(state_width):
            source, target = buffer[new_state + column], buffer[column]
            for lane in range(busy):
                target[lane] = source[lane]
        for lane in range(busy - 1, -1, -1):
            row, place, done = lanes[lane, 0], lanes[lane, 1], buffer[stops, lane] != 0
            if not done and buffer[advances, lane] != 0:
                for column in range(output_width):
                    outputs[place, column] = buffer[output + column, lane]
                taken[row] += 1
                lanes[lane, 1], done = place + direction, taken[row] == counts[row]
                for column in range(0 if done else item_width):
                    buffer[state_width + column, lane] = items[place + direction, column]
            if done:
                busy -= 1
                for column in range(state_width):
                    states[row, column] = buffer[column, lane]
                for column in range(new_state):
                    buffer[column, lane] = buffer[column, busy]
                lanes[lane, 0], lanes[lane, 1] = lanes[busy, 0], lanes[busy, 1]


drive = kernel(
    _drive,
    f"void(int64, int64, int64, {_TABLE}, {_TABLE}, {_TABLE}, {_NUMBERS}, {_NUMBERS}, {_NUMBERS}, "
    "float64[:, ::1], int64[:, ::1], int64, int64)",
)
