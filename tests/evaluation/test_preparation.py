"""Maps as users write them work in `invariant_set`, `minimize` and `cover` alike."""

import copy

import numpy as np
import pytest
import torch
from support import descend, gap, rows, solve, solved

import torchinvset as tis
from torchinvset import systems

LOGISTIC = systems.Connecting1D()


def overwriting(x):
    x += 0.8 * x * (1 - x)
    return x


def weights_in_a_closure():
    weight = torch.tensor([[0.8]])
    return lambda x: x + (x * (1 - x)) @ weight


ON_THE_UNIT_INTERVAL = {
    "NumpyMap": tis.NumpyMap(lambda x: x + 0.8 * np.multiply(x, 1 - x)),
    "returns an array": lambda x: LOGISTIC(x).numpy(),
    "half detached": lambda x: x + (0.8 * x * (1 - x)).detach(),
    "overwrites its input": overwriting,
    "float32 in a closure": weights_in_a_closure(),
    "float32 inside": lambda x: LOGISTIC(x.float()).double(),
    "undefined in part": lambda x: LOGISTIC(x) + 0 * (x + 0.3).log() + 0 * (1.5 - x).sqrt(),
    "overflows": lambda x: LOGISTIC(x) - (3000 * (x - 1.5)).exp(),
    "has a pole": lambda x: x / (2 - x),
}


@pytest.mark.parametrize("name", ON_THE_UNIT_INTERVAL)
def test_invariant_set_cover_and_minimize_find_the_unit_interval_of_any_form_of_map(name):
    f, box = ON_THE_UNIT_INTERVAL[name], [(0, 2) if "pole" in name else (-1, 2)]
    line = torch.linspace(0, 1, 1000, dtype=torch.float64)[:, None]
    result = solve(f, 100, box)
    assert result.status == "converged"
    assert gap(line, result.points) < 0.01
    assert (result.points - 0.5).abs().max() < 0.5 + 1e-4
    cells = tis.cover(f, box, 14)
    assert cells.contains(line).all()
    assert (cells.centers - 0.5).abs().max() < 0.52
    assert (descend(f, 100, box).points - 0.5).abs().quantile(0.95) < 0.55


def test_invariant_set_takes_a_float32_network_in_training_mode_and_leaves_it_alone():
    first, last = torch.nn.Linear(1, 1, bias=False), torch.nn.Linear(1, 1, bias=False)
    first.weight.data.fill_(2), last.weight.data.fill_(1)
    net = torch.nn.Sequential(first, torch.nn.Dropout(), torch.nn.Tanh(), last)
    before = copy.deepcopy(net.state_dict())
    points = solve(net, 100, [(-3, 3)]).points
    descend(net, box=[(-3, 3)], steps=5), tis.cover(net, [(-3, 3)], 5)
    assert 0.94 < points.max() <= 0.9575041  # the set ends at the solution of x = tanh 2x
    assert net.training
    assert all(p.grad is None and p.requires_grad for p in net.parameters())
    torch.testing.assert_close(net.state_dict(), before)


@pytest.mark.parametrize(("scale", "shift"), [((1e-6, 1e3), 0), ((1, 1), 1e6)])
def test_invariant_set_cover_and_minimize_do_not_depend_on_the_units(scale, shift):
    henon, scale, tidy = systems.Henon(), rows(*scale), solved("henon")
    box = [(shift - 2 * s, shift + 2 * s) for s in scale.tolist()]

    def f(p):
        return henon((p - shift) / scale) * scale + shift

    points = (solve(f, 1000, box).points - shift) / scale
    assert max(gap(points, tidy.points), gap(tidy.points, points)) < 1.5 * tidy.spacing
    assert len(tis.cover(f, box, 7)) == pytest.approx(len(tis.cover(henon, henon.box, 7)), rel=0.02)
    moved = (descend(f, box=box, steps=5).points - shift) / scale
    torch.testing.assert_close(moved, descend(henon, steps=5).points, atol=1e-4, rtol=0)
