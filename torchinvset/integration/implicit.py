"""The linearly implicit Euler method, extrapolated to high order, for stiff fields.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.9. Each substep solves
(1 − hJ) dx = h·velocity. The order holds for any matrix J, and the stability for one that has the
stiff part of the field's Jacobian. So one constant J serves a discretized PDE.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..base.differences import forward_jacobians, shifted_along_axes
from ..kernels.matrices import inverses, times
from ..kernels.tracing import frozen
from .explicit import Velocity, weighted_sum

#: Below this tolerance the extrapolation is of order 6, and otherwise of order 4.
_HIGH_ORDER_BELOW = 1e-4
#: A constant Jacobian counts as diagonal, or as symmetric, if the rest of it is this many times
#: smaller. J need only be approximate, and those forms are cheaper or better conditioned.
_DOMINANCE = 20
#: The largest condition number of a basis of eigenvectors that is used. A change to that basis
#: magnifies rounding errors by this factor.
_WORST_CONDITION = 1e4
#: A parameter's effect on the rates is measured at this share of the way to each end of its
#: interval. At the very end a model may be singular.
_PARAMETER_REACH = 0.999

#: Takes `(n, 1)` step sizes h to the function that multiplies `(n, d)` vectors by (1 − hJ)⁻¹.
Resolvent = Callable[[Tensor], Callable[[Tensor], Tensor]]


def substeps(tolerance: float) -> tuple[int, ...]:
    """The numbers of substeps whose results are extrapolated. Each raises the order by one.

    Every further one would triple the rounding error. After a single substep the fast modes have
    not settled, so only a loose tolerance can use that result.
    """
    return (2, 3, 4, 5, 6, 7) if tolerance < _HIGH_ORDER_BELOW else (1, 2, 3, 4)


def extrapolated(
    velocity: Velocity,
    resolvent: Resolvent,
    counts: tuple[int, ...],
    x: Tensor,
    t: Tensor,
    h: Tensor,
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Take one step of the `(n, 1)` sizes h from the `(n, d)` points x at the `(n, 1)` times t.

    The step is taken once with each of the `counts` of substeps, and the results are extrapolated
    to substeps of size 0. Returns the next points, an estimate of their error, and rough points
    along the step. Each tensor is `(n, d)`.
    """
    slope = velocity(t[:, 0], x.clone())
    changes = []
    for count in counts:
        substep = h / count
        solve = resolvent(substep)
        offsets = [solve(substep * slope)]  # from x, after each substep
        for number in range(1, count):
            later_slope = velocity((t + number * substep)[:, 0], x + offsets[-1])
            offsets.append(offsets[-1] + solve(substep * later_slope))
        changes.append(offsets[-1])
    # The error estimate is the difference from an extrapolation of one order less.
    weights = _extrapolation_weights(counts)
    lower_weights = [0.0, *_extrapolation_weights(counts[1:])]
    change = weighted_sum(None, weights, changes)
    error = weighted_sum(
        None, [a - b for a, b in zip(weights, lower_weights, strict=True)], changes
    )
    # The rough points are those of the finest substeps, shifted so that they end at the result.
    shift = (change - offsets[-1]) / len(offsets)
    after = x + change
    along = [x + offset + number * shift for number, offset in enumerate(offsets, 1)]
    return after, error, along


def _extrapolation_weights(counts: tuple[int, ...]) -> list[float]:
    """Lagrange's weights of the results with these `counts` of substeps, for a substep of 0."""
    return [math.prod(n / (n - m) for m in counts if m != n) for n in counts]


def own_resolvent(velocity: Velocity, x: Tensor, t: Tensor, probes: Tensor) -> Resolvent:
    """The resolvent with each trajectory's own Jacobian at its point x.

    The Jacobians are forward differences with the `(n, d)` steps `probes`. They are constants to
    any derivative of the step, which is right because the method's order holds for any J.
    """
    count, dim = x.shape
    x, probes = frozen(x), frozen(probes)
    eye = torch.eye(dim, dtype=x.dtype, device=x.device)
    shifted = torch.cat([shifted_along_axes(x, probes), x[:, None]], 1)
    slopes = velocity(t.repeat(1, dim + 1).flatten(), shifted.flatten(0, 1)).view(count, -1, dim)
    changes = slopes[:, :-1] - slopes[:, -1:]
    jacobians = frozen(forward_jacobians(changes, probes).nan_to_num(0, 0, 0))

    def resolvent(h: Tensor) -> Callable[[Tensor], Tensor]:
        matrices = inverses(eye - h[..., None] * jacobians)
        return lambda vectors: times(matrices, vectors)

    return resolvent


