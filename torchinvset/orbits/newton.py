"""Newton's method from pseudo-orbits to true orbits in the box."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..evaluation.invariant_plane import Plane
from ..kernels.scan import Spans
from . import krylov
from .dense_step import Chain, best_device
from .frame_step import FlatFrames, Frames
from .paths import Paths, batches

_CHUNK = 2**17  # Jacobian entries at a time, for the cache. A GPU or an integration takes more
_PATIENCE = 3  # steps in which a defect must halve, or its orbit is given up
_MOST_VECTORS = 64  # in a frame: a little more than the unstable directions that an orbit may have
_FEW_VECTORS = 8  # with k times as many, a k²-th of a batch costs as much as all of it
_NEAR_PLANE = 0.01  # a guess this near to an invariant plane is taken to mean an orbit in it
_ROUGH_DEFECT = 1e-3  # the least that rough images can show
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
    #: Whether steps are cautious far from an orbit.
    damped: bool = True
    #: The first steps, which may use rough images; and whether the last step goes `unchecked`.
    rough_steps: int = 0
    unchecked: bool = False
    #: Every orbit gets the frames that it needs. Otherwise only a few get large, costly ones.
    insist: bool = False

    def solve(
        self, f: InnerMap, guesses: Paths, held: Tensor | None = None, lasts: Tensor | None = None
    ) -> Solution:
        """`held` has a time for each orbit at which it should move as little as it can.

        `lasts` are guesses of the durations that `shift` finds.
        """
        counts, values = guesses.counts, guesses.values
        lasts = values.new_full((len(counts),), self.duration) if lasts is None else lasts.clone()
        found = Solution(Paths(values.clone(), counts), counts < 0, lasts)
        rows = torch.arange(len(counts), device=counts.device)
        if f.dense:
            self._solve(f, found, rows, held, partial(Chain, f, periodic=f.periodic), f.dim**2)
        else:
            self._solve_large(f, found, rows, held)
        return found

    def _solve_large(self, f: InnerMap, found: Solution, rows: Tensor, held: Tensor | None) -> None:
        """Without Jacobians: fixed points by GMRES, and the rest in a plane or in moving frames."""
        counts = found.paths.counts
        if self.closed and not self.shift:
            self._solve_fixed(f, found, rows[counts == 2])
            rows = rows[counts != 2]
        if f.plane:
            flat = self._fits(f, f.plane, found.paths)[rows]
            self._solve(f, found, rows[flat], held, partial(FlatFrames, f, plane=f.plane), f.dim)
            rows = rows[~flat]
        # Each orbit gets as many vectors as it turns out to need. A flow needs one for itself.
        most = min(f.dim, _MOST_VECTORS // 4 if self.closed else _MOST_VECTORS)
        size = 2 + f.continuous + 2 * self.closed
        while len(rows):
            if not self.insist:
                rows = rows[: max(len(counts) * _FEW_VECTORS**2 // size**2, 1)]
            frames = partial(Frames, f, size=size)
            outgrown = self._solve(f, found, rows, held, frames, f.dim * size // 32)
            rows, size = outgrown if size < most else rows[:0], min(2 * size, most)

    def _fits(self, f: InnerMap, plane: Plane, paths: Paths) -> Tensor:
        """Which guesses can be moved into the plane. A pinned end must be there already."""
        offsets = plane.offsets(paths.values).abs_().amax(1)
        fits = paths.first_time(offsets > _NEAR_PLANE) == paths.counts
        for pinned, ends in (self.pin_start, paths.first), (self.pin_end, paths.spans.last):
            fits &= offsets[ends] <= (f.jump if pinned else math.inf)
        return fits

    def _solve(
        self, f: InnerMap, found: Solution, orbits: Tensor, held: Tensor | None,
        chain_of: Callable[[Tensor], Chain | Frames], entries: int,
    ) -> Tensor:  # fmt: skip
        """Solve these orbits of `found` in place, and return those that outgrew their frames."""
        paths, device, outgrown = found.paths, orbits.device, [orbits[:0]]
        side = best_device(f, paths.counts[orbits]) if f.dense else device
        size = _CHUNK * (32 if f.gpu else 16 if f.integrates else 1) // max(entries, 1)
        for part in batches(paths.counts[orbits], size, fewest=16):
            chain = chain_of(paths[which := orbits[part]].values.to(side))
            spans = Spans.packed(paths.counts[which].to(chain.device))
            if held is not None:
                chain.freedom[spans.first + held[which].to(chain.device)] = _HELD
            if self.duration != 1:
                chain.durations.fill_(self.duration)
            if self.shift:
                chain.durations[spans.last - 1] = found.durations[which].to(chain.device)
            arrived = self._iterate(f, chain, spans, 1.0 if held is None else _HELD)
            durations = chain.durations[(spans.last - 1).maximum(spans.first)]
            found.arrived[which], found.durations[which] = arrived.to(device), durations.to(device)
            solved = Paths(chain.points.to(device), paths.counts[which])
            if isinstance(chain, Frames):
                kept = ~chain.outgrown[spans.first]
                outgrown.append(which[~kept])
                which, solved = which[kept], solved[kept]
            paths.put(which, solved)
        return torch.cat(outgrown)

    def _solve_fixed(self, f: InnerMap, found: Solution, orbits: Tensor) -> None:
        rows, values = found.paths.first[orbits], found.paths.values
        settings = (self.duration, self.steps, self.patience, self.tolerance)
        points, worst = krylov.fixed_points(f, values[rows], *settings)
        values[rows] = values[rows + 1] = points
        found.arrived[orbits] = worst <= self.tolerance

    def _iterate(self, f: InnerMap, chain: Chain | Frames, spans: Spans, freedom: float) -> Tensor:
        self._prepare(chain, spans)
        if self.unchecked and isinstance(chain, Chain):  # which needs no defects before a step
            for _ in range(self.steps):
                chain.linearize(spans, rough=True)
                self._step(f, chain, spans, chain.points.new_full(spans.first.shape, f.tolerance))
            return spans.counts < 0
        arrived, orbits = spans.counts < 0, torch.arange(len(spans.first), device=chain.device)
        record = chain.points.new_full((len(orbits), self.patience), math.inf)
        stale = torch.zeros_like(arrived)
        # Across its frames a cycle converges only linearly.
        steps = self.steps * (3 if self.closed and isinstance(chain, Frames) else 1)
        # The steps of a stiff integration vary erratically, so its error is noise.
        floor = f.jump / 2 * (f.effort.costly and f.integrates)
        for step in range(steps + (not self.unchecked)):
            rough = step < self.rough_steps and f.has_rough
            worst = chain.worst_defects(spans, stale, rough).clamp(min=rough * _ROUGH_DEFECT)
            last = record[:, (step - 1) % self.patience]
            done = (worst <= self.tolerance) | ((worst <= floor) & (10 * worst > last))
            arrived[orbits], gaining = done, worst < record[:, step % self.patience] / 2
            # Old Jacobians serve as long as the steps are small and gain two digits each.
            stale = (worst < self.tolerance**0.4) & (100 * worst < last)
            record[:, step % self.patience] = worst
            going = (gaining & ~done).nonzero()[:, 0]
            if step == steps or not len(going):
                break
            orbits, record, worst, stale = (each[going] for each in (orbits, record, worst, stale))
            spans = spans.take(going)
            # Levenberg-Marquardt damping: careful far from an orbit, and quadratic near one.
            damping = freedom**0.5 * worst.clamp(max=1) ** 2 * self.damped
            self._step(f, chain, spans, damping + freedom * (self.tolerance / self.reach) ** 2)
        return arrived

    def _prepare(self, chain: Chain | Frames, spans: Spans) -> None:
        chain.end_at(spans.last)
        if self.pin_end:
            chain.freedom[spans.last] = _HELD**4
        if self.shift:
            chain.shifts[spans.last - 1] = 1

    def _step(self, f: InnerMap, chain: Chain | Frames, spans: Spans, damping: Tensor) -> None:
        last = spans.last
        ends = chain.points[last]
        velocity = f.velocities(ends.cpu()).to(ends) if self.shift else torch.zeros_like(ends)
        if self.closed:
            chain.step_closed(spans, damping, velocity)
        else:
            chain.step(spans, damping, velocity, self.pin_start)
        if self.pin_end:
            chain.points[last] = ends
        if self.shift:  # a lone link of no duration would close at any point
            least = torch.where(spans.counts > 2, 0.001, 0.5).to(ends)
            durations = chain.durations[last - 1].nan_to_num(1)
            chain.durations[last - 1] = durations.clamp(least, 2 - least)


def nudged(f: InnerMap, guesses: Paths, steps: int = 1) -> Paths:
    """The pseudo-orbits after a step or two, which show cheaply where a solve would take them."""
    newton = Newton(
        f.tolerance, steps, reach=f.tolerance**0.5, damped=False, rough_steps=steps, unchecked=True
    )
    return newton.solve(f, guesses).paths


def project(f: InnerMap, orbits: Tensor) -> Tensor:
    """Move `(B, L, d)` pseudo-orbits onto true orbits, in place, and say which arrived."""
    found = Newton(f.tolerance, 32, 2 * _PATIENCE, insist=True).solve(f, Paths.of(orbits))
    orbits.copy_(found.paths.values.view(orbits.shape))
    return found.arrived
