"""Every zero of a field in the box, from more and more starts."""

from __future__ import annotations

import torch
from torch import Tensor

from ...base.cube import confine
from ...evaluation.differences import field_jacobians
from ...recurrent.catalogue.equilibria import FieldZeros
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.outline import scattered_in
from ...search.scales import COVERED_DIMS, FEW

_FIRST_COORDINATES = 4096  # of the first round's starts
_MOST_WORK = 3e9  # about half a minute
_DRAG = 2.0  # so that a step along the flow is at most a quarter of the box


class Multistart:
    """Feeds a catalogue of equilibria with starts, until more of them find nothing new."""

    def __init__(self, job: Job, catalogue: FieldZeros) -> None:
        self._job, self.catalogue = job, catalogue
        self.complete = False

    def steps(self) -> Steps:
        """The starts triple until they have added nothing twice in a row."""
        field, random, work, quiet = self.catalogue.field, self._job.random, 0.0, 0
        count = max(_FIRST_COORDINATES // field.dim // 2, 2 * FEW)
        while quiet < 2 and work < _MOST_WORK / 3:
            before = len(self.catalogue.isolated)
            for drag in 0.0, _DRAG, 0.0:
                starts = scattered_in(field.units, random, self.catalogue.points, count // 2)
                # Many a model has zeros on the faces, where a species is absent.
                starts[::4] = (2 * starts[::4]).clamp(-1, 1)
                starts[1::2] = self._beside_known(starts[1::2])
                work += self.catalogue.admit(starts, drag)
                yield quiet / 2, f"{len(self.catalogue.isolated):,} equilibria"
            quiet, count = 0 if len(self.catalogue.isolated) > before else quiet + 1, 3 * count
        self.complete = quiet > 0

    def _beside_known(self, starts: Tensor) -> Tensor:
        """In many dimensions, an equilibrium's neighbours lie along its least stable directions."""
        field, random, known = self.catalogue.field, self._job.random, self.catalogue.isolated
        if field.dim <= COVERED_DIMS or not len(known):
            return starts
        known = random.some(known, FEW**2)
        values, vectors = torch.linalg.eig(field_jacobians(field, known).nan_to_num(0.0, 0.0, 0.0))
        rows, ranks = (
            random.integers(len(known), len(starts)),
            random.integers(FEW // 2, len(starts)),
        )
        ways = vectors[rows, :, values.real.argsort(descending=True)[rows, ranks]]
        ways = (ways.real + ways.imag) * random.uniform(len(starts), 1)
        return confine(known[rows] + ways, field.periodic)
