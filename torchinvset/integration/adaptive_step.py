"""One attempt at a step of an adaptive integration, and the choice of the next step's size.

This is the only statement of the scheme: `integrator.py` runs it on tensors, and
`evaluation/compiled_engine.py` traces it into kernels. So no branch here depends on a tensor's
values, and everything that belongs to a trajectory is a row of a `State`.

Each trajectory has its own step size. A shared one would make a point's image depend on the rest of
the batch, and would let one trajectory that blows up stall all the others.

A trajectory can fail in two ways. It is *lost* if it blows up or has left for good, and then its
end is NaN. It is *stuck* if it uses up its steps for another reason, which is an error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.program import Program
from . import events, explicit, implicit
from .explicit import STABILITY_LIMIT, Velocity, squared_length
from .filippov import THIN_LAYER, Filippov
from .implicit import LinearPart
from .section import Section, Steering, at_rest

METHODS = ("auto", "explicit", "implicit", "semilinear")

#: Takes the `(n, d)` error estimate of a step to the `(n, k)` errors of the tangents, as multiples
#: of what is allowed. Those are the derivatives of the estimate along the tangents.
Variation = Callable[[Tensor], Tensor]

#: The methods whose attempts use the explicit scheme.
_EXPLICIT_METHODS = ("auto", "explicit")

# The control of the step size.
#: A new step size is multiplied by this factor, which is the usual safety factor.
_SAFETY = 0.9
#: A new step size is at least this multiple of the last.
_SHRINK = 0.1
#: A new step size is at most this multiple of the last.
_GROW = 6.0
#: The first step, as a share of the duration. It is bold because most maps need only a few steps,
#: and a rejection costs only one.
_FIRST_STEP = 0.5
#: The finest tolerance, in units of the machine epsilon. Rounding would defeat a finer one.
_LEAST_TOLERANCE_IN_EPS = 8
#: A fast mode of the linear part needs this many times less accuracy than a slow one. It still
#: needs some, because its error passes to the slow modes before it is damped.
_FAST_MODE_SLACK = 100
#: A step toward a section must have this many times less error. A section may be far narrower than
#: the way round to it, and many steps add to the error of a return.
_SECTION_STRICTNESS = 10
#: A coordinate's size counts as at least this share of the distance that it has travelled, so that
#: a coordinate near 0 is still allowed some error.
_LEAST_SIZE = 1e-5

# Rounding.
#: The least noise. It covers the rounding of constants inside a field, which the field's input does
#: not reveal.
_NOISE_FLOOR = 1e-15
#: To see how a field magnifies rounding, the start is nudged by this many machine epsilons, which
#: is enough that rounding does not swallow the nudge.
_NUDGE_IN_EPS = 64
#: The change that the nudge makes in the velocity is divided by this factor. A field's noise is
#: thus the effect of `_NUDGE_IN_EPS / _NUDGE_PER_NOISE` machine epsilons.
_NUDGE_PER_NOISE = 16
#: The noise of a state's own coordinates, in machine epsilons.
_COORDINATE_NOISE_IN_EPS = 2
#: The noise where it is not measured, in machine epsilons of the largest coordinate. A stiff field
#: damps its rounding errors, and extrapolation magnifies them.
_ASSUMED_NOISE_IN_EPS = 300
#: The difference that measures the field's fastest rate spans this share of the distance travelled.
_PROBE = 1e-5
#: The least step of the differences for an implicit scheme's Jacobian, far above the noise floor.
_LEAST_JACOBIAN_STEP = _NOISE_FLOOR / _PROBE

# The detection of stiffness.
#: Stability holds an attempt back if its step is within this factor of the stability limit.
_NEAR_STABILITY_LIMIT = 3
#: A trajectory counts as stiff only once stability has held back this many attempts.
_STIFF_ATTEMPTS = 16
#: A trajectory counts as stiff only if it still needs more than this many steps, which are not
#: worth taking explicitly.
_STIFF_REMAINING_STEPS = 100

# Fields that switch.
#: A step that ends beyond the edge of the field's domain is cut to this share of its size.
_UNDEFINED_CUT = 0.3
#: A stop counts as passed once it is no more than this share of the duration ahead.
_STOP_ROUNDING = 1e-12
#: A state slides along a section if its speed across is below this share of its largest.
_TANGENT_SPEED = 1e-8

# When to give a trajectory up.
#: Only a discontinuity of the field or a singularity asks for a smaller share of the duration.
_TINY_STEP = 1e-9
#: This many tiny, shrinking steps in a row cross a discontinuity, but never a singularity.
_MOST_TINY_STEPS = 100
#: A trajectory that is too stiff to finish is taken to be leaving if it has grown by this factor.
_ESCAPE_GROWTH = 100.0
#: Growth by this factor is a blow-up without further evidence. It is so large because the spike of
#: a relaxation oscillator looks like a blow-up for several powers of ten.
_BLOW_UP_GROWTH = 1e10
#: A trajectory that is outside the box is given up after `max_steps` divided by this.
_OUTSIDE_STEPS_DIVISOR = 50
#: A trajectory must return to a section within `max_steps` divided by this.
_RETURN_STEPS_DIVISOR = 10
#: On its way there it is stuck once stability has held back one in this many of those attempts.
_RETURN_HELD_DIVISOR = 4


@dataclass(frozen=True)
class Problem:
    """The ODE ẋ = velocity(t, x) from t0 to t0 + T, and how it is to be integrated.

    The time t has shape `(n,)`, and x has shape `(n, d)`. See `Flow` for `tolerance` and
    `max_steps`.
    """

    velocity: Velocity
    t0: float
    T: float
    tolerance: float
    max_steps: int
    #: Whether the map is defined only for whole steps, because the field depends on t or the
    #: trajectories end on a section.
    forced: bool = False
    #: Whether the field reads one time for the whole batch, so that only rows at the same time may
    #: advance together.
    one_clock: bool = False
    #: The box's centre and half sides. A trajectory that gets stuck outside it has left for good.
    box: tuple[Tensor, Tensor] | None = None
    #: One of METHODS. An attempt takes "auto" as "explicit", and "semilinear" needs `linear`.
    method: str = "auto"
    linear: LinearPart | None = None
    #: The relative rounding of a field that is less precise than its arguments.
    rounding: float = 0.0
    #: If there is a section, a trajectory ends at its next crossing, and T is only the unit of
    #: time.
    section: Section | None = None
    #: Whether a trajectory that uses up its steps counts as lost, and not as an error.
    lenient: bool = False
    #: Whether a compiled linearization keeps the error of its tangents small too. A trajectory that
    #: hardly moves takes long steps, which are wrong for its neighbours. The images then differ
    #: from those of a plain integration, within the tolerance.
    checks_tangents: bool = False
    #: Whether the last axis is the parameter of a family, which does not move.
    has_parameter: bool = False
    #: The longest step, in the field's unit of time.
    max_step: float = math.inf
    #: These come from `inspection.py`: the motion of a field that jumps or has roots, the shares of
    #: T at which a step must end, and whether the field's code shows no switch at all.
    switching: Filippov | None = None
    stops: tuple[float, ...] = ()
    is_smooth: bool = False
    #: Whether the field has more jumps than are followed. Tiny steps are then an error.
    may_chatter: bool = False
    #: The trace of `velocity`, if the inspection has made one.
    program: Program | None = None

    @property
    def settings(self) -> dict[str, str]:
        """The entry of a result's `settings` that names the convention at jumps, if it has any."""
        return {"switching": "Filippov"} if self.switching and self.switching.jumps else {}

    def motion(self, t: Tensor, x: Tensor, thickness: float = THIN_LAYER) -> Tensor:
        """The `velocity`, or Filippov's where the state slides. See `Filippov.layered`."""
        if self.switching and self.switching.jumps:
            return self.switching.layered(t[:, None], x, thickness)
        return self.velocity(t, x)

    def lifted(self, points: Tensor) -> Tensor:
        """The states that points of the map stand for."""
        return self.section.lifted(points) if self.section else points

    def landed(self, states: Tensor) -> Tensor:
        """The points of the map that states at the end of their trajectories stand for."""
        if not self.section:
            return states
        if not self.switching:
            return self.section.landed(states, self.velocity(states[:, 0], states.clone()))
        t = states[:, :1]
        held = _in_mode(self, self.switching.mode(t, states, torch.full_like(t, self.T)))
        velocities = held.velocity(t[:, 0], states)
        speeds = velocities.abs()
        crosses = speeds[:, self.section.axis, None] > _TANGENT_SPEED * speeds.amax(1, keepdim=True)
        return self.section.landed(states, velocities).where(crosses, self.section.dropped(states))

    def by(self, method: str, like: Tensor) -> Problem:
        """The same problem with another method.

        `like` are `(n, d)` points, of which only the dimension, the dtype and the device matter.
        """
        problem = self.with_linear_part(like) if method == "semilinear" else self
        return replace(problem, method=method)

    def to(self, device: torch.device, velocity: Velocity) -> Problem:
        """The same problem on another device, given the `velocity` that runs there."""
        box = self.box and (self.box[0].to(device), self.box[1].to(device))
        linear = self.linear
        if linear:
            moved = {name: x.to(device) for name, x in vars(linear).items() if x is not None}
            linear = replace(linear, **moved)
        return replace(self, velocity=velocity, box=box, linear=linear)

    @property
    def linear_rate(self) -> float:
        """The fastest rate of decay of the linear part, per T. It is 0 if there is none."""
        if not self.linear:
            return 0.0
        linear = self.linear.at_states(self.box[0][None]) if self.box else self.linear
        return float(linear.rates.max()) * abs(self.T)

    def with_linear_part(self, like: Tensor) -> Problem:
        """The same problem with a `linear` part, taken at the centre of the box or else at 0."""
        if self.linear:
            return self
        zero = like.new_zeros(like.shape[1])
        box = self.box or (zero, zero + 1)
        # A periodic axis has an infinite half side, for which 1 stands in.
        centre, radius = (part.to(like).nan_to_num(0, 1) for part in box)
        probes = radius * torch.finfo(like.dtype).eps ** (1 / 3)
        sign = math.copysign(1, self.T)  # backward in time, other modes decay
        where = (lambda t, x: sign * self.velocity(t, x)), self.t0, centre, probes
        if self.has_parameter and self.box:
            return replace(self, linear=LinearPart.across(*where, float(radius[-1])))
        return replace(self, linear=LinearPart.at(*where))


