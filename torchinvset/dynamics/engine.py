"""The three things that the search asks of a system, done with tensors.

All points are float64, in inner coordinates. A *link* is a row with a point and then a duration,
in units of T. Only an autonomous flow has other durations than 1.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..box import Frame, in_cube, wrap
from ..kernels.scan import Spans
from .adopt import Map
from .integrator import integrate
from .scheme import Problem

_SHIFTED_AT_ONCE = 2**22  # coordinates in one batch of differences, which bounds its memory


class Engine:
    """Works for any map on any device. If the map is one Flow, its `ode` is integrated directly."""

    def __init__(self, f: Map, ode: Problem | None, frame: Frame, dtype: torch.dtype) -> None:
        self.f, self.ode, self.frame, self._dtype = f, ode, frame, dtype

    def images(self, links: Tensor, watch: bool = False) -> Tensor:
        """Each link's image, and then its *excursion*: the largest coordinate on the way there.

        That is known only for a flow, and only if asked to `watch`.
        """
        frame, excursions = self.frame, links.new_zeros(len(links))

        def observer(rows: Tensor, stages: list[Tensor]) -> None:
            excursions[rows] = excursions[rows].maximum(excursion(frame, stages).double())

        # The conversion makes a new tensor, so a map that overwrites its input does no harm.
        points = frame.to_user(links[:, :-1])
        if self.ode and len(links):
            watching = observer if watch and not self.ode.forced else None
            points = integrate(self.ode, points.to(self._dtype), links[:, -1:], watching)
        elif len(links):
            points = self.f(points)
        return torch.cat([frame.to_inner(points.double()), excursions[:, None]], 1)

    def linearize(self, links: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        """Write each link's image, and then its Jacobian row by row, to the same row of `outputs`.

        These Jacobians are forward differences. They cost no more than d backward passes, they
        need nothing from the map, and Newton's method reaches true orbits with them all the same.
        """
        dim = self.frame.dim
        for rows in spans.rows().split(_SHIFTED_AT_ONCE // dim**2 + 1):
            shifted = links[rows].repeat(dim + 1, 1, 1)
            inward = -torch.full_like(shifted[0, :, :dim], noise**0.5).copysign(shifted[0, :, :dim])
            for axis in range(dim):
                shifted[axis, :, axis] += inward[:, axis]
            moved = self.images(shifted.flatten(0, 1))[:, :dim].view(dim + 1, len(rows), dim)
            columns = wrap(moved[:dim] - moved[dim], self.frame.periodic).permute(1, 2, 0)
            jacobians = (columns / inward[:, None]).nan_to_num_(0.0, 0.0, 0.0)
            outputs[rows] = torch.cat([moved[dim], jacobians.flatten(1)], 1)

    def simulate(
        self, starts: Tensor, gaps: Tensor, samples: Tensor, spans: Spans, slack: float
    ) -> tuple[Tensor, Tensor]:
        """Iterate each start for as long as it stays within `slack` of the cube.

        Its span of `samples` is filled with the points reached after each of its `gaps`, in steps.
        Returns the number of steps that stayed, and the excursion up to the last of them.
        """
        stayed, excursions = torch.zeros_like(spans.counts), starts.new_zeros(len(starts))
        rows = spans.counts.nonzero()[:, 0]
        links, place, last = linked(starts[rows]), spans.first[rows], spans.last[rows]
        due, time = gaps[place, 0], 0
        while len(rows):
            images, time = self.images(links, watch=True), time + 1
            inside = in_cube(images[:, :-1], slack)
            links[:, :-1], sampled = images[:, :-1].clamp(-1, 1), inside & (due == time)
            samples[place[sampled]] = links[sampled, :-1]
            if self.ode:
                excursions[rows] = excursions[rows].maximum(images[:, -1] * inside)
            place = place + sampled
            due = due + gaps[place.minimum(last), 0] * sampled
            if not (going := inside & (place <= last)).all():
                stayed[rows] = time - 1 + inside.long()
                rows, links, place, last, due = (v[going] for v in (rows, links, place, last, due))
        return stayed, excursions


def linked(points: Tensor, durations: Tensor | None = None) -> Tensor:
    links = points.new_ones(len(points), points.shape[1] + 1, dtype=torch.float64)
    links[:, :-1] = points
    if durations is not None:
        links[:, -1] = durations
    return links


def excursion(frame: Frame, stages: list[Tensor]) -> Tensor:
    """The largest inner coordinate among a step's stages, leaving out the first, crude ones."""
    scale = 1 / frame.radius
    scale[list(frame.periodic)] = 0
    high = low = stages[-1]
    for stage in stages[4:-1]:
        high, low = stage.where(stage > high, high), stage.where(stage < low, low)
    return ((high - frame.center).maximum(frame.center - low) * scale).amax(1)
