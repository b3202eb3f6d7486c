"""The Morse graph: the recurrent pieces of the invariant set, and the connections between them.

The set is covered with cells, and each cell has an edge to every cell that its image may meet.
Every recurrent orbit lies in a strongly connected component of that graph. But cells also recur
wherever the map moves less than a cell, so a component counts as a piece of the set only once a
recurrent orbit has been found in it.
"""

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
from ..search.component_orbits import RecurrentOrbits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A piece is also drawn with dots if its cells, packed into a cube, would span less than this
#: share of the box. Its cells alone would be too small to see.
_TINY_PIECE = 0.02
#: The opacity of the cells in a picture, so that points and other cells show through.
_CELL_OPACITY = 0.6
#: The subdivision fills this share of the progress bar, which is a rough guess.
_AFTER_SUBDIVISION = 0.5
#: After the search for orbits this share of the progress bar is filled, which is a rough guess.
_AFTER_SEARCH = 0.7
#: After the confirmation this share of the progress bar is filled, which is a rough guess.
_AFTER_CONFIRMATION = 0.9


@dataclass(eq=False, repr=False)
class MorseGraph(Answer, kind="morse graph"):
    """The recurrent pieces of an invariant set and their connections, from `morse_graph`.

    Like every result it has `points`, `status` and `message`, and can be plotted and saved.

    Attributes
    ----------
    sets : list of Covering
        The cells of each piece that holds a recurrent orbit. A piece comes after all those that it
        leads to, so sinks are first.
    edges : list of (int, int)
        Every pair `(i, j)` with a path of cells from `sets[i]` to `sets[j]`. A true orbit need not
        follow that path.
    unconfirmed : list of Covering
        The components whose cells recur, but in which no recurrent orbit was found.
    box : Box
        The box of the run.
    merged : sequence of int
        The indices of the `sets` that are seen to hold several pieces each.
    settings : dict
        Has the number of `levels` that were finished.
    interrupted : bool
        Whether the work was stopped early. The grid may then be coarser than was asked for, and
        more components may be unconfirmed.
    doubt : str
        Why an unconfirmed component may hold a recurrent orbit after all. It is empty if the search
        for orbits saw no such sign.

    Examples
    --------
    >>> import torchinvset as tis
    >>> graph = tis.morse_graph(lambda x: 1.5 * x - 0.5 * x**3, [(-1.4, 1.4)], progress=False)
    >>> graph.labels([[0.0], [0.5]]).tolist()  # the source, and a point on a connection
    [2, -1]
    """

    sets: list[Covering]
    edges: list[tuple[int, int]]
    unconfirmed: list[Covering]
    box: Box
    merged: Sequence[int] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False
    doubt: str = ""

    @property
    def points(self) -> Tensor:
        """The `(n, d)` centres of the cells, of one set after another."""
        return _centres(self.sets, self.box)

    @property
    def status(self) -> Status:
        """`converged`, `empty`, `interrupted`, or `incomplete`.

        It is `incomplete` if some sets are `merged`, if there is a `doubt`, or if cells recur and
        yet no set is confirmed.
        """
        if self.interrupted:
            return Status.INTERRUPTED
        if self.merged or self.doubt or (self.unconfirmed and not self.sets):
            return Status.INCOMPLETE
        return Status.CONVERGED if self.sets else Status.EMPTY

    @property
    def message(self) -> str:
        """The number of pieces in words, with a remedy if the grid is too coarse."""
        count = f"{len(self.sets)} recurrent pieces, {len(self.unconfirmed)} unconfirmed"
        if self.interrupted:
            return f"{count}, interrupted after {self.settings.get('levels', 0)} levels"
        if self.doubt or (self.unconfirmed and not self.sets):
            reason = self.doubt or "cells recur, but no orbit was found in them"
            count += f". Pieces may be missing: {reason}. Raise levels, or a flow's T"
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
        """Tell which piece each point is in.

        Parameters
        ----------
        points : array_like or result
            `(n, d)` points in the box's units.

        Returns
        -------
        Tensor
            `(n,)` indices into `sets`. A point in none of them, such as one on a connection,
            gets −1.
        """
        rows = checks.point_rows("points", points, self.box.dim, finite=False)
        labels = torch.full((len(rows),), -1, device=rows.device)
        for number, piece in enumerate(self.sets):
            labels[piece.contains(rows)] = number
        return labels

    def plot(self, ax: Axes | None = None, *, points: Any = None, **options: Any) -> Axes:
        """Draw each piece in a colour of its own.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw into. By default new ones are made.
        points : array_like or result, optional
            `(n, d)` points to draw over the cells, each in the colour of its piece.
        **options
            The options that `plot` has for every result, such as `axes` and `overlay`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.
        """
        return super().plot(ax, **with_points(options, points, self))

    def _layers(self) -> list[Layer]:
        layers: list[Layer] = []
        for piece, name, colour in zip(self.sets, self._names(), self._colours(), strict=True):
            centers, radius = array(piece.centers), array(piece.radius)
            layers.append(Cells(centers, radius, colour, name, alpha=_CELL_OPACITY))
            cells_across = len(piece) ** (1 / self.box.dim)
            if cells_across < _TINY_PIECE * 2**piece.levels:
                layers.append(Dots(centers, colour=colour))
        return layers

    def _groups(self, points: np.ndarray) -> Groups:
        """Return a layer that draws the `(n, d)` points in the colours of their pieces."""
        # The remainder sends the label −1 to the last group, that of the connections.
        numbers = array(self.labels(points)) % (len(self.sets) + 1)
        return Groups(points, numbers, [*self._names(), "connections"], [*self._colours(), GREY])

    def _over(self, points: np.ndarray) -> Layer:
        """Return the layer for points on top of the cells, which already have a legend."""
        return replace(self._groups(points), names=[])

    def _names(self) -> list[str]:
        """Return each piece's name in a legend: its number, and those that it leads to directly."""
        names, edges = [], set(self.edges)
        for number in range(len(self.sets)):
            below = [j for i, j in self.edges if i == number]
            direct = [j for j in below if not any((k, j) in edges for k in below)]
            names.append(f"{number} → {', '.join(map(str, direct))}" if direct else str(number))
        return names

    def _colours(self) -> list[str]:
        return [STRONG[number % len(STRONG)] for number in range(len(self.sets))]

    def _columns(self) -> dict[str, np.ndarray]:
        return {"piece": _owners(self.sets)}

    def _stored(self) -> Stored:
        finest = max((piece.levels for piece in [*self.sets, *self.unconfirmed]), default=0)
        levels = self.settings.get("levels", finest)
        radius = ((self.box.high - self.box.low) / 2 ** (levels + 1)).tolist()
        header = {"levels": levels, "radius": radius, "edges": self.edges, "merged": [*self.merged]}
        header["doubt"] = self.doubt
        arrays = {
            "points": array(self.points),
            **self._columns(),
            "unconfirmed_points": array(_centres(self.unconfirmed, self.box)),
            "unconfirmed_piece": _owners(self.unconfirmed),
        }
        return self._header() | header, arrays

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> MorseGraph:
        box, levels = stored_grid(archive)
        header = archive.header

        def coverings(prefix: str) -> list[Covering]:
            points, owners = archive[prefix + "points"], archive[prefix + "piece"]
            return [Covering._around(points[owners == k], box, levels) for k in np.unique(owners)]

        return cls(
            sets=coverings(""),
            edges=[(i, j) for i, j in header["edges"]],
            unconfirmed=coverings("unconfirmed_") if "unconfirmed_points" in archive else [],
            box=box,
            merged=header.get("merged", []),
            settings=stored_settings(header),
            interrupted=header.get("status") == Status.INTERRUPTED,
            doubt=header.get("doubt", ""),
        )


