"""The test that tells a stationary orbit from one that drifts."""

import pytest
import torch
from support import columns, uniform

from torchinvset.base.randomness import Random
from torchinvset.recurrent.stationarity import SAMPLES, stationary


@pytest.mark.parametrize(
    ("slow", "expected"),
    [
        (lambda t: 0 * t, True),
        (lambda t: torch.cos(1000 * t), True),
        (lambda t: 1e-6 * t, False),
        (lambda t: 1e-4 * torch.exp(-5 * t), False),
    ],
)
def test_stationary_sees_a_drift_behind_chaos_along_any_direction(slow, expected):
    times = uniform(30, SAMPLES).abs().sort().values
    chaos, other = uniform(2, 30, SAMPLES, seed=1)
    samples = columns(chaos, other, slow(times)) @ torch.linalg.qr(uniform(3, 3))[0]
    found = stationary(samples, 1e-10, (), Random(0, torch.device("cpu"), torch.float64))
    assert (found == expected).all()
