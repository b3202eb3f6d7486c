"""Numbers that stand for a whole column of a batch, and how branches on them are followed.

Arithmetic on a `Symbol` is done on its tensor. An `if` on a symbol has no single answer, so the
function is run once for each *path* through its branches, as in symbolic execution. Every run
computes all the rows, and each row keeps the result of the path whose conditions it meets.

An operation that may raise inside a `try` is such a branch too. Whether it raises depends on the
type of its operands, since only Python's own floats refuse to be divided by 0. So each symbol knows
the type that its number would have.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partialmethod
from types import FrameType, TracebackType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import IN_MATH, IN_OPERATORS, IN_ROUNDING, Failure, is_users, may_be_caught
from .functions import FUNCTIONS

#: Errors that mean that a point has no image, as from math.sqrt(-1).
UNDEFINED = (ArithmeticError, AssertionError, ValueError)
#: The most paths through a function's branches. Each path is computed for every point.
_MOST_PATHS = 128
#: The most branches on one path. A loop that runs until it converges would exceed any such limit.
_MOST_BRANCHES = 64

#: The errors with which a library refuses a symbol.
_REFUSALS = (TypeError, AttributeError, ValueError, IndexError)
#: The operations that give an `int`, unless they are NumPy's.
_ROUNDINGS = ("floor", "ceil", "trunc", "rint")

#: The path that the running function is following.
_path: ContextVar[_Path] = ContextVar("path")


class Unliftable(BaseException):
    """A function needs a point's actual value, so it cannot be run on symbols.

    This is no `Exception`, so that an `except Exception` in the user's code cannot hide it. The
    running path remembers it, since a bare `except` can.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        if path := _path.get(None):
            path.obstacle = path.obstacle or reason


class Symbol:
    """Acts as one number, and holds that number for every row as `(n,)` floats or booleans.

    `kind` is the type that the number would have, or None if that differs from row to row.
    """

    __slots__ = ("column", "kind")

    def __init__(self, column: Tensor, kind: type | None = np.float64) -> None:
        self.column, self.kind = column, kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The type that `isinstance` sees, besides `Symbol`."""
        return self.kind or np.float64

    def __hash__(self) -> int:
        raise Unliftable("it looks a coordinate up in a dict or a set")

    def __bool__(self) -> bool:
        return _path.get().taken(self.column != 0)

    def __float__(self) -> float:
        raise Unliftable("it hands a coordinate to code that needs a plain number")

    def __index__(self) -> int:
        raise Unliftable("it uses a coordinate as an index or a count")

    def __format__(self, form: str) -> str:
        return "?"

    def __copy__(self, *memory: Any) -> Symbol:
        return self

    # A symbol is real and immutable, so all of these return the symbol itself.
    __deepcopy__ = __pos__ = conjugate = copy = __copy__
    real = property(__copy__)

    def item(self) -> Symbol:
        """The same number with Python's own type."""
        return Symbol(self.column, bool if self.column.dtype == torch.bool else float)

    def _apply(self, name: str, *others: Any) -> Any:
        """Apply NumPy's function of this name to the symbol and the others."""
        return applied(name, self, *others) if _are_numbers(others) else NotImplemented

    def _operate(self, name: str, *others: Any, reflected: bool = False) -> Any:
        """Apply a Python operator to the symbol and the others, which go first if `reflected`."""
        if not _are_numbers(others):
            return NotImplemented  # an array then applies it to each entry
        operands = (*others, self) if reflected else (self, *others)
        kinds = {kind_of(each) for each in operands}
        if name.startswith("logical") and not kinds <= {bool, np.bool_}:
            raise Unliftable("it works on the bits of a number")
        if name == "add" and np.bool_ in kinds and kinds <= {bool, np.bool_}:
            name = "logical_or"  # that is NumPy's sum of truth values
        result = applied(name, *operands)
        if name in _ROUNDINGS:
            return _as_int(result, self)
        if any(kind and issubclass(kind, np.generic) for kind in kinds):
            return result
        # An operator fails only at single points, or far out. Unless that is caught, it is left to
        # the infinite result to show it, which costs nothing.
        if name in IN_OPERATORS and is_guarded():
            if None in kinds:
                raise Unliftable("it may catch an error that depends on the type of a number")
            _path.get().check(IN_OPERATORS[name], result, operands)
        if result.column.dtype == torch.bool:
            return result.item()
        if None in kinds:
            return Symbol(result.column, None)
        return Symbol(result.column, int if kinds <= {int, bool} and name != "divide" else float)


