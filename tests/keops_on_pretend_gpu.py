"""Runs KeOps' own GPU kernels on the pretend device, and prints what it saw as JSON.

`neighbors/test_keops.py` starts this in a process of its own, since KeOps looks for CUDA only once.
"""

import ctypes
import json
import warnings
from unittest.mock import patch

import torch
from pretend_gpu import driver, pretend_gpu, pretend_toolkit
from support import uniform

from torchinvset import neighbors
from torchinvset.base.cube import wrap
from torchinvset.neighbors import Neighbors


def counter(name):
    return ctypes.c_longlong.in_dll(driver(), name)


def wrong_share(dim, k, periodic=(), backend="keops"):
    """On a plane in so many dimensions, where a block is paired with only some of the others."""
    plane = uniform(2, dim, seed=2) / 2
    points, queries = uniform(1100, 2) @ plane, uniform(600, 2, seed=1) @ plane
    index = Neighbors(backend, periodic).index(points.cuda())
    found = index.query(queries.cuda(), k)[1].cpu()
    distances = torch.stack([wrap(query - points, periodic).norm(dim=1) for query in queries])
    expected = distances.topk(k, largest=False).indices
    return float((found != expected).double().mean())


def beside_other_work():
    """A search while the caller is on another GPU's context, and one of torch's streams is busy."""
    driver().cuCtxPushCurrent_v2(other := ctypes.c_void_p(1234))
    counter("stream_is_busy").value = 1
    wrong_share(2, 1)
    driver().cuCtxGetCurrent(ctypes.byref(current := ctypes.c_void_p()))
    return {"races": counter("races").value, "same context": current.value == other.value}


def with_the_chunked_kernel():
    """What each backend does when KeOps really is wrong, in a dimension that is new to it."""
    from pykeops.torch import LazyTensor

    def chunked(self, right=LazyTensor.min_argmin, **options):
        return right(self, **options | {"enable_chunks": True})

    seen = {}
    with (
        patch.object(LazyTensor, "min_argmin", chunked),
        patch.object(neighbors, "_GPU_QUERIES", 1),
    ):
        with warnings.catch_warnings(record=True) as caught:
            seen["auto"] = wrong_share(120, 1, backend="auto")
        seen["warning"] = " ".join(str(each.message) for each in caught)
        try:
            seen["keops"] = wrong_share(120, 1)
        except RuntimeError as error:
            seen["keops"] = str(error)
    return seen


if __name__ == "__main__":
    torch.set_num_threads(1)
    with pretend_toolkit(), pretend_gpu(keops_on_the_cpu=False):
        cases = [(2, 1), (2, 7), (3, 1, (0,)), (100, 1), (100, 12), (300, 1)]
        seen = {"wrong": [wrong_share(*case) for case in cases]}
        seen |= {"launches": counter("launches").value, **beside_other_work()}
        print(json.dumps(seen | {"chunked": with_the_chunked_kernel()}))
