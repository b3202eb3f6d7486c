"""The recurrent pieces of the invariant set, and the connections between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .base import checks
from .box import Box, BoxLike, own_box
from .cells.recurrence import Pieces, confirmed
from .cells.subdivide import MAX_CELLS, at_level, checked_map, subdivide
from .covering import Covering
from .dynamics.adopt import Map
from .dynamics.model import RowFunction
from .search.pieces import Roots
from .status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class MorseGraph:
    #: The pieces that hold a recurrent orbit. Each comes after all that it leads to.
    sets: list[Covering]
    #: Every pair (i, j) with a path of cells from `sets[i]` to `sets[j]`.
    edges: list[tuple[int, int]]
    #: Pieces whose cells recur, but in which no recurrent orbit was found.
    unconfirmed: list[Covering]
    box: Box
    #: The numbers of the `sets` that are seen to hold several pieces each.
    merged: Sequence[int] = ()

    @property
    def status(self) -> Status:
        return Status.INCOMPLETE if self.merged else Status.CONVERGED if self.sets else Status.EMPTY

    @property
    def message(self) -> str:
        count = f"{len(self.sets)} recurrent pieces, {len(self.unconfirmed)} unconfirmed"
        if not self.merged:
            return count
        which = " and ".join(f"set {number}" for number in self.merged)
        return (
            f"{count}. The grid is too coarse to separate the pieces within {which}: raise levels, "
            "or a flow's T"
        )

    def __repr__(self) -> str:
        lines = [self.message]
        for number, piece in enumerate(self.sets):
            middle = ", ".join(f"{value:.3g}" for value in piece.centers.mean(0).tolist())
            targets = ", ".join(str(j) for i, j in self.edges if i == number)
            onward = f"leads to {targets}" if targets else "leads to no other"
            lines.append(f"{number}: {len(piece):,} cells around ({middle}), {onward}")
        return "\n".join(lines)

    def labels(self, points: Any) -> Tensor:
        """The piece that each of the `(n, d)` points is in, or −1 for one on a connection."""
        rows = checks.point_rows("points", points, self.box.dim, finite=False)
        labels = torch.full((len(rows),), -1, device=rows.device)
        for number, piece in enumerate(self.sets):
            labels[piece.contains(rows)] = number
        return labels

    def plot(
        self, ax: Axes | None = None, *, points: Any = None, axes: Sequence[int] | None = None
    ) -> Axes:
        """Draw each piece in its own colour, and colour a result or `points` likewise."""
        from .plots.pieces import draw_pieces

        cells = [(piece.centers.numpy(), piece.radius.numpy()) for piece in self.sets]
        rows = np.zeros((0, self.box.dim)) if points is None else points
        rows = checks.point_rows("points", rows, self.box.dim).cpu()
        return draw_pieces(
            ax, cells, self.edges, rows.numpy(), self.labels(rows).numpy(), self.box, axes
        )


def morse_graph(
    f: Map,
    box: BoxLike | None = None,
    levels: int = 8,
    *,
    avoid: RowFunction | None = None,
    max_cells: int = MAX_CELLS,
    device: torch.device | str | None = None,
) -> MorseGraph:
    """Split `cover(f, box, levels)` into recurrent pieces, and find which leads to which.

    Pieces closer than a few cells merge; more levels part them. Where that is seen, `merged` and
    `message` say so. Points for which `avoid` is True count as outside the box.
    """
    levels = checks.whole_number("levels", levels, 0)
    inner = checked_map(f, own_box(f, box), levels, device, avoid, find_wraps=True)
    graph = subdivide(inner, levels, max_cells)
    pieces, box = Pieces(graph), inner.frame.box
    if not pieces.count:
        return MorseGraph([], [], [], box, [])
    roots = Roots(inner, graph, pieces)
    members, real = pieces.members(), confirmed(inner, graph, pieces, roots.found)
    kept = set(np.flatnonzero(real).tolist())
    below = {piece: pieces.reached_from(members[piece][0]) & kept for piece in kept}
    order = sorted(kept, key=lambda piece: (len(below[piece]), members[piece][0]))
    number = {piece: position for position, piece in enumerate(order)}

    def covering(piece: int) -> Covering:
        cells = graph.cells[torch.from_numpy(members[piece])]
        return Covering(box, levels, at_level(cells, graph.level, levels))

    return MorseGraph(
        sets=[covering(piece) for piece in order],
        edges=sorted(
            (number[source], number[target]) for source in order for target in below[source]
        ),
        unconfirmed=[covering(piece) for piece in np.flatnonzero(~real).tolist()],
        box=box,
        merged=sorted(number[piece] for piece in roots.merged()),
    )
