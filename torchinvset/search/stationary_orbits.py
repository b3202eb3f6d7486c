"""Long orbits that neither drift nor decay: attractors, tori, and levels of a conserved quantity.

The search stores pieces of true orbit, *arcs*, and each needs a past and a future in the box. A
*stationary* orbit keeps coming back to where it has been, so like a cycle it needs no other arc.
But an orbit that only drifts or decays slowly looks the same for a long time, and no Jacobian tells
the two apart. So `recurrent/stationarity.py` tests long samples, and an orbit that fails is run
for longer. One that neither leaves nor passes within the longest run is reported as undecided.

`settled` finds the stationary orbits that attract, by simulation. `shadowed` finds those that
repel, by Newton's method. Both keep only what is new to the *pool*, the evenly spaced points found
so far. The graph's *margin* is the number of steps that are stored beyond an arc's open end, so
that a point at that end can still be shown with a true orbit around it.
"""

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
from ..recurrent.stationarity import SAMPLES, is_stationary_orbit, sampled
from .discoveries import Discoveries, NewArcs, Undecided
from .rates import efolding_by_perturbation
from .state import Search

#: The steps of a first test for drift. Its samples are then a few steps apart.
FIRST_TEST_STEPS = 8 * SAMPLES
#: An orbit that fails the test is run for this many times as long.
_LONGER = 4
#: At least this many orbits are run for longer, even if together they exceed the longest run.
_FEWEST_RUNS = 8
#: The last samples of an orbit, which show where it has got to.
_LATE_SAMPLES = SAMPLES // 4
#: The transitions, each way, of the first walks that are solved. They are few, so that Newton's
#: method converges even from a rough cloud.
_FIRST_HALF_WALK = 8
#: A solved orbit is tested only once it is this many margins long. Its middle half then has a
#: margin on either side.
_TESTED_MARGINS = 4
#: The ends of a solved orbit are free to leave the set, so `steps // _LOOSE_END_DIVISOR` of its
#: steps are dropped at each end.
_LOOSE_END_DIVISOR = 8
#: A solved orbit is left undecided once it is this many times as long as its first test.
_LONGEST_SOLVE = 16
#: A solved orbit is also left undecided at `f.effort.longest // _LONGEST_SOLVE_DIVISOR` steps. That
#: is only a share of the longest run, since solving costs more than simulating.
_LONGEST_SOLVE_DIVISOR = 4
#: The next walks start from points that are chosen among this many for each walk so far.
_CANDIDATES_PER_WALK = 4
#: When the walks are halved in number, at least this many are still allowed.
_FEWEST_WALKS = 2
#: When the walks are halved in number, at most this many start from one point.
_WALKS_PER_START = 4


