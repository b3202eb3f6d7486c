"""Let a function run on the device of its points, though it closes over tensors on another.

A module can be moved as a whole, but a plain function's constants cannot be reached. So torch's
calls are intercepted, and their operands are copied as they are needed.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..kernels.tracing import tensors_in

#: The names of the calls that are meant to mix devices.
_CROSSING = ("to", "copy_", "type_as")
#: Matches the names of the calls that write to their first argument, which must not be moved.
_IN_PLACE = re.compile("__setitem__|[a-z].*_|__i(and|or|xor)__")


def placed(function: Callable[..., Any], *example: Tensor) -> Callable[..., Any]:
    """The function itself, or a wrapper if it fails on the `example` by mixing devices.

    The wrapper copies the function's other tensors to the device of the example's first argument.
    """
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
    """A mode that copies the tensors of a call to one device, if the call mixes devices."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._copies = device, WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        devices = {each.device for each in tensors_in([args, [*kwargs.values()]])}
        if len(devices) < 2 or name in _CROSSING:
            return func(*args, **kwargs)
        device = args[0].device if _IN_PLACE.fullmatch(name) else self._device
        moved = {key: self._moved(value, device) for key, value in kwargs.items()}
        return func(*self._moved(args, device), **moved)

    def _moved(self, value: Any, device: torch.device) -> Any:
        """The value with its tensors on `device`. A constant is copied again only if it changes."""
        if type(value) in (list, tuple):
            return type(value)(self._moved(each, device) for each in value)
        if not isinstance(value, Tensor) or value.device == device:
            return value
        if value.requires_grad and torch.is_grad_enabled():
            return value.to(device)
        copied_version, _ = self._copies.get(value, (None, None))
        if copied_version != value._version:
            self._copies[value] = value._version, value.to(device)
        return self._copies[value][1]
