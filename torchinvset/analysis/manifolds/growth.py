"""An even pool on a manifold, grown outward from its anchor and then made finer.

A point leads to others beside it, by a change of its whole orbit, and to those further out. On an
unstable manifold those are its images. On a stable one they are found among the points of the
whole box whose images come near, so a map needs no inverse, and may have several.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...base.cube import confine, in_cube
from ...kernels.scan import Spans
from ...orbits.paths import Paths, batches, simulated
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.pool import Pool
from ...search.scales import (
    BATCH_POINTS,
    FEW,
    FINITE_BELOW,
    FIRST_RESOLUTION,
    OUTLINE_POINTS,
    POOL_GROWTH,
)
from .anchor import Anchor
from .approach_orbits import Approaches

_COARSEST = 4 * FIRST_RESOLUTION  # so that a front crosses the box in a few rounds
_SATURATED = 0.04  # of the pool: a sweep that adds less has only found the chinks of a packing


class Sheet:
    """The pool's sites are rows of a store of orbits. From a row on, each is a point's witness."""

    def __init__(self, job: Job, anchor: Anchor, approaches: Approaches, sign: int) -> None:
        self._f, self._random, self._sign = job.f, job.random, sign
        self._anchor, self._approaches = anchor, approaches
        self._store, self._stored = job.f.samples[:0], 0
        self._ends = self._store[:, 0].long()
        self.pool = Pool(self._ends, self._store, _COARSEST, job.neighbors)
        self.dimension = 1.0

    def witnesses(self, sites: Tensor) -> Paths:
        counts = self._ends[sites] - sites
        return Paths(self._store[Spans(sites, counts).rows()], counts)

    def steps(self, size: int) -> Steps:
        """Until the pool has about this size, or the manifold has no more points."""
        pool, factor = self.pool, 1.0
        finest = FEW * self._anchor.near if self._anchor.neutral else FINITE_BELOW
        while True:
            before, coarser = len(pool), pool.resolution
            yield from self._saturate(size)
            if len(pool) >= 0.75 * size or pool.resolution > coarser or coarser <= finest:
                return
            if coarser < _COARSEST and before:
                seen = math.log(len(pool) / before) / math.log(factor)
                self.dimension = min(max(seen, 0.5), self._f.dim)
            wanted = min(
                size / max(len(pool), 1), POOL_GROWTH if len(pool) > FEW else OUTLINE_POINTS
            )
            dimension = self.dimension if coarser < _COARSEST else min(self._f.dim, 2)
            factor = wanted ** (1 / dimension)
            pool.resolution = max(coarser / factor, finest)

    def _saturate(self, size: int) -> Steps:
        """Sweeps over all the points, each followed by what it finds."""
        pool = self.pool
        self._admit(self._stored_rows())
        self._seed()
        while len(pool):
            before, front = len(pool), pool.sites
            if len(pool) > FEW**2:
                some = self.witnesses(self._random.some(front, 4 * FEW))
                self._approaches.fit_lead(some, self._random.directions(len(some), self._f.dim))
            if self._sign > 0:
                front = torch.cat([front, self._from_upstream()])
            while len(front):
                found = []
                for part in batches(
                    self._ends[front] - front + FEW, BATCH_POINTS // (2 * self._f.dim)
                ):
                    found += [self._downstream(front[part]), self._beside(front[part])]
                    yield len(pool) / size, f"{len(pool):,} points"
                front = torch.cat(found)
                if len(pool) > 1.5 * size:
                    while len(pool) > size:
                        pool.coarsen(pool.resolution * 1.5 ** (1 / max(self.dimension, 2)))
                    front, before = front[torch.isin(front, pool.sites)], len(pool)
            if len(pool) - before <= _SATURATED * before:
                return

    def _stored_rows(self) -> Tensor:
        rows = torch.arange(self._stored, device="cpu")
        return rows[self._ends[: self._stored] - rows >= self._anchor.dwell]

    def _seed(self) -> None:
        points = self._anchor.points[self.pool.novel(self._anchor.points)]
        self._keep(self._approaches.arriving(Paths.of(points[:, None])))

    def _beside(self, sites: Tensor) -> Tensor:
        """A step along the manifold, each way. Only those that land on new ground are solved."""
        f, pool, random = self._f, self.pool, self._random
        paths = self.witnesses(sites.repeat(copies := max(min(2 * FEW**2 // len(sites), FEW), 1)))
        # At the anchor itself an orbit is too short to tell the manifold's directions.
        if (short := paths.counts < 2 * FEW).any():
            longer, true = self._approaches.solved(
                self._approaches.prolonged(paths[short], 2 * FEW)
            )
            paths = paths[~short].beside(longer[true])
        tangents = self._approaches.tangents(paths, random.directions(len(paths), f.dim))
        lengths = tangents[paths.first].norm(dim=1)
        strides = pool.resolution * (1.5 + random.uniform(len(paths)) / 2) / lengths
        if copies > 1:  # a narrow front also leaps, or it would take many rounds
            strides *= 4 ** random.uniform(len(paths)).clamp(min=0)
        strides = strides.where(lengths > 1e-3 / f.dim, 0.0)
        strides = torch.cat([strides, -strides])
        heads = paths.heads.repeat(2, 1) + strides[:, None] * tangents[paths.first].repeat(2, 1)
        rows = pool.novel(confine(heads, f.periodic))
        guesses = paths[parents := rows % len(paths)]
        changes = (
            strides[rows][guesses.owners, None] * Paths(tangents, paths.counts)[parents].values
        )
        guesses.values = confine(guesses.values + changes, f.periodic)
        return self._keep(self._approaches.arriving(guesses))

    def _downstream(self, sites: Tensor) -> Tensor:
        """The next few images, on an unstable manifold."""
        if self._sign > 0:
            return sites[:0]
        images = simulated(self._f, self._store[sites], 2 * FEW)[0]
        images = images.cut(1, images.counts - 1)
        reach = images.last_time(self._flags(images)) + 1
        new = reach > 0
        images = images.cut(0, reach[new], new).reversed()
        return self._keep(images.then(self.witnesses(sites[new])))

    def _from_upstream(self) -> Tensor:
        """Short orbits from all over the box, joined to the pool where they come nearest to it."""
        f, pool, random = self._f, self.pool, self._random
        count = int(
            max(4 * len(pool), FEW * OUTLINE_POINTS) * f.effort.start_share / (1 + 7 * f.integrates)
        )
        starts = random.uniform(min(count, BATCH_POINTS // FEW // f.dim), f.dim)
        starts = starts[pool.vacant(starts, 2 * pool.resolution)]
        paths = simulated(f, starts, 1 + random.integers(FEW, len(starts)))[0]
        paths = paths[paths.counts > 1]
        distances, nearest = pool.nearest(paths.tails)
        rows = distances.argsort(stable=True)[: len(paths) // 2 + 1]
        known = self.witnesses(pool.sites[nearest[rows]])
        guesses = paths.cut(0, paths.counts[rows] - 1, rows).then(known)
        found = [pool.sites[:0]]
        for part in batches(guesses.counts, BATCH_POINTS // (2 * f.dim)):
            some = guesses[torch.arange(len(guesses), device="cpu")[part]]
            found.append(self._keep(self._approaches.arriving(some)))
        return torch.cat(found)

    def _flags(self, paths: Paths) -> Tensor:
        flags = torch.zeros(len(paths.values), dtype=torch.bool, device="cpu")
        return flags.index_fill_(0, self.pool.novel(paths.values), True)

    def _keep(self, paths: Paths) -> Tensor:
        """Store the orbits that have new points, and return the sites of those."""
        remaining = paths.counts[paths.owners] - paths.times
        rows = ((remaining >= self._anchor.dwell) & in_cube(paths.values)).nonzero()[:, 0]
        rows = rows[self.pool.vacant(paths.values[rows])]
        self._approaches.truncated |= bool((remaining[rows] > self._approaches.longest).any())
        rows = rows[remaining[rows] <= self._approaches.longest]
        rows = rows[remaining[rows].argsort(stable=True)]  # short witnesses are cheaper to work on
        rows = rows[self.pool.spaced(paths.values[rows])]
        used, owners = paths.owners[rows].unique(return_inverse=True)
        kept, first = paths[used], self._stored
        if (stored := first + len(kept.values)) > len(self._store):
            self._store = torch.cat(
                [self._store[:first], self._store.new_empty(stored, self._f.dim)]
            )
            self._ends = torch.cat([self._ends[:first], self._ends.new_empty(stored)])
        self._store[first:stored] = kept.values
        self._ends[first:stored] = first + (kept.first + kept.counts)[kept.owners]
        self._stored, sites = stored, first + kept.first[owners] + paths.times[rows]
        self.pool.add(sites, self._store[sites])
        return sites

    def _admit(self, sites: Tensor) -> None:
        sites = sites[self._ends[sites] - sites <= self._approaches.longest]
        sites = sites[self.pool.novel(self._store[sites])]
        self.pool.add(sites, self._store[sites])
