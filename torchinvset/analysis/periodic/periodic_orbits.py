"""The entry point `periodic_orbits`, which finds the closed orbits of a flow, and its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base import checks
from ...base.cube import confine
from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.conserved_sums import GENERAL_ADVICE, conservation_advice
from ...evaluation.displacement import Displacement
from ...evaluation.inner_map import InnerMap
from ...evaluation.preparation import RowFunction, model
from ...files.archive import Archive
from ...integration.adaptive_step import TooStiff
from ...models.box import Box, BoxLike
from ...models.flow import Flow
from ...models.validation import Map
from ...plots.layers import Layer, marked, stabilities
from ...recurrent.cycles import Cycles
from ...recurrent.floquet import from_logs, is_neutral
from ...recurrent.log_multipliers import of_closed_orbits, segments_of
from ...recurrent.nearest import NEAR
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, array, complex_columns
from ...results.summary import counted, from_logarithms, listing
from ...runs.job import Job
from ...runs.progress import Steps
from ...runs.supervision import job_context
from ...search.discoveries import SteepCycles
from ...search.scales import COVERED_DIMS
from ...search.stages import coarse_search
from ..autonomous import autonomous_flow
from ..start import Start
from .flow_search import FlowSearch
from .from_start import hint, solve_for_flow

#: The most steps of the flow's own T in the longest period. Each is an unknown of Newton's method.
MAX_STEPS = 20_000
#: The integrator's tolerance when a cycle is polished, which gives its last digits.
_FINE_TOLERANCE = 1e-11
#: Guesses that have led to no near orbit are tried again with a T that is this many times shorter.
_RETRY_SHORTENING = 4
#: A returned path has at least this many samples. More give a smoother curve and a larger result.
_FEWEST_PATH_SAMPLES = 256
#: A returned path has at least this many samples for each step of the longest cycle.
_PATH_SAMPLES_PER_STEP = 8


@dataclass(eq=False, repr=False)
class PeriodicOrbits(Answer, kind="set of periodic orbits"):
    """The closed orbits of a flow, by rising period, as `periodic_orbits` returns them.

    Its `len` is their number m. Like every result it can be plotted and saved.

    Attributes
    ----------
    points : Tensor
        `(m, d)`: one point on each orbit.
    periods : Tensor
        The `(m,)` least periods, in the flow's time.
    multipliers : Tensor
        The `(m, d)` complex Floquet multipliers, by falling modulus. One of them is the 1 that
        belongs to the direction along the orbit.
    paths : Tensor
        `(m, samples, d)`: each orbit at evenly spaced times, from its point round to that again.
    isolated : Tensor
        `(m,)` booleans, which are False for the orbits that only sample a continuous family.
    status : Status
        `finite` or `empty` if the search found nothing more, `continuum` if some orbits are not
        isolated, `incomplete` if there may be more, or `interrupted`.
        Without a search, `finite` means only that every guess was solved.
    message : str
        The status in words, with a remedy where there is one.
    box : Box
        The box of the run.
    settings : dict
        A record of the run's options. It names the system, but does not store it.
    log_multipliers : Tensor
        The `(m, d)` complex logarithms of the multipliers, in the same order. They keep their
        digits where a multiplier underflows to 0 or overflows. If they are not given, as in an
        older file, they are taken from the multipliers.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.periodic_orbits(tis.systems.Radial(), longest=7, progress=False)
    >>> bool((found.paths[:, 0] == found.paths[:, -1]).all())
    True
    """

    points: Tensor
    periods: Tensor
    multipliers: Tensor
    paths: Tensor
    isolated: Tensor
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)
    log_multipliers: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.log_multipliers is None:
            self.log_multipliers = self.multipliers.log()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, which may be from a release that had no `log_multipliers`."""
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        kinds = self._kinds()

        def line(row: int) -> str:
            sizes = from_logarithms(self.log_multipliers[row].real)
            return f"{kinds[row]}, period {self.periods[row]:.10g}, multipliers of size {sizes}"

        return listing(f"{self.status}: {self.message}", len(self), line)

    def _kinds(self) -> np.ndarray:
        """Return the stability of each orbit as a word, such as "saddle"."""
        # The multiplier nearest to 1 is the one along the orbit, and says nothing about stability.
        across = self.multipliers.gather(1, (self.multipliers - 1).abs().argsort(1)[:, 1:])
        return stabilities(array(across.abs() - 1), array(is_neutral(across)))

    def _layers(self) -> list[Layer]:
        return marked(array(self.paths), self._kinds(), "cycle")

    def _extent(self) -> np.ndarray:
        return array(self.paths.flatten(0, 1))

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"period": array(self.periods), "isolated": array(self.isolated)}
        columns |= complex_columns("multiplier", self.multipliers)
        return columns | complex_columns("log_multiplier", self.log_multipliers)

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> PeriodicOrbits:
        """Rebuild the result from a file, which may be from before `log_multipliers`."""
        if "log_multipliers" not in archive:
            known["log_multipliers"] = None
        return super()._restored(archive, **known)


