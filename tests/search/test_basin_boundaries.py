"""Between two attractors the search must find a saddle, or say that one is missing."""

import math

import numpy as np
import pytest
import torch
from support import inner, rows

import torchinvset as tis
from torchinvset.neighbors import Neighbors
from torchinvset.search import basin_boundaries, cycle_arcs
from torchinvset.search.admission import admit
from torchinvset.search.state import Search

AXON_BOX = [(-80, 50), (0, 1), (0, 1), (0, 1)]


def axon(current):
    """The squid axon of Hodgkin and Huxley (1952), with its rest near -65 mV."""

    def field(time, state):
        v, m, h, n = state
        opening = (
            0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)),
            0.07 * np.exp(-(v + 65) / 20),
            0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)),
        )
        closing = (
            4 * np.exp(-(v + 65) / 18),
            1 / (1 + np.exp(-(v + 35) / 10)),
            0.125 * np.exp(-(v + 65) / 80),
        )
        ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
        gates = zip(opening, closing, (m, h, n), strict=True)
        return [current - ionic, *(a * (1 - gate) - b * gate for a, b, gate in gates)]

    return tis.Flow.from_scipy(field)


def checked_from_sinks(f, box, *sinks):
    """A search that knows only these sinks, after the check."""
    search = Search(g := inner(f, box), Neighbors(), 100, 0)
    admit(search, cycle_arcs.fixed_points(search, g.units.to_inner(rows(*sinks)), 1e-3))
    assert len(search.pool) == len(sinks)
    admit(search, basin_boundaries.between_attractors(search))
    return search


def switch(points):
    """Its saddle is the origin, with the multiplier 250."""
    x, y = points.unbind(-1)
    return torch.stack([0.5 * torch.tanh(500 * x), 0.5 * y + 0.1 * x], -1)


def test_between_attractors_finds_a_steep_saddle_from_two_sinks_alone():
    search = checked_from_sinks(switch, [(-1, 0.9), (-1, 1)], (0.5, 0.1), (-0.5, -0.1))
    assert search.f.units.to_user(search.pool.points).norm(dim=1).min() < 1e-9
    assert not search.findings.incomplete


def test_between_attractors_says_where_if_it_cannot_solve_for_the_saddle(monkeypatch):
    monkeypatch.setattr(basin_boundaries, "_cycles_along", lambda *arguments: iter(()))
    monkeypatch.setattr(basin_boundaries, "_stationary_along", lambda *arguments: iter(()))
    search = checked_from_sinks(switch, [(-1, 0.9), (-1, 1)], (0.5, 0.1), (-0.5, -0.1))
    assert "must have a saddle between them, near (" in search.findings.incomplete


def test_between_attractors_claims_nothing_where_a_discontinuity_parts_the_basins():
    def jump(x):
        return 0.3 * x + 0.35 * torch.where(x > 0, 1.0, -1.0)

    search = checked_from_sinks(jump, [(-1, 1)], (0.5,), (-0.5,))
    assert (len(search.pool), search.findings.incomplete) == (2, "")


def test_between_attractors_claims_nothing_where_the_boundary_leaves_the_box():
    def lifted(points):
        x, y = points.unbind(-1)
        return torch.stack([0.5 * torch.tanh(4 * x), 0.5 * y + 2 * (-20 * x * x).exp()], -1)

    search = checked_from_sinks(lifted, [(-1, 1)] * 2, (0.48, 0.04), (-0.48, 0.04))
    assert (len(search.pool), search.findings.incomplete) == (2, "")


@pytest.mark.slow
def test_periodic_orbits_finds_a_saddle_cycle_between_a_sink_and_a_cycle_in_six_dimensions():
    def field(points):
        x, y, square = points[:, :1], points[:, 1:2], points[:, :2].square().sum(1, keepdim=True)
        growth = -20 * (square - 0.09) * (square - 0.5)
        return torch.cat([growth * x - y, growth * y + x, x * x - points[:, 2:]], 1)

    found = tis.periodic_orbits(tis.Flow(field), [(-1, 1)] * 6, 7, progress=False)
    radii = found.points[:, :2].norm(dim=1).sort().values
    assert radii.tolist() == pytest.approx([0.3, math.sqrt(0.5)], abs=1e-7)


@pytest.mark.slow
def test_periodic_orbits_finds_the_axons_threshold_whose_multiplier_is_2e7():
    found = tis.periodic_orbits(axon(7.0), AXON_BOX, 30, progress=False)
    assert found.periods.tolist() == pytest.approx([17.15061, 25.17382], abs=1e-4)
    assert 1e7 < found.multipliers[1, 0].abs() < 3e7


@pytest.mark.slow
def test_invariant_set_holds_the_axons_saddle_cycle():
    start = [-63.43796073, 0.06108916, 0.42376257, 0.38423104]
    cycle = tis.periodic_orbits(axon(8.0), AXON_BOX, start=start, search=False, progress=False)
    assert cycle.periods.tolist() == pytest.approx([14.36745], abs=1e-4)
    result = tis.invariant_set(axon(8.0), AXON_BOX, progress=False)
    sides = torch.tensor([130, 1, 1, 1])
    assert torch.cdist(cycle.paths[0] / sides, result.points / sides).amin(1).max() < 0.02
