"""The step that is chosen for a flow that has no T."""

import pytest
import torch
from example_systems import WIDE_SQUARE, limit_cycle
from support import CPU, columns, disk_sample, gap, solve

import torchinvset as tis
from torchinvset.evaluation.timestep import natural_step
from torchinvset.models.units import Units

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def step_of(field, box=WIDE_SQUARE):
    return natural_step(tis.Flow(field), Units(tis.Box(box), CPU, torch.float64))


@pytest.mark.parametrize("rate", [1e-7, 1, 1e7])
def test_natural_step_follows_the_unit_of_time(rate):
    assert 0.5 < rate * step_of(lambda x: rate * limit_cycle(x)) < 2


def test_natural_step_of_a_stiff_field_is_that_of_its_slow_motion():
    def field(x):
        return torch.cat([limit_cycle(x[:, :2]), 1e4 * (x[:, :1] - x[:, 2:])], 1)

    assert 0.3 < step_of(field, [(-2, 2)] * 3) < 2


def test_flow_with_no_step_keeps_only_orbits_that_stay_at_all_times():
    """With T = 2π, the part of the unit circle in the first box would count as invariant."""
    assert solve(tis.Flow(limit_cycle), 50, [(0.5, 1.5), (-0.5, 0.5)]).status == "empty"
    result = solve(tis.Flow(lambda p: columns(p[:, 1], -p[:, 0])), 300, [(-1, 1), (-2, 2)])
    assert result.points.norm(dim=1).max() < 1 + 1e-3
    assert gap(disk_sample(1), result.points) < 0.15
