"""Make a copy of a function in which `math`, NumPy and `float` accept symbols.

`math.sin(x)` asks x for a float, and `numpy.zeros(3)` can hold only floats. So the function's code
is run with other globals, in which each such name is *rebound* to a stand-in that accepts symbols.
The same is done for the user's functions that it calls. The original function and the libraries are
left untouched.
"""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable
from functools import partial, reduce
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .errors import LIBRARIES
from .functions import FUNCTIONS
from .symbols import (
    Symbol,
    SymbolArray,
    Unliftable,
    applied,
    in_math,
    in_numpy,
    is_guarded,
    kind_of,
    symbol_array,
)

#: The libraries whose functions have stand-ins.
_NUMERIC_MODULES = ("math", "numpy", "scipy")
#: NumPy's elementwise functions that are no ufuncs.
_OTHER_ELEMENTWISE = (np.where, np.clip, np.nan_to_num)
#: NumPy's functions for the largest and the least entry.
_EXTREMES = (np.max, np.min, np.amax, np.amin)
#: NumPy's functions that make an array to be filled in, and those that make one from given values.
_ALLOCATORS = (np.zeros, np.ones, np.empty, np.full, np.zeros_like, np.ones_like, np.empty_like)
_CONVERSIONS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)


def rebound(value: Any) -> Any:
    """The stand-in for a value that a user's function looks up, or the value if it needs none."""
    # Elementwise functions, with a form for tensors or without one.
    if value is math.remainder:  # NumPy's function of this name is another one
        return value
    if isinstance(value, BuiltinFunctionType) and value.__module__ == "math":
        return partial(_from_math, value) if value.__name__ in FUNCTIONS else value
    numeric = isinstance(value, np.ufunc) or any(value is each for each in _OTHER_ELEMENTWISE)
    if numeric and value.__name__ in FUNCTIONS:
        return _Elementwise(value, value.__name__)
    if isinstance(value, np.ufunc) and value.nout == 1 and value.signature is None:
        return _Elementwise(value, None)
    if value is np.interp:
        return _interpolated
    if callable(value) and type(value).__module__.startswith("scipy.interpolate"):
        return _Elementwise(value, None)
    if any(value is extreme for extreme in _EXTREMES):
        return lambda values, *more, **options: value(
            symbol_array(values) if _is_symbolic(values) else values, *more, **options
        )
    # Functions that make arrays, which must be able to hold symbols.
    if any(value is allocator for allocator in _ALLOCATORS):
        return lambda *shape, **options: _as_object_array(value(*shape, **options))
    if any(value is conversion for conversion in _CONVERSIONS):
        return partial(_converted, value)
    # Values that lead to more code, which is rebound in its turn.
    if isinstance(value, partial):
        keywords = {name: rebound(each) for name, each in value.keywords.items()}
        return partial(rebound(value.func), *map(rebound, value.args), **keywords)
    if isinstance(value, ModuleType):
        package = value.__name__.partition(".")[0]
        return _Proxy(value) if package in _NUMERIC_MODULES or package not in LIBRARIES else value
    if isinstance(value, MethodType) and _is_users(value):
        return MethodType(rebound(value.__func__), _Proxy(value.__self__))
    if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
        return rebound(value.py_func)
    if type(value).__module__ == "functools" and hasattr(value, "cache_info"):
        return partial(_past_cache, value)
    if isinstance(value, FunctionType):
        return partial(_call_rebound, value) if _is_users(value) else value
    if callable(value) and not isinstance(value, type) and _is_users(type(value)):
        return _Proxy(value)
    return value


def _from_math(function: Callable[..., Any], /, *arguments: Any) -> Any:
    """Call a function of `math` on numbers or symbols."""
    if _is_symbolic(arguments):
        return in_math(function.__name__, *arguments)
    return function(*arguments)


