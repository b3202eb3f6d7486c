"""The witness of each selected point: a true orbit through it that stays in the box.

The search stores pieces of true orbit, *arcs*, that are joined with tiny defects, *jumps*. A *site*
is a position on an arc. Walking along the arcs from a site, for a number of steps each way, the
*horizon*, gives an orbit that is true but for a few jumps. Newton's method removes those. The
middle of the true orbit is the point that the user gets, and the distance by which it moved is its
error.

`selection.py` asks for the witnesses, and replaces the points that get none. Distances are in inner
coordinates, where the box is [-1, 1]^d.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, in_cube, wrap
from ..evaluation.inner_map import InnerMap
from ..integration.adaptive_step import TooStiff
from ..orbits.newton import Newton
from ..orbits.paths import Paths, simulated
from .scales import BATCH_POINTS
from .state import Search

#: `BATCH_POINTS` is meant for this many dimensions. A batch of witnesses in more has fewer points.
_BATCH_DIMS = 2
#: A flow is very costly if it can afford less than this share of the usual number of starts. Its
#: witnesses then get no more digits than its integration has.
_VERY_COSTLY = 1 / 2
#: Where one step expands by a million, the integrator's own error is the best to be had. So an
#: integration that fails Newton's tolerance gets a second solve, to this share of a jump.
_LOOSE_TOLERANCE = 1 / 2
#: A solve may move a point by the root of a jump, or by this many jumps if that is more. A larger
#: move means that the walk was not nearly true: it left the box between its samples.
_LARGEST_MOVE_IN_JUMPS = 100
#: A coordinate outside the cube, at which an orbit that has left is held so that it stays finite.
_OUTSIDE = 2.0


class Witnessed(NamedTuple):
    """Points that have a witness."""

    #: `(m, d)`: the middles of the witnesses.
    points: Tensor
    #: `(m,)`: how far each is from the stored point, and at least a jump.
    errors: Tensor
    #: The `(m, 2·horizon + 1, d)` witnesses. It has no rows if they are not kept.
    orbits: Tensor


def batch_size(search: Search, horizon: int) -> int:
    """Return how many witnesses to solve at a time, so that their memory is bounded."""
    coordinates = (2 * horizon + 1) * max(search.f.dim, _BATCH_DIMS)
    return max(1, _BATCH_DIMS * BATCH_POINTS // coordinates)


def witnessed(
    search: Search, sites: Tensor, horizon: int, keep_orbits: bool
) -> tuple[Tensor, Witnessed]:
    """Return `(m,)` flags for the sites that have a witness, and the points of those that do."""
    f, length = search.f, 2 * horizon + 1
    walks = _walks(search, sites, horizon)
    complete = walks.counts == length
    guesses = walks[complete].values.view(-1, length, f.dim)
    orbits, errors = _made_true(search, guesses, search.graph.stays_inside(sites[complete]))
    true = errors.isfinite()
    has_witness = complete.clone()
    has_witness[complete] = true
    orbits, errors = orbits[true], errors[true].clamp(min=f.jump)
    # These are copies, so that orbits that are not kept can be freed.
    kept_orbits = (orbits if keep_orbits else orbits[:0]).clone()
    return has_witness, Witnessed(orbits[:, horizon].clone(), errors, kept_orbits)


def _walks(search: Search, sites: Tensor, horizon: int) -> Paths:
    """Return the points of the orbit through each site, for up to `horizon` steps each way.

    Where the stored future gives out, it is continued by simulation. A walk is shorter if that
    leaves the box, or if the stored past gives out.
    """
    f, graph = search.f, search.graph
    steps = torch.full_like(sites, horizon)
    past = graph.along(graph.walk(sites, steps, -1, overrun=True))
    future = graph.along(graph.walk(sites, steps, 1, overrun=True))
    rest = simulated(f, confine(future.tails, f.periodic), horizon + 1 - future.counts)[0]
    walks = past.cut(0, past.counts - 1).then(future, rest.cut(1, rest.counts - 1))
    walks.values = confine(walks.values.nan_to_num(), f.periodic)
    return walks


def _made_true(search: Search, walks: Tensor, stays_inside: Tensor) -> tuple[Tensor, Tensor]:
    """Return true orbits near the `(m, L, d)` walks, and the `(m,)` moves of their middles.

    A move is inf where no true orbit was found. `stays_inside` flags the walks of a flow that stay
    in the box between their samples. Each of several means is tried on the walks that are left.
    """
    f, middle = search.f, walks.shape[1] // 2
    orbits, errors = walks.clone(), walks.new_full((len(walks),), math.inf)

    def accept(rows: Tensor, found: Tensor, true: Tensor, largest_move: float) -> None:
        moves = wrap(found - walks[rows], f.periodic)[:, middle].norm(dim=1)
        orbits[rows] = found
        errors[rows] = moves.where(true & (moves < largest_move), math.inf)

    # A solve is too dear for a very costly flow, and cannot work forward from a stiff source.
    very_costly = f.integrates and f.effort.start_share < _VERY_COSTLY
    if very_costly or search.findings.sources:
        errors[_nearly_true(search, walks)] = 0.0

    tolerances = [max(f.tolerance, f.accuracy) if very_costly else f.tolerance]
    if f.ode:
        tolerances.append(_LOOSE_TOLERANCE * f.jump)
    largest_move = max(f.jump**0.5, _LARGEST_MOVE_IN_JUMPS * f.jump)
    for tolerance in tolerances:
        rows = errors.isinf().nonzero()[:, 0]
        paths, arrived, _ = Newton(tolerance, insist=True).solve(f, Paths.of(walks[rows]))
        accept(rows, paths.values.view(-1, *walks.shape[1:]), arrived, largest_move)

    rows = (errors.isinf() & stays_inside).nonzero()[:, 0]
    if len(rows):
        runs = _run_again(f, walks[rows])
        accept(rows, runs, in_cube(runs).all(1), search.spacing)
    return orbits, errors


def _nearly_true(search: Search, walks: Tensor) -> Tensor:
    """Return `(m,)` flags for the walks whose defects are within the accuracy of the integration.

    That accuracy is relative to the box's longest side. If the search has run backward to sources,
    a step also passes if it holds backward.
    """
    f, starts, ends = search.f, walks[:, :-1], walks[:, 1:]

    def fails(images: Tensor, points: Tensor) -> Tensor:
        defects = (wrap(images - points, f.periodic) * f.units.radius).norm(dim=-1)
        return ~(defects <= 2 * f.units.unit * f.accuracy)  # A defect of NaN fails too.

    failed = fails(f(starts), ends)
    if search.findings.sources:
        with suppress(TooStiff):
            failed[failed.clone()] = fails(f.backward(ends[failed]), starts[failed])
    return ~failed.any(1)


def _run_again(f: InnerMap, walks: Tensor) -> Tensor:
    """Return the `(m, L, d)` orbits of the walks' first points, by plain simulation.

    In the fast phase of a relaxation oscillator, the least error in timing moves a point too far
    for Newton's method. But it moves the point along the trajectory, so a plain run is as good.
    """
    orbits = walks.clone()
    for time in range(1, walks.shape[1]):
        orbits[:, time] = f(orbits[:, time - 1].nan_to_num(_OUTSIDE).clamp(-_OUTSIDE, _OUTSIDE))
    return orbits
