"""`minimize` moves a cloud toward the invariant set by lowering its energy."""

import shutil
from itertools import pairwise

import pytest
import torch
from support import ROOT, descend, gap, solved

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize("a", [0.1, 10])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_minimize_moves_the_cloud_in_place_to_a_hyperbolic_point(a, dtype, device):
    cloud = tis.PointCloud.sample([(-1, 1)], 40, dtype=dtype, device=device)
    result = tis.minimize(systems.Linear(a), cloud, progress=False)
    assert result.status == "converged"
    assert result.error is None
    assert torch.equal(result.points, cloud.points)
    assert (result.points.dtype, result.points.device.type) == (dtype, device.type)
    assert result.points.abs().max() < 1e-4


def test_minimize_has_a_history_that_falls_and_ends_at_the_true_energy():
    f, seen = systems.Henon(), []
    result = descend(f, 200, steps=25, callback=lambda step, cloud: seen.append(step))
    assert result.status == "step_limit"
    assert seen == list(range(1, 26))
    assert all(a.energy > b.energy and a.seconds <= b.seconds for a, b in pairwise(result.history))
    assert result.energy == pytest.approx(float(tis.InvarianceEnergy(f)(result.points)))


@pytest.mark.slow
def test_minimize_takes_the_same_steps_with_both_backends():
    one, other = (descend(systems.Henon(), 2000, steps=10, backend=b) for b in ("kdtree", "keops"))
    assert one.energy == pytest.approx(other.energy, rel=1e-8)


def test_minimize_backs_out_of_a_step_that_overflows():
    result = descend(lambda x: x.square().square().exp() - 1, 50, [(-1.5, 1.5)])
    assert result.points.isfinite().all()
    assert result.energy < 1e-3


@pytest.mark.parametrize(("name", "off"), [("henon", 0.2), ("horseshoe", 0.06)])
def test_minimize_with_multilevel_lands_on_the_set_and_covers_it(name, off):
    result, truth = descend(systems.BY_NAME[name](), 4000, multilevel=True), solved(name).points
    assert result.history[0].n < result.history[-1].n == len(result.points.unique(dim=0)) == 4000
    assert gap(result.points, truth) < off
    assert gap(truth, result.points) < 0.02
    assert "stray" not in result.message


def test_minimize_says_that_points_are_stray_and_names_the_remedy():
    result = descend(systems.Henon(), 5000, steps=60)
    assert gap(result.points, solved("henon").points) > 0.5
    assert "stray" in result.message
    assert "multilevel=True" in result.message


def test_minimize_with_multilevel_beats_a_plain_run_in_many_dimensions():
    f = systems.RotatedHorseshoe(6)
    plain, multi = (descend(f, 4100, steps=60, multilevel=m) for m in (False, True))
    assert multi.history[0].n < multi.history[-1].n == 4100
    assert multi.energy < plain.energy


def test_minimize_with_multilevel_resumes_at_its_level():
    options = {"steps": 80, "multilevel": True, "checkpoint": "run.npz"}
    stopped = descend(f := systems.Henon(), 3000, callback=lambda step, _: step == 42, **options)
    resumed = descend(f, 3000, **options)
    assert (stopped.status, len(stopped.points)) == ("interrupted", 3000)
    assert resumed.history[:42] == stopped.history
    assert resumed.history[42].n == stopped.history[-1].n < resumed.history[-1].n == 3000


def test_minimize_with_multilevel_resumes_a_checkpoint_of_version_1():
    shutil.copy(ROOT / "tests/data/checkpoint-v1-multilevel.npz", "run.npz")
    result = descend(systems.Henon(), 2000, multilevel=True, checkpoint="run.npz")
    assert result.history[0].n == result.history[29].n == 500
    assert len(result.history) == 200
    assert gap(solved("henon").points, result.points) < 0.05


def test_minimize_takes_any_module_as_a_potential_in_the_users_units():
    class Pull(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, points):
            return (points - 7).square().mean() + (self.level - 2) ** 2

    result = descend(lambda x: x, 10, [(0, 10), (0, 100)], potential=(pull := Pull()))
    assert (result.points - 7).abs().max() < 1e-2
    assert pull.level.item() == pytest.approx(2, abs=1e-2)


def test_minimize_keeps_the_last_step_after_ctrl_c_in_a_line_search_and_resumes():
    calls, f = [], systems.Henon()

    def impatient(x):
        calls.append(1)
        if len(calls) == 40:
            raise KeyboardInterrupt
        return f(x)

    stopped = descend(impatient, box=f.box, steps=60, checkpoint="run.npz")
    assert stopped.status == "interrupted"
    assert stopped.energy == pytest.approx(float(tis.InvarianceEnergy(f)(stopped.points)))
    resumed = descend(f, steps=60, checkpoint="run.npz")
    assert resumed.history[: len(stopped.history)] == stopped.history
    assert len(resumed.history) == 60
