"""The `avoid` argument, a region that orbits must not enter."""

import math

import pytest
import torch
from example_systems import WIDE_SQUARE, limit_cycle
from support import attractor, gap, rows, solve

import torchinvset as tis
from torchinvset import systems

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow
def test_avoid_leaves_the_lorenz_saddle_when_it_holds_the_sinks():
    f, c = systems.Lorenz(r=20), math.sqrt(8 / 3 * 19)
    sinks = rows((c, c, 19), (-c, -c, 19))

    def avoid(x):
        return torch.cdist(x, sinks).min(1).values < 2

    result = solve(f, 300, avoid=avoid, keep_orbits=True)
    assert (result.status, result.settings["kernels"]) == ("converged", "compiled")
    assert not avoid(result.orbits.flatten(0, 1)).any()
    assert gap(result.points * rows(-1, -1, 1), result.points) < 2 * result.spacing
    assert (
        avoid(attractor(tis.Flow(f.field, 100, tolerance=1e-4), result.points[:30], 1, 1))
        .double()
        .mean()
        > 0.8
    )


@pytest.mark.parametrize(
    "avoid", [lambda x: x[:, 0] > 0.9, lambda x: (x.astype(float) > 0.9).any(axis=1)]
)
def test_avoid_leaves_the_source_when_it_holds_the_sink(avoid):
    f = systems.Connecting1D()
    assert solve(f, 50, avoid=avoid).points.item() == pytest.approx(0, abs=1e-9)
    assert tis.periodic_points(f, avoid=avoid).points.item() == pytest.approx(0, abs=1e-9)
    assert tis.cover(f, levels=10, avoid=avoid).centers.abs().max() < 0.05
    with pytest.raises(ValueError, match="different avoid"):
        for given in avoid, None:
            solve(f, 50, avoid=given, checkpoint="run.npz")


def test_avoid_may_not_be_crossed_by_a_flow_with_no_step(device):
    result = solve(
        tis.Flow(limit_cycle),
        50,
        WIDE_SQUARE,
        avoid=lambda x: (x[:, 0] > 0.8) & (x[:, 1].abs() < 0.1),
        device=device,
    )
    assert (result.status, result.points.abs().max().item()) == (
        "finite",
        pytest.approx(0, abs=1e-6),
    )
