"""Newton's method that turns pseudo-orbits into true orbits in the box.

All points of an orbit are unknowns at once, as in multiple shooting, so the orbit may be long and
unstable. Each step is damped as in the method of Levenberg and Marquardt. This file has the
iteration, and chooses among three kinds of linear algebra: whole Jacobians (`dense_step`), and in
many dimensions moving frames (`frame_step`) or, for fixed points, GMRES (`krylov`).
"""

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

# The size of a batch.
#: The entries of Jacobians in one batch, which then stays in the processor's cache.
_BATCH_ENTRIES = 2**17
#: A GPU pays more for each call, so its batches are this many times larger.
_GPU_CHUNKS = 32
#: An integration pays more for each call, so without a GPU its batches are this many times larger.
_INTEGRATION_CHUNKS = 16
#: A batch has at least this many orbits, however long they are.
_FEWEST_IN_BATCH = 16
#: This many entries of frames count as one of a Jacobian, so that a sweep gets larger batches.
_FRAME_ENTRIES_PER_ENTRY = 32

# The iteration.
#: By default an orbit gets at most this many Newton steps.
_STEPS = 16
#: By default an orbit is given up if its defect has not halved within this many steps.
_PATIENCE = 3
#: `project` tries harder than the default, and gives an orbit up to this many Newton steps.
_PROJECTION_STEPS = 32
#: In `project`, an orbit's defect must halve within this many steps.
_PROJECTION_PATIENCE = 6
#: Across its frames a cycle converges only linearly, so it gets this many times the steps.
_FRAMED_CYCLE_STEPS = 3
#: The least defect that rough images can show.
_ROUGH_DEFECT = 1e-3
#: A defect within an integration's noise is accepted once a step gains less than this factor.
_STALLED_GAIN = 10
#: Old Jacobians serve again only after a step that has reduced the defect by this factor.
_REUSE_GAIN = 100
#: Old Jacobians serve again only if the next step is small: the defect must be below
#: `tolerance**_REUSE_POWER`.
_REUSE_POWER = 0.4
#: The freedom of a point that should hardly move. Other points have 1.
_HELD = 1e-3
#: The freedom of a pinned end. It is not 0, because the smoother divides by it.
_PINNED = _HELD**4
#: A free duration stays between this and 2 minus this, in units of T.
_LEAST_DURATION = 0.001
#: The same for an orbit of one segment, which with no duration would close at any point.
_LEAST_LONE_DURATION = 0.5

# Many dimensions.
#: An open orbit is first tried with frames of this many vectors.
_FIRST_VECTORS = 2
#: A cycle is first tried with frames of this many vectors.
_FIRST_CYCLE_VECTORS = 4
#: The most vectors in a frame, which is a little more than the unstable directions that an orbit
#: may have.
_MOST_VECTORS = 64
#: The most vectors for a cycle, whose step takes one more solve for each of them.
_MOST_CYCLE_VECTORS = 16
#: Every orbit of a batch may have frames of this size. With k times as many vectors, only the share
#: 1/k² of the batch is tried, which costs as much.
_AFFORDABLE_VECTORS = 8
#: A guess this near to an invariant plane is taken to mean an orbit in that plane.
_NEAR_PLANE = 0.01


class Solution(NamedTuple):
    """A batch of B orbits after Newton's method, whether or not it converged."""

    paths: Paths
    #: `(B,)`: which of them are true orbits.
    arrived: Tensor
    #: `(B,)`: the duration of each orbit's last segment, in units of T.
    durations: Tensor


