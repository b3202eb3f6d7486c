"""The checks on equilibria and fixed points find what random starts miss, with no false alarm."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchinvset as tis
from torchinvset.analysis.equilibria import multistart
from torchinvset.base.limits import Deadline
from torchinvset.recurrent.catalogue.equilibria import FieldZeros
from torchinvset.runs.job import Job
from torchinvset.search.resting_points import resting_points

SQUARE = [(-1.5, 1.5)] * 2


def flow_of(rule):
    return tis.Flow(lambda points: torch.stack(rule(*points.unbind(-1)), -1))


def switches(dim, gain):
    """Units that each excite themselves, and so are off, on or in between: 3^dim equilibria."""
    weights = 1.04 * torch.eye(dim, dtype=torch.float64) - 0.04
    thresholds = torch.linspace(0.3, 0.4, dim, dtype=torch.float64)
    return tis.Flow(lambda x: torch.sigmoid(gain * (x @ weights - thresholds)) - x)


def competitors(dim, seed):
    """A Lotka–Volterra flow, and its equilibria from one linear solve for each set of species."""
    random = np.random.default_rng(seed)
    rivalry, growth = random.uniform(0.1, 1.8, (dim, dim)), random.uniform(0.6, 1.5, dim)
    np.fill_diagonal(rivalry, 1)
    points = np.zeros((2**dim, dim))
    subsets = map(np.array, itertools.product([False, True], repeat=dim))
    for point, present in zip(points, subsets, strict=True):
        point[present] = np.linalg.solve(rivalry[present][:, present], np.ones(present.sum()))
    matrix, rates = torch.from_numpy(rivalry), torch.from_numpy(growth)
    return tis.Flow(lambda x: rates * x * (1 - x @ matrix.T)), points[(points >= 0).all(1)]


@pytest.mark.parametrize(
    ("dim", "gain", "seed"),
    [
        *[(2, 1e3, seed) for seed in range(3)],
        (2, 1e9, 0),
        (3, 1e6, 0),
        pytest.param(4, 1e5, 0, marks=pytest.mark.slow),
    ],
)
def test_narrow_switches(dim, gain, seed):
    found = tis.equilibria(switches(dim, gain), [(-0.1, 1.1)] * dim, seed=seed, progress=False)
    assert (found.status, len(found)) == ("finite", 3**dim)


@pytest.mark.parametrize(
    ("rule", "count"),
    [
        (lambda x, y: [(1e5 * (x - 0.3 * y * y)).tanh() - x, (1e5 * (y + x / 5)).tanh() - y], 9),
        (lambda x, y: [(1e6 * (x + y - 0.1)).tanh() - x, (1e6 * (x + y - 0.1)).tanh() / 2 - y], 3),
        (lambda x, y: [1e-3 * (1e7 * (x - 0.3)).tanh() - x + 0.3, x - y], 3),
        (lambda x, y: [(x - 0.3).sign() * (x - 0.3).abs() ** (1 / 3) - x + 0.3, x - y], 3),
        (lambda x, y: [-(x - 0.2).sqrt(), x - y], 1),
        (lambda x, y: [x.abs() - 3 * x.relu() ** 2, -y], 2),
        (lambda x, y: [(x - 0.1) ** 2 + y, y], 1),
        (lambda x, y: [x * x + 1e-9, -y], 0),
        (lambda x, y: [1 / (x - 0.1), -y], 0),
    ],
    ids=["curved", "shared", "tiny", "cube-root", "edge", "kink", "double", "ghost", "pole"],
)
def test_awkward_zeros_are_counted_without_alarm(rule, count):
    found = tis.equilibria(flow_of(rule), SQUARE, progress=False)
    assert (found.status, len(found)) == ("finite" if count else "empty", count)


def test_a_pole_on_a_face_is_no_zero():
    found = tis.equilibria(flow_of(lambda x: [x / (2 - x) - x]), [(0, 2)], progress=False)
    assert found.status == "finite"
    assert sorted(found.points[:, 0].tolist()) == pytest.approx([0, 1], abs=1e-12)


def test_a_switch_in_many_dimensions_is_found_between_its_sinks():
    flow = flow_of(lambda x, *rest: [(1e5 * (x - 0.1)).tanh() - x, *(x / 2 - y for y in rest)])
    found = tis.equilibria(flow, [(-1.5, 1.5)] * 8, progress=False)
    assert (found.status, len(found)) == ("finite", 3)


@pytest.mark.parametrize("dim", [3, 5, pytest.param(7, marks=pytest.mark.slow)])
def test_every_face_of_a_population_model(dim):
    flow, points = competitors(dim, seed=1)
    found = tis.equilibria(flow, [(0, 1.3)] * dim, progress=False)
    assert (found.status, len(found)) == ("finite", len(points))


def test_an_avoided_saddle_is_not_missed():
    flow = flow_of(lambda x, y: [x - x**3, -y])
    found = tis.equilibria(flow, SQUARE, avoid=lambda p: p.norm(dim=1) < 0.2, progress=False)
    assert (found.status, len(found)) == ("finite", 2)


@pytest.mark.parametrize("periodic", [[], [0]])
def test_indices_that_do_not_add_up_are_reported(monkeypatch, periodic):
    new = FieldZeros._new
    monkeypatch.setattr(FieldZeros, "_new", lambda self, p: new(self, p[p.norm(dim=1) > 0.01]))
    flow = flow_of(lambda x, y: [(math.pi * x).sin(), -y])
    box = tis.Box([(-1, 1), (-1, 1)] if periodic else SQUARE, periodic)
    found = tis.equilibria(flow, box, progress=False)
    assert found.status == "incomplete"
    assert "one of index -1 is missing" in found.message


def test_one_quiet_round_is_not_enough(monkeypatch):
    monkeypatch.setattr(multistart, "_MOST_WORK", 1.0)
    found = tis.equilibria(flow_of(lambda x, y: [1 + x * x, y]), SQUARE, progress=False)
    assert found.status == "incomplete"


@pytest.mark.parametrize("step", [1e-3, 1e-6, 1e-9])
def test_a_map_near_the_identity_raises_no_alarm(step):
    job = Job(lambda x: x + step * (x - x**3 + 0.1), SQUARE, Deadline(None))
    points, doubt, _ = resting_points(job.prepare(), job.neighbors)
    assert not doubt
    assert len(points) == 9 or step < 1e-6


@pytest.mark.parametrize("box", [(-2, 2), (-1.7, 2.3)])
def test_a_fixed_point_of_infinite_slope(box):
    found = tis.periodic_points(tis.PointMap(np.cbrt), [box], progress=False)
    assert found.points[:, 0].tolist() == pytest.approx([-1, 0, 1], abs=1e-9)
    assert found.multipliers[1].abs() > 1e3


@pytest.mark.slow
def test_the_set_holds_a_point_of_infinite_slope():
    result = tis.invariant_set(tis.PointMap(np.cbrt), [(-2, 2)], 200, progress=False)
    assert result.points.abs().min() < 1e-9


@pytest.mark.slow
def test_the_set_reaches_a_source_in_the_corner():
    flow, points = competitors(4, seed=8)
    result = tis.invariant_set(flow, [(0, 1.3)] * 4, progress=False)
    assert torch.cdist(torch.from_numpy(points), result.points).amin(1).max() < 2 * result.spacing
