"""Draw layers with matplotlib.

Each type of layer has a painter, which draws it and returns its entries for the legend. The sizes
of dots and the widths of lines shrink as their number grows, so that a few are easy to see and many
do not merge. All sizes are matters of appearance. As in matplotlib, a dot's size is its area in
square points, and a width is in points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize, to_rgba_array
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from ..models.box import Box
from .canvas import prepared_axes
from .layers import DASHED_BELOW, INK, LOOKS, Cells, Dots, Groups, Layer, Marks
from .view import Shown, View, as_grid, one_to_a_cell

#: A larger cloud is rasterized, because it would make a PDF or an SVG too heavy.
_VECTOR_POINTS = 5000
#: Up to this many dots or cells are drawn as they are. Of more, those that would hide each other
#: are left out or merged.
_MOST_DOTS = 200_000
#: Thinning stops within this factor of `_MOST_DOTS`, which saves further passes over the cloud.
_THINNING_SLACK = 1.5
#: The first grid that thins a cloud in a plane has this many cells to a side. A finer grid keeps
#: more detail, and more dots.
_THINNING_CELLS = 1000
#: The first grid that thins a cloud in perspective has this many cells to a side.
_THINNING_CELLS_3D = 400
#: A legend with more entries than this would crowd out the picture, and is not drawn.
_MOST_KEYS = 16
#: The colour scale is viridis without its palest part, which would vanish on white.
_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
#: Trails among dots that are shaded by values are a translucent black.
_TRAIL_GREY = "#00000040"

#: A picture in perspective is magnified at most this many times, so that a tiny set looks small.
_MOST_ZOOM = 4
#: The extent of its contents is this many times as large as its two margins together.
_EXTENT_TO_MARGINS = 20
#: Dots that stand for areas share this many square points, which is about the area of the axes.
_FILLED_AREA = 1e5
#: In perspective they are this many times smaller, so that those behind show through.
_FILL_SHRINKAGE_3D = 4
#: The dots of a thinned cloud are this many points wide, divided by the cells to a side. Dots in
#: neighbouring cells then overlap.
_THINNED_SPAN = 550
#: A cell's marker in perspective is this many points wide, times the cell's half-width as a share
#: of the range.
_CELL_SPAN_3D = 400
#: The half-height of the cells in a picture of one coordinate, whose y axis runs from -1 to 1.
_STRIP_HALF_HEIGHT = 0.3
#: The white line under a dashed curve is this many times as wide as the curve.
_HALO_WIDTH = 2.4
#: A mark is this many times as wide as its edge.
_MARK_TO_EDGE = 6

#: The order of drawing, from back to front.
_Z_AREAS, _Z_CELLS, _Z_DOTS, _Z_CURVES, _Z_MARKS = range(5)


class _Shrinking(NamedTuple):
    """A size of `scale / count**power` for each of `count` things, within bounds."""

    scale: float
    power: float
    least: float
    most: float

    def at(self, count: int) -> float:
        return float(np.clip(self.scale / max(1, count) ** self.power, self.least, self.most))


_DOT_SIZE = _Shrinking(scale=150, power=0.5, least=0.3, most=25)
_MARK_SIZE = _Shrinking(scale=170, power=0.5, least=1, most=50)
_TRAIL_WIDTH = _Shrinking(scale=30, power=0.5, least=0.45, most=1.0)
_CURVE_WIDTH = _Shrinking(scale=2.2, power=0.3, least=0.4, most=1.8)
_FILL_SIZE = _Shrinking(scale=_FILLED_AREA, power=1, least=0.3, most=60)
_FILL_SIZE_3D = _FILL_SIZE._replace(scale=_FILLED_AREA / _FILL_SHRINKAGE_3D)


def draw(
    ax: Any, layers: Sequence[Layer], box: Box, axes: Shown, points: np.ndarray, **style: Any
) -> Any:
    """Draw the layers on `ax`, or on new axes if it is None, and return the axes.

    Principal axes are fitted to the `(n, d)` points. `style` holds the user's options for
    matplotlib, which apply to the first layer only.
    """
    is_new_figure = ax is None
    ax, view = prepared_axes(ax, box, axes, points)
    if ax.name == "3d" and not isinstance(axes, str):
        _zoom(ax, view, layers)
    keys: list[Any] = []
    for layer in layers:
        keys += _PAINTERS[type(layer)](ax, view, layer, style)
        style = {}
    if keys:
        _extend_legend(ax, keys, is_new_figure)
    return ax


def _zoom(ax: Any, view: View, layers: Sequence[Layer]) -> None:
    """Fit the limits of empty 3-D axes, and those of the view, to the layers.

    The whole box in perspective tells little, and would leave the set small.
    """
    clouds = [layer.centers if isinstance(layer, Cells) else layer.points for layer in layers]
    places = [view.places(cloud.reshape(-1, view.box.dim)) for cloud in clouds if len(cloud)]
    if not places or ax.has_data() or view.size != 3:
        return
    low = np.min([each.min(0) for each in places], axis=0)
    high = np.max([each.max(0) for each in places], axis=0)
    extent = high - low
    least_range = np.ptp(view.limits, axis=1) / _MOST_ZOOM
    margins = np.maximum(least_range - extent, extent / _EXTENT_TO_MARGINS) / 2
    view.limits[:] = np.stack([low - margins, high + margins], 1)
    ax.set(**{f"{letter}lim": pair for letter, pair in zip("xyz", view.limits, strict=True)})


def _extend_legend(ax: Any, keys: list[Any], is_new_figure: bool) -> None:
    """Draw a legend with the entries that the axes have already, followed by `keys`."""
    if ax.get_legend() is not None:
        keys = [*ax.get_legend().legend_handles, *keys]
    if len(keys) > _MOST_KEYS:
        return
    place: dict[str, Any] = {"loc": "upper right"}
    if is_new_figure:  # there is room below the axes, where the legend hides nothing
        anchor = (0.5, -0.04 if ax.name == "3d" else -0.1)
        place = {"loc": "upper center", "bbox_to_anchor": anchor, "ncols": 3, "frameon": False}
    legend = ax.legend(handles=keys, fontsize="small", **place)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _sets_colour(style: dict[str, Any]) -> bool:
    return "c" in style or "color" in style


def _dots(ax: Any, view: View, dots: Dots, style: dict[str, Any]) -> list[Any]:
    """Draw a cloud with its trails and its colour bar. A colour in `style` overrides its own."""
    places = view.places(dots.points)
    user_colours = _sets_colour(style)
    by_depth = not user_colours and not dots.colour and dots.values is None
    to_eye = _direction_to_eye(ax, view, dots) if by_depth else None
    values = dots.values if to_eye is None else dots.points @ to_eye

    look: dict[str, Any]
    if user_colours:
        look = {}
    elif values is None:
        look = {"color": dots.colour or INK}
    else:
        # For depth the scale is reversed, so that near points are dark.
        look = {"c": values, "cmap": _SHADES if to_eye is None else _SHADES.reversed()}
        if not {"norm", "vmin", "vmax"} & style.keys():
            look["norm"] = _whole_decades(values) if dots.logarithmic else Normalize()

    trails = dots.trails if view.size > 1 else None
    size = _DOT_SIZE.at(len(places))
    if trails is not None:
        size /= 2
    drawn = _scatter(ax, view, places, {"s": size} | look | style)
    if dots.values is not None and not user_colours:
        bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.7, pad=0.1 if view.size == 3 else 0.02)
        bar.set_label(dots.label, parse_math=False)
    if trails is not None and len(trails):
        usual_colour = dots.colour or (INK if values is None else _TRAIL_GREY)
        _trails(ax, view, trails, to_eye, drawn, style.get("color", usual_colour))

    if dots.label and dots.colour:
        return [Patch(color=style.get("color", dots.colour), label=dots.label)]
    return [drawn] if "label" in style and ax.get_legend() else []


def _whole_decades(values: np.ndarray) -> LogNorm:
    """A logarithmic colour scale between the powers of ten that enclose the values."""
    low, high = np.log10([values.min(), values.max()]) if len(values) else (0, 0)
    return LogNorm(10 ** np.floor(low), 10 ** (np.floor(high) + 1))


def _direction_to_eye(ax: Any, view: View, dots: Dots) -> np.ndarray | None:
    """The `(d,)` direction along which depth is measured, or None if there is no depth to show."""
    if view.size < 3 or len(dots.points) < 2:
        return view.hidden(dots.points)
    elevation, azimuth = np.radians([ax.elev, ax.azim])
    horizontal = np.cos(elevation)
    eye = np.array([horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), np.sin(elevation)])
    return eye / np.ptp(view.limits, axis=1) @ view.directions


def _trails(
    ax: Any, view: View, trails: np.ndarray, to_eye: np.ndarray | None, drawn_dots: Any, colour: Any
) -> None:
    """Draw the `(m, k, d)` trails, except for those that wrap around a periodic axis.

    With a direction `to_eye`, they are drawn from back to front, and shaded like `drawn_dots`.
    """
    places, joined = view.segments(trails)
    rows = np.flatnonzero(joined.all(1))
    if to_eye is not None:
        depths = trails[rows].mean(1) @ to_eye
        rows = rows[np.argsort(depths)]
        colour = drawn_dots.to_rgba(np.sort(depths))
    collection = Line3DCollection if view.size == 3 else LineCollection
    width = _TRAIL_WIDTH.at(len(trails))
    lines = collection(
        list(places[rows]), colors=colour, linewidths=width, zorder=_Z_DOTS, capstyle="round"
    )
    lines.set_rasterized(drawn_dots.get_rasterized())
    ax.add_collection(lines, autolim=False)


def _scatter(ax: Any, view: View, places: np.ndarray, look: dict[str, Any]) -> Any:
    """Call matplotlib's `scatter` with the options `look`, after thinning a very large cloud."""
    count = len(places)
    defaults = {"s": _DOT_SIZE.at(count), "zorder": _Z_DOTS, "rasterized": count > _VECTOR_POINTS}
    look = defaults | look
    if not {"lw", "linewidth", "linewidths", "marker"} & look.keys():
        look["linewidths"] = 0
    if view.size == 3:
        look.setdefault("depthshade", False)
    if count > _MOST_DOTS:
        rows, across = _thinned(view, places)
        # A cloud that needed a coarser grid fills an area, and larger dots keep it filled.
        if view.size == 2 and across < _THINNING_CELLS:
            look["s"] = np.maximum(look["s"], (_THINNED_SPAN / across) ** 2)
        places = places[rows]
        for name, value in look.items():
            if np.ndim(value) and len(value) == count:  # an option with an entry for each point
                look[name] = np.asarray(value)[rows]
    return ax.scatter(*places.T, **look)


