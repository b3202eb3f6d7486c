"""Follow simulated orbits much further, in case they only stayed because they leave slowly."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine
from ..orbits.paths import lifetimes
from .scales import FEW, SEEDER_STARTS
from .state import Search


class Audit(NamedTuple):
    #: The longest time that a escapes orbit took to leave, or 0.
    escapes: int
    #: Where the longest runs that stayed have ended.
    ends: Tensor


def audit(search: Search, longest: int) -> Audit:
    """Follow the k-th of some open ends for a k-th of `longest`.

    One that leaves is not escapes if its twins, a jump away, have quite other lifetimes: then a
    true orbit that stays is about as close.
    """
    f, graph, random, patience = search.f, search.graph, search.random, search.findings.patience
    sites = random.some(search.pool.sites, search.scaled_for_cost(2 * SEEDER_STARTS))
    arcs = graph.arc_of(sites).unique()
    arcs = random.some(arcs[graph.simulated()[arcs]], len(arcs))
    ends = graph.at(graph.arcs.end[arcs])
    steps = (longest // torch.arange(1, len(ends) + 1, device=ends.device)).clamp(min=2 * patience)
    later, stayed, _ = lifetimes(f, ends, steps)
    left = ((stayed < steps) & (stayed >= patience)).nonzero()[:, 0]
    left = left[stayed[left].argsort(descending=True, stable=True)[: 2 * FEW]]
    twins = ends[left].repeat_interleave(FEW, 0)
    twins = confine(twins + f.jump * random.directions(len(twins), f.dim), f.periodic)
    lives = lifetimes(f, twins, 2 * stayed[left].repeat_interleave(FEW))[1].view(-1, FEW)
    escapes = stayed[left][2 * lives.amax(1) < 3 * lives.amin(1).minimum(stayed[left])]
    return Audit(int(escapes.max()) if len(escapes) else 0, later[stayed == steps][:FEW])


def purge(search: Search, patience: int) -> None:
    """Ask for more patience, and take the points of the orbits that lack it out of the pool."""
    graph, pool = search.graph, search.pool
    search.findings.patience, arcs = patience, graph.simulated().nonzero()[:, 0]
    steps = torch.full_like(arcs, patience)
    stayed = lifetimes(search.f, graph.at(graph.arcs.end[arcs]), steps)[1]
    graph.mark_escaping(arcs[stayed < steps])
    kept = ~graph.arcs.escapes[graph.arc_of(pool.sites)]
    pool.keep(pool.sites[kept], pool.points[kept])
