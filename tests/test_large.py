"""Models with many axes, whose sets are known or planted."""

import math

import pytest
import torch
from support import attractor, defects, gap, rows, solve, solved, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units
from torchinvset.neighbors import Neighbors
from torchinvset.neighbors.grid import Grid
from torchinvset.orbits import krylov
from torchinvset.orbits.newton import Newton
from torchinvset.orbits.paths import Paths
from torchinvset.search.edge_tracking import edge_orbits
from torchinvset.search.state import Search


def rotation(dim):
    return torch.linalg.qr(uniform(dim, dim, seed=dim)).Q


def inner(f, box):
    return InnerMap(f, Units(tis.Box(box), torch.device("cpu"), torch.float64))


class Bent(torch.nn.Module):
    """A planar map on a curved, attracting sheet in R^dim, so that no plane is invariant."""

    def __init__(self, planar, dim):
        super().__init__()
        self.planar, self.box = planar, tis.Box([(-1, 1)] * dim)
        self.register_buffer("turn", rotation(dim))
        self.register_buffer("waves", 3 * uniform(2, dim - 2))

    def height(self, plane):
        return (plane @ self.waves).sin() / self.box.dim**0.5 / 2

    def lifted(self, plane, excess=0):
        return torch.cat([plane, self.height(plane) + excess], -1) @ self.turn.T

    def forward(self, points):
        plane, rest = (points @ self.turn).split([2, self.box.dim - 2], -1)
        return self.lifted(self.planar(plane), (rest - self.height(plane)) / 2)


@pytest.mark.slow
def test_a_horseshoe_on_a_curved_sheet_is_found_with_true_witnesses():
    f = Bent(systems.Horseshoe(), 20)
    result = solve(f, 300, keep_orbits=True)
    assert result.status == "converged"
    assert "could have been missed" in result.message
    assert (f.lifted((result.points @ f.turn)[:, :2]) - result.points).abs().max() < 1e-8
    assert gap(f.lifted(solved("horseshoe").points), result.points) <= 2 * result.spacing
    assert defects(f, result).max() <= 1e-9
    assert f.box.contains(result.orbits).all()


@pytest.mark.slow
def test_evaluations_do_not_grow_with_the_space_even_if_half_of_it_expands():
    counts = []
    for f in systems.RotatedHorseshoe(12), systems.RotatedHorseshoe(36):
        result = solve(f, 100)
        upright = result.points @ f.rotation
        assert result.status == "converged"
        assert upright[:, 2:].abs().max() < 1e-8
        assert gap(solved("horseshoe").points, upright[:, :2]) <= 2 * result.spacing
        counts.append(result.settings["evaluations"])
    assert counts[1] < 2 * counts[0]


@pytest.mark.parametrize("unstable", [1, 3, 7])
@pytest.mark.parametrize("traced", [True, False])
def test_frames_grow_to_the_unstable_dimension_of_each_orbit(unstable, traced):
    rates = torch.cat([torch.linspace(1.5, 2.5, unstable), torch.linspace(0.1, 0.6, 30 - unstable)])
    matrix = rotation(30) * rates @ rotation(30).T

    def f(x):
        return (x if traced else torch.tensor(x.tolist()).to(x) * 0 + x) @ matrix.to(x) + x**2 / 10

    g, guesses = inner(f, [(-1, 1)] * 30), uniform(5, 60, 30) / 100
    assert (g.path == "compiled") == traced
    paths, arrived, _ = Newton(1e-10, insist=True).solve(g, Paths.of(guesses))
    orbits = paths.values.view(guesses.shape)
    assert arrived.all()
    assert (f(orbits[:, :-1]) - orbits[:, 1:]).abs().max() <= 1e-10
    assert orbits[:, 30].abs().max() < 1e-5  # the only orbit that stays is the fixed point
    assert g.effort.evaluations < 5 * 60 * 6 * (4 * unstable + 8)


def test_krylov_finds_a_source_and_its_outer_multipliers():
    rates = torch.cat([rows(3, -2, 1.2), torch.full((197,), 0.95)])
    matrix, centre = rotation(200) * rates @ rotation(200).T, uniform(200) / 2
    f = inner(lambda x: centre + (x - centre).tanh() @ matrix, [(-1, 1)] * 200)
    points, worst = krylov.fixed_points(f, centre + uniform(3, 200) / 20, 1.0, 32, 3, 1e-10)
    assert max(worst.max(), (points - centre).abs().max()) < 1e-10
    sizes = krylov.leading_multipliers(f, Paths.of(points[:1, None].repeat(1, 2, 1)), rows(1, 1))
    assert sizes[0].sort().values[-4:].tolist() == pytest.approx([0.95, 1.2, 2, 3], abs=1e-5)


