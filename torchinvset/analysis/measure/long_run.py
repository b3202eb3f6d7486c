"""The simulation behind `natural_measure`: let a population settle, and then tally its rates.

While the population settles, a generation is lengthened until about half of its orbits leave. If
none leaves even in the longest generation, the population is on an attractor, and plain orbits
give the exponents. Otherwise it is on a saddle, and the rates come from its lines of descent.
"""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ...evaluation.constraint import PULL_RATE
from ...orbits.paths import simulated
from ...recurrent.stationarity import SAMPLES, sampled
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.outline import scattered_starts
from ...search.scales import BATCH_POINTS, COVERED_DIMS, SLOWEST_EFOLDING
from ...search.stages import coarse_search, survey
from ..set_comparison import most_reached_attractor, settling_error
from .cloning import JITTER, Generation, Population, shadowing_points, tally
from .lyapunov import log_growths, random_frames
from .statistics import Figures, drifts, estimate, relative_error, unbiased

# Settling.
#: The bounds on the size of a population. The smallest gives standard errors to about a tenth.
_SMALLEST_POPULATION, _LARGEST_POPULATION = 64, 16_384
#: The work that a generation may take, so that hundreds of them are affordable.
_GENERATION_WORK = 1e6
#: The first population has the size that is affordable for generations of this many steps.
_FIRST_SIZE_STEPS = 8
#: A generation is at most as long as the longest affordable simulation, divided by this.
_GENERATION_DIVISOR = 4
#: The population has settled after this many generations of one length, in which it forgets its
#: start.
_STEADY_GENERATIONS = 24
#: Once this share of the budget is spent, a change of that length does not restart the count.
_SETTLING_BUDGET = 1 / 4
#: After a failed measurement the population settles again, unless so many budgets are spent.
_RETRY_BUDGETS = 2
#: A set that random starts missed is very small or very repelling, so its population may be this
#: many times larger.
_HARD_SET_POPULATION_FACTOR = 16
#: On a set that random starts missed, the jitter may be this many times wider.
_HARD_SET_JITTER_FACTOR = 4
#: Tallies begin with the run of this number, because the frames must first turn to the leading
#: directions. Runs are numbered from 1 on an attractor, and from 0 on a saddle.
_FIRST_TALLIED_RUN = 3
#: A map is put back on a constraint's level in one step, which looks like a rate of minus
#: infinity. This stands for that rate.
_MAP_PULL_RATE = -1e3

# On an attractor.
#: This many orbits are followed on an attractor, and each is one tally. More estimate the errors
#: better, but the budget then makes each shorter.
_ORBITS = 128
#: Only this many orbits are followed if the map is an integration.
_ORBITS_WITH_INTEGRATION = 64
#: Only this many orbits are followed if the map is costly, whether or not it is an integration.
_ORBITS_IF_COSTLY = 32
#: If fewer orbits than this stay in the box, the set was no attractor after all.
_FEWEST_ORBITS = 8
#: The first run has this many steps. Runs double in length, so that an easy case ends early and a
#: hard one has little overhead.
_FIRST_RUN_STEPS = 128
#: No run has fewer steps than this.
_SHORTEST_RUN_STEPS = 64
#: A run takes at most the budget divided by this, so that the budget is not overshot by much.
_RUNS_PER_BUDGET = 16
#: The most coordinates in the orbits of one run, which bounds its memory.
_RUN_COORDINATES = 2 * BATCH_POINTS
#: The returned points are about this many steps apart, so that they are less correlated.
_STEPS_PER_SAMPLE = 8
#: For a costly map the returned points are only about this many steps apart.
_STEPS_PER_SAMPLE_IF_COSTLY = 2

