"""Load KeOps quietly, and turn its late and obscure failures into advice."""

from __future__ import annotations

import atexit
import ctypes
import ctypes.util
import io
import os
import re
import shutil
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from types import ModuleType

import torch

from ..base.environment import environment
from ..kernels import cuda_driver
from ..kernels.nvrtc import NoKernel

_ADVICE = (
    "KeOps compiles its kernels when first used, and needs g++ and Python.h "
    "(Debian and Ubuntu: apt-get install g++ python3-dev). backend='kdtree' needs neither"
)
_ONE_AT_A_TIME = threading.RLock()  # KeOps does not guard its compiler or its cache
_said: list[str] = []  # by KeOps and its compiler, which it would otherwise print or drop


@contextmanager
def keops_session(device: torch.device) -> Iterator[ModuleType]:
    """`pykeops.torch`, ready for `device`."""
    with _ONE_AT_A_TIME:
        keops = _load()
        if device.type == "cuda" and not sys.modules["pykeops"].config.gpu_available:
            raise RuntimeError(
                "KeOps cannot find CUDA: it needs a CUDA toolkit, not only the libraries that pip "
                "installs with torch. Install one, put its lib64 on LD_LIBRARY_PATH or in "
                "ldconfig, and set CUDA_PATH for its headers. Or use backend='kdtree'"
            )
        try:
            yield keops
        except (ImportError, OSError) as error:  # a failed compilation shows only on loading
            raise RuntimeError(f"KeOps could not compile ({error}). {_explanation()}") from error


def missing_tools() -> list[str]:
    """What KeOps needs to compile, and this machine lacks."""
    compiler = os.environ.get("CXX") or "g++"
    header = Path(sysconfig.get_path("include"), "Python.h")
    present = {f"the compiler {compiler}": shutil.which(compiler), "Python.h": header.exists()}
    return [name for name, found in present.items() if not found]


@cache
def _load() -> ModuleType:
    if missing := missing_tools():
        raise RuntimeError(f"KeOps cannot compile: {' and '.join(missing)} not found. {_ADVICE}")
    verbose = {name: os.environ.get(name, "0") for name in ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE")}
    fresh, settings, output = "keopscore" not in sys.modules, dict(verbose), io.StringIO()
    if fresh:
        gpus = _gpus()
        folder = _own_cache_folder(gpus)
        # It compiles while it is imported, and keeps the compiler's words only if it is verbose.
        settings = dict.fromkeys(verbose, "1") | {"KEOPS_CACHE_FOLDER": str(folder)}
        if gpus:
            paths = [str(_link_names(folder)), os.environ.get("LIBRARY_PATH")]
            settings["LIBRARY_PATH"] = os.pathsep.join(filter(None, paths))
    try:  # only for a while, since child processes must claim folders of their own
        with environment(settings), redirect_stdout(output):
            import keopscore
            import pykeops.torch
    except Exception as error:
        _said.append(output.getvalue())
        raise RuntimeError(f"KeOps failed to load ({error}). {_explanation()}") from error
    _said.append(output.getvalue())
    if fresh:
        keopscore.verbose, pykeops.verbose = (value != "0" for value in verbose.values())
    utilities, original = keopscore.utils.misc_utils, keopscore.utils.misc_utils.KeOps_Print

    def overheard(text: str, **options: object) -> None:
        _said.append(text)
        original(text, **options)

    utilities.KeOps_Print = overheard
    return pykeops.torch


def _explanation() -> str:
    lines = "\n".join(_said).splitlines()
    errors = [line.strip() for line in lines if re.search(r"error:|cannot find|not found$", line)]
    return f"Its compiler said: {' / '.join(errors[-3:])}" if errors else _ADVICE


def _gpus() -> str:
    """A name for the visible GPUs. KeOps compiles their number and kind into its kernels."""
    with suppress(NoKernel):
        return "".join(f"sm{capability}-" for capability in cuda_driver.capabilities())
    return ""


def _link_names(folder: Path) -> Path:
    """A folder with libnvrtc.so and libcuda.so, which stand for the libraries that are loaded.

    KeOps links with -lnvrtc in the folder of the loaded one. If torch has loaded pip's, that
    folder has only libnvrtc.so.12.
    """
    (links := folder / "links").mkdir(exist_ok=True)
    for name, symbol in ("nvrtc", "nvrtcCreateProgram"), ("cuda", "cuInit"):
        (link := links / f"lib{name}.so").unlink(missing_ok=True)
        if soname := ctypes.util.find_library(name):
            with suppress(OSError):
                found = (ctypes.c_char_p * 4)()  # the first is the file that holds the symbol
                ctypes.CDLL(None).dladdr(getattr(ctypes.CDLL(soname), symbol), found)
                link.symlink_to(os.path.abspath(os.fsdecode(found[0] or b"")))
    return links


def _own_cache_folder(prefix: str) -> Path:
    """The first cache folder that no running process holds, since KeOps takes no locks."""
    root = os.environ.get("KEOPS_CACHE_FOLDER") or os.path.expanduser("~/.cache/torchinvset/keops")
    try:
        import fcntl

        slot = 0
        while " " not in root:  # KeOps does not quote paths for the shell
            folder = Path(root, f"{prefix}{(slot := slot + 1)}")
            folder.mkdir(parents=True, exist_ok=True)
            lock = os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # held until the process ends
                return folder
            except BlockingIOError:
                os.close(lock)
    except (OSError, ImportError):
        pass
    folder = Path(tempfile.mkdtemp(prefix="keops-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
