"""Maps written for NumPy, and numerical derivatives for any map that autograd cannot follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class NumpyMap(nn.Module):
    """A map that is written for batches of points in NumPy.

    The function runs on the CPU and is not compiled. Its gradient comes from central differences.
    For a function of a single point, use `PointMap`.

    Parameters
    ----------
    function : callable
        Takes an `(n, d)` NumPy array to the `(n, d)` array of images. It gets a copy, which it may
        overwrite. An image with NaN or inf counts as having left the box, so NumPy's floating-point
        warnings are turned off.

    Raises
    ------
    TypeError
        If `function` is not callable.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> logistic = tis.NumpyMap(lambda x: 4 * x * (1 - x))
    >>> logistic(torch.tensor([[0.25], [0.5]])).tolist()
    [[0.75], [1.0]]
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"NumpyMap needs a function of an (n, d) array, not {function!r}")
        self.function = function

    def forward(self, points: Tensor) -> Tensor:
        """Apply the function to a batch of points. Calling the map calls this method.

        Parameters
        ----------
        points : Tensor, shape (n, d)
            The points to map.

        Returns
        -------
        Tensor, shape (n, d)
            The images, with the dtype and the device of the points.
        """
        return with_gradient(points, self._evaluate, self._jacobians)

    def _evaluate(self, points: Tensor) -> Tensor:
        with np.errstate(all="ignore"):  # NaN and inf just mean that the point has left
            images = self.function(points.detach().cpu().numpy().copy())
        return torch.from_numpy(np.array(images, order="C")).to(points)

    def _jacobians(self, points: Tensor, images: Tensor) -> Tensor:
        """The `(n, d, d)` Jacobians, by central differences."""
        # No box is known here, so each axis takes its scale from the spread of the points, or from
        # their size if they hardly spread.
        size, spread = points.abs().amax(0), points.amax(0) - points.amin(0)
        eps = torch.finfo(points.dtype).eps
        scale = torch.where(spread > eps**0.5 * size, spread, size.clamp(min=1))
        # This step balances the rounding error, eps·size / step, against the error of the formula,
        # which grows with (step / scale)².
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
    """The autograd function behind `with_gradient`. It has no second derivative."""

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
