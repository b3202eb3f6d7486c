"""Lyapunov exponents along pieces of orbits, and the dimension and entropy that they imply."""

from __future__ import annotations

import math
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...base.randomness import Random
from ...evaluation.differences import field_jacobians
from ...evaluation.inner_map import InnerMap
from ...kernels.matrices import orthonormalized
from ...kernels.scan import CompiledScan, Scan, Spans, Step
from ...orbits.paths import Paths, batches

_COMPILED_DIMS = 10  # past this LAPACK is as fast as a kernel
_ENTRIES = 2**19  # of Jacobians at a time, for the cache


def random_frames(f: InnerMap, random: Random, count: int, resting: bool) -> Tensor:
    """Orthonormal rows: one fewer than the axes for a flow, unless it is `resting`."""
    columns = torch.linalg.qr(random.uniform(count, f.dim, f.dim)).Q
    return columns.mT[:, : f.dim - (f.continuous and not resting)].contiguous()


def growths(f: InnerMap, paths: Paths, frames: Tensor, resting: bool) -> Tensor:
    """`(B, d)` logarithms along the paths, with a moving flow's own direction last.

    The frames are carried along, in place.
    """
    steps, grown = (paths.counts[:, None] - 1).clamp(min=1), _stretchings(f, paths, frames)
    if f.continuous:
        resolved = (grown / steps).mean(0) > math.log(f.accuracy) / (2 if f.exact else 4)
        if (slow := 0 if resting else int(resolved.cumprod(0).sum())) < grown.shape[1]:
            along = [] if resting else [f.velocities(paths.tails)[:, None]]
            directions = torch.cat([*along, frames[:, :slow]], 1)
            grown[:, slow:] = steps * _fast_rates(f, paths.tails, directions)
    return torch.cat([grown, grown.new_zeros(len(grown), f.dim - grown.shape[1])], 1)


def _stretchings(f: InnerMap, paths: Paths, frames: Tensor) -> Tensor:
    """Carry `(B, k, d)` orthonormal rows along the paths, in place. Gives their `(B, k)` growths.

    The growths are logarithms, as in Benettin, Galgani, Giorgilli and Strelcyn (1980). With fewer
    than d rows they are taken across a flow, so that its own exponent 0 hides no small one.
    """
    (count, size, dim), longest = frames.shape, max(paths.counts.tolist(), default=0)
    states = torch.cat([frames.flatten(1), frames.new_zeros(count, size)], 1)
    rows = _ENTRIES * (16 if f.gpu or f.integrates else 1) // dim**2
    for part in batches(paths.counts, rows, fewest=64) if size else ():
        piece = max(rows // (part.stop - part.start), 1)
        for start in range(0, longest - 1, piece):
            links = Spans(
                paths.first[part] + start, (paths.counts[part] - 1 - start).clamp(0, piece)
            )
            items = f.jacobians(paths.values[places := links.rows()])
            if size < dim:
                along = normalize(f.velocities(paths.values[places + 1]), eps=1e-300)[..., None]
                items = items - along * (along * items).sum(1, True)
            f.effort.solving += len(items := items.flatten(1)) * (2 * dim**2 + dim**3 / 20)
            _carrying(size, dim)(states[part], items, items[:, :0], Spans.packed(links.counts))
    frames.copy_(states[:, : size * dim].view(frames.shape))
    return states[:, size * dim :]


def _carried(size: int, dim: int, state: Tensor, jacobian: Tensor) -> Step:
    frame, grown = state.split([size * dim, size], 1)
    frame = frame.view(-1, size, dim)
    # A trace of the old frame keeps the new one whole where the Jacobian is singular.
    rows, triangle = orthonormalized(frame @ jacobian.view(-1, dim, dim).mT + 1e-13 * frame)
    sizes = torch.stack([triangle[:, k, k] for k in range(size)], 1).abs().clamp(min=1e-16)
    return Step(torch.cat([rows.flatten(1), grown + sizes.log()], 1), jacobian[:, :0])


@cache
def _carrying(size: int, dim: int) -> Scan:
    step = partial(_carried, size, dim)
    if dim > _COMPILED_DIMS:
        return Scan(step)
    example = torch.ones(1, size * (dim + 1) + dim * dim, dtype=torch.float64, device="cpu")
    return CompiledScan(step, example[:, dim * dim :].clone(), example[:, : dim * dim].clone())


def _fast_rates(f: InnerMap, points: Tensor, slow: Tensor) -> Tensor:
    """A stiff flow's falling growth rates across `(n, k, d)` slow directions, in a step.

    A step shrinks those directions to less than its errors, but the field shows their rates.
    """
    slopes = field_jacobians(f, points)
    rest = torch.linalg.qr(slow.mT, mode="complete").Q[..., slow.shape[1] :]
    return torch.linalg.eigvals(rest.mT @ slopes @ rest).real.sort(descending=True).values


def information_dimension(exponents: Tensor, entropy: Tensor) -> Tensor:
    """Of `(..., d)` falling exponents. An exponent of 0 counts 1.

    The entropy fills the expanding directions, weakest first, and likewise the contracting ones.
    That is Kaplan and Yorke's formula on an attractor, and Kantz and Grassberger's in the plane.
    """
    dimension = (exponents == 0).sum(-1).to(exponents)
    for rates in exponents.flip(-1).clamp(min=0), (-exponents).clamp(min=0):
        filled = (entropy[..., None] - rates.cumsum(-1)) / rates + 1
        dimension += filled.clamp(0, 1).where(rates > 0, 0.0).sum(-1)
    return dimension
