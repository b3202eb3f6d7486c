"""Adopt a user's map: take a private copy of it, and learn early if it cannot work.

A map that fails here gets a message that names the remedy, and not an error from deep in a search.
During these checks a flow takes a single Euler step, since only its field is in question.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base.checks import ModelError, present_device
from .determinism import Repeatable
from .flow import Flow, euler_step, integrating_with
from .numpy_map import NumpyMap
from .placement import placed
from .poincare import PoincareMap

#: Takes `(n, d)` points in the user's units to their `(n, d)` images.
Map = Callable[[Tensor], Tensor]

_BATCH_ADVICE = (
    "It must take an (n, d) tensor and return one: unpack with x, y = points.unbind(-1) and pack "
    "with torch.stack([...], dim=-1). Wrap a function of one point in tis.PointMap, or if it is "
    "written in torch in torch.vmap, and NumPy code for batches in tis.NumpyMap"
)


@integrating_with(euler_step)
def adopt(f: Any, samples: Tensor) -> tuple[Map, torch.dtype]:
    """A checked map that accepts tensors like `samples`, and the dtype that it really computes in.

    `samples` are `(n, d)` points from all over the box. Raises TypeError or ValueError, with
    advice, if the map does not work on them.
    """
    if isinstance(f, type):
        raise TypeError(f"the map is the class {f.__name__}: make an instance, {f.__name__}()")
    if not callable(f):
        raise TypeError(f"the map must be a function or an nn.Module, not {f!r}")
    f = _private_copy(f, samples)
    other = torch.float32 if samples.dtype == torch.float64 else torch.float64
    failure = None
    # A function may close over weights of the other dtype, which no copy can convert.
    for dtype in (samples.dtype, other):
        local = placed(f, samples.to(dtype))
        try:
            with torch.no_grad():
                images = local(samples.to(dtype, copy=True))
        except ModelError:
            raise
        except Exception as error:
            failure = failure or error
            continue
        _check_output(f, images, samples)
        single = torch.float32 in (dtype, as_tensor(images).dtype, samples.dtype)
        adopted = Repeatable(_in_dtype(local, dtype), samples)
        return adopted, torch.float32 if single else torch.float64
    raise ValueError(
        f"the map failed on a {tuple(samples.shape)} batch of points from the box, with "
        f"{type(failure).__name__}: {failure}. {_advice(f, samples)}"
    ) from failure


def adopt_unchecked(f: Any, like: Tensor, dtype: torch.dtype) -> Map:
    """`adopt` without its checks, for a map that is known to take this `dtype`."""
    return _in_dtype(_private_copy(f, like), dtype)


def adopt_both(
    f: Any, samples: Tensor, device: torch.device
) -> tuple[Map, torch.dtype, Map | None]:
    """Adopt the map for the CPU, where the `samples` are, and also for `device` if that is a GPU.

    Returns the map for the CPU, its dtype, and the map for the GPU or None if it does not run
    there. If the map runs only on the GPU, the one for the CPU sends its points there and back.
    """
    on_gpu = None
    if device.type != "cpu" and not isinstance(f, NumpyMap):
        with suppress(ValueError):
            on_gpu, dtype = adopt(f, samples.to(device))
    try:
        return *adopt(f, samples), on_gpu
    except ValueError:
        if on_gpu is None:
            raise
    return lambda points: on_gpu(points.to(device)).cpu(), dtype, on_gpu


@integrating_with(euler_step)
def check_unchanged(f: Map) -> None:
    """Raise ModelError if an adopted map gives other images than it did when it was adopted."""
    if isinstance(f, Repeatable):
        f.check_unchanged()


def chosen_device(f: Any, device: torch.device | str | None) -> torch.device:
    """The device that is given, or else the GPU that a module's tensors are on, or else the CPU."""
    owner = getattr(f, "__self__", f)
    if device is None and isinstance(owner, nn.Module):
        tensors = [*owner.parameters(), *owner.buffers()]
        device = next((tensor.device for tensor in tensors if tensor.is_cuda), None)
    return present_device(device)


def _private_copy(f: Any, like: Tensor) -> Any:
    """For a module or a module's method, a frozen copy in evaluation mode; otherwise f itself.

    The copy has the device and the dtype of `like`. The user's own module is left as it was.
    """
    owner = getattr(f, "__self__", f)
    if not isinstance(owner, nn.Module):
        return f
    # Cached activations and reparametrized weights belong to a graph, which deepcopy refuses.
    detached = {
        id(value): value.detach()
        for module in owner.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    try:
        module_copy = copy.deepcopy(owner, detached)
    except (TypeError, RuntimeError, copy.Error):  # it holds a lock or a file: use it as it is
        return f
    module_copy.to(like.device).eval()
    # `to(dtype)` would also cast complex weights to real ones.
    module_copy = module_copy.double() if like.dtype == torch.float64 else module_copy.float()
    for parameter in module_copy.parameters():
        parameter.requires_grad_(False)
    return module_copy if owner is f else getattr(module_copy, f.__name__)


def as_tensor(images: Tensor | np.ndarray) -> Tensor:
    """A function's result as a tensor, if it is not one already."""
    return images if isinstance(images, Tensor) else torch.from_numpy(np.array(images, order="C"))


def _in_dtype(f: Map, dtype: torch.dtype) -> Map:
    """A map that calls f in this dtype, and answers in the dtype of its points."""
    return lambda points: as_tensor(f(points.to(dtype))).to(points)


def _advice(f: Any, samples: Tensor) -> str:
    """The sentence of an error message that says how a failing map is most likely mended."""
    modules = f.modules() if isinstance(f, nn.Module) else ()
    flow = next((module for module in modules if isinstance(module, Flow)), None)
    function = flow.field if flow else f
    point = samples[0].cpu().numpy()
    if not isinstance(function, nn.Module):
        advice = "It is written for one point at a time: pass "
        if _takes_one_point(function, [0.0], point):
            return advice + "tis.Flow.from_scipy(function)"
        if _takes_one_point(function, [], point):
            wrapper = "tis.Flow(tis.PointMap(function))" if flow else "tis.PointMap(function)"
            return advice + wrapper
    if isinstance(f, PoincareMap):
        return "The box of a PoincareMap has all the flow's axes but that of the section"
    if flow:
        return _BATCH_ADVICE + ". For a field in SciPy's style, use tis.Flow.from_scipy"
    return _BATCH_ADVICE


def _takes_one_point(function: Any, times: list[float], point: np.ndarray) -> bool:
    """Whether `function(*times, point)` works, and returns one number for each axis."""
    with suppress(Exception), np.errstate(all="ignore"):
        return np.size(function(*times, point.copy())) == len(point)
    return False


def _check_output(f: Any, images: Any, samples: Tensor) -> None:
    """Raise an error with advice unless the images are a real array of the samples' shape."""
    if not isinstance(images, Tensor | np.ndarray):
        raise TypeError(f"the map returned a {type(images).__name__}. {_advice(f, samples)}")
    if tuple(images.shape) != tuple(samples.shape):
        raise ValueError(
            f"the map returned shape {tuple(images.shape)} for input of shape "
            f"{tuple(samples.shape)}, from a box with {samples.shape[1]} axes. "
            + _advice(f, samples)
        )
    if as_tensor(images).is_complex():
        raise TypeError("the map returned complex numbers: give real and imaginary parts two axes")
