"""True orbits between a manifold's points and its anchor.

All are kept with the anchor last, so those of an unstable manifold run against time.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...base.cube import confine, wrap
from ...evaluation.inner_map import InnerMap
from ...kernels.scan import Spans
from ...orbits.newton import Newton
from ...orbits.paths import Paths
from ...search.scales import FEW, SLOWEST_EFOLDING
from .anchor import Anchor

_KICK = 1e-5  # small enough to be linear, and far above the defects of a true orbit


class Approaches:
    def __init__(self, f: InnerMap, anchor: Anchor, sign: int, longest: int) -> None:
        self._f, self._anchor, self._sign, self.longest = f, anchor, sign, longest
        self._tolerance = max(f.tolerance, f.accuracy * f.effort.costly)
        #: Whether points were left out because their orbits are too long.
        self.truncated = False
        #: The steps on the anchor that a guess gets at first, and those that give a tangent.
        self._tail, self._lead = anchor.dwell + FEW // 2, 4 * FEW

    def solved(self, paths: Paths) -> tuple[Paths, Tensor]:
        """The heads move as little as they can, and the other ends are free."""
        return self._by(Newton(self._tolerance, insist=True), paths)

    def prolonged(self, paths: Paths, steps: int) -> Paths:
        if not len(paths):
            return paths
        return paths.then(Paths.of(self._anchor.onward(paths.tails, steps)))

    def arriving(self, guesses: Paths) -> Paths:
        """The true orbits near the guesses that reach the anchor, each cut where it has arrived."""
        anchor, steps, done = self._anchor, self._tail, [guesses[guesses.counts < 0]]
        while len(guesses):
            paths, true = self.solved(self.prolonged(guesses, steps))
            paths = paths[true]
            needed = paths.last_time(anchor.far(paths.values)) + 1 + anchor.dwell
            arrived = needed <= paths.counts
            done.append(paths.cut(0, needed[arrived], arrived))
            self.truncated |= anchor.exact and bool((paths.counts[~arrived] >= self.longest).any())
            guesses = paths[~arrived & (paths.counts < self.longest)]
            if not anchor.exact and steps > 2 * self._tail:
                break
            steps *= 2
        return done[0].beside(*done[1:])

    def settled(self, paths: Paths) -> tuple[Paths, Tensor]:
        """Orbits with ever longer stays on the anchor, until their heads rest; the last moves."""
        f, moves = self._f, paths.values.new_full((len(paths),), math.inf)
        rows, steps = torch.arange(len(paths), device="cpu"), max(self._anchor.dwell, FEW)
        done, order = [], []
        while len(rows):
            longer, true = self.solved(self.prolonged(paths, steps))
            moves[rows[true]] = wrap(longer.heads - paths.heads, f.periodic).norm(dim=1)[true]
            going = true & (moves[rows] > 10 * f.jump) & (steps < SLOWEST_EFOLDING // FEW)
            done += [paths[~true], longer[true & ~going]]
            order += [rows[~true], rows[true & ~going]]
            rows, paths, steps = rows[going], longer[going], 2 * steps
        return done[0].beside(*done[1:])[torch.cat(order).argsort()], moves

    def of_one_length(self, paths: Paths, length: int) -> tuple[Paths, Tensor]:
        """The orbits with a longer stay on the anchor, and which have got so far.

        On a cloud they grow a little at a time, and step back from a dead end.
        """
        found, counts = Paths.of(paths.padded(length)), paths.counts.clone()
        steps = length if self._anchor.exact else FEW
        for _ in range(FEW * (length // steps + 1)):
            if not len(rows := (counts < length).nonzero()[:, 0]):
                break
            guesses = self.prolonged(found.cut(0, counts[rows], rows), steps)
            solved, true = self.solved(guesses.cut(0, guesses.counts.clamp(max=length)))
            found.put(rows[true], Paths.of(solved[true].padded(length)))
            shorter = (counts[rows] - FEW).maximum(paths.counts[rows] - self._anchor.dwell // 2)
            counts[rows] = solved.counts.where(true, shorter.clamp(min=1))
        return found, counts == length

    def tangents(self, paths: Paths, ways: Tensor) -> Tensor:
        """How each orbit changes when its head moves along the manifold, toward its way."""
        outer = paths.cut(0, paths.counts.clamp(max=self._lead))
        changes = torch.zeros_like(paths.values)
        changes[Spans(paths.first, outer.counts).rows()] = self._tangents(outer, ways)
        return changes

    def fit_lead(self, paths: Paths, ways: Tensor) -> None:
        """Find on these how much of an orbit it takes to tell the manifold's directions."""
        whole, self._lead = self._tangents(paths, ways)[paths.first], FEW
        while self._lead < paths.counts.max():
            errors = (self.tangents(paths, ways)[paths.first] - whole).norm(dim=1)
            if (errors / whole.norm(dim=1)).nanquantile(0.9) < 1 / FEW:
                return
            self._lead *= 2

    def _tangents(self, paths: Paths, ways: Tensor) -> Tensor:
        f, kicked = self._f, Paths(paths.values.clone(), paths.counts)
        size = max(_KICK, 300 * self._tolerance)
        kicked.values[paths.first] = confine(paths.heads + size * ways, f.periodic)
        newton = Newton(f.noise, steps=1, damped=False, unchecked=True)
        return wrap(self._by(newton, kicked)[0].values - paths.values, f.periodic) / size

    def _by(self, newton: Newton, paths: Paths) -> tuple[Paths, Tensor]:
        # A held head would keep its offset along a neutral direction for ever.
        times = None if self._anchor.neutral else (paths.counts - 1) * (self._sign < 0)
        found = newton.solve(self._f, self.in_time(paths), times)
        return self.in_time(found.paths), found.arrived

    def in_time(self, paths: Paths) -> Paths:
        return paths if self._sign > 0 else paths.reversed()
