"""A map that integrates a flow, as an autonomous flow whose trajectories can be cut anywhere.

A forced flow's map and a Poincaré map have only whole steps. The first becomes autonomous with its
time as one more axis, which comes last. The second gets back the axis of its section.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from ..base.cube import wrap
from ..integration.adaptive_step import Problem
from ..integration.inspection import inspected
from ..models.box import Box
from ..models.flow import Flow
from ..models.poincare import with_clock
from ..models.units import Units
from .compiled_engine import CompiledEngine
from .domain import Domain
from .inner_map import InnerMap
from .tensor_engine import Engine, as_segments

#: The tolerance of the unrolled flow. Its Jacobians have about two digits less.
_FINE_TOLERANCE = 1e-11
#: That tolerance is at least this many times the noise of the map, or its steps could not meet it.
_NOISES_IN_TOLERANCE = 10
#: The unrolled flow reproduces the map if their images are this close, in inner coordinates. That
#: allows for a steep map, and still shows a pulse that one of them has missed.
_SAME_IMAGE = 1e-4


class Unrolled:
    """The flow behind the map f, with accurate Jacobians. It is compiled on its first use."""

    def __init__(self, f: InnerMap) -> None:
        self._f = f

    def segments(self, points: Tensor) -> tuple[InnerMap, Tensor, Tensor] | None:
        """The flow, and its starts and durations for a step of the map from `(n, d)` inner points.

        Returns None if no such flow reproduces the map.
        """
        f, ode = self._f, self._f.ode
        if ode is None or ode.one_clock:
            return None
        flow, given = self._flow, f.units.to_user(points)
        durations = torch.ones_like(points[:, 0])
        if ode.section:
            durations = self._return_times(given) / ode.T
            given = ode.lifted(given)
        elif ode.forced:
            given = torch.cat([given, torch.full_like(given[:, :1], ode.t0)], 1)
        if not durations.isfinite().all():
            return None
        starts = flow.units.to_inner(given)
        ends = flow(starts, durations)
        ends = ode.section.dropped(ends) if ode.section else ends[:, : f.dim]
        if (wrap(ends - f(points), f.periodic).abs() < _SAME_IMAGE).all():
            return flow, starts, durations
        return None

    def _return_times(self, given: Tensor) -> Tensor:
        """The `(n,)` return times from points of the section, in the user's units."""
        f, starts = self._f, torch.cat([given, torch.zeros_like(given[:, :1])], 1)
        # With the cube for a box, inner coordinates are the flow's own.
        units = Units(Box([(-1, 1)] * (f.dim + 1)), given.device, torch.float64)
        ode = with_clock(cast(Problem, f.ode))
        parts = f.adopted, inspected(ode, ode.lifted(starts)), units, Domain()
        engine = Engine(*parts, torch.float64)
        if f.has_exact_jacobians:
            engine = CompiledEngine(*parts, starts[:1])
        return engine.images(as_segments(starts))[:, f.dim]

    @cached_property
    def _flow(self) -> InnerMap:
        ode, units = cast(Problem, self._f.ode), self._f.units
        bounds, periodic, field = list(units.box.bounds), units.periodic, None
        if section := ode.section:
            bounds.insert(section.axis, (section.value - units.unit, section.value + units.unit))
            periodic = tuple(axis if axis < section.axis else axis + 1 for axis in periodic)
        elif ode.forced:
            bounds.append((min(ode.t0, ode.t0 + ode.T), max(ode.t0, ode.t0 + ode.T)))

            def field(x: Tensor) -> Tensor:
                velocities = ode.velocity(x[:, -1], x[:, :-1].clone())
                return torch.cat([velocities, torch.ones_like(x[:, :1])], 1)

        tolerance = max(_FINE_TOLERANCE, _NOISES_IN_TOLERANCE * self._f.noise)
        flow = Flow._like(ode, ode.T, field=field)._finer(tolerance)
        flow._checks_tangents = True
        flow._has_parameter = ode.has_parameter and field is None
        return InnerMap(flow, Units(Box(bounds, periodic), units.device, torch.float64))