def _thinned(view: View, places: np.ndarray) -> tuple[np.ndarray, int]:
    """The indices of the places to draw, and the cells to a side of the grid that chose them."""
    across = _THINNING_CELLS_3D if view.size == 3 else _THINNING_CELLS
    while True:
        rows = one_to_a_cell(places, view.limits, across)
        if len(rows) <= _THINNING_SLACK * _MOST_DOTS:
            return rows, across
        across = int(across * (_MOST_DOTS / len(rows)) ** (1 / view.size))


def _groups(ax: Any, view: View, groups: Groups, style: dict[str, Any]) -> list[Any]:
    """Draw groups of points as dots, or as an image if they stand for areas and form a grid."""
    places, palette = view.places(groups.points), to_rgba_array(groups.colours)
    if groups.fills and view.size == 2 and (grid := as_grid(places, groups.numbers)):
        xs, ys, table = grid
        look = {"shading": "nearest", "zorder": _Z_AREAS, "rasterized": True}
        ax.pcolormesh(xs, ys, palette[table], **look | style)
    else:
        look = {"c": palette[groups.numbers]}
        if groups.fills:
            size = _FILL_SIZE_3D if view.size == 3 else _FILL_SIZE
            look |= {"s": size.at(len(places)), "zorder": _Z_AREAS}
        _scatter(ax, view, places, look | style)
    named = zip(groups.names, groups.colours, strict=False)
    return [Patch(color=colour, label=name) for name, colour in named if name]


