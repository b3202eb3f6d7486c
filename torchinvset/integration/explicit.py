"""Dormand and Prince's eighth-order Runge-Kutta method (DOP853), for fields that are not stiff.

The coefficients come from SciPy. The step is written here for tensors, so that each trajectory of a
batch can have its own time and step size, and so that the step can be traced into a kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

#: The largest product of the step size and the field's fastest rate that counts as stable. The
#: method's own limit is about 6.
STABILITY_LIMIT = 5.0
#: The stages before this one are too inaccurate to show where a trajectory goes within a step.
_FIRST_ACCURATE_STAGE = 4

#: A field: it takes `(n,)` times and `(n, d)` points to `(n, d)` velocities.
Velocity = Callable[[Tensor, Tensor], Tensor]


def runge_kutta(
    velocity: Velocity, x: Tensor, t: Tensor, h: Tensor
) -> tuple[Tensor, list[Tensor], Tensor, list[Tensor]]:
    """Take one step of the `(n, 1)` sizes h from the `(n, d)` points x at the `(n, 1)` times t.

    Returns the next points, their error estimates of fifth and third order, the change that an
    Euler step would make, and the points of the more accurate stages. Each tensor is `(n, d)`.
    """
    coupling, nodes, weights, estimators = _tableau()
    stages: list[Tensor] = []
    increments: list[Tensor] = []
    for row, node in zip(coupling, nodes, strict=True):
        stages.append(weighted_sum(x, row, increments))
        # The field gets a copy, since it may overwrite its argument.
        increments.append(h * velocity((t + node * h)[:, 0], stages[-1].clone()))
    errors = [weighted_sum(None, row, increments) for row in estimators]
    return (
        weighted_sum(x, weights, increments),
        errors,
        increments[0],
        stages[_FIRST_ACCURATE_STAGE:],
    )


def stage_shares() -> list[float]:
    """The shares of a step at which the stages lie that `runge_kutta` returns."""
    return _tableau()[1][_FIRST_ACCURATE_STAGE:]


def error_ratio(errors: list[Tensor], allowed: Tensor) -> Tensor:
    """The `(n, 1)` errors as multiples of those `allowed`, so that a step passes at 1 or less.

    This is Hairer's blend of the fifth- and third-order estimates. The tiny term avoids 0 / 0.
    """
    fifth, third = (squared_length((error / allowed).double()) for error in errors)
    return (fifth / (fifth + 0.01 * third + 1e-300).sqrt()).nan_to_num(torch.inf)


def weighted_sum(start: Tensor | None, weights: list[float], terms: list[Tensor]) -> Tensor:
    """`start` plus the weighted sum of the terms. The start is added last, to lose fewer digits.

    Weights beyond the last term are ignored, so a whole row of the tableau may be passed.
    """
    total = None
    for weight, term in zip(weights, terms, strict=False):
        if weight:
            total = weight * term if total is None else total.add(term, alpha=weight)
    if total is None:
        assert start is not None
        return start
    return total if start is None else start + total


def squared_length(vectors: Tensor) -> Tensor:
    """The `(n, 1)` squared lengths of `(n, d)` vectors."""
    # A matrix product is faster than a sum over a short axis.
    return (vectors * vectors) @ vectors.new_ones(vectors.shape[1], 1)


@cache
def _tableau() -> tuple[list, list, list, list]:
    """The Butcher tableau A, c and b, and the weights of the two error estimates.

    SciPy is imported on first use, which keeps the import of this package fast.
    """
    from scipy.integrate import DOP853

    estimators = np.stack([DOP853.E5[:-1], DOP853.E3[:-1]])
    return DOP853.A.tolist(), DOP853.C.tolist(), DOP853.B.tolist(), estimators.tolist()
