import os

import matplotlib
import pytest
import torch
from pretend_gpu import pretend_gpu

matplotlib.use("agg")


def pytest_configure(config):
    """The workers share the cores. They are started after this, and inherit it."""
    for name in "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(name, "1")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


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
    with pretend_gpu() as mode:
        yield mode


def _device(request):
    if request.param == "pretend":
        request.getfixturevalue("pretend")
    return torch.device("cpu" if request.param == "cpu" else "cuda")


_GPUS = ["pretend", pytest.param("cuda", marks=pytest.mark.cuda)]
device = pytest.fixture(_device, params=["cpu", *_GPUS], name="device")
gpu = pytest.fixture(_device, params=_GPUS, name="gpu")


@pytest.fixture(params=["kdtree", "keops"])
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
