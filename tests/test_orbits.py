import math

import pytest
import torch
from support import columns, rows, uniform

import torchinvset as tis
from torchinvset.base.cube import wrap
from torchinvset.base.randomness import Random
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.kernels.scan import Spans
from torchinvset.models.units import Units
from torchinvset.neighbors import Neighbors
from torchinvset.orbits import dense_step, newton
from torchinvset.orbits.paths import Paths, simulated
from torchinvset.recurrent.stationarity import SAMPLES, stationary
from torchinvset.search.stages import explore
from torchinvset.search.state import Search


def inner(system):
    return InnerMap(system, Units(system.box, torch.device("cpu"), torch.float64))


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("ends", ["free", "pinned", "closed"])
def test_a_step_equals_the_dense_least_squares_solution(ends, compiled, dim, device, monkeypatch):
    monkeypatch.setattr(dense_step, "_COMPILED_DIMS", 10 * compiled)
    count, steps = 40, 6
    jacobians, defects = (
        2 * uniform(count, steps + 1, dim, dim),
        uniform(count, steps + 1, dim, seed=1) / 1e3,
    )
    damping, freedom = uniform(count).abs() / 10 + 0.01, uniform(steps + 1).abs() + 0.1
    links = torch.zeros(count, steps, dim, steps + 1, dim, dtype=torch.float64)
    for k in range(steps):
        links[:, k, :, k], links[:, k, :, k + 1] = jacobians[:, k], -torch.eye(dim)
    links, weights = links.view(count, steps * dim, -1), 1 / freedom
    weights[0] += 1
    basis = torch.eye((steps + 1) * dim, dtype=torch.float64)
    if ends == "closed":
        basis[-dim:, :dim] = basis[:dim, :dim]
    basis = {"free": basis, "pinned": basis[:, dim:], "closed": basis[:, :-dim]}[ends]
    normal = links.mT @ links / damping[:, None, None] + torch.diag(weights.repeat_interleave(dim))
    pull = links.mT @ defects[:, :-1].reshape(count, -1, 1) / damping[:, None, None]
    expected = -basis @ torch.linalg.solve(basis.T @ normal @ basis, basis.T @ pull)

    points = torch.zeros(count * (steps + 1), dim, dtype=torch.float64, device=device)
    table = dense_step.Chain(inner(tis.systems.Linear()), points, ())
    spans, still = (
        Spans.packed(torch.full((count,), steps + 1, device=device)),
        table.points[:count] * 0,
    )
    table.linearized.copy_(torch.cat([defects, jacobians.flatten(2)], 2).flatten(0, 1))
    table.freedom.copy_(freedom.repeat(count))
    table.end_at(spans.last)
    if ends == "closed":
        table.step_closed(spans, damping.to(device), still)
    else:
        table.step(spans, damping.to(device), still, ends == "pinned")
    # The force that closes an orbit is damped as its links are, so that step falls a little short.
    slack = 0.2 * expected.abs().max() if ends == "closed" else 1e-12
    found = table.points.cpu().reshape(count, -1, 1)
    assert (found - expected).abs().mean() < slack / 4


def test_a_noisy_orbit_is_shadowed_whatever_the_chunks(monkeypatch):
    f = inner(tis.systems.KaplanYorke())
    path = [uniform(200, 2) / 2]
    for _ in range(20):
        path.append(f(path[-1]))
    noisy = (torch.stack(path, 1) + 1e-4 * uniform(200, 21, 2)).clamp(-1, 1)
    whole, chunked = noisy.clone(), noisy.clone()
    assert newton.project(f, whole).all()
    monkeypatch.setattr(newton, "_CHUNK", 1)
    newton.project(f, chunked)
    torch.testing.assert_close(whole, chunked)
    assert (whole - noisy).abs().median() < 2e-4


def test_a_free_last_link_finds_the_period_of_a_limit_cycle():
    f = inner(tis.systems.Radial(T=0.5))
    guess = simulated(f, rows((0.26, 0)), 12)[0]
    guess.values[-1] = guess.values[0]
    paths, arrived, durations = newton.Newton(1e-10, closed=True, shift=True).solve(f, guess)
    assert arrived.all()
    assert 0.5 * (11 + durations.item()) == pytest.approx(math.tau, abs=1e-7)
    torch.testing.assert_close(paths.values.norm(dim=1), torch.full((13,), 0.25).double())


def test_paths_cut_and_join_as_lists_do():
    lists = [[1, 2, 3], [], [4], [5, 6]]
    paths = Paths(torch.tensor(sum(lists, [])), torch.tensor([*map(len, lists)]))  # noqa: RUF017
    assert paths.then(paths).values.tolist() == [1, 2, 3, 1, 2, 3, 4, 4, 5, 6, 5, 6]
    assert paths[torch.tensor([3, 0])].values.tolist() == [5, 6, 1, 2, 3]
    assert paths.first_time(paths.values % 2 == 0).tolist() == [1, 0, 0, 1]
    assert paths.last_time(paths.values % 2 == 1).tolist() == [2, -1, -1, 0]


@pytest.mark.parametrize("name", ["horseshoe", "henon", "lorenz", "radial"])
def test_a_walk_on_the_graph_has_only_tiny_jumps_however_far_it_goes(name):
    f = inner(tis.systems.BY_NAME[name]())
    search = Search(f, Neighbors(), 10, seed=0)
    next(stage for stage in explore(search, None) if stage == "outline")
    graph, sites = search.graph, search.pool.sites
    for direction in 1, -1:
        walks = graph.along(graph.walk(sites, torch.full_like(sites, 300), direction, overrun=True))
        assert direction > 0 or walks.counts.min() > graph.margin
        torch.testing.assert_close(
            walks.heads if direction > 0 else walks.tails, search.pool.points
        )
        links = Spans(walks.first, walks.counts - 1).rows()
        jumps = wrap(f(walks.values[links]) - walks.values[links + 1], f.periodic)
        assert jumps.abs().max() < 30 * f.jump


@pytest.mark.parametrize(
    ("slow", "expected"),
    [
        (lambda t: 0 * t, True),
        (lambda t: torch.cos(1000 * t), True),
        (lambda t: 1e-6 * t, False),
        (lambda t: 1e-4 * torch.exp(-5 * t), False),
    ],
)
def test_a_drift_shows_behind_chaos_along_any_direction(slow, expected):
    times = uniform(30, SAMPLES).abs().sort().values
    chaos, other = uniform(2, 30, SAMPLES, seed=1)
    samples = columns(chaos, other, slow(times)) @ torch.linalg.qr(uniform(3, 3))[0]
    found = stationary(samples, 1e-10, (), Random(0, torch.device("cpu"), torch.float64))
    assert (found == expected).all()
