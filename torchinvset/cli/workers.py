"""From `--scheduler` to an executor."""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from ..base.environment import environment

_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@contextmanager
def workers(scheduler: str | None) -> Iterator[Any]:
    """None, a pool of so many processes, or a client of the Dask scheduler at an address."""
    if scheduler is None:
        yield None
    else:
        local = scheduler.strip().lstrip("+-").isdecimal()
        with _processes(int(scheduler)) if local else _cluster(scheduler) as executor:
            yield executor


@contextmanager
def _processes(count: int) -> Iterator[ProcessPoolExecutor]:
    most = 4 * (os.cpu_count() or 1)
    if not 1 <= count <= most:
        raise ValueError(f"--scheduler takes 1 to {most} processes on this machine, not {count}")
    threads = str(max(torch.get_num_threads() // count, 1))
    # Spawned, since neither CUDA nor OpenMP survives a fork. They die quietly on Ctrl-C.
    context, on_ctrl_c = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_DFL)
    others = set(multiprocessing.active_children())
    with (
        environment(dict.fromkeys(_THREAD_COUNTS, threads)),
        ProcessPoolExecutor(count, context, signal.signal, on_ctrl_c) as pool,
    ):
        try:
            yield pool
        finally:  # or a failed sweep would wait for the values that are under way
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()


def _cluster(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler ADDRESS needs Dask: install the `cluster` extra, or give a number of "
            "processes"
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address!r} ({error}). Give an address such as "
            "tcp://host:8786, or a number of processes"
        ) from error
