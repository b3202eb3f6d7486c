"""How an integration stops at a plane. Like the scheme, this has no branches, and is traced."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_NEAR_END = 0.01  # of a step: a turn this near its end hides a crossing only at a graze
_SMALL = 100  # times the error of a step: a trajectory that moves less has come to rest


class Steering(NamedTuple):
    """`(n, 1)` each."""

    #: Whether the step may be kept, and whether it then ends on the section.
    kept: Tensor
    arrived: Tensor
    #: The longest next step, as a multiple of this one.
    limit: Tensor


class Section(NamedTuple):
    """The plane x[axis] = value, crossed with this sign. Its points lack that axis."""

    axis: int
    value: float
    direction: int

    def lifted(self, points: Tensor, value: float | None = None) -> Tensor:
        column = torch.full_like(points[:, :1], self.value if value is None else value)
        return torch.cat([points[:, : self.axis], column, points[:, self.axis :]], 1)

    def dropped(self, states: Tensor) -> Tensor:
        return torch.cat([states[:, : self.axis], states[:, self.axis + 1 :]], 1)

    def landed(self, states: Tensor, velocities: Tensor) -> Tensor:
        """Points moved the last bit along their trajectories, which makes derivatives right."""
        return self.dropped(states - velocities * self._height(states) / self._slope(velocities))

    def steering(
        self, before: Tensor, after: Tensor, leaving: Tensor, arriving: Tensor, allowed: Tensor
    ) -> Steering:
        """For a step, with the velocities at its ends times its length, and the error it may have.

        A step that passes the plane is taken again, as long as Newton's method says. One that turns
        round near the plane is cut at the turn, so that it cannot cross twice unseen.
        """
        start, end = self._height(before), self._height(after)
        first, last = self._slope(leaving), self._slope(arriving)
        turn = first / (first - last)
        near = start.abs().minimum(end.abs()) < first.abs() + last.abs()
        turns = near & (turn > _NEAR_END) & (turn < 1 - _NEAR_END)
        ahead = -end / last  # the steps that remain
        rising = (start < 0) & (last > 0) & ~turns
        arrived = rising & ((ahead * arriving).abs() <= allowed).all(1, keepdim=True)
        passed = (start < 0) & (end >= 0) & ~arrived
        again = (1 + ahead).where(rising & (ahead > -1), start / (start - end))
        limit = again.where(passed, ahead.where(rising & ~arrived, torch.inf))
        return Steering(~(turns | passed), arrived, turn.where(turns, limit))

    def _height(self, states: Tensor) -> Tensor:
        return self.direction * (states[:, self.axis, None] - self.value)

    def _slope(self, velocities: Tensor) -> Tensor:
        return self.direction * velocities[:, self.axis, None]


def at_rest(leaving: Tensor, arriving: Tensor, allowed: Tensor) -> Tensor:
    """`(n, 1)`: the steps that go nowhere, though the velocity has had time to change."""
    move, change = (
        (x / allowed).abs().amax(1, keepdim=True) for x in (leaving, arriving - leaving)
    )
    return (move <= _SMALL) & (_SMALL * change >= move)
