"""The equations of a flow's closed orbit, by multiple shooting on a mesh that adapts.

The flow takes each node to the next in a duration of its own, whose logarithm is an unknown. So a
node can slide along the orbit and change nothing. One *phase condition* for each node forbids that:
it makes every change of the unknowns orthogonal to the slide, in the metric of the arclength. Nodes
on a fast part of the orbit then stay where they are, while the slow parts take up any change of the
period. That suits relaxation oscillations, and the approach to a homoclinic orbit.

Segments are split and joined so that none stretches much, and so Newton's method works whatever the
multipliers of the whole cycle are.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ...base.cube import wrap
from ...integration.adaptive_step import TooStiff
from .cycle_shape import cycle_shape
from .equations import (
    LONGEST_STEP,
    CycleEquations,
    Linearization,
    Shape,
    following,
    node_places,
)
from .matrices import Entries, log_eigenvalues

#: The weight of the durations in the arclength. With it, a slide spreads over a tenth of a cycle.
_DURATION_WEIGHT = 0.4
#: The longest step in arclength. As nodes count relative to the cycle's amplitude, no step can take
#: a small cycle through its equilibrium.
_LONGEST_RELATIVE_STEP = 0.35
#: The error of an integration is relative to the way travelled, so a small cycle's defects must be
#: smaller. Below this amplitude rounding matters more.
_ROUNDED_AMPLITUDE = 1e-3
#: No segment is tried that lasts more than this many steps of the map, or less than its inverse.
_LONGEST_DURATION = 1e9

# The mesh.
#: A segment should take at most one part in this many of the period, and of the orbit's length.
FEWEST_SEGMENTS = 12
#: A segment should stretch by at most this many e-foldings.
_MOST_EFOLDINGS = 2.0
#: A segment's *load* is the most that it has of any of those three limits. The mesh is renewed if a
#: load exceeds this, or if the mean load is below its inverse.
_WORST_LOAD = 1.7
#: A segment's factor is known only if it is this many times its error.
_LEAST_FACTOR_IN_ERRORS = 30
#: With an unknown factor, a cycle counts as stable only if it contracts by this many e-foldings.
_SAFE_EFOLDINGS = 5.0
#: The mesh aims at this many, so that the next step does not fall short.
_WANTED_EFOLDINGS = 15.0
#: The most segments of a cycle, which bounds the cost of a step.
_MOST_SEGMENTS = 1000
#: A guess may run through a shorter cycle up to this many times, or once for each of its nodes.
_MOST_TURNS = 64
#: The quadrature for an orbit's shape begins with this many intervals in each segment.
_PARTS = 4
#: The time differences that decide where a deviating orbit meets the next node's plane are found by
#: this many steps of Newton's method.
_RETURN_STEPS = 3


class ShootingEquations(CycleEquations):
    """The flow takes each node to the next, and the last to the first. Times are in units of T."""

    @staticmethod
    def unknowns(nodes: np.ndarray, durations: np.ndarray, value: float) -> np.ndarray:
        """The vector of unknowns for `(N, d)` nodes, their `(N,)` durations and the parameter."""
        return np.concatenate([nodes.ravel(), np.log(durations), [value]])

    def nodes(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[: self._count(unknowns) * self.dim].reshape(-1, self.dim)

    def durations(self, unknowns: np.ndarray) -> np.ndarray:
        """`(N,)`: the time from each node to the next."""
        limit = math.log(_LONGEST_DURATION)
        return np.exp(unknowns[-1 - self._count(unknowns) : -1].clip(-limit, limit))

    def period(self, unknowns: np.ndarray) -> float:
        return float(self.durations(unknowns).sum())

    def amplitude(self, unknowns: np.ndarray) -> float:
        """The root mean square distance of the nodes from their mean."""
        places = self.embedded(self.nodes(unknowns))
        offsets = places - places.mean(0)
        return math.sqrt(np.vdot(offsets, offsets) / len(places)) + self.family.fine.noise

    def linearized(self, unknowns: np.ndarray) -> Linearization:
        nodes, value = self.nodes(unknowns), unknowns[-1]
        ends, jacobians = self._flowed(nodes, self.durations(unknowns), value)
        defects = self.wrapped(ends - following(nodes))
        return Linearization(defects, jacobians, self._velocities(nodes, value))

    def defect_scales(self, unknowns: np.ndarray, linear: Linearization) -> np.ndarray:
        return super().defect_scales(unknowns, linear) * max(
            self.amplitude(unknowns), _ROUNDED_AMPLITUDE
        )

    def weights(self, unknowns: np.ndarray) -> np.ndarray:
        durations = self.durations(unknowns)
        weights = np.full(len(unknowns), 1 / (len(durations) * self.amplitude(unknowns) ** 2))
        weights[-1 - len(durations) : -1] = _DURATION_WEIGHT * durations / durations.sum()
        weights[-1] = 1
        return weights

    def longest_step(self, unknowns: np.ndarray, tangent: np.ndarray) -> float:
        # Nodes also slide, which changes nothing, so they may move twice as far as usual.
        fastest = max(np.abs(self.nodes(tangent)).max() / 2, abs(tangent[-1]))
        return LONGEST_STEP / max(fastest, LONGEST_STEP / _LONGEST_RELATIVE_STEP)

    def factors(self, unknowns: np.ndarray, linear: Linearization) -> np.ndarray:
        """The Jacobians between the planes across the flow. They lack the multiplier 1 along it."""
        assert linear.velocities is not None
        bases = _bases_across(linear.velocities)
        return following(bases).swapaxes(1, 2) @ linear.jacobians[..., :-1] @ bases

    def factors_beside(self, unknowns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        nodes, durations, value = self.nodes(unknowns), self.durations(unknowns), unknowns[-1]
        velocities = self._velocities(nodes, value)
        bases, normals = _bases_across(velocities), following(velocities)
        starts = nodes + (bases @ offsets[..., None])[..., 0]
        for _ in range(_RETURN_STEPS):
            ends, jacobians = self._flowed(starts, durations, value)
            arriving = self._velocities(ends, value)
            slopes = (normals * arriving).sum(1)
            durations = (
                durations - (normals * self.wrapped(ends - following(nodes))).sum(1) / slopes
            )
        # A deviation is carried along the flow into the next node's plane.
        onto_plane = np.eye(self.dim) - arriving[:, :, None] * (normals / slopes[:, None])[:, None]
        return following(bases).swapaxes(1, 2) @ onto_plane @ jacobians[..., :-1] @ bases

    def exponents(self, unknowns: np.ndarray, linear: Linearization) -> tuple[np.ndarray, float]:
        """As in the base class. The errors are huge if a contraction that matters is unresolved."""
        factors = self.factors(unknowns, linear)
        logs = log_eigenvalues(factors)
        is_lost = self._lost_contractions(factors, linear).any()
        if is_lost and logs.real.max(initial=-np.inf) > -_SAFE_EFOLDINGS:
            return logs, 1 / self.slope_error**2
        return logs, 1.0

    def shape(self, unknowns: np.ndarray) -> Shape:
        def sample(times: np.ndarray) -> np.ndarray:
            points = self.at(unknowns, times)
            return np.stack([points, self._velocities(points, unknowns[-1])], 1)

        edges = np.append(0, np.cumsum(np.repeat(self.durations(unknowns) / _PARTS, _PARTS)))
        return cycle_shape(self, sample, edges, unknowns[-1], self.amplitude(unknowns))

    def at(self, unknowns: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The `(n, d)` points that the orbit reaches at these times, within its first period."""
        segments, delays = self._segments_at(unknowns, times)
        starts = self.extended(self.wrapped(self.nodes(unknowns))[segments], unknowns[-1])
        try:
            return self.family.fine(starts, torch.from_numpy(delays)).numpy()[:, :-1]
        except TooStiff:
            return np.full((len(times), self.dim), np.nan)

    def shortened(self, unknowns: np.ndarray, within: float) -> np.ndarray | None:
        nodes, durations = self.nodes(unknowns), self.durations(unknowns)
        # Near an equilibrium all points are close, so the test is made at the fastest node.
        fastest = np.linalg.norm(self._velocities(nodes, unknowns[-1]), axis=1).argmax()
        begin, period = durations[:fastest].sum(), durations.sum()
        turns = np.arange(max(len(nodes), _MOST_TURNS), 1, -1)
        returns = self.at(unknowns, (begin + period / turns) % period)
        misses = np.linalg.norm(self.wrapped(returns - nodes[fastest]), axis=1)
        repeats = turns[misses < within * self.amplitude(unknowns)]
        if not len(repeats):
            return None
        once, starts = period / repeats[0], np.cumsum(durations) - durations
        # The old nodes of one turn are kept, unless they are too few.
        times = starts[starts < once - durations.min() / 2]
        if len(times) < FEWEST_SEGMENTS // 2:
            times = np.arange(FEWEST_SEGMENTS) * once / FEWEST_SEGMENTS
        return self.unknowns(self.at(unknowns, times), np.diff(times, append=once), unknowns[-1])

    def repeated(self, unknowns: np.ndarray) -> np.ndarray:
        nodes, logs = self.nodes(unknowns).ravel(), unknowns[-1 - self._count(unknowns) : -1]
        return np.concatenate([nodes, nodes, logs, logs, unknowns[-1:]])

    def loads(
        self, unknowns: np.ndarray, linear: Linearization, exponents: np.ndarray
    ) -> np.ndarray:
        """`(N,)`: into how many parts each segment should be cut."""
        nodes, durations = self.nodes(unknowns), self.durations(unknowns)
        chords = np.linalg.norm(self.wrapped(following(nodes) - nodes), axis=1)
        shares = np.maximum(durations / durations.sum(), chords / (chords.sum() or 1.0))
        # Unlike a norm, the spectral radius does not depend on the units of the axes.
        stretches = np.abs(np.linalg.eigvals(linear.jacobians[..., :-1])).max(1)
        efoldings = np.log(stretches.clip(1))
        loads = np.maximum(FEWEST_SEGMENTS * shares, efoldings / _MOST_EFOLDINGS)
        if efoldings.sum() < _SAFE_EFOLDINGS or not len(exponents):
            return loads
        # A canard is stable only if its contraction outweighs its stretching. So the contracting
        # segments are kept, and are halved for as long as they might not show enough of it.
        factors = self.factors(unknowns, linear)
        kept = np.log(np.abs(factors).max((1, 2)).clip(self.slope_error)) / math.log(
            self.slope_error
        )
        if exponents[0].real > -_WANTED_EFOLDINGS:
            kept[self._lost_contractions(factors, linear)] = 2 * _WORST_LOAD
        return np.maximum(loads, kept)

    def remeshed(
        self, unknowns: np.ndarray, tangent: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The unknowns and the tangent on a mesh with even `loads`, or None if none is needed."""
        count = min(math.ceil(loads.sum()), _MOST_SEGMENTS)
        is_uneven = loads.max() > _WORST_LOAD * max(loads.mean(), 1)
        if not is_uneven and 1 / _WORST_LOAD < count / len(loads) < _WORST_LOAD:
            return None
        durations, value = self.durations(unknowns), unknowns[-1]
        summed_loads, old_times = (np.append(0, np.cumsum(each)) for each in (loads, durations))
        times = np.interp(np.linspace(0, summed_loads[-1], count + 1), summed_loads, old_times)
        segments, delays = self._segments_at(unknowns, times[:-1])
        nodes, jacobians = self._flowed(self.nodes(unknowns)[segments], delays, value)
        # The tangent says how the old nodes move and the old segments lengthen, and so the new.
        rates = tangent[-1 - len(loads) : -1]
        moves = np.column_stack([self.nodes(tangent)[segments], np.full(count, tangent[-1])])
        moves = (jacobians @ moves[..., None])[..., 0]
        moves += self._velocities(nodes, value) * (delays * rates[segments])[:, None]
        shifts = np.interp(times, old_times, np.append(0, np.cumsum(durations * rates)))
        new_tangent = np.concatenate(
            [moves.ravel(), np.diff(shifts) / np.diff(times), tangent[-1:]]
        )
        return self.unknowns(nodes, np.diff(times), value), new_tangent

    def _entries(self, unknowns: np.ndarray, linear: Linearization) -> list[Entries]:
        """The derivatives of the defects, and below them the phase conditions."""
        assert linear.velocities is not None
        durations, weights = self.durations(unknowns), self.weights(unknowns)
        places = node_places(len(durations), self.dim)
        clocks = places.size + np.arange(len(durations))
        # A slide of node i moves it along its velocity, lengthens segment i − 1 and shortens
        # segment i. The condition is the weighted slide, scaled so that its entries are about 1.
        pull = _DURATION_WEIGHT / durations.sum()
        along = weights[0] * linear.velocities
        sizes = np.abs(along).max(1) + pull
        arriving = following(linear.velocities) * durations[:, None]
        return [
            *super()._entries(unknowns, linear),
            Entries(places, clocks[:, None], arriving),
            Entries(clocks[:, None], places, along / sizes[:, None]),
            Entries(clocks, clocks, -pull / sizes),
            Entries(following(clocks), clocks, pull / following(sizes)),
        ]

    def _lost_contractions(self, factors: np.ndarray, linear: Linearization) -> np.ndarray:
        """`(N,)`: which segments contract every deviation to less than their Jacobian's error."""
        errors = self.slope_error * np.abs(linear.jacobians[..., :-1]).max((1, 2)).clip(1)
        return np.abs(factors).max((1, 2), initial=0) < _LEAST_FACTOR_IN_ERRORS * errors

    def _count(self, unknowns: np.ndarray) -> int:
        return len(unknowns) // (self.dim + 1)

    def _segments_at(
        self, unknowns: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of the times, the segment that it falls in, and how long that has lasted."""
        durations = self.durations(unknowns)
        starts = np.cumsum(durations) - durations
        segments = np.searchsorted(starts, times, "right") - 1
        return segments, (times - starts[segments]).clip(1 / _LONGEST_DURATION**2)

    def _flowed(
        self, starts: np.ndarray, durations: np.ndarray, value: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `(n, d)` ends of these segments, and their Jacobians. All are NaN if one is stuck."""
        points = self.extended(starts, value)
        try:
            ends, jacobians = self.family.linearized_map(points, torch.from_numpy(durations))
        except TooStiff:
            return np.full_like(starts, np.nan), np.zeros((*starts.shape, self.dim + 1))
        return ends.numpy(), jacobians.numpy()

    def _velocities(self, points: np.ndarray, value: float) -> np.ndarray:
        extended = wrap(self.extended(points, value), self.family.periodic)
        return self.family.fine.velocities(extended).numpy()[:, :-1]


def _bases_across(velocities: np.ndarray) -> np.ndarray:
    """`(N, d, d − 1)`: an orthonormal basis of the plane across each velocity, by a reflection."""
    mirrors = velocities / np.linalg.norm(velocities, axis=1, keepdims=True).clip(
        np.finfo(float).tiny
    )
    mirrors[:, 0] += np.where(mirrors[:, 0] < 0, -1.0, 1.0)
    scaled = 2 * mirrors / (mirrors**2).sum(1, keepdims=True)
    return (np.eye(velocities.shape[1]) - mirrors[:, :, None] * scaled[:, None])[..., 1:]
