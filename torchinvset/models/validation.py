"""Take a user's map into service: leave the original alone, and learn early if it cannot work."""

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

Map = Callable[[Tensor], Tensor]

_BATCH_ADVICE = (
    "It must take an (n, d) tensor and return one: unpack with x, y = points.unbind(-1) and pack "
    "with torch.stack([...], dim=-1). Wrap a function of one point in tis.PointMap, or if it is "
    "written in torch in torch.vmap, and NumPy code for batches in tis.NumpyMap"
)


@integrating_with(euler_step)
def adopt(f: Any, samples: Tensor) -> tuple[Map, torch.dtype]:
    """A map that accepts tensors like `samples`, and the dtype that it really computes in."""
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


def adopt_both(
    f: Any, samples: Tensor, device: torch.device
) -> tuple[Map, torch.dtype, Map | None]:
    """`adopt` for `samples` on the CPU, and the map on `device`, if that is a GPU it runs on."""
    there = None
    if device.type != "cpu" and not isinstance(f, NumpyMap):
        with suppress(ValueError):
            there, dtype = adopt(f, samples.to(device))
    try:
        return *adopt(f, samples), there
    except ValueError:
        if there is None:
            raise
    return lambda points: there(points.to(device)).cpu(), dtype, there


@integrating_with(euler_step)
def check_unchanged(f: Map) -> None:
    """Raise ModelError if the state of an adopted map has changed its images since then."""
    if isinstance(f, Repeatable):
        f.check_unchanged()


def chosen_device(f: Any, device: torch.device | str | None) -> torch.device:
    """The one that is given, or else the GPU that a module's tensors are on, or else the CPU."""
    owner = getattr(f, "__self__", f)
    if device is None and isinstance(owner, nn.Module):
        tensors = [*owner.parameters(), *owner.buffers()]
        device = next((tensor.device for tensor in tensors if tensor.is_cuda), None)
    return present_device(device)


def _private_copy(f: Any, like: Tensor) -> Any:
    """A module, or a module's method, on a frozen copy in evaluation mode."""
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
        twin = copy.deepcopy(owner, detached)
    except (TypeError, RuntimeError, copy.Error):  # it holds a lock or a file: use it as it is
        return f
    twin.to(like.device).eval()
    twin = twin.double() if like.dtype == torch.float64 else twin.float()  # `to` would cast complex
    for parameter in twin.parameters():
        parameter.requires_grad_(False)
    return twin if owner is f else getattr(twin, f.__name__)


def as_tensor(images: Tensor | np.ndarray) -> Tensor:
    return images if isinstance(images, Tensor) else torch.from_numpy(np.array(images, order="C"))


def _in_dtype(f: Map, dtype: torch.dtype) -> Map:
    return lambda points: as_tensor(f(points.to(dtype))).to(points)


def _advice(f: Any, samples: Tensor) -> str:
    """The wrapper that the function needs, if it works on a single point."""
    flow = (
        next((m for m in f.modules() if isinstance(m, Flow)), None)
        if isinstance(f, nn.Module)
        else None
    )
    function, point = flow.field if flow else f, samples[0].cpu().numpy()
    forms: list[tuple[list[float], str]] = [([0.0], "tis.Flow.from_scipy(function)")]
    forms.append(([], "tis.Flow(tis.PointMap(function))" if flow else "tis.PointMap(function)"))
    for times, wrapper in forms if not isinstance(function, nn.Module) else ():
        with suppress(Exception), np.errstate(all="ignore"):
            if np.size(function(*times, point.copy())) == len(point):
                return f"It is written for one point at a time: pass {wrapper}"
    if isinstance(f, PoincareMap):
        return "The box of a PoincareMap has all the flow's axes but that of the section"
    return _BATCH_ADVICE + ". For a field in SciPy's style, use tis.Flow.from_scipy" * bool(flow)


def _check_output(f: Any, images: Any, samples: Tensor) -> None:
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
