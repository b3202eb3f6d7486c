"""Whether a degenerate cycle stands alone, or is one of a continuum of cycles."""

from __future__ import annotations

from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.inner_map import InnerMap
from .cycles import Cycles
from .floquet import neutral_directions
from .shooting import polish

#: A degenerate cycle or equilibrium is located only to about this, so closer ones count as one.
DEGENERATE_RADIUS = 1e-3
#: The step along a neutral direction by which a continuum is tested. It is well above that radius.
CONTINUUM_STEP = 0.01
#: The distance between the samples that are kept of a continuum.
CONTINUUM_SPACING = 2 * CONTINUUM_STEP


def on_continuum(f: InnerMap, cycles: Cycles, period: int) -> Tensor:
    """`(m,)`: which cycles have others of the same period along their most neutral direction.

    Each cycle is moved a step that way and polished. An isolated cycle pulls the guess back.
    """
    points, along = cycles.stacked(period), neutral_directions(f, cycles, period)
    along *= CONTINUUM_STEP / along.norm(dim=2).amax(1)[:, None, None]
    spread = points.new_zeros(len(cycles)).bool()
    for sign in (1, -1):
        guesses = confine(points + sign * along, f.periodic)
        moved, true = polish(f, Cycles.of(guesses))
        from_cycle, from_guess = (
            wrap(moved.stacked(period) - each, f.periodic).norm(dim=2).amax(1)
            for each in (points, guesses)
        )
        spread |= true & (from_cycle > CONTINUUM_STEP / 2) & (from_guess < CONTINUUM_STEP / 2)
    return spread
