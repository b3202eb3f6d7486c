"""Draw a bifurcation diagram with plotly. Sizes are in pixels, and are matters of appearance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .diagram_scene import ATTRACTOR_COLOURS, EVENT_LOOKS, Scene
from .interactive import escaped, go, page_layout

#: The most dots of the backdrop for each kind of attractor, which a browser still turns smoothly.
_MOST_DOTS = 50_000


def figure(scene: Scene, title: str) -> Any:
    """A plotly figure of the scene. Hovering over an event shows its value and its point."""
    traces = [*_attractors(scene), *_branches(scene), *_events(scene)]
    limits = np.array([scene.interval, *scene.limits])
    return go.Figure(traces, page_layout(scene.labels, limits, title))


def _trace(places: np.ndarray, **look: Any) -> Any:
    coordinates = dict(zip("xyz", places.T, strict=False))
    return (go.Scatter3d if places.shape[1] == 3 else go.Scatter)(**coordinates, **look)


def _attractors(scene: Scene) -> Iterator[Any]:
    for kind in "point", "oscillation", "chaos":
        rows = [
            (patch.value, *heights, patch.share)
            for patch in scene.patches
            if patch.kind == kind
            for heights in patch.heights.tolist()
        ]
        if rows:
            table = np.array(rows[:: len(rows) // _MOST_DOTS + 1])
            marker = {
                "color": ATTRACTOR_COLOURS[kind],
                "size": 1.5 if len(scene.labels) == 3 else 3,
            }
            hover = {"customdata": table[:, -1], "hovertemplate": "%{customdata:.0%} of the box"}
            name = f"attractor: {kind}"
            yield _trace(table[:, :-1], mode="markers", marker=marker, name=name, **hover)


def _branches(scene: Scene) -> Iterator[Any]:
    groups: dict[tuple[str, bool, Any], list[np.ndarray]] = {}
    for line in scene.lines:
        groups.setdefault((line.label, line.is_stable, line.colour), []).append(line.places)
    scale = 2 if len(scene.labels) == 3 else 1  # Lines in perspective are drawn thinner.
    for (label, is_stable, colour), parts in groups.items():
        look = {"width": 2.5 * scale} if is_stable else {"width": 1.5 * scale, "dash": "dash"}
        name = f"{'stable' if is_stable else 'unstable'} {label or 'overlay'}"
        yield _trace(np.concatenate(parts), mode="lines", line={"color": colour, **look}, name=name)


def _events(scene: Scene) -> Iterator[Any]:
    for kind, look in EVENT_LOOKS.items():
        if marks := [mark for mark in scene.marks if mark.kind == kind]:
            edge = {"color": "#000000", "width": 1}
            size = 4 if len(scene.labels) == 3 else 9
            yield _trace(
                np.array([mark.place for mark in marks]),
                mode="markers+text",
                marker={"symbol": look.symbol, "color": look.colour, "size": size, "line": edge},
                text=[look.letters] * len(marks),
                textposition="top right",
                hovertext=[escaped(mark.words) for mark in marks],
                hoverinfo="text",
                name=look.legend,
            )