@dataclass(frozen=True)
class LinearPart:
    """A constant matrix J for the semilinear scheme, stored by its eigenvalues and eigenvectors.

    In that form (1 − hJ)⁻¹ needs no factorization, though each trajectory has another h.
    """

    #: `(d,)`: the rate at which each mode decays, which is 0 or more.
    rates: Tensor
    #: `(d, d)`: these take row vectors to the modes and back. They are None if J is diagonal.
    to_modes: Tensor | None = None
    from_modes: Tensor | None = None
    #: `(d,)`: if the last axis is a parameter, how much each rate grows with it. The `rates` are
    #: then those at the value 0, and may be negative.
    slopes: Tensor | None = None

    @classmethod
    @torch.no_grad()
    def at(cls, velocity: Velocity, t: float, point: Tensor, probes: Tensor) -> LinearPart:
        """The field's Jacobian at one `(d,)` point, without the parts that grow or rotate.

        It comes from central differences with the `(d,)` steps `probes`.
        """
        return cls._of(_central_jacobian(velocity, t, point, probes), point)

    @classmethod
    @torch.no_grad()
    def across(
        cls, velocity: Velocity, t: float, point: Tensor, probes: Tensor, radius: float
    ) -> LinearPart:
        """As `at`, where the last axis is a parameter that may be up to `radius` from the point's.

        A viscosity may change the rates many times over. So they are taken as linear in the
        parameter, while the modes stay the same.
        """
        values = [float(point[-1]) + sign * _PARAMETER_REACH * radius for sign in (-1, 1)]
        ends = [torch.cat([point[:-1], point.new_tensor([value])]) for value in values]
        jacobians = torch.stack([_central_jacobian(velocity, t, end, probes) for end in ends])
        jacobians[..., -1] = 0
        mean, jacobians = cls._of(jacobians.mean(0), point), jacobians.to(point)
        if mean.to_modes is not None and mean.from_modes is not None:
            jacobians = mean.from_modes @ jacobians.mT @ mean.to_modes
        low, high = -jacobians.diagonal(dim1=1, dim2=2)
        slopes = (high - low) / (values[1] - values[0])
        return replace(mean, rates=low - slopes * values[0], slopes=slopes)

    def at_states(self, states: Tensor) -> LinearPart:
        """The linear part for `(n, d)` states. If it varies, its `rates` are `(n, d)`."""
        if self.slopes is None:
            return self
        rates = frozen(self.rates + self.slopes * states[:, -1:]).clamp(min=0)
        return replace(self, rates=rates, slopes=None)

    @classmethod
    def _of(cls, jacobian: Tensor, point: Tensor) -> LinearPart:
        """The decaying part of a Jacobian, in the dtype and on the device of the `point`."""
        diagonal = jacobian.diagonal()
        symmetric = (jacobian + jacobian.T) / 2
        coupling = (symmetric - diagonal.diag()).abs().sum(1).max()
        if coupling < diagonal.abs().max() / _DOMINANCE:
            return cls((-diagonal).clamp(min=0).to(point))
        values, modes = torch.linalg.eigh(symmetric)
        inverse = modes.T
        # A Jacobian far from symmetric, as in a collocation method, needs its own eigenvectors.
        if (jacobian - jacobian.T).norm() > jacobian.norm() / _DOMINANCE:
            own_values, vectors = torch.linalg.eig(jacobian)
            if not own_values.imag.any() and torch.linalg.cond(vectors.real) < _WORST_CONDITION:
                values, modes = own_values.real, vectors.real
                inverse = modes.inverse()
        return cls((-values).clamp(min=0).to(point), inverse.T.to(point), modes.T.to(point))

    def resolvent(self, h: Tensor) -> Callable[[Tensor], Tensor]:
        """The function that multiplies `(n, d)` vectors by (1 − |h|J)⁻¹, for `(n, 1)` sizes h."""
        gains = 1 / (1 + h.abs() * self.rates)
        to_modes, from_modes = self.to_modes, self.from_modes
        if to_modes is None or from_modes is None:
            return lambda vectors: vectors * gains
        return lambda vectors: (vectors @ to_modes * gains) @ from_modes


def _central_jacobian(velocity: Velocity, t: float, point: Tensor, probes: Tensor) -> Tensor:
    """The `(d, d)` Jacobian at one point, in float64 on the CPU."""
    ahead = velocity(point.new_full(point.shape, t), point + probes.diag())
    behind = velocity(point.new_full(point.shape, t), point - probes.diag())
    return ((ahead - behind).T / (2 * probes)).nan_to_num(0, 0, 0).double().cpu()
