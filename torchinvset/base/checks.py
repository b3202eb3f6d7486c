"""Checks of the arguments that several entry points share, and the limits on the size of a job.

Most checks return the value in the form that the rest of the library expects. Their `name` is what
the error message calls the argument.
"""

from __future__ import annotations

import math
import numbers
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .memory import gigabytes, tightest_limit

#: The stated limits on the number of points, the dimension and the horizon. A job past one of them
#: is refused before it starts.
MAX_POINTS = 100_000_000
MAX_DIMENSION = 1000
MAX_HORIZON = 100_000


class ModelError(ValueError):
    """A fault of the user's system, whose message already names the remedy."""


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`.

    Floats such as 1e5 are accepted, since that is how people write large counts. Booleans are not.
    """
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    return number


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float that is positive, or zero if `or_zero` allows that."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {'≥' if or_zero else '>'} 0, not {value}")
    return number


def float_dtype(dtype: Any) -> torch.dtype:
    """Return `dtype` if it is one of the two that the library computes in."""
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    return dtype


def present_device(device: torch.device | str | None) -> torch.device:
    """Return the CPU or CUDA device of this name, if the machine has it. None means the CPU."""
    try:
        found = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda"):
        raise ValueError(f"unknown device {device!r}: use 'cpu', 'cuda' or 'cuda:N'")
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device {str(found)!r} is not available: torch sees {torch.cuda.device_count()} CUDA "
            "devices. Use device 'cpu', or run `torchinvset doctor`"
        )
    return found


def point_rows(name: str, points: Any, dim: int | None = None, *, finite: bool = True) -> Tensor:
    """Return a tensor, an array, or anything with `.points`, as a detached `(n, d)` float tensor.

    If `dim` is given, d must equal it, and a vector is accepted too: as n points if `dim` is 1, and
    otherwise as one point. With `finite`, NaN and inf are refused.
    """
    points = getattr(points, "points", points)
    if not isinstance(points, Tensor):
        try:
            points = torch.from_numpy(np.array(points, order="C"))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be an (n, d) tensor or array of numbers") from None
    if points.is_complex():
        raise TypeError(f"{name} is complex: give real and imaginary parts as two columns")
    points = points.detach()
    if points.dtype not in (torch.float32, torch.float64):
        points = points.double()
    if points.ndim == 1 and dim is not None:
        points = points[:, None] if dim == 1 else points[None]
    if points.ndim != 2 or points.shape[1] == 0 or (dim and points.shape[1] != dim):
        raise ValueError(
            f"{name} must have shape (n, {dim or 'd'}), one row for each point, "
            f"not {tuple(points.shape)}"
        )
    not_finite = ~points.isfinite().all(1)
    if finite and not_finite.any():
        raise ValueError(f"{name} has NaN or inf in row {int(not_finite.nonzero()[0])}: remove it")
    return points


def within_limits(n: int, dim: int, horizon: int, needed: float, device: torch.device) -> None:
    """Refuse a job past a stated limit, or one whose `needed` bytes the device cannot give it."""
    cost = f"the job would need about {gigabytes(needed)} of memory"
    for name, value, limit in [
        ("n", n, MAX_POINTS),
        ("dimension", dim, MAX_DIMENSION),
        ("horizon", horizon, MAX_HORIZON),
    ]:
        if value > limit:
            raise ValueError(
                f"{name} = {value:,} is past the limit of {limit:,}; {cost}. Lower the {name}"
            )
    memory = tightest_limit(device)
    if needed > memory.free:
        raise ValueError(
            f"with n = {n:,} {cost}, past {memory}, of which {gigabytes(memory.taken)} is in use. "
            "Lower n or the horizon"
        )
