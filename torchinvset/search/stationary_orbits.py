"""Long orbits that neither drift nor decay: attractors, tori, levels of a conserved quantity."""

from __future__ import annotations

import torch
from torch import Tensor

from ..evaluation.strided import Strided
from ..kernels.scan import Spans
from ..neighbors.subsets import thin_to
from ..orbits.graph import Arcs
from ..orbits.newton import Newton
from ..orbits.paths import Paths, lifetimes, simulated
from ..orbits.transitions import Transitions
from ..recurrent.stationarity import SAMPLES, sampled, steady
from .discoveries import Find, Finds, Undecided
from .rates import efolding_by_perturbation
from .scales import FEW
from .state import Search

_TESTED = FEW * SAMPLES  # steps of a first test for drift, whose samples are a few steps apart


def settled(search: Search, starts: Tensor) -> Finds:
    """Simulate each start until it leaves, reaches known ground, or stops drifting and decaying."""
    longest = search.f.effort.longest
    steps = max(min(_TESTED, longest // 4), search.findings.patience)
    while len(starts):
        samples = sampled(search.f, starts, steps, search.random)[0]
        late = samples[:, -SAMPLES // 4 :]
        vacant = search.pool.vacant(late.flatten(0, 1), known_ground(search))
        samples = samples[(vacant // late.shape[1]).unique()]
        if not len(samples):
            return
        if (still := steady(search.f, samples, steps, search.random)).any():
            yield _simulated_roots(
                search,
                samples[still, -1][: search.scaled_for_cost(len(samples))],
                min(steps, _TESTED) // 2,
            )
        starts = samples[~still, -1]
        if steps >= longest:
            yield Undecided(starts)
            return
        steps = min(4 * steps, longest)
        starts = search.random.some(starts, max(FEW, longest // steps))


def known_ground(search: Search) -> float:
    """How near the pool an orbit may end and be dropped. A costly one must promise a new piece."""
    return search.pool.far if search.f.effort.costly else search.pool.resolution


def shadowed(search: Search, links: Transitions, starts: Tensor, radius: float) -> Finds:
    """Long orbits that no simulation follows, as on a repelling circle, `radius` from the pool.

    They are solved from walks on links. Each solve gives a truer cloud to walk on, so the next can
    have half as many orbits, each twice as long. A long walk on a rough cloud would be too far out
    of phase for Newton's method. An orbit that drifts cannot be doubled for ever.
    """
    f, random, margin = search.f, search.random, search.graph.margin
    enough, steps = max(_TESTED, 4 * margin), FEW * links.stride
    while True:
        steps *= 2
        walks = links.walk(starts, steps // 2, steps // 2, random)
        paths, arrived, _ = Newton(f.tolerance).solve(f, Paths.of(walks))
        orbits = paths.values.view(walks.shape)[arrived]
        if not len(orbits := orbits[search.pool.vacant(orbits[:, steps // 2], radius)]):
            return
        inner = orbits[:, steps // 8 : -steps // 8]  # the ends are loose
        if steps >= enough:
            samples = inner[:, random.order(inner.shape[1])[:SAMPLES].sort().values]
            if (still := steady(f, samples, steps, random)).any():
                yield _solved_roots(
                    search, orbits[still, steps // 4 - margin : steps * 3 // 4 + margin]
                )
                return
            if steps >= min(f.effort.longest // 4, 16 * enough):
                yield Undecided(orbits[:, steps // 2])
                return
        links = Transitions(Strided(f), inner.flatten(0, 1), 0.0, search.neighbors)
        most, starts = max(2, len(starts) // 2), random.order(len(links.points))[: 4 * len(starts)]
        apart = thin_to(links.points[starts], most, search.pool.resolution, search.neighbors)
        starts = starts[apart]
        starts = starts.repeat(min(4, most // len(starts)))


def _simulated_roots(search: Search, starts: Tensor, steps: int) -> Find:
    length = search.graph.margin + steps + 1
    paths, whole = simulated(search.f, starts, length - 1)
    patience = torch.full_like(paths.counts, search.findings.patience)
    _, stayed, stays = lifetimes(search.f, paths.tails, patience)
    lasted = (stayed == patience) & (paths.counts == length)
    return _as_arcs(search, paths[lasted], length, 0, (whole & stays)[lasted])


def _solved_roots(search: Search, orbits: Tensor) -> Find:
    paths, f = Paths.of(orbits), search.f
    whole = paths.counts < 0
    if f.continuous:
        whole = f.stays_inside(paths.values).view(len(orbits), -1).all(1)
    return _as_arcs(search, paths, orbits.shape[1], search.graph.margin, whole)


def _as_arcs(search: Search, paths: Paths, length: int, overrun: int, whole: Tensor) -> Find:
    """Orbits of one length, with the graph's margin before each arc and the `overrun` after."""
    margin, tick, zero = search.graph.margin, search.graph.tick, torch.zeros_like(paths.counts)
    rows = Spans(paths.first + margin, paths.counts - margin - overrun).rows()
    rows = rows[search.pool.novel(paths.values[rows])]
    efolding = efolding_by_perturbation(search, paths)[:, None].repeat(1, 2)
    ends = zero + (length - 1 - overrun) * tick
    columns = {"begin": zero + margin * tick, "overrun": zero + overrun}
    return Find(paths, Arcs.plain(ends, efolding, whole, **columns), rows)
