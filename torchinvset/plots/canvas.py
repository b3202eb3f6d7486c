"""Axes that show one to three coordinates of a box."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase

from ..base.checks import whole_number
from ..box import Box
from ..files.atomic import replacing

INK, FAINT = "#17365d", "#f2b366"
_MARGIN = 0.03  # of the box, so that a set which touches it is not hidden by the frame


def shown_axes(box: Box, axes: Sequence[int] | None, ax: Any = None) -> list[int]:
    """The coordinates to draw: those asked for, or the first ones that the axes have room for."""
    room = 3 if ax is None or ax.name == "3d" else 2
    if axes is None:
        return list(range(min(box.dim, room if box.dim == 3 or ax is not None else 2)))
    shown = [whole_number("an axis", axis, 0) for axis in np.atleast_1d(axes).tolist()]
    if not 1 <= len(shown) <= room or max(shown) >= box.dim:
        raise ValueError(f"axes must be 1 to {room} numbers from 0 to {box.dim - 1}, not {axes}")
    return shown


def new_axes(height: float = 5.4, **options: Any) -> Any:
    return plt.figure(figsize=(6.0, height), layout="constrained").add_subplot(**options)


def framed(ax: Any, box: Box, shown: Sequence[int]) -> Any:
    """The given axes or new ones, labelled, and limited to the box."""
    if ax is None:
        ax = new_axes(1.6 if len(shown) == 1 else 5.4, projection="3d" if len(shown) == 3 else None)
    for letter, axis in zip("xyz", shown, strict=False):
        low, high = box.bounds[axis]
        margin = 0 if axis in box.periodic else _MARGIN * (high - low)
        name = box.names[axis] if box.names else "xyz"[axis] if box.dim <= 3 else f"x{axis}"
        getattr(ax, f"set_{letter}label")(name, parse_math=False)
        ax.set(**{f"{letter}lim": (low - margin, high + margin)})
    if len(shown) == 1:
        ax.set(yticks=[], ylim=(-1, 1))
    return ax


def coordinates(points: np.ndarray, box: Box, shown: Sequence[int]) -> np.ndarray:
    """The `(2 or 3, n)` positions on the page, with periodic axes wrapped into the box."""
    columns = points.T[list(shown)].astype(float)
    for column, axis in zip(columns, shown, strict=True):
        if axis in box.periodic:
            low, high = box.bounds[axis]
            column[:] = low + (column - low) % (high - low)
    return np.stack([columns[0], 0 * columns[0]]) if len(shown) == 1 else columns


def picture_suffixes() -> list[str]:
    return [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]


def save_picture(ax: Any, path: Path, title: str = "") -> None:
    if title:
        ax.set_title(title, parse_math=False)  # a $ in a file's name is not a formula
    with replacing(path) as stream:
        ax.figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)
    plt.close(ax.figure)
