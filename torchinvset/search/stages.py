"""The plan of the search, from nothing to a full pool, as stages that can resume from any one.

The *pool* holds points of the invariant set, no two of which are closer than its *resolution*.
Each has a *site*, a position on a stored true orbit. *Seeders* look for orbits from scratch,
starting from an *outline*, a rough covering or cloud of the set. *Proposers* make new orbits from
the pool's points: `saturate` runs them at one resolution, and `refine` at finer and finer ones. A
*piece* is a separate part of the set, which only a seeder can find. The stages are:

1. **Seed.** Find the first orbits, and grow a coarse pool from them.
2. **Outline.** Refine the pool until it shows the shape of the set.
3. **Audit.** Follow simulated orbits much further, and drop those that were only leaving slowly.
4. **Fill.** Refine the pool until it has several times the n points that were asked for.
5. **Probe.** Run the seeders far from the pool, for as long as they find new pieces.
6. **Audit** again, with longer runs.

`run.py` drives the stages through `explore`, and then selects the n points. Analyses that only
start from the set use the shorter plan `survey`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluation.effort import DENSE_DIMS
from ..runs.job import Job
from . import seeder_rounds, stationary_orbits
from .admission import admit
from .discoveries import SteepCycles, StoredSites
from .escape_audit import audit, purge
from .growth import SearchSteps, refine, saturate
from .outline import Outline
from .rejoining import rejoined
from .scales import BATCH_POINTS, FIRST_RESOLUTION, GAP, OUTLINE_POINTS
from .state import Search
from .steep_cycles import handed_on

#: The pool is filled with this many points for each point of the answer. The choice of n points is
#: only as even as the pool is dense.
_SURPLUS = 4
#: For a costly map, the pool is filled with only this many points for each point of the answer.
_COSTLY_SURPLUS = 3
#: A map that is no integration is so cheap that its pool gets this many extra points for each point
#: of the answer, unless the map counts as costly.
_EXTRA_SURPLUS = 2
#: `_EXTRA_SURPLUS` adds at most this many points to the pool in all.
_MOST_EXTRA_POINTS = 10_000
#: The smallest size that a pool is filled to, so that a small n still gets a thorough search.
_SMALLEST_POOL = 8 * OUTLINE_POINTS
#: The points that the first seeders may add before the pool is coarsened. In many dimensions,
#: nearly every point of an orbit is new even at the first resolution.
_FIRST_ROOM = 8 * OUTLINE_POINTS
#: The n of an `invariant_set` whose seeding is as thorough as an analysis needs.
_ANALYSIS_POINTS = 2000
#: The index of "probe" among the stages.
_PROBE_STAGE = 4
#: The first audit's runs are this many times shorter than the last one's, which has the final say.
_FIRST_AUDIT_DIVISOR = 8
#: If an audit leaves this share of the pool, it has opened no gaps that are worth filling again.
_INTACT_SHARE = 0.995
#: The points of inherited orbits that are joined in one batch. It is less than a usual batch, since
#: each orbit is lengthened at both ends.
_INHERITED_BATCH_POINTS = BATCH_POINTS // 8
#: The most probes. If they all find something, the result is reported as incomplete.
_MOST_PROBES = 8
#: A mere hole, unlike a new piece, calls for another probe only if it shows in one of the first
#: `_PROBES_FOR_HOLES` probes.
_PROBES_FOR_HOLES = 4
#: A point that is this many resolutions from the pool shows a hole that would be seen in the cloud.
_VISIBLE_HOLE = 2 * GAP
#: A new piece is remote if its distance from the pool is this many times the least for a new piece.
_REMOTE_FACTOR = 8
#: A remote piece that is farther than this takes a pool that is finer than this back to the first
#: resolution. For any other pool, that would gain too little.
_RESTART_SCALE = FIRST_RESOLUTION / 4
#: After an orbit has left late, all orbits must last for this many times as long as it did.
_PATIENCE_FACTOR = 2


class InheritedOrbits(NamedTuple):
    """The points that a checkpoint of format version 1 holds, each on a true orbit."""

    #: `(N, d)`: the orbits, laid end to end.
    orbits: Tensor
    #: `(m,)`: the rows of `orbits` that are the points.
    rows: Tensor
    #: The steps of orbit that each point has before it, and after it.
    horizon: int


def pool_size(search: Search) -> int:
    """Return the number of points that the pool is to be filled to."""
    f, n = search.f, search.n
    if f.effort.costly:
        size = _COSTLY_SURPLUS * n
    elif f.integrates:
        size = _SURPLUS * n
    else:
        size = _SURPLUS * n + min(_EXTRA_SURPLUS * n, _MOST_EXTRA_POINTS)
    return max(size, _SMALLEST_POOL)


def explore(
    search: Search,
    hints: Tensor | None,
    inherited: InheritedOrbits | None = None,
    warm: bool = False,
) -> SearchSteps:
    """Run the stages that the search has not done yet, and yield each one's name at its end.

    `hints` are `(m, d)` inner points that are thought to lie on the set. In a `warm` start they are
    the whole cloud of a nearby map, and take the place of the first seeders.
    """
    outline = Outline(search)
    size, longest = pool_size(search), search.f.effort.longest
    if inherited:
        old_points = inherited.orbits[inherited.rows]
        hints = old_points if hints is None else torch.cat([hints, old_points])
    stages = [
        ("inherit" if warm else "seed", lambda: seed(search, outline, hints, warm)),
        ("outline", lambda: refine(search, OUTLINE_POINTS)),
        ("audit", lambda: _audit(search, OUTLINE_POINTS, longest // _FIRST_AUDIT_DIVISOR)),
        ("fill", lambda: _fill(search, size, inherited)),
        ("probe", lambda: _probe(search, outline, size, None if warm else hints)),
        ("audit", lambda: _audit(search, size, longest)),
    ]
    for name, stage in stages[search.findings.stage :]:
        # No checkpoint holds these two caches. Renewing them makes a resumed run go the same way.
        search.pool.forget()
        search.fit_plane()
        yield from stage()
        search.findings.stage += 1
        yield name


def probe_again(search: Search) -> None:
    """Take a resumed search back to the last stage that uses hints, if it is past that."""
    search.findings.stage = min(search.findings.stage, _PROBE_STAGE)


def seed(
    search: Search, outline: Outline, hints: Tensor | None = None, warm: bool = False
) -> SearchSteps:
    """Find the first orbits, and grow a coarse pool from them. `explore` explains the arguments."""
    if search.handed:
        admit(search, handed_on(search, search.handed))
    if hints is not None:
        admit(search, seeder_rounds.near_hints(search, hints))
    if not (warm and len(search.pool)):
        admit(search, seeder_rounds.first_orbits(search, outline), _FIRST_ROOM)
    yield from saturate(search, OUTLINE_POINTS)
    if search.f.effort.costly or search.f.dim > DENSE_DIMS:
        return  # A second round costs too much here, so it is left to the probe stage.
    gaps = admit(search, seeder_rounds.missed_pieces(search, outline, thorough=False))
    if len(gaps):
        yield from saturate(search, OUTLINE_POINTS, around=gaps)


def coarse_search(job: Job, handed: SteepCycles | None = None) -> Search:
    """Return a new search for an analysis that only starts from the set. `survey` runs it."""
    return Search(job.f, job.neighbors, _ANALYSIS_POINTS, job.seed, handed=handed)


def survey(search: Search) -> SearchSteps:
    """Put a coarse pool on every piece of the set, for an analysis that only starts from it."""
    outline = Outline(search)
    yield from seed(search, outline)
    yield from refine(search, OUTLINE_POINTS)
    admit(search, seeder_rounds.missed_pieces(search, outline, thorough=True))


def _fill(search: Search, size: int, inherited: InheritedOrbits | None) -> SearchSteps:
    """Refine the pool to `size` points, and then bring in any inherited ones."""
    yield from refine(search, size)
    if inherited and len(search.pool):
        _prefer_inherited(search, inherited)


def _prefer_inherited(search: Search, inherited: InheritedOrbits) -> None:
    """Join the inherited orbits to the graph, and give their points first place in the pool.

    The pool is emptied for them. The search's own points then come back wherever there is room,
    even after an interruption.
    """
    pool, own = search.pool, search.pool.copy()
    times = torch.arange(-inherited.horizon, inherited.horizon + 1, device=pool.sites.device)
    try:
        pool.keep(own.sites[:0], own.points[:0])
        for rows in inherited.rows.split(_INHERITED_BATCH_POINTS // len(times) + 1):
            orbits = inherited.orbits[rows[:, None] + times]
            admit(search, rejoined(search, orbits, own))
    finally:
        admit(search, [StoredSites(own.sites)])


def _probe(search: Search, outline: Outline, size: int, hints: Tensor | None) -> SearchSteps:
    """Run the seeders far from the pool and grow what they find, until they find nothing far."""
    pool, new_piece = search.pool, True
    for probe in range(_MOST_PROBES):
        known = pool.copy()
        if probe > 0 and search.f.effort.costly:
            # A costly map's recurrent orbits are sought only to seed, and in the first probe.
            gaps = admit(search, seeder_rounds.missed_connections(search, outline))
        else:
            gaps = admit(search, seeder_rounds.missed_pieces(search, outline, thorough=new_piece))
        if probe == 0 and hints is not None:
            gaps = torch.cat([gaps, admit(search, seeder_rounds.near_hints(search, hints))])

        # How far the new points are from the old ones tells a new piece from a hole or a chink.
        farthest = float(known.nearest(search.graph.at(gaps))[0].max()) if len(gaps) else -math.inf
        harmless = _VISIBLE_HOLE * known.resolution if probe < _PROBES_FOR_HOLES else known.far
        done = farthest <= max(harmless, search.spacing)
        new_piece = farthest > known.far and not done
        remote = new_piece and farthest > _REMOTE_FACTOR * known.far

        if remote and farthest > _RESTART_SCALE > pool.resolution:
            # The piece may be far larger than the rest. Starting coarsely loses nothing stored.
            pool.coarsen(FIRST_RESOLUTION)
            yield from saturate(search, OUTLINE_POINTS, around=gaps)
        elif len(gaps):
            yield from saturate(search, size, around=gaps)
        if done:
            _compare_with_covering(search, outline)
            return
        yield from refine(search, size)
    search.findings.incomplete = "new starts kept finding new pieces"


def _compare_with_covering(search: Search, outline: Outline) -> None:
    """Mark the search as incomplete if the covering has a region that the pool cannot explain."""
    findings = search.findings
    # Around a stiff source, neither the covering nor its test by forward orbits can work.
    if not (findings.incomplete or findings.sources) and outline.unexplained():
        findings.incomplete = "a covering keeps a region where no true orbit was found"


def _audit(search: Search, size: int, steps: int) -> SearchSteps:
    """Drop the orbits that were only leaving slowly, and fill the pool to `size` again.

    Orbits are followed for up to `steps` steps. Those that stay may end on an attractor that the
    pool lacks, which is then added.
    """
    longest = search.f.effort.longest
    while (report := audit(search, steps)).slowest_escape:
        if search.findings.patience >= longest:
            reason = f"some orbits leave only after {report.slowest_escape:,} steps"
            search.findings.incomplete = reason
            break
        old_size = len(search.pool)
        purge(search, min(_PATIENCE_FACTOR * report.slowest_escape, longest))
        if len(search.pool) < _INTACT_SHARE * old_size:
            yield from saturate(search, size)
            yield from refine(search, size)
    ends = report.ends[search.pool.vacant(report.ends)]
    gaps = admit(search, stationary_orbits.settled(search, ends))
    if len(gaps):
        yield from saturate(search, size, around=gaps)