def _marks(ax: Any, view: View, marks: Marks, style: dict[str, Any]) -> list[Any]:
    """Draw special points or closed curves, in the look of their stability."""
    if marks.points.ndim == 3:
        return _closed_curves(ax, view, marks, style)
    look = LOOKS[marks.stability]
    size = _MARK_SIZE.at(len(marks.points))
    edge = size**0.5 / _MARK_TO_EDGE
    dots = {"s": size, "marker": look.marker, "linewidths": edge, "zorder": _Z_MARKS}
    if not _sets_colour(style):
        dots |= {"facecolors": look.fill, "edgecolors": look.colour}
    return [_scatter(ax, view, view.places(marks.points), dots | {"label": marks.label} | style)]


def _closed_curves(ax: Any, view: View, marks: Marks, style: dict[str, Any]) -> list[Any]:
    look = LOOKS[marks.stability]
    width = _CURVE_WIDTH.at(len(marks.points))
    curve = view.curve(marks.points).T
    dashed = len(marks.points) < DASHED_BELOW
    if dashed:  # without a white line under it, a dotted line would be lost among trails
        ax.plot(*curve, color="white", linewidth=_HALO_WIDTH * width, zorder=_Z_CURVES)
    line = {
        "color": look.colour,
        "linestyle": look.line if dashed else "solid",
        "linewidth": width,
        "zorder": _Z_CURVES,
        "label": marks.label,
    }
    return ax.plot(*curve, **line | style)


