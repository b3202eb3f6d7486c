"""Fixed points and cycles, which are their own past and future."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..evaluation.differences import field_jacobians
from ..evaluation.effort import DENSE_DIMS
from ..evaluation.inner_map import InnerMap
from ..orbits.graph import Arcs
from ..orbits.paths import Paths
from ..recurrent import equilibria, floquet, shooting
from ..recurrent.cycles import Cycles
from ..recurrent.guesses import best_returns
from .discoveries import Find, Finds, Missing, Sources, shifted_ends, stay_between
from .rates import efolding_by_perturbation
from .scales import BATCH_POINTS, FEW, SHORT_ORBIT, SLOWEST_EFOLDING
from .state import Search


def fixed_points(search: Search, starts: Tensor, radius: float) -> Finds:
    """The fixed points that the starts lead to, `radius` from the pool and from each other."""
    f, pool = search.f, search.pool
    if f.continuous and (f.stiff or f.dim > DENSE_DIMS):
        starts = starts[: max(int(BATCH_POINTS * 4 / f.dim**2), 4)]
        points, _, work = equilibria.zeros(f, starts, f.tolerance)
        f.effort.solving += work
        points = points[pool.novel(points, radius)]
        yield from _too_repelling(f, points)
    else:
        # Over a short time a flow is nearly linear, so Newton's method reaches much further.
        guesses = Cycles.of(starts[:, None], duration=1 / SHORT_ORBIT if f.continuous else 1.0)
        points = shooting.closed(f, guesses, shooting.STEPS_FROM_AFAR).heads
        points = points[pool.novel(points, radius)]
    cycles = shooting.closed(f, Cycles.of(points[:, None]), shooting.STEPS_FROM_AFAR)
    points = shooting.polish(f, cycles)[0].heads
    cycles = Cycles.of(points[pool.novel(points, radius), None])
    find = _as_arcs(search, cycles, cycles.paths.first)
    parting = find.arcs.efolding[:, 0]
    if not f.continuous and (stable := (parting == 0) & ~find.arcs.neutral).any():
        parting[stable] = _efolding_at_kinks(search, cycles.heads[stable])
    yield find


def _efolding_at_kinks(search: Search, points: Tensor) -> Tensor:
    """Where a map has a kink, its Jacobian on one side may contract though orbits leave."""
    resting = points.repeat_interleave(FEW, 0)[:, None].expand(
        -1, search.scaled_for_cost(FEW * SHORT_ORBIT), -1
    )
    return efolding_by_perturbation(search, Paths.of(resting)).view(-1, FEW).amax(1)


def _too_repelling(f: InnerMap, points: Tensor) -> Finds:
    """If one step blows rounding up to the box's size, no orbit can keep to a weaker direction."""
    rates = torch.linalg.eigvals(field_jacobians(f, points)).real
    unstable, violent = (rates > 0).sum(1), rates.amax(1) > -math.log(f.noise)
    yield Sources(points[(violent & (unstable == f.dim) & (unstable > 1))])
    if len(rates := rates[violent & (unstable > 1) & (unstable < f.dim)]):
        yield Missing(
            f"an equilibrium repels by a factor of e^{rates.max():.0f} in one step T, so only the "
            "fastest orbits that leave it can be followed, and not those between them"
        )


def closed(
    search: Search, orbits: Tensor, counts: Tensor | None = None, shortest: int = 1
) -> Finds:
    """The cycles near the best return of each `(B, L, d)` pseudo-orbit, within its `counts`."""
    f = search.f
    guesses = best_returns(f, orbits, counts, shortest)
    yield from taken(search, shooting.closed(f, guesses, free_period=f.continuous))


def taken(search: Search, cycles: Cycles) -> Finds:
    """What is new to the pool in these true cycles."""
    f, pool = search.f, search.pool
    # A cycle that has shrunk to a point is solved again as one.
    moving = cycles.moving(f)
    resting, cycles = cycles.heads[~moving], cycles[moving]
    rows = cycles.segments.rows()
    if len(rows := rows[pool.novel(cycles.paths.values[rows])]):
        yield _as_arcs(search, cycles, rows)
    if len(rows := pool.novel(resting)):
        yield from fixed_points(search, resting[rows], pool.resolution)


def _as_arcs(search: Search, cycles: Cycles, novel: Tensor) -> Find:
    """Closed orbits, whose last point is their first."""
    f, paths, durations = search.f, cycles.paths, cycles.lasts
    whole = stay_between(f, paths, novel, paths.counts > 0)
    if f.continuous:  # one that leaves the box between samples needs a period that T divides
        on_time = (durations - 1).abs() * f.velocities(paths.heads).norm(dim=1) <= f.jump
        durations, novel = (
            durations.where(whole, 1.0),
            novel[(whole | on_time)[paths.owners[novel]]],
        )
    ends = shifted_ends(f, paths, durations, search.graph.tick)
    efolding, neutral = paths.values.new_zeros(len(paths), 2), torch.zeros_like(whole)
    if len(used := paths.owners[novel].unique()):
        efolding[used], neutral[used] = _efolding_times(f, Cycles(paths, durations)[used])
    return Find(paths, Arcs.plain(ends, efolding, whole, neutral=neutral), novel, cyclic=True)


def _efolding_times(f: InnerMap, cycles: Cycles) -> tuple[Tensor, Tensor]:
    """The e-folding times of each cycle's weakest directions, and whether one is neutral."""
    exponents = floquet.exponents(f, cycles)
    neutral = exponents.abs() < 1 / SLOWEST_EFOLDING
    parting, closing = (
        (sign / exponents).masked_fill(neutral, 0).amax(1).clamp(min=0) for sign in (1, -1)
    )
    closing = closing.where(closing > 0, parting.clamp(max=1))
    return torch.stack([parting, closing], 1), neutral.any(1)
