"""One step, written for tensors, run along many sequences: by torch, or as a kernel."""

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

_MOST_COMPILED = 4000  # operations, which take a fifth of a second. More are interpreted
#: A kernel returns to Python after this many operations, which take about a tenth of a second, so
#: that Ctrl-C and a time limit are noticed. The loop around it costs as much as 250 in each step.
_SLICE, _LOOP_OPERATIONS = 2_000_000_000, 250
_THREAD_WORK = 5_000_000  # operations that repay starting a thread


class Step(NamedTuple):
    """What a step makes of a `(B, s)` state and a `(B, i)` item."""

    state: Tensor
    output: Tensor
    #: `(B,)`: False to take another step on the same item, as an adaptive integrator does.
    advance: Tensor | None = None
    #: `(B,)`: True to end the sequence without this output.
    stop: Tensor | None = None


class Spans(NamedTuple):
    """Sequences of rows in a table."""

    first: Tensor
    counts: Tensor

    @classmethod
    def packed(cls, counts: Tensor) -> Spans:
        return cls(counts.cumsum(0) - counts, counts)

    @property
    def last(self) -> Tensor:
        return self.first + self.counts - 1

    def take(self, which: Tensor) -> Spans:
        return Spans(self.first[which], self.counts[which])

    def rows(self) -> Tensor:
        """The numbers of all the rows, one sequence after another."""
        shifts = repeated(self.first + self.counts - self.counts.cumsum(0), self.counts)
        return shifts.add_(torch.arange(len(shifts), device=shifts.device))


def repeated(values: Tensor, counts: Tensor) -> Tensor:
    """`repeat_interleave`, which NumPy does several times faster on the CPU."""
    if values.is_cuda:
        return values.repeat_interleave(counts)
    return torch.from_numpy(values.numpy().repeat(counts.numpy()))


class Scan:
    """Runs `step(state, item)` along sequences of float64 items, with tensors."""

    #: What the first call of `on` costs for a GPU, in operations of a CPU kernel.
    compiling_work = 0.0

    def __init__(self, step: Callable[[Tensor, Tensor], Step]) -> None:
        self._step = step

    def __call__(
        self, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans, direction: int = 1
    ) -> Tensor:
        """Write each item's output to the same row of `outputs`, and update `states` in place.

        Returns the number of outputs of each sequence. `direction` −1 starts at their ends.
        """
        taken, rows = torch.zeros_like(spans.counts), spans.counts.nonzero()[:, 0]
        places, left = (spans.first if direction > 0 else spans.last)[rows], spans.counts[rows]
        current = states[rows]
        while len(rows):
            check_limits()
            current, output, advance, stop = self._step(current, items.index_select(0, places))
            if advance is None and stop is None:
                outputs[places], places, left = output, places + direction, left - 1
            else:
                _, _, advance, stop = _whole(Step(current, output, advance, stop))
                moved = (advance & ~stop).long()
                outputs[places[moved > 0]] = output[moved > 0]
                places, left = places + direction * moved, left - moved
            if (done := left == 0 if stop is None else stop | (left == 0)).any():
                states[rows[done]], taken[rows[done]] = (
                    current[done],
                    (spans.counts[rows] - left)[done],
                )
                rows, places, left, current = (
                    each[~done] for each in (rows, places, left, current)
                )
        return taken

    def on(self, device: torch.device) -> Scan:
        return self


