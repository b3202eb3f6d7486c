"""A count of the work that a map has done, in steps of a small compiled map."""

from __future__ import annotations

from dataclasses import dataclass

# Measured ratios. They only share out effort, so a factor of 2 does not matter.
_INTEGRATION = 50  # the time-T map of a small field
_TORCH_LOOP = 4000  # one turn of a loop in Python, however few points it carries


@dataclass
class Effort:
    dim: int
    integrates: bool
    compiled: bool
    #: Points carried one step, tangents included.
    evaluations: int = 0
    #: Points in solves of the linearized equations, and turns of a simulation's loop.
    solved: int = 0
    turns: int = 0

    @property
    def work(self) -> float:
        steps = self.evaluations + _TORCH_LOOP * self.turns * (not self.compiled)
        return steps * self._step + self.solved * self._solve

    @property
    def newton_step(self) -> float:
        """The work for one point of an orbit, in one step of Newton's method."""
        return (self.dim + 1) * self._step + self._solve

    @property
    def longest(self) -> int:
        """The steps of the longest simulation: a fraction of a second, if the map is compiled."""
        if self.compiled:
            return 2**15 if self.integrates else 2**20
        return 2**11 if self.integrates else 2**13

    @property
    def _step(self) -> float:
        return (_INTEGRATION if self.integrates else 1) / 2

    @property
    def _solve(self) -> float:
        return 3 + self.dim**2 / 2
