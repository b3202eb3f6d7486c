"""The numbers in `PeriodicPoints.cycle`, which say which points belong to one cycle."""

from __future__ import annotations

import torch
from torch import Tensor

#: The number of a point whose cycle cannot be told from the stored data.
UNKNOWN = -1


def by_first_appearance(labels: Tensor) -> Tensor:
    """Renumber `(m,)` labels from 0, in the order in which they first appear. `UNKNOWN` stays."""
    known = labels != UNKNOWN
    distinct, groups = labels[known].unique(return_inverse=True)
    rows = torch.arange(len(groups), device=labels.device)
    firsts = torch.full_like(distinct, len(rows)).scatter_reduce_(0, groups, rows, "amin")
    return labels.masked_scatter(known, firsts.argsort().argsort()[groups])


def inferred(periods: Tensor, multipliers: Tensor, isolated: Tensor) -> Tensor:
    """Return the `(m,)` cycle numbers of a result that was stored without them.

    The points of a cycle share their period p and their multipliers. So if exactly p points share
    them, they are one cycle. If more do, as where a symmetry maps one cycle to another, their
    number is `UNKNOWN`. A fixed point, and a sample of a continuum, each get a number of their own.
    """
    device, periods = periods.device, periods.cpu()
    rows = torch.arange(len(periods), device="cpu")
    labels = rows.where((periods == 1) | ~isolated.cpu(), UNKNOWN)
    values = torch.view_as_real(multipliers.detach().to("cpu", torch.complex128)).flatten(1)
    # Multipliers that were computed from each point anew agree only after rounding.
    for dtype in (torch.float64, torch.float32):
        left = rows[labels == UNKNOWN]
        if not len(left):
            break
        keys = torch.cat([periods[left, None].to(dtype), values[left].to(dtype).nan_to_num()], 1)
        _, groups, sizes = keys.unique(dim=0, return_inverse=True, return_counts=True)
        firsts = torch.full_like(sizes, len(rows)).scatter_reduce_(0, groups, left, "amin")
        labels[left] = firsts[groups].where(sizes[groups] == periods[left], UNKNOWN)
    return by_first_appearance(labels).to(device)
