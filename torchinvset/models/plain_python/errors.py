"""Where Python raises an error for a number, and whether the user's code could catch it.

Tensors give NaN or infinity where `math` and Python's own floats raise. An error that can be caught
is a branch like any other. One that cannot be caught leaves the point without an image, even if the
function would have made no use of the value.
"""

from __future__ import annotations

import dis
import math
import sys
from collections.abc import Callable
from functools import lru_cache
from types import CodeType, FrameType

from torch import Tensor

#: The packages whose code is not the user's.
LIBRARIES = {"numpy", "scipy", "torch", "numba", "torchinvset", *sys.stdlib_module_names}
#: The exponential of anything larger overflows.
_LARGEST_EXPONENT = math.log(sys.float_info.max)

#: An error, and a function of an operation's result and operands that says which rows raise it.
Failure = tuple[type[Exception], Callable[..., Tensor]]


def _overflows(y: Tensor, *operands: Tensor) -> Tensor:
    return y.abs() == math.inf


def _bad_logarithm(y: Tensor, x: Tensor, base: Tensor | None = None) -> Tensor:
    return x <= 0 if base is None else (x <= 0) | (base <= 0)


def _zero_to_negative(y: Tensor, x: Tensor, power: Tensor) -> Tensor:
    return (x == 0) & (power < 0)


def _root_of_negative(y: Tensor, x: Tensor, power: Tensor) -> Tensor:
    return (x < 0) & (power != power.floor())


#: The failures of the functions in `math`, by name.
IN_MATH: dict[str, list[Failure]] = {
    "sqrt": [(ValueError, lambda y, x: x < 0)],
    **{name: [(ValueError, _bad_logarithm)] for name in ("log", "log2", "log10")},
    "log1p": [(ValueError, lambda y, x: x <= -1)],
    **{name: [(ValueError, lambda y, x: x.abs() > 1)] for name in ("asin", "acos")},
    "acosh": [(ValueError, lambda y, x: x < 1)],
    "atanh": [(ValueError, lambda y, x: x.abs() >= 1)],
    "fmod": [(ValueError, lambda y, x, divisor: divisor == 0)],
    **{name: [(OverflowError, lambda y, x: x > _LARGEST_EXPONENT)] for name in ("exp", "expm1")},
    **{name: [(OverflowError, _overflows)] for name in ("exp2", "sinh", "cosh")},
    "pow": [
        (ValueError, lambda *given: _zero_to_negative(*given) | _root_of_negative(*given)),
        (OverflowError, _overflows),
    ],
}
_BY_ZERO: list[Failure] = [(ZeroDivisionError, lambda y, x, divisor: divisor == 0)]
#: The failures of the operators of Python's own numbers. NumPy's numbers have none.
IN_OPERATORS: dict[str, list[Failure]] = {
    "divide": _BY_ZERO,
    "mod": _BY_ZERO,
    "floor_divide": _BY_ZERO,
    "power": [(ZeroDivisionError, _zero_to_negative), (OverflowError, _overflows)],
}
#: The failures of a conversion to `int`, as by `round` and `math.floor`.
IN_ROUNDING: list[Failure] = [(ValueError, lambda y, x: x.isnan()), (OverflowError, _overflows)]


def is_users(frame: FrameType) -> bool:
    """Whether the frame runs code from outside the known libraries."""
    return str(frame.f_globals.get("__name__")).partition(".")[0] not in LIBRARIES


def may_be_caught(outermost: FrameType) -> bool:
    """Whether the user's code, as called from this frame, is now inside a `try` or a `with`."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame is not outermost:
        if is_users(frame) and any(frame.f_lasti in span for span in _guarded(frame.f_code)):
            return True
        frame = frame.f_back
    return False


@lru_cache
def _guarded(code: CodeType) -> list[range]:
    """The offsets of the instructions whose errors go to a handler."""
    bytecode = dis.Bytecode(code)
    if hasattr(bytecode, "exception_entries"):
        return [range(entry.start, entry.end) for entry in bytecode.exception_entries]
    # In Python 3.10, an instruction opens each block and names its handler, which follows it.
    openings = (each for each in bytecode if each.opname in ("SETUP_FINALLY", "SETUP_WITH"))
    return [range(each.offset, each.argval) for each in openings]
