"""`invariant_set` on drift, slow decay and conserved quantities, which chaos can hide."""

import pytest
import torch
from support import attractor, columns, disk_sample, gap, rows, solve, solved, uniform

from torchinvset import systems

TURN = torch.linalg.qr(uniform(3, 3, seed=4))[0]


def beside(system, rule):
    """The set of a planar system with a third axis that follows `rule`, all rotated by `TURN`."""

    def f(p):
        p = p @ TURN
        return torch.cat([system(p[:, :2]), rule(p[:, 2:])], 1) @ TURN.T

    return solve(f, 500, [(-2, 2)] * 3)


@pytest.mark.parametrize("system", [systems.HenonClassic(), systems.Horseshoe()])
def test_invariant_set_is_empty_under_a_drift(system):
    assert beside(system, lambda z: z + 2e-3).status == "empty"


@pytest.mark.slow
def test_invariant_set_is_unsettled_under_a_drift_too_slow_to_follow_out():
    result = beside(systems.HenonClassic(), lambda z: z + 1e-7)
    assert (result.status, len(result.points)) == ("unsettled", 0)
    assert "neither left nor settled" in result.message


@pytest.mark.slow
def test_invariant_set_lies_on_the_plane_where_a_slow_decay_ends():
    result = beside(systems.HenonClassic(), lambda z: 0.999 * z)
    upright = result.points @ TURN
    assert result.status == "converged"
    assert upright[:, 2].abs().max() < 1e-6
    assert gap(solved("henon-classic").points, upright[:, :2]) < 2 * result.spacing


@pytest.mark.parametrize("name", ["henon-classic", "horseshoe"])
def test_invariant_set_has_all_the_levels_of_a_conserved_quantity(name):
    result = beside(systems.BY_NAME[name](), lambda z: z)
    sample = torch.cat([solved(name).points, uniform(1000, 1) / 2], 1) @ TURN.T
    assert result.status == "converged"
    assert gap(sample, result.points) < 1.5 * result.spacing


def test_invariant_set_leaves_out_orbits_that_start_fast_and_escape_slowly():
    def f(p):
        x, y = p.unbind(-1)
        return columns(x / 2, y + 0.5 * y * torch.exp(-((20 * y) ** 2)) + 2e-4 * torch.tanh(9 * y))

    result = solve(f, 100, [(-1, 1)] * 2)
    assert result.status == "finite"
    assert result.points.abs().max() < 1e-8


@pytest.mark.slow
def test_invariant_set_of_a_bursting_map_keeps_only_what_has_a_past():
    def rulkov(p):  # above y = -2.6, y falls over every 50 steps
        x, y = p.unbind(-1)
        return columns(4.1 / (1 + x * x) + y, y - 0.001 * (x + 1))

    result = solve(rulkov, 300, [(-3, 3), (-4, -2)])
    assert result.status == "converged"
    assert result.points[:, 1].max() < -2.55
    assert (
        gap(attractor(rulkov, rows((-0.9, -2.9)), 3000, 3000), result.points) < 2 * result.spacing
    )


def test_invariant_set_has_one_point_for_a_weak_saddle_beside_a_repelling_circle():
    def f(p):
        saddle = (p - rows(9, 1)) * rows(1.01, 0.5) + rows(9, 1)
        disk = systems.Disk()(p).where(p.norm(dim=1, keepdim=True) < 1.2, 99)
        return torch.where(p[:, :1] > 5, saddle, disk)

    result = solve(f, 500, [(-2, 10), (-2, 2)])
    torch.testing.assert_close(result.points[result.points[:, 0] > 2], rows((9, 1)))
    assert gap(disk_sample(0.99), result.points) < 1.5 * result.spacing < 0.2
