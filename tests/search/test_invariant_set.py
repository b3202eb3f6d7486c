"""`invariant_set` on maps: the sets that it finds, and the status that it reports."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import (
    attractor,
    columns,
    defects,
    disk_sample,
    farthest_first_gap,
    gap,
    rows,
    solve,
    solved,
    uniform,
)

import torchinvset as tis
from torchinvset import systems
from torchinvset.search import cycle_arcs, schedule, seeder_rounds

LINE = torch.linspace(0, 1, 20_001, dtype=torch.float64)
RADIUS = 0.99**0.25
#: For each system, a dense sample of its set, and a function that gives the distance to the set.
EXACT = {
    "connecting-1d": (LINE[:, None], lambda p: (p - p.clamp(0, 1)).norm(dim=1)),
    "connecting-2d": (
        columns(2 * LINE - 1, 0 * LINE),
        lambda p: (p - p.clamp(rows(-1, 0), rows(1, 0))).norm(dim=1),
    ),
    "disk": (disk_sample(RADIUS), lambda p: (p.norm(dim=1) - RADIUS).clamp(min=0)),
    "product": (
        torch.cartesian_prod(LINE[::80], LINE[::80]),
        lambda p: (p - p.clamp(0, 1)).norm(dim=1),
    ),
}
FIXED_POINTS = {
    "henon": [(-1.187093, -1.068384)],
    "henon-classic": [(0.631354, 0.189406), (-1.131354, -0.339406)],
    "horseshoe": [(0.4, 0.12), (-5 / 9, -1 / 6)],
    "ikeda": [(0.5837, 0.2232), (1.0592, -2.1850)],
    "leslie": [(0, 0), (21.108, 14.776)],
    "lozi": [(1 / 2.2, 0.5 / 2.2), (-1 / 1.2, -0.5 / 1.2)],
}


@pytest.mark.parametrize("name", EXACT)
def test_invariant_set_fills_known_sets_evenly_and_reports_true_figures(name):
    result, (sample, distance) = solved(name), EXACT[name]
    assert (result.status, len(result.points)) == ("converged", 1000)
    assert distance(result.points).max() <= 1e-6
    assert (distance(result.points) <= 3 * result.error + 1e-9).double().mean() >= 0.99
    widest = gap(sample, result.points)
    assert widest <= 1.3 * farthest_first_gap(sample, 1000)
    assert widest / 2 < result.spacing < 2 * widest


@pytest.mark.parametrize("name", FIXED_POINTS)
def test_invariant_set_reaches_the_fixed_points(name):
    result = solved(name)
    assert result.status == "converged"
    assert gap(rows(*FIXED_POINTS[name]), result.points) <= result.spacing


@pytest.mark.parametrize(
    "name", [*EXACT, *FIXED_POINTS, "saddle-3d", "tent", "kaplan-yorke", "standard-map"]
)
def test_invariant_set_has_true_orbits_as_witnesses_and_lies_in_the_covering(name):
    f, result = systems.BY_NAME[name](), solved(name)
    assert result.orbits.shape == (1000, 2 * result.horizon + 1, f.box.dim)
    assert torch.equal(result.orbits[:, result.horizon], result.points)
    assert f.box.contains(result.orbits).all()
    assert defects(f, result).max() <= 1e-9
    assert tis.cover(f, f.box, 8).contains(result.points).all()


def test_invariant_set_covers_a_simulated_attractor():
    result = solved("henon-classic")
    assert (
        gap(attractor(systems.HenonClassic(), uniform(500, 2) / 10, 100, 200), result.points)
        <= 2 * result.spacing
    )


def test_invariant_set_of_the_tent_map_is_the_middle_thirds_set():
    digits = (uniform(20_000, 25) > 0).double()
    sample = digits @ (2 * 3.0 ** -torch.arange(1, 26, dtype=torch.float64))
    points = solved("tent").points
    assert gap(sample[:, None], points) <= 2 * solved("tent").spacing
    assert gap(points, sample[:, None]) < 3.0**-10


@pytest.mark.parametrize("f", [lambda x: 1.01 * x, lambda x: 0.98 * x, lambda x: 0 * x])
def test_invariant_set_gives_one_point_for_a_lone_fixed_point_however_weak(f):
    result = solve(f, box=[(-1, 1)])
    assert (result.status, result.points.shape) == ("finite", (1, 1))
    assert result.points.abs().max() < 1e-7


def test_invariant_set_finds_a_small_far_saddle_beside_a_large_set():
    def f(p):
        saddle = (p - rows(9, 1)) * rows(3, 0.2) + rows(9, 1)
        return torch.where(
            p[:, :1] > 5, saddle, systems.Disk()(p).where(p.norm(dim=1, keepdim=True) < 1.2, 99)
        )

    points = solve(f, box=[(-2, 10), (-2, 2)]).points
    torch.testing.assert_close(points[points[:, 0] > 2], rows((9, 1)))


@pytest.mark.parametrize(("step", "dim"), [(0.5, 2), (0.01, 1), (0.5, 5)])
def test_invariant_set_reports_an_empty_set_by_its_status(step, dim):
    result = solve(lambda x: x + step, box=[(-1, 1)] * dim, keep_orbits=True)
    assert (result.status, result.points.shape, len(result.orbits)) == ("empty", (0, dim), 0)


def test_invariant_set_keeps_only_orbits_that_stay_if_the_box_cuts_the_attractor():
    f, box = systems.Henon(), tis.Box([(-1, 2), (-2, 2)])
    result = solve(f, box=box)
    assert result.status == "converged"
    assert box.contains(attractor(f, result.points, 0, 15)).all()
    assert gap(result.points, solved("henon").points) <= 2 * solved("henon").spacing


@pytest.mark.slow
def test_invariant_set_calls_a_neutral_point_unsettled_and_bounds_its_error():
    result = solve(lambda x: x + x**3, 100, [(-1, 1)])
    assert result.status == "unsettled"
    assert "neutral" in result.message
    assert (result.points.abs()[:, 0] <= 3 * result.error).all()
    assert result.error.max() < 0.5


@pytest.mark.parametrize("horizon", [1, 20, 150])
def test_invariant_set_with_a_fixed_horizon_has_witnesses_of_that_length_and_full_accuracy(horizon):
    result = solve(systems.Linear(1.01), 50, horizon=horizon, keep_orbits=True)
    assert (result.status, result.orbits.shape) == ("finite", (1, 2 * horizon + 1, 1))
    result = solve(systems.Disk(), 50, horizon=horizon, keep_orbits=True)
    assert (result.status, result.orbits.shape) == ("converged", (50, 2 * horizon + 1, 2))
    assert defects(systems.Disk(), result).max() <= 1e-9
    assert result.points.norm(dim=1).max() < RADIUS + 1e-8


def test_invariant_set_says_when_the_set_is_too_thin_for_n_points():
    assert solve(systems.Tent(100)).status == "precision_limit"


def test_invariant_set_reports_a_piece_without_representable_orbits():
    # The set is [0, 1], but the preimages x^(2^k) of a point soon round to 0 in inner coordinates.
    assert solve(torch.sqrt, box=[(-1, 3)]).status == "incomplete"


def test_invariant_set_is_incomplete_if_it_keeps_finding_pieces(monkeypatch):
    spots = iter(torch.linspace(-0.9, 0.9, 20, dtype=torch.float64))

    def one_more(search, *arguments, **options):
        yield from cycle_arcs.fixed_points(search, next(spots).view(1, 1), 1e-3)

    monkeypatch.setattr(seeder_rounds, "first_orbits", one_more)
    monkeypatch.setattr(seeder_rounds, "missed_pieces", one_more)
    monkeypatch.setattr(schedule, "PROPOSERS", {})
    teeth = 19 / 1.8  # a sink at each spot, and a discontinuity between neighbours
    result = solve(lambda x: (x + (((x + 0.9) * teeth).round() / teeth - 0.9)) / 2, 50, [(-1, 1)])
    assert result.status == "incomplete"
    assert "kept finding" in result.message


def test_invariant_set_is_fixed_by_its_seed_and_leaves_the_global_generators_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (solve(systems.Henon(), 50, seed=seed).points for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()


def test_invariant_set_works_in_float32(device):
    result = solve(systems.Henon(), dtype=torch.float32, device=device)
    assert (result.status, result.points.dtype) == ("converged", torch.float32)
    assert result.points.device.type == device.type
    assert gap(solved("henon").points, result.points) <= 2 * result.spacing


def test_invariant_set_finds_a_repeller_too_strong_for_the_first_covering():
    result = solve(lambda x: torch.tanh(1e5 * (x - 0.123)) / 2 + x / 4, 100, [(-1, 1)])
    assert result.status == "converged"
    assert gap(torch.linspace(-2 / 3, 2 / 3, 500)[:, None], result.points) < 0.02


def test_invariant_set_is_not_empty_for_a_map_that_varies_faster_than_a_covering_samples():
    def diffusing(x):
        return x + 0.333 + 0.9 * torch.sin(2 * torch.pi * x)

    assert len(solve(diffusing, 100, [(1536, 4705)]).points) == 100


@pytest.mark.parametrize("n", [500, pytest.param(5000, marks=pytest.mark.slow)])
def test_invariant_set_is_fixed_by_its_seed_whatever_the_number_of_threads(n, monkeypatch):
    shares, submit = [], ThreadPoolExecutor.submit

    def counting_submit(*arguments):
        shares.append(1)
        return submit(*arguments)

    def solve_on(threads):
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            return solve(systems.Henon(), n)
        finally:
            torch.set_num_threads(before)

    monkeypatch.setattr(ThreadPoolExecutor, "submit", counting_submit)
    # Kernels as small as these would not be worth a second thread.
    monkeypatch.setattr("torchinvset.kernels.scan._THREAD_WORK", 1)
    single = solve_on(1)
    assert not shares
    several = solve_on(3)
    assert shares
    assert single.status == several.status == "converged"
    assert torch.equal(several.points, single.points)
    assert torch.equal(several.error, single.error)


@pytest.mark.slow
def test_invariant_set_finds_a_piece_that_only_its_start_leads_to():
    spot = torch.full((6,), 0.3, dtype=torch.float64)

    def f(x):
        return torch.where(
            (x - spot).norm(dim=1, keepdim=True) < 1e-3, spot + 2 * (x - spot), x + 5
        )

    np.save("start.npy", spot[None].numpy() + 1e-5)
    assert solve(f, 10, [(-1, 1)] * 6).status == "empty"
    for start in "start.npy", spot[None] + 1e-5:
        torch.testing.assert_close(solve(f, 10, [(-1, 1)] * 6, start=start).points, spot[None])
