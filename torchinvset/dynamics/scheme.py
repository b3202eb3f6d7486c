"""One attempt at a step of Dormand and Prince's eighth-order Runge-Kutta method.

This is the only statement of the scheme: `integrator` runs it on tensors, and `generated` traces
it. So it has no branches, and everything that belongs to a trajectory is a row. Each trajectory
has its own step size. A shared one would make a point's image depend on the rest of the batch,
and would let one trajectory that blows up stall all the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 6.0  # the usual limits on the change of step
_FIRST_STEP = 0.5  # of the duration: most maps take a few steps, and a rejection costs only one
_TINY_STEP = 1e-9  # of the duration: only a jump of the field or a singularity asks for less
_CRAWL = 100  # such attempts in a row cross a jump, but never a singularity
_ESCAPED = 100.0  # growth past which a trajectory too stiff to finish is taken to be leaving
_STABLE = 5.0  # step × the field's fastest rate; the method's limit is about 6
_PROBE = 1e-5  # of the distance travelled, to measure that rate
_NOISE_FLOOR = 1e-15  # rounding of constants inside a field, which its input does not reveal


@dataclass(frozen=True)
class Problem:
    """ẋ = velocity(t, x) from t0 to t0 + T, with t of shape (n,) and x of shape (n, d)."""

    velocity: Callable[[Tensor, Tensor], Tensor]
    t0: float
    T: float
    tolerance: float
    max_steps: int
    forced: bool = False
    #: The field reads one time for the whole batch, so only rows in step may advance together.
    one_clock: bool = False
    #: The box's centre and half sides. A trajectory that gets stuck outside it has left for good.
    box: tuple[Tensor, Tensor] | None = None


class TooStiff(RuntimeError):
    @classmethod
    def at(cls, problem: Problem, start: Tensor) -> TooStiff:
        return cls(
            f"the trajectory from {start.tolist()} needs more than {problem.max_steps} steps to "
            f"reach T = {problem.T:g}: the field is too stiff there, or it jumps. Shorten T, or "
            "raise Flow's max_steps"
        )


class State(NamedTuple):
    """Five `(n, d)` and five `(n, 1)` tensors. Times and steps are fractions of the duration."""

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
    #: The latest attempts in a row whose step was tiny.
    crawled: Tensor


class Attempt(NamedTuple):
    state: State
    #: `(n, 1)`: whether the step was kept, and its size.
    accepted: Tensor
    size: Tensor
    #: Points along the step, of low accuracy.
    stages: list[Tensor]


def begin(problem: Problem, x: Tensor, duration: Tensor) -> State:
    """The state at the start. The `(n, 1)` duration is in units of T."""
    eps, zero = torch.finfo(x.dtype).eps, x.new_zeros(len(x), 1, dtype=torch.float64)
    # A unit vector that is unlikely to be special to any field.
    direction = torch.arange(x.shape[1], dtype=x.dtype, device=x.device).cos()
    direction = (direction / direction.norm()).expand_as(x)
    t = x.new_full((len(x),), problem.t0)
    nudged = problem.velocity(t, x * (1 + 64 * eps * direction))
    change = (nudged - problem.velocity(t, x.clone())).abs().nan_to_num(0.0, 0.0)
    noise = (problem.T * duration).abs().to(x) * change / 16 + 2 * eps * x.abs() + _NOISE_FLOOR
    travelled, rate, step = torch.zeros_like(x), zero + torch.inf, zero + _FIRST_STEP
    return State(x, x, travelled, noise, direction, rate, zero, step, zero, zero)


def attempt(problem: Problem, state: State, duration: Tensor) -> Attempt:
    remaining = 1 - state.elapsed
    size = remaining / (remaining / state.step).ceil()  # equal steps, and no sliver at the end
    t, h = clock(problem, state, size, duration)
    after, errors, euler, stages = runge_kutta(problem, state.x, t, h)
    # Measured against the distance travelled, the error has neither units nor an origin.
    travelled = state.travelled.maximum((after - state.origin).abs())
    tolerance = max(problem.tolerance, 8 * torch.finfo(after.dtype).eps)
    error = _error_ratio(errors, state.noise + tolerance * travelled)
    # On a slow manifold even an unstable step has no error, but its Jacobian is nonsense.
    # One rate of the power method can be far too high, so the lesser of two is taken.
    fastest, rate = _power_step(problem, state, t, h, euler)
    error = error.maximum((rate.minimum(size * state.rate) / _STABLE) ** 8)
    accepted = error <= 1
    following = state._replace(
        x=after.where(accepted, state.x),
        travelled=travelled.where(accepted, state.travelled),
        fastest=fastest,
        rate=rate / size,
        elapsed=torch.where(size == remaining, 1.0, state.elapsed + size).where(
            accepted, state.elapsed
        ),
        step=size * (_SAFETY / error.sqrt().sqrt().sqrt()).clamp(_SHRINK, _GROW),
        attempts=state.attempts + 1,
        crawled=(state.crawled + 1).where(size < _TINY_STEP, 0.0),
    )
    return Attempt(following, accepted, size, stages)


def failures(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """`(n, 1)` each: the trajectories that blow up, and those that have used up their steps."""
    hopeless = state.step * (problem.max_steps - state.attempts) < 1 - state.elapsed
    size, began = (x.abs().amax(1, keepdim=True) for x in (state.x, state.origin))
    lost = hopeless & ((size > _ESCAPED * began.clamp(min=1)) | (state.crawled > _CRAWL))
    if problem.box:
        outside = ((state.x - problem.box[0]).abs() > problem.box[1]).any(1, keepdim=True)
        lost = lost | (hopeless & outside & (state.attempts >= problem.max_steps / 50))
    return lost, hopeless & ~lost & (state.attempts >= problem.max_steps)


def clock(problem: Problem, state: State, size: Tensor, duration: Tensor) -> tuple[Tensor, Tensor]:
    """The time at which a step starts, and its length, in the field's units."""
    span = problem.T * duration
    return (problem.t0 + span * state.elapsed).to(state.x), (span * size).to(state.x)


