"""Bisection between two fates, toward the saddles whose stable manifolds keep them apart."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..orbits.paths import Paths, simulated
from .scales import FEW, FIRST_RESOLUTION
from .state import Search


def edge_orbits(search: Search, starts: Tensor, ends: Tensor, steps: int) -> Paths:
    """From each segment along which the fate changes, an orbit that is slow to take a side.

    Such an orbit lingers near an edge state (Skufca, Yorke and Eckhardt, 2006).
    """
    f, found = search.f, [starts[:0]]
    shares = torch.linspace(0, 1, FEW, dtype=starts.dtype, device=starts.device)[:, None]
    for round_ in range(FEW):
        points = starts[:, None] + shares * (ends - starts)[:, None]
        fates = _fates(simulated(f, points.flatten(0, 1), steps)[0], steps).view(
            len(points), FEW, -1
        )
        changes = wrap(fates.diff(dim=1), f.periodic).norm(dim=2)
        largest, where = changes.max(1)
        # In chaos all fates differ a little. Once they agree, all the orbits are on the edge.
        parted = largest > (2 * changes.median(1).values).clamp(min=FIRST_RESOLUTION)
        starts, ends = (
            points[torch.arange(len(points), device=where.device), where + k] for k in (0, 1)
        )
        found.append(starts[(~parted & (round_ > 0)) | (round_ == FEW - 1)])
        if not len(starts := starts[parted]):
            break
        ends = ends[parted]
    return simulated(f, torch.cat(found), steps)[0]


def _fates(paths: Paths, steps: int) -> Tensor:
    """The mean of the last quarter of each orbit or the point that it left from, and when."""
    stayed = paths.counts > steps
    fates = paths.tails
    orbits = paths[stayed].values.view(-1, steps + 1, fates.shape[1])
    fates[stayed] = orbits[:, -steps // 4 :].mean(1)
    return torch.cat([fates, paths.counts[:, None].double().log()], 1)
