"""The zeros of a flow's field, for flows whose time-T map is too stiff or too costly to solve."""

from __future__ import annotations

import torch
from torch import Tensor

from ..box import confine
from ..dynamics.inner import InnerMap

_STEPS = 32
_ENTRIES = 2**20  # of Jacobians at a time


def zeros(f: InnerMap, starts: Tensor) -> Tensor:
    """The equilibria that Newton's method reaches from the starts."""
    found, eye = [starts[:0]], torch.eye(f.dim, dtype=starts.dtype, device=starts.device)
    for points in starts.split(_ENTRIES // f.dim**2 + 1):
        for _ in range(_STEPS):
            velocities, slopes = f.velocities(points), jacobians(f, points)
            # Each equation has its own time scale. The ridge steadies a line of equilibria.
            scales = slopes.abs().amax(2) + 1e-300
            velocities, slopes = velocities / scales, slopes / scales[..., None] - 1e-12 * eye
            changes = torch.linalg.solve_ex(slopes, velocities)[0].nan_to_num(0.0, 0.0, 0.0)
            moved = confine(points - changes / changes.abs().amax(1, True).clamp(min=1), f.periodic)
            f.effort.solving += len(points) * (f.dim**2 + f.dim**3 / 2000)
            done = velocities.abs().amax(1) < f.tolerance
            found.append(moved[done])
            if not len(points := moved[~done & (moved != points).any(1)]):
                break
    return torch.cat(found)


def jacobians(f: InnerMap, points: Tensor) -> Tensor:
    """The field's `(n, d, d)` Jacobians, per T, by differences toward the middle of the cube."""
    steps = -torch.full_like(points, f.frame.rounding**0.5).copysign(points)
    moved = f.velocities((points[:, None] + steps.diag_embed()).flatten(0, 1))
    changes = moved.view(-1, f.dim, f.dim) - f.velocities(points)[:, None]
    return (changes / steps[..., None]).mT
