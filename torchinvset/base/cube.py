"""The cube [-1, 1]^d, which is the user's box in inner coordinates.

Points have the shape `(..., d)`. `periodic` lists the axes that wrap around, with period 2.
"""

from __future__ import annotations

import math

import torch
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
    """Return the point of the cube that is nearest to each point, after wrapping."""
    return wrap(points, periodic).clamp(-1, 1)


def in_cube(points: Tensor, slack: float = 0.0) -> Tensor:
    """Return a mask of the points in the cube, once that is widened by `slack` on each side.

    The points must already be wrapped. A point with a NaN counts as outside.
    """
    return points.abs().amax(-1) <= 1 + slack


def without_seams(points: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """Return the points with each periodic axis bent into a circle, which takes one more axis.

    Short distances stay as they are.
    """
    angles = math.pi * points[..., list(periodic)]
    places = torch.cat([points, angles.cos() / math.pi], -1)
    places[..., list(periodic)] = angles.sin() / math.pi
    return places
