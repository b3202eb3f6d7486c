"""The linear algebra of one Newton step on a batch of orbits.

Wanted is the change dz with the least Σ |dz_k|²/W_k + Σ |A_k dz_k + r_k − dz_(k+1)|²/μ, where A_k
is a Jacobian, r_k a defect, W_k a point's freedom and μ the damping. That is a Kalman smoother:
a pass forward for means m and covariances P, and one backward, in O(d³) a step. Unlike the normal
equations it subtracts no nearly equal terms, so an end can be pinned and μ can be tiny.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..evaluation.effort import OPERATIONS_PER_STEP
from ..evaluation.gpu_offload import trusted
from ..evaluation.inner_map import InnerMap
from ..kernels.matrices import inverses, times
from ..kernels.scan import CompiledScan, Scan, Spans, Step

_COMPILED_DIMS = 16  # the kernels have about 4 d³ operations; past this, matrices are faster
_LAUNCHES = 10  # times as many in a Newton step as in one evaluation
_ROUNDING = 1e-15  # of P's trace, added to it so that rounding cannot make it indefinite


class Chain:
    """A table with a row for each point of some orbits, and the passes over it.

    A point's `duration` is that of the link to the next. Where `shifts` is 1 it may change, which
    moves the next point along that orbit's `velocity`.
    """

    def __init__(self, f: InnerMap, points: Tensor, periodic: tuple[int, ...]) -> None:
        self._f, self._dim, self._periodic = f, (dim := points.shape[1]), periodic
        self.device, passes = points.device, _passes(dim, periodic, dim <= _COMPILED_DIMS)
        self._passes = [scan.on(self.device) for scan in passes]
        self._table = table = points.new_empty(len(points), sum(_widths(dim)))
        self.points, duration, shifts, freedom, *_ = table.split(_widths(dim), 1)
        self.durations, self.shifts, self.freedom = duration[:, 0], shifts[:, 0], freedom[:, 0]
        self.links, self.linearized = table[:, : dim + 1], table[:, dim + 3 : -dim - dim * dim]
        self._known, self._estimates = table[:, : -dim - dim * dim], table[:, -dim - dim * dim :]
        self.points.copy_(points)
        table[:, dim : dim + 3] = points.new_tensor([1, 0, 1])

    def end_at(self, rows: Tensor) -> None:
        """These points have no link, and the passes need finite numbers there."""
        eye = torch.eye(self._dim, dtype=self.points.dtype, device=rows.device)
        self.linearized[rows] = torch.cat([eye[0] * 0, eye.flatten()])

    def linearize(self, spans: Spans, stale: Tensor | None = None, rough: bool = False) -> None:
        """An integration keeps its `stale` Jacobians. They may be rough; if asked, images too."""
        f, links = self._f, Spans(spans.first, spans.counts - 1)
        stale = torch.zeros_like(links.counts, dtype=torch.bool) if stale is None else stale
        kept = f.integrates and bool(stale.any())
        f.linearize(self.links, self.linearized, links.take(~stale) if kept else links, rough=True)
        if kept or (f.has_rough and not rough):
            rows = (links if f.has_rough else links.take(stale)).rows()
            self.linearized[rows, : f.dim] = f(self.points[rows], self.durations[rows])

    def worst_defects(self, spans: Spans, stale: Tensor, rough: bool = False) -> Tensor:
        """A link that magnifies rounding past the tolerance has its defect divided by that."""
        self.linearize(spans, stale, rough)
        rounding = (self._f.noise if self._f.stiff else self._f.units.rounding) / self._f.tolerance
        states = self.points.new_zeros(len(spans.first), self._dim + 3)
        states[:, : self._dim], states[:, -1] = self.points[spans.first], rounding
        self._passes[0](states, self._known, self._table[:, :0], spans)
        return states[:, -2]

    def step(self, spans: Spans, damping: Tensor, velocity: Tensor, pinned: bool) -> None:
        """Move the orbits. Their first points stay if they are `pinned`."""
        self._smooth(spans, damping, velocity, pinned, torch.zeros_like(velocity), self.links)

    def step_closed(self, spans: Spans, damping: Tensor, velocity: Tensor) -> None:
        """Move both ends alike, by the force between them that d more solves find."""
        if int(spans.counts.max()) == 2 and not velocity.any():
            return self._step_fixed(spans.first, damping)
        forces = torch.eye(self._dim + 1, self._dim, dtype=damping.dtype, device=damping.device)
        scratch = torch.empty_like(self.links)
        openings = [self._opening(spans, damping, velocity, force, scratch) for force in forces]
        compliance = openings[-1][..., None] - torch.stack(openings[:-1], -1)
        compliance.diagonal(dim1=1, dim2=2).add_(damping[:, None] + _ROUNDING)
        force = torch.linalg.solve_ex(compliance, openings[-1])[0]
        self._smooth(spans, damping, velocity, False, force, self.links)
        self.points[spans.last] = self.points[spans.first]

    def _step_fixed(self, rows: Tensor, damping: Tensor) -> None:
        """The same for fixed points, where it is one small system."""
        dim, points, linearized = self._dim, self.points[rows], self.linearized[rows]
        self._f.effort.solving += len(rows) * (3 + dim**3)
        eye = torch.eye(dim, dtype=points.dtype, device=points.device)
        slopes = linearized[:, dim:].view(-1, dim, dim) - eye
        normal = slopes @ slopes.mT + (damping[:, None, None] + _ROUNDING**2) * eye
        defects = wrap(linearized[:, :dim] - points, self._periodic)
        forces = torch.linalg.solve_ex(normal, defects)[0]
        moved = confine(points - times(slopes.mT, forces).nan_to_num(), self._periodic)
        self.points[rows], self.points[rows + 1] = moved, moved

    def _smooth(
        self, spans: Spans, damping: Tensor, velocity: Tensor, pinned: bool, force: Tensor,
        moved: Tensor,
    ) -> Tensor:  # fmt: skip
        """Write the new links to `moved`, and return the first point's change."""
        dim, known = self._dim, (self._known, self._estimates)
        self._f.effort.solving += int(spans.counts.sum()) * (3 + dim**2 / 2)
        states = force.new_zeros(len(force), 3 * dim + dim * dim + 1)
        states[:, : 3 * dim + 1] = torch.cat(
            [self.points[spans.first], force, velocity, damping[:, None]], 1
        )
        states[:, 3 * dim + 1 :: dim + 1] = float(not pinned)
        self._passes[1](states, *known, spans)
        states = torch.cat([force, force, velocity], 1)
        self._passes[2](states, self._table, moved, spans, -1)
        return states[:, dim : 2 * dim]

    def _opening(
        self, spans: Spans, damping: Tensor, velocity: Tensor, force: Tensor, scratch: Tensor
    ) -> Tensor:
        """The last point's change less the first's, under this force between them."""
        first = self._smooth(spans, damping, velocity, False, force.expand_as(velocity), scratch)
        mean, covariance = self._estimates[spans.last].split([self._dim, self._dim**2], 1)
        return mean - covariance.view(-1, self._dim, self._dim) @ force - first


