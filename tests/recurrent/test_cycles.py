"""`Cycles`, a batch of cycles of different lengths."""

import pytest
import torch
from example_systems import RING_STEP, ring_guess

from torchinvset.recurrent import shooting


def test_resampled_in_reverse_runs_the_other_way(ring_flow):
    cycles = shooting.true_cycles(ring_flow, ring_guess(1.0), free_period=True)
    first, second = cycles.resampled(ring_flow, 0.25, reverse=True).paths.values[:2]
    angle = (torch.complex(*second) / torch.complex(*first)).angle()
    assert float(angle) == pytest.approx(-0.25 * RING_STEP, abs=1e-6)
