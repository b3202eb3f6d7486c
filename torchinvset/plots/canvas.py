"""Matplotlib's axes: making them, giving them labels and limits, and saving them to a file."""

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

#: The resolution of saved pictures, and of the rasterized parts of vector files, in dots per inch.
_DPI = 200
#: A new figure is this many inches wide.
_WIDTH = 6.0
#: By default a new figure is this many inches high.
_HEIGHT = 5.4
#: The height of a figure that shows one coordinate only, and of one that shows a curve.
_STRIP_HEIGHT = 1.6
CURVE_HEIGHT = 4
#: An axis in perspective gets only about this many ticks, to leave room for their labels.
_TICKS_3D = 5
#: Axes in perspective are shrunk by this factor, to leave room for their labels.
_ZOOM_3D = 0.92

#: The view of each of matplotlib's axes that shows principal axes. Whatever is drawn there later
#: must be projected in the same way.
_principal_views: WeakKeyDictionary[Any, View] = WeakKeyDictionary()


def new_axes(height: float = _HEIGHT, **options: Any) -> Any:
    """The axes of a new figure. The `options` go to matplotlib's `add_subplot`."""
    return plt.figure(figsize=(_WIDTH, height), layout="constrained").add_subplot(**options)


def prepared_axes(ax: Any, box: Box, axes: Shown, points: np.ndarray) -> tuple[Any, View]:
    """Return `ax`, or new axes if it is None, with labels and limits, and the view that they show.

    `axes` is the user's choice of coordinates. Principal axes are fitted to the `(n, d)` points.
    """
    principal = isinstance(axes, str)
    if ax is not None and ax in _principal_views and ax.has_data() and (axes is None or principal):
        return ax, _principal_views[ax]
    if ax is None:
        default_size = 3 if box.dim == 3 and not principal else 2
        view = View.of(box, axes, points, default_size)
        height = _STRIP_HEIGHT if view.size == 1 else _HEIGHT
        ax = new_axes(height, projection="3d" if view.size == 3 else None)
    else:
        size = 3 if ax.name == "3d" else 2
        view = View.of(box, axes, points, default_size=size, largest_size=size)
    _decorate(ax, view)
    _principal_views.pop(ax, None)
    if principal:
        _principal_views[ax] = view
    return ax, view


def _decorate(ax: Any, view: View) -> None:
    """Give the axes the view's labels and limits, and a plain background in three dimensions."""
    for letter, label, limits in zip("xyz", view.labels, view.limits, strict=False):
        getattr(ax, f"set_{letter}label")(label, parse_math=False)
        ax.set(**{f"{letter}lim": limits})
    if view.size == 1:
        ax.set(yticks=[], ylim=(-1, 1))
    if ax.name == "3d":
        make_perspective_plain(ax)


def make_perspective_plain(ax: Any) -> None:
    """Give axes in perspective a plain background, and room for their labels."""
    ax.computed_zorder = False  # otherwise a cloud would hide the marks inside it
    ax.locator_params(nbins=_TICKS_3D)
    ax.set_box_aspect(None, zoom=_ZOOM_3D)
    for axis in ax.xaxis, ax.yaxis, ax.zaxis:
        axis.set_pane_color((1, 1, 1, 0))
    ax.grid(False)


def picture_suffixes() -> list[str]:
    """The extensions of the formats that matplotlib can write, each with its dot."""
    return [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]


def save_picture(ax: Any, path: Path, title: str = "") -> None:
    """Write the figure of `ax` in the format that the path's extension names, and close it."""
    if title:
        ax.set_title(title, parse_math=False)  # a $ in a file's name is not a formula
    with replacing(path) as stream:
        ax.figure.savefig(stream, format=path.suffix[1:].lower(), dpi=_DPI)
    plt.close(ax.figure)
