"""Let a map work where its points are, though it closes over tensors that are elsewhere."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..kernels.tracing import tensors_in

_CROSSING = ("to", "copy_", "type_as")  # calls that are meant to mix devices


def placed(function: Callable[..., Any], *example: Tensor) -> Callable[..., Any]:
    """The function, or if it mixes devices on this example, one that brings its tensors along."""
    if not torch.cuda.device_count():
        return function
    try:
        with torch.no_grad():
            function(*(argument.clone() for argument in example))
    except Exception as error:  # any other fault is for the caller to meet
        if re.search("cuda|device", str(error)):
            mode = _OneDevice(example[0].device)

            def brought_along(*arguments: Tensor) -> Any:
                with mode:
                    return function(*arguments)

            return brought_along
    return function


class _OneDevice(TorchFunctionMode):
    """Where a call mixes devices, copies its tensors to this one. A constant is copied once."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._copies = device, WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        devices = {each.device for each in tensors_in([args, [*kwargs.values()]])}
        if len(devices) < 2 or name in _CROSSING:
            return func(*args, **kwargs)
        in_place = name == "__setitem__" or re.fullmatch("[a-z].*_|__i(and|or|xor)__", name)
        device = args[0].device if in_place else self._device
        moved = {key: self._moved(value, device) for key, value in kwargs.items()}
        return func(*self._moved(args, device), **moved)

    def _moved(self, value: Any, device: torch.device) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._moved(each, device) for each in value)
        if not isinstance(value, Tensor) or value.device == device:
            return value
        if value.requires_grad and torch.is_grad_enabled():
            return value.to(device)
        if self._copies.get(value, (None,))[0] != value._version:
            self._copies[value] = value._version, value.to(device)
        return self._copies[value][1]
