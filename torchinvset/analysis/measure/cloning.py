"""A population of orbits in which each one that leaves is replaced by a copy of one that stayed.

This is the particle method of Fleming and Viot (1979). The share that leaves gives the escape rate.
The ancestors of the present orbits, some generations back, are typical of the orbits that stay for
ever. That number of generations is the *lag*.

The system is deterministic, so an exact copy would never part from its parent. Each copy is
therefore moved by a small random *jitter*, and a line of descent is only a pseudo-orbit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.cube import wrap
from ...base.randomness import Random
from ...evaluation.inner_map import InnerMap
from ...orbits.newton import Newton
from ...orbits.paths import Paths, lifetimes, simulated
from .lyapunov import log_growths

# The jitter.
#: The usual bound on the jitter, as a share of the population's extent. A larger jitter separates
#: copies sooner, and distorts the dynamics more.
JITTER = 1e-2
#: The smallest such share that is ever chosen.
_LEAST_JITTER = JITTER**2
#: The lines of descent may thin out by this factor before a copy has parted from its parent.
_THINNING = 16
#: The extent is measured on about this many of the points.
_EXTENT_POINTS = 512

# The lag.
#: It is the time for the jitter to grow to the population's extent, and for so many e-foldings
#: more, after which an ancestor that would not have stayed has been weeded out.
_LAG_EFOLDINGS = 8
#: Exponents below this share of the escape rate count as neutral, and do not lengthen the lag.
_WEAK_SHARE = 1 / 4
#: The longest lag. Three times as many generations are kept in memory.
_LONGEST_LAG = 64
#: This is added to an escape rate that may be 0, before dividing by it.
_TINY_RATE = 1e-12

# The length of a generation.
#: A generation keeps its length while the share of the orbits that survive is within these bounds.
_LEAST_SURVIVAL, _MOST_SURVIVAL = 0.35, 0.7
#: It grows by at most this factor at a time, since a survival near 1 says little about the rate.
_MOST_LENGTHENING = 2
#: A survival and its logarithm are kept this far from 0.
_TINY_SURVIVAL = 1e-9
#: Choosing and copying one orbit takes this much work, apart from the work for its coordinates.
_COPY_WORK = 5
#: Each coordinate adds this much to the work of copying an orbit.
_COPY_WORK_PER_AXIS = 2

# Samples from true orbits.
#: The most consecutive points that one true orbit gives. More cost fewer solves, but are less
#: independent.
_POINTS_PER_ORBIT = 16
#: The fewest lines of descent that are solved, since some solves fail.
_FEWEST_LINES = 8
#: The most steps that are solved on each side of those points, however long a generation is.
_LONGEST_MARGIN = 256


class Generation(NamedTuple):
    """One run of all the population's orbits, between two replacements of those that left."""

    #: The `(size, d)` points at which its orbits began, and the steps that they ran for.
    starts: Tensor
    steps: int
    #: For each orbit of the next generation, the row of `starts` that it descends from.
    parents: Tensor
    #: The share of its orbits that stayed in the box.
    survival: float


