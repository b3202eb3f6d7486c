"""The part of the box in which a round of seeders looks for orbits.

A *seeder* looks for orbits from scratch, and needs points to start from. A region gives it a cloud
near the invariant set, with its *transitions*, which lead from each point to the points near its
image. The *pool* holds the points of the set that are known already, so a seeder that is after a
new piece of the set does best to start away from those. `seeder_rounds.py` makes the regions.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ..orbits.transitions import Transitions


class Region:
    """A cloud near the set, with its transitions, and the part of it that the pool leaves open.

    `whole` and `unexplored` are functions, called when a seeder first asks for them. The unexplored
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
        """The whole cloud."""
        return self._whole()

    @cached_property
    def unexplored(self) -> Transitions:
        """The part where orbits may stay away from the pool for all time.

        It is the whole cloud if that part is not known.
        """
        return self.whole if self._unexplored is None else self._unexplored()
