"""`torchinvset doctor`: report what is installed, and try whether it works on each device."""

from __future__ import annotations

import os
import platform
import shutil
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import metadata

import torch

from ..base.memory import gigabytes, tightest_limit
from ..base.randomness import Random
from ..kernels import cache
from ..neighbors import Neighbors
from ..neighbors.kdtree import uses_pykdtree
from ..neighbors.keops_folder import compiler_name
from ..neighbors.keops_setup import missing_tools
from ..search.invariant_set import invariant_set
from ..systems import Connecting1D, Henon
from ..version import __version__

#: The dependencies whose versions are reported.
_PACKAGES = (
    "torch",
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "platformdirs",
    "pykdtree",
    "pykeops",
    "matplotlib",
    "tqdm",
    "cloudpickle",
)
_REINSTALL = "reinstall with `pip install --force-reinstall {}`"
#: The width of the report's first column.
_NAME_WIDTH = 22
#: The trial of neighbour search uses this many points. They are few, so that it is quick.
_SEARCH_POINTS = 300
#: The trial of `invariant_set` asks for this many points. They are few, so that it is quick.
_SOLVE_POINTS = 50
#: The size of the trial of fused kernels, which must be large enough for the GPU to be used.
_FUSED_POINTS = 2000
#: How far outside the known set a point of the trial may lie.
_SOLVE_TOLERANCE = 1e-6


def doctor(options: Namespace) -> None:
    """Print the facts and the outcome of each trial. Exit with status 1 if a trial fails."""
    for name, value in _facts().items():
        print(f"{name:<{_NAME_WIDTH}} {value}")
    devices = ["cpu"] + [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    passed = []
    for device in devices:
        passed += [
            _report(
                f"kdtree on {device}",
                partial(_search, "kdtree", device),
                _REINSTALL.format("pykdtree" if uses_pykdtree() else "scipy"),
            ),
            _report(
                f"keops on {device}",
                partial(_search, "keops", device),
                "see docs/troubleshooting.md",
            ),
            _report(f"orbits on {device}", partial(_solve, device), _REINSTALL.format("numba")),
        ]
        if device != "cpu":
            remedy = "update the NVIDIA driver to one for torch's CUDA version"
            passed.append(_report(f"fused kernels on {device}", partial(_fuse, device), remedy))
    if not all(passed):
        sys.exit(1)


def _facts() -> dict[str, str]:
    """The versions and the resources of this installation, as text by name."""
    facts = {
        "torchinvset": __version__,
        "python": f"{platform.python_version()}, {platform.platform()}",
    }
    for package in _PACKAGES:
        if package == "pykdtree" and not uses_pykdtree():
            continue
        try:
            facts[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            facts[package] = f"missing: pip install {package}"
    facts["threads"] = f"{torch.get_num_threads()} of {os.cpu_count()} (set OMP_NUM_THREADS)"
    limit = tightest_limit()
    facts["memory"] = f"{gigabytes(limit.free)} free, of {limit}"
    if cache.is_writable():
        facts["cache"] = str(cache.cache_folder())
    else:
        facts["cache"] = "not writable, so every run compiles again (set TORCHINVSET_CACHE)"
    missing = " and ".join(missing_tools())
    facts["compiler"] = f"{missing} not found" if missing else str(shutil.which(compiler_name()))
    facts["CUDA"] = _cuda_facts()
    return facts


def _cuda_facts() -> str:
    """CUDA's version and devices, or the reason why there are none."""
    if torch.cuda.is_available():
        names = ", ".join(map(torch.cuda.get_device_name, range(torch.cuda.device_count())))
        return f"{torch.version.cuda}, {names}; CUDA_PATH={os.environ.get('CUDA_PATH', '')}"
    if torch.version.cuda:
        return "no device: check nvidia-smi, and in Docker add --gpus all"
    return "none: this is the CPU build of torch"


def _report(name: str, check: Callable[[], bool], remedy: str) -> bool:
    """Run one trial, print its outcome and any remedy, and return whether it passed."""
    print(f"{name:<{_NAME_WIDTH}} ", end="", flush=True)
    try:
        problem = "" if check() else "the answer was wrong"
    except Exception as error:
        problem = " ".join(f"{error}".split()) or repr(error)
    print(f"FAILED: {problem}. Remedy: {remedy}" if problem else "ok")
    return not problem


def _search(backend: str, device: str) -> bool:
    """Whether a backend finds the same nearest neighbours as comparing all pairs does."""
    points, queries = Random(0, torch.device(device), torch.float64).signed_uniform(
        2, _SEARCH_POINTS, 2
    )
    found = Neighbors(backend).nearest(points, queries)[1]
    return torch.equal(found, torch.cdist(queries, points).argmin(1))


def _solve(device: str) -> bool:
    """Whether `invariant_set` gives points of [0, 1] for a map whose set is that interval."""
    f = Connecting1D()
    result = invariant_set(f, f.box, _SOLVE_POINTS, device=device, backend="kdtree", progress=False)
    in_interval = (result.points - 0.5).abs() < 0.5 + _SOLVE_TOLERANCE
    return len(result.points) == _SOLVE_POINTS and bool(in_interval.all())


def _fuse(device: str) -> bool:
    """Whether a run on a GPU converges, and uses fused kernels.

    A kernel that fails its own check only gives a warning, which is made an error here.
    """
    f = Henon()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="(?s).*torchinvset doctor")
        result = invariant_set(
            f, f.box, _FUSED_POINTS, device=device, backend="kdtree", progress=False
        )
    return result.status == "converged" and "fused" in result.settings["device_kernels"]