class Population:
    """Orbits that begin at the `(size, d)` `points`, and are advanced a generation at a time.

    The jitter is at most the share `widest_jitter` of the population's extent.
    """

    def __init__(self, f: InnerMap, random: Random, points: Tensor, widest_jitter: float) -> None:
        self._f, self._random, self._widest_jitter = f, random, widest_jitter
        self.points = points
        #: The steps of a generation.
        self.steps = 1
        #: The distance of a copy from its parent.
        self._jitter = 0.0

    def set_jitter(self, share: float = 1.0) -> None:
        """Set the jitter to this share of the population's present extent, or to the widest."""
        points = self.points[:: len(self.points) // _EXTENT_POINTS + 1]
        apart = wrap(points - points.roll(len(points) // 2, 0), self._f.periodic).norm(dim=1)
        extent = float(apart.median())
        self._jitter = max(min(share, self._widest_jitter) * extent, self._f.jump)

    def fit_jitter(self, rates: Tensor) -> tuple[int, float]:
        """Set the smallest jitter with which a copy still parts from its parent in time.

        `rates` are those of a `tally`. Returns the lag, and the factor by which the lines of
        descent thin out while a copy parts from its parent. The population must allow for that.
        """
        exponents = rates[1:]
        escape = float(rates[0]) + _TINY_RATE
        growth = max(float(exponents.max()), escape)
        # A jitter s grows to the extent in the time −log(s) / growth, in which the lines thin out
        # by the factor s ** −(escape / growth).
        share = min(max(_THINNING ** -(growth / escape), _LEAST_JITTER), self._widest_jitter)
        self.set_jitter(share)
        thinning = max(share ** -(escape / growth), _THINNING * self._f.effort.start_share)
        weakest = min([growth, *exponents[exponents > escape * _WEAK_SHARE].tolist()])
        lag = math.ceil((_LAG_EFOLDINGS - math.log(share)) / weakest / self.steps) + 1
        return min(lag, _LONGEST_LAG), thinning

    def generations(self, count: int, size: int) -> list[Generation]:
        """Advance `count` times and return those generations, or fewer if one dies out."""
        generations = []
        for _ in range(count):
            generation = self.advance(size)
            if generation is None:
                break
            generations.append(generation)
        return generations

    def advance(self, size: int) -> Generation | None:
        """Run one generation and return it. Its survivors leave `size` children as the `points`.

        If no orbit stays, None is returned and nothing changes.
        """
        f, starts = self._f, self.points
        steps = torch.full((len(starts),), self.steps, device="cpu")
        ends, stayed, _ = lifetimes(f, starts, steps)
        alive = (stayed == self.steps).nonzero()[:, 0]
        if not len(alive):
            return None
        # This is systematic resampling: every survivor has as many children as any other, give or
        # take one. A parent's first child is exact, and the others are jittered.
        positions = torch.arange(size, device="cpu") + self._random.uniform(1)
        parents = alive[(positions * (len(alive) / size)).long().clamp(max=len(alive) - 1)]
        points = ends[parents]
        copies = (parents[1:] == parents[:-1]).nonzero()[:, 0] + 1
        if len(copies):
            offsets = self._jitter / f.dim**0.5 * self._random.signed_uniform(len(copies), f.dim)
            moved = wrap(points[copies] + offsets, f.periodic)
            # A copy is reflected at a face of the cube, because clamping would crowd the face.
            points[copies] = 2 * moved.clamp(-1, 1) - moved
        self.points = points
        f.effort.solving += size * (_COPY_WORK + _COPY_WORK_PER_AXIS * f.dim)
        return Generation(starts, self.steps, parents, len(alive) / len(starts))

    def adapt_steps(self, survival: float, longest: int) -> bool:
        """Choose a generation's steps, up to `longest`, so that about half its orbits survive.

        `survival` is that of the last generation. Returns whether the steps have changed.
        """
        before = self.steps
        if not _LEAST_SURVIVAL < survival < _MOST_SURVIVAL:
            decay = max(-math.log(max(survival, _TINY_SURVIVAL)), _TINY_SURVIVAL)
            factor = min(math.log(2) / decay, _MOST_LENGTHENING)
            self.steps = min(max(round(before * factor), 1), longest)
        return self.steps != before


def tally(
    f: InnerMap, generations: list[Generation], count: int, frames: Tensor, at_rest: bool
) -> tuple[Tensor, Tensor]:
    """Return the `(1 + d,)` rates of escape and of growth in the first `count` generations.

    Each orbit is weighted by its descendants after the last of all the `generations`. `frames`
    has a frame for each orbit of the first generation, and is changed. The frames of the
    generation after those that were tallied are returned too. `at_rest` is as for `log_growths`.
    """
    total = frames.new_zeros(1 + f.dim)
    weights = _descendant_shares(generations)
    for generation, shares in zip(generations[:count], weights, strict=False):
        rows = shares.nonzero()[:, 0]
        carried = frames[rows]
        paths = simulated(f, generation.starts[rows], generation.steps)[0]
        total[0] -= math.log(generation.survival)
        total[1:] += shares[rows] @ log_growths(f, paths, carried, at_rest)
        frames = frames.index_copy_(0, rows, carried)[generation.parents]
    return total / (count * generations[0].steps), frames


def shadowing_points(
    f: InnerMap, random: Random, generations: list[Generation], lag: int, count: int
) -> Tensor:
    """Return about `count` points from the middles of true orbits that shadow lines of descent.

    There must be three times `lag` generations, and the points come from the middle third.
    """
    steps = generations[0].steps
    lag_steps = lag * steps
    per_orbit = min(lag_steps, _POINTS_PER_ORBIT)
    line_count = max(count // per_orbit + 1, _FEWEST_LINES)
    rows = random.order(len(generations[-1].parents))[:line_count]
    paths = _lines_of_descent(f, generations, rows)
    paths = paths[paths.counts == len(generations) * steps]

    # Only the part of a line around the wanted points needs to be solved.
    margin = min(lag_steps, _LONGEST_MARGIN)
    begins = lag_steps - margin + random.integers(lag_steps + 1, len(paths))
    paths = paths.cut(begins, (paths.counts - begins).clamp(max=2 * margin + per_orbit))
    paths, arrived, _ = Newton(f.jump).solve(f, paths)
    points = paths.cut(margin, torch.full_like(paths.counts[arrived], per_orbit), arrived).values
    if f.continuous and f.domain.at_all_times:
        # A flow is sampled between its steps too.
        points = f(points, random.uniform(len(points)))
    return points[points.isfinite().all(1)].clamp(-1, 1)


def _descendant_shares(generations: list[Generation]) -> list[Tensor]:
    """Return, for each generation, the share of the present orbits that each of its own led to."""
    present = generations[-1].parents
    shares = torch.full(present.shape, 1 / len(present), dtype=torch.float64, device="cpu")
    newest_first = []
    for generation in reversed(generations):
        shares = torch.bincount(generation.parents, shares, len(generation.starts))
        newest_first.append(shares)
    return newest_first[::-1]


def _lines_of_descent(f: InnerMap, generations: list[Generation], rows: Tensor) -> Paths:
    """Return the pseudo-orbits that led to the present orbits with the indices `rows`.

    They have a defect wherever an ancestor was a jittered copy.
    """
    newest_first = []
    for generation in reversed(generations):
        rows = generation.parents[rows]
        newest_first.append(simulated(f, generation.starts[rows], generation.steps - 1)[0])
    oldest, *later = reversed(newest_first)
    return oldest.then(*later)
