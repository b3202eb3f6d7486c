"""The entry point `equilibria`, which finds the zeros of a flow's field, and its result."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.conserved_sums import GENERAL_ADVICE
from ...evaluation.field import Field
from ...evaluation.kinks import field_slopes
from ...evaluation.preparation import RowFunction, avoided_by
from ...models.box import Box, BoxLike
from ...models.flow import Flow
from ...models.validation import Map
from ...plots.layers import Layer, marked, stabilities
from ...recurrent.catalogue.equilibria import FieldZeros
from ...recurrent.floquet import by_real_part
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, array, complex_columns
from ...results.summary import counted, listing, numbers
from ...runs.job import Job
from ...runs.supervision import job_context
from ..autonomous import autonomous_flow
from ..ordering import lexicographic_order, on_lower_faces
from ..start import Start
from .multistart import Multistart

#: An eigenvalue is neutral if its real part is below this share of the largest eigenvalue.
_NEUTRAL_SHARE = 1e-8
#: A stiff field's slow rates are far below its fast ones, and yet are not neutral. So a neutral
#: real part must also be below `_STIFF_NEUTRAL_SHARE * largest_eigenvalue + _STIFF_NEUTRAL_RATE`.
_STIFF_NEUTRAL_SHARE = 1e-12
#: This absolute rate is added to the bound on a neutral real part that allows for stiff fields.
_STIFF_NEUTRAL_RATE = 1e-8
#: A real part below this is always neutral, even if all the eigenvalues are as small.
_NEGLIGIBLE_RATE = 1e-14
#: An equilibrium this near to a face of a periodic axis, in inner coordinates, is on that face.
_ON_FACE = 1e-10


@dataclass(eq=False, repr=False)
class Equilibria(Answer, kind="set of equilibria"):
    """The equilibria of a flow, as `equilibria` returns them.

    Its `len` is their number m. Like every result it can be plotted and saved.

    Attributes
    ----------
    points : Tensor
        The `(m, d)` equilibria, sorted by one coordinate after another.
    eigenvalues : Tensor
        The `(m, d)` complex eigenvalues of the field's Jacobian at each, by falling real part. At
        a kink they are those of one side, which on a face of the box is the inner one.
    isolated : Tensor
        `(m,)` booleans, which are False for the points that only sample a continuum.
    status : Status
        `finite` or `empty` if the search found nothing more, `continuum` if some equilibria are
        not isolated, `incomplete` if it ran out of work or failed a check, or `interrupted`.
        Without a search, `finite` means only that every guess was solved.
    message : str
        The status in words, with a remedy where there is one.
    box : Box
        The box of the run.
    settings : dict
        A record of the run's options. It names the system, but does not store it.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.equilibria(tis.systems.Lorenz(), progress=False)
    >>> (found.eigenvalues.real > 0).sum(1).tolist()  # the unstable directions of each
    [2, 1, 2]
    """

    points: Tensor
    eigenvalues: Tensor
    isolated: Tensor
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        kinds = self._kinds()

        def line(row: int) -> str:
            values = numbers(self.eigenvalues[row].real)
            return f"{kinds[row]} at {numbers(self.points[row])}, real parts {values}"

        return listing(f"{self.status}: {self.message}", len(self), line)

    def _kinds(self) -> np.ndarray:
        """Return the stability of each equilibrium as a word, such as "saddle"."""
        values = array(self.eigenvalues)
        largest = np.abs(values).max(1, keepdims=True)
        threshold = np.minimum(
            _NEUTRAL_SHARE * largest, _STIFF_NEUTRAL_SHARE * largest + _STIFF_NEUTRAL_RATE
        )
        neutral = np.abs(values.real) <= threshold + _NEGLIGIBLE_RATE
        return stabilities(values.real, neutral)

    def _layers(self) -> list[Layer]:
        return marked(array(self.points), self._kinds(), "equilibrium")

    def _columns(self) -> dict[str, np.ndarray]:
        return {"isolated": array(self.isolated)} | complex_columns("eigenvalue", self.eigenvalues)


@job_context()
def equilibria(
    flow: Map,
    box: BoxLike | None = None,
    *,
    start: Any = None,
    search: bool = True,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Equilibria:
    """Find each zero of an autonomous flow's field in the box, once.

    Newton's method runs from random starts, three times as many in each round. The search ends
    after two rounds in a row with nothing new, and is `incomplete` if about half a minute's work is
    spent before that. It then checks itself, by bisection in up to six dimensions and by the sum of
    the equilibria's indices. That is good evidence, but no proof, that none is missing.

    Parameters
    ----------
    flow : Flow
        An autonomous flow, or a built-in system that is one. Its `T` plays no part.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    start : array, result or path, optional
        Guesses, which are solved first: one point, `(n, d)` points, an earlier result, or a file.
        They must lie in the box.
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
    progress : bool, default True
        Whether to show the progress on standard error.
    max_seconds : float, optional
        A time limit. When it is reached, or on Ctrl-C, the function returns what it has with the
        status `interrupted`.

    Returns
    -------
    Equilibria
        The `points`, with their `eigenvalues` and whether they are `isolated`.

    Raises
    ------
    ValueError
        If the system is a map or a forced flow. Use `periodic_points` for those. Also if a guess
        lies outside the box, or if there is neither a guess nor a search.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.equilibria(tis.systems.Lorenz(), progress=False)
    >>> print(found.status, len(found))
    finite 3
    >>> [round(value, 3) for value in found.points[2].tolist()]
    [8.485, 8.485, 27.0]
    >>> len(tis.equilibria(tis.systems.Lorenz(), start=[8, 8, 27], search=False, progress=False))
    1
    """
    autonomous = autonomous_flow(flow, "equilibria")
    job = Job(
        flow,
        box,
        Deadline(max_seconds),
        seed=seed,
        device=device,
        avoid=avoid,
        constraint=constraint,
    )
    set_up = partial(_set_up, job, autonomous, Start(job, start, search))
    return job.run(set_up, partial(_answer, job), partial(_no_answer, job), progress)


def _set_up(job: Job, flow: Flow, start: Start) -> Multistart:
    """Return the search, with a catalogue that keeps to the job's `avoid` and `constraint`."""
    units = job.units
    velocity = Field(flow, units)
    velocity.anticipate()
    job.settings |= velocity.settings
    # Each of these tests says which of some inner points must be left out.
    exclusions = []
    if job.avoid is not None:
        exclusions.append(avoided_by(job.avoid, units, units.to_user(velocity.samples)))
    if job.constraint is not None:
        job.prepare(flow)
    if level := job.level:
        velocity.pull_to(level)
        exclusions.append(level.stuck)

    def allowed(points: Tensor) -> Tensor:
        excluded = [points[:, 0].isnan()]
        if len(points):
            excluded += [excludes(points) for excludes in exclusions]
        return ~torch.stack(excluded).any(0)

    return Multistart(job, FieldZeros(velocity, job.neighbors, allowed), start)


