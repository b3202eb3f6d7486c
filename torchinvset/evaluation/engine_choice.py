"""Choose how a map is run: as generated kernels if they reproduce it, and else on tensors.

A trace can miss what a function does, so a compiled engine must first give the same images as the
tensors do. For a flow the integration scheme is chosen too, by the counted cost of some images.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.cube import in_cube, wrap
from ..integration.adaptive_step import Problem, TooStiff
from ..integration.inspection import inspected
from ..integration.integrator import SMALL_JACOBIAN
from ..integration.stiffness import explicit_steps, likely_schemes
from ..kernels.program import Untraceable
from ..models.box import Box
from ..models.flow import Integrated, integrating_with
from ..models.placement import placed
from ..models.units import Units
from ..models.validation import Map
from .compiled_engine import CompiledEngine
from .domain import Domain
from .tensor_engine import Engine, as_segments

#: The tolerance of the rough integration that serves the Jacobians of Newton's method.
_ROUGH_TOLERANCE = 1e-3
#: The rough engine is used only if it is this many times cheaper than the exact one.
_ROUGH_SAVING = 2
#: The number of samples at which an engine's cost is measured. More would cost more to set up.
_MEASURED_SAMPLES = 24
#: A flow's cost is that of this step of the samples. The earlier ones take the samples nearer to
#: where orbits are, and are not typical.
_MEASURED_STEP = 5
#: A scheme's cost counts as this share higher for each place that it comes after the first. The
#: first copes better with a discontinuous field, so it wins a near tie.
_HANDICAP = 0.25
#: Engines are compared by their cost for a batch of this many points.
_TYPICAL_BATCH = 100
#: One turn of a loop in Python takes as long as this many operations.
_OPERATIONS_PER_TURN = 5e6
#: The most flows that are compiled inside one map, in case it makes a new field in every call.
_MOST_FLOWS = 16
#: The stand-in for a flow scales its rows by powers of ten up to this one, and down to its inverse.
_STAND_IN_DECADES = 9

# The comparison of two engines.
#: A section's trial segments are whole returns, which cannot be shortened, so it gets this few.
_TRIAL_RETURNS = 24
#: In many dimensions a flow gets fewer trial segments, but at least this many.
_FEWEST_TRIALS = 4
#: A flow's trial segment lasts at most one part in this many of T, and of the time in which its
#: velocity would move it by an inner unit.
_TRIAL_SHORTENING = 64.0
#: Images within this distance of the cube are the ones that are compared.
_NEAR_MARGIN = 1.0
#: The median difference between two engines must be below
#: `_MEDIAN_DIFFERENCE + _MEDIAN_ROUNDINGS * rounding`.
_MEDIAN_DIFFERENCE = 1e-11
#: The bound on the median difference allows for this many roundings.
_MEDIAN_ROUNDINGS = 4
#: The largest difference between two engines must be below
#: `_WORST_ROUNDINGS * rounding + _WORST_TOLERANCES * tolerance`.
_WORST_ROUNDINGS = 1e3
#: The bound on the largest difference allows for this many tolerances. That difference may be far
#: above the median, since rounding can make an adaptive integrator choose another step.
_WORST_TOLERANCES = 10
#: The tolerance that is assumed for a map that is not just one flow, and may have one inside.
_ASSUMED_TOLERANCE = 1e-8


class Choice(NamedTuple):
    """An engine, with what one image costs on it."""

    engine: Engine
    #: What kind of engine it is and why, as a result's `settings` report it.
    description: str
    #: The operations, and the turns of a loop in Python, for one typical image.
    operations: float
    turns: float


class Engines:
    """Makes the engines that can run one map, and chooses among them.

    `samples` are points of the cube, `dtype` is the one that the map computes in, and `rounding` is
    the rounding error of an image in inner coordinates.
    """

    def __init__(
        self,
        f: Map,
        units: Units,
        domain: Domain,
        samples: Tensor,
        dtype: torch.dtype,
        rounding: float,
    ) -> None:
        self._f, self._units, self._dtype, self._rounding = f, units, dtype, rounding
        self._domain = domain
        self._samples, self._points = samples, units.to_user(samples).to(dtype)
        self._ode, self.flows = flows_in(f, self._points)
        if self._ode:
            self._ode = inspected(self._ode, self._points, (units.center, units.radius))
        if self._ode and not self._ode.section:
            # No trajectory can leave the box along a periodic axis.
            periodic = torch.tensor(units.periodic, dtype=torch.long, device=units.device)
            box = (units.center, units.radius.index_fill(0, periodic, torch.inf))
            self._ode = replace(self._ode, box=box)
        #: Whether the user has left the choice of the scheme to the library.
        self.automatic = bool(self._ode and self._ode.method == "auto")

    def fastest(self) -> Choice:
        """The cheapest engine that works. For a flow, each likely scheme is tried."""
        if not self._ode:
            return self._choice(None)
        choices = []
        for ode in likely_schemes(self._ode, self._points):
            try:
                choices.append(self._choice(ode))
            except TooStiff:
                if not self.automatic or ode.method == "implicit":
                    raise
        if not choices:
            return self.implicit()
        costs = [_cost(choice) * (1 + place * _HANDICAP) for place, choice in enumerate(choices)]
        return choices[costs.index(min(costs))]

    def rough(self, exact: Choice) -> Choice:
        """An engine with a loose tolerance if that saves much, and otherwise `exact` itself.

        It serves the Jacobians of Newton's method, which need few digits.
        """
        ode = exact.engine.ode
        # On the way to a section, a rough trajectory could end at another crossing.
        if not ode or ode.tolerance >= _ROUGH_TOLERANCE or ode.section:
            return exact
        loose = replace(ode, tolerance=_ROUGH_TOLERANCE)
        method = "semilinear" if ode.linear else ode.method
        try:
            rough = self._choice(loose.by(method, self._points))
        except TooStiff:
            return exact
        return rough if _ROUGH_SAVING * _cost(rough) < _cost(exact) else exact

    def implicit(self) -> Choice:
        """The engine with the implicit scheme, which is the last resort for a stiff field."""
        return self._choice(self._ode and self._ode.by("implicit", self._points))

    @torch.no_grad()
    def _choice(self, ode: Problem | None) -> Choice:
        """Make the engine for this problem, or for the map if it is None, and measure its cost."""
        plain = Engine(self._f, ode, self._units, self._domain, self._dtype)
        engine, description = self._compiled(plain)
        if ode and ode.method != "explicit":
            description += f", with the {ode.method} scheme"
        images = self._samples[:_MEASURED_SAMPLES]
        for _ in range(_MEASURED_STEP if ode else 1):
            points = images
            operations_before, turns_before = engine.operations, engine.turns
            images = engine.images(as_segments(points))[:, :-1]
            images = images[in_cube(images)]
            if not len(images):
                break
        operations = (engine.operations - operations_before) / len(points)
        return Choice(engine, description, operations, engine.turns - turns_before)

    def _compiled(self, plain: Engine) -> tuple[Engine, str]:
        """A compiled engine that reproduces `plain`, or else `plain`, and a description of it."""
        f, units = self._f, self._units
        try:
            if plain.ode or not self.flows:
                engine: Engine = CompiledEngine(
                    f, plain.ode, units, self._domain, self._samples[:1]
                )
                description = "compiled"
            else:
                engine = Engine(
                    integrating_with(_CompiledFlows())(f), None, units, self._domain, self._dtype
                )
                description = "tensors around a compiled Flow: the map does more than call it"
            segments = trial_segments(plain, self._samples)
            expected, found = (each.images(segments)[:, :-1] for each in (plain, engine))
            if same_images(plain, expected, found, self._rounding):
                return engine, description
            raise Untraceable("its trace gives other images than it does")
        except Untraceable as reason:
            part = "field" if self.flows else "map"
            return plain, f"tensors: the {part} is not compiled, since {reason}"


def _cost(choice: Choice) -> float:
    """The cost of the images of a typical batch, in operations."""
    return _TYPICAL_BATCH * choice.operations + _OPERATIONS_PER_TURN * choice.turns


def flows_in(f: Map, points: Tensor) -> tuple[Problem | None, int]:
    """The ODE if the map is just one Flow or else None, and the number of its calls of a Flow.

    The map is called once, with a stand-in for the integration. It is just one Flow if it passes on
    the points unchanged and returns the stand-in's values unchanged.
    """
    calls: list[tuple[Problem, Tensor, Tensor]] = []

    def stand_in(flow: Integrated, rows: Tensor) -> Tensor:
        # Hardly any further operation would leave these values as they are: they have both signs,
        # some are far outside any box, and one is undefined.
        scales = torch.logspace(
            -_STAND_IN_DECADES, _STAND_IN_DECADES, len(rows), device=rows.device
        )
        ends = rows.flip(0) * scales.to(rows)[:, None]
        ends[::2] = -ends[::2]
        ends[0] = torch.nan
        calls.append((flow._problem(rows), rows.clone(), ends.clone()))
        return ends

    with torch.no_grad(), suppress(Exception):  # what follows a Flow may refuse such values
        images = integrating_with(stand_in)(f)(points.clone())
        if len(calls) == 1:
            ode, rows, ends = calls[0]
            if torch.equal(rows, points) and torch.equal(images.nan_to_num(), ends.nan_to_num()):
                velocity = placed(ode.velocity, points[:, 0], ode.lifted(points))
                return replace(ode, velocity=velocity), 1
    return None, len(calls)


def trial_segments(plain: Engine, samples: Tensor) -> Tensor:
    """The segments from the samples on which two engines are compared.

    A flow's are short, since its first integration steps show a difference as well as all would.
    """
    segments = as_segments(samples)
    if plain.ode and plain.ode.section:
        return segments[:_TRIAL_RETURNS]
    if plain.ode:
        ode, units = plain.ode, plain.units
        segments = segments[: len(segments) * SMALL_JACOBIAN // units.dim + _FEWEST_TRIALS]
        points = units.to_user(segments[:, :-1]).to(plain.dtype)
        velocities = ode.velocity(points.new_full((len(points),), ode.t0), points.clone()).detach()
        speeds = (ode.T * velocities / units.radius).abs().amax(1).nan_to_num(1.0)
        fewest_parts = max(_TRIAL_SHORTENING, explicit_steps(ode, points))
        segments[:, -1] = 1 / (_TRIAL_SHORTENING * speeds).clamp(min=fewest_parts)
    return segments


def same_images(plain: Engine, expected: Tensor, found: Tensor, rounding: float) -> bool:
    """Whether the `(n, d)` images `found` match those `expected` from the engine `plain`."""
    # A trace computes in float64 what a field may compute in float32.
    rounding = max(rounding, plain.ode.rounding if plain.ode else 0.0)
    near = in_cube(expected, _NEAR_MARGIN) | in_cube(found, _NEAR_MARGIN)
    # Far images are compared by their ratio, and only if none is near.
    compared = near if near.any() else expected.isfinite().all(1)
    apart = wrap(found - expected, plain.units.periodic).abs() / (1 + expected.abs())
    apart = apart[compared].amax(1)
    if not len(apart):
        return True
    tolerance = plain.ode.tolerance if plain.ode else _ASSUMED_TOLERANCE
    worst = _WORST_ROUNDINGS * rounding + _WORST_TOLERANCES * tolerance
    typical = _MEDIAN_DIFFERENCE + _MEDIAN_ROUNDINGS * rounding
    return bool(apart.max() < worst and apart.median() < typical)


class _CompiledFlows:
    """An integrator for the Flows inside a map, which compiles each on its first call.

    It falls back to tensors if a gradient may be needed, if the field has no hash to know it again
    by, or if the compiled scheme finds the field too stiff.
    """

    def __init__(self) -> None:
        self._engines: dict[Any, CompiledEngine] = {}

    def __call__(self, flow: Integrated, rows: Tensor) -> Tensor:
        key = (*flow._key(), rows.shape[1])
        if torch.is_grad_enabled() or not isinstance(key[0], Hashable):
            return flow._on_tensors(rows)
        if key not in self._engines:
            if len(self._engines) >= _MOST_FLOWS:
                return flow._on_tensors(rows)
            # With the cube for a box, inner coordinates are the flow's own.
            as_given = Units(Box([(-1, 1)] * rows.shape[1]), rows.device, torch.float64)
            ode = likely_schemes(inspected(flow._problem(rows), rows), rows)[0]
            self._engines[key] = CompiledEngine(flow, ode, as_given, Domain(), rows[:1])
        with suppress(TooStiff):
            return self._engines[key].images(as_segments(rows))[:, :-1].to(rows)
        return flow._on_tensors(rows)
