"""A GPU for machines that have none.

Its tensors are CPU tensors that answer "cuda:0" and refuse what CUDA refuses. Generated kernels are
built by g++, and started through the stand-in for the driver in `pretend_toolkit/`. KeOps runs its
CPU kernels on the same ranges, or with `pretend_toolkit()` its own GPU kernels. So this tests where
data is, how it is passed and what the kernels compute, and says nothing about speed.
"""

import ctypes
import ctypes.util
import hashlib
import os
import subprocess
import tempfile
import weakref
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode

from torchinvset.kernels.tracing import tensors_in
from torchinvset.neighbors import keops

GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
_FOLDER = tempfile.TemporaryDirectory()
_resident = weakref.WeakSet()  # the storages that are on the device

_TOOLKIT = Path(__file__).with_name("pretend_toolkit")


def is_resident(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage() in _resident


def _settle(tensor):
    _resident.add(tensor.untyped_storage())
    return tensor


def _built(language, source, *options):
    path = Path(_FOLDER.name, hashlib.sha256(source.encode()).hexdigest() + ".so")
    if not path.exists():
        command = ["g++", "-x", language, "-O1", "-shared", "-fPIC", "-", "-o", path, *options]
        command += ["-I", _TOOLKIT / "include"]
        subprocess.run(command, input=source.encode(), check=True)
    return path


@cache
def driver():
    source = (_TOOLKIT / "driver.c").read_text()
    return ctypes.CDLL(str(_built("c", source, "-Wl,-soname,libcuda-pretend.so")))


@contextmanager
def pretend_toolkit():
    """Let KeOps find a driver, an NVRTC and their headers. It must not have been imported yet."""
    folders = [f'-DKERNEL_HEADER="{_TOOLKIT / "kernel.h"}"', f'-DLIBRARY_FOLDER="{_FOLDER.name}"']
    source = (_TOOLKIT / "nvrtc.c").read_text()
    nvrtc = _built("c", source, *folders, "-Wl,-soname,libnvrtc-pretend.so")
    paths = {"cuda": driver()._name, "cudart": driver()._name, "nvrtc": str(nvrtc)}
    find = ctypes.util.find_library
    with (
        patch("ctypes.util.find_library", lambda name: paths.get(name) or find(name)),
        patch.dict(os.environ, CUDA_PATH=str(_TOOLKIT), TORCHINVSET_CACHE=_FOLDER.name),
    ):
        yield


class Device(TorchFunctionMode):
    """Counts the operations that would be launches, and keeps the source of each fused kernel."""

    def __init__(self):
        super().__init__()
        self.operations, self.sources = 0, []
        #: While KeOps works, tensors pass for the CPU's, and all that it makes is on the device.
        self.lenient = False
        self._earlier = self._fused()

    @property
    def fused_launches(self):
        return self._fused() - self._earlier

    @property
    def launches(self):
        return self.operations + self.fused_launches

    def _fused(self):
        return ctypes.c_longlong.in_dll(driver(), "launches").value

    def code(self, source, capability):
        self.sources.append(source)
        options = ("-std=c++17", "-include", _TOOLKIT / "kernel.h")
        return bytes(_built("c++", f"{source}\nONE_THREAD_OF(scan)\n", *options))

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cuda"):
            there = is_resident(args[0]) and not self.lenient
            return there if func.__self__.__name__ == "is_cuda" else GPU if there else func(*args)
        if name in ("to", "cpu", "cuda"):
            return self._transfer(name, *args, **kwargs)
        given = tensors_in([args, [*kwargs.values()]])
        there = any(map(is_resident, given))
        if name in ("__set__", "_has_compatible_shallow_copy_type", "_parse_to", "device"):
            return func(*args, **kwargs)
        if there and not self.lenient:
            _refuse_what_cuda_does(name, args, given)
        if name in ("__getitem__", "copy_", "view_as", "expand_as"):
            there = is_resident(args[0])
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
        if generator := kwargs.get("generator"):
            assert getattr(generator, "is_resident", False) == there, "a generator is elsewhere"
        result = func(*args, **kwargs)
        if name == "grad":
            inputs = tensors_in([args[1] if len(args) > 1 else kwargs["inputs"]])
            pairs = zip(result, inputs, strict=True)
            return tuple(g if g is None or not is_resident(x) else _settle(g + 0) for g, x in pairs)
        if there or self.lenient:
            made = [each for each in tensors_in([result]) if not is_resident(each)]
            if name == "as_tensor" and made and not self.lenient:
                made = [result := result.clone()]
            writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            launch = writes or (any(map(torch.numel, made)) and "empty" not in name)
            self.operations += launch and not self.lenient
            for tensor in made:
                _settle(tensor)
        return result

    def _transfer(self, name, tensor, *args, **kwargs):
        there = is_resident(tensor) if name == "to" else name == "cuda"
        args, kwargs = (list(args), kwargs) if name == "to" else ([], {})
        if args and isinstance(args[0], torch.Tensor):
            there, args[0] = is_resident(args[0]), args[0].dtype
        elif args and isinstance(args[0], str | torch.device):
            there, args[0] = torch.device(args[0]).type == "cuda", CPU
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
        result = tensor.to(*args, **kwargs)
        if self.lenient:
            return result
        if result is tensor and there != is_resident(tensor):
            result = tensor.clone()
        self.operations += result is not tensor and (there or is_resident(tensor))
        return _settle(result) if there else result


def _refuse_what_cuda_does(name, args, given):
    if name in ("numpy", "__array__"):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")
    if name in ("__getitem__", "__setitem__"):  # indices may be on the CPU, and a plain copy cross
        indices = [index for index in tensors_in([args[1]]) if index.ndim]
        given = [args[0], *filter(is_resident, indices), *tensors_in(args[2:] if indices else [])]
    sides = {is_resident(each) for each in given if each.ndim or name in ("cat", "stack")}
    if len(sides) > 1 and name not in ("copy_", "view_as", "expand_as", "grad"):
        raise RuntimeError(f"{name}: expected all tensors on the same device, not cuda:0 and cpu")


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.is_resident = torch.device(device).type == "cuda"


@contextmanager
def pretend_gpu(keops_on_the_cpu=True):
    mode, session = Device(), keops.keops_session

    @contextmanager
    def cpu_session(device):
        with session(CPU) as module, patch.object(mode, "lenient", device.type == "cuda"):
            yield module
        mode.operations += 1

    card = SimpleNamespace(total_memory=16e9)
    with ExitStack() as stack:
        for target, value in {
            "torch.Generator": _Generator,
            "torch.cuda.device_count": lambda: 1,
            "torch.cuda.get_device_properties": lambda device: card,
            "torch.cuda.current_stream": lambda device: SimpleNamespace(cuda_stream=0),
            "torchinvset.kernels.cuda.driver.library": driver,
            "torchinvset.kernels.cuda.driver.device_code": mode.code,
            "torchinvset.neighbors.keops.keops_session": cpu_session
            if keops_on_the_cpu
            else session,
        }.items():
            stack.enter_context(patch(target, value))
        yield stack.enter_context(mode)
