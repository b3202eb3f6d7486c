"""The three things that the search asks of a system, done with tensors.

All points are float64, in inner coordinates. A *segment* is a row with a point and then a duration,
in units of T. Only an autonomous flow has other durations than 1.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..base.cube import in_cube, wrap
from ..base.limits import check_limits
from ..integration.integrator import integrate
from ..integration.scheme import Problem
from ..kernels.program import Program
from ..kernels.scan import Spans
from ..models.units import Units
from ..models.validation import Map
from .domain import Domain

_SHIFTED_AT_ONCE = 2**22  # coordinates in one batch of differences, which bounds its memory
_JUMP = 1e-2  # of the cube: no difference that a slope makes is as large
_STAGE_ERROR = 1e3  # tolerances by which the points within a step may stray
# What tensors cannot tell is guessed: the operations for each axis, and the evaluations in a step.
_OPERATIONS, _EVALUATIONS = 100, 16


class Engine:
    """Works for any map on any device. If the map is one Flow, its `ode` is integrated directly."""

    def __init__(
        self, f: Map, ode: Problem | None, units: Units, domain: Domain, dtype: torch.dtype
    ) -> None:
        self.f, self.ode, self.units, self.domain, self.dtype = f, ode, units, domain, dtype
        #: Roughly the arithmetic that it has done, and the turns of an integration's loop.
        self.operations, self.turns = 0, 0

    @cached_property
    def program(self) -> Program | None:
        """A compiled map from inner points to their images, for other kernels to inline."""
        return None

    def compiling_work(self, job: str) -> float:
        """What it costs to prepare the method named `job` for a GPU, in operations."""
        return 0.0

    def images(self, segments: Tensor, watch: bool = False) -> Tensor:
        """Each segment's image, and then its *excursion*: the largest coordinate on the way there.

        That is known only for a flow, and only if asked to `watch`.
        """
        units, excursions = self.units, segments.new_zeros(len(segments))

        def observer(rows: Tensor, stages: list[Tensor]) -> None:
            self.operations += len(rows) * size * _EVALUATIONS
            self.turns += 1
            if (watch or self.domain.at_all_times) and stages and self.ode and not self.ode.forced:
                excursions[rows] = excursions[rows].maximum(
                    excursion(units, self.domain, stages).double()
                )

        points, size = units.to_user(segments[:, :-1]), units.dim * _OPERATIONS
        if self.ode and len(segments):
            size *= 1 + units.dim * (self.ode.method == "implicit") // 4
            points = integrate(self.ode, points.to(self.dtype), segments[:, -1:], observer)
        elif len(segments):
            check_limits()
            points = self.f(points)
            self.operations += len(segments) * size
        images, excursions = units.to_inner(points.double()), excursions[:, None]
        if self.ode and len(segments) and self.domain.restricts:
            images = images.masked_fill(
                barred(self.ode, self.domain, segments[:, :-1], excursions), torch.nan
            )
        return torch.cat([images, excursions], 1)

    def linearize(self, segments: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        """Write each segment's image, and then its Jacobian by rows, to its row of `outputs`.

        These Jacobians are forward differences. They cost no more than d backward passes, they
        need nothing from the map, and Newton's method reaches true orbits with them all the same.
        """
        dim = self.units.dim
        for rows in spans.rows().split(_SHIFTED_AT_ONCE // dim**2 + 1):
            step, own = noise**0.5, segments[rows]
            inward = -torch.full_like(own[:, :dim], step).copysign(own[:, :dim])
            images, jacobians = self._differences(own, inward)
            # A difference across a jump of the map is huge, and the other side has none.
            if (steep := jacobians.abs().amax((1, 2)) * step > _JUMP).any():
                one, other = jacobians[steep], self._differences(own[steep], -inward[steep])[1]
                jacobians[steep] = other.where(
                    other.norm(dim=1, keepdim=True) < one.norm(dim=1, keepdim=True) / 2, one
                )
            outputs[rows] = torch.cat([images, jacobians.flatten(1)], 1)

    def _differences(self, segments: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        dim = self.units.dim
        shifted = segments.repeat(dim + 1, 1, 1)
        for axis in range(dim):
            shifted[axis, :, axis] += steps[:, axis]
        moved = self.images(shifted.flatten(0, 1))[:, :dim].view(dim + 1, len(segments), dim)
        columns = wrap(moved[:dim] - moved[dim], self.units.periodic).permute(1, 2, 0)
        return moved[dim], (columns / steps[:, None]).nan_to_num_(0.0, 0.0, 0.0)

    def simulate(
        self, starts: Tensor, gaps: Tensor, samples: Tensor, spans: Spans, slack: float
    ) -> tuple[Tensor, Tensor]:
        """Iterate each start for as long as it stays within `slack` of the units' reach.

        Its span of `samples` is filled with the points reached after each of its `gaps`, in steps.
        Returns the number of steps that stayed, and the excursion up to the last of them.
        """
        stayed, excursions = torch.zeros_like(spans.counts), starts.new_zeros(len(starts))
        rows, places = spans.counts.nonzero()[:, 0], spans.rows()
        owners = torch.repeat_interleave(spans.counts)
        due = gaps[places, 0].long().cumsum(0)
        due -= torch.cat([due.new_zeros(1), due])[spans.counts.cumsum(0) - spans.counts][owners]
        totals = torch.zeros_like(stayed).scatter_reduce_(0, owners, due, "amax")
        due, order = due.sort()
        places, owners, points, time = places[order], owners[order], starts[rows], 0
        while len(rows):
            # Several steps at a time, since keeping count costs as much as a small map does.
            steps = 1 if self.ode else min(time // 2 + 1, 64, int(totals[rows].max()) - time)
            orbits = self._iterated(points, steps)
            within = in_cube(orbits[..., :-1], self.domain.reach - 1 + slack)
            inside = within.long().cumprod(0).sum(0).minimum(totals[rows] - time)
            stayed[rows] += inside
            excursions[rows] = excursions[rows].maximum(orbits[0, :, -1].where(inside > 0, 0.0))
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
            images.copy_(points := units.to_inner(self.f(units.to_user(points)).double()))
            points = self.domain.carried_on(points).nan_to_num_()
        return orbits


def as_segments(points: Tensor, durations: Tensor | None = None) -> Tensor:
    segments = points.new_ones(len(points), points.shape[1] + 1, dtype=torch.float64)
    segments[:, :-1] = points
    if durations is not None:
        segments[:, -1] = durations
    return segments


def excursion(units: Units, domain: Domain, stages: list[Tensor]) -> Tensor:
    """The largest inner coordinate among a step's stages. One that is avoided counts as 2."""
    scale = 1 / units.radius
    scale[list(units.periodic)] = 0
    high = low = stages[-1]
    for stage in stages[:-1]:
        high, low = stage.where(stage > high, high), stage.where(stage < low, low)
    reach = ((high - units.center).maximum(units.center - low) * scale).amax(1)
    for stage in stages if domain.avoid_between else ():
        reach = reach.masked_fill(domain.avoid_between(units.to_inner(stage)), 2.0)  # type: ignore[misc]
    return reach


def barred(ode: Problem, domain: Domain, starts: Tensor, excursions: Tensor) -> Tensor:
    """`(n, 1)`: the segments of a flow that have no image, by their inner starts and their ways."""
    gone = excursions > (1 + _STAGE_ERROR * ode.tolerance if domain.at_all_times else torch.inf)
    return gone | domain.avoid(starts)[:, None] if domain.avoid else gone
