"""Run a task for many values on an executor's workers, and hand the outcomes back in order.

`follow` uses this to spread a sweep over threads, processes or a Dask cluster.
"""

from __future__ import annotations

import os
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import torch

from ..base.limits import Deadline, TimeIsUp
from ..neighbors.kdtree import keep_to_one_thread
from .progress import progress_bar

#: At most this many values are handed out before their turn, since a series may have no end.
_AHEAD = 1024
#: The time between two looks at a future. Dask's futures and the standard library's time out with
#: different errors, so both are polled instead.
_POLL_SECONDS = 0.01
#: The process that imported this module. A worker with another id was forked from it.
_IMPORTED_IN = os.getpid()

_Outcome = TypeVar("_Outcome")


class _Pending(NamedTuple):
    """A value that was handed out, with its position in the series."""

    position: int
    value: Any
    future: Future


class Workers(Generic[_Outcome]):
    """Runs `task(value)` on an executor from `concurrent.futures`, or on a Dask client.

    When a worker dies, Dask gives its values to another. A pool of processes breaks instead, and
    its remaining values are then computed in this process. If a value keeps killing Dask's workers,
    `lost(reason)` stands for its outcome.
    """

    def __init__(
        self, executor: Any, task: Callable[[Any], _Outcome], lost: Callable[[str], _Outcome]
    ) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}"
            )
        self._task, self._lost = task, lost
        self._warned = False
        self._waiting = deque[_Pending]()
        # Dask would take a repeated value's result from its cache, as the same object.
        options = {"pure": False} if hasattr(executor, "scheduler") else {}
        self._in_threads = isinstance(executor, ThreadPoolExecutor)
        remote = (task,) if self._in_threads else (_run_packed, _packed(task))
        self._submit = partial(executor.submit, *remote, **options)

    def in_order(
        self, values: Iterator[Any], deadline: Deadline, progress: bool
    ) -> Iterator[_Outcome]:
        """Yield the outcome of each value, in the order of the values.

        A task's error is raised when its turn comes. TimeIsUp is raised at the deadline.
        """
        numbered, waiting = enumerate(values), self._waiting
        with progress_bar(progress, total=1, unit="value") as bar:
            while True:
                for position, value in islice(numbered, _AHEAD - len(waiting)):
                    waiting.append(_Pending(position, value, self._submitted(value)))
                if not waiting:
                    return
                bar.total = bar.n + len(waiting)
                if not _is_done_by(waiting[0].future, deadline):
                    raise TimeIsUp
                outcome = self._outcome_of(waiting[0])
                waiting.popleft()
                bar.update()
                yield outcome

    def done_out_of_turn(self, deadline: Deadline) -> dict[int, _Outcome]:
        """The outcomes that `in_order` has not yielded and that are ready by the deadline.

        The keys are the positions of their values. Tasks that have failed are left out.
        """
        done = {}
        for pending in self._waiting:
            if _is_done_by(pending.future, deadline):
                with suppress(Exception, KeyboardInterrupt):
                    done[pending.position] = self._result_of(pending.future)
        return done

    def cancel(self) -> None:
        """Ask the executor to drop every task whose outcome has not been yielded."""
        for pending in self._waiting:
            pending.future.cancel()

    def _submitted(self, value: Any) -> Future:
        """Hand a value out. If the pool is broken, the future that is returned holds that error."""
        try:
            return self._submit(value)
        except BrokenExecutor as error:
            failed = Future[Any]()
            failed.set_exception(error)
            return failed

    def _outcome_of(self, pending: _Pending) -> _Outcome:
        """The outcome of a task that is done, or a substitute for it if its worker was lost."""
        try:
            return self._result_of(pending.future)
        except CancelledError as error:
            raise OSError(
                f"the executor was shut down or lost its scheduler before {pending.value!r} was "
                "done. Keep it open until the last result has been read"
            ) from error
        except BrokenExecutor:
            if not self._warned:
                text = "the executor has lost a worker, so this process computes the rest"
                warnings.warn(text, stacklevel=2)
            self._warned = True
            return self._task(pending.value)
        except Exception as error:
            # This error is known by its name, because Dask need not be installed.
            if type(error).__name__ != "KilledWorker":
                raise
        reason = (
            f"the value {pending.value!r} killed every worker that took it, so it has no result. "
            "The usual cause is too little memory: lower n, or raise the workers' limit"
        )
        warnings.warn(reason, stacklevel=2)
        return self._lost(reason)

    def _result_of(self, future: Future) -> _Outcome:
        return future.result() if self._in_threads else pickle.loads(future.result())


def _is_done_by(future: Future, deadline: Deadline) -> bool:
    """Wait for the future until the deadline, and return whether it is done."""
    while not future.done() and deadline.remaining:
        time.sleep(_POLL_SECONDS)
    return future.done()


def _packed(task: Callable[[Any], Any]) -> bytes:
    """The task as bytes. Unlike pickle, cloudpickle takes lambdas and a notebook's functions."""
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"the family cannot be sent to a worker ({error}). Let it make what it needs, such as "
            "an open file, inside itself, or use a ThreadPoolExecutor"
        ) from error


def _run_packed(task: bytes, value: Any) -> bytes:
    """Run a packed task in a worker process, and return its pickled outcome.

    The outcome goes back as bytes, since torch would otherwise send its tensors through shared
    memory, which dies with the worker.
    """
    if os.getpid() != _IMPORTED_IN:  # after a fork, OpenMP waits for threads that are gone
        torch.set_num_threads(1)
        keep_to_one_thread()
    return pickle.dumps(pickle.loads(task)(value))
