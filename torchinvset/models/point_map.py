"""Maps and fields that are written for one point, in plain Python."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base.checks import ModelError
from ..base.limits import check_limits
from ..kernels.program import Untraceable
from ..kernels.tracing import trace
from .numpy_map import NumpyMap
from .plain_python.rebinding import rebound
from .plain_python.symbols import UNDEFINED, Symbol, Unliftable, on_every_way

_COMPARED = 200  # points at which the function itself must agree with its form for batches
_OTHER_TIMES = (0.37, 11.3, 257.1)  # at which a field must be the same, unless it is forced


class _Point(np.ndarray):
    """With one axis it passes for a number, as in `math.sin(x)`."""

    def __float__(self) -> float:
        return float(self.item())


class _Shared(dict[int, str]):
    """A job works on a copy of a module. What it learns is kept, so that it warns just once."""

    def __deepcopy__(self, memory: Any) -> _Shared:
        return self


class _Pointwise(nn.Module):
    """Runs the function on symbols, which stand for whole batches, or else point by point."""

    def __init__(self, function: Callable[..., Any], args: Any) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"expected a function of one point, not {function!r}")
        if not isinstance(args, Iterable) or isinstance(args, str | dict):
            raise TypeError(f"args must be a tuple, such as ({args!r},)")
        self.function, self.args = function, tuple(args)
        #: For each number of axes: why the function cannot take symbols, or "" if it can.
        self._obstacles = _Shared()

    def extra_repr(self) -> str:
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        return name + f", args={self.args!r}"[:200] * bool(self.args)

    def _evaluate(self, times: list[Tensor], points: Tensor) -> Tensor:
        """`times` is empty for a map."""
        rows = points.reshape(-1, dim := points.shape[-1])
        if dim not in self._obstacles and len(rows):
            self._note(dim, self._obstacle(times, rows))
        if self._obstacles.get(dim) == "":
            try:
                return self._lifted(times, rows).reshape(points.shape)
            except Unliftable as reason:  # a parameter has changed, and opened another branch
                self._note(dim, str(reason))
        return self._one_by_one(times, rows).reshape(points.shape)

    def _note(self, dim: int, obstacle: str) -> None:
        self._obstacles[dim] = obstacle
        if obstacle:
            warnings.warn(
                f"{self.extra_repr()} is called for one point at a time, which is hundreds of "
                f"times slower than compiled, since {obstacle}",
                stacklevel=2,
            )

    def _lifted(self, times: list[Tensor], rows: Tensor) -> Tensor:
        def call() -> np.ndarray:
            point = np.array([*map(Symbol, rows.unbind(1))], object)
            values = rebound(self.function)(*map(Symbol, times), point, *map(rebound, self.args))
            return _flat(values, object, len(point))

        with np.errstate(all="ignore"):
            return on_every_way(call, rows)  # type: ignore[arg-type]

    def _one_by_one(self, times: list[Tensor], rows: Tensor) -> Tensor:
        clocks = [t.detach().expand(len(rows)).tolist() for t in times]

        def loop(array: np.ndarray) -> np.ndarray:
            values = np.full(array.shape, np.nan)
            for row in np.flatnonzero(np.isfinite(array).all(1)):
                check_limits()
                values[row] = self._at([clock[row] for clock in clocks], array[row])[0]
            return values

        return NumpyMap(loop)(rows)

    def _at(self, times: list[float], point: np.ndarray) -> tuple[Any, Exception | None]:
        point = point.astype(float)
        try:
            values = self.function(
                *times, point.view(_Point) if len(point) == 1 else point, *self.args
            )
        except UNDEFINED as error:
            return np.nan, error
        return _flat(values, float, len(point)), None

    @torch.no_grad()
    def _obstacle(self, times: list[Tensor], rows: Tensor) -> str:
        times, rows = [t[:_COMPARED].double() for t in times], rows[:_COMPARED].double()
        try:
            expected = self._one_by_one(times, rows)
            if 2 * len(rows) > _COMPARED and expected.isnan().all():  # no domain is so small
                error = self._at([float(t[0]) for t in times], rows[0].cpu().numpy())[1]
                if error:
                    raise error
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"{self.extra_repr()} failed on a point with {rows.shape[1]} axes, with "
                f"{type(error).__name__}: {error}. It is called as "
                f"f({'t, ' * len(times)}x, *args), where x is a NumPy vector"
            ) from error
        try:
            found = self._lifted(times, rows)
        except Unliftable as reason:
            return str(reason)
        except Exception as error:
            return f"on a batch it raises {type(error).__name__}: {error}"
        sizes = expected.nan_to_num(0, 0, 0).abs()
        same = (found - expected).abs() <= 1e-9 * (sizes + sizes.median(0).values)
        same = same.all(1) | ~(found.isfinite().all(1) | expected.isfinite().all(1))
        if not same.all():
            return "on a batch it gives other values"
        try:
            trace(
                lambda *given: [self._lifted([*given[1:]], given[0])],
                [x[:1] for x in (rows, *times)],
            )
        except Untraceable as reason:
            text = f"{self.extra_repr()} is not compiled, which makes a flow many times slower"
            warnings.warn(f"{text}, since {reason}", stacklevel=2)
        return ""


def _flat(values: Any, dtype: type, dim: int) -> np.ndarray:
    if isinstance(values, list | tuple):  # its entries may be arrays of one number
        values = [np.asarray(each, dtype).item() if np.size(each) == 1 else each for each in values]
    flat: np.ndarray = np.asarray(() if values is None else values, dtype).ravel()
    if flat.size != dim:
        returned = "None" if values is None else f"{np.size(values)} numbers"
        raise ModelError(
            f"the function returned {returned} for a point with {dim} axes. It must return one "
            "number for each axis of the box"
        )
    return flat


class PointMap(_Pointwise):
    """The map `function(x, *args)`, written for one point x, which is a NumPy vector.

    It may use `math`, NumPy, lists and `if`, and is still compiled. One that needs the actual
    values, as for an index or a `while`, is called point by point, with a warning. A point at
    which it raises an error of arithmetic or a ValueError has left.
    """

    def __init__(self, function: Callable[..., Any], *, args: Iterable[Any] = ()) -> None:
        super().__init__(function, args)

    def forward(self, points: Tensor) -> Tensor:
        return self._evaluate([], points)


class ScipyField(_Pointwise):
    """`fun(t, y, *args)`, as a `Flow` takes its field: with a time only if it is forced."""

    def forward(self, *time_and_points: Tensor) -> Tensor:
        *times, points = time_and_points
        if times:
            return self._evaluate(times, points)
        zero, first = points.new_zeros(len(points)), points.shape[-1] not in self._obstacles
        velocities = self._evaluate([zero], points)
        for time in _OTHER_TIMES if first else ():
            later = self._evaluate([zero + time], points)
            if not torch.allclose(later, velocities, rtol=1e-12, atol=0, equal_nan=True):
                self._obstacles.clear()
                raise ModelError(
                    f"{self.extra_repr()} depends on t. Pass forced=True, with the period of the "
                    "forcing as T"
                )
        return velocities
