"""Orbits that are made to last: each one that leaves is replaced by a copy of one that stayed.

This is the particle method of Fleming and Viot (1979). The share that leaves gives the escape rate,
and the ancestors of today's orbits, some way back, are typical of those that stay for ever.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.cube import wrap
from ...base.randomness import Random
from ...evaluation.inner_map import InnerMap
from ...orbits.newton import Newton
from ...orbits.paths import Paths, lifetimes, simulated
from ...search.scales import FEW, SHORT_ORBIT
from .lyapunov import growths

JITTER = 1e-2  # of the population's extent, as a rule at most. Its square is the least
_INBRED = 16  # the factor by which the lines may thin out before a copy has left its parent


class Generation(NamedTuple):
    """Where its orbits began, how long they ran, and which of them each of the next came from."""

    starts: Tensor
    steps: int
    parents: Tensor
    survival: float


class Population:
    def __init__(self, f: InnerMap, random: Random, points: Tensor, widest: float) -> None:
        """The jitter is at most the share `widest` of its extent."""
        self._f, self._random, self.points, self._widest = f, random, points, widest
        #: The steps of a generation, and the distance of a copy from its parent.
        self.steps, self._jitter = 1, 0.0

    def set_jitter(self, share: float = 1.0) -> None:
        """To this share of the population's extent, or the widest."""
        points = self.points[:: len(self.points) // 512 + 1]
        apart = wrap(points - points.roll(len(points) // 2, 0), self._f.periodic).norm(dim=1)
        self._jitter = max(min(share, self._widest) * float(apart.median()), self._f.jump)

    def fit_jitter(self, rates: Tensor) -> tuple[int, float]:
        """As small as lets a copy leave its parent in time, given the rates of a `tally`.

        Returns the generations that this takes, and the factor by which the lines thin out in them.
        """
        escape = float(rates[0]) + 1e-12
        growth = max(float(rates[1:].max()), escape)
        self.set_jitter(share := min(max(_INBRED ** -(growth / escape), JITTER**2), self._widest))
        weakest = min([growth, *rates[1:][rates[1:] > escape / 4].tolist()])
        lag = math.ceil((FEW - math.log(share)) / weakest / self.steps) + 1
        return min(lag, SHORT_ORBIT), max(
            share ** -(escape / growth), _INBRED * self._f.effort.start_share
        )

    def history(self, count: int, size: int) -> list[Generation]:
        """So many generations, or fewer if one dies out."""
        return list(itertools.islice(iter(lambda: self.advance(size), None), max(count, 0)))

    def advance(self, size: int) -> Generation | None:
        """On to a generation of this size. If no orbit stays, nothing changes."""
        starts, steps = self.points, torch.full((len(self.points),), self.steps, device="cpu")
        ends, stayed, _ = lifetimes(self._f, starts, steps)
        if not len(alive := (stayed == self.steps).nonzero()[:, 0]):
            return None
        # Every survivor has as many children as any other, give or take one.
        shares = torch.arange(size, device="cpu") + self._random.uniform(1).abs()
        parents = alive[(shares * (len(alive) / size)).long().clamp(max=len(alive) - 1)]
        points = ends[parents]
        if len(copies := (parents[1:] == parents[:-1]).nonzero()[:, 0] + 1):
            kicks = self._jitter / self._f.dim**0.5 * self._random.uniform(len(copies), self._f.dim)
            moved = wrap(points[copies] + kicks, self._f.periodic)
            points[copies] = 2 * moved.clamp(-1, 1) - moved  # a face reflects, or it would crowd
        self.points = points
        self._f.effort.solving += size * (5 + 2 * self._f.dim)
        return Generation(starts, self.steps, parents, len(alive) / len(starts))

    def adapt(self, survival: float, longest: int) -> bool:
        """Aim the next generation at a survival of one half. Says whether that took a change."""
        before = self.steps
        if not 0.35 < survival < 0.7:
            factor = math.log(2) / max(-math.log(max(survival, 1e-9)), 1e-9)
            self.steps = min(max(round(before * min(factor, 2)), 1), longest)
        return self.steps != before


def tally(
    f: InnerMap, generations: list[Generation], count: int, frames: Tensor, resting: bool
) -> tuple[Tensor, Tensor]:
    """The rates of escape and growth in the first `count` generations; the next one's frames."""
    total = frames.new_zeros(1 + f.dim)
    for each, shares in zip(generations[:count], _descendants(generations), strict=False):
        own = frames[rows := shares.nonzero()[:, 0]]
        paths = simulated(f, each.starts[rows], each.steps)[0]
        total[0] -= math.log(each.survival)
        total[1:] += shares[rows] @ growths(f, paths, own, resting)
        frames = frames.index_copy_(0, rows, own)[each.parents]
    return total / (count * generations[0].steps), frames


def shadowed(
    f: InnerMap, random: Random, generations: list[Generation], lag: int, count: int
) -> Tensor:
    """About so many points from the middles of true orbits beside the lines of descent."""
    steps = generations[0].steps
    margin, each = lag * steps, min(lag * steps, SHORT_ORBIT // 4)
    rows = random.order(len(generations[-1].parents))[: max(count // each + 1, FEW)]
    paths = _lineages(f, generations, rows)
    paths = paths[paths.counts == len(generations) * steps]
    # Only the arc around each point needs to be solved, however long a generation is.
    half = min(margin, 4 * SHORT_ORBIT)
    begins = margin - half + random.integers(margin + 1, len(paths))
    paths = paths.cut(begins, (paths.counts - begins).clamp(max=2 * half + each))
    paths, arrived, _ = Newton(f.jump).solve(f, paths)
    points = paths.cut(half, torch.full_like(paths.counts[arrived], each), arrived).values
    if f.continuous and f.domain.at_all_times:
        points = f(points, random.uniform(len(points)).abs())
    return points[points.isfinite().all(1)].clamp(-1, 1)


def _descendants(generations: list[Generation]) -> list[Tensor]:
    """For each generation, the share of today's orbits that comes from each of its own."""
    last = generations[-1].parents
    shares = [torch.full(last.shape, 1 / len(last), dtype=torch.float64, device="cpu")]
    for each in reversed(generations):
        shares.append(torch.bincount(each.parents, shares[-1], len(each.starts)))
    return shares[:0:-1]


def _lineages(f: InnerMap, generations: list[Generation], rows: Tensor) -> Paths:
    """The pseudo-orbits that led to these of today's orbits. They jump where one was a copy."""
    pieces = []
    for each in reversed(generations):
        rows = each.parents[rows]
        pieces.append(simulated(f, each.starts[rows], each.steps - 1)[0])
    return pieces[-1].then(*pieces[-2::-1])
