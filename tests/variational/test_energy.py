"""`InvarianceEnergy`, against the formula of Junge and Kevrekidis."""

import pytest
import torch
from example_systems import ENERGY_CLOUDS, HENON
from support import all_distances, solved, uniform
from torch.func import functional_call

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize("cloud", ENERGY_CLOUDS)
def test_invariance_energy_equals_the_papers_formula(backend, device, cloud):
    points = ENERGY_CLOUDS[cloud].to(device)
    squares = all_distances(points, HENON(points)) ** 2
    expected = (squares.amin(0).mean() + squares.amin(1).mean()) / 2
    torch.testing.assert_close(tis.InvarianceEnergy(HENON, backend)(points), expected)


@pytest.mark.parametrize("local", [False, True])
def test_invariance_energy_and_lennard_jones_have_the_right_gradients(backend, local):
    points, potential = (
        uniform(15, 2).requires_grad_(),
        tis.LennardJones(3, local=local, backend=backend),
    )
    potential(points)
    assert potential.delta.shape == ((15,) if local else ())
    assert torch.autograd.gradcheck(tis.InvarianceEnergy(HENON, backend), points)
    assert torch.autograd.gradcheck(
        lambda x, log_delta: functional_call(potential, {"log_delta": log_delta}, x),
        (points, potential.log_delta.detach().clone().requires_grad_()),
    )


def test_invariance_energy_and_lennard_jones_work_in_a_users_own_loop():
    cloud = tis.PointCloud.sample(HENON.box, 100)
    energy, potential = tis.InvarianceEnergy(HENON), tis.LennardJones(weight=0.01, local=True)
    optimizer = torch.optim.Adam([*cloud.parameters(), *potential.parameters()], lr=0.03)
    first = energy(cloud.points).item()
    for _ in range(100):
        optimizer.zero_grad()
        (energy(cloud.points) + potential(cloud.points)).backward()
        optimizer.step()
    assert energy(cloud.points) < first / 20
    assert potential.delta.std() > 0
    tis.LennardJones(local=True).load_state_dict(potential.state_dict())


def test_invariance_energy_wraps_on_a_periodic_axis():
    points, box = torch.tensor([[0.99]]).double(), tis.Box([(0, 1)], [0])
    assert float(tis.InvarianceEnergy(lambda x: x + 0.02, box=box)(points)) == pytest.approx(4e-4)
    assert float(tis.InvarianceEnergy(lambda x: (x + 0.02) % 1, box=box)(points)) == pytest.approx(
        4e-4
    )


def test_invariance_energy_learns_a_maps_parameters_from_a_cloud(device):
    cloud, f = solved("henon").points.to(device), systems.Henon(1.1, 0.4).to(device)
    f.requires_grad_()
    energy = tis.InvarianceEnergy(f, "kdtree")
    optimizer = torch.optim.LBFGS(f.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := 1e4 * energy(cloud)).backward()
        return loss

    optimizer.step(closure)
    assert [f.a.item(), f.b.item()] == pytest.approx([1.3, 0.3], rel=0.01)
