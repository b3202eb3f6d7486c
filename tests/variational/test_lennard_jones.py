"""`LennardJones`, against the formula of Junge and Kevrekidis."""

import math

import pytest
import torch
from example_systems import ENERGY_CLOUDS
from support import all_distances, uniform

import torchinvset as tis


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(
    "points", [uniform(60, 2), torch.cartesian_prod(*[torch.arange(7.0).double()] * 2)]
)
def test_lennard_jones_equals_the_papers_formula(backend, device, points, p):
    ratios = (0.3 / all_distances(points, points).sort().values[:, 1:7]) ** p
    potential = tis.LennardJones(6, p, 0.5, 0.3, backend=backend)
    torch.testing.assert_close(
        potential(points.to(device)).cpu(), 0.5 * (ratios**2 - 2 * ratios + 1).mean()
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lennard_jones_is_large_but_finite_for_coincident_points(dtype):
    points = ENERGY_CLOUDS["ties and repeats"].to(dtype, copy=True).requires_grad_()
    value = tis.LennardJones(2)(points)
    value.backward()
    assert 100 < value < math.inf
    assert points.grad.isfinite().all()


def test_lennard_jones_starts_delta_as_in_the_paper_and_finds_its_closed_form():
    points, potential = uniform(50, 2), tis.LennardJones(4, box=[(-2, 2)] * 2)
    optimizer = torch.optim.LBFGS(potential.parameters(), line_search_fn="strong_wolfe")
    potential(points)
    assert float(potential.delta) == pytest.approx(math.sqrt(16 / (50 * math.pi)))

    def closure():
        optimizer.zero_grad()
        (loss := potential(points)).backward()
        return loss

    optimizer.step(closure)
    r = all_distances(points, points).sort().values[:, 1:5]
    assert float(potential.delta) == pytest.approx(float((1 / r).sum() / (r**-2).sum()), rel=1e-3)
