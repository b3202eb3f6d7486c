"""A count of the work that a map has done, in steps of a small compiled map."""

from __future__ import annotations

from .engine_choice import Choice

# Measured ratios. They only share out effort, so a factor of 2 does not matter.
_INTEGRATION = 25  # the time-T map of a small field
_COSTLY = 200  # an image that takes several microseconds, so that Python's overhead hardly counts
_TORCH_LOOP = 2000  # one turn of a loop in Python, however few points it carries
_TORCH_ATTEMPT = 30_000  # and one attempt of an integration there
_LANES = 6  # a kernel takes as long for one trajectory as for so many
_LONGEST = 2**23  # the work of the longest simulation: a fraction of a second

#: The operations of a kernel that make one unit of work.
OPERATIONS_PER_STEP = 250
#: Orbits in more dimensions are solved without Jacobians.
DENSE_DIMS = 10


class Effort:
    def __init__(self, dim: int, integrates: bool, compiled: bool, choice: Choice) -> None:
        large, self._integrates = dim > DENSE_DIMS, integrates
        #: The work of an image in a batch; and of a step in time, however few the orbits are.
        self.step = choice.operations / OPERATIONS_PER_STEP + 0.75 * dim * large
        self.step = max(self.step, _INTEGRATION if integrates else 0.5)
        self.turn = _LANES * self.step
        if not compiled:
            self.turn = _TORCH_ATTEMPT * (choice.turns or 3) if integrates else _TORCH_LOOP
        least, most = (2**11, 2**15) if integrates else (2**13, 2**20)
        #: The steps of the longest simulation.
        self.longest = min(max(int(_LONGEST / self.turn), least), most)
        dense = (dim + 1) * self.step + 3 + dim**2 / 2
        #: The work for one point of an orbit, in one step of Newton's method.
        self.newton_step = 6 * self.step + 3 * dim if large else dense
        #: The share of the usual number of starts that the map can afford, and if that is less.
        self.start_share = min(
            1.0, (_COSTLY / max(self.step, large * integrates * self.turn / 100)) ** 0.5
        )
        self.costly = self.start_share < 1
        #: Points carried one step, tangents included; and steps taken one after another.
        self.evaluations = self.turns = 0
        #: The work of linear algebra, and the operations of integrations.
        self.solving = self.operations = 0.0

    @property
    def work(self) -> float:
        images = self.evaluations * self.step
        if self._integrates and self.costly:  # a short or a stiff segment costs less or more
            images = self.operations / OPERATIONS_PER_STEP
        return images + self.turns * self.turn + self.solving
