"""Maps and fields that are written for one point, in plain Python.

Calling such a function for each point is hundreds of times slower than a kernel. So it is *lifted*:
it is run on symbols that stand for whole columns of a batch (see `plain_python`), which turns it
into tensor operations that can be traced. The lifted form is used only if it gives the same values
as the function itself. Otherwise the function is called point by point, with a warning.
That is decided afresh for each run, since the function's parameters may have changed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..base.checks import ModelError
from ..base.limits import check_limits
from ..kernels.program import Untraceable
from ..kernels.tracing import is_tracing, trace
from .numpy_map import NumpyMap
from .plain_python.rebinding import rebound
from .plain_python.symbols import (
    UNDEFINED,
    Symbol,
    Unliftable,
    noticing_refusals,
    on_every_path,
    symbol_array,
)
from .time_dependence import depends_on_time

#: The most points at which the lifted form is compared with the function itself. Each costs a call
#: in Python.
_COMPARED = 200
#: A new run repeats the comparison at its first batch of at least this many points, which are its
#: samples of the box. A smaller batch would show less than the last comparison did.
_FEWEST_COMPARED = 100
#: The values may differ by this share, which leaves room for the rounding of torch and NumPy.
_LIFTING_TOLERANCE = 1e-9
#: A function that is undefined at every point of a batch with more rows than this is taken to be
#: faulty, since no real domain is so small a part of the box.
_MOST_UNDEFINED = 100
#: The most characters that a function's `args` take up in a message.
_LONGEST_ARGS_TEXT = 200


class _Point(np.ndarray):
    """A point with one axis that also passes for a number, as in `math.sin(x)`."""

    def __float__(self) -> float:
        return float(self.item())


class _Shared(dict[int, str]):
    """A dictionary that a deep copy shares with the original.

    A job works on a copy of a module. What the job learns is thus kept, and a warning comes once.
    """

    #: A token for the latest run, and the token of the run that the entries belong to.
    latest_run: ClassVar[object] = None
    run: object = None
    #: The last warning, which a later run does not repeat.
    warning = ""

    def __deepcopy__(self, memory: Any) -> _Shared:
        return self


def begin_run() -> None:
    """Have every wrapper of plain Python check its function again, at its next use."""
    _Shared.latest_run = object()


class _Pointwise(nn.Module):
    """A function of one point that takes batches: lifted if it can be, and else point by point."""

    def __init__(self, function: Callable[..., Any], args: Any) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"expected a function of one point, not {function!r}")
        if not isinstance(args, Iterable) or isinstance(args, str | dict):
            raise TypeError(f"args must be a tuple, such as ({args!r},)")
        self.function, self.args = function, tuple(args)
        #: For each number of axes that has been tried: why the function cannot be lifted, or "" if
        #: it can.
        self._obstacles = _Shared()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call `forward`, after forgetting what an earlier run has learnt."""
        known = self._obstacles
        is_stale = known.run is not known.latest_run and not is_tracing()
        if is_stale and arguments and np.prod(np.shape(arguments[-1])[:-1]) >= _FEWEST_COMPARED:
            known.clear()
            known.run = known.latest_run
        return super().__call__(*arguments, **keywords)

    def extra_repr(self) -> str:
        """The function's name and its arguments, for `repr` and for messages."""
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        if not self.args:
            return name
        return name + f", args={self.args!r}"[:_LONGEST_ARGS_TEXT]

    def _evaluate(self, times: list[Tensor], points: Tensor) -> Tensor:
        """The values at `(..., d)` points. `times` holds one tensor for a field, none for a map."""
        dim = points.shape[-1]
        rows = points.reshape(-1, dim)
        if dim not in self._obstacles and len(rows):
            self._note(dim, self._obstacle(times, rows))
        if self._obstacles.get(dim) == "":
            try:
                return self._lifted(times, rows).reshape(points.shape)
            except Unliftable as reason:  # a parameter has changed, and opened another branch
                self._note(dim, str(reason))
        return self._one_by_one(times, rows).reshape(points.shape)

    def _note(self, dim: int, obstacle: str) -> None:
        """Record whether the function can be lifted for `dim` axes, and warn if it cannot."""
        self._obstacles[dim] = obstacle
        if obstacle:
            self._warn(
                "is called for one point at a time, which is hundreds of times slower than "
                f"compiled, since {obstacle}"
            )

    def _warn(self, text: str) -> None:
        """Warn with the function's name and then this text, unless that was the last warning."""
        if text != self._obstacles.warning:
            warnings.warn(f"{self.extra_repr()} {text}", stacklevel=3)
            self._obstacles.warning = text

    def _lifted(self, times: list[Tensor], rows: Tensor) -> Tensor:
        """The `(n, d)` values from a run on symbols. Raises `Unliftable` if there can be none."""

        def call() -> np.ndarray:
            point = symbol_array([*map(Symbol, rows.unbind(1))])
            clocks = (Symbol(t, float) for t in times)
            values = rebound(self.function)(*clocks, point, *map(rebound, self.args))
            return _flat(values, object, len(point))

        with np.errstate(all="ignore"):
            return on_every_path(call, rows)  # type: ignore[arg-type]

    def _one_by_one(self, times: list[Tensor], rows: Tensor) -> Tensor:
        """The `(n, d)` values from one call for each row. A row that is not finite gives NaN."""
        clocks = [t.detach().expand(len(rows)).tolist() for t in times]

        def loop(array: np.ndarray) -> np.ndarray:
            values = np.full(array.shape, np.nan)
            for row in np.flatnonzero(np.isfinite(array).all(1)):
                check_limits()
                values[row] = self._at([clock[row] for clock in clocks], array[row])[0]
            return values

        return NumpyMap(loop)(rows)

    def _at(self, times: list[float], point: np.ndarray) -> tuple[Any, Exception | None]:
        """The value at one point and None, or NaN and the error that says it is undefined there."""
        point = point.astype(float)
        argument = point.view(_Point) if len(point) == 1 else point
        try:
            values = self.function(*times, argument, *self.args)
        except UNDEFINED as error:
            return np.nan, error
        return _flat(values, float, len(point)), None

    @torch.no_grad()
    def _obstacle(self, times: list[Tensor], rows: Tensor) -> str:
        """Why the function cannot be lifted, judged on the first rows, or "" if it can.

        Warns if the lifted form is right but cannot be compiled.
        """
        times = [t[:_COMPARED].double() for t in times]
        rows = rows[:_COMPARED].double()
        expected = self._reference_values(times, rows)
        try:
            with noticing_refusals():
                found = self._lifted(times, rows)
        except Unliftable as reason:
            return str(reason)
        except Exception as error:
            return f"on a batch it raises {type(error).__name__}: {error}"
        sizes = expected.nan_to_num(0, 0, 0).abs()
        close = (found - expected).abs() <= _LIFTING_TOLERANCE * (sizes + sizes.median(0).values)
        both_undefined = ~(found.isfinite().all(1) | expected.isfinite().all(1))
        if not (close.all(1) | both_undefined).all():
            return "on a batch it gives other values"
        example = [x[:1] for x in (rows, *times)]
        try:
            trace(lambda point, *time: [self._lifted(list(time), point)], example)
        except Untraceable as reason:
            self._warn(f"is not compiled, which makes a flow many times slower, since {reason}")
        return ""

    def _reference_values(self, times: list[Tensor], rows: Tensor) -> Tensor:
        """The function's own `(n, d)` values. Raises ModelError if the function is faulty."""
        try:
            values = self._one_by_one(times, rows)
            if len(rows) > _MOST_UNDEFINED and values.isnan().all():
                _, error = self._at([float(t[0]) for t in times], rows[0].cpu().numpy())
                if error:
                    raise error
        except ModelError:
            raise
        except Exception as error:
            call = "f(t, x, *args)" if times else "f(x, *args)"
            raise ModelError(
                f"{self.extra_repr()} failed on a point with {rows.shape[1]} axes, with "
                f"{type(error).__name__}: {error}. It is called as {call}, where x is a NumPy "
                "vector"
            ) from error
        return values


