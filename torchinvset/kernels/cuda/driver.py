"""Load and launch a kernel through the CUDA driver, in torch's context and on its stream."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_int64, c_void_p
from functools import cache
from typing import Any

import torch

from .nvrtc import NoKernel, device_code

_THREADS = 64  # to a block: few, since one thread may need all the registers that it can have
_MAJOR, _MINOR = 75, 76  # the driver's numbers for the parts of a compute capability


class Kernel:
    """The function `scan` of this source, on the GPU with this number."""

    def __init__(self, source: str, index: int) -> None:
        self._index, self._function = index, c_void_p()
        code, module = device_code(source, capabilities()[index]), c_void_p()
        with current_context(index):
            _call("cuModuleLoadData", byref(module), code)
            _call("cuModuleGetFunction", byref(self._function), module, b"scan")

    def launch(self, threads: int, arguments: Sequence[int]) -> None:
        """Every argument is an address or a whole number of 64 bits."""
        values = [c_int64(argument) for argument in arguments]
        addresses = (c_void_p * len(values))(*map(ctypes.addressof, values))
        stream = c_void_p(torch.cuda.current_stream(self._index).cuda_stream)
        shape = (-(-threads // _THREADS), 1, 1, _THREADS, 1, 1)
        with current_context(self._index):
            _call("cuLaunchKernel", self._function, *shape, 0, stream, addresses, None)


@contextmanager
def current_context(index: int) -> Iterator[None]:
    """Make torch's context on this GPU the thread's current one, and then restore the last."""
    _call("cuCtxPushCurrent_v2", _primary_context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent_v2", byref(c_void_p()))


def synchronize() -> None:
    """Wait for every stream of the current context."""
    _call("cuCtxSynchronize")


@cache
def _primary_context(index: int) -> c_void_p:
    _call("cuInit", 0)
    _call("cuDevicePrimaryCtxRetain", byref(context := c_void_p()), _card(index))
    return context


def capabilities() -> list[int]:
    """The compute capability of each visible GPU, such as 86."""
    _call("cuInit", 0)
    _call("cuDeviceGetCount", byref(count := c_int()))

    def attribute(number: int, index: int) -> int:
        _call("cuDeviceGetAttribute", byref(value := c_int()), number, _card(index))
        return value.value

    return [10 * attribute(_MAJOR, i) + attribute(_MINOR, i) for i in range(count.value)]


@cache
def loaded(source: str, index: int) -> Kernel:
    """Other values of a system's parameters share its kernels."""
    return Kernel(source, index)


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def _card(index: int) -> c_int:
    _call("cuDeviceGet", byref(card := c_int()), index)
    return card


def _call(name: str, *arguments: Any) -> None:
    try:
        function = getattr(library(), name)
    except (OSError, AttributeError) as error:
        raise NoKernel(f"the CUDA driver cannot be used ({error})") from error
    if status := function(*arguments):
        library().cuGetErrorName(status, byref(text := c_char_p()))
        raise NoKernel(f"{name} failed with {(text.value or b'status').decode()} ({status})")
