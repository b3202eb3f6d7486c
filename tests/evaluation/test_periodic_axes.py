"""Boxes with periodic axes, whose two ends are the same place."""

import math

import pytest
import torch
from support import attractor, columns, farthest_first_gap, gap, rows, solve, solved, uniform

import torchinvset as tis
from torchinvset import systems


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [lambda x: x, lambda x: x % 1])
def test_invariant_set_gives_one_point_for_a_sink_on_the_seam(reduce, backend):
    def f(p):  # the source at x = 1/2 leads out of the box
        x, y = p.unbind(-1)
        return columns(
            reduce(x - 0.1 * torch.sin(math.tau * x)), y / 2 + 1.5 - 1.5 * torch.cos(math.tau * x)
        )

    box = tis.Box([(0, 1), (-1, 1)], periodic=[0])
    result = solve(f, 50, box, backend=backend)
    assert (result.status, len(result.points)) == ("finite", 1)
    assert torch.sin(math.pi * result.points).abs().max() < 1e-8
    assert tis.cover(f, box, 7).contains(rows((1e-4, 0), (1 - 1e-4, 0), (3, 0))).all()


def test_invariant_set_fills_the_torus_of_the_standard_map():
    side = torch.arange(200, dtype=torch.float64) * math.tau / 200
    sample, result = torch.cartesian_prod(side, side), solved("standard-map")
    assert gap(sample, result.points, math.tau) <= 1.5 * farthest_first_gap(sample, 1000, math.tau)


def test_invariant_set_covers_a_simulation_of_kaplan_yorke():
    result = solved("kaplan-yorke")  # 40 doublings leave a float64 enough digits
    assert (
        gap(attractor(systems.KaplanYorke(), uniform(5000, 2).abs(), 20, 20), result.points)
        <= 2 * result.spacing
    )