class TooStiff(RuntimeError):
    """A trajectory has used up its steps, though it does not blow up."""

    @classmethod
    def at(cls, problem: Problem, start: Tensor) -> TooStiff:
        """The error for the trajectory from the `(d,)` state `start`, with the remedies."""
        failure = (
            f"the trajectory from {start.tolist()} needs more than {problem.max_steps} steps to "
            f"reach T = {problem.T:g}"
        )
        if abs(problem.T) > problem.max_step * problem.max_steps:
            return cls(f"{failure}. Raise Flow's max_step or its max_steps")
        other_method = "" if problem.method == "implicit" else ", or leave out method="
        if problem.switching and problem.switching.jumps:
            jump = "If it switches ever faster, no number of steps will do: smooth the jump"
        else:
            jump = (
                "If the field jumps and the trajectory slides along the jump, no number of steps "
                "will do: write the field so that it is compiled, or smooth the jump"
            )
        return cls(
            f"{failure}. If the field is too stiff there, shorten T, or raise Flow's max_steps"
            f"{other_method}. {jump}, as with tanh(1000 * v) for sign(v)"
        )


class State(NamedTuple):
    """All that the scheme knows of n trajectories between two attempts.

    The first five tensors are `(n, d)`, and the other six are `(n, 1)`. Times, steps and rates are
    in units of each trajectory's duration.
    """

    #: Where the trajectory is, and where it started.
    x: Tensor
    origin: Tensor
    #: The farthest that the trajectory has been from its origin along each axis.
    travelled: Tensor
    #: The error that rounding alone causes. Without it, steps shrink for ever near an equilibrium.
    noise: Tensor
    #: The direction in which the field changes fastest, and that rate.
    fastest: Tensor
    rate: Tensor
    #: The time so far, which is 1 at the end. On the way to a section it stays 0 until then.
    elapsed: Tensor
    #: The size that is proposed for the next step.
    step: Tensor
    #: The number of attempts so far, accepted or not.
    attempts: Tensor
    #: In the present run of tiny steps, the number of attempts that shrank the step further.
    tiny_steps: Tensor
    #: The number of attempts that stability held back, less the number that it did not.
    held: Tensor


