"""The flow of an ODE as a map, and the hook by which the library takes over its integration.

A user's map may call a `Flow` anywhere inside it. `integrating_with` lets the library find such
calls, compile them, or replace them by something cheap, without knowing the map's code.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from ..base import checks
from ..integration.adaptive_step import METHODS, Problem
from ..integration.inspection import inspected
from ..integration.integrator import integrate
from .point_map import ScipyField

#: The coarsest tolerance that a flow may have. Past it the error estimate itself is unreliable.
LOOSEST_TOLERANCE = 1e-4
#: A flow with a finer tolerance takes shorter steps, so it may take this many times as many.
_FINE_STEP_ALLOWANCE = 10
#: The forms in which a forced field may want its `(n,)` times, each with an expression that needs
#: that form.
_TIME_FORMS: dict[str, Callable[[Tensor], Tensor]] = {
    "rows": lambda t: t,  # x[:, 1] + torch.cos(t)
    "column": lambda t: t[:, None],  # x + torch.cos(t)
    "scalar": lambda t: t[0],  # math.cos(t)
}

#: Takes a map and `(n, d)` points to their images, in place of the usual integration.
Integrator = Callable[["Integrated", Tensor], Tensor]

_integrator: ContextVar[Integrator | None] = ContextVar("integrator", default=None)


@contextmanager
def integrating_with(integrator: Integrator) -> Iterator[None]:
    """Have every Flow, however deeply it is buried in a map, hand its rows to `integrator`.

    This holds inside a `with` block. Used as a decorator, it holds during each call of a function.
    """
    token = _integrator.set(integrator)
    try:
        yield
    finally:
        _integrator.reset(token)


def euler_step(flow: Integrated, rows: Tensor) -> Tensor:
    """An `Integrator` that takes one Euler step, so that a check of the field calls it once."""
    ode = flow._problem(rows)
    velocities = ode.velocity(rows.new_full((len(rows),), ode.t0), ode.lifted(rows).clone())
    return rows + ode.T * (ode.section.dropped(velocities) if ode.section else velocities)


class Integrated(nn.Module):
    """A map whose images come from an integration: the base of `Flow` and `PoincareMap`."""

    #: Whether an earlier call has seen no switch in the field's code, which saves tracing it again.
    _is_smooth = False

    def forward(self, points: Tensor) -> Tensor:
        """Integrate from each point to its image. Calling the map calls this method.

        Parameters
        ----------
        points : Tensor, shape (..., d)
            The starts of the trajectories.

        Returns
        -------
        Tensor, shape (..., d)
            The images, with NaN for each point that has none.
        """
        rows = points.reshape(-1, points.shape[-1])
        if not len(rows):
            return points.clone()
        integrator = _integrator.get()
        ends = integrator(self, rows) if integrator else self._on_tensors(rows)
        return ends.reshape(points.shape)

    def _on_tensors(self, rows: Tensor) -> Tensor:
        """The images of `(n, d)` points, by the integration loop on tensors."""
        ode = inspected(replace(self._problem(rows), is_smooth=self._is_smooth), rows)
        was_skipped, self._is_smooth = self._is_smooth, ode.is_smooth
        ends = integrate(ode, rows)
        if was_skipped and ends.isnan().any():  # These points may reach the zero of a root.
            ode = inspected(self._problem(rows), rows)
            return integrate(ode, rows) if ode.switching else ends
        return ends

    def _problem(self, points: Tensor) -> Problem:
        """The ODE to integrate from `(n, d)` points like these."""
        raise NotImplementedError

    def _key(self) -> tuple[Hashable, ...]:
        """A tuple that identifies the map. Its first entry, the field, may have no hash."""
        raise NotImplementedError


class Flow(Integrated):
    """The time-T map of the ODE ẋ = field(x), or of the forced ODE ẋ = field(t, x).

    Every trajectory takes its own adaptive steps, so a point's image does not depend on the rest of
    the batch. A trajectory that blows up within T gives NaN, which counts as having left the box.
    Where the field jumps, a trajectory crosses or slides along the jump by Filippov's convention.

    Parameters
    ----------
    field : callable
        Takes an `(n, d)` tensor x to the `(n, d)` velocities. If `forced`, it is called as
        `field(t, x)`, where t is a tensor with one time for each row. A field that needs a single
        time, as with `math.cos(t)`, gets one and runs more slowly.
    T : float, optional
        The time of one step of the map. A negative T runs backward. With no T, each job chooses a
        step for its box, and an orbit must stay in the box at all times, not only after each step.
        Such a flow cannot be called by itself.
    forced : bool, default False
        Whether the field depends on time. T must then be given, as the period of the forcing.
    t0 : float, default 0.0
        The time at which each step of a forced flow starts.
    tolerance : float, default 1e-8
        The error of each integration step is kept below this times the distance travelled along
        each axis. It must be 1e-4 or less.
    max_steps : int, default 10_000
        The most integration steps, rejected ones included, that a trajectory may take to reach T.
        One that needs more raises a `RuntimeError`, unless it is blowing up.
    max_step : float, default inf
        The longest integration step, in the field's unit of time, as in SciPy's `solve_ivp`. It
        keeps a step from passing over a narrow feature of the field.
    method : {"auto", "explicit", "implicit", "semilinear"}, default "auto"
        The integration scheme. "explicit" is Dormand and Prince's method of order 8, and "implicit"
        is the extrapolated linearly implicit Euler method. "semilinear" is the latter with one
        constant Jacobian, for a field whose stiff part is linear. With "auto", a trajectory that
        turns out stiff is taken again by one of those two.

    Raises
    ------
    TypeError
        If the field is not callable.
    ValueError
        If T is 0 or not finite, if a forced flow has no T, or if another option is out of range.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> decay = tis.Flow(lambda x: -x, T=1.0)
    >>> round(decay(torch.ones(1, 1, dtype=torch.float64)).item(), 6)
    0.367879
    """

    # These defaults serve a Flow that was pickled without them.
    method = "auto"
    max_step = math.inf
    # Only the library sets these. See the fields of `Problem` with the same names.
    _rounding = 0.0
    _lenient = False
    _checks_tangents = False
    _has_parameter = False

    def __init__(
        self,
        field: Callable[..., Tensor],
        T: float | None = None,
        *,
        forced: bool = False,
        t0: float = 0.0,
        tolerance: float = 1e-8,
        max_steps: int = 10_000,
        max_step: float = math.inf,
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
        if self.tolerance > LOOSEST_TOLERANCE:
            raise ValueError(
                f"tolerance {tolerance} is too coarse: use {LOOSEST_TOLERANCE} or less"
            )
        self.max_steps = checks.whole_number("max_steps", max_steps)
        if max_step != math.inf:
            self.max_step = checks.positive_number("max_step", max_step)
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
        """Make a flow from a field that is written for SciPy's `solve_ivp`.

        The function may use `math`, NumPy, lists and `if`, and is still compiled. See `PointMap`
        for the limits of that.

        Parameters
        ----------
        fun : callable
            `fun(t, y, *args)` returns the d velocities at one point y, which is a NumPy vector.
        T : float, optional
            The time of one step of the map, as for `Flow`.
        args : iterable or None, default ()
            Further arguments of `fun`.
        forced : bool, default False
            Whether `fun` depends on t. If it does so without `forced`, its first use raises a
            `ValueError`.
        **options
            The other options of `Flow`: `t0`, `tolerance`, `max_steps`, `max_step` and `method`.

        Returns
        -------
        Flow
            The time-T map of the field.

        Examples
        --------
        >>> import torchinvset as tis
        >>> import torch
        >>> decay = tis.Flow.from_scipy(lambda t, y, rate: [-rate * y[0]], T=1.0, args=(2.0,))
        >>> round(decay(torch.ones(1, 1, dtype=torch.float64)).item(), 6)
        0.135335
        """
        return cls(ScipyField(fun, () if args is None else args), T, forced=forced, **options)

    @classmethod
    def _like(
        cls, ode: Problem, T: float | None, method: str = "auto", field: Callable | None = None
    ) -> Flow:
        """A flow with the accuracy of an autonomous problem, and by default with its field."""
        field = field or (lambda x: ode.velocity(x[:, 0], x))
        flow = cls(field, T, tolerance=ode.tolerance, max_steps=ode.max_steps, method=method)
        flow._rounding, flow._checks_tangents = ode.rounding, ode.checks_tangents
        flow._has_parameter, flow.max_step = ode.has_parameter, ode.max_step
        return flow

    def _with_step(self, T: float) -> Flow:
        """A shallow copy of this flow with another T."""
        flow = copy.copy(self)
        flow.T = T
        return flow

    def _finer(self, tolerance: float) -> Flow:
        """A shallow copy of this flow with this tolerance, unless its own is stricter."""
        flow = copy.copy(self)
        flow.tolerance = min(self.tolerance, tolerance)
        flow.max_steps = _FINE_STEP_ALLOWANCE * self.max_steps
        return flow

    def _key(self) -> tuple[Hashable, ...]:
        accuracy = self.tolerance, self.max_steps, self.max_step, self.method
        return self.field, self.forced, self.T, self.t0, *accuracy

    def _problem(self, points: Tensor) -> Problem:
        if self.T is None:
            raise checks.ModelError(
                "a Flow with no T is no map by itself. Pass it as it is, with a box, or give it a T"
            )
        form = self._time_form(points) if self.forced else None
        return Problem(
            velocity=partial(self._velocity, form),
            t0=self.t0,
            T=self.T,
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            forced=self.forced,
            one_clock=form == "scalar",
            method=self.method,
            rounding=self._rounding,
            lenient=self._lenient,
            checks_tangents=self._checks_tangents,
            has_parameter=self._has_parameter,
            max_step=self.max_step,
        )

    def _velocity(self, form: str | None, t: Tensor, x: Tensor) -> Tensor:
        """Call the field, with t in this `form` if it is forced, and check the result's shape."""
        v = self.field(_TIME_FORMS[form](t), x) if form else self.field(x)
        if not isinstance(v, Tensor) or v.shape != x.shape:
            raise ValueError(
                f"the field must return a tensor with the shape of x, {tuple(x.shape)}, not "
                f"{tuple(v.shape) if isinstance(v, Tensor) else type(v).__name__}. "
                "Build it with torch.stack([...], dim=-1)"
            )
        return v

    def _time_form(self, points: Tensor) -> str:
        """The first of `_TIME_FORMS` that the field accepts.

        If it accepts none, the answer is "scalar", and the real call then reports the error.
        """
        # With d + 2 rows the batch is not square, so t cannot broadcast along the wrong axis.
        x = points[:1].detach().repeat(points.shape[1] + 2, 1)
        t = x.new_full((len(x),), self.t0)
        for form in ("rows", "column"):
            with suppress(RuntimeError, TypeError, ValueError, IndexError):
                if self.field(_TIME_FORMS[form](t), x.clone()).shape == x.shape:
                    return form
        return "scalar"

    def extra_repr(self) -> str:
        """The settings that `repr` shows."""
        text = f"T={self.T:g}" if self.T else "T=None"
        if self.forced:
            text += f", forced=True, t0={self.t0:g}"
        if self.max_step != math.inf:
            text += f", max_step={self.max_step:g}"
        if self.method != "auto":
            text += f", method={self.method!r}"
        return text