def runge_kutta(
    problem: Problem, x: Tensor, t: Tensor, h: Tensor
) -> tuple[Tensor, list[Tensor], Tensor, list[Tensor]]:
    """The next point, the method's two error estimates, an Euler step, and the stages' points."""
    coupling, nodes, weights, estimators = _tableau()
    stages: list[Tensor] = []
    increments: list[Tensor] = []
    for row, node in zip(coupling, nodes, strict=True):
        stages.append(_combined(x, row, increments))
        increments.append(h * problem.velocity((t + node * h)[:, 0], stages[-1].clone()))
    errors = [_combined(torch.zeros_like(x), row, increments) for row in estimators]
    return _combined(x, weights, increments), errors, increments[0], stages


def _combined(start: Tensor, weights: list[float], terms: list[Tensor]) -> Tensor:
    total = None
    for weight, term in zip(weights, terms, strict=False):
        if weight:
            total = weight * term if total is None else total.add(term, alpha=weight)
    return start if total is None else start + total  # added last, to lose fewer digits


@cache
def _tableau() -> tuple[list, list, list, list]:
    from scipy.integrate import DOP853

    estimators = np.stack([DOP853.E5[:-1], DOP853.E3[:-1]])
    return DOP853.A.tolist(), DOP853.C.tolist(), DOP853.B.tolist(), estimators.tolist()


def _error_ratio(errors: list[Tensor], allowed: Tensor) -> Tensor:
    """Hairer's blend of the fifth- and third-order estimates. A step passes at 1 or less."""
    fifth, third = (_squared_length((error / allowed).double()) for error in errors)
    return (fifth / (fifth + 0.01 * third + 1e-300).sqrt()).nan_to_num(torch.inf)


def _power_step(
    problem: Problem, state: State, t: Tensor, h: Tensor, euler: Tensor
) -> tuple[Tensor, Tensor]:
    """One step of the power method on the field's Jacobian: a direction, and its rate times h."""
    size = _PROBE * state.travelled.maximum(euler.abs()) + state.noise / _PROBE**0.5
    response = (problem.velocity(t[:, 0], state.x + size * state.fastest) * h - euler) / size
    length = _squared_length(response).sqrt()
    usable = (length > 0) & (length < torch.inf)
    return (response / length).where(usable, state.fastest), length.where(usable, 0.0).double()


def _squared_length(vectors: Tensor) -> Tensor:
    return (vectors * vectors) @ vectors.new_ones(vectors.shape[1], 1)  # faster than a short sum