# On a saddle.
#: The lag, in generations, until there are rates to fit it to.
_FIRST_LAG = 8
#: A run holds this many lags of generations. The last lag is not tallied, and only shows which of
#: the earlier orbits have descendants. `shadowing_points` relies on this value.
_LAGS_PER_RUN = 3
#: The fewest tallies with which a chaotic saddle counts as converged.
_FEWEST_TALLIES = 24
#: The first run after which errors are estimated. Before it there are too few tallies.
_FIRST_ASSESSED_RUN = 9
#: If the escape rate times a generation's steps falls below this, the population has moved on to
#: a longer-lived set, and must settle again.
_LEAST_ESCAPE = 0.1
#: A flow whose true orbits move less than this in a step is on an equilibrium.
_RESTING_SPEED = JITTER**2
#: The returned points are collected over about this many runs, from different lines of descent.
_SAMPLING_RUNS = 8
#: The collection of the returned points may go on until this many budgets are spent.
_SAMPLING_BUDGETS = 4
#: To fit the population to the budget, a tally is reckoned to cost this many steps for each step of
#: its lag and each orbit.
_TALLY_COST = 8
#: To fit the population to the budget, each step is reckoned with this much work on top of the
#: map's own.
_STEP_OVERHEAD = 8
#: Whatever the budget, the population grows with the factor by which its lines of descent thin
#: out. At this factor it has its largest size.
_THINNING_AT_LARGEST = 256


