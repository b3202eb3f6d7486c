"""Box coverings of the invariant set: the entry point `cover`, and its result.

The method is the subdivision algorithm of Dellnitz and Hohmann, with which Junge and Kevrekidis
compare their point clouds. It approximates the set from outside, where a cloud samples it.
"""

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

#: A point counts as in a cell if it misses by at most this many times its own rounding error.
_ROUNDING_SLACK = 4


class Covering(Answer, kind="covering"):
    """Cells of a regular grid that together cover an invariant set, as `cover` returns them.

    The cells are closed, so a point on a face lies in the cells on both sides. `len(covering)` is
    the number of cells, m. Like every result, a covering can be plotted and saved.

    Parameters
    ----------
    box : Box
        The box that the grid divides.
    levels : int
        The grid has `2**levels` cells along each axis.
    cells : Tensor
        The `(m, d)` integer coordinates of the cells on the grid, from 0 to `2**levels - 1`.

    Attributes
    ----------
    box : Box
        The box that the grid divides.
    levels : int
        The level of the grid.
    centers : Tensor
        The `(m, d)` centres of the cells. `points` is the same.
    radius : Tensor
        The `(d,)` half sides of a cell.
    status : Status
        How the run ended.
    message : str
        The number and the size of the cells, in words.
    interrupted : bool
        Whether `cover` was stopped early, so that `levels` may be less than was asked for.
    settings : dict
        The settings that a loaded file had. It is empty when `cover` returns the covering.

    Examples
    --------
    >>> import torchinvset as tis
    >>> cells = tis.cover(lambda x: x / 2, [(-1, 1), (-1, 1)], levels=6, progress=False)
    >>> cells.radius.tolist()
    [0.015625, 0.015625]
    >>> cells.contains([[0.0, 0.0], [0.5, 0.5]]).tolist()
    [True, False]
    """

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
        """The `(m, d)` centres of the cells, in the box's units, as float64 on the CPU."""
        return self._units.to_user(centres(self._cells, self.levels))

    @property
    def radius(self) -> Tensor:
        """The `(d,)` half sides of a cell, in the box's units."""
        return self._units.radius / 2**self.levels

    @property
    def points(self) -> Tensor:
        """The `(m, d)` `centers`, under the name that every kind of result has."""
        return self.centers

    @property
    def status(self) -> Status:
        """`converged`, or `empty` if no cell is left, or `interrupted` if the run was stopped."""
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.CONVERGED if len(self) else Status.EMPTY

    @property
    def message(self) -> str:
        """The number and the size of the cells, in words."""
        return repr(self)

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        sides = " × ".join(f"{side:.3g}" for side in (2 * self.radius).tolist())
        stop = f", interrupted after {self.levels} levels" if self.interrupted else ""
        return f"covering of {len(self):,} cells of size {sides}{stop}"

    def contains(self, points: Any) -> Tensor:
        """Say which points lie in a cell, to within their rounding error.

        Parameters
        ----------
        points : Tensor, array or result
            `(n, d)` points in the box's units. A point that is not finite lies in no cell.

        Returns
        -------
        Tensor
            `(n,)` booleans, on the device of the points.
        """
        rows = checks.point_rows("points", points, self.box.dim, finite=False)
        rounding = Units(self.box, rows.device, rows.dtype).rounding
        inner = self._units.to_inner(rows.to(self._units.center))
        return self._lookup.find(inner, _ROUNDING_SLACK * rounding)[1].to(rows.device)

    def plot(self, ax: Axes | None = None, *, points: Any = None, **options: Any) -> Axes:
        """Draw the cells, and optionally points over them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones are made.
        points : Tensor, array or result, optional
            `(n, d)` points to draw over the cells.
        **options
            The options of `Result.plot`, such as `axes` and `overlay`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return super().plot(ax, **with_points(options, points, self))

    def _layers(self) -> list[Layer]:
        return [Cells(array(self.centers), array(self.radius))]

    def _over(self, points: np.ndarray) -> Layer:
        """The layer that shows `points` over these cells."""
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
        """The covering whose cells have these `(m, d)` centres, which it keeps to the last bit."""
        exact = torch.from_numpy(centers)
        shares = (exact - box.low) / (box.high - box.low)
        covering = cls(box, levels, (shares * 2**levels).long())
        covering.centers = exact
        return covering

    @cached_property
    def _lookup(self) -> CellLookup:
        return CellLookup(self._cells, self.levels, self.box.periodic)


def stored_grid(archive: Archive) -> tuple[Box, int]:
    """The box and the level of the cells in a file.

    A file that names no box gets the smallest one that holds its cells and has them on its grid.
    """
    header = archive.header
    if "box" in header:
        return stored_box(header), header["levels"]
    radius, centers = np.array(header["radius"]), archive["points"]
    centers = centers if len(centers) else radius[None]
    highest_coordinate = int((np.ptp(centers, axis=0) / (2 * radius)).max().round())
    levels = highest_coordinate.bit_length()
    low = centers.min(0) - radius
    bounds = np.stack([low, low + 2 ** (levels + 1) * radius], 1)
    return Box(bounds.tolist(), names=header.get("names")), levels


def with_points(options: dict[str, Any], points: Any, cells: Answer) -> dict[str, Any]:
    """The `options` for a plot of the `cells`, with the `points`, if any, added to the overlay."""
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
    """Cover the maximal invariant set in a box with the cells of a grid.

    This is the subdivision algorithm of Dellnitz and Hohmann. It halves every cell along every
    axis, keeps the cells that lie on an endless path of cells under the map, and repeats. The cells
    contain the invariant set unless the map has features that are finer than its samples show. So
    the result is careful, but it is not a proof.

    Parameters
    ----------
    f : callable or Flow
        The map from `(n, d)` points to their `(n, d)` images, or a flow. d is at most 10.
    box : Box or list of (low, high) pairs, optional
        The box to search. By default, it is `f.box`.
    levels : int, default 8
        The grid has `2**levels` cells along each axis. At most 44 levels are possible.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    max_cells : int, default 50_000_000
        The most cells that one level may have before it is pruned.
    device : torch.device or str, optional
        The device on which the map is evaluated. By default, it is the GPU that holds the tensors
        of `f`, if there is one, and otherwise the CPU. The cells are always on the CPU.
    progress : bool, default True
        Whether to show a progress bar.
    max_seconds : float, optional
        A time limit. When it ends, or on Ctrl-C, the last level that was finished is returned, with
        the status `interrupted`.

    Returns
    -------
    Covering
        The cells that were kept.

    Raises
    ------
    ValueError
        If there are too many axes or levels, or as soon as the growth of the cells shows that a
        level would exceed `max_cells` or the free memory.

    Examples
    --------
    >>> import torchinvset as tis
    >>> henon = tis.systems.HenonClassic()
    >>> cells = tis.cover(henon, henon.box, levels=7, progress=False)
    >>> print(cells.status, cells.levels)
    converged 7
    >>> cells.contains([[0.6314, 0.1894]]).tolist()  # a fixed point
    [True]
    """
    job = Job(f, box, Deadline(max_seconds), device=device, avoid=avoid)
    levels = checks.whole_number("levels", levels, 0)
    check_grid(job.box, levels)

    def set_up() -> Subdivision:
        return Subdivision(job.prepare(), levels, max_cells)

    def whole_box() -> Covering:
        """The answer of a run that was stopped before its first level."""
        cell = torch.zeros(1, job.box.dim, dtype=torch.long, device="cpu")
        covering = Covering(job.box, 0, cell)
        covering.interrupted = True
        return covering

    def answer(work: Subdivision, finished: bool) -> Covering:
        if (graph := work.graph) is None:
            return whole_box()
        covering = Covering(job.box, work.level, at_level(graph.cells, graph.level, work.level))
        covering.interrupted = not finished
        return covering

    return job.run(set_up, answer, whole_box, progress)
