"""Put the points of an answer in a form and an order that do not depend on the search."""

from __future__ import annotations

import torch
from torch import Tensor


def in_reading_order(points: Tensor) -> Tensor:
    """The rows by their first coordinate, then their second, …, whatever their rounding."""
    order = torch.arange(len(points), device=points.device)
    for column in points.round(decimals=11).T.flip(0):
        order = order[column[order].argsort(stable=True)]
    return order


def on_lower_faces(points: Tensor, periodic: tuple[int, ...], tolerance: float) -> Tensor:
    """Of the two faces of a periodic axis, the lower stands for both."""
    points = points.clone()
    for axis in periodic:
        points[..., axis].masked_fill_(points[..., axis].abs() > 1 - tolerance, -1)
    return points