class Attempt(NamedTuple):
    """The outcome of one attempt. Where the step was rejected, the new state has not moved."""

    state: State
    #: `(n, 1)`: whether the step was kept, and its size.
    accepted: Tensor
    size: Tensor
    #: Points along the step, of low accuracy.
    stages: list[Tensor]


def begin(problem: Problem, x: Tensor, duration: Tensor) -> State:
    """The state of trajectories that start at x. The `(n, 1)` duration is in units of T."""
    eps = max(torch.finfo(x.dtype).eps, problem.rounding)
    zero = x.new_zeros(len(x), 1, dtype=torch.float64)
    if problem.switching:  # A nudge across a jump would pass for noise.
        span = (problem.T * duration).to(x)
        problem = _in_mode(problem, problem.switching.mode(zero.to(x) + problem.t0, x, span))
    # A unit vector that is unlikely to be special to any field.
    direction = torch.arange(x.shape[1], dtype=x.dtype, device=x.device).cos()
    direction = (direction / direction.norm()).expand_as(x)
    if problem.method in _EXPLICIT_METHODS and not (problem.linear or problem.section):
        t = x.new_full((len(x),), problem.t0)
        nudged = problem.velocity(t, x * (1 + _NUDGE_IN_EPS * eps * direction))
        change = (nudged - problem.velocity(t, x.clone())).abs().nan_to_num(0.0, 0.0)
        field_noise = (problem.T * duration).abs().to(x) * change / _NUDGE_PER_NOISE
        noise = field_noise + _COORDINATE_NOISE_IN_EPS * eps * x.abs()
    else:
        noise = _ASSUMED_NOISE_IN_EPS * eps * x.abs().amax(1, keepdim=True).expand_as(x)
    return State(
        x=x,
        origin=x,
        travelled=torch.zeros_like(x),
        noise=noise + _NOISE_FLOOR,
        fastest=direction,
        rate=zero + torch.inf,
        elapsed=zero,
        step=_bounded(problem, zero + _FIRST_STEP, duration),
        attempts=zero,
        tiny_steps=zero,
        held=zero,
    )


