"""The options `start=` and `search=` of `equilibria`, `periodic_points` and `periodic_orbits`.

`Start` checks and holds the user's guesses. A search solves them first, and records here what
became of each, from which the status and the message follow.
"""

from __future__ import annotations

import math
import os
from contextlib import suppress
from decimal import Decimal
from typing import Any

import torch
from torch import Tensor

from ..base.cube import confine, in_cube
from ..base.status import Status
from ..files.points import starting_points
from ..results.result import load
from ..results.summary import counted, numbers
from ..runs.job import Job

#: A guess may lie this far outside the cube, as a point on a face may after rounding to float32.
_FACE_SLACK = 1e-6
#: The message mentions solutions that are farther from their guesses than this share of the box.
_FAR_SHARE = 0.05
#: No guess is taken to be rounded by more than this, in inner coordinates. A number such as 1 or 0
#: is more often exact than rounded.
_MOST_ROUNDING = 0.01


class Start:
    """The checked guesses of one job, and whether a search is to follow them."""

    def __init__(self, job: Job, start: Any, search: bool) -> None:
        if not isinstance(search, bool):
            raise TypeError(f"search must be True or False, not {search!r}")
        self._job, self.search = job, search
        #: The result that the guesses come from, if any. It may hold whole cycles.
        self.source = start
        self._points = job.no_rows(job.box.dim).cpu()
        #: For each guess, its inner distance from the solution that it led to, or inf if none.
        self.distances = self._points[:, 0]
        if start is not None:
            self._read(start)
        if not search:
            job.settings["search"] = False
            if not len(self):
                raise ValueError(
                    "with search=False only guesses are solved, but there are none. Give at least "
                    "one point as start="
                )

    def __len__(self) -> int:
        return len(self._points)

    @property
    def points(self) -> Tensor:
        """The `(n, d)` guesses in inner coordinates, on the level of the job's constraint."""
        job = self._job
        points = job.units.to_inner(self._points)
        if job.level:
            moved = job.units.to_inner(job.level.nearer(self._points))
            points = moved.where(moved.isfinite(), points)
        return confine(points, job.units.periodic)

    @property
    def roundings(self) -> Tensor:
        """`(n,)`: how far rounding to its written digits may have moved each guess, in the cube."""
        halves = self._points.new_tensor([_half_units(row) for row in self._points.tolist()])
        halves = halves.view(self._points.shape) / self._job.units.radius
        return halves.norm(dim=1).clamp(max=_MOST_ROUNDING)

    def verdict(self, found: str, isolated: Tensor) -> tuple[Status, str]:
        """Return the status and the message of a run without a search.

        `found` says in words what the result holds, and `isolated` has a flag for each of its rows.
        """
        guesses = counted(len(self.distances), "guess", "guesses")
        message = f"{found} from {guesses}; nothing else was sought"
        status = Status.FINITE
        if not isolated.all():
            status = Status.CONTINUUM
            message += ". Those not `isolated` only sample a continuum"
        if not len(isolated):
            self.distances = torch.full_like(self.distances, math.inf)
        # A cube's side is 2.
        if far := int((self.distances.nan_to_num(posinf=0) > 2 * _FAR_SHARE).sum()):
            message += (
                f". {counted(far, 'guess', 'guesses')} led to a solution more than "
                f"{_FAR_SHARE:.0%} of the box away"
            )
        if self.failures:
            advice = "Give more digits, check the box and the period, or use search=True"
            return Status.INCOMPLETE, f"{message}{self.failures}. {advice}"
        return status, message

    @property
    def failures(self) -> str:
        """A sentence to append to a message if some guesses led to no solution, or else ""."""
        count = int(self.distances.isinf().sum())
        return f". {counted(count, 'guess', 'guesses')} led to no solution" if count else ""

    def _read(self, start: Any) -> None:
        job = self._job
        points = starting_points(start, job.box.dim, job.box.names)
        self._points = points.to("cpu", torch.float64)
        outside = ~in_cube(job.units.to_inner(self._points), _FACE_SLACK)
        if outside.any():
            row = int(outside.nonzero()[0])
            raise ValueError(
                f"row {row} of start, {numbers(self._points[row])}, lies outside the box. Remove "
                "it, or use a larger box"
            )
        job.settings["start"] = counted(len(points), "point")
        if isinstance(start, str | os.PathLike):
            job.settings["start"] = str(start)
            # A file that holds no result gives only its points.
            with suppress(ValueError):
                self.source = load(os.path.expanduser(start))


def _half_units(point: list[float]) -> list[float]:
    """Half a unit in the last place of each coordinate, as it was presumably written.

    Trailing zeros are lost, so all coordinates are taken to have as many decimals, or as many
    significant digits, as the one with the most. Of the two readings the coarser counts.
    """
    written = [Decimal(repr(value)).normalize() for value in point]
    last_place = min(int(each.as_tuple().exponent) for each in written)
    digits = max(len(each.as_tuple().digits) for each in written)
    places = (each.adjusted() + 1 - digits if each else last_place for each in written)
    return [10.0 ** max(place, last_place) / 2 for place in places]
