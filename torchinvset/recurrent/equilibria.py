"""The equilibria of a flow, by Newton's method on the field itself, with no integration."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import confine
from ..evaluation.differences import field_jacobians
from ..evaluation.field import Field
from ..evaluation.inner_map import InnerMap

#: The most entries of Jacobians that are held at a time, which bounds the memory.
_BATCH_ENTRIES = 2**20
#: The steps that a start gets by default.
_STEPS = 32
#: This is subtracted from the diagonal of a scaled Jacobian. It steadies the steps beside a line of
#: equilibria, where the Jacobian is singular.
_RIDGE = 1e-12
#: Solving one d × d system counts as d³ over this, in units of work.
_PRODUCTS_PER_WORK = 2000
#: This is added to an equation's scale, so that dividing by it is safe.
_TINY = 1e-300


def zeros(
    f: InnerMap | Field, starts: Tensor, tolerance: float, steps: int = _STEPS, drag: float = 0.0
) -> tuple[Tensor, Tensor, float]:
    """Run Newton's method on the field from `(n, d)` starts, for at most so many `steps`.

    Returns the equilibria that were reached, with duplicates, the points that are still on their
    way, and the work. A point has arrived when each component of the field, over its largest slope,
    is below `tolerance`. A point that has stopped moving anywhere else is dropped.

    With `drag`, a step is an implicit Euler step along the flow, whose duration grows as the speed
    falls (pseudo-transient continuation). That widens the region from which a sink is found.
    """
    found, unfinished, work = [starts[:0]], [starts[:0]], 0.0
    for points in starts.split(_BATCH_ENTRIES // f.dim**2 + 1):
        for _ in range(steps):
            moved, residuals = _newton_step(f, points, drag)
            work += len(points) * (f.dim**2 + f.dim**3 / _PRODUCTS_PER_WORK)
            done = residuals < tolerance
            found.append(moved[done])
            points = moved[~done & (moved != points).any(1)]
            if not len(points):
                break
        unfinished.append(points)
    return torch.cat(found), torch.cat(unfinished), work


def destinations(f: Field, starts: Tensor, tolerance: float, steps: int) -> Tensor:
    """The `(n, d)` points at which Newton's method ends from each start, be they zeros or not."""
    ends = starts.clone()
    for rows in torch.arange(len(ends), device=ends.device).split(_BATCH_ENTRIES // f.dim**2 + 1):
        for _ in range(steps):
            ends[rows], residuals = _newton_step(f, ends[rows], 0.0)
            if not len(rows := rows[residuals >= tolerance]):
                break
    return ends


def _newton_step(f: InnerMap | Field, points: Tensor, drag: float) -> tuple[Tensor, Tensor]:
    """The `(n, d)` points after one step, and their `(n,)` scaled residuals before it."""
    velocities, slopes = f.velocities(points), field_jacobians(f, points)
    eye = torch.eye(f.dim, dtype=points.dtype, device=points.device)
    # Each equation has its own time scale, so each is divided by its own largest slope.
    scales = slopes.abs().amax(2) + _TINY
    if drag:
        slopes = slopes - drag * velocities.abs().amax(1)[:, None, None] * eye
    velocities, slopes = velocities / scales, slopes / scales[..., None] - _RIDGE * eye
    changes = torch.linalg.solve_ex(slopes, velocities)[0].nan_to_num(0.0, 0.0, 0.0)
    # No step is longer than half the cube's side.
    changes = changes / changes.abs().amax(1, keepdim=True).clamp(min=1)
    return confine(points - changes, f.periodic), velocities.abs().amax(1)
