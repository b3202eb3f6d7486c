"""A count of the work that a map has done, in steps of a small compiled map."""

from __future__ import annotations

from .selection import Choice

# Measured ratios. They only share out effort, so a factor of 2 does not matter.
_INTEGRATION = 25  # the time-T map of a small field
_OPERATIONS = 250  # of a kernel, in one unit of work
_TORCH_LOOP = 2000  # one turn of a loop in Python, however few points it carries
_TORCH_ATTEMPT = 30_000  # and one attempt of an integration there
_LANES = 6  # a kernel takes as long for one trajectory as for so many
_LONGEST = 2**23  # the work of the longest simulation: a fraction of a second

#: Orbits in more dimensions are solved without Jacobians.
DENSE_DIMS = 10


class Effort:
    def __init__(self, dim: int, integrates: bool, compiled: bool, choice: Choice) -> None:
        least = _INTEGRATION if integrates else 0.5
        #: The work of an image in a batch; and of a step in time, however few the orbits are.
        self.step = max(least, choice.operations / _OPERATIONS + dim / 4 * (dim > DENSE_DIMS))
        self.turn = _LANES * self.step
        if not compiled:
            self.turn = _TORCH_ATTEMPT * (choice.turns or 3) if integrates else _TORCH_LOOP
        #: The steps of the longest simulation.
        self.longest = max(
            min(int(_LONGEST / self.turn), 2**15 if integrates else 2**20),
            2**11 if integrates else 2**13,
        )
        #: The work for one point of an orbit, in one step of Newton's method.
        self.newton_step = (
            (dim + 1) * self.step + 3 + dim**2 / 2 if dim <= DENSE_DIMS else 6 * self.step + 3 * dim
        )
        #: The share of the usual number of starts that a costly map can afford.
        self.thrift = min(1.0, (8 * _INTEGRATION / self.step) ** 0.5)
        #: Points carried one step, tangents included; and steps taken one after another.
        self.evaluations = self.turns = 0
        #: The work of linear algebra, and the operations of integrations.
        self.solving = self.operations = 0.0
        self._integrates = integrates

    @property
    def work(self) -> float:
        images = self.evaluations * self.step
        if self._integrates and self.thrift < 1:  # a short or a stiff link costs less or more
            images = self.operations / _OPERATIONS
        return images + self.turns * self.turn + self.solving
