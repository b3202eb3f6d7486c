"""`scripts/scoring.py`, which rates clouds for the benchmarks."""

import pytest
from scoring import ideal_gap
from support import farthest_first_gap, uniform


def test_ideal_gap_is_that_of_farthest_first_sampling():
    sample = uniform(20_000, 2)
    assert ideal_gap(sample, 300) == pytest.approx(farthest_first_gap(sample, 300), rel=0.06)
