"""The cycles of a map: arcs of the pool's orbits are closed, and the cycles are then bred."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.cube import confine, wrap
from ...neighbors import Neighbors
from ...neighbors.subsets import thin
from ...orbits.newton import Newton, polish
from ...orbits.paths import Paths, simulated
from ...recurrent.floquet import BLUR, STRIDE, degenerate, multipliers, on_continuum
from ...runs.progress import Steps
from ...search import growth
from ...search.stages import surveyed
from ...search.state import Search
from ...search.tuning import AT_ONCE, FEW, FIRST_RESOLUTION, OUTLINE
from ..ordering import in_reading_order, on_lower_faces

_MOST_COORDINATES = 2**23  # of all the cycles. Past this a search stops, and says so
_FEATURES = 4  # of a signature: two different cycles then never agree by chance


class Cycles(NamedTuple):
    """One row for each point, in inner coordinates."""

    points: Tensor
    periods: Tensor
    multipliers: Tensor
    isolated: Tensor


class Closing:
    def __init__(self, search: Search, period: int) -> None:
        self._search, self._f, self._period, f = search, search.f, period, search.f
        #: `(m, period, d)`: each regular cycle once; and the others once from each of their points.
        self._sharp = self._blurred = f.samples.new_empty(0, period, f.dim)
        self._isolated = self._blurred.new_zeros(0, dtype=torch.bool)
        self._waves = search.random.uniform(f.dim + 1, _FEATURES) * 3
        whole = torch.arange(1.0, _FEATURES + 1, dtype=torch.float64, device="cpu")
        for axis in f.periodic:
            self._waves[axis] = whole.roll(axis) * self._waves[axis].sign()
        self._signatures = self._signed(self._sharp)
        #: Points closer than this are one. A nearly degenerate cycle is located only so well.
        self._same = max(1e-9, 300 * f.noise, f.noise**0.5 / 10)
        self.complete = False

    def steps(self) -> Steps:
        """The pool triples until it has added no cycle twice in a row."""
        search, size, quiet = self._search, OUTLINE, 0
        yield from ((0.0, "outlining the set") for _ in surveyed(search))
        while len(search.pool) and quiet < 2 and size <= AT_ONCE and not self._full:
            list(growth.refine(search, size))
            # A short cycle is one among very many long ones, so it gets guesses of its own.
            divisors = [each for each in range(1, self._period + 1) if self._period % each == 0]
            guesses = [_guesses(search, each) for each in divisors[-1 if size > OUTLINE else 0 :]]
            new = self._admit(
                torch.cat([g.repeat(1, self._period // g.shape[1], 1) for g in guesses])
            )
            yield (quiet + 0.5) / 3, f"{len(self._sharp):,} cycles"
            if new:
                yield from self._breed()
            quiet, size = 0 if new else quiet + 1, 3 * size
        self.complete = not search.findings.incomplete and (quiet >= 2 or not len(search.pool))

    def cycles(self) -> Cycles:
        f, period, rows = self._f, self._period, []
        blurred = self._blurred, self._isolated, BLUR
        for found, isolated, same in (self._sharp, None, self._same), blurred:
            periods = _least_periods(found, f.periodic, same)
            for least in periods.unique().tolist():
                own, copies = found[periods == least, :least], least if isolated is None else 1
                points = own[:, :copies].flatten(0, 1)
                alone = points[:, 0] < 2 if isolated is None else isolated[periods == least]
                values = multipliers(f, own).repeat_interleave(copies, 0)
                rows.append((points, periods.new_full(alone.shape, least), values, alone))
        none = self._sharp[:0, period - 1]
        rows.append((none, none[:, 0].long(), none.to(torch.complex128), none[:, 0].bool()))
        points, *columns = map(torch.cat, zip(*rows, strict=True))
        order = in_reading_order(points := on_lower_faces(points, f.periodic, f.tolerance))
        return Cycles(points[order], *(column[order] for column in columns))

    @property
    def _full(self) -> bool:
        return self._sharp.numel() > _MOST_COORDINATES

    def _breed(self) -> Steps:
        """Until many children for each cycle have given no new one.

        An even cloud is nowhere near the most unstable cycles, but their relatives are.
        """
        f, barren = self._f, 0
        brood = AT_ONCE // (self._period * f.dim * (FEW**2 if f.integrates else 1)) + 1
        while self._period > 3 and len(self._sharp) > 1 and not self._full:
            enough = self._search.several(FEW**2 * len(self._sharp) // (1 + 7 * f.integrates))
            if barren >= enough:
                return
            count = min(enough // 2 + 1, brood)
            barren = 0 if self._admit(self._children(count)) else barren + count
            yield barren / enough / 3, f"{len(self._sharp):,} cycles"

    def _children(self, count: int) -> Tensor:
        """Each follows one cycle, and then another from where the two come close."""
        random, period, periodic = self._search.random, self._period, self._f.periodic
        times = torch.arange(period, device=self._sharp.device)
        first, second = self._sharp[
            random.integers(len(self._sharp), 2, count, 1),
            (random.integers(period, 2, count, 1) + times) % period,
        ]
        apart = wrap(first - second, periodic).norm(dim=2) * random.uniform(count, period).abs()
        meetings = apart.topk(2, largest=False).indices
        between = (times >= meetings[:, :1]) ^ (times >= meetings[:, 1:])
        # Beside a fold two cycles differ by little, and only a kick leads from one to the other.
        kicks = random.uniform(*first.shape) * random.uniform(count, 1, 1) * FIRST_RESOLUTION
        return confine(first.where(between[..., None], second) + kicks, periodic)

    def _admit(self, guesses: Tensor) -> int:
        """Solve for cycles, and count the isolated ones that are new."""
        f, before = self._f, len(self._sharp) + int(self._isolated.sum())
        loops = Paths.of(torch.cat([guesses, guesses[:, :1]], 1))
        paths, arrived, _ = Newton(f.tolerance, 32, closed=True).solve(f, loops)
        found = self._novel(paths.values.view(-1, self._period + 1, f.dim)[arrived, :-1])
        polished, better = polish(f, found)
        if len(found := self._novel(polished.where(better[:, None, None], found))):
            blurred = degenerate(f, found)
            signatures = torch.cat([self._signatures, self._signed(found[~blurred])])
            self._sharp, self._signatures = torch.cat([self._sharp, found[~blurred]]), signatures
            if blurred.any():
                self._admit_degenerate(found[blurred])
        return max(len(self._sharp) + int(self._isolated.sum()) - before, 0)

    def _signed(self, cycles: Tensor) -> Tensor:
        """Means of waves over whole cycles, since single points of two may agree to all digits."""
        return (math.pi * (cycles @ self._waves[:-1] + self._waves[-1])).sin().mean(1)

    def _novel(self, found: Tensor) -> Tensor:
        signatures, neighbors, same = self._signed(found), Neighbors("kdtree"), FEW * self._same
        if len(self._signatures) and len(found):
            new = neighbors.index(self._signatures).query(signatures, 1, same)[0][:, 0].isinf()
            found, signatures = found[new], signatures[new]
        return found[thin(signatures, same, neighbors)]

    def _admit_degenerate(self, found: Tensor) -> None:
        """The truest within each blur stands for it, and a continuum is only sampled."""
        f, neighbors, period = self._f, self._search.neighbors, self._period
        times = torch.arange(period, device=found.device)
        turns = thin(found.flatten(0, 1), self._same, neighbors)
        found = found[(turns // period)[:, None], (turns[:, None] + times) % period]
        found = torch.cat([self._blurred, found])
        defects = wrap(f(found) - found.roll(-1, 1), f.periodic).abs().flatten(1).amax(1)
        found = found[defects.argsort(stable=True)]
        found = found[thin(found[:, 0], BLUR, neighbors, in_order=True)]
        alone, spread = found[~(continuum := on_continuum(f, found))], found[continuum]
        found = torch.cat([alone, spread[thin(spread[:, 0], 2 * STRIDE, neighbors)]])
        self._blurred, self._isolated = found, torch.arange(len(found), device="cpu") < len(alone)


def _guesses(search: Search, period: int) -> Tensor:
    """An arc around every point of the pool, and the stored arcs that most nearly close."""
    graph, sites, half = search.graph, search.pool.sites, period // 2
    past = graph.walk(sites, torch.full_like(sites, half), -1, overrun=True)
    future = graph.walk(sites, torch.full_like(sites, period - half - 1), 1, overrun=True)
    paths = graph.along(past.then(future.cut(1, future.counts - 1)))
    rest = simulated(search.f, paths.tails.clamp(-1, 1), period - paths.counts)[0]
    paths = paths.then(rest.cut(1, rest.counts - 1))
    around = paths[paths.counts == period].values.view(-1, period, search.f.dim)
    openings = wrap(graph.points[period:] - graph.points[:-period], search.f.periodic).norm(dim=1)
    rows = openings.argsort(stable=True)[: len(sites)]
    closing = graph.points[rows[:, None] + torch.arange(period, device=rows.device)]
    return torch.cat([around, closing]).nan_to_num().clamp(-1, 1)


def _least_periods(found: Tensor, periodic: tuple[int, ...], same: float) -> Tensor:
    period = found.shape[1]
    periods = torch.full((len(found),), period, device=found.device)
    for divisor in range(period - 1, 0, -1):
        if period % divisor == 0:
            apart = wrap(found - found.roll(divisor, 1), periodic).norm(dim=2).amax(1)
            periods[apart < same] = divisor
    return periods
