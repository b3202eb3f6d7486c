"""Draw layers with plotly, in a view that can be turned and zoomed.

Each type of layer has a painter, which yields plotly's traces for it. Sizes and widths are in
pixels, and are matters of appearance.
"""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..models.box import Box
from .layers import DASHED_BELOW, INK, LOOKS, Cells, Dots, Groups, Layer, Marks
from .view import Shown, View, as_grid, one_to_a_cell

try:
    import plotly.graph_objects as go
except ImportError:
    raise ImportError(
        "an interactive view needs plotly, from the extra named interactive: pip install plotly"
    ) from None

#: A larger cloud is thinned, since a browser turns about this many dots smoothly.
_MOST_DOTS = 300_000
#: Thinning starts from a grid with this many cells to a side, and multiplies that number by
#: `_COARSENING` before each pass. Gentler passes keep more dots, and take longer.
_THINNING_CELLS = 4096
_COARSENING = 3 / 4
#: A flat trace with more points than this is drawn by WebGL, which is faster than SVG for many.
_SVG_POINTS = 5000
#: From this many marks on they are small, and are drawn without an edge, which would hide the fill.
_EDGED_BELOW = 1000
#: Each of n dots has the diameter `_DOT_SIZE * n**(-1/4)`.
_DOT_SIZE = 22
#: The diameter of a dot is kept within these bounds.
_DOT_BOUNDS = (1.5, 8)
#: Each of n marks has the diameter `_MARK_SIZE * n**(-1/4)`.
_MARK_SIZE = 20
#: The diameter of a mark is kept within these bounds.
_MARK_BOUNDS = (3, 11)
#: In three dimensions the diameters of dots and marks are multiplied by this factor.
_SIZE_FACTOR_3D = 0.6
#: The colour scale is viridis without its palest part, as in still pictures.
_SHADES = ["#440154", "#433880", "#31668e", "#21908d", "#35b779", "#9bd93c"]
#: Plotly's names for matplotlib's dashes.
_DASHES = {"solid": "solid", "dashed": "dash", "dotted": "dot", "dashdot": "dashdot"}


def figure(layers: Sequence[Layer], box: Box, axes: Shown, points: np.ndarray, title: str) -> Any:
    """A plotly figure of the layers. Principal axes are fitted to the `(n, d)` points."""
    view = View.of(box, axes, points, default_size=3)
    traces = [trace for layer in layers for trace in _PAINTERS[type(layer)](view, layer)]
    return go.Figure(traces, page_layout(view.labels, view.limits, title))


def page_layout(labels: Sequence[str], limits: np.ndarray, title: str) -> dict[str, Any]:
    """The layout of a figure whose one to three axes have these labels and `(k, 2)` limits."""
    axis_layout = {
        f"{letter}axis": {"title": {"text": escaped(label)}, "range": own_limits.tolist()}
        for letter, label, own_limits in zip("xyz", labels, limits, strict=False)
    }
    if len(labels) == 1:
        axis_layout["yaxis"] = {"visible": False}
    layout = {
        "template": "plotly_white",
        "title": {"text": escaped(title)},
        "legend": {"itemsizing": "constant", "x": 0, "y": 1},
        "margin": {"l": 10, "r": 10, "t": 40, "b": 10},
    }
    if len(labels) == 3:
        camera = {"eye": {"x": 1.0, "y": -1.9, "z": 0.9}}
        return layout | {"scene": axis_layout | {"aspectmode": "cube", "camera": camera}}
    return layout | axis_layout


def save_page(figure: Any, path: Path) -> None:
    """Write the figure as an HTML page that holds plotly itself, and so needs no network."""
    page = figure.to_html(include_plotlyjs=True, config={"displaylogo": False, "scrollZoom": True})
    with replacing(path) as stream:
        stream.write(page.encode())


def escaped(words: str) -> str:
    """The words, escaped so that they are shown as they are.

    Plotly would interpret tags and entities, and in a notebook also formulas between dollar signs.
    """
    return html.escape(words, quote=False).replace("$", "&#36;")


def _trace(view: View, places: np.ndarray, name: str = "", **look: Any) -> Any:
    """A scatter trace through the places. It appears in the legend if it has a `name`."""
    if view.size == 3:
        kind = go.Scatter3d
    elif len(places) > _SVG_POINTS:
        kind = go.Scattergl
    else:
        kind = go.Scatter
    columns = dict(zip("xyz", places.T, strict=False))
    hover = ", ".join(f"%{{{letter}:.6g}}" for letter in columns) + "<extra></extra>"
    return kind(**columns, name=escaped(name), showlegend=bool(name), hovertemplate=hover, **look)


