"""Which seeders run, when, and in what order.

A *seeder* looks for orbits from scratch, so it can find a piece of the set that no known point
leads to. The seeders themselves are in `seeders.py`. To add one, write it there, enter it in
`SEEDERS` with the systems that it applies to, and name it in the rounds that should run it.

The stages of the search call the functions at the end of this file. Each makes a `Region`, a cloud
of points to start from, and runs one *round* of seeders on it. The cloud usually comes from the
*outline*, which is a box covering of the set or a rough cloud near it. The *pool* holds the evenly
spaced points found so far. A *recurrent* orbit is a fixed point, a cycle, or a long stationary
orbit. A *source* repels in all directions, and a *steep* cycle is one that repels too strongly in
one step T to be solved in whole steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..base.cube import confine
from ..evaluation.strided import Strided
from ..orbits.transitions import Transitions
from . import centre_orbits, seeders, sliding_orbits
from .backward_orbits import source_points
from .discoveries import Discoveries
from .outline import Outline, stride_of
from .region import Region
from .state import Search

#: The most hints that are used, unless more points than that were asked for. It bounds the cost of
#: the transitions between them.
_MOST_HINTS = 30_000

Condition = Callable[[Search, Region], bool]


class Seeder(NamedTuple):
    """A seeder, and the systems and states of the search that it applies to."""

    run: Callable[[Search, Region], Discoveries]
    #: It runs only if all of these hold when its turn comes.
    conditions: tuple[Condition, ...] = ()


def _is_flow(search: Search, region: Region) -> bool:
    return search.f.continuous


def _jumps(search: Search, region: Region) -> bool:
    return bool(search.f.continuous and search.f.ode and search.f.ode.settings)


def _has_jacobians(search: Search, region: Region) -> bool:
    return search.f.dense


def _has_covering(search: Search, region: Region) -> bool:
    return region.is_covering


def _has_no_covering(search: Search, region: Region) -> bool:
    return not region.is_covering


def _knows_no_steep_cycle(search: Search, region: Region) -> bool:
    return not search.steep


def _knows_no_source(search: Search, region: Region) -> bool:
    return not len(source_points(search).equilibria)


def _knows_no_source_cycle(search: Search, region: Region) -> bool:
    return not len(source_points(search).on_cycles)


SEEDERS = {
    "cycles of centres": Seeder(centre_orbits.closed_orbits, (centre_orbits.may_have_centres,)),
    "tori": Seeder(centre_orbits.tori, (centre_orbits.may_have_centres,)),
    "check of tori": Seeder(centre_orbits.check_tori, (centre_orbits.may_have_centres,)),
    "random starts": Seeder(seeders.from_random_starts, (_has_no_covering,)),
    "fixed points and attractors": Seeder(seeders.fixed_points_and_attractors),
    "checked fixed points": Seeder(seeders.checked_fixed_points),
    "cycles": Seeder(seeders.cycles_along_walks),
    "stationary orbits": Seeder(seeders.stationary_along_walks),
    "connections": Seeder(seeders.connections),
    "repelling cycles": Seeder(seeders.cycles_by_time_reversal, (_is_flow, _has_jacobians)),
    "basin edges": Seeder(seeders.edges_around_sinks, (_is_flow, _has_jacobians)),
    "between attractors": Seeder(seeders.between_separate_attractors),
    "steep cycles": Seeder(
        seeders.steep_cycles_in_cells,
        (_is_flow, _has_jacobians, _has_covering, _knows_no_steep_cycle),
    ),
    "fed by cycles": Seeder(
        seeders.holes_fed_by_cycles, (_is_flow, _has_covering, _knows_no_source_cycle)
    ),
    "fed by sources": Seeder(
        seeders.holes_fed_by_sources, (_is_flow, _has_covering, _knows_no_source)
    ),
    "on surfaces": Seeder(sliding_orbits.equilibria_on_surfaces, (_jumps,)),
    "fed by surfaces": Seeder(sliding_orbits.fed_by_surfaces, (_jumps,)),
}

#: With an empty pool, there is nothing yet to connect.
FIRST_ROUND = (
    "on surfaces",
    "cycles of centres",
    "random starts",
    "fixed points and attractors",
    "checked fixed points",
    "cycles",
    "tori",
)
#: Orbits that are their own past and future, and so need no other orbit.
RECURRENT_ROUND = ("fixed points and attractors", "cycles", "stationary orbits")
#: "fed by cycles" takes a hole for one that forward orbits cannot fill. So it comes before the
#: seeders that find new recurrent orbits, around which no forward orbit has been tried yet.
QUICK_ROUND = ("fed by cycles", "cycles", "stationary orbits", "connections")
#: Every seeder, for the probes that end a search. "fed by cycles" is first for the same reason.
THOROUGH_ROUND = (
    "fed by cycles",
    "random starts",
    *RECURRENT_ROUND,
    "checked fixed points",
    "repelling cycles",
    "basin edges",
    "steep cycles",
    "between attractors",
    "connections",
    "fed by sources",
    "fed by surfaces",
    "check of tori",
)


def run_round(search: Search, region: Region, names: tuple[str, ...]) -> Discoveries:
    """Yield the discoveries of the named seeders that apply, one seeder after another."""
    for name in names:
        seeder = SEEDERS[name]
        if all(holds(search, region) for holds in seeder.conditions):
            yield from seeder.run(search, region)


def first_orbits(search: Search, outline: Outline) -> Discoveries:
    """Seek the first recurrent orbits, all over the outline."""
    region = Region(outline.whole, is_covering=outline.is_covering)
    return run_round(search, region, FIRST_ROUND)


def missed_pieces(search: Search, outline: Outline, thorough: bool) -> Discoveries:
    """Seek recurrent orbits away from the pool, and connections through the pool's gaps.

    A `thorough` round runs every seeder, and first refines the covering's unexplored cells.
    """
    whole = outline.whole()
    unexplored = partial(outline.apart_from_pool, zoom=thorough) if outline.is_covering else None
    region = Region(lambda: whole, unexplored, outline.is_covering)
    return run_round(search, region, THOROUGH_ROUND if thorough else QUICK_ROUND)


def missed_connections(search: Search, outline: Outline) -> Discoveries:
    """Seek only connections through the pool's gaps, which costs far less."""
    return run_round(search, Region(outline.whole), ("connections",))


def near_hints(search: Search, points: Tensor) -> Discoveries:
    """Seek orbits near `(n, d)` points that are thought to be on the set."""
    points = confine(search.random.some(points, max(_MOST_HINTS, search.n)), search.f.periodic)
    region = Region(lambda: Transitions(Strided(search.f), points, 0.0, search.neighbors))
    return run_round(search, region, (*RECURRENT_ROUND, "connections"))


def recurrent_in_cells(search: Search, centres: Tensor, width: float) -> Discoveries:
    """Seek recurrent orbits in the cells of this width that have these `(n, d)` centres."""
    strided = Strided(search.f, stride_of(search.f))
    region = Region(lambda: Transitions(strided, centres, width, search.neighbors))
    return run_round(search, region, (*RECURRENT_ROUND, "checked fixed points"))
