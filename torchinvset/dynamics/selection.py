"""Choose how a map is run: as generated kernels if they reproduce it, and else on tensors."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..box import Box, Frame, in_cube, wrap
from ..kernels.program import Untraceable
from .adopt import Map
from .engine import Engine, linked
from .flow import Flow, integrating_with
from .generated import CompiledEngine
from .integrator import integrate
from .scheme import Problem

_MOST_FLOWS = 16  # compiled inside one map, in case it makes a new field in every call


def fastest_engine(
    f: Map, frame: Frame, samples: Tensor, dtype: torch.dtype, rounding: float
) -> tuple[Engine, str, int]:
    """The engine, words for `settings` on what it is and why, and the Flows in the map."""
    ode, flows = _flows_in(f, frame.to_user(samples).to(dtype))
    if ode:
        periodic = torch.tensor(frame.periodic, dtype=torch.long, device=frame.device)
        ode = replace(ode, box=(frame.center, frame.radius.index_fill(0, periodic, torch.inf)))
    plain = Engine(f, ode, frame, dtype)
    if frame.device.type != "cpu":
        return plain, "tensors: kernels are generated only for the CPU", flows
    try:
        if ode or not flows:
            engine: Engine = CompiledEngine(f, ode, frame, samples[:1])
            words = "compiled"
        else:
            engine = Engine(integrating_with(_CompiledFlows())(f), None, frame, dtype)
            words = "tensors around a compiled Flow: the map does more than call it"
        if _agree(plain, engine, samples, rounding):
            return engine, words, flows
        raise Untraceable("its trace gives other images than it does")
    except Untraceable as reason:
        part = "field" if flows else "map"
        return plain, f"tensors: the {part} is not compiled, since {reason}", flows


def _flows_in(f: Map, points: Tensor) -> tuple[Problem | None, int]:
    """The ODE if the map is just one Flow, and the number of Flows that it calls."""
    calls: list[tuple[Problem, Tensor, Tensor]] = []

    def stand_in(flow: Flow, rows: Tensor) -> Tensor:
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
                return ode, 1
    return None, len(calls)


def _agree(plain: Engine, engine: Engine, samples: Tensor, rounding: float) -> bool:
    links = linked(samples)
    links[:, -1] = 1 / 64  # both run the same scheme, so an ODE's first step shows as much as all
    with torch.no_grad():
        expected, found = (each.images(links)[:, :-1] for each in (plain, engine))
    near = in_cube(expected, 1.0) | in_cube(found, 1.0)
    # Far images are compared by their ratio, and only if none is near.
    compared = near if near.any() else expected.isfinite().all(1)
    apart = wrap(found - expected, plain.frame.periodic).abs() / (1 + expected.abs())
    apart = apart[compared].amax(1)
    # Rounding can make an adaptive integrator choose another step, so the worst may be larger.
    worst = 1e3 * rounding + 10 * (plain.ode.tolerance if plain.ode else 1e-8)
    return not len(apart) or bool(apart.max() < worst and apart.median() < 1e-11 + 4 * rounding)


class _CompiledFlows:
    """An integrator for the Flows inside a map, which compiles each on its first call."""

    def __init__(self) -> None:
        self._engines: dict[Any, CompiledEngine] = {}

    def __call__(self, flow: Flow, rows: Tensor) -> Tensor:
        key = (flow.field, flow.T, flow.t0, flow.tolerance, flow.max_steps, rows.shape[1])
        if torch.is_grad_enabled() or not isinstance(flow.field, Hashable):
            return integrate(flow._problem(rows), rows)
        if key not in self._engines:
            if len(self._engines) >= _MOST_FLOWS:
                return integrate(flow._problem(rows), rows)
            as_given = Frame(Box([(-1, 1)] * rows.shape[1]), rows.device, torch.float64)
            self._engines[key] = CompiledEngine(flow, flow._problem(rows), as_given, rows[:1])
        return self._engines[key].images(linked(rows))[:, :-1].to(rows)
