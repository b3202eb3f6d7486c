"""The search for a flow's closed orbits that no Hopf point leads to, over the whole interval.

It is the method of close returns. Orbits start on the sets that simulation has found, on known
cycles, and all over the box. They are cut where they nearly come back, and closed by Newton's
method. That runs on the extended system, so a guess can slide in the parameter to a nearby isola.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...base.cube import confine, in_cube
from ...base.randomness import Random
from ...orbits.newton import Newton
from ...orbits.paths import lifetimes, simulated
from ...recurrent.continuation.shooting_equations import FEWEST_SEGMENTS
from ...recurrent.cycles import Cycles
from ...recurrent.guesses import section_returns
from ...search.outline import scattered_starts
from .network import Network
from .point_search import start_values

#: The orbits of the first round, for a flow that is cheap to integrate.
_FIRST_ORBITS = 512
#: The number of orbits grows by this factor in each round.
_GROWTH = 2
#: The search ends after this many rounds in a row without a new branch.
_QUIET_ROUNDS = 2
#: No round is begun after this much work, which takes about ten seconds.
_MOST_WORK = 5e8
#: The most coordinates in the orbits of one round, which bounds its memory.
_MOST_COORDINATES = 2**23
#: A random start first runs for up to this many steps, so that its orbit is past a transient.
_MOST_SETTLING_STEPS = 256
#: For so many orbits, one more runs backward in time, where a repelling cycle attracts.
_ORBITS_PER_BACKWARD = 4
#: It first takes this many steps toward such a cycle.
_BACKWARD_SETTLING_STEPS = 32
#: For so many orbits, one guess is closed. That costs far more than a simulation.
_ORBITS_PER_GUESS = 4
#: Of guesses that are alike only the best is closed. Their values share one of so many bins.
_VALUE_BINS = 24
#: Their periods also agree to about this share.
_ALIKE_PERIODS = 0.01
#: Guesses are closed to this defect, which is near enough for a signature.
_CLOSED = 1e-7
#: A found cycle is a shorter one, run through again, if it repeats itself to within this.
_REPEATS = _CLOSED**0.5


class OrbitSearch:
    """Feeds the network with closed orbits, whose periods are up to `longest` steps.

    `simulated` are `(m, d + 1)` points that simulation has settled on. There may be none.
    """

    def __init__(self, network: Network, random: Random, longest: float, simulated: Tensor) -> None:
        self._network, self._family, self._random = network, network.family, random
        self._longest, self._simulated = longest, simulated
        #: The work of guessing and closing so far. That of following branches does not count.
        self._work = 0.0
        #: Whether the last round found nothing new.
        self.complete = False

    def steps(self) -> Iterator[None]:
        """Run rounds of more and more guesses, and follow what they find."""
        network, f = self._network, self._family.coarse
        count, quiet_rounds = math.ceil(_FIRST_ORBITS * f.effort.start_share), 0
        most = _MOST_COORDINATES // (math.ceil(self._longest) * f.dim) + 1
        while quiet_rounds < _QUIET_ROUNDS and self._work < _MOST_WORK and not network.is_full:
            before, earlier_work = len(network.known.curves), f.effort.work
            guesses = self._guesses(min(count, most))
            self._work += f.effort.work - earlier_work
            yield from self._admit(self._closed(guesses))
            quiet_rounds = 0 if len(network.known.curves) > before else quiet_rounds + 1
            count *= _GROWTH
        self.complete = quiet_rounds > 0

    def _admit(self, found: Cycles) -> Iterator[None]:
        """Hand the network the extended system's cycles, the shortest first."""
        for row in found.periods.argsort(stable=True):
            f, period = self._family.fine, float(found.periods[row])
            count = max(FEWEST_SEGMENTS, math.ceil(period))
            times = torch.arange(count, dtype=torch.float64, device="cpu") * period / count
            nodes = confine(found.at(f, row.expand(count), times), f.periodic).numpy()
            yield from admit_cycle(self._network, nodes[:, :-1], period, float(nodes[0, -1]))
        yield

    def _guesses(self, count: int) -> Cycles:
        """The best near returns of so many orbits, without many that are alike."""
        f = self._family.coarse
        steps = math.ceil(self._longest) + 2
        paths = simulated(f, self._starts(count), steps)[0]
        orbits = paths[paths.counts > 2].padded(steps + 1)
        orbits = orbits.where(in_cube(orbits)[..., None], orbits[:, :1])
        orbits = torch.cat([orbits, self._backward_orbits(count // _ORBITS_PER_BACKWARD, steps)])
        guesses, misses = section_returns(f, orbits, self._longest)
        guesses = guesses[misses.argsort(stable=True)]
        guesses = guesses[_first_of_each_kind(guesses)]
        # The order is partly random, because the best guesses are all on the stable cycles.
        ranks = torch.arange(1, len(guesses) + 1, device="cpu") * self._random.uniform(len(guesses))
        return guesses[ranks.argsort(stable=True)[: count // _ORBITS_PER_GUESS + 1]]

    def _scattered(self, count: int) -> Tensor:
        """`(count, d + 1)` random points, all over the box and the interval."""
        starts = scattered_starts(self._family.coarse.units, self._random, self._simulated, count)
        starts[:, -1] = start_values(count, self._random, self._family.members.batched)[0]
        return starts

    def _starts(self, count: int) -> Tensor:
        """At most `count` points: half after a random transient, and half on the simulated sets."""
        f, random = self._family.coarse, self._random
        starts = self._scattered(count)
        steps = (_MOST_SETTLING_STEPS ** random.uniform(count)).long()
        if len(self._simulated):
            rows = random.integers(len(self._simulated), count // 2)
            starts[: len(rows)], steps[: len(rows)] = self._simulated[rows], 1
        ends, stayed, _ = lifetimes(f, starts, steps)
        ends[:, -1] = starts[:, -1]
        return ends[(stayed == steps) & in_cube(ends)]

    def _backward_orbits(self, count: int, steps: int) -> Tensor:
        """`(m, steps + 1, d + 1)` orbits on repellers, found by running `count` starts backward."""
        f, starts = self._family.coarse, self._scattered(count)
        history = [starts]
        for _ in range(_BACKWARD_SETTLING_STEPS + steps):
            earlier = f.earlier(history[-1])
            history = [*history[-steps:], earlier]
            if not (stays := in_cube(earlier)).all():
                history = [points[stays] for points in history]
            if not stays.any():
                return starts.new_zeros(0, steps + 1, f.dim)
        return torch.stack(history[::-1], 1)

    def _closed(self, guesses: Cycles) -> Cycles:
        """The true cycles that the guesses lead to, without many that are alike."""
        if not len(guesses):
            return guesses
        f = self._family.fine
        earlier_work = f.effort.work
        newton = Newton(max(_CLOSED, f.jump), closed=True, free_duration=True)
        solved = newton.solve(f, guesses.paths, last_durations=guesses.last_durations)
        found = Cycles(solved.paths, solved.durations)[solved.arrived]
        found = found[found.moving(f)]
        self._work += f.effort.work - earlier_work
        return found[_first_of_each_kind(found)]


def admit_cycle(network: Network, nodes: np.ndarray, period: float, value: float) -> Iterator[None]:
    """Hand the network a cycle unless it is near a known branch. Its nodes are even in time."""
    equations = network.cycles
    unknowns = equations.unknowns(nodes, np.full(len(nodes), period / len(nodes)), value)
    shorter = equations.shortened(unknowns, _REPEATS)
    unknowns = unknowns if shorter is None else shorter
    signature = equations.shape(unknowns).signature
    if not np.isfinite(signature).all() or network.has_continuum(equations):
        return
    if not network.known.are_near(equations, period, signature[None])[0]:
        yield from network.admit(equations, unknowns)


def _first_of_each_kind(cycles: Cycles) -> Tensor:
    """The ascending indices of the first cycle among each group of those that are alike."""
    bins = [cycles.heads[:, -1] * _VALUE_BINS / 2, cycles.periods.log() / _ALIKE_PERIODS]
    first = np.unique(torch.stack(bins, 1).floor().numpy(), axis=0, return_index=True)[1]
    return torch.from_numpy(np.sort(first))
