"""Draw a bifurcation diagram with matplotlib. Sizes are in points, and were chosen by eye."""

from __future__ import annotations

from itertools import cycle, groupby
from typing import Any

import numpy as np
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch as Swatch
from matplotlib.patheffects import withStroke

from .canvas import make_perspective_plain, new_axes
from .diagram_scene import ATTRACTOR_COLOURS, EVENT_LOOKS, Scene

#: The height of a new figure, in inches.
_HEIGHT = 4.8
#: Stable branches are drawn solid and heavy, and unstable ones dashed and light.
_LINES: dict[bool, dict[str, Any]] = {
    True: {"linewidth": 1.6},
    False: {"linewidth": 0.9, "dashes": (4, 2)},
}
#: The strip of shares has this place above the diagram, as (left, bottom, width, height).
_STRIP = (0.0, 1.025, 1.0, 0.1)
#: Attractors of one kind at one value get their colour times these in turn.
_SHADES = (1.0, 0.78)
#: A label is left out if another lies within these shares of the picture's width and height.
_LABEL_ROOM = (0.05, 0.045)
#: With more events than this, their marks are small.
_FEW_EVENTS = 30
#: The legend has at most this many columns, which fit below the picture.
_LEGEND_COLUMNS = 5
#: It names at most this many kinds of orbit, since further ones repeat the colours.
_MOST_NAMED_ORBITS = 8


def draw(ax: Any, scene: Scene, labels: bool, **style: Any) -> Any:
    """Draw the scene on `ax`, or on new axes if that is None, and return them."""
    is_3d, is_new = len(scene.labels) == 3, ax is None
    if is_new:
        ax = new_axes(_HEIGHT, projection="3d" if is_3d else None)
    elif is_3d != (ax.name == "3d"):
        raise ValueError("two coordinates need axes with projection='3d', and one needs flat ones")
    all_limits = [scene.interval, *scene.limits]
    for letter, label, limits in zip("xyz", scene.labels, all_limits, strict=False):
        getattr(ax, f"set_{letter}label")(label, parse_math=False)
        ax.set(**{f"{letter}lim": limits})
    if is_3d:
        make_perspective_plain(ax)
    _draw_attractors(ax, scene)
    style = normalize_kwargs(style, Line2D)  # So `lw` replaces `linewidth`, and does not clash.
    for line in sorted(scene.lines, key=lambda line: line.is_stable):
        ax.plot(*line.places.T, **({"color": line.colour} | _LINES[line.is_stable] | style))
    _draw_events(ax, scene, labels and not is_3d)
    if is_new and scene.patches and not is_3d:
        _draw_shares(ax.inset_axes(_STRIP), scene)
    if handles := _legend_handles(scene):
        look = {"fontsize": "small", "frameon": False, "handlelength": 1.6, "columnspacing": 1.2}
        if is_new:
            ax.figure.legend(
                handles=handles, loc="outside lower center", ncols=_LEGEND_COLUMNS, **look
            )
        else:
            ax.legend(handles=handles, **look | {"fontsize": "x-small", "ncols": 2})
    return ax


def _draw_attractors(ax: Any, scene: Scene) -> None:
    """Draw the backdrop: a bar over the range of each of a flow's attractors, or else dots."""
    for kind in "oscillation", "chaos", "point":
        patches = [patch for patch in scene.patches if patch.kind == kind]
        if not patches:
            continue
        look = {"color": ATTRACTOR_COLOURS[kind], "linewidth": 0, "zorder": 0, "rasterized": True}
        if scene.fills and kind != "point" and len(scene.labels) == 2:
            low, high = np.array([(each.heights.min(), each.heights.max()) for each in patches]).T
            ax.bar([each.value for each in patches], high - low, scene.patch_width, low, **look)
        else:
            values = np.concatenate([np.full(len(each.heights), each.value) for each in patches])
            heights = np.concatenate([each.heights for each in patches])
            ax.scatter(values, *heights.T, s=1.2, marker="s", **look)


