"""`scripts/memory_network.py` finds how a trained network stores two bits."""

from pathlib import Path

import memory_network
import pytest
from support import gap


@pytest.mark.slow
def test_memory_network_has_four_attractors_and_four_saddles():
    result, rests = memory_network.main(["--units", "16", "--steps", "150", "-n", "200"])
    unstable = (rests.multipliers.abs() > 1).sum(1)
    assert (result.status, unstable.bincount().tolist()) == ("converged", [4, 4, 1])
    assert gap(rests.points, result.points) <= result.spacing
    assert Path("memory-network.png").stat().st_size > 5000
