"""Turn guesses of fixed points and cycles into arcs of the search.

An *arc* is a stored piece of true orbit. Most arcs need an older one for their past, but a cycle
is its own past and future, so the search can grow from it. `recurrent/` does the solving. This
file keeps the cycles that have a point that is new to the *pool*, the evenly spaced points found
so far. It also gives each its *e-folding times*: the steps in which nearby orbits part from it, or
close in on it, by a factor e. The orbits that are later made from the cycle take their lengths
from those. A *jump* is the tiny defect that is allowed where an arc is joined, here to itself.
"""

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
from .discoveries import Discoveries, Missing, NewArcs, Sources
from .flow_arcs import shifted_ends, stay_between
from .rates import efolding_by_perturbation
from .scales import SLOWEST_EFOLDING
from .state import Search

#: One search for a field's zeros may hold this many entries of Jacobians, which bounds its memory.
_JACOBIAN_ENTRIES = 2**22
#: A search for a field's zeros may always take this many starts, however large their Jacobians.
_FEWEST_STARTS = 4
#: The time, in steps, over which a flow's equilibria are first sought. Over so short a time a flow
#: is nearly linear, so Newton's method reaches much further.
_SHORT_TIME = 1 / 64
#: The perturbed copies that test a fixed point for a kink. With eight, the side on which orbits
#: leave is rarely missed.
_KINK_COPIES = 8
#: The steps for which they are followed. More would show a weaker instability, at more cost.
_KINK_STEPS = 512


def fixed_points(search: Search, starts: Tensor, radius: float) -> Discoveries:
    """Yield the fixed points that Newton's method reaches from the `(m, d)` starts.

    Only those are kept that are `radius` from the pool and from each other.
    """
    f, pool = search.f, search.pool
    if f.continuous and (f.stiff or f.dim > DENSE_DIMS):
        # An integration is costly here, so the zeros of the field are sought directly.
        starts = starts[: max(int(_JACOBIAN_ENTRIES / f.dim**2), _FEWEST_STARTS)]
        points, _, work = equilibria.zeros(f, starts, f.tolerance)
        f.effort.solving += work
        points = points[pool.novel(points, radius)]
        yield from _too_repelling(f, points)
    else:
        guesses = Cycles.of(starts[:, None], duration=_SHORT_TIME if f.continuous else 1.0)
        points = shooting.true_cycles(f, guesses, shooting.STEPS_FROM_AFAR).heads
        points = points[pool.novel(points, radius)]

    # An arc has to be a fixed point of the whole step.
    cycles = shooting.true_cycles(f, Cycles.of(points[:, None]), shooting.STEPS_FROM_AFAR)
    points = shooting.polish(f, cycles)[0].heads
    yield from _fixed_arcs(search, points[pool.novel(points, radius)])


def located_fixed_points(search: Search, points: Tensor) -> Discoveries:
    """Yield `(m, d)` new fixed points that are known to rounding level, without solving them.

    Newton's method on the whole step could only lose one that repels very strongly.
    """
    if search.f.continuous:
        yield from _too_repelling(search.f, points)
    yield from _fixed_arcs(search, points)


def _fixed_arcs(search: Search, points: Tensor) -> Discoveries:
    """Yield the `(m, d)` fixed points as arcs."""
    f, cycles = search.f, Cycles.of(points[:, None])
    new = _as_arcs(search, cycles, cycles.paths.first)
    # Column 0 is the e-folding time in which nearby orbits part, and is 0 if none do.
    seems_stable = (new.arcs.efolding[:, 0] == 0) & ~new.arcs.neutral
    if not f.continuous and seems_stable.any():
        new.arcs.efolding[seems_stable, 0] = _efolding_at_kinks(search, cycles.heads[seems_stable])
    yield new


def near_returns(
    search: Search, orbits: Tensor, counts: Tensor | None = None, shortest: int = 1
) -> Discoveries:
    """Yield the cycles near the best return of each of the `(m, L, d)` pseudo-orbits.

    Only the first `counts` points of each are used, and no guess has fewer than `shortest` steps.
    """
    f = search.f
    guesses = best_returns(f, orbits, counts, shortest)
    yield from novel_cycles(search, shooting.true_cycles(f, guesses, free_period=f.continuous))


