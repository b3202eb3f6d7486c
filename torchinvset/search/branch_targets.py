"""Where the proposer `branch` aims: at gaps that lie on the unstable manifolds of known points.

An orbit that shares its far past with a known point, its *parent*, lies on that point's unstable
manifold. Simulation finds only the most unstable direction of the manifold. To reach the others,
`proposers.branch` names a target beside the parent, and Newton's method solves for an orbit that
passes it. A solve is costly, so this file picks the targets that are likely to pay.

A target must be in a gap of the *pool*, the evenly spaced points found so far, whose least
distance is its *resolution*. It must also lie along the manifold. For that, the parent is moved by
an offset, and one step of Newton's method is taken on a short window of its past. What remains of
the offset is its part in the unstable directions. Parents are given as *sites*, which are positions
on the stored orbits.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..base.cube import confine, wrap
from ..orbits.newton import nudged
from ..orbits.paths import Paths
from .rates import preview_steps
from .scales import SLOWEST_EFOLDING
from .state import Search

#: A costly map drops a target if less than this share of its offset lay along the manifold. Most
#: such targets are past the set's edge.
_LEAST_SURVIVING_SHARE = 1 / 64
#: The least distance between targets, in resolutions. Nearer ones would fill the same gap.
_TARGET_SPACING = 2
#: A target is at least this many times `search.gap` from its parent, so that it can be in a gap.
_NEAREST_TARGET = 1.1
#: A target is at most `(_NEAREST_TARGET + _TARGET_RANGE) * search.gap` from its parent. The range
#: is rarely used in full.
_TARGET_RANGE = 2
#: A guided offset points toward one of this many points of the pool that are nearest its parent.
_GUIDING_NEIGHBOURS = 4
#: The pool guides offsets only if it has more than this many points. Otherwise all are random.
_GUIDING_POOL = 8
#: One offset in this many is random even if the pool could guide it, to find directions in which
#: nothing is known yet.
_RANDOM_ONE_IN = 4
#: A batch of at least this many parents is worth a test of whether unstable manifolds are curves.
_CURVE_TEST_BATCH = 2048
#: The test of whether unstable manifolds are curves draws this many parents from the batch.
_CURVE_TEST_SAMPLE = 256
#: Two directions count as parallel if the absolute cosine of their angle is above this.
_PARALLEL = 0.9
#: Unstable manifolds count as curves if two random offsets end up parallel for more than this share
#: of the tested parents.
_PARALLEL_SHARE = 7 / 8
#: To see which other targets it passes, a target's trajectory is followed for this many chords.
#: More would save more solves, but cost integrations themselves.
_CHORDS = 32
#: Each chord of a target's trajectory lasts for this time, in steps.
_CHORD_STEPS = 0.25
#: The points at which each chord is compared with the targets.
_POINTS_PER_CHORD = 8
#: Stands for the length of a zero vector in a division. It is far below any true length.
_TINY = 1e-300


def targets_in_gaps(search: Search, parents: Tensor) -> tuple[Tensor, Tensor]:
    """Return `(k,)` of the parents, and for each a target in a gap, as `(k, d)` points.

    A parent can appear twice, with a target on either side of it.
    """
    f, pool = search.f, search.pool
    pairs, surviving = _targets_on_both_sides(search, parents)
    targets = pairs.flatten(0, 1)
    rows = pool.vacant(targets, search.gap)
    if f.effort.costly:
        rows = rows[surviving[rows // 2] > _LEAST_SURVIVING_SHARE]
    rows = search.random.shuffled(rows)
    rows = rows[pool.spaced(targets[rows], _TARGET_SPACING * pool.resolution)]
    if f.continuous and f.effort.costly and len(rows) > 1:
        rows = rows[_is_upstream(search, targets[rows])]
    return parents[rows // 2], targets[rows]


def unit_vectors(vectors: Tensor) -> Tensor:
    """Return the `(m, d)` vectors scaled to length 1, however short they are. Zero stays zero."""
    return normalize(vectors, dim=1, eps=_TINY)


def _targets_on_both_sides(search: Search, parents: Tensor) -> tuple[Tensor, Tensor]:
    """Return `(m, 2, d)` places along the unstable manifold, on either side of each parent.

    Also returns the `(m,)` share of each trial offset that lay along the manifold.
    """
    f, graph, resolution = search.f, search.graph, search.pool.resolution
    # Column 0 of the e-folding times is the time in which nearby orbits part.
    windows = graph.along(graph.walk(parents, preview_steps(graph.efolding(parents)[:, 0]), -1))
    points = windows.tails.nan_to_num()
    offsets = _trial_offsets(search, points, windows)
    windows.values[windows.spans.last] += resolution * offsets
    moves = wrap(nudged(f, windows).tails - points, f.periodic)
    # A move along a flow only leads to the parent's own trajectory. Near rest there is no such
    # direction, and `eps` then makes this vector small.
    along_flow = normalize(f.velocities(points), dim=1, eps=resolution / SLOWEST_EFOLDING)
    moves = moves - along_flow * (moves * along_flow).sum(1, keepdim=True)
    surviving = moves.norm(dim=1) / resolution
    farther = _TARGET_RANGE * search.random.signed_uniform(len(parents), 1).square()
    moves = unit_vectors(moves).nan_to_num() * (search.gap * (_NEAREST_TARGET + farther))
    return confine(points[:, None] + torch.stack([moves, -moves], 1), f.periodic), surviving


def _trial_offsets(search: Search, points: Tensor, windows: Paths) -> Tensor:
    """Return `(m, d)` offsets of length about 1 for the points, at which the `windows` end.

    Most offsets lie along the set, since that may be a small part of the unstable manifold.
    """
    f, pool, random, count = search.f, search.pool, search.random, len(points)
    offsets = random.directions(count, f.dim)
    if len(pool) <= _GUIDING_POOL or _manifolds_are_curves(search, windows):
        return offsets
    choices = random.integers(_GUIDING_NEIGHBOURS, count, 1)
    others = pool.points[pool.neighbours(points, _GUIDING_NEIGHBOURS).gather(1, choices)[:, 0]]
    guided = random.integers(_RANDOM_ONE_IN, count, 1) > 0
    return torch.where(guided, unit_vectors(wrap(others - points, f.periodic)), offsets)


def _manifolds_are_curves(search: Search, windows: Paths) -> bool:
    """Return whether a large batch has just one unstable direction, which any offset finds.

    Each window of a sample gets two random offsets, and what remains of the two is compared.
    """
    if len(windows) < _CURVE_TEST_BATCH:
        return False
    f, random = search.f, search.random
    rows = random.integers(len(windows), _CURVE_TEST_SAMPLE).repeat(2)
    pairs = windows[rows]
    pairs.values[pairs.spans.last] += search.pool.resolution * random.directions(len(rows), f.dim)
    moves = wrap(nudged(f, pairs).tails - windows.tails[rows], f.periodic)
    first, second = unit_vectors(moves).chunk(2)
    parallel = (first * second).sum(1).abs() > _PARALLEL
    return bool(parallel.double().mean() > _PARALLEL_SHARE)


def _is_upstream(search: Search, targets: Tensor) -> Tensor:
    """Return `(m,)` flags for the targets of a flow that no other target's trajectory passes.

    One costly solve then serves all the targets along a trajectory.
    """
    f, count = search.f, len(targets)
    index = search.neighbors.index(targets)
    own_rows = torch.arange(count, device=targets.device)
    durations = targets.new_full((count,), _CHORD_STEPS)
    shares = torch.linspace(0, 1, _POINTS_PER_CHORD, device=targets.device).to(targets)
    downstream = torch.zeros_like(own_rows, dtype=torch.bool)
    starts = targets
    for _ in range(_CHORDS):
        ends = confine(f(starts, durations, rough=True).nan_to_num(), f.periodic)
        chords = starts + shares[:, None, None] * wrap(ends - starts, f.periodic)
        distances, passed = index.query(chords.flatten(0, 1), 1, search.gap)
        distances, passed = distances.view(-1, count), passed.view(-1, count)
        # On a closed trajectory each target passes the others, and one has to stay. So a target
        # that is dropped drops no more.
        hits = distances.isfinite() & (passed != own_rows) & ~downstream
        downstream[passed[hits]] = True
        starts = ends
    return ~downstream
