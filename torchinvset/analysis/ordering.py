"""Put the points of an answer in a form and an order that do not depend on the search."""

from __future__ import annotations

import torch
from torch import Tensor

#: Coordinates are compared to this many decimals, so that rounding errors do not decide the order
#: of two points that share a coordinate.
_DECIMALS = 11


def lexicographic_order(points: Tensor) -> Tensor:
    """Return the `(n,)` indices that sort `(n, d)` points by one coordinate after another."""
    order = torch.arange(len(points), device=points.device)
    # The sorts are stable, so the coordinate that is sorted last counts most.
    for column in points.round(decimals=_DECIMALS).T.flip(0):
        order = order[column[order].argsort(stable=True)]
    return order


def on_lower_faces(points: Tensor, periodic: tuple[int, ...], tolerance: float) -> Tensor:
    """Return the `(..., d)` points, with those on a face of a periodic axis put on its lower face.

    The two faces are the same place, and the search may have found a point on either. A point
    counts as on a face if it is within `tolerance` of it.
    """
    points = points.clone()
    for axis in periodic:
        points[..., axis].masked_fill_(points[..., axis].abs() > 1 - tolerance, -1)
    return points
