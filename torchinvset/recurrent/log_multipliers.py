"""The logarithms of the multipliers that users see, the least ones too with their digits.

The Jacobian of a flow's segment is good only relative to its largest entry, so a direction that the
segment shrinks by much is lost. Three remedies follow each other:

1. Such segments are cut into pieces, until each piece resolves all directions.
2. If that takes too many pieces, the last multiplier comes from Liouville's formula: the logarithm
   of a piece's determinant is the integral of the field's divergence. Pieces are then cut only for
   the sake of the other multipliers.
3. If even that takes too many, the fast directions are so much faster than the orbit that they
   follow the eigenvectors of the field's Jacobian. The integrals of its eigenvalues then give their
   logarithms, with an error of the order of 1 in many thousands.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.cube import wrap
from ..evaluation.differences import field_jacobians
from ..evaluation.inner_map import InnerMap
from ..evaluation.kinks import inward_directions, map_slopes
from ..evaluation.unrolled import Unrolled
from ..integration.adaptive_step import TooStiff
from ..orbits.paths import Paths
from .cycles import INSTANT, Cycles
from .floquet import across_flow, by_real_part, log_spectrum

#: A piece resolves a direction if its singular value is at least this share of the largest. Exact
#: Jacobians then give it six digits or more.
_RESOLVED = 1e-3
#: The same share for Jacobians from differences, which have fewer digits.
_RESOLVED_BY_DIFFERENCES = 3e-2
#: A piece is cut into this many.
_PARTS = 4
#: The most pieces of a cycle for the sake of its last multiplier. Liouville's formula costs less,
#: but does not see the contraction at a jump of the field.
_MOST_PIECES = 512
#: The most entries in the Jacobians of a cycle's pieces, which bounds the work to about a second.
_MOST_ENTRIES = 2**17
#: The integral of the divergence over a piece may have this relative error, which is about that of
#: the field's Jacobians.
_QUADRATURE_TOLERANCE = 1e-7
#: An interval of that quadrature is cut at most this many times.
_DEEPEST_QUADRATURE = 12
#: It is no longer cut once there are this many, as a noisy field would have it.
_MOST_INTERVALS = 2**14
#: The weights of Boole's rule on the ends of four parts, and of Simpson's, which gives its error.
_BOOLE = (7 / 90, 32 / 90, 12 / 90, 32 / 90, 7 / 90)
_SIMPSON = (1 / 12, 4 / 12, 2 / 12, 4 / 12, 1 / 12)
#: A flow's exact Jacobian is in doubt if a difference departs from it by this share.
_DOUBTFUL_SLOPE = 1e-6


def of_closed_orbits(f: InnerMap, starts: Paths, durations: Tensor, dim: int) -> Tensor:
    """The `(m, dim)` logarithms for closed orbits of a flow, by falling real part.

    The orbits are given by the starts of their segments, with one duration for each. Only the first
    `dim` axes count, so that the others may hold a parameter. One logarithm of each is exactly 0.
    """
    along = durations.new_zeros(len(starts), 1, dtype=torch.complex128)
    if not len(starts) or dim == 1:
        return along.repeat(1, dim)
    return by_real_part(torch.cat([_of_flow(f, starts, durations, dim, across=True), along], 1))


def of_map_cycles(f: InnerMap, points: Tensor, dim: int, unrolled: Unrolled) -> Tensor:
    """The `(m, dim)` logarithms for the cycles of a map through `(m, p, d)` points.

    If the map integrates a flow, and its Jacobians are in doubt, the `unrolled` flow is used.
    """
    rows, period = points.flatten(0, 1), points.shape[1]
    jacobians = map_slopes(f, rows, None, dim)
    logs = log_spectrum(Paths.of(jacobians.view(-1, period, dim, dim)))
    if f.ode is None:
        return logs
    doubtful = (_unresolved(jacobians, _least_share(f)) > 0) | _is_inexact(f, rows, jacobians)
    doubtful = doubtful.view(-1, period).any(1)
    if doubtful.any():
        with suppress(TooStiff):  # the multipliers are then as good as the flow's own tolerance
            if segments := unrolled.segments(points[doubtful].flatten(0, 1)):
                flow, starts, durations = segments
                paths = Paths.of(starts.view(-1, period, flow.dim))
                across = f.ode.section is not None
                logs[doubtful] = _of_flow(
                    flow, paths, durations, dim + 1 if across else dim, across
                )
    return logs


def segments_of(cycles: Cycles) -> tuple[Paths, Tensor]:
    """The starts and the durations of the cycles' segments, as `of_closed_orbits` takes them."""
    rows = cycles.segments.rows()
    return Paths(cycles.paths.values[rows], cycles.segments.counts), cycles.durations[rows]


