"""`PointCloud`, the points that `minimize` moves."""

import pytest
import torch

import torchinvset as tis


@pytest.mark.parametrize("init", ["random", "grid", "halton"])
@pytest.mark.parametrize("n", [1, 37, 64])
def test_point_cloud_samples_n_distinct_points_in_the_box(init, n):
    box = tis.Box([(0, 1), (-5, 3), (2, 2.5)])
    points = tis.PointCloud.sample(box, n, init).points
    assert isinstance(points, torch.nn.Parameter)
    assert points.detach().unique(dim=0).shape == (n, 3)
    assert box.contains(points).all()
