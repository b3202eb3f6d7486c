"""The seeders for a field that slides along a jump (see `integration/filippov.py`).

A surface that both sides point away from *repels*. Filippov's orbits may stay on it for any time,
and then leave it to either side. So the flow is not continuous there: Newton's method on the map
finds no equilibrium on such a surface, and forward orbits may miss what leaves it.
"""

from __future__ import annotations

import torch

from ..base.cube import in_cube
from ..evaluation.field import Field
from ..models.flow import Flow
from ..orbits.paths import lifetimes
from ..recurrent.equilibria import zeros
from .cycle_arcs import fixed_points
from .discoveries import Discoveries, Missing
from .outline import scattered
from .region import Region
from .state import Search

#: The random starts of each seeder, which rarely miss a hundredth of the box.
_STARTS = 256
#: The steps for which a past must stay in the box. Each takes the time of about a radian.
_PAST_STEPS = 64

_UNDETERMINED = Missing(
    "orbits leave a jump of the field that repels on both sides, where Filippov's motion is not "
    "unique, and not all of them could be followed. Smooth the jump, as with tanh(1000 * v) for "
    "sign(v)"
)


def equilibria_on_surfaces(search: Search, region: Region) -> Discoveries:
    """Seek the equilibria as zeros of the field, which has a layer around each sliding surface."""
    f = search.f
    assert f.ode is not None
    field = Field(Flow._like(f.ode, None), f.units)
    field.anticipate()
    points = zeros(field, scattered(search, _STARTS).double(), f.tolerance)[0]
    if len(points):
        yield from fixed_points(search, points.to(f.samples), search.pool.resolution)


def fed_by_surfaces(search: Search, region: Region) -> Discoveries:
    """Report it if the pool lacks points of the set whose past lies on a repelling surface."""
    f, pool = search.f, search.pool
    assert f.ode is not None and f.ode.switching is not None
    starts = scattered(search, _STARTS)
    starts = pasts = starts[pool.vacant(starts, pool.far)]
    is_fed = torch.zeros_like(starts[:, 0], dtype=torch.bool)
    for _ in range(_PAST_STEPS):
        if not len(starts):
            return
        pasts = f.earlier(pasts)
        stays = in_cube(pasts)
        starts, pasts, is_fed = starts[stays], pasts[stays], is_fed[stays]
        is_fed |= f.ode.switching.repels(f.units.to_user(pasts).double(), f.ode.T)
    starts = starts[is_fed]
    patience = torch.full_like(starts[:, 0], search.findings.patience, dtype=torch.long)
    if len(starts) and (lifetimes(f, starts, patience)[1] == patience).any():
        yield _UNDETERMINED
