"""The cube [-1, 1]^d, which is every box in inner coordinates. A periodic axis has period 2."""

from __future__ import annotations

from torch import Tensor


def wrap(vectors: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """Reduce inner points, or differences of them, to [-1, 1] on the periodic axes."""
    if not periodic:
        return vectors
    vectors = vectors.clone()
    for axis in periodic:
        vectors[..., axis] -= 2 * (vectors[..., axis].detach() / 2).round()
    return vectors


def confine(points: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """The nearest points of the inner cube."""
    return wrap(points, periodic).clamp(-1, 1)


def in_cube(points: Tensor, slack: float = 0.0) -> Tensor:
    """Which wrapped inner points lie in the cube. NaN does not."""
    return points.abs().amax(-1) <= 1 + slack
