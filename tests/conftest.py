"""The settings and fixtures that all tests share."""

import os
import signal

import matplotlib
import pytest
import torch
from example_systems import RING_REACH, RING_STEP, rings
from pretend_gpu import pretend_gpu

import torchinvset as tis
from torchinvset.base.limits import Deadline
from torchinvset.neighbors import keops
from torchinvset.orbits import dense_step
from torchinvset.runs.job import Job

matplotlib.use("agg")


def pytest_configure(config):
    """Give each worker one thread. The workers start after this, and inherit the variables."""
    for name in "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(name, "1")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(scope="session", autouse=True)
def signals_are_heard():
    """A shell's background job ignores Ctrl-C, and `nohup` a hang-up. Some tests send both."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory, worker_id):
    """The tests start with an empty cache, which the workers share."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        shared = folder if worker_id == "master" else folder.parent
        patch.setenv("TORCHINVSET_CACHE", str(shared / "cache"))
        yield


@pytest.fixture
def pretend():
    """Make `pretend_gpu.py` stand in for a CUDA device during the test."""
    with pretend_gpu() as mode:
        yield mode


def _device(request):
    if request.param == "pretend":
        request.getfixturevalue("pretend")
    return torch.device("cpu" if request.param == "cpu" else "cuda")


_GPUS = ["pretend", pytest.param("cuda", marks=pytest.mark.cuda)]
device = pytest.fixture(_device, params=["cpu", *_GPUS], name="device")
gpu = pytest.fixture(_device, params=_GPUS, name="gpu")


@pytest.fixture
def fresh_device_checks():
    """Forget afterwards which kernels passed their self-checks, since a test may break them."""
    yield
    dense_step._fuses.cache_clear()
    keops._fault.cache_clear()


@pytest.fixture(params=["kdtree", "keops"])
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    """Run each test in an empty folder, and close its figures afterwards."""
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def prepared(system, box):
    job = Job(system, box, Deadline(None))
    job.prepare()
    return job


@pytest.fixture(scope="module")
def ring_flow():
    """The inner map of the planar `rings` flow."""
    return prepared(tis.Flow(rings, RING_STEP), [(-RING_REACH, RING_REACH)] * 2).f


@pytest.fixture(scope="module")
def chebyshev():
    """A prepared job for the map 2x² − 1, which is conjugate to the doubling of angles.

    So each cycle of period p in the interior of [-1, 1] has a multiplier of modulus 2^p.
    """
    return prepared(lambda x: 2 * x * x - 1, [(-1, 1)])
