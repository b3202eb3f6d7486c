"""A step for a flow that was given none: the time in which its settled orbits turn by a radian."""

from __future__ import annotations

from ..base.cube import in_cube, wrap
from ..models.flow import Flow
from ..models.units import Units
from .field import Field
from .inner_map import InnerMap

_BEND = 0.7  # aimed at while measuring. A decay cannot show more than 1, however fast it is
_MOST_GROWTH = 8  # of the step in one round
_SETTLING = 16  # steps of a round, in which a transient as fast as the step dies by e^-16
_STEADY = 3  # rounds in a row. After so many, even the slowest motion shows beside a transient
_ROUNDS = 16
_FAST = 0.75  # the quantile of the orbits that counts, so that a fast minority is resolved
_ENOUGH = 4  # orbits


def natural_step(flow: Flow, units: Units) -> float:
    """It starts from the field's fastest motion, and grows as the transients die away.

    So a stiff field gets the step of its slow motion.
    """
    step = _BEND / 2 / rate if (rate := Field(flow, units).rate) else 1.0
    f = InnerMap(flow._with_step(step), units)
    points, duration, steady = f.samples[::2].double(), 1.0, 0
    for _ in range(_ROUNDS):
        durations = points.new_full((len(points),), duration)
        for _ in range(_SETTLING):
            if (stays := in_cube(later := f(points, durations[: len(points)]))).sum() < _ENOUGH:
                break
            points = later[stays]
        middle = f(points, durations := durations[: len(points)])
        ends = f(middle.nan_to_num().clamp(-3, 3), durations)
        first, second = wrap(middle - points, f.periodic), wrap(ends - middle, f.periodic)
        moves = first.norm(dim=1).maximum(second.norm(dim=1))
        bends = ((second - first).norm(dim=1) / moves).maximum(first.abs().amax(1))
        if len(bends := bends[moves > 1e3 * f.units.rounding]) < _ENOUGH:
            break
        factor = min(_BEND / float(bends.quantile(_FAST)), _MOST_GROWTH)
        steady = steady + 1 if 1 / 2 < factor < 3 / 2 else 0
        duration *= 1 if steady > 1 else factor
        if steady == _STEADY:
            break
    return float(f"{step * duration / _BEND:.2g}")
