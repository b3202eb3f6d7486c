"""Newton's step on orbits in many dimensions, where whole Jacobians cost too much.

A *sweep* carries a frame of k orthonormal vectors along each orbit. They turn toward the orbit's
least stable directions. The part of a defect that lies across the frame dies away under the map,
so the sweep removes it by simply carrying it forward. The part along the frames remains, and is an
orbit problem in k dimensions, which a `Chain` solves. Each point costs k tangents and O(d k²).

This follows de Leeuw et al., "Projected shadowing-based data assimilation", SIAM J. Appl. Dyn.
Syst. 17 (2018).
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

#: The logarithm of the most that a frame's last vector may grow along any part of an orbit. If it
#: grows more, the frame lacks a direction that matters.
_MOST_GROWTH = math.log(100)
#: Once round a cycle, the last vector must at least halve, since that factor bounds what each step
#: gains across the frames. This is the factor's logarithm.
_MOST_CYCLE_GROWTH = -math.log(2)
#: The growth in one segment is clamped to this range, so that its logarithm is finite.
_GROWTH_RANGE = (1e-9, 1e9)
#: The largest d k² for which a sweep is compiled. A larger sweep is faster as matrix products.
_MOST_COMPILED = 2**14
#: A sweep does not move a point that has no more freedom than this, which is how an end is pinned.
_PINNED_FREEDOM = 1e-9
#: The first frame has a generic part of this share of the longest chord, so that it has a little
#: of every direction.
_GENERIC_SHARE = 1e-3
#: The generic part is at least this large, for an orbit that rests and has no chords.
_LEAST_GENERIC = 1e-12
#: A sweep's linear algebra for one point counts as d k² over this, in units of work.
_PRODUCTS_PER_WORK = 10
#: This is added to a length, so that dividing by it is safe.
_TINY = 1e-300


class Frames:
    """A batch of orbits with frames of `size` vectors, which Newton's method uses like a `Chain`.

    The *reduced* chain holds the problem along the frames. Its points are the coordinates of the
    changes, so they are 0 before each step, and its images are the defects.
    """

    def __init__(self, f: InnerMap, points: Tensor, size: int) -> None:
        self._f, self._size = f, size
        self._reduced = reduced = Chain(f, points.new_zeros(len(points), size), ())
        self.device, self.points = reduced.device, points.clone()
        self.durations = reduced.durations
        self.shifts = reduced.shifts
        self.freedom = reduced.freedom
        self.end_at = reduced.end_at
        #: At each orbit's first row: whether its frames have too few vectors.
        self.outgrown = torch.zeros_like(self.freedom, dtype=torch.bool)
        #: `(N, size, d)`: the frame at each point, once there has been a sweep.
        self._frames: Tensor | None = None
        #: `(N, d)`: the defect of the segment that ends at each point.
        self._defects = torch.zeros_like(self.points)

    def worst_defects(self, spans: Spans, reuse: Tensor, rough: bool = False) -> Tensor:
        """The `(B,)` largest defect of each orbit, or inf if it has outgrown its frames.

        The defects are kept for the next step. There are no Jacobians to `reuse`.
        """
        f, outgrown = self._f, self.outgrown[spans.first]
        segments = Spans(spans.first, (spans.counts - 1).masked_fill(outgrown, 0))
        rows = segments.rows()
        points, durations = self._segments(rows)
        images = f(points, durations, rough)
        defects = wrap(images.sub_(self.points.index_select(0, rows + 1)), f.periodic)
        self._defects.index_copy_(0, rows + 1, defects)
        worst = defects.new_zeros(len(outgrown)).masked_fill(outgrown, math.inf)
        owners = repeated(torch.arange(len(worst), device=self.device), segments.counts)
        return worst.scatter_reduce_(0, owners, defects.abs_().amax(1).nan_to_num(math.inf), "amax")

    def step(self, spans: Spans, damping: Tensor, velocity: Tensor, pinned: bool) -> None:
        """Move the orbits by one Newton step: first across their frames, and then along them."""
        frames = self._linearize(spans, self._first_frames(spans), closed=False)
        self._reduced.step(spans, damping, times(frames[spans.last], velocity), pinned)
        self._move(spans.rows(), frames)

    def step_closed(self, spans: Spans, damping: Tensor, velocity: Tensor) -> None:
        """Move cycles by one step, with a sweep that starts from the frame of the last one's end.

        Across the frames, each step gains only the factor by which the cycle contracts there.
        """
        if self._frames is None:  # A first sweep only turns the frames, and its moves are undone.
            points = self.points.clone()
            self._linearize(spans, self._first_frames(spans), closed=False)
            self.points.copy_(points)
        first, last, size = spans.first, spans.last, self._size
        frames = self._linearize(spans, self._frame_table()[last], closed=True)

        # The last segment ends at the first point, so it is expressed in that point's frame.
        rotation = frames[first] @ frames[last].mT
        closing = self._reduced.linearized[last - 1]
        jacobians = rotation @ closing[:, size:].view(-1, size, size)
        defects = times(rotation, closing[:, :size])
        self._reduced.linearized[last - 1] = torch.cat([defects, jacobians.flatten(1)], 1)

        self._reduced.step_closed(spans, damping, times(frames[first], velocity))
        self.points[first] = self.points[last]
        self._move(spans.rows(), frames)
        self.points[last] = self.points[first]

    def _segments(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The starts and the durations of the segments at these rows."""
        return self.points.index_select(0, rows), self.durations[rows]

    def _move(self, rows: Tensor, frames: Tensor) -> None:
        """Add the reduced chain's step to the points, and reset that chain for the next."""
        changes = (self._reduced.points[rows, :, None] * frames[rows]).sum(1)
        self.points[rows] = confine(self.points[rows] + changes, self._f.periodic)
        self._reduced.points.zero_()

    def _frame_table(self) -> Tensor:
        """The frames of all points. Their memory is taken only when a step needs them."""
        if self._frames is None:
            self._frames = self.points.new_zeros(len(self.points), self._size, self._f.dim)
        return self._frames

    def _first_frames(self, spans: Spans) -> Tensor:
        """`(B, size, d)` vectors that a sweep starts from. They need not be orthonormal.

        They are chords of each orbit, because those lie along the set.
        """
        shares = torch.arange(self._size, 0, -1, device=self.device)
        rows = spans.first[:, None] + (spans.counts[:, None] - 1) * shares // self._size
        chords = wrap(self.points[rows] - self.points[spans.first, None], self._f.periodic)
        generic = irregular(chords, *chords.shape[1:])
        longest = chords.abs().amax((1, 2), keepdim=True)
        return chords + generic * (_GENERIC_SHARE * longest + _LEAST_GENERIC)

    def _linearize(self, spans: Spans, first_frames: Tensor, closed: bool) -> Tensor:
        """Sweep the orbits, and return the `(N, size, d)` frames of all points.

        This also moves the points across their frames, fills in the reduced chain, and marks the
        orbits that have outgrown their frames.
        """
        f, size, dim = self._f, self._size, self._f.dim
        rows, packed = spans.rows(), Spans.packed(spans.counts)
        free = self.freedom[rows, None] > _PINNED_FREEDOM
        items = torch.cat(
            [self.points[rows], self._defects[rows], self.durations[rows, None], free], 1
        )
        widths = [dim, size * dim, size + size**2]
        outputs = items.new_empty(len(rows), sum(widths))
        no_move = torch.zeros_like(first_frames[:, :1])
        states = torch.cat([no_move, first_frames], 1).flatten(1)
        sweep = _sweep(f, size)
        sweep(states, items, outputs, packed)

        if isinstance(sweep, CompiledScan):  # A sweep on tensors calls f, which counts for itself.
            f.effort.evaluations += len(rows) * (size + 2)
        f.effort.solving += len(rows) * dim * size**2 / _PRODUCTS_PER_WORK
        f.effort.turns += int(spans.counts.max())

        points, frames, linearized = outputs.split(widths, 1)
        self.points[rows] = points
        self._frame_table()[rows] = frames.view(-1, size, dim)
        # The sweep gives a segment at the row where it ends, and a chain has it where it starts.
        linearized = linearized.nan_to_num(0.0, 0.0, 0.0)
        self._reduced.linearized[rows[:-1]] = linearized[1:]
        self.end_at(spans.last)
        if size < dim:
            # The Jacobians are triangular, so their last entries are the last vector's growth.
            growths = linearized[:, -1].abs().clamp(*_GROWTH_RANGE).log()
            self.outgrown[spans.first] = _too_few_vectors(growths, packed, closed)
        return self._frame_table()


