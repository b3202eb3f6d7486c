import os
import subprocess
import sys

import pytest
import torch
from support import gap, uniform

from torchinvset.base.cube import wrap
from torchinvset.neighbors import Neighbors
from torchinvset.neighbors.blocks import Blocks, candidate_pairs
from torchinvset.neighbors.subsets import spread, thin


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
@pytest.mark.parametrize(("k", "periodic"), [(1, ()), (7, ()), (1, (0,))])
def test_search_equals_brute_force(backend, device, cloud, k, periodic):
    points, queries = (part.to(device) for part in CLOUDS[cloud]())
    every = wrap(queries[:, None] - points, periodic).norm(dim=2)
    distances, indices = Neighbors(backend, periodic).index(points).query(queries, k)
    torch.testing.assert_close(
        distances, every.topk(k, largest=False).values, rtol=1e-9, atol=1e-12
    )
    torch.testing.assert_close(distances, every.gather(1, indices), rtol=1e-9, atol=1e-12)
    assert (indices.sort().values.diff() > 0).all()


def test_a_bound_hides_only_farther_neighbours(backend, device):
    points, queries = uniform(800, 2).to(device), 3 * uniform(800, 2, seed=1).to(device)
    index = Neighbors(backend).index(points)
    full, bounded = index.query(queries, 3)[0], index.query(queries, 3, 0.05)[0]
    assert torch.equal(bounded, full.where(full < 0.05, torch.inf))


def test_block_pairs_grow_linearly():
    def pairs(n):
        blocks = (Blocks(uniform(n, 2, seed=seed), 64) for seed in (0, 1))
        return len(candidate_pairs(*blocks, 1, torch.inf, ())[0])

    assert pairs(64_000) < 24 * pairs(4000)


@pytest.mark.slow
def test_a_missing_compiler_is_named_and_the_main_job_still_runs():
    code = (
        "import torchinvset as t; f = t.systems.Linear()\n"
        "print(t.invariant_set(f, f.box, 5).status); t.invariant_set(f, f.box, 5, backend='keops')"
    )
    env = os.environ | {"CXX": "no-such-compiler"}
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert run.stdout == "finite\n"
    assert "apt-get install g++" in run.stderr


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_thinning_separates_and_covers(dim):
    points = uniform(3000, dim)
    kept = points[thin(points, 0.2, Neighbors())]
    assert torch.pdist(kept).min() >= 0.2 >= gap(points, kept)


def test_spread_picks_exactly_n_and_nearly_the_best():
    points = torch.linspace(0, 1, 5000, dtype=torch.float64)[:, None]
    chosen = spread(points, 300, 1e-3, Neighbors())
    assert len(chosen.unique()) == 300
    assert gap(points, points[chosen]) < 1.4 / 600
