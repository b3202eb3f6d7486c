"""Numbers that stand for a whole column of a batch, and how branches on them are followed.

Arithmetic on a `Symbol` is done on its tensor. An `if` on a symbol has no single answer, so the
function is run once for each *path* through its branches, as in symbolic execution. Every run
computes all the rows, and each row keeps the result of the path whose conditions it meets.
"""

from __future__ import annotations

import dis
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partialmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .functions import FUNCTIONS

#: Errors that mean that a point has no image, as from math.sqrt(-1).
UNDEFINED = (ArithmeticError, AssertionError, ValueError)
#: The most paths through a function's branches. Each path is computed for every point.
_MOST_PATHS = 128
#: The most branches on one path. A loop that runs until it converges would exceed any such limit.
_MOST_BRANCHES = 64

#: The path that the running function is following.
_path: ContextVar[_Path] = ContextVar("path")


class Unliftable(BaseException):
    """A function needs a point's actual value, so it cannot be run on symbols.

    This is no `Exception`, so that an `except Exception` in the user's code cannot hide it.
    """


class Symbol:
    """Acts as one number, and holds that number for every row as `(n,)` floats or booleans."""

    __slots__ = ("column",)

    def __init__(self, column: Tensor) -> None:
        self.column = column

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
    __deepcopy__ = __pos__ = conjugate = copy = item = __copy__
    real = property(__copy__)

    def _apply(self, name: str, *others: Any, reflected: bool = False) -> Any:
        """Apply the named function to the symbol and the others, which go first if `reflected`."""
        if not all(
            isinstance(other, Symbol | int | float | np.number | np.bool_) for other in others
        ):
            return NotImplemented  # an array then applies it to each entry
        return applied(name, *((*others, self) if reflected else (self, *others)))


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
    setattr(Symbol, f"__{_special}__", partialmethod(Symbol._apply, _name))
for _special, _name in _BINARY.items():
    setattr(Symbol, f"__r{_special}__", partialmethod(Symbol._apply, _name, reflected=True))
for _name in FUNCTIONS:  # NumPy's functions look for these on the entries of an object array
    setattr(Symbol, _name, partialmethod(Symbol._apply, _name))


def applied(name: str, *operands: Any) -> Any:
    """Apply one of FUNCTIONS. The result is a symbol if an operand is, and else a plain number."""
    like = _path.get().like
    columns = [_column(operand, like) for operand in operands]
    # A plain exponent stays a number, so that a whole power can become a product.
    if name == "power" and not isinstance(operands[1], Symbol):
        return Symbol(columns[0] ** float(operands[1]))
    result = FUNCTIONS[name](*columns)
    return Symbol(result) if any(isinstance(each, Symbol) for each in operands) else result.item()


def in_numpy(function: Callable[..., Any], *operands: Any) -> Symbol:
    """Apply an elementwise NumPy function to whole columns. This cannot be traced or compiled."""
    like = _path.get().like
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
        path = _Path(waiting.pop(), waiting, like)
        token = _path.set(path)
        try:
            values = [_column(value, like).expand(len(like)) for value in function()]
        except UNDEFINED as error:
            if path.rows is None or not _is_deliberate(error):
                raise
            continue
        finally:
            _path.reset(token)
        found = torch.stack(values, 1)
        result = found if path.rows is None else found.where(path.rows[:, None], result)
    return result


class _Path:
    """One path through a function's branches.

    It first repeats the given `choices`. At each further branch it chooses True, and adds the path
    that chooses False to those `waiting`.
    """

    def __init__(self, choices: list[bool], waiting: list[list[bool]], like: Tensor) -> None:
        self._choices, self._waiting, self.like = choices, waiting, like
        self._depth = 0
        #: `(n,)`: which rows take this path. It is None before the first branch.
        self.rows: Tensor | None = None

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


def _is_deliberate(error: Exception) -> bool:
    """Whether the error came from the user's `raise` or `assert`, and not from a library.

    An error from a library may only mean that the library cannot handle a symbol.
    """
    place = error.__traceback__
    while place and place.tb_next:
        place = place.tb_next
    # Only a rebound function, which is the user's, has globals of a subclass of dict.
    if place is None or type(place.tb_frame.f_globals) is dict:
        return False
    return place.tb_frame.f_code.co_code[place.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _column(value: Any, like: Tensor) -> Tensor:
    """A symbol's `(n,)` column or a plain number's `()` tensor, in the dtype of `like`."""
    if isinstance(value, np.ndarray):
        value = value.item()
    if isinstance(value, complex):
        raise Unliftable("it computes with complex numbers")
    if isinstance(value, Symbol):
        return value.column.to(like.dtype)
    return like.new_full((), float(value))
