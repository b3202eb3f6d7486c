"""The linear algebra of one Newton step on a batch of orbits, with whole Jacobians.

The step is the change dz of an orbit's points that has the least

    Σ |dz_k|² / W_k  +  Σ |A_k dz_k + r_k − dz_(k+1)|² / μ.

A_k is the Jacobian of segment k, and r_k is its defect. W_k is the *freedom* of point k, which says
how readily it moves, and μ is the damping.

This is the problem that a Kalman smoother solves. A forward pass finds a mean m and a covariance P
for each dz_k, and a backward pass finds dz_k itself, both at a cost of O(d³) for each point. Unlike
the normal equations, the smoother subtracts no nearly equal terms, so an end can be pinned and μ
can be tiny.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.effort import OPERATIONS_PER_STEP
from ..evaluation.gpu_offload import trusted
from ..evaluation.inner_map import InnerMap
from ..kernels.matrices import inverses, times
from ..kernels.scan import CompiledScan, Scan, Spans, Step

#: The most dimensions for which the passes are compiled. Their kernels have about 4 d³ operations,
#: so beyond this, products of matrices are faster.
_COMPILED_DIMS = 16
#: A Newton step launches about this many times as many GPU kernels as one evaluation of the map.
_LAUNCHES = 10
#: This share of P's trace is added to its diagonal, so that rounding cannot make P indefinite.
_ROUNDING = 1e-15
#: The work of solving for one point has this constant part, beside the part that grows with d.
_WORK_PER_POINT = 3
#: The rows of the made-up orbit on which a GPU's passes are tested.
_TEST_ROWS = 3
#: The relative difference from the passes on tensors that a GPU's passes may have in that test.
_TEST_TOLERANCE = 1e-8


class Chain:
    """A table with one row for each point of a batch of orbits, and Newton's step on that table.

    Each method takes the `spans` of rows of the orbits that it is to work on. These attributes are
    views of the table's columns, for N rows:

    - `points`, `(N, d)`.
    - `durations`, `(N,)`: the duration of the segment that starts at the point.
    - `shifts`, `(N,)`: 1 where a step may change that duration, and otherwise 0. Such a change
      moves the next point along the `velocity` that the step is given for the orbit.
    - `freedom`, `(N,)`: the weights W.
    - `segments`, `(N, d + 1)`: the point and the duration together.
    - `linearized`, `(N, d + d²)`: the point's image, and the Jacobian A.
    """

    def __init__(self, f: InnerMap, points: Tensor, periodic: tuple[int, ...]) -> None:
        dim = points.shape[1]
        self._f, self._dim, self._periodic = f, dim, periodic
        self.device = points.device
        passes = _passes(dim, periodic, dim <= _COMPILED_DIMS)
        self._passes = _Passes(*(scan.on(self.device) for scan in passes))

        self._table = table = points.new_empty(len(points), sum(_widths(dim)))
        self.points, duration, shifts, freedom, *_ = table.split(_widths(dim), 1)
        self.durations, self.shifts, self.freedom = duration[:, 0], shifts[:, 0], freedom[:, 0]
        inputs = sum(_input_widths(dim))
        self.segments, self.linearized = table[:, : dim + 1], table[:, dim + 3 : inputs]
        # The forward pass reads the inputs, and writes its estimates m and P beside them.
        self._inputs, self._estimates = table[:, :inputs], table[:, inputs:]

        self.points.copy_(points)
        table[:, dim : dim + 3] = points.new_tensor([1, 0, 1])  # duration, shift and freedom

    def end_at(self, rows: Tensor) -> None:
        """Mark the last points of orbits, where no segment starts.

        The passes read those rows too, and need finite numbers in them.
        """
        eye = torch.eye(self._dim, dtype=self.points.dtype, device=rows.device)
        self.linearized[rows] = torch.cat([torch.zeros_like(eye[0]), eye.flatten()])

    def linearize(self, spans: Spans, reuse: Tensor | None = None, rough: bool = False) -> None:
        """Compute the image and the Jacobian of each segment.

        If the map is an integration, the orbits that are flagged in `reuse` keep their old
        Jacobians. Jacobians may always come from a rough integration, but images only if `rough`.
        """
        f, segments = self._f, Spans(spans.first, spans.counts - 1)
        if reuse is None:
            reuse = torch.zeros_like(segments.counts, dtype=torch.bool)
        reusing = f.integrates and bool(reuse.any())
        renewed = segments.take(~reuse) if reusing else segments
        f.linearize(self.segments, self.linearized, renewed, rough=True)
        # Images are still owed where they were skipped above, or where they came out rough.
        if reusing or (f.has_rough and not rough):
            rows = (segments if f.has_rough else segments.take(reuse)).rows()
            self.linearized[rows, : f.dim] = f(self.points[rows], self.durations[rows])

    def worst_defects(self, spans: Spans, reuse: Tensor, rough: bool = False) -> Tensor:
        """Linearize the orbits, and return the `(B,)` largest defect of each.

        A steep segment may magnify rounding errors past the tolerance, which no step could then
        reach. Its defect is divided by the factor by which they exceed the tolerance.
        """
        f = self._f
        self.linearize(spans, reuse, rough)
        rounding = f.noise if f.stiff else f.units.rounding
        states = self.points.new_zeros(len(spans.first), sum(_measure_state(self._dim)))
        states[:, : self._dim] = self.points[spans.first]
        states[:, -1] = rounding / f.tolerance
        self._passes.measure(states, self._inputs, self._table[:, :0], spans)
        return states[:, -2]

    def step(self, spans: Spans, damping: Tensor, velocity: Tensor, pinned: bool) -> None:
        """Move the orbits by one Newton step. Their first points stay if they are `pinned`.

        `damping` is `(B,)`, and `velocity` is `(B, d)`.
        """
        no_force = torch.zeros_like(velocity)
        self._smooth(spans, damping, velocity, no_force, self.segments, pinned)

    def step_closed(self, spans: Spans, damping: Tensor, velocity: Tensor) -> None:
        """Move cycles by one Newton step, which changes their first and last points alike.

        That constraint has a Lagrange multiplier, which acts as a force between the two ends. How
        far the ends part is an affine function of the force, so d + 1 trial solves give the force
        that keeps them together.
        """
        if int(spans.counts.max()) == 2 and not velocity.any():
            return self._step_fixed_points(spans.first, damping)
        # The trials are a unit force along each axis, and then no force.
        trials = torch.eye(self._dim + 1, self._dim, dtype=damping.dtype, device=damping.device)
        scratch = torch.empty_like(self.segments)
        *forced, free = (self._opening(spans, damping, velocity, each, scratch) for each in trials)
        compliance = free[..., None] - torch.stack(forced, -1)
        compliance.diagonal(dim1=1, dim2=2).add_(damping[:, None] + _ROUNDING)
        force = torch.linalg.solve_ex(compliance, free)[0]
        self._smooth(spans, damping, velocity, force, self.segments)
        self.points[spans.last] = self.points[spans.first]

    def _step_fixed_points(self, rows: Tensor, damping: Tensor) -> None:
        """Take the step for cycles of one segment, where it is a single d × d system."""
        dim, points, linearized = self._dim, self.points[rows], self.linearized[rows]
        self._f.effort.solving += len(rows) * (_WORK_PER_POINT + dim**3)
        eye = torch.eye(dim, dtype=points.dtype, device=points.device)
        slopes = linearized[:, dim:].view(-1, dim, dim) - eye
        normal = slopes @ slopes.mT + (damping[:, None, None] + _ROUNDING**2) * eye
        defects = wrap(linearized[:, :dim] - points, self._periodic)
        forces = torch.linalg.solve_ex(normal, defects)[0]
        moved = confine(points - times(slopes.mT, forces).nan_to_num(), self._periodic)
        self.points[rows], self.points[rows + 1] = moved, moved

    def _smooth(
        self,
        spans: Spans,
        damping: Tensor,
        velocity: Tensor,
        force: Tensor,
        moved: Tensor,
        pinned: bool = False,
    ) -> Tensor:
        """Run both passes of the smoother, and return the `(B, d)` change of each first point.

        The new points and durations are written to `moved`, which has the shape of `segments`.
        """
        dim = self._dim
        self._f.effort.solving += int(spans.counts.sum()) * (_WORK_PER_POINT + dim**2 / 2)
        states = force.new_zeros(len(force), sum(_forward_state(dim)))
        prior_column = 3 * dim + 1
        states[:, :prior_column] = torch.cat(
            [self.points[spans.first], force, velocity, damping[:, None]], 1
        )
        # The first point's prior covariance is the identity, or 0 if that point must not move.
        states[:, prior_column :: dim + 1] = 0.0 if pinned else 1.0
        self._passes.forward(states, self._inputs, self._estimates, spans)

        states = torch.cat([force, force, velocity], 1)
        self._passes.backward(states, self._table, moved, spans, -1)
        return states[:, dim : 2 * dim]

    def _opening(
        self, spans: Spans, damping: Tensor, velocity: Tensor, force: Tensor, scratch: Tensor
    ) -> Tensor:
        """`(B, d)`: each last point's change minus the first point's, under one `(d,)` force."""
        first_change = self._smooth(spans, damping, velocity, force.expand_as(velocity), scratch)
        mean, covariance = self._estimates[spans.last].split([self._dim, self._dim**2], 1)
        last_change = mean - covariance.view(-1, self._dim, self._dim) @ force
        return last_change - first_change


def best_device(f: InnerMap, counts: Tensor) -> torch.device:
    """The device on which to solve orbits with these numbers of points.

    A GPU is chosen only if the passes run on it as fused kernels, since it would otherwise need
    launches for every point along the orbits. The work so far must also repay compiling them.
    """
    cpu = f.units.device
    work = float(counts.sum()) * f.effort.newton_step
    if not (f.gpu and f.gpu.pays(len(counts), work / _LAUNCHES) and f.dim <= _COMPILED_DIMS):
        return cpu
    compiling = sum(scan.compiling_work for scan in _passes(f.dim, f.periodic, True))
    repaid = (f.effort.solving + work) * OPERATIONS_PER_STEP >= compiling
    return f.device if repaid and _fuses(f.dim, f.periodic, f.device) else cpu


@cache
def _fuses(dim: int, periodic: tuple[int, ...], device: torch.device) -> bool:
    """Whether the passes run as kernels on this GPU, with the results that they have on tensors."""
    row, inputs = sum(_widths(dim)), sum(_input_widths(dim))
    # For each pass: the widths of its state, its items and its outputs, and its direction.
    layouts = [
        ((sum(_measure_state(dim)), inputs, 0), 1),
        ((sum(_forward_state(dim)), inputs, row - inputs), 1),
        ((3 * dim, row, dim + 1), -1),
    ]

    def agree() -> bool:
        fused, plain = _passes(dim, periodic, True), _passes(dim, periodic, False)
        for kernel, reference, layout in zip(fused, plain, layouts, strict=True):
            found = _test_run(kernel, device, *layout)
            expected = _test_run(reference, torch.device("cpu"), *layout)
            if not found.allclose(expected, _TEST_TOLERANCE):
                return False
        return True

    return trusted(agree, f"fused orbit solves are not used on {device}")


def _test_run(
    scan: Scan, device: torch.device, widths: tuple[int, int, int], direction: int
) -> Tensor:
    """The final state and the outputs of a pass over one made-up orbit, as a vector on the CPU."""
    # Any irregular, positive numbers of moderate size would do.
    places = torch.arange(_TEST_ROWS * sum(widths), dtype=torch.float64, device=device)
    numbers = 2 + places.square().cos().view(_TEST_ROWS, -1) / 2
    states, items, outputs = numbers.split(widths, 1)
    states, items = states[:1] / 100, items / 4
    spans = Spans.packed(torch.full((1,), _TEST_ROWS, device=device))
    scan.on(device)(states, items, outputs, spans, direction)
    return torch.cat([states.flatten(), outputs.flatten()]).cpu()


def _input_widths(dim: int) -> list[int]:
    """The widths of the first columns of a row: point, duration, shift, freedom, image and A."""
    return [dim, 1, 1, 1, dim, dim * dim]


def _widths(dim: int) -> list[int]:
    """The widths of all columns of a row: the inputs, and then m and P."""
    return [*_input_widths(dim), dim, dim * dim]


def _measure_state(dim: int) -> list[int]:
    """The widths of the state that `measure` unpacks."""
    return [dim, 1, 1, 1]


def _forward_state(dim: int) -> list[int]:
    """The widths of the state that `forward` unpacks."""
    return [dim, dim, dim, 1, dim * dim]


class _Passes(NamedTuple):
    """The three scans along the orbits of a `Chain`."""

    measure: Scan
    forward: Scan
    backward: Scan


@cache
def _passes(dim: int, periodic: tuple[int, ...], compiled: bool) -> _Passes:
    """Build the passes. Their steps are traced, so they must not branch on a tensor's values.

    In a state, `arrival` is the image of the previous point.
    """
    widths, input_widths, square = _widths(dim), _input_widths(dim), (-1, dim, dim)
    measure_state, forward_state = _measure_state(dim), _forward_state(dim)

    def measure(state: Tensor, row: Tensor) -> Step:
        """Keep the worst defect. `rounding` and `magnified` are in units of the tolerance."""
        arrival, magnified, worst, rounding = state.split(measure_state, 1)
        point, *_, image, jacobian = row.split(input_widths, 1)
        defect = wrap(arrival - point, periodic).abs().amax(1, keepdim=True)
        defect = defect / magnified.clamp(min=1)
        magnified = rounding * jacobian.abs().sum(1, keepdim=True)
        return Step(torch.cat([image, magnified, defect.maximum(worst), rounding], 1), row[:, :0])

    def forward(state: Tensor, row: Tensor) -> Step:
        """The Kalman filter: estimate this point's change, and predict that of the next."""
        arrival, mean, velocity, damping, prior = state.split(forward_state, 1)
        point, _, shift, freedom, image, jacobian = row.split(input_widths, 1)
        prior, jacobian = prior.reshape(square), jacobian.reshape(square)
        freedom = freedom[..., None]
        eye = torch.eye(dim, dtype=row.dtype, device=row.device)

        # The update: the change is "observed" to be 0, with the freedom as its variance.
        gain = freedom * inverses(prior + freedom * eye)
        mean = times(gain, mean + wrap(arrival - point, periodic))
        covariance = gain @ prior
        covariance = (covariance + covariance.mT) * 0.5

        # The prediction: a free duration adds variance along the flow, and the damping in all ways.
        prior = jacobian @ covariance @ jacobian.mT
        prior = prior + (shift * velocity)[:, :, None] * velocity[:, None, :]
        slack = damping + _ROUNDING * prior.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        prior = (prior + slack[..., None] * eye).flatten(1)
        state = torch.cat([image, times(jacobian, mean), velocity, damping, prior], 1)
        return Step(state, torch.cat([mean, covariance.flatten(1)], 1))

    def backward(state: Tensor, row: Tensor) -> Step:
        """Correct the estimate by the pull of all later points, and put out the moved segment."""
        adjoint, _, velocity = state.split(dim, 1)
        point, duration, shift, freedom, _, jacobian, mean, covariance = row.split(widths, 1)
        pull = times(jacobian.reshape(square).mT, adjoint)
        change = mean - times(covariance.reshape(square), pull)
        duration = duration - shift * (velocity * adjoint).sum(1, keepdim=True)
        segment = torch.cat([confine(point + change.nan_to_num(), periodic), duration], 1)
        return Step(torch.cat([pull + change / freedom, change, velocity], 1), segment)

    return _Passes(
        _scan(measure, sum(measure_state), sum(input_widths), compiled),
        _scan(forward, sum(forward_state), sum(input_widths), compiled),
        _scan(backward, 3 * dim, sum(widths), compiled),
    )


def _scan(
    step: Callable[[Tensor, Tensor], Step], state_width: int, item_width: int, compiled: bool
) -> Scan:
    if not compiled:
        return Scan(step)
    example = torch.ones(1, state_width + item_width, dtype=torch.float64, device="cpu")
    return CompiledScan(step, example[:, :state_width], example[:, state_width:])
