"""The cycle that a rough point stands for.

An unstable cycle magnifies the error of the point, so the point's own orbit may never come back.
*Trials* are therefore scattered round the point at many scales. Those that return best are closed
by Newton's method, and the next round scatters its trials round the best one. Of all the cycles
that turn up, the nearest wins, with a handicap for long ones: on a chaotic set some very long
cycle passes close to any point. For the same reason, all the cycles that agree with a rounded point
to its last digit count as equally near.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, in_cube, wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..orbits.paths import Paths, simulated
from .catalogue.map_cycles import MapCycles
from .cycles import Cycles
from .guesses import scattered, traced_returns
from .passage import nearest_approach
from .shooting import STEPS_FROM_AFAR, close

#: A solution this near to its point, in inner coordinates, agrees with it to about two digits.
NEAR = 0.02
#: A cycle this near to its point is the one that was meant, so no further round is run.
_EXACT = 1e-7
#: A cycle that agrees with all the digits of its point counts as this share of their rounding away.
_AGREEING_SHARE = 0.2
#: This share of its true distance is added, which decides among such cycles of the same period.
_TIE_SHARE = 1e-3
#: The most rounds. Each can add a few digits to the best trial.
_MOST_ROUNDS = 6
#: A round has found a better cycle only if it has lowered the score to this share or less.
_IMPROVEMENT = 0.99
#: The trials round each point, if a step is cheap, and if it is an integration.
_TRIALS, _TRIALS_WITH_INTEGRATION = 1024, 48
#: Of each point's trials, so many are solved for each period of a map.
_SOLVED_TRIALS, _SOLVED_TRIALS_WITH_INTEGRATION = 32, 4
#: The most near returns of a flow that are solved for each point and each kind of trial.
_SOLVED_RETURNS = 6
#: The most of those that may take the same number of steps, so that other periods get their turn.
_RETURNS_OF_ONE_LENGTH = 2
#: The steps for which a flow is followed at first, which is some twenty revolutions.
_FIRST_HORIZON = 128
#: The horizon grows by this factor in each round that leaves a point without a near cycle.
_HORIZON_GROWTH = 2
#: The horizon grows no further than this, which bounds the cost of a point that has no cycle.
_LAST_HORIZON = 512
#: The number of places along a point's own past and future from which a return is sought.
_SHIFTS = 32
#: Steps of Newton's method in time, which find where a segment passes a point.
_TIME_STEPS = 4
#: The most coordinates in the trial orbits of one batch of points, which bounds the memory.
_BATCH_COORDINATES = 2**22


class _Tries(NamedTuple):
    """One round's guesses of cycles for n points."""

    guesses: Cycles
    #: `(m,)`: the index of the point that each guess was made for.
    owners: Tensor
    #: `(n, d)`: each point's most promising trial.
    centres: Tensor


