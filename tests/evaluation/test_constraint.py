"""The `constraint` argument, which keeps a job to one level of a conserved quantity."""

import math

import pytest
import torch
from example_systems import WIDE_SQUARE
from support import attractor, columns, gap, rows, solve

import torchinvset as tis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_constraint_may_pass_through_a_saddle():
    f, box = tis.Flow(lambda p: columns(p[:, 1], -p[:, 0].sin())), [(-math.pi, math.pi), (-3, 3)]
    result = solve(
        f, 200, tis.Box(box, 0), constraint=lambda p: p[:, 1] ** 2 / 2 - p[:, 0].cos() - 1
    )
    angles = torch.linspace(-3, 3, 99)
    for side in 1, -1:
        assert gap(columns(angles, 2 * side * (angles / 2).cos()), result.points) < 0.07


@pytest.mark.slow
def test_constraint_gives_the_saddle_of_henon_heiles_with_its_three_exit_orbits():
    def field(points):
        x, y, u, v = points.unbind(-1)
        return columns(u, v, -x - 2 * x * y, -y - x * x + y * y)

    def excess(points):
        x, y = points[:, 0], points[:, 1]
        return points.square().sum(1) / 2 + x * x * y - y**3 / 3 - 0.25

    result = solve(tis.Flow(field), 400, [(-1.5, 1.5)] * 2 + [(-1, 1)] * 2, constraint=excess)
    assert result.status == "converged"
    assert excess(result.points).abs().max() < 1e-8
    start = rows((0, 1.0246114627, 0, 0))
    start[0, 2] = (-2 * excess(start)).sqrt()
    orbit = attractor(tis.Flow(field, 0.1), start, 0, 36)
    turn = rows((-0.5, 0.75**0.5), (-(0.75**0.5), -0.5))
    for _ in range(3):
        assert (
            gap(orbit := orbit @ torch.block_diag(turn, turn), result.points) < 2 * result.spacing
        )


@pytest.mark.slow
def test_constraint_with_two_columns_leaves_a_circle(device):
    def twist(points):
        x, y, z = points.unbind(-1)
        return columns(x * z.cos() - y * z.sin(), x * z.sin() + y * z.cos(), z)

    def levels(points):
        return columns(points[:, :2].norm(dim=1) - 1, 1e3 * (points[:, 2] - 0.5))

    result = solve(twist, 100, [(-2, 2)] * 3, constraint=levels, device=device)
    assert result.status == "converged"
    assert levels(result.points).abs().max() < 1e-8
    assert result.spacing < 0.06


def test_constraint_is_refused_if_slight_damping_makes_it_drift():
    f = tis.Flow(lambda p: columns(p[:, 1], -p[:, 0] - 1e-4 * p[:, 1]), 1)
    with pytest.raises(ValueError, match=r"drifts by about 0.000\d+ in a time of 1"):
        solve(f, 50, WIDE_SQUARE, constraint=lambda p: p.square().sum(1) - 1)
