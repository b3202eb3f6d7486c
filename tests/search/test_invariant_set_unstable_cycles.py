"""`invariant_set` on flows whose cycles repel strongly, or are too thin for a covering."""

import pytest
from example_systems import RINGS_BOX, bistable, rings
from support import columns, disk_sample, gap, rows, solve, uniform

import torchinvset as tis


def in_annulus(points, low, high):
    radii = points.norm(dim=1)
    return points[(low < radii) & (radii < high)]


@pytest.mark.slow
def test_invariant_set_fills_both_sides_of_a_steep_cycle_or_says_that_it_cannot():
    result = solve(tis.Flow(rings), 500, RINGS_BOX)
    assert result.status == "converged"
    disk = disk_sample(3)
    assert gap(disk, result.points) < 0.45
    # The steep cycle has radius 2. Points on the three cycles themselves must not count.
    for low, high in (1.1, 1.9), (2.1, 2.9):
        sample, points = (in_annulus(each, low, high) for each in (disk, result.points))
        assert len(points) > 0.5 * 500 * len(sample) / len(disk)  # half its share by area
        assert gap(sample, points) < 0.45
    given = solve(tis.Flow(rings, 1.0), 100, RINGS_BOX)
    assert given.status == "incomplete"
    assert "closed orbit repels" in given.message


def test_invariant_set_fills_a_bistable_neuron_with_the_canards_of_its_repelling_cycle():
    result = solve(tis.Flow(bistable), 300, [(-2.5, 2.5), (-1, 2)])
    assert result.status == "converged"
    assert gap(uniform(200, 2) * rows(1.3, 0.45) + rows(0, 0.65), result.points) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_invariant_set_finds_an_unstable_cycle_close_to_a_stable_one(seed):
    def morris_lecar(p):
        v, n = p.unbind(-1)
        current = (
            90 - 2 * (v + 60) - 8 * n * (v + 84) - 2.2 * (1 + ((v + 1.2) / 18).tanh()) * (v - 120)
        )
        return columns(
            current / 20, 0.04 * ((1 + ((v - 2) / 30).tanh()) / 2 - n) * ((v - 2) / 60).cosh()
        )

    result = solve(tis.Flow(morris_lecar, 10), 300, [(-80, 60), (0, 0.6)], seed=seed)
    assert result.status == "converged"
    assert result.dimension() > 1.6  # the two cycles bound filled regions


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
@pytest.mark.parametrize(("slow", "T"), [(0.01, None), (0.001, 5)])
def test_invariant_set_fills_a_relaxation_cycle_with_its_canards(slow, T):
    """In FitzHugh and Nagumo's model, the inside is reached through a funnel e^(-c/slow) wide."""

    def field(t, y):
        return [y[0] - y[0] ** 3 / 3 - y[1] + 0.5, slow * (y[0] + 0.7 - 0.8 * y[1])]

    result = solve(tis.Flow.from_scipy(field, T), 300, [(-3, 3), (-2, 3)])
    assert result.status == "converged"
    assert gap(uniform(200, 2) * rows(1, 0.6) + rows(0, 0.5), result.points) < 0.2
