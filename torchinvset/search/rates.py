"""How fast nearby orbits part, and so how long each orbit has to be."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..kernels.scan import repeated
from ..orbits.paths import Paths, simulated
from .scales import SLOWEST_EFOLDING
from .state import Search


def steps_to_grow(search: Search, efolding: Tensor, size: Tensor | float) -> Tensor:
    """Steps in which a jump grows to this size, with some to spare for slower passages."""
    growth = ((size + torch.zeros_like(efolding)) / search.f.jump).log1p()
    return (1.3 * growth * efolding).long() + 2


def windows(search: Search, efolding: Tensor, size: Tensor | float) -> Tensor:
    """How far to solve, for a change of this size to die away.

    One window in 2k² is k times as long. Those find weak directions, and their offspring inherit
    the rate.
    """
    extra = (2 * search.random.uniform(len(efolding)).abs()).rsqrt().clamp(min=1)
    return steps_to_grow(search, (efolding * extra).clamp(max=SLOWEST_EFOLDING), size)


def lookback(search: Search, sites: Tensor, steps: Tensor) -> Tensor:
    """So many steps, or for a third of the sites more: back to where their arc began.

    Since then its orbits may only have closed in, as they do on the way from a source to a sink.
    """
    graph = search.graph
    age = (sites - graph.arcs.begin[graph.arc_of(sites)]) // graph.tick
    farther = (age + steps // 4).clamp(steps, 4 * steps)
    return farther.where(search.random.uniform(len(sites)) > 1 / 3, steps)


def separation(search: Search, paths: Paths, others: Paths) -> Paths:
    """The distance between each of the `others` and its path, for as long as the other is."""
    points = (
        paths.values
        if len(paths.values) == len(others.values)
        else paths.cut(0, others.counts).values
    )
    return Paths(wrap(points - others.values, search.f.periodic).abs().amax(1), others.counts)


def efolding_beside(
    search: Search, apart: Paths, times: Tensor, side: int, else_: Tensor
) -> Tensor:
    """The e-folding time in which two orbits close in on one `side` of these times, if it shows.

    It is taken halfway down to a jump, since the noise of a solve can be as large as one.
    """
    size = apart.values[apart.first + times]
    level = (size * search.f.jump).sqrt()
    window = apart.cut(times + 1, apart.counts - times - 1) if side > 0 else apart.cut(0, times)
    close = window.values <= repeated(level, window.counts)
    steps = window.first_time(close) + 1 if side > 0 else times - window.last_time(close)
    growth = (size / level).log()
    return torch.where(growth > 2, (steps / growth).clamp(max=SLOWEST_EFOLDING), else_)


def efolding_by_perturbation(search: Search, paths: Paths) -> Tensor:
    """The e-folding time in which a twin parts from each true orbit, or 0 if it does not."""
    f = search.f
    size = max(1e-3, 100 * f.jump)  # shear alone does not take it this far
    starts = paths.heads + f.jump * search.random.directions(len(paths), f.dim)
    apart = separation(
        search, paths, simulated(f, confine(starts, f.periodic), paths.counts - 1)[0]
    )
    time = apart.first_time(apart.values > size)
    return (time.double() / math.log(size / f.jump)).where(time < paths.counts, 0.0)
