"""Two things that a flow's new arcs need before they are stored, and a map's do not.

An *arc* is a piece of true orbit, stored as points that are one step T apart. The way from one
point to the next is a *segment*. Positions on an arc are counted in *ticks*: a map has one to a
step, and a flow very many. So a flow's arc can end between two of its points, and it has to know
whether its trajectory stays in the box between them. Both functions also take a map's arcs.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..orbits.paths import Paths

#: A coordinate outside the cube [-1, 1]^d, which is stored in place of one that is not finite.
_OUTSIDE = 2


def shifted_ends(f: InnerMap, paths: Paths, durations: Tensor, tick: int) -> Tensor:
    """Return the `(m,)` ends of the arcs, in ticks from their first points.

    The last segment of each arc lasts for its entry of `durations`, in steps, and `tick` is the
    number of ticks in a step. Stored points must be a whole step apart. So the last point of each
    of a flow's `paths` is replaced, in place, by the image of the point before it.
    """
    if f.continuous:
        last = paths.spans.last
        paths.values[last] = f(paths.values[last - 1]).nan_to_num(_OUTSIDE, _OUTSIDE, -_OUTSIDE)
    whole_segments = paths.counts - 2
    return whole_segments * tick + (durations * tick).round().long()


def stay_between(f: InnerMap, paths: Paths, novel: Tensor, candidates: Tensor) -> Tensor:
    """Return `(m,)` flags for the paths that stay in the box between their points too.

    The test costs an integration. So a path is tested only if it is flagged in `candidates`, and
    has one of the `novel` rows of `paths.values`, without which it would not be stored. All other
    paths get False, and so do all paths of a map.
    """
    stays = torch.zeros_like(candidates)
    if not f.continuous:
        return stays
    has_novel_point = torch.zeros_like(candidates)
    has_novel_point[paths.owners[novel]] = True
    tested = (has_novel_point & candidates).nonzero()[:, 0]
    segments = paths.cut(0, paths.counts[tested] - 1, tested)
    leaves = ~f.stays_inside(segments.values)
    stays[tested] = segments.first_time(leaves) == segments.counts
    return stays
