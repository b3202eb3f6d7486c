"""The layer of recurrent orbits, against cycles and multipliers that are known in closed form."""

import math

import pytest
import torch
from support import columns, rings, rows, uniform

import torchinvset as tis
from torchinvset.base.limits import Deadline
from torchinvset.orbits.paths import Paths
from torchinvset.recurrent import floquet, guesses, shooting
from torchinvset.recurrent.catalogue.flow_cycles import FlowCycles
from torchinvset.recurrent.catalogue.map_cycles import MapCycles
from torchinvset.recurrent.cycles import Cycles
from torchinvset.runs.job import Job

T, REACH = 0.5, 4.0


def prepared(system, box):
    job = Job(system, box, Deadline(None))
    job.prepare()
    return job


@pytest.fixture(scope="module")
def ring_flow():
    return prepared(tis.Flow(rings, T), [(-REACH, REACH)] * 2).f


@pytest.fixture(scope="module")
def chebyshev():
    """It is conjugate to angle doubling, so every cycle of period p inside has |multiplier| 2^p."""
    return prepared(lambda x: 2 * x * x - 1, [(-1, 1)])


def circle(radius, phase=0.0, turns=1):
    """A guess of the closed orbit of `rings` with this radius. Its period is 2π."""
    angles = phase + T * torch.arange(round(turns * math.tau / T), dtype=torch.float64)
    return Cycles.of(radius / REACH * columns(angles.cos(), angles.sin())[None])


def test_close_finds_the_period_and_the_radius_of_a_closed_orbit(ring_flow):
    cycles, true = shooting.close(ring_flow, circle(1.05), free_period=True)
    assert true.all()
    assert float(T * cycles.periods) == pytest.approx(math.tau, abs=1e-6)
    assert (REACH * cycles.paths.values.norm(dim=1) - 1).abs().max() < 1e-6


@pytest.mark.parametrize("duration", [1.0, 0.3])
def test_multipliers_do_not_depend_on_the_segments(ring_flow, duration):
    cycles = shooting.closed(ring_flow, circle(1.0), free_period=True)
    cycles = cycles.resampled(ring_flow, duration, begins=rows(2.7))
    assert float(T * cycles.periods) == pytest.approx(math.tau, abs=1e-6)
    # The radial rate at r = 1 is −2·3·8/5.
    across = floquet.multipliers(ring_flow, cycles, free_period=True)
    assert float(across.abs().log()) == pytest.approx(-9.6 * math.tau, rel=1e-4)


def test_resampled_in_reverse_runs_the_other_way(ring_flow):
    cycles = shooting.closed(ring_flow, circle(1.0), free_period=True)
    first, second = cycles.resampled(ring_flow, 0.25, reverse=True).paths.values[:2]
    angle = (torch.complex(*second) / torch.complex(*first)).angle()
    assert float(angle) == pytest.approx(-0.25 * T, abs=1e-6)


def test_spectrum_takes_products_of_different_lengths_in_order():
    counts = torch.tensor([1, 2, 7, 12])
    factors = uniform(int(counts.sum()), 3, 3) + 1.5 * torch.eye(3)
    found = floquet.spectrum(Paths(factors, counts))
    for values, part in zip(found, factors.split(counts.tolist()), strict=True):
        product = torch.eye(3).double()
        for matrix in part:
            product = matrix @ product
        expected = torch.linalg.eigvals(product).abs().sort(descending=True).values
        torch.testing.assert_close(values.abs(), expected, rtol=1e-6, atol=0)


def test_exponents_do_not_overflow_on_a_long_cycle(chebyshev):
    staying = Cycles.of(torch.full((1, 2000, 1), -0.5, dtype=torch.float64))
    assert float(floquet.exponents(chebyshev.f, staying)) == pytest.approx(math.log(2))


def test_best_returns_cuts_an_orbit_at_its_first_return(chebyshev):
    orbit = (math.tau / 7 * 2.0 ** torch.arange(10)).cos().double()
    assert guesses.best_returns(chebyshev.f, orbit[None, :, None]).periods.tolist() == [3]


def test_map_catalogue_keeps_each_cycle_once(chebyshev):
    f = chebyshev.f
    catalogue = MapCycles(f, 3, chebyshev.neighbors, chebyshev.random)
    assert catalogue.admit(Cycles.of(uniform(500, 3, 1))) == 4  # two fixed points, two 3-cycles
    assert catalogue.admit(Cycles.of(uniform(500, 3, 1, seed=1))) == 0
    sizes = floquet.multipliers(f, catalogue.regular).abs().flatten().sort().values
    torch.testing.assert_close(sizes, rows(8, 8, 8, 64))


def test_flow_catalogue_knows_an_orbit_at_any_phase_and_run_through_twice(ring_flow):
    catalogue = FlowCycles(ring_flow, 3 * math.tau / T, lambda: ring_flow)
    assert catalogue.admit(circle(1.0, turns=2) + circle(1.02, phase=1.0)) == 1
    assert catalogue.admit(circle(0.98, phase=2.0)) == 0
    assert float(T * catalogue.regular.periods) == pytest.approx(math.tau, abs=1e-6)
