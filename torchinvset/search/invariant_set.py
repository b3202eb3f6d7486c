"""The main job: from a map and a box to the maximal invariant set."""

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
from . import sweep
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
    """n points spread evenly over the points whose orbits stay in the box for all time.

    Each is the middle of a true orbit that stays for `horizon` steps each way; `keep_orbits`
    returns those. A finite set gives just its points and an empty one none, so read `status`.
    `start` adds points to begin from: a tensor, an array, a result or a file. `checkpoint` is a
    file to save to and resume from. Ctrl-C, or the end of `max_seconds`, writes it and returns the
    best cloud so far, with the status `interrupted`.
    Without a `device`, the work is done where the map's own tensors are, or else on the CPU.

    The box may be left out if `f` has one. Points for which `avoid` is True count as outside it.
    With a `constraint` that the dynamics conserves, only its level 0 is searched.
    """
    deadline, box = Deadline(max_seconds), own_box(f, box)
    request = Request.checked(box, n, seed, device, dtype, backend, horizon, keep_orbits, progress)
    request = replace(request, avoid=avoid, constraint=constraint)
    return run(request, f, deadline, start=start, checkpoint=checkpoint)


def follow(
    family: sweep.Family,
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
    """`invariant_set` of `family(value)` for each value, starting from the last one's points.

    Each step also looks for pieces that have just been born. Ctrl-C, or the end of `max_seconds`
    for the whole series, ends it with an interrupted result. With an `executor`, from
    `concurrent.futures` or Dask, its workers take the values side by side and each from nothing.
    The results still come in order, and after an interrupted one come any later ones that are done.
    """
    deadline = Deadline(max_seconds)
    if not callable(family):
        raise TypeError(f"family must be a function from a value to a map, not {family!r}")
    if box is None:
        if not (first := list(islice(values := iter(values), 1))):
            return iter(())
        box, values = own_box(family(*first), None), chain(first, values)
    # Workers may have a GPU that this machine lacks.
    here = device if executor is None else None
    request = Request.checked(box, n, seed, here, dtype, backend, horizon, keep_orbits, progress)
    request = replace(request, avoid=avoid, constraint=constraint, device=device)
    return sweep.Series(request, family, iter(values), deadline, executor)