class NearestCycles(ABC):
    """Finds a true cycle near each of some points. A subclass makes guesses for a map or a flow."""

    #: A cycle's score is its distance from the point, times its period to this power.
    _handicap: float
    #: The most steps for which a trial is followed.
    _most_steps: int

    def __init__(self, f: InnerMap, random: Random) -> None:
        self._f, self._random = f, random
        self._trials = _TRIALS_WITH_INTEGRATION if f.integrates else _TRIALS

    @property
    def batch_size(self) -> int:
        """The number of points that `near` should be given at a time."""
        return _BATCH_COORDINATES // (self._trials * self._most_steps * self._f.dim) + 1

    def near(self, points: Tensor, roundings: Tensor) -> tuple[Cycles, Tensor]:
        """Return the cycles for `(n, d)` points, and their `(n,)` distances from the points.

        `roundings` is `(n,)`, and says how far each point may have been moved by rounding.
        A point that has led to no cycle has the distance inf. The others have one cycle each, in
        their order.
        """
        found, owners = Cycles.none(self._f), points.new_zeros(0, dtype=torch.long)
        distances, centres = points.new_zeros(0), points
        best = points.new_full((len(points),), math.inf)
        pending = torch.arange(len(points), device=points.device)
        for round_number in range(_MOST_ROUNDS):
            trials = scattered(centres, self._trials, self._f.periodic, self._random)
            tries = self._tries(points[pending], trials, round_number)
            cycles, true = self._closed(tries.guesses)
            cycles, askers = cycles[true], pending[tries.owners[true]]
            found, owners = found + cycles, torch.cat([owners, askers])
            distances = torch.cat([distances, self._distances(cycles, points[askers])])

            agreeing = _AGREEING_SHARE * roundings[owners] + _TIE_SHARE * distances
            agrees = (distances > _EXACT) & (distances < roundings[owners])
            counted = agreeing.where(agrees, distances + _EXACT)
            scores = counted * self._least_periods(found) ** self._handicap
            kept = _best_of(owners, scores, 1)
            found, owners, distances = found[kept], owners[kept], distances[kept]
            before, best = best, best.index_copy(0, owners, scores[kept])
            nearest = torch.full_like(best, math.inf).index_copy(0, owners, distances)
            done = (nearest < _EXACT) | ((nearest < NEAR) & (best > _IMPROVEMENT * before))
            centres, pending = tries.centres[~done[pending]], pending[~done[pending]]
            if not len(pending):
                break
        return found, nearest

    def through(self, guesses: Cycles, owners: Tensor, points: Tensor) -> tuple[Cycles, Tensor]:
        """Close guesses of whole cycles, and answer for the `(n, d)` points as `near` does.

        `owners` has for each guess the index of the point that it was made for.
        """
        cycles, true = self._closed(guesses)
        cycles, owners = cycles[true], owners[true]
        distances = self._distances(cycles, points[owners])
        kept = _best_of(owners, distances, 1)
        nearest = points.new_full((len(points),), math.inf)
        return cycles[kept], nearest.index_copy(0, owners[kept], distances[kept])

    @abstractmethod
    def _tries(self, points: Tensor, trials: Tensor, round_number: int) -> _Tries:
        """Guesses for the `(n, d)` points, from their `(n, k, d)` trials."""

    @abstractmethod
    def _closed(self, guesses: Cycles) -> tuple[Cycles, Tensor]:
        """The guesses after Newton's method, and `(m,)` flags for those that are solutions."""

    @abstractmethod
    def _least_periods(self, cycles: Cycles) -> Tensor:
        """`(m,)`: the periods by which the cycles are handicapped."""

    def _distances(self, cycles: Cycles, points: Tensor) -> Tensor:
        """`(m,)`: how near each cycle comes to its own one of the `(m, d)` points."""
        f, paths = self._f, cycles.paths
        places, targets = paths.values, points[paths.owners]
        distances = wrap(places - targets, f.periodic).norm(dim=1)
        if f.continuous and len(cycles):
            between = f(places, nearest_approach(f, places, targets, _TIME_STEPS)[0])
            distances = distances.fmin(wrap(between - targets, f.periodic).norm(dim=1))
        nearest = points.new_full((len(cycles),), math.inf)
        return nearest.scatter_reduce_(0, paths.owners, distances, "amin")


