"""Whether a field that is given the time really depends on it, if only now and then.

A trace shows whether the time is read at all. If it is, or if there is no trace, the field is
compared at many times, since it may read the time to no effect, as when an amplitude is 0.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.program import Untraceable
from ..kernels.tracing import trace

#: The times range over these powers of ten, evenly in the logarithm, since their unit is unknown.
_DECADES = (-4, 6)
#: There are this many of them, which are a thousandth apart.
_TIMES = 2**15
#: A field without a trace may be called for each point, so it gets only this many.
_UNTRACED_TIMES = 2**11
#: The coordinates of one batch, which bounds its memory.
_COORDINATES = 2**20
#: The constants of the trace are tried as times too, this share before and after, since a switch
#: or a pulse is likely to lie at one of them.
_BESIDE = 1e-9
#: Velocities count as the same within this many roundings.
_ROUNDINGS = 5000


@torch.no_grad()
def depends_on_time(field: Callable[[Tensor, Tensor], Tensor], points: Tensor) -> bool:
    """Whether `field(t, x)` differs from `field(0, x)` at some time and some `(n, d)` point."""
    try:
        example = points[:1].double()
        program = trace(lambda t, x: [field(t, x)], (torch.zeros_like(example[:, 0]), example))
        if ("input", 0) not in program.code:
            return False
        count, constants = _TIMES, points.new_tensor(program.constants).abs().unique()
    except Untraceable:
        count, constants = _UNTRACED_TIMES, points.new_zeros(0)
    spread = torch.logspace(*_DECADES, count, dtype=points.dtype, device=points.device)
    times = torch.cat([spread, constants * (1 - _BESIDE), constants * (1 + _BESIDE)])
    points = points[: len(times)]
    at_zero = field(torch.zeros_like(points[:, 0]), points)
    tolerance = _ROUNDINGS * torch.finfo(torch.float64).eps
    for batch in times[times.isfinite()].split(_COORDINATES // points.shape[1] + 1):
        rows = torch.arange(len(batch), device=points.device) % len(points)
        later, first = field(batch, points[rows]), at_zero[rows]
        # A term such as 0 * exp(t) overflows at a late time, which shows nothing.
        differs = ~torch.isclose(later, first, rtol=tolerance, atol=0) & later.isfinite()
        if differs.any():
            return True
    return False
