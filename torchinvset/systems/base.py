"""The base classes of the built-in maps and flows.

`torchinvset systems` prints each system's docstring up to its `Parameters` section, so the
equations and their source belong before that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..models.box import Box, BoxLike
from ..models.flow import Flow

#: Points as one tensor for each axis, so that a formula can name its variables.
Coordinates = tuple[Tensor, ...]


class System(nn.Module):
    """A map with its usual box as `.box`, and its parameters as attributes.

    A subclass defines `formula`, which takes one tensor for each coordinate and returns the
    coordinates of the image. A system with any number of axes overrides `forward` instead.

    Parameters
    ----------
    box : Box or sequence of (float, float)
        The usual box, with a lower and an upper bound for each axis.
    **parameters : float
        Finite numbers. Each becomes a float64 `nn.Parameter` of that name, without a gradient.

    Examples
    --------
    >>> import torchinvset as tis
    >>> class Logistic(tis.systems.System):
    ...     def formula(self, x):
    ...         return (self.r * x * (1 - x),)
    >>> Logistic([(0, 1)], r=4.5)
    Logistic(r=4.5)
    """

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
        """Apply the map once.

        Parameters
        ----------
        points : Tensor
            `(..., d)` points.

        Returns
        -------
        Tensor
            Their images, in the same shape.
        """
        return torch.stack(self.formula(*points.unbind(-1)), -1)

    def extra_repr(self) -> str:
        parameters = self.named_parameters(recurse=False)
        return ", ".join(f"{name}={value.item():g}" for name, value in parameters)


class FlowSystem(System):
    """The time-T map of an ODE.

    Here `formula` returns the coordinates of the velocity. If the system is `forced`, it takes the
    time before the coordinates. A system with any number of axes overrides `field` instead.
    """

    def __init__(self, box: BoxLike, T: float, forced: bool = False, **parameters: float) -> None:
        super().__init__(box, **parameters)
        self.T, self.forced = T, forced
        self._flow()  # so that a bad T is refused here, and not at the first step

    def field(self, *time_and_points: Tensor) -> Tensor:
        """Evaluate the right-hand side of the ODE.

        Parameters
        ----------
        *time_and_points : Tensor
            The `(..., d)` points x. A forced system takes the times first, as `field(t, x)`.

        Returns
        -------
        Tensor
            The `(..., d)` velocities.
        """
        *time, points = time_and_points
        return torch.stack(self.formula(*time, *points.unbind(-1)), -1)

    def forward(self, points: Tensor) -> Tensor:
        """Return where `(..., d)` points are after the time T, in the same shape."""
        return self._flow()(points)

    def _flow(self) -> Flow:
        return Flow(self.field, self.T, forced=self.forced)
