"""Eigenvalues, multipliers and exponents at kinks, against the slopes of the true sides."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import columns

import torchinvset as tis

#: For each: a function with a zero at the origin, a box, and the slopes' eigenvalues on true sides.
KINKS = {
    "lower face": (lambda x: [0.8 * max(x, 0) - 0.3 * x - x * x], [(0, 0.1)], [[0.5]]),
    "upper face": (lambda x: [0.2 * abs(x) + 0.5 * x], [(-1, 0)], [[0.3]]),
    "two ties": (
        lambda x: [0.5 * np.maximum(x, 0) + 0.2 * np.minimum(x, 0)],
        [(-1, 2)],
        [[0.5], [0.2]],
    ),
    "diagonal": (
        lambda x, y: [0.5 * x + 0.2 * abs(x - y), 0.5 * y],
        [(-1, 1)] * 2,
        [[0.7, 0.5], [0.5, 0.3]],
    ),
    "norm": (
        lambda x, y: [x * (0.5 - 0.1 * math.hypot(x, y)), y * (0.4 - np.sqrt(x * x + y * y) / 9)],
        [(-1, 1)] * 2,
        [[0.5, 0.4]],
    ),
    "drag": (lambda x: [0.5 * x + 0.1 * x * abs(x)], [(-1, 1)], [[0.5]]),
    "contact": (lambda x: [0.5 * x + 0.1 * x * abs(x) ** 0.5], [(-1, 1)], [[0.5]]),
    "undefined outside": (lambda x: [0.5 * x + 0.1 * np.sqrt(x) ** 3], [(0, 1)], [[0.5]]),
}


def as_map(function, compiled):
    if compiled:
        return tis.PointMap(lambda p: function(*p))
    return tis.NumpyMap(lambda rows: np.array([function(*row) for row in rows]))


def assert_one_side(values, sides, within):
    assert min(np.abs(values.numpy() - side).max() for side in sides) < within, values


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("name", KINKS)
def test_eigenvalues_and_multipliers_are_those_of_one_true_side(name, compiled):
    function, box, sides = KINKS[name]
    f, options = as_map(function, compiled), {"start": [0.0] * len(box), "search": False}
    within = 1e-7 if compiled else 2e-6
    assert_one_side(tis.equilibria(tis.Flow(f), box, **options).eigenvalues[0], sides, within)
    assert_one_side(tis.periodic_points(f, box, **options).multipliers[0], sides, within)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["upper face", "two ties", "diagonal", "norm"])
def test_exponents_are_those_of_one_true_side(name):
    function, box, sides = KINKS[name]
    measure = tis.natural_measure(as_map(function, True), box, 10)
    assert_one_side(measure.lyapunov.exp(), sides, 1e-5)


@pytest.mark.parametrize(
    ("left", "right", "rate"), [(0.5, -1.5, 0.5), (-1.5, 0.5, 0.5), (-0.2, -1.25, 0.5)]
)
def test_exponents_on_a_kink_are_those_of_the_sides_that_orbits_visit(left, right, rate):
    measure = tis.natural_measure(lambda x: torch.where(x < 0, left * x, right * x), [(-1, 1)], 10)
    assert measure.lyapunov.item() == pytest.approx(math.log(rate), abs=1e-6)


def test_a_multiplier_at_a_jump_is_that_of_the_branch_that_has_the_point():
    for sign in 1, -1:
        f = tis.PointMap(lambda p, s: 0.5 * p if s * p[0] <= 0 else 0.3 + 3 * p, args=[sign])
        found = tis.periodic_points(f, [(-1, 1)], start=[0.0], search=False)
        assert found.multipliers.item() == pytest.approx(0.5)


def test_an_infinite_slope_repels():
    found = tis.periodic_points(tis.PointMap(np.sqrt), [(0, 2)], start=[0.0], search=False)
    assert found.multipliers.abs().item() > 1e4


@pytest.mark.slow
def test_a_forced_flow_has_its_multipliers_and_exponents_at_a_solution_at_rest():
    def mathieu(t, y):
        return [y[1], -0.2 * y[1] - (6 + 2 * math.cos(t)) * y[0]]

    ends = [
        solve_ivp(mathieu, (0, math.tau), y, rtol=1e-12, atol=1e-14).y[:, -1] for y in np.eye(2)
    ]
    expected = np.sort_complex(np.linalg.eigvals(ends))
    flow, box = tis.Flow.from_scipy(mathieu, math.tau, forced=True), [(-1, 1), (-3, 3)]
    found = tis.periodic_points(flow, box, start=[0.0, 0.0], search=False).multipliers[0]
    assert np.sort_complex(found.numpy()) == pytest.approx(expected, abs=1e-7)
    exponents = tis.natural_measure(flow, box, 10).lyapunov
    assert exponents.sum().item() == pytest.approx(-0.2, abs=1e-5)


@pytest.mark.parametrize("slope", [2, 16])
def test_a_map_with_binary_slopes_has_its_uniform_measure(slope):
    def skew(points):
        x, y = points.unbind(-1)
        zigzag = 1 - ((slope * x) % 2 - 1).abs()
        return columns(zigzag, y * (-0.25 - 2 * x).exp() + 0.2 * x)

    measure = tis.natural_measure(skew, [(0, 1), (-1, 1)], 10, tolerance=3e-4)
    error = measure.uncertainty["lyapunov"][1].item()
    assert measure.lyapunov.tolist() == pytest.approx([math.log(slope), -1.25], abs=4 * error)
