"""Choose how a map is run: as generated kernels if they reproduce it, and else on tensors."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.cube import in_cube, wrap
from ..integration.integrator import SMALL_JACOBIAN, integrate
from ..integration.scheme import Problem, TooStiff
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

_ROUGH = 1e-3  # a tolerance
_MEASURED, _SETTLING = 24, 5  # samples whose cost is taken, and the step at which
_MOST_FLOWS = 16  # compiled inside one map, in case it makes a new field in every call


class Choice(NamedTuple):
    engine: Engine
    #: For `settings`: what the engine is, and why.
    words: str
    #: The operations and Python's turns for one typical image.
    operations: float
    turns: float


class Engines:
    """The ways to run a map. `samples` are points of the cube."""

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
        if self._ode and not self._ode.section:
            periodic = torch.tensor(units.periodic, dtype=torch.long, device=units.device)
            box = (units.center, units.radius.index_fill(0, periodic, torch.inf))
            self._ode = replace(self._ode, box=box)
        #: Whether the scheme is ours to choose.
        self.automatic = bool(self._ode and self._ode.method == "auto")

    def fastest(self) -> Choice:
        if not self._ode:
            return self._choice(None)
        choices, schemes = [], likely_schemes(self._ode, self._points)
        for ode in schemes:
            try:
                choices.append(self._choice(ode))
            except TooStiff:
                if not self.automatic or ode.method == "implicit":
                    raise
        # The first copes better with a field that jumps, so it wins a near tie.
        costs = [_cost(choice) * (1 + place / 4) for place, choice in enumerate(choices)]
        return choices[costs.index(min(costs))] if choices else self.implicit()

    def rough(self, exact: Choice) -> Choice:
        """For the Jacobians of Newton's method, which need few digits, if that saves much."""
        ode, choices = exact.engine.ode, [exact]
        if ode and ode.tolerance < _ROUGH and not ode.section:  # it could take another crossing
            loose = replace(ode, tolerance=_ROUGH)
            other = "semilinear" if ode.linear else ode.method
            with suppress(TooStiff):
                choices.append(self._choice(loose.by(other, self._points)))
        return choices[-1] if 2 * _cost(choices[-1]) < _cost(exact) else exact

    def implicit(self) -> Choice:
        return self._choice(self._ode and self._ode.by("implicit", self._points))

    @torch.no_grad()
    def _choice(self, ode: Problem | None) -> Choice:
        engine, words = self._compiled(Engine(self._f, ode, self._units, self._domain, self._dtype))
        if ode and ode.method != "explicit":
            words += f", with the {ode.method} scheme"
        # The first steps take the samples nearer to where orbits are, and are not typical.
        images = self._samples[:_MEASURED]
        for _ in range(_SETTLING if ode else 1):
            points, operations, turns = images, engine.operations, engine.turns
            images = engine.images(as_segments(points))[:, :-1]
            if not len(images := images[in_cube(images)]):
                break
        return Choice(
            engine, words, (engine.operations - operations) / len(points), engine.turns - turns
        )

    def _compiled(self, plain: Engine) -> tuple[Engine, str]:
        f, units = self._f, self._units
        try:
            if plain.ode or not self.flows:
                engine: Engine = CompiledEngine(
                    f, plain.ode, units, self._domain, self._samples[:1]
                )
                words = "compiled"
            else:
                engine = Engine(
                    integrating_with(_CompiledFlows())(f), None, units, self._domain, self._dtype
                )
                words = "tensors around a compiled Flow: the map does more than call it"
            segments = trial_segments(plain, self._samples)
            expected, found = (each.images(segments)[:, :-1] for each in (plain, engine))
            if same_images(plain, expected, found, self._rounding):
                return engine, words
            raise Untraceable("its trace gives other images than it does")
        except Untraceable as reason:
            part = "field" if self.flows else "map"
            return plain, f"tensors: the {part} is not compiled, since {reason}"


def _cost(choice: Choice) -> float:
    """Of a batch of a hundred points. A turn of Python's is worth millions of operations."""
    return 100 * choice.operations + 5e6 * choice.turns


def flows_in(f: Map, points: Tensor) -> tuple[Problem | None, int]:
    """The ODE if the map is just one Flow, and the number of Flows that it calls."""
    calls: list[tuple[Problem, Tensor, Tensor]] = []

    def stand_in(flow: Integrated, rows: Tensor) -> Tensor:
        # Values that nothing else would leave as they are: some far outside any box, one undefined.
        ends = rows.flip(0) * torch.logspace(-9, 9, len(rows), device=rows.device).to(rows)[:, None]
        ends[::2], ends[0] = -ends[::2], torch.nan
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
    """To compare engines on. A flow's are short, since its first steps show as much as all."""
    segments = as_segments(samples)
    if plain.ode and plain.ode.section:
        return segments[:_MEASURED]
    if plain.ode:
        ode, units = plain.ode, plain.units
        segments = segments[: len(segments) * SMALL_JACOBIAN // units.dim + 4]
        points = units.to_user(segments[:, :-1]).to(plain.dtype)
        velocities = ode.velocity(points.new_full((len(points),), ode.t0), points.clone()).detach()
        speeds = (ode.T * velocities / units.radius).abs().amax(1).nan_to_num(1.0)
        segments[:, -1] = 1 / (64 * speeds).clamp(min=max(64.0, explicit_steps(ode, points)))
    return segments


def same_images(plain: Engine, expected: Tensor, found: Tensor, rounding: float) -> bool:
    # A trace computes in float64 what a field may compute in float32.
    rounding = max(rounding, plain.ode.rounding if plain.ode else 0.0)
    near = in_cube(expected, 1.0) | in_cube(found, 1.0)
    # Far images are compared by their ratio, and only if none is near.
    compared = near if near.any() else expected.isfinite().all(1)
    apart = wrap(found - expected, plain.units.periodic).abs() / (1 + expected.abs())
    apart = apart[compared].amax(1)
    # Rounding can make an adaptive integrator choose another step, so the worst may be larger.
    worst = 1e3 * rounding + 10 * (plain.ode.tolerance if plain.ode else 1e-8)
    return not len(apart) or bool(apart.max() < worst and apart.median() < 1e-11 + 4 * rounding)


class _CompiledFlows:
    """An integrator for the Flows inside a map, which compiles each on its first call."""

    def __init__(self) -> None:
        self._engines: dict[Any, CompiledEngine] = {}

    def __call__(self, flow: Integrated, rows: Tensor) -> Tensor:
        key = (*flow._key(), rows.shape[1])
        if torch.is_grad_enabled() or not isinstance(key[0], Hashable):
            return integrate(flow._problem(rows), rows)
        if key not in self._engines:
            if len(self._engines) >= _MOST_FLOWS:
                return integrate(flow._problem(rows), rows)
            as_given = Units(Box([(-1, 1)] * rows.shape[1]), rows.device, torch.float64)
            ode = likely_schemes(flow._problem(rows), rows)[0]
            self._engines[key] = CompiledEngine(flow, ode, as_given, Domain(), rows[:1])
        with suppress(TooStiff):
            return self._engines[key].images(as_segments(rows))[:, :-1].to(rows)
        return integrate(flow._problem(rows), rows)
