"""What a proposer or a scout hands back. Only `growth.admit` lets it into the search."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..orbits.graph import Arcs
from ..orbits.paths import Paths
from ..recurrent.cycles import Cycles


class Find(NamedTuple):
    """New arcs, with the rows of their points that are new to the pool."""

    paths: Paths
    arcs: Arcs
    novel: Tensor
    cyclic: bool = False


class Sites(NamedTuple):
    """Places on stored arcs that may be new to the pool."""

    sites: Tensor


class Undecided(NamedTuple):
    """Points of orbits that neither left nor settled in the longest run."""

    points: Tensor


class Missing(NamedTuple):
    """Why a piece of the set that must be there cannot be found."""

    reason: str


class Steep(NamedTuple):
    """Cycles of short links, which a search with a T so many times `shorter` could follow."""

    #: Their times are in units of that shorter T.
    cycles: Cycles
    shorter: int


class Sources(NamedTuple):
    """Equilibria or points of cycles that repel all round, with orbits that only run backward."""

    points: Tensor


Finding = Find | Sites | Undecided | Missing | Steep | Sources
Finds = Iterator[Finding]


def shifted_ends(f: InnerMap, paths: Paths, durations: Tensor, tick: int) -> Tensor:
    """Where arcs end whose last link has this duration.

    Stored points are a whole step apart, so a flow's last point is replaced, in place.
    """
    if f.continuous:
        paths.values[paths.spans.last] = f(paths.values[paths.spans.last - 1]).nan_to_num(2, 2, -2)
    return (paths.counts - 2) * tick + (durations * tick).round().long()


def stay_between(f: InnerMap, paths: Paths, novel: Tensor, asked: Tensor) -> Tensor:
    """Which of the `asked` paths with a `novel` row stay in the box between their points too."""
    result = torch.zeros_like(asked)
    if f.continuous:
        result[paths.owners[novel]] = True
        which = (result := result & asked).nonzero()[:, 0]
        links = paths.cut(0, paths.counts[which] - 1, which)
        result[which] = links.first_time(~f.stays_inside(links.values)) == links.counts
    return result
