"""The seeders: searches for the pieces of the set that no known orbit leads to.

The *pool* holds the evenly spaced points of the invariant set found so far, and its *resolution*
is their least distance. It grows along the orbits of its own points, so each separate piece of the
set needs a first orbit from elsewhere. Most seeders look for a *recurrent* one: a fixed point, a
cycle, or a long stationary orbit. Those need no known orbit. But `connections` ties its orbits to
the pool, `edges_around_sinks` starts from known sinks, and two seeders start in the pool's holes.

Each public function here is a seeder. It takes the search and a `Region`, and yields discoveries
for `admission.admit`. A region is a cloud near the set, often the centres of a covering's cells.
Its *transitions* lead from each point to the points near its image, so a random *walk* on them is
a pseudo-orbit, which Newton's method can make true. Their `slack` is how coarse the cloud is, and
their `stride` is the number of steps in one transition. `from_random_starts`,
`cycles_by_time_reversal` and `edges_around_sinks` ignore the region, and draw from the whole box.

`seeder_rounds.py` says which seeders run when, and how to add one.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.effort import DENSE_DIMS
from ..neighbors.subsets import thin_to
from ..orbits.newton import Newton
from ..orbits.paths import Paths, simulated
from ..orbits.transitions import Transitions
from . import cycle_arcs, stationary_orbits
from .backward_orbits import fed_by_cycles, fed_by_sources
from .basin_boundaries import between_attractors
from .discoveries import Discoveries, Missing
from .edge_tracking import edge_orbits
from .outline import scattered
from .region import Region
from .rejoining import rejoined
from .scales import COVERED_DIMS
from .state import Search
from .steep_cycles import cycles_in_cells, cycles_in_pasts

# How many starts a seeder makes, and where.

#: This is the usual number of starts for one search, such as the walks or the random loops that are
#: closed into cycles. A basin of one hundredth of the region is then rarely missed. Most other
#: counts are derived from it, through `_start_count`.
_STARTS = 256
#: This replaces `_STARTS` for an integration or a map of many dimensions, where each start costs
#: far more.
_DEAR_STARTS = 64
#: A point of a cloud is unexplained if it is this many resolutions from the pool, besides half the
#: cloud's slack.
_UNEXPLAINED = 2
#: Well-spread starts are chosen among this many random points for each, which bounds the cost.
_CANDIDATES_PER_START = 16
#: If there are too few such points, each is used up to this many times, with different walks.
_WALKS_PER_START = 4

# Fixed points, attractors, and the cycles on the way to them.

#: Without a covering, fixed points are sought from this many random points, or fewer for a costly
#: map.
_RANDOM_POINTS = 8 * _STARTS
#: In many dimensions `_RANDOM_POINTS` is divided by this, since each solve costs more.
_MANY_DIMS_DIVISOR = 4
#: Fixed points are sought from this many random points of a cloud, and from as many of its points
#: that move least. A fixed point takes only one step to solve, so it can have more starts than a
#: longer orbit.
_CLOUD_POINTS = 4 * _STARTS
#: Those points are moved at random by up to this share of a cell's width.
_CELL_JITTER = 1 / 4
#: A fixed point is new at this share of the resolution from the pool. It is kept even beside other
#: points, since each fixed point has manifolds of its own.
_FIXED_POINT_SPACING = 1 / 16
#: Attractors are sought by up to `_SIMULATIONS_PER_START * _start_count(search)` simulations, since
#: they are cheap.
_SIMULATIONS_PER_START = 2
#: The steps of a simulation that is to show where an orbit ends. More would outlast slower
#: transients, at more cost.
_SIMULATED_STEPS = 256
#: At most this many ends of simulations get a long run, to find their attractors.
_SETTLED_ENDS = 64
#: The long runs are made in groups of this many. An attractor that one group finds saves the later
#: groups their runs.
_SETTLED_AT_ONCE = 16
#: An orbit is searched for a near return if it has more points than this. Each search begins at a
#: random time that leaves at least so many.
_FEWEST_RETURN_POINTS = 4
#: The points of an orbit that are searched for a near return, which limits the period.
_RETURN_WINDOW = 128
#: The periods of the cycles that are sought from wholly random points. Newton's method would hardly
#: reach a longer one from there.
_SHORTEST_RANDOM_CYCLE, _LONGEST_RANDOM_CYCLE = 2, 4

# Edges of basins.

#: Without a covering there are `_start_count(search) // _STARTS_PER_BISECTION` bisections. They are
#: few, since each takes many simulations.
_STARTS_PER_BISECTION = 4
#: Without a covering there are at least this many bisections, however costly the map is.
_FEWEST_BISECTIONS = 2
#: The bisections from a flow's sinks, among all of them.
_SINK_BISECTIONS = 8
#: An orbit on an edge is at first on its way to the edge state, and has left it in the end. So
#: about `length / _EDGE_END_DIVISOR` points are dropped at each end.
_EDGE_END_DIVISOR = 8
#: Fixed points are sought from this many points for each orbit on an edge.
_FIXED_STARTS_PER_EDGE = 8
#: Each orbit on an edge is searched for a cycle from this many random times.
_CYCLE_STARTS_PER_EDGE = 4

# Walks.

#: The transitions of a walk that is searched for a near return, which limits the period.
_CYCLE_WALK = 48
#: Stationary orbits are sought along up to `_STATIONARY_WALKS * _start_count(search)` walks. Only
#: half of the walks go on at each doubling of their length.
_STATIONARY_WALKS = 4
#: This replaces `_STATIONARY_WALKS` for a system that cannot afford all `_STARTS`.
_DEAR_STATIONARY_WALKS = 2

# Connections.

#: For n points in d dimensions, the starts for connections of a cheap map number `_STARTS +
#: _CONNECTIONS_PER_POINT * n * _CONNECTIONS_PER_AXIS**d`. A map is cheap here if it is no
#: integration and has at most `COVERED_DIMS` dimensions.
_CONNECTIONS_PER_POINT = 1 / 32
#: Each dimension multiplies a cheap map's further starts for connections by this factor.
_CONNECTIONS_PER_AXIS = 4
#: A cheap map's starts for connections are capped at this number.
_MOST_CONNECTIONS = 30_000
#: An integration, or a map of more than `COVERED_DIMS` dimensions, gets
#: `_DEAR_CONNECTIONS_PER_START * _start_count(search)` starts for connections.
_DEAR_CONNECTIONS_PER_START = 2
#: The starts for connections of such a dear system are capped at this number.
_MOST_DEAR_CONNECTIONS = 128
#: The number of starts is divided by the stride, which lengthens each orbit. So many are added, so
#: that some are always left.
_EXTRA_CONNECTIONS = 8
#: The work that joining the orbits may take, in multiples of the search's budget for one attempt.
_JOINING_ATTEMPTS = 2
#: The first batch joins this many orbits to the known ones, which shows what they cost.
_FIRST_JOINED = 8
#: Each later batch of joins is at most this many times as large as the one before.
_JOINED_GROWTH = 8
#: An orbit that is grown in a gap begins with this many transitions each way.
_FIRST_HALF_ORBIT = 2
#: A growing orbit is long enough to be joined when it has this many transitions in all.
_GROWN_ORBIT = 12
#: A growing orbit is solved only to `tolerance**_ROUGH_POWER`, since joining it solves it again.
_ROUGH_POWER = 0.4
#: A growing orbit gets at most this many steps of Newton's method each time that it is solved.
_ROUGH_STEPS = 8
#: In one round, the growing orbits together get about `_CONTINUED_SHARE * len(starts)`
#: continuations.
_CONTINUED_SHARE = 1 / 2
#: One growing orbit gets at most this many continuations in a round.
_MOST_CONTINUATIONS = 32
#: Orbits get continuations in proportion to their distance from the pool, which is capped at
#: `_FARTHEST_WEIGHT * pool.far` so that one far gap does not take them all. `pool.far` is the
#: distance beyond which a point counts as part of another piece of the set.
_FARTHEST_WEIGHT = 2
#: An orbit is continued from a point of the cloud about this far from its end, in inner
#: coordinates, so that its continuations differ.
_CONTINUATION_REACH = 0.2


def from_random_starts(search: Search, region: Region) -> Discoveries:
    """Seek fixed points, attractors, short cycles and edge states, with no need of a covering."""
    count = _start_count(search)
    point_count = search.scaled_for_cost(_RANDOM_POINTS)
    if search.f.dim > DENSE_DIMS:
        point_count //= _MANY_DIMS_DIVISOR
    yield from _from_points(search, scattered(search, point_count))
    yield from _random_cycles(search, count)

    bisections = max(count // _STARTS_PER_BISECTION, _FEWEST_BISECTIONS)
    starts, ends = scattered(search, 2 * bisections).chunk(2)
    if len(known := search.pool.points):
        starts[::2] = known[search.random.integers(len(known), len(starts[::2]))]
    yield from _edge_states(search, starts, ends)


def fixed_points_and_attractors(search: Search, region: Region) -> Discoveries:
    """Start from points all over the unexplored cloud, and from those of them that move least."""
    f, random, cloud = search.f, search.random, region.unexplored
    points = cloud.points[search.pool.vacant(cloud.points, _fixed_spacing(search) + cloud.slack)]
    if not len(points):
        return
    # The centres of cells are dyadic numbers, and a doubling map would take them all to 0.
    jitter = _CELL_JITTER * cloud.slack * random.signed_uniform(*points.shape)
    points = confine(points + jitter, f.periodic)
    motion = wrap(f(points) - points, f.periodic).norm(dim=1).nan_to_num(math.inf)
    count = _CLOUD_POINTS if f.dim <= DENSE_DIMS else _start_count(search)
    stillest = points[motion.argsort(stable=True)[:count]]
    yield from _from_points(search, torch.cat([random.some(points, count), stillest]))


def checked_fixed_points(search: Search, region: Region) -> Discoveries:
    """Add the fixed points that bisection, invariant faces and the sum of the indices lead to."""
    points, doubt, _ = search.resting
    if doubt:
        yield Missing(doubt)
    points = points[search.pool.novel(points, _fixed_spacing(search))]
    if len(points):
        yield from cycle_arcs.located_fixed_points(search, points)


def cycles_along_walks(search: Search, region: Region) -> Discoveries:
    """Close the near returns of random walks through the unexplored cloud into cycles.

    Walks backward lead to repellers, as walks forward lead to attractors. Saddles lie on the way.
    """
    cloud = region.unexplored
    starts = _spread_starts(search, cloud, _start_count(search))
    if not len(starts):
        return
    steps = _CYCLE_WALK * cloud.stride
    forward = cloud.walk(starts[::2], 0, steps, search.random)
    # A return is sought from the first point on, so this keeps the earlier half of a longer walk.
    backward = cloud.walk(starts, 2 * steps, 0, search.random)[:, : steps + 1]
    yield from cycle_arcs.near_returns(search, torch.cat([forward, backward]), shortest=2)


def stationary_along_walks(search: Search, region: Region) -> Discoveries:
    """Solve long walks through the unexplored cloud, to find repelling circles and tori."""
    cloud, count = region.unexplored, _start_count(search)
    walks_per_start = _STATIONARY_WALKS if count == _STARTS else _DEAR_STATIONARY_WALKS
    starts = _spread_starts(search, cloud, walks_per_start * count)
    if len(starts):
        yield from stationary_orbits.shadowed(search, cloud, starts, search.pool.resolution)


def connections(search: Search, region: Region) -> Discoveries:
    """Seek orbits from the pool back to the pool, by way of points that are far from it."""
    cloud, pool = region.whole, search.pool
    if not len(pool):
        return
    count = _connection_count(search) // cloud.stride + _EXTRA_CONNECTIONS
    starts = _spread_starts(search, cloud, count)
    if not len(starts):
        return
    orbits = _grown_in_gaps(search, cloud, starts)
    size, work_limit = _FIRST_JOINED, search.work + _JOINING_ATTEMPTS * search.attempt_budget
    while len(orbits) and search.work < work_limit:
        work_before = search.work
        yield from rejoined(search, orbits[:size], pool)
        orbits = orbits[size:]
        affordable = size * (work_limit - search.work) / (search.work - work_before)
        size = max(1, int(min(_JOINED_GROWTH * size, affordable)))


def cycles_by_time_reversal(search: Search, region: Region) -> Discoveries:
    """Seek a flow's repelling cycles, by running it backward from points all over the box."""
    return cycles_in_pasts(search, scattered(search, _start_count(search)))


