"""Numbers that stand for a whole column of a batch, and every way through the branches on them."""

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
_MOST_WAYS = 128  # through a function's branches: each is computed for every point
_MOST_BRANCHES = 64  # on one way, which a loop until convergence would pass

_way: ContextVar[_Way] = ContextVar("way")


class Unliftable(BaseException):
    """A function needs a point's actual value. No `except Exception` of its own may hide that."""


class Symbol:
    """One number for each row: `(n,)` floats, or booleans."""

    __slots__ = ("column",)

    def __init__(self, column: Tensor) -> None:
        self.column = column

    def __bool__(self) -> bool:
        return _way.get().taken(self.column != 0)

    def __float__(self) -> float:
        raise Unliftable("it hands a coordinate to code that needs a plain number")

    def __index__(self) -> int:
        raise Unliftable("it uses a coordinate as an index or a count")

    def __format__(self, form: str) -> str:
        return "?"

    def __copy__(self, *memory: Any) -> Symbol:
        return self

    __deepcopy__ = __pos__ = conjugate = copy = item = __copy__
    real = property(__copy__)

    def _apply(self, name: str, *others: Any, reflected: bool = False) -> Any:
        if not all(
            isinstance(other, Symbol | int | float | np.number | np.bool_) for other in others
        ):
            return NotImplemented  # an array then applies it to each entry
        return applied(name, *((*others, self) if reflected else (self, *others)))


_BINARY = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_BINARY |= {"mod": "mod", "floordiv": "floor_divide", "and": "logical_and", "or": "logical_or"}
_OTHER = {"neg": "negative", "abs": "absolute", "invert": "logical_not", "round": "rint"}
_OTHER |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_OTHER |= {"eq": "equal", "ne": "not_equal", "floor": "floor", "ceil": "ceil", "trunc": "trunc"}
for _special, _name in (_BINARY | _OTHER).items():
    setattr(Symbol, f"__{_special}__", partialmethod(Symbol._apply, _name))
for _special, _name in _BINARY.items():
    setattr(Symbol, f"__r{_special}__", partialmethod(Symbol._apply, _name, reflected=True))
for _name in FUNCTIONS:  # NumPy's functions look for these on the entries of an object array
    setattr(Symbol, _name, partialmethod(Symbol._apply, _name))


def applied(name: str, *operands: Any) -> Any:
    """One of FUNCTIONS, on symbols and plain numbers."""
    like = _way.get().like
    columns = [_column(operand, like) for operand in operands]
    if name == "power" and not isinstance(operands[1], Symbol):  # a whole power is a product
        return Symbol(columns[0] ** float(operands[1]))
    result = FUNCTIONS[name](*columns)
    return Symbol(result) if any(isinstance(each, Symbol) for each in operands) else result.item()


def in_numpy(function: Callable[..., Any], *operands: Any) -> Symbol:
    """An elementwise function that has no form for tensors, on whole columns. No trace has it."""
    like = _way.get().like
    arrays = (_column(each, like).detach().double().cpu().numpy() for each in operands)
    return Symbol(torch.from_numpy(np.array(function(*arrays), float)).to(like))


def on_every_way(function: Callable[[], Sequence[Any]], like: Tensor) -> Tensor:
    """The `(n, d)` values of a function of symbols, each row by the branches that it takes.

    A way on which it raises one of UNDEFINED gives NaN, as it does for a single point.
    """
    result, waiting, count = torch.full_like(like, torch.nan), [list[bool]()], 0
    while waiting:
        if (count := count + 1) > _MOST_WAYS:
            raise Unliftable(f"it has more than {_MOST_WAYS} ways through its branches")
        token = _way.set(way := _Way(waiting.pop(), waiting, like))
        try:
            values = [_column(value, like).expand(len(like)) for value in function()]
        except UNDEFINED as error:
            if way.rows is None or not _is_deliberate(error):
                raise
            continue
        finally:
            _way.reset(token)
        found = torch.stack(values, 1)
        result = found if way.rows is None else found.where(way.rows[:, None], result)
    return result


class _Way:
    """Follows the `choices` of an earlier run, and then leaves each other turn `waiting`."""

    def __init__(self, choices: list[bool], waiting: list[list[bool]], like: Tensor) -> None:
        self._choices, self._waiting, self._depth, self.like = choices, waiting, 0, like
        #: Those that go this way, once it has branched.
        self.rows: Tensor | None = None

    def taken(self, condition: Tensor) -> bool:
        if self._depth >= _MOST_BRANCHES:
            raise Unliftable("it loops for as long as a coordinate says")
        if self._depth == len(self._choices):
            self._waiting.append([*self._choices, False])
            self._choices.append(True)
        choice, self._depth = self._choices[self._depth], self._depth + 1
        rows = condition if choice else ~condition
        self.rows = rows if self.rows is None else self.rows & rows
        return choice


def _is_deliberate(error: Exception) -> bool:
    """Whether the user's own `raise` or `assert` made it, and not a library that met a symbol."""
    place = error.__traceback__
    while place and place.tb_next:
        place = place.tb_next
    if place is None or type(place.tb_frame.f_globals) is dict:  # only a twin's are of a subclass
        return False
    return place.tb_frame.f_code.co_code[place.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _column(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, np.ndarray):
        value = value.item()
    if isinstance(value, complex):
        raise Unliftable("it computes with complex numbers")
    return (
        value.column.to(like.dtype)
        if isinstance(value, Symbol)
        else like.new_full((), float(value))
    )
