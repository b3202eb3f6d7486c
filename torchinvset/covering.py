"""Box coverings of the invariant set: the method that the paper compares itself with."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .base import checks
from .box import Box, BoxLike, Frame, own_box
from .cells.graph import centres
from .cells.lookup import CellLookup
from .cells.subdivide import MAX_CELLS, at_level, checked_map, subdivide
from .dynamics.adopt import Map
from .dynamics.model import RowFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Covering:
    """Closed cells of the grid that has `2**levels` cells to each axis of `box`."""

    def __init__(self, box: Box, levels: int, cells: Tensor) -> None:
        self.box, self.levels, self._cells = box, levels, cells
        self._frame = Frame(box, cells.device, torch.float64)

    @cached_property
    def centers(self) -> Tensor:
        """`(m, d)`, on the CPU."""
        return self._frame.to_user(centres(self._cells, self.levels))

    @property
    def radius(self) -> Tensor:
        """`(d,)`, half a cell's sides."""
        return self._frame.radius / 2**self.levels

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        sides = " × ".join(f"{side:.3g}" for side in (2 * self.radius).tolist())
        return f"covering of {len(self):,} cells of size {sides}"

    def contains(self, points: Any) -> Tensor:
        """Which of the `(n, d)` points lie in a cell, as `(n,)` booleans."""
        rows = checks.point_rows("points", points, self.box.dim, finite=False)
        rounding = Frame(self.box, rows.device, rows.dtype).rounding
        inner = self._frame.to_inner(rows.to(self._frame.center))
        return self._lookup.find(inner, 4 * rounding)[1].to(rows.device)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        points: Any = None,
        axes: Sequence[int] | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the cells along one to three `axes`, and over them a result or `points`."""
        from .plots.sets import draw_cells, draw_points

        ax = draw_cells(ax, self.centers.numpy(), self.radius.numpy(), self.box, axes, **style)
        if points is not None:
            rows = checks.point_rows("points", points, self.box.dim)
            draw_points(ax, rows.cpu().numpy(), self.box, axes)
        return ax

    @cached_property
    def _lookup(self) -> CellLookup:
        return CellLookup(self._cells, self.levels, self.box.periodic)


def cover(
    f: Map,
    box: BoxLike | None = None,
    levels: int = 8,
    *,
    avoid: RowFunction | None = None,
    max_cells: int = MAX_CELLS,
    device: torch.device | str | None = None,
) -> Covering:
    """The cells, `2**levels` to an axis, that lie on an endless path of cells under the map.

    They contain the invariant set unless the map has features finer than its samples show: this
    is careful, but not a proof. The map is evaluated on `device`. A level that would have more
    than `max_cells` cells is refused. Points for which `avoid` is True count as outside the box.
    """
    levels = checks.whole_number("levels", levels, 0)
    inner = checked_map(f, own_box(f, box), levels, device, avoid)
    graph = subdivide(inner, levels, max_cells)
    return Covering(inner.frame.box, levels, at_level(graph.cells, graph.level, levels))
