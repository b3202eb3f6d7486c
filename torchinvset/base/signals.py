"""Keep Ctrl-C and SIGTERM from interrupting work that must be finished, such as a write."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

#: The signals that ask a process to stop. Ctrl-C sends SIGINT, Docker and batch schedulers send
#: SIGTERM, and a terminal sends SIGHUP when it closes. Not every platform has all three.
STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def handling_stops(handler: Any) -> Iterator[None]:
    """Install this handler for the `STOP_SIGNALS` inside a `with` block.

    A signal that is ignored, as under `nohup`, stays ignored. Only the main thread receives
    signals, so in any other thread this function does nothing.
    """
    in_main_thread = threading.current_thread() == threading.main_thread()
    with ExitStack() as stack:
        if in_main_thread:
            for number in STOP_SIGNALS:
                before = signal.getsignal(number)
                # None stands for a handler from outside Python, which could not be restored.
                if before not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, before)
                    signal.signal(number, handler)
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back the `STOP_SIGNALS` inside a `with` block, and then raise the first that came."""
    held: list[int] = []

    def hold(number: int, frame: Any) -> None:
        held.append(number)

    try:
        with handling_stops(hold):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])
