"""Stop a job when its time is up, or just before the kernel would kill it for its memory.

Every loop that can run long calls `check_limits`. When the time is up, that raises a kind of
KeyboardInterrupt, so a time limit and Ctrl-C take one and the same way out. A timer could not do
this, since only the main thread can be interrupted.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from . import memory
from .checks import positive_number

#: The time that `finally` blocks get to clean up, before `TimeIsUp` is raised again.
_UNWINDING_SECONDS = 1.0
#: The seconds between two readings of the memory in use. Each reading takes about 50 µs.
_MEMORY_INTERVAL = 0.02
#: The share of the free memory that a job may take. The rest is a margin for what is allocated
#: between two readings.
_MEMORY_SHARE = 0.9


class TimeIsUp(KeyboardInterrupt):
    """The job's `max_seconds` have passed."""


class Deadline:
    """The moment that lies `max_seconds` after this object is made. With None it never comes."""

    def __init__(self, max_seconds: float | None = None) -> None:
        if max_seconds is None or max_seconds == math.inf:
            seconds = math.inf
        else:
            seconds = positive_number("max_seconds", max_seconds, or_zero=True)
        self._end = time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        """The seconds that are left, or 0."""
        return max(self._end - time.monotonic(), 0.0)


class Watch:
    """The limits on time and on resident memory that `check_limits` enforces in one thread."""

    def __init__(self, seconds: float, most_bytes: float = math.inf) -> None:
        self._end = time.monotonic() + seconds
        self._most_bytes = most_bytes
        self._next_reading = 0.0

    def stop(self) -> None:
        """End the work at its next check. Another thread may call this."""
        self._end = -math.inf

    def check(self) -> None:
        """Raise `TimeIsUp` or `OutOfMemory` if a limit has been reached."""
        now = time.monotonic()
        if now >= self._end:
            self._end = now + _UNWINDING_SECONDS
            raise TimeIsUp
        if now >= self._next_reading and self._most_bytes < math.inf:
            self._next_reading = now + _MEMORY_INTERVAL
            if memory.resident_bytes() > self._most_bytes:
                raise memory.out_of_memory()


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


def check_limits() -> None:
    """Raise TimeIsUp or OutOfMemory if the running job has reached a limit."""
    if watch := _watch.get():
        watch.check()


@contextmanager
def watched_by(watch: Watch) -> Iterator[None]:
    """Make `check_limits` consult this watch inside a `with` block."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


@contextmanager
def limited(seconds: float) -> Iterator[None]:
    """Limit the work in a `with` block to `seconds`, and to nearly all the memory that is free."""
    limit = memory.resident_limit()
    with watched_by(Watch(seconds, limit.taken + _MEMORY_SHARE * limit.free)):
        yield
