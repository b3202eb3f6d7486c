"""The picture of a diagram shows each branch where it is, solid if it is stable."""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from example_answers import AWKWARD_NAMES
from example_families import FOLD, diagram, diagram_of, flows

import torchinvset as tis


def drawn(ax, style):
    """The `(n, 2)` places on all the lines of this style, which is "-" or "--"."""
    places = np.concatenate([line.get_xydata() for line in ax.lines if line.get_ls() == style])
    return places[np.isfinite(places).all(1)]


def test_stable_parts_are_solid_and_events_are_labelled():
    ax = diagram("fold").plot()
    for style, sign in ("-", 1), ("--", -1):
        values, heights = drawn(ax, style).T
        np.testing.assert_allclose(heights, sign * np.sqrt(values.clip(0)), atol=1e-5)
        assert (values.min(), values.max()) == pytest.approx((0, 1), abs=1e-9)
    assert [text.get_text() for text in ax.texts] == ["F"]
    assert not diagram("fold").plot(labels=False).texts


@pytest.mark.parametrize("axes", [1, np.array([1]), "norm"], ids=str)
def test_a_closed_orbit_is_shown_by_its_extent(axes):
    values, heights = drawn(diagram("bautin").plot(axes=axes, attractors=False), "-").T
    cycles = np.abs(heights) > 0.5
    np.testing.assert_allclose((heights[cycles] ** 2 - 1) ** 2, 1 + values[cycles], atol=1e-2)
    assert heights.max() > 1.4 and (isinstance(axes, str) or heights.min() < -1.4)


def test_the_period_is_shown_only_for_cycles():
    ax = diagram("bautin").plot(axes="period")
    np.testing.assert_allclose(drawn(ax, "-")[:, 1], 2 * math.pi, 1e-6)
    assert [text.get_text() for text in ax.texts] == ["F"]


def test_a_map_shows_all_the_points_of_a_cycle_and_names_its_periods():
    ax = diagram("logistic").plot()
    assert np.count_nonzero(drawn(ax, "-")[:, 0] == 3.5) == 4 and ax.get_xlabel() == "r"
    legend = {text.get_text() for text in ax.figure.legends[0].texts}
    assert {"fixed points", "period 2", "period 4", "unstable", "PD: flip"} <= legend


def test_no_line_is_drawn_across_a_periodic_axis():
    circle = tis.Box([(-math.pi, math.pi)], [0])
    found = diagram_of(flows(lambda p, angle: [p - angle.sin()]), (-2, 2), circle, longest=0)
    for line in found.plot().lines:
        assert not (np.abs(np.diff(line.get_ydata())) > 1).any()


def test_given_axes_styles_and_overlays_are_used():
    ax = plt.figure().add_subplot()
    assert diagram("fold").plot(ax, color="red", lw=3, overlay=diagram("logistic")) is ax
    curves = [line for line in ax.lines if len(line.get_xdata()) > 1]
    assert {line.get_linewidth() for line in curves} == {3}
    assert len({line.get_color() for line in curves} - {"red"}) == 1


@pytest.mark.parametrize(("name", "axes"), [("empty", 0), ("fold", "period"), ("bautin", (0, 1))])
def test_unusual_pictures_can_be_rendered(name, axes):
    diagram(name).plot(axes=axes).figure.savefig("diagram.png", dpi=30)
    diagram(name).plot_interactive(axes=axes).to_json()


def test_a_page_has_the_branches_and_events_in_perspective():
    figure = diagram("bautin").plot_interactive("diagram.html")
    traces = {trace.name: trace for trace in figure.data}
    assert {"stable cycles", "unstable cycles", "stable equilibria", "H: Hopf"} <= set(traces)
    rings = traces["stable cycles"]
    errors = (rings.y**2 + rings.z**2 - 1) ** 2 - 1 - rings.x
    assert np.nanmax(np.abs(errors)) < 1e-6 and Path("diagram.html").exists()


def test_names_are_shown_as_plain_text():
    found = diagram_of(FOLD, box=tis.Box([(-2, 2)], names=AWKWARD_NAMES[1:]), name=AWKWARD_NAMES[0])
    found.plot().figure.savefig("diagram.png", dpi=30)
    assert "<img" not in found.plot_interactive().layout.yaxis.title.text


@pytest.mark.parametrize(
    "options",
    [{"axes": 2}, {"axes": "pca"}, {"axes": (0, 1, 0)}, {"color": "depth"}, {"overlay": [[0, 0]]}],
    ids=str,
)
def test_options_that_do_not_fit_a_diagram_are_refused(options):
    for draw in diagram("bautin").plot, diagram("bautin").plot_interactive:
        with pytest.raises(ValueError):
            draw(**options)