class LongRun:
    """Estimates the figures of the natural measure, and collects `n` samples of it.

    It runs until the relative errors are below `tolerance`, or until the work `budget` is spent.
    """

    def __init__(self, job: Job, n: int, tolerance: float, budget: float) -> None:
        self._job, self._f, self._random = job, job.f, job.random
        self._n, self._tolerance, self._budget = n, tolerance, budget
        self._longest_generation = min(
            SLOWEST_EFOLDING, job.f.effort.longest // _GENERATION_DIVISOR
        )
        self._largest_population = _LARGEST_POPULATION
        #: Up to n samples of the measure, in inner coordinates.
        self.points = job.f.samples[:0]
        #: The figures and their standard errors, once there are any.
        self.estimate: tuple[Figures, Figures] | None = None
        #: What the user should know about the set, as the end of a message. It may be empty.
        self.remark = ""
        #: The reason why the set may be the wrong one. It is empty if there is none.
        self.doubt = ""
        #: Whether the errors are below the tolerance.
        self.converged = False
        #: The steps of all the orbits that the estimate rests on.
        self.tallied_steps = 0

    def steps(self) -> Steps:
        """Measure from random starts, and if all of those leave, from the invariant set."""
        f, random = self._f, self._random
        count = self._population_size(_FIRST_SIZE_STEPS)
        starts = random.signed_uniform(count, f.dim)
        if f.dim > COVERED_DIMS:
            starts = scattered_starts(f.units, random, starts[:0], count)
        yield from self._measure(starts, JITTER)
        if self.estimate is None:
            yield from self._measure_from_outline()

    def _measure_from_outline(self) -> Steps:
        """Start beside the invariant set, which may be too small or too repelling to hit."""
        f, random = self._f, self._random
        search = coarse_search(self._job)
        for _ in survey(search):
            yield 0.0, "outlining the set"
        points = search.pool.points
        if not len(points):
            self.doubt = search.doubt
            return
        # A successful measurement replaces this doubt.
        self.doubt = "the box holds an invariant set, but no simulated orbit stays near it"
        self._largest_population *= _HARD_SET_POPULATION_FACTOR
        count = self._population_size(1)
        # The sizes of the offsets are spread over all orders of magnitude from a jump to 1.
        offsets = random.signed_uniform(count, f.dim) * f.jump ** random.uniform(count, 1)
        starts = points[random.integers(len(points), count)] + search.pool.resolution * offsets
        yield from self._measure(starts.clamp(-1, 1), _HARD_SET_JITTER_FACTOR * JITTER)
        self.doubt = self.doubt or search.doubt

    @property
    def _spent(self) -> float:
        """The work so far, as a share of the budget."""
        return self._f.effort.work / self._budget

    def _population_size(self, steps: int) -> int:
        """Return the size of a population whose generations have so many steps.

        Short generations get a large one. Their orbits leave quickly, so a small one would die out.
        """
        effort, largest = self._f.effort, self._largest_population
        affordable = max(_GENERATION_WORK / effort.step, largest * effort.start_share) / steps
        return min(max(int(affordable), _SMALLEST_POPULATION), largest)

    def _measure(self, starts: Tensor, widest_jitter: float) -> Steps:
        """Let a population settle from the `starts`, and measure the set that it settles on.

        It has settled when no orbit leaves any more, or when the length of a generation has long
        been steady. `estimate` stays None if the population dies out.
        """
        population = Population(self._f, self._random, starts, widest_jitter)
        longest, steady_generations = self._longest_generation, 0
        while True:
            population.set_jitter()
            # The next generation may be twice as long as this one.
            generation = population.advance(self._population_size(2 * population.steps))
            if generation is None and population.steps == 1:
                return
            survival = 0.0 if generation is None else generation.survival
            on_attractor = survival == 1 and population.steps == longest
            changed = population.adapt_steps(survival, longest)
            if changed and self._spent < _SETTLING_BUDGET:
                steady_generations = 0
            else:
                steady_generations += 1
            yield 0.0, "settling"

            if on_attractor:
                yield from self._measure_attractor(population)
            elif steady_generations >= _STEADY_GENERATIONS:
                yield from self._measure_saddle(population)
            else:
                continue
            if self.estimate is not None:
                return
            steady_generations, self.points = 0, self.points[:0]
            if self._spent > _RETRY_BUDGETS:
                return

    def _measure_attractor(self, population: Population) -> Steps:
        """Follow independent orbits on the attractor, each of which is a tally of its own.

        An orbit that leaves after all is dropped. If nearly all do, `estimate` becomes None.
        """
        f = self._f
        if f.effort.costly:
            count = _ORBITS_IF_COSTLY
        else:
            count = _ORBITS_WITH_INTEGRATION if f.integrates else _ORBITS
        points, self.remark, self.doubt = most_reached_attractor(
            self._job, population.points, count
        )
        at_rest = False
        if f.continuous:
            at_rest = bool(f.velocities(points).norm(dim=1).median() < settling_error(f, 0))
        frames = random_frames(f, self._random, len(points), at_rest)
        totals = 0 * points
        steps, steps_tallied = _FIRST_RUN_STEPS, 0
        for run in itertools.count(1):
            paths = simulated(f, points, steps)[0]
            lasted = paths.counts > steps
            if lasted.sum() < _FEWEST_ORBITS:
                self.estimate = None
                return
            points, frames, totals = paths.tails[lasted], frames[lasted], totals[lasted]
            growths = log_growths(f, paths[lasted], frames, at_rest)
            if run == _FIRST_TALLIED_RUN:
                self.points = self._attractor_samples(points)
            if run >= _FIRST_TALLIED_RUN:
                totals = totals + growths
                steps_tallied += steps
                self.tallied_steps = steps_tallied * len(totals)
                no_escape = 0 * totals[:, :1]
                tallies = torch.cat([no_escape, totals / steps_tallied], 1)
                yield self._update_estimate(tallies, steps_tallied)
                if self.converged or self._spent > 1:
                    return
            most_points = min(
                self._budget / _RUNS_PER_BUDGET / f.effort.newton_step, _RUN_COORDINATES / f.dim
            )
            steps = int(max(min(2 * steps, most_points / len(points)), _SHORTEST_RUN_STEPS))

    def _attractor_samples(self, points: Tensor) -> Tensor:
        """Return n samples of the orbits from `points` on an attractor, or fewer if all leave."""
        costly = self._f.effort.costly
        steps = SAMPLES * (_STEPS_PER_SAMPLE_IF_COSTLY if costly else _STEPS_PER_SAMPLE)
        parts = [points[:0]]
        while len(points) and sum(map(len, parts)) < self._n:
            samples = sampled(self._f, points, steps, self._random)[0]
            parts.append(samples.flatten(0, 1))
            points = samples[:, -1]
        return self._random.some(torch.cat(parts), self._n)

    def _measure_saddle(self, population: Population) -> Steps:
        """Tally one run of generations after another, on the orbits that have late descendants.

        `estimate` becomes None if the population dies out, or moves on to a longer-lived set.
        """
        f, random = self._f, self._random
        size, steps = len(population.points), population.steps
        lag, at_rest = _FIRST_LAG, False
        frames = random_frames(f, random, size, at_rest)
        generations: list[Generation] = []
        tallies: list[Tensor] = []
        for run in itertools.count():
            generations += population.generations(_LAGS_PER_RUN * lag - len(generations), size)
            if len(generations) < _LAGS_PER_RUN * lag:
                self.estimate = None
                return
            rates, frames = tally(f, generations, len(generations) - lag, frames, at_rest)
            if rates[0] * steps < _LEAST_ESCAPE and steps < self._longest_generation:
                self.estimate = None
                return

            # The second run is the first with a fitted lag.
            if run == 1 and f.continuous:
                speeds = f.velocities(shadowing_points(f, random, generations, lag, 1)).norm(dim=1)
                at_rest = bool(speeds.median() < _RESTING_SPEED)
                if at_rest:
                    frames = random_frames(f, random, len(frames), at_rest)
            if run >= _FIRST_TALLIED_RUN and len(self.points) < self._n:
                more = shadowing_points(f, random, generations, lag, self._n // _SAMPLING_RUNS + 1)
                self.points = random.some(torch.cat([self.points, more]), self._n)
            generations = generations[-lag:]
            if run < _FIRST_TALLIED_RUN:
                lag, thinning = population.fit_jitter(rates)
                size = self._saddle_population_size(lag * steps, thinning)
                continue

            tallies.append(rates)
            tally_steps = (_LAGS_PER_RUN - 1) * lag * steps
            self.tallied_steps = len(tallies) * tally_steps * size
            if run >= _FIRST_ASSESSED_RUN:
                yield self._update_estimate(unbiased(torch.stack(tallies), tally_steps), math.inf)
            else:
                yield 0.0, "tallying"
            if self._saddle_is_done(len(tallies)):
                break
        self.doubt = "the figures still drift" if drifts(torch.stack(tallies)) else ""
        if not len(self.points):
            self.doubt = "no true orbit follows those that were made to last"

    def _saddle_population_size(self, lag_steps: int, thinning: float) -> int:
        """Return the size that the budget affords, or a larger one if the `thinning` needs it."""
        step_work = self._f.effort.step + _STEP_OVERHEAD
        affordable = self._budget / (_TALLY_COST * lag_steps * _FEWEST_TALLIES * step_work)
        needed = thinning * self._largest_population / _THINNING_AT_LARGEST
        return min(int(max(affordable, needed)), self._largest_population)

    def _saddle_is_done(self, tally_count: int) -> bool:
        """Return whether both the figures and the samples are complete, or out of budget."""
        if self.estimate is None:
            return False
        is_single_cycle = bool(self.estimate[0].entropy == 0)
        trusted = self.converged and (tally_count >= _FEWEST_TALLIES or is_single_cycle)
        figures_done = trusted or self._spent > 1
        # If no run so far has given a single point, more runs are not expected to.
        samples_done = len(self.points) in (0, self._n) or self._spent > _SAMPLING_BUDGETS
        return figures_done and samples_done

    def _update_estimate(self, tallies: Tensor, steps: float) -> tuple[float, str]:
        """Estimate the figures from `(m, 1 + d)` tallies over `steps`, and return the progress."""
        conserved = self._job.level.count if self._job.level else 0
        if conserved:
            # Across a constraint's level, the rates are those of the pull toward it and not the
            # system's own. The exponents nearest to the pull's rate are therefore left out.
            pull_rate = -PULL_RATE if self._f.continuous else _MAP_PULL_RATE
            nearest_first = (tallies[:, 1:].mean(0) - pull_rate).abs().argsort()
            own_columns = nearest_first[conserved:].sort().values + 1
            tallies = torch.cat([tallies[:, :1], tallies[:, own_columns]], 1)
        self.estimate = estimate(tallies, steps, conserved)
        error = relative_error(*self.estimate)
        self.converged = error <= self._tolerance
        # Errors fall as the square root of the work.
        share = max((self._tolerance / max(error, self._tolerance)) ** 2, self._spent)
        return min(share, 1.0), f"errors of {error:.2%}"
