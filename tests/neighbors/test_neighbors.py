"""Each backend of `Neighbors` finds the neighbours that brute force finds."""

import sys

import pytest
import torch
from support import solve, solved, uniform

from torchinvset import systems
from torchinvset.base.cube import wrap
from torchinvset.neighbors import Neighbors


def cantor_dust(n, seed):
    digits = (uniform(n, 2, 12, seed=seed) > 0).double()
    return digits @ (2 * 3.0 ** -torch.arange(1, 13, dtype=torch.float64))


CLOUDS = {
    "uniform": lambda: (uniform(1500, 2), uniform(900, 2, seed=1)),
    "clustered": lambda: (
        uniform(1500, 2).round() + 1e-4 * uniform(1500, 2, seed=2),
        uniform(700, 2),
    ),
    "fractal": lambda: (cantor_dust(2000, 0), cantor_dust(1000, 1)),
    "far apart": lambda: (uniform(1000, 2) + 1e3, uniform(1000, 2) * 1e-2),
    "ties": lambda: ((4 * uniform(900, 2)).round() / 4, (4 * uniform(300, 2, seed=3)).round() / 8),
    "tiny": lambda: (uniform(7, 2), uniform(1, 2, seed=4)),
}


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.parametrize(
    ("backend", "k", "periodic"),
    [
        ("kdtree", 1, ()),
        ("kdtree", 7, ()),
        ("kdtree", 1, (0,)),
        ("keops", 1, ()),
        ("keops", 7, ()),
        pytest.param("keops", 1, (0,), marks=pytest.mark.slow),
    ],
)
def test_neighbors_equals_brute_force(backend, device, cloud, k, periodic):
    points, queries = (part.to(device) for part in CLOUDS[cloud]())
    every = wrap(queries[:, None] - points, periodic).norm(dim=2)
    distances, indices = Neighbors(backend, periodic).index(points).query(queries, k)
    torch.testing.assert_close(
        distances, every.topk(k, largest=False).values, rtol=1e-9, atol=1e-12
    )
    torch.testing.assert_close(distances, every.gather(1, indices), rtol=1e-9, atol=1e-12)
    assert (indices.sort().values.diff() > 0).all()


def test_neighbors_with_a_bound_hides_only_farther_points(backend, device):
    points, queries = uniform(800, 2).to(device), 3 * uniform(800, 2, seed=1).to(device)
    index = Neighbors(backend).index(points)
    full, bounded = index.query(queries, 3)[0], index.query(queries, 3, 0.05)[0]
    assert torch.equal(bounded, full.where(full < 0.05, torch.inf))


def test_neighbors_never_loads_a_second_openmp_on_a_mac(monkeypatch):
    expected = solved("henon").spacing
    monkeypatch.setattr(sys, "platform", "darwin")
    for name in "pykdtree", "pykdtree.kdtree":
        monkeypatch.setitem(sys.modules, name, None)  # so that importing it fails
    assert solve(systems.Henon(), 1000).spacing == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("kind", ["flat", "thin", "thick"])
@pytest.mark.parametrize("dim", [20, 150])
def test_neighbors_is_exact_in_many_dimensions(kind, dim):
    across = {"flat": 0, "thin": 1e-3, "thick": 1}[kind]
    points = uniform(700, 3) @ uniform(3, dim, seed=1) + across * uniform(700, dim, seed=2)
    queries = points[:200] + uniform(200, dim, seed=3) / 10
    distances, nearest = Neighbors().index(points).query(queries, 3)
    expected = (queries[:, None] - points).norm(dim=2).topk(3, largest=False)
    assert torch.equal(nearest, expected.indices)
    torch.testing.assert_close(distances, expected.values)
