"""Floquet multipliers: the eigenvalues of the product of the Jacobians around a cycle.

That product is the monodromy matrix. It overflows on a long or steep cycle, so it is kept as a
matrix of moderate size times a power of 2. The `multipliers` here serve a search's decisions. Those
that users see come from `log_multipliers.py`, which takes more care over the Jacobians.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..evaluation.differences import accurate_jacobians
from ..evaluation.inner_map import InnerMap
from ..orbits.krylov import leading_multipliers
from ..orbits.paths import Paths
from . import periodic_qr
from .cycles import Cycles, is_moving

#: A multiplier whose modulus is this close to 1 is reported as neutral.
_NEUTRAL = 1e-6
#: The share of the largest multiplier below which the errors of quick Jacobians swamp another.
_SWAMPED = 1e-6
#: The multiplier along a flow is 1, and errors are taken to leave it below this.
_ALONG_FLOW = 2
#: An infinite or undefined slope stands as this, whose square is still finite.
_HUGE_SLOPE = 1e150
#: A multiplier is taken from the inverse product only if that has this much less rounding error.
_INVERSE_ADVANTAGE = 1e3
#: A multiplier that is this many times less than the largest, and as many times more than the
#: least, has too few digits in both products.
_BETWEEN_EXTREMES = 1e5
#: The error of a multiplier, over that of one image. It allows for a badly conditioned cycle.
_CONDITIONING = 1e3
#: Difference quotients turn an error e of the images into about e to this power.
_DIFFERENCE_POWER = 0.4
#: No multiplier counts as different from 1 by less than this.
_LEAST_ERROR = 1e-7
#: Farther than this from 1, a multiplier is not taken for an inexactly computed double one.
_NEAR_ONE = 1e-3
#: A degenerate cycle's monodromy matrix is good to so many times the square root of the noise.
_ROOTS_OF_NOISE = 100
#: The largest k for which both 2^k and 2^−k are normal numbers in float64.
_LARGEST_EXPONENT = 1022


def multipliers(f: InnerMap, cycles: Cycles, *, free_period: bool = False) -> Tensor:
    """The `(m, d)` complex multipliers of the cycles, by falling modulus.

    With `free_period`, they are the `(m, d − 1)` multipliers across closed orbits of a flow. The
    one along the orbit, which is exactly 1, is then left out.
    """
    count = f.dim - 1 if free_period else f.dim
    if not len(cycles) or not count:
        return cycles.last_durations.new_empty(len(cycles), count, dtype=torch.complex128)
    return spectrum(_factors(f, cycles, across=free_period))


def is_neutral(values: Tensor) -> Tensor:
    """Which of the multipliers lie on the unit circle."""
    return (values.abs() - 1).abs() < _NEUTRAL


def is_degenerate(f: InnerMap, cycles: Cycles, *, free_period: bool = False) -> Tensor:
    """`(m,)`: which cycles have a multiplier of 1, as far as the map's precision can tell.

    Such a cycle is at a bifurcation, or is one of a continuous family.
    """
    error = _CONDITIONING * f.accuracy + _LEAST_ERROR
    if not f.has_exact_jacobians:
        error += f.accuracy**_DIFFERENCE_POWER
    distances = (multipliers(f, cycles, free_period=free_period) - 1).abs()
    degenerate = (distances < error).any(1)
    # The wider test below also catches some weakly hyperbolic cycles. It is safe for periodic
    # points, whose catalogue goes on to test whether they are isolated, but not for closed orbits.
    if free_period:
        return degenerate
    # A double multiplier has only half the digits of the monodromy matrix M, but the least
    # singular value of M − I has them all.
    doubtful = (distances < _NEAR_ONE).any(1) & ~degenerate
    if doubtful.any():
        least = torch.linalg.svdvals(_minus_identity(_factors(f, cycles[doubtful])))[:, -1]
        degenerate[doubtful] = least < _ROOTS_OF_NOISE * max(f.noise**0.5, f.accuracy)
    return degenerate


def neutral_directions(f: InnerMap, cycles: Cycles, period: int) -> Tensor:
    """`(m, period, d)`: the direction that each cycle changes least, carried once round it."""
    factors = _factors(f, cycles)
    directions = [torch.linalg.svd(_minus_identity(factors)).Vh[:, -1]]
    for jacobian in factors.values.view(-1, period, f.dim, f.dim).unbind(1)[:-1]:
        directions.append((jacobian @ directions[-1][..., None])[..., 0])
    return torch.stack(directions, 1)


def exponents(f: InnerMap, cycles: Cycles) -> Tensor:
    """`(m, k)` Floquet exponents, the logarithms of the multipliers' moduli, for each segment.

    These are quick and rough, and serve to choose the lengths of orbits. In many dimensions only
    the leading ones are computed. An exponent is −inf where it is lost in the errors of the
    largest, and where it is the 0 along a flow's orbit.
    """
    paths, segments = cycles.paths, cycles.segments
    if f.dense:
        rows = segments.rows()
        jacobians = f.jacobians(paths.values[rows], cycles.durations[rows])
        jacobians = jacobians.nan_to_num(_HUGE_SLOPE).clamp(-_HUGE_SLOPE, _HUGE_SLOPE)
        values, powers = _scaled_eigenvalues(Paths(jacobians, segments.counts))
        logs = values.abs().log() + math.log(2) * powers
    else:
        logs = leading_multipliers(f, paths, cycles.durations).log()
    floor = logs.amax(1) + math.log(_SWAMPED)
    # The multiplier along the flow is the one nearest to 1, unless it is swamped itself.
    flowing = (is_moving(f, cycles.heads) & (floor < math.log(_ALONG_FLOW))).nonzero()[:, 0]
    logs[flowing, logs[flowing].abs().argmin(1)] = -math.inf
    return logs.masked_fill(logs <= floor[:, None], -math.inf) / segments.counts[:, None]


def spectrum(factors: Paths) -> Tensor:
    """The eigenvalues of the product of each sequence of matrices, by falling modulus.

    The first matrix acts first. One that lies between far larger and far smaller ones may be lost.
    """
    values, powers, _ = _from_both_ends(factors)
    parts = (part * powers.exp2() for part in (values.real, values.imag))
    return by_modulus(torch.complex(*(part.nan_to_num(0, math.inf, -math.inf) for part in parts)))


def log_spectrum(factors: Paths) -> Tensor:
    """The complex logarithms of the `spectrum`, all with their digits, by falling real part."""
    values, powers, resolved = _from_both_ends(factors)
    logs = torch.complex(values.abs().log() + math.log(2) * powers, values.angle())
    for length in factors.counts[~resolved].unique().tolist():
        chosen = ~resolved & (factors.counts == length)
        stacked = (
            factors.values[chosen[factors.owners]].nan_to_num(0, 0, 0).unflatten(0, (-1, length))
        )
        logs[chosen] = torch.from_numpy(periodic_qr.log_eigenvalues(stacked.cpu().numpy())).to(logs)
    # A negative multiplier has the angle π, whichever zero its imaginary part was.
    logs.imag[logs.imag == -math.pi] = math.pi
    return by_real_part(logs)


def from_logs(logs: Tensor) -> Tensor:
    """The multipliers with these logarithms. A real one stays real, even if it overflows."""
    sizes, angles = logs.real.exp(), logs.imag
    return torch.complex(
        sizes * angles.cos(), (sizes * angles.sin()).where(angles % math.pi != 0, 0)
    )


def by_real_part(values: Tensor) -> Tensor:
    """Sort each row by falling real part."""
    return values.gather(1, values.real.argsort(dim=1, descending=True, stable=True))


def across_flow(factors: Paths, velocities: Tensor) -> Paths:
    """The parts of closed orbits' Jacobians between the planes across the velocities at each."""
    bases = torch.linalg.qr(velocities[..., None], mode="complete").Q[..., 1:]
    owners = factors.owners
    following = factors.first[owners] + (factors.times + 1) % factors.counts[owners]
    return Paths(bases[following].mT @ factors.values @ bases, factors.counts)


