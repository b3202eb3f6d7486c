"""Compile with Numba, and run in threads, the few CPU loops that tensors express badly."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, wraps
from itertools import pairwise
from typing import Any

import torch

from ...base.limits import Watch, check_limits, watched_by

#: The time between two checks of the limits, while the calling thread waits for the others.
_POLL_SECONDS = 0.1


def kernel(function: Callable[..., Any], signature: str | None = None) -> Callable[..., Any]:
    """Return `function`, to be compiled by Numba on its first call.

    The delay means that defining a loop does not import Numba. The compiled loop releases the GIL,
    and is kept in our cache. With a `signature`, only that one version is compiled.
    """

    @cache
    def build() -> Callable[..., Any]:
        import numba

        from .numba_cache import LoopCache

        options: dict[str, Any] = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": {"contract"},
        }
        dispatcher: Any = numba.njit(**options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT is set
            return function
        dispatcher._cache = LoopCache(function, options)
        if signature:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return build()(*arguments)

    return call


def in_parallel(function: Callable[[int, int], None], count: int, most: int) -> None:
    """Call `function(first, stop)` on equal shares of `range(count)`, in at most `most` threads.

    torch's number of threads is a limit too. The calling thread takes the first share. If it is
    interrupted, the others stop at their next `check_limits`.
    """
    threads = min(torch.get_num_threads(), most)
    if threads < 2:
        return function(0, count)
    ends = [count * share // threads for share in range(threads + 1)]
    watches = [Watch(math.inf) for _ in range(threads - 1)]

    def run_share(watch: Watch, share: tuple[int, int]) -> None:
        with watched_by(watch):
            function(*share)

    with ThreadPoolExecutor(threads) as pool:
        try:
            shares = zip(watches, pairwise(ends[1:]), strict=True)
            futures = [pool.submit(run_share, watch, share) for watch, share in shares]
            function(0, ends[1])
            while wait(futures, _POLL_SECONDS).not_done:
                check_limits()
            for future in futures:
                future.result()
        finally:  # if this thread was interrupted, the others must not go on to the end
            for watch in watches:
                watch.stop()
