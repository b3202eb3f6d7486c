"""Follow the family of closed orbits around a flow's centre, out to the level that is searched.

By Lyapunov's centre theorem, a conservative flow has one such family for each frequency of a centre
of which no other frequency is a multiple. The family begins with small ellipses, and is followed by
pseudo-arclength continuation. Each member is solved by harmonic balance: it is a trigonometric
polynomial x(θ), known by its values at even phases, for which ω dx/dθ equals the field there.

That needs only the field. So nothing is compiled, the orbits may be very unstable, and they may
pass outside the box on their way. The members are good to a few digits, and serve as guesses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, in_cube, wrap
from ..evaluation.constraint import Level
from ..evaluation.inner_map import InnerMap
from .centres import Centre, motion_slopes
from .cycles import Cycles

#: The phases at which the first member is known. The number is odd, as are all later ones.
_FIRST_PHASES = 17
#: The most phases. A Newton step costs their cube.
_MOST_PHASES = 129
#: The phases are doubled when the top quarter of the harmonics has this share of the largest one.
_COARSE_TAIL = 1e-4
#: With the most phases, a family is followed until that share is this large.
_USELESS_TAIL = 3e-3
#: The first, the least and the largest step along a family, as a root mean square over the phases.
_FIRST_STEP, _LEAST_STEP, _LARGEST_STEP = 0.02, 1e-3, 0.15
#: A step that succeeds makes the next one this many times as long.
_STEP_GROWTH = 1.5
#: The most steps that are tried along one family. Twenty usually cross the box.
_MOST_STEPS = 60
#: The steps of Newton's method for one member.
_NEWTON_STEPS = 6
#: A member is solved when Newton's step is below this share of the step along the family.
_SOLVED_SHARE = 1e-2
#: Its residual must then be below this share of its speed. Around a weak focus it is not.
_RESIDUAL_SHARE = 1e-2
#: This is added to the diagonal of the normal equations, which are singular at a resonance.
_RIDGE = 1e-10
#: A family is not followed past this inner coordinate.
_REACH = 3.0
#: A family whose period has grown by this factor is taken to end at a saddle's loop.
_HOMOCLINIC_SLOWING = 3.0
#: Two frequencies are in resonance if their ratio is this near to a whole number.
_RESONANCE = 1e-3
#: A guess takes at least this many steps, and goes round several times if its period is shorter.
_SHORTEST_GUESS = 2


class _Member(NamedTuple):
    """A closed curve, or the difference of two."""

    #: `(M, d)`: its points at M even phases.
    points: Tensor
    #: The angle by which its phase advances in one step.
    frequency: float

    def toward(self, other: _Member, share: float) -> _Member:
        """Return the curve that lies this share of the way to the other one, or beyond it."""
        frequency = self.frequency + share * (other.frequency - self.frequency)
        return _Member(self.points.lerp(other.points, share), frequency)

    def at(self, phases: Tensor) -> Tensor:
        """Return the `(n, d)` points at these phases, in radians."""
        harmonics = torch.fft.rfft(self.points, dim=0) / len(self.points)
        harmonics[1:] *= 2
        orders = torch.arange(len(harmonics), device=phases.device)
        return ((1j * phases[:, None] * orders).exp() @ harmonics).real

    def refined(self) -> _Member:
        """Return the same curve at about twice as many phases."""
        return _Member(self.at(_even_phases(2 * len(self.points) - 1)), self.frequency)

    @property
    def tail(self) -> float:
        """The largest of the top quarter of its harmonics, over the largest of all."""
        sizes = torch.fft.rfft(self.points, dim=0)[1:].abs().amax(1)
        return float(sizes[-len(sizes) // 4 :].max() / sizes.max())


class Family(NamedTuple):
    """What following one family has shown."""

    #: Guesses of its members that lie on the level and in the box.
    guesses: Cycles
    #: Whether it was lost in the box on its way to the level, so that a member may be missing.
    lost: bool


def follow_family(f: InnerMap, level: Level, centre: Centre, mode: int) -> Family:
    """Follow the family of the centre's frequency with the index `mode`, until it leaves the box.

    With several conserved quantities, a member counts as on the level if the first one is 0.
    """
    free, frequency = f.unconstrained or f, float(centre.frequencies[mode])
    ellipse = ((1j * _even_phases(_FIRST_PHASES))[:, None].exp() * centre.modes[mode]).real
    last = _Member(centre.point.expand_as(ellipse), frequency)
    before = _Member(last.points - ellipse, frequency)
    height = first_height = _height(f, level, last)
    guesses, step = Cycles.none(f), _FIRST_STEP

    for _ in range(_MOST_STEPS):
        predicted = last.toward(before, -step / _size(last.points - before.points))
        member = _corrected(free, predicted, predicted.points - last.points)
        if member and member.tail > _COARSE_TAIL and len(member.points) < _MOST_PHASES:
            before, last = before.refined(), last.refined()
            continue
        new_height = _height(f, level, member) if member else math.nan
        crosses = height * new_height < 0
        # Only a short step makes the line between two members a good guess.
        if not member or math.isnan(new_height) or (crosses and step > 2 * _FIRST_STEP):
            step /= 2
            if step < _LEAST_STEP:
                break
            continue
        if crosses:
            share = height / (height - new_height)
            if last.points.std(0).max() < _LEAST_STEP / 2:
                share **= 0.5  # Beside the centre, the height goes with the square of the size.
            guesses += _as_guess(f, last.toward(member, share))
        before, last, height = last, member, new_height
        if _has_left(f, member) or member.frequency < frequency / _HOMOCLINIC_SLOWING:
            return Family(guesses, False)
        if member.tail > _USELESS_TAIL:
            break
        step = min(_STEP_GROWTH * step, _LARGEST_STEP)

    on_its_way = height * first_height > 0 and abs(height) <= abs(first_height)
    return Family(guesses, on_its_way and _is_allowed(f, last) and not _is_resonant(centre, mode))


def _corrected(f: InnerMap, guess: _Member, advance: Tensor) -> _Member | None:
    """Solve for a member, by changes at right angles to the `(M, d)` `advance` along the family.

    Conservation makes one equation redundant, so the steps are those of Gauss and Newton. Returns
    None if they fail.
    """
    points, frequency = guess
    (count, dim), step = points.shape, _size(advance)
    eye = torch.eye(count, dtype=points.dtype, device=points.device)
    orders = torch.arange(count // 2 + 1, device=points.device)[:, None]
    derivative = torch.fft.irfft(1j * orders * torch.fft.rfft(eye, dim=0), count, dim=0)
    each_axis = torch.kron(derivative.contiguous(), eye.new_ones(dim).diag())
    # The two last equations fix the place along the family, and the phase.
    conditions = torch.stack([advance.flatten(), (derivative @ points).flatten()])
    conditions = torch.nn.functional.pad(conditions / conditions.norm(dim=1, keepdim=True), (0, 1))

    for _ in range(_NEWTON_STEPS):
        turning = derivative @ points
        residuals = (turning * frequency - f.velocities(points)) / guess.frequency
        slopes = frequency * each_axis - torch.block_diag(*motion_slopes(f, points))
        matrix = torch.cat([slopes / guess.frequency, turning.reshape(-1, 1)], 1)
        right = matrix.mT @ residuals.reshape(-1, 1)
        matrix = torch.cat([matrix, conditions])
        normal = matrix.mT @ matrix
        normal.diagonal().add_(_RIDGE)
        change = torch.cholesky_solve(right, torch.linalg.cholesky_ex(normal)[0])[:, 0]
        moves = change[:-1].view(count, dim)
        points, frequency = points - moves, frequency - guess.frequency * float(change[-1])
        if not (_size(points - guess.points) < step and frequency > 0):
            return None
        if _size(moves) < _SOLVED_SHARE * step:
            remaining = _size((derivative @ points) * frequency - f.velocities(points))
            solved = remaining < _RESIDUAL_SHARE * frequency * _size(turning)
            return _Member(points, frequency) if solved else None
    return None


def _as_guess(f: InnerMap, member: _Member) -> Cycles:
    """Return the member cut into whole steps, or no cycle if it is not in the box."""
    if not _is_allowed(f, member):
        return Cycles.none(f)
    period = 2 * math.pi / member.frequency
    period *= math.ceil(_SHORTEST_GUESS / period)
    times = torch.arange(round(period), dtype=torch.float64, device=member.points.device)
    guess = Cycles.of(confine(member.at(member.frequency * times), f.periodic)[None])
    return Cycles(guess.paths, period - times[-1:])


def _height(f: InnerMap, level: Level, member: _Member) -> float:
    """Return the value of the first conserved quantity on a member."""
    return float(level.values(f.units.to_user(member.points))[:, 0].median())


def _is_allowed(f: InnerMap, member: _Member) -> bool:
    """Return whether a member is in the box, and clear of the region that the user avoids."""
    points, avoid = wrap(member.points, f.periodic), f.domain.avoid_between
    return bool(in_cube(points).all()) and not (avoid and avoid(points).any())


def _has_left(f: InnerMap, member: _Member) -> bool:
    """Return whether a member is too wide for the box, or far from it."""
    widths = member.points.amax(0) - member.points.amin(0)
    return bool(widths.max() > 2 or member.points.abs().max() > _REACH)


def _is_resonant(centre: Centre, mode: int) -> bool:
    """Return whether another frequency is a multiple of this one, so that no family need exist."""
    ratios = centre.frequencies / centre.frequencies[mode]
    return int(((ratios - ratios.round().clamp(min=1)).abs() < _RESONANCE).sum()) > 1


def _even_phases(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device="cpu") * (2 * math.pi / count)


def _size(points: Tensor) -> float:
    """Return the root mean square of the lengths of `(M, d)` vectors."""
    return float(points.norm()) / len(points) ** 0.5