def attempt(
    problem: Problem, state: State, duration: Tensor, varied: Variation | None = None
) -> Attempt:
    """Try one step of each trajectory, keep it if its error is small, and propose the next size.

    With `varied`, the errors of the trajectory's tangents must be small too.
    """
    remaining = 1 - state.elapsed
    size = remaining / (remaining / state.step).ceil()  # equal steps, and no sliver at the end
    if problem.section:
        size = state.step
    elif problem.switching:  # the step may be aimed at a surface
        size = state.step.minimum(remaining)
    for stop in problem.stops:
        ahead = stop - state.elapsed
        size = size.minimum(ahead).where(ahead > _STOP_ROUNDING, size)
    t, h = clock(problem, state, size, duration)
    if switching := problem.switching:
        mode = switching.mode(t, state.x, h)
        problem = _in_mode(problem, mode)
        state = state._replace(x=switching.onto_surfaces(t, state.x, mode))
    take = _explicit if problem.method in _EXPLICIT_METHODS else _implicit
    after, error, step_factor, stages, state = take(problem, state, t, h, size, varied)
    accepted = error <= 1
    step = size * (_SAFETY * step_factor).clamp(_SHRINK, _GROW)
    elapsed = torch.where(size == remaining, 1.0, state.elapsed + size)
    attempts = state.attempts + 1
    if problem.stops or switching:  # A step that was cut short says little about the next.
        step = step.maximum(state.step).where(accepted & (size < state.step), step)
    end = after
    if switching:
        end = switching.settled(t + h, after, mode, h)
        kept, switched, limit = _event_steering(problem, mode, t, h, [state.x, *stages, after])
        defined = end.isfinite().all(1, keepdim=True)
        limit = limit.double().where(defined, _UNDEFINED_CUT)
        # After a switch, the short steps that have located it are forgotten.
        aimed = step.clamp(min=_FIRST_STEP).where(switched & defined, step.minimum(size * limit))
        step = aimed.where(accepted, step)
        accepted = accepted & kept & defined
    if problem.section:
        leaving, arriving = (h * problem.velocity(t[:, 0], x.clone()) for x in (state.x, after))
        allowed = _allowed_error(problem, state, after)
        kept, arrived, limit = problem.section.steering(state.x, after, leaving, arriving, allowed)
        # A trajectory at rest never returns. With its attempts used up, it is lost at once.
        resting = accepted & at_rest(leaving, arriving, allowed)
        attempts = attempts.masked_fill(resting, problem.max_steps)
        step = step.minimum(size * limit).where(accepted, step)
        accepted = accepted & kept
        elapsed = arrived.double()
    following = state._replace(
        x=end.where(accepted, state.x),
        travelled=_travelled(state, after).where(accepted, state.travelled),
        elapsed=elapsed.where(accepted, state.elapsed),
        step=_bounded(problem, step, duration),
        attempts=attempts,
        tiny_steps=(state.tiny_steps + (step < size)).where(size < _TINY_STEP, 0.0),
    )
    return Attempt(following, accepted, size, stages)


