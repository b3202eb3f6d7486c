"""A check of the search: between two attractors there must be something invariant.

Take a line from one attractor to another, along which no orbit leaves the box. The two basins are
open, so some point of the line is in neither. Its orbit stays on their boundary for ever, and what
it settles on, the *edge state*, is part of the set. The unstable manifold of that joins it to the
attractors. So a saddle is missing if two attractors lie in separate parts of the *pool*, the points
found so far, or if k attractors have fewer than k − 1 saddles. That holds however thin the saddle's
basin is for Newton's method.

The edge state is then approached by edge tracking (Skufca, Yorke and Eckhardt, 2006). Two close
orbits, one in each basin, are followed until they begin to part, and are then brought together
again by bisection. That gives a pseudo-orbit on the boundary of any length, whatever the saddle's
multiplier is. If no true orbit is found along it, the search says where a piece is missing.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..base.cube import confine, in_cube, wrap
from ..base.randomness import Random
from ..evaluation.strided import Strided
from ..neighbors.subsets import thin_to
from ..orbits.graph import OPEN
from ..orbits.transitions import Transitions
from ..recurrent.guesses import best_returns
from ..recurrent.shooting import true_cycles
from ..recurrent.stationarity import SAMPLES, late_samples, sampled
from ..results.summary import numbers
from . import cycle_arcs, stationary_orbits
from .discoveries import Discoveries, Missing
from .state import Search
from .steep_cycles import in_whole_steps, parts_along

# The attractors.
#: The most stored orbits that are run on to sample the attractors. Many lead to the same one.
_MOST_ATTRACTING_ARCS = 32
#: A point is on an attractor if it is within this many times the usual gap between its samples.
_REACH_IN_GAPS = 3
#: With more limit sets than this, they are taken for a family of neutral ones, such as tori.
_MOST_ATTRACTORS = 12
#: The pool is thinned to this many points before its parts are counted.
_MOST_JOINED_POINTS = 3000
#: Each of those is joined to the ones that are near, among this many nearest.
_JOINED_NEIGHBOURS = 12
#: Two of them are near within this many times the usual distance between neighbours.
_JOINING_GAPS = 4
#: The most pairs of attractors that one round looks between. The nearest come first.
_MOST_PAIRS = 6

# The tracking.
#: The starts along a line in each round of a bisection. They are simulated side by side.
_STARTS_PER_LINE = 16
#: The pair is brought this close together, in multiples of the error of an image.
_CLOSE_IN_JUMPS = 10
#: If both its orbits end in one basin, it is widened by this many times its width on each side.
_WIDENING = 5.0
#: After so many such widenings in one bisection, it starts afresh from an attractor.
_MOST_WIDENINGS = 3
#: The tracking is given up after so many fresh starts.
_MOST_RESTARTS = 12
#: It is followed until it is this far apart, which bounds the defects of the pseudo-orbit.
_APART = 3e-4
#: An orbit is first given this many steps to reach an attractor, and twice as many each time after.
_FIRST_DECISION_STEPS = 64
#: It counts as undecided after this many.
_LAST_DECISION_STEPS = 4096
#: It is looked at this many times late in each run, since a saddle may pass close by an attractor.
_LOOKS = 16
#: All looks but so many must be at one attractor. Its samples leave a few gaps.
_STRAY_LOOKS = 2
#: It has reached an attractor within this share of the distance between the two.
_REACHED_SHARE = 1 / 12
#: The lengths of the pseudo-orbit, in steps, at which true orbits are sought along its second half.
_LENGTHS = (48, 144, 432)
#: A flow is followed in this many parts of a step, so that a pair does not part within one.
_PARTS = 8
#: The pseudo-orbit is explained if this share of its points is at known orbits that do not attract.
_EXPLAINED_SHARE = 1 / 8
#: It lies on an attractor if this share of its points does. A saddle may run beside one for long.
_ON_ATTRACTOR_SHARE = 0.9
#: True orbits are sought from this many points of the pseudo-orbit.
_GUESSES = 8
#: A fixed point is new at this share of the resolution from the pool, as it may be beside a sink.
_FIXED_POINT_SHARE = 1 / 16
#: No guessed cycle of a flow has fewer segments than this.
_FEWEST_SEGMENTS = 8

_UNDECIDED, _LEFT = -1, -2


def between_attractors(search: Search) -> Discoveries:
    """Yield the edge states between attractors that nothing known joins, or else `Missing`."""
    attractors = _attractors(search)
    if len(attractors) < 2 or _are_joined(search, attractors):
        return
    pairs = []
    for first, ours in enumerate(attractors):
        for second, theirs in enumerate(attractors[:first]):
            distances, nearest = search.neighbors.nearest(theirs, ours)
            row = distances.argmin()
            line = torch.stack([ours[row], theirs[nearest[row]]])
            pairs.append((float(distances[row]), first, second, line))
    # The shortest lines that join all the attractors are a minimum spanning tree.
    groups = list(range(len(attractors)))
    joined = 0
    for distance, first, second, line in sorted(pairs, key=lambda pair: pair[0]):
        if groups[first] != groups[second] and joined < _MOST_PAIRS:
            groups = [groups[first] if group == groups[second] else group for group in groups]
            joined += 1
            yield from _edge_state(search, _Tracker(search, attractors, line, distance))


def _attractors(search: Search) -> list[Tensor]:
    """Return `(k, d)` samples of each attractor that the search has met, unless it has just one."""
    f, graph, arcs = search.f, search.graph, search.graph.arcs
    is_stable_cycle = (arcs.destination == arcs.begin) & (arcs.efolding[:, 0] == 0) & ~arcs.neutral
    is_simulated = (arcs.origin == OPEN) & (arcs.overrun == 0) & ~arcs.escapes
    sites = arcs.begin[is_stable_cycle | is_simulated]
    if len(sites) < 2:
        return []
    # The search's own generator is not used, so one with nothing to check goes on as without this.
    random = Random(0, sites.device, torch.float64)
    starts = graph.at(random.some(sites, _MOST_ATTRACTING_ARCS)).nan_to_num()
    attractors: list[Tensor] = []
    reaches: list[float] = []
    for samples in sampled(f, starts, 2 * SAMPLES, random)[0]:
        distances = (search.neighbors.nearest(each, samples)[0].median() for each in attractors)
        if all(distance > reach for distance, reach in zip(distances, reaches, strict=True)):
            attractors.append(samples)
            reaches.append(_reach(search, samples))
        if len(attractors) > _MOST_ATTRACTORS:
            return []
    return attractors


def _reach(search: Search, samples: Tensor) -> float:
    """The distance from an attractor's samples within which nearly all of its points are."""
    gaps = search.neighbors.nearest(*samples.chunk(2))[0]
    return _REACH_IN_GAPS * float(gaps.median()) + _APART


