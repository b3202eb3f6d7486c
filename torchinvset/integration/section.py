"""How an integration stops at a Poincaré section, which here is a plane x[axis] = value.

The crossing is located by Newton's method on the size of the last step. Like the scheme, this code
is traced into kernels, so it has no branches that depend on a tensor's values.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

#: A turning point within this share of a step from either end is ignored. It could hide a crossing
#: only where the trajectory grazes the plane.
_NEAR_END = 0.01
#: A trajectory may have come to rest if a step moves it by at most this many times the error that
#: the step is allowed.
_RESTING_MOVE = 100
#: The velocity has had time to change in a step if it changes by at least one part in this many.
#: Otherwise the step may be small only because it is short.
_RESTING_CHANGE = 100


class Steering(NamedTuple):
    """What a section asks of the step-size control after one attempt. Each tensor is `(n, 1)`."""

    #: Whether the step may be kept, and whether it then ends on the section.
    kept: Tensor
    arrived: Tensor
    #: The longest next step, as a multiple of this one.
    limit: Tensor


class Section(NamedTuple):
    """The plane x[axis] = value, crossed with x[axis] rising (direction 1) or falling (−1).

    A *state* has all the axes of the flow, and a *point* of the section lacks `axis`.
    """

    axis: int
    value: float
    direction: int

    def lifted(self, points: Tensor, value: float | None = None) -> Tensor:
        """The states of these points. For tangent vectors, pass a `value` of 0."""
        column = torch.full_like(points[:, :1], self.value if value is None else value)
        return torch.cat([points[:, : self.axis], column, points[:, self.axis :]], 1)

    def dropped(self, states: Tensor) -> Tensor:
        """The states without the section's axis."""
        return torch.cat([states[:, : self.axis], states[:, self.axis + 1 :]], 1)

    def landed(self, states: Tensor, velocities: Tensor) -> Tensor:
        """The points at which states very near the plane reach it along their velocities.

        The move is tiny, but it gives derivatives the term for the change of the return time.
        """
        return self.dropped(states - velocities * self._height(states) / self._slope(velocities))

    def steering(
        self, before: Tensor, after: Tensor, leaving: Tensor, arriving: Tensor, allowed: Tensor
    ) -> Steering:
        """Judge the steps from the states `before` to those `after`.

        `leaving` and `arriving` are the velocities at the two ends times the step size, and
        `allowed` is the error that the step may have. All are `(n, d)`.

        A step that passes the plane is taken again, with the size that Newton's method gives. One
        that turns round near the plane is cut at the turn, so that it cannot cross twice unseen.
        """
        start, end = self._height(before), self._height(after)
        first, last = self._slope(leaving), self._slope(arriving)
        # The share of the step at which the slope, taken as linear, changes its sign.
        turn = first / (first - last)
        near = start.abs().minimum(end.abs()) < first.abs() + last.abs()
        turns = near & (turn > _NEAR_END) & (turn < 1 - _NEAR_END)
        ahead = -end / last  # Newton's estimate of the time to the plane, in steps of this size
        rising = (start < 0) & (last > 0) & ~turns
        arrived = rising & ((ahead * arriving).abs() <= allowed).all(1, keepdim=True)
        passed = (start < 0) & (end >= 0) & ~arrived
        # Where Newton's estimate is of no use, the secant's takes its place.
        again = (1 + ahead).where(rising & (ahead > -1), start / (start - end))
        limit = again.where(passed, ahead.where(rising & ~arrived, torch.inf))
        return Steering(~(turns | passed), arrived, turn.where(turns, limit))

    def _height(self, states: Tensor) -> Tensor:
        """`(n, 1)`: the distance from the plane, which is negative before a crossing."""
        return self.direction * (states[:, self.axis, None] - self.value)

    def _slope(self, velocities: Tensor) -> Tensor:
        """`(n, 1)`: the rate at which the height changes."""
        return self.direction * velocities[:, self.axis, None]


def at_rest(leaving: Tensor, arriving: Tensor, allowed: Tensor) -> Tensor:
    """`(n, 1)`: which steps go nowhere, though the velocity has had time to change.

    Such a trajectory has reached an equilibrium and will not return to the section. The arguments
    are those of `Section.steering`.
    """
    acceleration = arriving - leaving
    move = (leaving / allowed).abs().amax(1, keepdim=True)
    change = (acceleration / allowed).abs().amax(1, keepdim=True)
    return (move <= _RESTING_MOVE) & (_RESTING_CHANGE * change >= move)
