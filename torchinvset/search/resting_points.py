"""The check on the equilibria or fixed points, from which so much of a set grows.

Most seeders find them from random starts, by Newton's method on the whole step. That misses a
source in a corner, a saddle inside a narrow switch, and a point of infinite slope. The checks of
`recurrent/zero_check.py` find those. They use only the map and a generator of their own, so a
search that had missed nothing goes on exactly as it would without them.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.randomness import Random
from ..evaluation.displacement import Displacement
from ..evaluation.effort import DENSE_DIMS
from ..evaluation.inner_map import InnerMap
from ..neighbors import Neighbors
from ..recurrent.bisection import BISECTED_DIMS
from ..recurrent.catalogue.equilibria import FieldZeros
from ..recurrent.zero_check import check_zeros

#: A map that integrates gets this share of the checks' usual effort, since each image costs more.
_INTEGRATION_SHARE = 1 / 16


class RestingPoints(NamedTuple):
    """The isolated equilibria or fixed points that the checks have found."""

    #: `(m, d)` inner points.
    points: Tensor
    #: Why there may be more, or "" if there is no such sign.
    doubt: str
    #: Whether bisection has gone over the whole box, so that the list rests on no orbit.
    bisected: bool


def resting_points(f: InnerMap, neighbors: Neighbors) -> RestingPoints:
    """Run the checks on a flow's field, or on a map's f(x) − x, if that is affordable."""
    # A return map jumps where the flow grazes its section, and hardly moves the points beside that.
    may_be_section = f.integrates and (f.ode is None or f.ode.section is not None)
    if f.dim > DENSE_DIMS or may_be_section or (f.effort.costly and not f.continuous):
        return RestingPoints(f.samples[:0].double(), "", bisected=False)
    avoid, field = f.domain.avoid, Displacement(f)

    def allowed(points: Tensor) -> Tensor:
        defined = ~points[:, 0].isnan() & ~field.is_half_turn(points)
        return defined & ~avoid(points) if avoid and len(points) else defined

    # However little a map moves its points, f(x) − x has the rounding of the points themselves.
    catalogue = FieldZeros(field, neighbors, allowed, least_size=0.0 if f.continuous else 1.0)
    share = _INTEGRATION_SHARE if f.integrates and not f.continuous else 1.0
    # The half turns of a map with a periodic axis are zeros that the catalogue leaves out.
    whole_box = avoid is None and (f.continuous or not f.periodic)
    doubt = check_zeros(catalogue, Random(0, f.units.device, torch.float64), share, whole_box)
    return RestingPoints(catalogue.isolated, doubt, bisected=f.dim <= BISECTED_DIMS)