def _centres(coverings: list[Covering], box: Box) -> Tensor:
    """Return the `(n, d)` centres of the cells, of one covering after another."""
    return torch.cat([box.low.new_zeros(0, box.dim), *(each.centers for each in coverings)])


def _owners(coverings: list[Covering]) -> np.ndarray:
    """Return, for each row of `_centres`, the index of the covering that it belongs to."""
    sizes = np.array([len(each) for each in coverings], int)
    return np.arange(len(coverings)).repeat(sizes)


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
    """Split the invariant set into recurrent pieces, and find which leads to which.

    The pieces are the strongly connected components of `cover(f, box, levels)` in which a
    recurrent orbit is found. Pieces that are only a few cells apart merge, and more `levels`
    separate them. Where such a merger is detected, the result's `merged` and `message` say so.

    Parameters
    ----------
    f : callable
        The system: a map from `(n, d)` points to their `(n, d)` images, or anything else that
        `invariant_set` takes, such as a `Flow`.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    levels : int, default 8
        How often the box is halved along each axis.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. Points for which it is True count as
        outside the box.
    max_cells : int, default 50_000_000
        The most cells that one level may have. A job that would need more is refused.
    device : torch.device or str, optional
        The device that large batches may run on, and that holds the result. By default it is the
        GPU that the system's tensors are on, or else the CPU.
    progress : bool, default True
        Whether to show the progress on standard error.
    max_seconds : float, optional
        A time limit. When it is reached, or on Ctrl-C, the function returns the pieces of the last
        level that was finished, with the status `interrupted`. The components that it had not
        examined yet are `unconfirmed`.

    Returns
    -------
    MorseGraph
        The pieces as `sets` of cells, and the `edges` between them.

    Raises
    ------
    ValueError
        If the box has more than 10 axes, or `levels` is above 44.

    Examples
    --------
    This map has sinks at −1 and 1, and a source at 0 that leads to both.

    >>> import torchinvset as tis
    >>> graph = tis.morse_graph(lambda x: 1.5 * x - 0.5 * x**3, [(-1.4, 1.4)], progress=False)
    >>> len(graph.sets), graph.edges
    (3, [(2, 0), (2, 1)])
    """
    job = Job(f, box, Deadline(max_seconds), device=device, avoid=avoid)
    levels = checks.whole_number("levels", levels, 0)
    check_grid(job.box, levels)

    def set_up() -> _Decomposition:
        inner = job.prepare(find_wraps=True)
        return _Decomposition(inner, levels, max_cells)

    return job.run(set_up, _answer, partial(_no_answer, job.box), progress)


