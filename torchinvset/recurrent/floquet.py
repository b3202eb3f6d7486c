"""The multipliers of periodic orbits, and whether such an orbit stands alone."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.inner_map import InnerMap
from ..orbits.newton import polish

STRIDE = 0.01  # along a neutral direction: an isolated orbit pulls such a guess back
BLUR = 1e-3  # a degenerate cycle is located only to about this


def multipliers(f: InnerMap, cycles: Tensor) -> Tensor:
    """The `(B, d)` eigenvalues of the product of Jacobians around each cycle, largest first."""
    return spectrum(accurate_jacobians(f, cycles).double())


def spectrum(jacobians: Tensor) -> Tensor:
    """The eigenvalues of the product of each row of `(B, L, d, d)` factors, largest first.

    Rounding in the product swamps its small eigenvalues, so those come from the inverse product.
    """
    large, growth = _eigenvalues(jacobians)
    inverses = torch.linalg.inv_ex(jacobians)[0].flip(1)
    invertible = inverses.isfinite().flatten(1).all(1, keepdim=True)
    small, decay = _eigenvalues(inverses)
    small = 1 / small.flip(1)
    # Each value is good relative to the largest one of its own computation.
    better = (small[:, -1:] / small).abs() > 1e3 * (large / large[:, :1]).abs()
    better &= invertible & small.isfinite()
    values, powers = small.where(better, large), torch.where(better, -decay, growth)
    parts = (part * powers.exp2() for part in (values.real, values.imag))
    return torch.complex(*(part.nan_to_num(0, torch.inf, -torch.inf) for part in parts))


def _eigenvalues(jacobians: Tensor) -> tuple[Tensor, Tensor]:
    """Of the products, divided by a `(B, 1)` power of 2 so that they cannot overflow; and that."""
    product, powers = jacobians[:, 0], jacobians.new_zeros(len(jacobians), 1)
    for jacobian in jacobians.unbind(1)[1:]:
        power = product.abs().amax((1, 2)).frexp().exponent[:, None].to(powers)
        product, powers = jacobian @ (product / power.exp2()[..., None]), powers + power
    return by_size(torch.linalg.eigvals(product.nan_to_num(0, 0, 0))), powers


def on_continuum(f: InnerMap, cycles: Tensor) -> Tensor:
    """Whether other cycles of the same period lie along each one's most neutral direction."""
    jacobians = accurate_jacobians(f, cycles)
    eye = torch.eye(f.dim, dtype=cycles.dtype, device=cycles.device)
    directions = [torch.linalg.svd(_product(jacobians) - eye).Vh[:, -1]]
    for jacobian in jacobians.unbind(1)[:-1]:
        directions.append((jacobian @ directions[-1][..., None])[..., 0])
    along = torch.stack(directions, 1)
    along *= STRIDE / along.norm(dim=2).amax(1)[:, None, None]
    spread = cycles.new_zeros(len(cycles), dtype=torch.bool)
    for sign in (1, -1):
        moved, closed = polish(f, guesses := confine(cycles + sign * along, f.periodic))
        away, slid = (wrap(moved - x, f.periodic).norm(dim=2).amax(1) for x in (cycles, guesses))
        spread |= closed & (away > STRIDE / 2) & (slid < STRIDE / 2)
    return spread


def degenerate(f: InnerMap, cycles: Tensor) -> Tensor:
    """Whether each cycle has a multiplier of 1, as far as the map's precision can tell."""
    near = ((multipliers(f, cycles) - 1).abs() < BLUR).any(1)
    if near.any():  # a double multiplier has only half the digits of the least singular value
        eye = torch.eye(f.dim, dtype=cycles.dtype, device=cycles.device)
        least = torch.linalg.svdvals(_product(accurate_jacobians(f, cycles[near])) - eye)[:, -1]
        near[near.clone()] = least < 100 * max(f.noise**0.5, f.accuracy)
    return near


def accurate_jacobians(f: InnerMap, points: Tensor, durations: Tensor | None = None) -> Tensor:
    """Exact, or by differences of second order: inward, unless that side has a jump or an end."""
    if f.exact:
        return f.jacobians(points, durations)
    inward = -torch.full_like(points, f.noise ** (1 / 3) / 4).copysign(points)
    here, sides = f(points, durations)[..., None, :], []
    times = None if durations is None else durations.repeat_interleave(f.dim)

    def changes(steps: Tensor) -> Tensor:
        moved = wrap(points[..., None, :] + steps.diag_embed(), f.periodic)
        return wrap(f(moved, times) - here, f.periodic)

    for steps in inward, -inward:
        near, far = changes(steps), changes(2 * steps)
        bends = (far - 2 * near).norm(dim=-1, keepdim=True).nan_to_num(torch.inf)
        sides.append(((4 * near - far) / (2 * steps[..., None]), bends))
    (inner, bend), (outer, other) = sides
    best = inner.where(bend <= 100 * (other + f.noise), outer).mT
    return best.where(best.isfinite(), f.jacobians(points, durations))


def _product(matrices: Tensor) -> Tensor:
    product = matrices[:, 0]
    for matrix in matrices.unbind(1)[1:]:
        product = matrix @ product
    return product


def by_size(values: Tensor) -> Tensor:
    return values.gather(1, values.abs().argsort(dim=1, descending=True, stable=True))
