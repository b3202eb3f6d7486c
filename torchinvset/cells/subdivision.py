"""Subdivide to a level that the user asks for, or refuse as soon as that is out of reach."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..base import checks
from ..base.memory import Limit, gigabytes, tightest_limit
from ..evaluation.inner_map import InnerMap
from ..models.box import Box
from .graph import CellGraph, TooManyEdges, first_graph, refined

MAX_CELLS = 50_000_000  # at one level, before pruning
_MAX_DIMENSION = 10  # a cell has 3^d samples
_MAX_LEVELS = 44  # float64 cannot tell finer cells apart
_EDGES_PER_CELL = 30  # allowed on average, as a share of the limit on cells
_BYTES_PER_EDGE = 8  # it is held twice while a graph is pruned
_TREND_FROM = 20_000  # cells, from which their growth says what is to come
_SLOWING = 0.8  # the exponent of that growth may still fall to this share of itself


def check_grid(box: Box, levels: int) -> None:
    """Refuse a covering with more axes or more levels than can ever be computed."""
    if box.dim > _MAX_DIMENSION:
        raise ValueError(
            f"dimension {box.dim} is past the limit of {_MAX_DIMENSION} for coverings: even two "
            f"levels would need {_memory(4.0**box.dim, box.dim)} of memory. Use invariant_set"
        )
    if levels > _MAX_LEVELS:
        raise ValueError(
            f"levels = {levels} is past the limit of {_MAX_LEVELS}: float64 cannot tell such cells "
            f"apart, and even a curve would need "
            f"{_memory(2.0 ** min(levels, 99), box.dim)} of memory. Use fewer levels"
        )


class Subdivision:
    """Refines the graph of cells up to `levels`, or to the first level if that is finer."""

    def __init__(self, f: InnerMap, levels: int, max_cells: int) -> None:
        self.f, self._levels = f, levels
        self._max_cells = min(checks.whole_number("max_cells", max_cells), 2**31 - 1)
        #: The finest graph that is complete.
        self.graph: CellGraph | None = None

    @property
    def level(self) -> int:
        """The level of the answer so far. An empty graph is the answer at every level."""
        if self.graph is None:
            return 0
        return min(self.graph.level, self._levels) if len(self.graph) else self._levels

    def steps(self) -> Iterator[tuple[float, str]]:
        """Yields the share of the work that is done, and some words, after each level."""
        allowed = _EDGES_PER_CELL * max(self._max_cells, MAX_CELLS // 50)
        memory, growth = tightest_limit(), 1.0
        max_edges = int(min(allowed, memory.free / _BYTES_PER_EDGE))
        try:
            self.graph = graph = first_graph(self.f, max_edges)
            while graph.level < self._levels and len(graph):
                left = self._levels - graph.level
                yield max(growth, 2.0) ** -left, f"level {graph.level}, {len(graph):,} cells"
                self._check_size(
                    (len(graph) << self.f.dim) * growth ** (_SLOWING * (left - 1)), memory
                )
                before, graph = len(graph), refined(self.f, graph, max_edges)
                growth = max(1.0, len(graph) / before) if before >= _TREND_FROM else 1.0
                self.graph = graph
        except TooManyEdges as error:
            edges, short_of_memory = error.args[0], max_edges < allowed
            limit = memory if short_of_memory else f"the limit of {max_edges:.2g} overlaps"
            raise ValueError(
                f"the cells' images overlap {edges:.2g} times, and would need "
                f"{gigabytes(_BYTES_PER_EDGE * edges)} of memory, past {limit}. Use fewer levels "
                "or a shorter T" + ("" if short_of_memory else ", or raise max_cells")
            ) from None

    def _check_size(self, cells: float, memory: Limit) -> None:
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
    """The cells of a level no finer than theirs that hold these."""
    return cells if wanted >= level else (cells >> (level - wanted)).unique(dim=0)


def _bytes(cells: float, dim: int) -> float:
    return cells * (32 * dim + 4 * 2.0**dim + 64)


def _memory(cells: float, dim: int) -> str:
    return gigabytes(_bytes(cells, dim))
