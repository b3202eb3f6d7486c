"""Layers, drawn by plotly, in a view that turns and zooms."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..models.box import Box
from .layers import INK, LOOKS, Cells, Dots, Groups, Layer, Marks
from .view import Shown, View, as_grid, one_to_a_cell

try:
    import plotly.graph_objects as go
except ImportError:
    raise ImportError(
        "an interactive view needs plotly, from the extra named interactive: pip install plotly"
    ) from None

_MOST_DOTS = 300_000  # a browser turns so many smoothly
_SHADES = ["#440154", "#433880", "#31668e", "#21908d", "#35b779", "#9bd93c"]
_DASHES = {"solid": "solid", "dashed": "dash", "dotted": "dot", "dashdot": "dashdot"}


def figure(layers: Sequence[Layer], box: Box, axes: Shown, points: np.ndarray, title: str) -> Any:
    view = View.of(box, axes, points, 3)
    traces = [trace for layer in layers for trace in _PAINTERS[type(layer)](view, layer)]
    frame = {
        f"{letter}axis": {"title": {"text": _text(label)}, "range": limits.tolist()}
        for letter, label, limits in zip("xyz", view.labels, view.limits, strict=False)
    }
    if view.size == 1:
        frame["yaxis"] = {"visible": False}
    layout = {
        "template": "plotly_white",
        "title": {"text": _text(title)},
        "legend": {"itemsizing": "constant", "x": 0, "y": 1},
        "margin": {"l": 10, "r": 10, "t": 40, "b": 10},
    }
    camera = {"eye": {"x": 1.0, "y": -1.9, "z": 0.9}}
    scene = {"scene": frame | {"aspectmode": "cube", "camera": camera}}
    return go.Figure(traces, layout | (scene if view.size == 3 else frame))


def save_page(figure: Any, path: Path) -> None:
    """One file that holds plotly itself, and so needs no network."""
    page = figure.to_html(include_plotlyjs=True, config={"displaylogo": False, "scrollZoom": True})
    with replacing(path) as stream:
        stream.write(page.encode())


def _text(words: str) -> str:
    """Plotly reads tags and entities, and a notebook's reads what lies between dollars."""
    return html.escape(words, quote=False).replace("$", "&#36;")


def _trace(view: View, places: np.ndarray, name: str = "", **look: Any) -> Any:
    kind = go.Scatter3d if view.size == 3 else go.Scattergl if len(places) > 5000 else go.Scatter
    columns = dict(zip("xyz", places.T, strict=False))
    hover = ", ".join(f"%{{{letter}:.6g}}" for letter in columns) + "<extra></extra>"
    return kind(**columns, name=_text(name), showlegend=bool(name), hovertemplate=hover, **look)


def _cloud(view: View, points: np.ndarray, name: str, total: int, **marker: Any) -> Any:
    places, across = view.places(points), 4096
    while len(places) > _MOST_DOTS * len(points) / max(total, 1):
        rows = one_to_a_cell(places, view.limits, across := across * 3 // 4)
        places = places[rows]
        if np.ndim(marker["color"]):
            marker["color"] = marker["color"][rows]
    size = np.clip(22 / max(total, 1) ** 0.25, 1.5, 8) * (0.6 if view.size == 3 else 1)
    return _trace(view, places, name, mode="markers", marker={"size": size} | marker)


def _dots(view: View, dots: Dots) -> Iterator[Any]:
    look: dict[str, Any] = {"color": dots.colour or INK}
    # The eye moves, so height stands in for depth.
    toward = view.directions[2] if view.size == 3 else view.hidden(dots.points)
    if dots.values is not None:
        values = np.log10(dots.values) if dots.logarithmic else dots.values
        title = {"text": _text("log₁₀ " * dots.logarithmic + dots.label)}
        look = {"color": values, "colorscale": _SHADES, "colorbar": {"title": title}}
    elif toward is not None and not dots.colour:
        look = {"color": dots.points @ toward, "colorscale": _SHADES}
    yield _cloud(view, dots.points, dots.label if dots.colour else "", len(dots.points), **look)
    if dots.trails is not None and view.size > 1 and len(dots.trails):
        line = {"color": dots.colour or INK, "width": 1.5 if view.size == 3 else 0.7}
        yield _trace(view, view.curve(dots.trails), "orbits", mode="lines", line=line, opacity=0.45)


def _groups(view: View, groups: Groups) -> Iterator[Any]:
    count = len(groups.colours)
    grid = groups.fills and view.size == 2 and as_grid(view.places(groups.points), groups.numbers)
    if grid:
        scale = [((k + end) / count, groups.colours[k]) for k in range(count) for end in (0, 1)]
        look = {"colorscale": scale, "zmin": -0.5, "zmax": count - 0.5, "showscale": False}
        yield go.Heatmap(x=grid[0], y=grid[1], z=grid[2], hoverinfo="x+y", **look)
    for number, colour in enumerate(groups.colours):
        name = groups.names[number] if groups.names else ""
        if len(points := groups.points[groups.numbers == number]) and (name or not grid):
            # Over a heat map, one point only makes the entry in the legend.
            yield _cloud(
                view, points[:1] if grid else points, name, len(groups.points), color=colour
            )


def _marks(view: View, marks: Marks) -> Iterator[Any]:
    look, count, solid = LOOKS[marks.stability], len(marks.points), view.size == 3
    if marks.points.ndim == 3:
        dash = _DASHES[look.line] if count < 5 and not solid else "solid"
        line = {"color": look.colour, "width": 4 if solid else 2, "dash": dash}
        yield _trace(view, view.curve(marks.points), marks.label, mode="lines", line=line)
    else:
        size = np.clip(20 / count**0.25, 3, 11) * (0.6 if solid else 1)
        edge = {"color": look.colour, "width": 1.5 if count < 1000 else 0}
        marker = {"symbol": look.symbol, "color": look.fill, "size": size, "line": edge}
        yield _trace(view, view.places(marks.points), marks.label, mode="markers", marker=marker)


def _cells(view: View, cells: Cells) -> Iterator[Any]:
    look = {"color": cells.colour, "symbol": "square", "opacity": cells.alpha}
    yield _cloud(view, cells.centers, cells.label, len(cells.centers), **look)


_PAINTERS: dict[type, Any] = {Dots: _dots, Groups: _groups, Marks: _marks, Cells: _cells}
