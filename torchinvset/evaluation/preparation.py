"""From a system and the user's options to the map that a job works with."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.box import Box
from ..models.determinism import Repeatable
from ..models.flow import Flow
from ..models.placement import placed
from ..models.units import Units
from ..models.validation import adopt, as_tensor
from .constraint import Level
from .domain import Domain
from .field import Field
from .inner_map import InnerMap, samples_of
from .periodic_axes import with_its_wraps
from .timestep import natural_step

RowFunction = Callable[[Tensor], Any]


class Model(NamedTuple):
    f: InnerMap
    #: What was chosen on the user's behalf.
    settings: dict[str, Any]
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
    shorter: int = 1,
) -> Model:
    """With `find_wraps`, the axes that the map wraps by itself become periodic.

    A `roaming` flow may leave the box between its samples, even if it has no T. A flow with none
    gets one that is so many times `shorter` than usual.
    """
    units, host = Units(box, device, dtype), Units(box, torch.device("cpu"), dtype)
    domain = Domain()
    f, domain.at_all_times = with_step(f, host)
    f = f._with_step(f.T / shorter) if domain.at_all_times and shorter > 1 else f
    domain.at_all_times &= not roaming
    settings = {"T": f.T} if isinstance(f, Flow) else {}
    points, level = host.to_user(samples_of(host)), None
    barriers: list[Callable[[Tensor], Tensor]] = []
    if avoid is not None:
        domain.avoid_between = avoided_by(avoid, host, points)
        barriers.append(domain.avoid_between)
    if constraint is not None:
        wide = Units(box, host.device, torch.float64)
        level = Level(_values(constraint, points.double()), wide, samples_of(wide))
        level.check_conserved(free := InnerMap(f, host))
        f = level.attracting(free, adopt(f, points)[0])
        barriers.append(level.stuck)
    if barriers:
        domain.avoid = lambda inner: torch.stack([each(inner) for each in barriers]).any(0)
    inner = InnerMap(f, units, domain)
    if barriers and inner.integrates and "not compiled" in inner.path:
        warnings.warn(
            f"with avoid= or constraint=, this flow runs many times slower, on {inner.path}. "
            "Write those functions and the field in torch",
            stacklevel=3,
        )
    if find_wraps and (wider := with_its_wraps(inner)) != box:
        return model(f, wider, device, dtype, avoid=avoid)
    return Model(inner, settings, level)


def with_step(f: Any, units: Units) -> tuple[Any, bool]:
    """The system, with a T if it is a flow that lacks one; and whether it was."""
    if type(f) is Flow and not f.forced:
        f = _within_its_noise(f, units.on("cpu"))
    if isinstance(f, Flow) and f.T is None:
        return f._with_step(natural_step(f, units.on("cpu"))), True
    return f, False


def _within_its_noise(flow: Flow, units: Units) -> Flow:
    """A field that takes float64 but computes in float32 could never meet a fine tolerance."""
    field = Field(flow, units)
    if field.noise > max(flow.tolerance / 4, 1e4 * field.rounding):
        (flow := copy.copy(flow)).tolerance = min(100 * field.noise, 1e-4)
        flow._rounding = torch.finfo(torch.float32).eps
    return flow


def avoided_by(avoid: RowFunction, units: Units, points: Tensor) -> Callable[[Tensor], Tensor]:
    """A test of inner points."""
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


def _values(constraint: RowFunction, points: Tensor) -> Callable[[Tensor], Tensor]:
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
    """The function for tensors, though it be written for float32 or NumPy; and its values here."""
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
