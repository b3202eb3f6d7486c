"""`start=` and `search=False` give the solution near each guess, and say what became of it."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchinvset as tis

ALONE = {"search": False, "progress": False}
SQUARE = [(-2, 2), (-2, 2)]
#: A point and the period of three of Lorenz's cycles, named by the lobes that they visit.
LORENZ = {
    "AB": ([-13.8, -19.6, 27.0], 1.558652210716),
    "AAB": ([1.67, -1.43, 25.3], 2.305907263940),
    "AAABB": ([4.95, 9.3, 9.65], 3.820254163437),
}


def rings(rate, speed=1.0):
    """The unit circle is a cycle with the period 2π / speed, and nearby radii grow at this rate."""

    def field(points):
        x, y = points.unbind(-1)
        growth = rate / 2 * (x * x + y * y - 1)
        return torch.stack([growth * x - speed * y, growth * y + speed * x], -1)

    return tis.Flow(field)


def logistic(rate):
    return lambda x: rate * x * (1 - x)


def pendulum(points):
    return torch.stack([points[:, 1], -points[:, 0].sin()], 1)


def assert_numbers_follow_orbits(f, found):
    """Each point has the number of its image, each cycle has its own, and they rise from 0."""
    following = torch.cdist(f(found.points), found.points).argmin(1)
    assert torch.equal(found.cycle[following], found.cycle)
    assert torch.equal(found.cycle.bincount()[found.cycle], found.periods)
    firsts = list(dict.fromkeys(found.cycle.tolist()))
    assert firsts == list(range(len(firsts)))


def test_a_guess_gives_its_equilibrium_and_no_other():
    found = tis.equilibria(tis.systems.Lorenz(), start=[8, 8, 27], **ALONE)
    assert found.status == "finite" and "nothing else was sought" in found.message
    np.testing.assert_allclose(found.points, [[72**0.5, 72**0.5, 27]], atol=1e-12)


def test_a_steep_equilibrium_is_found_from_two_digits():
    flow = tis.Flow(lambda x: torch.tanh(500 * (x - 0.3)) - (x - 0.3))
    found = tis.equilibria(flow, [(-1, 1.5)], start=[0.31], **ALONE)
    np.testing.assert_allclose(found.points, [[0.3]], atol=1e-12)


def test_guesses_without_a_solution_are_counted():
    lorenz, starts = tis.systems.Lorenz(), [[8, 8, 27], [-8, -8, 27]]
    found = tis.equilibria(lorenz, start=starts, avoid=lambda x: x[:, 0] < -1, **ALONE)
    assert (found.status, len(found)) == ("incomplete", 1)
    assert "1 guess led to no solution" in found.message
    none = tis.periodic_points(lambda x: x + 1, [(0, 5)], 2, start=[1.0], **ALONE)
    assert (none.status, len(none), len(none.cycle)) == ("incomplete", 0, 0)


def test_a_solution_far_from_its_guess_is_mentioned():
    found = tis.equilibria(tis.Flow(lambda x: -x), SQUARE, start=[1, 1], **ALONE)
    assert found.status == "finite" and "of the box away" in found.message


@pytest.mark.parametrize("find", [tis.equilibria, tis.periodic_orbits, tis.periodic_points])
@pytest.mark.parametrize(
    ("start", "words"),
    [
        (None, "start="),
        (np.zeros((0, 3)), "start="),
        ([1, 2], "shape"),
        ([1, 2, math.nan], "NaN"),
        ([[1, 2, 3], [1, 2, 3000]], "row 1 of start.*outside the box"),
    ],
)
def test_bad_guesses_are_refused(find, start, words):
    with pytest.raises(ValueError, match=words):
        find(tis.systems.Lorenz(), start=start, **ALONE)


@pytest.mark.slow
@pytest.mark.parametrize("period", [8, 12])
def test_three_digits_give_their_own_cycle_of_henons_map(period):
    henon = tis.systems.HenonClassic()
    every = tis.periodic_points(henon, period=period, progress=False)
    assert_numbers_follow_orbits(henon, every)
    for row in range(0, len(every), len(every) // 8):
        guess = every.points[row].round(decimals=4 if period > 8 else 3)
        found = tis.periodic_points(henon, period=period, start=guess, **ALONE)
        np.testing.assert_allclose(found, every.points[every.cycle == every.cycle[row]], atol=1e-9)


def test_a_cycle_whose_period_divides_the_given_one():
    found = tis.periodic_points(logistic(4), [(0, 1)], 6, start=[0.345], **ALONE)
    np.testing.assert_allclose(found.points[:, 0], [(5 - 5**0.5) / 8, (5 + 5**0.5) / 8])
    assert found.periods.tolist() == [2, 2] and found.cycle.tolist() == [0, 0]


@pytest.mark.slow
def test_a_saved_result_gives_whole_cycles_of_a_nearby_map(tmp_path):
    # Above 4 the logistic map has all 2^p points, and the multipliers here are in the thousands.
    box = [(-0.1, 1.1)]
    tis.periodic_points(logistic(4.5), box, 8, progress=False).save(tmp_path / "old.npz")
    found = tis.periodic_points(logistic(4.6), box, 8, start=tmp_path / "old.npz", **ALONE)
    assert (found.status, len(found)) == ("finite", 2**8)
    assert "36 guesses" in found.message


def test_guesses_add_to_a_search():
    found = tis.periodic_points(logistic(4), [(0, 1)], 3, start=[0.19], progress=False)
    assert (found.status, len(found)) == ("finite", 2**3)
    assert len(tis.equilibria(tis.systems.Lorenz(), start=[8, 8, 27], progress=False)) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", LORENZ)
def test_three_digits_give_their_own_cycle_of_lorenzs_flow(name):
    guess, period = LORENZ[name]
    found = tis.periodic_orbits(tis.systems.Lorenz(), start=guess, **ALONE)
    assert found.status == "finite"
    np.testing.assert_allclose(found.periods, [period], rtol=1e-9)


@pytest.mark.parametrize("rate", [-1, 1, 4])
def test_a_cycle_that_attracts_or_repels(rate):
    found = tis.periodic_orbits(rings(rate), SQUARE, start=[0.72, 0.71], **ALONE)
    np.testing.assert_allclose(found.periods, [math.tau], rtol=1e-9)
    assert float(found.multipliers.abs().log().sum()) == pytest.approx(math.tau * rate, rel=1e-4)


def test_a_cycle_that_is_too_long_or_avoided_is_no_solution():
    for options in ({"longest": 6}, {"avoid": lambda x: x[:, 0] < -0.9}):
        found = tis.periodic_orbits(rings(-1), SQUARE, start=[1, 0], **options, **ALONE)
        assert (found.status, len(found)) == ("incomplete", 0)


@pytest.mark.slow
def test_an_earlier_path_leads_to_an_orbit_with_another_period():
    old = tis.periodic_orbits(rings(4), SQUARE, start=[1, 0], **ALONE)
    found = tis.periodic_orbits(rings(4, speed=0.8), SQUARE, start=old, **ALONE)
    np.testing.assert_allclose(found.periods, [math.tau / 0.8], rtol=1e-9)
    searched = tis.periodic_orbits(rings(1), SQUARE, 7, start=old, progress=False)
    assert (searched.status, len(searched)) == ("finite", 1)


@pytest.mark.slow
def test_a_rotation_on_a_level_and_round_a_periodic_axis():
    from scipy.special import ellipk

    box = tis.Box([(-math.pi, math.pi), (-3, 3)], periodic=[0])
    flow, guess = tis.Flow(pendulum), [math.tau, 2.45]
    found = tis.periodic_orbits(
        flow, box, start=guess, constraint=lambda x: x[:, 1] ** 2 / 2 - x[:, 0].cos() - 2, **ALONE
    )
    np.testing.assert_allclose(found.periods, [4 * ellipk(2 / 3) / 6**0.5], rtol=1e-8)
    family = tis.periodic_orbits(flow, box, start=[[0, 1], [0, 1.5]], **ALONE)
    assert (family.status, len(family)) == ("continuum", 2)


@pytest.mark.slow
def test_a_stiff_cycle():
    def field(points):
        x, y = points.unbind(-1)
        return torch.stack([100 * (x - x**3 / 3 - y), x / 100], -1)

    found = tis.periodic_orbits(tis.Flow(field), [(-3, 3), (-2, 2)], start=[1.73, 0], **ALONE)
    np.testing.assert_allclose(found.periods, [162.837], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("current", "guess", "period"),
    [
        (8, [-63.4, 0.0611, 0.424, 0.384], 14.36745),
        (7, [-59.29545038, 0.09732991764, 0.4565095474, 0.3767065444], 25.17382),
    ],
)
def test_saddle_cycles_of_the_squid_axon(current, guess, period):
    """The multipliers of Hodgkin and Huxley's two cycles are about 10 and 2e7."""

    def field(points):
        V, m, h, n = points.unbind(-1)
        am, bm = 0.1 * (V + 40) / (1 - (-(V + 40) / 10).exp()), 4 * (-(V + 65) / 18).exp()
        ah, bh = 0.07 * (-(V + 65) / 20).exp(), 1 / (1 + (-(V + 35) / 10).exp())
        an, bn = 0.01 * (V + 55) / (1 - (-(V + 55) / 10).exp()), 0.125 * (-(V + 65) / 80).exp()
        ionic = 120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)
        gates = am * (1 - m) - bm * m, ah * (1 - h) - bh * h, an * (1 - n) - bn * n
        return torch.stack([current - ionic, *gates], -1)

    box = [(-80, 50), (0, 1), (0, 1), (0, 1)]
    found = tis.periodic_orbits(tis.Flow(field), box, start=guess, **ALONE)
    np.testing.assert_allclose(found.periods, [period], rtol=1e-6)


