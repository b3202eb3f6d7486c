"""The KeOps backend: LazyTensor reductions over block-sparse ranges, on the CPU or on CUDA."""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from ..base.cube import wrap
from ..base.limits import check_limits
from ..base.randomness import Random
from .blocks import Blocks, candidate_pairs, reachable
from .kdtree import KDTreeIndex
from .keops_setup import keops_session

_BLOCK = {"cpu": 64, "cuda": 256}  # points: a GPU needs long rows to keep its threads busy
_SHARED_K = 8  # each k is a compilation of its own, so the small ones share this one
_EXACT_INDICES = 16_000_000  # KeOps returns indices in the points' dtype, and refuses more
_TRIAL_BLOCKS = 4  # of points in the self-check, which has half as many queries


@cache
def _fault(
    device: torch.device, dtype: torch.dtype, dim: int, k: int, periodic: tuple[int, ...]
) -> str:
    """Why such a search fails on this device, or "" if a small one agrees with a kd-tree.

    KeOps builds another kernel for each of these arguments, so each kind of search is tried.
    """
    random = Random(0, torch.device("cpu"), dtype)
    # The cloud is long and thin, so that blocks are paired only with some others. Ranges that all
    # start at the first point would hide a wrong offset.
    points = random.uniform(_TRIAL_BLOCKS * max(_BLOCK[device.type], k), dim)
    points[:, 1:] /= 10 * dim**0.5
    queries = points[: len(points) // 2].flip(0) * 0.99
    try:
        distances, indices = KeOpsIndex(points.to(device), periodic)._search(queries, k, math.inf)
    except (RuntimeError, ValueError) as error:
        return str(error)
    expected = KDTreeIndex(points, periodic).query(queries, k)[0]
    apart = wrap(points[indices] - queries[:, None], periodic).norm(dim=2)
    tolerance = torch.finfo(dtype).eps ** 0.5
    if all(torch.allclose(found, expected, tolerance, tolerance) for found in (distances, apart)):
        return ""
    return f"KeOps finds wrong neighbours on {device} in {dim} dimensions. Use backend='kdtree'"


class KeOpsIndex:
    def __init__(self, points: Tensor, periodic: tuple[int, ...]) -> None:
        if len(points) > _EXACT_INDICES:
            points = points.double()
        self._periodic, self._block = periodic, _BLOCK[points.device.type]
        self._targets = Blocks(wrap(points, periodic), self._block)

    def fault(self, k: int) -> str:
        """Why a search for k neighbours cannot be trusted on a GPU, or "" if it can."""
        points, compiled_k = self._targets.points, 1 if k == 1 else max(k, _SHARED_K)
        if not points.is_cuda:
            return ""
        return _fault(points.device, points.dtype, points.shape[1], compiled_k, self._periodic)

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        check_limits()
        if fault := self.fault(k):
            raise RuntimeError(fault)
        return self._search(queries, k, within)

    def _search(self, queries: Tensor, k: int, within: float) -> tuple[Tensor, Tensor]:
        targets = self._targets
        distances = targets.points.new_full((len(queries), k), math.inf)
        indices = torch.zeros_like(distances, dtype=torch.long)
        if not len(queries):
            return distances.to(queries), indices.to(queries.device)
        blocks = Blocks(wrap(queries.detach().to(targets.points), self._periodic), self._block)
        source, target, least = candidate_pairs(blocks, targets, k, within, self._periodic)

        # The closest blocks give each query a true bound, which rules out most of the others.
        per_block = least.new_zeros(len(blocks.ranges))
        best = per_block.scatter_reduce(0, source, least, "amin", include_self=False)
        closest = least <= best[source]
        found, where = self._reduce(blocks, source[closest], target[closest], k)
        owner = torch.repeat_interleave(blocks.ranges.diff()[:, 0], output_size=len(queries))
        bounds = per_block.scatter_reduce(0, owner, found[:, -1], "amax")
        rest = ~closest & reachable(least, bounds[source])
        more, elsewhere = self._reduce(blocks, source[rest], target[rest], k)

        found, column = torch.cat([found, more], 1).topk(k, largest=False)
        where, near = torch.cat([where, elsewhere], 1).gather(1, column), found < within
        distances[blocks.order] = found.where(near, math.inf)
        indices[blocks.order] = targets.order[where] * near
        return distances.to(queries), indices.to(queries.device)

    def _reduce(
        self, blocks: Blocks, source: Tensor, target: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """The k nearest among the paired blocks only, with inf where they hold too few."""
        x, y = blocks.points, self._targets.points
        if not len(source):
            return x.new_full((len(x), k), math.inf), source.new_zeros(len(x), k)
        sizes, spans = blocks.ranges.diff()[:, 0], self._targets.ranges[target]
        ends = torch.bincount(source, minlength=len(sizes)).cumsum(0)
        ranges = (blocks.ranges, ends, spans) * 2  # the second half serves only gradients
        # KeOps makes its own bookkeeping tensors on the default device, and reads them.
        with keops_session(x.device) as keops, torch.device("cpu"):
            difference = keops.Vi(x) - keops.Vj(y)
            if self._periodic:
                periods = x.new_tensor([2 * (axis in self._periodic) for axis in range(x.shape[1])])
                # Past half a period, |difference| folds back to 2 − |difference|.
                difference = difference.abs() - (difference.abs() - 1).relu() * keops.Pm(periods)
            squares = difference.sqnorm2()
            options = {"dim": 1, "ranges": ranges, "backend": "GPU_1D" if x.is_cuda else "CPU"}
            # KeOps 2.3's chunked GPU kernel, which it takes from about 100 dimensions on, leaves
            # the offset of a range out of the indices that it returns.
            options["enable_chunks"] = False
            if k == 1:
                found, where = squares.min_argmin(**options)
            else:
                found, where = squares.Kmin_argKmin(max(k, _SHARED_K), **options)
        # KeOps leaves the rows of an unpaired block, and unfilled columns, undefined.
        offered = torch.zeros_like(sizes).index_add_(0, source, spans.diff()[:, 0])
        offered = offered.repeat_interleave(sizes, output_size=len(x))
        real = torch.arange(k, device=x.device) < offered[:, None]
        return found[:, :k].sqrt().where(real, math.inf), where[:, :k].long() * real