@job_context()
def periodic_orbits(
    flow: Map,
    box: BoxLike | None = None,
    longest: float | None = None,
    *,
    start: Any = None,
    search: bool = True,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = True,
    max_seconds: float | None = None,
) -> PeriodicOrbits:
    """Find each closed orbit of an autonomous flow in the box, up to a longest period, once.

    The invariant set is outlined, and pseudo-orbits on it that nearly return are closed by
    Newton's method. The search goes on until six times as many guesses find nothing new. Above
    four dimensions, a lone saddle or repeller can be missed.

    Parameters
    ----------
    flow : Flow
        An autonomous flow, or a built-in system that is one. Its `T` plays no part.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    longest : float
        The longest least period to look for, in the flow's time. It must be given, unless
        `search` is False. A guess's return is then awaited for up to about 80 revolutions.
    start : array, result or path, optional
        Guesses, which are solved first: one point, `(n, d)` points, an earlier result, or a file.
        They must lie in the box. A guess is one point near an orbit. Of an earlier
        `PeriodicOrbits`, each whole path is one guess, which suits steep orbits far better.
    search : bool, default True
        Whether to search the box after the guesses are solved. If False, nothing else is sought,
        and the status is `incomplete` if some guess has led to no solution.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    constraint : callable, optional
        A function of `(n, d)` points that the system conserves, as for `invariant_set`. Only the
        level on which it is 0 is searched.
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
    PeriodicOrbits
        The orbits as `paths`, with their `periods` and Floquet `multipliers`.

    Raises
    ------
    TypeError
        If `longest` is not given for a search.
    ValueError
        If the system is a map or a forced flow, or if `longest` is more than 20,000 of the steps
        that are chosen for the flow. Also if a guess lies outside the box, or if there is neither a
        guess nor a search.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.periodic_orbits(tis.systems.Radial(), longest=7, progress=False)
    >>> print(found.status, round(found.periods[0].item(), 4))
    finite 6.2832
    >>> lorenz, guess = tis.systems.Lorenz(), [-13.8, -19.6, 27.0]
    >>> found = tis.periodic_orbits(lorenz, start=guess, search=False, progress=False)
    >>> round(found.periods.item(), 4)
    1.5587
    """
    autonomous = autonomous_flow(flow, "periodic_orbits")
    if longest is not None:
        longest = checks.positive_number("longest", longest)
    elif search:
        raise TypeError("give the longest period to look for, as in longest=10")
    job = Job(
        flow,
        box,
        Deadline(max_seconds),
        seed=seed,
        device=device,
        backend=backend,
        avoid=avoid,
        constraint=constraint,
    )
    job.settings["longest"] = longest
    set_up = partial(Attempts, job, autonomous, longest, Start(job, start, search))
    return job.run(set_up, partial(_answer, job), partial(_no_answer, job), progress)


class Attempts:
    """The search for closed orbits, which begins again with a shorter T if a cycle needs that."""

    #: The search of the current attempt, and the T that was chosen for it.
    search: FlowSearch
    T: float
    #: Returns the flow with that T and a finer tolerance.
    finer: Callable[..., InnerMap]

    def __init__(self, job: Job, flow: Flow, longest: float | None, start: Start) -> None:
        self._job, self._flow, self.longest, self.start = job, flow, longest, start
        self._begin(None)

    def steps(self) -> Steps:
        """Run the first attempt, and a second if the first met cycles too steep for its T."""
        yield from self._attempt()
        if steep := self._survey.to_hand_on:
            self._begin(steep)
            yield from self._attempt()
        elif not self.start.search and any(self._shortfall):
            yield from self._retry()

    @property
    def work(self) -> float:
        """The work of the current attempt so far."""
        return self._survey.work

    @property
    def _shortfall(self) -> tuple[int, int]:
        """How many guesses have led to no orbit, and how many to none that is near."""
        distances = self.start.distances
        return int(distances.isinf().sum()), int((distances > NEAR).sum())

    def _retry(self) -> Steps:
        """Solve the guesses again with more care, and keep the attempt that has done better.

        A steep orbit needs shorter segments. The orbits of a conservative flow close only if the
        integration's drift is below Newton's tolerance.
        """
        first = self.search, self.T, self.finer, self.start.distances
        shortfall, better = self._shortfall, False
        try:
            self._begin(None, careful=True)
            yield from self._attempt()
            better = self._shortfall < shortfall
        except TooStiff:
            pass  # The finer tolerance is out of reach, so the first attempt stands.
        finally:
            if not better:
                self.search, self.T, self.finer, self.start.distances = first
                self._job.settings["T"] = self.T

    def _attempt(self) -> Steps:
        """Solve the user's guesses, and then search unless that is not wanted."""
        if len(self.start):
            yield from solve_for_flow(self._job, self.start, self.search.catalogue, self.longest)
        if self.start.search:
            hint(self._survey, self.search.catalogue)
            yield from self.search.steps()

    def _begin(self, steep: SteepCycles | None, careful: bool = False) -> None:
        """Set an attempt up, with a T that is short enough for the `steep` cycles, if any.

        A `careful` attempt has a shorter T, and the fine tolerance throughout.
        """
        job, flow = self._job, self._flow
        if careful:
            job.prepare(flow._finer(_FINE_TOLERANCE), shortening=_RETRY_SHORTENING)
        else:
            job.prepare(flow, shortening=steep.shortening if steep else 1)
        T = job.settings["T"]
        longest = self.longest or MAX_STEPS * T
        if longest > MAX_STEPS * T and not careful:
            raise ValueError(
                f"longest = {longest:g} is past the limit of {MAX_STEPS:,} of this flow's steps "
                f"of {T:g}. Use a lower one"
            )

        @cache
        def finer(constrained: bool = True) -> InnerMap:
            """Return the flow with a finer tolerance. It is compiled only if a cycle needs it."""
            fine = flow._finer(_FINE_TOLERANCE)._with_step(T)
            fine._checks_tangents = True
            constraint = job.constraint if constrained else None
            return model(fine, job.box, job.device, constraint=constraint).f

        self._survey = coarse_search(job, steep)
        # These change together, so that an interrupted run never pairs a search with another's T.
        self.search, self.T, self.finer = FlowSearch(self._survey, longest / T, finer), T, finer


