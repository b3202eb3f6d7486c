"""torch's operations in terms of a program's."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .program import Untraceable

_Op = Callable[..., Any]

_SAME_NAME = """mul neg lt le eq sqrt floor ceil trunc exp expm1 log log1p sin cos tan sinh cosh
tanh asin acos atan atan2 asinh acosh atanh erf""".split()  # noqa: SIM905


def rules(emit: _Op) -> dict[str, _Op]:
    """By ATen name. `emit(op, *operands)` takes arrays of nodes, and plain numbers.

    Truth values are 0 and 1.
    """
    elementwise = _arithmetic(emit) | _logic(emit)
    return elementwise | _activations(emit, elementwise) | _reductions(emit, elementwise)


def complex_rules(emit: _Op) -> dict[str, _Op]:
    """The nonlinear operations on pairs of real and imaginary parts."""
    add, sub, mul, div = (partial(emit, op) for op in ("add", "sub", "mul", "div"))

    def times(a: Any, b: Any) -> Any:
        return sub(mul(a[0], b[0]), mul(a[1], b[1])), add(mul(a[0], b[1]), mul(a[1], b[0]))

    def squared(a: Any) -> Any:
        return add(mul(a[0], a[0]), mul(a[1], a[1]))

    def reciprocal(a: Any) -> Any:
        return div(a[0], squared(a)), div(emit("neg", a[1]), squared(a))

    def power(a: Any, b: Any) -> Any:
        if not isinstance(b, int | float) or b not in range(2, 17):
            raise Untraceable("it takes a power of a complex number that is not small and whole")
        return reduce(times, [a] * int(b))

    return {
        "mul": times,
        "div": lambda a, b: times(a, reciprocal(b)),
        "reciprocal": reciprocal,
        "pow": power,
        "abs": lambda a: emit("sqrt", squared(a)),
        "exp": lambda a: tuple(mul(emit("exp", a[0]), emit(op, a[1])) for op in ("cos", "sin")),
    }


def _arithmetic(emit: _Op) -> dict[str, _Op]:
    add, sub, mul, div = (partial(emit, op) for op in ("add", "sub", "mul", "div"))

    def scaled(a: Any, factor: float) -> Any:
        return a if factor == 1 else mul(a, factor)

    def divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
        return emit(rounding_mode, div(a, b)) if rounding_mode else div(a, b)

    def power(a: Any, b: Any) -> Any:
        if isinstance(b, np.ndarray) or abs(b) not in range(1, 17):
            return emit("pow", a, b)
        product = reduce(mul, [a] * int(abs(b)))
        return product if b > 0 else div(1, product)

    return {name: partial(emit, name) for name in _SAME_NAME} | {
        "add": lambda a, b, alpha=1: add(a, scaled(b, alpha)),
        "sub": lambda a, b, alpha=1: sub(a, scaled(b, alpha)),
        "rsub": lambda a, b, alpha=1: sub(b, scaled(a, alpha)),
        "addcmul": lambda a, b, c, value=1: add(a, scaled(mul(b, c), value)),
        "addcdiv": lambda a, b, c, value=1: add(a, scaled(div(b, c), value)),
        "lerp": lambda a, b, weight: add(a, mul(sub(b, a), weight)),
        "div": divide,
        "pow": power,
        "abs": partial(emit, "fabs"),
        "round": lambda a: emit("roundeven", a),
        "reciprocal": lambda a: div(1, a),
        "floor_divide": lambda a, b: divide(a, b, "floor"),
        "remainder": lambda a, b: sub(a, mul(b, divide(a, b, "floor"))),
        "fmod": lambda a, b: sub(a, mul(b, divide(a, b, "trunc"))),
        "frac": lambda a: sub(a, emit("trunc", a)),
        "rsqrt": lambda a: div(1, emit("sqrt", a)),
        "hypot": lambda a, b: emit("sqrt", add(mul(a, a), mul(b, b))),
        "exp2": lambda a: emit("exp", mul(a, math.log(2))),
        "log2": lambda a: div(emit("log", a), math.log(2)),
        "log10": lambda a: div(emit("log", a), math.log(10)),
    }


def _logic(emit: _Op) -> dict[str, _Op]:
    less, at_most, equal, select = (partial(emit, op) for op in ("lt", "le", "eq", "select"))

    def negation(a: Any) -> Any:
        return equal(a, 0)

    def both(a: Any, b: Any) -> Any:
        return select(a, b, a)

    def either(a: Any, b: Any) -> Any:
        return select(a, a, b)

    def unless_nan(b: Any, result: Any) -> Any:
        return select(equal(b, b), result, b) if isinstance(b, np.ndarray) else result

    def clamp(a: Any, min: Any = None, max: Any = None) -> Any:
        a = a if min is None else unless_nan(min, select(less(a, min), min, a))
        return a if max is None else unless_nan(max, select(less(max, a), max, a))

    def sign(a: Any) -> Any:
        return emit("sub", less(0, a), less(a, 0))

    def finite(a: Any, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
        largest = float(np.finfo(float).max)
        a = select(equal(a, math.inf), largest if posinf is None else posinf, a)
        a = select(equal(a, -math.inf), -largest if neginf is None else neginf, a)
        return select(equal(a, a), a, nan or 0)

    table: dict[str, _Op] = {"not": negation, "and": both, "or": either}
    return {f"{kind}_{name}": table[name] for kind in ("logical", "bitwise") for name in table} | {
        "gt": lambda a, b: less(b, a),
        "ge": lambda a, b: at_most(b, a),
        "ne": lambda a, b: negation(equal(a, b)),
        "isnan": lambda a: negation(equal(a, a)),
        "where": select,
        "masked_fill": lambda a, mask, value: select(mask, value, a),
        "fill": lambda a, value: emit("add", value, -0.0),
        "nan_to_num": finite,
        "sign": sign,
        "sgn": sign,
        "heaviside": lambda a, at_zero: select(equal(a, 0), at_zero, less(0, a)),
        "clamp": clamp,
        "clamp_min": clamp,
        "clamp_max": lambda a, b: clamp(a, None, b),
        "maximum": clamp,
        "minimum": lambda a, b: clamp(a, None, b),
        "hardtanh": lambda a, min_val=-1, max_val=1: clamp(a, min_val, max_val),
        "relu": lambda a: clamp(a, 0),
    }


def _activations(emit: _Op, known: dict[str, _Op]) -> dict[str, _Op]:
    mul, above, select = known["mul"], known["gt"], known["where"]

    def sigmoid(a: Any) -> Any:
        return emit("add", mul(emit("tanh", mul(a, 0.5)), 0.5), 0.5)

    def softplus(a: Any, beta: float = 1, threshold: float = 20) -> Any:
        smooth = emit("div", emit("log1p", emit("exp", mul(a, beta))), beta)
        return select(above(mul(a, beta), threshold), a, smooth)

    def leaky(a: Any, slope: float = 0.01) -> Any:
        return select(above(a, 0), a, mul(a, slope))

    def elu(a: Any, alpha: float = 1) -> Any:
        return select(above(a, 0), a, mul(emit("expm1", a), alpha))

    return {
        "sigmoid": sigmoid,
        "silu": lambda a: mul(a, sigmoid(a)),
        "softplus": softplus,
        "leaky_relu": leaky,
        "elu": elu,
        "gelu": lambda a: mul(mul(a, 0.5), emit("add", emit("erf", mul(a, 0.5**0.5)), 1)),
    }


def _reductions(emit: _Op, known: dict[str, _Op]) -> dict[str, _Op]:
    add, mul = partial(emit, "add"), partial(emit, "mul")

    def fold(by: _Op, a: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
        axes = tuple(np.atleast_1d(range(a.ndim) if dim in (None, []) else dim) % a.ndim)
        terms = np.moveaxis(a, axes, range(len(axes)))
        total = np.asarray(
            reduce(by, map(np.asarray, terms.reshape(-1, *terms.shape[len(axes) :])))
        )
        return np.expand_dims(total, axes) if keepdim else total

    def mean(a: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
        total = fold(add, a, dim, keepdim)
        return mul(total, total.size / a.size)

    def norm(a: np.ndarray, order: float = 2, dim: Any = None, keepdim: bool = False) -> Any:
        if order != 2:
            raise Untraceable(f"it takes a norm of order {order}")
        return emit("sqrt", fold(add, mul(a, a), dim, keepdim))

    def product(a: np.ndarray, b: np.ndarray) -> Any:
        return fold(add, mul(a[..., None], b[..., None, :, :]), -2)

    def softmax(a: np.ndarray, dim: int, _: bool) -> Any:
        powers = emit("exp", emit("sub", a, fold(known["maximum"], a, dim, True)))
        return emit("div", powers, fold(add, powers, dim, True))

    folds = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
    folds |= {"all": "logical_and", "any": "logical_or"}
    return {name: partial(fold, known[by]) for name, by in folds.items()} | {
        "mean": mean,
        "_softmax": softmax,
        "linalg_vector_norm": norm,
        "mm": product,
        "bmm": product,
        "mv": lambda a, b: fold(add, mul(a, b), -1),
        "dot": lambda a, b: fold(add, mul(a, b)),
        "addmm": lambda c, a, b: add(c, product(a, b)),
        "addmv": lambda c, a, b: add(c, fold(add, mul(a, b), -1)),
    }
