"""Layers, drawn by matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize, to_rgba_array
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from ..models.box import Box
from .canvas import framed
from .layers import INK, LOOKS, Cells, Dots, Groups, Layer, Marks
from .view import Shown, View, as_grid, one_to_a_cell

_VECTOR_POINTS = 5000  # more than these make a PDF or an SVG too heavy
_MOST_DOTS = 200_000  # drawn as they are. Of more, those that would hide each other are left out
_MOST_KEYS = 16  # in a legend
# Without its palest part, which would vanish on white.
_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))


def draw(
    ax: Any, layers: Sequence[Layer], box: Box, axes: Shown, points: np.ndarray, **style: Any
) -> Any:
    """`points` decide the principal axes. `style` is for the first layer."""
    own, (ax, view) = ax is None, framed(ax, box, axes, points)
    if ax.name == "3d" and not isinstance(axes, str):
        _zoom(ax, view, layers)
    keys: list[Any] = []
    for layer in layers:
        keys += _PAINTERS[type(layer)](ax, view, layer, style)
        style = {}
    if keys and len(keys := [*_earlier_keys(ax), *keys]) <= _MOST_KEYS:
        # On a figure of its own there is room below, where it hides nothing.
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.04 if ax.name == "3d" else -0.1)}
        place = below | {"ncols": 3, "frameon": False} if own else {"loc": "upper right"}
        legend = ax.legend(handles=keys, fontsize="small", **place)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax


def _zoom(ax: Any, view: View, layers: Sequence[Layer]) -> None:
    """A box in perspective tells little, and would leave the set small."""
    rows = [each.centers if isinstance(each, Cells) else each.points for each in layers]
    places = [view.places(each.reshape(-1, view.box.dim)) for each in rows if len(each)]
    if len(places) and not ax.has_data() and view.size == 3:
        ends = np.array([[each.min(0), each.max(0)] for each in places])
        low, high = ends[:, 0].min(0), ends[:, 1].max(0)
        margins = np.maximum(np.ptp(view.limits, axis=1) / 4 - (high - low), (high - low) / 20) / 2
        view.limits[:] = np.stack([low - margins, high + margins], 1)
        ax.set(**{f"{letter}lim": pair for letter, pair in zip("xyz", view.limits, strict=True)})


def _earlier_keys(ax: Any) -> list[Any]:
    return [] if ax.get_legend() is None else ax.get_legend().legend_handles


def _dots(ax: Any, view: View, dots: Dots, style: dict[str, Any]) -> list[Any]:
    places, given = view.places(dots.points), bool({"c", "color"} & style.keys())
    toward = None if given or dots.colour or dots.values is not None else _toward(ax, view, dots)
    values = dots.values if toward is None else dots.points @ toward
    look: dict[str, Any] = {} if given else {"color": dots.colour or INK}
    if values is not None and not given:
        look = {"c": values, "cmap": _SHADES if toward is None else _SHADES.reversed()}
        if not {"norm", "vmin", "vmax"} & style.keys():
            look["norm"] = _whole_decades(values) if dots.logarithmic else Normalize()
    trails = dots.trails if view.size > 1 and dots.trails is not None else None
    size = _dot_size(len(places)) / (1 if trails is None else 2)
    drawn = _scatter(ax, view, places, {"s": size} | look | style)
    if dots.values is not None and not given:
        bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.7, pad=0.1 if view.size == 3 else 0.02)
        bar.set_label(dots.label, parse_math=False)
    if trails is not None and len(trails):
        colour = style.get("color", dots.colour or (INK if values is None else "#00000040"))
        _trails(ax, view, trails, toward, drawn, colour)
    if dots.label and dots.colour:
        return [Patch(color=style.get("color", dots.colour), label=dots.label)]
    return [drawn] if "label" in style and ax.get_legend() else []


def _whole_decades(values: np.ndarray) -> LogNorm:
    low, high = np.log10([values.min(), values.max()]) if len(values) else (0, 0)
    return LogNorm(10 ** np.floor(low), 10 ** (np.floor(high) + 1))


def _toward(ax: Any, view: View, dots: Dots) -> np.ndarray | None:
    """The `(d,)` direction to the eye, if there is any depth to show."""
    if view.size < 3 or len(dots.points) < 2:
        return view.hidden(dots.points)
    up, around = np.radians([ax.elev, ax.azim])
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    return eye / np.ptp(view.limits, axis=1) @ view.directions


def _trails(
    ax: Any, view: View, trails: np.ndarray, toward: np.ndarray | None, dots: Any, colour: Any
) -> None:
    places, joined = view.segments(trails)
    whole = np.flatnonzero(joined.all(1))
    if toward is not None:
        whole = whole[np.argsort(depths := trails[whole].mean(1) @ toward)]
        colour = dots.to_rgba(np.sort(depths))
    kind = Line3DCollection if view.size == 3 else LineCollection
    width = np.clip(30 / len(trails) ** 0.5, 0.45, 1.0)
    lines = kind(list(places[whole]), colors=colour, linewidths=width, zorder=2, capstyle="round")
    lines.set_rasterized(dots.get_rasterized())
    ax.add_collection(lines, autolim=False)


def _dot_size(count: int) -> float:
    return float(np.clip(150 / max(1, count) ** 0.5, 0.3, 25))


def _scatter(ax: Any, view: View, places: np.ndarray, look: dict[str, Any]) -> Any:
    count = len(places)
    look = {"s": _dot_size(count), "zorder": 2, "rasterized": count > _VECTOR_POINTS} | look
    if not {"lw", "linewidth", "linewidths", "marker"} & look.keys():
        look["linewidths"] = 0
    if view.size == 3:
        look.setdefault("depthshade", False)
    if count > _MOST_DOTS:
        across = 400 if view.size == 3 else 1000
        while len(rows := one_to_a_cell(places, view.limits, across)) > 1.5 * _MOST_DOTS:
            across = int(across * (_MOST_DOTS / len(rows)) ** (1 / view.size))
        if view.size == 2 and across < 1000:  # they fill an area, and must still do so
            look["s"] = np.maximum(look["s"], (550 / across) ** 2)
        places = places[rows]
        for name, value in look.items():
            if np.ndim(value) and len(value) == count:
                look[name] = np.asarray(value)[rows]
    return ax.scatter(*places.T, **look)


def _groups(ax: Any, view: View, groups: Groups, style: dict[str, Any]) -> list[Any]:
    places, palette = view.places(groups.points), to_rgba_array(groups.colours)
    if groups.fills and view.size == 2 and (grid := as_grid(places, groups.numbers)):
        xs, ys, table = grid
        look = {"shading": "nearest", "zorder": 0, "rasterized": True}
        ax.pcolormesh(xs, ys, palette[table], **look | style)
    else:
        look = {"c": palette[groups.numbers]}
        if groups.fills:
            size = np.clip(1e5 / max(len(places), 1) / (1 if view.size < 3 else 4), 0.3, 60)
            look |= {"s": size, "zorder": 0}
        _scatter(ax, view, places, look | style)
    named = zip(groups.names, groups.colours, strict=False)
    return [Patch(color=colour, label=name) for name, colour in named if name]


def _marks(ax: Any, view: View, marks: Marks, style: dict[str, Any]) -> list[Any]:
    look, count = LOOKS[marks.stability], len(marks.points)
    if marks.points.ndim == 3:
        width = np.clip(2.2 / count**0.3, 0.4, 1.8)
        curve = view.curve(marks.points).T
        if count < 5:  # a clear lane, or a dotted line would be lost among trails
            ax.plot(*curve, color="white", linewidth=2.4 * width, zorder=3)
        line: dict[str, Any] = {
            "color": look.colour,
            "linestyle": look.line if count < 5 else "solid",
        }
        line |= {"linewidth": width, "zorder": 3, "label": marks.label}
        return ax.plot(*curve, **line | style)
    size = np.clip(170 / count**0.5, 1, 50)
    dots = {"s": size, "marker": look.marker, "linewidths": size**0.5 / 6, "zorder": 4}
    if not {"c", "color"} & style.keys():
        dots |= {"facecolors": look.fill, "edgecolors": look.colour}
    return [_scatter(ax, view, view.places(marks.points), dots | {"label": marks.label} | style)]


def _cells(ax: Any, view: View, cells: Cells, style: dict[str, Any]) -> list[Any]:
    look = {"color": cells.colour, "zorder": 1, "rasterized": True} | style
    centers, radius = view.places(cells.centers), np.abs(view.directions) @ cells.radius
    if len(centers):  # those behind each other are drawn once, and too many are merged
        low = centers[:, : view.size].min(0) - radius
        grid = _unique_rows(((centers[:, : view.size] - low) / (2 * radius)).astype(np.int64))
        while len(grid) > _MOST_DOTS:
            grid, radius = _unique_rows(grid // 2), 2 * radius
        centers = low + (2 * grid + 1) * radius
    if view.size == 3:  # a marker for each cell: solid cubes would hide what is among them
        size = max((400 * radius[0] / np.ptp(view.limits[0])) ** 2, 1)
        ax.scatter(*centers.T, **{"marker": "s", "s": size, "linewidths": 0, "alpha": 0.25} | look)
    else:
        if view.size == 1:
            centers, radius = centers[:, :1] * [1, 0], np.append(radius, 0.3)
        corners = centers[:, None] + radius * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        look = {"linewidths": 0.5, "alpha": cells.alpha} | look
        ax.add_collection(PolyCollection(corners, **look))  # type: ignore[arg-type]
    return [Patch(color=cells.colour, label=cells.label)] if cells.label else []


def _unique_rows(cells: np.ndarray) -> np.ndarray:
    cells = cells[np.lexsort(cells.T)]  # many times faster than numpy.unique along an axis
    return cells[np.diff(cells, axis=0, prepend=-1).any(1)]


_PAINTERS: dict[type, Any] = {Dots: _dots, Groups: _groups, Marks: _marks, Cells: _cells}