def _is_inexact(f: InnerMap, points: Tensor, jacobians: Tensor) -> Tensor:
    """`(n,)`: which exact Jacobians of a flow come from too long steps, as at a point at rest."""
    if not f.has_exact_jacobians:
        return torch.zeros_like(points[:, 0], dtype=torch.bool)
    dim, directions = jacobians.shape[1], inward_directions(points)
    directions[:, dim:] = 0
    expected = f.tangents(points, directions[:, None], torch.ones_like(points[:, 0]))[:, 0, :dim]
    errors = (jacobians @ directions[:, :dim, None])[..., 0] - expected
    return errors.norm(dim=1) > _DOUBTFUL_SLOPE * jacobians.norm(dim=(1, 2))


def _least_share(f: InnerMap) -> float:
    return _RESOLVED if f.has_exact_jacobians else _RESOLVED_BY_DIFFERENCES


def _unresolved(jacobians: Tensor, share: float) -> Tensor:
    """`(n,)`: how many singular values of each Jacobian are below this share of its largest, or 1.

    The errors of an integration do not shrink with its solution, so they are never relative to less
    than 1.
    """
    values = torch.linalg.svdvals(jacobians.nan_to_num(0.0, 0.0, 0.0))
    return (values < share * values[:, :1].clamp(min=1)).sum(1)