def novel_cycles(search: Search, cycles: Cycles) -> Discoveries:
    """Yield those of the true cycles that have a point that is new to the pool."""
    f, pool = search.f, search.pool
    moving = cycles.moving(f)
    resting, cycles = cycles.heads[~moving], cycles[moving]
    rows = cycles.segments.rows()
    rows = rows[pool.novel(cycles.paths.values[rows])]
    if len(rows):
        yield _as_arcs(search, cycles, rows)
    # A cycle that has shrunk to a point is solved again as a fixed point.
    resting = resting[pool.novel(resting)]
    if len(resting):
        yield from fixed_points(search, resting, pool.resolution)


def _efolding_at_kinks(search: Search, points: Tensor) -> Tensor:
    """Return the `(m,)` e-folding times in which perturbed orbits leave fixed points, or 0.

    Where a map has a kink, its Jacobian on one side may contract though orbits leave on the other.
    """
    steps = search.scaled_for_cost(_KINK_STEPS)
    resting = points.repeat_interleave(_KINK_COPIES, 0)[:, None].expand(-1, steps, -1)
    return efolding_by_perturbation(search, Paths.of(resting)).view(-1, _KINK_COPIES).amax(1)


def _too_repelling(f: InnerMap, points: Tensor) -> Discoveries:
    """Report the equilibria at which one step blows a rounding error up to the size of the box.

    No forward orbit can then keep to a weaker unstable direction, if there is one. Around a source
    the search can run backward instead. Around a saddle it can only say that points are missing.
    """
    rates = torch.linalg.eigvals(field_jacobians(f, points)).real
    unstable_dims = (rates > 0).sum(1)
    hides_directions = (rates.amax(1) > -math.log(f.noise)) & (unstable_dims > 1)
    yield Sources(points[hides_directions & (unstable_dims == f.dim)])
    saddle_rates = rates[hides_directions & (unstable_dims < f.dim)]
    if len(saddle_rates):
        yield Missing(
            f"an equilibrium repels by a factor of e^{saddle_rates.max():.0f} in one step T, so "
            "only the fastest orbits that leave it can be followed, and not those between them"
        )


def _as_arcs(search: Search, cycles: Cycles, novel: Tensor) -> NewArcs:
    """Return true cycles as arcs. `novel` has the rows of their points that are new to the pool."""
    f, paths, durations = search.f, cycles.paths, cycles.last_durations
    stays_inside = stay_between(f, paths, novel, paths.counts > 0)
    if f.continuous:
        # A closed orbit that leaves the box between its samples is on the set only if the samples
        # repeat, which needs a period that T divides.
        slips = (durations - 1).abs() * f.velocities(paths.heads).norm(dim=1)
        on_the_set = stays_inside | (slips <= f.jump)
        novel = novel[on_the_set[paths.owners[novel]]]
        durations = durations.where(stays_inside, 1.0)
    ends = shifted_ends(f, paths, durations, search.graph.tick)
    efolding, neutral = paths.values.new_zeros(len(paths), 2), torch.zeros_like(stays_inside)
    used = paths.owners[novel].unique()
    if len(used):
        efolding[used], neutral[used] = _efolding_times(f, Cycles(paths, durations)[used])
    arcs = Arcs.plain(ends, efolding, stays_inside, neutral=neutral)
    return NewArcs(paths, arcs, novel, cyclic=True)


def _efolding_times(f: InnerMap, cycles: Cycles) -> tuple[Tensor, Tensor]:
    """Return the `(m, 2)` e-folding times of each cycle, and `(m,)` flags for the neutral ones.

    The times are those of its weakest unstable direction, or 0 if it has none, and of its weakest
    stable one. A direction that is too slow for either makes the cycle neutral. A cycle with no
    stable direction gets a closing time of at most one step.
    """
    exponents = floquet.exponents(f, cycles)
    neutral = exponents.abs() < 1 / SLOWEST_EFOLDING
    times = (1 / exponents).masked_fill(neutral, 0)
    parting = times.amax(1).clamp(min=0)
    closing = (-times).amax(1)
    closing = closing.where(closing > 0, parting.clamp(max=1))
    return torch.stack([parting, closing], 1), neutral.any(1)
