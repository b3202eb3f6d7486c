"""The public entry points of the search: `invariant_set` for one map, and `follow` for a family.

Both only check their arguments and pack them into a `Request`. `run.py` then carries out one
search, and `parameter_sweep.py` a series of them. The package's docstring describes the method.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import torch

from ..base.limits import Deadline
from ..evaluation.preparation import RowFunction
from ..files.atomic import PathLike
from ..models.box import BoxLike, own_box
from ..models.validation import Map
from ..results.result import Result
from .parameter_sweep import Family, Series
from .request import Request
from .run import run


def invariant_set(
    f: Map,
    box: BoxLike | None = None,
    n: int = 1000,
    *,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    backend: str = "auto",
    horizon: int | str = "auto",
    keep_orbits: bool = False,
    progress: bool = True,
    start: Any = None,
    checkpoint: PathLike | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Spread n points evenly over the maximal invariant set of a map or a flow in a box.

    That set consists of the points whose orbits stay in the box for all past and future time. It
    holds the attractors, and also the saddles, the repellers and the orbits between them. Each
    returned point is the middle of a true orbit, its *witness*, that stays in the box for
    `horizon` steps each way.

    A finite set gives just its own points, and an empty set none, so read the result's `status`
    first. Ctrl-C, or the end of `max_seconds`, writes the checkpoint if there is one, and returns
    the best cloud so far with the status `interrupted`.

    Parameters
    ----------
    f : callable
        The system: a function or module from `(m, d)` points to their `(m, d)` images, or a
        `Flow`, `PoincareMap`, `NumpyMap`, `PointMap` or built-in system. No inverse is needed.
    box : Box or sequence of (low, high) pairs, optional
        The region that orbits must stay in, with one pair for each of the d axes. By default it
        is `f.box`.
    n : int, default 1000
        The number of points to return.
    avoid : callable, optional
        A function from `(m, d)` points to `(m,)` booleans. The points for which it is True count
        as outside the box.
    constraint : callable, optional
        A function from `(m, d)` points to `(m,)` or `(m, k)` values that the dynamics conserves.
        Only its level 0 is searched.
    seed : int, default 0
        The seed of the run's own random numbers. No global generator is used or changed.
    device : torch.device or str, optional
        Where large batches are computed, and where the result's tensors are. By default it is
        the device of the map's own tensors, or else the CPU.
    dtype : torch.dtype, default torch.float64
        The precision of the map's input and of the result: `torch.float64` or `torch.float32`.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found. "auto" takes a kd-tree on the CPU, and KeOps for large
        batches on a GPU.
    horizon : int or "auto", default "auto"
        The steps of each witness before its point, and after it. "auto" chooses 12 to 32. The
        horizon does not change the accuracy of the points.
    keep_orbits : bool, default False
        Whether to return the witnesses, as the result's `orbits`.
    progress : bool, default True
        Whether to show a progress bar.
    start : tensor, array, result or path, optional
        `(m, d)` points that are thought to be on or near the set, or a file that holds them. The
        search looks for orbits near them, as well as everywhere else.
    checkpoint : str or path, optional
        A file to which the search is saved as it goes. If the file exists, the search resumes
        from it.
    max_seconds : float, optional
        A limit on the time. By default there is none.

    Returns
    -------
    Result
        Its `points` are `(n, d)`, or fewer if `status` says so, and `message` says what to do
        next. `spacing` estimates the largest distance from the set to the points, and the `(n,)`
        `error` each point's distance from the set. With `keep_orbits`, `orbits` is
        `(n, 2 * horizon + 1, d)`, and `orbits[:, horizon]` equals `points`.

    Raises
    ------
    ValueError
        If an argument is out of range, `f` returns the wrong shape, the job would need more
        memory than there is, or the checkpoint belongs to another problem.

    Examples
    --------
    >>> import torchinvset as tis
    >>> result = tis.invariant_set(tis.systems.Henon(), n=100, progress=False)
    >>> print(result.status, tuple(result.points.shape))
    converged (100, 2)

    A contraction keeps only its fixed point.

    >>> result = tis.invariant_set(lambda x: x / 2 + 0.25, [(-1, 1)], progress=False)
    >>> print(result.status, round(result.points.item(), 6))
    finite 0.5
    """
    deadline = Deadline(max_seconds)
    box = own_box(f, box)
    request = Request.checked(box, n, seed, device, dtype, backend, horizon, keep_orbits, progress)
    request = replace(request, avoid=avoid, constraint=constraint)
    return run(request, f, deadline, start=start, checkpoint=checkpoint)


