"""Run one step function along many sequences, either by torch or as a compiled kernel.

A *scan* carries a state along a sequence of items. Each step takes the state and one item, and
gives a new state and one output. Orbits, integrators and the sweeps of linear solvers all have this
form. The step is written once, for tensors: `Scan` runs it as it is, `CompiledScan` as machine code
on the CPU, and `FusedScan` as one kernel on a GPU.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.limits import check_limits
from .cpu.assembly import LANES, assembly
from .cpu.interpreter import Listing, interpreter
from .cpu.jit import in_parallel
from .cpu.machine_code import address_of
from .cpu.products import packed
from .cuda import driver as cuda_driver
from .cuda.cost import compiling_work, fits_a_thread
from .cuda.source import constant_table, cuda_source
from .program import Program, Untraceable
from .tracing import trace

#: A program is compiled if it has at most this many operations, which takes a fifth of a second. A
#: larger one is interpreted.
_MOST_COMPILED = 4000
#: A step that will take most of a run's time is compiled up to this many times that size.
_HOT_FACTOR = 5
#: LLVM's time grows with the square of the number of loads and stores. That square, divided by this
#: number, counts as operations to compile.
_SQUARED_COLUMNS_PER_OPERATION = 16
#: An interpreted operation takes about this many times as long as a compiled one.
_INTERPRETER_SLOWDOWN = 2
#: A kernel returns to Python after this many operations, which take about a tenth of a second, so
#: that Ctrl-C and a time limit are noticed.
_OPERATIONS_PER_CALL = 2_000_000_000
#: In each step, the loop around a kernel costs as much as this many operations.
_LOOP_OPERATIONS = 250
#: Each thread gets at least this many operations, since fewer would not repay starting it.
_THREAD_WORK = 5_000_000
#: Each thread also gets at least this many sequences, which fill the widest vector register.
_THREAD_SEQUENCES = 8


class Step(NamedTuple):
    """The result of one step on a batch of `(B, s)` states and `(B, i)` items."""

    state: Tensor
    output: Tensor
    #: A `(B,)` mask that is False where the output is dropped and the same item is used again, as
    #: in an adaptive integrator. None means that every sequence advances.
    advance: Tensor | None = None
    #: A `(B,)` mask that is True where the sequence ends without this output. None ends none.
    stop: Tensor | None = None


class Spans(NamedTuple):
    """Sequences of consecutive rows in a table, given by the first row and the length of each."""

    first: Tensor
    counts: Tensor

    @classmethod
    def packed(cls, counts: Tensor) -> Spans:
        """Return sequences of these lengths that follow each other from row 0, without gaps."""
        return cls(counts.cumsum(0) - counts, counts)

    @property
    def last(self) -> Tensor:
        """The last row of each sequence."""
        return self.first + self.counts - 1

    def take(self, which: Tensor) -> Spans:
        """Return the sequences that these indices, or this mask, select."""
        return Spans(self.first[which], self.counts[which])

    def rows(self) -> Tensor:
        """Return the numbers of all the rows, one sequence after another."""
        shifts = repeated(self.first + self.counts - self.counts.cumsum(0), self.counts)
        return shifts.add_(torch.arange(len(shifts), device=shifts.device))


def repeated(values: Tensor, counts: Tensor) -> Tensor:
    """Return `values.repeat_interleave(counts)`. On the CPU, NumPy is several times faster."""
    if values.is_cuda:
        return values.repeat_interleave(counts)
    return torch.from_numpy(values.numpy().repeat(counts.numpy()))


class Scan:
    """Runs `step(state, item)` along sequences of float64 items, with tensors."""

    #: The cost of compiling the step for a GPU, which `on` does, in operations of a CPU kernel.
    compiling_work = 0.0

    def __init__(self, step: Callable[[Tensor, Tensor], Step]) -> None:
        self._step = step

    def __call__(
        self, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans, direction: int = 1
    ) -> Tensor:
        """Run the step along each of the B sequences in `spans`, and return their output counts.

        The `(B, s)` `states` are updated in place. `spans` names rows of `items`, and each item's
        output is written to the same row of `outputs`. With a `direction` of −1, the sequences run
        from their last rows to their first. A count is short if the step stopped that sequence.
        """
        taken = torch.zeros_like(spans.counts)
        # For each unfinished sequence: its index, its next row, the items left, and its state.
        active = spans.counts.nonzero()[:, 0]
        places = (spans.first if direction > 0 else spans.last)[active]
        left = spans.counts[active]
        current = states[active]
        while len(active):
            check_limits()
            current, output, advance, stop = self._step(current, items.index_select(0, places))
            if advance is None and stop is None:
                outputs[places] = output
                places, left = places + direction, left - 1
            else:
                _, _, advance, stop = _with_masks(Step(current, output, advance, stop))
                moved = advance & ~stop
                outputs[places[moved]] = output[moved]
                increments = moved.long()
                places, left = places + direction * increments, left - increments
            done = left == 0
            if stop is not None:
                done = stop | done
            if done.any():
                states[active[done]] = current[done]
                taken[active[done]] = (spans.counts[active] - left)[done]
                going = ~done
                active, current = active[going], current[going]
                places, left = places[going], left[going]
        return taken

    def on(self, device: torch.device) -> Scan:
        """Return the scan for tensors on this device. A scan by torch runs on any device."""
        return self


class CompiledScan(Scan):
    """A scan that runs as machine code on the CPU.

    The step is traced on one example each of a `(1, s)` state and a `(1, i)` item, which may raise
    `Untraceable`. A `hot` step will take most of a run's time, so it is worth a longer compilation.
    """

    def __init__(
        self, step: Callable[[Tensor, Tensor], Step], state: Tensor, item: Tensor, hot: bool = False
    ) -> None:
        program = trace(lambda *arguments: _with_masks(step(*arguments)), (state, item))
        #: The program is kept only if it can also run on a GPU.
        self._program = program if fits_a_thread(program) else None
        self.compiling_work = compiling_work(program) if self._program else 0.0
        self._state_width = state.shape[1]
        self._columns = item.shape[1] + len(program.outputs)
        self._fused: dict[torch.device, FusedScan] = {}
        self._buffers: list[np.ndarray] = []
        self._listing: Listing | None = None
        #: The cost of one step, in compiled operations.
        self.size = program.operations
        #: The number of steps taken so far.
        self.steps = 0

        to_compile = len(program.code) + self._columns**2 // _SQUARED_COLUMNS_PER_OPERATION
        most_compiled = _MOST_COMPILED * _HOT_FACTOR if hot else _MOST_COMPILED
        if to_compile > most_compiled:
            self._listing = Listing(program, self._state_width)
            self._address, self._table = address_of(interpreter), self._listing.words
            self.size *= _INTERPRETER_SLOWDOWN
        else:
            self._address = address_of(partial(assembly, program, self._state_width))
            # The table holds only the addresses of these arrays, so they must be kept alive.
            self._matrices = [packed(matrix) for matrix in program.matrices]
            addresses = np.array([matrix.ctypes.data for matrix in self._matrices], np.int64)
            self._table = np.concatenate([np.array(program.constants).view(np.int64), addresses])

    def __call__(
        self, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans, direction: int = 1
    ) -> Tensor:
        from .cpu.scan_loop import LANE_FIELDS, drive

        first, counts = (part.contiguous().numpy() for part in spans)
        taken, steps = np.zeros_like(counts), []
        kernel = (self._address, self._table.ctypes.data, direction)
        tables = (states.numpy(), items.numpy(), outputs.numpy(), first, counts, taken)
        most_steps = _OPERATIONS_PER_CALL // (self.size + _LOOP_OPERATIONS)

        def run_share(start: int, stop: int) -> None:
            buffer = self._buffer()
            lanes = np.zeros((LANE_FIELDS, LANES), np.int64)
            cursor = np.array([0, start, stop], np.int64)
            while cursor[0] or cursor[1] < stop:  # a lane is busy, or a sequence is waiting
                check_limits()
                steps.append(drive(*kernel, *tables, buffer, lanes, cursor, most_steps))
            self._buffers.append(buffer)

        work = int(counts.sum()) * self.size
        threads = min(work // _THREAD_WORK, len(counts) // _THREAD_SEQUENCES)
        in_parallel(run_share, len(counts), threads)
        self.steps += sum(steps)
        return torch.from_numpy(taken)

    def on(self, device: torch.device) -> CompiledScan | FusedScan:
        """Return the scan for tensors on this device, or raise `Untraceable` or `NoKernel`."""
        if device.type == "cpu":
            return self
        if self._program is None:
            raise Untraceable("a step is too large for one thread of a GPU")
        if device not in self._fused:
            self._fused[device] = FusedScan(self._program, self._state_width, device)
        return self._fused[device]

    def _buffer(self) -> np.ndarray:
        """Return a `(columns, LANES)` buffer for the kernel that no other thread is using.

        torch allocates it, because torch aligns its memory to a cache line.
        """
        with suppress(IndexError):
            return self._buffers.pop()
        listing = self._listing
        columns = listing.columns if listing else self._columns
        buffer = torch.zeros(columns, LANES, dtype=torch.float64, device="cpu").numpy()
        if listing:
            buffer[listing.first_constant :][: len(listing.constants)] = listing.constants[:, None]
        return buffer


class FusedScan(Scan):
    """A scan that runs the program of a `CompiledScan` on a GPU, in a single launch."""

    def __init__(self, program: Program, state_width: int, device: torch.device) -> None:
        self._constants = torch.from_numpy(constant_table(program)).to(device)
        index = self._constants.device.index
        self._kernel = cuda_driver.loaded(cuda_source(program, state_width), index)
        self.size = program.operations
        # The count stays on the GPU, so that a launch need not wait for its result.
        self._steps = self._constants.new_zeros((), dtype=torch.long)

    @property
    def steps(self) -> int:
        """The number of steps taken so far."""
        return int(self._steps)

    def __call__(
        self, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans, direction: int = 1
    ) -> Tensor:
        first, counts = (part.contiguous() for part in spans)
        taken, steps = counts.new_empty(2, len(counts))
        if len(counts):
            # The order is that of the kernel's parameters in `cuda/source.py`.
            arguments = [self._constants.data_ptr(), len(counts), direction]
            arguments += [column.data_ptr() for column in (first, counts, taken, steps)]
            for table in states, items, outputs:
                arguments += [table.data_ptr(), *table.stride()]
            self._kernel.launch(len(counts), arguments)
            self._steps += steps.sum()
        return taken


def _with_masks(step: Step) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the four fields of a step, with explicit masks in place of None."""
    everywhere = step.output.new_ones(len(step.output), dtype=torch.bool)
    advance = everywhere if step.advance is None else step.advance
    stop = ~everywhere if step.stop is None else step.stop
    return step.state, step.output, advance, stop