def settled(search: Search, starts: Tensor) -> Discoveries:
    """Simulate each of the `(m, d)` starts until it leaves, nears the pool, or is stationary."""
    f, random, longest = search.f, search.random, search.f.effort.longest
    steps = max(min(FIRST_TEST_STEPS, longest // _LONGER), search.findings.patience)
    while len(starts):
        samples = sampled(f, starts, steps, random)[0]
        late = samples[:, -_LATE_SAMPLES:]
        vacant = search.pool.vacant(late.flatten(0, 1), known_distance(search))
        samples = samples[(vacant // _LATE_SAMPLES).unique()]
        if not len(samples):
            return
        stationary = is_stationary_orbit(f, samples, steps, random)
        if stationary.any():
            ends = samples[stationary, -1][: search.scaled_for_cost(len(samples))]
            yield _simulated_arcs(search, ends, min(steps, FIRST_TEST_STEPS) // 2)
        starts = samples[~stationary, -1]
        if steps >= longest:
            yield Undecided(starts)
            return
        steps = min(_LONGER * steps, longest)
        starts = random.some(starts, max(_FEWEST_RUNS, longest // steps))


def known_distance(search: Search) -> float:
    """Return the distance from the pool within which a simulation is dropped as nothing new.

    The simulation of a costly map must promise a whole new piece of the set.
    """
    return search.pool.far if search.f.effort.costly else search.pool.resolution


def shadowed(
    search: Search, transitions: Transitions, starts: Tensor, radius: float
) -> Discoveries:
    """Yield stationary orbits that no simulation follows, such as those on a repelling circle.

    `transitions` lead from each point of a cloud to the points near its image. A random walk on
    them is a pseudo-orbit, and Newton's method finds the true orbit that shadows it. The first
    walks pass the cloud's points with the `(m,)` indices `starts`. An orbit is dropped if its
    middle is within `radius` of the pool.

    A long walk on a rough cloud would be too far out of phase for Newton's method. But each solve
    gives a truer cloud to walk on, so the next can have half as many orbits, each twice as long.
    An orbit that drifts cannot be doubled for ever.
    """
    f, random, margin = search.f, search.random, search.graph.margin
    testable = max(FIRST_TEST_STEPS, _TESTED_MARGINS * margin)
    longest = min(f.effort.longest // _LONGEST_SOLVE_DIVISOR, _LONGEST_SOLVE * testable)
    half = _FIRST_HALF_WALK * transitions.stride
    while True:
        steps = 2 * half
        walks = transitions.walk(starts, half, half, random)
        paths, arrived, _ = Newton(f.tolerance).solve(f, Paths.of(walks))
        orbits = paths.values.view(walks.shape)[arrived]
        orbits = orbits[search.pool.vacant(orbits[:, half], radius)]
        if not len(orbits):
            return
        loose = steps // _LOOSE_END_DIVISOR
        firm = orbits[:, loose:-loose]
        if steps >= testable:
            times = random.order(firm.shape[1])[:SAMPLES].sort().values
            stationary = is_stationary_orbit(f, firm[:, times], steps, random)
            if stationary.any():
                middle_half = slice(half // 2 - margin, 3 * half // 2 + margin)
                yield solved_arcs(search, orbits[stationary, middle_half])
                return
            if steps >= longest:
                yield Undecided(orbits[:, half])
                return
        transitions = Transitions(Strided(f), firm.flatten(0, 1), 0.0, search.neighbors)
        starts = _half_as_many_starts(search, transitions.points, len(starts))
        half *= 2


def _half_as_many_starts(search: Search, cloud: Tensor, walks: int) -> Tensor:
    """Return the indices of well-spread points of the cloud, for up to half as many `walks`."""
    most = max(_FEWEST_WALKS, walks // 2)
    rows = search.random.order(len(cloud))[: _CANDIDATES_PER_WALK * walks]
    rows = rows[thin_to(cloud[rows], most, search.pool.resolution, search.neighbors)]
    return rows.repeat(min(_WALKS_PER_START, most // len(rows)))


def _simulated_arcs(search: Search, starts: Tensor, steps: int) -> NewArcs:
    """Return arcs of `steps` steps from stationary points, if their futures stay in the box."""
    length = search.graph.margin + steps + 1
    paths, inside_so_far = simulated(search.f, starts, length - 1)
    patience = torch.full_like(paths.counts, search.findings.patience)
    _, stayed, inside_later = lifetimes(search.f, paths.tails, patience)
    lasts = (stayed == patience) & (paths.counts == length)
    return _as_arcs(search, paths[lasts], length, 0, (inside_so_far & inside_later)[lasts])


def solved_arcs(search: Search, orbits: Tensor, neutral: bool = False) -> NewArcs:
    """Return `(m, L, d)` true orbits as arcs, with a margin after them too.

    No simulation could continue these orbits, so the margin has to be stored. `neutral` marks them
    as members of a continuous family.
    """
    f, paths = search.f, Paths.of(orbits)
    if f.continuous:
        stays_inside = f.stays_inside(paths.values).view(len(orbits), -1).all(1)
    else:
        stays_inside = torch.zeros_like(paths.counts, dtype=torch.bool)
    new = _as_arcs(search, paths, orbits.shape[1], search.graph.margin, stays_inside)
    new.arcs.neutral.fill_(neutral)
    return new


def _as_arcs(
    search: Search, paths: Paths, length: int, overrun: int, stays_inside: Tensor
) -> NewArcs:
    """Return paths of one `length` as arcs, less the margin before each and the `overrun` after."""
    margin, tick = search.graph.margin, search.graph.tick
    rows = Spans(paths.first + margin, paths.counts - margin - overrun).rows()
    rows = rows[search.pool.novel(paths.values[rows])]
    # Only the time in which orbits part is measured. It stands for that of closing in too.
    efolding = efolding_by_perturbation(search, paths)[:, None].repeat(1, 2)
    # An arc's beginning and end are counted in ticks, and `tick` is the number of them in a step.
    begins = torch.full_like(paths.counts, margin * tick)
    ends = torch.full_like(paths.counts, (length - 1 - overrun) * tick)
    overruns = torch.full_like(paths.counts, overrun)
    arcs = Arcs.plain(ends, efolding, stays_inside, begin=begins, overrun=overruns)
    return NewArcs(paths, arcs, rows)
