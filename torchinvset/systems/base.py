"""What the built-in systems share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..models.box import Box, BoxLike
from ..models.flow import Flow

Coordinates = tuple[Tensor, ...]


class System(nn.Module):
    """A formula on coordinates, with its usual box as `.box` and its parameters by name."""

    formula: Callable[..., Coordinates]

    if TYPE_CHECKING:  # parameters are registered by name, which a type checker cannot see

        def __getattr__(self, name: str) -> Any: ...

    def __init__(self, box: BoxLike, **parameters: float) -> None:
        super().__init__()
        self.box = Box(box)
        for name, value in parameters.items():
            if not math.isfinite(value):
                raise ValueError(f"the parameter {name} must be finite, not {value}")
            number = torch.tensor(float(value), dtype=torch.float64, device="cpu")
            self.register_parameter(name, nn.Parameter(number, requires_grad=False))

    def forward(self, points: Tensor) -> Tensor:
        return torch.stack(self.formula(*points.unbind(-1)), -1)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={float(v):g}" for name, v in self.named_parameters(recurse=False))


class FlowSystem(System):
    """The time-T map of the vector field that `formula` gives."""

    def __init__(self, box: BoxLike, T: float, forced: bool = False, **parameters: float) -> None:
        super().__init__(box, **parameters)
        self.T, self.forced = T, forced
        self._flow()  # checks T now

    def field(self, *time_and_points: Tensor) -> Tensor:
        """The velocity: `field(x)`, or `field(t, x)` for a forced system."""
        *time, points = time_and_points
        return torch.stack(self.formula(*time, *points.unbind(-1)), -1)

    def forward(self, points: Tensor) -> Tensor:
        return self._flow()(points)

    def _flow(self) -> Flow:
        return Flow(self.field, self.T, forced=self.forced)
