"""A saved `Result` keeps all its values, and the settings that repeat its run."""

import numpy as np
import pytest
import torch
from support import descend, solve, solved

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize(
    "make",
    [
        lambda: solved("kaplan-yorke"),
        lambda: descend(systems.Henon(), steps=3),
        lambda: solve(lambda x: x + 3, box=[(0, 1)]),
    ],
)
def test_result_is_the_same_after_saving_and_loading(make):
    (result := make()).save("result.npz")
    for name, value in vars(tis.load("result.npz")).items():
        own = getattr(result, name)
        assert torch.equal(value, own) if isinstance(own, torch.Tensor) else value == own
    assert (np.load("result.npz")["points"] == result.points.numpy()).all()


def test_result_has_the_settings_that_reproduce_its_run():
    solve(systems.Henon(), 40, seed=5).save("result.npz")
    saved = tis.load("result.npz")
    again = solve(
        systems.Henon(), box=saved.box, **{k: saved.settings[k] for k in ("n", "seed", "horizon")}
    )
    assert saved.settings["map"] == "Henon(a=1.3, b=0.3)"
    assert torch.equal(again.points, saved.points)