def _draw_shares(strip: Any, scene: Scene) -> None:
    """Stack the attractors' shares of the box at each value. Two of one kind differ in shade."""
    bars, kinds = [], list(ATTRACTOR_COLOURS)
    for value, group in groupby(scene.patches, key=lambda patch: patch.value):
        # The order depends on neither the shares nor chance, so that neighbouring bars line up.
        ordered = sorted(group, key=lambda each: (kinds.index(each.kind), each.heights.mean()))
        bottom = 0.0
        for kind, patches in groupby(ordered, key=lambda patch: patch.kind):
            for shade, patch in zip(cycle(_SHADES), patches):
                colour = shade * np.array(to_rgb(ATTRACTOR_COLOURS[kind]))
                bars.append((value, patch.share, bottom, colour))
                bottom += patch.share
    values, shares, bottoms, colours = zip(*bars, strict=True)
    strip.bar(values, shares, scene.patch_width, bottoms, color=colours, lw=0, rasterized=True)
    strip.set(xlim=scene.interval, ylim=(0, 1), xticks=[], yticks=[0, 1])
    strip.set_ylabel("share\nof box", fontsize="small")
    strip.tick_params(labelsize="x-small")


def _draw_events(ax: Any, scene: Scene, labels: bool) -> None:
    size = 5.5 if len(scene.marks) <= _FEW_EVENTS else 3.5
    corner, sides = np.array([scene.interval, *scene.limits]).T
    sides, labelled = sides - corner, np.zeros((0, 2))
    for mark in scene.marks:
        look = EVENT_LOOKS[mark.kind]
        if mark.kind == "crisis" and len(scene.labels) == 2:
            ax.axvline(mark.place[0], color=look.colour, linewidth=0.8, linestyle=":")
        ax.plot(*mark.place[:, None], **_mark_style(mark.kind), markersize=size, zorder=4)
        share = ((mark.place - corner) / sides)[:2]
        if labels and not (np.abs(labelled - share) < _LABEL_ROOM).all(1).any():
            labelled = np.vstack([labelled, share])
            side = _clearer_side(scene, share, corner, sides)
            place = {"xytext": (4 * side, 5), "ha": "left" if side > 0 else "right", "zorder": 5}
            halo = {"path_effects": [withStroke(linewidth=2, foreground="white")], "size": "small"}
            ax.annotate(look.letters, mark.place, textcoords="offset points", **place, **halo)


def _clearer_side(scene: Scene, share: np.ndarray, corner: np.ndarray, sides: np.ndarray) -> int:
    """The side of a mark, −1 or 1, on which its label is farther from the lines and the border.

    `share` is the mark's place as a share of the `sides` of the picture, from its `corner`.
    """
    places = np.concatenate([line.places for line in scene.lines] or [np.zeros((0, 2))])
    middles = (places[1:] + places[:-1]) / 2
    lines = (np.concatenate([places, middles]) - corner) / sides

    def room(side: int) -> float:
        label = share + np.array(_LABEL_ROOM) * (side / 2, 1 / 2)
        distances = np.nan_to_num(np.linalg.norm(lines - label, axis=1), nan=np.inf)
        return min(distances.min(initial=np.inf), label[0], 1 - label[0])

    return max((1, -1), key=room)


def _mark_style(kind: str) -> dict[str, Any]:
    look = EVENT_LOOKS[kind]
    edge = {"markeredgecolor": "#000000", "markeredgewidth": 0.7}
    return {"linestyle": "", "marker": look.marker, "markerfacecolor": look.colour, **edge}


def _legend_handles(scene: Scene) -> list[Any]:
    """An entry for each kind of orbit, stability, event and attractor that the picture has."""
    orbits = {line.label: line.colour for line in scene.lines if line.label}
    handles: list[Any] = [
        Line2D([], [], color=colour, label=label, **_LINES[True])
        for label, colour in list(orbits.items())[:_MOST_NAMED_ORBITS]
    ]
    if not all(line.is_stable for line in scene.lines):
        handles.append(Line2D([], [], color="#000000", label="unstable", **_LINES[False]))
    events = {mark.kind for mark in scene.marks}
    handles += [
        Line2D([], [], label=look.legend, markersize=5.5, **_mark_style(kind))
        for kind, look in EVENT_LOOKS.items()
        if kind in events
    ]
    attractors = {patch.kind for patch in scene.patches}
    return handles + [
        Swatch(color=colour, label="at rest" if kind == "point" else kind)
        for kind, colour in ATTRACTOR_COLOURS.items()
        if kind in attractors
    ]
