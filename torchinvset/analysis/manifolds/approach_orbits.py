"""True orbits between a manifold's points and its anchor, found by Newton's method.

A guess is extended by a walk on the anchor, and the whole pseudo-orbit is then made true. The
longer the orbit stays at the anchor, the more exactly its other end lies on the manifold.

Every orbit is kept with the manifold's point first, as its *head*, and with the anchor last. So
the orbits of an unstable manifold run against time, and are reversed for Newton's method.

The pull toward a constraint's level makes orbits from other levels tend to the anchor too. So the
heads on a stable manifold are put back on the level, in turn with Newton's method.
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
from .anchor import Anchor

# Reaching the anchor.
#: A guess is first extended by this many steps more than it must dwell at the anchor, which gives
#: it time to get near.
_SPARE_STEPS = 4
#: On a cloud, a guess is given up after an extension of more than this many times the first.
_CLOUD_EXTENSION_FACTOR = 2

# Settling a head.
#: The first extension when a head is settled has at least this many steps. Each next one doubles.
_FIRST_SETTLING_STEPS = 8
#: An extension of this many steps is the last, which bounds the cost at a very slow anchor.
_LAST_SETTLING_STEPS = 512
#: A head has settled when an extension moves it by no more than this many jumps.
_SETTLED_JUMPS = 10
#: The most rounds in which a head is put on a constraint's level and its orbit is solved again.
#: Each gains about a digit.
_LEVEL_ROUNDS = 12

# Bringing orbits to one length.
#: On a cloud, orbits grow by this many steps at a time. A longer walk meets more dead ends.
_CLOUD_GROWTH_STEPS = 8
#: An orbit that has met a dead end is cut back by this many steps.
_BACKTRACK_STEPS = 8
#: The attempts that are allowed for each extension that an orbit needs.
_ATTEMPTS_PER_EXTENSION = 8

# Tangent vectors.
#: The perturbation of a head that gives a tangent vector. It is small enough to be linear.
_PERTURBATION = 1e-5
#: It is also at least this many tolerances, so that it is far above the defects of a true orbit.
_PERTURBATION_TOLERANCES = 300
#: A tangent is computed from this many points of an orbit, until that number has been fitted.
_DEFAULT_TANGENT_POINTS = 32
#: The fit begins at this number of points, and doubles it.
_FEWEST_TANGENT_POINTS = 8
#: The fit ends when this share of the tangents have a relative error below `_TANGENT_ERROR`.
_GOOD_TANGENT_SHARE = 0.9
#: A tangent may have this relative error, since it only makes a guess, which Newton's method
#: corrects.
_TANGENT_ERROR = 1 / 8


class ApproachOrbits:
    """Solves for orbits that reach the `anchor` with at most `longest` points.

    `sign` is 1 for a stable manifold and −1 for an unstable one.
    """

    def __init__(self, f: InnerMap, anchor: Anchor, sign: int, longest: int) -> None:
        self._f, self._anchor, self._sign, self.longest = f, anchor, sign, longest
        # A costly map is solved only as exactly as its images are known.
        self._tolerance = max(f.tolerance, f.accuracy) if f.effort.costly else f.tolerance
        #: The level that heads are held on. Those of an unstable manifold keep to it anyway.
        self._level = f.level if sign > 0 else None
        #: Whether points were left out because their orbits are too long.
        self.truncated = False
        #: The points at the head of an orbit that are used to compute a tangent.
        self._tangent_points = _DEFAULT_TANGENT_POINTS

    def extended(self, paths: Paths, steps: int) -> Paths:
        """Return the orbits, each followed by a walk of `steps` on the anchor."""
        if not len(paths):
            return paths
        return paths.then(Paths.of(self._anchor.walks(paths.tails, steps)))

    def solved(self, paths: Paths) -> tuple[Paths, Tensor]:
        """Return the pseudo-orbits after Newton's method, and which of them have become true.

        The heads move as little as they can, and the other ends are free.
        """
        return self._solved_by(Newton(self._tolerance, insist=True), paths)

    def on_level(self, points: Tensor) -> Tensor:
        """Return `(n, d)` points after a step toward the level, if they have to be held on one."""
        if not (self._level and len(points)):
            return points
        units = self._f.units
        nearer = units.to_inner(self._level.nearer(units.to_user(points)))
        return confine(nearer.where(nearer.isfinite(), points), self._f.periodic)

    def level_distances(self, points: Tensor) -> Tensor:
        """Return the `(n,)` distances by which `on_level` moves the points."""
        return wrap(self.on_level(points) - points, self._f.periodic).norm(dim=1)

    def arriving(self, guesses: Paths) -> Paths:
        """Return true orbits near the guesses that reach the anchor, each cut where it arrives.

        An orbit that has not arrived gets a longer extension. Guesses that fail are left out.
        """
        anchor = self._anchor
        steps = first_steps = anchor.dwell + _SPARE_STEPS
        # An empty first part gives the result its shape if there are no guesses.
        done = [guesses[guesses.counts < 0]]
        while len(guesses):
            paths, is_true = self._solved_from_level(self.extended(guesses, steps))
            paths = paths[is_true]
            needed = self._arrival_times(paths) + anchor.dwell
            arrived = needed <= paths.counts
            done.append(paths.cut(0, needed[arrived], arrived))
            if anchor.is_exact and (paths.counts[~arrived] >= self.longest).any():
                self.truncated = True
            guesses = paths[~arrived & (paths.counts < self.longest)]
            if not anchor.is_exact and steps > _CLOUD_EXTENSION_FACTOR * first_steps:
                break
            steps *= 2
        return done[0].beside(*done[1:])

    def settled(self, paths: Paths) -> tuple[Paths, Tensor]:
        """Return the orbits with longer stays at the anchor, so long that their heads stop moving.

        Also returns the `(B,)` last moves of the heads, which estimate their errors. That is
        infinite for an orbit that could not be extended at all.
        """
        f = self._f
        paths, is_on_level = self._with_heads_on_level(paths)
        moves = paths.values.new_full((len(paths),), math.inf)
        rows = torch.arange(len(paths), device="cpu")
        steps = max(self._anchor.dwell, _FIRST_SETTLING_STEPS)
        done, done_rows = [], []
        while len(rows):
            longer, is_true = self.solved(self.extended(paths, steps))
            moves[rows[is_true]] = wrap(longer.heads - paths.heads, f.periodic).norm(dim=1)[is_true]
            moving = is_true & (moves[rows] > _SETTLED_JUMPS * f.jump)
            again = moving & (steps < _LAST_SETTLING_STEPS)
            done += [paths[~is_true], longer[is_true & ~again]]
            done_rows += [rows[~is_true], rows[is_true & ~again]]
            rows, paths = rows[again], longer[again]
            steps *= 2
        original_order = torch.cat(done_rows).argsort()
        return done[0].beside(*done[1:])[original_order], moves.where(is_on_level, math.inf)

    def of_one_length(self, paths: Paths, length: int) -> tuple[Paths, Tensor]:
        """Return the orbits extended at the anchor to `length` points, and which got so far.

        On a cloud they grow a little at a time, and step back from a dead end.
        """
        found, counts = Paths.of(paths.padded(length)), paths.counts.clone()
        steps = length if self._anchor.is_exact else _CLOUD_GROWTH_STEPS
        for _ in range(_ATTEMPTS_PER_EXTENSION * (length // steps + 1)):
            rows = (counts < length).nonzero()[:, 0]
            if not len(rows):
                break
            guesses = self.extended(found.cut(0, counts[rows], rows), steps)
            solved, is_true = self.solved(guesses.cut(0, guesses.counts.clamp(max=length)))
            found.put(rows[is_true], Paths.of(solved[is_true].padded(length)))
            # An orbit that steps back gives up at most half of its original dwell at the anchor.
            shortest = paths.counts[rows] - self._anchor.dwell // 2
            cut_back = (counts[rows] - _BACKTRACK_STEPS).maximum(shortest).clamp(min=1)
            counts[rows] = solved.counts.where(is_true, cut_back)
        return found, counts == length

    def tangents(self, paths: Paths, directions: Tensor) -> Tensor:
        """Return how each orbit changes when its head moves along the manifold.

        Each head is pushed along its row of the `(B, d)` `directions`, and what remains of the
        push is its part along the manifold. The result is shaped like `paths.values`. It is
        computed only near the heads, and is 0 from there on.
        """
        near_heads = paths.cut(0, paths.counts.clamp(max=self._tangent_points))
        changes = torch.zeros_like(paths.values)
        rows = Spans(paths.first, near_heads.counts).rows()
        changes[rows] = self._full_tangents(near_heads, directions)
        return changes

    def fit_tangent_points(self, paths: Paths, directions: Tensor) -> None:
        """Find, on these orbits, how many points it takes to tell the manifold's directions."""
        accurate = self._full_tangents(paths, directions)[paths.first]
        self._tangent_points = _FEWEST_TANGENT_POINTS
        while self._tangent_points < paths.counts.max():
            errors = (self.tangents(paths, directions)[paths.first] - accurate).norm(dim=1)
            if (errors / accurate.norm(dim=1)).nanquantile(_GOOD_TANGENT_SHARE) < _TANGENT_ERROR:
                return
            self._tangent_points *= 2

    def in_time_order(self, paths: Paths) -> Paths:
        """Return the orbits running forward in time. A second call turns them back."""
        return paths if self._sign > 0 else paths.reversed()

    def _solved_from_level(self, guesses: Paths) -> tuple[Paths, Tensor]:
        """Do as `solved` does, after a step toward the level.

        On the tube of a closed orbit the heads are not held. A head that slides along its
        trajectory stays on the tube, and Newton's method then needs half the steps.
        """
        guesses = Paths(self.on_level(guesses.values), guesses.counts)
        newton = Newton(self._tolerance, insist=True)
        return self._solved_by(newton, guesses, hold=not self._anchor.is_closed_orbits)

    def _with_heads_on_level(self, paths: Paths) -> tuple[Paths, Tensor]:
        """Return true orbits near these whose heads are on the level, and which have got there."""
        paths, near = Paths(paths.values.clone(), paths.counts), _SETTLED_JUMPS * self._f.jump
        rows = torch.arange(len(paths), device="cpu")
        for _ in range(_LEVEL_ROUNDS):
            rows = rows[self.level_distances(paths.heads[rows]) > near]
            if not len(rows):
                break
            solved, is_true = self._solved_from_level(paths[rows])
            rows = rows[is_true]
            paths.put(rows, solved[is_true])
        return paths, self.level_distances(paths.heads) <= near

    def _arrival_times(self, paths: Paths) -> Tensor:
        """Return the `(B,)` times from which each orbit is near the anchor, or else its length.

        At a closed orbit the first such time counts. A solve shifts the phase there, and that
        always bends the free end of an orbit away again.
        """
        far = self._anchor.far(paths.values)
        if self._anchor.is_closed_orbits:
            return paths.first_time(~(far | far.roll(-1)))
        return paths.last_time(far) + 1

    def _full_tangents(self, paths: Paths, directions: Tensor) -> Tensor:
        """Return `tangents` along whole orbits, by a finite difference of one Newton step."""
        f = self._f
        size = max(_PERTURBATION, _PERTURBATION_TOLERANCES * self._tolerance)
        perturbed = Paths(paths.values.clone(), paths.counts)
        pushed = paths.heads + size * directions
        if self._level:
            pushed = self.on_level(pushed) - self.on_level(paths.heads) + paths.heads
        perturbed.values[paths.first] = confine(pushed, f.periodic)
        newton = Newton(f.noise, steps=1, damped=False, unchecked=True)
        corrected = self._solved_by(newton, perturbed)[0]
        return wrap(corrected.values - paths.values, f.periodic) / size

    def _solved_by(self, newton: Newton, paths: Paths, hold: bool = True) -> tuple[Paths, Tensor]:
        """Run `newton`, by default with the heads held. Return the orbits and which are true."""
        if self._anchor.neutral or not hold:
            # A held head would keep its offset along a neutral direction for ever.
            held_times = None
        elif self._sign > 0:
            held_times = torch.zeros_like(paths.counts)
        else:
            held_times = paths.counts - 1
        found = newton.solve(self._f, self.in_time_order(paths), held_times)
        return self.in_time_order(found.paths), found.arrived
