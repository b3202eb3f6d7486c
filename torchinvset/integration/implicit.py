"""The linearly implicit Euler method, extrapolated to high order, for stiff fields.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.9. Each substep solves
(1 − hJ) dx = h·velocity. The order holds for any matrix J, and the stability for one that has the
stiff part of the field's Jacobian. So one constant J serves a discretized PDE.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.matrices import inverses, times
from ..kernels.tracing import frozen
from .explicit import Velocity, combined

#: From `(n, 1)` steps h, to the function that multiplies `(n, d)` vectors by (1 − hJ)⁻¹.
Resolvent = Callable[[Tensor], Callable[[Tensor], Tensor]]


def substeps(tolerance: float) -> tuple[int, ...]:
    """The counts to extrapolate from, one for each order. Each more would triple the rounding.

    After a single substep the fast modes have not settled, which only a rough result can ignore.
    """
    return (2, 3, 4, 5, 6, 7) if tolerance < 1e-4 else (1, 2, 3, 4)


def extrapolated(
    velocity: Velocity,
    resolvent: Resolvent,
    counts: tuple[int, ...],
    x: Tensor,
    t: Tensor,
    h: Tensor,
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The next point, an error estimate, and rough points along the step."""
    slope, changes = velocity(t[:, 0], x.clone()), []
    for count in counts:
        solve = resolvent(substep := h / count)
        way = [solve(substep * slope)]
        for number in range(1, count):
            later = velocity((t + number * substep)[:, 0], x + way[-1])
            way.append(way[-1] + solve(substep * later))
        changes.append(way[-1])
    best, lower = _weights(counts), [0.0, *_weights(counts[1:])]
    change = combined(None, best, changes)
    error = combined(None, [a - b for a, b in zip(best, lower, strict=True)], changes)
    miss = (change - way[-1]) / len(way)
    return x + change, error, [x + part + number * miss for number, part in enumerate(way, 1)]


def _weights(counts: tuple[int, ...]) -> list[float]:
    """Those of the results with so many substeps, in their polynomial's value at h = 0."""
    return [math.prod(n / (n - m) for m in counts if m != n) for n in counts]


def own_resolvent(velocity: Velocity, x: Tensor, t: Tensor, probes: Tensor) -> Resolvent:
    """With each trajectory's Jacobian, from differences of the `(n, d)` sizes `probes`."""
    (count, dim), x, probes = x.shape, frozen(x), frozen(probes)
    eye = torch.eye(dim, dtype=x.dtype, device=x.device)
    shifted = torch.cat([x[:, None] + torch.diag_embed(probes), x[:, None]], 1)
    slopes = velocity(t.repeat(1, dim + 1).flatten(), shifted.flatten(0, 1)).view(count, -1, dim)
    jacobians = frozen(
        ((slopes[:, :-1] - slopes[:, -1:]) / probes[..., None]).mT.nan_to_num(0, 0, 0)
    )

    def resolvent(h: Tensor) -> Callable[[Tensor], Tensor]:
        matrices = inverses(eye - h[..., None] * jacobians)
        return lambda vectors: times(matrices, vectors)

    return resolvent


@dataclass(frozen=True)
class LinearPart:
    """A constant J by its `rates` of decay and, unless it is diagonal, its modes."""

    rates: Tensor
    to_modes: Tensor | None = None
    from_modes: Tensor | None = None

    @classmethod
    @torch.no_grad()
    def at(cls, velocity: Velocity, t: float, point: Tensor, probes: Tensor) -> LinearPart:
        """The field's Jacobian at one `(d,)` point, less what grows or rotates."""
        ahead, behind = (
            velocity(point.new_full(point.shape, t), point + way * probes.diag()) for way in (1, -1)
        )
        jacobian = ((ahead - behind).T / (2 * probes)).nan_to_num(0, 0, 0).double().cpu()
        diagonal = jacobian.diagonal()
        coupling = ((jacobian + jacobian.T) / 2 - diagonal.diag()).abs().sum(1).max()
        if coupling < diagonal.abs().max() / 20:
            return cls((-diagonal).clamp(min=0).to(point))
        values, modes = torch.linalg.eigh((jacobian + jacobian.T) / 2)
        inverse = modes.T
        if (jacobian - jacobian.T).norm() > jacobian.norm() / 20:  # as for collocation
            general, vectors = torch.linalg.eig(jacobian)
            if not general.imag.any() and torch.linalg.cond(vectors.real) < 1e4:
                values, modes, inverse = general.real, vectors.real, vectors.real.inverse()
        return cls((-values).clamp(min=0).to(point), inverse.T.to(point), modes.T.to(point))

    def resolvent(self, h: Tensor) -> Callable[[Tensor], Tensor]:
        gains, into, back = 1 / (1 + h.abs() * self.rates), self.to_modes, self.from_modes
        if into is None or back is None:
            return lambda vectors: vectors * gains
        return lambda vectors: (vectors @ into * gains) @ back
