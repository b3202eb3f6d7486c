"""One attempt at a step of an integration, and the choice of the next step's size.

This is the only statement of the scheme: `integrator` runs it on tensors, and `generated` traces
it. So it has no branches, and everything that belongs to a trajectory is a row. Each trajectory
has its own step size. A shared one would make a point's image depend on the rest of the batch,
and would let one trajectory that blows up stall all the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from . import explicit, implicit
from .explicit import STABLE, Velocity, squared_length
from .implicit import LinearPart
from .section import Section, at_rest

METHODS = ("auto", "explicit", "implicit", "semilinear")

_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 6.0  # the usual limits on the change of step
_FIRST_STEP = 0.5  # of the duration: most maps take a few steps, and a rejection costs only one
_TINY_STEP = 1e-9  # of the duration: only a jump of the field or a singularity asks for less
_CRAWL = 100  # such attempts in a row cross a jump, but never a singularity
_ESCAPED = 100.0  # growth past which a trajectory too stiff to finish is taken to be leaving
_STIFF = 16  # attempts held back by stability, after which 100 more are not worth taking
_DAMPED = 100  # times less accuracy for a fast mode: its error also passes to the slow ones
_RETURN = 10  # times fewer steps than `max_steps` may pass before a return to a section
_NARROW = 10  # times less error in a step toward a section
_PROBE = 1e-5  # of the distance travelled, to measure the field's fastest rate
_NOISE_FLOOR = 1e-15  # rounding of constants inside a field, which its input does not reveal


@dataclass(frozen=True)
class Problem:
    """ẋ = velocity(t, x) from t0 to t0 + T, with t of shape (n,) and x of shape (n, d)."""

    velocity: Velocity
    t0: float
    T: float
    tolerance: float
    max_steps: int
    forced: bool = False
    #: The field reads one time for the whole batch, so only rows in step may advance together.
    one_clock: bool = False
    #: The box's centre and half sides. A trajectory that gets stuck outside it has left for good.
    box: tuple[Tensor, Tensor] | None = None
    #: One of METHODS. An attempt takes "auto" as "explicit", and "semilinear" needs `linear`.
    method: str = "auto"
    linear: LinearPart | None = None
    #: The relative rounding of a field that is less precise than its arguments.
    rounding: float = 0.0
    #: With one, a trajectory ends where it next crosses that, and T is only the unit of its steps.
    section: Section | None = None
    #: A trajectory that uses up its steps is lost, and is no error.
    lenient: bool = False

    def lifted(self, points: Tensor) -> Tensor:
        """The states that points of the map stand for."""
        return self.section.lifted(points) if self.section else points

    def landed(self, states: Tensor) -> Tensor:
        """The points of the map that states at the end of their trajectories stand for."""
        if not self.section:
            return states
        return self.section.landed(states, self.velocity(states[:, 0], states.clone()))

    def by(self, method: str, like: Tensor) -> Problem:
        """The same with this method, for `(n, d)` points. It does not depend on their values."""
        problem = self.with_linear_part(like) if method == "semilinear" else self
        return replace(problem, method=method)

    def to(self, device: torch.device, velocity: Velocity) -> Problem:
        """The same on another device, with the field's form for that."""
        box = self.box and (self.box[0].to(device), self.box[1].to(device))
        linear = self.linear and replace(
            self.linear, **{k: v.to(device) for k, v in vars(self.linear).items() if v is not None}
        )
        return replace(self, velocity=velocity, box=box, linear=linear)

    @property
    def linear_rate(self) -> float:
        """The fastest decay of the linear part, per T."""
        return float(self.linear.rates.max()) * abs(self.T) if self.linear else 0.0

    def with_linear_part(self, like: Tensor) -> Problem:
        if self.linear:
            return self
        zero = like.new_zeros(like.shape[1])
        centre, radius = (part.to(like).nan_to_num(0, 1) for part in self.box or (zero, zero + 1))
        way, probes = math.copysign(1, self.T), radius * torch.finfo(like.dtype).eps ** (1 / 3)
        linear = LinearPart.at(lambda t, x: way * self.velocity(t, x), self.t0, centre, probes)
        return replace(self, linear=linear)


class TooStiff(RuntimeError):
    @classmethod
    def at(cls, problem: Problem, start: Tensor) -> TooStiff:
        return cls(
            f"the trajectory from {start.tolist()} needs more than {problem.max_steps} steps to "
            f"reach T = {problem.T:g}: the field is too stiff there, or it jumps. Shorten T, or "
            "raise Flow's max_steps" + ", or leave out method=" * (problem.method != "implicit")
        )


