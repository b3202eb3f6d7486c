"""A count of the work that a map has done, in steps of a small compiled map.

The search shares out its budget by this count and not by the clock, so that a seed fixes a run. The
ratios here were measured. They only share out effort, so an error of a factor 2 does not matter.
"""

from __future__ import annotations

from .engine_choice import Choice

#: One image under a map counts as at least this much work.
_LEAST_MAP_WORK = 0.5
#: One image under a time-T map counts as at least this much work, however small the field is.
_LEAST_INTEGRATION_WORK = 25
#: In many dimensions, each axis adds this work to an image.
_WORK_PER_AXIS = 0.75
#: An image with more work is costly. It takes several microseconds, so Python's overhead hardly
#: counts beside it.
_COSTLY = 200
#: The work of one turn of a loop in Python, however few points it carries.
_TORCH_LOOP = 2000
#: One attempt of an integration on tensors takes this much work.
_TORCH_ATTEMPT = 30_000
#: If an integration's attempts were not counted, an image is assumed to take this many.
_ASSUMED_ATTEMPTS = 3
#: A kernel takes as long for one trajectory as for this many.
_LANES = 6
#: A large flow is also judged by the work of a turn, shared among a batch of this many orbits.
_TYPICAL_BATCH = 100
#: The work of the longest simulation, which takes a fraction of a second.
_LONGEST = 2**23
#: The steps of a map's longest simulation stay within these bounds, whatever their work.
_LONGEST_MAP_STEPS = (2**13, 2**20)
#: The steps of an integration's longest simulation stay within these bounds, whatever their work.
_LONGEST_INTEGRATION_STEPS = (2**11, 2**15)
#: A Newton step without Jacobians costs this many images for each point.
_FRAME_STEP_IMAGES = 6
#: A Newton step without Jacobians also takes this much work for each coordinate of each point.
_FRAME_STEP_WORK_PER_AXIS = 3
#: With Jacobians it costs d + 1 images, d² / 2 for the linear algebra, and this overhead.
_DENSE_STEP_OVERHEAD = 3

#: The operations of a kernel that make one unit of work.
OPERATIONS_PER_STEP = 250
#: Orbits in more dimensions are solved without Jacobians.
DENSE_DIMS = 10


class Effort:
    """What a map's operations cost, and how much work has been done with it so far.

    A *turn* is one step of a batch of orbits that must wait for the step before it. It has a cost
    however few the orbits are. Callers add to the counters, and `work` sums them up.
    """

    def __init__(self, dim: int, integrates: bool, compiled: bool, choice: Choice) -> None:
        large = dim > DENSE_DIMS
        self._integrates = integrates
        #: The work of one image in a batch.
        self.step = choice.operations / OPERATIONS_PER_STEP
        if large:
            self.step += _WORK_PER_AXIS * dim
        self.step = max(self.step, _LEAST_INTEGRATION_WORK if integrates else _LEAST_MAP_WORK)
        #: The work of one turn.
        self.turn = _LANES * self.step
        if not compiled:
            attempts = choice.turns or _ASSUMED_ATTEMPTS
            self.turn = _TORCH_ATTEMPT * attempts if integrates else _TORCH_LOOP
        least, most = _LONGEST_INTEGRATION_STEPS if integrates else _LONGEST_MAP_STEPS
        #: The number of steps of the longest simulation.
        self.longest = min(max(int(_LONGEST / self.turn), least), most)
        #: The work for one point of an orbit, in one step of Newton's method.
        self.newton_step = (
            _FRAME_STEP_IMAGES * self.step + _FRAME_STEP_WORK_PER_AXIS * dim
            if large
            else (dim + 1) * self.step + _DENSE_STEP_OVERHEAD + dim**2 / 2
        )
        image_work = self.step
        if large and integrates:
            image_work = max(image_work, self.turn / _TYPICAL_BATCH)
        #: The share of the usual number of starts that the map can afford.
        self.start_share = min(1.0, (_COSTLY / image_work) ** 0.5)
        #: Whether the map cannot afford them all.
        self.costly = self.start_share < 1
        #: The number of points carried one step, tangents included, and the number of turns.
        self.evaluations = self.turns = 0
        #: The work of linear algebra, and the operations that the engines have counted.
        self.solving = self.operations = 0.0

    def multiply(self, calls: int) -> None:
        """Count each image as this many, for a map that hides so many calls of others."""
        self.step, self.turn = calls * self.step, calls * self.turn
        self.newton_step *= calls
        self.start_share /= calls**0.5

    @property
    def work(self) -> float:
        """All the work so far: images, turns and linear algebra."""
        images = self.evaluations * self.step
        # A short segment costs less and a stiff one more, so a costly flow counts its operations.
        if self._integrates and self.costly:
            images = self.operations / OPERATIONS_PER_STEP
        return images + self.turns * self.turn + self.solving
