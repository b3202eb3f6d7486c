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

#: The threads in a block. They are few, since each may need all the registers that it can have.
_THREADS = 64
#: This is the driver's code for the attribute that holds the major part of a compute capability.
_MAJOR = 75
#: This is the driver's code for the attribute that holds the minor part of a compute capability.
_MINOR = 76


class Kernel:
    """The function `scan` of this CUDA source, compiled and loaded on the GPU with this index."""

    def __init__(self, source: str, index: int) -> None:
        self._index, self._function = index, c_void_p()
        code, module = device_code(source, capabilities()[index]), c_void_p()
        with current_context(index):
            _call("cuModuleLoadData", byref(module), code)
            _call("cuModuleGetFunction", byref(self._function), module, b"scan")

    def launch(self, threads: int, arguments: Sequence[int]) -> None:
        """Start at least this many threads on torch's current stream, and do not wait for them.

        Every argument is an address or a whole number of 64 bits.
        """
        values = [c_int64(argument) for argument in arguments]
        addresses = (c_void_p * len(values))(*map(ctypes.addressof, values))
        stream = c_void_p(torch.cuda.current_stream(self._index).cuda_stream)
        blocks = (threads + _THREADS - 1) // _THREADS
        shape = (blocks, 1, 1, _THREADS, 1, 1)
        with current_context(self._index):
            _call("cuLaunchKernel", self._function, *shape, 0, stream, addresses, None)


@contextmanager
def current_context(index: int) -> Iterator[None]:
    """Make torch's context on this GPU the thread's current one inside a `with` block."""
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
    """Return the primary context of a GPU, which is the one that torch uses."""
    _call("cuInit", 0)
    context = c_void_p()
    _call("cuDevicePrimaryCtxRetain", byref(context), _device(index))
    return context


def capabilities() -> list[int]:
    """Return the compute capability of each visible GPU, such as 86 for version 8.6."""
    _call("cuInit", 0)
    count = c_int()
    _call("cuDeviceGetCount", byref(count))

    def attribute(number: int, index: int) -> int:
        value = c_int()
        _call("cuDeviceGetAttribute", byref(value), number, _device(index))
        return value.value

    return [10 * attribute(_MAJOR, i) + attribute(_MINOR, i) for i in range(count.value)]


@cache
def loaded(source: str, index: int) -> Kernel:
    """Return the kernel of this source on a GPU, and load it only once.

    A system has the same source for other values of its parameters, so those share the kernel.
    """
    return Kernel(source, index)


@cache
def library() -> ctypes.CDLL:
    """Return the shared library of the CUDA driver."""
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def _device(index: int) -> c_int:
    """Return the driver's handle for the GPU with this index."""
    device = c_int()
    _call("cuDeviceGet", byref(device), index)
    return device


def _call(name: str, *arguments: Any) -> None:
    """Call a function of the driver, and raise `NoKernel` if it is missing or fails."""
    try:
        function = getattr(library(), name)
    except (OSError, AttributeError) as error:
        raise NoKernel(f"the CUDA driver cannot be used ({error})") from error
    if status := function(*arguments):
        text = c_char_p()
        library().cuGetErrorName(status, byref(text))
        raise NoKernel(f"{name} failed with {(text.value or b'status').decode()} ({status})")
