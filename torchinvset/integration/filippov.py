"""Filippov's motion for a field that jumps, as programs that are derived from its trace.

See Filippov, Differential Equations with Discontinuous Righthand Sides (1988). Where the fields f₀
and f₁ on the two sides of a surface both point toward it, the state *slides* along the surface with
the velocity f₀ + λ(f₁ − f₀), where the *weight* λ in [0, 1] makes that velocity tangent. On several
surfaces at once, each has its own weight, and the fields of the sides are blended bilinearly.

The *mode* of a trajectory says on which side of each surface it is, or that it slides there. In one
mode the field is smooth. Each switch has a *guard*, which is positive for as long as the mode holds
and is measured in widths of the surface. `events.py` ends a step where a guard reaches 0.

The functions here are written for one row, and are traced. So they have no branches on values.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.matrices import inverses, times
from ..kernels.on_tensors import Runnable, evaluated
from ..kernels.tracing import frozen, tangents, trace
from .explicit import Velocity
from .surfaces import Reading, Surfaces

#: The thickness of a layer that is to change the velocity at hardly any point of an orbit, as a
#: share of the region. The differences for a Jacobian still fit into it.
THIN_LAYER = 1e-6
#: A point within this many widths of an attracting surface slides. A step ends within one.
_CAPTURE = 2.0
#: Within this many widths, only rounding decides the side of a point. The field then decides it.
_TIE = 1e-3
#: The width of the guard on a weight.
_WEIGHT_WIDTH = 1e-9
#: The sweeps of the projected Gauss-Seidel method, which finds the mode where surfaces meet.
_SWEEPS = 4
#: The steps of Newton's method for the weights of surfaces whose jumps do not simply add up.
_NEWTON_STEPS = 5
#: In a layer a weight may be this far outside [0, 1], so that the end of a sliding segment slides.
_LAYER_SLACK = 1e-7
#: A crossing is corrected only if it is nearer in time than this share of the level's time scale.
#: Otherwise the trajectory grazes the surface, and the linear correction does not hold.
_LONGEST_DELAY = 1e-4
#: A trajectory rests on the zero of a root if it would move by fewer widths than this in the
#: level's time scale.
_RESTING_WIDTHS = 10.0


class _Mode(NamedTuple):
    """A mode. Each tensor is `(1, m)`, with an entry for each switch."""

    #: The value of the switch, which is that of the lower side where it slides.
    values: Tensor
    #: 1 where it slides, and otherwise 0.
    sliding: Tensor
    #: Where it slides, the height above the surface is made to grow at this rate.
    gains: Tensor


class _Sides(NamedTuple):
    """The field with given values of the switches, and the effect of raising each of k sliders.

    With the weights λ, the velocity gains λᵢ times a jump for each slider i, and λᵢλⱼ times a jump
    for each of the c coupled `pairs`.
    """

    reading: Reading
    pairs: list[tuple[int, int]]
    #: `(1, d, k + c)`: the jumps of the velocity.
    jumps: Tensor
    #: `(1, k)`: the rates of the sliders' levels, and `(1, k, k + c)` what each jump adds to them.
    rates: Tensor
    effects: Tensor

    def terms(self, weights: Tensor) -> Tensor:
        """The `(1, k + c)` factors of the jumps, for `(1, k)` weights."""
        products = [weights[:, i, None] * weights[:, j, None] for i, j in self.pairs]
        return torch.cat([weights, *products], 1)

    def slopes(self, table: Tensor, weights: Tensor) -> Tensor:
        """The `(1, ·, k)` derivatives by the weights of the `jumps` or `effects` times `terms`."""
        columns = list(table[..., : weights.shape[1]].unbind(2))
        for place, (i, j) in enumerate(self.pairs, weights.shape[1]):
            columns[i] = columns[i] + table[..., place] * weights[:, j, None]
            columns[j] = columns[j] + table[..., place] * weights[:, i, None]
        return torch.stack(columns, 2)

    def solved(self, weights: Tensor, sliding: Tensor, changes: Tensor) -> Tensor:
        """The changes of the sliding weights that add these `changes` to their levels' rates."""
        eye = torch.eye(weights.shape[1], dtype=changes.dtype, device=changes.device)
        both = sliding[:, :, None] & sliding[:, None]
        matrix = self.slopes(self.effects, weights).where(both, eye)
        return times(inverses(matrix), changes.where(sliding, 0.0))

    def balanced(self, weights: Tensor, sliding: Tensor, wanted: Tensor | float) -> Tensor:
        """The weights that give the sliding levels the `wanted` rates, by Newton's method."""
        for _ in range(_NEWTON_STEPS if self.pairs else 1):
            rates = self.rates + times(self.effects, self.terms(weights))
            weights = weights + self.solved(weights, sliding, wanted - rates)
        return weights


