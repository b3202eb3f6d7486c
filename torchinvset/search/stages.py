"""The search from nothing to a full pool, as a list of stages that can resume from any one."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from . import growth, roots
from .audit import audit
from .scouts import Scout, rejoined
from .state import Search

_OUTLINE = 400  # points that show the set's shape, and are cheap to find again
_PROBES = 6  # in a row that all find a new piece, before the search gives up
_NEW_PIECE = 6  # resolutions: about twice the spacing of the final cloud

Progress = Iterator[str | None]


def pool_size(n: int) -> int:
    """The choice of n points is only as even as the pool is dense. A small surplus is cheap."""
    return max(4 * n + min(2 * n, 50_000), 3000)


def explore(search: Search, hints: Tensor | None = None, orbits: Tensor | None = None) -> Progress:
    """Fill the pool with several times n points that cover the whole set.

    `hints` are points, and `orbits` `(B, L, d)` true orbits, that are thought to lie on it. Yields
    whenever the search is whole: with a name at the end of a stage, and else with None.
    """
    scout, size = Scout(search), pool_size(search.n)
    stages = [
        ("seed", lambda: seed(search, scout, hints)),
        ("outline", lambda: growth.refine(search, _OUTLINE)),
        ("audit", lambda: _audit(search, _OUTLINE)),
        ("fill", lambda: _fill(search, size, orbits)),
        ("probe", lambda: _probe(search, scout, size, hints)),
        ("audit", lambda: _audit(search, size)),
    ]
    while (findings := search.findings).stage < len(stages):
        name, stage = stages[findings.stage]
        yield from stage()
        findings.stage += 1  # of no effect if the stage has reset the search
        yield name


def seed(search: Search, scout: Scout, hints: Tensor | None = None) -> Progress:
    if hints is not None:
        growth.admit(search, scout.follow(hints))
    growth.admit(search, scout.probe())
    yield from growth.saturate(search, _OUTLINE)


def _fill(search: Search, size: int, orbits: Tensor | None) -> Progress:
    for finer in growth.refine(search, size):
        yield finer
    if orbits is not None and len(search.pool):
        growth.admit(search, (rejoined(search, part) for part in orbits.split(4096)))


def _probe(search: Search, scout: Scout, size: int, hints: Tensor | None) -> Progress:
    """Start orbits far from the pool, until that finds no new piece."""
    pool = search.pool
    for _ in range(_PROBES):
        known, radius = search.neighbors.index(pool.points) if len(pool) else None, pool.resolution
        gaps = growth.admit(search, scout.probe(zoom=True))
        if hints is not None:
            gaps, hints = gaps.new_tensor([*gaps, *growth.admit(search, scout.follow(hints))]), None
        if not len(gaps):
            break
        points = search.graph.at(gaps)
        new = known is None or bool(known.query(points, 1, _NEW_PIECE * radius)[0].isinf().any())
        yield from growth.saturate(search, size, around=gaps)
        yield from growth.refine(search, size)
        if not new:
            break
    else:
        search.findings.incomplete = "new starts kept finding new pieces"
        return
    if scout.unexplained():
        search.findings.incomplete = "a covering keeps a region where no true orbit was found"


def _audit(search: Search, size: int) -> Progress:
    """Start again with more patience if a kept orbit was only leaving slowly."""
    doomed, ends = audit(search)
    if doomed:
        search.reset(patience=min(2 * doomed, 2 * search.longest))
        return
    if len(gaps := growth.admit(search, roots.settled(search, ends[search.pool.vacant(ends)]))):
        yield from growth.saturate(search, size, around=gaps)