def _are_joined(search: Search, attractors: list[Tensor]) -> bool:
    """Whether the attractors lie in one part of the pool, with enough saddles to join them.

    Attractors may seem joined only because they are close. But k of them need k − 1 saddles.
    """
    arcs = search.graph.arcs
    is_saddle = (arcs.destination == arcs.begin) & (arcs.efolding[:, 0] > 0)
    if int(is_saddle.sum()) < len(attractors) - 1:
        return False
    points, parts = _parts_of_pool(search)
    # An attractor of a map may have several parts, so the search needs to touch just one.
    touched = [parts[search.neighbors.nearest(points, each)[1]].tolist() for each in attractors]
    return bool(set.intersection(*map(set, touched)))


def _parts_of_pool(search: Search) -> tuple[Tensor, Tensor]:
    """Return `(m, d)` evenly spread points of the pool, and the number of the part of each."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    pool = search.pool
    points = pool.points
    if len(points) > _MOST_JOINED_POINTS:
        points = points[thin_to(points, _MOST_JOINED_POINTS, pool.resolution, search.neighbors)]
    count = min(_JOINED_NEIGHBOURS, len(points))
    distances, nearest = search.neighbors.index(points).query(points, count)
    usual = float(distances[:, 1].median()) if len(points) < len(pool) else pool.resolution
    rows, columns = (distances < _JOINING_GAPS * usual).nonzero().T
    edges = np.ones(len(rows)), (rows.numpy(), nearest[rows, columns].numpy())
    parts = connected_components(coo_matrix(edges, (len(points),) * 2), directed=False)[1]
    return points, torch.from_numpy(parts)


class _Tracker:
    """Follows the boundary of a basin, from a `(2, d)` line that joins two of the `attractors`."""

    def __init__(
        self, search: Search, attractors: list[Tensor], line: Tensor, length: float
    ) -> None:
        self._f = f = search.f
        self._random = Random(0, line.device, torch.float64)
        self._samples, self._restarts = torch.cat(attractors), 0
        self._index = search.neighbors.index(self._samples)
        counts = torch.tensor([len(each) for each in attractors], device="cpu")
        self._owners = torch.repeat_interleave(counts)
        reaches = line.new_tensor([_reach(search, each) for each in attractors])
        #: For each attractor, the distance within which an orbit has reached it.
        self._reached = reaches.clamp(min=_REACHED_SHARE * length)
        #: The two orbits' present points. Just one of them is in the basin of `_home`, which is the
        #: smaller of the two attractors, since its basin is the easier to tell.
        self._pair = line
        ends = self._owners[self._index.query(line, 1)[1][:, 0]]
        self._home = int(ends[reaches[ends].argmin()])
        #: Whether the tracking has failed for want of accuracy.
        self.is_lost = False
        #: The pseudo-orbit so far, and the time from each of its points to the next.
        self.points: list[Tensor] = []
        self.duration = 1 / _PARTS if f.continuous else 1.0

    def extend_to(self, steps: int) -> bool:
        """Lengthen the pseudo-orbit to so many steps, and return whether that could be done.

        It cannot if the boundary leaves the box, or is a discontinuity of the map. Nothing
        invariant need then lie on it.
        """
        f = self._f
        durations = self._pair.new_full((2,), self.duration) if f.continuous else None
        while len(self.points) * self.duration < steps:
            if not self._bisect():
                return False
            before = len(self.points)
            while len(self.points) * self.duration < steps:
                images = f(self._pair, durations)
                if not in_cube(images).all():
                    return False
                if self._width(images) > _APART:
                    break
                self.points.append(self._pair[0])
                self._pair = images
            if len(self.points) == before:
                return False
        return True

    def attractors_at(self, points: Tensor) -> Tensor:
        """Return the `(n,)` numbers of the attractors that points have reached, or `_UNDECIDED`."""
        distances, nearest = (each[:, 0] for each in self._index.query(points.contiguous(), 1))
        owners = self._owners[nearest]
        return owners.where(distances < self._reached[owners], _UNDECIDED)

    def _bisect(self) -> bool:
        """Bring the pair close together, and return whether it still straddles the boundary."""
        f, widenings = self._f, 0
        shares = torch.linspace(0, 1, _STARTS_PER_LINE, dtype=torch.float64, device="cpu")[:, None]
        while self._width(self._pair) > _CLOSE_IN_JUMPS * f.jump:
            offset = wrap(self._pair.diff(dim=0), f.periodic)
            line = confine(self._pair[0] + shares * offset, f.periodic)
            outcomes = self._outcomes(line)
            is_home = outcomes == self._home
            crossings = (is_home[:-1] != is_home[1:]).nonzero()[:, 0]
            if len(crossings):
                self._pair = line[crossings[0] : crossings[0] + 2]
            elif (outcomes == _LEFT).any():
                return False
            elif widenings < _MOST_WIDENINGS:
                # The errors of the map have carried both orbits to one side.
                self._pair = self._pair + offset * _WIDENING * offset.new_tensor([[-1], [1]])
                widenings += 1
            elif self._restarts < _MOST_RESTARTS:
                # The attractor on the other side is sure to be in the other basin.
                others = self._samples[(self._owners == self._home) != is_home[0]]
                nearest = wrap(others - line[0], f.periodic).norm(dim=1).argmin()
                self._pair, self._restarts = (
                    torch.stack([line[0], others[nearest]]),
                    self._restarts + 1,
                )
            else:
                self.is_lost = True
                return False
        return True

    def _outcomes(self, starts: Tensor) -> Tensor:
        """Return for each start the attractor that it reaches, or `_LEFT` or `_UNDECIDED`."""
        outcomes = torch.full((len(starts),), _UNDECIDED, device="cpu")
        rows, steps = torch.arange(len(starts), device="cpu"), _FIRST_DECISION_STEPS
        while len(rows) and steps <= _LAST_DECISION_STEPS:
            looks, stayed = late_samples(self._f, starts, steps, _LOOKS, self._random)
            outcomes[rows[~stayed]] = _LEFT
            rows, looks = rows[stayed], looks[stayed]
            if not len(rows):
                break
            near = self.attractors_at(looks.flatten(0, 1)).view(-1, _LOOKS)
            likeliest = near.mode(1).values
            is_steady = (near != likeliest[:, None]).sum(1) <= _STRAY_LOOKS
            is_decided = is_steady & (likeliest != _UNDECIDED)
            outcomes[rows[is_decided]] = likeliest[is_decided]
            rows, starts, steps = rows[~is_decided], looks[~is_decided, -1], 2 * steps
        return outcomes

    def _width(self, pair: Tensor) -> float:
        return float(wrap(pair.diff(dim=0), self._f.periodic).norm())


def _edge_state(search: Search, tracker: _Tracker) -> Discoveries:
    """Yield true orbits along a boundary until the pool has them, or else `Missing`."""
    for steps in _LENGTHS:
        is_whole = tracker.extend_to(steps)
        if not tracker.points or not (is_whole or tracker.is_lost):
            return
        late = torch.stack(tracker.points[len(tracker.points) // 2 :])
        if len(late) > 2 * _FEWEST_SEGMENTS and not _is_explained(search, late):
            yield from _cycles_along(search, late, tracker.duration)
        if _is_explained(search, late):
            return
        if tracker.is_lost:
            break
    # A boundary that leads onto an attractor shows that this one only held its orbits for a while.
    if (tracker.attractors_at(late) != _UNDECIDED).double().mean() > _ON_ATTRACTOR_SHARE:
        return
    yield from _stationary_along(search, late)
    if not _is_explained(search, late):
        place = numbers(search.f.units.to_user(late[-1]))
        yield Missing(f"two attractors must have a saddle between them, near {place}")


def _is_explained(search: Search, orbit: Tensor) -> bool:
    """Whether a pseudo-orbit on a boundary passes a known orbit that does not attract."""
    distances, rows = search.pool.nearest(orbit)
    repels = search.graph.efolding(search.pool.sites[rows])[:, 0] > 0
    return bool(
        ((distances < search.pool.resolution + _APART) & repels).double().mean() > _EXPLAINED_SHARE
    )


def _cycles_along(search: Search, orbit: Tensor, duration: float) -> Discoveries:
    """Yield the fixed points and the cycles that the `(n, d)` pseudo-orbit lingers near."""
    f = search.f
    half = len(orbit) // 2
    firsts = torch.linspace(0, half, _GUESSES, device="cpu").long()
    windows = orbit[firsts[:, None] + torch.arange(len(orbit) - half, device="cpu")]
    yield from cycle_arcs.fixed_points(
        search, windows[:, -1], _FIXED_POINT_SHARE * search.pool.resolution
    )
    if not f.continuous:
        yield from cycle_arcs.near_returns(search, windows)
        return
    guesses = best_returns(f, windows, shortest=_FEWEST_SEGMENTS, duration=duration)
    cycles = true_cycles(f, guesses, free_period=True)
    cycles = cycles[cycles.moving(f)]
    if len(cycles):
        parts = parts_along(search, cycles.paths.values)
        finer = true_cycles(f, cycles.resampled(f, 1 / parts), free_period=True)
        yield from in_whole_steps(search, finer)


def _stationary_along(search: Search, orbit: Tensor) -> Discoveries:
    """Yield a long orbit that shadows the `(n, d)` pseudo-orbit, as on a repelling torus."""
    transitions = Transitions(Strided(search.f), orbit, 0.0, search.neighbors)
    if len(transitions.points):
        starts = search.random.integers(len(transitions.points), _GUESSES)
        yield from stationary_orbits.shadowed(search, transitions, starts, search.pool.resolution)