def advanced(problem: Problem, state: State, t: Tensor, h: Tensor) -> Tensor:
    """The points after a step of size h and nothing else, for autograd to follow to `state.x`."""
    if switching := problem.switching:
        mode = switching.mode(t, state.x.detach(), h)
        start = state._replace(x=switching.onto_surfaces(t, state.x, mode))
        after = advanced(replace(_in_mode(problem, mode), switching=None), start, t, h)
        return switching.settled(t + h, after, mode, h)
    if problem.method in _EXPLICIT_METHODS:
        return explicit.runge_kutta(problem.velocity, state.x, t, h)[0]
    return _extrapolated(problem, state, t, h)[0]


def is_stiff(state: State) -> Tensor:
    """`(n, 1)`: the trajectories that an implicit method would finish much sooner."""
    far_to_go = _STIFF_REMAINING_STEPS * state.step < 1 - state.elapsed
    return (state.held >= _STIFF_ATTEMPTS) & far_to_go


def has_stalled(state: State) -> Tensor:
    """`(n, 1)`: the trajectories whose steps have stayed tiny for longer than a crossing takes."""
    return state.tiny_steps > _MOST_TINY_STEPS


def failures(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """Two `(n, 1)` masks: the trajectories that are lost, and those that are stuck."""
    # A trajectory that can still finish at its present step size is never given up.
    hopeless = state.step * (problem.max_steps - state.attempts) < 1 - state.elapsed
    size, first_size = (x.abs().amax(1, keepdim=True) for x in (state.x, state.origin))
    growth = size / first_size.clamp(min=1)
    spent = state.attempts >= problem.max_steps
    lost = (growth > _BLOW_UP_GROWTH) | (spent & (growth > _ESCAPE_GROWTH))
    if not problem.may_chatter:
        lost = lost | has_stalled(state)
    if problem.lenient:
        lost = lost | spent
    if problem.section:  # the time to the end is unknown, so `hopeless` does not apply
        most_attempts = problem.max_steps / _RETURN_STEPS_DIVISOR
        lost = (lost | (state.attempts >= most_attempts)) & (state.elapsed < 1)
        return lost, ~lost & (state.held >= most_attempts / _RETURN_HELD_DIVISOR)
    if problem.box:
        centre, radius = problem.box
        beyond = (state.x - centre).abs() > radius
        # Rounding can put a parameter at an end of its interval just past that end.
        outside = (beyond[:, :-1] if problem.has_parameter else beyond).any(1, keepdim=True)
        most_attempts = problem.max_steps / _OUTSIDE_STEPS_DIVISOR
        lost = lost | (outside & ((growth > _ESCAPE_GROWTH) | (state.attempts >= most_attempts)))
    return hopeless & lost, hopeless & ~lost & spent


def clock(problem: Problem, state: State, size: Tensor, duration: Tensor) -> tuple[Tensor, Tensor]:
    """The `(n, 1)` time t at which a step starts and its size h, both in the field's units."""
    span = problem.T * duration
    return (problem.t0 + span * state.elapsed).to(state.x), (span * size).to(state.x)


def _bounded(problem: Problem, step: Tensor, duration: Tensor) -> Tensor:
    """The `(n, 1)` steps, cut to the problem's `max_step`."""
    if problem.max_step == math.inf:
        return step
    return step.minimum(problem.max_step / (problem.T * duration).abs())


def _in_mode(problem: Problem, mode: Tensor) -> Problem:
    """A switching problem with the smooth velocity of one mode for each of n trajectories.

    That velocity also takes several consecutive rows for each trajectory.
    """
    switching = problem.switching
    assert switching is not None

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        modes = mode[:, None].expand(-1, len(x) // len(mode), -1).flatten(0, 1)
        return switching.velocity(t[:, None], x, modes)

    return replace(problem, velocity=velocity)


def _event_steering(
    problem: Problem, mode: Tensor, t: Tensor, h: Tensor, path: list[Tensor]
) -> Steering:
    """Judge steps by the guards of their modes. The `path` is the start, the stages and the end."""
    assert problem.switching is not None
    if not problem.switching.jumps:
        return Steering(h == h, h != h, torch.full_like(h, torch.inf))
    start, *stages, end = path
    if problem.method in _EXPLICIT_METHODS:
        shares = explicit.stage_shares()
    else:
        shares = [number / len(stages) for number in range(1, len(stages) + 1)]
    points = {share: stage for share, stage in zip(shares, stages, strict=True) if share < 1}
    nudge = events.NEAR_END * h
    points[0.0], points[1.0] = start, end
    points[events.NEAR_END] = start + nudge * problem.velocity(t[:, 0], start)
    points[1 - events.NEAR_END] = end - nudge * problem.velocity((t + h)[:, 0], end)
    shares = sorted(points)
    times = torch.cat([t + share * h for share in shares])
    states = torch.cat([points[share] for share in shares])
    guards = problem.switching.guards(times, states, mode.repeat(len(shares), 1))
    return events.steering(shares, guards.view(len(shares), len(t), -1))


class _Trial(NamedTuple):
    """A step that has been computed, and is yet to be accepted or rejected."""

    after: Tensor
    #: The error as a multiple of what is allowed, and the factor on the step that would make it 1.
    error: Tensor
    step_factor: Tensor
    stages: list[Tensor]
    #: The state before the step, with what the step has shown about stiffness.
    state: State


def _explicit(
    problem: Problem, state: State, t: Tensor, h: Tensor, size: Tensor, varied: Variation | None
) -> _Trial:
    """A step of the Runge-Kutta method, which must be both accurate and stable."""
    after, errors, euler, stages = explicit.runge_kutta(problem.velocity, state.x, t, h)
    errors = [_lasting_error(problem, state, h, size, error) for error in errors]
    sizes = _sizes(state, after) / _SECTION_STRICTNESS if problem.section else None
    error = explicit.error_ratio(errors, _allowed_error(problem, state, after, sizes))
    if varied:
        tangent_errors = [varied(each) for each in errors]
        error = error.maximum(explicit.error_ratio(tangent_errors, torch.ones_like(error)))
    # On a slow manifold even an unstable step has no error, but the step's Jacobian is nonsense. So
    # stability is checked too. One rate from the power method can be far too high, and the lesser
    # of the last two is taken.
    fastest, rate = _power_step(problem, state, t, h, euler)
    instability = rate.minimum(size * state.rate) / STABILITY_LIMIT
    # The step size follows the eighth root of the error, which is the method's order.
    error = error.maximum(instability**8)
    held_back = _NEAR_STABILITY_LIMIT * instability > 1
    held = (state.held + 1).where(held_back, (state.held - 1).clamp(min=0))
    state = state._replace(fastest=fastest, rate=rate / size, held=held)
    return _Trial(after, error, 1 / error.sqrt().sqrt().sqrt(), stages, state)


def _implicit(
    problem: Problem, state: State, t: Tensor, h: Tensor, size: Tensor, varied: Variation | None
) -> _Trial:
    """A step of the extrapolation method, which serves the implicit and the semilinear scheme."""
    after, estimate, stages = _extrapolated(problem, state, t, h)
    # The error is also bounded relative to each coordinate's size, since a concentration falls by
    # powers of ten after a spike and needs its own digits there.
    allowed = _allowed_error(problem, state, after, _sizes(state, after))
    estimate = _lasting_error(problem, state, h, size, estimate)
    error = squared_length((estimate / allowed).double()).sqrt().nan_to_num(torch.inf)
    if varied:
        error = error.maximum(squared_length(varied(estimate)).sqrt().nan_to_num(torch.inf))
    order = len(implicit.substeps(problem.tolerance))
    return _Trial(after, error, error ** (-1 / order), stages, state)


def _extrapolated(
    problem: Problem, state: State, t: Tensor, h: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Call `implicit.extrapolated` with the constant Jacobian, or with each trajectory's own."""
    resolvent: implicit.Resolvent
    if problem.method == "semilinear" and problem.linear:
        resolvent = problem.linear.at_states(state.x).resolvent
    else:
        root_eps = torch.finfo(state.x.dtype).eps ** 0.5
        probes = root_eps * (state.x.abs() + state.travelled) + _LEAST_JACOBIAN_STEP
        resolvent = implicit.own_resolvent(problem.velocity, state.x, t, probes)
    counts = implicit.substeps(problem.tolerance)
    return implicit.extrapolated(problem.velocity, resolvent, counts, state.x, t, h)


def _sizes(state: State, after: Tensor) -> Tensor:
    """`(n, d)`: the size of each coordinate during a step, for a relative error."""
    return state.x.abs().maximum(after.abs()) + _LEAST_SIZE * state.travelled


def _travelled(state: State, after: Tensor) -> Tensor:
    """`state.travelled` once the trajectories have reached the points `after`."""
    return state.travelled.maximum((after - state.origin).abs())


def _allowed_error(
    problem: Problem, state: State, after: Tensor, most: Tensor | None = None
) -> Tensor:
    """`(n, d)`: the error that a step to the points `after` may have along each axis.

    The tolerance is relative to the distance travelled, or to `most` where that is less. Unlike a
    coordinate's size, that distance does not depend on the origin, and the ratio has no units.
    """
    tolerance = max(problem.tolerance, _LEAST_TOLERANCE_IN_EPS * torch.finfo(after.dtype).eps)
    scale = _travelled(state, after)
    scale = scale if most is None else scale.minimum(most)
    if problem.box and problem.linear:  # a fast mode may hardly move, so the box gives it a scale
        scale = scale + problem.box[1].nan_to_num(0, 1) / _FAST_MODE_SLACK
    return state.noise + tolerance * scale


def _lasting_error(
    problem: Problem, state: State, h: Tensor, size: Tensor, error: Tensor
) -> Tensor:
    """The part of a step's error that the linear part will not have damped by the end."""
    if problem.section or not problem.linear:
        return error
    time_left = h * ((1 - state.elapsed) / size - 1).to(h)
    return problem.linear.at_states(state.x).resolvent(time_left)(error) + error / _FAST_MODE_SLACK


def _power_step(
    problem: Problem, state: State, t: Tensor, h: Tensor, euler: Tensor
) -> tuple[Tensor, Tensor]:
    """One iteration of the power method on the field's Jacobian, by a forward difference.

    Returns the `(n, d)` new direction and the `(n, 1)` product of its rate and h. `euler` is h
    times the velocity at `state.x`.
    """
    size = _PROBE * state.travelled.maximum(euler.abs()) + state.noise / _PROBE**0.5
    response = (problem.velocity(t[:, 0], state.x + size * state.fastest) * h - euler) / size
    length = squared_length(response).sqrt()
    usable = (length > 0) & (length < torch.inf)
    return (response / length).where(usable, state.fastest), length.where(usable, 0.0).double()