def _diameter(view: View, count: int, size: float, bounds: tuple[float, float]) -> float:
    """The diameter of each of `count` markers, which shrinks as their number grows."""
    diameter = np.clip(size / max(count, 1) ** 0.25, *bounds)
    return diameter * _SIZE_FACTOR_3D if view.size == 3 else diameter


def _cloud(view: View, points: np.ndarray, name: str, total: int, **marker: Any) -> Any:
    """A trace of dots for `(n, d)` points, which are part of a layer of `total` points.

    The trace is thinned to its share of `_MOST_DOTS`.
    """
    places = view.places(points)
    allowed = _MOST_DOTS * len(points) / max(total, 1)
    across = _THINNING_CELLS
    while len(places) > allowed:
        across = int(across * _COARSENING)
        rows = one_to_a_cell(places, view.limits, across)
        places = places[rows]
        if np.ndim(marker["color"]):
            marker["color"] = marker["color"][rows]
    size = _diameter(view, total, _DOT_SIZE, _DOT_BOUNDS)
    return _trace(view, places, name, mode="markers", marker={"size": size} | marker)


def _dots(view: View, dots: Dots) -> Iterator[Any]:
    """Yield the trace of a cloud, and one for its trails if it has any."""
    look: dict[str, Any] = {"color": dots.colour or INK}
    # The user turns a 3-D view, so height stands in for depth.
    depth_direction = view.directions[2] if view.size == 3 else view.hidden(dots.points)
    if dots.values is not None:
        values = np.log10(dots.values) if dots.logarithmic else dots.values
        label = f"log₁₀ {dots.label}" if dots.logarithmic else dots.label
        title = {"text": escaped(label)}
        look = {"color": values, "colorscale": _SHADES, "colorbar": {"title": title}}
    elif depth_direction is not None and not dots.colour:
        look = {"color": dots.points @ depth_direction, "colorscale": _SHADES}
    yield _cloud(view, dots.points, dots.label if dots.colour else "", len(dots.points), **look)
    if dots.trails is not None and view.size > 1 and len(dots.trails):
        line = {"color": dots.colour or INK, "width": 1.5 if view.size == 3 else 0.7}
        yield _trace(view, view.curve(dots.trails), "orbits", mode="lines", line=line, opacity=0.45)


def _groups(view: View, groups: Groups) -> Iterator[Any]:
    """Yield a trace for each group, or a heat map if the points fill areas and form a grid."""
    grid = None
    if groups.fills and view.size == 2:
        grid = as_grid(view.places(groups.points), groups.numbers)
    if grid:
        yield _heat_map(grid, groups.colours)
    for number, colour in enumerate(groups.colours):
        name = groups.names[number] if groups.names else ""
        points = groups.points[groups.numbers == number]
        if grid:  # the heat map shows the group, and one point gives it an entry in the legend
            points = points[:1] if name else points[:0]
        if len(points):
            yield _cloud(view, points, name, len(groups.points), color=colour)


def _heat_map(grid: tuple[np.ndarray, ...], colours: list[str]) -> Any:
    """An image of a grid of group numbers, on a scale with one band of colour for each number."""
    xs, ys, numbers = grid
    count = len(colours)
    scale = [((k + end) / count, colours[k]) for k in range(count) for end in (0, 1)]
    look = {"colorscale": scale, "zmin": -0.5, "zmax": count - 0.5, "showscale": False}
    return go.Heatmap(x=xs, y=ys, z=numbers, hoverinfo="x+y", **look)


def _marks(view: View, marks: Marks) -> Iterator[Any]:
    """Yield the trace of special points or closed curves, in the look of their stability."""
    look = LOOKS[marks.stability]
    count = len(marks.points)
    if marks.points.ndim == 3:
        is_3d = view.size == 3
        dash = _DASHES[look.line] if count < DASHED_BELOW and not is_3d else "solid"
        line = {"color": look.colour, "width": 4 if is_3d else 2, "dash": dash}
        yield _trace(view, view.curve(marks.points), marks.label, mode="lines", line=line)
    else:
        size = _diameter(view, count, _MARK_SIZE, _MARK_BOUNDS)
        edge = {"color": look.colour, "width": 1.5 if count < _EDGED_BELOW else 0}
        marker = {"symbol": look.symbol, "color": look.fill, "size": size, "line": edge}
        yield _trace(view, view.places(marks.points), marks.label, mode="markers", marker=marker)


def _cells(view: View, cells: Cells) -> Iterator[Any]:
    """Yield a trace with a square marker at the centre of each cell."""
    look = {"color": cells.colour, "symbol": "square", "opacity": cells.alpha}
    yield _cloud(view, cells.centers, cells.label, len(cells.centers), **look)


_PAINTERS: dict[type, Any] = {Dots: _dots, Groups: _groups, Marks: _marks, Cells: _cells}
