"""A model that cannot work is refused with a message that names the remedy."""

import math

import pytest
import torch
from example_systems import WIDE_SQUARE, limit_cycle
from support import descend, solve

import torchinvset as tis
from torchinvset import systems


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tis.PoincareMap(systems.Henon(), 0, 0), "needs a flow"),
        (lambda: tis.PoincareMap(systems.Duffing(), 0, 0), "forced"),
        (lambda: tis.PoincareMap(systems.Lorenz(), 3, 0), "axes 0 to 2"),
        (lambda: tis.PoincareMap(systems.Lorenz(), 2, 0, 0), "direction"),
        (lambda: solve(tis.PoincareMap(systems.Lorenz(), 2, 27), 9, [(0, 1)] * 3), "all the flow"),
        (lambda: tis.Flow(limit_cycle, forced=True), "period"),
        (lambda: tis.periodic_points(tis.Flow(limit_cycle), WIDE_SQUARE, 1), "PoincareMap"),
        (lambda: tis.invariant_set(torch.sin), "no box"),
        (lambda: solve(systems.Henon(), avoid=lambda x: x > 0), "one boolean"),
        (lambda: solve(systems.Henon(), avoid=lambda x: math.sin(x) > 0), "all the rows"),
        (lambda: solve(systems.Henon(), constraint=lambda x: x), "k below"),
        (lambda: solve(systems.Henon(), constraint=lambda x: x[:, 0] - 9), "Subtract"),
        (lambda: solve(systems.Henon(), constraint=lambda x: x[:, 0]), "drifts by about 1.3"),
        (lambda: tis.Box(WIDE_SQUARE, names=["x", "x"]), "2 different"),
        (lambda: tis.Box(WIDE_SQUARE, names="xy"), "2 different"),
    ],
)
def test_models_and_their_options_name_the_cause_of_a_mistake(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()


@pytest.mark.parametrize(
    ("f", "remedy"),
    [
        (lambda p: p[:, :1], "shape"),
        (lambda p: (p[:, 0], p[:, 1]), "torch.stack"),
        (lambda p: torch.stack([p[0] * p[1], p[0]]), "torch.vmap"),
        (lambda p: torch.tensor([math.sin(p[0]), p[1]]), "torch.vmap"),
        (lambda p: p + 0.01 * torch.randn_like(p), "random"),
        (lambda p: p - p.mean(0), "row by row"),
        (systems.Henon, "instance"),
    ],
)
def test_invariant_set_cover_and_minimize_name_the_fix_for_a_map_that_cannot_work(f, remedy):
    box = [(-1, 1)] * 2
    for run in (
        lambda: solve(f, box=box),
        lambda: descend(f, box=box),
        lambda: tis.cover(f, box, 3),
    ):
        with pytest.raises((ValueError, TypeError), match=remedy):
            run()
