"""Newton's step on orbits in many dimensions, at a cost of k tangents and O(d k²) a point.

A sweep carries k orthonormal vectors along each orbit, which turn toward its least stable
directions. It carries the defects across these frames forward too, since there errors die
away. What remains is an orbit problem in k dimensions, for a `Chain`. This follows de Leeuw et al.,
"Projected shadowing-based data assimilation", SIAM J. Appl. Dyn. Syst. 17 (2018).
"""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..base.randomness import irregular
from ..evaluation.inner_map import InnerMap
from ..evaluation.invariant_plane import Plane
from ..kernels.matrices import orthonormalized, times
from ..kernels.program import Untraceable
from ..kernels.scan import CompiledScan, Scan, Spans, Step, repeated
from ..kernels.tracing import inlined, is_tracing
from .dense_step import Chain

_GROWTH = math.log(100)  # of a frame's last vector. With more, a direction that matters is missing
_COMPILED = 2**14  # d k². A larger sweep is faster as matrices


class Frames:
    """The parts of a `Chain` that Newton's method uses, for frames of `size` vectors."""

    def __init__(self, f: InnerMap, points: Tensor, size: int) -> None:
        self._f, self._size = f, size
        self._reduced = reduced = Chain(f, points.new_zeros(len(points), size), ())
        self.device, self.points = reduced.device, points.clone()
        self.durations, self.shifts, self.freedom = (
            reduced.durations,
            reduced.shifts,
            reduced.freedom,
        )
        self.end_at = reduced.end_at
        #: At each orbit's first row: whether its frames have too few vectors.
        self.outgrown = torch.zeros_like(self.freedom, dtype=torch.bool)
        self._frames: Tensor | None = None
        #: Of the link into each point.
        self._defects = torch.zeros_like(self.points)

    def worst_defects(self, spans: Spans, stale: Tensor, rough: bool = False) -> Tensor:
        links = Spans(spans.first, (spans.counts - 1) * ~self.outgrown[spans.first])
        rows, f = links.rows(), self._f
        points, durations = self._links(rows)
        images = f(points, durations, rough)
        defects = wrap(images.sub_(self.points.index_select(0, rows + 1)), f.periodic)
        self._defects.index_copy_(0, rows + 1, defects)
        worst = defects.new_zeros(len(spans.first)).masked_fill(
            self.outgrown[spans.first], math.inf
        )
        owners = repeated(torch.arange(len(worst), device=self.device), links.counts)
        return worst.scatter_reduce_(0, owners, defects.abs_().amax(1).nan_to_num(math.inf), "amax")

    def step(self, spans: Spans, damping: Tensor, velocity: Tensor, pinned: bool) -> None:
        frames = self._linearize(spans, self._seeds(spans), closed=False)
        self._reduced.step(spans, damping, times(frames[spans.last], velocity), pinned)
        self._move(spans.rows(), frames)

    def step_closed(self, spans: Spans, damping: Tensor, velocity: Tensor) -> None:
        """Across the frames, each round gains the factor by which the cycle contracts there."""
        if self._frames is None:  # a first round only turns them
            points = self.points.clone()
            self._linearize(spans, self._seeds(spans), closed=False)
            self.points.copy_(points)
        last, size = spans.last, self._size
        frames = self._linearize(spans, self._table()[last], closed=True)
        turn, link = frames[spans.first] @ frames[last].mT, self._reduced.linearized[last - 1]
        jacobians = turn @ link[:, size:].view(-1, size, size)
        self._reduced.linearized[last - 1] = torch.cat(
            [times(turn, link[:, :size]), jacobians.flatten(1)], 1
        )
        self._reduced.step_closed(spans, damping, times(frames[spans.first], velocity))
        self.points[spans.first] = self.points[last]
        self._move(spans.rows(), frames)
        self.points[last] = self.points[spans.first]

    def _links(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.points.index_select(0, rows), self.durations[rows]

    def _move(self, rows: Tensor, frames: Tensor) -> None:
        changes = (self._reduced.points[rows, :, None] * frames[rows]).sum(1)
        self.points[rows] = confine(self.points[rows] + changes, self._f.periodic)
        self._reduced.points.zero_()

    def _table(self) -> Tensor:
        if self._frames is None:
            self._frames = self.points.new_zeros(len(self.points), self._size, self._f.dim)
        return self._frames

    def _seeds(self, spans: Spans) -> Tensor:
        """Chords of each orbit, which lie along the set, and a little of every direction."""
        shares = torch.arange(self._size, 0, -1, device=self.device)
        rows = spans.first[:, None] + (spans.counts[:, None] - 1) * shares // self._size
        chords = wrap(self.points[rows] - self.points[spans.first, None], self._f.periodic)
        generic = irregular(chords, *chords.shape[1:])
        return chords + generic * (1e-3 * chords.abs().amax((1, 2), keepdim=True) + 1e-12)

    def _linearize(self, spans: Spans, seeds: Tensor, closed: bool) -> Tensor:
        """Sweep, which moves the points, fills in the reduced chain, and gives the frames."""
        f, size, dim, rows = self._f, self._size, self._f.dim, spans.rows()
        packed, free = Spans.packed(spans.counts), self.freedom[rows, None] > 1e-9
        items = torch.cat(
            [self.points[rows], self._defects[rows], self.durations[rows, None], free], 1
        )
        outputs = items.new_empty(len(rows), (dim + size) * (size + 1))
        states = torch.cat([torch.zeros_like(seeds[:, :1]), seeds], 1).flatten(1)
        (sweep := _sweep(f, size))(states, items, outputs, packed)
        f.effort.evaluations += len(rows) * (size + 2) * isinstance(sweep, CompiledScan)
        f.effort.solving += len(rows) * dim * size**2 / 10
        f.effort.turns += int(spans.counts.max())
        points, frames, links = outputs.split([dim, size * dim, size + size**2], 1)
        self.points[rows], self._table()[rows] = points, frames.view(-1, size, dim)
        links = links.nan_to_num(0.0, 0.0, 0.0)
        self._reduced.linearized[rows[:-1]] = links[1:]
        self.end_at(spans.last)
        growths = links[:, -1].abs().clamp(1e-9, 1e9).log()
        if size < dim:
            self.outgrown[spans.first] = _too_few(growths, packed, closed)
        return self._table()


class FlatFrames(Frames):
    """In an invariant plane every point has the same frame, and nothing lies across it."""

    def __init__(self, f: InnerMap, points: Tensor, plane: Plane) -> None:
        super().__init__(f, confine(points - plane.offsets(points), ()), len(plane.axes))
        self._axes = plane.axes
        self._frames = self._axes.expand(len(points), -1, -1)

    def _seeds(self, spans: Spans) -> Tensor:
        return self._axes

    def _linearize(self, spans: Spans, seeds: Tensor, closed: bool) -> Tensor:
        f, axes, rows = self._f, self._axes, Spans(spans.first, spans.counts - 1).rows()
        points, durations = self._links(rows)
        slopes = f.tangents(points, axes[None], durations, rough=True)
        defects = self._defects.index_select(0, rows + 1) @ axes.T
        self._reduced.linearized[rows] = torch.cat([defects, (slopes @ axes.T).mT.flatten(1)], 1)
        return self._table()

    def _move(self, rows: Tensor, frames: Tensor) -> None:
        self.points.addmm_(self._reduced.points, self._axes).clamp_(-1, 1)
        self._reduced.points.zero_()


def _too_few(growths: Tensor, spans: Spans, closed: bool) -> Tensor:
    """Whether the last vector grows much along any part of an orbit, or lasts round a cycle."""
    totals = growths.index_fill(0, spans.first, 0.0).cumsum(0)
    if closed:
        return totals[spans.last] - totals[spans.first] > -math.log(2)
    # Each orbit starts far below the last, so that the running least starts afresh.
    owners = repeated(torch.arange(len(spans.first), device=totals.device), spans.counts)
    totals = totals - owners * (totals.max() - totals.min())
    rises = totals - totals.cummin(0).values
    return totals.new_zeros(len(spans.first)).scatter_reduce_(0, owners, rises, "amax") > _GROWTH


def _sweep(f: InnerMap, size: int) -> Scan:
    """From what the last link makes of its point's move and frame, to this point's."""
    dim, probe = f.dim, f.noise**0.5

    def tangents(points: Tensor, vectors: Tensor, durations: Tensor) -> Tensor:
        if not (is_tracing() and f.program):
            return f.tangents(points, vectors, durations, rough=True)
        images = inlined(f.program, torch.cat([points, points + probe * vectors[0]]))
        return (wrap(images[1:] - images[:1], f.periodic)[None] / probe).nan_to_num(0.0, 0.0, 0.0)

    def step(state: Tensor, item: Tensor) -> Step:
        carried, frame = state.reshape(-1, size + 1, dim).split([1, size], 1)
        point, defect, duration, free = item.split([dim, dim, 1, 1], 1)
        frame, jacobian = orthonormalized(frame)
        along = times(frame, defect := defect + carried[:, 0])
        moved = confine(point + free * (defect - times(frame.mT, along)), f.periodic)
        move = wrap(moved - point, f.periodic)[:, None]
        length = move.norm(dim=2, keepdim=True) + 1e-300
        images = tangents(point, torch.cat([move / length, frame], 1), duration[:, 0])
        # A little of the old frame stays, so that a map that forgets cannot empty it.
        state = torch.cat([images[:, :1] * length, images[:, 1:] + probe * frame], 1)
        return Step(
            state.flatten(1), torch.cat([moved, frame.flatten(1), along, jacobian.flatten(1)], 1)
        )

    if (key := ("sweep", size)) not in f.kernels:
        f.kernels[key] = Scan(step)
        if f.program and dim * size**2 <= _COMPILED:
            ones = torch.ones(1, dim * (size + 2), dtype=torch.float64, device="cpu")
            with suppress(Untraceable):
                f.kernels[key] = CompiledScan(
                    step, ones[:, : dim * (size + 1)], ones[:, : 2 * dim + 2]
                )
    return f.kernels[key]