class _Decomposition(Subdivision):
    """A subdivision, followed by a search for a recurrent orbit in each component of its graph."""

    #: The components of the last level's graph, once the subdivision has finished.
    components: Components | None = None
    #: For each component, whether it is known to hold a recurrent orbit.
    holds_orbit: np.ndarray | tuple[()] = ()
    #: The components that are seen to hold unrelated recurrent orbits.
    merged: Collection[int] = ()
    #: Why a component without a known orbit may hold one, or "".
    doubt = ""

    def steps(self) -> Iterator[tuple[float, str]]:
        """Do the work, and store each finding at once so that an interrupted run has it."""
        for share, words in super().steps():
            yield share * _AFTER_SUBDIVISION, words
        graph = cast(CellGraph, self.graph)
        self.components = components = Components(graph, self.f.periodic)
        if not components.count:
            return
        yield _AFTER_SUBDIVISION, f"seeking orbits in {components.count:,} pieces"
        orbits = RecurrentOrbits(self.f, graph, components)
        self.holds_orbit = orbits.found
        yield _AFTER_SEARCH, f"{self.holds_orbit.sum():,} pieces confirmed"
        self.holds_orbit = confirmed(self.f, components, orbits.found)
        self.doubt = "" if self.holds_orbit.all() else orbits.doubt
        yield _AFTER_CONFIRMATION, "looking for merged pieces"
        self.merged = orbits.merged()


def _no_answer(box: Box) -> MorseGraph:
    """Return the result of a run that finished no level: the whole box, unconfirmed."""
    whole = Covering(box, 0, torch.zeros(1, box.dim, dtype=torch.long, device="cpu"))
    return MorseGraph([], [], [whole], box, [], {"levels": 0}, interrupted=True)


def _answer(work: _Decomposition, finished: bool) -> MorseGraph:
    """Number the confirmed components, sinks first, and build the result."""
    box, levels, graph = work.f.units.box, work.level, work.graph
    if graph is None:
        return _no_answer(box)
    components = work.components or Components(graph, work.f.periodic)
    members = components.members()
    pieces = set(np.flatnonzero(work.holds_orbit).tolist())
    below = {piece: components.reached_from(members[piece][0]) & pieces for piece in pieces}
    # A piece reaches more pieces than does any piece that it leads to, so it is sorted after those.
    order = sorted(pieces, key=lambda piece: (len(below[piece]), members[piece][0]))
    number = {piece: position for position, piece in enumerate(order)}

    def covering(component: int) -> Covering:
        cells = graph.cells[torch.from_numpy(members[component])]
        return Covering(box, levels, at_level(cells, graph.level, levels))

    return MorseGraph(
        sets=[covering(piece) for piece in order],
        edges=sorted(
            (number[source], number[target]) for source in order for target in below[source]
        ),
        unconfirmed=[covering(each) for each in range(components.count) if each not in pieces],
        box=box,
        merged=sorted(number[piece] for piece in work.merged),
        settings={"levels": levels},
        interrupted=not finished,
        doubt=work.doubt,
    )
