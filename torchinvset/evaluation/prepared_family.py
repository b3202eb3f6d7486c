"""A `Family` with the user's options, in the forms that continuation and simulation need.

All of them work on the cube of the extended system, whose last axis is the parameter. Each form is
compiled on its first use, so a diagram of equilibria never pays for the Jacobians of a flow.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..base.cube import wrap
from ..kernels.scan import Spans
from ..models.flow import Flow
from ..models.units import Units
from .differences import accurate_field_jacobians, accurate_jacobians
from .family import Family
from .field import Field
from .inner_map import InnerMap, samples_of
from .preparation import Model, RowFunction, avoided_by, model
from .tensor_engine import as_segments

#: The tolerance of the integrations on which branches are followed. It places an event of a cycle
#: to about eight digits.
_FINE_TOLERANCE = 1e-10
#: Each member of a blend costs about this many calls of a plain map, with the work of blending it.
_CALLS_PER_BLENDED = 2
#: The error of an exact Jacobian, in multiples of the noise of the function's values.
_EXACT_SLOPE_NOISES = 10
#: Accurate differences turn a noise e into an error of the Jacobian of about e to this power.
_ACCURATE_DIFFERENCE_POWER = 0.6


class PreparedFamily:
    """The extended system of a `family`, which keeps to `avoid` and to the level of `constraint`.

    Both functions take the user's points without the parameter. A constraint with two arguments
    also gets the `(n,)` values. `step` is the T of a flow, which by default is chosen.
    """

    def __init__(
        self,
        family: Family,
        device: torch.device,
        avoid: RowFunction | None = None,
        constraint: Callable[..., Any] | None = None,
        step: float | None = None,
    ) -> None:
        #: The family itself, without the user's options.
        self.members = family
        self.is_flow, self._device = family.is_flow, device
        self._constraint = None if constraint is None else _on_extended_points(constraint)
        self._avoid = None if avoid is None else lambda points: avoid(points[:, :-1])
        #: A flow's T, once that is chosen, or else None.
        self.chosen_step = step
        # A map may wrap an axis by itself, which makes that axis of the box periodic.
        box = family.box if self.is_flow else self.coarse.units.box
        self.units = Units(box, torch.device("cpu"), torch.float64)
        #: The number of axes without the parameter, and the periodic ones among them.
        self.dim, self.periodic = box.dim - 1, box.periodic
        self._level = self._model.level if constraint else None
        self._exclusions: list[Callable[[Tensor], Tensor]] = []
        if self._level:
            self._exclusions.append(self._level.stuck)
        if family.is_section:
            self._exclusions.append(
                lambda inner: family.rests_on_section(self.units.to_user(inner))
            )
        if self._avoid is not None:
            points = self.units.to_user(samples_of(self.units))
            self._exclusions.append(avoided_by(self._avoid, self.units, points))

    @property
    def coarse(self) -> InnerMap:
        """The map for simulations, with the user's own tolerance."""
        return self._model.f

    @property
    def step(self) -> float:
        """The user's time in one step of the maps. It is 1 unless the family is of flows."""
        return (self.chosen_step or self._model.settings["T"]) if self.is_flow else 1.0

    @cached_property
    def jumps(self) -> bool:
        """Whether the members are autonomous flows whose field has a switching surface."""
        flow = self.members.system() if self.is_flow else None
        return isinstance(flow, Flow) and bool(Field(flow, self.units).settings)

    @cached_property
    def _model(self) -> Model:
        prepared = model(
            self.members.system(step=self.chosen_step),
            self.members.box,
            self._device,
            avoid=self._avoid,
            constraint=self._constraint,
            find_wraps=True,
            roaming=True,
            has_parameter=True,
        )
        prepared.f.effort.multiply(_CALLS_PER_BLENDED * self.members.blended or 1)
        self.chosen_step = prepared.settings["T"] if self.is_flow else None
        return prepared

    @cached_property
    def field(self) -> Field:
        """An autonomous flow's field, with the pull toward a constraint's level.

        It is the user's own, so a branch ends at a jump. Filippov's would have corners there, which
        the tests for events would mistake for branch points.
        """
        flow = self.members.system()
        assert isinstance(flow, Flow)
        field = Field(flow, self.units, raw=True)
        field.pull_to(self._level)
        return field

    @cached_property
    def fine(self) -> InnerMap:
        """The map on which branches are followed. It avoids nothing, so it is smooth."""
        if not (self.is_flow or self.coarse.integrates or self._exclusions):
            return self.coarse
        system = self.members.system(self.step, _FINE_TOLERANCE)
        options: dict[str, Any] = {"constraint": self._constraint, "has_parameter": True}
        return model(system, self.units.box, self._device, **options).f

    @cached_property
    def unconstrained(self) -> PreparedFamily:
        """The family without the pull toward a level, which would change an eigenvalue."""
        if not self._level:
            return self
        return PreparedFamily(self.members, self._device, step=self.chosen_step)

    def excludes(self, points: Tensor) -> Tensor:
        """`(n,)`: which inner points count as outside the box.

        They are to be avoided, or cannot reach the constraint's level, or rest on a section.
        """
        excluded = points.new_zeros(len(points), dtype=torch.bool)
        if not len(points):
            return excluded
        for test in self._exclusions:
            excluded |= test(wrap(points, self.periodic))
        return excluded

    def linearized_field(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `(n, d)` velocities at inner points, and their `(n, d, d + 1)` Jacobians."""
        points = wrap(points, self.periodic)
        if self._field_kernel:
            return self._split(self._field_kernel(points))
        slopes = accurate_field_jacobians(self.field, points)
        return self.field.velocities(points)[:, :-1], slopes[:, :-1]

    def linearized_map(
        self, points: Tensor, durations: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The `(n, d)` images of inner points, and their `(n, d, d + 1)` Jacobians."""
        f, points = self.fine, wrap(points, self.periodic)
        if not (f.has_exact_jacobians or f.integrates):
            return f(points)[:, :-1], accurate_jacobians(f, points)[:, :-1]
        outputs = points.new_empty(len(points), f.dim * (1 + f.dim))
        rows = torch.arange(len(points), device=points.device)
        f.linearize(as_segments(points, durations), outputs, Spans(rows, torch.ones_like(rows)))
        return self._split(outputs)

    @property
    def field_slope_error(self) -> float:
        """The relative error of the Jacobians from `linearized_field`."""
        if self._field_kernel:
            return _EXACT_SLOPE_NOISES * self.field.noise
        return self.field.noise**_ACCURATE_DIFFERENCE_POWER

    @property
    def map_slope_error(self) -> float:
        """The relative error of the Jacobians from `linearized_map`."""
        f = self.fine
        if f.has_exact_jacobians:
            return _EXACT_SLOPE_NOISES * f.accuracy
        return f.noise**0.5 if f.integrates else f.noise**_ACCURATE_DIFFERENCE_POWER

    @cached_property
    def _field_kernel(self) -> Callable[[Tensor], Tensor] | None:
        return self.field.exact_linearization()

    def _split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The values and Jacobians in a kernel's outputs, without the parameter's own equation."""
        size = self.dim + 1
        return outputs[:, : self.dim], outputs[:, size:].view(-1, size, size)[:, :-1]


def takes_value(constraint: Callable[..., Any] | None) -> bool:
    """Whether a constraint needs a second argument, which is then the parameter's value."""
    if constraint is None:
        return False
    with suppress(TypeError, ValueError):  # Some callables have no signature.
        function = constraint.forward if isinstance(constraint, torch.nn.Module) else constraint
        needed = [
            each
            for each in inspect.signature(function).parameters.values()
            if each.default is each.empty
            and each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        ]
        return len(needed) == 2
    return False


def _on_extended_points(constraint: Callable[..., Any]) -> RowFunction:
    if takes_value(constraint):
        return lambda points: constraint(points[:, :-1], points[:, -1])
    return lambda points: constraint(points[:, :-1])
