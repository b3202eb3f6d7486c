"""The search from nothing to a full pool, as a list of stages that can resume from any one."""

from __future__ import annotations

import math
from collections.abc import Iterator

from torch import Tensor

from . import growth, roots
from .audit import audit, purge
from .scouts import Scout, rejoined
from .state import FIRST_RESOLUTION, Search

_PROBES = 6  # in a row that all find a new piece, before the search gives up
_NEW_PIECE = 6  # resolutions: about twice the spacing of the final cloud

Progress = Iterator[str | None]


def pool_size(search: Search) -> int:
    """The choice of n points is only as even as the pool is dense. A small surplus is cheap."""
    surplus = 0 if search.f.integrates else min(2 * search.n, 50_000)
    return max(4 * search.n + surplus, 3000)


def explore(search: Search, hints: Tensor | None = None, orbits: Tensor | None = None) -> Progress:
    """Fill the pool with several times n points that cover the whole set.

    `hints` are points, and `orbits` `(B, L, d)` true orbits, that are thought to lie on it. Yields
    whenever the search is whole: with a name at the end of a stage, and else with None.
    """
    scout, size = Scout(search), pool_size(search)
    stages = [
        ("seed", lambda: seed(search, scout, hints)),
        ("outline", lambda: growth.refine(search, growth.OUTLINE)),
        ("audit", lambda: _audit(search, growth.OUTLINE, search.longest // 8)),
        ("fill", lambda: _fill(search, size, orbits)),
        ("probe", lambda: _probe(search, scout, size, hints)),
        ("audit", lambda: _audit(search, size, search.longest)),
    ]
    for name, stage in stages[search.findings.stage :]:
        yield from stage()
        search.findings.stage += 1
        yield name


def seed(search: Search, scout: Scout, hints: Tensor | None = None) -> Progress:
    if hints is not None:
        growth.admit(search, scout.follow(hints))
    growth.admit(search, scout.probe())
    yield from growth.saturate(search, growth.OUTLINE)
    if len(gaps := growth.admit(search, scout.probe_apart())):
        yield from growth.saturate(search, growth.OUTLINE, around=gaps)


def _fill(search: Search, size: int, orbits: Tensor | None) -> Progress:
    for finer in growth.refine(search, size):
        yield finer
    if orbits is not None and len(search.pool):
        growth.admit(search, rejoined(search, orbits, patient=True))


def _probe(search: Search, scout: Scout, size: int, hints: Tensor | None) -> Progress:
    """Start orbits far from the pool, until that finds no new piece."""
    pool = search.pool
    for _ in range(_PROBES):
        known, radius = search.neighbors.index(pool.points) if len(pool) else None, pool.resolution
        gaps = growth.admit(search, scout.probe_apart(zoom=True))
        if hints is not None:
            gaps, hints = gaps.new_tensor([*gaps, *growth.admit(search, scout.follow(hints))]), None
        if not len(gaps):
            break
        points = search.graph.at(gaps)
        farthest = math.inf if known is None else float(known.query(points)[0].max())
        if farthest < max(_NEW_PIECE * radius, FIRST_RESOLUTION / 4):
            yield from growth.saturate(search, size, around=gaps)
            if farthest < _NEW_PIECE * radius:
                break
            yield from growth.refine(search, size)
            continue
        # The piece may be far larger than the rest. Nothing stored is lost by starting coarsely.
        growth.coarsen(search, FIRST_RESOLUTION)
        yield from growth.saturate(search, growth.OUTLINE, around=gaps)
        yield from growth.refine(search, size)
    else:
        search.findings.incomplete = "new starts kept finding new pieces"
        return
    if scout.unexplained():
        search.findings.incomplete = "a covering keeps a region where no true orbit was found"


def _audit(search: Search, size: int, longest: int) -> Progress:
    """Drop the orbits that were only leaving slowly, and fill the gaps that this opens."""
    while (found := audit(search, longest))[0]:
        before = len(search.pool)
        purge(search, 2 * found[0])
        if len(search.pool) < 0.995 * before:
            yield from growth.saturate(search, size)
            yield from growth.refine(search, size)
    ends = found[1][search.pool.vacant(found[1])]
    if len(gaps := growth.admit(search, roots.settled(search, ends))):
        yield from growth.saturate(search, size, around=gaps)
