"""What simulation settles on at each of many values of the parameter, and from how many starts.

The same evenly spread starts are simulated at every value, in rounds of doubling length. After each
round one undecided orbit at each value, the *probe*, runs far ahead. If it has stopped drifting,
its samples stand for an attractor. Any orbit is *caught* by an attractor once it is as near to
those samples as they are to each other. An attractor is chaotic if a perturbed copy of its orbit
departs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.cube import in_cube, without_seams, wrap
from ...base.randomness import Random, irregular
from ...evaluation.prepared_family import PreparedFamily
from ...neighbors import Neighbors
from ...recurrent.stationarity import SAMPLES, late_samples, sampled, stationary
from .simulation import efolding_times, prepare_simulations

# The size of the scan.
#: The work of the first rounds together, which takes about a second.
_USUAL_WORK = 6e7
#: No further round is begun after this much work, which takes a few seconds.
_MOST_WORK = 2e8
#: If Python's overhead makes every step costly, the scan may take the work of this many steps.
_LEAST_TURNS = 1500
#: The number of values stays within these bounds. More would not show in a picture.
_VALUES = (32, 400)
#: The number of values if each costs a system of its own.
_UNBATCHED_VALUES = 12
#: The number of starts at each value stays within these bounds.
_STARTS = (8, 64)
#: The steps of the first round, in which most orbits of a well damped system settle.
_FIRST_ROUND = 128
#: The steps of the last round. Whatever still drifts then is reported as a transient.
_LAST_ROUND = 8192
#: A probe runs this many times as long as the round before it.
_PROBE_LEAD = 2
#: The most attractors that are kept at one value.
_MOST_AT_ONE_VALUE = 16

# Settling and catching.
#: Motion below this, in inner coordinates, counts as rest.
_AT_REST = 1e-5
#: An orbit is looked at this many times in the second half of a round.
_LOOKS = 8
#: A probe is judged on this many looks, so that chance does not make it a second copy of a set.
_PROBE_LOOKS = 64
#: An orbit is caught if its median distance from the samples is below this many times their own.
_CATCHING_GAPS = 2.5
#: This is added to that distance, so that a single point catches orbits too.
_LEAST_CATCHING_DISTANCE = 2e-3
#: Chaos often passes. So it catches no orbit that has taken fewer steps than this.
_LEAST_CHAOTIC_STEPS = 800
#: Sets at different values are this far apart in the index of neighbours.
_VALUE_SPACING = 1e4

# An orbit's *label* is the index of the set that has caught it, or else one of these.
_UNDECIDED, _LEFT = -1, -2


@dataclass(eq=False)
class LimitSet:
    """What an orbit has settled on at one value, or where it was when the simulation ended."""

    #: Its value, and the index of that in the scan.
    value: float
    place: int
    #: `(k, d + 1)` points of it, in the order of time.
    points: Tensor
    #: The steps in which nearby orbits separate by a factor e. It is inf unless the set is chaotic.
    efolding: float = math.inf
    #: Whether orbits stay there. If not, it is a transient.
    settled: bool = True
    #: The share of the starts that end on it.
    share: float = 0.0

    @property
    def is_chaotic(self) -> bool:
        return self.efolding < math.inf


class Scan:
    """Simulates a family at evenly spaced `values`, and keeps the limit `sets` in the box."""

    def __init__(self, family: PreparedFamily, random: Random, seed: int) -> None:
        self._f, self._random, self._is_batched = family.coarse, random, family.members.batched
        prepare_simulations(family)
        self._can_be_chaotic = family.dim > 2 or not family.is_flow
        self._neighbors = Neighbors("kdtree", family.periodic)
        orbits = _USUAL_WORK / (2 * _FIRST_ROUND * self._f.effort.step)
        count = _within(_VALUES, math.sqrt(2 * orbits)) if self._is_batched else _UNBATCHED_VALUES
        #: `(V,)`: the values, in inner coordinates. Each is in the middle of its part.
        self.values = (2 * torch.arange(count, dtype=torch.float64, device="cpu") + 1) / count - 1
        sequence = torch.quasirandom.SobolEngine(family.dim, scramble=True, seed=seed % 2**31)
        with torch.device("cpu"):
            draws = sequence.draw(_within(_STARTS, orbits / count), dtype=torch.float64)
        draws[0] = draws[0].float()  # The engine rounds just this one to torch's default dtype.
        self._starts = 2 * draws - 1
        #: The sets that probes have settled on, and the orbits that were undecided at the end.
        self._all_sets: list[LimitSet] = []
        self._undecided: list[LimitSet] = []
        #: The indexed points of the sets, the set of each point, and each set's catching distance.
        self._points = self._f.samples[:0]
        self._owning_sets, self._radii = self._points[:, 0].long(), self._points[:, 0]
        #: The index of those points, once there are any.
        self._index: Any = None

    @property
    def sets(self) -> list[LimitSet]:
        """The sets that lie in the box and that some start ends on, by their value."""
        kept = [
            each for each in self._all_sets + self._undecided if each.share and _is_inside(each)
        ]
        return sorted(kept, key=lambda each: (each.place, -each.share))

    @property
    def starts_per_value(self) -> int:
        return len(self._starts)

    def steps(self) -> Iterator[None]:
        """Simulate all the values, side by side if the family allows it."""
        effort = self._f.effort
        places = torch.arange(len(self.values), device="cpu")
        groups = places.split(len(places) if self._is_batched else 1)
        for group in groups:
            budget = max(_MOST_WORK, _LEAST_TURNS * effort.turn) / len(groups)
            yield from self._simulate(group, effort.work + budget)

    def _simulate(self, places: Tensor, most_work: float) -> Iterator[None]:
        """Run rounds at these places, until every start is decided or the work is spent.

        Each orbit has a row in `points`, and the place of its value in `owners`.
        """
        f, owners = self._f, places.repeat_interleave(len(self._starts))
        points = torch.cat([self._starts.repeat(len(places), 1), self.values[owners, None]], 1)
        steps, elapsed = _FIRST_ROUND, 0
        while len(points) and steps <= _LAST_ROUND and (f.effort.work < most_work or not elapsed):
            looks, stayed = late_samples(f, points, steps, _LOOKS, self._random)
            looks, owners, elapsed = looks[stayed], owners[stayed], elapsed + steps
            points = looks[:, -1].clone()
            labels = self._catchers(looks, owners)
            probed = torch.ones_like(self.values, dtype=torch.bool)
            while len(rows := self._probes(labels, owners, probed)):
                probed = self._run_probes(points, rows, owners, _PROBE_LEAD * steps, labels)
                waiting = (labels == _UNDECIDED) & probed[owners]
                labels[waiting] = self._catchers(looks[waiting], owners[waiting])
                yield
            is_last = 2 * steps > _LAST_ROUND or f.effort.work >= most_work
            done = self._count(labels, is_last or elapsed >= _LEAST_CHAOTIC_STEPS)
            points, owners, steps = points[~done], owners[~done], 2 * steps
            yield
        self._keep_unsettled(points, owners)

    def _probes(self, labels: Tensor, owners: Tensor, wanted: Tensor) -> Tensor:
        """The row of the first undecided orbit at each of the `wanted` values that has room."""
        places = torch.tensor(
            [each.place for each in self._all_sets], dtype=torch.long, device="cpu"
        )
        has_room = places.bincount(minlength=len(self.values)) < _MOST_AT_ONE_VALUE
        rows = ((labels == _UNDECIDED) & (wanted & has_room)[owners]).nonzero()[:, 0]
        return rows[owners[rows].diff(prepend=owners.new_full((1,), -1)) != 0]

    def _run_probes(
        self, points: Tensor, rows: Tensor, owners: Tensor, steps: int, labels: Tensor
    ) -> Tensor:
        """Run these orbits on, and label those that leave or settle.

        Returns `(V,)` flags for the values at which a new set was found.
        """
        f = self._f
        samples, lasted = sampled(f, points[rows], max(steps, 2 * SAMPLES), self._random)
        labels[rows[~lasted]] = _LEFT
        rows = rows[lasted]
        points[rows] = samples[:, -1]
        labels[rows] = self._catchers(samples[:, -_PROBE_LOOKS:], owners[rows])
        is_new = labels[rows] == _UNDECIDED
        rows, samples = rows[is_new], samples[is_new]
        late = wrap(samples[:, SAMPLES // 2 :] - samples[:, -1:], f.periodic)
        rests = late.abs().amax((1, 2)) < _AT_REST
        samples[rests] = samples[rests, -1:]
        settled, efoldings = rests.clone(), torch.full_like(late[:, 0, 0], math.inf)
        if not rests.all():
            settled[~rests] = stationary(
                samples[~rests, :, :-1], _AT_REST, f.periodic, self._random
            )
        # The test for drift lets the end of a transient pass, so the samples are taken anew.
        if len(again := (settled & ~rests).nonzero()[:, 0]):
            later, lasted = sampled(f, samples[again, -1], 2 * SAMPLES, self._random)
            samples[again[lasted]], settled[again[~lasted]] = later, False
        moves = settled & ~rests & self._can_be_chaotic
        efoldings[moves] = efolding_times(f, samples[moves, -1], self._random)
        found = torch.zeros_like(self.values, dtype=torch.bool)
        for row, own, efolding in zip(
            rows[settled], samples[settled], efoldings[settled], strict=True
        ):
            labels[row], found[owners[row]] = len(self._all_sets), True
            place = int(owners[row])
            self._all_sets.append(LimitSet(float(self.values[place]), place, own, float(efolding)))
        if settled.any():
            self._index_sets(int(settled.sum()))
        return found

    def _index_sets(self, count: int) -> None:
        """Add the last `count` sets to the index, and measure the distances at which they catch."""
        first, new = len(self._all_sets) - count, self._all_sets[-count:]
        points = torch.stack([each.points for each in new])
        places = torch.tensor([each.place for each in new], device="cpu")
        # A cycle repeats its points, and many equal ones would slow the tree down.
        distinct = _is_first_of_its_group(points)
        self._owning_sets = torch.cat([self._owning_sets, first + distinct.nonzero()[:, 0]])
        self._points = torch.cat([self._points, _apart(points, places)[distinct]])
        self._index = self._neighbors.index(self._points)
        bent = without_seams(points, self._f.periodic)
        gaps = (
            torch.cdist(bent[:, -_PROBE_LOOKS:], bent[:, :-_PROBE_LOOKS]).amin(2).median(1).values
        )
        self._radii = torch.cat([self._radii, _CATCHING_GAPS * gaps + _LEAST_CATCHING_DISTANCE])

    def _catchers(self, looks: Tensor, owners: Tensor) -> Tensor:
        """`(n,)`: the set that has caught each orbit, from `(n, k, d + 1)` looks at it."""
        if not self._all_sets or not len(looks):
            return torch.full_like(owners, _UNDECIDED)
        distances, nearest = self._index.query(_apart(looks, owners).flatten(0, 1), 1, 1.0)
        sets = self._owning_sets[nearest[:, 0]].view(looks.shape[:2])
        likeliest = sets.mode(1).values
        distances = distances.view(sets.shape).where(sets == likeliest[:, None], math.inf)
        return likeliest.where(distances.median(1).values < self._radii[likeliest], _UNDECIDED)

    def _count(self, labels: Tensor, chaos_has_lasted: bool) -> Tensor:
        """Add the caught orbits to the shares of their sets, and return flags for the decided."""
        done = labels != _UNDECIDED
        for label, count in zip(*labels[labels >= 0].unique(return_counts=True), strict=True):
            found = self._all_sets[int(label)]
            if found.is_chaotic and not chaos_has_lasted:
                done &= labels != label
            else:
                found.share += int(count) / len(self._starts)
        return done

    def _keep_unsettled(self, points: Tensor, owners: Tensor) -> None:
        """Keep the undecided orbits at each value as one set that is not settled."""
        for place in owners.unique().tolist():
            own = points[owners == place]
            share = len(own) / len(self._starts)
            self._undecided.append(
                LimitSet(float(self.values[place]), place, own, math.inf, False, share)
            )


def _is_inside(found: LimitSet) -> bool:
    return bool(in_cube(found.points, _AT_REST).all())


def _apart(points: Tensor, places: Tensor) -> Tensor:
    """The `(n, k, d + 1)` points, with those at different `(n,)` places moved far apart."""
    points = points.clone()
    points[..., -1] = _VALUE_SPACING * places[:, None]
    return points


def _is_first_of_its_group(points: Tensor) -> Tensor:
    """`(n, k)`: flags for one of each group of `(n, k, d)` points that are all but equal."""
    # Points are compared by one generic projection, which is far cheaper than by all their axes.
    heights = (points @ irregular(points, points.shape[2])).div(_AT_REST).round()
    ordered, order = heights.sort(1)
    is_first = ordered.diff(dim=1, prepend=ordered[:, :1] - 1) != 0
    return torch.empty_like(is_first).scatter_(1, order, is_first)


def _within(bounds: tuple[int, int], count: float) -> int:
    return min(max(round(count), bounds[0]), bounds[1])
