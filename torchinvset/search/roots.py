"""Stretches that need no other: cycles, and long orbits that neither drift nor decay."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..box import confine, wrap
from ..kernels.scan import Spans
from ..neighbors.nets import thin_to
from ..orbits.chain import products
from ..orbits.graph import OPEN, Stretches
from ..orbits.links import Links, Strided
from ..orbits.newton import Newton, cycles
from ..orbits.paths import Paths, lifetimes, simulated
from ..orbits.recurrence import SAMPLES, return_times, stationary
from .bridges import LONGEST_EFOLDING, parting, stays_between
from .state import Find, Search

_SETTLING = 8 * SAMPLES  # steps of a first test for drift: its samples are then several steps apart
_INSTANT = 1 / 64  # of T. A flow is nearly linear over this, so Newton's method reaches far


def fixed_points(search: Search, starts: Tensor, radius: float) -> Find:
    """The fixed points that the starts lead to, if they are `radius` from the pool and each other."""
    f = search.f
    newton = Newton(f.tolerance, 32, closed=True, duration=_INSTANT if f.continuous else 1)
    paths, arrived, _ = newton.solve(f, Paths.of(starts[:, None].expand(-1, 2, -1)))
    points = paths.heads[arrived]
    points = cycles(f, points[search.pool.novel(points, radius), None])
    paths = Paths.of(points[search.pool.novel(points[:, 0], radius)].repeat(1, 2, 1))
    return _cyclic(search, paths, paths.first, paths.values.new_ones(len(paths)))


def closed(search: Search, orbits: Tensor, counts: Tensor | None = None) -> Iterator[Find]:
    """The cycles near the best return of each `(B, L, d)` pseudo-orbit, within its `counts`."""
    f = search.f
    periods = return_times(orbits, counts, f.periodic)
    guesses = Paths.of(orbits, periods + 1)
    guesses.values[guesses.spans.last] = guesses.heads
    paths, arrived, durations = Newton(f.tolerance, closed=True, shift=f.continuous).solve(f, guesses)
    paths, durations = paths[arrived], durations[arrived]
    # A cycle that has shrunk to a point passes for it only within the tolerance.
    motion = wrap(paths.values[paths.first + 1] - paths.heads, f.periodic).norm(dim=1)
    moving = motion.maximum(f.velocities(paths.heads).norm(dim=1)) > 1e3 * f.tolerance
    resting = paths.heads[~moving]
    paths, durations = paths[moving], durations[moving]
    rows = (paths.times < paths.counts[paths.owners] - 1).nonzero()[:, 0]
    if len(rows := rows[search.pool.novel(paths.values[rows])]):
        yield _cyclic(search, paths, rows, durations)
    if len(rows := search.pool.novel(resting)):
        yield fixed_points(search, resting[rows], search.pool.resolution)


def _cyclic(search: Search, paths: Paths, novel: Tensor, durations: Tensor) -> Find:
    """Closed orbits, whose last point is their first, as stretches."""
    f, tick = search.f, search.graph.tick
    whole = stays_between(search, paths, novel, paths.counts > 0)
    if f.continuous:
        # One that leaves the box between samples counts only if its period is a multiple of T.
        on_time = (durations - 1).abs() * f.velocities(paths.heads).norm(dim=1) <= f.jump
        durations, novel = durations.where(whole, 1.0), novel[(whole | on_time)[paths.owners[novel]]]
        paths.values[paths.spans.last] = f(paths.values[paths.spans.last - 1]).nan_to_num().clamp(-2, 2)
    ends, zero = (paths.counts - 2) * tick + (durations * tick).round().long(), paths.counts * 0
    efolding, neutral = paths.values.new_zeros(len(paths), 2), zero > 0
    if len(used := paths.owners[novel].unique()):
        efolding[used], neutral[used] = _floquet(search, paths[used], durations[used])
    return Find(paths, Stretches(zero, ends, zero, zero, zero, whole, efolding, neutral, zero > 0), novel, True)


def _floquet(search: Search, paths: Paths, durations: Tensor) -> tuple[Tensor, Tensor]:
    """The e-folding times of each cycle's weakest directions, and whether one is neutral."""
    f, periods = search.f, paths.counts - 1
    times = paths.values.new_ones(len(paths.values)).index_copy_(0, paths.spans.last - 1, durations)
    monodromy = products(f.jacobians(paths.values, times), Spans(paths.first, periods))
    sizes = torch.linalg.eigvals(monodromy.nan_to_num(0, 1e150, -1e150).cpu()).abs().to(times)
    # Rounding in the product swamps the multipliers that are far below the largest.
    sizes = sizes.where(sizes > 1e-6 * sizes.amax(1, keepdim=True), 0.0)
    rates = sizes.log() / periods[:, None]
    if f.continuous:  # a closed trajectory has a multiplier of 1 along itself
        moving = (f.velocities(paths.heads).norm(dim=1) > 100 * f.jump).nonzero()[:, 0]
        rates[moving, rates[moving].abs().argmin(1)] = -math.inf
    neutral = rates.abs() < 1 / LONGEST_EFOLDING
    growing, closing = ((sign / rates).masked_fill(neutral, 0).amax(1).clamp(min=0) for sign in (1, -1))
    return torch.stack([growing, closing.where(closing > 0, growing.clamp(max=1))], 1), neutral.any(1)


