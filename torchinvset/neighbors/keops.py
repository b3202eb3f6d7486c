"""The KeOps backend: LazyTensor reductions over block-sparse ranges, on the CPU or on CUDA.

KeOps compares every query with every point that it is offered. So both are sorted into compact
blocks (`blocks.py`), and it is offered only the pairs of blocks that can hold nearest neighbours.
"""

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

#: The most points in a block. A GPU needs long rows to keep its threads busy.
_BLOCK = {"cpu": 64, "cuda": 256}
#: Each number of neighbours k is a compilation of its own, so those from 2 to this one share it.
_SHARED_K = 8
#: KeOps returns indices in the dtype of the points, and refuses more points than this in float32.
_EXACT_INDICES = 16_000_000
#: The self-check has this many blocks of points, and half as many queries.
_TRIAL_BLOCKS = 4
#: The cloud of the self-check is this many times longer than wide, so that each block is paired
#: only with some others. Ranges that all start at the first point would hide a wrong offset.
_TRIAL_ASPECT = 10
#: The queries of the self-check are points scaled by this factor, so that no distance is zero.
_TRIAL_SHRINK = 0.99


@cache
def _fault(
    device: torch.device, dtype: torch.dtype, dim: int, k: int, periodic: tuple[int, ...]
) -> str:
    """Return why such a search fails on this device, or "" if a small one agrees with a kd-tree.

    KeOps builds a different kernel for each combination of these arguments, so each is checked.
    """
    random = Random(0, torch.device("cpu"), dtype)
    points = random.signed_uniform(_TRIAL_BLOCKS * max(_BLOCK[device.type], k), dim)
    points[:, 1:] /= _TRIAL_ASPECT * dim**0.5
    queries = points[: len(points) // 2].flip(0) * _TRIAL_SHRINK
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
    """An `Index` that searches with KeOps, on the device that its points are on."""

    def __init__(self, points: Tensor, periodic: tuple[int, ...]) -> None:
        if len(points) > _EXACT_INDICES:
            points = points.double()
        self._periodic, self._block = periodic, _BLOCK[points.device.type]
        self._targets = Blocks(wrap(points, periodic), self._block)

    def fault(self, k: int) -> str:
        """Return why a search for k neighbours cannot be trusted on a GPU, or "" if it can."""
        points = self._targets.points
        if not points.is_cuda:
            return ""
        compiled_k = 1 if k == 1 else max(k, _SHARED_K)
        return _fault(points.device, points.dtype, points.shape[1], compiled_k, self._periodic)

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        check_limits()
        if fault := self.fault(k):
            raise RuntimeError(fault)
        return self._search(queries, k, within)

    def _search(self, queries: Tensor, k: int, within: float) -> tuple[Tensor, Tensor]:
        """Answer a query without the self-check, by two reductions.

        The first searches the closest blocks. Its results bound the distances, which rules out most
        of the other blocks, and the second searches those that remain.
        """
        targets = self._targets
        distances = targets.points.new_full((len(queries), k), math.inf)
        indices = torch.zeros_like(distances, dtype=torch.long)
        if not len(queries):
            return distances.to(queries), indices.to(queries.device)
        blocks = Blocks(wrap(queries.detach().to(targets.points), self._periodic), self._block)
        source, target, least = candidate_pairs(blocks, targets, k, within, self._periodic)

        per_block = least.new_zeros(len(blocks.ranges))
        best = per_block.scatter_reduce(0, source, least, "amin", include_self=False)
        closest = least <= best[source]
        found, rows = self._reduce(blocks, source[closest], target[closest], k)

        owner = torch.repeat_interleave(blocks.ranges.diff()[:, 0], output_size=len(queries))
        bounds = per_block.scatter_reduce(0, owner, found[:, -1], "amax")
        rest = ~closest & reachable(least, bounds[source])
        more_found, more_rows = self._reduce(blocks, source[rest], target[rest], k)

        found, columns = torch.cat([found, more_found], 1).topk(k, largest=False)
        rows = torch.cat([rows, more_rows], 1).gather(1, columns)
        near = found < within
        distances[blocks.order] = found.where(near, math.inf)
        indices[blocks.order] = targets.order[rows].where(near, 0)
        return distances.to(queries), indices.to(queries.device)

    def _reduce(
        self, blocks: Blocks, source: Tensor, target: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """Return the `(m, k)` distances and rows of the nearest points in the paired blocks only.

        Query block `source[i]` is paired with target block `target[i]`. Queries and rows are in the
        order of the blocks. Where the paired blocks hold too few points, the distance is inf.
        """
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
                axes = range(x.shape[1])
                periods = x.new_tensor([2 if axis in self._periodic else 0 for axis in axes])
                # Past half a period, |difference| folds back to 2 − |difference|.
                difference = difference.abs() - (difference.abs() - 1).relu() * keops.Pm(periods)
            squares = difference.sqnorm2()
            options = {"dim": 1, "ranges": ranges, "backend": "GPU_1D" if x.is_cuda else "CPU"}
            # KeOps 2.3's chunked GPU kernel, which it takes from about 100 dimensions on, leaves
            # the offset of a range out of the indices that it returns.
            options["enable_chunks"] = False
            if k == 1:
                found, rows = squares.min_argmin(**options)
            else:
                found, rows = squares.Kmin_argKmin(max(k, _SHARED_K), **options)
        # KeOps leaves the rows of an unpaired block, and unfilled columns, undefined.
        offered = torch.zeros_like(sizes).index_add_(0, source, spans.diff()[:, 0])
        offered = offered.repeat_interleave(sizes, output_size=len(x))
        defined = torch.arange(k, device=x.device) < offered[:, None]
        return found[:, :k].sqrt().where(defined, math.inf), rows[:, :k].long().where(defined, 0)
