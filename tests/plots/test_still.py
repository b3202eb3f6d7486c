"""Matplotlib pictures of clouds, coverings and Morse graphs."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from example_systems import HENON_CLASSIC
from support import descend, solved

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize(
    ("dim", "axes", "name"),
    [(1, None, "rectilinear"), (3, None, "3d"), (5, None, "rectilinear"), (5, (4, 0, 2), "3d")],
)
def test_plot_draws_every_point_in_every_dimension(dim, axes, name):
    ax = descend(systems.Product(dim), 30, steps=1).plot(axes=axes)
    ax.figure.canvas.draw()
    assert (ax.name, len(ax.collections[0].get_offsets())) == (name, 30)


def test_plot_uses_the_given_axes_and_draws_the_chosen_coordinates():
    result, (_, ax) = solved("saddle-3d"), plt.subplots()
    assert result.plot(ax, axes=(2, 0)) is ax
    assert np.array_equal(ax.collections[0].get_offsets(), result.points[:, [2, 0]])
    with pytest.raises(ValueError, match="from 0 to 2"):
        result.plot(axes=(0, 3))


def test_plot_puts_a_covering_under_its_cloud():
    cells = tis.cover(f := systems.Henon(), f.box, 6)
    under, over = cells.plot(points=solved("henon")).collections
    assert (len(under.get_paths()), len(over.get_offsets())) == (len(cells), 1000)


def test_plot_colours_a_cloud_by_the_sets_of_a_morse_graph():
    graph = tis.morse_graph(f := systems.Leslie(), f.box, 9)
    colours = graph.plot(points=solved("leslie")).collections[-1].get_facecolors()
    assert len(np.unique(colours, axis=0)) == len(graph.labels(solved("leslie")).unique()) > 2


def test_plot_takes_colours_from_an_array_and_principal_axes_from_the_cloud():
    cloud = solved("saddle-3d")
    heights = cloud.points[:, 2]
    assert np.array_equal(
        cloud.plot(axes=(0, 1), color=heights).collections[0].get_array(), heights
    )
    errors = cloud.plot(axes=(0, 1), color="error").collections[0].get_array()
    assert np.array_equal(errors, cloud.error)
    spread = np.cov(np.asarray(cloud.plot(axes="pca").collections[0].get_offsets()).T)
    assert np.allclose(spread, np.diag(np.linalg.eigvalsh(np.cov(np.asarray(cloud).T))[:0:-1]))
    with pytest.raises(ValueError, match="each of the 1,000 points"):
        cloud.plot(color=np.arange(7))


def test_plot_of_a_million_points_makes_a_small_pdf():
    tis.natural_measure(HENON_CLASSIC, None, 10**6, progress=False).plot().figure.savefig(
        "many.pdf"
    )
    assert Path("many.pdf").stat().st_size < 300_000
