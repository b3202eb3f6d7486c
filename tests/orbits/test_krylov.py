"""Fixed points and multipliers in many dimensions, found without forming Jacobians."""

import pytest
import torch
from support import inner, random_rotation, rows, uniform

from torchinvset.orbits import krylov
from torchinvset.orbits.paths import Paths


def test_fixed_points_finds_a_source_and_leading_multipliers_its_largest_ones():
    rates = torch.cat([rows(3, -2, 1.2), torch.full((197,), 0.95)])
    matrix, centre = random_rotation(200) * rates @ random_rotation(200).T, uniform(200) / 2
    f = inner(lambda x: centre + (x - centre).tanh() @ matrix, [(-1, 1)] * 200)
    points, worst = krylov.fixed_points(f, centre + uniform(3, 200) / 20, 1.0, 32, 3, 1e-10)
    assert max(worst.max(), (points - centre).abs().max()) < 1e-10
    sizes = krylov.leading_multipliers(f, Paths.of(points[:1, None].repeat(1, 2, 1)), rows(1, 1))
    assert sizes[0].sort().values[-4:].tolist() == pytest.approx([0.95, 1.2, 2, 3], abs=1e-5)
