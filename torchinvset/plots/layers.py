"""The layers that a picture is made of, and their colours.

A layer says what to draw, in the user's units and with all d coordinates. It knows neither the view
nor the plotting library, so a result describes itself once for matplotlib and for plotly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: Points have this colour by default.
INK = "#17365d"
#: Cells have this colour by default.
FAINT = "#f2b366"
#: Whatever belongs to no group has this colour by default.
GREY = "#a6a6a6"
#: Colours for groups of points, from Okabe and Ito's set for colour-blind readers. Neighbours in
#: the list also differ when printed in grey.
STRONG = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#7a1f00", "#56b4e9", "#d55e00", "#000000")
#: Colours for clouds that are drawn over something else. They are light and dark in turn.
OVER = ("#d55e00", "#004d33", "#cc79a7", "#000000")
#: Colours for areas that lie behind other things, from Paul Tol's sets.
PALE = ("#77aadd", "#f7ecb0", "#ee8866", "#c4ebff", "#44bb99", "#ffaabb", "#aaaa00", "#dddddd")

#: Fewer closed curves than this are drawn with the dashes of their stability. More are drawn solid,
#: since many dashed lines are hard to follow.
DASHED_BELOW = 5


@dataclass(frozen=True)
class Dots:
    """A cloud of `(n, d)` points.

    They are shaded by their `(n,)` `values` if there are any, or else drawn in one `colour`. With
    neither, they are shaded by their depth.
    """

    points: np.ndarray
    values: np.ndarray | None = None
    #: The name of the values on the colour bar, or of the points in the legend.
    label: str = ""
    #: Whether the values get a logarithmic scale.
    logarithmic: bool = False
    colour: str | None = None
    #: `(m, k, d)` short parts of the trajectories of some of the points.
    trails: np.ndarray | None = None


@dataclass(frozen=True)
class Groups:
    """`(n, d)` points in groups. Their `(n,)` `numbers` index the `names` and the `colours`."""

    points: np.ndarray
    numbers: np.ndarray
    names: list[str]
    colours: list[str]
    #: Whether each point stands for the area around it, as the starts of basins do.
    fills: bool = False


@dataclass(frozen=True)
class Cells:
    """Equal boxes, with `(n, d)` `centers` and the `(d,)` half-widths `radius`."""

    centers: np.ndarray
    radius: np.ndarray
    colour: str = FAINT
    label: str = ""
    alpha: float = 1.0


class Look(NamedTuple):
    """How one kind of stability is drawn. Shape and fill tell the kinds apart, even in grey."""

    #: The shape of a point, by matplotlib's name and by plotly's.
    marker: str
    symbol: str
    colour: str
    fill: str
    #: The dashes of a curve, by matplotlib's name.
    line: str


LOOKS = {
    "stable": Look("o", "circle", "#000000", "#000000", "solid"),
    "saddle": Look("D", "diamond", "#b8360a", "#f5a26f", "dashed"),
    "repelling": Look("o", "circle", "#b8360a", "#ffffff", "dotted"),
    "neutral": Look("s", "square", "#000000", GREY, "dashdot"),
}


@dataclass(frozen=True)
class Marks:
    """`(m, d)` special points or `(m, k, d)` closed curves, of one `stability` in `LOOKS`."""

    points: np.ndarray
    stability: str
    label: str


Layer = Dots | Groups | Cells | Marks


def stabilities(rates: np.ndarray, neutral: np.ndarray) -> np.ndarray:
    """Classify `(m, k)` growth rates, and return an `(m,)` array of keys of `LOOKS`.

    A rate that is set in the `(m, k)` mask `neutral` counts as neither growing nor shrinking.
    """
    growing, shrinking = (rates > 0) & ~neutral, (rates < 0) & ~neutral
    cases = [shrinking.all(1), growing.all(1), growing.any(1)]
    return np.select(cases, ["stable", "repelling", "saddle"], "neutral")


def marked(points: np.ndarray, kinds: np.ndarray, noun: str) -> list[Layer]:
    """One layer for each stability among the `(m,)` `kinds`, with a label like "stable `noun`"."""
    return [Marks(points[kinds == kind], kind, f"{kind} {noun}") for kind in LOOKS if kind in kinds]
