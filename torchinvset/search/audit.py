"""Follow simulated orbits much further, in case they only stayed because they leave slowly."""

from __future__ import annotations

import torch
from torch import Tensor

from ..box import confine
from ..orbits.graph import OPEN
from ..orbits.paths import lifetimes
from .state import Search

_ENDS, _TWINS = 512, 8  # open ends that are followed, and copies of each one that leaves


def audit(search: Search) -> tuple[int, Tensor]:
    """The longest time that a doomed orbit took to leave, or 0; and where the longest runs ended.

    The k-th end is followed for a k-th of the longest simulation. One that leaves is not doomed if
    its twins, a jump away, have quite other lifetimes: then a true orbit that stays is as close.
    """
    f, table, pool = search.f, search.graph.stretches, search.pool
    stretches = search.graph.stretch_of(search.random.some(pool.sites, _ENDS))
    stretches = stretches[(table.destination[stretches] == OPEN) & (table.overrun[stretches] == 0)]
    ends = search.graph.at(table.end[search.random.some(stretches.unique(), _ENDS)])
    ranks = torch.arange(1, len(ends) + 1, device=ends.device)
    steps = (search.longest // ranks).clamp(min=2 * search.findings.patience)
    later, stayed, _ = lifetimes(f, ends, steps)
    left = (stayed < steps).nonzero()[:, 0]
    left = left[stayed[left].argsort(descending=True)[: 2 * _TWINS]]
    twins = ends[left].repeat_interleave(_TWINS, 0)
    twins = confine(twins + f.jump * search.random.directions(len(twins), f.dim), f.periodic)
    lives = lifetimes(f, twins, 2 * stayed[left].repeat_interleave(_TWINS))[1].view(-1, _TWINS)
    doomed = stayed[left][2 * lives.amax(1) < 3 * lives.amin(1)]
    return int(doomed.max()) if len(doomed) else 0, later[stayed == steps][:_TWINS]
