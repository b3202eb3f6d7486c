"""The recurrent pieces of the invariant set, and the connections between them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from ..base import checks
from ..base.limits import Deadline
from ..base.status import Status
from ..cells.components import Components, confirmed
from ..cells.covering import Covering, stored_grid, with_points
from ..cells.graph import CellGraph
from ..cells.subdivision import MAX_CELLS, Subdivision, at_level, check_grid
from ..evaluation.preparation import RowFunction
from ..files.archive import Archive
from ..models.box import Box, BoxLike
from ..models.validation import Map
from ..plots.layers import GREY, STRONG, Cells, Dots, Groups, Layer
from ..results.answer import Answer, Stored, array, stored_settings
from ..runs.job import Job
from ..runs.supervision import job_context
from ..search.cell_seeds import RecurrentOrbits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TINY = 0.01  # of the box: a piece this small is also drawn with dots


@dataclass(eq=False, repr=False)
class MorseGraph(Answer, kind="morse graph"):
    #: The pieces that hold a recurrent orbit. Each comes after all that it leads to.
    sets: list[Covering]
    #: Every pair (i, j) with a path of cells from `sets[i]` to `sets[j]`.
    edges: list[tuple[int, int]]
    #: Components whose cells recur, but in which no recurrent orbit was found.
    unconfirmed: list[Covering]
    box: Box
    #: The numbers of the `sets` that are seen to hold several pieces each.
    merged: Sequence[int] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    #: Whether the work was stopped. The grid may then be coarser, and more pieces unconfirmed.
    interrupted: bool = False

    @property
    def points(self) -> Tensor:
        """The centres of the cells of one set after another."""
        return _centres(self.sets, self.box)

    @property
    def status(self) -> Status:
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.INCOMPLETE if self.merged else Status.CONVERGED if self.sets else Status.EMPTY

    @property
    def message(self) -> str:
        count = f"{len(self.sets)} recurrent pieces, {len(self.unconfirmed)} unconfirmed"
        if self.interrupted:
            return f"{count}, interrupted after {self.settings.get('levels', 0)} levels"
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

    def plot(self, ax: Axes | None = None, *, points: Any = None, **options: Any) -> Axes:
        """Draw each piece in its own colour, and colour a result or `points` likewise."""
        return super().plot(ax, **with_points(options, points, self))

    def _layers(self) -> list[Layer]:
        layers: list[Layer] = []
        for piece, name, colour in zip(self.sets, self._names(), self._colours(), strict=True):
            centers, radius = array(piece.centers), array(piece.radius)
            layers.append(Cells(centers, radius, colour, name, alpha=0.6))
            if len(piece) ** (1 / self.box.dim) < _TINY * 2 ** (piece.levels + 1):
                layers.append(Dots(centers, colour=colour))
        return layers

    def _groups(self, points: np.ndarray) -> Groups:
        numbers = array(self.labels(points)) % (len(self.sets) + 1)
        return Groups(points, numbers, [*self._names(), "connections"], [*self._colours(), GREY])

    def _over(self, points: np.ndarray) -> Layer:
        return replace(self._groups(points), names=[])

    def _names(self) -> list[str]:
        """Each with the pieces that it leads to directly."""
        names, edges = [], set(self.edges)
        for number in range(len(self.sets)):
            below = [j for i, j in self.edges if i == number]
            direct = [j for j in below if not any((k, j) in edges for k in below)]
            names.append(f"{number} → {', '.join(map(str, direct))}" if direct else str(number))
        return names

    def _colours(self) -> list[str]:
        return [STRONG[number % len(STRONG)] for number in range(len(self.sets))]

    def _columns(self) -> dict[str, np.ndarray]:
        return {"piece": _numbers(self.sets)}

    def _stored(self) -> Stored:
        levels = max((piece.levels for piece in [*self.sets, *self.unconfirmed]), default=0)
        levels = self.settings.get("levels", levels)
        radius = ((self.box.high - self.box.low) / 2 ** (levels + 1)).tolist()
        header = {"levels": levels, "radius": radius, "edges": self.edges, "merged": [*self.merged]}
        arrays = {"points": array(self.points), **self._columns()}
        arrays["unconfirmed_points"] = array(_centres(self.unconfirmed, self.box))
        return self._header() | header, arrays | {"unconfirmed_piece": _numbers(self.unconfirmed)}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> MorseGraph:
        (box, levels), header = stored_grid(archive), archive.header

        def pieces(prefix: str) -> list[Covering]:
            points, numbers = archive[prefix + "points"], archive[prefix + "piece"]
            return [Covering._around(points[numbers == k], box, levels) for k in np.unique(numbers)]

        unconfirmed = pieces("unconfirmed_") if "unconfirmed_points" in archive else []
        edges, merged = [(i, j) for i, j in header["edges"]], header.get("merged", [])
        stopped = header.get("status") == Status.INTERRUPTED
        return cls(pieces(""), edges, unconfirmed, box, merged, stored_settings(header), stopped)


def _centres(pieces: list[Covering], box: Box) -> Tensor:
    return torch.cat([box.low.new_zeros(0, box.dim), *(piece.centers for piece in pieces)])


def _numbers(pieces: list[Covering]) -> np.ndarray:
    return np.arange(len(pieces)).repeat(np.array([*map(len, pieces)], int))


@job_context()
def morse_graph(
    f: Map,
    box: BoxLike | None = None,
    levels: int = 8,
    *,
    avoid: RowFunction | None = None,
    max_cells: int = MAX_CELLS,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> MorseGraph:
    """Split `cover(f, box, levels)` into recurrent pieces, and find which leads to which.

    Pieces closer than a few cells merge; more levels part them. Where that is seen, `merged` and
    `message` say so. Points for which `avoid` is True count as outside the box.
    After `max_seconds`, or on Ctrl-C, it returns the pieces of the last level that was finished,
    with the status `interrupted`. Those that it had not examined yet are `unconfirmed`.
    """
    job = Job(f, box, Deadline(max_seconds), device=device, avoid=avoid)
    levels = checks.whole_number("levels", levels, 0)
    check_grid(job.box, levels)

    def set_up() -> _Decomposition:
        inner = job.prepare(find_wraps=True)
        return _Decomposition(inner, levels, max_cells)

    return job.run(set_up, _answer, partial(_no_answer, job.box), progress)


class _Decomposition(Subdivision):
    """A subdivision, and then a search for a recurrent orbit in each piece of its graph."""

    pieces: Components | None = None
    #: Which pieces are known to hold a recurrent orbit, and those that hold unrelated ones.
    real: np.ndarray | tuple[()] = ()
    merged: Collection[int] = ()

    def steps(self) -> Iterator[tuple[float, str]]:
        yield from ((share / 2, words) for share, words in super().steps())
        graph = cast(CellGraph, self.graph)
        self.pieces = pieces = Components(graph, self.f.periodic)
        if pieces.count:
            yield 0.5, f"seeking orbits in {pieces.count:,} pieces"
            self.real = (roots := RecurrentOrbits(self.f, graph, pieces)).found
            yield 0.7, f"{self.real.sum():,} pieces confirmed"
            self.real = confirmed(self.f, pieces, roots.found)
            yield 0.9, "looking for merged pieces"
            self.merged = roots.merged()


def _no_answer(box: Box) -> MorseGraph:
    whole = Covering(box, 0, torch.zeros(1, box.dim, dtype=torch.long, device="cpu"))
    return MorseGraph([], [], [whole], box, [], {"levels": 0}, interrupted=True)


def _answer(work: _Decomposition, finished: bool) -> MorseGraph:
    box, levels = work.f.units.box, work.level
    if (graph := work.graph) is None:
        return _no_answer(box)
    pieces = work.pieces or Components(graph, work.f.periodic)
    members, real = pieces.members(), work.real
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
        unconfirmed=[covering(piece) for piece in range(pieces.count) if piece not in kept],
        box=box,
        merged=sorted(number[piece] for piece in work.merged),
        settings={"levels": levels},
        interrupted=not finished,
    )