def edges_around_sinks(search: Search, region: Region) -> Discoveries:
    """Bisect from known sinks toward random points, to find the edges of their basins.

    The edge of a small basin is too near its sink for a covering to set it apart.
    """
    graph, random = search.graph, search.random
    sites = graph.fixed_points()
    # Column 0 of `efolding` is the time in which nearby orbits part, and 0 means that none do.
    sinks = graph.at(sites[graph.efolding(sites)[:, 0] == 0])
    if len(sinks):
        count = search.scaled_for_cost(_SINK_BISECTIONS)
        starts = sinks[random.integers(len(sinks), count)]
        yield from _edge_states(search, starts, random.signed_uniform(count, search.f.dim))


def between_separate_attractors(search: Search, region: Region) -> Discoveries:
    """Seek the saddle that must lie between any two attractors that nothing known joins."""
    return between_attractors(search)


def steep_cycles_in_cells(search: Search, region: Region) -> Discoveries:
    """Seek a flow's strongly repelling cycles, in the cells that the pool does not explain."""
    cells = region.unexplored
    return cycles_in_cells(search, cells.points[_unexplained(search, cells)])


def holes_fed_by_cycles(search: Search, region: Region) -> Discoveries:
    """Run a flow backward from the pool's holes, toward cycles that repel in all directions."""
    return fed_by_cycles(search, _holes(search, region.whole))


