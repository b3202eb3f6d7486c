"""Subdivide to a level that the user asks for, or refuse as soon as that is out of reach."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..base import checks
from ..box import Box
from ..dynamics.adopt import chosen_device
from ..dynamics.inner import InnerMap
from ..dynamics.model import model
from .graph import CellGraph, TooManyEdges, first_graph, refined

MAX_CELLS = 50_000_000  # at one level, before pruning
_MAX_DIMENSION = 10  # a cell has 3^d samples
_MAX_LEVELS = 44  # float64 cannot tell finer cells apart
_EDGES_PER_CELL = 30  # allowed on average, as a share of the limit on cells
_TREND_FROM = 20_000  # cells, from which their growth says what is to come
_SLOWING = 0.8  # the exponent of that growth may still fall to this share of itself


def checked_map(
    f: Any,
    box: Box,
    levels: int,
    device: torch.device | str | None,
    avoid: Any,
    find_wraps: bool = False,
) -> InnerMap:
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
    return model(f, box, chosen_device(f, device), avoid=avoid, find_wraps=find_wraps).f


def subdivide(f: InnerMap, levels: int, max_cells: int) -> CellGraph:
    """The graph at `levels`, or at the first level if that is finer."""
    max_cells = min(checks.whole_number("max_cells", max_cells), 2**31 - 1)
    max_edges = _EDGES_PER_CELL * max(max_cells, MAX_CELLS // 50)
    growth = 1.0
    try:
        graph = first_graph(f, max_edges)
        while graph.level < levels and len(graph):
            expected = (len(graph) << f.dim) * growth ** (_SLOWING * (levels - graph.level - 1))
            if expected > max_cells:
                raise ValueError(
                    f"{levels} levels would need at least {expected:.2g} cells and about "
                    f"{_memory(expected, f.dim)} of memory, past the limit of {max_cells:,} cells. "
                    "Use fewer levels, or raise max_cells"
                )
            before, graph = len(graph), refined(f, graph, max_edges)
            growth = max(1.0, len(graph) / before) if before >= _TREND_FROM else 1.0
    except TooManyEdges as error:
        raise ValueError(
            f"the cells' images overlap {error.args[0]:.2g} times, past the limit of "
            f"{max_edges:.2g}, and would need {checks.gigabytes(8 * error.args[0])} of memory. "
            "Use fewer levels or a shorter T, or raise max_cells"
        ) from None
    return graph


def at_level(cells: Tensor, level: int, wanted: int) -> Tensor:
    """The cells of a level no finer than theirs that hold these."""
    return cells if wanted >= level else (cells >> (level - wanted)).unique(dim=0)


def _memory(cells: float, dim: int) -> str:
    return checks.gigabytes(cells * (32 * dim + 4 * 2.0**dim + 64))