def best_device(f: InnerMap, counts: Tensor) -> torch.device:
    """For orbits of these lengths. Without fused passes a GPU would need launches for each step."""
    work = float(counts.sum()) * f.effort.newton_step
    if not (f.gpu and f.gpu.pays(len(counts), work / _LAUNCHES) and f.dim <= _COMPILED_DIMS):
        return f.units.device
    compiling = sum(scan.compiling_work for scan in _passes(f.dim, f.periodic, True))
    repaid = (f.effort.solving + work) * OPERATIONS_PER_STEP >= compiling
    return f.device if repaid and _fuses(f.dim, f.periodic, f.device) else f.units.device


@cache
def _fuses(dim: int, periodic: tuple[int, ...], device: torch.device) -> bool:
    """Whether the passes run on this GPU, and give what they do on tensors."""
    row, known = sum(_widths(dim)), sum(_widths(dim)[:6])
    shapes = [(dim + 3, known, 0), (3 * dim + dim * dim + 1, known, row - known)]
    shapes.append((3 * dim, row, dim + 1))

    def outcome(scan: Scan, side: torch.device, widths: tuple[int, int, int]) -> Tensor:
        numbers = torch.arange(3 * sum(widths), dtype=torch.float64, device=side).square().cos()
        states, items, outputs = (2 + numbers.view(3, -1) / 2).split(widths, 1)
        states, spans = states[:1] / 100, Spans.packed(torch.full((1,), 3, device=side))
        scan.on(side)(states, items / 4, outputs, spans, -1 if widths is shapes[2] else 1)
        return torch.cat([states.flatten(), outputs.flatten()]).cpu()

    def agree() -> bool:
        fused, plain = (_passes(dim, periodic, compiled) for compiled in (True, False))
        return all(
            outcome(one, device, widths).allclose(outcome(other, torch.device("cpu"), widths), 1e-8)
            for one, other, widths in zip(fused, plain, shapes, strict=True)
        )

    return trusted(agree, f"fused orbit solves are not used on {device}")