class SymbolArray(np.ndarray):
    """An array of objects that stands for one of floats, and converts numbers as that would."""

    def __setitem__(self, where: Any, values: Any) -> None:
        super().__setitem__(where, _as_entries(values))

    def __array_wrap__(self, array: Any, *context: Any) -> Any:
        if not array.ndim:
            return array[()]
        return array.view(SymbolArray if array.dtype == object else np.ndarray)

    def tolist(self) -> Any:
        return np.asarray(_as_items(np.asarray(self)), object).tolist()

    def item(self, *where: Any) -> Any:
        return _as_items(super().item(*where))

    def max(self, axis: Any = None, out: None = None, **options: Any) -> Any:  # type: ignore[override]
        return self._reduced("maximum", axis, options)

    def min(self, axis: Any = None, out: None = None, **options: Any) -> Any:  # type: ignore[override]
        return self._reduced("minimum", axis, options)

    def _reduced(self, name: str, axis: Any, options: dict[str, Any]) -> Any:
        """Reduce by one of FUNCTIONS. NumPy would compare the objects, and so lose a NaN."""
        pairwise = np.frompyfunc(lambda a, b: applied(name, a, b), 2, 1, identity=None)
        return pairwise.reduce(self, axis, **options)


def _as_entry(value: Any) -> Any:
    """A number with the type that it has once it is read from an array."""
    if type(value) is Symbol:
        return Symbol(value.column, np.bool_ if value.column.dtype == torch.bool else np.float64)
    return value


_as_entries = np.frompyfunc(_as_entry, 1, 1)
_as_items = np.frompyfunc(lambda value: value.item() if hasattr(value, "item") else value, 1, 1)


def symbol_array(values: Any) -> SymbolArray:
    """A new array with these numbers and symbols."""
    return np.asarray(_as_entries(np.asarray(values, object)), object).view(SymbolArray)


def kind_of(value: Any) -> type | None:
    """The type of a value, or the `kind` of a symbol."""
    return value.kind if type(value) is Symbol else type(value)


def is_guarded() -> bool:
    """Whether the running function might catch an error that was raised now."""
    return may_be_caught(_path.get().caller)


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(each, Symbol | int | float | np.number | np.bool_) for each in values)


def _as_int(rounded: Symbol, operand: Any) -> Symbol:
    """A rounded symbol as an `int`, which cannot hold NaN or infinity."""
    if is_guarded():
        _path.get().check(IN_ROUNDING, rounded, [operand])
    return Symbol(rounded.column, int)


#: Python's special methods, each with its name in FUNCTIONS. The first group also has reflected
#: forms, such as `__radd__`.
_BINARY = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "pow": "power",
    "mod": "mod",
    "floordiv": "floor_divide",
    "and": "logical_and",
    "or": "logical_or",
}
_OTHER = {
    "neg": "negative",
    "abs": "absolute",
    "invert": "logical_not",
    "round": "rint",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
    "floor": "floor",
    "ceil": "ceil",
    "trunc": "trunc",
}
for _special, _name in (_BINARY | _OTHER).items():
    setattr(Symbol, f"__{_special}__", partialmethod(Symbol._operate, _name))
for _special, _name in _BINARY.items():
    setattr(Symbol, f"__r{_special}__", partialmethod(Symbol._operate, _name, reflected=True))
for _name in FUNCTIONS:  # NumPy's functions look for these on the entries of an object array
    setattr(Symbol, _name, partialmethod(Symbol._apply, _name))


def applied(name: str, *operands: Any) -> Any:
    """Apply one of FUNCTIONS. The result is a symbol if an operand is, and else a plain number."""
    like = _like()
    columns = [_column(operand, like) for operand in operands]
    # A plain exponent stays a number, so that a whole power can become a product.
    if name == "power" and not isinstance(operands[1], Symbol):
        return Symbol(columns[0] ** float(operands[1]))
    result = FUNCTIONS[name](*columns)
    if not any(isinstance(each, Symbol) for each in operands):
        return result.item()
    return Symbol(result, np.bool_ if result.dtype == torch.bool else np.float64)


def in_math(name: str, *operands: Any) -> Symbol:
    """Apply the function of this name in `math`, which raises where NumPy's gives NaN."""
    operands = tuple(each.item() if isinstance(each, np.ndarray) else each for each in operands)
    result = applied(name, *operands)
    if name in _ROUNDINGS:
        return _as_int(result, *operands)
    _path.get().check(IN_MATH.get(name, []), result, operands)
    return result.item()


def in_numpy(function: Callable[..., Any], *operands: Any) -> Symbol:
    """Apply an elementwise NumPy function to whole columns. This cannot be traced or compiled."""
    like = _like()
    arrays = (_column(each, like).detach().double().cpu().numpy() for each in operands)
    return Symbol(torch.from_numpy(np.array(function(*arrays), float)).to(like))