class State(NamedTuple):
    """Five `(n, d)` and six `(n, 1)` tensors. Times and steps are fractions of the duration."""

    x: Tensor
    origin: Tensor
    #: The farthest that the trajectory has been from its origin along each axis.
    travelled: Tensor
    #: The error that rounding alone causes. Without it, steps shrink for ever near an equilibrium.
    noise: Tensor
    #: The direction in which the field changes fastest, and that rate.
    fastest: Tensor
    rate: Tensor
    elapsed: Tensor
    step: Tensor
    attempts: Tensor
    #: The latest attempts in a row whose tiny step shrank further.
    crawled: Tensor
    #: The attempts that stability held back, less those that it did not.
    held: Tensor


class Attempt(NamedTuple):
    state: State
    #: `(n, 1)`: whether the step was kept, and its size.
    accepted: Tensor
    size: Tensor
    #: Points along the step, of low accuracy.
    stages: list[Tensor]


def begin(problem: Problem, x: Tensor, duration: Tensor) -> State:
    """The state at the start. The `(n, 1)` duration is in units of T."""
    eps = max(torch.finfo(x.dtype).eps, problem.rounding)
    zero = x.new_zeros(len(x), 1, dtype=torch.float64)
    # A unit vector that is unlikely to be special to any field.
    direction = torch.arange(x.shape[1], dtype=x.dtype, device=x.device).cos()
    direction = (direction / direction.norm()).expand_as(x)
    if problem.method in METHODS[:2] and not (problem.linear or problem.section):
        t = x.new_full((len(x),), problem.t0)
        nudged = problem.velocity(t, x * (1 + 64 * eps * direction))
        change = (nudged - problem.velocity(t, x.clone())).abs().nan_to_num(0.0, 0.0)
        noise = (problem.T * duration).abs().to(x) * change / 16 + 2 * eps * x.abs()
    else:  # a stiff field damps its rounding errors, and extrapolation magnifies them
        noise = 300 * eps * x.abs().amax(1, keepdim=True).expand_as(x)
    travelled, rate, step = torch.zeros_like(x), zero + torch.inf, zero + _FIRST_STEP
    return State(
        x, x, travelled, noise + _NOISE_FLOOR, direction, rate, zero, step, zero, zero, zero
    )


def attempt(problem: Problem, state: State, duration: Tensor) -> Attempt:
    remaining = 1 - state.elapsed
    size = remaining / (remaining / state.step).ceil()  # equal steps, and no sliver at the end
    size = state.step if problem.section else size
    t, h = clock(problem, state, size, duration)
    take = _explicit if problem.method in METHODS[:2] else _implicit
    after, error, change, stages, state = take(problem, state, t, h, size)
    accepted, step = error <= 1, size * (_SAFETY * change).clamp(_SHRINK, _GROW)
    elapsed = torch.where(size == remaining, 1.0, state.elapsed + size)
    attempts = state.attempts + 1
    if problem.section:
        leaving, arriving = (h * problem.velocity(t[:, 0], x.clone()) for x in (state.x, after))
        allowed = _allowed(problem, state, after)
        kept, arrived, limit = problem.section.steering(state.x, after, leaving, arriving, allowed)
        resting = accepted & at_rest(leaving, arriving, allowed)
        attempts = attempts.masked_fill(resting, problem.max_steps)
        step, accepted = step.minimum(size * limit).where(accepted, step), accepted & kept
        elapsed = arrived.double()
    following = state._replace(
        x=after.where(accepted, state.x),
        travelled=_travelled(state, after).where(accepted, state.travelled),
        elapsed=elapsed.where(accepted, state.elapsed),
        step=step,
        attempts=attempts,
        crawled=(state.crawled + (step < size)).where(size < _TINY_STEP, 0.0),
    )
    return Attempt(following, accepted, size, stages)


def advanced(problem: Problem, state: State, t: Tensor, h: Tensor) -> Tensor:
    """Just the next points, which autograd can follow back to `state.x`."""
    if problem.method in METHODS[:2]:
        return explicit.runge_kutta(problem.velocity, state.x, t, h)[0]
    return _extrapolated(problem, state, t, h)[0]


def is_stiff(state: State) -> Tensor:
    """`(n, 1)`: the trajectories that an implicit method would finish much sooner."""
    return (state.held >= _STIFF) & (100 * state.step < 1 - state.elapsed)


