"""Formatting for the `repr` of results: counts, vectors, numbered lists and tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from torch import Tensor

#: A list is cut off after this many entries, so that a summary fits on a screen.
_MOST_LINES = 20
#: A vector is cut off after this many numbers, so that it fits on a line.
_MOST_NUMBERS = 6
#: A number and its inverse are floats with all their digits up to this logarithm.
_LARGEST_LOG = 708.0
#: The first column of a table is at least this wide, so that different summaries line up.
_NAME_WIDTH = 8
#: An entry is taken for the error of a solver if it is below this, both absolutely and relative to
#: the vector's largest entry.
_SOLVER_ERROR = 1e-9
#: An entry is taken for rounding if it is below this, absolutely or relative to the largest entry.
_ROUNDING_ERROR = 1e-12


def counted(count: int, noun: str, plural: str = "") -> str:
    """The count with its noun, as in "1,200 cycles". An irregular noun needs its `plural`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def numbers(values: Tensor | Sequence[float], digits: int = 4, exact: bool = False) -> str:
    """The first few values in parentheses, each with `digits` significant digits.

    Unless `exact`, a value that differs from zero only by numerical error is shown as 0.
    """
    listed = values.tolist() if isinstance(values, Tensor) else list(values)
    largest = max(map(abs, listed), default=0)
    noise = min(_SOLVER_ERROR * largest, _ROUNDING_ERROR * largest + _SOLVER_ERROR)
    floor = 0 if exact else noise + _ROUNDING_ERROR
    shown = [f"{value if abs(value) > floor else 0:.{digits}g}" for value in listed[:_MOST_NUMBERS]]
    if len(listed) > _MOST_NUMBERS:
        shown.append("…")
    return f"({', '.join(shown)})"


def from_logarithms(logs: Tensor, digits: int = 6) -> str:
    """The first few numbers with these real logarithms, as "exp(-800)" if no float holds one."""
    shown = [
        f"exp({log:.{digits}g})" if beyond_floats(log) else f"{math.exp(log):.{digits}g}"
        for log in logs[:_MOST_NUMBERS].tolist()
    ]
    if len(logs) > _MOST_NUMBERS:
        shown.append("…")
    return f"({', '.join(shown)})"


def beyond_floats(log: float) -> bool:
    """Whether the number with this logarithm underflows or overflows, and is not truly 0."""
    return _LARGEST_LOG < abs(log) < math.inf


def listing(headline: str, count: int, line: Callable[[int], str]) -> str:
    """The headline, and below it `line(number)` for the first of `count` numbered entries."""
    lines = [f"{number}: {line(number)}" for number in range(min(count, _MOST_LINES))]
    if count > _MOST_LINES:
        lines.append(f"and {count - _MOST_LINES:,} more")
    return "\n".join([headline, *lines])


def table(rows: dict[str, str]) -> str:
    """Two aligned columns, with a name and its text on each line."""
    width = max(_NAME_WIDTH, *map(len, rows))
    return "\n".join(f"{name:<{width}} {text}" for name, text in rows.items())
