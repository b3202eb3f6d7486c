"""A batch of point sequences, each of its own length."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..kernels.cpu.jit import kernel
from ..kernels.scan import Spans, repeated


class Paths:
    """`values` has the rows of one sequence after another: points, or the sites of points."""

    def __init__(self, values: Tensor, counts: Tensor) -> None:
        self.values, self.spans = values, Spans.packed(counts)
        self.first, self.counts = self.spans

    @classmethod
    def of(cls, orbits: Tensor, counts: Tensor | None = None) -> Paths:
        """From `(B, L, d)` orbits, or only the first `counts` points of each."""
        lengths = torch.full((len(orbits),), orbits.shape[1], device=orbits.device)
        whole = cls(orbits.flatten(0, 1), lengths)
        return whole if counts is None else whole.cut(0, counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, which: Tensor) -> Paths:
        return self.cut(0, self.counts[which], which)

    @property
    def heads(self) -> Tensor:
        return self.values[self.first]

    @property
    def tails(self) -> Tensor:
        return self.values[self.spans.last]

    @cached_property
    def owners(self) -> Tensor:
        """For each row, the number of its sequence."""
        return repeated(torch.arange(len(self), device=self.counts.device), self.counts)

    @cached_property
    def times(self) -> Tensor:
        """For each row, its place in its sequence."""
        return Spans(torch.zeros_like(self.counts), self.counts).rows()

    def cut(self, starts: Tensor | int, counts: Tensor, which: Tensor | None = None) -> Paths:
        """`counts` rows from `starts` on, of every sequence or of some."""
        first = self.first if which is None else self.first[which]
        part = self._blank(counts)
        _copy(self.values, first + starts, part.values, part.first, counts)
        return part

    def then(self, *others: Paths) -> Paths:
        """Each sequence, followed by its fellows in the others."""
        parts, counts = (self, *others), sum((part.counts for part in others), self.counts)
        first = (joined := self._blank(counts)).first
        for part in parts:
            _copy(part.values, part.first, joined.values, first, part.counts)
            first = first + part.counts
        return joined

    def reversed(self) -> Paths:
        return Paths(self.values[self.spans.last[self.owners] - self.times], self.counts)

    def beside(self, *others: Paths) -> Paths:
        """These sequences, and then those of the others."""
        parts = (self, *others)
        return Paths(*(torch.cat([vars(p)[name] for p in parts]) for name in ("values", "counts")))

    def put(self, which: Tensor, others: Paths) -> None:
        """Overwrite these sequences with others of their lengths."""
        _copy(others.values, others.first, self.values, self.first[which], others.counts)

    def _blank(self, counts: Tensor) -> Paths:
        return Paths(self.values.new_empty(int(counts.sum()), *self.values.shape[1:]), counts)

    def padded(self, length: int) -> Tensor:
        """The `(B, length, d)` first points of each sequence, with its last repeated."""
        times = torch.arange(length, device=self.counts.device).minimum(self.counts[:, None] - 1)
        return self.values[self.first[:, None] + times]

    def first_time(self, flags: Tensor) -> Tensor:
        """The first place in each sequence whose row is flagged, or else its length."""
        rows = torch.cat([flags.nonzero()[:, 0], self.counts.sum()[None]])
        return (rows[torch.searchsorted(rows, self.first)] - self.first).minimum(self.counts)

    def last_time(self, flags: Tensor) -> Tensor:
        """The last such place, or else −1."""
        rows = torch.cat([self.counts.new_full((1,), -1), flags.nonzero()[:, 0]])
        return (rows[torch.searchsorted(rows, self.first + self.counts) - 1] - self.first).clamp(
            min=-1
        )


def _copy(source: Tensor, first: Tensor, target: Tensor, places: Tensor, counts: Tensor) -> None:
    """Copy `counts` rows from each of `first` to its place."""
    if source.element_size() != 8:
        target[Spans(places, counts).rows()] = source[Spans(first, counts).rows()]
    elif len(target):
        flat = (each.contiguous().view(-1).numpy().view(np.int64) for each in (source, target))
        _copy_runs(*flat, (torch.stack([first, places, counts], 1) * target[0].numel()).numpy())


@kernel
def _copy_runs(source: np.ndarray, target: np.ndarray, runs: np.ndarray) -> None:
    for run in range(len(runs)):
        old, new = source[runs[run, 0] :], target[runs[run, 1] :]
        if runs[run, 2] > len(old):
            raise IndexError("a cut reaches past the last sequence")
        for place in range(runs[run, 2]):
            new[place] = old[place]


def batches(counts: Tensor, rows: int, fewest: int = 1) -> Iterator[slice]:
    """Consecutive sequences with about so many rows in all."""
    ends, start = counts.cumsum(0), 0
    while start < len(counts):
        stop = int(torch.searchsorted(ends, ends[start] - counts[start] + rows, right=True))
        stop = min(max(stop, start + fewest), len(counts))
        yield slice(start, stop)
        start = stop


def simulated(f: InnerMap, starts: Tensor, steps: Tensor | int) -> tuple[Paths, Tensor]:
    """Each start and up to `steps` images, while they stay; and whether a flow stayed between."""
    counts = torch.zeros(len(starts), dtype=torch.long, device=starts.device) + steps + 1
    first = counts.cumsum(0) - counts
    gaps = starts.new_ones(1).expand(int(counts.sum()))
    samples, stayed, whole = f.simulate(starts, gaps, Spans(first + 1, counts - 1))
    samples[first] = starts
    paths = Paths(samples, counts)
    return paths if torch.equal(stayed + 1, counts) else paths.cut(0, stayed + 1), whole


def lifetimes(f: InnerMap, starts: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where each orbit is after `steps`, for how many it stays, and whether it does between."""
    return f.simulate(starts, steps.double(), Spans.packed(torch.ones_like(steps)))