def _no_answer(job: Job) -> PeriodicOrbits:
    """Return the empty result of a job that was stopped before its search began."""
    return PeriodicOrbits(
        job.no_rows(job.box.dim),
        job.no_rows(),
        job.no_rows(job.box.dim, dtype=torch.complex128),
        job.no_rows(_FEWEST_PATH_SAMPLES + 1, job.box.dim),
        job.no_rows(dtype=torch.bool),
        *NOT_STARTED,
        job.box,
        job.settings,
    )


def _answer(job: Job, attempts: Attempts, finished: bool) -> PeriodicOrbits:
    """Sort the cycles that were found, compute their multipliers and paths, and build a result."""
    catalogue = attempts.search.catalogue
    cycles = catalogue.regular + catalogue.degenerate
    order = cycles.periods.argsort(stable=True)
    cycles = cycles[order]
    isolated = order < len(catalogue.regular)
    status, message = _verdict(attempts, isolated) if finished else INTERRUPTED

    # The pull toward a constraint's level would replace the multiplier across it, which is 1.
    f = attempts.finer(False) if job.level and len(cycles) else catalogue.f
    logs = of_closed_orbits(f, *segments_of(cycles), f.dim).to(job.device)
    paths = job.to_user(_sampled_evenly(catalogue.f, cycles))
    return PeriodicOrbits(
        points=paths[:, 0].clone(),
        periods=(cycles.periods * attempts.T).to(job.device),
        multipliers=from_logs(logs),
        paths=paths,
        isolated=isolated.to(job.device),
        status=status,
        message=message,
        box=job.box,
        settings=job.settings,
        log_multipliers=logs,
    )


def path_samples(steps: int) -> int:
    """Return the number of samples of each path, if the longest cycle has so many steps."""
    return max(_FEWEST_PATH_SAMPLES, _PATH_SAMPLES_PER_STEP * steps)


def _sampled_evenly(f: InnerMap, cycles: Cycles) -> Tensor:
    """Return `(m, samples, d)` points at even times round each cycle, ending with the first."""
    most_points = max(cycles.paths.counts.tolist(), default=0)
    count = path_samples(most_points)
    shares = torch.arange(count, dtype=torch.float64, device="cpu") / count
    which = torch.arange(len(cycles), device="cpu").repeat_interleave(count)
    times = (cycles.periods[:, None] * shares).flatten()
    paths = cycles.at(f, which, times).view(-1, count, f.dim)
    return confine(torch.cat([paths, paths[:, :1]], 1), f.periodic)


def _verdict(attempts: Attempts, isolated: Tensor) -> tuple[Status, str]:
    """Return the status and the message of a run that was not interrupted."""
    start = attempts.start
    if not start.search or attempts.longest is None:
        return start.verdict(counted(len(isolated), "closed orbit"), isolated)
    status, message = _search_verdict(attempts.search, attempts.longest)
    advice = conservation_advice(Displacement(attempts.search.catalogue.f))
    if advice or status == Status.CONTINUUM:
        message += f". {advice or GENERAL_ADVICE}"
    return status, message + start.failures


def _search_verdict(search: FlowSearch, longest: float) -> tuple[Status, str]:
    """Return the status and the message of a search of the whole box."""
    if len(search.catalogue.degenerate):
        family = "there is a family of closed orbits; those not `isolated` only sample it"
        return Status.CONTINUUM, family
    count, dim = len(search.catalogue.regular), search.catalogue.f.dim
    found = f"{counted(count, 'closed orbit')} with a period up to {longest:g}"
    if search.doubt:
        advice = "Use a lower longest or a smaller box"
        return Status.INCOMPLETE, f"{found}, but there may be more: {search.doubt}. {advice}"
    if dim > COVERED_DIMS:
        found += f". In {dim} dimensions a lone saddle or repeller could have been missed"
    status = Status.FINITE if count else Status.EMPTY
    return status, found