def settled(search: Search, starts: Tensor, steps: int = 0) -> Iterator[Find | Tensor]:
    """Simulate each start until it leaves, reaches known ground, or stops drifting and decaying.

    Those that stop are attractors, or level sets of a conserved quantity. For those that do
    neither in the longest simulation, the points where they were last seen are given.
    """
    steps = max(steps, min(_SETTLING, search.longest // 4), search.findings.patience)
    while len(starts):
        samples = _sampled(search, starts, steps)
        late = samples[:, -SAMPLES // 4 :]
        samples = samples[(search.pool.vacant(late.flatten(0, 1)) // late.shape[1]).unique()]
        if not len(samples):
            return
        still = stationary(samples, _noise(search, steps), search.f.periodic, search.random)
        if still.any():
            yield _simulated_roots(search, samples[still, -1], min(steps, _SETTLING) // 2)
        starts = samples[~still, -1]
        if steps >= search.longest:
            yield starts
            return
        steps = min(4 * steps, search.longest)
        starts = search.random.some(starts, max(8, search.longest // steps))


def _sampled(search: Search, starts: Tensor, steps: int) -> Tensor:
    """Samples, at uneven times, of the last seven eighths of the orbits that stay for `steps`."""
    f, count = search.f, len(starts)
    gaps = (1 + search.random.uniform(SAMPLES) / 2) * (7 / 8 * steps / SAMPLES)
    gaps = gaps.round().clamp(min=1).index_fill_(0, torch.zeros_like(gaps[:1], dtype=torch.long), steps // 8)
    spans = Spans.packed(torch.full((count,), SAMPLES, device=starts.device))
    samples, stayed, whole = f.simulate(starts, gaps.repeat(count), spans)
    lasted = stayed == gaps.sum()
    samples, whole = samples.view(count, SAMPLES, -1)[lasted], whole[lasted]
    if whole.any():  # a period near a multiple of T would look like a drift
        phases = search.random.uniform(int(whole.sum()) * SAMPLES).abs()
        samples[whole] = confine(f(samples[whole], phases).nan_to_num(), f.periodic)
    return samples


def _noise(search: Search, steps: int) -> float:
    """What the errors of so many steps can add up to."""
    return search.f.jump + steps * search.f.accuracy


def _simulated_roots(search: Search, starts: Tensor, steps: int) -> Find:
    margin = search.graph.margin
    paths, whole = simulated(search.f, starts, margin + steps)
    patience = torch.full_like(paths.counts, search.findings.patience)
    _, stayed, stays = lifetimes(search.f, paths.tails, patience)
    lasted = (stayed == patience) & (paths.counts > margin + steps)
    orbits = paths[lasted].values.view(-1, margin + steps + 1, search.f.dim)
    return _open(search, orbits, 0, (whole & stays)[lasted])


def shadowed(search: Search, links: Links, starts: Tensor, radius: float) -> Iterator[Find | Tensor]:
    """Long orbits that no simulation would follow, as on a repelling circle, from walks on links.

    Each solve gives a truer cloud to walk on, so the next can have half as many orbits, each twice
    as long. A long walk on a rough cloud would be too far out of phase for Newton's method.
    """
    f, random, margin = search.f, search.random, search.graph.margin
    enough, steps = max(_SETTLING, 4 * margin), 8 * links.stride
    while True:
        steps *= 2
        walks = links.walk(starts, steps // 2, steps // 2, random)
        paths, arrived, _ = Newton(f.tolerance).solve(f, Paths.of(walks))
        orbits = paths.values.view(walks.shape)[arrived]
        orbits = orbits[search.pool.vacant(orbits[:, steps // 2], radius)]
        if not len(orbits):
            return
        inner = orbits[:, steps // 8 : -steps // 8]
        if steps >= enough:
            samples = inner[:, random.order(inner.shape[1])[:SAMPLES].sort().values]
            if (still := stationary(samples, _noise(search, steps), f.periodic, random)).any():
                orbits = orbits[still, steps // 4 - margin : steps * 3 // 4 + margin]
                whole = f.continuous and f.stays_inside(orbits.flatten(0, 1)).view(len(orbits), -1).all(1)
                yield _open(search, orbits, margin, still[still] & whole)
                return
            if steps >= min(search.longest // 4, 16 * enough):
                yield orbits[:, steps // 2]
                return
        links = Links(Strided(f), inner.flatten(0, 1), 0.0, search.neighbors)
        most, starts = max(2, len(starts) // 2), random.order(len(links.points))[: 4 * len(starts)]
        starts = starts[thin_to(links.points[starts], most, search.pool.resolution, search.neighbors)]
        starts = starts.repeat(min(4, most // len(starts)))


def _open(search: Search, orbits: Tensor, overrun: int, whole: Tensor) -> Find:
    """`(B, L, d)` stationary orbits as stretches, with the graph's margin before each."""
    length = orbits.shape[1]
    margin, tick, paths = search.graph.margin, search.graph.tick, Paths.of(orbits)
    rows = ((paths.times >= margin) & (paths.times < length - overrun)).nonzero()[:, 0]
    rows = rows[search.pool.novel(paths.values[rows])]
    efolding = parting(search, paths)
    zero = torch.zeros_like(paths.counts)
    ends = (zero + margin * tick, zero + (length - 1 - overrun) * tick, zero + OPEN, zero + OPEN)
    stretches = Stretches(*ends, zero + overrun, whole, efolding[:, None].repeat(1, 2), zero > 0, zero > 0)
    return Find(paths, stretches, rows)
