"""Every number of the search that was chosen and not derived."""

#: What stands for "a few": tries around a gap, twins of an orbit, probes in a row. With eight,
#: a one-in-two chance is rarely missed.
FEW = 8

# Scales, in inner units or in resolutions.
#: The coarsest resolution. An attractor then has a few hundred points, which show its shape.
FIRST_RESOLUTION = 0.05
OUTLINE_POINTS = round(FIRST_RESOLUTION**-2)  # those points
POOL_GROWTH = 5.0  # of the pool from one resolution to the next: more would leave holes unseen
GAP = 1.4  # resolutions. A packing has smaller gaps by itself, so only a larger shows a hole
DISTANT = 100  # resolutions: the clusters of a strongly contracting dust are this far apart
FINITE_BELOW = 2e-7  # a pool whose points are still far apart at this resolution is finite

# Lengths of orbits, in steps.
HORIZONS = (12, 32)  # of an automatic witness. A longer one costs more and adds no accuracy
SHORT_ORBIT = 64  # enough for a jump to grow to the box's size, at multipliers above about 3/2
SLOWEST_EFOLDING = (
    4096  # e-folding time. One orbit is then 10^5 points long, so slower counts as neutral
)

# Effort, in steps of a small compiled map.
CALL_WORK = 2e5  # Python's own overhead for one batch of a proposer
SWEEP = 150  # the preview of a map, which is what trying one parent costs
SHARE = 1 / 8  # of all work so far: the most that one bet may take, so no weak piece holds it up
REWARD = 10  # times the mean work for a point: what filling a gap is worth
BATCH_POINTS = 2**20  # points of orbits in one batch, which bounds its memory
STORED_PER_POINT = 100  # points of orbits for each point of the answer: most runs keep fewer

# Scouting.
SEEDER_STARTS = 256  # of each kind. A basin of one hundredth of the outline is then rarely missed
COVERING_CELLS = (
    30_000  # at one level of a covering, at least: about a tenth of a second for a flow
)
COVERED_DIMS = 4  # past this an affordable covering is too coarse to say anything
OVERSHOOT = 200  # cells by which a covering may be too large, beside a tangency or a slow passage