def test_degenerate_cycles_and_samples_have_numbers():
    fold = tis.periodic_points(logistic(1 + 8**0.5), [(0, 1)], 3, progress=False)
    assert fold.cycle.tolist() == [0, 1, 1, 2, 1]
    line = tis.periodic_points(lambda x: -x, [(-1, 1)], 2, start=[0.5], **ALONE)
    assert line.status == "continuum" and line.cycle.tolist() == [0, 0]


def test_the_numbers_are_saved_and_are_inferred_where_they_are_missing(tmp_path):
    found = tis.periodic_points(tis.systems.HenonClassic(), period=6, progress=False)
    found.save(tmp_path / "new.npz")
    found.save(tmp_path / "new.csv")
    assert (tmp_path / "new.csv").read_text().splitlines()[0].endswith(",cycle")
    arrays = dict(np.load(tmp_path / "new.npz"))
    del arrays["cycle"]
    np.savez(tmp_path / "old.npz", **arrays)
    built = tis.PeriodicPoints(*list(vars(found).values())[:-1])
    older = pickle.loads(pickle.dumps(found))
    del older.cycle
    loaded = [tis.load(tmp_path / name) for name in ("new.npz", "old.npz")]
    for each in [*loaded, built, pickle.loads(pickle.dumps(older))]:
        assert torch.equal(each.cycle, found.cycle)


def test_cycles_that_share_their_multipliers_cannot_be_inferred():
    periods, ones = torch.tensor([2, 2, 1, 2, 2]), torch.ones(5, 1)
    built = tis.PeriodicPoints(ones, periods, ones + 0j, periods > 0, "finite", "", None)
    assert built.cycle.tolist() == [-1, -1, 0, -1, -1]
