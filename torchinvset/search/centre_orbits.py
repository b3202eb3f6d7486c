"""The orbits around the centres of a conservative system, as seeders and as a proposer.

Around a centre that also has an unstable direction, closed orbits and tori are so unstable that no
random start leads to them. But the centre tells where they are. `closed_orbits` follows each of its
families of cycles out to the level of the constraint. `tori` solves orbits for random combinations
of its amplitudes, and `vary_amplitudes` fills the gaps between those. `check_tori` says so if some
combination is still far from the *pool*, the evenly spaced points found so far.

Centres are sought only if there is a constraint, or if the search has met a fixed point that is
both neutral and unstable. So a dissipative system pays nothing.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..recurrent import shooting
from ..recurrent.centre_manifold import CentreManifold
from ..recurrent.centres import Centre, centres
from ..recurrent.lyapunov_families import follow_family
from ..recurrent.stationarity import SAMPLES, is_stationary_orbit
from . import cycle_arcs
from .discoveries import Discoveries, Discovery, Missing, Undecided
from .region import Region
from .state import Search
from .stationary_orbits import FIRST_TEST_STEPS, solved_arcs

#: The combinations of amplitudes that a seeder tries at each centre.
_COMBINATIONS = 512
#: The orbits that are solved at a time. They fill a kernel's lanes, and more would overlap.
_ORBITS_AT_ONCE = 16
#: The steps of an orbit that are offered to the pool, if it need not be tested for drift.
_OFFERED_STEPS = 96
#: The e-folding times at each end of an orbit in which its distance from the manifold dies away.
_LOOSE_EFOLDINGS = 16
#: A centre manifold is not solved if a direction across it takes more steps than this to grow or
#: decay by e. The loose ends would then be thousands of steps long.
_SLOWEST_EFOLDING = 64
#: An orbit that fails the test for drift is tested once more, at this many times the length.
_LONGER = 4
#: A point of a centre manifold is missing if it is this many times `search.gap` from the pool.
_MISSING_GAPS = 2


class _Centres:
    """The centres of a system, and their manifolds. Each is computed when it is first needed."""

    def __init__(self, f: InnerMap) -> None:
        self._f, self.all = f, centres(f)
        # With one frequency, a flow's centre manifold has only cycles.
        fewest = 2 if f.continuous else 1
        #: Those that are surrounded by tori which no simulation can follow.
        self.with_tori = [
            each for each in self.all if len(each.frequencies) >= fewest and (each.rates > 0).any()
        ]

    @cached_property
    def manifolds(self) -> list[CentreManifold]:
        return [CentreManifold(self._f, each) for each in self.with_tori if not _is_slow(each)]


#: The centres for each search. They follow from its system alone, so no checkpoint holds them.
_CENTRES: WeakKeyDictionary[Search, _Centres] = WeakKeyDictionary()


def may_have_centres(search: Search, region: Region | None = None) -> bool:
    """Return whether the system shows a sign of centres that the other seeders cannot serve."""
    graph = search.graph
    if not search.f.dense:
        return False
    if search.f.level:
        return True
    if not graph.arcs.neutral.any():
        return False
    return bool(_is_neutral_and_unstable(search, graph.fixed_points()).any())


def closed_orbits(search: Search, region: Region) -> Discoveries:
    """Follow each family of cycles from each of a flow's centres to the constraint's level."""
    f = search.f
    if not (f.level and f.continuous):
        return
    for centre in _centres_of(search).all:
        for mode in range(len(centre.frequencies)):
            guesses, lost = follow_family(f, f.level, centre, mode)
            cycles, true = shooting.close(f, guesses, shooting.STEPS_FROM_AFAR, free_period=True)
            yield from cycle_arcs.novel_cycles(search, cycles[true])
            # With several conserved quantities, a family need not meet the level at all.
            if f.level.count == 1 and (lost or not true.all()):
                yield Missing(f"a family of cycles around {centre.place(f)} could not be followed")


def tori(search: Search, region: Region) -> Discoveries:
    """Solve orbits for random combinations of the amplitudes of each centre."""
    for manifold in _centres_of(search).manifolds:
        yield from _orbits_in_gaps(search, manifold, _combinations(search, manifold))


def check_tori(search: Search, region: Region) -> Discoveries:
    """Do as `tori` does, and report a centre if one of its combinations stays far from the pool."""
    known = _centres_of(search)
    unsolved = [centre for centre in known.with_tori if _is_slow(centre)]
    for manifold in known.manifolds:
        lost = yield from _orbits_in_gaps(search, manifold, _combinations(search, manifold))
        if len(search.pool.vacant(lost, _MISSING_GAPS * search.gap)):
            unsolved.append(manifold.centre)
    for centre in unsolved:
        yield Missing(f"some of the tori around {centre.place(search.f)} could not be solved")


def vary_amplitudes(search: Search, starts: Tensor) -> Discoveries:
    """Solve orbits on the centre manifolds near those of the `(m, d)` starts that are in gaps."""
    for manifold in _centres_of(search).manifolds:
        points = search.random.shuffled(manifold.nearest(starts))
        yield from _orbits_in_gaps(search, manifold, points)


def is_among_tori(search: Search, sites: Tensor) -> Tensor:
    """Return `(m,)` flags for the sites that may lie on one of the centre manifolds."""
    if may_have_centres(search) and _centres_of(search).manifolds:
        return _is_neutral_and_unstable(search, sites)
    return torch.zeros_like(sites, dtype=torch.bool)


def _centres_of(search: Search) -> _Centres:
    if search not in _CENTRES:
        _CENTRES[search] = _Centres(search.f)
    return _CENTRES[search]


def _is_slow(centre: Centre) -> bool:
    return float(centre.rates.abs().min()) * _SLOWEST_EFOLDING < 1


def _is_neutral_and_unstable(search: Search, sites: Tensor) -> Tensor:
    graph = search.graph
    return graph.arcs.neutral[graph.arc_of(sites)] & (graph.efolding(sites)[:, 0] > 0)


def _combinations(search: Search, manifold: CentreManifold) -> Tensor:
    """Return `(m, d)` random points near the manifold, the farthest from the pool first."""
    points = manifold.scattered(_COMBINATIONS, search.random)
    return points[search.pool.nearest(points)[0].argsort(descending=True, stable=True)]


def _orbits_in_gaps(
    search: Search, manifold: CentreManifold, points: Tensor
) -> Generator[Discovery, None, Tensor]:
    """Yield orbits through those of the `(m, d)` points that are in gaps, within one budget.

    Returns the points for which Newton's method has failed.
    """
    lost, work_limit = [points[:0]], search.work + search.attempt_budget
    while search.work < work_limit:
        points = points[search.pool.vacant(points, search.gap)]
        if not len(points):
            break
        some, points = points[:_ORBITS_AT_ONCE], points[_ORBITS_AT_ONCE:]
        lost.append((yield from _orbits_through(search, manifold, some)))
    return torch.cat(lost)


def _orbits_through(
    search: Search, manifold: CentreManifold, points: Tensor
) -> Generator[Discovery, None, Tensor]:
    """Yield the orbits through `(m, d)` points that stay in the box, and return the lost points.

    Unless the manifold is enclosed in the box, an orbit must be long enough to show that it does
    not drift.
    """
    f, margin = search.f, search.graph.margin
    end = max(margin, math.ceil(_LOOSE_EFOLDINGS * manifold.efolding))
    orbits, true, failed = manifold.through(points, end, _OFFERED_STEPS + end)
    lost, points, orbits = [points[failed]], points[true], orbits[true]

    def as_arcs(found: Tensor) -> Discoveries:
        if len(found):
            kept = found[:, end - margin : found.shape[1] - end + margin]
            yield solved_arcs(search, kept, neutral=True)

    if manifold.is_enclosed:
        yield from as_arcs(orbits)
        return lost[0]
    for steps in FIRST_TEST_STEPS, _LONGER * FIRST_TEST_STEPS:
        if not len(points):
            break
        orbits, true, failed = manifold.prolonged(orbits, steps + 2 * end)
        lost.append(points[failed])
        points, orbits = points[true], orbits[true]
        if not len(points):
            break
        times = end + search.random.order(steps)[:SAMPLES].sort().values
        stationary = is_stationary_orbit(f, orbits[:, times], steps, search.random)
        yield from as_arcs(orbits[stationary])
        undecided = (~stationary).nonzero()[:, 0]
        undecided = undecided[search.pool.vacant(points[undecided], search.gap)]
        points, orbits = points[undecided], orbits[undecided]
    yield Undecided(points)
    return torch.cat(lost)
