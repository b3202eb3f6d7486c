"""Tie given orbits into the orbit graph, so that their middles get a past and a future.

The search accepts a point only if it lies on an *arc*: a stored piece of true orbit that comes
from a known orbit, and runs into one or goes on by simulation. An orbit that merely stays in the
box for a while is not enough. Such orbits come from the seeder `seeders.connections`, and from
checkpoints of the first format version. Each is cut where it comes near known points, and solved
again with their past and future attached. A *site* is a position on an arc.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..orbits.paths import Paths
from . import departures
from .connections import joined
from .discoveries import Discoveries
from .pool import Pool
from .state import Search


def rejoined(search: Search, orbits: Tensor, anchors: Pool) -> Discoveries:
    """Yield arcs along the `(m, L, d)` orbits, cut where each half comes nearest the `anchors`."""
    graph, length = search.graph, orbits.shape[1]
    middle = length // 2
    distances, nearest = anchors.nearest(orbits.flatten(0, 1))
    distances, nearest = distances.view(orbits.shape[:2]), nearest.view(orbits.shape[:2])
    # All times within a resolution count as equally near, and the outermost of them wins.
    distances = distances.clamp(min=anchors.resolution)
    start = distances[:, :middle].argmin(1)
    stop = length - 1 - distances[:, middle + 1 :].flip(1).argmin(1)
    origins = anchors.sites[nearest.gather(1, start[:, None])[:, 0]]
    destinations = anchors.sites[nearest.gather(1, stop[:, None])[:, 0]]

    # Where simulation continues the known orbit, it can continue the new one from its middle too.
    simulable = graph.has_simulated_future()[graph.arc_of(destinations)]
    routes = Paths.of(orbits).cut(start, torch.where(simulable, middle + 1, stop) - start)
    if simulable.any():
        yield from departures.aimed(search, origins[simulable], routes[simulable])
    if (pinned := ~simulable).any():
        yield from joined(search, origins[pinned], routes[pinned], destinations[pinned])
