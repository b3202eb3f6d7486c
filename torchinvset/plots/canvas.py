"""Matplotlib's axes: new ones, their frame, and their files."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase

from ..files.atomic import replacing
from ..models.box import Box
from .view import Shown, View

_DPI = 200

#: Whatever is drawn later on principal axes must be projected alike.
_principal_views: WeakKeyDictionary[Any, View] = WeakKeyDictionary()


def new_axes(height: float = 5.4, **options: Any) -> Any:
    return plt.figure(figsize=(6.0, height), layout="constrained").add_subplot(**options)


def framed(ax: Any, box: Box, axes: Shown, points: np.ndarray) -> tuple[Any, View]:
    """The given axes or new ones, labelled and limited, and what they show."""
    room, principal = 3 if ax is None or ax.name == "3d" else 2, isinstance(axes, str)
    if ax is not None and ax in _principal_views and ax.has_data() and (axes is None or principal):
        return ax, _principal_views[ax]
    usual = room if ax is not None or (box.dim == 3 and not principal) else 2
    view = View.of(box, axes, points, usual, room)
    if ax is None:
        ax = new_axes(1.6 if view.size == 1 else 5.4, projection="3d" if view.size == 3 else None)
    for letter, label, limits in zip("xyz", view.labels, view.limits, strict=False):
        getattr(ax, f"set_{letter}label")(label, parse_math=False)
        ax.set(**{f"{letter}lim": limits})
    if view.size == 1:
        ax.set(yticks=[], ylim=(-1, 1))
    if ax.name == "3d":
        ax.computed_zorder = False  # or a cloud would hide the marks among it
        ax.locator_params(nbins=5)
        ax.set_box_aspect(None, zoom=0.92)
        for axis in ax.xaxis, ax.yaxis, ax.zaxis:
            axis.set_pane_color((1, 1, 1, 0))
        ax.grid(False)
    _principal_views.pop(ax, None)
    if principal:
        _principal_views[ax] = view
    return ax, view


def picture_suffixes() -> list[str]:
    return [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]


def save_picture(ax: Any, path: Path, title: str = "") -> None:
    if title:
        ax.set_title(title, parse_math=False)  # a $ in a file's name is not a formula
    with replacing(path) as stream:
        ax.figure.savefig(stream, format=path.suffix[1:].lower(), dpi=_DPI)
    plt.close(ax.figure)
