"""The search for equilibria, and for a map's cycles, over the whole box and the whole interval.

Newton's method runs from many starts at once, on all the points of a cycle together. A third of the
starts keep a random value of the parameter. A third keep a value at an end of the interval, which
most branches reach. For the rest the parameter is an unknown too, and each step is the shortest
that solves the equations. Those slide to the nearest branch, and so find an isola that no fixed
value would hit.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...base.cube import confine, wrap
from ...base.randomness import Random
from ...search.outline import scattered_starts
from .network import Network

#: The starts of the first round have about this many coordinates.
_FIRST_COORDINATES = 1024
#: The first round has at least this many starts, so that each kind of start is among them.
_FEWEST_STARTS = 24
#: The number of starts grows by this factor in each round.
_GROWTH = 3
#: The search ends after this many rounds in a row without a new branch.
_QUIET_ROUNDS = 2
#: No round is begun after this much work, which takes about ten seconds.
_MOST_WORK = 4e8
#: Solving one m × m system counts as m² / 2 and m³ over this, in units of work.
_PRODUCTS_PER_WORK = 300
#: The most entries of matrices in one batch, which bounds its memory.
_BATCH_ENTRIES = 2**21
#: The steps of Newton's method that a start gets.
_STEPS = 24
#: A start is given up if its defect has not reached a new low within this many steps.
_PATIENCE = 5
#: This is subtracted from the diagonal of a scaled Jacobian, so that no step is infinite.
_RIDGE = 1e-12
#: A value at an end of the interval lies up to this far inside it. At the very end a model is often
#: degenerate.
_END_MARGIN = 1e-3
#: If each value costs a system of its own, the starts of a round share this many values.
_SHARED_VALUES = 6
#: One start in this many is pushed outward, and onto a face if it leaves the box.
_FACE_EVERY = 4
#: A guess that follows the map first takes up to this many steps, toward where orbits linger.
_MOST_SETTLING_STEPS = 4
#: From a set that simulation has found, this many orbits are run for each that is kept as a guess.
_ORBITS_PER_RETURN = 16


class PointSearch:
    """Feeds the network with a flow's equilibria, or with a map's cycles of one `period`.

    `simulated` are `(m, d + 1)` points that simulation has settled on. There may be none.
    """

    def __init__(self, network: Network, random: Random, period: int, simulated: Tensor) -> None:
        self._network, self._family, self._random = network, network.family, random
        self._period, self._simulated = period, simulated
        self._work = 0.0
        #: Whether the last round found nothing new.
        self.complete = False

    def steps(self) -> Iterator[None]:
        """Run rounds of more and more starts, and follow what they find."""
        network, size = self._network, self._period * self._family.dim
        count = max(int(_FIRST_COORDINATES * self._start_share) // size, _FEWEST_STARTS)
        quiet_rounds = 0
        while quiet_rounds < _QUIET_ROUNDS and self._work < _MOST_WORK and not network.is_full:
            before = len(network.known.curves)
            for part in torch.arange(count, device="cpu").split(_BATCH_ENTRIES // size**2 + 1):
                yield from self.admit(*self._starts(len(part)))
            quiet_rounds = 0 if len(network.known.curves) > before else quiet_rounds + 1
            count *= _GROWTH
        self.complete = quiet_rounds > 0

    @property
    def _start_share(self) -> float:
        """The share of the usual number of starts that the system's cost allows."""
        return 1.0 if self._family.is_flow else self._family.coarse.effort.start_share

    def admit(self, guesses: Tensor, free: Tensor | None = None) -> Iterator[None]:
        """Solve `(B, period, d + 1)` guesses, and hand the network those on no known branch.

        The parameter may change for the guesses that the `(B,)` flags `free` mark.
        """
        network, equations = self._network, self._network.points
        if free is None:
            free = guesses.new_zeros(len(guesses), dtype=torch.bool)
        found = self._solved(guesses, free)
        excluded = self._family.excludes(found.flatten(0, 1)).view(found.shape[:2]).any(1)
        found = found[~excluded & ~self._repeats(found)]
        nodes, values = found[..., :-1].numpy(), found[:, 0, -1].numpy()
        signatures = equations.signatures(nodes, values)
        rows, tested_with = np.arange(len(found)), -1
        while len(rows) and not network.is_full:
            if tested_with < len(network.known.curves):
                tested_with = len(network.known.curves)
                rows = rows[~network.known.are_near(equations, self._period, signatures[rows])]
                continue
            yield from network.admit(equations, np.append(nodes[rows[0]], values[rows[0]]))
            # Many starts reach the same orbit, and those with the same value need no second look.
            rows = rows[np.abs(signatures[rows] - signatures[rows[0]]).max(1) > self._arrival]
            if network.has_continuum(equations):
                rows = rows[: len(rows) // 2]  # There is no end of such orbits.
        yield

    @property
    def _arrival(self) -> float:
        """A start has arrived once its step and its defect are below this."""
        return self._network.points.tolerance**0.5

    def _repeats(self, orbits: Tensor) -> Tensor:
        """`(B,)`: which of the orbits have a shorter period, and so belong to another search."""
        repeats = orbits.new_zeros(len(orbits), dtype=torch.bool)
        for shift in range(1, self._period // 2 + 1):
            if self._period % shift == 0:
                apart = wrap(orbits - orbits.roll(shift, 1), self._family.periodic)
                repeats |= apart.abs().amax((1, 2)) < self._arrival
        return repeats

    def _starts(self, count: int) -> tuple[Tensor, Tensor]:
        """`(count, period, d + 1)` guesses, and `(count,)` flags for those with a free value."""
        family, random, period = self._family, self._random, self._period
        known = [
            np.append(curve.equations.nodes(point.unknowns)[0], point.value)
            for curve in self._network.known.curves
            for point in (curve.forward.points[0], curve.forward.points[-1])
        ]
        amid = torch.from_numpy(np.array(known).reshape(-1, family.dim + 1))
        points = scattered_starts(family.units, random, amid, count * period)
        points[::_FACE_EVERY] = (2 * points[::_FACE_EVERY]).clamp(-1, 1)
        orbits = points.view(count, period, -1)
        values, free = start_values(count, random, family.members.batched)
        orbits[..., -1] = values[:, None]
        if not family.is_flow:
            # Independent points reach the most unstable cycles, and true orbits the others. So
            # half the guesses are orbits, and half of those lie on the simulated sets.
            orbits[1::2] = self._orbits_from(orbits[1::2, 0], _MOST_SETTLING_STEPS)
            if len(self._simulated) and family.members.batched:
                orbits[3::4] = self._closest_returns(len(orbits[3::4]))
        return orbits, free

    def _orbits_from(self, starts: Tensor, most_settling_steps: int) -> Tensor:
        """`(n, period, d + 1)` orbits, each after a few first steps. They are kept in the cube."""
        f, points = self._family.coarse, [starts]
        for _ in range(most_settling_steps + self._period - 1):
            images = confine(f(points[-1]), f.periodic)
            images[:, -1] = starts[:, -1]
            points.append(images.where(images.isfinite(), points[-1]))
        first = self._random.integers(most_settling_steps + 1, len(starts), 1)
        times = first + torch.arange(self._period, device="cpu")
        return torch.stack(points, 1)[torch.arange(len(starts), device="cpu")[:, None], times]

    def _closest_returns(self, count: int) -> Tensor:
        """`(count, period, d + 1)` orbits on the simulated sets that nearly close."""
        f = self._family.coarse
        picks = 1 if f.integrates else _ORBITS_PER_RETURN
        starts = self._simulated[self._random.integers(len(self._simulated), count * picks)]
        orbits = self._orbits_from(starts, 0)
        misses = wrap(f(orbits[:, -1]) - orbits[:, 0], f.periodic).norm(dim=1)
        # An orbit of a shorter period closes exactly, and is of no use.
        misses = misses.masked_fill(self._repeats(orbits), torch.inf)
        return orbits[misses.argsort(stable=True)[:count]]

    def _solved(self, orbits: Tensor, free: Tensor) -> Tensor:
        """The `(B, period, d + 1)` true orbits that Newton's method reaches from these guesses."""
        found = [orbits[:0]]
        lowest = orbits.new_full((len(orbits),), torch.inf)
        waited = torch.zeros_like(lowest)
        for _ in range(_STEPS):
            if not len(orbits):
                break
            changes, defects = self._newton_step(orbits, free)
            lengths = changes.abs().amax((1, 2))
            # No step is longer than half the cube's side.
            orbits = confine(orbits - changes / lengths.clamp(min=1)[:, None, None], self._periodic)
            arrived = (lengths < self._arrival) & (defects < self._arrival)
            found.append(orbits[arrived])
            waited = (waited + 1).where(defects >= lowest, 0.0)
            going = ~arrived & (waited < _PATIENCE) & lengths.isfinite()
            lowest = lowest.minimum(defects)
            orbits, free, lowest, waited = (each[going] for each in (orbits, free, lowest, waited))
        return torch.cat(found)

    @property
    def _periodic(self) -> tuple[int, ...]:
        return self._family.periodic

    def _newton_step(self, orbits: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """The steps to subtract from the orbits, and the `(B,)` scaled defects before them."""
        matrices, sides = self._linear_systems(orbits)
        scales = matrices.abs().amax(2, keepdim=True).clamp_(min=torch.finfo(torch.float64).tiny)
        matrices, sides = matrices.div_(scales), sides / scales
        matrices.diagonal(dim1=1, dim2=2).sub_(_RIDGE)
        fixed, slopes = torch.linalg.solve_ex(matrices, sides)[0].unbind(2)
        # Of all the steps that solve the equations, a free parameter takes the shortest.
        shifts = (fixed * slopes).sum(1) / (slopes.square().sum(1) + self._period)
        shifts = shifts.where(free, 0.0)[:, None]
        changes = torch.empty_like(orbits)
        changes[..., :-1] = (fixed - shifts * slopes).view(len(orbits), self._period, -1)
        changes[..., -1] = shifts
        size, family = matrices.shape[1], self._family
        evaluation = 0 if family.is_flow else self._period * family.coarse.effort.newton_step
        self._work += len(orbits) * (evaluation + size**2 / 2 + size**3 / _PRODUCTS_PER_WORK)
        return changes, sides[..., 0].abs().amax(1)

    def _linear_systems(self, orbits: Tensor) -> tuple[Tensor, Tensor]:
        """The `(B, m, m)` Jacobians, and `(B, m, 2)`: the defects and their slopes by the value."""
        family, (count, period, _) = self._family, orbits.shape
        if family.is_flow:
            velocities, jacobians = family.linearized_field(orbits[:, 0])
            return jacobians[..., :-1].clone(), torch.stack([velocities, jacobians[..., -1]], 2)
        images, jacobians = family.linearized_map(orbits.flatten(0, 1))
        defects = wrap(
            images.view(count, period, -1) - orbits.roll(-1, 1)[..., :-1], self._periodic
        )
        jacobians = jacobians.reshape(count, period, family.dim, family.dim + 1)
        matrices = orbits.new_zeros(count, period, family.dim, period, family.dim)
        matrices.diagonal(dim1=1, dim2=3).copy_(jacobians[..., :-1].permute(0, 2, 3, 1))
        matrices = matrices.view(count, period * family.dim, -1)
        rows = torch.arange(matrices.shape[1], device="cpu")
        matrices[:, rows, rows.roll(-family.dim)] -= 1
        return matrices, torch.stack([defects.flatten(1), jacobians[..., -1].flatten(1)], 2)


def start_values(count: int, random: Random, batched: bool) -> tuple[Tensor, Tensor]:
    """`(count,)` values of the parameter for starts, and flags for those that may change.

    Unless the family is `batched`, there are only a few different values, and none may change.
    """
    distinct = count if batched else _SHARED_VALUES
    values, kinds = random.signed_uniform(distinct), torch.arange(distinct, device="cpu") % 3
    # The three kinds take turns: at an end of the interval, at a random value, and free.
    ends = torch.ones_like(values[::3])
    ends[::2] = -1
    values[::3] = ends * (1 - _END_MARGIN * random.uniform(1))
    chosen = random.order(count) % distinct
    return values[chosen], (kinds[chosen] == 2) & batched
