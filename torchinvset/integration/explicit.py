"""Dormand and Prince's eighth-order Runge-Kutta method, for fields that are not stiff."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

STABLE = 5.0  # step × the field's fastest rate; the method's limit is about 6

Velocity = Callable[[Tensor, Tensor], Tensor]


def runge_kutta(
    velocity: Velocity, x: Tensor, t: Tensor, h: Tensor
) -> tuple[Tensor, list[Tensor], Tensor, list[Tensor]]:
    """The next point, two error estimates, an Euler step, and the better of the stages' points."""
    coupling, nodes, weights, estimators = _tableau()
    stages: list[Tensor] = []
    increments: list[Tensor] = []
    for row, node in zip(coupling, nodes, strict=True):
        stages.append(combined(x, row, increments))
        increments.append(h * velocity((t + node * h)[:, 0], stages[-1].clone()))
    errors = [combined(None, row, increments) for row in estimators]
    return combined(x, weights, increments), errors, increments[0], stages[4:]


def error_ratio(errors: list[Tensor], allowed: Tensor) -> Tensor:
    """Hairer's blend of the fifth- and third-order estimates. A step passes at 1 or less."""
    fifth, third = (squared_length((error / allowed).double()) for error in errors)
    return (fifth / (fifth + 0.01 * third + 1e-300).sqrt()).nan_to_num(torch.inf)


def combined(start: Tensor | None, weights: list[float], terms: list[Tensor]) -> Tensor:
    """A weighted sum. The `start` is added last, to lose fewer digits."""
    total = None
    for weight, term in zip(weights, terms, strict=False):
        if weight:
            total = weight * term if total is None else total.add(term, alpha=weight)
    first, *rest = (part for part in (start, total) if part is not None)
    return first + rest[0] if rest else first


def squared_length(vectors: Tensor) -> Tensor:
    return (vectors * vectors) @ vectors.new_ones(vectors.shape[1], 1)  # faster than a short sum


@cache
def _tableau() -> tuple[list, list, list, list]:
    from scipy.integrate import DOP853

    estimators = np.stack([DOP853.E5[:-1], DOP853.E3[:-1]])
    return DOP853.A.tolist(), DOP853.C.tolist(), DOP853.B.tolist(), estimators.tolist()
