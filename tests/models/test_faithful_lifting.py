"""A lifted function takes the branches that Python takes, also where no sample has been."""

import contextlib
import functools
import math
import numbers

import numpy as np
import pytest
import torch

import torchinvset as tis
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
#: The functions are checked on (1, 2), where nothing goes wrong, and then asked about these points.
ELSEWHERE = [-800.0, -2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 3.0, 800.0]


def caught(body, errors=(ValueError, ArithmeticError)):
    def function(x):
        try:
            return body(x)
        except errors:
            return 7.0

    return function


def suppressing(x):
    y = 7.0
    with contextlib.suppress(ValueError):
        y = math.log(x)
    return y


def bare(x):
    try:
        return [1.0, 2.0][int(x)] if x < 0.9 else x
    except:  # noqa: E722
        return 7.0


def strict(x):
    try:
        with np.errstate(all="raise"):
            return np.sqrt(x)
    except FloatingPointError:
        return 7.0


def stored(x):
    values = np.zeros(1)
    values[0] = float(x)
    return np.arctan(1 / values[0])


@functools.cache
def remembered(x):
    return math.sin(x)


FOLLOWED = {
    "root": caught(lambda x: math.sqrt(x)),
    "logarithm": caught(lambda x: math.log(x) + math.acos(x / 2)),
    "overflow": caught(lambda x: 1 / (1 + math.exp(x))),
    "power": caught(lambda x: math.pow(x, -0.5)),
    "another error": caught(lambda x: min(1, math.sqrt(x)), OverflowError),
    "division of floats": caught(lambda x: math.sin(x) / float(x)),
    "division in NumPy": caught(lambda x: np.arctan(1 / x)),
    "division of a list": caught(lambda x: 1 / np.array([x]).tolist()[0]),
    "division of an entry": caught(stored),
    "division by a bound": caught(lambda x: 1 / max(0.0, x)),
    "rounding": caught(lambda x: int(np.sqrt(x))),
    "harmless try": caught(lambda x: x * x + np.sqrt(x)),
    "suppress": suppressing,
    "cache": lambda x: remembered(x),
    "isnan": lambda x: 7.0 if math.isnan(np.sqrt(x)) else x,
    "unequal": lambda x: 7.0 if (y := np.log(x)) != y else x,
    "max": lambda x: max(0.5, np.sqrt(x)),
    "min": lambda x: min(np.sqrt(x), 0.5),
    "NumPy's max": lambda x: np.max([np.sqrt(x), 0.5, x]),
    "sign": lambda x: np.sign(np.sqrt(x)),
    "nan_to_num": lambda x: np.nan_to_num(np.sqrt(x)),
    "discarded": lambda x: (math.sqrt(x), x)[1],
    "compared": lambda x: 1.0 if math.log(x) > 0.3 else 2.0,
    "isinstance": lambda x: x if x > 1 or isinstance(x, numbers.Real) else 7.0,
    "isscalar": lambda x: x if x > 1 or np.isscalar(x) else 7.0,
    "type": lambda x: x if x > 1 or type(math.sin(x)) is float else 7.0,
    "sum of truths": lambda x: 1.0 * ((x < 0) + (x < 0.7)),
}
REFUSED = {
    "set": lambda x: 7.0 if x in {0.0, 0.5} else x,
    "dict": lambda x: {-1: 7.0}.get(math.floor(x), x),
    "bare except": bare,
    "errstate": strict,
    "library": caught(lambda x: x if x > 0.9 else np.linalg.det(np.array([[x]])), Exception),
}


def assert_faithful(function, f):
    def plainly(x):
        try:
            with np.errstate(all="ignore"):
                return float(function(np.float64(x)))
        except (ValueError, ArithmeticError):
            return math.nan

    found = f(torch.tensor(ELSEWHERE, dtype=torch.float64)[:, None])[:, 0]
    assert found.tolist() == pytest.approx([*map(plainly, ELSEWHERE)], nan_ok=True)


@pytest.mark.parametrize("name", FOLLOWED)
def test_branches_on_errors_nan_and_types_are_followed(name):
    function = FOLLOWED[name]
    f = tis.PointMap(lambda p: function(p[0]))
    f(torch.linspace(1.1, 1.9, 9, dtype=torch.float64)[:, None])
    assert_faithful(function, f)


@pytest.mark.parametrize("name", REFUSED)
def test_branches_that_cannot_be_followed_are_taken_point_by_point(name):
    function = REFUSED[name]
    f = tis.PointMap(lambda p: function(p[0]))
    with pytest.warns(UserWarning, match="one point at a time"):
        f(torch.linspace(1.1, 1.9, 9, dtype=torch.float64)[:, None])
    assert_faithful(function, f)


def test_a_handler_is_compiled_and_has_its_fixed_point():
    function = caught(lambda x: 8 + 0.5 * math.sqrt(x - 8))
    f = tis.PointMap(lambda p: function(p[0]))
    inner = InnerMap(f, Units(tis.Box([(6, 9)]), torch.device("cpu"), torch.float64))
    assert inner.engine_description == "compiled"
    found = tis.periodic_points(f, [(6, 9)], start=[[7.1], [8.3]], search=False)
    assert found.points[:, 0].tolist() == pytest.approx([7, 8.25])


def test_a_wrapper_is_checked_again_for_each_run():
    options = {"table": True}

    def field(t, y):
        return [[1.0, 1.0][int(y[0] > 0)] - y[0]] if options["table"] else [0.5 - y[0]]

    flow = tis.Flow.from_scipy(field)
    with pytest.warns(UserWarning, match="one point at a time"):
        tis.equilibria(flow, [(-2, 2)], start=[0.9], search=False)
    options["table"] = False
    assert tis.equilibria(flow, [(-2, 2)]).points.item() == pytest.approx(0.5)
    assert flow.field._obstacles == {1: ""}