def _widths(dim: int) -> list[int]:
    """A row: the point, duration, shift, freedom; the image and A; m and P."""
    return [dim, 1, 1, 1, dim, dim * dim, dim, dim * dim]


@cache
def _passes(dim: int, periodic: tuple[int, ...], compiled: bool) -> tuple[Scan, Scan, Scan]:
    widths, square = _widths(dim), (-1, dim, dim)

    def measure(state: Tensor, row: Tensor) -> Step:
        arrival, stretched, worst, rounding = state.split([dim, 1, 1, 1], 1)
        point, *_, image, jacobian = row.split(widths[:6], 1)
        defect = wrap(arrival - point, periodic).abs().amax(1, keepdim=True) / stretched.clamp(
            min=1
        )
        stretched = rounding * jacobian.abs().sum(1, keepdim=True)
        return Step(torch.cat([image, stretched, defect.maximum(worst), rounding], 1), row[:, :0])

    def forward(state: Tensor, row: Tensor) -> Step:
        arrival, mean, velocity, damping, prior = state.split([dim, dim, dim, 1, dim * dim], 1)
        point, _, shift, freedom, image, jacobian = row.split(widths[:6], 1)
        prior, jacobian, freedom = (
            prior.reshape(square),
            jacobian.reshape(square),
            freedom[..., None],
        )
        eye = torch.eye(dim, dtype=row.dtype, device=row.device)
        gain = freedom * inverses(prior + freedom * eye)
        mean, covariance = times(gain, mean + wrap(arrival - point, periodic)), gain @ prior
        covariance = (covariance + covariance.mT) * 0.5
        prior = jacobian @ covariance @ jacobian.mT
        prior = prior + (shift * velocity)[:, :, None] * velocity[:, None, :]
        slack = damping + _ROUNDING * prior.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        prior = (prior + slack[..., None] * eye).flatten(1)
        state = torch.cat([image, times(jacobian, mean), velocity, damping, prior], 1)
        return Step(state, torch.cat([mean, covariance.flatten(1)], 1))

    def backward(state: Tensor, row: Tensor) -> Step:
        adjoint, _, velocity = state.split(dim, 1)
        point, duration, shift, freedom, _, jacobian, mean, covariance = row.split(widths, 1)
        pull = times(jacobian.reshape(square).mT, adjoint)
        change = mean - times(covariance.reshape(square), pull)
        duration = duration - shift * (velocity * adjoint).sum(1, keepdim=True)
        link = torch.cat([confine(point + change.nan_to_num(), periodic), duration], 1)
        return Step(torch.cat([pull + change / freedom, change, velocity], 1), link)

    return (
        _scan(measure, dim + 3, sum(widths[:6]), compiled),
        _scan(forward, 3 * dim + dim * dim + 1, sum(widths[:6]), compiled),
        _scan(backward, 3 * dim, sum(widths), compiled),
    )


def _scan(step: Callable[[Tensor, Tensor], Step], state: int, item: int, compiled: bool) -> Scan:
    ones = torch.ones(1, state + item, dtype=torch.float64, device="cpu")
    return CompiledScan(step, ones[:, :state], ones[:, state:]) if compiled else Scan(step)
