"""Batches of sequences that differ in length, and the simulations that make such batches.

The orbits in one batch may have anything from two points to many thousands. So they are laid end
to end in one tensor, and not padded to a common length.
"""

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
    """B sequences of points, of sites, or of any other rows.

    `values` has the rows of one sequence after another. `counts` has the `(B,)` lengths, and
    `first` has the row at which each sequence starts. `spans` is the pair of those two. A row's
    place within its own sequence is its *time*.
    """

    def __init__(self, values: Tensor, counts: Tensor) -> None:
        self.values, self.spans = values, Spans.packed(counts)
        self.first, self.counts = self.spans

    @classmethod
    def of(cls, orbits: Tensor, counts: Tensor | None = None) -> Paths:
        """The `(B, L, d)` orbits as paths, or only the first `counts` points of each."""
        lengths = torch.full((len(orbits),), orbits.shape[1], device=orbits.device)
        paths = cls(orbits.flatten(0, 1), lengths)
        return paths if counts is None else paths.cut(0, counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, which: Tensor) -> Paths:
        """A copy of the sequences that these indices or flags select."""
        return self.cut(0, self.counts[which], which)

    @property
    def heads(self) -> Tensor:
        """`(B, ...)`: the first row of each sequence."""
        return self.values[self.first]

    @property
    def tails(self) -> Tensor:
        """`(B, ...)`: the last row of each sequence."""
        return self.values[self.spans.last]

    @cached_property
    def owners(self) -> Tensor:
        """For each row of `values`, the index of its sequence."""
        return repeated(torch.arange(len(self), device=self.counts.device), self.counts)

    @cached_property
    def times(self) -> Tensor:
        """For each row of `values`, its place in its sequence, from 0."""
        return Spans(torch.zeros_like(self.counts), self.counts).rows()

    def cut(self, starts: Tensor | int, counts: Tensor, which: Tensor | None = None) -> Paths:
        """A copy of `counts` rows of each sequence, from the times `starts` on.

        With `which`, only those sequences are cut, and `starts` and `counts` refer to them.
        """
        first = self.first if which is None else self.first[which]
        part = self._blank(counts)
        _copy(self.values, first + starts, part.values, part.first, counts)
        return part

    def then(self, *others: Paths) -> Paths:
        """B longer sequences: each of these, followed by the one of its index in each other."""
        joined = self._blank(sum((part.counts for part in others), self.counts))
        first = joined.first
        for part in (self, *others):
            _copy(part.values, part.first, joined.values, first, part.counts)
            first = first + part.counts
        return joined

    def reversed(self) -> Paths:
        """The same sequences, each from its last row to its first."""
        return Paths(self.values[self.spans.last[self.owners] - self.times], self.counts)

    def beside(self, *others: Paths) -> Paths:
        """One larger batch, with these sequences and then those of the others."""
        parts = (self, *others)
        values = torch.cat([part.values for part in parts])
        return Paths(values, torch.cat([part.counts for part in parts]))

    def put(self, which: Tensor, others: Paths) -> None:
        """Overwrite the sequences `which` with `others` that have the same lengths."""
        _copy(others.values, others.first, self.values, self.first[which], others.counts)

    def _blank(self, counts: Tensor) -> Paths:
        """Sequences of these lengths for the same kind of rows, with their values not yet set."""
        return Paths(self.values.new_empty(int(counts.sum()), *self.values.shape[1:]), counts)

    def padded(self, length: int) -> Tensor:
        """`(B, length, d)`: the first points of each sequence. A short one repeats its last."""
        times = torch.arange(length, device=self.counts.device).minimum(self.counts[:, None] - 1)
        return self.values[self.first[:, None] + times]

    def first_time(self, flags: Tensor) -> Tensor:
        """`(B,)`: the time of each sequence's first flagged row, or its length if it has none.

        `flags` has one entry for each row of `values`.
        """
        rows = torch.cat([flags.nonzero()[:, 0], self.counts.sum()[None]])
        next_flagged = rows[torch.searchsorted(rows, self.first)]
        return (next_flagged - self.first).minimum(self.counts)

    def last_time(self, flags: Tensor) -> Tensor:
        """`(B,)`: the time of each sequence's last flagged row, or −1 if it has none."""
        rows = torch.cat([self.counts.new_full((1,), -1), flags.nonzero()[:, 0]])
        last_flagged = rows[torch.searchsorted(rows, self.first + self.counts) - 1]
        return (last_flagged - self.first).clamp(min=-1)


def _copy(source: Tensor, first: Tensor, target: Tensor, places: Tensor, counts: Tensor) -> None:
    """Copy runs of `counts` rows, from the rows `first` of `source` to the `places` of `target`.

    Entries of 64 bits are copied as integers, so that one kernel serves both points and sites.
    """
    if source.element_size() != torch.int64.itemsize:
        target[Spans(places, counts).rows()] = source[Spans(first, counts).rows()]
    elif len(target):
        flat = (each.contiguous().view(-1).numpy().view(np.int64) for each in (source, target))
        runs = torch.stack([first, places, counts], 1) * target[0].numel()
        _copy_runs(*flat, runs.numpy())


@kernel
def _copy_runs(source: np.ndarray, target: np.ndarray, runs: np.ndarray) -> None:
    """Each row of `runs` has a start in `source`, a start in `target`, and a number of entries."""
    for run in range(len(runs)):
        old, new = source[runs[run, 0] :], target[runs[run, 1] :]
        if runs[run, 2] > len(old):
            raise IndexError("a cut reaches past the last sequence")
        for place in range(runs[run, 2]):
            new[place] = old[place]


def batches(counts: Tensor, rows: int, fewest: int = 1) -> Iterator[slice]:
    """Split sequences of the lengths `counts` into slices that have at most `rows` rows in all.

    A slice has at least the `fewest` sequences, if so many are left, even if they have more rows.
    """
    ends, start = counts.cumsum(0), 0
    while start < len(counts):
        first_row = ends[start] - counts[start]
        stop = int(torch.searchsorted(ends, first_row + rows, right=True))
        stop = min(max(stop, start + fewest), len(counts))
        yield slice(start, stop)
        start = stop


def simulated(f: InnerMap, starts: Tensor, steps: Tensor | int) -> tuple[Paths, Tensor]:
    """The orbits from `(n, d)` starts, each for its `steps` or until it leaves.

    An orbit includes its start. Also returns `(n,)` flags that say whether a flow's trajectory
    stayed inside between its samples too.
    """
    counts = torch.zeros(len(starts), dtype=torch.long, device=starts.device) + steps + 1
    first = counts.cumsum(0) - counts
    gaps = starts.new_ones(1).expand(int(counts.sum()))
    samples, stayed, stays_inside = f.simulate(starts, gaps, Spans(first + 1, counts - 1))
    samples[first] = starts
    paths = Paths(samples, counts)
    if not torch.equal(stayed + 1, counts):
        paths = paths.cut(0, stayed + 1)
    return paths, stays_inside


def lifetimes(f: InnerMap, starts: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Simulate from each of the `(n, d)` starts for its `steps`, without storing the orbits.

    Returns the `(n, d)` last points, the `(n,)` numbers of steps for which the orbits stayed, and
    `(n,)` flags as in `simulated`. The last point of an orbit that has left is not set.
    """
    return f.simulate(starts, steps.double(), Spans.packed(torch.ones_like(steps)))
