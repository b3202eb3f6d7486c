"""The translation of torch's operations into those of a program.

A *rule* takes the operands of one of torch's operations, as arrays of nodes or as plain numbers,
and returns the nodes of the result. The names of its parameters are torch's own.

Each rule must give what torch gives, also at ties, at round numbers and for extreme values. If a
model takes the `floor` of a result, or its logarithm, then an error in the last digit can put it on
another branch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .program import Untraceable

_Op = Callable[..., Any]

#: The operations that a program has under the same name as torch.
_SAME_NAME = """mul neg lt le eq sqrt floor ceil trunc fmod hypot exp exp2 expm1 log log2 log10
log1p sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh erf""".split()  # noqa: SIM905
#: A whole power up to this one is multiplied out, which is far faster than `pow`.
_MOST_FACTORS = 16
#: The rules whose operands must be truth values, which are exactly 0 or 1.
TAKE_TRUTH_VALUES = ("logical_and", "logical_or", "logical_xor", "all", "any")


def rules(emit: _Op) -> dict[str, _Op]:
    """Return the rules for real tensors, by the name of the operation in ATen.

    `emit(op, *operands)` must add a node for each entry of its operands, which are arrays of nodes
    or plain numbers. Truth values are 0 and 1, and the rules that are named in `TAKE_TRUTH_VALUES`
    must be given nothing else.
    """
    elementwise = _arithmetic(emit) | _divisions(emit) | _logic(emit)
    return elementwise | _activations(emit, elementwise) | _reductions(emit, elementwise)


def complex_rules(emit: _Op) -> dict[str, _Op]:
    """Return the rules for nonlinear operations on complex numbers.

    A complex operand is a pair of its real and imaginary parts. Linear operations need no rules,
    since `linear.py` handles them.
    """
    add, sub, mul, div = (partial(emit, op) for op in ("add", "sub", "mul", "div"))

    def times(a: Any, b: Any) -> Any:
        return sub(mul(a[0], b[0]), mul(a[1], b[1])), add(mul(a[0], b[1]), mul(a[1], b[0]))

    def squared_modulus(a: Any) -> Any:
        return add(mul(a[0], a[0]), mul(a[1], a[1]))

    def reciprocal(a: Any) -> Any:
        return div(a[0], squared_modulus(a)), div(emit("neg", a[1]), squared_modulus(a))

    def power(a: Any, b: Any) -> Any:
        if not isinstance(b, int | float) or b not in range(2, _MOST_FACTORS + 1):
            raise Untraceable("it takes a power of a complex number that is not small and whole")
        return reduce(times, [a] * int(b))

    return {
        "mul": times,
        "div": lambda a, b: times(a, reciprocal(b)),
        "reciprocal": reciprocal,
        "pow": power,
        "abs": lambda a: emit("hypot", *a),
        "exp": lambda a: tuple(mul(emit("exp", a[0]), emit(op, a[1])) for op in ("cos", "sin")),
    }


def _scaled(emit: _Op, a: Any, factor: float) -> Any:
    """Return `a` times a plain number, with no new node if that is 1."""
    return a if factor == 1 else emit("mul", a, factor)


def _arithmetic(emit: _Op) -> dict[str, _Op]:
    """Return the rules for sums, products, powers, rounding and the elementary functions."""
    add, sub, mul, div = (partial(emit, op) for op in ("add", "sub", "mul", "div"))
    scaled = partial(_scaled, emit)

    def power(a: Any, b: Any) -> Any:
        if isinstance(b, np.ndarray) or abs(b) not in (0.5, *range(1, _MOST_FACTORS + 1)):
            return emit("pow", a, b)
        product = emit("sqrt", a) if abs(b) == 0.5 else reduce(mul, [a] * int(abs(b)))
        return product if b > 0 else div(1, product)

    def interpolate(a: Any, b: Any, weight: Any) -> Any:
        """Interpolate from the nearer end, so that the weights 0 and 1 give the ends exactly."""
        from_a = add(a, mul(sub(b, a), weight))
        from_b = sub(b, mul(sub(b, a), sub(1, weight)))
        return emit("select", emit("lt", emit("fabs", weight), 0.5), from_a, from_b)

    def rounded(a: Any, decimals: int = 0) -> Any:
        if decimals < 0:
            return mul(emit("roundeven", div(a, 10.0**-decimals)), 10.0**-decimals)
        whole = emit("roundeven", scaled(a, 10.0**decimals))
        return div(whole, 10.0**decimals) if decimals else whole

    return {name: partial(emit, name) for name in _SAME_NAME} | {
        "add": lambda a, b, alpha=1: add(a, scaled(b, alpha)),
        "sub": lambda a, b, alpha=1: sub(a, scaled(b, alpha)),
        "rsub": lambda a, b, alpha=1: sub(b, scaled(a, alpha)),
        "addcmul": lambda a, b, c, value=1: add(a, mul(scaled(b, value), c)),
        "addcdiv": lambda a, b, c, value=1: add(a, div(scaled(b, value), c)),
        "lerp": interpolate,
        "pow": power,
        "abs": partial(emit, "fabs"),
        "round": rounded,
        "reciprocal": lambda a: div(1, a),
        "frac": lambda a: sub(a, emit("trunc", a)),
        "rsqrt": lambda a: div(1, emit("sqrt", a)),
    }


def _divisions(emit: _Op) -> dict[str, _Op]:
    """Return the rules for division, and for Python's `%` and `//`.

    Those two follow the exact remainder, so 0.5 // 0.1 is 4 and not 5.
    """
    add, sub, div, less, select = (
        partial(emit, op) for op in ("add", "sub", "div", "lt", "select")
    )

    def signs_differ(rest: Any, b: Any) -> Any:
        """Whether C's remainder `rest` has the opposite sign to b, which Python's never has."""
        return select(less(b, 0), less(0, rest), less(rest, 0))

    def remainder(a: Any, b: Any) -> Any:
        rest = emit("fmod", a, b)
        return select(signs_differ(rest, b), add(rest, b), rest)

    def floor_divide(a: Any, b: Any) -> Any:
        rest = emit("fmod", a, b)
        nearly_whole = sub(div(sub(a, rest), b), signs_differ(rest, b))
        below = emit("floor", nearly_whole)
        # Round to the nearest whole number. If b is 0, the plain quotient gives inf or NaN.
        quotient = add(below, less(0.5, sub(nearly_whole, below)))
        return select(b, quotient, emit("floor", div(a, b)))

    def divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
        if rounding_mode == "floor":
            return floor_divide(a, b)
        return emit("trunc", div(a, b)) if rounding_mode else div(a, b)

    return {"div": divide, "floor_divide": floor_divide, "remainder": remainder}


def _logic(emit: _Op) -> dict[str, _Op]:
    """Return the rules for comparisons, truth values, selections and clamps."""
    less, at_most, equal, select = (partial(emit, op) for op in ("lt", "le", "eq", "select"))

    def negation(a: Any) -> Any:
        return equal(a, 0)

    def both(a: Any, b: Any) -> Any:
        return select(a, b, a)

    def either(a: Any, b: Any) -> Any:
        return select(a, a, b)

    def just_one(a: Any, b: Any) -> Any:
        return select(a, negation(b), b)

    def unless_nan(b: Any, result: Any) -> Any:
        """Return `result`, or NaN where the bound b is NaN, as torch's `clamp` does."""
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

    table: dict[str, _Op] = {"not": negation, "and": both, "or": either, "xor": just_one}
    boolean = {f"{kind}_{name}": table[name] for kind in ("logical", "bitwise") for name in table}
    return boolean | {
        "gt": lambda a, b: less(b, a),
        "ge": lambda a, b: at_most(b, a),
        "ne": lambda a, b: negation(equal(a, b)),
        "isnan": lambda a: negation(equal(a, a)),
        "where": select,
        "masked_fill": lambda a, mask, value: select(mask, value, a),
        "fill": lambda a, value: emit("add", value, -0.0),  # adding -0.0 changes no number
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
    """Return the rules for the activation functions of neural networks, from the `known` ones."""
    add, mul, div = (partial(emit, op) for op in ("add", "mul", "div"))
    above, select, scaled = known["gt"], known["where"], partial(_scaled, emit)

    def sigmoid(a: Any) -> Any:
        """This form keeps its digits in the lower tail, and neither it nor its slope overflows."""
        decay = emit("exp", emit("neg", emit("fabs", a)))
        return div(select(above(0, a), decay, 1), add(decay, 1))

    def softplus(a: Any, beta: float = 1, threshold: float = 20) -> Any:
        smooth = div(emit("log1p", emit("exp", mul(a, beta))), beta)
        return select(above(mul(a, beta), threshold), a, smooth)

    def leaky(a: Any, slope: float = 0.01) -> Any:
        return select(above(a, 0), a, mul(a, slope))

    def elu(a: Any, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Any:
        below = mul(emit("expm1", scaled(a, input_scale)), alpha * scale)
        return select(above(a, 0), scaled(a, scale), below)

    def celu(a: Any, alpha: float = 1) -> Any:
        return elu(a, alpha, 1, 1 / alpha)

    def gelu(a: Any, approximate: str = "none") -> Any:
        if approximate == "tanh":
            cubic = add(a, mul(mul(mul(a, a), a), 0.044715))
            return mul(mul(a, 0.5), add(emit("tanh", mul(cubic, math.sqrt(2 / math.pi))), 1))
        return mul(mul(a, 0.5), add(emit("erf", mul(a, 0.5**0.5)), 1))

    def ramp(a: Any) -> Any:
        return known["clamp"](add(a, 3), 0, 6)

    return {
        "sigmoid": sigmoid,
        "silu": lambda a: mul(a, sigmoid(a)),
        "softplus": softplus,
        "leaky_relu": leaky,
        "elu": elu,
        "celu": celu,
        "gelu": gelu,
        "mish": lambda a: mul(a, emit("tanh", softplus(a))),
        "hardsigmoid": lambda a: div(ramp(a), 6),
        "hardswish": lambda a: div(mul(a, ramp(a)), 6),
    }


def _reductions(emit: _Op, known: dict[str, _Op]) -> dict[str, _Op]:
    """Return the rules for sums, norms and small matrix products, from the `known` ones."""
    add, mul = partial(emit, "add"), partial(emit, "mul")

    def fold(by: _Op, a: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
        """Combine the entries along the axes `dim`, or along all, one by one with the rule `by`."""
        axes = tuple(np.atleast_1d(range(a.ndim) if dim in (None, []) else dim) % a.ndim)
        terms = np.moveaxis(a, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        total = np.asarray(reduce(by, map(np.asarray, terms)))
        return np.expand_dims(total, axes) if keepdim else total

    def mean(a: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
        total = fold(add, a, dim, keepdim)
        return emit("div", total, a.size // total.size)

    def norm(a: np.ndarray, order: float = 2, dim: Any = None, keepdim: bool = False) -> Any:
        if order == 2:
            return emit("sqrt", fold(add, mul(a, a), dim, keepdim))
        if order not in (1, math.inf):
            raise Untraceable(f"it takes a norm of order {order}")
        return fold(add if order == 1 else known["maximum"], emit("fabs", a), dim, keepdim)

    def product(a: np.ndarray, b: np.ndarray) -> Any:
        return fold(add, mul(a[..., None], b[..., None, :, :]), -2)

    def times_vector(a: np.ndarray, b: np.ndarray) -> Any:
        return fold(add, mul(a, b), -1)

    def added(times: _Op, c: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
        """Return beta·c + alpha·times(a, b). With a beta of 0, torch ignores even a NaN in c."""
        term = _scaled(emit, times(a, b), alpha)
        return add(_scaled(emit, c, beta), term) if beta else term

    def cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> Any:
        ahead = mul(np.roll(a, -1, dim), np.roll(b, -2, dim))
        return emit("sub", ahead, mul(np.roll(a, -2, dim), np.roll(b, -1, dim)))

    def softmax(a: np.ndarray, dim: int, _: bool) -> Any:
        powers = emit("exp", emit("sub", a, fold(known["maximum"], a, dim, True)))
        return emit("div", powers, fold(add, powers, dim, True))

    folds = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
    folds |= {"all": "logical_and", "any": "logical_or"}
    return {name: partial(fold, known[by]) for name, by in folds.items()} | {
        "mean": mean,
        "_softmax": softmax,
        "linalg_cross": cross,
        "linalg_vector_norm": norm,
        "mm": product,
        "bmm": product,
        "mv": times_vector,
        "dot": lambda a, b: fold(add, mul(a, b)),
        "addmm": partial(added, product),
        "addmv": partial(added, times_vector),
    }
