"""Compile CUDA source with NVRTC, the run-time compiler that every CUDA build of torch brings."""

from __future__ import annotations

import ctypes
import os
import sys
from contextlib import suppress
from ctypes import byref, c_char_p, c_size_t, c_void_p
from functools import cache
from pathlib import Path

import torch

from ..cache import kept

#: For a GPU that NVRTC does not know, PTX is written for at most this compute capability. The
#: driver translates PTX for any later one.
_PTX_CAPABILITY = 75
#: An error message quotes this many characters of the compiler's log.
_QUOTED_CHARACTERS = 500


class NoKernel(Exception):
    """A kernel cannot be built or started on this machine. The message says why."""


def device_code(source: str, capability: int) -> bytes:
    """Return code that the driver can load on a GPU of this compute capability, such as 86."""

    def build() -> bytes:
        # Machine code is tried first, since a driver refuses PTX, NVIDIA's portable assembly, from
        # a toolkit that is newer than itself.
        try:
            return compiled(source, f"sm_{capability}")
        except NoKernel:  # the GPU is newer than NVRTC, and then the driver is too
            return compiled(source, f"compute_{min(capability, _PTX_CAPABILITY)}")

    return kept(f"{torch.version.cuda} {capability} {source}", build)


def compiled(source: str, architecture: str) -> bytes:
    """Return machine code for an architecture such as "sm_86", or PTX for "compute_86"."""
    nvrtc, program = library(), c_void_p()

    def fetched(part: str) -> bytes:
        if not hasattr(nvrtc, f"nvrtcGet{part}"):
            raise NoKernel(f"this NVRTC cannot give a kernel's {part}")
        size = c_size_t()
        getattr(nvrtc, f"nvrtcGet{part}Size")(program, byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{part}")(program, text)
        return text.raw

    if status := nvrtc.nvrtcCreateProgram(byref(program), source.encode(), None, 0, None, None):
        raise NoKernel(f"NVRTC failed with status {status}")
    try:
        options = (c_char_p * 1)(f"--gpu-architecture={architecture}".encode())
        if nvrtc.nvrtcCompileProgram(program, 1, options):
            log = fetched("ProgramLog").rstrip(b"\0\n").decode(errors="replace")
            raise NoKernel(f"NVRTC says: {log[:_QUOTED_CHARACTERS]}")
        return fetched("CUBIN" if architecture.startswith("sm_") else "PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(byref(program))


@cache
def library() -> ctypes.CDLL:
    """Return the shared library of NVRTC, or raise `NoKernel`."""
    for name in _library_names():
        with suppress(OSError):
            return ctypes.CDLL(name)
    raise NoKernel("libnvrtc was not found. Install a CUDA build of torch, or a CUDA toolkit")


def _library_names() -> list[str]:
    """Return the places to try for NVRTC: torch's own version, then the toolkit's, then pip's."""
    if sys.platform == "win32":  # the name has the version, as in nvrtc64_120_0.dll
        folders = [Path(torch.__file__).parent / "lib"]
        if "CUDA_PATH" in os.environ:
            folders.append(Path(os.environ["CUDA_PATH"], "bin"))
        folders += [folder for root in sys.path for folder in Path(root).glob("nvidia/*/bin")]
        return [str(path) for folder in folders for path in sorted(folder.rglob("nvrtc64_*_0.dll"))]
    wheels = (path for root in sys.path for path in Path(root).glob("nvidia/*/lib/libnvrtc.so.*"))
    own = [f"libnvrtc.so.{torch.version.cuda.split('.')[0]}"] if torch.version.cuda else []
    return [*own, "libnvrtc.so", *map(str, wheels)]