def _of_flow(f: InnerMap, starts: Paths, durations: Tensor, dim: int, across: bool) -> Tensor:
    """The logarithms by falling real part. Those `across` the flow lack the one along it."""
    pieces = _Pieces(starts, durations, map_slopes(f, starts.values, durations, dim))
    with suppress(TooStiff):
        for spared, most in (0, _MOST_PIECES), (1, _MOST_ENTRIES // dim**2):
            while (wanted := pieces.to_cut(_least_share(f), spared, most)).any():
                pieces = pieces.cut(f, wanted)
    factors = Paths(pieces.jacobians, pieces.starts.counts)
    if across:
        factors = across_flow(factors, f.velocities(pieces.starts.values)[:, :dim])
    logs = log_spectrum(factors)
    lost = _unresolved(pieces.jacobians, _least_share(f)) > 0
    for cycle in pieces.starts.owners[lost].unique().tolist():
        logs[cycle] = _with_fast_rates(f, pieces, pieces.starts.owners == cycle, logs[cycle])
    return by_real_part(logs)


@dataclass(frozen=True)
class _Pieces:
    """The pieces of some cycles, with the duration and the `(dim, dim)` Jacobian of each."""

    starts: Paths
    durations: Tensor
    jacobians: Tensor

    def to_cut(self, share: float, spared: int, most: int) -> Tensor:
        """Which pieces leave more than `spared` directions unresolved, in cycles with room.

        A cycle has room if it would have at most `most` pieces afterwards.
        """
        wanted, owners = _unresolved(self.jacobians, share) > spared, self.starts.owners
        wanted &= self.durations > _PARTS * INSTANT
        more = (_PARTS - 1) * torch.bincount(owners[wanted], minlength=len(self.starts))
        return wanted & (self.starts.counts + more <= most)[owners]

    def cut(self, f: InnerMap, wanted: Tensor) -> _Pieces:
        """The same cycles, with each of the wanted pieces cut into equal parts."""
        parts = torch.where(wanted, _PARTS, 1)
        parents = torch.repeat_interleave(parts)
        new, starts, jacobians = (
            wanted[parents],
            self.starts.values[parents],
            self.jacobians[parents],
        )
        durations = (self.durations / parts)[parents]
        ends = _part_ends(f, self.starts.values[wanted], self.durations[wanted], _PARTS - 1)
        starts[new] = ends.flatten(0, 1)
        jacobians[new] = map_slopes(f, starts[new], durations[new], jacobians.shape[1])
        counts = torch.bincount(self.starts.owners[parents], minlength=len(self.starts))
        return _Pieces(Paths(starts, counts), durations, jacobians)


def _part_ends(f: InnerMap, starts: Tensor, durations: Tensor, count: int) -> Tensor:
    """`(n, 1 + count, d)`: the starts of pieces, and then the ends of their first `count` parts."""
    points = [starts]
    for _ in range(count):
        points.append(wrap(f(points[-1], durations / _PARTS), f.periodic))
    return torch.stack(points, 1)


def _with_fast_rates(f: InnerMap, pieces: _Pieces, own: Tensor, logs: Tensor) -> Tensor:
    """One cycle's `logs`, with those replaced that its `own` pieces do not resolve."""
    share, jacobians = _least_share(f), pieces.jacobians[own]
    lost = _unresolved(jacobians, share) > 0
    # A direction that is somewhat short of resolved is still better than its estimate.
    fast = min(max(int(_unresolved(jacobians, share**2).max()), 1), len(logs))
    counted = lost if fast == 1 else torch.ones_like(lost)
    starts, durations = pieces.starts.values[own][counted], pieces.durations[own][counted]
    integrals = jacobians.new_zeros(jacobians.shape[:2])
    integrals[counted] = _rate_integrals(f, starts, durations, jacobians.shape[1])
    # A piece that has lost a direction although the divergence is moderate slides along a jump.
    values = torch.linalg.svdvals(jacobians).log()
    divergences = integrals.sum(1)
    lost &= divergences - values[:, :-1].sum(1) < values[:, 0].clamp(min=0) + math.log(share) / 2
    total = divergences.where(lost, values.sum(1)).sum()
    slow, rates = logs[: len(logs) - fast], integrals.sum(0)[-fast:]
    rates = rates + (total - slow.real.sum() - rates.sum()) / fast
    # A flow keeps its orientation, so the negative multipliers come in pairs.
    angles = torch.zeros_like(rates)
    angles[0] = math.pi * ((slow.imag.sum() / math.pi).round() % 2)
    return torch.cat([slow, torch.complex(rates, angles)])


def _rate_integrals(f: InnerMap, starts: Tensor, durations: Tensor, dim: int) -> Tensor:
    """`(n, dim)`: the integral over each piece of the real parts of the field's eigenvalues.

    Those are in falling order. The quadrature adapts to their sum, which is the divergence.
    """
    totals = starts.new_zeros(len(starts), dim)
    owners = torch.arange(len(starts), device=starts.device)
    weights, allowed = starts.new_tensor([_BOOLE, _SIMPSON]), None
    for depth in range(_DEEPEST_QUADRATURE + 1):
        points = _part_ends(f, starts, durations, _PARTS)
        jacobians = field_jacobians(f, points.flatten(0, 1))[:, :dim, :dim].nan_to_num(
            0.0, 0.0, 0.0
        )
        rates = torch.linalg.eigvals(jacobians).real.sort(descending=True).values
        fine, rough = (
            weights @ rates.view(len(starts), -1, dim) * durations[:, None, None]
        ).unbind(1)
        if allowed is None:
            allowed = _QUADRATURE_TOLERANCE * fine.abs().sum(1).clamp(min=1)
        cut = (fine - rough).sum(1).abs() > allowed[owners]
        if depth == _DEEPEST_QUADRATURE or int(cut.sum()) * _PARTS > _MOST_INTERVALS:
            cut[:] = False
        totals.index_add_(0, owners[~cut], fine[~cut])
        if not cut.any():
            break
        starts, owners = points[cut, :-1].flatten(0, 1), owners[cut].repeat_interleave(_PARTS)
        durations = (durations[cut] / _PARTS).repeat_interleave(_PARTS)
    return totals
