"""The constants that several files share for one and the same purpose, each with its reason.

Every other tuning number stands beside its use. Do not borrow one of these for its value alone.

The search for an invariant set keeps a *pool* of points of the set, no two of which are closer
than its *resolution*, and refines it step by step. Distances are in inner coordinates, in which
the box is [-1, 1]^d. A *step* is one application of the map. A *jump* is the tiny defect that is
allowed where two stored pieces of orbit are joined.
"""

# Distances, and the size of the pool.

#: The resolution with which a search begins. An attractor then has a few hundred points, which
#: show its shape.
FIRST_RESOLUTION = 0.05
#: The number of those points. A pool of this size counts as a first picture of the set.
OUTLINE_POINTS = round(FIRST_RESOLUTION**-2)
#: The factor by which a pool may grow from one resolution to the next. More would leave holes
#: unseen.
POOL_GROWTH = 5.0
#: The distance from the pool, in resolutions, at which a point of the set shows a hole. Any
#: packing leaves smaller gaps by itself.
GAP = 1.4
#: How far apart, in resolutions, the clusters of a strongly contracting Cantor set may be.
DISTANT = 100
#: If the points of a pool are still far apart at this resolution, the set counts as finite.
FINITE_BELOW = 2e-7

# Lengths of orbits, in steps.

#: The least and the most steps each way of the orbit that backs a returned point, when the user
#: leaves the choice to us. A longer orbit costs more and adds no accuracy.
HORIZONS = (12, 32)
#: The steps in which a jump grows to the size of the box, at multipliers above about 3/2. An orbit
#: of this length shows what becomes of a point, unless the dynamics is slow.
SHORT_ORBIT = 64
#: The longest time in which nearby orbits may part by a factor e. One orbit is then 10^5 points
#: long, so a slower direction counts as neutral.
SLOWEST_EFOLDING = 4096

# Work and memory. Work is counted in steps of a small compiled map.

#: The work that stands for Python's own overhead in one batch of orbits.
CALL_WORK = 2e5
#: The points of orbits that one batch may hold, which bounds its memory.
BATCH_POINTS = 2**20
#: The points of orbits to make room for, for each point of the answer. Most runs store fewer.
STORED_PER_POINT = 100

# Box coverings.

#: The highest dimension in which a covering is made. Past it, an affordable covering is too coarse
#: to say anything.
COVERED_DIMS = 4
#: The cells that one level of a covering can always afford. For a flow they take about a tenth of
#: a second.
COVERING_CELLS = 30_000
#: The edges that a covering's graph may have for each affordable cell. It bounds the memory that a
#: strongly stretching map can take.
EDGES_PER_CELL = 200