class CompiledScan(Scan):
    """The same on the CPU, traced from one example of a state and an item, or `Untraceable`."""

    def __init__(
        self, step: Callable[[Tensor, Tensor], Step], state: Tensor, item: Tensor, hot: bool = False
    ) -> None:
        """A `hot` step will take most of a run's time, so it is worth more compiling."""
        program = trace(lambda *arguments: _whole(step(*arguments)), (state, item))
        self._program = program if fits_a_thread(program) else None
        self.compiling_work = compiling_work(program) if self._program else 0.0
        self._updated, self._fused = state.shape[1], dict[torch.device, FusedScan]()
        self._columns, self._listing = item.shape[1] + len(program.outputs), None
        # LLVM's time grows with the square of the number of loads and stores.
        if len(program.code) + self._columns**2 // 16 > _MOST_COMPILED * (5 if hot else 1):
            self._listing = Listing(program, state.shape[1])
            self._address, self._table = address_of(interpreter), self._listing.words
        else:
            self._address = address_of(partial(assembly, program, state.shape[1]))
            self._matrices = [packed(matrix) for matrix in program.matrices]
            addresses = np.array([matrix.ctypes.data for matrix in self._matrices], np.int64)
            self._table = np.concatenate([np.array(program.constants).view(np.int64), addresses])
        self._buffers: list[np.ndarray] = []
        #: The operations in one step, and the steps so far.
        self.size, self.steps = program.operations * (1 + bool(self._listing)), 0

    def __call__(
        self, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans, direction: int = 1
    ) -> Tensor:
        from .cpu.scan_loop import drive

        first, counts = (part.contiguous().numpy() for part in spans)
        taken, steps = np.zeros_like(counts), []
        kernel = (self._address, self._table.ctypes.data, direction)
        tables = (states.numpy(), items.numpy(), outputs.numpy(), first, counts, taken)

        def share(start: int, stop: int) -> None:
            buffer, lanes = self._buffer(), np.zeros((4, LANES), np.int64)
            cursor, most = (
                np.array([0, start, stop], np.int64),
                _SLICE // (self.size + _LOOP_OPERATIONS),
            )
            while cursor[0] or cursor[1] < stop:
                check_limits()
                steps.append(drive(*kernel, *tables, buffer, lanes, cursor, most))
            self._buffers.append(buffer)

        work = int(counts.sum()) * self.size
        in_parallel(share, len(counts), min(work // _THREAD_WORK, len(counts) // 8))
        self.steps += sum(steps)
        return torch.from_numpy(taken)

    def on(self, device: torch.device) -> CompiledScan | FusedScan:
        """The same for tensors on this device. Raises `Untraceable` or `NoKernel`."""
        if device.type == "cpu":
            return self
        if self._program is None:
            raise Untraceable("a step is too large for one thread of a GPU")
        if device not in self._fused:
            self._fused[device] = FusedScan(self._program, self._updated, device)
        return self._fused[device]

    def _buffer(self) -> np.ndarray:
        """One that no other thread is using, on a cache line."""
        with suppress(IndexError):
            return self._buffers.pop()
        listing = self._listing
        columns = listing.columns if listing else self._columns
        buffer = torch.zeros(columns, LANES, dtype=torch.float64, device="cpu").numpy()
        if listing:
            buffer[listing.first_constant :][: len(listing.constants)] = listing.constants[:, None]
        return buffer


class FusedScan(Scan):
    """The program of a `CompiledScan` on a GPU, in one launch."""

    def __init__(self, program: Program, updated: int, device: torch.device) -> None:
        self._constants = torch.from_numpy(constant_table(program)).to(device)
        index = self._constants.device.index
        self._kernel = cuda_driver.loaded(cuda_source(program, updated), index)
        self.size, self._steps = program.operations, self._constants.new_zeros((), dtype=torch.long)

    @property
    def steps(self) -> int:
        return int(self._steps)

    def __call__(
        self, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans, direction: int = 1
    ) -> Tensor:
        first, counts = (part.contiguous() for part in spans)
        taken, steps = counts.new_empty(2, len(counts))
        if len(counts):
            arguments = [self._constants.data_ptr(), len(counts), direction]
            arguments += [column.data_ptr() for column in (first, counts, taken, steps)]
            for table in states, items, outputs:
                arguments += [table.data_ptr(), *table.stride()]
            self._kernel.launch(len(counts), arguments)
            self._steps += steps.sum()
        return taken


def _whole(step: Step) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    yes = step.output.new_ones(len(step.output), dtype=torch.bool)
    advance = yes if step.advance is None else step.advance
    return step.state, step.output, advance, ~yes if step.stop is None else step.stop
