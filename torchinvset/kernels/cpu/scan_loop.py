"""The loop that feeds a kernel. This module imports Numba, so import it only when needed."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .intrinsics import load, prefetch, store
from .jit import kernel

uint64: Any = types.uint64
_TABLE, _NUMBERS = "float64[:, :]", "int64[::1]"

#: The numbers kept for each lane: the index of its sequence, the items that are left, and the
#: addresses of its next item and its next output.
LANE_FIELDS = 4
#: The bytes that one prefetch brings in, which is a cache line.
_CACHE_LINE = 64
#: Items and outputs are prefetched this many steps ahead. The lanes make more streams of addresses
#: than a CPU can predict by itself.
_ITEMS_AHEAD = 2
_OUTPUTS_AHEAD = 4


@intrinsic
def _call(context: Any, address: Any, buffer: Any, constants: Any, rows: Any) -> Any:
    """Call the kernel at this address as `kernel(buffer, constants, rows)`."""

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
    cursor: np.ndarray,
    most_steps: int,
) -> int:
    """Run a `Scan` with the kernel at `address`, and return the number of steps taken.

    Each lane of the buffer works on one sequence, and takes the next when that is done. The
    buffer's columns are the state, the item, the output, and then `advance` and `stop`. `constants`
    is the address of the kernel's table, and `taken` receives each sequence's number of outputs.

    `lanes` has the shape `(LANE_FIELDS, LANES)`. `cursor` holds the number of busy lanes, the next
    sequence that waits, and the sequence to stop before. After `most_steps` the loop returns early,
    and another call with the same arrays goes on from there.
    """
    # Unsigned indices spare Numba a test for negative ones at every access.
    state_width, item_width = uint64(states.shape[1]), uint64(items.shape[1])
    output_width, output = uint64(outputs.shape[1]), state_width + item_width
    advances, stops = buffer[output + output_width], buffer[output + output_width + uint64(1)]
    rows, left, sources, targets = lanes[0], lanes[1], lanes[2], lanes[3]
    source_step, target_step = direction * items.strides[0], direction * outputs.strides[0]
    busy, waiting, stop, steps = cursor[0], cursor[1], cursor[2], 0
    while (busy or waiting < stop) and steps <= most_steps:
        # Give each idle lane a waiting sequence.
        while busy < len(rows) and waiting < stop:
            if counts[waiting] > 0:
                lane = uint64(busy)
                place = first[waiting] + (counts[waiting] - 1 if direction < 0 else 0)
                rows[lane], left[lane] = waiting, counts[waiting]
                sources[lane] = np.int64(items.ctypes.data) + place * items.strides[0]
                targets[lane] = np.int64(outputs.ctypes.data) + place * outputs.strides[0]
                for column in range(state_width):
                    buffer[column, lane] = states[uint64(waiting), column]
                busy += 1
            waiting += 1
        # Gather the items, and take one step in every busy lane.
        for column in range(item_width):
            offset, numbers = np.int64(column) * items.strides[1], buffer[state_width + column]
            for lane in range(uint64(busy)):
                numbers[lane] = load(sources[lane] + offset)
        for line in range(0, items.strides[0], _CACHE_LINE):
            for lane in range(uint64(busy)):
                prefetch(sources[lane] + _ITEMS_AHEAD * source_step + line)
        _call(address, buffer.ctypes.data, constants, busy)  # type: ignore[call-arg]
        steps += busy
        # Write the outputs of the lanes that advance.
        ended = False
        for lane in range(uint64(busy)):
            if stops[lane] == 0 and advances[lane] != 0:
                for column in range(output_width):
                    place = targets[lane] + np.int64(column) * outputs.strides[1]
                    store(place, buffer[output + column, lane])
                sources[lane] += source_step
                targets[lane] += target_step
                left[lane] -= 1
                prefetch(targets[lane] + _OUTPUTS_AHEAD * target_step)
            ended |= stops[lane] != 0 or left[lane] == 0
        if not ended:
            continue
        # Store the results of each finished lane, and move the last busy lane into its place.
        for number in range(busy - 1, -1, -1):
            lane = uint64(number)
            if stops[lane] != 0 or left[lane] == 0:
                row, busy = uint64(rows[lane]), busy - 1
                taken[row] = counts[row] - left[lane]
                for column in range(state_width):
                    states[row, column] = buffer[column, lane]
                    buffer[column, lane] = buffer[column, uint64(busy)]
                for column in range(LANE_FIELDS):
                    lanes[column, lane] = lanes[column, uint64(busy)]
    cursor[0], cursor[1] = busy, waiting
    return steps


drive = kernel(
    _drive,
    f"int64(int64, int64, int64, {_TABLE}, {_TABLE}, {_TABLE}, {_NUMBERS}, {_NUMBERS}, {_NUMBERS}, "
    f"float64[:, ::1], int64[:, ::1], {_NUMBERS}, int64)",
)