def _from_both_ends(factors: Paths) -> tuple[Tensor, Tensor, Tensor]:
    """The `(m, d)` eigenvalues over powers of 2, those powers, and `(m,)` flags if all are good.

    Rounding in the product swamps its small eigenvalues, so those come from the product of the
    inverses.
    """
    large, growth = _scaled_eigenvalues(factors)
    inverses = Paths(torch.linalg.inv_ex(factors.values)[0], factors.counts).reversed()
    singular = ~inverses.values.isfinite().flatten(1).all(1)
    invertible = inverses.first_time(singular) == inverses.counts
    small, decay = _scaled_eigenvalues(inverses)
    small = 1 / small.flip(1)
    # Each value is good relative to the largest one of its own computation.
    large_shares, small_shares = (large / large[:, :1]).abs(), (small[:, -1:] / small).abs()
    better = small_shares > _INVERSE_ADVANTAGE * large_shares
    better &= invertible[:, None] & small.isfinite()
    resolved = (small_shares.where(better, large_shares) * _BETWEEN_EXTREMES > 1).all(1)
    return small.where(better, large), torch.where(better, -decay, growth), resolved


def by_modulus(values: Tensor) -> Tensor:
    """Sort each row by falling modulus."""
    return values.gather(1, values.abs().argsort(dim=1, descending=True, stable=True))


def _factors(f: InnerMap, cycles: Cycles, across: bool = False) -> Paths:
    """The Jacobian of each segment, or its part between the planes across a flow's orbit."""
    segments = cycles.segments
    points = cycles.paths.values[rows := segments.rows()]
    durations = cycles.durations[rows] if f.continuous else None
    factors = Paths(accurate_jacobians(f, points, durations).double(), segments.counts)
    return across_flow(factors, f.velocities(points)) if across else factors


def _scaled_products(factors: Paths) -> tuple[Tensor, Tensor]:
    """The `(m, d, d)` products divided by powers of 2, and those `(m, 1)` powers.

    Neighbouring factors are multiplied in pairs, so a cycle of length L takes log L batched steps.
    """
    matrices, counts = factors.values, factors.counts
    powers = matrices.new_zeros(len(matrices))
    while True:
        exponent = matrices.abs().amax((1, 2)).frexp().exponent
        exponent = exponent.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).to(powers)
        matrices, powers = matrices / exponent.exp2()[:, None, None], powers + exponent
        if len(matrices) == len(counts):
            return matrices, powers[:, None]
        paths = Paths(matrices, counts)
        even, odd = ((paths.times % 2 == parity).nonzero()[:, 0] for parity in (0, 1))
        matrices[odd - 1] = matrices[odd] @ matrices[odd - 1]
        powers[odd - 1] += powers[odd]
        matrices, powers, counts = matrices[even], powers[even], (counts + 1) // 2


def _scaled_eigenvalues(factors: Paths) -> tuple[Tensor, Tensor]:
    products, powers = _scaled_products(factors)
    return by_modulus(torch.linalg.eigvals(products.nan_to_num(0, 0, 0))), powers


def _minus_identity(factors: Paths) -> Tensor:
    products, powers = _scaled_products(factors)
    identity = torch.eye(products.shape[1], dtype=products.dtype, device=products.device)
    return (products * powers.exp2()[..., None]).nan_to_num() - identity
