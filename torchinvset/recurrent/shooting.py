"""Close guessed cycles by multiple shooting: Newton's method on all their points at once.

With `free_period`, the duration of each cycle's last segment is an unknown too. That finds the
closed orbits of an autonomous flow. Without it, the answers are periodic points of the map, which
for a flow is the map over the time T.
"""

from __future__ import annotations

from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..orbits.newton import Newton
from .cycles import Cycles

#: Enough steps for a guess from a near return, which is good to about a digit.
STEPS_FROM_NEAR = 16
#: Enough for a guess from anywhere, whose first steps are damped.
STEPS_FROM_AFAR = 32
#: Polishing aims this far below the map's noise, so it ends only when the defect stops falling.
_UNREACHABLE = 1e-9
#: At a degenerate cycle, Newton's method gains less than a binary digit in each step.
_POLISHING_STEPS = 64


def close(
    f: InnerMap, guesses: Cycles, steps: int = STEPS_FROM_NEAR, *, free_period: bool = False
) -> tuple[Cycles, Tensor]:
    """Return the guesses after Newton's method, and `(m,)` flags for those that are now true."""
    return _solved(f, guesses, f.tolerance, steps, free_period)


def true_cycles(
    f: InnerMap, guesses: Cycles, steps: int = STEPS_FROM_NEAR, *, free_period: bool = False
) -> Cycles:
    """Return just the true cycles that the guesses lead to."""
    cycles, true = close(f, guesses, steps, free_period=free_period)
    return cycles[true]


def polish(f: InnerMap, cycles: Cycles, *, free_period: bool = False) -> tuple[Cycles, Tensor]:
    """Solve the cycles down to rounding level, and return them with flags for the true ones.

    A cycle for which that fails is returned as it was given. Only polishing locates a degenerate
    cycle, whose defect is below the tolerance in a whole neighbourhood.
    """
    found, _ = _solved(f, cycles, _UNREACHABLE * f.noise, _POLISHING_STEPS, free_period)
    found.paths.values[found.paths.spans.last] = found.heads
    # An integration's error jumps as the duration changes, so a free period needs that much room.
    tolerance = f.tolerance + f.jump if free_period else f.tolerance
    check = Newton(tolerance, 0, free_duration=free_period, duration=cycles.duration)
    true = check.solve(f, found.paths, last_durations=found.last_durations).arrived
    return found.where(true, cycles), true


def _solved(
    f: InnerMap, guesses: Cycles, tolerance: float, steps: int, free_period: bool
) -> tuple[Cycles, Tensor]:
    newton = Newton(
        tolerance, steps, closed=True, free_duration=free_period, duration=guesses.duration
    )
    found = newton.solve(f, guesses.paths, last_durations=guesses.last_durations)
    return Cycles(found.paths, found.durations, guesses.duration), found.arrived
