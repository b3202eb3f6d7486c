"""Refine the graph of cells to the level that the user asks for.

The number of cells grows geometrically with the level. So the size of the last level is estimated
from the growth so far, and a job that is out of reach is refused early, with a remedy.
"""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..base import checks
from ..base.memory import Limit, gigabytes, tightest_limit
from ..evaluation.inner_map import InnerMap
from ..models.box import Box
from .graph import CellGraph, TooManyEdges, first_graph, refined

#: The default limit on the cells of one level, before they are pruned.
MAX_CELLS = 50_000_000
#: Cells are numbered with 32-bit integers, so no limit can be higher than this.
_MOST_NUMBERED = 2**31 - 1
#: The most axes. A cell has 3^d samples, which is too many beyond this.
_MAX_DIMENSION = 10
#: The most levels. Float64 cannot tell finer cells apart.
_MAX_LEVELS = 44
#: A refusal states the memory for at most this many levels, so that the figure cannot overflow.
_MOST_LEVELS_STATED = 99
#: The limit on edges is this many times the limit on cells.
_EDGES_PER_CELL = 30
#: A limit on cells that is lower than this does not lower the limit on edges any further.
_LEAST_CELLS_FOR_EDGES = 1_000_000
#: The memory for an edge, which has 4 bytes and is held twice while a graph is pruned.
_BYTES_PER_EDGE = 8
#: A cell is estimated to take this many bytes, apart from those for its axes and corners.
_BYTES_PER_CELL = 64
#: Each axis adds this many bytes to the estimate for a cell.
_BYTES_PER_AXIS = 32
#: Each of a cell's 2^d corners adds this many bytes to the estimate.
_BYTES_PER_CORNER = 4
#: From this many cells on, their growth from one level to the next says what is to come.
_TREND_FROM = 20_000
#: The exponent of that growth may still fall to this share of itself, so the estimate allows that.
_SLOWING = 0.8
#: The progress bar assumes that each level costs at least this many times the one before.
_LEAST_COST_GROWTH = 2.0


def check_grid(box: Box, levels: int) -> None:
    """Refuse a covering with more axes or more levels than can ever be computed."""
    if box.dim > _MAX_DIMENSION:
        raise ValueError(
            f"dimension {box.dim} is past the limit of {_MAX_DIMENSION} for coverings: even two "
            f"levels would need {_memory(4.0**box.dim, box.dim)} of memory. Use invariant_set"
        )
    if levels > _MAX_LEVELS:
        cells_on_curve = 2.0 ** min(levels, _MOST_LEVELS_STATED)
        raise ValueError(
            f"levels = {levels} is past the limit of {_MAX_LEVELS}: float64 cannot tell such cells "
            f"apart, and even a curve would need {_memory(cells_on_curve, box.dim)} of memory. "
            "Use fewer levels"
        )


class Subdivision:
    """The work of refining the graph up to `levels`.

    The first graph may already be finer than that, since very coarse cells cannot be trusted.
    `at_level` then gives the cells of the level that was asked for.
    """

    def __init__(self, f: InnerMap, levels: int, max_cells: int) -> None:
        self.f, self._levels = f, levels
        self._max_cells = min(checks.whole_number("max_cells", max_cells), _MOST_NUMBERED)
        #: The finest graph that is complete.
        self.graph: CellGraph | None = None

    @property
    def level(self) -> int:
        """The level of the answer so far. An empty graph is the answer at every level."""
        if self.graph is None:
            return 0
        return min(self.graph.level, self._levels) if len(self.graph) else self._levels

    def steps(self) -> Iterator[tuple[float, str]]:
        """Refine level by level. Before each, yield the share of the work done and a short text.

        Raises ValueError as soon as it is clear that the last level would be too large.
        """
        allowed_edges = _EDGES_PER_CELL * max(self._max_cells, _LEAST_CELLS_FOR_EDGES)
        memory = tightest_limit()
        max_edges = int(min(allowed_edges, memory.free / _BYTES_PER_EDGE))
        try:
            yield from self._refine(max_edges, memory)
        except TooManyEdges as error:
            if max_edges < allowed_edges:
                limit, other_remedy = f"{memory}", ""
            else:
                limit = f"the limit of {max_edges:.2g} overlaps"
                other_remedy = ", or raise max_cells"
            edges = error.args[0]
            raise ValueError(
                f"the cells' images overlap {edges:.2g} times, and would need "
                f"{gigabytes(_BYTES_PER_EDGE * edges)} of memory, past {limit}. Use fewer levels "
                f"or a shorter T{other_remedy}"
            ) from None

    def _refine(self, max_edges: int, memory: Limit) -> Iterator[tuple[float, str]]:
        self.graph = graph = first_graph(self.f, max_edges)
        growth = 1.0
        while graph.level < self._levels and len(graph):
            levels_left = self._levels - graph.level
            share_done = max(growth, _LEAST_COST_GROWTH) ** -levels_left
            yield share_done, f"level {graph.level}, {len(graph):,} cells"
            children = len(graph) * 2**self.f.dim
            self._check_size(children * growth ** (_SLOWING * (levels_left - 1)), memory)
            parents = len(graph)
            self.graph = graph = refined(self.f, graph, max_edges)
            growth = max(1.0, len(graph) / parents) if parents >= _TREND_FROM else 1.0

    def _check_size(self, cells: float, memory: Limit) -> None:
        """Refuse to go on if the last level, with so many cells, would be past a limit."""
        need = (
            f"{self._levels} levels would need at least {cells:.2g} cells and about "
            f"{_memory(cells, self.f.dim)} of memory"
        )
        if cells > self._max_cells:
            raise ValueError(
                f"{need}, past the limit of {self._max_cells:,} cells. Use fewer levels, or raise "
                "max_cells"
            )
        if _bytes(cells, self.f.dim) > memory.free:
            raise ValueError(f"{need}, past {memory}. Use fewer levels")


def at_level(cells: Tensor, level: int, wanted: int) -> Tensor:
    """The cells of the coarser level `wanted` that hold the `(m, d)` cells of `level`.

    If `wanted` is not coarser, the cells are returned as they are.
    """
    return cells if wanted >= level else (cells >> (level - wanted)).unique(dim=0)


def _bytes(cells: float, dim: int) -> float:
    return cells * (_BYTES_PER_AXIS * dim + _BYTES_PER_CORNER * 2.0**dim + _BYTES_PER_CELL)


def _memory(cells: float, dim: int) -> str:
    """The memory that so many cells need, in words."""
    return gigabytes(_bytes(cells, dim))
