"""The entry point `periodic_points`, which finds the cycles of a map, and its result."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base import checks
from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.conserved_sums import conservation_advice
from ...evaluation.displacement import Displacement
from ...evaluation.preparation import RowFunction
from ...files.archive import Archive
from ...models.box import Box, BoxLike, enclosing_cube
from ...models.flow import Flow
from ...models.validation import Map
from ...plots.layers import Layer, marked, stabilities
from ...recurrent.floquet import from_logs, is_neutral
from ...results.answer import (
    INTERRUPTED,
    NOT_STARTED,
    Answer,
    Stored,
    array,
    complex_columns,
    stored_settings,
)
from ...results.summary import beyond_floats, counted
from ...runs.job import Job
from ...runs.supervision import job_context
from ..start import Start
from .cycle_numbers import inferred
from .map_search import MapSearch, PointTable

#: The longest period that may be asked for. On a chaotic set the number of periodic points grows
#: exponentially with the period.
MAX_PERIOD = 200
#: The bytes that a search is expected to need for each coordinate of one cycle, since it solves
#: thousands of guesses at a time. This only serves to refuse a job that cannot fit.
_BYTES_PER_COORDINATE = 1e5


@dataclass(eq=False, repr=False)
class PeriodicPoints(Answer, kind="set of periodic points"):
    """The periodic points of a map, as `periodic_points` returns them.

    Every point of a cycle has a row of its own, and `len` is the number m of the rows. Like every
    result it can be plotted and saved.

    Attributes
    ----------
    points : Tensor
        The `(m, d)` points, sorted by one coordinate after another.
    periods : Tensor
        Their `(m,)` least periods.
    multipliers : Tensor
        The `(m, d)` complex eigenvalues of the map's derivative over the least period, by falling
        modulus. At a kink they are those of one side, which on a face of the box is the inner one.
    isolated : Tensor
        `(m,)` booleans, which are False for the points that only sample a continuum.
    status : Status
        `finite` or `empty` if the search found nothing more, `continuum` if some points are not
        isolated, `incomplete` if there may be more, or `interrupted`.
        Without a search, `finite` means only that every guess was solved.
    message : str
        The status in words, with a remedy where there is one.
    box : Box
        The box of the run.
    settings : dict
        A record of the run's options. It names the system, but does not store it.
    cycle : Tensor
        `(m,)` integers: for each point the number of its cycle, from 0 in the order in which the
        cycles first appear. A sample of a continuum has a number too, though the other points of
        its cycle may not be listed. If the numbers are not given, as in an older file, they are
        inferred from the periods and multipliers, and are −1 where several cycles share those.
    log_multipliers : Tensor
        The `(m, d)` complex logarithms of the multipliers, in the same order. They keep their
        digits where a multiplier underflows to 0 or overflows. If they are not given, as in an
        older file, they are taken from the multipliers.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.periodic_points(tis.systems.HenonClassic(), period=2, progress=False)
    >>> found.periods.tolist()
    [1, 2, 1, 2]
    >>> found.cycle.tolist()
    [0, 1, 2, 1]
    """

    points: Tensor
    periods: Tensor
    multipliers: Tensor
    isolated: Tensor
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)
    cycle: Tensor = None  # type: ignore[assignment]
    log_multipliers: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.cycle is None:
            self.cycle = inferred(self.periods, self.multipliers, self.isolated)
        if self.log_multipliers is None:
            self.log_multipliers = self.multipliers.log()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, which may be from a release that lacked the last two fields."""
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        periods, counts = self.periods.unique(return_counts=True)
        lines = [f"{self.status}: {self.message}"]
        for period, count in zip(periods.tolist(), counts.tolist(), strict=True):
            lines.append(f"period {period}: {count:,} points")
            logs = self.log_multipliers[self.periods == period].real
            extreme = float(logs.flatten()[logs.nan_to_num(0, 0, 0).abs().argmax()])
            if beyond_floats(extreme):
                lines[-1] += f", with a multiplier of size exp({extreme:.6g})"
        return "\n".join(lines)

    def _layers(self) -> list[Layer]:
        sizes = np.abs(array(self.multipliers))
        kinds = stabilities(sizes - 1, array(is_neutral(self.multipliers)))
        return marked(array(self.points), kinds, "periodic point")

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"period": array(self.periods), "isolated": array(self.isolated)}
        columns |= complex_columns("multiplier", self.multipliers)
        columns |= complex_columns("log_multiplier", self.log_multipliers)
        return columns | {"cycle": array(self.cycle)}

    def _stored(self) -> Stored:
        return self._header(), {"points": array(self.points), **self._columns()}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> PeriodicPoints:
        """Rebuild the result from a file, whose arrays are named like the columns of a CSV."""
        header, points = archive.header, archive["points"]
        # Files of the first release have neither a box nor a message.
        if "box" not in header:
            rows = torch.from_numpy(points if len(points) else np.zeros((1, points.shape[1])))
            header |= {"box": enclosing_cube(rows).bounds, "periodic": ()}
            header["message"] = counted(len(points), "point")

        def joined(name: str) -> Tensor:
            real, imag = (
                np.stack([archive[f"{name}{axis}_{part}"] for axis in range(points.shape[1])], 1)
                for part in ("real", "imag")
            )
            return torch.complex(torch.from_numpy(real), torch.from_numpy(imag))

        archive["periods"] = archive["period"]
        cycle = torch.from_numpy(archive["cycle"]) if "cycle" in archive else None
        return super()._restored(
            archive,
            settings=stored_settings(header),
            cycle=cycle,
            multipliers=joined("multiplier"),
            log_multipliers=joined("log_multiplier") if "log_multiplier0_real" in archive else None,
        )


