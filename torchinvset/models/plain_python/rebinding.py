"""A twin of a function, in which `math`, NumPy and `float` take symbols. The original is untouched.

`math.sin(x)` asks x for a float, and `numpy.zeros(3)` can hold only those. So the twin looks up its
names in a copy of the function's globals, and so do the twins of the functions that it calls.
"""

from __future__ import annotations

import builtins
import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .functions import FUNCTIONS
from .symbols import Symbol, applied, in_numpy

_LIBRARIES = {"numpy", "scipy", "torch", "numba", "torchinvset", *sys.stdlib_module_names}
_NUMERIC_MODULES = ("math", "numpy", "scipy")
_BLANKS = (np.zeros, np.ones, np.empty, np.full, np.zeros_like, np.ones_like, np.empty_like)
_CONVERSIONS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)


def rebound(value: Any) -> Any:
    """What a twin sees in place of this value."""
    numeric = isinstance(value, np.ufunc | BuiltinFunctionType)
    if (numeric or value is np.where or value is np.clip) and value.__name__ in FUNCTIONS:
        return _Elementwise(value, value.__name__)
    if isinstance(value, np.ufunc) and value.nout == 1 and value.signature is None:
        return _Elementwise(value, None)
    if value is np.interp:
        return lambda x, *table, **options: _Elementwise(
            lambda y: np.interp(y, *table, **options), None
        )(x)
    if callable(value) and type(value).__module__.startswith("scipy.interpolate"):
        return _Elementwise(value, None)
    if any(value is blank for blank in _BLANKS):
        return lambda *shape, **options: _roomy(value(*shape, **options))
    if any(value is conversion for conversion in _CONVERSIONS):
        return partial(_converted, value)
    if isinstance(value, partial):
        keywords = {name: rebound(each) for name, each in value.keywords.items()}
        return partial(rebound(value.func), *map(rebound, value.args), **keywords)
    if isinstance(value, ModuleType):
        package = value.__name__.partition(".")[0]
        return _Proxy(value) if package in _NUMERIC_MODULES or package not in _LIBRARIES else value
    if isinstance(value, MethodType) and _is_users(value):
        return MethodType(rebound(value.__func__), _Proxy(value.__self__))
    if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
        return rebound(value.py_func)
    if isinstance(value, FunctionType):
        return partial(_call_twin, value) if _is_users(value) else value
    if callable(value) and not isinstance(value, type) and _is_users(type(value)):
        return _Proxy(value)
    return value


def _is_users(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] not in _LIBRARIES


def _call_twin(function: FunctionType, /, *arguments: Any, **keywords: Any) -> Any:
    """It is made for each call, so it sees the parameters as they are now."""
    cells = tuple(CellType(rebound(cell.cell_contents)) for cell in function.__closure__ or ())
    defaults = tuple(map(rebound, function.__defaults__ or ()))
    twin = FunctionType(function.__code__, _Globals(function.__globals__), None, defaults, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin(*arguments, **keywords)


class _Globals(dict):
    def __init__(self, originals: dict[str, Any]) -> None:
        super().__init__(__builtins__=_BUILTINS, __name__=originals.get("__name__"))
        self._originals = originals

    def __missing__(self, name: str) -> Any:
        return rebound(self._originals[name])


class _Proxy:
    """A module or an object, whose attributes are rebound."""

    def __init__(self, original: Any) -> None:
        self.__original = original

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self.__original, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__getattr__("__call__")(*arguments, **keywords)


class _Elementwise(_Proxy):
    """One of FUNCTIONS, or with no name a function that has to stay in NumPy."""

    def __init__(self, original: Callable[..., Any], name: str | None) -> None:
        super().__init__(original)
        self._plain, self._name = original, name

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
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
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return isinstance(value, Symbol) or (isinstance(value, np.ndarray) and value.dtype == object)


def _roomy(array: np.ndarray) -> np.ndarray:
    """An array of floats, with room for symbols."""
    return array.astype(object) if array.dtype == float else array


def _converted(convert: Callable[..., Any], values: Any, dtype: Any = None, **options: Any) -> Any:
    if _is_symbolic(values) and dtype in (None, np.float64, "float64", "float", _Float):
        return convert(values, dtype=object, **options)
    return convert(values, dtype=float if dtype is _Float else dtype, **options)


class _StandIn(type):
    """A number type that lets symbols through, and otherwise is its base."""

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.__base__ or object) or (
            cls is _Float and type(value) is Symbol
        )

    def __call__(cls, value: Any = 0, *more: Any) -> Any:
        if not _is_symbolic(value):
            return (cls.__base__ or object)(value, *more)
        value = np.asarray(value).item()
        return value + 0.0 if cls is _Float else math.trunc(value)


class _Float(float, metaclass=_StandIn):
    dtype = np.dtype(object)  # what NumPy makes of `dtype=float` and `astype(float)`


class _Int(int, metaclass=_StandIn):
    dtype = np.dtype(int)


def _extreme(plain: Callable[..., Any], name: str, *values: Any, **options: Any) -> Any:
    """`min` and `max` without a branch."""
    given = list(values[0]) if len(values) == 1 else values
    if options or not _is_symbolic(given):
        return plain(given, **options)
    return reduce(np.frompyfunc(partial(applied, name), 2, 1), given)


_BUILTINS = vars(builtins) | {
    "float": _Float,
    "int": _Int,
    "min": partial(_extreme, min, "minimum"),
    "max": partial(_extreme, max, "maximum"),
    "print": lambda *words, **options: None,
    "__import__": lambda *arguments, **options: rebound(__import__(*arguments, **options)),
}