def test_bisection_leads_to_the_shear_flows_edge_state():
    f = systems.ShearFlow()
    search = Search(g := inner(f, f.box), Neighbors(), 100, 0)
    laminar = g.units.to_inner(rows((1, *[0] * 8))).expand(4, -1)
    paths = edge_orbits(search, laminar, laminar + 0.3 * uniform(4, 9) - rows(0.3, *[0] * 8), 256)
    middles = g.units.to_user(paths.values[paths.first + 130])
    assert len(middles) > 0
    assert ((middles[:, 0] - 0.99165).abs() < 2e-3).any()  # the cycle's mean flow


@pytest.mark.slow
def test_chafee_infante_is_a_disk_with_five_equilibria():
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
def test_a_low_rank_network_in_numpy_fills_its_plane():
    plane = rotation(40)[:, :2].numpy()

    def f(h):
        return 0.5 * h + 0.5 * (torch.from_numpy(h @ plane * [3, 2.5]).tanh().numpy()) @ plane.T

    result = solve(tis.NumpyMap(f), 200, [(-1, 1)] * 40)
    flat = result.points @ torch.from_numpy(plane)
    assert result.status == "converged"
    assert (flat.norm(dim=1) - result.points.norm(dim=1)).abs().max() < 1e-8
    assert gap(0.98 * uniform(2000, 2), flat) <= 2 * result.spacing


@pytest.mark.slow
def test_a_set_too_thick_says_so():
    result = solve(systems.Lorenz96(7), 100)
    assert len(result.points) == 100
    assert "too thick" in result.message
    assert "thick" not in solved("henon").message


@pytest.mark.slow
def test_a_thousand_axes_are_taken_and_more_are_refused():
    result = solve(lambda x: x.roll(1, 1) / 4 + 0.3, 10, [(-1, 1)] * 1000)
    assert result.status == "finite"
    assert (result.points - 0.4).abs().max() < 1e-9
    with pytest.raises(ValueError, match="limit of 1,000"):
        solve(torch.neg, 10, [(-1, 1)] * 1001)


def test_the_built_in_fields_keep_their_energy_balance():
    x = uniform(20, 16)
    ks, ring = systems.KuramotoSivashinsky(), systems.Lorenz96(16)
    linear = (ks.waves**2 - ks.viscosity * ks.waves**4) * x
    # Advection only moves energy between the modes.
    assert ((ks.field(x) - linear) * x).sum(1).abs().max() < 1e-11
    assert ((ring.field(x) + x - 8) * x).sum(1).abs().max() < 1e-12
    assert (systems.ShearFlow(1e30).field(x[:, :9]) * x[:, :9]).sum(1).abs().max() < 1e-12
    # (sin² x)' = sin 2x, and sin³ x = (3 sin x − sin 3x)/4.
    first = torch.eye(16, dtype=torch.float64)[:1]
    assert ks.field(first)[0, 1] == pytest.approx(1)
    assert systems.ChafeeInfante(16).field(first)[0, :3].tolist() == pytest.approx([0.5, 0, 1.5])


def test_mackey_glass_rests_at_one_and_has_the_mean_of_its_attractor():
    f = systems.MackeyGlass()
    torch.testing.assert_close(f(rest := torch.ones(1, 32, dtype=torch.float64)), rest)
    decayed = systems.MackeyGlass(200, gain=0)(torch.ones(1, 200, dtype=torch.float64))
    assert decayed[0, -1] == pytest.approx(math.exp(-1.7), rel=1e-4)
    orbit = attractor(f, 0.7 * rest, 50, 500)
    assert orbit.mean() == pytest.approx(0.93, abs=0.01)
    assert 0.4 < orbit.min() < orbit.max() < 1.35


@pytest.mark.parametrize("kind", ["flat", "thin", "thick"])
@pytest.mark.parametrize("dim", [20, 150])
def test_neighbours_in_many_dimensions_are_exact(kind, dim):
    across = {"flat": 0, "thin": 1e-3, "thick": 1}[kind]
    points = uniform(700, 3) @ uniform(3, dim, seed=1) + across * uniform(700, dim, seed=2)
    queries = points[:200] + uniform(200, dim, seed=3) / 10
    distances, nearest = Neighbors().index(points).query(queries, 3)
    expected = (queries[:, None] - points).norm(dim=2).topk(3, largest=False)
    assert torch.equal(nearest, expected.indices)
    torch.testing.assert_close(distances, expected.values)


@pytest.mark.parametrize(
    ("dim", "periodic"), [(1, ()), (2, (0,)), (3, (0, 1, 2)), (5, (4,)), (9, ())]
)
@pytest.mark.parametrize("radius", [0.05, 0.3, 1.2])
def test_a_grid_knows_which_places_are_vacant(dim, periodic, radius):
    points, queries = uniform(300, dim), uniform(500, dim, seed=1)
    grid = Grid(points, 0.2, periodic)
    for part in points.split(70):
        grid.admit(part, 0.0)
    distances = Neighbors(periodic=periodic).nearest(points, queries)[0]
    assert torch.equal(grid.vacant(queries, radius), (distances >= radius).nonzero()[:, 0])