def holes_fed_by_sources(search: Search, region: Region) -> Discoveries:
    """Run a flow backward from the pool's holes, toward equilibria that repel in all directions."""
    return fed_by_sources(search, _holes(search, region.whole))


def _start_count(search: Search) -> int:
    """Return the usual number of starts for one search, as far as this system can afford it."""
    dear = search.f.integrates or search.f.dim > DENSE_DIMS
    return search.scaled_for_cost(_DEAR_STARTS if dear else _STARTS)


def _connection_count(search: Search) -> int:
    """Return the starts for connections that this system can afford, at a stride of 1."""
    f = search.f
    if f.integrates or f.dim > COVERED_DIMS:
        return min(_DEAR_CONNECTIONS_PER_START * _start_count(search), _MOST_DEAR_CONNECTIONS)
    more = int(_CONNECTIONS_PER_POINT * search.n * _CONNECTIONS_PER_AXIS**f.dim)
    return min(_STARTS + more, _MOST_CONNECTIONS)


def _fixed_spacing(search: Search) -> float:
    """Return the distance from the pool at which a fixed point is new."""
    return _FIXED_POINT_SPACING * search.pool.resolution


def _unexplained(search: Search, cloud: Transitions) -> Tensor:
    """Return the indices of the cloud's points that no point of the pool is near."""
    radius = _UNEXPLAINED * search.pool.resolution + cloud.slack / 2
    return search.pool.vacant(cloud.points, radius)


