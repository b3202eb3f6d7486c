"""Closed trajectories of a flow: where they are at a time, and when they pass a point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.inner_map import InnerMap
from ..kernels.scan import Spans, repeated
from ..orbits.newton import Newton
from ..orbits.paths import Paths
from .floquet import accurate_jacobians, by_size, spectrum

_PARTS = 8  # of a link, for a search along it
_INSTANT = 1e-13  # a duration of 0, for an integrator


@dataclass(frozen=True)
class Loops:
    """Points T apart, and then the first again after `lasts`. All times are in units of T."""

    paths: Paths
    lasts: Tensor

    @classmethod
    def none(cls, f: InnerMap) -> Loops:
        return cls(Paths(f.samples[:0], f.samples[:0, 0].long()), f.samples[:0, 0])

    def __len__(self) -> int:
        return len(self.lasts)

    def __getitem__(self, which: Tensor) -> Loops:
        return Loops(self.paths[which], self.lasts[which])

    def __add__(self, other: Loops) -> Loops:
        return Loops(self.paths.beside(other.paths), torch.cat([self.lasts, other.lasts]))

    @property
    def periods(self) -> Tensor:
        return self.paths.counts - 2 + self.lasts

    def solved(self, f: InnerMap, tolerance: float, steps: int = 16) -> tuple[Loops, Tensor]:
        """After Newton's method, and which have arrived."""
        found = Newton(tolerance, steps, closed=True, shift=True).solve(
            f, self.paths, None, self.lasts
        )
        return Loops(found.paths, found.durations), found.arrived

    def at(self, f: InnerMap, which: Tensor, times: Tensor) -> Tensor:
        """The `(n, d)` points of these loops at these times."""
        times = times % self.periods[which]
        links = times.long().minimum(self.paths.counts[which] - 2)
        starts = self.paths.values[self.paths.first[which] + links]
        return f(starts, (times - links).clamp(min=_INSTANT))

    def retimed(self, f: InnerMap, begins: Tensor, periods: Tensor) -> Loops:
        """Guesses that start at other times, and close after other periods."""
        counts = periods.round().long().clamp(min=1) + 1
        paths = Paths(periods.new_empty(int(counts.sum()), f.dim), counts)
        points = self.at(f, paths.owners, begins[paths.owners] + paths.times)
        paths.values = confine(points.nan_to_num(), f.periodic)
        paths.values[paths.spans.last] = paths.heads
        return Loops(paths, periods - counts + 2)

    def typical_rows(self, f: InnerMap) -> Tensor:
        """Where each has its median speed: neither in a jump, nor at an equilibrium."""
        speeds, paths = f.velocities(self.paths.values).norm(dim=1), self.paths
        order = speeds.argsort(stable=True)
        order = order[paths.owners[order].argsort(stable=True)]
        return order[paths.first + (paths.counts - 1) // 2]

    def passing(
        self, f: InnerMap, which: Tensor, points: Tensor, within: float, after: float = -1.0
    ) -> Tensor:
        """The first time at which each of these loops passes its point, or else inf."""
        links = Spans(self.paths.first[which], self.paths.counts[which] - 1)
        rows, asked = links.rows(), repeated(torch.arange(len(which), device="cpu"), links.counts)
        used, rows = rows.unique(return_inverse=True)
        # A link may hold a fast jump, so the search starts from the nearest of its parts.
        parts, whole = [self.paths.values[used]], torch.ones_like(self.paths.values[:, 0])
        step = whole.index_copy_(0, self.paths.spans.last - 1, self.lasts)[used] / _PARTS
        for _ in range(_PARTS):
            parts.append(f(parts[-1], step).nan_to_num(2.0))
        table = torch.stack(parts, 1)
        reach = wrap(table.diff(dim=1), f.periodic).norm(dim=2).amax(1)[rows]
        distances, best = wrap(table[rows] - points[asked, None], f.periodic).norm(dim=2).min(1)
        rows, asked, best = (each[distances <= reach] for each in (rows, asked, best))
        earlier, guesses = (best - 1).clamp(min=0), best.clamp(max=1) * step[rows]
        delays, misses = nearest_approach(f, table[rows, earlier], points[asked], 4, guesses)
        rows, delays = used[rows], delays + earlier * step[rows]
        times = rows - links.first[asked] + delays
        times = times.where((misses < within) & (times > after), math.inf)
        return points.new_full((len(which),), math.inf).scatter_reduce_(0, asked, times, "amin")

    def multipliers(self, f: InnerMap) -> Tensor:
        """`(m, d − 1)`, across the flow. Along it there is one more, which is 1."""
        values = self.lasts.new_empty(len(self), f.dim - 1, dtype=torch.complex128)
        for count in self.paths.counts.unique().tolist() if f.dim > 1 else ():
            own = self[rows := self.paths.counts == count]
            points = own.paths.values.view(-1, count, f.dim)[:, :-1].contiguous()
            durations = torch.ones_like(points[..., 0])
            durations[:, -1] = own.lasts
            velocities = f.velocities(points.flatten(0, 1)).view(*points.shape, 1)
            across = torch.linalg.qr(velocities, mode="complete").Q[..., 1:]
            jacobians = accurate_jacobians(f, points, durations.flatten())
            values[rows] = by_size(spectrum(across.roll(-1, 1).mT @ jacobians @ across))
        return values


def nearest_approach(
    f: InnerMap, starts: Tensor, targets: Tensor, steps: int, times: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """When the trajectory from each start is nearest to its target, within 2T; and how near."""
    points = starts if times is None else f(starts, times.clamp(min=_INSTANT)).nan_to_num(2.0)
    times = torch.zeros_like(starts[:, 0]) if times is None else times
    for step in range(steps + 1):
        velocities, offsets = f.velocities(points), wrap(targets - points, f.periodic)
        ahead = ((offsets * velocities).sum(1) / velocities.square().sum(1)).nan_to_num(0, 0, 0)
        ahead = (times + ahead.clamp(-1, 1)).clamp(_INSTANT, 2) - times
        times = times + ahead
        if step < steps:
            points = f(starts, times).nan_to_num(2.0).clamp(-2, 2)
    return times, (offsets - ahead[:, None] * velocities).norm(dim=1)
