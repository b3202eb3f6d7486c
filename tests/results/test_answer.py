"""Every kind of result converts to an array, is saved and loaded, and is drawn."""

from pathlib import Path

import numpy as np
import pytest
import torch
from example_answers import ANSWERS, AWKWARD_NAMES, answer
from scipy.io import loadmat

import torchinvset as tis


@pytest.mark.parametrize("kind", ANSWERS)
def test_answer_of_each_kind_is_an_array_a_file_and_a_picture(kind):
    (found := answer(kind)).save("a.npz")
    again = tis.load("a.npz")
    assert (type(again), repr(again), again.box.names) == (
        type(found),
        repr(found),
        (*AWKWARD_NAMES,),
    )
    assert (again.status, again.message) == (found.status, found.message)
    for name, value in vars(found).items():
        if isinstance(value, torch.Tensor) and name[0] != "_":
            np.testing.assert_array_equal(getattr(again, name), value)
    assert np.array_equal(np.asarray(again), found.points)
    found.save("a.mat")
    found.save("a.csv")
    assert len(Path("a.csv").read_text().splitlines()) == len(found.points) + 1
    assert loadmat("a.mat")["points"].size == found.points.numel()
    ax = again.plot(axes="pca" if kind == "cloud" else None, overlay=answer("equilibria"))
    ax.figure.canvas.draw()
    assert "repelling equilibrium" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert again.plot_interactive(overlay=answer("equilibria")).data
