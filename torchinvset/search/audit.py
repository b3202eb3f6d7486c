"""Follow simulated orbits much further, in case they only stayed because they leave slowly."""

from __future__ import annotations

import torch
from torch import Tensor

from ..box import confine
from ..orbits.paths import lifetimes
from .state import Search

_ENDS, _TWINS = 512, 8  # open ends that are followed, and copies of each one that leaves


def audit(search: Search, longest: int) -> tuple[int, Tensor]:
    """The longest time that a doomed orbit took to leave, or 0; and where the longest runs ended.

    The k-th end is followed for a k-th of `longest`. One that leaves is not doomed if its twins, a
    jump away, have quite other lifetimes: then a true orbit that stays is about as close.
    """
    f, graph, random = search.f, search.graph, search.random
    stretches = graph.stretch_of(random.some(search.pool.sites, _ENDS)).unique()
    ends = graph.at(graph.stretches.end[random.some(stretches[graph.simulated()[stretches]], _ENDS)])
    ranks = torch.arange(1, len(ends) + 1, device=ends.device)
    steps = (longest // ranks).clamp(min=2 * search.findings.patience)
    later, stayed, _ = lifetimes(f, ends, steps)
    left = ((stayed < steps) & (stayed >= search.findings.patience)).nonzero()[:, 0]
    left = left[stayed[left].argsort(descending=True)[: 2 * _TWINS]]
    twins = ends[left].repeat_interleave(_TWINS, 0)
    twins = confine(twins + f.jump * random.directions(len(twins), f.dim), f.periodic)
    lives = lifetimes(f, twins, 2 * stayed[left].repeat_interleave(_TWINS))[1].view(-1, _TWINS)
    doomed = stayed[left][2 * lives.amax(1) < 3 * lives.amin(1).minimum(stayed[left])]
    return int(doomed.max()) if len(doomed) else 0, later[stayed == steps][:_TWINS]


def purge(search: Search, patience: int) -> None:
    """Ask for more patience, and take the points of the orbits that lack it out of the pool."""
    graph, pool = search.graph, search.pool
    search.findings.patience, stretches = patience, graph.simulated().nonzero()[:, 0]
    steps = torch.full_like(stretches, patience)
    graph.doom(stretches[lifetimes(search.f, graph.at(graph.stretches.end[stretches]), steps)[1] < steps])
    kept = ~graph.stretches.doomed[graph.stretch_of(pool.sites)]
    pool.keep(pool.sites[kept], pool.points[kept])
