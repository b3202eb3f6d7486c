"""The kd-tree backend, which uses pykdtree where it can, because that is the fastest.

SciPy is needed for periodic axes, for very many dimensions, and on macOS.
"""

from __future__ import annotations

import ctypes
import math
import sys
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..base.limits import check_limits

#: The most dimensions that pykdtree accepts.
_MOST_AXES = 127
#: SciPy gets several threads only for this many queries, since it starts new ones for every call.
_THREADED_FROM = 2000


def uses_pykdtree() -> bool:
    """Whether pykdtree is safe to use on this platform.

    On macOS, pykdtree and torch each bring an OpenMP library, and loading both aborts the process.
    """
    return sys.platform != "darwin"


def keep_to_one_thread() -> None:
    """Limit pykdtree to one thread. `torch.set_num_threads` does not reach its own OpenMP."""
    if uses_pykdtree():
        from pykdtree import kdtree

        with suppress(AttributeError):  # it was built without OpenMP
            ctypes.CDLL(kdtree.__file__).omp_set_num_threads(1)


class KDTreeIndex:
    """An `Index` that searches a kd-tree on the CPU, in float64, wherever the tensors are."""

    def __init__(self, points: Tensor, periodic: tuple[int, ...]) -> None:
        self._periodic = list(periodic)
        data = self._array(points)
        self._scipy = bool(periodic) or data.shape[1] > _MOST_AXES or not uses_pykdtree()
        if self._scipy:
            from scipy.spatial import KDTree

            periods = np.zeros(data.shape[1])  # 0 leaves an axis open
            periods[self._periodic] = 2
            self._tree = KDTree(data, boxsize=periods if periodic else None, balanced_tree=False)
        else:
            from pykdtree.kdtree import KDTree

            self._tree = KDTree(data)

    def query(self, queries: Tensor, k: int = 1, within: float = math.inf) -> tuple[Tensor, Tensor]:
        check_limits()
        options = {"distance_upper_bound": within} if within < math.inf else {}
        if self._scipy and len(queries) >= _THREADED_FROM:
            options["workers"] = torch.get_num_threads()
        found = self._tree.query(self._array(queries), k, **options)
        distances, indices = (part.reshape(len(queries), k) for part in found)
        indices = indices.astype(np.int64)
        if (missing := indices >= self._tree.n).any():
            distances = np.where(missing, np.inf, distances)
            indices[missing] = 0
        return torch.from_numpy(distances).to(queries), torch.from_numpy(indices).to(queries.device)

    def _array(self, points: Tensor) -> np.ndarray:
        """Return the points as a float64 array, with the periodic coordinates reduced to [0, 2)."""
        data = points.detach().to("cpu", torch.float64, copy=bool(self._periodic)).contiguous()
        array = data.numpy()
        if self._periodic:
            # One reduction would round a tiny negative number to 2, which SciPy refuses.
            array[:, self._periodic] = array[:, self._periodic] % 2 % 2
        return array
