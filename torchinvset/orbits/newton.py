"""Newton's method from pseudo-orbits to true orbits in the box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics.inner import InnerMap
from ..kernels.scan import Spans
from .chain import Chain
from .paths import Paths, batches
from .recurrence import return_times

_CHUNK = {"cpu": 2**17, "cuda": 2**22}  # Jacobian entries at a time; a CPU is fastest in its cache
_PATIENCE = 3  # steps in which a defect must halve, or its orbit is given up
_HELD = 1e-3  # the freedom of a point that should hardly move


class Solution(NamedTuple):
    paths: Paths
    #: `(B,)`: which are now true orbits, and the duration of each one's last link, in units of T.
    arrived: Tensor
    durations: Tensor


@dataclass(frozen=True)
class Newton:
    """Every iterate is kept in the cube, so an orbit that arrives stays in the box."""

    #: The largest defect that may remain.
    tolerance: float
    steps: int = 16
    patience: int = _PATIENCE
    pin_start: bool = False
    pin_end: bool = False
    #: The last point is the first.
    closed: bool = False
    #: A flow's last link may take more or less than T, so that its phase need not match.
    shift: bool = False
    #: The duration of every link.
    duration: float = 1.0
    #: The size of a change that a pinned start is to allow. A change has to begin somewhere, so
    #: the defects are not pressed far below the tolerance.
    reach: float = math.inf

    def solve(self, f: InnerMap, guesses: Paths, held: Tensor | None = None) -> Solution:
        """`held` has a time for each orbit at which it should move as little as it can."""
        counts, device = guesses.counts, guesses.values.device
        found = Solution(
            Paths(torch.empty_like(guesses.values), counts),
            counts < 0,
            guesses.values.new_ones(len(counts)),
        )
        for part in batches(counts, _CHUNK[device.type] // f.dim**2, fewest=16):
            start = int(guesses.first[part.start])
            rows = slice(start, start + int(counts[part].sum()))
            chain = Chain(guesses.values[rows], f.periodic)
            spans = Spans.packed(counts[part].to(chain.device))
            if held is not None:
                chain.freedom[spans.first + held[part].to(chain.device)] = _HELD
            arrived = self._iterate(f, chain, spans, 1.0 if held is None else _HELD)
            durations = chain.durations[(spans.last - 1).maximum(spans.first)]
            found.arrived[part], found.durations[part] = arrived.to(device), durations.to(device)
            found.paths.values[rows] = chain.points.to(device)
        return found

    def _iterate(self, f: InnerMap, chain: Chain, spans: Spans, freedom: float) -> Tensor:
        self._prepare(f, chain, spans)
        arrived, orbits = (
            spans.counts < 0,
            torch.arange(len(spans.first), device=spans.first.device),
        )
        record = chain.points.new_full((len(orbits), self.patience), math.inf)
        stale = torch.zeros_like(arrived)
        for step in range(self.steps + 1):
            self._evaluate(f, chain, Spans(spans.first, spans.counts - 1), stale)
            worst = chain.worst_defects(spans, f.frame.rounding / f.tolerance)
            arrived[orbits] = worst <= self.tolerance
            gaining = worst < record[:, step % self.patience] / 2
            # Old Jacobians serve as long as the steps are small and gain two digits each.
            stale = (worst < self.tolerance**0.4) & (
                100 * worst < record[:, (step - 1) % self.patience]
            )
            record[:, step % self.patience] = worst
            going = (gaining & (worst > self.tolerance)).nonzero()[:, 0]
            if step == self.steps or not len(going):
                break
            orbits, record, worst, stale = (each[going] for each in (orbits, record, worst, stale))
            spans = spans.take(going)
            # Levenberg-Marquardt damping: careful far from an orbit, and quadratic near one.
            damping = freedom**0.5 * worst.clamp(max=1) ** 2
            self._step(f, chain, spans, damping + freedom * (self.tolerance / self.reach) ** 2)
        return arrived

    def _evaluate(self, f: InnerMap, chain: Chain, links: Spans, stale: Tensor) -> None:
        """An integration keeps its `stale` Jacobians, since they cost the most."""
        if f.integrates and stale.any():
            rows, links = links.take(stale).rows(), links.take(~stale)
            given = (each[rows].to(f.frame.device) for each in (chain.points, chain.durations))
            chain.linearized[rows, : f.dim] = f(*given).to(chain.device)
        f.linearize(chain.links, chain.linearized, links)

    def _prepare(self, f: InnerMap, chain: Chain, spans: Spans) -> None:
        chain.end_at(spans.last)
        if self.duration != 1:
            chain.durations.fill_(self.duration)
        if self.pin_end:
            chain.freedom[spans.last] = _HELD**4
        if self.shift:
            chain.shifts[spans.last - 1] = 1

    def _step(self, f: InnerMap, chain: Chain, spans: Spans, damping: Tensor) -> None:
        last = spans.last
        ends = chain.points[last]
        f.effort.solved += int(spans.counts.sum()) * (f.dim + 1 if self.closed else 1)
        velocity = (
            f.velocities(ends.to(f.frame.device)).to(ends) if self.shift else torch.zeros_like(ends)
        )
        if self.closed:
            chain.step_closed(spans, damping, velocity)
        else:
            chain.step(spans, damping, velocity, self.pin_start)
        if self.pin_end:
            chain.points[last] = ends
        if self.shift:  # a lone link of no duration would close at any point
            least = torch.where(spans.counts > 2, 0.001, 0.5).to(ends)
            chain.durations[last - 1] = (
                chain.durations[last - 1].nan_to_num(1).clamp(least, 2 - least)
            )


def nudged(f: InnerMap, guesses: Paths, steps: int = 1) -> Paths:
    """The pseudo-orbits after a step or two, which show cheaply where a solve would take them."""
    chain = Chain(guesses.values, f.periodic)
    spans = Spans.packed(guesses.counts.to(chain.device))
    chain.end_at(spans.last)
    damping = chain.points.new_full((len(guesses),), f.tolerance)
    for _ in range(steps):
        f.linearize(chain.links, chain.linearized, Spans(spans.first, spans.counts - 1))
        f.effort.solved += len(chain.points)
        chain.step(spans, damping, torch.zeros_like(chain.points[spans.first]), pinned=False)
    return Paths(chain.points.to(guesses.values.device), guesses.counts)


def project(f: InnerMap, orbits: Tensor) -> Tensor:
    """Move `(B, L, d)` pseudo-orbits onto true orbits, in place, and say which arrived."""
    found = Newton(f.tolerance, 32, 2 * _PATIENCE).solve(f, Paths.of(orbits))
    orbits.copy_(found.paths.values.view(orbits.shape))
    return found.arrived


def closed_at_return(
    f: InnerMap, orbits: Tensor, counts: Tensor | None, shortest: int
) -> tuple[Paths, Tensor]:
    """The cycles near the best return of `(B, L, d)` pseudo-orbits, within their first `counts`.

    Each ends with its first point. Also gives the duration of each last link.
    """
    guesses = Paths.of(orbits, return_times(orbits, counts, shortest, f.periodic) + 1)
    guesses.values[guesses.spans.last] = guesses.heads
    paths, arrived, durations = Newton(f.tolerance, closed=True, shift=f.continuous).solve(
        f, guesses
    )
    return paths[arrived], durations[arrived]


def cycles(f: InnerMap, guesses: Tensor, *, steps: int = 32) -> Tensor:
    """The `(B, period, d)` periodic orbits that the guesses lead to."""
    found, arrived = _closed(Newton(f.tolerance, steps, closed=True), f, guesses)
    polished, better = polish(f, found := found[arrived])
    return torch.where(better[:, None, None], polished, found)


def polish(f: InnerMap, guesses: Tensor) -> tuple[Tensor, Tensor]:
    """Cycles solved to rounding level, and which are true. Only that locates a degenerate one."""
    found, _ = _closed(Newton(f.noise * 1e-9, 64, closed=True), f, guesses)
    return found, _closed(Newton(f.tolerance, 0), f, found)[1]


def _closed(newton: Newton, f: InnerMap, guesses: Tensor) -> tuple[Tensor, Tensor]:
    loops = torch.cat([guesses, guesses[:, :1]], 1)
    found = newton.solve(f, Paths.of(loops))
    return found.paths.values.view(loops.shape)[:, :-1], found.arrived
