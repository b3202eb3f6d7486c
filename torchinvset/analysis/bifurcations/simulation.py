"""The simulations that the scan for attractors and the search for crises share."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...base.cube import wrap
from ...base.randomness import Random
from ...evaluation.inner_map import InnerMap
from ...evaluation.prepared_family import PreparedFamily
from ...kernels.scan import Spans

#: An orbit has left for good once it is this many half-widths from the middle of the box.
_REACH = 1e3

# The test for chaos.
#: The first distance of a perturbed copy is this many times the map's noise.
_PERTURBATION_IN_NOISES = 100
#: It is at least this, which is well above rounding.
_LEAST_PERTURBATION = 1e-10
#: A copy has departed once its distance has grown by this factor. Shear alone cannot do that in the
#: steps that it is given.
_DEPARTURE = 1e5
#: By default a copy is followed for this many steps.
_COPY_STEPS = 2048
#: Its distance is measured this many times on the way.
_COPY_LOOKS = 64
#: It must be away at most of this many last looks.
_LATE_LOOKS = 8


def prepare_simulations(family: PreparedFamily) -> None:
    """Let the family's orbits roam outside the box. This must come before the first simulation."""
    family.coarse.prepare_long_runs(_REACH)
    if not family.members.batched:
        # Dithering would change the value in each step, and so ask for a new system each time.
        family.coarse.domain.dither = 1.0


def efolding_times(f: InnerMap, starts: Tensor, random: Random, steps: int = _COPY_STEPS) -> Tensor:
    """`(n,)`: the steps in which a copy of each orbit departs by a factor e.

    It is inf if the copy stays for so many `steps`.
    """
    if not len(starts):
        return starts[:, 0]
    size = max(_LEAST_PERTURBATION, _PERTURBATION_IN_NOISES * f.noise)
    copies = starts.clone()
    copies[:, :-1] += size * random.directions(len(starts), f.dim - 1)
    # The looks are closer together at first, since strong chaos departs within a few steps.
    times = torch.linspace(0, 1, _COPY_LOOKS + 1, dtype=torch.float64, device="cpu") ** 2
    gaps = (steps * times).diff().ceil()
    spans = Spans.packed(torch.full((2 * len(starts),), _COPY_LOOKS, device="cpu"))
    looks, stayed, _ = f.simulate(torch.cat([starts, copies]), gaps.repeat(2 * len(starts)), spans)
    looks = looks.view(2, len(starts), _COPY_LOOKS, f.dim)
    departed = wrap(looks[0] - looks[1], f.periodic).norm(dim=2) > _DEPARTURE * size
    departed |= gaps.cumsum(0) > stayed.view(2, -1).amin(0)[:, None]
    # A spike magnifies a shift in time for a moment. So the copy must be away at most later looks.
    stays_away = departed[:, -_LATE_LOOKS:].double().mean(1) > 1 / 2
    departures = gaps.cumsum(0)[departed.long().argmax(1)]
    return (departures / math.log(_DEPARTURE)).where(stays_away, math.inf)
