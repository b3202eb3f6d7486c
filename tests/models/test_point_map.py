"""`PointMap` turns plain Python that is written for one point into a map of batches."""

import math
import random
import sys
from functools import partial
from math import exp, sin

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from scipy.special import expit, j0
from support import columns, gap, solve, solved, uniform

import torchinvset as tis
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAIN, MATRIX = 0.5, np.array([[0.3, -1.0], [0.7, 0.2]])
HELPERS = {"gain": 0.25}


def lozi(point, a=1.7, b=0.5):
    x, y = point
    if x > 0:
        return [1 - a * x + y, b * x]
    return np.array([1 + a * x + y, b * x])


def gate(v):
    return 1.0 if abs(v) < 1e-9 else v / (1 - exp(-v))


def filled_in(p):
    out = np.zeros(2)
    for i in range(len(p)):
        out[i] += GAIN * gate(float(p[i - 1])) + HELPERS["gain"] * sin(p[i])
    return out


def overwriting(p):
    p[0], p[1] = p[1] % 0.5, max(p[0], 0.1, p[1]) - min(p)
    p *= 2
    return p


def with_arrays(p):
    p = np.asarray(p, dtype=float)
    parts = np.tanh(MATRIX @ p) + np.where(p > 0, p**2, -p) + np.clip(p, None, 0.2) + expit(p)
    return parts / (1 + np.linalg.norm(p)) + np.maximum(p, 0).sum() + np.roll(np.sign(p), 1)


def importing(p):
    import math as m

    x, y = p.astype(float)
    if not (-0.5 < x <= 0.5 or y > 0):
        raise ValueError("out of range")
    return m.atan2(y, x) + int(3 * x), m.sqrt(y) + 2**x + m.log(2 + x, 10)


class Cell:
    rate = 0.3

    def current(self, v):
        return self.rate * math.cos(v)

    def __call__(self, p):
        return [self.current(p[1]), 0.25]


def plainly(function, points):
    """The images that ordinary Python gives, point by point, with NaN where it raises."""

    def image(point):
        try:
            return np.array(function(point), float)
        except ValueError:
            return point * np.nan

    return torch.from_numpy(np.stack([image(point) for point in points.numpy().copy()]))


@pytest.mark.parametrize(
    "function",
    [partial(lozi, a=1.2), filled_in, overwriting, with_arrays, importing, Cell(), Cell().__call__],
)
def test_point_map_compiles_plain_python_and_gives_its_values(function):
    f, points = tis.PointMap(function), uniform(300, 2)
    inner = InnerMap(f, Units(tis.Box([(-1, 1)] * 2), torch.device("cpu"), torch.float64))
    assert inner.engine_description == "compiled"
    found, expected = f(points), plainly(function, points)
    defined = expected.isfinite().all(1)
    assert torch.equal(found.isfinite().all(1), defined)
    torch.testing.assert_close(found[defined], expected[defined])


def test_point_map_of_lozi_with_an_if_has_the_cloud_of_the_built_in_one():
    known = solved("lozi")
    result = solve(tis.PointMap(lozi, args=(1.7, 0.5)), 1000, known.box)
    assert max(gap(known.points, result.points), gap(result.points, known.points)) < known.spacing


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 0.5 * x,
        lambda x: [x[0] / 2],
        lambda x: math.ldexp(1, -1) * math.fabs(x) * np.sign(x),
    ],
)
def test_point_map_lets_one_axis_be_treated_as_a_number(function):
    assert tis.PointMap(function)(torch.tensor([[0.5], [-1.0]])).tolist() == [[0.25], [-0.5]]


def test_point_map_sees_a_changed_global_and_leaves_the_function_alone(monkeypatch):
    f, points = tis.PointMap(filled_in), uniform(5, 2)
    before = f(points)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    torch.testing.assert_close(f(points), plainly(filled_in, points))
    assert not torch.allclose(f(points), before)
    assert filled_in.__globals__["np"] is sys.modules["numpy"]


def halving(p):
    x = p[0]
    while abs(x) > 0.1:
        x /= 2
    return x + 0.01 * (p[0] - 2 * x)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda p: [0.5, 0.25][int(p[0] > 2)] * p, "index"),
        (halving, "loops"),
        (lambda p: abs(p[0] + 1j), "plain number|TypeError"),
    ],
)
def test_point_map_runs_a_function_that_needs_actual_values_and_warns(function, reason):
    with pytest.warns(UserWarning, match=f"one point at a time.*({reason})"):
        images = tis.PointMap(function)(points := uniform(20, 1))
    torch.testing.assert_close(images, plainly(function, points).view(20, 1))


SPLINE = CubicSpline([-1, 0, 0.5, 1], [-0.4, 0, 0.3, 0.4])


@pytest.mark.parametrize(
    ("function", "warning"),
    [
        (lambda p: j0(p) - 1 + p / 2, "not compiled"),
        (lambda p: np.interp(p[0], [-1, 0, 1], [-0.2, 0, 0.5]), "not compiled"),
        (lambda p: SPLINE(p[0]), "not compiled"),
        (lambda p: [0.5, 0.25][int(p[0] > 0)] * p, "one point at a time"),
    ],
)
def test_point_map_that_is_not_compiled_has_its_set_found(function, warning):
    with pytest.warns(UserWarning, match=warning):
        result = solve(tis.PointMap(function), 10, [(-1, 1)])
    assert (result.status, result.points.item()) == ("finite", pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize(
    ("f", "advice"),
    [
        (lozi, r"pass tis.PointMap\("),
        (lambda p: [p[1], -p[0]], r"pass tis.PointMap\("),
        (lambda t, y: [y[1], -y[0]], "pass tis.Flow.from_scipy"),
        (tis.Flow(lambda t, y: [y[1], -y[0]], 1), "pass tis.Flow.from_scipy"),
        (tis.Flow(lozi), r"pass tis.Flow\(tis.PointMap"),
        (tis.Flow.from_scipy(lambda t, y: -y + np.sin(t)), "depends on t. Pass forced=True"),
        (tis.Flow.from_scipy(lambda t, y, a: a * y), r"missing 1 .* f\(t, x, \*args\)"),
        (tis.PointMap(lambda p: [p[0], p[1], 0]), "3 numbers for a point with 2 axes"),
        (tis.PointMap(lambda p: print(end="")), "returned None"),
        (tis.PointMap(lambda p: [p[2], p[0]]), "IndexError"),
        (tis.PointMap(lambda p: Cell()(*p)), "TypeError"),
        (lambda x: columns(*tis.Flow(torch.neg)(x).T), "no T"),
    ],
)
def test_point_map_and_from_scipy_are_named_as_the_remedy_or_name_the_mistake(f, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        solve(f, 10, [(-1, 1)] * 2)


@pytest.mark.filterwarnings("ignore:.*one point at a time")
def test_point_map_does_not_freeze_noise_into_a_kernel():
    with pytest.raises(ValueError, match="random"):
        solve(tis.PointMap(lambda p: p / 2 + random.random() / 9), 10, [(-1, 1)])
