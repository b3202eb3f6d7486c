"""Newton's method turns pseudo-orbits into true orbits."""

import math

import pytest
import torch
from support import inner, random_rotation, rows, uniform

import torchinvset as tis
from torchinvset.orbits import newton
from torchinvset.orbits.newton import Newton
from torchinvset.orbits.paths import Paths, simulated


def test_project_finds_the_orbit_that_shadows_a_noisy_one_whatever_the_chunks(monkeypatch):
    f = inner(tis.systems.KaplanYorke())
    path = [uniform(200, 2) / 2]
    for _ in range(20):
        path.append(f(path[-1]))
    noisy = (torch.stack(path, 1) + 1e-4 * uniform(200, 21, 2)).clamp(-1, 1)
    whole, chunked = noisy.clone(), noisy.clone()
    assert newton.project(f, whole).all()
    monkeypatch.setattr(newton, "_BATCH_ENTRIES", 1)
    newton.project(f, chunked)
    torch.testing.assert_close(whole, chunked)
    assert (whole - noisy).abs().median() < 2e-4


def test_newton_finds_the_period_of_a_limit_cycle_if_the_last_segment_is_free():
    f = inner(tis.systems.Radial(T=0.5))
    guess = simulated(f, rows((0.26, 0)), 12)[0]
    guess.values[-1] = guess.values[0]
    paths, arrived, durations = newton.Newton(1e-10, closed=True, free_duration=True).solve(
        f, guess
    )
    assert arrived.all()
    assert 0.5 * (11 + durations.item()) == pytest.approx(math.tau, abs=1e-7)
    torch.testing.assert_close(paths.values.norm(dim=1), torch.full((13,), 0.25).double())


@pytest.mark.parametrize("unstable", [1, 3, 7])
@pytest.mark.parametrize("traced", [True, False])
def test_newton_grows_its_frames_to_the_unstable_dimension_of_each_orbit(unstable, traced):
    rates = torch.cat([torch.linspace(1.5, 2.5, unstable), torch.linspace(0.1, 0.6, 30 - unstable)])
    matrix = random_rotation(30) * rates @ random_rotation(30).T

    def f(x):
        return (x if traced else torch.tensor(x.tolist()).to(x) * 0 + x) @ matrix.to(x) + x**2 / 10

    g, guesses = inner(f, [(-1, 1)] * 30), uniform(5, 60, 30) / 100
    assert (g.engine_description == "compiled") == traced
    paths, arrived, _ = Newton(1e-10, insist=True).solve(g, Paths.of(guesses))
    orbits = paths.values.view(guesses.shape)
    assert arrived.all()
    assert (f(orbits[:, :-1]) - orbits[:, 1:]).abs().max() <= 1e-10
    assert orbits[:, 30].abs().max() < 1e-5  # the only orbit that stays is the fixed point
    assert g.effort.evaluations < 5 * 60 * 6 * (4 * unstable + 8)
