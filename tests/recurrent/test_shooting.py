"""Multiple shooting closes a guess into a true cycle."""

import math

import pytest
from example_systems import RING_REACH, RING_STEP, ring_guess

from torchinvset.recurrent import shooting


def test_close_finds_the_period_and_the_radius_of_a_closed_orbit(ring_flow):
    cycles, true = shooting.close(ring_flow, ring_guess(1.05), free_period=True)
    assert true.all()
    assert float(RING_STEP * cycles.periods) == pytest.approx(math.tau, abs=1e-6)
    assert (RING_REACH * cycles.paths.values.norm(dim=1) - 1).abs().max() < 1e-6
