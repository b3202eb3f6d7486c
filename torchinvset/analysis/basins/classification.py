"""Where each of many starts ends up. A few scouts run far ahead, and find the attractors."""

from __future__ import annotations

import torch
from torch import Tensor

from ...kernels.scan import Spans
from ...recurrent.stationarity import SAMPLES, sampled, steady
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.scales import BATCH_POINTS, FEW, SLOWEST_EFOLDING
from .attraction_test import Twins
from .known_limit_sets import UNDECIDED, Atlas

DIVERGES = -1
MOST_SETS = 256
_MOST_WORK = 2e9  # about half a minute, or else for each start a few thousand steps
_LOOKS = 3  # at an orbit in one round. Passing by an attractor is not being caught


class Fates:
    def __init__(self, job: Job, starts: Tensor) -> None:
        self._f, self._random, self._points = job.f, job.random, starts.clone()
        self.atlas, self._twins = Atlas(job.neighbors), Twins(job)
        #: A number among the atlas's sets for each start, or one of the two negative ones.
        self.labels = torch.full((len(starts),), UNDECIDED, device=starts.device)
        #: The steps of the orbits that are still undecided.
        self.taken = 0
        self._patience = FEW * SAMPLES // (1 + self._f.integrates)

    def steps(self) -> Steps:
        """Rounds of growing length, for as long as they decide anything."""
        f, total, steps = self._f, len(self.labels), FEW
        budget = max(_MOST_WORK, SLOWEST_EFOLDING * total * f.effort.step)
        pending = torch.arange(total, device=self.labels.device)
        while len(pending) and self.taken < f.effort.longest and f.effort.work < budget:
            self._scout(pending)
            decided = 0
            for rows in pending.split(BATCH_POINTS // (2 * f.dim) // (1 + 7 * f.integrates) + 1):
                decided += self._advance(rows, steps)
                yield 1 - (len(pending) - decided) / total, f"{self.atlas.attractors} attractors"
            pending, self.taken = pending[self.labels[pending] == UNDECIDED], self.taken + steps
            idle = FEW * decided <= len(pending) and self.taken >= self._patience
            if idle and self._among_neutral_sets:
                return
            steps = max(self.taken // 2, FEW)

    @property
    def _among_neutral_sets(self) -> bool:
        """As in a conservative system, where each scout finds a set of its own."""
        return sum(not (each.attracts or each.is_saddle) for each in self.atlas.sets) >= FEW

    def _advance(self, rows: Tensor, steps: int) -> int:
        spans = Spans.packed(torch.full((len(rows),), _LOOKS, device=rows.device))
        gap = max(steps // FEW, 1)
        gaps = self._points.new_tensor([steps - (_LOOKS - 1) * gap, *[gap] * (_LOOKS - 1)])
        samples, stayed, _ = self._f.simulate(self._points[rows], gaps.repeat(len(rows)), spans)
        samples, lasting = (
            samples.view(len(rows), _LOOKS, -1)[stayed == steps],
            rows[stayed == steps],
        )
        self.labels[rows[stayed < steps]] = DIVERGES
        self._points[lasting], self.labels[lasting] = samples[:, -1], self.atlas.caught(samples)
        return int((self.labels[rows] != UNDECIDED).sum())

    def _scout(self, pending: Tensor) -> None:
        """For as long as scouts find new attractors. They cost less than the rounds they save."""
        f, atlas, before = self._f, self.atlas, -1
        if self._among_neutral_sets and self.taken.bit_length() % 4:
            return
        longest = min(f.effort.longest, max(self._patience, 16 * self.taken))
        while before < atlas.attractors and len(atlas.sets) < MOST_SETS:
            before, steps = atlas.attractors, 2 * SAMPLES
            starts = self._points[self._random.some(pending, 2 * FEW)]
            while len(starts) and steps <= longest:
                samples = sampled(f, starts, steps, self._random)[0]
                samples, judged = samples[~atlas.holds(samples)], steps >= self._patience
                if judged and len(samples):
                    samples = self._admit_steady(samples, steps)
                starts, steps = samples[:, -1], 4 * steps if judged else self._patience

    def _admit_steady(self, samples: Tensor, steps: int) -> Tensor:
        """Returns the orbits that have yet to settle. If two have, the others are not tried."""
        atlas, done, failures = self.atlas, steady(self._f, samples, steps, self._random), 0
        for row in done.nonzero()[:, 0]:
            if len(atlas.sets) < MOST_SETS and not atlas.holds(samples[row, None]):
                if failures < 2 and (found := self._twins.limit_set(samples[row], steps)):
                    atlas.add(found)
                else:
                    done[row], failures = False, failures + 1
        return samples[~done]
