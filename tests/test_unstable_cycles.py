"""A flow's cycles that repel strongly, or that no covering sees."""

import math

import pytest
import torch
from support import columns, disk_sample, gap, rings, rows, solve, uniform

import torchinvset as tis
from torchinvset.orbits.paths import Paths
from torchinvset.recurrent.floquet import spectrum

PLANE = [(-3.5, 3.5)] * 2


def bistable(p):
    """FitzHugh and Nagumo's model, just below its subcritical Hopf bifurcation."""
    v, w = p.unbind(-1)
    return columns(v - v**3 / 3 - w + 0.326, 0.08 * (v + 0.7 - 0.8 * w))


@pytest.mark.slow
def test_a_chosen_step_is_shortened_for_a_steep_saddle_cycle():
    found = tis.periodic_orbits(tis.Flow(rings), [*PLANE, (-1, 1.3)], 7, progress=False)
    radii, order = found.points.norm(dim=1).sort()
    assert found.status == "finite"
    assert radii.tolist() == pytest.approx([1, 2, 3], abs=1e-9)
    exponents = found.multipliers[order[1]].abs().log() / (2 * math.pi)
    assert exponents[:2].tolist() == pytest.approx([24, 0], abs=1e-4)


@pytest.mark.slow
def test_a_steep_cycle_feeds_both_its_sides_or_the_status_admits_it():
    result = solve(tis.Flow(rings), 500, PLANE)
    assert result.status == "converged"
    assert gap(disk_sample(3), result.points) < 0.45  # an empty ring would give 0.5
    given = solve(tis.Flow(rings, 1.0), 100, PLANE)
    assert given.status == "incomplete"
    assert "closed orbit repels" in given.message


@pytest.mark.slow
def test_the_edge_of_a_basin_with_only_blow_ups_outside():
    """Van der Pol's oscillator at μ = 10, run backward. Its period is 19.07837."""
    flow = tis.Flow(lambda p: columns(-p[:, 1], p[:, 0] - 10 * (1 - p[:, 0] ** 2) * p[:, 1]))
    found = tis.periodic_orbits(flow, [(-3, 3), (-16, 16)], 22, progress=False)
    assert found.periods.tolist() == pytest.approx([19.07837], abs=1e-5)


def test_the_canards_of_a_repelling_cycle_fill_a_bistable_neuron():
    result = solve(tis.Flow(bistable), 300, [(-2.5, 2.5), (-1, 2)])
    assert result.status == "converged"
    assert gap(uniform(200, 2) * rows(1.3, 0.45) + rows(0, 0.65), result.points) < 0.2


def test_a_multiplier_past_the_range_of_floats_leaves_the_others_right():
    factors = rows([1e10, 1], [0, 0.5]).expand(1, 40, 2, 2)
    assert spectrum(Paths.of(factors))[0].tolist() == [
        torch.inf,
        pytest.approx(0.5**40, rel=1e-9, abs=0),
    ]


@pytest.mark.slow
def test_the_saddle_cycle_around_a_small_basin():
    """With a third, passive axis. In the plane, SciPy's backward run gives the period."""
    flow = tis.Flow(lambda p: torch.cat([bistable(p[:, :2]), p[:, :1] - p[:, 2:]], 1))
    found = tis.periodic_orbits(flow, [(-2.5, 2.5), (-1, 2), (-2.5, 2.5)], 30, progress=False)
    assert found.periods.tolist() == pytest.approx([27.656728], abs=1e-5)