def _no_answer(job: Job) -> Equilibria:
    """Return the empty result of a job that was stopped before its search began."""
    return Equilibria(
        job.no_rows(job.box.dim),
        job.no_rows(job.box.dim, dtype=torch.complex128),
        job.no_rows(dtype=torch.bool),
        *NOT_STARTED,
        job.box,
        job.settings,
    )


def _answer(job: Job, search: Multistart, finished: bool) -> Equilibria:
    """Sort the equilibria that were found, compute their eigenvalues, and build the result."""
    catalogue = search.catalogue
    velocity = catalogue.field
    velocity.check_unchanged()
    points = on_lower_faces(catalogue.points, job.units.periodic, _ON_FACE)
    order = lexicographic_order(points)
    points = points[order]
    isolated = order < len(catalogue.isolated)  # The catalogue lists the isolated points first.

    # The eigenvalues must be those of the user's field, without the pull toward a level.
    velocity.pull_to(None)
    if velocity.settings:  # The field jumps.
        jacobians = velocity.reported_jacobians(points).nan_to_num(0.0, 0.0, 0.0)
    else:
        jacobians = field_slopes(velocity, points)
    values = by_real_part(torch.linalg.eigvals(jacobians))

    status, message = _verdict(search, isolated) if finished else INTERRUPTED
    values, isolated = values.to(job.device), isolated.to(job.device)
    return Equilibria(job.to_user(points), values, isolated, status, message, job.box, job.settings)


def _verdict(search: Multistart, isolated: Tensor) -> tuple[Status, str]:
    """Return the status and the message of a run that was not interrupted."""
    if not search.start.search:
        return search.start.verdict(counted(len(isolated), "equilibrium", "equilibria"), isolated)
    status, message = _search_verdict(search, isolated)
    return status, message + search.start.failures


def _search_verdict(search: Multistart, isolated: Tensor) -> tuple[Status, str]:
    """Return the status and the message of a search of the whole box."""
    if not isolated.all():
        return Status.CONTINUUM, (
            "there is a line or a larger continuum of equilibria; those not `isolated` only sample "
            f"it. {search.advice or GENERAL_ADVICE}"
        )
    found = counted(len(isolated), "equilibrium", "equilibria")
    if search.doubt:
        remedy = "Use a smaller box, or give guesses as start="
        return Status.INCOMPLETE, f"{found}, but there may be more: {search.doubt}. {remedy}"
    status = Status.FINITE if len(isolated) else Status.EMPTY
    return status, f"{found}. {search.advice}" if search.advice else found
