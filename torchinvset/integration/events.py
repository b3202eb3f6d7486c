"""How an integration stops at each switch of a field, which is called event location.

A step is taken in one mode, in which the field is smooth, and is then judged by the mode's guards
(see `filippov.py`). It may end up to one width beyond the zero of a guard, and no farther. Like the
scheme, this code is traced into kernels, so it has no branches that depend on a tensor's values.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .section import Steering

#: The guards are also read this share of a step from each end, which gives their slopes there.
NEAR_END = 1e-5
#: A step aims at this value of a guard, which is the middle of those that it may end at.
_AIM = -0.5
#: A guard counts as monotone if it goes back by no more than this many widths.
_SLACK = 0.5
#: A guard that turns within a step must stay this many times as far from 0 as from its chord.
_CLEARANCE = 3.0
#: Otherwise it could dip below 0 unseen, and the step is tried again with this share of its size.
_UNCLEAR_CUT = 0.4


def steering(shares: Sequence[float], guards: Tensor) -> Steering:
    """Judge steps by their `(k, n, m)` guards at k rising shares of the step, from 0 to 1.

    The second and the last but one share must be `NEAR_END` from the ends. A step has `arrived` if
    it ends just beyond the zero of a guard.
    """
    places = guards.new_tensor(shares)[:, None, None]
    first, last = guards[0], guards[-1]
    rises = guards[1:] - guards[:-1]
    monotone = (rises.amin(0) >= -_SLACK) | (rises.amax(0) <= _SLACK)
    bend = (guards - (first + places * (last - first))).abs().amax(0)
    unclear = ~monotone & (_CLEARANCE * bend > first.minimum(last) + 1)
    passed = last < -1
    # The aim is reached on the first chord that ends below it, or where Newton's method says.
    gaps = places[1:] - places[:-1]
    chords = places[:-1] + gaps * (_AIM - guards[:-1]) / rises
    secant = chords.where((guards[1:] < _AIM) & (guards[:-1] >= _AIM), 1.0).amin(0)
    ahead = (_AIM - last) * NEAR_END / rises[-1]
    from_start = (_AIM - first) * NEAR_END / rises[0]
    again = (1 + ahead).where((guards[-3] > _AIM) & (ahead < 0) & (1 + ahead > places[-3]), secant)
    again = from_start.where(
        (from_start > 0) & (from_start < places[2]) & (secant < places[2]), again
    )
    again = again.where(again < 1, _UNCLEAR_CUT)
    arrived = (last <= 0) & (last < first - _SLACK / 2)
    limit = ahead.where((rises[-1] < 0) & (last > 0), torch.inf)
    limit = again.where(passed, limit)
    limit = limit.clamp(max=_UNCLEAR_CUT).where(unclear, limit)
    kept = ~(passed | unclear).any(1, keepdim=True)
    return Steering(kept, kept & arrived.any(1, keepdim=True), limit.amin(1, keepdim=True))
