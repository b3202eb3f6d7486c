"""Maps written for NumPy, and numerical derivatives for any map that autograd cannot follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class NumpyMap(nn.Module):
    """A map written for `(n, d)` NumPy arrays. Its gradient comes from central differences."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"NumpyMap needs a function of an (n, d) array, not {function!r}")
        self.function = function

    def forward(self, points: Tensor) -> Tensor:
        return with_gradient(points, self._evaluate, self._jacobians)

    def _evaluate(self, points: Tensor) -> Tensor:
        with np.errstate(all="ignore"):  # NaN and inf just mean that the point has left
            images = self.function(points.detach().cpu().numpy().copy())
        return torch.from_numpy(np.array(images, order="C")).to(points)

    def _jacobians(self, points: Tensor, images: Tensor) -> Tensor:
        # No box is known here, so each axis takes its scale from the points.
        size, spread = points.abs().amax(0), points.amax(0) - points.amin(0)
        eps = torch.finfo(points.dtype).eps
        scale = torch.where(spread > eps**0.5 * size, spread, size.clamp(min=1))
        steps = torch.diag((eps * size.maximum(scale) * scale**2) ** (1 / 3))
        columns = [
            (self._evaluate(points + step) - self._evaluate(points - step)) / (2 * step[axis])
            for axis, step in enumerate(steps)
        ]
        return torch.stack(columns, -1)


def with_gradient(
    points: Tensor,
    evaluate: Callable[[Tensor], Tensor],
    jacobians: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """`evaluate(points)`, whose backward pass uses the `(n, d, d)` `jacobians(points, images)`."""
    return _GivenJacobians.apply(points, evaluate, jacobians)


class _GivenJacobians(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, evaluate: Callable, jacobians: Callable) -> Tensor:
        images = evaluate(points)
        ctx.save_for_backward(points, images)
        ctx.jacobians = jacobians
        return images

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return (gradient[..., None] * ctx.jacobians(*ctx.saved_tensors)).sum(-2), None, None
