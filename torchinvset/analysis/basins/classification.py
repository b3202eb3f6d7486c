"""Label each of many starts with the limit set that its orbit goes to.

All undecided starts are simulated together, in rounds of growing length. Before each round a few
of them, the *probes*, run far ahead to find limit sets. The others then need only come within the
trapping radius of a known set, which takes far fewer steps than settling on it would.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...kernels.scan import Spans
from ...recurrent.stationarity import SAMPLES, is_stationary_orbit, sampled
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.scales import BATCH_POINTS, SLOWEST_EFOLDING
from .attraction_test import AttractionTest
from .known_limit_sets import UNDECIDED, KnownLimitSets

#: The label of a start whose orbit diverges.
DIVERGES = -1
#: The most limit sets that are kept. Each one costs a test of attraction.
MOST_SETS = 256

# The rounds.
#: The budget of work, about half a minute. With very many starts it is raised so that each of them
#: can have a few thousand steps.
_BUDGET = 2e9
#: The steps of the first rounds. Short rounds waste few steps on orbits that are caught early.
_SHORTEST_ROUND = 8
#: A later round is this many times shorter than all the rounds before it together.
_ROUND_DIVISOR = 2
#: An orbit is looked at so many times at the end of a round, and must be near the same set each
#: time. Merely passing by an attractor is not being caught.
_LOOKS = 3
#: The time between those looks is the round's length divided by this.
_LOOK_DIVISOR = 8
#: The coordinates of the starts in one batch, which bounds its memory.
_BATCH_COORDINATES = BATCH_POINTS // 2
#: A batch of integrations is this many times smaller, so that progress is still reported often.
_INTEGRATION_COST = 8
#: A round has stalled if it leaves at least so many starts undecided for each one that it decides.
_STALLED_RATIO = 8
#: With this many neutral sets the system is taken to be full of them, as a conservative one is.
_MANY_NEUTRAL_SETS = 8

# The probes.
#: The probes that run at a time. More find a small basin sooner, and make every search costlier.
_PROBES = 16
#: The steps of a probe's first run, after which most probes are already near a known set.
_FIRST_PROBE_STEPS = 2 * SAMPLES
#: The shortest run that is tested for drift has this many steps, so that its samples are several
#: steps apart.
_SETTLING_STEPS = 8 * SAMPLES
#: An integration is costly, so its shortest run that is tested for drift has only this many steps.
_SETTLING_STEPS_WITH_INTEGRATION = 4 * SAMPLES
#: A probe that has not settled runs again, this many times as long.
_PROBE_LENGTHENING = 4
#: A probe's run may be this many times as long as the orbits of the other starts are so far.
_PROBE_LEAD = 16
#: Among many neutral sets, probes run during only one in so many doublings of the orbits' length.
_DOUBLINGS_PER_PROBING = 4
#: After this many probes of a run have failed the test of attraction, the others are not tested.
_MOST_FAILED_TESTS = 2


class Classification:
    """Finds the outcomes of the `(n, d)` `starts`, which are in inner coordinates."""

    def __init__(self, job: Job, starts: Tensor) -> None:
        self._f, self._random = job.f, job.random
        #: Where the orbit of each start has got to.
        self._points = starts.clone()
        self.known = KnownLimitSets(job.neighbors)
        self._attraction_test = AttractionTest(job)
        #: For each start, an index into `known.sets`, or `DIVERGES` or `UNDECIDED`.
        self.labels = torch.full((len(starts),), UNDECIDED, device=starts.device)
        #: The length of the orbits that are still undecided.
        self.steps_taken = 0
        self._settling_steps = (
            _SETTLING_STEPS_WITH_INTEGRATION if job.f.integrates else _SETTLING_STEPS
        )

    def steps(self) -> Steps:
        """Run rounds until every start is decided, the budget is spent, or more would not help."""
        f, total = self._f, len(self.labels)
        budget = max(_BUDGET, SLOWEST_EFOLDING * total * f.effort.step)
        cost = _INTEGRATION_COST if f.integrates else 1
        batch = _BATCH_COORDINATES // f.dim // cost + 1
        pending = torch.arange(total, device=self.labels.device)
        steps = _SHORTEST_ROUND
        while len(pending) and self.steps_taken < f.effort.longest and f.effort.work < budget:
            self._seek_limit_sets(pending)
            decided = 0
            for rows in pending.split(batch):
                decided += self._advance(rows, steps)
                share_decided = 1 - (len(pending) - decided) / total
                yield share_decided, f"{self.known.attractor_count} attractors"
            pending = pending[self.labels[pending] == UNDECIDED]
            self.steps_taken += steps
            stalled = _STALLED_RATIO * decided <= len(pending)
            if stalled and self.steps_taken >= self._settling_steps and self._among_neutral_sets:
                return
            steps = max(self.steps_taken // _ROUND_DIVISOR, _SHORTEST_ROUND)

    @property
    def _among_neutral_sets(self) -> bool:
        """Whether the system seems conservative, so that each probe finds a set of its own."""
        neutral = [each for each in self.known.sets if not (each.attracts or each.is_saddle)]
        return len(neutral) >= _MANY_NEUTRAL_SETS

    def _advance(self, rows: Tensor, steps: int) -> int:
        """Take these starts' orbits `steps` further, label them, and count the decided ones."""
        spans = Spans.packed(torch.full((len(rows),), _LOOKS, device=rows.device))
        between_looks = max(steps // _LOOK_DIVISOR, 1)
        later_looks = [between_looks] * (_LOOKS - 1)
        durations = self._points.new_tensor([steps - sum(later_looks), *later_looks])
        samples, stayed, _ = self._f.simulate(
            self._points[rows], durations.repeat(len(rows)), spans
        )
        lasted = stayed == steps
        samples = samples.view(len(rows), _LOOKS, -1)[lasted]
        self.labels[rows[stayed < steps]] = DIVERGES
        lasting = rows[lasted]
        self._points[lasting] = samples[:, -1]
        self.labels[lasting] = self.known.labels(samples)
        return int((self.labels[rows] != UNDECIDED).sum())

    def _seek_limit_sets(self, pending: Tensor) -> None:
        """Run probes from the `pending` starts, for as long as they find new attractors.

        They cost less than the rounds that they save.
        """
        known = self.known
        if self._among_neutral_sets and self.steps_taken.bit_length() % _DOUBLINGS_PER_PROBING:
            return
        longest = max(self._settling_steps, _PROBE_LEAD * self.steps_taken)
        longest = min(self._f.effort.longest, longest)
        while len(known.sets) < MOST_SETS:
            before = known.attractor_count
            self._run_probes(self._points[self._random.some(pending, _PROBES)], longest)
            if known.attractor_count == before:
                return

    def _run_probes(self, starts: Tensor, longest: int) -> None:
        """Follow probes in runs of up to `longest` steps, until each is on a known set or gone."""
        steps = _FIRST_PROBE_STEPS
        while len(starts) and steps <= longest:
            samples = sampled(self._f, starts, steps, self._random)[0]
            samples = samples[~self.known.holds(samples)]
            if steps < self._settling_steps:
                steps = self._settling_steps
            else:
                if len(samples):
                    samples = self._add_limit_sets(samples, steps)
                steps *= _PROBE_LENGTHENING
            starts = samples[:, -1]

    def _add_limit_sets(self, samples: Tensor, steps: int) -> Tensor:
        """Add the new limit sets of `(B, SAMPLES, d)` probes, and return those yet to settle."""
        known = self.known
        settled = is_stationary_orbit(self._f, samples, steps, self._random)
        failures = 0
        for row in settled.nonzero()[:, 0]:
            if len(known.sets) >= MOST_SETS or known.holds(samples[row, None]):
                continue
            found = None
            if failures < _MOST_FAILED_TESTS:
                found = self._attraction_test.limit_set(samples[row], steps)
            if found is None:
                settled[row] = False
                failures += 1
            else:
                known.add(found)
        return samples[~settled]