class Filippov:
    """The motion of a field with these `surfaces`.

    Its methods take `(n, 1)` times t, `(n, d)` points x and `(n, 3m)` modes, on tensors or inside a
    trace. A `direction` is `(n, 1)`, and is negative for a trajectory that runs backward in time.
    """

    def __init__(self, surfaces: Surfaces) -> None:
        self._surfaces, self._sliders = surfaces, surfaces.sliders
        self._count, self._dim = len(surfaces.whole), len(surfaces.region.centre) - 1
        self._widths, self._rates = surfaces.widths[: self._count], surfaces.rates[: self._count]
        #: Whether the field jumps, and whether it may slide. If it does neither, it has roots.
        self.jumps, self.may_slide = self._count > 0, bool(self._sliders)
        size = 3 * self._count
        self._mode = self._traced(lambda t, x, way: [*self._mode_at(t, x, way)], 1)
        self._velocity = self._traced(lambda t, x, m: self._held(t, x, self._split(m))[:1], size)
        self._guards = self._traced(lambda t, x, m: self._held(t, x, self._split(m))[1:2], size)
        self._onto = self._traced(lambda t, x, m: self._held(t, x, self._split(m))[2:], size)
        self._settled = self._traced(self._settle, size, 1)
        self._layered = self._traced(self._layer, 1)

    def mode(self, t: Tensor, x: Tensor, direction: Tensor) -> Tensor:
        """The modes in which trajectories go on from these points."""
        return self._mode(t, x, direction) if self.jumps else x[:, :0]

    def velocity(self, t: Tensor, x: Tensor, mode: Tensor) -> Tensor:
        """The `(n, d)` velocities in these modes, which go on smoothly beyond their guards."""
        return self._velocity(t, x, mode)

    def guards(self, t: Tensor, x: Tensor, mode: Tensor) -> Tensor:
        """The `(n, m)` guards of these modes."""
        return self._guards(t, x, mode)

    def onto_surfaces(self, t: Tensor, x: Tensor, mode: Tensor) -> Tensor:
        """The points, moved along the jumps onto the attracting surfaces on which they slide."""
        return self._onto(t, x, mode)

    def settled(self, t: Tensor, x: Tensor, mode: Tensor, direction: Tensor) -> Tensor:
        """The ends x of steps, corrected for the time that they have spent beyond a surface.

        The correction is tiny, but its derivative is the saltation matrix. A point beyond the edge
        of the field's domain becomes NaN.
        """
        return self._settled(t, x, mode, direction)

    def repels(self, x: Tensor, direction: float) -> Tensor:
        """`(n,)`: which points of an autonomous field are on a surface that both sides leave."""
        t = torch.zeros_like(x[:, :1])
        _, sliding, gains = self.mode(t, x, t - direction).split(self._count, 1)
        return ((sliding > 0) & (gains == 0)).any(1)  # In reverse, such a surface attracts.

    def layered(self, t: Tensor, x: Tensor, thickness: float) -> Tensor:
        """A field without modes whose zeros are exactly Filippov's equilibria.

        Where a surface slides, it has a layer of about this `thickness`, as a share of the region.
        In the layer, the height above the surface decays or grows exponentially, as in Baumgarte's
        stabilization, so Newton's method can find a zero. On the surface the velocity is
        Filippov's, and outside the layer it is the field's own.
        """
        return self._layered(t, x, torch.full_like(t, thickness))

    def layered_jacobians(self, t: Tensor, x: Tensor, thickness: float) -> Tensor:
        """The exact `(n, d, d)` Jacobians of `layered`. Differences could straddle its seams."""
        entries = self._layered_slopes(t, x, torch.full_like(t, thickness))
        return entries.reshape(-1, self._dim, self._dim)

    def anticipating(self) -> Velocity | None:
        """A field with the same equilibria, whose switches that cannot slide look ahead.

        A relay that acts on an acceleration never slides, and yet holds an equilibrium on its
        surface. If its level h is replaced by h + ḣ / rate, that point lies on a sliding surface.
        Returns None if no switch needs that.
        """
        blind = ~self._surfaces.whole
        blind[self._sliders] = False
        if not blind.any():
            return None

        def field(t: Tensor, x: Tensor) -> list[Tensor]:
            natural = self._natural(t, x)
            ahead = natural.levels + _rates(natural.levels, t, x, natural.velocity) / self._rates
            return [self._surfaces.read(t, x, blind[None], (ahead > 0).to(x)).velocity]

        program = self._traced(field)
        return lambda t, x: program(t[:, None], x)

    @cached_property
    def _layered_slopes(self) -> Runnable:
        def slopes(t: Tensor, x: Tensor, thickness: Tensor) -> list[Tensor]:
            eye = torch.eye(self._dim, dtype=x.dtype, device=x.device)
            return [tangents(self._layered(t, x, thickness), x, eye[None])]

        return self._traced(slopes, 1)

    def _traced(self, function: Callable[..., list[Tensor]], *widths: int) -> Runnable:
        """The trace of a function of t, x and further arguments with these `widths`."""
        sizes = (1, self._dim, *widths)
        return Runnable(trace(function, [self._widths.new_zeros(1, size) for size in sizes]))

    def _split(self, mode: Tensor) -> _Mode:
        return _Mode(*mode.view(1, 3, self._count).unbind(1))

    def _read(self, t: Tensor, x: Tensor, values: Tensor) -> Reading:
        return self._surfaces.read(t, x, torch.ones_like(values), values)

    def _natural(self, t: Tensor, x: Tensor) -> Reading:
        free = x.new_zeros(1, self._count)
        return self._surfaces.read(t, x, free, free)

    def _nearest(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The `(1, m)` heights above the nearest surfaces, and the switches' values below them."""
        whole, nearest = self._surfaces.whole, levels.round()
        return (levels - nearest).where(whole, levels), (nearest - 1).where(whole, 0.0)

    def _sides(self, t: Tensor, x: Tensor, values: Tensor) -> _Sides:
        reading = self._read(t, x, values)
        raised = torch.eye(self._count, dtype=x.dtype, device=x.device)[self._sliders]
        jumps = [self._read(t, x, values + row).velocity - reading.velocity for row in raised]
        for i, j in (pairs := self._surfaces.coupled):
            both = self._read(t, x, values + raised[i] + raised[j]).velocity - reading.velocity
            jumps.append(both - jumps[i] - jumps[j])
        # The far side of a surface that is not near may be undefined.
        stacked = torch.stack(jumps, 2).nan_to_num(0.0, 0.0, 0.0)
        levels = reading.levels[:, self._sliders]
        rates = _rates(levels, t, x, reading.velocity)
        return _Sides(reading, pairs, stacked, rates, tangents(levels, x, stacked))

    def _held(self, t: Tensor, x: Tensor, mode: _Mode) -> list[Tensor]:
        """The velocity in this mode, its guards, and the point on its attracting surfaces."""
        sides = self._sides(t, x, mode.values) if self._sliders else None
        reading = sides.reading if sides else self._read(t, x, mode.values)
        levels, values, own = reading.levels, mode.values, self._sliders
        between = (levels - values).minimum(values + 1 - levels)
        guards = between.where(self._surfaces.whole, levels * (2 * values - 1)) / self._widths
        if sides is None:
            return [reading.velocity, guards, x]
        sliding, gains = mode.sliding[:, own] > 0, mode.gains[:, own]
        heights = self._nearest(levels)[0][:, own]
        weights = sides.balanced(mode.sliding[:, own] / 2, sliding, gains * heights)
        margins = weights.minimum(1 - weights) / self._weight_width
        for place, j in enumerate(own):
            guards[:, j] = margins[:, place].where(sliding[:, place], guards[:, j])
        back = sides.solved(weights, sliding, -heights.where(gains == 0, 0.0))
        velocity = reading.velocity + times(sides.jumps, sides.terms(weights))
        return [velocity, guards, x + times(sides.slopes(sides.jumps, weights), back)]

    @cached_property
    def _weight_width(self) -> float:
        return max(_WEIGHT_WIDTH, self._surfaces.region.eps / _TIE)

    def _mode_at(
        self, t: Tensor, x: Tensor, direction: Tensor, thickness: Tensor | None = None
    ) -> _Mode:
        """The mode at a point. With a `thickness`, it is that of the `layered` field."""
        natural, way = self._natural(t, x), direction.sign()
        none = torch.zeros_like(natural.values)
        if not self._count:
            return _Mode(none, none, none)
        heights, low = self._nearest(natural.levels)
        rates = way * _rates(natural.levels, t, x, natural.velocity)
        tied = heights.abs() <= _TIE * self._widths
        ahead = low + (rates > 0).to(low)
        values = self._surfaces.read(t, x, tied & (rates != 0), ahead).values
        if not self._sliders:
            return _Mode(values, none, none)
        near = heights.abs() <= _CAPTURE * self._widths
        if thickness is None:
            escapes, attraction, repulsion = tied, none, none + way * self._rates
        else:
            repulsion = self._rates / thickness
            near = near | (repulsion * heights.abs() < rates.abs())
            escapes, attraction = near, -repulsion
        own = self._sliders
        near = near & torch.tensor([j in own for j in range(self._count)], device=x.device)
        sides = self._sides(t, x, low.where(near, values))
        flags = (each[:, own] for each in (near, tied, escapes))
        slack = 0.0 if thickness is None else _LAYER_SLACK
        weights, slides, repels = _chosen(sides, way, (values - low)[:, own], slack, *flags)
        values, sliding, gains = values.clone(), none.clone(), none.clone()
        for place, j in enumerate(own):
            side = (weights[:, place] > 1 / 2) & ~slides[:, place]
            values[:, j] = (low[:, j] + side.to(low)).where(near[:, j], values[:, j])
            sliding[:, j] = slides[:, place].to(low)
            gains[:, j] = repulsion[:, j].where(repels[:, place], attraction[:, j])
        return _Mode(values, sliding, gains)

    def _settle(self, t: Tensor, x: Tensor, packed: Tensor, direction: Tensor) -> list[Tensor]:
        """See `settled`."""
        mode = self._split(packed)
        x = self._held(t, x, mode)[2]
        arriving = self._held(t, x, mode)[0]
        reading = self._read(t, x, mode.values)
        end = self._on_roots(t, x, reading.under_roots, arriving)
        if not self._count:
            return [end]
        following = self._mode_at(t, x, direction)
        heights = self._nearest(reading.levels)[0]
        rates = frozen(_rates(reading.levels, t, x, arriving))
        switched = (following.values != mode.values) | (following.sliding > 0)
        soon = heights.abs() * self._rates < _LONGEST_DELAY * rates.abs()
        crossed = switched & (mode.sliding == 0) & soon & (heights.abs() <= _CAPTURE * self._widths)
        delays = -heights / rates.where(crossed, 1.0)
        delay = torch.zeros_like(t)
        for j in range(self._count):
            delay = delays[:, j, None].where(crossed[:, j, None], delay)
        change = frozen((arriving - self._held(t, x, following)[0]).nan_to_num(0.0, 0.0, 0.0))
        return [end + change * delay]

    def _on_roots(self, t: Tensor, x: Tensor, levels: Tensor, velocity: Tensor) -> Tensor:
        """The point, moved onto the zeros of the roots at which it rests, or NaN beyond them."""
        if not levels.shape[1]:
            return x
        surfaces = self._surfaces
        widths, rates = surfaces.widths[self._count :], surfaces.rates[self._count :]
        slow = _rates(levels, t, x, velocity).abs() <= _RESTING_WIDTHS * widths * rates
        eye = torch.eye(self._dim, dtype=x.dtype, device=x.device)
        gradients = frozen(tangents(levels, x, eye[None]))
        directions = gradients * surfaces.region.radius[1:] ** 2
        slopes = (directions * gradients).sum(2)
        rests = slow & (levels.abs() <= widths) & (slopes > 0)
        shares = (levels / slopes.where(rests, 1.0)).where(rests, 0.0)
        # Two roots may have the same zero, so their moves are averaged where they share an axis.
        sharing = (rests[..., None] & (directions != 0)).to(x).sum(1).clamp(min=1)
        moved = x - (shares[..., None] * directions).sum(1) / sharing
        return moved.where(~self._is_undefined(t, x, levels), torch.nan)

    def _is_undefined(self, t: Tensor, x: Tensor, under_roots: Tensor) -> Tensor:
        """`(1, 1)`: whether the point is beyond the zero of a root that the field needs there."""
        beyond = (under_roots < -self._surfaces.widths[self._count :]).any(1, keepdim=True)
        return beyond & evaluated(self._surfaces.field, t, x).isnan().any(1, keepdim=True)

    def _layer(self, t: Tensor, x: Tensor, thickness: Tensor) -> list[Tensor]:
        """See `layered`."""
        mode = self._mode_at(t, x, torch.ones_like(t), thickness)
        velocity = self._held(t, x, mode)[0]
        _, levels, _, under_roots = self._natural(t, x)
        # A thin layer would make a speed of the rounding in a point that is on the surface.
        on = (self._nearest(levels)[0].abs() <= _CAPTURE * self._widths) & (thickness <= THIN_LAYER)
        sliding = self._held(t, x, mode._replace(gains=mode.gains.where(~on, 0.0)))[0]
        velocity = velocity + frozen(sliding - velocity)
        if under_roots.shape[1]:
            velocity = velocity.where(~self._is_undefined(t, x, under_roots), torch.nan)
        return [velocity]


def _chosen(
    sides: _Sides, way: Tensor, side: Tensor, slack: float, *flags: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sliders' weights, which of them slide, and which of those repel. All are `(1, k)`.

    `side` is 0 or 1 for the side that the point is on, and a weight may be `slack` outside [0, 1].
    The three `flags` say which surfaces are near, on which the side is tied, and which may slide
    even if they repel.
    """
    (near, tied, escapes), count = flags, side.shape[1]
    weights = side.where(near, 0.0)
    slides, repels = list(near.unbind(1)), list(near.unbind(1))
    for j in list(range(count)) * (_SWEEPS if count > 1 else 1):
        rates = []
        for end in (0.0, 1.0):
            weights[:, j] = end
            added = (sides.effects[:, j] * sides.terms(weights)).sum(1)
            rates.append(way[:, 0] * (sides.rates[:, j] + added))
        below, above = rates
        weight = below / (below - above)
        opposed = near[:, j] & (weight > -slack) & (weight < 1 + slack)
        repels[j] = opposed & escapes[:, j] & (below < above)
        slides[j] = repels[j] | (opposed & (below > above))
        leaving = (below + above > 0).to(side).where(tied[:, j], side[:, j])
        weights[:, j] = weight.where(slides[j], leaving).where(near[:, j], 0.0)
    sliding = torch.stack(slides, 1)
    if count > 1:  # The sweeps converge slowly, so the weights are then solved for exactly.
        weights = sides.balanced(weights, sliding, 0.0)
        sliding = sliding & (weights > -slack) & (weights < 1 + slack)
    return weights, sliding, torch.stack(repels, 1)


def _rates(levels: Tensor, t: Tensor, x: Tensor, velocity: Tensor) -> Tensor:
    """The `(1, m)` rates of change of traced levels, along a trajectory with this velocity."""
    along = torch.cat([torch.ones_like(t), velocity], 1)[..., None]
    return tangents(levels, torch.cat([t, x], 1), along)[..., 0]
