"""From a system and the user's options to the map that a job works with.

This is where a flow with no T gets one, and where `avoid=` and `constraint=` are checked and built
into the map.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.box import Box
from ..models.determinism import Repeatable
from ..models.flow import LOOSEST_TOLERANCE, Flow
from ..models.placement import placed
from ..models.units import Units
from ..models.validation import adopt, as_tensor
from .constraint import Level
from .domain import Domain
from .field import Field
from .inner_map import InnerMap, samples_of
from .periodic_axes import with_its_wraps
from .timestep import natural_step

#: A field is too noisy for its flow if the tolerance is less than this many times its noise.
_LEAST_NOISES_IN_TOLERANCE = 4
#: The noise must also be this many times the field's rounding, which points to float32 inside it.
_ROUNDINGS_IN_SINGLE_PRECISION = 1e4
#: Such a flow gets a tolerance of this many times the noise, which its steps can meet.
_NOISES_IN_NEW_TOLERANCE = 100

#: A user's function of `(n, d)` points that gives a value for each, as `avoid` does.
RowFunction = Callable[[Tensor], Any]


class Model(NamedTuple):
    """A system that is ready for a job."""

    f: InnerMap
    #: What was chosen on the user's behalf.
    settings: dict[str, Any]
    #: The level of the conserved quantity, if there is a constraint.
    level: Level | None


def model(
    f: Any,
    box: Box,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
    *,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    find_wraps: bool = False,
    roaming: bool = False,
    shortening: int = 1,
    has_parameter: bool = False,
) -> Model:
    """Check the system f and the options, and make the map in inner coordinates.

    Orbits may not meet the points that `avoid` marks, and are drawn to where `constraint` is 0.
    With `find_wraps`, the axes that the map wraps by itself become periodic.

    A flow with no T is given one, which is `shortening` times less than usual. Its trajectories
    must then stay in the box at all times, unless it is `roaming`. `has_parameter` says that f is
    the extended system of a `Family`.
    """
    units, host = Units(box, device, dtype), Units(box, torch.device("cpu"), dtype)
    given = f
    f, step_was_chosen = with_step(f, host)
    if step_was_chosen and shortening > 1:
        f = f._with_step(f.T / shortening)
    domain = Domain(at_all_times=step_was_chosen and not roaming)
    settings: dict[str, Any] = {"T": f.T} if isinstance(f, Flow) else {}
    points, level = host.to_user(samples_of(host)), None
    barriers: list[Callable[[Tensor], Tensor]] = []
    if avoid is not None:
        domain.avoid_between = avoided_by(avoid, host, points)
        barriers.append(domain.avoid_between)
    if constraint is not None:
        in_float64 = Units(box, host.device, torch.float64)
        checked = _checked_constraint(constraint, points.double())
        level = Level(checked, in_float64, samples_of(in_float64), has_parameter)
        unconstrained = InnerMap(f, host)
        level.check_conserved(unconstrained)
        f = level.attracting(unconstrained, adopt(f, points)[0])
        barriers.append(level.stuck)
    if barriers:
        domain.avoid = lambda inner: torch.stack([each(inner) for each in barriers]).any(0)
    inner = InnerMap(f, units, domain)
    if inner.ode:
        settings |= inner.ode.settings
    if level and not has_parameter:
        inner.level, inner.unconstrained = level, unconstrained
    if barriers and inner.integrates and "not compiled" in inner.engine_description:
        warnings.warn(
            f"with avoid= or constraint=, this flow runs many times slower, on "
            f"{inner.engine_description}. Write those functions and the field in torch",
            stacklevel=3,
        )
    if find_wraps:
        wrapped_box = with_its_wraps(inner)
        if wrapped_box != box:
            options: dict[str, Any] = {"avoid": avoid, "constraint": constraint}
            return model(given, wrapped_box, device, dtype, has_parameter=has_parameter, **options)
    return Model(inner, settings, level)


def with_step(f: Any, units: Units) -> tuple[Any, bool]:
    """The system, with a T if it is a flow that had none, and whether a T had to be chosen."""
    if type(f) is Flow and not f.forced:
        f = _within_its_noise(f, units.on("cpu"))
    if isinstance(f, Flow) and f.T is None:
        return f._with_step(natural_step(f, units.on("cpu"))), True
    return f, False


def _within_its_noise(flow: Flow, units: Units) -> Flow:
    """The flow, or a copy with a looser tolerance if its field is too noisy for the given one.

    A field that takes float64 but computes in float32 could never meet a fine tolerance.
    """
    field = Field(flow, units, raw=True)
    harmless_noise = max(
        flow.tolerance / _LEAST_NOISES_IN_TOLERANCE,
        _ROUNDINGS_IN_SINGLE_PRECISION * field.rounding,
    )
    if field.noise > harmless_noise:
        flow = copy.copy(flow)
        flow.tolerance = min(_NOISES_IN_NEW_TOLERANCE * field.noise, LOOSEST_TOLERANCE)
        flow._rounding = torch.finfo(torch.float32).eps
    return flow


def avoided_by(avoid: RowFunction, units: Units, points: Tensor) -> Callable[[Tensor], Tensor]:
    """The user's `avoid` as a test of inner points, once it is checked on the box's `points`."""
    test, found = _on_rows("avoid", avoid, points)
    if found.dtype not in (torch.bool, torch.uint8) or found.shape != points.shape[:1]:
        raise ValueError(
            f"avoid must return one boolean for each point, as `(x - centre).norm(dim=-1) < r` "
            f"does, not {found.dtype} of shape {tuple(found.shape)} for {len(points)} points"
        )
    test = Repeatable(test, points, "avoid")

    def avoided(inner: Tensor) -> Tensor:
        return test(torch.addcmul(units.center.to(inner), inner, units.radius.to(inner))).bool()

    return avoided


def _checked_constraint(constraint: RowFunction, points: Tensor) -> Callable[[Tensor], Tensor]:
    """The user's constraint as a function to `(n, k)` values, once it is checked on `points`."""
    values, found = _on_rows("constraint", constraint, points)
    count, dim = points.shape
    if not found.is_floating_point() or found.shape[:1] != (count,) or found.numel() >= count * dim:
        raise ValueError(
            f"constraint must return (n,) or (n, k) numbers with k below the {dim} axes, such as "
            f"`energy(x) - 0.25`, not {found.dtype} of shape {tuple(found.shape)} for n = {count}"
        )
    values = Repeatable(values, points, "constraint")
    return lambda rows: values(rows).reshape(len(rows), found.numel() // count).to(rows)


def _on_rows(name: str, function: Any, points: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A form of the user's function that takes tensors, and its values at the `points`.

    The function is tried on tensors of the points' dtype, on float32 and on NumPy arrays, in that
    order. `name` is the argument that it was given as, for the error if none works.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of (n, d) points, not {function!r}")
    failure: Exception | None = None
    forms: list[Callable[[Tensor], Any]] = [
        lambda x: x.to(points.dtype, copy=True),
        lambda x: x.float(),
        lambda x: x.detach().cpu().numpy().copy(),
    ]
    for form in forms:

        def on_tensors(rows: Tensor, form: Callable[[Tensor], Any] = form) -> Tensor:
            found = (placed(function, rows) if rows.is_cuda else function)(form(rows))
            return as_tensor(found).to(rows.device)

        try:
            with torch.no_grad():
                return on_tensors, on_tensors(points)
        except Exception as error:
            failure = failure or error
    raise ValueError(
        f"{name} failed on a {tuple(points.shape)} batch of points from the box, with "
        f"{type(failure).__name__}: {failure}. It must take all the rows at once: write x[:, 0] "
        "for an axis, and give sums and norms dim=-1"
    ) from failure
