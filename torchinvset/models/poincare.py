"""The first return of a flow to a plane."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..base import checks
from ..integration.integrator import integrate
from ..integration.scheme import Problem
from ..integration.section import Section
from .box import Box
from .flow import Flow, Integrated


class PoincareMap(Integrated):
    """The first return of `flow` to `x[axis] == value`, as a map of the other d − 1 axes.

    It counts the crossings with x[axis] rising, or with `direction=-1` falling. A point has left,
    and gives NaN, if its trajectory blows up, comes to rest, or has not returned in a tenth of the
    flow's `max_steps`. The flow's T matters only by its sign.
    """

    def __init__(self, flow: Any, axis: int, value: float, direction: int = 1) -> None:
        super().__init__()
        self.flow, self.value, self.direction = flow, float(value), direction
        self.axis = checks.whole_number("axis", axis, -checks.MAX_DIMENSION)
        if not isinstance(self._flow(), Flow):
            raise TypeError(f"a PoincareMap needs a flow, such as tis.Flow(field), not {flow!r}")
        if self._flow().forced:
            raise ValueError(
                "a forced flow's time-T map is its section already: use the Flow itself"
            )
        if direction not in (1, -1) or not math.isfinite(self.value):
            raise ValueError(
                f"give a finite value and a direction of 1 or -1, not {value}, {direction}"
            )
        #: The flow's box without the axis, if it has one.
        self.box = None
        if (box := getattr(flow, "box", None)) is not None:
            self.box = (box := Box(box)).without(self._section(box.dim - 1).axis)

    def return_time(self, points: Any) -> Tensor:
        """The time that each of the `(..., d − 1)` points takes to return, or NaN."""
        points = points if isinstance(points, Tensor) else torch.tensor(points, dtype=torch.float64)
        rows = points.reshape(-1, points.shape[-1])
        ode, clock = self._problem(rows), torch.zeros_like(rows[:, :1])

        def with_clock(t: Tensor, x: Tensor) -> Tensor:
            return torch.cat([ode.velocity(t, x[:, :-1].clone()), torch.ones_like(x[:, :1])], 1)

        ends = integrate(replace(ode, velocity=with_clock), torch.cat([rows, clock], 1))
        return ends[:, -1].reshape(points.shape[:-1])

    def extra_repr(self) -> str:
        return f"axis={self.axis}, value={self.value:g}, direction={self.direction}"

    def _flow(self) -> Flow:
        """A built-in system makes its own."""
        return self.flow._flow() if hasattr(self.flow, "_flow") else self.flow

    def _section(self, dim: int) -> Section:
        if not -dim - 1 <= self.axis <= dim:
            raise checks.ModelError(
                f"the section's axis is {self.axis}, but a section with {dim} axes belongs to a "
                f"flow with the axes 0 to {dim}"
            )
        way = -1 if (self._flow().T or 1) < 0 else 1  # backward, the same crossings are met
        return Section(self.axis % (dim + 1), self.value, way * int(self.direction))

    def _key(self) -> tuple[Hashable, ...]:
        return *self._flow()._key(), self.axis, self.value, self.direction

    def _problem(self, points: Tensor) -> Problem:
        section, flow = self._section(points.shape[1]), self._flow()
        ode = flow._with_step(flow.T or 1.0)._problem(section.lifted(points))
        method = "implicit" if ode.method == "semilinear" else ode.method
        # As for a forced flow, nothing lies between a point and its image.
        return replace(ode, section=section, forced=True, method=method)