@dataclass(frozen=True)
class Newton:
    """The settings of a solve, which `solve` applies to a batch of pseudo-orbits.

    Every iterate is confined to the cube, so an orbit that arrives stays in the box.
    """

    #: The largest defect that may remain.
    tolerance: float
    #: The most steps that are taken.
    steps: int = _STEPS
    #: An orbit is given up if its defect has not halved within this many steps.
    patience: int = _PATIENCE
    #: Whether the first point, and whether the last point, must stay where it is.
    pin_start: bool = False
    pin_end: bool = False
    #: Whether the orbits are cycles, whose last point is their first.
    closed: bool = False
    #: Whether a flow's last segment may take more or less than T, so that its phase need not match.
    free_duration: bool = False
    #: The duration of the segments, in units of T.
    duration: float = 1.0
    #: The size of the change that a pinned start is to allow. Such a change has to begin somewhere,
    #: so the damping is kept large enough that the defects are not pressed far below the tolerance.
    reach: float = math.inf
    #: Whether the steps are cautious while the defects are large.
    damped: bool = True
    #: The number of first steps that may use rough images.
    rough_steps: int = 0
    #: Whether to skip measuring the defects after the last step. `arrived` then says little.
    unchecked: bool = False
    #: Whether every orbit gets the frames that it needs. Otherwise only a few get large ones.
    insist: bool = False

    def solve(
        self,
        f: InnerMap,
        guesses: Paths,
        held: Tensor | None = None,
        last_durations: Tensor | None = None,
    ) -> Solution:
        """Run Newton's method from B guesses, which are left unchanged.

        `held` is `(B,)`, and has for each orbit the time of a point that should move as little as
        it can. `last_durations` is `(B,)`, and has guesses of the durations that `free_duration`
        finds.
        """
        counts, values = guesses.counts, guesses.values
        last_durations = (
            values.new_full((len(counts),), self.duration)
            if last_durations is None
            else last_durations.clone()
        )
        arrived = torch.zeros_like(counts, dtype=torch.bool)
        found = Solution(Paths(values.clone(), counts), arrived, last_durations)
        orbits = torch.arange(len(counts), device=counts.device)
        if f.dense:
            self._solve(f, found, orbits, held, partial(Chain, f, periodic=f.periodic), f.dim**2)
        else:
            self._solve_without_jacobians(f, found, orbits, held)
        return found

    def _solve_without_jacobians(
        self, f: InnerMap, found: Solution, orbits: Tensor, held: Tensor | None
    ) -> None:
        """Solve fixed points by GMRES, and other orbits in an invariant plane or in frames."""
        counts = found.paths.counts
        if self.closed and not self.free_duration:
            self._solve_fixed_points(f, found, orbits[counts == 2])
            orbits = orbits[counts != 2]
        if f.plane:
            flat = self._fits_plane(f, f.plane, found.paths)[orbits]
            in_plane = partial(FlatFrames, f, plane=f.plane)
            self._solve(f, found, orbits[flat], held, in_plane, f.dim)
            orbits = orbits[~flat]
        self._solve_in_frames(f, found, orbits, held)

    def _solve_in_frames(
        self, f: InnerMap, found: Solution, orbits: Tensor, held: Tensor | None
    ) -> None:
        """Start with small frames, and double them for the orbits that turn out to need more."""
        most = min(f.dim, _MOST_CYCLE_VECTORS if self.closed else _MOST_VECTORS)
        size = _FIRST_CYCLE_VECTORS if self.closed else _FIRST_VECTORS
        if f.continuous:
            size += 1  # The direction of the flow takes a vector of its own.
        while len(orbits):
            if not self.insist:
                affordable = len(found.paths) * _AFFORDABLE_VECTORS**2 // size**2
                orbits = orbits[: max(affordable, 1)]
            entries = f.dim * size // _FRAME_ENTRIES_PER_ENTRY
            orbits = self._solve(f, found, orbits, held, partial(Frames, f, size=size), entries)
            if size >= most:
                break
            size = min(2 * size, most)

    def _fits_plane(self, f: InnerMap, plane: Plane, paths: Paths) -> Tensor:
        """`(B,)`: which guesses can be moved into the plane. A pinned end must be there already."""
        offsets = plane.offsets(paths.values).abs_().amax(1)
        fits = paths.first_time(offsets > _NEAR_PLANE) == paths.counts
        for pinned, ends in (self.pin_start, paths.first), (self.pin_end, paths.spans.last):
            fits &= offsets[ends] <= (f.jump if pinned else math.inf)
        return fits

    def _solve(
        self,
        f: InnerMap,
        found: Solution,
        orbits: Tensor,
        held: Tensor | None,
        chain_of: Callable[[Tensor], Chain | Frames],
        entries: int,
    ) -> Tensor:
        """Solve the `orbits` of `found` in place, and return those that outgrew their frames.

        The points of those are left as they were. `chain_of` makes the table for the points of one
        batch, and each point counts as so many `entries` toward the size of a batch.
        """
        paths, home = found.paths, orbits.device
        device = best_device(f, paths.counts[orbits]) if f.dense else home
        outgrown = [orbits[:0]]
        for part in batches(paths.counts[orbits], _batch_points(f, entries), _FEWEST_IN_BATCH):
            which = orbits[part]
            chain = chain_of(paths[which].values.to(device))
            spans = Spans.packed(paths.counts[which].to(chain.device))
            if held is not None:
                chain.freedom[spans.first + held[which].to(chain.device)] = _HELD
            if self.duration != 1:
                chain.durations.fill_(self.duration)
            if self.free_duration:
                chain.durations[spans.last - 1] = found.durations[which].to(chain.device)

            arrived = self._iterate(f, chain, spans, 1.0 if held is None else _HELD)

            last_segments = (spans.last - 1).maximum(spans.first)
            found.arrived[which] = arrived.to(home)
            found.durations[which] = chain.durations[last_segments].to(home)
            solved = Paths(chain.points.to(home), paths.counts[which])
            if isinstance(chain, Frames):
                kept = ~chain.outgrown[spans.first]
                outgrown.append(which[~kept])
                which, solved = which[kept], solved[kept]
            paths.put(which, solved)
        return torch.cat(outgrown)

    def _solve_fixed_points(self, f: InnerMap, found: Solution, orbits: Tensor) -> None:
        """Solve the `orbits` of `found`, which are cycles of one segment, in place by GMRES."""
        rows, values = found.paths.first[orbits], found.paths.values
        points, worst = krylov.fixed_points(
            f, values[rows], self.duration, self.steps, self.patience, self.tolerance
        )
        values[rows] = values[rows + 1] = points
        found.arrived[orbits] = worst <= self.tolerance

    def _iterate(self, f: InnerMap, chain: Chain | Frames, spans: Spans, freedom: float) -> Tensor:
        """Step each orbit until it is true or is given up, and return `(B,)` flags of the true.

        `freedom` is that of a held point, or 1 if there is none. The damping is scaled to it.
        """
        self._prepare(chain, spans)
        arrived = torch.zeros_like(spans.counts, dtype=torch.bool)
        if self.unchecked and isinstance(chain, Chain):  # Frames need the defects for their step.
            for _ in range(self.steps):
                chain.linearize(spans, rough=True)
                self._step(f, chain, spans, chain.points.new_full(spans.first.shape, f.tolerance))
            return arrived

        steps = self.steps
        if self.closed and isinstance(chain, Frames):
            steps *= _FRAMED_CYCLE_STEPS
        # The steps of a stiff integration vary erratically, so its error acts as noise.
        noise_floor = f.jump / 2 if f.effort.costly and f.integrates else 0.0
        orbits = torch.arange(len(spans.first), device=chain.device)
        # This ring buffer has the defects of the last `patience` steps.
        recent = chain.points.new_full((len(orbits), self.patience), math.inf)
        reuse = torch.zeros_like(arrived)

        for step in range(steps if self.unchecked else steps + 1):
            rough = step < self.rough_steps and f.has_rough
            worst = chain.worst_defects(spans, reuse, rough)
            worst = worst.clamp(min=_ROUGH_DEFECT if rough else 0.0)
            previous, oldest = (
                recent[:, (step - 1) % self.patience],
                recent[:, step % self.patience],
            )
            stalled_in_noise = (worst <= noise_floor) & (_STALLED_GAIN * worst > previous)
            done = (worst <= self.tolerance) | stalled_in_noise
            gaining = worst < oldest / 2
            reuse = (worst < self.tolerance**_REUSE_POWER) & (_REUSE_GAIN * worst < previous)
            arrived[orbits] = done
            recent[:, step % self.patience] = worst

            going = (gaining & ~done).nonzero()[:, 0]
            if step == steps or not len(going):
                break
            orbits, recent, worst, reuse = (each[going] for each in (orbits, recent, worst, reuse))
            spans = spans.take(going)
            self._step(f, chain, spans, self._damping(worst, freedom))
        return arrived

    def _damping(self, worst: Tensor, freedom: float) -> Tensor:
        """The `(B,)` damping for orbits with the defects `worst`.

        It falls with the square of the defect, so the steps are careful far from a true orbit, and
        converge quadratically near one.
        """
        least = freedom * (self.tolerance / self.reach) ** 2
        if not self.damped:
            return torch.full_like(worst, least)
        return freedom**0.5 * worst.clamp(max=1) ** 2 + least

    def _prepare(self, chain: Chain | Frames, spans: Spans) -> None:
        """Enter the conditions at the orbits' ends in the table."""
        chain.end_at(spans.last)
        if self.pin_end:
            chain.freedom[spans.last] = _PINNED
        if self.free_duration:
            chain.shifts[spans.last - 1] = 1

    def _step(self, f: InnerMap, chain: Chain | Frames, spans: Spans, damping: Tensor) -> None:
        """Take one step. Then put pinned ends back exactly, and keep free durations in range."""
        last = spans.last
        ends = chain.points[last]
        velocity = (
            f.velocities(ends.cpu()).to(ends) if self.free_duration else torch.zeros_like(ends)
        )
        if self.closed:
            chain.step_closed(spans, damping, velocity)
        else:
            chain.step(spans, damping, velocity, self.pin_start)
        if self.pin_end:
            chain.points[last] = ends
        if self.free_duration:
            least = torch.where(spans.counts > 2, _LEAST_DURATION, _LEAST_LONE_DURATION).to(ends)
            durations = chain.durations[last - 1].nan_to_num(1)
            chain.durations[last - 1] = durations.clamp(least, 2 - least)


def _batch_points(f: InnerMap, entries: int) -> int:
    """The number of points in one batch, if each takes so many `entries`."""
    chunk = _BATCH_ENTRIES
    if f.gpu:
        chunk *= _GPU_CHUNKS
    elif f.integrates:
        chunk *= _INTEGRATION_CHUNKS
    return chunk // max(entries, 1)


def nudged(f: InnerMap, guesses: Paths, steps: int = 1) -> Paths:
    """The pseudo-orbits after a few rough steps, which show cheaply where a solve would go."""
    newton = Newton(
        f.tolerance, steps, reach=f.tolerance**0.5, damped=False, rough_steps=steps, unchecked=True
    )
    return newton.solve(f, guesses).paths


def project(f: InnerMap, orbits: Tensor) -> Tensor:
    """Move `(B, L, d)` pseudo-orbits onto true orbits in place, and flag the `(B,)` that arrive."""
    newton = Newton(f.tolerance, _PROJECTION_STEPS, _PROJECTION_PATIENCE, insist=True)
    found = newton.solve(f, Paths.of(orbits))
    orbits.copy_(found.paths.values.view(orbits.shape))
    return found.arrived
