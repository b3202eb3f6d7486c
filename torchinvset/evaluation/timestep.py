"""Choose T for a flow that has none: the time in which its settled orbits turn by a radian.

The turning is measured by an orbit's *bend*: the change from one step's displacement to the next,
relative to the larger of the two. For a small angle, that is the angle in radians. The length of a
step in inner coordinates counts as its bend if that is more, so a straight orbit has one too.
"""

from __future__ import annotations

from torch import Tensor

from ..base.cube import in_cube, wrap
from ..models.flow import Flow
from ..models.units import Units
from .field import Field
from .inner_map import InnerMap

#: The bend that is aimed at while measuring. It is below 1 because a decay cannot show more than 1,
#: however fast it is.
_BEND = 0.7
#: The bend that the first step is to have, at the field's fastest rate.
_FIRST_BEND = _BEND / 2
#: The most by which the step may grow in one round.
_MOST_GROWTH = 8
#: The steps of one round, in which a transient as fast as the step decays by e^-16.
_SETTLING_STEPS = 16
#: A round is steady if it would change the step by a factor between these two.
_STEADY_FACTORS = (1 / 2, 3 / 2)
#: The step is final after this many steady rounds in a row. By then even the slowest motion shows
#: beside a transient.
_STEADY_ROUNDS = 3
#: The most rounds, which bounds the work if the step never settles.
_MOST_ROUNDS = 16
#: The quantile of the orbits' bends that counts, so that a fast minority is resolved.
_BEND_QUANTILE = 0.75
#: Fewer orbits than this are too few to measure on.
_FEWEST_ORBITS = 4
#: An orbit that moves by at most this many roundings is at rest, and its bend would be noise.
_ROUNDINGS_IN_MOTION = 1e3
#: A step is started no farther out than this inner coordinate, which keeps escaped orbits cheap.
_FARTHEST_START = 3


def natural_step(flow: Flow, units: Units) -> float:
    """The T for this flow in this box, rounded to two digits.

    The step starts from the field's fastest motion, and grows as the transients die away. So a
    stiff field gets the step of its slow motion.
    """
    rate = Field(flow, units, raw=True).rate
    first_step = _FIRST_BEND / rate if rate else 1.0
    f = InnerMap(flow._with_step(first_step), units)
    points = f.samples[::2].double()
    duration = 1.0  # the present step, as a multiple of the first
    steady_rounds = 0
    for _ in range(_MOST_ROUNDS):
        points = _settled(f, points, duration)
        bends = _bends(f, points, duration)
        if len(bends) < _FEWEST_ORBITS:
            break
        factor = min(_BEND / float(bends.quantile(_BEND_QUANTILE)), _MOST_GROWTH)
        is_steady = _STEADY_FACTORS[0] < factor < _STEADY_FACTORS[1]
        steady_rounds = steady_rounds + 1 if is_steady else 0
        if steady_rounds <= 1:  # further steady rounds only confirm the step
            duration *= factor
        if steady_rounds == _STEADY_ROUNDS:
            break
    return float(f"{first_step * duration / _BEND:.2g}")


def _settled(f: InnerMap, points: Tensor, duration: float) -> Tensor:
    """The points that stay in the cube, some steps later. It stops before too few are left."""
    for _ in range(_SETTLING_STEPS):
        images = f(points, points.new_full((len(points),), duration))
        stays = in_cube(images)
        if stays.sum() < _FEWEST_ORBITS:
            break
        points = images[stays]
    return points


def _bends(f: InnerMap, points: Tensor, duration: float) -> Tensor:
    """The bend over the next two steps, for each of the `(n, d)` points that is not at rest."""
    durations = points.new_full((len(points),), duration)
    middle = f(points, durations)
    ends = f(middle.nan_to_num().clamp(-_FARTHEST_START, _FARTHEST_START), durations)
    first, second = wrap(middle - points, f.periodic), wrap(ends - middle, f.periodic)
    moves = first.norm(dim=1).maximum(second.norm(dim=1))
    bends = ((second - first).norm(dim=1) / moves).maximum(first.abs().amax(1))
    return bends[moves > _ROUNDINGS_IN_MOTION * f.units.rounding]