def failures(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """`(n, 1)` each: the trajectories that blow up, and those that have used up their steps."""
    hopeless = state.step * (problem.max_steps - state.attempts) < 1 - state.elapsed
    size, began = (x.abs().amax(1, keepdim=True) for x in (state.x, state.origin))
    growth, spent = size / began.clamp(min=1), state.attempts >= problem.max_steps
    # The spike of a relaxation oscillator looks like a blow-up for several powers of ten.
    lost = (growth > _ESCAPED**5) | (spent & (growth > _ESCAPED)) | (state.crawled > _CRAWL)
    lost = lost | spent if problem.lenient else lost
    if problem.section:
        lost = (lost | (state.attempts >= problem.max_steps / _RETURN)) & (state.elapsed < 1)
        return lost, ~lost & (state.held >= problem.max_steps / _RETURN / 4)
    if problem.box:
        outside = ((state.x - problem.box[0]).abs() > problem.box[1]).any(1, keepdim=True)
        lost = lost | (outside & ((growth > _ESCAPED) | (state.attempts >= problem.max_steps / 50)))
    return hopeless & lost, hopeless & ~lost & spent


def clock(problem: Problem, state: State, size: Tensor, duration: Tensor) -> tuple[Tensor, Tensor]:
    """The time at which a step starts, and its length, in the field's units."""
    span = problem.T * duration
    return (problem.t0 + span * state.elapsed).to(state.x), (span * size).to(state.x)


class _Trial(NamedTuple):
    after: Tensor
    #: As a multiple of what is allowed; and the factor on the step that would make it 1.
    error: Tensor
    change: Tensor
    stages: list[Tensor]
    state: State


def _explicit(problem: Problem, state: State, t: Tensor, h: Tensor, size: Tensor) -> _Trial:
    after, errors, euler, stages = explicit.runge_kutta(problem.velocity, state.x, t, h)
    errors = [_lasting(problem, state, h, size, error) for error in errors]
    # A section may be far narrower than the way round to it, and many steps add to its error.
    sizes = _sizes(state, after) / _NARROW if problem.section else None
    error = explicit.error_ratio(errors, _allowed(problem, state, after, sizes))
    # On a slow manifold even an unstable step has no error, but its Jacobian is nonsense.
    # One rate of the power method can be far too high, so the lesser of two is taken.
    fastest, rate = _power_step(problem, state, t, h, euler)
    strain = rate.minimum(size * state.rate) / STABLE
    error = error.maximum(strain**8)
    held = (state.held + 1).where(3 * strain > 1, (state.held - 1).clamp(min=0))
    state = state._replace(fastest=fastest, rate=rate / size, held=held)
    return _Trial(after, error, 1 / error.sqrt().sqrt().sqrt(), stages, state)


def _implicit(problem: Problem, state: State, t: Tensor, h: Tensor, size: Tensor) -> _Trial:
    after, estimate, stages = _extrapolated(problem, state, t, h)
    # A concentration falls by powers of ten after a spike, and needs its own digits there.
    allowed = _allowed(problem, state, after, _sizes(state, after))
    estimate = _lasting(problem, state, h, size, estimate)
    error = squared_length((estimate / allowed).double()).sqrt().nan_to_num(torch.inf)
    return _Trial(
        after, error, error ** (-1 / len(implicit.substeps(problem.tolerance))), stages, state
    )


def _extrapolated(
    problem: Problem, state: State, t: Tensor, h: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    resolvent: implicit.Resolvent
    if problem.method == "semilinear" and problem.linear:
        resolvent = problem.linear.resolvent
    else:
        root = torch.finfo(state.x.dtype).eps ** 0.5
        probes = root * (state.x.abs() + state.travelled) + _NOISE_FLOOR / _PROBE
        resolvent = implicit.own_resolvent(problem.velocity, state.x, t, probes)
    counts = implicit.substeps(problem.tolerance)
    return implicit.extrapolated(problem.velocity, resolvent, counts, state.x, t, h)


def _sizes(state: State, after: Tensor) -> Tensor:
    return state.x.abs().maximum(after.abs()) + _PROBE * state.travelled


def _travelled(state: State, after: Tensor) -> Tensor:
    return state.travelled.maximum((after - state.origin).abs())


def _allowed(problem: Problem, state: State, after: Tensor, most: Tensor | None = None) -> Tensor:
    """Measured against the distance travelled, the error has neither units nor an origin."""
    tolerance, scale = (
        max(problem.tolerance, 8 * torch.finfo(after.dtype).eps),
        _travelled(state, after),
    )
    scale = scale if most is None else scale.minimum(most)
    if problem.box and problem.linear:  # fast modes may hardly move
        scale = scale + problem.box[1].nan_to_num(0, 1) / _DAMPED
    return state.noise + tolerance * scale


def _lasting(problem: Problem, state: State, h: Tensor, size: Tensor, error: Tensor) -> Tensor:
    """The part of a step's error that the linear part will not have damped by the end."""
    if problem.section or not problem.linear:
        return error
    time = h * ((1 - state.elapsed) / size - 1).to(h)
    return problem.linear.resolvent(time)(error) + error / _DAMPED


def _power_step(
    problem: Problem, state: State, t: Tensor, h: Tensor, euler: Tensor
) -> tuple[Tensor, Tensor]:
    """One step of the power method on the field's Jacobian: a direction, and its rate times h."""
    size = _PROBE * state.travelled.maximum(euler.abs()) + state.noise / _PROBE**0.5
    response = (problem.velocity(t[:, 0], state.x + size * state.fastest) * h - euler) / size
    length = squared_length(response).sqrt()
    usable = (length > 0) & (length < torch.inf)
    return (response / length).where(usable, state.fastest), length.where(usable, 0.0).double()
