"""The part of the box in which a round of seeders looks for orbits."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ..orbits.transitions import Transitions


class Region:
    """A cloud near the set, with its transitions, and the part of it that the pool leaves open.

    Both are given as functions, and are computed when a seeder first asks for them. The unexplored
    part then already reflects what the earlier seeders of the round have found.
    """

    def __init__(
        self,
        whole: Callable[[], Transitions],
        unexplored: Callable[[], Transitions] | None = None,
        is_covering: bool = False,
    ) -> None:
        self._whole, self._unexplored = whole, unexplored
        #: Whether the cloud is the centres of a box covering, which leaves no part of the set out.
        self.is_covering = is_covering

    @cached_property
    def whole(self) -> Transitions:
        return self._whole()

    @cached_property
    def unexplored(self) -> Transitions:
        """Where orbits may stay away from the pool for all time. If that is not known, all."""
        return self.whole if self._unexplored is None else self._unexplored()
