"""The elementwise functions of NumPy and `math`, each with its equivalent for tensors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

#: The functions that torch has under the same name.
_SAME_NAME = """add subtract multiply divide floor_divide fmod remainder negative absolute
square sqrt reciprocal exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos
arctan arctan2 arcsinh arccosh arctanh asin acos atan atan2 asinh acosh atanh erf floor ceil
trunc maximum minimum isnan less less_equal greater greater_equal not_equal clip"""

#: The function of tensors for each name in NumPy, `math` or `scipy.special`.
FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME.split()},
    "mod": torch.remainder,
    "power": torch.pow,
    "pow": torch.pow,
    "fabs": torch.abs,
    "rint": torch.round,
    "equal": torch.eq,
    "expit": torch.sigmoid,
    "log": lambda x, base=None: x.log() if base is None else x.log() / base.log(),
    "cbrt": lambda x: x.sign() * x.abs() ** (1 / 3),
    "copysign": lambda x, sign: x.abs().where(sign >= 0, -x.abs()),
    "radians": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
    "hypot": lambda *sides: reduce(torch.hypot, sides[1:] or [0 * sides[0]], sides[0]),
    "sign": lambda x: x.where(x.isnan(), x.sign()),
    "heaviside": lambda x, at_zero: x.where(x.isnan(), x.heaviside(at_zero)),
    "nan_to_num": torch.nan_to_num,
    "isinf": lambda x: x.abs() == math.inf,
    "isfinite": lambda x: x.abs() < math.inf,
    "where": lambda condition, x, y: x.where(condition != 0, y),
    "logical_and": lambda x, y: (x != 0) & (y != 0),
    "logical_or": lambda x, y: (x != 0) | (y != 0),
    "logical_not": lambda x: x == 0,
}