def _holes(search: Search, cells: Transitions) -> Tensor:
    """Return `(m, d)` centres of some cells that are more than `pool.far` from the pool."""
    holes = cells.points[search.pool.vacant(cells.points, search.pool.far + cells.slack)]
    return search.random.some(holes, _STARTS)


def _spread_starts(search: Search, cloud: Transitions, most: int) -> Tensor:
    """Return at most so many indices of points of the cloud, far from the pool and each other.

    If there are only a few such points, each appears several times.
    """
    rows = search.random.some(_unexplained(search, cloud), _CANDIDATES_PER_START * most)
    radius = cloud.slack / 2 or _fixed_spacing(search)
    rows = rows[thin_to(cloud.points[rows], most, radius, search.neighbors)]
    return rows.repeat(min(_WALKS_PER_START, most // max(len(rows), 1)))


def _from_points(search: Search, points: Tensor) -> Discoveries:
    """Yield the fixed points near `(m, d)` points, their attractors, and the cycles on the way."""
    pool, random = search.pool, search.random
    yield from cycle_arcs.fixed_points(search, points, _fixed_spacing(search))
    steps = search.scaled_for_cost(_SIMULATED_STEPS)
    starts = random.some(points, _SIMULATIONS_PER_START * _start_count(search))
    paths = simulated(search.f, starts, steps)[0]
    ends = paths.tails[paths.counts > steps]
    for group in random.some(ends[pool.novel(ends)], _SETTLED_ENDS).split(_SETTLED_AT_ONCE):
        still_new = pool.vacant(group, stationary_orbits.known_distance(search))
        yield from stationary_orbits.settled(search, group[still_new])
    yield from _cycles_lingered_near(search, paths)


def _random_cycles(search: Search, count: int) -> Discoveries:
    """Yield the cycles that Newton's method reaches from so many short loops of random points."""
    length = _LONGEST_RANDOM_CYCLE + 1
    loops = scattered(search, length * count).view(count, length, -1)
    rows = torch.arange(count, device=loops.device)
    periods = _SHORTEST_RANDOM_CYCLE + rows % (length - _SHORTEST_RANDOM_CYCLE)
    loops[rows, periods] = loops[:, 0]
    yield from cycle_arcs.near_returns(search, loops, periods + 1)


def _edge_states(search: Search, starts: Tensor, ends: Tensor) -> Discoveries:
    """Yield the fixed points and cycles that part the outcomes along lines from starts to ends."""
    paths = edge_orbits(search, starts, ends, search.scaled_for_cost(_SIMULATED_STEPS))
    dropped_in_all = 2 * paths.counts // _EDGE_END_DIVISOR
    paths = paths.cut(paths.counts // _EDGE_END_DIVISOR, paths.counts - dropped_in_all)
    points = search.random.some(paths.values, _FIXED_STARTS_PER_EDGE * len(paths))
    yield from cycle_arcs.fixed_points(search, points, _fixed_spacing(search))
    copies = torch.arange(len(paths), device=ends.device).repeat(_CYCLE_STARTS_PER_EDGE)
    yield from _cycles_lingered_near(search, paths[copies])


def _cycles_lingered_near(search: Search, paths: Paths) -> Discoveries:
    """Yield the cycles that these true orbits stay near for a while.

    Each orbit is searched for a near return from a random time on, more often an early one.
    """
    paths = paths[paths.counts > _FEWEST_RETURN_POINTS]
    possible_times = paths.counts - _FEWEST_RETURN_POINTS + 1
    skipped = (search.random.signed_uniform(len(paths)).square() * possible_times).long()
    paths = paths.cut(skipped, paths.counts - skipped)
    paths = paths[search.pool.vacant(paths.heads)[: _start_count(search)]]
    if len(paths):
        orbits = paths.padded(search.scaled_for_cost(_RETURN_WINDOW))
        yield from cycle_arcs.near_returns(search, orbits, paths.counts)


def _grown_in_gaps(search: Search, cloud: Transitions, starts: Tensor) -> Tensor:
    """Return `(m, L, d)` nearly true orbits whose middles are in gaps, the farthest first.

    `starts` are indices of the cloud's points. Beside a tangency few continuations exist, and a
    long random walk would miss them. So short orbits grow by one transition at a time at each end,
    and those that stay in a gap are continued in many ways.
    """
    f, pool, random = search.f, search.pool, search.random
    newton = Newton(f.tolerance**_ROUGH_POWER, steps=_ROUGH_STEPS)
    half = _FIRST_HALF_ORBIT * cloud.stride
    walks = cloud.walk(starts, half, half, random)
    while True:
        paths, arrived, _ = newton.solve(f, Paths.of(walks))
        orbits, middle = paths.values.view(walks.shape)[arrived], walks.shape[1] // 2
        in_gaps = orbits[pool.vacant(orbits[:, middle], search.gap)]
        orbits = random.shuffled(in_gaps)
        orbits = orbits[pool.spaced(orbits[:, middle])]
        distances = pool.nearest(orbits[:, middle])[0]
        if 2 * middle >= _GROWN_ORBIT * cloud.stride or not len(orbits):
            return orbits[distances.argsort(descending=True, stable=True)]
        weights = distances.clamp(max=_FARTHEST_WEIGHT * pool.far)
        expected = _CONTINUED_SHARE * len(starts) * weights / weights.sum()
        expected = expected.clamp(max=_MOST_CONTINUATIONS)
        # Rounding at random keeps the expected number, even where that is below 1.
        copies = (expected + random.uniform(len(expected))).long()
        walks = cloud.prolonged(orbits.repeat_interleave(copies, 0), _CONTINUATION_REACH, random)
