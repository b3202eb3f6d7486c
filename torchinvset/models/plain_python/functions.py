"""The elementwise functions of NumPy and `math`, each with its equivalent for tensors."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: The functions that torch has under the same name.
_SAME_NAME = """add subtract multiply divide floor_divide fmod remainder negative absolute sign
square sqrt reciprocal exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos
arctan arctan2 arcsinh arccosh arctanh asin acos atan atan2 asinh acosh atanh hypot erf floor ceil
trunc maximum minimum heaviside isnan less less_equal greater greater_equal not_equal clip"""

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
    "isfinite": lambda x: x.abs() < math.inf,
    "where": lambda condition, x, y: x.where(condition != 0, y),
    "logical_and": lambda x, y: (x != 0) & (y != 0),
    "logical_or": lambda x, y: (x != 0) | (y != 0),
    "logical_not": lambda x: x == 0,
}
