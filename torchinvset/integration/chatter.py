"""Tell a trajectory that chatters on a jump from one that has met a singularity.

Both make the steps of the scheme tiny. But only the second has no future, so the first must not be
dropped in silence. This serves the fields whose jumps no trace has revealed.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .explicit import Velocity

#: The Euler steps of the test. They cross a jump twice even if one side is ten times as fast.
_STEPS = 32
#: Their size, as a share of T. A smooth field hardly changes in so short a time.
_STEP = 1e-8
#: A change of the velocity by this share of its size is a jump.
_JUMP = 1e-3
#: A velocity that grows by this factor within the test shows an instability, and no chatter.
_GROWTH = 2.0


@torch.no_grad()
def chatters(velocity: Velocity, t: Tensor, x: Tensor, T: float) -> Tensor:
    """`(n,)`: whether Euler's method goes to and fro across a jump from the `(n, d)` points."""
    velocities = []
    for _ in range(_STEPS):
        velocities.append(velocity(t, x.clone()))
        x = x + _STEP * T * velocities[-1]
    # The first step throws a trajectory clear of a singularity.
    later = torch.stack(velocities[1:])
    early, late = (half.abs().amax((0, 2)) for half in later.chunk(2))
    jumps = (later.diff(dim=0).abs().amax(2) > _JUMP * early).sum(0)
    return (jumps > 1) & (late < _GROWTH * early) & (early < _GROWTH * late)
