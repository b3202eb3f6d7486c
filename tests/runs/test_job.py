"""What all jobs have in common: the seed, the device, torch's modes and the progress bar."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from example_systems import CYLINDER, DRIVEN_PENDULUM, HENON, WIDE_SQUARE, flow_of
from support import QUIET, gap, solve, solved

import torchinvset as tis
from torchinvset import systems
from torchinvset.evaluation import engine_choice
from torchinvset.kernels.program import Untraceable


def test_job_works_in_inference_mode_and_does_not_spoil_later_jobs():
    code = """
import torch, torchinvset as tis
f, flow = tis.systems.Henon(), tis.Flow.from_scipy(lambda t, y: [y[1], -y[0] - y[1]])
with torch.inference_mode():
    first = tis.invariant_set(f, f.box, 100, progress=False)
    assert len(tis.equilibria(flow, f.box, progress=False)) == 1
    cloud = tis.PointCloud.sample(f.box, 50)
    result = tis.minimize(f, cloud, steps=5, progress=False)
assert first.settings["kernels"] == "compiled" and torch.equal(cloud.points, result.points)
assert result.history[-1].energy < result.history[0].energy
assert torch.equal(tis.invariant_set(f, f.box, 100, progress=False).points, first.points)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_job_is_fixed_by_its_seed_on_any_device_whatever_the_default_one(device):
    f, options = systems.HenonClassic(), {"device": device, **QUIET}
    well = flow_of(lambda x, v: (v, x - x**3 - v))
    jobs = [
        lambda: tis.equilibria(well, WIDE_SQUARE, **options),
        lambda: tis.natural_measure(systems.Horseshoe(), None, 50, tolerance=0.05, **options),
        lambda: tis.manifold(f, None, [-1.131, -0.339], "stable", 50, **options),
        lambda: tis.basins(f, None, 30, **options),
        lambda: tis.periodic_points(f, None, 4, **options),
        lambda: tis.periodic_orbits(DRIVEN_PENDULUM, CYLINDER, 3, **options),
    ]
    for job in jobs[:: 1 if device.type == "cpu" else 3]:
        with torch.device("meta"):  # any tensor made here cannot be read
            first = job()
        assert first.points.device.type == device.type
        assert np.array_equal(first, job())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
@pytest.mark.slow
def test_job_runs_on_the_device_of_its_module(gpu):
    f = systems.Henon().to(gpu)
    (result,) = tis.follow(lambda value: f, [0], f.box, 100, progress=False)
    assert result.points.is_cuda and result.settings["device_evaluations"] > 0
    found = tis.periodic_points(f, f.box, 2)
    assert found.points.is_cuda and found.multipliers.is_cuda and len(found) == 4
    cells = tis.cover(f, f.box, 10)
    assert torch.equal(cells.centers, tis.cover(systems.Henon(), f.box, 10).centers)


@pytest.mark.slow
def test_job_on_a_gpu_makes_no_tensor_on_the_default_device(monkeypatch, gpu):
    def refuse(*arguments):
        raise Untraceable("this test asks for tensors")

    monkeypatch.setattr(engine_choice, "CompiledEngine", refuse)
    f = systems.Henon()
    with torch.device("meta"):  # any tensor made here cannot be read
        result = solve(f, 100, backend="keops", device=gpu, keep_orbits=True)
        cloud = tis.PointCloud.sample(f.box, 100, device=gpu)
        moved = tis.minimize(
            f, cloud, potential=tis.LennardJones(), steps=3, backend="keops", progress=False
        )
        assert tis.cover(f, f.box, 7, device=gpu).contains(result.points).all()
    assert result.status == "converged"
    assert moved.points.device == result.orbits.device
    assert gap(solved("henon").points, result.points) <= 2 * result.spacing


def test_cover_and_morse_graph_show_their_progress(capsys):
    for job in tis.cover, tis.morse_graph:
        job(HENON, levels=8, progress=True)
        assert "%|" in capsys.readouterr().err
        job(HENON, levels=8, progress=False)
        assert not capsys.readouterr().err