def _past_cache(cached: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function with a `functools.cache`. Symbols have no hash, and go past the cache."""
    is_symbolic = _is_symbolic([*arguments, *keywords.values()])
    return (rebound(cached.__wrapped__) if is_symbolic else cached)(*arguments, **keywords)


def _interpolated(x: Any, *table: Any, **options: Any) -> Any:
    """`numpy.interp`, for an x that may hold symbols."""
    return _Elementwise(lambda y: np.interp(y, *table, **options), None)(x)


def _is_users(value: Any) -> bool:
    """Whether a function, method or class was defined outside the known libraries."""
    return str(getattr(value, "__module__", "")).partition(".")[0] not in LIBRARIES


def _call_rebound(function: FunctionType, /, *arguments: Any, **keywords: Any) -> Any:
    """Call a copy of the function whose globals, closure and defaults are rebound.

    The copy is made for each call, so it sees the user's parameters at their current values.
    """
    cells = tuple(CellType(rebound(cell.cell_contents)) for cell in function.__closure__ or ())
    defaults = tuple(map(rebound, function.__defaults__ or ()))
    copy = FunctionType(function.__code__, _Globals(function.__globals__), None, defaults, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy(*arguments, **keywords)


class _Globals(dict):
    """The globals of a copied function: each name is looked up in the original's, and rebound."""

    def __init__(self, originals: dict[str, Any]) -> None:
        super().__init__(__builtins__=_BUILTINS, __name__=originals.get("__name__"))
        self._originals = originals

    def __missing__(self, name: str) -> Any:
        return rebound(self._originals[name])


class _Proxy:
    """Stands for a module or an object, and rebinds each attribute that is read from it."""

    def __init__(self, original: Any) -> None:
        self.__original = original

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self.__original, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__getattr__("__call__")(*arguments, **keywords)


class _Elementwise(_Proxy):
    """Stands for an elementwise function, and applies it to symbols or arrays of them.

    `name` is its key in FUNCTIONS, or None for a function that has no form for tensors and must be
    computed by NumPy.
    """

    def __init__(self, original: Callable[..., Any], name: str | None) -> None:
        super().__init__(original)
        self._plain, self._name = original, name

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self._name == "nan_to_num" and (keywords or arguments[1:]) and _is_symbolic(arguments):
            raise Unliftable("it gives options to nan_to_num")  # which would pass over symbols
        if keywords or not any(map(_is_symbolic, arguments)):
            return self._plain(*arguments, **keywords)
        if self._name == "clip":  # a bound may be left out
            arguments = tuple(
                bound if given is None else given
                for given, bound in zip(arguments, (0, -math.inf, math.inf), strict=True)
            )
        each = partial(applied, self._name) if self._name else partial(in_numpy, self._plain)
        return np.frompyfunc(each, len(arguments), 1)(*arguments)


def _is_symbolic(value: Any) -> bool:
    """Whether the value is a symbol, or a list, tuple or array that may hold one."""
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return isinstance(value, Symbol) or (isinstance(value, np.ndarray) and value.dtype == object)


def _as_object_array(array: np.ndarray) -> np.ndarray:
    """An array of floats as one of objects, which can hold symbols. Any other is left as it is."""
    return symbol_array(array) if array.dtype == float else array


def _converted(convert: Callable[..., Any], values: Any, dtype: Any = None, **options: Any) -> Any:
    """Call one of `_CONVERSIONS`, with objects in place of floats if the values hold symbols."""
    if _is_symbolic(values) and dtype in (None, np.float64, "float64", "float", _Float):
        array = convert(values, dtype=object, **options)
        array.view(SymbolArray)[...] = array
        return array.view(SymbolArray)
    return convert(values, dtype=float if dtype is _Float else dtype, **options)


class _StandIn(type):
    """The metaclass of the stand-ins for `float` and `int`.

    Calling one converts a symbol to a symbol. On anything else it acts as the built-in type does.
    """

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.__base__ or object)

    def __call__(cls, value: Any = 0, *more: Any) -> Any:
        if not _is_symbolic(value):
            return (cls.__base__ or object)(value, *more)
        value = np.asarray(value).item()
        if not _is_symbolic(value):
            return (cls.__base__ or object)(value)
        return Symbol((value + 0.0).column, float) if cls is _Float else math.trunc(value)


class _Float(float, metaclass=_StandIn):
    dtype = np.dtype(object)  # what NumPy makes of `dtype=float` and `astype(float)`


class _Int(int, metaclass=_StandIn):
    dtype = np.dtype(int)


class _TypeStandIn(_StandIn):
    """The metaclass of the stand-in for `type`, which answers as it would for plain numbers."""

    def __call__(cls, value: Any = None, *more: Any) -> Any:
        if more:
            return type(value, *more)
        if (kind := kind_of(value)) is None:
            raise Unliftable("it asks for a type that depends on the point")
        return {float: _Float, int: _Int, SymbolArray: np.ndarray}.get(kind, kind)


class _Type(type, metaclass=_TypeStandIn):
    pass


def _has_attribute(value: Any, name: str) -> bool:
    """The built-in `hasattr`, which for a symbol asks the type of its number."""
    return hasattr(value.__class__ if isinstance(value, Symbol) else value, name)


def _extreme(plain: Callable[..., Any], beats: str, *values: Any, **options: Any) -> Any:
    """The built-in `min` or `max`, which on symbols is one operation and not a branch.

    As in Python, a value replaces the best so far only if it `beats` it, which no NaN does. Inside
    a `try` it is a branch after all, since the winner's type may decide on an error.
    """
    given = list(values[0]) if len(values) == 1 else values
    if options or not _is_symbolic(given):
        return plain(given, **options)
    if len({kind_of(each) for each in given}) > 1 and is_guarded():
        return plain(given)

    def better(best: Any, other: Any) -> Any:
        if not _is_symbolic([best, other]):
            return plain(best, other)
        column = applied("where", applied(beats, other, best), other, best).column
        return Symbol(column, kind_of(best) if kind_of(best) is kind_of(other) else None)

    return reduce(np.frompyfunc(better, 2, 1), given)


#: The built-in names of a copied function. An import inside it is rebound too, and `print` is
#: silent, since it could show only symbols.
_BUILTINS = vars(builtins) | {
    "float": _Float,
    "int": _Int,
    "type": _Type,
    "hasattr": _has_attribute,
    "min": partial(_extreme, min, "less"),
    "max": partial(_extreme, max, "greater"),
    "print": lambda *words, **options: None,
    "__import__": lambda *arguments, **options: rebound(__import__(*arguments, **options)),
}
