"""The steps by which every catalogue of cycles takes in guesses."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ...evaluation.inner_map import InnerMap
from ..cycles import Cycles
from ..floquet import is_degenerate
from ..shooting import polish, true_cycles


class Catalogue(ABC):
    """The distinct cycles that have been found so far, from guesses of any origin.

    A subclass says when two cycles are the same, and what becomes of degenerate ones.
    """

    #: Whether the cycles are closed orbits of a flow, whose periods are unknowns.
    free_period: bool
    #: The steps of Newton's method that a guess gets to close.
    newton_steps: int

    def __init__(self, f: InnerMap) -> None:
        #: The map of which the cycles are true orbits. Polishing may put a finer one here.
        self.f = f
        #: The cycles without a multiplier of 1, which are isolated, and those with one.
        self.regular = self.degenerate = Cycles.none(f)
        #: The map on which guesses are closed. It stays the given one, which is cheaper.
        self._guessed_with = f

    @property
    def isolated_count(self) -> int:
        """The number of cycles that are known not to be part of a continuous family."""
        return len(self.regular)

    def admit(self, guesses: Cycles, *, every_sample: bool = False) -> int:
        """Close the guesses, keep the cycles that are new, and count the new isolated ones.

        With `every_sample`, further members of a known continuous family are wanted too.
        """
        f, before = self._guessed_with, self.isolated_count
        found = true_cycles(f, guesses, self.newton_steps, free_period=self.free_period)
        # Most guesses lead to known cycles, which are dropped before the costly polishing. That
        # can move a cycle onto a known one, so duplicates are removed again after it.
        if len(found := self._worth_polishing(f, found, every_sample)):
            found = self._polished(found)
            found = self._new(self.f, found)
        if len(found):
            degenerate = is_degenerate(self.f, found, free_period=self.free_period)
            self._keep(found[~degenerate], found[degenerate])
        return max(self.isolated_count - before, 0)

    def _worth_polishing(self, f: InnerMap, found: Cycles, every_sample: bool) -> Cycles:
        return self._new(f, found)

    def _polished(self, found: Cycles) -> Cycles:
        return polish(self.f, found, free_period=self.free_period)[0]

    @abstractmethod
    def _new(self, f: InnerMap, found: Cycles) -> Cycles:
        """Those of the true cycles of `f` that differ from the known ones, each of them once."""

    @abstractmethod
    def _keep(self, regular: Cycles, degenerate: Cycles) -> None:
        """Add new cycles to the catalogue."""
