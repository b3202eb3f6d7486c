"""Follow simulated orbits much further, in case they only stayed because they leave slowly.

The search stores pieces of true orbit, *arcs*. Many have an *open end*, past which the future is
only known by simulation. Such an arc was accepted because its orbit stayed in the box for a number
of further steps, the search's *patience*. A slow drift can outlast that, and then the arc's points
are not on the invariant set.

`audit` follows a sample of open ends for far longer. If one really escapes, `stages.py` calls
`purge` with a greater patience, which takes the arcs that fail it out of the *pool*, the evenly
spaced points found so far. A *jump* is the tiny defect that is allowed where arcs are joined.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine
from ..orbits.paths import lifetimes
from .state import Search

#: The points of the pool whose arcs are audited. More would catch a smaller region of slow escapes.
_AUDITED_POINTS = 512
#: Every audited orbit is followed for at least this many times the patience that it has passed.
_SHORTEST_RUN = 2
#: Of the audited orbits that left, up to this many of the latest are tested with perturbed copies.
_SUSPECTS = 16
#: Each orbit whose escape is tested gets this many perturbed copies.
_COPIES = 8
#: A copy is followed for this many times as long as its orbit stayed, to see if it stays longer.
_COPY_RUN = 2
#: Lifetimes agree if the longest is less than this many times the shortest.
_AGREEING_RATIO = 1.5
#: The ends of the longest runs that are reported. Only those can have reached a slow attractor.
_REPORTED_ENDS = 8


class Audit(NamedTuple):
    """What an audit has seen."""

    #: The most steps that an orbit took to escape, or 0 if none escaped.
    slowest_escape: int
    #: `(m, d)`: where the longest runs that stayed have ended.
    ends: Tensor


def audit(search: Search, longest: int) -> Audit:
    """Follow some open ends further: the k-th of them for a k-th of `longest` steps.

    So a few are followed very far and many a little way, for not much more than the longest run.
    """
    f, graph, random, patience = search.f, search.graph, search.random, search.findings.patience
    sites = random.some(search.pool.sites, search.scaled_for_cost(_AUDITED_POINTS))
    arcs = graph.arc_of(sites).unique()
    open_arcs = arcs[graph.has_simulated_future()[arcs]]
    starts = graph.at(graph.arcs.end[random.shuffled(open_arcs)])
    ranks = torch.arange(1, len(starts) + 1, device=starts.device)
    steps = (longest // ranks).clamp(min=_SHORTEST_RUN * patience)
    ends, stayed, _ = lifetimes(f, starts, steps)

    left_late = ((stayed < steps) & (stayed >= patience)).nonzero()[:, 0]
    suspects = left_late[stayed[left_late].argsort(descending=True, stable=True)[:_SUSPECTS]]
    escape_times = stayed[suspects][_really_escapes(search, starts[suspects], stayed[suspects])]
    slowest = int(escape_times.max()) if len(escape_times) else 0
    return Audit(slowest, ends[stayed == steps][:_REPORTED_ENDS])


def purge(search: Search, patience: int) -> None:
    """Raise the search's patience, and take the arcs that do not last so long out of the pool."""
    graph, pool = search.graph, search.pool
    search.findings.patience = patience
    arcs = graph.has_simulated_future().nonzero()[:, 0]
    steps = torch.full_like(arcs, patience)
    stayed = lifetimes(search.f, graph.at(graph.arcs.end[arcs]), steps)[1]
    graph.mark_escaping(arcs[stayed < steps])
    kept = ~graph.arcs.escapes[graph.arc_of(pool.sites)]
    pool.keep(pool.sites[kept], pool.points[kept])


def _really_escapes(search: Search, starts: Tensor, stayed: Tensor) -> Tensor:
    """Return `(m,)` flags for the starts whose perturbed copies leave at about the same time.

    Each start's own orbit has left after `stayed` steps. If copies a jump away have quite other
    lifetimes, as they do beside a chaotic saddle, then a true orbit that stays is about as close.
    """
    f = search.f
    copies = starts.repeat_interleave(_COPIES, 0)
    copies = confine(copies + f.jump * search.random.directions(len(copies), f.dim), f.periodic)
    steps = _COPY_RUN * stayed.repeat_interleave(_COPIES)
    copies_stayed = lifetimes(f, copies, steps)[1].view(-1, _COPIES)
    shortest = copies_stayed.amin(1).minimum(stayed)
    return copies_stayed.amax(1) < _AGREEING_RATIO * shortest.double()
