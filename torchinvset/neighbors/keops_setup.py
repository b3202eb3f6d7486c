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
from typing import Any

import torch

from ..base.environment import environment
from ..kernels.cuda import driver as cuda_driver
from ..kernels.cuda.nvrtc import NoKernel
from .keops_folder import BuildFolder, compiler_name, compiler_version

_ADVICE = (
    "KeOps compiles its kernels when first used, and needs g++ and Python.h "
    "(Debian and Ubuntu: apt-get install g++ python3-dev). backend='kdtree' needs neither"
)
#: An error message quotes this many of the compiler's last errors.
_QUOTED_ERRORS = 3
#: Only one thread at a time may use KeOps, which does not guard its compiler or its cache.
_ONE_AT_A_TIME = threading.RLock()
#: The output of KeOps and of its compiler, which would otherwise be printed or lost.
_messages: list[str] = []


@contextmanager
def keops_session(device: torch.device) -> Iterator[ModuleType]:
    """Yield `pykeops.torch`, ready for `device`, and afterwards cache whatever it has compiled.

    Raises a RuntimeError with advice if KeOps cannot be loaded, cannot find CUDA or cannot compile.
    """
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
                folder.mark_new_files_seen()


@contextmanager
def _in_step_with_torch(device: torch.device) -> Iterator[None]:
    """On a GPU, wait for torch's work and make the device's context current while KeOps runs.

    KeOps launches on the null stream, which does not wait for torch's other streams. And unless its
    device's context is already current, it pushes that context and never pops it, which would leave
    the caller on another GPU.
    """
    with ExitStack() as stack:
        if device.type == "cuda":
            with suppress(NoKernel):  # if the driver is at fault, KeOps will report it
                stack.enter_context(cuda_driver.current_context(device.index or 0))
                cuda_driver.synchronize()
        yield


def missing_tools() -> list[str]:
    """Return the names of the tools that KeOps needs to compile and that this machine lacks."""
    compiler = compiler_name()
    header = Path(sysconfig.get_path("include"), "Python.h")
    present = {f"the compiler {compiler}": shutil.which(compiler), "Python.h": header.exists()}
    return [name for name, found in present.items() if not found]


@cache
def _load() -> tuple[ModuleType, BuildFolder | None]:
    """Import `pykeops.torch`, and return it with its build folder.

    The folder is None if the user's own code has imported KeOps first, and so has chosen its own.
    """
    if missing := missing_tools():
        raise RuntimeError(f"KeOps cannot compile: {' and '.join(missing)} not found. {_ADVICE}")
    verbose = {name: os.environ.get(name, "0") for name in ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE")}
    folder, settings = None, verbose
    if "keopscore" not in sys.modules:
        gpus = _gpus()
        folder = BuildFolder(compiler_version() + gpus)
        # KeOps compiles while it is imported, and shows the compiler's output only if verbose.
        settings = dict.fromkeys(verbose, "1") | {"KEOPS_CACHE_FOLDER": str(folder.root)}
        if gpus:
            paths = [str(_link_names(folder.root)), os.environ.get("LIBRARY_PATH")]
            settings["LIBRARY_PATH"] = os.pathsep.join(filter(None, paths))
    output = io.StringIO()
    try:
        # The settings must not outlast the import, since child processes need their own folders.
        with environment(settings), redirect_stdout(output):
            import keopscore
            import pykeops.torch
    except Exception as error:
        _messages.append(output.getvalue())
        raise RuntimeError(f"KeOps failed to load ({error}). {_explanation()}") from error
    _messages.append(output.getvalue())
    if folder:
        folder.keep_new_files()
        keopscore.verbose, pykeops.verbose = (value != "0" for value in verbose.values())
    _record_messages(keopscore.utils.misc_utils)
    return pykeops.torch, folder


def _record_messages(utilities: Any) -> None:
    """Make the print function in this module of KeOps also append its text to `_messages`."""
    original = utilities.KeOps_Print

    def record_and_print(text: str, **options: object) -> None:
        _messages.append(text)
        original(text, **options)

    utilities.KeOps_Print = record_and_print


def _explanation() -> str:
    """Return the compiler's last errors, or general advice if it reported none."""
    lines = "\n".join(_messages).splitlines()
    errors = [line.strip() for line in lines if re.search(r"error:|cannot find|not found$", line)]
    return f"Its compiler said: {' / '.join(errors[-_QUOTED_ERRORS:])}" if errors else _ADVICE


def _gpus() -> str:
    """Describe the visible GPUs and the CUDA libraries for KeOps, or return "" without a GPU."""
    with suppress(NoKernel):
        if capabilities := cuda_driver.capabilities():
            return repr((capabilities, [*map(ctypes.util.find_library, ("nvrtc", "cudart"))]))
    return ""


def _link_names(folder: Path) -> Path:
    """Return a new subfolder with symlinks libnvrtc.so and libcuda.so to the loaded libraries.

    KeOps passes -lnvrtc to the linker, with the folder of the library that is loaded. If torch has
    loaded the one from pip, that folder has only libnvrtc.so.12, which the linker does not find.
    """
    links = folder / "links"
    links.mkdir(exist_ok=True)
    for name, symbol in ("nvrtc", "nvrtcCreateProgram"), ("cuda", "cuInit"):
        link = links / f"lib{name}.so"
        link.unlink(missing_ok=True)
        if soname := ctypes.util.find_library(name):
            with suppress(OSError):
                # This is C's `Dl_info`, whose first field is the file that holds the symbol.
                found = (ctypes.c_char_p * 4)()
                ctypes.CDLL(None).dladdr(getattr(ctypes.CDLL(soname), symbol), found)
                link.symlink_to(os.path.abspath(os.fsdecode(found[0] or b"")))
    return links