def _cells(ax: Any, view: View, cells: Cells, style: dict[str, Any]) -> list[Any]:
    """Draw cells as rectangles, or in perspective as translucent square markers."""
    look = {"color": cells.colour, "zorder": _Z_CELLS, "rasterized": True} | style
    centers, radius = _projected_cells(view, cells)
    if view.size == 3:  # solid cubes would hide what lies among them
        size = max((_CELL_SPAN_3D * radius[0] / np.ptp(view.limits[0])) ** 2, 1)
        ax.scatter(*centers.T, **{"marker": "s", "s": size, "linewidths": 0, "alpha": 0.25} | look)
    else:
        if view.size == 1:
            centers, radius = centers[:, :1] * [1, 0], np.append(radius, _STRIP_HALF_HEIGHT)
        corners = centers[:, None] + radius * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        look = {"linewidths": 0.5, "alpha": cells.alpha} | look
        ax.add_collection(PolyCollection(corners, **look))  # type: ignore[arg-type]
    return [Patch(color=cells.colour, label=cells.label)] if cells.label else []


def _projected_cells(view: View, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the half-widths of the cells to draw, along the view's directions.

    Cells that lie behind each other count once. If too many remain, they are merged into cells of
    twice the size, as often as it takes.
    """
    centers = view.places(cells.centers)
    radius = np.abs(view.directions) @ cells.radius
    if not len(centers):
        return centers, radius
    low = centers[:, : view.size].min(0) - radius
    grid = _unique_rows(((centers[:, : view.size] - low) / (2 * radius)).astype(np.int64))
    while len(grid) > _MOST_DOTS:
        grid, radius = _unique_rows(grid // 2), 2 * radius
    return low + (2 * grid + 1) * radius, radius


def _unique_rows(cells: np.ndarray) -> np.ndarray:
    """The distinct rows of non-negative integers, many times faster than by `numpy.unique`."""
    cells = cells[np.lexsort(cells.T)]
    return cells[np.diff(cells, axis=0, prepend=-1).any(1)]


_PAINTERS: dict[type, Any] = {Dots: _dots, Groups: _groups, Marks: _marks, Cells: _cells}