class NearestMapCycles(NearestCycles):
    """The nearest cycles of a map for its `catalogue`, whose period theirs must divide."""

    _handicap = 1

    def __init__(self, catalogue: MapCycles, random: Random) -> None:
        super().__init__(catalogue.f, random)
        self._catalogue, self._most_steps = catalogue, catalogue.period

    def _tries(self, points: Tensor, trials: Tensor, round_number: int) -> _Tries:
        f, period = self._f, self._catalogue.period
        orbits, penalties = _confined_orbits(f, trials, period)
        solved = _SOLVED_TRIALS_WITH_INTEGRATION if f.integrates else _SOLVED_TRIALS
        rows = torch.arange(len(points), device=points.device)[:, None]
        offsets = wrap(trials - points[:, None], f.periodic).norm(dim=2)
        guesses = []
        # The full period comes last, so its best trials are the next centres.
        for divisor in (each for each in range(1, period + 1) if period % each == 0):
            misses = wrap(orbits[:, :, divisor] - points[:, None], f.periodic).norm(dim=2)
            ranks = misses + offsets + penalties[:, :, divisor]
            chosen = ranks.topk(solved, largest=False).indices
            guesses.append(orbits[rows, chosen, :divisor].repeat(1, 1, period // divisor, 1))
        stacked = torch.cat(guesses, 1)
        owners = rows.expand(stacked.shape[:2]).flatten()
        return _Tries(Cycles.of(stacked.flatten(0, 1)), owners, trials[rows[:, 0], chosen[:, 0]])

    def _closed(self, guesses: Cycles) -> tuple[Cycles, Tensor]:
        return close(self._f, guesses, STEPS_FROM_AFAR)

    def _least_periods(self, cycles: Cycles) -> Tensor:
        if not len(cycles):
            return cycles.periods
        return self._catalogue.least_periods(cycles, self._catalogue.same)


class NearestFlowCycles(NearestCycles):
    """The nearest closed orbits of a flow, with periods up to `longest`, which is in units of T."""

    # The period is free, so there are far more rivals than for a map.
    _handicap = 2.5

    def __init__(self, f: InnerMap, longest: float, random: Random, *, bounded: bool) -> None:
        """Unless the search is `bounded` by the user, trials are followed for a limited time."""
        super().__init__(f, random)
        self._longest = longest
        # Two more steps show a return that comes just after the longest period.
        self._most_steps = math.ceil(longest) + 2
        self._first_steps = self._most_steps if bounded else _FIRST_HORIZON
        if not bounded:
            self._most_steps = _LAST_HORIZON

    def _tries(self, points: Tensor, trials: Tensor, round_number: int) -> _Tries:
        f, (count, each) = self._f, trials.shape[:2]
        # The second round only confirms or improves the first.
        steps = self._first_steps * _HORIZON_GROWTH ** max(round_number - 1, 0)
        steps = min(steps, self._most_steps)
        paths = simulated(f, trials.flatten(0, 1), steps)[0]
        guesses, rows, ranks = self._best_returns(paths.padded(steps + 1), points, each)
        owners = rows // each

        # If no trial has returned, the best is the one that stayed in the box for longest.
        centres = trials[torch.arange(count), paths.counts.view(count, each).argmax(1)]
        first = _best_of(owners, ranks, 1)
        centres[owners[first]] = trials.flatten(0, 1)[rows[first]]
        if round_number == 0:
            shifted = _shifted_orbits(f, points, steps)
            more, rows, _ = self._best_returns(shifted.flatten(0, 1), points, _SHIFTS)
            guesses, owners = guesses + more, torch.cat([owners, rows // _SHIFTS])
        return _Tries(guesses, owners, centres)

    def _best_returns(
        self, orbits: Tensor, points: Tensor, each: int
    ) -> tuple[Cycles, Tensor, Tensor]:
        """The best near returns of `(n * each, L, d)` orbits, with their rows and their ranks."""
        guesses, misses, rows = traced_returns(self._f, orbits, self._longest)
        owners, paths = rows // each, guesses.paths
        offsets = wrap(paths.values - points[owners][paths.owners], self._f.periodic).norm(dim=1)
        nearest = torch.full_like(misses, math.inf).scatter_reduce_(
            0, paths.owners, offsets, "amin"
        )
        ranks = (misses + nearest) * guesses.periods**self._handicap
        varied = _best_of(
            owners * (orbits.shape[1] + 1) + paths.counts, ranks, _RETURNS_OF_ONE_LENGTH
        )
        chosen = varied[_best_of(owners[varied], ranks[varied], _SOLVED_RETURNS)]
        return guesses[chosen], rows[chosen], ranks[chosen]

    def _closed(self, guesses: Cycles) -> tuple[Cycles, Tensor]:
        f = self._f
        if not len(guesses):
            return guesses, guesses.last_durations.bool()
        cycles, true = close(f, guesses, STEPS_FROM_AFAR, free_period=True)
        return cycles, true & cycles.moving(f) & (cycles.periods <= self._longest)

    def _least_periods(self, cycles: Cycles) -> Tensor:
        return cycles.periods


def _best_of(groups: Tensor, scores: Tensor, count: int) -> Tensor:
    """The indices of the `count` lowest scores in each group, by rising group."""
    order = scores.argsort(stable=True)
    order = order[groups[order].argsort(stable=True)]
    places = torch.arange(len(order), device=order.device)
    return order[places - torch.searchsorted(groups[order], groups[order]) < count]


def _confined_orbits(f: InnerMap, starts: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The `(..., steps + 1, d)` pseudo-orbits that are put back in the cube whenever they leave.

    The second result counts how often that has happened up to each time.
    """
    points, left = [starts], [starts.new_zeros(starts.shape[:-1])]
    for _ in range(steps):
        images = f(points[-1])
        left.append(left[-1] + ~in_cube(images))
        points.append(confine(images.where(images.isfinite(), points[-1]), f.periodic))
    return torch.stack(points, -2), torch.stack(left, -1)


def _shifted_orbits(f: InnerMap, points: Tensor, steps: int) -> Tensor:
    """`(n, _SHIFTS, steps + 1, d)`: parts of the trajectory through each of the `(n, d)` points.

    They start at different times in its past and its future. A repelling cycle is approached in
    the past, and one that starts half a turn earlier magnifies the point's error only half as long.
    """
    past, ages = [points], points.new_zeros(len(points), dtype=torch.long)
    inside = ages == 0
    while len(past) <= steps and inside.any():
        earlier = past[-1].clone()
        earlier[inside] = f.earlier(earlier[inside])
        inside = inside & in_cube(earlier)
        past.append(earlier)
        ages += inside
    future = simulated(f, points, steps + steps // 2)[0]
    whole = Paths.of(torch.stack(past, 1), ages + 1).reversed()
    whole = whole.then(future.cut(1, future.counts - 1))
    # The starts are spread evenly over the past, and over as much of the future as leaves a return.
    latest = ages + (future.counts - 1).clamp(max=steps) // 2
    shifts = latest[:, None] * torch.arange(_SHIFTS, device=ages.device) // (_SHIFTS - 1)
    times = shifts[..., None] + torch.arange(steps + 1, device=ages.device)
    return whole.values[whole.first[:, None, None] + times.minimum(whole.counts[:, None, None] - 1)]