def follow(
    family: Family,
    values: Iterable[Any],
    box: BoxLike | None = None,
    n: int = 1000,
    *,
    avoid: RowFunction | None = None,
    constraint: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    backend: str = "auto",
    horizon: int | str = "auto",
    keep_orbits: bool = False,
    progress: bool = True,
    executor: Any = None,
    max_seconds: float | None = None,
) -> Iterator[Result]:
    """Follow the maximal invariant set of a family of systems as a parameter changes.

    This computes `invariant_set` of `family(value)` for each value. Each search seeks its first
    orbits near the points of the previous value, so a piece is not lost once it is found. It then
    probes the whole box for pieces that have just been born. The points are chosen afresh each
    time, so a row of one result has nothing to do with the same row of the next.

    Ctrl-C, or the end of `max_seconds`, ends the series with a result whose status is
    `interrupted`. With an executor, the results of later values that were done come after it.

    Parameters
    ----------
    family : callable
        A function from one value to a system, of any kind that `invariant_set` takes.
    values : iterable
        The values of the parameter. They are read as they are needed, so there may be no end to
        them.
    box : Box or sequence of (low, high) pairs, optional
        The region that orbits must stay in, which is the same for all values. By default it is
        the `box` of the first value's system.
    n : int, default 1000
        The number of points for each value.
    avoid : callable, optional
        A function from `(m, d)` points to `(m,)` booleans. The points for which it is True count
        as outside the box.
    constraint : callable, optional
        A function from `(m, d)` points to `(m,)` or `(m, k)` values that the dynamics conserves.
        Only its level 0 is searched.
    seed : int, default 0
        The seed of each search.
    device : torch.device or str, optional
        Where large batches are computed. By default it is the device of the map's own tensors,
        or else the CPU. With an executor, only the workers need to have it.
    dtype : torch.dtype, default torch.float64
        The precision of the map's input and of the results: `torch.float64` or `torch.float32`.
    backend : {"auto", "kdtree", "keops"}, default "auto"
        How nearest neighbours are found, as in `invariant_set`.
    horizon : int or "auto", default "auto"
        The steps, each way, of the true orbit that backs each point. "auto" chooses 12 to 32.
    keep_orbits : bool, default False
        Whether to return those orbits, as each result's `orbits`.
    progress : bool, default True
        Whether to show progress bars.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers that take the values side by side. Each search then starts from nothing, and not
        from the previous value's points. The results still come in order.
    max_seconds : float, optional
        A limit on the time of the whole series, counted from this call. By default there is none.

    Returns
    -------
    iterator of Result
        One result for each value, in the order of the values. Nothing is computed until the
        iterator is read.

    Raises
    ------
    TypeError
        If `family` is not callable.
    ValueError
        If an argument is out of range, or one search would need more memory than there is.

    Examples
    --------
    The fixed point of x / 2 + c is 2c, which leaves the box as c grows.

    >>> import torchinvset as tis
    >>> def family(c):
    ...     return lambda x: x / 2 + c
    >>> for result in tis.follow(family, [0.25, 0.75], [(-1, 1)], progress=False):
    ...     print(result.status, len(result.points))
    finite 1
    empty 0
    """
    deadline = Deadline(max_seconds)
    if not callable(family):
        raise TypeError(f"family must be a function from a value to a map, not {family!r}")
    if box is None:
        # The first value gives the box. It is put back, since the values can be read only once.
        values = iter(values)
        first = list(islice(values, 1))
        if not first:
            return iter(())
        box = own_box(family(first[0]), None)
        values = chain(first, values)
    # Workers may have a GPU that this machine lacks, so their device is not checked here.
    here = device if executor is None else None
    request = Request.checked(box, n, seed, here, dtype, backend, horizon, keep_orbits, progress)
    request = replace(request, avoid=avoid, constraint=constraint, device=device)
    return Series(request, family, iter(values), deadline, executor)
