"""The times at which a forced field changes abruptly, so that no step passes over a pulse.

An adaptive scheme sees a field only at its stages, and takes long steps while nothing happens. So
the field is read once on a fine grid of times. Steps then end at each sharp peak of its second
difference, where the control of the error cannot miss the pulse. This needs no trace.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from .explicit import Velocity

#: The intervals of the grid. A power of two keeps the times on the grid of a field with one clock.
_INTERVALS = 2**13
#: A field that takes one time in each call, or has very many axes, gets this many.
_FEWEST_INTERVALS = 2**10
#: The coordinates that are read in all, unless that leaves fewer than the fewest intervals.
_COORDINATES = 2**18
#: A peak is sharp if it is this many times the median. That of a sine is 1.4 times its median.
_SHARPNESS = 30.0
#: It must also be this many roundings of the field's size.
_ROUNDINGS = 100.0
#: A peak is the largest among this many neighbouring times.
_WINDOW = 5


@torch.no_grad()
def abrupt_times(
    velocity: Velocity, t0: float, T: float, points: Tensor, one_clock: bool, eps: float
) -> list[float]:
    """The rising shares of T at which the field changes abruptly at some of the `(k, d)` points."""
    count = _FEWEST_INTERVALS
    while not one_clock and count < _INTERVALS and 2 * count * points.numel() <= _COORDINATES:
        count *= 2
    times = t0 + T * torch.linspace(0, 1, count + 1, dtype=points.dtype, device=points.device)
    if one_clock:
        values = torch.stack([velocity(t.expand(len(points)), points.clone()) for t in times])
    else:
        values = velocity(times.repeat_interleave(len(points)), points.repeat(count + 1, 1))
    values = values.reshape(count + 1, -1).nan_to_num(0.0, 0.0, 0.0).T
    bends = values.diff(n=2).abs()
    floor = _SHARPNESS * bends.median(1).values + _ROUNDINGS * eps * values.abs().amax(1)
    sharp = bends > floor[:, None]
    if not sharp.any():
        return []
    heights = (bends / bends.amax(1, keepdim=True)).where(sharp, 0.0).amax(0)
    peaks = (heights > 0) & (heights == max_pool1d(heights[None], _WINDOW, 1, _WINDOW // 2)[0])
    return [(place + 1) / count for place in peaks.nonzero()[:, 0].tolist()]
