"""Floquet multipliers and exponents, against values that are known in closed form."""

import math

import pytest
import torch
from example_systems import RING_STEP, ring_guess
from support import columns, rows, uniform

import torchinvset as tis
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units
from torchinvset.orbits.paths import Paths
from torchinvset.recurrent import floquet, shooting
from torchinvset.recurrent.cycles import Cycles


@pytest.mark.parametrize("duration", [1.0, 0.3])
def test_multipliers_do_not_depend_on_the_segments(ring_flow, duration):
    cycles = shooting.true_cycles(ring_flow, ring_guess(1.0), free_period=True)
    cycles = cycles.resampled(ring_flow, duration, begins=rows(2.7))
    assert float(RING_STEP * cycles.periods) == pytest.approx(math.tau, abs=1e-6)
    # The radial rate at r = 1 is −2·3·8/5.
    across = floquet.multipliers(ring_flow, cycles, free_period=True)
    assert float(across.abs().log()) == pytest.approx(-9.6 * math.tau, rel=1e-4)


def test_spectrum_takes_products_of_different_lengths_in_order():
    counts = torch.tensor([1, 2, 7, 12])
    factors = uniform(int(counts.sum()), 3, 3) + 1.5 * torch.eye(3)
    found = floquet.spectrum(Paths(factors, counts))
    for values, part in zip(found, factors.split(counts.tolist()), strict=True):
        product = torch.eye(3).double()
        for matrix in part:
            product = matrix @ product
        expected = torch.linalg.eigvals(product).abs().sort(descending=True).values
        torch.testing.assert_close(values.abs(), expected, rtol=1e-6, atol=0)


def test_exponents_do_not_overflow_on_a_long_cycle(chebyshev):
    staying = Cycles.of(torch.full((1, 2000, 1), -0.5, dtype=torch.float64))
    assert float(floquet.exponents(chebyshev.f, staying)) == pytest.approx(math.log(2))


@pytest.mark.parametrize("rate", [0.5, 4])
def test_exponents_keep_a_rate_that_swamps_the_multiplier_along_the_cycle(rate):
    def field(points):
        x, y = points.unbind(-1)
        growth = rate / 2 * (x * x + y * y - 1)
        return columns(growth * x - y, growth * y + x)

    f = InnerMap(
        tis.Flow(field, math.pi / 32),
        Units(tis.Box([(-2, 2)] * 2), torch.device("cpu"), torch.float64),
    )
    angles = torch.linspace(0, 2 * math.pi, 65, dtype=torch.float64)
    circle = Paths.of(columns(angles.cos(), angles.sin())[None] / 2)
    along, across = floquet.exponents(f, Cycles(circle, rows(1)))[0].sort().values.tolist()
    assert across == pytest.approx(rate * math.pi / 32, rel=1e-3)
    assert along == -math.inf  # this stands for the exponent 0 along the orbit


def test_spectrum_keeps_the_other_multipliers_right_if_one_overflows():
    factors = rows([1e10, 1], [0, 0.5]).expand(1, 40, 2, 2)
    assert floquet.spectrum(Paths.of(factors))[0].tolist() == [
        torch.inf,
        pytest.approx(0.5**40, rel=1e-9, abs=0),
    ]
