"""The three jobs that the search asks of a system, done with tensors.

The jobs are images, Jacobians and simulations. All points are float64, in inner coordinates. A
*segment* is stored as a row with its starting point and then its duration, in units of T. Only an
autonomous flow has other durations than 1. A segment's *excursion* is the largest absolute
coordinate on the way to its image, so it exceeds 1 if the trajectory leaves the cube.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..base.cube import in_cube, wrap
from ..base.differences import forward_jacobians, inward_steps
from ..base.limits import check_limits
from ..integration.adaptive_step import Problem
from ..integration.integrator import integrate
from ..kernels.program import Program
from ..kernels.scan import Spans
from ..models.units import Units
from ..models.validation import Map
from .domain import Domain

#: The coordinates in one batch of differences, which bounds its memory.
_SHIFTED_AT_ONCE = 2**22
#: A difference of two images above this, in inner coordinates, spans a discontinuity. No slope
#: makes one so large.
_DISCONTINUITY = 1e-2
#: There a column is taken from the other side, if it is this many times smaller on that side.
_OTHER_SIDE_RATIO = 2
#: The points within an integration step may stray from the trajectory by this many tolerances.
_STAGE_ERROR = 1e3
#: The excursion of a trajectory that meets an avoided point, which is well outside the cube.
_AVOIDED_EXCURSION = 2.0
#: Tensors do not reveal their arithmetic, so one evaluation is guessed to take this many operations
#: for each axis.
_OPERATIONS_PER_AXIS = 100
#: One integration step is guessed to take this many evaluations.
_EVALUATIONS_PER_STEP = 16
#: For its Jacobian, the implicit scheme is guessed to cost one step more for each this many axes.
_IMPLICIT_AXES_PER_STEP = 4
#: The most steps of a map that a simulation takes before it looks which orbits have left. That
#: bookkeeping costs as much as a step of a small map, but steps after an escape are wasted.
_MOST_STEPS_AT_ONCE = 64


class Engine:
    """Runs any map on any device. It is the base of the faster engines, and their reference.

    If the map is just one Flow, its `ode` is integrated directly. `dtype` is the one that the map
    computes in.
    """

    def __init__(
        self, f: Map, ode: Problem | None, units: Units, domain: Domain, dtype: torch.dtype
    ) -> None:
        self.f, self.ode, self.units, self.domain, self.dtype = f, ode, units, domain, dtype
        #: Roughly the operations done so far, and the turns of the integration's loop.
        self.operations, self.turns = 0, 0

    @cached_property
    def program(self) -> Program | None:
        """The trace from inner points to their images, for other kernels to inline, or None."""
        return None

    def compiling_work(self, job: str) -> float:
        """What it costs to prepare the method named `job` for a GPU, in operations."""
        return 0.0

    def images(self, segments: Tensor, watch: bool = False) -> Tensor:
        """The `(n, d + 1)` rows with each segment's image and then its excursion.

        The excursion is known only for an autonomous flow, and need only be measured if the caller
        asks to `watch` or the domain applies at all times. Where it is not measured, it is 0.
        """
        units, ode = self.units, self.ode
        excursions = segments.new_zeros(len(segments))
        watching = ode and not ode.forced and (watch or self.domain.at_all_times)
        operations = units.dim * _OPERATIONS_PER_AXIS  # of one evaluation
        if ode and ode.method == "implicit":
            operations *= 1 + units.dim // _IMPLICIT_AXES_PER_STEP

        def observer(rows: Tensor, stages: list[Tensor]) -> None:
            self.operations += len(rows) * operations * _EVALUATIONS_PER_STEP
            self.turns += 1
            if watching and stages:
                reach = excursion(units, self.domain, stages).double()
                excursions[rows] = excursions[rows].maximum(reach)

        points = units.to_user(segments[:, :-1])
        if ode and len(segments):
            points = integrate(ode, points.to(self.dtype), segments[:, -1:], observer)
        elif len(segments):
            check_limits()
            points = self.f(points)
            self.operations += len(segments) * operations
        images = units.to_inner(points.double())
        if ode and len(segments) and self.domain.restricts:
            no_image = barred(ode, self.domain, segments[:, :-1], excursions[:, None])
            images = images.masked_fill(no_image, torch.nan)
        return torch.cat([images, excursions[:, None]], 1)

    def linearize(self, segments: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        """Write each segment's image, and then its Jacobian by rows, to its row of `outputs`.

        Only the rows in `spans` are done, and `noise` is the rounding error of an image. These
        Jacobians are forward differences. They cost no more than d backward passes, they need
        nothing from the map, and Newton's method reaches true orbits with them all the same.
        """
        dim, step = self.units.dim, noise**0.5
        for rows in spans.rows().split(_SHIFTED_AT_ONCE // dim**2 + 1):
            batch = segments[rows]
            inward = inward_steps(batch[:, :dim], step)
            images, jacobians = self._differences(batch, inward)
            # A difference across a discontinuity is huge, and the other side then has none.
            steep = jacobians.abs().amax((1, 2)) * step > _DISCONTINUITY
            if steep.any():
                first = jacobians[steep]
                _, other = self._differences(batch[steep], -inward[steep])
                limits = first.norm(dim=1, keepdim=True) / _OTHER_SIDE_RATIO
                jacobians[steep] = other.where(other.norm(dim=1, keepdim=True) < limits, first)
            outputs[rows] = torch.cat([images, jacobians.flatten(1)], 1)

    def _differences(self, segments: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The `(n, d)` images, and the `(n, d, d)` Jacobians by differences with these steps."""
        dim = self.units.dim
        shifted = segments.repeat(dim + 1, 1, 1)
        for axis in range(dim):
            shifted[axis, :, axis] += steps[:, axis]
        moved = self.images(shifted.flatten(0, 1))[:, :dim].view(dim + 1, len(segments), dim)
        changes = wrap(moved[:dim] - moved[dim], self.units.periodic).transpose(0, 1)
        return moved[dim], forward_jacobians(changes, steps).nan_to_num_(0.0, 0.0, 0.0)

    def simulate(
        self, starts: Tensor, gaps: Tensor, samples: Tensor, spans: Spans, slack: float
    ) -> tuple[Tensor, Tensor]:
        """Iterate each of the `(n, d)` starts while it stays within `slack` of the domain's reach.

        Each start has a span of rows in `gaps` and in `samples`. A gap is the number of steps from
        one sample to the next, and the point that is then reached is written to its row of
        `samples`. Returns, as `(n,)` tensors, the number of steps that each orbit stayed and its
        largest excursion up to the last of them.
        """
        stayed, excursions = torch.zeros_like(spans.counts), starts.new_zeros(len(starts))
        places, owners, due, totals = _sample_schedule(gaps, spans)
        rows = spans.counts.nonzero()[:, 0]  # the orbits that are still going
        points, time = starts[rows], 0
        while len(rows):
            if self.ode:
                steps = 1
            else:  # the longer the orbits have lasted, the more steps they take at once
                steps = min(time // 2 + 1, _MOST_STEPS_AT_ONCE, int(totals[rows].max()) - time)
            orbits = self._iterated(points, steps)
            within = in_cube(orbits[..., :-1], self.domain.reach - 1 + slack)
            # The number of these steps that each orbit takes before it leaves or is complete.
            inside = within.long().cumprod(0).sum(0).minimum(totals[rows] - time)
            stayed[rows] += inside
            excursions[rows] = excursions[rows].maximum(orbits[0, :, -1].where(inside > 0, 0.0))
            # Store the samples that fall due in these steps, if their orbits got that far.
            now = slice(*torch.searchsorted(due, due.new_tensor([time, time + steps]), right=True))
            columns = torch.searchsorted(rows, owners[now].contiguous()).clamp_(max=len(rows) - 1)
            reached = due[now] <= stayed[owners[now]]
            taken = orbits[due[now] - time - 1, columns, :-1][reached]
            samples[places[now][reached]] = self.domain.carried_on(taken)
            time += steps
            going = (inside == steps) & (totals[rows] > time)
            rows, points = rows[going], self.domain.carried_on(orbits[-1, going, :-1])
        return stayed, excursions

    def _iterated(self, points: Tensor, steps: int) -> Tensor:
        """The `(steps, n, d + 1)` outputs of `images`. The map sees only points within reach."""
        if self.ode:
            return self.images(as_segments(points), watch=True)[None]
        units, orbits = self.units, points.new_zeros(steps, len(points), points.shape[1] + 1)
        for images in orbits[..., :-1]:
            check_limits()
            points = units.to_inner(self.f(units.to_user(points)).double())
            images.copy_(points)
            points = self.domain.carried_on(points).nan_to_num_()
        return orbits


def _sample_schedule(gaps: Tensor, spans: Spans) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """When the samples of a simulation are to be taken.

    The first three tensors have an entry for each sample, in the order of time: its row, its
    orbit, and the step at which it is due. The fourth has each orbit's whole number of steps.
    """
    places = spans.rows()
    owners = torch.repeat_interleave(spans.counts)
    # The gaps are summed over all orbits, and then those of the earlier orbits are taken off.
    due = gaps[places, 0].long().cumsum(0)
    first_samples = spans.counts.cumsum(0) - spans.counts
    due -= torch.cat([due.new_zeros(1), due])[first_samples][owners]
    totals = torch.zeros_like(spans.counts).scatter_reduce_(0, owners, due, "amax")
    due, order = due.sort()
    return places[order], owners[order], due, totals


def as_segments(points: Tensor, durations: Tensor | None = None) -> Tensor:
    """The `(n, d + 1)` segments from `(n, d)` points, with `(n,)` durations or else with 1."""
    segments = points.new_ones(len(points), points.shape[1] + 1, dtype=torch.float64)
    segments[:, :-1] = points
    if durations is not None:
        segments[:, -1] = durations
    return segments


def excursion(units: Units, domain: Domain, stages: list[Tensor]) -> Tensor:
    """`(n,)`: the largest absolute inner coordinate among the stages of an integration step.

    The stages are `(n, d)` points in the user's units. Periodic axes do not count, and an avoided
    point counts as outside the cube.
    """
    scale = 1 / units.radius
    scale[list(units.periodic)] = 0
    high = low = stages[-1]
    for stage in stages[:-1]:
        high, low = stage.where(stage > high, high), stage.where(stage < low, low)
    reach = ((high - units.center).maximum(units.center - low) * scale).amax(1)
    if domain.avoid_between:
        for stage in stages:
            avoided = domain.avoid_between(units.to_inner(stage))
            reach = reach.masked_fill(avoided, _AVOIDED_EXCURSION)
    return reach


def barred(ode: Problem, domain: Domain, starts: Tensor, excursions: Tensor) -> Tensor:
    """`(n, 1)`: which segments of a flow the domain leaves without an image.

    They are those whose inner start is avoided and, if the domain applies at all times, those whose
    excursion leaves the cube.
    """
    limit = 1 + _STAGE_ERROR * ode.tolerance if domain.at_all_times else torch.inf
    gone = excursions > limit
    return gone | domain.avoid(starts)[:, None] if domain.avoid else gone
