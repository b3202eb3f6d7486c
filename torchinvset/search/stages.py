"""The search from nothing to a full pool, as a list of stages that can resume from any one."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluation.effort import DENSE_DIMS
from ..runs.job import Job
from . import seeders, seeding, stationary_orbits
from .discoveries import Sites, Steep
from .escape_audit import audit, purge
from .growth import Progress, admit, refine, saturate
from .outline import Outline
from .pool import Pool
from .scales import BATCH_POINTS, FEW, FIRST_RESOLUTION, GAP, OUTLINE_POINTS
from .state import Search
from .steep import handed_on

#: The n of an `invariant_set` whose seeding is as thorough as an analysis needs.
_ANALYSIS_POINTS = 2000
_PROBE = 4  # its place among the stages


class Witnesses(NamedTuple):
    """Points that an earlier search found: `rows` of true `orbits`, laid end to end."""

    orbits: Tensor
    rows: Tensor
    horizon: int


def pool_size(search: Search) -> int:
    """The choice of n points is only as even as the pool is dense. A map's surplus is cheap."""
    f, n = search.f, search.n
    size = 3 * n if f.effort.costly else 4 * n if f.integrates else 4 * n + min(2 * n, 10_000)
    return max(size, FEW * OUTLINE_POINTS)


def explore(
    search: Search, hints: Tensor | None, inherited: Witnesses | None = None, warm: bool = False
) -> Progress:
    """Fill the pool with several times n points that cover the whole set.

    `hints` are points that are thought to lie on it. In a `warm` start they are a whole cloud,
    of a nearby map, and take the place of the first scouts.
    """
    outline, size, longest = Outline(search), pool_size(search), search.f.effort.longest
    if inherited:
        old = inherited.orbits[inherited.rows]
        hints = old if hints is None else torch.cat([hints, old])
    stages = [
        ("inherit" if warm else "seed", lambda: seed(search, outline, hints, warm)),
        ("outline", lambda: refine(search, OUTLINE_POINTS)),
        ("audit", lambda: _audit(search, OUTLINE_POINTS, longest // FEW)),
        ("fill", lambda: _fill(search, size, inherited)),
        ("probe", lambda: _probe(search, outline, size, None if warm else hints)),
        ("audit", lambda: _audit(search, size, longest)),
    ]
    for name, stage in stages[search.findings.stage :]:
        search.pool.forget()
        search.fit_plane()
        yield from stage()
        search.findings.stage += 1
        yield name


def probe_again(search: Search) -> None:
    """Take a resumed search back to the last stage that uses its hints, if it is past that."""
    search.findings.stage = min(search.findings.stage, _PROBE)


def seed(
    search: Search, outline: Outline, hints: Tensor | None = None, warm: bool = False
) -> Progress:
    if search.handed:
        admit(search, handed_on(search, search.handed))
    if hints is not None:
        admit(search, seeding.near_hints(search, hints))
    if not (warm and len(search.pool)):
        admit(search, seeding.first_orbits(search, outline), FEW * OUTLINE_POINTS)
    yield from saturate(search, OUTLINE_POINTS)
    if search.f.effort.costly or search.f.dim > DENSE_DIMS:  # then the later probe must do
        return
    if len(gaps := admit(search, seeding.missed_pieces(search, outline, thorough=False))):
        yield from saturate(search, OUTLINE_POINTS, around=gaps)


def coarse_search(job: Job, handed: Steep | None = None) -> Search:
    """A new search for an analysis that only starts from the set. Run it with `surveyed`."""
    return Search(job.f, job.neighbors, _ANALYSIS_POINTS, job.seed, handed=handed)


def surveyed(search: Search) -> Progress:
    """A coarse pool on every piece of the set, for jobs that only start from it."""
    yield from seed(search, outline := Outline(search))
    yield from refine(search, OUTLINE_POINTS)
    admit(search, seeding.missed_pieces(search, outline, thorough=True))


def _fill(search: Search, size: int, inherited: Witnesses | None) -> Progress:
    """Inherited points come before the search's own, once their orbits are joined to the graph."""
    yield from refine(search, size)
    if inherited and len(pool := search.pool):
        own = Pool(pool.sites, pool.points, pool.resolution, search.neighbors)
        times = torch.arange(-inherited.horizon, inherited.horizon + 1, device=pool.sites.device)
        try:
            pool.keep(own.sites[:0], own.points[:0])
            for rows in inherited.rows.split(BATCH_POINTS // (FEW * len(times)) + 1):
                admit(
                    search, seeders.rejoined(search, inherited.orbits[rows[:, None] + times], own)
                )
        finally:
            admit(search, [Sites(own.sites)])


def _probe(search: Search, outline: Outline, size: int, hints: Tensor | None) -> Progress:
    """Start orbits far from the pool, until that finds no new piece."""
    pool, new_piece = search.pool, True
    for probe in range(FEW):
        known = Pool(pool.sites, pool.points, pool.resolution, search.neighbors)
        if probe and search.f.effort.costly:  # a costly map's roots are sought just twice
            gaps = admit(search, seeding.missed_connections(search, outline))
        else:
            gaps = admit(search, seeding.missed_pieces(search, outline, thorough=new_piece))
        if hints is not None:
            gaps, hints = torch.cat([gaps, admit(search, seeding.near_hints(search, hints))]), None
        farthest = float(known.nearest(search.graph.at(gaps))[0].max()) if len(gaps) else -math.inf
        # A hole that would show in the cloud is worth a few more probes, and a new piece all.
        harmless = known.far if probe >= FEW // 2 else 2 * GAP * known.resolution
        new_piece, done = farthest > known.far, farthest <= max(harmless, search.spacing)
        new_piece &= not done
        remote = farthest > FEW * known.far and farthest > FIRST_RESOLUTION / 4 > pool.resolution
        if new_piece and remote:
            # The piece may be far larger than the rest. Starting coarsely loses nothing stored.
            pool.coarsen(FIRST_RESOLUTION)
            yield from saturate(search, OUTLINE_POINTS, around=gaps)
        elif len(gaps):
            yield from saturate(search, size, around=gaps)
        if done:
            # Around a stiff source neither the covering nor its test by forward orbits can work.
            if (
                not (search.findings.incomplete or search.findings.sources)
                and outline.unexplained()
            ):
                search.findings.incomplete = (
                    "a covering keeps a region where no true orbit was found"
                )
            return
        yield from refine(search, size)
    search.findings.incomplete = "new starts kept finding new pieces"


def _audit(search: Search, size: int, longest: int) -> Progress:
    """Drop the orbits that were only leaving slowly, and fill the gaps that this opens."""
    while (found := audit(search, longest)).escapes:
        before, longest_run = len(search.pool), search.f.effort.longest
        if search.findings.patience >= longest_run:
            search.findings.incomplete = f"some orbits leave only after {found.escapes:,} steps"
            break
        purge(search, min(2 * found.escapes, longest_run))
        if len(search.pool) < 0.995 * before:
            yield from saturate(search, size)
            yield from refine(search, size)
    ends = found.ends[search.pool.vacant(found.ends)]
    if len(gaps := admit(search, stationary_orbits.settled(search, ends))):
        yield from saturate(search, size, around=gaps)
