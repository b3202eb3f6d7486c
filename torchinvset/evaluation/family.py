"""A family of systems as one *extended system*, in which the parameter is a last axis at rest.

The extended system is an ordinary map, `Flow` or `PoincareMap`. So every row of a batch can have
its own value of the parameter, and the last column of a Jacobian is the derivative by it.

What a member of the family computes for one point is called its *rule*: a map's image, or a flow's
velocity. The rule for all values is made in the first of three ways that reproduces the members:

1. as one compiled program, from the traces of a few members (`kernels/parametric.py`);
2. as a blend of a few members, by interpolation, if the rule cannot be traced but is smooth in the
   parameter;
3. by making a member for each distinct value in a batch, which works always and is slow.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from numpy.polynomial.chebyshev import chebpts1
from torch import Tensor

from ..base.checks import ModelError
from ..base.limits import check_limits
from ..integration.adaptive_step import Problem
from ..kernels.parametric import chebyshev_coefficients, with_parameter
from ..kernels.program import Program, Untraceable
from ..kernels.rowwise import CompiledRows
from ..kernels.tracing import inlined, is_tracing, trace
from ..models.box import Box
from ..models.flow import Flow
from ..models.poincare import PoincareMap
from ..models.units import Units
from ..models.validation import Map, adopt, adopt_unchecked
from .engine_choice import flows_in
from .inner_map import samples_of
from .timestep import natural_step

#: Where in the interval the members are checked, as shares of it. The inner ones are not round, so
#: that they are no special values of a model.
_CHECKED_SHARES = (0.5371, 0.0, 0.1983, 0.8214, 1.0)
#: Only the first member is tried on all the samples. The others get this many, which is faster.
_FEW_SAMPLES = 12
#: Two forms of a rule agree if they differ by less than this many roundings of its values.
_AGREEMENT_IN_ROUNDINGS = 1e5
#: In float32 that many roundings would hide a real difference, so the share is at most this.
_WORST_AGREEMENT = 1e-4
#: The numbers of members from which the degree of a blend is found. Each member of a blend costs a
#: call in every evaluation, so a higher degree would not pay.
_BLENDED_MEMBERS = (6, 24)
#: Making a member takes about as long as this many calls of one.
_CALLS_PER_MEMBER = 3
#: A blend leaves out the terms that are below this many roundings of the rule's values.
_BLEND_IN_ROUNDINGS = 100
#: A flow does not cross a section where its speed across it is below this share of the usual one.
_RESTING_SPEED = 1e-5
#: The step of the central differences that show whether volume is conserved, in inner coordinates.
_VOLUME_STEP = 1e-5
#: Volume counts as conserved if it changes by less than this share of the rule's slopes.
_VOLUME_TOLERANCE = 1e-6

#: A rule takes `(n,)` times and `(n, D)` states to `(n, D)` values.
Rule = Callable[[Tensor, Tensor], Tensor]


class _Member:
    """The system at one value, which is checked on the `(n, d)` `points`.

    Without `check` it is trusted to take the same dtype as the member that it is `like`.

    Its rule is written so that the integration is the same for all values. A forced flow's time is
    counted in periods of the forcing. A section's axis is shifted so that its plane is that of the
    member it is `like`.
    """

    def __init__(
        self, system: Any, points: Tensor, like: _Member | None = None, check: bool = True
    ) -> None:
        if isinstance(system, Flow) and not system.forced:
            system = system._with_step(1.0)
        #: The ODE if the system is just one integration, and otherwise None.
        self.ode: Problem | None = None
        self.dtype: torch.dtype
        if check or like is None or like.dtype != points.dtype:
            self._map, self.dtype = adopt(system, points)
        else:
            self._map, self.dtype = adopt_unchecked(system, points, like.dtype), like.dtype
        if check or like is None or like.ode:
            self.ode = flows_in(self._map, points.to(self.dtype))[0]
        #: The place of the plane that all the sections of the family are shifted to.
        self._plane = like.ode.section.value if like and like.ode and like.ode.section else None

    @property
    def kind(self) -> str:
        """What sort of system this is, in the words of an error message."""
        ode = self.ode
        if ode is None:
            return "a map"
        if ode.section:
            return f"a section at axis {ode.section.axis}, in direction {ode.section.direction}"
        return "a forced flow" if ode.forced else "a flow"

    @torch.no_grad()
    def rule(self, times: Tensor, states: Tensor) -> Tensor:
        """The `(n, D)` images or velocities, in the dtype of the `states`."""
        ode = self.ode
        if ode is None:
            return self._map(states.clone())
        t, x = times.to(self.dtype), states.to(self.dtype, copy=True)
        if ode.section and self._plane is not None:
            x[:, ode.section.axis] += ode.section.value - self._plane
        elif ode.forced and not ode.section:
            return ode.T * ode.velocity(ode.t0 + ode.T * t, x).to(states)
        return ode.velocity(t, x).to(states)


class Family:
    """The systems `function(value)` in one box, for the values of an interval.

    The constructor raises ValueError if the members differ in their kind or their dimension.
    """

    def __init__(
        self, function: Callable[[float], Any], interval: tuple[float, float], box: Box
    ) -> None:
        self._function, (self.low, self.high) = function, interval
        #: The user's box, without the parameter.
        self.state_box = box
        #: The box of the extended system.
        self.box = Box([*box.bounds, interval], box.periodic)
        self._units = Units(box, torch.device("cpu"), torch.float64)
        self._points = self._units.to_user(samples_of(self._units))
        values = [(1 - share) * self.low + share * self.high for share in _CHECKED_SHARES]
        self._first = _Member(self._system_at(values[0]), self._points)
        ode = self._first.ode
        #: Whether the members are autonomous flows. Forced flows and sections count as maps.
        self.is_flow = ode is not None and not ode.forced
        #: The last member that the third way has made, with its value.
        self._latest: tuple[float, _Member] | None = None
        #: The states and times at which rules are compared, and each checked member's rule there.
        self._states = self._lifted(self._points)[:_FEW_SAMPLES]
        self._times = torch.linspace(0.1, 0.9, _FEW_SAMPLES, dtype=torch.float64, device="cpu")
        if ode and ode.one_clock:
            self._times = self._times[:1].expand(_FEW_SAMPLES)
        self._expected = {
            value: self._member(value).rule(self._times, self._states) for value in values
        }
        #: Whether a batch with many values costs no more than one with a single value.
        self.batched = True
        #: The number of members in the blend, or 0 if there is no blend. Only samples vouch for
        #: a blend, so check it with `agrees_at`.
        self.blended = 0
        #: How the rule is computed and why, for a result's `settings`.
        self.description = "compiled"
        #: Whether the compiled rule uses the value, though perhaps at none of the samples.
        self._reads_parameter = False
        #: The blend, if the rule is one.
        self._whole_blend: Rule | None = None
        self._rule = self._fastest_rule()

    def system(self, step: float | None = None, finest: float | None = None) -> Map:
        """The extended system. An autonomous flow gets the `step` as its T, which may be None.

        An integration gets the tolerance `finest` if that is stricter, and then also controls the
        error of its Jacobians.
        """
        ode = self._first.ode
        if ode is None:
            return self._image
        is_forced = ode.forced and not ode.section
        if not self.is_flow:
            step = 1.0 if is_forced else ode.T  # A forced flow's time is counted in periods.
        flow = Flow(
            self._velocity if is_forced else partial(self._velocity, None),
            step,
            forced=is_forced,
            tolerance=ode.tolerance,
            max_steps=ode.max_steps,
            max_step=ode.max_step / abs(ode.T) if is_forced else ode.max_step,
            method=ode.method,
        )
        flow._has_parameter = True
        if flow.T is None and not self.batched:
            flow.T = self._step_of_first  # Trying steps at many values would take minutes.
        if self._first.dtype == torch.float32 and self.description != "compiled":
            flow._rounding = torch.finfo(torch.float32).eps
        if finest is not None:
            flow = flow._finer(finest)
            flow._checks_tangents = True
        if not ode.section:
            return flow
        direction = ode.section.direction * int(math.copysign(1, ode.T))
        return PoincareMap(flow, ode.section.axis, ode.section.value, direction)

    @property
    def varies(self) -> bool:
        """Whether the members differ anywhere at all, as far as the samples and the trace show."""
        first, *others = (each.nan_to_num() for each in self._expected.values())
        return self._reads_parameter or any(not torch.equal(first, each) for each in others)

    @property
    def conserves_volume(self) -> bool:
        """Whether every member conserves volume, so that it has no attractors."""
        size = self._states.shape[1]
        radius = self._units.radius
        if self._first.ode and self._first.ode.section:
            radius = self._first.ode.section.lifted(radius[None], float(radius.mean()))[0]
        steps = torch.diag(_VOLUME_STEP * radius)
        probes = (self._states[:, None] + torch.cat([steps, -steps])).flatten(0, 1)
        times = self._times.repeat_interleave(2 * size)
        for value in self._expected:
            values = self._rule(times, _beside(probes, value)) / radius
            ahead, behind = values.view(-1, 2, size, size).unbind(1)
            slopes = (ahead - behind) / (2 * _VOLUME_STEP)
            if self._first.ode:
                changes = slopes.diagonal(dim1=1, dim2=2).sum(1) / slopes.abs().amax((1, 2))
            else:
                changes = slopes.nan_to_num().det().abs() - 1
            # A single difference may span a discontinuity.
            if (changes.abs() > _VOLUME_TOLERANCE).sum() > 1:
                return False
        return True

    @property
    def is_section(self) -> bool:
        """Whether the members are Poincaré maps."""
        return bool(self._first.ode and self._first.ode.section)

    def rests_on_section(self, points: Tensor) -> Tensor:
        """`(n,)`: which points of an extended section the flow does not take across its plane.

        A plane is often laid through an equilibrium, which then passes for a fixed point.
        """
        assert self._first.ode and self._first.ode.section
        section = self._first.ode.section
        speeds = self._velocity(None, section.lifted(points))[:, section.axis].abs()
        usual = torch.cat(list(self._expected.values()))[:, section.axis].abs().nanmedian()
        return speeds < _RESTING_SPEED * usual

    def flow_at(self, value: float) -> Flow:
        """The member at this value of a family of autonomous flows, with no T."""
        ode = self._member(value).ode
        assert ode is not None
        return Flow._like(ode, None, ode.method)

    def agrees_at(self, value: float, points: Tensor) -> bool:
        """Whether the blend is the member of this value at the `(n, d)` points."""
        assert self._whole_blend is not None
        states = self._lifted(points)
        times = self._times[:1].expand(len(states))
        expected = self._member(value).rule(times, states)
        found = self._whole_blend(times, _beside(states, value))
        return self._is_close(found, expected, self._first.dtype)

    @cached_property
    def _step_of_first(self) -> float:
        """The T that would be chosen for the first member alone."""
        assert self._first.ode is not None
        return natural_step(Flow._like(self._first.ode, None), self._units)

    def _lifted(self, points: Tensor) -> Tensor:
        """The `(n, D)` states of `(n, d)` points. They differ only on a section."""
        return self._first.ode.lifted(points) if self._first.ode else points

    def _image(self, points: Tensor) -> Tensor:
        """The extended map."""
        return torch.cat([self._rule(torch.zeros_like(points[:, 0]), points), points[:, -1:]], 1)

    def _velocity(self, times: Tensor | None, points: Tensor) -> Tensor:
        """The extended field. Only a forced one has `times`."""
        if times is None:
            times = torch.zeros_like(points[:, 0])
        elif self._first.ode and self._first.ode.one_clock:
            times = times.reshape(()).expand(len(points))  # This refuses a time for each row.
        return torch.cat([self._rule(times, points), torch.zeros_like(points[:, -1:])], 1)

    def _system_at(self, value: float) -> Any:
        """The user's system, whose dimension is checked if it states its own."""
        system = system_at(self._function, value)
        own = getattr(system, "box", None)
        if own is not None and Box(own).dim != self._units.dim:
            raise ModelError(
                f"the system at the value {value:g} has {Box(own).dim} axes, but the box has "
                f"{self._units.dim}. A family must keep its dimension over the whole interval"
            )
        return system

    def _member(self, value: float, check: bool = True) -> _Member:
        """The member at this value, which must be of the same kind as the first."""
        # A family may change one system in place, and so spoil the member that has been kept.
        self._latest = None
        system = self._system_at(value)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The first member has given the same ones.
                member = _Member(system, self._points[:_FEW_SAMPLES], self._first, check)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"the family works on points with {self._units.dim} axes at some values, but not "
                f"at {value:g}. It must keep its dimension over the whole interval. There {error}"
            ) from error
        if member.kind != self._first.kind:
            raise ModelError(
                f"the family gives {self._first.kind} at some values, but {member.kind} at "
                f"{value:g}. Split the interval where it changes"
            )
        return member

    def _fastest_rule(self) -> Rule:
        """The rule for states that end with their value, made in the first way that works."""
        try:
            program, from_float32 = with_parameter(self._traced, self.low, self.high)
            compiled = _compiled(program, _beside(self._states[:1], self.low))
            if self._reproduces(compiled, torch.float32 if from_float32 else self._first.dtype):
                self._reads_parameter = ("input", program.inputs - 1) in program.code
                return compiled
            raise Untraceable("its traces give other values than it does")
        except Untraceable as reason:
            self.description = f"not compiled, since {reason}"
        blend = self._blend()
        if blend and self._reproduces(blend, self._first.dtype):
            self._whole_blend = blend
            return self._blend_or_members
        self.blended = 0
        self.batched = False
        self.description = f"one system for each value, and {self.description}"
        return self._value_by_value

    def _blend(self) -> Rule | None:
        """The polynomial in the value through as few members as will do, or None if none does."""
        states = self._lifted(self._points)
        times = self._times[:1].expand(len(states))
        rounding = _BLEND_IN_ROUNDINGS * torch.finfo(self._first.dtype).eps
        for count in _BLENDED_MEMBERS:
            members = map(self._member, self._chebyshev_values(count))
            values = torch.stack([member.rule(times, states) for member in members])
            values = values.nan_to_num(0.0, 0.0, 0.0)
            values /= values.abs().amax((0, 1)).clamp(min=torch.finfo(values.dtype).tiny)
            series = chebyshev_coefficients(chebpts1(count), values.numpy(), rounding)
            if series is not None:
                places, self.blended = self._chebyshev_values(len(series)), len(series)
                return partial(_blended, {value: self._member(value) for value in places})
        return None

    def _blend_or_members(self, times: Tensor, points: Tensor) -> Tensor:
        """The rule from the blend, or from new members if the points have only a few values."""
        assert self._whole_blend is not None
        if not is_tracing() and _CALLS_PER_MEMBER * len(points[:, -1].unique()) < self.blended:
            return self._value_by_value(times, points)
        return self._whole_blend(times, points)

    def _chebyshev_values(self, count: int) -> list[float]:
        return (self.low + (self.high - self.low) * (1 + chebpts1(count)) / 2).tolist()

    def _traced(self, value: float) -> Program:
        member = self._member(value)
        return trace(lambda t, x: [member.rule(t, x)], (self._times[:1], self._states[:1]))

    def _reproduces(self, rule: Rule, dtype: torch.dtype) -> bool:
        """Whether this rule gives what the checked members gave, to the precision of `dtype`."""
        return all(
            self._is_close(rule(self._times, _beside(self._states, value)), expected, dtype)
            for value, expected in self._expected.items()
        )

    def _is_close(self, found: Tensor, expected: Tensor, dtype: torch.dtype) -> bool:
        """Whether two `(n, D)` values of a rule agree, wherever the `expected` one is finite."""
        share = min(_AGREEMENT_IN_ROUNDINGS * torch.finfo(dtype).eps, _WORST_AGREEMENT)
        sizes = torch.cat(list(self._expected.values())).abs().nan_to_num(0.0, 0.0)
        allowed = share * (expected.abs() + sizes.median(0).values)
        return bool(((found - expected).abs() <= allowed)[expected.isfinite()].all())

    def _value_by_value(self, times: Tensor, points: Tensor) -> Tensor:
        """The rule, from one member for each distinct value among the `points`."""
        if is_tracing():
            raise Untraceable("each value of the parameter has a system of its own")
        times, rows = times.cpu(), points.detach().cpu()
        results = torch.full_like(rows[:, :-1], torch.nan)
        for value in rows[rows[:, -1].isfinite(), -1].unique().tolist():
            chosen = rows[:, -1] == value
            at = partial(self._rule_at, times[chosen], rows[chosen, :-1])
            end = min(max(value, self.low), self.high)
            if value == end:
                results[chosen] = at(value)
            else:
                # The family may be undefined past the interval, where only a difference quotient
                # looks. So it is continued by a point reflection, which keeps its slope.
                mirrored = min(max(2 * end - value, self.low), self.high)
                results[chosen] = 2 * at(end) - at(mirrored)
        return results.to(points.device)

    def _rule_at(self, times: Tensor, states: Tensor, value: float) -> Tensor:
        """The rule of the member at one value, which is kept until another is made."""
        if self._latest is None or self._latest[0] != value:
            self._latest = value, self._member(value, check=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The first member has given the same ones.
            return self._latest[1].rule(times, states)


def system_at(function: Callable[[float], Any], value: float) -> Any:
    """Call the user's family, and explain the usual ways in which that fails."""
    check_limits()
    try:
        system = function(value)
    except (ArithmeticError, ValueError) as error:
        raise ModelError(
            f"the family failed at the value {value:g}, with {type(error).__name__}: {error}. It "
            "must give a system for every value of the interval, its ends included"
        ) from error
    if not callable(system):
        raise TypeError(
            f"the family must return a system, but for the value {value:g} it gave a "
            f"{type(system).__name__}. Write it as `lambda p: tis.Flow(...)`, or "
            "`lambda p: lambda x: ...`"
        )
    return system


def _beside(states: Tensor, value: float) -> Tensor:
    """The `(n, D)` states with one value of the parameter as a last axis."""
    return torch.cat([states, torch.full_like(states[:, :1], value)], 1)


def _compiled(program: Program, example: Tensor) -> Rule:
    """The rule that runs a program of the time, the state and the value. It can be traced again."""
    row = torch.cat([example[:, :1], example], 1)
    kernel = CompiledRows(partial(inlined, program), row, len(program.outputs))

    def rule(times: Tensor, points: Tensor) -> Tensor:
        if is_tracing():
            return inlined(program, times, points)
        return kernel(torch.cat([times[:, None].to(points), points], 1)).to(points)

    return rule


def _blended(members: dict[float, _Member], times: Tensor, points: Tensor) -> Tensor:
    """Lagrange's interpolant of the rules of these members, which are given by their values."""
    if is_tracing():
        raise Untraceable("its members cannot be traced")
    times, rows = times.cpu(), points.cpu()
    nodes = rows.new_tensor(list(members))
    is_own = torch.eye(len(nodes), dtype=torch.bool, device="cpu")
    ratios = (rows[:, -1, None, None] - nodes) / (nodes[:, None] - nodes)
    weights = ratios.masked_fill_(is_own, 1.0).prod(2)
    first, *others = (member.rule(times, rows[:, :-1]) for member in members.values())
    # Only differences are weighted, so whatever does not depend on the value stays exact.
    changes = (weights[:, place, None] * (each - first) for place, each in enumerate(others, 1))
    return (first + sum(changes)).to(points.device)