class FlatFrames(Frames):
    """Orbits in an invariant plane, whose axes are the frame at every point.

    The guesses are projected onto the plane. No defect then lies across it, so no sweep is needed.
    """

    def __init__(self, f: InnerMap, points: Tensor, plane: Plane) -> None:
        super().__init__(f, confine(points - plane.offsets(points), ()), len(plane.axes))
        self._axes = plane.axes
        self._frames = self._axes.expand(len(points), -1, -1)

    def _first_frames(self, spans: Spans) -> Tensor:
        return self._axes

    def _linearize(self, spans: Spans, first_frames: Tensor, closed: bool) -> Tensor:
        f, axes = self._f, self._axes
        rows = Spans(spans.first, spans.counts - 1).rows()
        points, durations = self._segments(rows)
        slopes = f.tangents(points, axes[None], durations, rough=True)
        defects = self._defects.index_select(0, rows + 1) @ axes.T
        self._reduced.linearized[rows] = torch.cat([defects, (slopes @ axes.T).mT.flatten(1)], 1)
        return self._frame_table()

    def _move(self, rows: Tensor, frames: Tensor) -> None:
        self.points.addmm_(self._reduced.points, self._axes).clamp_(-1, 1)
        self._reduced.points.zero_()


def _too_few_vectors(growths: Tensor, spans: Spans, closed: bool) -> Tensor:
    """`(B,)`: which orbits need larger frames.

    `growths` has, for each point, the logarithm of the last vector's growth on the way to it. A
    frame is too small if that vector grows much along any part of an open orbit, or if it does not
    shrink enough round a cycle.
    """
    totals = growths.index_fill(0, spans.first, 0.0).cumsum(0)
    if closed:
        return totals[spans.last] - totals[spans.first] > _MOST_CYCLE_GROWTH
    # Each orbit's totals are shifted below those before it, so the running minimum starts afresh.
    owners = repeated(torch.arange(len(spans.first), device=totals.device), spans.counts)
    totals = totals - owners * (totals.max() - totals.min())
    rises = totals - totals.cummin(0).values
    largest = totals.new_zeros(len(spans.first)).scatter_reduce_(0, owners, rises, "amax")
    return largest > _MOST_GROWTH


