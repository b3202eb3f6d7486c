"""Compile CUDA source with NVRTC, which every CUDA build of torch brings along."""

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


class NoKernel(Exception):
    """A kernel cannot be built or started on this machine. The message says why."""


def device_code(source: str, capability: int) -> bytes:
    """What a driver can load for a GPU of this compute capability, such as 86."""

    def build() -> bytes:
        # Machine code, since a driver refuses PTX from a toolkit that is newer than itself.
        try:
            return compiled(source, f"sm_{capability}")
        except NoKernel:  # the GPU is newer than NVRTC, and then the driver is too
            return compiled(source, f"compute_{min(capability, 75)}")

    return kept(f"{torch.version.cuda} {capability} {source}", build)


def compiled(source: str, architecture: str) -> bytes:
    """A cubin for an architecture such as "sm_86", or PTX for one such as "compute_86"."""
    nvrtc, program = library(), c_void_p()

    def fetched(part: str) -> bytes:
        if not hasattr(nvrtc, f"nvrtcGet{part}"):
            raise NoKernel(f"this NVRTC cannot give a kernel's {part}")
        getattr(nvrtc, f"nvrtcGet{part}Size")(program, byref(size := c_size_t()))
        getattr(nvrtc, f"nvrtcGet{part}")(program, text := ctypes.create_string_buffer(size.value))
        return text.raw

    if status := nvrtc.nvrtcCreateProgram(byref(program), source.encode(), None, 0, None, None):
        raise NoKernel(f"NVRTC failed with status {status}")
    try:
        options = (c_char_p * 1)(f"--gpu-architecture={architecture}".encode())
        if nvrtc.nvrtcCompileProgram(program, 1, options):
            log = fetched("ProgramLog").rstrip(b"\0\n").decode(errors="replace")
            raise NoKernel(f"NVRTC says: {log[:500]}")
        return fetched("CUBIN" if architecture.startswith("sm_") else "PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(byref(program))


@cache
def library() -> ctypes.CDLL:
    for name in _library_names():
        with suppress(OSError):
            return ctypes.CDLL(name)
    raise NoKernel("libnvrtc was not found. Install a CUDA build of torch, or a CUDA toolkit")


def _library_names() -> list[str]:
    """Where NVRTC may be: first that of torch's own version, then the toolkit's, then pip's."""
    if sys.platform == "win32":  # the name has the version, as in nvrtc64_120_0.dll
        folders = [Path(torch.__file__).parent / "lib"]
        folders += [Path(os.environ["CUDA_PATH"], "bin")] if "CUDA_PATH" in os.environ else []
        folders += [folder for root in sys.path for folder in Path(root).glob("nvidia/*/bin")]
        return [str(path) for folder in folders for path in sorted(folder.rglob("nvrtc64_*_0.dll"))]
    wheels = (path for root in sys.path for path in Path(root).glob("nvidia/*/lib/libnvrtc.so.*"))
    own = [f"libnvrtc.so.{torch.version.cuda.split('.')[0]}"] if torch.version.cuda else []
    return [*own, "libnvrtc.so", *map(str, wheels)]
