"""What seeders and proposers hand back to the search.

A *seeder* looks for orbits from scratch, and a *proposer* makes them from known points. Both are
generators of discoveries, and neither adds to the *pool*, the evenly spaced points found so far.
Only `admission.admit` does. It takes in each discovery before it asks for the next, so a generator
always sees a pool that has its own earlier discoveries.

An *arc* is a piece of true orbit that the search stores, and a *site* is a position on one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..orbits.graph import Arcs
from ..orbits.paths import Paths
from ..recurrent.cycles import Cycles


class NewArcs(NamedTuple):
    """Pieces of true orbit. Those that have a novel point will be stored."""

    #: The points of each arc.
    paths: Paths
    #: For each arc, where it begins and ends, and which older arcs it is joined to.
    arcs: Arcs
    #: The rows of `paths.values` that are far enough from the pool, and from each other, to be
    #: added to it.
    novel: Tensor
    #: Whether each arc runs into its own beginning.
    cyclic: bool = False


class StoredSites(NamedTuple):
    """`(m,)` sites on arcs that are stored already, whose points may be new to the pool."""

    sites: Tensor


class Undecided(NamedTuple):
    """`(m, d)` points of orbits that neither left the box nor settled in the longest run."""

    points: Tensor


class Missing(NamedTuple):
    """A sign that the set has a piece that cannot be found. The user is told the `reason`."""

    reason: str


class SteepCycles(NamedTuple):
    """Cycles of a flow that repel too strongly in one step T, but that a shorter T could follow."""

    #: The true cycles, cut into short segments. Their times are in units of the shorter T.
    cycles: Cycles
    #: The factor by which to shorten T.
    shortening: int


class Sources(NamedTuple):
    """`(m, d)` equilibria, or points of cycles, that repel in all directions.

    The orbits that leave them can only be computed backward in time. See `backward_orbits.py`.
    """

    points: Tensor


Discovery = NewArcs | StoredSites | Undecided | Missing | SteepCycles | Sources
Discoveries = Iterator[Discovery]
