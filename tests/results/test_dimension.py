"""The estimate of a cloud's dimension, on sets whose dimension is known."""

import pytest
from support import solve, solved

from torchinvset import systems


@pytest.mark.parametrize(
    ("name", "expected", "within"),
    [("henon-classic", 1.26, 0.06), ("disk", 2, 0.1), ("tent", 0.63, 0.03)],
)
def test_dimension_is_near_the_known_value(name, expected, within):
    assert solved(name, 3000).dimension() == pytest.approx(expected, abs=within)


def test_dimension_of_a_finite_set_is_zero():
    assert solve(systems.Linear()).dimension() == 0
