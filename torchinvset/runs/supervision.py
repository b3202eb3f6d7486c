"""Run a job so that it ends with an answer, however it is stopped.

Ctrl-C and the end of `max_seconds` both arrive as a KeyboardInterrupt. It is caught here, so that
the user gets what has been found so far.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar

import torch

from ..base.limits import Deadline, check_limits, limited
from ..base.memory import explaining_memory_errors
from .progress import Steps, show_progress

#: The checks and the compiling before a job starts get this long, even if its limit is shorter. So
#: a short limit still reports bad input, and still returns what a checkpoint holds.
_SET_UP_SECONDS = 5.0
#: What a stopped job may spend on checking the points that it returns. Docker kills a container
#: ten seconds after SIGTERM, and the files must be written by then.
WRAP_UP_SECONDS = 3.0


class Work(Protocol):
    """A computation that `supervised` can run, and can stop at any time."""

    def steps(self) -> Steps:
        """Do the work. What has been found must be usable wherever this is interrupted."""


_Made = TypeVar("_Made")
_Work = TypeVar("_Work", bound=Work)
_Answer = TypeVar("_Answer")


@contextmanager
def job_context() -> Iterator[None]:
    """Set torch's modes for a job, and explain memory errors. This also serves as a decorator.

    Jobs change tensors in place, keep some for later jobs, and may need autograd. None of that
    works with the tensors of `torch.inference_mode`, so that mode is switched off. Whether
    gradients are enabled stays as the caller set it.
    """
    with_gradients = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(with_gradients),
        explaining_memory_errors(),
    ):
        yield


def _set_up_in_time(set_up: Callable[[], _Made], deadline: Deadline) -> _Made | None:
    """What `set_up` returns, or None if Ctrl-C or the deadline comes first."""
    try:
        with limited(max(deadline.remaining, _SET_UP_SECONDS)):
            return set_up()
    except KeyboardInterrupt:
        return None


def supervised(
    set_up: Callable[[], _Work],
    answer: Callable[[_Work, bool], _Answer],
    no_answer: Callable[[], _Answer],
    deadline: Deadline,
    progress: bool,
) -> _Answer:
    """Set the work up, take its steps behind a progress bar, and return `answer(work, finished)`.

    Ctrl-C or the deadline gives the answer from the unfinished work, or `no_answer()` if it comes
    during the set-up. A second Ctrl-C is not caught.
    """
    work = _set_up_in_time(set_up, deadline)
    if work is None:
        return no_answer()
    try:
        with limited(deadline.remaining):
            check_limits()
            show_progress(work.steps(), progress)
        return answer(work, True)
    except KeyboardInterrupt:
        return answer(work, False)
