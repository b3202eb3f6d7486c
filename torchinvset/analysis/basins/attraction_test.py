"""Test whether the set that an orbit has settled on attracts, and from how far.

The test simulates *copies*: perturbed orbits that start at a chosen distance from the set. Copies
leave a saddle, keep their distance from a neutral set such as a circle of a conservative map, and
come back to an attractor. This needs no model of the set, so it also works on a chaotic one.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...base.cube import wrap
from ...neighbors.subsets import thin_to
from ...orbits.paths import lifetimes, simulated
from ...recurrent.cycles import Cycles
from ...recurrent.floquet import multipliers
from ...recurrent.shooting import polish
from ...recurrent.stationarity import SAMPLES, sampled
from ...runs.job import Job
from ..set_comparison import same_set, settling_error

# The copies.
#: The distances from the set at which copies are started, rising to a quarter of a half-width.
_RADII = tuple(4.0**-power for power in range(8, 0, -1))
#: This many copies are started at each distance. More are less likely to miss a way out.
_COPIES = 32
#: A costly map gets only this many copies at each distance.
_COPIES_IF_COSTLY = 16
#: The first copies start this many jumps from the orbit, just clear of the simulation's errors.
_FIRST_OFFSET_JUMPS = 10
#: Each copy is followed for at least this much work, so that a long transient is seen to end.
_LEAST_COPY_WORK = 8192

# The cloud that stands for a set.
#: The most points that are kept of one set. More give smaller gaps, and slower look-ups.
_MOST_POINTS = 8192
#: A set that its copies leave is kept as a saddle if it has at most this many points, as a cycle
#: does. A larger one is taken for a transient.
_MOST_SADDLE_POINTS = 32
#: This quantile of some distances stands for the largest, which would depend on a few outliers.
_GAP_QUANTILE = 0.95
#: The cloud's spacing is measured at one point in so many, to save look-ups.
_SPACING_STRIDE = 8
#: With no more such points than this, the cloud is taken for separate points, with no spacing.
_FEWEST_FOR_SPACING = 8
#: An orbit that is more than this many spacings from the cloud of its copies has not settled.
_SETTLED_SPACINGS = 2

# Sinks and stable cycles, which are solved exactly.
#: A flow's cloud is tried as a sink if it has at most this many points.
_MOST_SINK_POINTS = 8
#: A map's cloud is tried as a cycle if it has at most this many points, so that an orbit's samples
#: are about twice as many.
_MOST_CYCLE_POINTS = SAMPLES // 2
#: A solved cycle is the one that the orbit is on if it is within so many settling errors of it.
_CYCLE_SETTLING_ERRORS = 2
#: A stable cycle's multipliers are below 1 by the square root of the map's accuracy, over this.
_STABILITY_MARGIN_DIVISOR = 100

# The test of attraction.
#: The points at which the map is tested for keeping volume. Each costs a Jacobian.
_VOLUME_POINTS = 8
#: The map keeps volume if the logarithm of its determinant is below this many times the square
#: root of its accuracy, which is about the error of a finite difference.
_VOLUME_MARGIN = 30
#: Exact derivatives are held to a bound that is this many times tighter.
_EXACT_DERIVATIVE_GAIN = 100
#: Copies start at least this many of the cloud's gaps away, so that a return can be seen.
_CLEARANCE_GAPS = 16
#: With fewer copies than this left, their distances are not judged, and the set passes.
_FEWEST_COPIES = 8
#: A copy that ends within this many of the cloud's gaps has come back.
_RETURNED_GAPS = 2
#: Copies that end this many times as far away as they began have crossed into another basin.
_DEPARTED_RADII = 4
#: Sampling alone accounts for this relative change in the copies' mean distance from the set.
_NEUTRAL_CHANGE = 0.02

# The trapping radius.
#: A copy has returned once it is this many times nearer than it began, which is the next of the
#: `_RADII` down.
_RETURN_FACTOR = 4
#: The steps before the first look at whether copies have returned. Each later run is about twice
#: as long, so that quick returns are cheap and slow ones take few looks.
_FIRST_RETURN_STEPS = 32


class LimitSet(NamedTuple):
    """A set on which an orbit has settled: an attractor, a saddle, or else a neutral set."""

    #: `(m, d)` points on it, in inner coordinates.
    points: Tensor
    #: An orbit that stays this near to those points counts as going to the set.
    trapping_radius: float
    attracts: bool
    is_saddle: bool = False


class AttractionTest:
    """Turns a settled orbit into a `LimitSet`, by simulating perturbed copies of it."""

    def __init__(self, job: Job) -> None:
        self._f, self._random, self._neighbors = job.f, job.random, job.neighbors
        self._copy_count = _COPIES_IF_COSTLY if job.f.effort.costly else _COPIES

    def limit_set(self, orbit: Tensor, steps: int) -> LimitSet | None:
        """Return the limit set of an orbit whose `(SAMPLES, d)` samples seemed steady for `steps`.

        None means that the orbit needs longer: it is a transient or a slow spiral, or it has yet
        to go all the way round its circle.
        """
        f, random = self._f, self._random
        slack = settling_error(f, steps)
        steps = max(steps, int(_LEAST_COPY_WORK / f.effort.step))
        offset = _FIRST_OFFSET_JUMPS * f.jump
        copies = sampled(f, self._starts_beside(orbit, offset), steps, random)[0]
        copies = sampled(f, copies[:, -1], steps, random)[0]

        all_stayed = len(copies) >= self._copy_count
        early = orbit[: SAMPLES // 2]
        if not (all_stayed and same_set(copies, early, slack, self._neighbors).all()):
            # Copies leave a saddle. It is still worth knowing, because a symmetry may have put
            # some starts exactly on its stable manifold.
            points = self._thinned(orbit, slack)
            if len(points) > _MOST_SADDLE_POINTS:
                return None
            return LimitSet(points, offset, attracts=False, is_saddle=True)

        points = self._thinned(copies.flip(1).flatten(0, 1), slack)
        cycle = self._stable_cycle(points, slack)
        if cycle is not None:
            return LimitSet(cycle, self._trapping_radius(cycle, _RADII[0], steps), attracts=True)
        return self._cloud_as_limit_set(points, orbit, slack, steps)

    def _stable_cycle(self, points: Tensor, slack: float) -> Tensor | None:
        """Return the sink, or a map's stable cycle, that the points stand for, to all its digits.

        None means that they stand for no such thing.
        """
        f = self._f
        if len(points) > (_MOST_SINK_POINTS if f.continuous else _MOST_CYCLE_POINTS):
            return None
        period = 1 if f.continuous else len(points)
        guess = simulated(f, points[:1], period - 1)[0].values
        if guess.abs().max() > 1:  # Newton's method keeps to the box.
            return None
        cycle, is_true = polish(f, Cycles.of(guess[None]))
        exact = cycle.stacked(len(guess))[0]
        moved = wrap(exact - guess, f.periodic).norm(dim=1).max()
        if not (is_true and moved <= _CYCLE_SETTLING_ERRORS * slack):
            return None
        margin = f.accuracy**0.5 / _STABILITY_MARGIN_DIVISOR
        is_stable = multipliers(f, cycle).abs().max() < 1 - margin
        return self._thinned(exact, f.jump) if is_stable else None

    def _cloud_as_limit_set(
        self, points: Tensor, orbit: Tensor, slack: float, steps: int
    ) -> LimitSet | None:
        """Return the set that the cloud `points` samples, or None if `orbit` needs longer."""
        index = self._neighbors.index(points)
        # The gap is how far a point of the set may be from the cloud.
        gap = float(index.query(orbit)[0].quantile(_GAP_QUANTILE)) + slack
        some = points[::_SPACING_STRIDE]
        spacing: Tensor | float = 0.0
        if len(some) > _FEWEST_FOR_SPACING:
            spacing = index.query(some, 2)[0][:, 1].quantile(_GAP_QUANTILE)
        if gap > _SETTLED_SPACINGS * (spacing + slack):
            return None
        attracts = self._attracts(points, gap, steps)
        if attracts is None:
            return None
        radius = self._trapping_radius(points, gap, steps) if attracts else gap
        return LimitSet(points, radius, attracts)

    def _attracts(self, points: Tensor, gap: float, steps: int) -> bool | None:
        """Return whether the set attracts, or None if so many steps cannot tell."""
        if self._keeps_volume(points[:_VOLUME_POINTS]):
            return False
        clear = [radius for radius in _RADII if radius > _CLEARANCE_GAPS * gap]
        # A cloud with such wide gaps leaves no room for the test, and passes.
        return self._draws_in(points, clear[0], gap, steps) if clear else True

    def _keeps_volume(self, points: Tensor) -> bool:
        """Return whether the map keeps volume at these points.

        If it does, nothing attracts: not even a chaotic sea, which copies never seem to leave.
        """
        f = self._f
        changes = torch.linalg.slogdet(f.jacobians(points))[1]
        bound = _VOLUME_MARGIN * f.accuracy**0.5
        if f.has_exact_jacobians:
            bound /= _EXACT_DERIVATIVE_GAIN
        return bool(changes.abs().max() < bound)

    def _draws_in(self, points: Tensor, radius: float, gap: float, steps: int) -> bool | None:
        """Return whether copies that start at `radius` come back to the set.

        False means that they stay as far off as they began, and None that they do neither.
        """
        index = self._neighbors.index(points)
        starts = self._starts_beside(points, radius)
        # A copy that was moved along the set, and not away from it, shows nothing.
        starts = starts[index.query(starts)[0][:, 0] > radius / 2]
        orbits = sampled(self._f, starts, steps, self._random)[0]
        if len(orbits) < _FEWEST_COPIES:
            return True
        distances = index.query(orbits.flatten(0, 1))[0].view(len(orbits), 2, -1)
        early, late = distances.mean(2).T
        several_returned = (late <= _RETURNED_GAPS * gap).sum() > 1
        if several_returned or late.median() > _DEPARTED_RADII * radius:
            return True
        is_neutral = (late / early).log().median().abs() < _NEUTRAL_CHANGE
        return False if is_neutral else None

    def _trapping_radius(self, points: Tensor, gap: float, steps: int) -> float:
        """Return half the largest radius from which, as from every smaller one, all copies return.

        The result is never below the cloud's `gap`.
        """
        trapping_radius = gap
        for radius in _RADII:
            if radius > gap:
                if not self._all_return(points, radius, max(gap, radius / _RETURN_FACTOR), steps):
                    break
                trapping_radius = max(trapping_radius, radius / 2)
        return trapping_radius

    def _all_return(self, points: Tensor, radius: float, near: float, steps: int) -> bool:
        """Return whether all copies from `radius` come within `near` of the set in `steps`."""
        away = self._starts_beside(points, radius)
        index = self._neighbors.index(points)
        taken = 0
        while len(away) and taken < steps:
            more = taken + _FIRST_RETURN_STEPS
            durations = torch.full((len(away),), more, device="cpu")
            ends, stayed, _ = lifetimes(self._f, away, durations)
            if not (stayed == more).all():
                return False
            ends = ends.contiguous()
            away = ends[index.query(ends)[0][:, 0] > near]
            taken += more
        return not len(away)

    def _starts_beside(self, points: Tensor, radius: float) -> Tensor:
        """Return the starts of copies: random ones of the points, moved by `radius` at random."""
        directions = normalize(self._random.directions(self._copy_count, self._f.dim))
        chosen = points[self._random.integers(len(points), self._copy_count)]
        return wrap(chosen + radius * directions, self._f.periodic)

    def _thinned(self, points: Tensor, least_distance: float) -> Tensor:
        return points[thin_to(points, _MOST_POINTS, least_distance, self._neighbors)]
