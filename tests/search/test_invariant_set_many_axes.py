"""`invariant_set` on models with many axes, whose sets are known or planted."""

import pytest
import torch
from support import attractor, defects, gap, random_rotation, rows, solve, solved, uniform

import torchinvset as tis
from torchinvset import systems


class Bent(torch.nn.Module):
    """A planar map on a curved, attracting sheet in R^dim, so that no plane is invariant."""

    def __init__(self, planar, dim):
        super().__init__()
        self.planar, self.box = planar, tis.Box([(-1, 1)] * dim)
        self.register_buffer("turn", random_rotation(dim))
        self.register_buffer("waves", 3 * uniform(2, dim - 2))

    def height(self, plane):
        return (plane @ self.waves).sin() / self.box.dim**0.5 / 2

    def lifted(self, plane, excess=0):
        return torch.cat([plane, self.height(plane) + excess], -1) @ self.turn.T

    def forward(self, points):
        plane, rest = (points @ self.turn).split([2, self.box.dim - 2], -1)
        return self.lifted(self.planar(plane), (rest - self.height(plane)) / 2)


@pytest.mark.slow
def test_invariant_set_finds_a_horseshoe_on_a_curved_sheet_with_true_witnesses():
    f = Bent(systems.Horseshoe(), 20)
    result = solve(f, 300, keep_orbits=True)
    assert result.status == "converged"
    assert "could have been missed" in result.message
    assert (f.lifted((result.points @ f.turn)[:, :2]) - result.points).abs().max() < 1e-8
    assert gap(f.lifted(solved("horseshoe").points), result.points) <= 2 * result.spacing
    assert defects(f, result).max() <= 1e-9
    assert f.box.contains(result.orbits).all()


@pytest.mark.slow
def test_invariant_set_needs_few_more_evaluations_in_a_larger_space_that_half_expands():
    counts = []
    for f in systems.RotatedHorseshoe(12), systems.RotatedHorseshoe(36):
        result = solve(f, 100)
        upright = result.points @ f.rotation
        assert result.status == "converged"
        assert upright[:, 2:].abs().max() < 1e-8
        assert gap(solved("horseshoe").points, upright[:, :2]) <= 2 * result.spacing
        counts.append(result.settings["evaluations"])
    assert counts[1] < 2 * counts[0]


@pytest.mark.slow
def test_invariant_set_of_chafee_infante_is_a_disk_with_five_equilibria():
    f = systems.ChafeeInfante(11)
    result = solve(f, 200, keep_orbits=True)
    starts = torch.zeros(40, 11, dtype=torch.float64)
    starts[:, :2] = uniform(40, 2) * rows(1e-6, 1e-2)
    starts[:2, 0], starts[2] = 0, 0  # toward the saddles, and the source itself
    assert result.status == "converged"
    assert gap(attractor(f, starts, 3, 30), result.points) <= 2 * result.spacing
    assert result.spacing < 0.1
    assert defects(f, result).max() <= 4e-8


@pytest.mark.slow
def test_invariant_set_fills_the_plane_of_a_low_rank_network_in_numpy():
    plane = random_rotation(40)[:, :2].numpy()

    def f(h):
        return 0.5 * h + 0.5 * (torch.from_numpy(h @ plane * [3, 2.5]).tanh().numpy()) @ plane.T

    result = solve(tis.NumpyMap(f), 200, [(-1, 1)] * 40)
    flat = result.points @ torch.from_numpy(plane)
    assert result.status == "converged"
    assert (flat.norm(dim=1) - result.points.norm(dim=1)).abs().max() < 1e-8
    assert gap(0.98 * uniform(2000, 2), flat) <= 2 * result.spacing


@pytest.mark.slow
def test_invariant_set_says_when_the_set_is_too_thick():
    result = solve(systems.Lorenz96(7), 100)
    assert len(result.points) == 100
    assert "too thick" in result.message
    assert "thick" not in solved("henon").message


@pytest.mark.slow
def test_invariant_set_takes_a_thousand_axes_and_refuses_more():
    result = solve(lambda x: x.roll(1, 1) / 4 + 0.3, 10, [(-1, 1)] * 1000)
    assert result.status == "finite"
    assert (result.points - 0.4).abs().max() < 1e-9
    with pytest.raises(ValueError, match="limit of 1,000"):
        solve(torch.neg, 10, [(-1, 1)] * 1001)


@pytest.mark.slow
def test_invariant_set_finds_a_horseshoe_in_eight_dimensions():
    f = systems.RotatedHorseshoe(8)
    result = solve(f, 300)
    upright, flat = result.points @ f.rotation, solved("horseshoe")
    assert result.status == "converged"
    assert upright[:, 2:].abs().max() < 1e-6
    assert gap(flat.points, upright[:, :2]) <= 2 * result.spacing
    assert gap(upright[:, :2], flat.points) <= 2 * flat.spacing
