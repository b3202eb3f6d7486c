"""A compiled function of single rows, for a computation that has no state and no sequence."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .scan import CompiledScan, Spans, Step

#: A batch is run as at most this many sequences, which are enough for all threads and lanes.
_MOST_SEQUENCES = 256


class CompiledRows:
    """Runs `function` on each row of a batch, as machine code on the CPU.

    The function takes a `(1, i)` tensor to a `(1, width)` one. It is traced at the `example`, which
    may raise `Untraceable`.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], example: Tensor, width: int) -> None:
        self._scan = CompiledScan(
            lambda state, row: Step(state, function(row)), example[:, :0], example
        )
        self._width = width
        #: The cost of one row, in operations.
        self.size = self._scan.size

    def __call__(self, rows: Tensor) -> Tensor:
        """The `(n, width)` float64 values at `(n, i)` rows, on the rows' device."""
        items = rows.detach().to("cpu", torch.float64)
        values = items.new_empty(len(items), self._width)
        length = len(items) // _MOST_SEQUENCES + 1
        first = torch.arange(0, len(items), length, device="cpu")
        spans = Spans(first, (len(items) - first).clamp_(max=length))
        self._scan(items.new_empty(len(first), 0), items, values, spans)
        return values.to(rows.device)
