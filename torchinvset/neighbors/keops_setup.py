"""Load KeOps quietly, and turn its late and obscure failures into advice."""

from __future__ import annotations

import ctypes
import ctypes.util
import io
import os
import re
import shutil
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from types import ModuleType

import torch

from ..base.environment import environment
from ..kernels.cuda import driver as cuda_driver
from ..kernels.cuda.nvrtc import NoKernel
from .keops_folder import BuildFolder, compiler_name, compiler_version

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
        keops, folder = _load()
        if device.type == "cuda" and not sys.modules["pykeops"].config.gpu_available:
            raise RuntimeError(
                "KeOps cannot find CUDA: it needs a CUDA toolkit, not only the libraries that pip "
                "installs with torch. Install one, put its lib64 on LD_LIBRARY_PATH or in "
                "ldconfig, and set CUDA_PATH for its headers. Or use backend='kdtree'"
            )
        try:
            with _in_step_with_torch(device):
                yield keops
            if folder:
                folder.keep_new_files()
        except (ImportError, OSError) as error:  # a failed compilation shows only on loading
            raise RuntimeError(f"KeOps could not compile ({error}). {_explanation()}") from error
        finally:
            if folder:  # what a failed or an interrupted build has left must not be kept
                folder.pass_over_new_files()


@contextmanager
def _in_step_with_torch(device: torch.device) -> Iterator[None]:
    """Make up for two habits of KeOps on a GPU.

    It launches on the null stream, which does not wait for torch's other streams. And unless its
    device's context is the current one, it pushes that and never pops it, which would leave the
    caller on another GPU.
    """
    with ExitStack() as stack:
        if device.type == "cuda":
            with suppress(NoKernel):  # if the driver is at fault, KeOps will report it
                stack.enter_context(cuda_driver.current_context(device.index or 0))
                cuda_driver.synchronize()
        yield


def missing_tools() -> list[str]:
    """What KeOps needs to compile, and this machine lacks."""
    compiler = compiler_name()
    header = Path(sysconfig.get_path("include"), "Python.h")
    present = {f"the compiler {compiler}": shutil.which(compiler), "Python.h": header.exists()}
    return [name for name, found in present.items() if not found]


@cache
def _load() -> tuple[ModuleType, BuildFolder | None]:
    """`pykeops.torch`, and its folder unless the user's own code has imported KeOps first."""
    if missing := missing_tools():
        raise RuntimeError(f"KeOps cannot compile: {' and '.join(missing)} not found. {_ADVICE}")
    verbose = {name: os.environ.get(name, "0") for name in ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE")}
    folder, settings, output = None, dict(verbose), io.StringIO()
    if "keopscore" not in sys.modules:
        gpus = _gpus()
        folder = BuildFolder(compiler_version() + gpus)
        # It compiles while it is imported, and keeps the compiler's words only if it is verbose.
        settings = dict.fromkeys(verbose, "1") | {"KEOPS_CACHE_FOLDER": str(folder.root)}
        if gpus:
            paths = [str(_link_names(folder.root)), os.environ.get("LIBRARY_PATH")]
            settings["LIBRARY_PATH"] = os.pathsep.join(filter(None, paths))
    try:  # only for a while, since child processes need folders of their own
        with environment(settings), redirect_stdout(output):
            import keopscore
            import pykeops.torch
    except Exception as error:
        _said.append(output.getvalue())
        raise RuntimeError(f"KeOps failed to load ({error}). {_explanation()}") from error
    _said.append(output.getvalue())
    if folder:
        folder.keep_new_files()
        keopscore.verbose, pykeops.verbose = (value != "0" for value in verbose.values())
    utilities, original = keopscore.utils.misc_utils, keopscore.utils.misc_utils.KeOps_Print

    def overheard(text: str, **options: object) -> None:
        _said.append(text)
        original(text, **options)

    utilities.KeOps_Print = overheard
    return pykeops.torch, folder


def _explanation() -> str:
    lines = "\n".join(_said).splitlines()
    errors = [line.strip() for line in lines if re.search(r"error:|cannot find|not found$", line)]
    return f"Its compiler said: {' / '.join(errors[-3:])}" if errors else _ADVICE


def _gpus() -> str:
    """The visible GPUs and the CUDA libraries that KeOps links with, or "" if there are no GPUs."""
    with suppress(NoKernel):
        if capabilities := cuda_driver.capabilities():
            return repr((capabilities, [*map(ctypes.util.find_library, ("nvrtc", "cudart"))]))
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
