"""The work of `follow`: one run of `invariant_set` for each value of a parameter.

Without an executor the runs are made here, one after another, and each starts from the points of
the one before. With an executor they are made side by side on its workers, each from nothing.
Either way the results come in the order of their values, and are computed as they are read. Most
of this file sees to it that a sweep that is stopped loses nothing that was done.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..base.limits import Deadline
from ..base.status import Status
from ..models.validation import Map
from ..results.result import Result
from ..runs.supervision import WRAP_UP_SECONDS
from ..runs.workers import Workers
from .request import Request
from .run import run

#: A function from a value of the parameter to a system.
Family = Callable[[Any], Map]

#: How long workers are waited for after the deadline. They need a while to wrap up, and then to
#: hand in what they have.
_LATE_SECONDS = 2 * WRAP_UP_SECONDS


class Series(Generator[Result, None, None]):
    """The iterator that `follow` returns. It is a generator with the attribute `out_of_turn`."""

    def __init__(
        self,
        request: Request,
        family: Family,
        values: Iterator[Any],
        deadline: Deadline,
        executor: Any,
    ) -> None:
        self._request, self._values, self._deadline = request, values, deadline
        #: After an error, the results of later values that were done, by the value's position.
        self.out_of_turn: dict[int, Result] = {}
        if executor is None:
            self._results = self._in_turn(family)
        else:
            # Workers stop by the time of day, since they share no other clock with this process.
            end = time.time() + deadline.remaining
            task = partial(_run_on_worker, replace(request, progress=False), family, end)
            self._results = self._side_by_side(Workers(executor, task, self._lost))

    def send(self, value: None) -> Result:
        return self._results.send(value)

    def throw(self, *error: Any) -> Result:
        return self._results.throw(*error)

    def _in_turn(self, family: Family) -> Generator[Result, None, None]:
        """Run each value from the points of the one before, until a run is interrupted."""
        request, deadline, previous = self._request, self._deadline, None
        for value in self._values:
            # This empty, interrupted result stands if the run cannot even begin.
            result = request.without_points()
            if deadline.remaining:
                with suppress(KeyboardInterrupt):
                    result = run(request, family(value), deadline, previous=previous)
            # The points are copied, since the caller may change the result.
            previous = result.points.clone() if len(result.points) else None
            yield result
            if result.status == Status.INTERRUPTED:
                return

    def _side_by_side(self, workers: Workers[Result]) -> Generator[Result, None, None]:
        """Run each value from nothing, on a worker.

        If the sweep is stopped, every value up to the last that is done still gets a result, which
        is an empty, interrupted one where there is no other.
        """
        request, deadline = self._request, self._deadline
        last_call, at_once = Deadline(deadline.remaining + _LATE_SECONDS), Deadline(0)
        turn = 0  # The position of the next value to yield.
        try:
            for result in workers.in_order(self._values, last_call, request.progress):
                if result.status == Status.INTERRUPTED:
                    # If the time is up, the other workers are stopping too, and are waited for.
                    rest = workers.done_out_of_turn(at_once if deadline.remaining else last_call)
                    rest[turn] = result
                    break
                yield result
                turn += 1
            else:
                return
        except KeyboardInterrupt:
            rest = workers.done_out_of_turn(at_once)
        except Exception:
            self.out_of_turn = workers.done_out_of_turn(at_once)
            raise
        finally:
            workers.cancel()
        last = max((position for position in rest if _has_anything(rest[position])), default=turn)
        for position in range(turn, last + 1):
            yield rest[position] if position in rest else request.without_points()

    def _lost(self, reason: str) -> Result:
        """Return the result of a value that no worker could finish."""
        return self._request.without_points((Status.INCOMPLETE, reason))


def _has_anything(result: Result) -> bool:
    """Return whether a run has finished, or has at least found some points."""
    return result.status != Status.INTERRUPTED or len(result.points) > 0


def _run_on_worker(request: Request, family: Family, end: float, value: Any) -> Result:
    """Run one value, and stop at the `time.time()` given as `end`."""
    seconds = end - time.time()
    if seconds <= 0:
        return request.without_points()
    return run(request, family(value), Deadline(seconds))
