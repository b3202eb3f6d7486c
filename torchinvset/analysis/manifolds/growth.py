"""An evenly spaced pool on a manifold, grown outward from its anchor and then made finer.

This is a continuation method. A known point leads to others beside it, by a change of its whole
orbit, and to others further out. On an unstable manifold those are its images. On a stable one they
are found among the points of the whole box whose images come near, so a map needs no inverse, and
may have several.

A *sweep* starts from every point of the pool. The new points that it finds are the *front*, from
which it goes on until none is new. Sweeps are repeated until the pool is saturated, and the
resolution is then lowered.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...base.cube import confine, in_cube
from ...kernels.scan import Spans
from ...orbits.paths import Paths, batches, simulated
from ...recurrent.cycles import INSTANT
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.pool import Pool
from ...search.scales import BATCH_POINTS, FINITE_BELOW, POOL_GROWTH
from .anchor import Anchor
from .approach_orbits import ApproachOrbits

# The resolution.
#: The first resolution. It is so coarse that a front crosses the box in a few rounds.
_COARSEST = 0.2
#: At a neutral anchor the resolution stays above this many times the distance that counts as
#: arrival. Orbits hardly move there, so points that near to the anchor would pass as arrived.
_NEUTRAL_FINEST = 8
#: A pool that has this share of the wanted size is not refined again.
_ENOUGH_SHARE = 0.75
#: A pool that exceeds the wanted size by this factor is coarsened, by about this factor at a time.
_OVERFULL = 1.5
#: A pool of at most this many points may be a finite set, and is refined much faster.
_TINY_POOL = 8
#: One refinement of a tiny pool aims to multiply its size by up to this factor.
_TINY_POOL_GROWTH = 400
#: The estimate of the dimension stays above this, which bounds the step in resolution.
_LEAST_DIMENSION = 0.5
#: The dimension that is assumed where too low an estimate would change the resolution too much.
_CAUTIOUS_DIMENSION = 2

# Sweeps.
#: A sweep that adds less than this share to the pool has only found the chinks of a packing.
_SATURATED_SHARE = 0.04
#: In a pool of more than this many points, a sweep first fits how much of an orbit a tangent needs.
#: In a smaller pool the fit would cost more than it saves.
_FIT_ABOVE = 64
#: This many witnesses are used to fit how much of an orbit a tangent needs.
_FIT_WITNESSES = 32
#: The coordinates of the orbits in one batch, which bounds its memory.
_BATCH_COORDINATES = BATCH_POINTS // 2
#: The points by which a witness is expected to grow, when the size of a batch is reckoned.
_EXPECTED_EXTENSION = 8

# Steps along the manifold.
#: A narrow front tries about this many directions in all, shared among its points.
_FRONT_DIRECTIONS = 128
#: At most this many directions are tried from each point of a front.
_MOST_DIRECTIONS = 8
#: A witness of fewer points is extended by this many. At the anchor itself an orbit is too short
#: to tell the manifold's directions.
_SHORT_WITNESS = 16
#: At a closed orbit only a witness of fewer points than this is extended. Its step T is about a
#: radian, so that a longer one has closed in enough to tell the directions.
_SHORT_TUBE_WITNESS = 6
#: A step along the manifold is on average this many resolutions long, so that it lands just clear
#: of the point that it starts from.
_STRIDE = 1.5
#: The length of a step differs from `_STRIDE` at random, by up to this many resolutions.
_STRIDE_SPREAD = 0.5
#: A narrow front also leaps, up to this many times as far, or it would take many rounds.
_LONGEST_LEAP = 4
#: A tangent shorter than this, divided by the dimension, is taken for rounding and is not followed.
_SHORTEST_TANGENT = 1e-3

# Steps outward.
#: The images of a point that are tried at a time on an unstable manifold.
_IMAGE_STEPS = 16
#: The times within one step to which a flow's orbit is slid, for each resolution that its points
#: move in a step.
_SLIDES_PER_RESOLUTION = 0.5
#: An orbit is slid to at most this many times at once, however fast it moves.
_MOST_SLIDES = 16
#: On a stable manifold a sweep tries this many starts for each point of the pool. More are less
#: likely to miss a branch, and make every sweep costlier.
_STARTS_PER_POINT = 4
#: However small the pool is, a sweep of a cheap map's stable manifold tries this many starts.
_FEWEST_STARTS = 3200
#: An integration is costly, so it gets this many times fewer starts.
_INTEGRATION_COST = 8
#: Starts within this many resolutions of the pool are dropped. A step along the manifold reaches
#: that far.
_START_CLEARANCE = 2
#: Each start is followed for a random number of steps up to this.
_MOST_START_STEPS = 8
#: With a constraint, a start first takes this many steps toward the level.
_STEPS_TO_LEVEL = 4
#: A point of the pool may be this many resolutions off the level. Those that are returned are then
#: put on it.
_OFF_LEVEL = 1 / 8


class Growth:
    """Grows a pool of points on a manifold. `sign` is 1 if that is stable, and −1 if unstable.

    The true orbits that have been found lie end to end in a store. A site of the pool is a row of
    that store, and its witness runs from that row to the end of the orbit.
    """

    def __init__(self, job: Job, anchor: Anchor, orbits: ApproachOrbits, sign: int) -> None:
        self._f, self._random, self._is_stable = job.f, job.random, sign > 0
        self._anchor, self._orbits = anchor, orbits
        #: The `(capacity, d)` store, and the number of its rows that are in use.
        self._store, self._used = job.f.samples[:0], 0
        #: For each row of the store, the row just past the end of its orbit.
        self._ends = self._store[:, 0].long()
        self.pool = Pool(self._ends, self._store, _COARSEST, job.neighbors)
        #: The manifold's dimension, as estimated from how the pool grows when it is refined.
        self.dimension = 1.0

    def witnesses(self, sites: Tensor) -> Paths:
        """Return the true orbit from each site to the anchor."""
        counts = self._ends[sites] - sites
        return Paths(self._store[Spans(sites, counts).rows()], counts)

    def steps(self, size: int) -> Steps:
        """Refine the pool until it has about `size` points, or the manifold has no more."""
        pool, dim = self.pool, self._f.dim
        finest = _NEUTRAL_FINEST * self._anchor.near if self._anchor.neutral else FINITE_BELOW
        refinement = 1.0
        while True:
            before, resolution = len(pool), pool.resolution
            yield from self._saturate(size)
            was_coarsened = pool.resolution > resolution
            if len(pool) >= _ENOUGH_SHARE * size or was_coarsened or resolution <= finest:
                return

            was_refined = resolution < _COARSEST
            if was_refined and before:
                measured = math.log(len(pool) / before) / math.log(refinement)
                self.dimension = min(max(measured, _LEAST_DIMENSION), dim)
            dimension = self.dimension if was_refined else min(dim, _CAUTIOUS_DIMENSION)
            most_growth = POOL_GROWTH if len(pool) > _TINY_POOL else _TINY_POOL_GROWTH
            growth = min(size / max(len(pool), 1), most_growth)
            refinement = growth ** (1 / dimension)
            pool.resolution = max(resolution / refinement, finest)

    def _saturate(self, size: int) -> Steps:
        """Sweep the pool at its present resolution, until a sweep adds almost nothing."""
        pool = self.pool
        self._add_stored_points()
        self._add_anchor_points()
        while len(pool):
            before, front = len(pool), pool.sites
            if len(pool) > _FIT_ABOVE:
                some = self.witnesses(self._random.some(front, _FIT_WITNESSES))
                directions = self._random.directions(len(some), self._f.dim)
                self._orbits.fit_tangent_points(some, directions)
            # Tubes that end where they leave the box are connected, so steps reach all of them.
            is_connected = self._anchor.is_closed_orbits and self._f.domain.at_all_times
            if self._is_stable and not is_connected:
                front = torch.cat([front, self._add_preimages()])
            front = torch.cat([front, self._add_slid(front)])
            while len(front):
                found = []
                lengths = self._ends[front] - front + _EXPECTED_EXTENSION
                for part in batches(lengths, _BATCH_COORDINATES // self._f.dim):
                    if not self._is_stable:
                        found.append(self._add_images(front[part]))
                    found.append(self._add_neighbours(front[part]))
                    found.append(self._add_slid(found[-1]))
                    yield len(pool) / size, f"{len(pool):,} points"
                front = torch.cat(found)
                if len(pool) > _OVERFULL * size:
                    self._coarsen_to(size)
                    front = front[torch.isin(front, pool.sites)]
                    before = len(pool)
            if len(pool) - before <= _SATURATED_SHARE * before:
                return

    def _coarsen_to(self, size: int) -> None:
        """Raise the resolution a little at a time, until the pool has at most `size` points."""
        factor = _OVERFULL ** (1 / max(self.dimension, _CAUTIOUS_DIMENSION))
        while len(self.pool) > size:
            self.pool.coarsen(self.pool.resolution * factor)

    def _add_stored_points(self) -> None:
        """Add the points of stored orbits for which a finer resolution has made room."""
        sites = torch.arange(self._used, device="cpu")
        lengths = self._ends[: self._used] - sites
        sites = sites[(lengths >= self._anchor.dwell) & (lengths <= self._orbits.longest)]
        sites = sites[self._is_near_level(self._store[sites])]
        sites = sites[self.pool.novel(self._store[sites])]
        self.pool.add(sites, self._store[sites])

    def _add_anchor_points(self) -> None:
        """Add points of the anchor itself, which is part of its manifolds."""
        points = self._anchor.points[self.pool.novel(self._anchor.points)]
        self._keep(self._orbits.arriving(Paths.of(points[:, None])))

    def _add_neighbours(self, sites: Tensor) -> Tensor:
        """Step from the sites along random tangents of the manifold, and return the new sites.

        Each tangent is followed both ways. Only the steps that land away from the pool are solved.
        """
        f, pool, random = self._f, self.pool, self._random
        tries = max(min(_FRONT_DIRECTIONS // len(sites), _MOST_DIRECTIONS), 1)
        paths = self._long_witnesses(sites.repeat(tries))
        tangents = self._orbits.tangents(paths, random.directions(len(paths), f.dim))
        head_tangents = tangents[paths.first]

        # A stride is the multiple of a tangent that moves the head by the wanted distance.
        lengths = head_tangents.norm(dim=1)
        distances = pool.resolution * (_STRIDE + random.signed_uniform(len(paths)) * _STRIDE_SPREAD)
        strides = distances / lengths
        if tries > 1:
            strides *= _LONGEST_LEAP ** random.signed_uniform(len(paths)).clamp(min=0)
        strides = strides.where(lengths > _SHORTEST_TANGENT / f.dim, 0.0)
        strides = torch.cat([strides, -strides])

        heads = paths.heads.repeat(2, 1) + strides[:, None] * head_tangents.repeat(2, 1)
        rows = pool.novel(confine(heads, f.periodic))
        parents = rows % len(paths)
        guesses = paths[parents]
        parent_tangents = Paths(tangents, paths.counts)[parents].values
        changes = strides[rows][guesses.owners, None] * parent_tangents
        guesses.values = confine(guesses.values + changes, f.periodic)
        return self._keep(self._orbits.arriving(guesses))

    def _long_witnesses(self, sites: Tensor) -> Paths:
        """Return the sites' witnesses, with the short ones extended, or dropped if that fails."""
        paths = self.witnesses(sites)
        on_tube = self._anchor.is_closed_orbits
        short = paths.counts < (_SHORT_TUBE_WITNESS if on_tube else _SHORT_WITNESS)
        if not short.any():
            return paths
        longer, is_true = self._orbits.solved(self._orbits.extended(paths[short], _SHORT_WITNESS))
        return paths[~short].beside(longer[is_true])

    def _add_images(self, sites: Tensor) -> Tensor:
        """Add the next images of sites on an unstable manifold, and return the new sites."""
        images = simulated(self._f, self._store[sites], _IMAGE_STEPS)[0]
        images = images.cut(1, images.counts - 1)
        is_new = torch.zeros(len(images.values), dtype=torch.bool, device="cpu")
        is_new.index_fill_(0, self.pool.novel(images.values), True)
        # Each orbit is kept up to its last new point, and reversed so that the anchor comes last.
        counts = images.last_time(is_new) + 1
        useful = counts > 0
        images = images.cut(0, counts[useful], useful).reversed()
        return self._keep(images.then(self.witnesses(sites[useful])))

    def _add_slid(self, sites: Tensor) -> Tensor:
        """Add points of the sites' trajectories between their samples, and return the new sites.

        A whole orbit that is carried on for a part of a step is a true orbit again, with no solve.
        This serves the tubes of closed orbits, which consist of few and long trajectories.
        """
        f, pool, random = self._f, self.pool, self._random
        if not (self._anchor.is_closed_orbits and len(sites)):
            return sites[:0]
        crossed = f.velocities(self._store[sites]).norm(dim=1) / pool.resolution
        tries = (_SLIDES_PER_RESOLUTION * crossed).ceil().clamp(1, _MOST_SLIDES).long()
        sites = sites.repeat_interleave(tries)
        durations = random.uniform(len(sites)).clamp(min=INSTANT)
        heads = f(self._store[sites], durations)
        rows = in_cube(heads).nonzero()[:, 0]
        rows = rows[pool.novel(heads[rows])]
        found = [sites[:0]]
        for part in batches(self._ends[sites[rows]] - sites[rows], _BATCH_COORDINATES // f.dim):
            some = rows[part]
            some = some[pool.vacant(heads[some])]
            paths = self.witnesses(sites[some])
            paths.values = f(paths.values, durations[some][paths.owners])
            found.append(
                self._keep(paths[paths.first_time(~in_cube(paths.values)) == paths.counts])
            )
        return torch.cat(found)

    def _add_preimages(self) -> Tensor:
        """Seek points of a stable manifold all over the box, and return the new sites.

        Short orbits from random starts are joined to the witness of the pool's point nearest to
        their end. The half with the smaller defects at that joint are solved.
        """
        f, pool, random = self._f, self.pool, self._random
        wanted = max(_STARTS_PER_POINT * len(pool), _FEWEST_STARTS) * f.effort.start_share
        if f.integrates:
            wanted /= _INTEGRATION_COST
        count = min(int(wanted), BATCH_POINTS // _MOST_START_STEPS // f.dim)
        starts = random.signed_uniform(count, f.dim)
        for _ in range(_STEPS_TO_LEVEL):
            starts = self._orbits.on_level(starts)
        starts = starts[pool.vacant(starts, _START_CLEARANCE * pool.resolution)]
        paths = simulated(f, starts, 1 + random.integers(_MOST_START_STEPS, len(starts)))[0]
        paths = paths[paths.counts > 1]

        distances, nearest = pool.nearest(paths.tails)
        rows = distances.argsort(stable=True)[: len(paths) // 2 + 1]
        known = self.witnesses(pool.sites[nearest[rows]])
        guesses = paths.cut(0, paths.counts[rows] - 1, rows).then(known)
        found = [pool.sites[:0]]
        for part in batches(guesses.counts, _BATCH_COORDINATES // f.dim):
            some = guesses[torch.arange(len(guesses), device="cpu")[part]]
            found.append(self._keep(self._orbits.arriving(some)))
        return torch.cat(found)

    def _keep(self, paths: Paths) -> Tensor:
        """Store those true orbits that have new points, add the points, and return their sites."""
        remaining = paths.counts[paths.owners] - paths.times
        rows = ((remaining >= self._anchor.dwell) & in_cube(paths.values)).nonzero()[:, 0]
        rows = rows[self.pool.vacant(paths.values[rows])]
        rows = rows[self._is_near_level(paths.values[rows])]
        too_long = remaining[rows] > self._orbits.longest
        if too_long.any():
            self._orbits.truncated = True
        rows = rows[~too_long]
        # Of points that are close, the one with the shorter witness is cheaper to work on.
        rows = rows[remaining[rows].argsort(stable=True)]
        rows = rows[self.pool.spaced(paths.values[rows])]

        needed, owners = paths.owners[rows].unique(return_inverse=True)
        first_rows = self._append_to_store(paths[needed])
        sites = first_rows[owners] + paths.times[rows]
        self.pool.add(sites, self._store[sites])
        return sites

    def _is_near_level(self, points: Tensor) -> Tensor:
        """Return which of the `(n, d)` points are near enough to a constraint's level, if any."""
        return self._orbits.level_distances(points) <= _OFF_LEVEL * self.pool.resolution

    def _append_to_store(self, paths: Paths) -> Tensor:
        """Copy orbits to the end of the store, and return the row at which each begins."""
        begin = self._used
        end = begin + len(paths.values)
        if end > len(self._store):
            # The capacity about doubles, so that the store is seldom copied.
            self._store = torch.cat([self._store[:begin], self._store.new_empty(end, self._f.dim)])
            self._ends = torch.cat([self._ends[:begin], self._ends.new_empty(end)])
        first_rows = begin + paths.first
        self._store[begin:end] = paths.values
        self._ends[begin:end] = (first_rows + paths.counts)[paths.owners]
        self._used = end
        return first_rows
