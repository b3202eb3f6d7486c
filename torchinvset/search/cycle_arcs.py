"""Fixed points and cycles, which are their own past and future."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import wrap
from ..evaluation.effort import DENSE_DIMS
from ..evaluation.inner_map import InnerMap
from ..kernels.scan import Spans
from ..orbits.dense_step import products
from ..orbits.graph import Arcs
from ..orbits.krylov import leading_multipliers
from ..orbits.newton import Newton, closed_at_return, cycles
from ..orbits.paths import Paths
from ..recurrent import equilibria
from .discoveries import Find, Finds, Missing, Sources, shifted_ends, stay_between
from .rates import efolding_of_twins
from .state import Search
from .tuning import AT_ONCE, FEW, SHORT, SLOWEST


def fixed_points(search: Search, starts: Tensor, radius: float) -> Finds:
    """The fixed points that the starts lead to, `radius` from the pool and from each other."""
    f, pool = search.f, search.pool
    if f.continuous and (f.stiff or f.dim > DENSE_DIMS):
        starts = starts[: max(int(AT_ONCE * 4 / f.dim**2), 4)]
        points, _, work = equilibria.zeros(f, starts, f.tolerance)
        f.effort.solving += work
        points = points[pool.novel(points, radius)]
        yield from _too_repelling(f, points)
    else:
        # Over a short time a flow is nearly linear, so Newton's method reaches much further.
        newton = Newton(f.tolerance, 32, closed=True, duration=1 / SHORT if f.continuous else 1)
        paths, arrived, _ = newton.solve(f, Paths.of(starts[:, None].expand(-1, 2, -1)))
        points = paths.heads[arrived]
        points = points[pool.novel(points, radius)]
    points = cycles(f, points[:, None])
    paths = Paths.of(points[pool.novel(points[:, 0], radius)].repeat(1, 2, 1))
    find = _as_arcs(search, paths, paths.first, paths.values.new_ones(len(paths)))
    parting = find.arcs.efolding[:, 0]
    if not f.continuous and (stable := (parting == 0) & ~find.arcs.neutral).any():
        parting[stable] = _efolding_at_kinks(search, paths.heads[stable])
    yield find


def _efolding_at_kinks(search: Search, points: Tensor) -> Tensor:
    """Where a map has a kink, its Jacobian on one side may contract though orbits leave."""
    resting = points.repeat_interleave(FEW, 0)[:, None].expand(-1, search.several(FEW * SHORT), -1)
    return efolding_of_twins(search, Paths.of(resting)).view(-1, FEW).amax(1)


def _too_repelling(f: InnerMap, points: Tensor) -> Finds:
    """If one step blows rounding up to the box's size, no orbit can keep to a weaker direction."""
    rates = torch.linalg.eigvals(equilibria.jacobians(f, points)).real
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
    yield from taken(search, *closed_at_return(search.f, orbits, counts, shortest))


def taken(search: Search, paths: Paths, durations: Tensor) -> Finds:
    """What is new in these true cycles, whose last links have these durations."""
    f, pool = search.f, search.pool
    # A cycle that has shrunk to a point is solved again as one.
    motion = wrap(paths.values[paths.first + 1] - paths.heads, f.periodic).norm(dim=1)
    moving = motion.maximum(f.velocities(paths.heads).norm(dim=1)) > 1e3 * f.tolerance
    resting, paths, durations = paths.heads[~moving], paths[moving], durations[moving]
    rows = Spans(paths.first, paths.counts - 1).rows()
    if len(rows := rows[pool.novel(paths.values[rows])]):
        yield _as_arcs(search, paths, rows, durations)
    if len(rows := pool.novel(resting)):
        yield from fixed_points(search, resting[rows], pool.resolution)


def _as_arcs(search: Search, paths: Paths, novel: Tensor, durations: Tensor) -> Find:
    """Closed orbits, whose last point is their first."""
    f = search.f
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
        efolding[used], neutral[used] = _floquet(f, paths[used], durations[used])
    return Find(paths, Arcs.plain(ends, efolding, whole, neutral=neutral), novel, cyclic=True)


def _floquet(f: InnerMap, paths: Paths, durations: Tensor) -> tuple[Tensor, Tensor]:
    """The e-folding times of each cycle's weakest directions, and whether one is neutral."""
    periods = paths.counts - 1
    times = paths.values.new_ones(len(paths.values)).index_copy_(0, paths.spans.last - 1, durations)
    if not f.dense:
        sizes = leading_multipliers(f, paths, times)
    else:
        monodromy = products(f.jacobians(paths.values, times), Spans(paths.first, periods))
        sizes = torch.linalg.eigvals(monodromy.nan_to_num(1e150).clamp(-1e150, 1e150)).abs()
    # The Jacobians' own errors swamp the multipliers that are far below the largest.
    floor, exponents = 1e-6 * sizes.amax(1), sizes.log() / periods[:, None]
    if f.continuous:  # a closed trajectory has a multiplier of 1 along itself, unless it is swamped
        moving = f.velocities(paths.heads).norm(dim=1) > 100 * f.jump
        rows = (moving & (floor < 2)).nonzero()[:, 0]
        exponents[rows, exponents[rows].abs().argmin(1)] = -math.inf
    exponents[sizes <= floor[:, None]] = -math.inf
    neutral = exponents.abs() < 1 / SLOWEST
    parting, closing = (
        (sign / exponents).masked_fill(neutral, 0).amax(1).clamp(min=0) for sign in (1, -1)
    )
    closing = closing.where(closing > 0, parting.clamp(max=1))
    return torch.stack([parting, closing], 1), neutral.any(1)
