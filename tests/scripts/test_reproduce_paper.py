"""`scripts/reproduce_paper.py` gives figures near those of Junge and Kevrekidis."""

from pathlib import Path

import pytest
from reproduce_paper import reproduce

#: Loose bounds around the paper's numbers, for runs with a fifth of its steps.
PAPER = {
    "linear": {
        "a = 0.1: distance": (0, 1e-3),
        "a = 10: steps": (5, 40),
        "a = 1.01: distance": (0.02, 0.5),
    },
    "connecting-1d": {"Hausdorff distance": (0.005, 0.15)},
    "connecting-2d": {"step 30: off": (0, 0.2)},
    "disk": {"step 30: off": (0, 0.5)},
    "starts": {"halton: gap": (0.03, 0.4)},
    "henon": {"step 200: gap": (0.02, 0.4), "invariant_set: gap": (0, 0.015)},
    "saddle-3d": {"step 200: off": (0.05, 3), "invariant_set: largest error": (0, 1e-5)},
    "lennard-jones": {
        "disk, m = 30, weight 1: gap": (0, 0.2),
        "henon, m = 30, weight 1: median off": (0.02, 0.3),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
def test_reproduce_gives_the_papers_figures(name):
    measures = reproduce(name, 1, Path(), quick=True)
    for label, (low, high) in PAPER[name].items():
        assert low <= measures[label][0] <= high, label
    assert Path(f"paper-{name}.png").stat().st_size > 5000
