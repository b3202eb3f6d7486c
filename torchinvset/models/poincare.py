"""The Poincaré map of a flow: its first return to a plane.

`integration/section.py` locates the crossings.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..base import checks
from ..integration.adaptive_step import Problem
from ..integration.inspection import inspected
from ..integration.integrator import integrate
from ..integration.section import Section
from .box import Box
from .flow import Flow, Integrated


class PoincareMap(Integrated):
    """The first return of a flow to the plane `x[axis] == value`, as a map of the other axes.

    A flow with d axes gives a map with d − 1. A point gives NaN, which counts as having left the
    box, if its trajectory blows up, comes to rest, or has not returned within a tenth of the flow's
    `max_steps`.

    Parameters
    ----------
    flow : Flow or built-in flow
        A flow that is not forced. Its T matters only by its sign: a negative T gives the previous
        crossing.
    axis : int
        The axis that is constant on the plane. A negative index counts from the end.
    value : float
        The plane's coordinate on that axis.
    direction : {1, -1}, default 1
        With 1, the crossings at which that coordinate rises are counted. With -1, those at which it
        falls.

    Attributes
    ----------
    box : Box or None
        The flow's own box without the axis, if the flow has a box.

    Raises
    ------
    TypeError
        If `flow` is not a flow.
    ValueError
        If the flow is forced, the value is not finite, or the direction is neither 1 nor -1.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> rotation = tis.Flow(lambda p: torch.stack([-p[:, 1], p[:, 0]], dim=-1))
    >>> section = tis.PoincareMap(rotation, axis=1, value=0.0)
    >>> round(section.return_time([[1.0]]).item(), 4)
    6.2832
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
        self.box = None
        if getattr(flow, "box", None) is not None:
            box = Box(flow.box)
            self.box = box.without(self._section(box.dim - 1).axis)

    def return_time(self, points: Any) -> Tensor:
        """Compute the time that each point takes to return to the plane.

        Parameters
        ----------
        points : Tensor or array_like, shape (..., d − 1)
            Points of the section, without its axis.

        Returns
        -------
        Tensor, shape (...)
            The return times, with NaN for each point that does not return. They are negative if the
            flow's T is.
        """
        points = points if isinstance(points, Tensor) else torch.tensor(points, dtype=torch.float64)
        rows = points.reshape(-1, points.shape[-1])
        starts = torch.cat([rows, torch.zeros_like(rows[:, :1])], 1)
        ends = integrate(inspected(with_clock(self._problem(rows)), starts), starts)
        return ends[:, -1].reshape(points.shape[:-1])

    def extra_repr(self) -> str:
        """The settings that `repr` shows."""
        return f"axis={self.axis}, value={self.value:g}, direction={self.direction}"

    def _flow(self) -> Flow:
        """The `Flow` to integrate. A built-in system is asked to make one."""
        return self.flow._flow() if hasattr(self.flow, "_flow") else self.flow

    def _section(self, dim: int) -> Section:
        """The plane, for points of the section that have `dim` axes."""
        if not -dim - 1 <= self.axis <= dim:
            raise checks.ModelError(
                f"the section's axis is {self.axis}, but a section with {dim} axes belongs to a "
                f"flow with the axes 0 to {dim}"
            )
        # Backward in time the same crossings are met, but from the other side.
        time_sign = -1 if (self._flow().T or 1) < 0 else 1
        return Section(self.axis % (dim + 1), self.value, time_sign * int(self.direction))

    def _key(self) -> tuple[Hashable, ...]:
        return *self._flow()._key(), self.axis, self.value, self.direction

    def _problem(self, points: Tensor) -> Problem:
        section, flow = self._section(points.shape[1]), self._flow()
        ode = flow._with_step(flow.T or 1.0)._problem(section.lifted(points))
        method = "implicit" if ode.method == "semilinear" else ode.method
        # It counts as forced because, as for a forced flow, no point of the map lies between a
        # point and its image.
        return replace(ode, section=section, forced=True, method=method)


def with_clock(ode: Problem) -> Problem:
    """The problem with one more axis, whose velocity is 1, so that it shows a return's time.

    It has no box, and must be `inspected` anew, since both were for the field with fewer axes.
    """

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([ode.velocity(t, x[:, :-1].clone()), torch.ones_like(x[:, :1])], 1)

    return replace(ode, velocity=velocity, box=None, switching=None, program=None)
