"""Keep Ctrl-C and SIGTERM away from a write that must not be left undone."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

#: Ctrl-C; what Docker and batch schedulers send; and what a terminal sends when it closes.
STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def handling_stops(handler: Any) -> Iterator[None]:
    """Give the `STOP_SIGNALS` this handler for a while.

    One that is ignored, as under `nohup`, stays so. Only the main thread receives signals, so in
    any other this does nothing.
    """
    with ExitStack() as stack:
        for number in STOP_SIGNALS if threading.current_thread() == threading.main_thread() else ():
            if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, before)
                signal.signal(number, handler)
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back the `STOP_SIGNALS` until the work inside is done."""
    held: list[int] = []

    def hold(number: int, frame: Any) -> None:
        held.append(number)

    try:
        with handling_stops(hold):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])