@job_context()
def periodic_points(
    f: Map,
    box: BoxLike | None = None,
    period: int = 1,
    *,
    start: Any = None,
    search: bool = True,
    avoid: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = True,
    max_seconds: float | None = None,
) -> PeriodicPoints:
    """Find each point whose orbit stays in the box and whose period divides `period`, once.

    Parts of true orbits are closed into cycles by Newton's method. Further guesses follow first one
    known cycle and then another. Each round has three times as many starts as the one before, and
    the search ends after two rounds in a row with nothing new. If the map wraps an axis itself, as
    with `% 1`, points that the wrap makes equal count as one.

    Parameters
    ----------
    f : callable
        The system: a map from `(n, d)` points to their `(n, d)` images, or anything else that
        `invariant_set` takes, such as a `Flow`.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    period : int, default 1
        The number of steps after which a point must be back. It is at most 200.
    start : array, result or path, optional
        Guesses, which are solved first: one point, `(n, d)` points, an earlier result, or a file.
        They must lie in the box. A guess is one point near a cycle, and gives all the points of
        that cycle. Of an earlier `PeriodicPoints`, each whole cycle is one guess.
    search : bool, default True
        Whether to search the box after the guesses are solved. If False, nothing else is sought,
        and the status is `incomplete` if some guess has led to no solution.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    seed : int, default 0
        The seed of all random choices.
    device : torch.device or str, optional
        The device that large batches may run on, and that holds the result. By default it is the
        GPU that the system's tensors are on, or else the CPU.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found.
    progress : bool, default True
        Whether to show the progress on standard error.
    max_seconds : float, optional
        A time limit. When it is reached, or on Ctrl-C, the function returns what it has with the
        status `interrupted`.

    Returns
    -------
    PeriodicPoints
        The `points`, with their least `periods`, their `multipliers` and their `cycle`.

    Raises
    ------
    ValueError
        If `period` is past its limit, or if `f` is a `Flow` without a `T`. Use `periodic_orbits`
        for the closed orbits of a flow. Also if a guess lies outside the box, or if there is
        neither a guess nor a search.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.periodic_points(tis.systems.HenonClassic(), period=6, progress=False)
    >>> print(found.status, len(found))
    finite 16
    >>> henon = tis.systems.HenonClassic()
    >>> len(tis.periodic_points(henon, None, 2, start=[0.98, -0.14], search=False, progress=False))
    2
    """
    job = Job(f, box, Deadline(max_seconds), seed=seed, device=device, backend=backend, avoid=avoid)
    if isinstance(f, Flow) and f.T is None:
        raise ValueError(
            "periodic points need a map: give the Flow a T, or take a PoincareMap of it. "
            "periodic_orbits finds a flow's own cycles"
        )
    period, dim = checks.whole_number("period", period), job.box.dim
    if period > MAX_PERIOD:
        raise ValueError(f"period = {period} is past the limit of {MAX_PERIOD}. Use a lower one")
    checks.within_limits(1, dim, period, _BYTES_PER_COORDINATE * period * dim, torch.device("cpu"))
    job.settings["period"] = period
    guesses = Start(job, start, search)

    def set_up() -> MapSearch:
        job.prepare(find_wraps=True)
        return MapSearch(job, period, guesses)

    return job.run(set_up, partial(_answer, job), partial(_no_answer, job), progress)


def _no_answer(job: Job) -> PeriodicPoints:
    """Return the empty result of a job that was stopped before its search began."""
    return PeriodicPoints(
        job.no_rows(job.box.dim),
        job.no_rows(dtype=torch.long),
        job.no_rows(job.box.dim, dtype=torch.complex128),
        job.no_rows(dtype=torch.bool),
        *NOT_STARTED,
        job.box,
        job.settings,
    )


def _answer(job: Job, search: MapSearch, finished: bool) -> PeriodicPoints:
    """Build the result from the cycles that were found."""
    found = search.table()
    status, message = _verdict(search, found, job.settings["period"]) if finished else INTERRUPTED
    if finished and (advice := conservation_advice(Displacement(job.f))):
        message += f". {advice} in invariant_set, or eliminate a variable"
    return PeriodicPoints(
        points=job.to_user(found.points),
        periods=found.periods.to(job.device),
        multipliers=from_logs(found.log_multipliers).to(job.device),
        isolated=found.isolated.to(job.device),
        status=status,
        message=message,
        box=job.box,
        settings=job.settings,
        cycle=found.cycle.to(job.device),
        log_multipliers=found.log_multipliers.to(job.device),
    )


def _verdict(search: MapSearch, found: PointTable, period: int) -> tuple[Status, str]:
    """Return the status and the message of a run that was not interrupted."""
    if not search.start.search:
        cycles = counted(len(found.cycle.unique()), "cycle")
        points = counted(len(found.points), "point")
        return search.start.verdict(f"{points} on {cycles}", found.isolated)
    status, message = _search_verdict(search, found, period)
    return status, message + search.start.failures


def _search_verdict(search: MapSearch, found: PointTable, period: int) -> tuple[Status, str]:
    """Return the status and the message of a search of the whole box."""
    if not found.isolated.all():
        return Status.CONTINUUM, (
            "there is a continuum of periodic points; those not `isolated` only sample it"
        )
    if not search.complete:
        return Status.INCOMPLETE, (
            "more starts kept finding more points. Use a lower period or a smaller box"
        )
    message = f"{counted(len(found.points), 'point')} with a period that divides {period}"
    if search.doubt:
        advice = "Use a smaller box, or give guesses as start="
        return Status.INCOMPLETE, f"{message}, but there may be more: {search.doubt}. {advice}"
    return Status.FINITE if len(found.points) else Status.EMPTY, message
