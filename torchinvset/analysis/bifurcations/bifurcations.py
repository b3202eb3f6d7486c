"""The entry point `bifurcations`, which computes a whole bifurcation diagram."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from ...base import checks
from ...base.limits import Deadline
from ...evaluation.family import Family, system_at
from ...evaluation.preparation import RowFunction
from ...evaluation.prepared_family import PreparedFamily, takes_value
from ...models.box import Box, BoxLike, enclosing, own_box
from ...results.answer import INTERRUPTED, NOT_STARTED
from ...runs.job import Job
from ...runs.progress import describe
from ...runs.supervision import job_context
from ..periodic.periodic_orbits import MAX_STEPS
from ..periodic.periodic_points import MAX_PERIOD
from .diagram import Diagram
from .exploration import Exploration
from .report import Report

#: The most axes of a system. Each step along a branch takes all the eigenvalues of a dense matrix.
MAX_AXES = 512
#: An interval must be at least this share of its distance from 0, or rounding would blur it.
_NARROWEST_INTERVAL = 1e-9


@job_context()
def bifurcations(
    family: Callable[[float], Any],
    interval: Sequence[float],
    box: BoxLike | None = None,
    *,
    longest: float | None = None,
    name: str = "parameter",
    attractors: bool = True,
    avoid: RowFunction | None = None,
    constraint: Callable[..., Any] | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Diagram:
    """Find every branch of equilibria and cycles in a box as a parameter varies, with its events.

    No starting point is needed. Orbits are sought all over the box and the interval, and each new
    one is followed to the ends of its branch, stable or not. So are the branches that begin at its
    branch, Hopf and flip points. Simulation adds the attractors, and the crises of chaotic ones.
    That the search finds nothing more is good evidence, but no proof, that no branch is missing.

    Parameters
    ----------
    family : callable
        A function from one value of the parameter to a system, of any kind that `invariant_set`
        takes. An autonomous flow's `T` plays no part. Forced flows and sections count as maps.
    interval : pair of float
        The lowest and the highest value.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it holds the own `box` of the
        systems at both ends of the interval.
    longest : float, optional
        Branches are begun only at periods up to this, and are then followed to their ends. With 0,
        only equilibria or fixed points are sought. For a map the default is 4, or 2 if it is an
        integration or has over ten axes. For a flow it is 2.5 times its basic period, and cycles
        are begun at every Hopf point. For a flow with over ten axes it is 0.
    name : str, default "parameter"
        The parameter's name, for plots.
    attractors : bool, default True
        Whether to simulate. Without that there are no attractors and no crises, and the search for
        cycles has fewer guesses.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    constraint : callable, optional
        A function of `(n, d)` points that every system conserves, as for `invariant_set`. Only the
        level on which it is 0 is searched. If it needs a second argument, that gets the `(n,)`
        values of the parameter, so the level may depend on it.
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
    Diagram
        The `branches`, the `events` and the `attractors`.

    Raises
    ------
    TypeError
        If `family` is not a function from a value to a system.
    ValueError
        If the family does not depend on the value, or changes its dimension or its kind. Also if
        the interval or `longest` is out of range, or the box has more than 512 axes.

    Examples
    --------
    >>> import torchinvset as tis
    >>> def logistic(r):
    ...     return lambda x: r * x * (1 - x)
    >>> diagram = tis.bifurcations(logistic, (0.5, 3.5), [(-0.1, 1.1)], progress=False)
    >>> [(event.kind, round(event.value, 6)) for event in diagram.events]
    [('branch', 1.0), ('flip', 3.0), ('flip', 3.44949)]
    """
    deadline, ends = Deadline(max_seconds), _checked_interval(interval)
    if not callable(family) or isinstance(family, nn.Module):
        raise TypeError(
            "family must be a function from a value to a system, such as "
            f"`lambda r: tis.systems.Lorenz(r=r)`, not {describe(family)}"
        )
    if longest is not None:
        longest = checks.positive_number("longest", longest, or_zero=True)
    if not (isinstance(name, str) and name.isprintable()):
        raise ValueError(f"name must be one line of text, not {name!r}")
    first = system_at(family, ends[0])
    if box is None:
        box = enclosing(own_box(first, None), own_box(system_at(family, ends[1]), None))
    job = Job(first, box, deadline, seed=seed, device=device, avoid=avoid, constraint=constraint)
    if job.box.dim > MAX_AXES:
        raise ValueError(
            f"a box with {job.box.dim:,} axes is past the limit of {MAX_AXES} for a diagram. Use a "
            "coarser discretization"
        )
    job.settings |= {"family": describe(family), "parameter": name}
    set_up = partial(_set_up, job, family, ends, longest, attractors)
    return job.run(set_up, partial(_answer, job, ends), partial(_no_answer, job, ends), progress)


def _checked_interval(interval: Any) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in interval)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(interval, str) or not (math.isfinite(high - low) and low < high):
        raise ValueError(
            f"the interval must be two finite numbers (low, high), with low below high, not "
            f"{interval!r}"
        )
    if high - low < _NARROWEST_INTERVAL * max(abs(low), abs(high)):
        raise ValueError(
            f"the interval {interval!r} is so narrow that rounding blurs it. Widen it, or take the "
            "distance from its middle as the parameter"
        )
    return low, high


def _set_up(
    job: Job,
    function: Callable[[float], Any],
    interval: tuple[float, float],
    longest: float | None,
    simulate: bool,
) -> Exploration:
    family = Family(function, interval, job.box)
    if not (family.varies or takes_value(job.constraint)):
        raise ValueError(
            f"the family gives the same system for all values from {interval[0]:g} to "
            f"{interval[1]:g}. It must use its argument, as `lambda r: tis.systems.Lorenz(r=r)` "
            "does. An autonomous flow's T changes none of its orbits"
        )
    prepared = PreparedFamily(family, job.device, job.avoid, job.constraint)
    job.settings |= {"kind": "flow" if family.is_flow else "map", "engine": family.description}
    if longest and longest > (limit := MAX_STEPS * prepared.step if family.is_flow else MAX_PERIOD):
        raise ValueError(f"longest = {longest:g} is past the limit of {limit:g}. Use a lower one")
    return Exploration(job, prepared, longest, simulate)


def _no_answer(job: Job, interval: tuple[float, float]) -> Diagram:
    """Return the empty diagram of a job that was stopped before its search began."""
    return Diagram([], [], [], interval, *NOT_STARTED, job.box, job.settings)


def _answer(
    job: Job, interval: tuple[float, float], exploration: Exploration, finished: bool
) -> Diagram:
    """Build the diagram from what has been found."""
    report, family = Report(exploration, job.device), exploration.family
    status, message = report.verdict() if finished else INTERRUPTED
    # The map may wrap an axis by itself, which is then periodic too.
    box = Box(job.box.bounds, family.periodic, names=job.box.names)
    job.settings["longest"] = exploration.longest
    if finished and family.coarse.ode:
        job.settings |= family.coarse.ode.settings
    if family.chosen_step:
        job.settings["T"] = family.chosen_step
    if scan := exploration.scan:
        job.settings |= {"simulated_values": len(scan.values), "starts": scan.starts_per_value}
    parts = report.branches, report.events, report.attractors
    diagram = Diagram(*parts, interval, status, message, box, job.settings)
    diagram._family = family
    return diagram
