"""Converters from the text of a flag to its value, for the `type=` of argparse."""

from __future__ import annotations

import argparse
import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np

#: The largest COUNT of a sweep. The values are listed at once, so a mistyped one must be refused.
_MOST_VALUES = 100_000


def _expecting(form: str) -> Callable[[Callable[[str], Any]], Callable[[str], Any]]:
    """Decorate a converter, so that text which it cannot read is reported as "expected `form`".

    The converter gets its text stripped, and with any typographic minus sign made a hyphen.
    """

    def decorate(convert: Callable[[str], Any]) -> Callable[[str], Any]:
        def checked(text: str) -> Any:
            try:
                return convert(text.replace("\u2212", "-").strip())
            except (ValueError, SyntaxError, OverflowError):
                raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}") from None

        return checked

    return decorate


@_expecting("a whole number, like 10000 or 1e4")
def count(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError
    return int(float(text))


@_expecting("a whole number or auto")
def horizon(text: str) -> int | str:
    return text if text == "auto" else int(text)


@_expecting("LOW:HIGH for each axis, like -2:2,0:1")
def box(text: str) -> list[tuple[float, float]]:
    pairs = (pair.split(":") for pair in re.split("[,;]", text))
    return [(float(low), float(high)) for low, high in pairs]


@_expecting("a time, like 0.5, or nothing")
def step(text: str) -> float | str:
    """The time T of `--flow`. The bare flag gives "auto", which leaves T to the library."""
    return text if text == "auto" else float(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


@_expecting("AXIS=VALUE, like 2=27, and ,down for falling crossings")
def section(text: str) -> tuple[str, float, int]:
    """The axis as it was written, the plane's position on it, and the direction as 1 or -1."""
    match = re.fullmatch(r"(.+)=([^,]+)(?:,\s*(up|down))?", text)
    if not match:
        raise ValueError
    return match[1].strip(), float(match[2]), -1 if match[3] == "down" else 1


@_expecting("axis numbers, like 0,2")
def axes(text: str) -> list[int]:
    return [int(axis) for axis in text.split(",")]


def shown(text: str) -> list[int] | str:
    """The axes of a picture: their numbers, "pca", or for a diagram "norm" or "period"."""
    word = text.strip().lower()
    return word if word in ("pca", "norm", "period") else axes(text)


@_expecting("NAME=VALUE, like a=1.4")
def parameter(text: str) -> tuple[str, Any]:
    """A name and its value. The value is read as a Python literal, or else kept as text."""
    name, value = (part.strip() for part in text.split("=", 1))
    if re.fullmatch(r"[+-]?\d+,\d+", value):  # a decimal comma, not a pair
        raise ValueError
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


@_expecting(f"NAME=FROM:TO:COUNT with a COUNT of 1 to {_MOST_VALUES}, or NAME=V1,V2,…")
def sweep(text: str) -> tuple[str, list[float]]:
    """A parameter's name and its values, which are either listed or evenly spaced."""
    name, values = text.split("=", 1)
    if ":" not in values:
        return name.strip(), [float(value) for value in values.split(",")]
    first, last, count = values.split(":")
    if not 1 <= int(count) <= _MOST_VALUES:
        raise ValueError
    return name.strip(), np.linspace(float(first), float(last), int(count)).tolist()


@_expecting("NAME=LOW:HIGH, like r=0.5:28")
def interval(text: str) -> tuple[str, tuple[float, float]]:
    """A parameter's name, and its lowest and highest value."""
    name, ends = text.split("=", 1)
    low, high = ends.split(":")
    return name.strip(), (float(low), float(high))


def points_or_file(text: str) -> list[list[float]] | str:
    """Points written as `X,Y;X,Y`, as rows of numbers. Any other text is kept as a file's name."""
    try:
        rows = text.replace("\u2212", "-").strip("; ").split(";")
        return [[float(number) for number in row.strip("()[] ").split(",")] for row in rows]
    except ValueError:
        return text


def count_or_file(text: str) -> int | str:
    """A whole number if the text looks like a number, and otherwise a file's name."""
    return count(text) if re.fullmatch(r"[\d\s.e+-]+", text) else text
