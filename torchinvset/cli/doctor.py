"""`torchinvset doctor`: what is installed, and whether it works."""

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


def doctor(options: Namespace) -> None:
    for name, value in _facts().items():
        print(f"{name:<22} {value}")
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
    facts["memory"] = f"{gigabytes((limit := tightest_limit()).free)} free, of {limit}"
    facts["cache"] = "not writable, so every run compiles again (set TORCHINVSET_CACHE)"
    if cache.is_writable():
        facts["cache"] = str(cache.cache_folder())
    missing = " and ".join(missing_tools())
    facts["compiler"] = f"{missing} not found" if missing else str(shutil.which(compiler_name()))
    if torch.cuda.is_available():
        names = ", ".join(map(torch.cuda.get_device_name, range(torch.cuda.device_count())))
        facts["CUDA"] = (
            f"{torch.version.cuda}, {names}; CUDA_PATH={os.environ.get('CUDA_PATH', '')}"
        )
    elif torch.version.cuda:
        facts["CUDA"] = "no device: check nvidia-smi, and in Docker add --gpus all"
    else:
        facts["CUDA"] = "none: this is the CPU build of torch"
    return facts


def _report(name: str, check: Callable[[], bool], remedy: str) -> bool:
    print(f"{name:<22} ", end="", flush=True)
    try:
        problem = "" if check() else "the answer was wrong"
    except Exception as error:
        problem = " ".join(f"{error}".split()) or repr(error)
    print(f"FAILED: {problem}. Remedy: {remedy}" if problem else "ok")
    return not problem


def _search(backend: str, device: str) -> bool:
    points, queries = Random(0, torch.device(device), torch.float64).uniform(2, 300, 2)
    found = Neighbors(backend).nearest(points, queries)[1]
    return torch.equal(found, torch.cdist(queries, points).argmin(1))


def _solve(device: str) -> bool:
    f = Connecting1D()
    points = invariant_set(f, f.box, 50, device=device, backend="kdtree", progress=False).points
    return len(points) == 50 and bool(((points - 0.5).abs() < 0.5 + 1e-6).all())


def _fuse(device: str) -> bool:
    """A run that is large enough for the GPU. A kernel that fails its own check warns."""
    f = Henon()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="(?s).*torchinvset doctor")
        result = invariant_set(f, f.box, 2000, device=device, backend="kdtree", progress=False)
    return result.status == "converged" and "fused" in result.settings["device_kernels"]
