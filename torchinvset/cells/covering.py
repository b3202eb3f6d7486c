"""Box coverings of the invariant set: the method that the paper compares itself with."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..base import checks
from ..base.limits import Deadline
from ..base.status import Status
from ..evaluation.preparation import RowFunction
from ..files.archive import Archive
from ..models.box import Box, BoxLike
from ..models.units import Units
from ..models.validation import Map
from ..plots.layers import INK, Cells, Dots, Layer
from ..results.answer import Answer, Stored, array, listed, stored_box, stored_settings
from ..runs.job import Job
from ..runs.supervision import job_context
from .graph import centres
from .lookup import CellLookup
from .subdivision import MAX_CELLS, Subdivision, at_level, check_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Covering(Answer, kind="covering"):
    """Closed cells of the grid that has `2**levels` cells to each axis of `box`."""

    #: Whether `cover` was stopped, so that `levels` is less than was asked for.
    interrupted = False

    def __init__(self, box: Box, levels: int, cells: Tensor) -> None:
        self.box, self.levels, self._cells = box, levels, cells
        self._units = Units(box, cells.device, torch.float64)
        self.settings: dict[str, Any] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle of any release. The private helpers in it are made anew."""
        helpers = ("_frame", "_units", "_lookup")
        vars(self).update({name: value for name, value in state.items() if name not in helpers})
        self._units = Units(self.box, self._cells.device, torch.float64)

    @cached_property
    def centers(self) -> Tensor:
        """`(m, d)`, on the CPU."""
        return self._units.to_user(centres(self._cells, self.levels))

    @property
    def radius(self) -> Tensor:
        """`(d,)`, half a cell's sides."""
        return self._units.radius / 2**self.levels

    @property
    def points(self) -> Tensor:
        return self.centers

    @property
    def status(self) -> Status:
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.CONVERGED if len(self) else Status.EMPTY

    @property
    def message(self) -> str:
        return repr(self)

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        sides = " × ".join(f"{side:.3g}" for side in (2 * self.radius).tolist())
        stop = f", interrupted after {self.levels} levels" if self.interrupted else ""
        return f"covering of {len(self):,} cells of size {sides}{stop}"

    def contains(self, points: Any) -> Tensor:
        """Which of the `(n, d)` points lie in a cell, as `(n,)` booleans."""
        rows = checks.point_rows("points", points, self.box.dim, finite=False)
        rounding = Units(self.box, rows.device, rows.dtype).rounding
        inner = self._units.to_inner(rows.to(self._units.center))
        return self._lookup.find(inner, 4 * rounding)[1].to(rows.device)

    def plot(self, ax: Axes | None = None, *, points: Any = None, **options: Any) -> Axes:
        """Draw the cells, and over them a result or `points`. See `Result.plot`."""
        return super().plot(ax, **with_points(options, points, self))

    def _layers(self) -> list[Layer]:
        return [Cells(array(self.centers), array(self.radius))]

    def _over(self, points: np.ndarray) -> Layer:
        return Dots(points, colour=INK)

    def _stored(self) -> Stored:
        header = self._header() | {"levels": self.levels, "radius": self.radius.tolist()}
        return header, {"points": array(self.centers)}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Covering:
        covering = cls._around(archive["points"], *stored_grid(archive))
        covering.settings = stored_settings(archive.header)
        covering.interrupted = archive.header.get("status") == Status.INTERRUPTED
        return covering

    @classmethod
    def _around(cls, centers: np.ndarray, box: Box, levels: int) -> Covering:
        shares = ((exact := torch.from_numpy(centers)) - box.low) / (box.high - box.low)
        covering = cls(box, levels, (shares * 2**levels).long())
        covering.centers = exact
        return covering

    @cached_property
    def _lookup(self) -> CellLookup:
        return CellLookup(self._cells, self.levels, self.box.periodic)


def stored_grid(archive: Archive) -> tuple[Box, int]:
    """A file without a box gets the smallest that holds its cells and has them on its grid."""
    if "box" in (header := archive.header):
        return stored_box(header), header["levels"]
    radius, centers = np.array(header["radius"]), archive["points"]
    centers = centers if len(centers) else radius[None]
    levels = int((np.ptp(centers, axis=0) / (2 * radius)).max().round()).bit_length()
    low = centers.min(0) - radius
    bounds = np.stack([low, low + 2 ** (levels + 1) * radius], 1)
    return Box(bounds.tolist(), names=header.get("names")), levels


def with_points(options: dict[str, Any], points: Any, cells: Answer) -> dict[str, Any]:
    """The options of a plot of cells, with these points in their overlay."""
    if points is None:
        return options
    rows = array(checks.point_rows("points", points, cells.box.dim))
    return options | {"overlay": [cells._over(rows), *listed(options.get("overlay", ()))]}


@job_context()
def cover(
    f: Map,
    box: BoxLike | None = None,
    levels: int = 8,
    *,
    avoid: RowFunction | None = None,
    max_cells: int = MAX_CELLS,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Covering:
    """The cells, `2**levels` to an axis, that lie on an endless path of cells under the map.

    They contain the invariant set unless the map has features finer than its samples show: this
    is careful, but not a proof. The map is evaluated on `device`. A level that would have more
    than `max_cells` cells is refused. Points for which `avoid` is True count as outside the box.
    After `max_seconds`, or on Ctrl-C, it returns the last level that was finished, with the status
    `interrupted`.
    """
    job = Job(f, box, Deadline(max_seconds), device=device, avoid=avoid)
    levels = checks.whole_number("levels", levels, 0)
    check_grid(job.box, levels)

    def set_up() -> Subdivision:
        return Subdivision(job.prepare(), levels, max_cells)

    def whole_box() -> Covering:
        cell = torch.zeros(1, job.box.dim, dtype=torch.long, device="cpu")
        (covering := Covering(job.box, 0, cell)).interrupted = True
        return covering

    def answer(work: Subdivision, finished: bool) -> Covering:
        if (graph := work.graph) is None:
            return whole_box()
        covering = Covering(job.box, work.level, at_level(graph.cells, graph.level, work.level))
        covering.interrupted = not finished
        return covering

    return job.run(set_up, answer, whole_box, progress)
