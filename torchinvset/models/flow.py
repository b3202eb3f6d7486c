"""The flow of an ODE."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

from torch import Tensor, nn

from ..base import checks
from ..integration.integrator import integrate
from ..integration.scheme import METHODS, Problem
from .point_map import ScipyField

_LOOSEST_TOLERANCE = 1e-4  # past this the error estimate itself is unreliable
_TIME_FORMS: dict[str, Callable[[Tensor], Tensor]] = {
    "rows": lambda t: t,  # x[:, 1] + torch.cos(t)
    "column": lambda t: t[:, None],  # x + torch.cos(t)
    "scalar": lambda t: t[0],  # math.cos(t)
}

Integrator = Callable[["Integrated", Tensor], Tensor]

_integrator: ContextVar[Integrator | None] = ContextVar("integrator", default=None)


@contextmanager
def integrating_with(integrator: Integrator) -> Iterator[None]:
    """Have every Flow, however deeply it is buried in a map, hand its rows to `integrator`.

    As a decorator, it does so for one map.
    """
    token = _integrator.set(integrator)
    try:
        yield
    finally:
        _integrator.reset(token)


def euler_step(flow: Integrated, rows: Tensor) -> Tensor:
    """An integrator for checks of the field, which calls it just once."""
    ode = flow._problem(rows)
    velocities = ode.velocity(rows.new_full((len(rows),), ode.t0), ode.lifted(rows).clone())
    return rows + ode.T * (ode.section.dropped(velocities) if ode.section else velocities)


class Integrated(nn.Module):
    """A map whose images come from an integration."""

    def forward(self, points: Tensor) -> Tensor:
        rows = points.reshape(-1, points.shape[-1])
        if not len(rows):
            return points.clone()
        integrator = _integrator.get()
        ends = integrator(self, rows) if integrator else integrate(self._problem(rows), rows)
        return ends.reshape(points.shape)

    def _problem(self, points: Tensor) -> Problem:
        raise NotImplementedError

    def _key(self) -> tuple[Hashable, ...]:
        """Maps with equal keys are the same. Its field may turn out to have no hash."""
        raise NotImplementedError


class Flow(Integrated):
    """The time-T map of `field(x)`, or with `forced=True` of `field(t, x)` from time `t0`.

    With no T, each job chooses a step for its box, and an orbit must stay in that at all times.

    `x` is `(n, d)`. Every trajectory takes its own steps, so `t` is a tensor with one time for each
    row; a field that needs a single time, as with `math.cos(t)`, gets one and runs more slowly.
    The error of each step is kept below `tolerance` times the distance travelled along each axis.
    A trajectory that blows up within T gives NaN, which counts as having left. A negative T runs
    backward.

    A trajectory that turns out stiff is taken again by an implicit scheme. `method` fixes the
    choice: "explicit", "implicit", or "semilinear" where the stiff part of the field is linear.
    """

    method = "auto"  # of a Flow that was pickled without one
    _rounding, _lenient = 0.0, False  # see `Problem`

    def __init__(
        self,
        field: Callable[..., Tensor],
        T: float | None = None,
        *,
        forced: bool = False,
        t0: float = 0.0,
        tolerance: float = 1e-8,
        max_steps: int = 10_000,
        method: str = "auto",
    ) -> None:
        super().__init__()
        if not callable(field):
            raise TypeError(f"the field must be a function of an (n, d) tensor, not {field!r}")
        self.field, self.forced, self.t0 = field, forced, float(t0)
        self.T = None if T is None else float(T)
        if self.T == 0 or not math.isfinite((self.T or 0) + self.t0):
            raise ValueError(f"T must be finite and not 0, and t0 finite; got T={T}, t0={t0}")
        if forced and T is None:
            raise ValueError("a forced flow needs a T: give the period of the forcing")
        self.tolerance = checks.positive_number("tolerance", tolerance)
        if self.tolerance > _LOOSEST_TOLERANCE:
            raise ValueError(
                f"tolerance {tolerance} is too coarse: use {_LOOSEST_TOLERANCE} or less"
            )
        self.max_steps = checks.whole_number("max_steps", max_steps)
        if method not in METHODS:
            raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
        self.method = method

    @classmethod
    def from_scipy(
        cls,
        fun: Callable[..., Any],
        T: float | None = None,
        *,
        args: Iterable[Any] | None = (),
        forced: bool = False,
        **options: Any,
    ) -> Flow:
        """From `fun(t, y, *args)` for one point, as `solve_ivp` takes it; see `PointMap`.

        Unless it is `forced`, it must not depend on t. The `options` are those of `Flow`.
        """
        return cls(ScipyField(fun, () if args is None else args), T, forced=forced, **options)

    @classmethod
    def _like(
        cls, ode: Problem, T: float | None, method: str = "auto", field: Callable | None = None
    ) -> Flow:
        """A flow with the accuracy of an autonomous problem, and by default with its field."""
        field = field or (lambda x: ode.velocity(x[:, 0], x))
        flow = cls(field, T, tolerance=ode.tolerance, max_steps=ode.max_steps, method=method)
        flow._rounding = ode.rounding
        return flow

    def _with_step(self, T: float) -> Flow:
        (twin := copy.copy(self)).T = T
        return twin

    def _key(self) -> tuple[Hashable, ...]:
        return self.field, self.T, self.t0, self.tolerance, self.max_steps, self.method

    def _problem(self, points: Tensor) -> Problem:
        if self.T is None:
            raise checks.ModelError(
                "a Flow with no T is no map by itself. Pass it as it is, with a box, or give it a T"
            )
        form = self._time_form(points) if self.forced else None
        settings = (self.t0, self.T, self.tolerance, self.max_steps, self.forced)
        velocity = partial(self._velocity, form)
        return Problem(
            velocity,
            *settings,
            one_clock=form == "scalar",
            method=self.method,
            rounding=self._rounding,
            lenient=self._lenient,
        )

    def _velocity(self, form: str | None, t: Tensor, x: Tensor) -> Tensor:
        v = self.field(_TIME_FORMS[form](t), x) if form else self.field(x)
        if not isinstance(v, Tensor) or v.shape != x.shape:
            raise ValueError(
                f"the field must return a tensor with the shape of x, {tuple(x.shape)}, not "
                f"{tuple(v.shape) if isinstance(v, Tensor) else type(v).__name__}. "
                "Build it with torch.stack([...], dim=-1)"
            )
        return v

    def _time_form(self, points: Tensor) -> str:
        """The first shape of t that the field accepts. If none, the real call reports why."""
        x = points[:1].detach().repeat(points.shape[1] + 2, 1)  # not square, so shapes cannot mix
        t = x.new_full((len(x),), self.t0)
        for form in ("rows", "column"):
            with suppress(RuntimeError, TypeError, ValueError, IndexError):
                if self.field(_TIME_FORMS[form](t), x.clone()).shape == x.shape:
                    return form
        return "scalar"

    def extra_repr(self) -> str:
        forcing = f", forced=True, t0={self.t0:g}" * self.forced
        step = f"T={self.T:g}" if self.T else "T=None"
        return step + forcing + f", method={self.method!r}" * (self.method != "auto")
