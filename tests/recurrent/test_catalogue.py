"""A catalogue keeps each cycle once, however often it is found."""

import math

import pytest
import torch
from example_systems import RING_STEP, ring_guess
from support import rows, uniform

from torchinvset.recurrent import floquet
from torchinvset.recurrent.catalogue.flow_cycles import FlowCycles
from torchinvset.recurrent.catalogue.map_cycles import MapCycles
from torchinvset.recurrent.cycles import Cycles


def test_map_cycles_keeps_each_cycle_once(chebyshev):
    f = chebyshev.f
    catalogue = MapCycles(f, 3, chebyshev.neighbors, chebyshev.random)
    assert catalogue.admit(Cycles.of(uniform(500, 3, 1))) == 4  # two fixed points, two 3-cycles
    assert catalogue.admit(Cycles.of(uniform(500, 3, 1, seed=1))) == 0
    sizes = floquet.multipliers(f, catalogue.regular).abs().flatten().sort().values
    torch.testing.assert_close(sizes, rows(8, 8, 8, 64))


def test_flow_cycles_knows_an_orbit_at_any_phase_and_run_through_twice(ring_flow):
    catalogue = FlowCycles(ring_flow, 3 * math.tau / RING_STEP, lambda: ring_flow)
    assert catalogue.admit(ring_guess(1.0, turns=2) + ring_guess(1.02, phase=1.0)) == 1
    assert catalogue.admit(ring_guess(0.98, phase=2.0)) == 0
    assert float(RING_STEP * catalogue.regular.periods) == pytest.approx(math.tau, abs=1e-6)
