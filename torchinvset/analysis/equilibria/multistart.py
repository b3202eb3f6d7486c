"""The multistart method for the zeros of a field: Newton's method from more and more starts.

No number of starts proves that every zero is found. So the starts are multiplied in each round,
and the search ends when far more of them than were needed so far find nothing new. The
checks of `recurrent/zero_check.py` look for the zeros that no random start would reach.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...base.cube import confine
from ...base.randomness import Random
from ...evaluation.conserved_sums import conservation_advice
from ...evaluation.differences import field_jacobians
from ...recurrent.catalogue.equilibria import FieldZeros
from ...recurrent.continuum import CONTINUUM_SPACING
from ...recurrent.guesses import scattered
from ...recurrent.nearest import NEAR
from ...recurrent.zero_check import check_zeros
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.outline import scattered_starts
from ...search.scales import COVERED_DIMS
from ..start import Start

#: The starts of the first round have about this many coordinates, so there are fewer of them in
#: many dimensions, where each costs more.
_FIRST_COORDINATES = 2048
#: The first round never has fewer starts than this, so that each kind of start is among them.
_FEWEST_STARTS = 16
#: The number of starts grows by this factor in each round.
_GROWTH = 3
#: The search ends after this many rounds in a row without a new zero. So `_GROWTH**_QUIET_ROUNDS`
#: times as many starts must find nothing.
_QUIET_ROUNDS = 2
#: The work after which the search gives up, which takes about half a minute.
_MOST_WORK = 3e9
#: The drag of each batch in a round. Without drag, Newton's method treats all zeros alike. With
#: it the steps follow the flow at first, which widens the basins of sinks. At a drag of 2, a step
#: along the flow is at most a quarter of the box.
_DRAGS = (0.0, 2.0, 0.0)
#: One start in this many is pushed outward, and onto a face if it leaves the box. Many models have
#: zeros on the faces, as where a species is absent.
_FACE_EVERY = 4
#: A start that is pushed outward has its inner coordinates multiplied by this factor.
_FACE_PUSH = 2
#: The most known zeros beside which one batch starts. Each costs an eigendecomposition.
_MOST_PARENTS = 64
#: Starts beside a known zero lie along one of so many of its least stable eigenvectors. This must
#: not exceed `COVERED_DIMS + 1`, the fewest dimensions in which such starts are made.
_LEADING_DIRECTIONS = 4
#: The starts round a guess from which Newton's method has found nothing near. A steep field lets it
#: converge only from very close.
_TRIALS = 64


class Multistart:
    """Feeds a catalogue of equilibria with starts, until more of them find nothing new."""

    def __init__(self, job: Job, catalogue: FieldZeros, start: Start) -> None:
        self._job, self.catalogue, self.start = job, catalogue, start
        #: Why there may be more zeros, or "" if there is no such sign.
        self.doubt = ""
        #: A sentence on the linear sums that the field conserves, or "".
        self.advice = conservation_advice(catalogue.field)

    def steps(self) -> Steps:
        """Solve the user's guesses, and then search unless that is not wanted."""
        if len(self.start):
            self._solve_guesses()
            yield 0.0, "solving the guesses"
        if self.start.search:
            yield from self._search()

    def _solve_guesses(self) -> None:
        """Keep the zero that each guess leads to, and tell `start` how far away that is."""
        job, catalogue, points = self._job, self.catalogue, self.start.points
        zeros, distances = catalogue.nearest_reached(points, points[:, None])
        if (again := distances > NEAR).any():
            trials = scattered(points[again], _TRIALS, job.units.periodic, job.random)
            zeros[again], distances[again] = catalogue.nearest_reached(points[again], trials)
        solved = distances.isfinite()
        if solved.any():
            catalogue.admit(zeros[solved])
        # The catalogue has the last word. It thins a continuum, so a sample may stand for a zero.
        if len(catalogue.points):
            solved &= job.neighbors.nearest(catalogue.points, zeros)[0] <= 2 * CONTINUUM_SPACING
        self.start.distances = distances.where(solved, torch.inf)

    def _search(self) -> Steps:
        """Run rounds of more and more starts, and yield the progress after each batch."""
        catalogue = self.catalogue
        count = max(_FIRST_COORDINATES // catalogue.field.dim, _FEWEST_STARTS)
        work, quiet_rounds, job = 0.0, 0, self._job
        checking = Random(job.seed + 1, job.units.device, torch.float64)
        whole_box = job.avoid is None and job.level is None
        # A round multiplies the total work by about `_GROWTH`, and that must still be affordable.
        while quiet_rounds < _QUIET_ROUNDS and work < _MOST_WORK / _GROWTH:
            before, is_first_round = len(catalogue.isolated), not work
            for drag in _DRAGS:
                work += catalogue.admit(self._starts(count // 2), drag)
                yield quiet_rounds / _QUIET_ROUNDS, f"{len(catalogue.isolated):,} equilibria"
            # What the checks find at once could otherwise turn up singly, round after round.
            if len(catalogue.isolated) > before or is_first_round:
                self.doubt = check_zeros(catalogue, checking, whole_box=whole_box)
            quiet_rounds = 0 if len(catalogue.isolated) > before else quiet_rounds + 1
            count *= _GROWTH
        if not quiet_rounds:
            self.doubt = "more starts kept finding more equilibria"
        elif quiet_rounds < _QUIET_ROUNDS and not self.doubt:
            self.doubt = "the work ran out after just one round of starts with nothing new"

    def _starts(self, count: int) -> Tensor:
        """Return `(count, d)` starts: all over the box, on its faces, and beside known zeros."""
        catalogue = self.catalogue
        starts = scattered_starts(catalogue.field.units, self._job.random, catalogue.points, count)
        starts[::_FACE_EVERY] = (_FACE_PUSH * starts[::_FACE_EVERY]).clamp(-1, 1)
        starts[1::2] = self._beside_known(starts[1::2])
        return starts

    def _beside_known(self, starts: Tensor) -> Tensor:
        """Return as many starts beside known zeros, or in few dimensions the `starts` themselves.

        In many dimensions random starts cannot cover the box. But the neighbours of an equilibrium
        tend to lie along its least stable directions.
        """
        field, random, known = self.catalogue.field, self._job.random, self.catalogue.isolated
        if field.dim <= COVERED_DIMS or not len(known):
            return starts
        known = random.some(known, _MOST_PARENTS)
        values, vectors = torch.linalg.eig(field_jacobians(field, known).nan_to_num(0.0, 0.0, 0.0))
        parents = random.integers(len(known), len(starts))
        ranks = random.integers(_LEADING_DIRECTIONS, len(starts))
        columns = values.real.argsort(descending=True)[parents, ranks]
        directions = vectors[parents, :, columns]
        offsets = (directions.real + directions.imag) * random.signed_uniform(len(starts), 1)
        return confine(known[parents] + offsets, field.periodic)
