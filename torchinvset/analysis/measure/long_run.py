"""The natural measure: let a population settle, and then tally its escape and its growth."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ...evaluation.constraint import PULL
from ...orbits.paths import simulated
from ...recurrent.stationarity import SAMPLES, sampled
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.outline import scattered_in
from ...search.scales import BATCH_POINTS, COVERED_DIMS, FEW, SHORT_ORBIT, SLOWEST_EFOLDING
from ...search.stages import coarse_search, surveyed
from ..set_comparison import blur, largest_basin
from .cloning import JITTER, Generation, Population, shadowed, tally
from .lyapunov import growths, random_frames
from .statistics import Figures, drifts, estimate, relative_error, unbiased

_SIZES = (64, 16_384)  # of a population. The least gives standard errors to about a tenth
_GENERATION = 1e6  # its work at most, so that hundreds are affordable
_STEADY = 24  # generations of one length, in which a start is forgotten
_TALLIES = 24  # at least, on a saddle
_WARMING = 3  # runs that are not tallied, in which frames turn to the leading directions


class LongRun:
    """`budget` is the work after which the `tolerance` is given up."""

    def __init__(self, job: Job, n: int, tolerance: float, budget: float) -> None:
        self._job, self._f, self._random = job, job.f, job.random
        self._n, self._tolerance, self._budget = n, tolerance, budget
        self._longest = min(SLOWEST_EFOLDING, job.f.effort.longest // 4)
        self._largest, self.points = _SIZES[1], job.f.samples[:0]
        #: The figures and their errors, once there are any.
        self.estimate: tuple[Figures, Figures] | None = None
        #: What the reader should know of the set; and why it may be the wrong one, if it may.
        self.remark = self.doubt = ""
        self.converged = False
        #: The steps of all the orbits that the estimate rests on.
        self.tallied = 0

    def steps(self) -> Steps:
        f, random, count = self._f, self._random, self._size(FEW)
        starts = random.uniform(count, f.dim)
        if f.dim > COVERED_DIMS:
            starts = scattered_in(f.units, random, starts[:0], count)
        yield from self._from(starts, JITTER)
        if self.estimate is None:  # the set may be too small or too repelling for those starts
            search = coarse_search(self._job)
            yield from ((0.0, "outlining the set") for _ in surveyed(search))
            if len(pool := search.pool.points):
                self.doubt = "the box holds an invariant set, but no simulated orbit stays near it"
                self._largest *= 2 * FEW
                count = self._size(1)
                kicks = random.uniform(count, f.dim) * f.jump ** random.uniform(count, 1).abs()
                starts = pool[random.integers(len(pool), count)] + search.pool.resolution * kicks
                yield from self._from(starts.clamp(-1, 1), 4 * JITTER)

    @property
    def _spent(self) -> float:
        return self._f.effort.work / self._budget

    def _size(self, steps: int) -> int:
        """While orbits leave quickly, a small population would die out."""
        effort = self._f.effort
        affordable = max(_GENERATION / effort.step, self._largest * effort.start_share) / steps
        return min(max(int(affordable), _SIZES[0]), self._largest)

    def _from(self, starts: Tensor, jitter: float) -> Steps:
        """Until a generation's length has been steady for long, or no orbit leaves any more."""
        population, unchanged = Population(self._f, self._random, starts, jitter), 0
        while True:
            population.set_jitter()
            generation = population.advance(self._size(2 * population.steps))
            if generation is None and population.steps == 1:
                return
            lasting = generation and generation.survival == 1 and generation.steps == self._longest
            changed = population.adapt(generation.survival if generation else 0.0, self._longest)
            unchanged = 0 if changed and self._spent < 1 / 4 else unchanged + 1
            yield 0.0, "settling"
            if lasting or unchanged >= _STEADY:
                yield from (
                    self._on_attractor(population) if lasting else self._on_saddle(population)
                )
                if self.estimate is not None:
                    return
                unchanged, self.points = 0, self.points[:0]
                if self._spent > 2:
                    return

    def _on_attractor(self, population: Population) -> Steps:
        """Each orbit is a tally of its own. One that leaves after all is dropped."""
        f, steps, taken = self._f, 2 * SHORT_ORBIT, 0
        count = _SIZES[0] // 2 if f.effort.costly else _SIZES[0] * (2 - f.integrates)
        points, self.remark, self.doubt = largest_basin(self._job, population.points, count)
        resting = bool(f.continuous and f.velocities(points).norm(dim=1).median() < blur(f, 0))
        frames, totals = random_frames(f, self._random, len(points), resting), 0 * points
        for run in itertools.count(1):
            paths = simulated(f, points, steps)[0]
            if (lasted := paths.counts > steps).sum() < FEW:
                self.estimate = None
                return
            points, frames, totals = paths.tails[lasted], frames[lasted], totals[lasted]
            grown = growths(f, paths[lasted], frames, resting)
            if run == _WARMING:
                self.points = self._typical(points)
            if run >= _WARMING:
                totals, taken = totals + grown, taken + steps
                self.tallied = taken * len(totals)
                yield self._assess(torch.cat([0 * totals[:, :1], totals / taken], 1), taken)
                if self.converged or self._spent > 1:
                    return
            affordable = min(self._budget / 16 / f.effort.newton_step, 2 * BATCH_POINTS / f.dim)
            steps = int(max(min(2 * steps, affordable / len(points)), SHORT_ORBIT))

    def _typical(self, points: Tensor) -> Tensor:
        parts, steps = [points[:0]], SAMPLES * (2 if self._f.effort.costly else FEW)
        while len(points) and sum(map(len, parts)) < self._n:
            samples = sampled(self._f, points, steps, self._random)[0]
            parts.append(samples.flatten(0, 1))
            points = samples[:, -1]
        return self._random.some(torch.cat(parts), self._n)

    def _on_saddle(self, population: Population) -> Steps:
        """Each run of generations is a tally, taken on those with descendants `lag` later."""
        f, random, size, steps = self._f, self._random, len(population.points), population.steps
        frames, waiting = random_frames(f, random, size, False), list[Generation]()
        tallies, lag, resting = list[Tensor](), FEW, False
        for run in itertools.count():
            waiting += population.history(3 * lag - len(waiting), size)
            if len(waiting) < 3 * lag:
                self.estimate = None
                return
            rates, frames = tally(f, waiting, len(waiting) - lag, frames, resting)
            overtaken = rates[0] * steps < 0.1 and steps < self._longest  # by a longer-lived set
            if overtaken:
                self.estimate = None
                return
            if run == 1 and f.continuous:
                speeds = f.velocities(shadowed(f, random, waiting, lag, 1)).norm(dim=1)
                if resting := bool(speeds.median() < JITTER**2):
                    frames = random_frames(f, random, len(frames), True)
            if run >= _WARMING and len(self.points) < self._n:
                more = shadowed(f, random, waiting, lag, self._n // FEW + 1)
                self.points = random.some(torch.cat([self.points, more]), self._n)
            waiting = waiting[-lag:]
            if run < _WARMING:
                lag, least = population.fit_jitter(rates)
                affordable = self._budget / (8 * lag * steps * _TALLIES * (f.effort.step + FEW))
                size = min(int(max(affordable, least * self._largest / SAMPLES)), self._largest)
                continue
            tallies.append(rates)
            self.tallied = len(tallies) * 2 * lag * steps * size
            yield (
                self._assess(unbiased(torch.stack(tallies), 2 * lag * steps), math.inf)
                if run > FEW
                else (0.0, "tallying")
            )
            if self._has_enough(len(tallies)):
                break
        self.doubt = "the figures still drift" if drifts(torch.stack(tallies)) else ""
        if not len(self.points):
            self.doubt = "no true orbit follows those that were made to last"

    def _has_enough(self, tallies: int) -> bool:
        if self.estimate is None:
            return False
        sure = self.converged and (tallies >= _TALLIES or bool(self.estimate[0].entropy == 0))
        return (sure or self._spent > 1) and (len(self.points) in (0, self._n) or self._spent > 4)

    def _assess(self, tallies: Tensor, steps: float) -> tuple[float, str]:
        conserved = self._job.level.count if self._job.level else 0
        if conserved:  # across their level the rates are those of the pull, and not the system's
            pull = -PULL if self._f.continuous else -1e3
            own = (tallies[:, 1:].mean(0) - pull).abs().argsort()[conserved:].sort().values + 1
            tallies = torch.cat([tallies[:, :1], tallies[:, own]], 1)
        self.estimate = estimate(tallies, steps, conserved)
        error = relative_error(*self.estimate)
        self.converged = error <= self._tolerance
        share = max((self._tolerance / max(error, self._tolerance)) ** 2, self._spent)
        return min(share, 1.0), f"errors of {error:.2%}"
