"""`invariant_set` for each value of a parameter, here or on an executor's workers."""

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

Family = Callable[[Any], Map]


class Series(Generator[Result, None, None]):
    """The results of `follow`, in the order of their values. They are computed as they are read."""

    def __init__(
        self,
        request: Request,
        family: Family,
        values: Iterator[Any],
        deadline: Deadline,
        executor: Any,
    ) -> None:
        self._request, self._values, self._deadline = request, values, deadline
        #: After an error: the results of later values that were done, by the value's position.
        self.out_of_turn: dict[int, Result] = {}
        if executor is None:
            self._results = self._in_turn(family)
        else:
            # Workers stop by the time of day, since they share no other clock with this process.
            end = time.time() + deadline.remaining
            task = partial(_member, replace(request, progress=False), family, end)
            self._results = self._side_by_side(Workers(executor, task, self._lost))

    def send(self, value: None) -> Result:
        return self._results.send(value)

    def throw(self, *error: Any) -> Result:
        return self._results.throw(*error)

    def _in_turn(self, family: Family) -> Generator[Result, None, None]:
        """One value after another, each from the last one's points, until one is interrupted."""
        request, deadline, previous = self._request, self._deadline, None
        for value in self._values:
            result = request.without_points()
            if deadline.remaining:
                with suppress(KeyboardInterrupt):
                    result = run(request, family(value), deadline, previous=previous)
            previous = result.points.clone() if len(result.points) else None
            yield result
            if result.status == Status.INTERRUPTED:
                return

    def _side_by_side(self, farm: Workers[Result]) -> Generator[Result, None, None]:
        """Each value from nothing, on a worker.

        If the sweep is stopped, every value up to the last that is done still gets a result, which
        is an empty, interrupted one where there is no other.
        """
        request, deadline, turn = self._request, self._deadline, 0
        # After the deadline, the workers need a while to wrap up and to hand in what they have.
        last_call, now = Deadline(deadline.remaining + 2 * WRAP_UP_SECONDS), Deadline(0)
        try:
            for result in farm.in_order(self._values, last_call, request.progress):
                if result.status == Status.INTERRUPTED:
                    rest = farm.done_out_of_turn(now if deadline.remaining else last_call)
                    rest[turn] = result
                    break
                yield result
                turn += 1
            else:
                return
        except KeyboardInterrupt:
            rest = farm.done_out_of_turn(now)
        except Exception:
            self.out_of_turn = farm.done_out_of_turn(now)
            raise
        finally:
            farm.cancel()
        last = max((position for position in rest if _has_anything(rest[position])), default=turn)
        for position in range(turn, last + 1):
            yield rest[position] if position in rest else request.without_points()

    def _lost(self, reason: str) -> Result:
        return self._request.without_points((Status.INCOMPLETE, reason))


def _has_anything(result: Result) -> bool:
    return result.status != Status.INTERRUPTED or len(result.points) > 0


def _member(request: Request, family: Family, end: float, value: Any) -> Result:
    if (seconds := end - time.time()) <= 0:
        return request.without_points()
    return run(request, family(value), Deadline(seconds))
