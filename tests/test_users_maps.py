"""Maps as people bring them, through `invariant_set`, `minimize` and `cover` alike."""

import copy
import math

import numpy as np
import pytest
import torch
from support import (
    attractor,
    columns,
    descend,
    farthest_first_gap,
    gap,
    rows,
    solve,
    solved,
    uniform,
)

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
def test_every_method_finds_the_unit_interval(name):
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


@pytest.mark.parametrize(
    ("f", "remedy"),
    [
        (lambda p: p[:, :1], "shape"),
        (lambda p: (p[:, 0], p[:, 1]), "torch.stack"),
        (lambda p: torch.stack([p[0] * p[1], p[0]]), "torch.vmap"),
        (lambda p: torch.tensor([math.sin(p[0]), p[1]]), "torch.vmap"),
        (lambda p: p + 0.01 * torch.randn_like(p), "random"),
        (lambda p: p - p.mean(0), "row by row"),
        (systems.Henon, "instance"),
    ],
)
def test_a_map_that_cannot_work_names_the_fix(f, remedy):
    box = [(-1, 1)] * 2
    for run in (
        lambda: solve(f, box=box),
        lambda: descend(f, box=box),
        lambda: tis.cover(f, box, 3),
    ):
        with pytest.raises((ValueError, TypeError), match=remedy):
            run()


def test_a_float32_network_in_training_mode_works_and_is_left_alone():
    first, last = torch.nn.Linear(1, 1, bias=False), torch.nn.Linear(1, 1, bias=False)
    first.weight.data.fill_(2), last.weight.data.fill_(1)
    net = torch.nn.Sequential(first, torch.nn.Dropout(), torch.nn.Tanh(), last)
    before = copy.deepcopy(net.state_dict())
    points = solve(net, 100, [(-3, 3)]).points
    descend(net, box=[(-3, 3)], steps=5), tis.cover(net, [(-3, 3)], 5)
    assert 0.94 < points.max() <= 0.9575041  # x = tanh 2x
    assert net.training
    assert all(p.grad is None and p.requires_grad for p in net.parameters())
    torch.testing.assert_close(net.state_dict(), before)


def test_numpy_map_has_a_gradient():
    f = tis.NumpyMap(lambda p: np.stack([np.sin(p[:, 0] * p[:, 1]), p[:, 0] ** 3], 1))
    assert torch.autograd.gradcheck(f, uniform(5, 2).requires_grad_())


@pytest.mark.parametrize(("scale", "shift"), [((1e-6, 1e3), 0), ((1, 1), 1e6)])
def test_units_do_not_matter(scale, shift):
    henon, scale, tidy = systems.Henon(), rows(*scale), solved("henon")
    box = [(shift - 2 * s, shift + 2 * s) for s in scale.tolist()]

    def f(p):
        return henon((p - shift) / scale) * scale + shift

    points = (solve(f, 1000, box).points - shift) / scale
    assert max(gap(points, tidy.points), gap(tidy.points, points)) < 1.5 * tidy.spacing
    assert len(tis.cover(f, box, 7)) == pytest.approx(len(tis.cover(henon, henon.box, 7)), rel=0.02)
    moved = (descend(f, box=box, steps=5).points - shift) / scale
    torch.testing.assert_close(moved, descend(henon, steps=5).points, atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [lambda x: x, lambda x: x % 1])
def test_a_sink_on_the_seam_is_one_point(reduce, backend):
    def f(p):  # the source at x = 1/2 leads out of the box
        x, y = p.unbind(-1)
        return columns(
            reduce(x - 0.1 * torch.sin(math.tau * x)), y / 2 + 1.5 - 1.5 * torch.cos(math.tau * x)
        )

    box = tis.Box([(0, 1), (-1, 1)], periodic=[0])
    result = solve(f, 50, box, backend=backend)
    assert (result.status, len(result.points)) == ("finite", 1)
    assert torch.sin(math.pi * result.points).abs().max() < 1e-8
    assert tis.cover(f, box, 7).contains(rows((1e-4, 0), (1 - 1e-4, 0), (3, 0))).all()


def test_the_standard_map_fills_its_torus():
    side = torch.arange(200, dtype=torch.float64) * math.tau / 200
    sample, result = torch.cartesian_prod(side, side), solved("standard-map")
    assert gap(sample, result.points, math.tau) <= 1.5 * farthest_first_gap(sample, 1000, math.tau)


def test_kaplan_yorke_covers_a_simulation():
    result = solved("kaplan-yorke")  # 40 doublings leave a float64 enough digits
    assert (
        gap(attractor(systems.KaplanYorke(), uniform(5000, 2).abs(), 20, 20), result.points)
        <= 2 * result.spacing
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"box": [(1, -1), (0, 1)]}, "low must be below high"),
        ({"box": [(0, math.inf), (0, 1)]}, "finite"),
        ({"box": (0, 1)}, "pair for each axis"),
        ({"n": 0}, "at least 1"),
        ({"n": 10.5}, "whole number"),
        ({"backend": "faiss"}, "kdtree"),
        ({"device": "cuda:99"}, "not available"),
        ({"dtype": torch.float16}, "float32"),
        ({"horizon": "long"}, "auto"),
        ({"n": 10**10}, "GB"),
        ({"horizon": 10**7}, "GB"),
        ({"box": [(0, 1)] * 5000}, "GB"),
        ({"checkpoint": "missing/run.npz"}, "does not exist"),
        ({"start": np.zeros((4, 3))}, "shape"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises((ValueError, TypeError, OSError), match=cause):
        solve(systems.Henon(), **arguments)
