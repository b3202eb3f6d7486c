"""Boundary crises: the values at which a chaotic attractor appears or vanishes.

Past a crisis the attractor has become a chaotic saddle, and its orbits leave it for good (Grebogi,
Ott and Yorke 1983). That tells a crisis from a periodic window or a sudden widening, after which
orbits still come back. A value at which an orbit is seen to leave is moved toward the attractor in
ever smaller steps, until none is.

Just past a crisis, an orbit may stay for millions of turns. So escapes are provoked, as in the
splitting methods for rare events. The orbits that stray farthest from the bulk of the attractor are
run again from long before that moment, with tiny changes, and the farthest of those again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.cube import wrap
from ...base.randomness import Random
from ...evaluation.inner_map import InnerMap
from ...neighbors import Neighbors
from ...orbits.paths import simulated
from ...recurrent.stationarity import late_samples
from .attractors import LimitSet, Scan
from .simulation import efolding_times

# The test at one value.
#: The orbits that run side by side.
_ORBITS = 24
#: Each of them runs twice for this many steps, and the samples of the second run stand for the set.
_STEPS = 1024
#: If the chaos is strong, a run lasts only this many e-folding times, besides its samples.
_RUN_EFOLDINGS = 80
#: The samples of each such run.
_SAMPLES = 160
#: A set from the scan is made dense by this many samples after each of its own.
_MORE_SAMPLES = 16
#: An orbit has left the set if this many of its last samples are all far from it.
_LATE_SAMPLES = 48
#: A point is far if its distance is this many times the median one between the set's own samples.
_FAR_IN_GAPS = 4
#: This is added to that distance, since the set moves a little from one value to the next.
_LEAST_FAR = 1e-3
#: So many orbits are tested for chaos, and the median of their e-folding times is taken.
_CHAOS_TESTS = 3
#: The ends of chaotic sets that get their first test side by side, which bounds its memory.
_ENDS_AT_ONCE = 64

# The provoking of escapes.
#: The generations of orbits at one value.
_GENERATIONS = 32
#: The orbits that have strayed farthest, each in a place of its own, which are run again.
_PARENTS = 6
#: An orbit lasts this many e-folding times, and is meant to stray halfway through.
_EFOLDINGS = 24
#: Its steps stay within these bounds.
_ORBIT_STEPS = (24, 512)
#: The largest change of a start. It bounds how far from the attractor an orbit can start, and so
#: how early a crisis could be seen.
_LARGEST_CHANGE = 1e-5
#: The change of a start differs from that of its parent by up to this many powers of ten.
_SIZE_DECADES = 2.0

# The location of a crisis.
#: The step toward it grows by this factor after an escape, to recover from one that was overlooked.
_STEP_GROWTH = 2
#: It shrinks by this factor if no escape is seen, which is more, so that the location ends.
_STEP_SHRINKING = 3
#: The location ends at this step, in inner coordinates.
_FINEST = 1e-5
#: It also ends after this much work on one crisis, which takes a few seconds.
_WORK_FOR_ONE = 4e8
#: No further crisis is sought after this much work on all of them.
_MOST_WORK = 3e9
#: A look-up of the nearest sample counts as this much work.
_LOOK_UP_WORK = 30
#: The attractor must have been chaotic within this many widths of the last step. Otherwise it
#: had become a cycle, and that has vanished.
_CHAOTIC_WIDTHS = 4
#: Where escapes had to be provoked over some range of values, they are taken to have stayed hidden
#: over up to this share of that range more.
_HIDDEN_SHARE = 0.15
#: Two crises of one attractor are the same if they are within this many times their uncertainty.
_SAME_IN_WIDTHS = 10


class Crisis(NamedTuple):
    """A crisis, in inner coordinates."""

    value: float
    uncertainty: float
    #: `(d + 1,)`: a point of the attractor just before it vanishes.
    point: Tensor


class _Strays(NamedTuple):
    """Some orbits that stray far from a set, with a row for each."""

    #: Where each starts, and the size of the change that led there.
    starts: Tensor
    sizes: Tensor
    #: The point at which each is farthest from the set, and that distance.
    peaks: Tensor
    distances: Tensor


class _Cloud:
    """The `(n, d + 1)` samples of a chaotic set at one value, and the distances from them."""

    def __init__(self, f: InnerMap, points: Tensor, efolding: float) -> None:
        self.points, self.efolding, self.value = points, efolding, float(points[0, -1])
        self._f = f
        self._index = Neighbors("kdtree", f.periodic).index(points[:, :-1].contiguous())
        gaps = self._index.query(points[:, :-1].contiguous(), 2)[0][:, 1]
        #: The distance beyond which a point is off the set.
        self.far = _FAR_IN_GAPS * float(gaps.median()) + _LEAST_FAR

    @property
    def run_steps(self) -> int:
        """The length of a run that is to show whether orbits stay on the set."""
        return round(min(_RUN_EFOLDINGS * self.efolding + _SAMPLES, _STEPS))

    def distances(self, points: Tensor) -> Tensor:
        """The `(...)` distances of `(..., d + 1)` points, whatever their values are."""
        rows = points.reshape(-1, points.shape[-1])[:, :-1].contiguous()
        self._f.effort.solving += _LOOK_UP_WORK * len(rows)
        return self._index.query(rows, 1)[0].view(points.shape[:-1])

    def is_left_by(self, samples: Tensor) -> Tensor:
        """`(n,)`: which orbits are far from the set at all of their `(n, k, d + 1)` samples."""
        return self.distances(samples).amin(1) > self.far


class Crises:
    """Finds the crises between the values of a scan. A set that proves a transient is marked so."""

    def __init__(self, f: InnerMap, scan: Scan, random: Random) -> None:
        self._f, self._scan, self._random = f, scan, random
        self.found: list[Crisis] = []
        #: Whether every end of a chaotic attractor has been examined.
        self.complete = False
        #: The values at which an orbit has left a set after a long stay, which shows a saddle.
        self._saddle_values: set[float] = set()
        #: Those among them at which the escape had to be provoked.
        self._provoked_values: set[float] = set()
        #: The chaotic sets of the scan, by the places of their values.
        self._chaotic: dict[int, list[LimitSet]] = {}
        for each in scan.sets:
            if each.is_chaotic:
                self._chaotic.setdefault(each.place, []).append(each)

    def steps(self) -> Iterator[None]:
        """Examine each chaotic set that has no chaotic successor at a neighbouring value."""
        ends = [
            (found, direction)
            for sets in self._chaotic.values()
            for found in sets
            for direction in (-1, 1)
            if self._successor(found, direction) is None
        ]
        most_work = self._f.effort.work + _MOST_WORK
        for first in range(0, len(ends), _ENDS_AT_ONCE):
            for found, direction in self._irreversible(ends[first : first + _ENDS_AT_ONCE]):
                if self._f.effort.work > most_work:
                    return
                if found.settled:
                    self._examine(found, direction)
                yield
        self.complete = True

    def _irreversible(self, ends: list[tuple[LimitSet, int]]) -> list[tuple[LimitSet, int]]:
        """Those ends of chaos from which an orbit is taken one value on and back, and is lost.

        Most ends are periodic windows, and orbits come back from those. This tests all at once.
        """
        f, random = self._f, self._random
        starts = torch.stack([found.points[-_ORBITS:] for found, _ in ends])
        trip, stayed = starts.clone(), torch.ones_like(starts[..., 0], dtype=torch.bool).flatten()
        for values in [self._beyond(*end) for end in ends], starts[:, 0, -1].tolist():
            trip[..., -1] = trip.new_tensor(values)[:, None]
            samples, stays = late_samples(f, trip.flatten(0, 1), _STEPS, _LATE_SAMPLES, random)
            trip = samples[:, -1].view(starts.shape).where(stays.view(-1, _ORBITS, 1), starts)
            stayed &= stays
        return [
            end
            for end, late, stays in zip(
                ends, samples.split(_ORBITS), stayed.split(_ORBITS), strict=True
            )
            if not stays.all() or self._cloud_of(end[0]).is_left_by(late).any()
        ]

    def _cloud_of(self, found: LimitSet) -> _Cloud:
        """A dense cloud on a simulated set. Its orbits are short, so few of them can leave it."""
        starts = found.points[: -len(found.points) // 4]  # The last ones may be leaving already.
        # They are all on one orbit, and take about half of these steps to part from it.
        changed = self._changed(starts, torch.full_like(starts[:, 0], _LARGEST_CHANGE))
        steps = max(_orbit_steps(found.efolding), 2 * _MORE_SAMPLES)
        samples, stayed = late_samples(self._f, changed, steps, _MORE_SAMPLES, self._random)
        return _Cloud(self._f, torch.cat([starts, samples[stayed].flatten(0, 1)]), found.efolding)

    def _beyond(self, found: LimitSet, direction: int) -> float:
        """The next value of the scan in this direction, or else the end of the interval."""
        place, values = found.place + direction, self._scan.values
        return float(values[place]) if 0 <= place < len(values) else direction

    def _successor(self, found: LimitSet, direction: int) -> LimitSet | None:
        """The chaotic set at the next value in this direction that overlaps this one, if any."""
        cloud = _Cloud(self._f, found.points, found.efolding)
        for other in self._chaotic.get(found.place + direction, []):
            if other.settled and not cloud.is_left_by(other.points[None]):
                return other
        return None

    def _examine(self, last: LimitSet, direction: int) -> None:
        """Find out whether a crisis lies just beyond the `last` chaotic set in this direction."""
        beyond = plainly_lost = self._beyond(last, direction)
        # A long transient passes for an attractor, so the crisis may lie some values further back.
        found: LimitSet | None = last
        while found:
            cloud = self._cloud_of(found)
            if carried := self._carried(cloud, cloud.value):
                return self._locate(found, carried, beyond, direction, plainly_lost)
            found.settled, beyond = False, cloud.value
            found = self._successor(found, -direction)

    def _locate(
        self, last: LimitSet, cloud: _Cloud, lost: float, direction: int, plainly_lost: float
    ) -> None:
        """Move a value at which the `last` set is `lost` toward that set, for as long as it is.

        An escape that is seen is certain, but one may be overlooked. A bisection could not recover
        from that, so the step grows again after each escape. `plainly_lost` is a value at which
        escapes need no provoking.
        """
        longest = step = abs(lost - cloud.value) / 2
        most_work = self._f.effort.work + _WORK_FOR_ONE
        while step > _FINEST and self._f.effort.work < most_work:
            value = min(max(lost - direction * step, -1.0), 1.0)
            if carried := self._carried(cloud, value):
                cloud, step = carried, step / _STEP_SHRINKING
            elif abs(value) == 1:
                return
            else:
                lost, step = value, min(_STEP_GROWTH * step, longest)
                if value not in self._provoked_values:
                    plainly_lost = value
        width = _STEP_SHRINKING * step
        if abs(lost - cloud.value) > _CHAOTIC_WIDTHS * width:
            return
        # From farther away, a set that has only moved or widened may have seemed lost.
        if lost in self._saddle_values or self._carried(cloud, lost) is None:
            uncertainty = width + _HIDDEN_SHARE * abs(lost - plainly_lost)
            crisis = Crisis(lost - direction * width / 2, uncertainty, cloud.points[-1])
            transient: LimitSet | None = last
            while transient and direction * (transient.value - lost) >= 0:
                transient.settled, transient = False, self._successor(transient, -direction)
            if not any(self._is_same(cloud, crisis, other) for other in self.found):
                self.found.append(crisis)

    def _is_same(self, cloud: _Cloud, crisis: Crisis, other: Crisis) -> bool:
        """Whether another crisis ends the same attractor, which has been met from another value."""
        if abs(crisis.value - other.value) > _SAME_IN_WIDTHS * crisis.uncertainty:
            return False
        return bool(cloud.distances(other.point) <= cloud.far)

    def _carried(self, cloud: _Cloud, value: float) -> _Cloud | None:
        """The chaotic set that a cloud's orbits stay on at another value, or None if one leaves.

        If they stay but are no longer chaotic, as in a periodic window, it is the same cloud.
        """
        starts = cloud.points[self._random.integers(len(cloud.points), _ORBITS)]
        starts[:, -1] = value
        # The change of the value may throw a few starts out of an attractor that still exists.
        starts = self._changed(starts, starts.new_full((_ORBITS,), _LARGEST_CHANGE))
        samples = self._staying(cloud, starts)
        if len(samples) <= _ORBITS // 2:
            return None
        count, samples = len(samples), self._staying(cloud, samples[:, -1])
        if len(samples) < count:
            self._saddle_values.add(value)
            return None
        starts = samples[:_CHAOS_TESTS, -1]
        efolding = float(efolding_times(self._f, starts, self._random, cloud.run_steps).median())
        if efolding == math.inf:
            return cloud
        carried = _Cloud(self._f, samples.flatten(0, 1), efolding)
        if not self._can_escape(carried):
            return carried
        self._saddle_values.add(value)
        self._provoked_values.add(value)
        return None

    def _staying(self, cloud: _Cloud, starts: Tensor) -> Tensor:
        """The `(m, _SAMPLES, d + 1)` samples of the orbits that end near the cloud."""
        samples, stayed = late_samples(self._f, starts, cloud.run_steps, _SAMPLES, self._random)
        samples = samples[stayed]
        return samples[~cloud.is_left_by(samples[:, -_LATE_SAMPLES:])] if len(samples) else samples

    def _can_escape(self, cloud: _Cloud) -> bool:
        """Whether an orbit can be found that starts on the set and leaves it for good."""
        f, random = self._f, self._random
        steps = _orbit_steps(cloud.efolding)
        starts = cloud.points[random.integers(len(cloud.points), _ORBITS)]
        sizes = starts.new_full((_ORBITS,), _LARGEST_CHANGE)
        rows = torch.arange(_ORBITS, device="cpu")
        best = _Strays(starts[:0], sizes[:0], starts[:0], sizes[:0])
        for _ in range(_GENERATIONS):
            paths = simulated(f, self._changed(starts, sizes), steps)[0]
            if (paths.counts <= steps).any():
                return True
            orbits = paths.values.view(_ORBITS, steps + 1, f.dim)
            # In its first quarter an orbit is still its parent's. One that is far all through its
            # last eighth may have left.
            distances = cloud.distances(orbits[:, steps // 4 :])
            suspects = orbits[distances[:, -steps // 8 :].amin(1) > cloud.far, -1]
            if len(suspects) and len(self._staying(cloud, suspects)) < len(suspects):
                return True
            farthest, times = distances.max(1)
            times += steps // 4
            # A start is kept while it can be, since only from there is the orbit exactly the same.
            is_late = times > 3 * steps // 4
            starts = orbits[rows, (times - steps // 2).where(is_late, 0)]
            new = _Strays(
                starts, sizes.masked_fill(is_late, _LARGEST_CHANGE), orbits[rows, times], farthest
            )
            best = _Strays(*map(torch.cat, zip(best, new, strict=True)))
            kept = self._best_apart(best.peaks, best.distances, cloud.far)
            best = _Strays(*(each[kept] for each in best))
            # The farthest gets the most children, and each child a change of about its parent's.
            parents = (len(kept) * random.uniform(_ORBITS) ** 2).long().clamp(max=len(kept) - 1)
            factors = 10 ** (_SIZE_DECADES * random.signed_uniform(_ORBITS))
            starts = best.starts[parents]
            sizes = (best.sizes[parents] * factors).clamp(max=_LARGEST_CHANGE)
        return len(self._staying(cloud, best.peaks)) < len(best.peaks)

    def _best_apart(self, peaks: Tensor, scores: Tensor, radius: float) -> Tensor:
        """The indices of the highest scores, without a peak within `radius` of a higher one."""
        order = scores.argsort(descending=True, stable=True)
        offsets = wrap(peaks[order, None] - peaks[order], self._f.periodic)
        is_shadowed = (offsets.norm(dim=2) < radius).tril(-1).any(1)
        return order[~is_shadowed][:_PARENTS]

    def _changed(self, starts: Tensor, sizes: Tensor) -> Tensor:
        """The `(n, d + 1)` starts after random changes of these `(n,)` sizes."""
        changed = starts.clone()
        changed[:, :-1] += sizes[:, None] * self._random.directions(len(starts), self._f.dim - 1)
        return changed


def _orbit_steps(efolding: float) -> int:
    """The steps of an orbit that is meant to stray from a set with this e-folding time."""
    return min(max(round(_EFOLDINGS * efolding), _ORBIT_STEPS[0]), _ORBIT_STEPS[1])
