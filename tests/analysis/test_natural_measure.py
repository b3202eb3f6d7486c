"""`natural_measure`, against known exponents, escape rates and dimensions."""

import math

import pytest
import torch
from example_systems import WIDE_SQUARE, flow_of, from_formula
from support import QUIET, gap, rows, solved

import torchinvset as tis
from torchinvset import systems
from torchinvset.analysis.measure.lyapunov import information_dimension


def agrees(measure, **expected):
    """Assert that the run converged, with small uncertainties that cover the expected values."""
    for name, value in expected.items():
        errors = torch.as_tensor(measure.uncertainty[name])
        misses = (torch.as_tensor(getattr(measure, name)) - torch.as_tensor(value)).abs()
        assert (misses <= 4 * errors + 1e-4).all() and (errors < 0.01).all(), name
    assert measure.status == "converged"


@pytest.mark.slow
def test_natural_measure_gives_the_known_exponents_of_attractors():
    henon = tis.natural_measure(systems.HenonClassic(), **QUIET)
    agrees(henon, escape_rate=0, lyapunov=[0.41922, -1.62319], dimension=1.25827, entropy=0.41922)
    assert gap(henon.points, solved("henon-classic").points) < 2 * solved("henon-classic").spacing
    lorenz = tis.natural_measure(systems.Lorenz(), **QUIET)
    agrees(lorenz, lyapunov=[0.9056, 0, -14.5723], dimension=2.06215)
    doubling = tis.natural_measure(systems.KaplanYorke(), **QUIET)
    agrees(doubling, lyapunov=[math.log(2), math.log(0.2)])


@pytest.mark.slow
def test_natural_measure_is_exact_for_two_linear_branches():
    found = tis.natural_measure(lambda x: (3 * x).minimum(5 - 5 * x), [(0, 1)], **QUIET)
    escape, exponent = math.log(15 / 8), (5 * math.log(3) + 3 * math.log(5)) / 8
    agrees(found, escape_rate=escape, lyapunov=[exponent], dimension=1 - escape / exponent)
    assert abs((found.points < 0.5).double().mean() - 5 / 8) < 0.03


@pytest.mark.slow
def test_natural_measure_handles_a_lone_saddle_a_stiff_cycle_and_an_empty_set():
    saddle = tis.natural_measure(
        from_formula(lambda x, y: (2 * x, y / 3)), WIDE_SQUARE, 100, **QUIET
    )
    agrees(saddle, escape_rate=math.log(2), dimension=0, entropy=0)
    stiff = flow_of(
        lambda x, y, z: (x * (1 - x * x - y * y) - y, y * (1 - x * x - y * y) + x, -99 * z)
    )
    agrees(tis.natural_measure(stiff, [(-2, 2)] * 3, **QUIET), lyapunov=[0, -2, -99], dimension=1)
    nothing = tis.natural_measure(lambda x: x + 0.01, [(0, 1)], **QUIET)
    assert nothing.status == "empty" and math.isnan(nothing.entropy)


def test_information_dimension_is_that_of_kaplan_and_yorke_or_of_kantz_and_grassberger():
    assert information_dimension(rows(2, 1, 0, -2, -4), rows(3)[0]) == 4.25
    assert information_dimension(rows(2, -4), rows(0.5)[0]) == (1 - 1.5 / 2) * (1 + 2 / 4)
