"""`periodic_points`, against known numbers of cycles and known multipliers."""

import pytest
import torch
from support import QUIET, columns, gap

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize(
    "period",
    [*range(1, 7), *(pytest.param(period, marks=pytest.mark.slow) for period in range(7, 11))],
)
def test_periodic_points_finds_two_to_the_k_points_of_the_horseshoe(period):
    found = tis.periodic_points(f := systems.Horseshoe(), f.box, period)
    assert (found.status, len(found)) == ("finite", 2**period)
    assert gap(f(found.points), found.points) < 1e-9
    assert int((found.periods == 1).sum()) == 2
    determinants = (-0.3) ** found.periods.double()
    torch.testing.assert_close(found.multipliers.prod(1).real, determinants, rtol=1e-5, atol=0)


def test_periodic_points_tells_a_continuum_from_a_degenerate_point():
    line = tis.periodic_points(lambda p: columns(-p[:, 0], p[:, 1] / 2), [(-1, 1)] * 2, 2)
    assert line.status == "continuum"
    assert not line.isolated.any()
    flat = tis.periodic_points(lambda x: x + x**3, [(-1, 1)], 1)
    assert (flat.status, len(flat)) == ("finite", 1)
    assert tis.periodic_points(lambda x: x + 0.3, tis.Box([(0, 1)], [0]), 3).status == "empty"


def as_written(f):
    return f


def through_numpy(f):
    return tis.NumpyMap(lambda x: f(torch.from_numpy(x)).numpy())


@pytest.mark.parametrize("form", [as_written, pytest.param(through_numpy, marks=pytest.mark.slow)])
def test_periodic_points_gets_neither_a_slope_nor_duplicates_from_a_modulo(form):
    found = tis.periodic_points(form(lambda x: (1.1 * x + 0.9 * x * x) % 1), [(0, 1)], 1)
    assert (found.points.item(), found.multipliers.item()) == pytest.approx((0, 1.1), abs=1e-8)
    cat = torch.tensor([[2.0, 1.0], [1.0, 1.0]], dtype=torch.float64)
    found = tis.periodic_points(form(lambda x: x @ cat % 1), [(0, 1)] * 2, 3)
    assert (found.status, len(found)) == ("finite", 16)
    assert found.multipliers[found.periods == 1, 0].item() == pytest.approx((3 + 5**0.5) / 2)


def test_periodic_points_gives_a_point_on_a_discontinuity_the_slope_of_its_own_side():
    found = tis.periodic_points(
        through_numpy(lambda x: (x / 2).where(x >= 0, x / 3 - 0.9)), [(-1, 2)], 1
    )
    assert found.multipliers.item() == pytest.approx(0.5)


def test_periodic_points_finds_isolated_cycles_just_past_a_bifurcation():
    found = tis.periodic_points(lambda x: 3.0001 * x * (1 - x), [(0, 1)], 2)
    assert (found.status, found.periods.tolist()) == ("finite", [1, 2, 1, 2])
    assert found.multipliers[1].item() == pytest.approx(4 + 2 * 3.0001 - 3.0001**2, abs=1e-9)


def test_periodic_points_finds_seven_points_of_duffings_forcing_period():
    assert len(tis.periodic_points(systems.Duffing(), [(-2.2, 2.2)] * 2, 1)) == 7


@pytest.mark.slow
def test_periodic_points_finds_the_published_number_of_period_16_for_henon():
    found = tis.periodic_points(systems.HenonClassic(), period=16, **QUIET)
    assert (len(found), found.status) == (1696, "finite")