def _flat(values: Any, dtype: type, dim: int) -> np.ndarray:
    """What the function returned, as a `(dim,)` array. Raises ModelError for another size."""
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
    """A map that is written for one point, in plain Python.

    The function may use `math`, NumPy, lists, `if` and `try`, and is still compiled. If it needs
    the actual value of a coordinate, as for an index, a key of a dict or a `while` loop, it is
    called point by point, which is hundreds of times slower, and a warning says why.

    Parameters
    ----------
    function : callable
        `function(x, *args)` returns the d coordinates of the image of x, which is a NumPy vector. A
        point at which it raises an `ArithmeticError`, a `ValueError` or an `AssertionError` has no
        image, and counts as having left the box.
    args : iterable, default ()
        Further arguments of `function`.

    Raises
    ------
    TypeError
        If `function` is not callable, or `args` is not a sequence of arguments.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> def tent(x, slope):
    ...     return [slope * x[0] if x[0] < 0.5 else slope * (1 - x[0])]
    >>> tis.PointMap(tent, args=(3,))(torch.tensor([[0.25], [0.875]])).tolist()
    [[0.75], [0.375]]
    """

    def __init__(self, function: Callable[..., Any], *, args: Iterable[Any] = ()) -> None:
        super().__init__(function, args)

    def forward(self, points: Tensor) -> Tensor:
        """Apply the function to each of a batch of points. Calling the map calls this method.

        Parameters
        ----------
        points : Tensor, shape (..., d)
            The points to map.

        Returns
        -------
        Tensor, shape (..., d)
            The images, with NaN for each point that has none.
        """
        return self._evaluate([], points)


class ScipyField(_Pointwise):
    """SciPy's `fun(t, y, *args)` as the field of a `Flow`, which passes t only if it is forced."""

    def forward(self, *time_and_points: Tensor) -> Tensor:
        """The velocities for `(t, x)` or for `(x)` alone, which is checked once not to need t."""
        *times, points = time_and_points
        if times:
            return self._evaluate(times, points)
        is_first_call = points.shape[-1] not in self._obstacles
        zero = points.new_zeros(len(points))
        velocities = self._evaluate([zero], points)
        rows = points.reshape(-1, points.shape[-1])
        if is_first_call and len(rows) and depends_on_time(self._at_times, rows):
            self._obstacles.clear()  # so that the next call is checked again
            raise ModelError(
                f"{self.extra_repr()} depends on t. Pass forced=True, with the period of the "
                "forcing as T"
            )
        return velocities

    def _at_times(self, times: Tensor, rows: Tensor) -> Tensor:
        return self._evaluate([times], rows)
