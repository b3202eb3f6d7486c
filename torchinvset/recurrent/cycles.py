"""The one type for cycles: fixed points, periodic orbits of maps, and closed orbits of flows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.inner_map import InnerMap
from ..kernels.scan import Spans
from ..orbits.paths import Paths

#: The duration that stands for 0, which the integrator does not take.
INSTANT = 1e-13
#: Motion counts as real only above this many times Newton's tolerance. Less could be the error
#: around a point at rest.
_TOLERANCES_IN_MOTION = 1000
#: Motion counts as real only above this many times the jump that an integration's error allows.
_JUMPS_IN_MOTION = 100


@dataclass(frozen=True)
class Cycles:
    """A batch of cycles in inner coordinates, true or guessed, each of its own length.

    A cycle is a sequence of points that ends with its first point again. The way from one point
    to the next is a *segment*. Times are in steps of the map, which for a flow is its T. A flow's
    period is no multiple of T, so the last segment of each cycle has a duration of its own.
    """

    paths: Paths
    #: `(m,)`: the duration of each cycle's last segment.
    last_durations: Tensor
    #: The duration of all other segments. Only a flow can have another than 1.
    duration: float = 1.0

    @classmethod
    def of(cls, points: Tensor, counts: Tensor | None = None, duration: float = 1.0) -> Cycles:
        """The cycles through `(m, p, d)` points, or through the first `counts` of each row."""
        padded = torch.cat([points, points[:, :1]], 1)
        paths = Paths.of(padded, None if counts is None else counts + 1)
        paths.values[paths.spans.last] = paths.heads
        return cls(paths, points.new_full((len(points),), duration), duration)

    @classmethod
    def none(cls, f: InnerMap) -> Cycles:
        return cls.of(f.samples[:0, None])

    def __len__(self) -> int:
        return len(self.last_durations)

    def __getitem__(self, which: Tensor) -> Cycles:
        return Cycles(self.paths[which], self.last_durations[which], self.duration)

    def __add__(self, other: Cycles) -> Cycles:
        """These cycles and then the others, whose segments must have the same duration."""
        if other.duration != self.duration:
            raise ValueError("cycles whose segments differ in duration cannot share a batch")
        last_durations = torch.cat([self.last_durations, other.last_durations])
        return Cycles(self.paths.beside(other.paths), last_durations, self.duration)

    @property
    def heads(self) -> Tensor:
        """`(m, d)`: the first point of each cycle."""
        return self.paths.heads

    @property
    def periods(self) -> Tensor:
        """`(m,)`: the time once round each cycle."""
        return (self.paths.counts - 2).to(self.last_durations) * self.duration + self.last_durations

    @property
    def segments(self) -> Spans:
        """The rows of `paths.values` at which a segment starts: all but each cycle's last."""
        return Spans(self.paths.first, self.paths.counts - 1)

    @property
    def durations(self) -> Tensor:
        """For each row of `paths.values`, the duration of the segment that starts there."""
        durations = self.last_durations.new_full((len(self.paths.values),), self.duration)
        return durations.index_copy_(0, self.paths.spans.last - 1, self.last_durations)

    def stacked(self, period: int) -> Tensor:
        """The `(m, period, d)` points of cycles that all have so many segments."""
        values = self.paths.values
        return values.view(len(self), period + 1, values.shape[1])[:, :-1]

    def where(self, kept: Tensor, others: Cycles) -> Cycles:
        """These cycles where `kept` is True, and elsewhere the `others` of the same lengths."""
        values = self.paths.values.where(kept[self.paths.owners, None], others.paths.values)
        last_durations = self.last_durations.where(kept, others.last_durations)
        return replace(self, paths=Paths(values, self.paths.counts), last_durations=last_durations)

    def moving(self, f: InnerMap) -> Tensor:
        """`(m,)`: which are more than a fixed point or an equilibrium.

        Newton's method often shrinks a guess to such a point, since that has every period.
        """
        paths = self.paths
        if f.continuous:
            moves = is_moving(f, paths.values)
        else:
            offsets = wrap(paths.values - paths.heads[paths.owners], f.periodic)
            moves = offsets.norm(dim=1) > least_motion(f)
        return paths.first_time(moves) < paths.counts

    def at(self, f: InnerMap, which: Tensor, times: Tensor) -> Tensor:
        """The `(n, d)` points that a flow's cycles with the indices `which` reach at `times`."""
        times = times % self.periods[which]
        segments = (times / self.duration).long().minimum(self.paths.counts[which] - 2)
        starts = self.paths.values[self.paths.first[which] + segments]
        return f(starts, (times - segments.to(times) * self.duration).clamp(min=INSTANT))

    def resampled(
        self,
        f: InnerMap,
        duration: float = 1.0,
        *,
        begins: Tensor | None = None,
        periods: Tensor | None = None,
        reverse: bool = False,
    ) -> Cycles:
        """The same closed orbits of a flow, cut into segments of another `duration`.

        Each may start at another time of `begins`, and close after another of `periods`. With
        `reverse` they are run through backward, which makes them cycles of the inverse flow.
        """
        periods = self.periods if periods is None else periods
        counts = (periods / duration).round().long().clamp(min=1) + 1
        paths = Paths(periods.new_empty(int(counts.sum()), f.dim), counts)
        times = paths.times.to(periods) * (-duration if reverse else duration)
        if begins is not None:
            times = times + begins[paths.owners]
        paths.values = confine(self.at(f, paths.owners, times).nan_to_num(), f.periodic)
        paths.values[paths.spans.last] = paths.heads
        return Cycles(paths, periods - (counts - 2).to(periods) * duration, duration)


def least_motion(f: InnerMap) -> float:
    """The distance, in one step, above which a point counts as moving."""
    return max(_TOLERANCES_IN_MOTION * f.tolerance, _JUMPS_IN_MOTION * f.jump)


def is_moving(f: InnerMap, points: Tensor) -> Tensor:
    """Which of the `(n, d)` points a flow moves. For a map, which has no velocity, none."""
    return f.velocities(points).norm(dim=1) > least_motion(f)
