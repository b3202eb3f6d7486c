"""`periodic_orbits`, against closed orbits whose periods and multipliers are known."""

import math

import pytest
import torch
from example_systems import (
    CYLINDER,
    DRIVEN_PENDULUM,
    RINGS_BOX,
    WIDE_SQUARE,
    bistable,
    flow_of,
    rings,
)
from support import QUIET, columns, rows

import torchinvset as tis
from torchinvset import systems


def test_periodic_orbits_finds_the_short_orbits_of_lorenz():
    """The periods are from Viswanath, Nonlinearity 16, 1035 (2003)."""
    found = tis.periodic_orbits(systems.Lorenz(), longest=2.5, **QUIET)
    assert found.status == "finite"
    assert (found.periods - rows(1.5586522107162, *[2.3059072639398] * 2)).abs().max() < 1e-9
    assert torch.allclose(found.multipliers[:, 0].real, rows(4.71294727, *[9.16549182] * 2))
    assert torch.allclose(found.multipliers.prod(1).real.log(), -41 / 3 * found.periods)
    step = tis.Flow(systems.Lorenz().field, found.periods[0] / (found.paths.shape[1] - 1))
    assert (step(found.paths[0, :-1]) - found.paths[0, 1:]).abs().max() < 1e-6


@pytest.mark.slow
def test_periodic_orbits_tells_apart_cycles_of_one_period_and_they_start_a_manifold():
    found = tis.periodic_orbits(f := systems.Radial(), longest=14, **QUIET)
    radii, order = found.points.norm(dim=1).sort()
    assert torch.allclose(radii, rows(1, 2, 3))
    assert torch.allclose(found.multipliers[order].prod(1).real.log(), math.tau * rows(-2, 2, -6))
    ring = tis.manifold(f, None, found.paths[order[1]], "unstable", 200, **QUIET).points.norm(dim=1)
    assert 1 - 1e-6 < ring.min() < 1.1 and 2.9 < ring.max() < 3 + 1e-6


@pytest.mark.slow
def test_periodic_orbits_finds_a_cycle_round_a_cylinder_and_a_family_of_cycles():
    found = tis.periodic_orbits(DRIVEN_PENDULUM, CYLINDER, 5, **QUIET)
    assert len(found) == 1
    assert torch.allclose(found.multipliers[0, 1].real.log(), -0.2 * found.periods)
    centre = tis.periodic_orbits(flow_of(lambda x, y: (y, -x)), WIDE_SQUARE, 7, **QUIET)
    assert centre.status == "continuum" and (centre.periods - math.tau).abs().max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_periodic_orbits_shortens_the_chosen_step_for_a_steep_saddle_cycle(seed):
    found = tis.periodic_orbits(tis.Flow(rings), [*RINGS_BOX, (-1, 1.3)], 7, seed=seed, **QUIET)
    radii, order = found.points.norm(dim=1).sort()
    assert found.status == "finite"
    assert radii.tolist() == pytest.approx([1, 2, 3], abs=1e-9)
    exponents = found.multipliers[order[1]].abs().log() / (2 * math.pi)
    assert exponents[:2].tolist() == pytest.approx([24, 0], abs=1e-4)


@pytest.mark.slow
def test_periodic_orbits_finds_the_edge_of_a_basin_with_only_blow_ups_outside():
    """Van der Pol's oscillator at μ = 10, run backward. Its period is 19.07837."""
    flow = tis.Flow(lambda p: columns(-p[:, 1], p[:, 0] - 10 * (1 - p[:, 0] ** 2) * p[:, 1]))
    found = tis.periodic_orbits(flow, [(-3, 3), (-16, 16)], 22, progress=False)
    assert found.periods.tolist() == pytest.approx([19.07837], abs=1e-5)


@pytest.mark.slow
def test_periodic_orbits_finds_the_saddle_cycle_around_a_small_basin():
    """A passive third axis makes the repelling cycle a saddle. The period is from SciPy.

    It was found by running the planar model backward, where the cycle attracts.
    """
    flow = tis.Flow(lambda p: torch.cat([bistable(p[:, :2]), p[:, :1] - p[:, 2:]], 1))
    found = tis.periodic_orbits(flow, [(-2.5, 2.5), (-1, 2), (-2.5, 2.5)], 30, progress=False)
    assert found.periods.tolist() == pytest.approx([27.656728], abs=1e-5)
