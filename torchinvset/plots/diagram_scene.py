"""What the picture of a bifurcation diagram shows, for matplotlib and for plotly alike.

A *place* is a value of the parameter, and then the one or two *heights* that are shown against it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..models.box import Box
from .layers import GREY
from .view import View

#: The margin on each side of the heights, as a share of their range.
_MARGIN = 0.06
#: Heights that hardly vary get at least this share of their size as a range.
_LEAST_RANGE = 1e-6
#: A branch of closed orbits is shown in perspective by about this many of them.
_RINGS = 24
#: The colours of the periods from 2 on. All are dark enough to stand out from the attractors.
_PERIOD_COLOURS = ("#0072b2", "#b8360a", "#009e73", "#7b3294", "#7a1f00", "#56b4e9", "#cc79a7")


class EventLook(NamedTuple):
    """How one kind of event is marked."""

    letters: str
    name: str
    #: The shape of the mark, by matplotlib's name and by plotly's.
    marker: str
    symbol: str
    colour: str

    @property
    def legend(self) -> str:
        return f"{self.letters}: {self.name}"


EVENT_LOOKS = {
    "fold": EventLook("F", "fold", "o", "circle", "#ffffff"),
    "branch": EventLook("B", "branch point", "s", "square", "#ffffff"),
    "hopf": EventLook("H", "Hopf", "o", "circle", "#d55e00"),
    "flip": EventLook("PD", "flip", "D", "diamond", "#f0e442"),
    "torus": EventLook("T", "torus", "s", "square", "#cc79a7"),
    "homoclinic": EventLook("HC", "homoclinic", "D", "diamond", "#009e73"),
    "crisis": EventLook("C", "crisis", "X", "x", "#b8360a"),
}
#: The pale colour of each kind of attractor.
ATTRACTOR_COLOURS = {
    "point": "#bdbdbd",
    "oscillation": "#b9d9ee",
    "chaos": "#f5d5ae",
    "transient": "#eeeeee",
}


class Line(NamedTuple):
    """A part of a branch with one stability. Its `(n, 2 or 3)` places have NaN at each break."""

    places: np.ndarray
    is_stable: bool
    colour: Any
    #: The name of its kind of orbit in the legend, or "" for none.
    label: str


class Mark(NamedTuple):
    """An event."""

    place: np.ndarray
    kind: str
    words: str


class Patch(NamedTuple):
    """An attractor at one value."""

    value: float
    kind: str
    share: float
    #: The `(k, 1 or 2)` heights of its samples.
    heights: np.ndarray


@dataclass
class Scene:
    """The lines, marks and patches of one picture."""

    #: The label of the parameter, and of each height.
    labels: list[str]
    interval: tuple[float, float]
    #: Whether an attractor fills the range of its heights, as a flow's does.
    fills: bool
    #: The distance between the values of the patches.
    patch_width: float
    lines: list[Line] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    patches: list[Patch] = field(default_factory=list)

    @classmethod
    def of(
        cls, diagram: Any, axes: Any, colour: Any, overlays: Sequence[Any], attractors: bool
    ) -> Scene:
        """The scene of a `Diagram`, with the arguments of its `plot`."""
        heights = _Heights(diagram.box, axes, is_flow=diagram.settings.get("kind") == "flow")
        low, high = diagram.interval
        width = (high - low) / diagram.settings.get("simulated_values", 1)
        labels = [diagram.settings.get("parameter", "parameter"), *heights.labels]
        scene = cls(labels, diagram.interval, heights.is_flow and not heights.seams, width)
        for other in overlays:
            for branch in other.branches:
                scene.lines += heights.lines(branch, GREY, "")
        for branch in diagram.branches:
            label, own_colour = _look(branch, heights.is_flow)
            scene.lines += heights.lines(branch, own_colour if colour is None else colour, label)
        for event in diagram.events:
            if (place := heights.of_event(event, diagram.branches)) is not None:
                scene.marks.append(Mark(place, event.kind, repr(event)))
        for each in diagram.attractors if attractors and heights.quantity != "period" else ():
            samples = heights.of_points(_array(each.points))
            scene.patches.append(Patch(each.value, each.kind, each.share, samples))
        return scene

    @property
    def limits(self) -> np.ndarray:
        """`(1 or 2, 2)`: the lowest and the highest height that is shown along each direction."""
        parts = [line.places[:, 1:] for line in self.lines]
        parts += [patch.heights for patch in self.patches if patch.kind != "transient"]
        heights = np.concatenate(parts or [np.zeros((1, len(self.labels) - 1))])
        low, high = np.nanmin(heights, 0), np.nanmax(heights, 0)
        sizes = np.maximum(np.abs(low), np.abs(high))
        margins = np.where(high - low > _LEAST_RANGE * sizes, _MARGIN * (high - low), sizes + 1)
        return np.stack([low - margins, high + margins], 1)


def check_options(box: Box, axes: Any, colour: Any) -> None:
    """Raise ValueError unless a diagram in this box can be drawn with these options."""
    if isinstance(colour, str) and colour in ("depth", "error"):
        raise ValueError(f"a diagram has no {colour} to colour by. Give a plain colour, or none")
    _Heights(box, axes, is_flow=False)


class _Heights:
    """Takes points and orbits to the heights that the user's `axes` ask for."""

    def __init__(self, box: Box, axes: Any, is_flow: bool) -> None:
        self.is_flow = is_flow
        #: "norm" or "period" if that is the height, or "" if coordinates are.
        self.quantity = axes if isinstance(axes, str) else ""
        #: For each height on a periodic axis, the bounds of that axis.
        self.seams: dict[int, tuple[float, float]] = {}
        self.of_points: Callable[[np.ndarray], np.ndarray]
        if not isinstance(axes, str):
            view = View.of(box, axes, np.zeros((0, box.dim)), default_size=1, largest_size=2)
            shown = view.directions.argmax(1).tolist()
            self.labels, self.of_points = view.labels, lambda points: points[..., shown]
            self.seams = {
                place: box.bounds[axis] for place, axis in enumerate(shown) if axis in box.periodic
            }
        elif axes in ("norm", "period"):
            self.labels = [axes]
            self.of_points = lambda points: np.linalg.norm(points, axis=-1, keepdims=True)
        else:
            raise ValueError(
                f"a diagram's axes must be one or two numbers from 0, 'norm' or 'period', not "
                f"{axes!r}"
            )

    @property
    def _is_pair(self) -> bool:
        """Whether there are two heights, so that the picture is in perspective."""
        return len(self.labels) == 2

    def lines(self, branch: Any, colour: Any, label: str) -> Iterator[Line]:
        """Yield the lines of a branch, with one for each run of steps of the same stability."""
        values, unstable = _array(branch.values), _array(branch.unstable)
        if self.quantity == "period" and not branch.periods.any():
            return
        curves = self._curves(branch)
        as_rings = self._is_pair and self.is_flow and branch.periods.any()
        first = 0
        # The orbit at an event has the fewer unstable directions, so a step has the more.
        for is_stable, steps in groupby(np.maximum(unstable[:-1], unstable[1:]) == 0):
            last = first + len(list(steps))
            rows, first = np.arange(first, last + 1), last
            places = _places(values[rows, None], curves[rows]).swapaxes(0, 1)
            if as_rings:
                rings = rows[rows % (len(values) // _RINGS + 1) == 0]
                paths = self.of_points(_array(branch.paths))[rings]
                places = _places(values[rings, None], np.concatenate([paths, paths[:, :1]], 1))
            if len(places):
                yield Line(self._joined(places), bool(is_stable), colour, label)

    def of_event(self, event: Any, branches: Sequence[Any]) -> np.ndarray | None:
        """The place of an event, at the top of its cycle, or None if the picture has none."""
        if self.quantity == "period" and not event.period > 0:
            return None
        if event.branch is None or (self._is_pair and event.kind == "homoclinic"):
            return np.append(event.value, self.of_points(_array(event.point)))
        curves = self._curves(branches[event.branch])[event.row]
        return np.append(event.value, self._wrapped(curves[curves[:, 0].argmax()]))

    def _curves(self, branch: Any) -> np.ndarray:
        """`(m, k, 1 or 2)`: the heights of the k curves that show a branch."""
        if self.quantity == "period":
            return _array(branch.periods)[:, None, None]
        heights = self.of_points(_array(branch.paths))
        if not (self.is_flow and branch.periods.any()) or self._is_pair:
            return heights
        if self.quantity == "norm":
            return np.stack([heights.min(1), heights.max(1)], 1)
        return self.of_points(np.stack([_array(branch.low), _array(branch.high)], 1))

    def _wrapped(self, heights: np.ndarray) -> np.ndarray:
        heights = heights.copy()
        for place, (low, high) in self.seams.items():
            column = heights[..., place]
            inside = (column >= low) & (column <= high)
            heights[..., place] = np.where(inside, column, low + (column - low) % (high - low))
        return heights

    def _joined(self, curves: np.ndarray) -> np.ndarray:
        """The `(k, n, 2 or 3)` curves as one, with NaN after each and where one passes a seam."""
        curves = np.concatenate([curves[..., :1], self._wrapped(curves[..., 1:])], 2)
        breaks = np.zeros(curves.shape[:2], bool)
        breaks[:, -1] = True
        for place, (low, high) in self.seams.items():
            breaks[:, :-1] |= np.abs(np.diff(curves[..., 1 + place])) > (high - low) / 2
        return np.insert(curves.reshape(-1, curves.shape[2]), np.flatnonzero(breaks) + 1, np.nan, 0)


def _look(branch: Any, is_flow: bool) -> tuple[str, str]:
    """The name of a branch's kind of orbit, and its colour."""
    period = int(branch.periods[0])
    if is_flow and "flip" in branch.ends:
        return "doubled cycles", _PERIOD_COLOURS[2]
    if is_flow:
        return ("cycles", _PERIOD_COLOURS[0]) if branch.periods.any() else ("equilibria", "#000000")
    if period == 1:
        return "fixed points", "#000000"
    return f"period {period}", _PERIOD_COLOURS[(period - 2) % len(_PERIOD_COLOURS)]


def _places(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The `(m, k, 2 or 3)` places of `(m, 1)` values and `(m, k, 1 or 2)` heights."""
    return np.concatenate([np.broadcast_to(values, heights.shape[:2])[..., None], heights], 2)


def _array(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().numpy()