def on_every_path(function: Callable[[], Sequence[Any]], like: Tensor) -> Tensor:
    """The `(n, d)` values of a function of symbols, each row from the path that it takes.

    `like` gives their shape, dtype and device. A path on which the user's code raises one of
    UNDEFINED gives NaN, as it does for a single point.
    """
    result = torch.full_like(like, torch.nan)
    waiting: list[list[bool]] = [[]]  # the first choices of each path that is still to be run
    count = 0
    while waiting:
        count += 1
        if count > _MOST_PATHS:
            raise Unliftable(f"it has more than {_MOST_PATHS} ways through its branches")
        path = _Path(waiting.pop(), waiting, like, sys._getframe())
        token = _path.set(path)
        try:
            values = [_column(value, like).expand(len(like)) for value in function()]
        except UNDEFINED as error:
            if path.rows is None or not _is_deliberate(error, error.__traceback__):
                raise
            continue
        finally:
            _path.reset(token)
            if path.obstacle:
                raise Unliftable(path.obstacle)
        if path.undefined is not None:  # one NaN is enough to leave a point without an image
            values[0] = values[0].masked_fill(path.undefined, torch.nan)
        found = torch.stack(values, 1)
        result = found if path.rows is None else found.where(path.rows[:, None], result)
    return result


@contextmanager
def noticing_refusals() -> Iterator[None]:
    """Make a function unliftable if it catches the error with which a library refuses a symbol.

    Its handler would run for every row, although no number causes that error. The errors are seen
    through Python's hook for debuggers, which is slow, so this is for a first trial only.
    """

    def on_event(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and (path := _path.get(None)):
            _, error, place = details
            if isinstance(error, _REFUSALS) and not _is_deliberate(error, place):
                path.obstacle = path.obstacle or _raising(error)
        return on_event if is_users(frame) else None

    previous = sys.gettrace()
    sys.settrace(on_event)
    try:
        yield
    finally:
        sys.settrace(previous)


def _raising(error: Exception) -> str:
    return f"on a batch it raises {type(error).__name__}: {error}"


class _Path:
    """One path through a function's branches.

    It first repeats the given `choices`. At each further branch it chooses True, and adds the path
    that chooses False to those `waiting`. `caller` is the frame that runs the function.
    """

    def __init__(
        self, choices: list[bool], waiting: list[list[bool]], like: Tensor, caller: FrameType
    ) -> None:
        self._choices, self._waiting, self.like, self.caller = choices, waiting, like, caller
        self._depth = 0
        #: `(n,)`: which rows take this path. It is None before the first branch.
        self.rows: Tensor | None = None
        #: `(n,)`: which rows have met an error that nothing could catch, or None if none can have.
        self.undefined: Tensor | None = None
        #: Why the function cannot be lifted, or "" if no reason has been met.
        self.obstacle = ""
        #: The error that this path has last raised in place of an operation.
        self.raised: Exception | None = None

    def check(self, failures: list[Failure], result: Symbol, operands: Sequence[Any]) -> None:
        """Branch on each failure that might be caught, and note the rows with any other."""
        for error, fails in failures:
            rows = fails(*(_column(each, self.like) for each in (result, *operands)))
            if not is_guarded():
                self.undefined = rows if self.undefined is None else self.undefined | rows
            elif not self.taken(~rows.expand(len(self.like))):
                self.raised = error("math domain error" if error is ValueError else "out of range")
                raise self.raised

    def taken(self, condition: Tensor) -> bool:
        """The choice at the next branch. Rows whose `(n,)` condition differs leave the path."""
        if self._depth >= _MOST_BRANCHES:
            raise Unliftable("it loops for as long as a coordinate says")
        if self._depth == len(self._choices):
            self._waiting.append([*self._choices, False])
            self._choices.append(True)
        choice = self._choices[self._depth]
        self._depth += 1
        rows = condition if choice else ~condition
        self.rows = rows if self.rows is None else self.rows & rows
        return choice


def _is_deliberate(error: Exception, place: TracebackType | None) -> bool:
    """Whether a number would cause the error too, as it would the user's `raise` or `assert`.

    An error from a library may only mean that the library cannot handle a symbol.
    """
    if error is _path.get().raised:
        return True
    while place and place.tb_next:
        place = place.tb_next
    if place is None or not is_users(place.tb_frame):
        return False
    return place.tb_frame.f_code.co_code[place.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _like() -> Tensor:
    """The running path's `like`, for an operation that is about to be done on tensors."""
    if "raise" in np.geterr().values():
        raise Unliftable("it has NumPy raise errors")
    return _path.get().like


def _column(value: Any, like: Tensor) -> Tensor:
    """A symbol's `(n,)` column or a plain number's `()` tensor, in the dtype of `like`."""
    if isinstance(value, np.ndarray):
        value = value.item()
    if isinstance(value, complex):
        raise Unliftable("it computes with complex numbers")
    if isinstance(value, Symbol):
        return value.column.to(like.dtype)
    return like.new_full((), float(value))