def _sweep(f: InnerMap, size: int) -> Scan:
    """The scan that carries a frame of `size` vectors along orbits. It is built once for a map.

    Its state is the previous point's move and frame, both multiplied by the Jacobian. For each
    point it puts out the moved point, the frame, and in that frame's coordinates the defect and the
    Jacobian of the segment that ends there.
    """
    dim, probe = f.dim, f.noise**0.5

    def tangents(points: Tensor, vectors: Tensor, durations: Tensor) -> Tensor:
        """`f.tangents`, or while a kernel is traced, the same differences of the map's program."""
        if not (is_tracing() and f.program):
            return f.tangents(points, vectors, durations, rough=True)
        images = inlined(f.program, torch.cat([points, points + probe * vectors[0]]))
        return (wrap(images[1:] - images[:1], f.periodic)[None] / probe).nan_to_num(0.0, 0.0, 0.0)

    def step(state: Tensor, item: Tensor) -> Step:
        carried_move, carried_frame = state.reshape(-1, size + 1, dim).split([1, size], 1)
        point, defect, duration, free = item.split([dim, dim, 1, 1], 1)
        frame, jacobian = orthonormalized(carried_frame)

        # Moving the point removes the part of its defect that lies across the frame.
        defect = defect + carried_move[:, 0]
        along = times(frame, defect)
        across = defect - times(frame.mT, along)
        moved = confine(point + free * across, f.periodic)

        move = wrap(moved - point, f.periodic)[:, None]
        length = move.norm(dim=2, keepdim=True) + _TINY
        images = tangents(point, torch.cat([move / length, frame], 1), duration[:, 0])
        # A little of the old frame stays, so that a singular Jacobian cannot make a vector vanish.
        state = torch.cat([images[:, :1] * length, images[:, 1:] + probe * frame], 1)
        return Step(
            state.flatten(1), torch.cat([moved, frame.flatten(1), along, jacobian.flatten(1)], 1)
        )

    key = ("sweep", size)
    if key not in f.kernels:
        f.kernels[key] = Scan(step)
        if f.program and dim * size**2 <= _MOST_COMPILED:
            ones = torch.ones(1, dim * (size + 2), dtype=torch.float64, device="cpu")
            example_state, example_item = ones[:, : dim * (size + 1)], ones[:, : 2 * dim + 2]
            with suppress(Untraceable):
                f.kernels[key] = CompiledScan(step, example_state, example_item)
    return f.kernels[key]
