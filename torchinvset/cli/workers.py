"""Make the executor that `--scheduler` asks for: a pool of processes, or a Dask client."""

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

#: The environment variables by which a worker's libraries get their share of the threads.
_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
#: More processes than this for each core are refused. They would take memory and gain no speed.
_MOST_PROCESSES_PER_CORE = 4
#: How long to wait for a Dask scheduler before its address is reported as wrong.
_CONNECT_SECONDS = 10


@contextmanager
def workers(scheduler: str | None) -> Iterator[Any]:
    """A context with the executor for `scheduler`, or with None if there is no scheduler.

    A number gives a pool of that many processes. Any other text is the address of a Dask scheduler.
    """
    if scheduler is None:
        yield None
    else:
        local = scheduler.strip().lstrip("+-").isdecimal()
        with _processes(int(scheduler)) if local else _cluster(scheduler) as executor:
            yield executor


@contextmanager
def _processes(count: int) -> Iterator[ProcessPoolExecutor]:
    """A pool of `count` processes that share this process's threads, and are ended on leaving."""
    most = _MOST_PROCESSES_PER_CORE * (os.cpu_count() or 1)
    if not 1 <= count <= most:
        raise ValueError(f"--scheduler takes 1 to {most} processes on this machine, not {count}")
    threads = str(max(torch.get_num_threads() // count, 1))
    # The workers are spawned, since neither CUDA nor OpenMP survives a fork.
    context = multiprocessing.get_context("spawn")
    # Each restores the default action for Ctrl-C, so that it dies without a traceback.
    on_ctrl_c = (signal.SIGINT, signal.SIG_DFL)
    others = set(multiprocessing.active_children())
    with (
        environment(dict.fromkeys(_THREAD_COUNTS, threads)),
        ProcessPoolExecutor(count, context, initializer=signal.signal, initargs=on_ctrl_c) as pool,
    ):
        try:
            yield pool
        finally:  # otherwise a failed sweep would wait for the values that are under way
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()


def _cluster(address: str) -> Any:
    """A client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler ADDRESS needs Dask: install the `cluster` extra, or give a number of "
            "processes"
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address!r} ({error}). Give an address such as "
            "tcp://host:8786, or a number of processes"
        ) from error
