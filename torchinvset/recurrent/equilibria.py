"""The zeros of a flow's field, by Newton's method on the field itself."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import confine
from ..evaluation.differences import field_jacobians
from ..evaluation.field import Field
from ..evaluation.inner_map import InnerMap

_ENTRIES = 2**20  # of Jacobians at a time


def zeros(
    f: InnerMap | Field, starts: Tensor, tolerance: float, steps: int = 32, drag: float = 0.0
) -> tuple[Tensor, Tensor, float]:
    """The equilibria that the starts lead to, the points that are still on their way, and the work.

    With `drag`, the steps follow the flow until they are near, which widens a sink's basin.
    """
    found, left, work = [starts[:0]], [starts[:0]], 0.0
    eye = torch.eye(f.dim, dtype=starts.dtype, device=starts.device)
    for points in starts.split(_ENTRIES // f.dim**2 + 1):
        for _ in range(steps):
            velocities, slopes = f.velocities(points), field_jacobians(f, points)
            scales = slopes.abs().amax(2) + 1e-300
            if drag:
                slopes = slopes - drag * velocities.abs().amax(1)[:, None, None] * eye
            # Each equation has its own time scale. The ridge steadies a line of equilibria.
            velocities, slopes = velocities / scales, slopes / scales[..., None] - 1e-12 * eye
            changes = torch.linalg.solve_ex(slopes, velocities)[0].nan_to_num(0.0, 0.0, 0.0)
            moved = confine(points - changes / changes.abs().amax(1, True).clamp(min=1), f.periodic)
            work += len(points) * (f.dim**2 + f.dim**3 / 2000)
            done = velocities.abs().amax(1) < tolerance
            found.append(moved[done])
            if not len(points := moved[~done & (moved != points).any(1)]):
                break
        left.append(points)
    return torch.cat(found), torch.cat(left), work
