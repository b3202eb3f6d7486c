"""The evenly spaced points of the set that are known so far."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.randomness import Random
from ..neighbors import Index, Neighbors
from ..neighbors.blocks import nearby_order
from ..neighbors.grid import Grid
from ..neighbors.subsets import thin
from .scales import BATCH_POINTS, FEW, GAP, OUTLINE_POINTS


class _Contents(NamedTuple):
    """Replaced as a whole, so that Ctrl-C cannot leave a pool half changed."""

    sites: Tensor
    points: Tensor


class Pool:
    """Sites of the orbit graph, with their points. No two are closer than the `resolution`."""

    def __init__(
        self, sites: Tensor, points: Tensor, resolution: float, neighbors: Neighbors
    ) -> None:
        self.resolution, self.neighbors = resolution, neighbors
        self._queries = 0.0
        self._indexes: list[tuple[int, int, Index]] = []
        self._grid: tuple[float, Grid | None] = (0.0, None)
        self.keep(sites, points)

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def sites(self) -> Tensor:
        return self._contents.sites

    @property
    def points(self) -> Tensor:
        return self._contents.points

    @property
    def far(self) -> float:
        """About twice the spacing of the final cloud. What is this far off is another piece."""
        return 4 * GAP * self.resolution

    @property
    def work(self) -> float:
        """A look-up costs about ten steps of a small map."""
        return 10 * self._queries

    def keep(self, sites: Tensor, points: Tensor) -> None:
        self.forget()
        self._contents = _Contents(sites, points)

    def add(self, sites: Tensor, points: Tensor) -> None:
        self._contents = _Contents(torch.cat([self.sites, sites]), torch.cat([self.points, points]))

    def coarsen(self, resolution: float) -> None:
        self.resolution = max(self.resolution, resolution)
        rows = thin(self.points, self.resolution, self.neighbors)
        self.keep(self.sites[rows], self.points[rows])

    def sort_by_place(self) -> None:
        """Near points get near rows, which about halves the time of a kd-tree."""
        order = nearby_order(self.points)
        self.keep(self.sites[order], self.points[order])

    def loneliest_first(self, random: Random) -> Tensor:
        """The sites, roughly by their distance from others, since a hole has such at its edge."""
        if len(self) <= FEW:
            return self.sites
        self.sort_by_place()
        index, parts = self._current_indexes()[0][2], self.points.split(BATCH_POINTS // FEW)
        distances = torch.cat([index.query(part, FEW)[0].log_().mean(1) for part in parts])
        distances = distances.clamp(max=math.log(4 * self.resolution))
        distances += random.uniform(len(self)) / FEW
        return self.sites[distances.argsort(descending=True, stable=True)]

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """How far `(n, d)` points are from the pool, and the rows that are so close."""
        distances = points.new_full((len(points),), math.inf)
        rows = torch.zeros_like(distances, dtype=torch.long)
        self._queries += 4 * len(points)  # without a bound, a search takes longer
        for first, _, index in self._current_indexes() if len(points) else ():
            found, where = (part[:, 0] for part in index.query(points))
            rows = torch.where(found < distances, where + first, rows)
            distances = found.minimum(distances)
        return distances, rows

    def neighbours(self, points: Tensor, k: int) -> Tensor:
        """For points of the pool, the `(n, k)` rows of others close by. It must have k + 1."""
        self._queries += (k + 3) * len(points)
        return self._current_indexes()[0][2].query(points, k + 1)[1][:, 1:]

    def vacant(self, points: Tensor, radius: float | None = None) -> Tensor:
        """The rows of the points that are at least `radius` from the pool: by default, new ones."""
        radius, self._queries = radius or self.resolution, self._queries + len(points) / 4
        if radius <= self.far and (grid := self._current_grid()) is not None:
            return grid.vacant(points, radius)
        rows = torch.arange(len(points), device=points.device)
        for _, _, index in self._current_indexes():
            if len(rows):
                far = index.query(points, 1, radius)[0][:, 0].isinf().nonzero()[:, 0]
                rows, points = rows[far], points[far]
        return rows

    def forget(self) -> None:
        """Drop what speeds up look-ups. No checkpoint holds it, and it can sway their answers."""
        self._indexes, self._grid = [], (0.0, None)

    def spaced(self, points: Tensor, radius: float | None = None) -> Tensor:
        """The rows of points that are as far from each other."""
        self._queries += len(points) / 4
        return thin(points, radius or self.resolution, self.neighbors)

    def novel(self, points: Tensor, radius: float | None = None) -> Tensor:
        """The rows of points that are both."""
        rows = self.vacant(points, radius)
        return rows[self.spaced(points[rows], radius)]

    def _current_grid(self) -> Grid | None:
        """Its cells are fitted again when the resolution changes, and when a small pool grows."""
        fitted, grid = self._grid
        if grid is None or fitted != self.resolution or len(grid) < min(len(self), OUTLINE_POINTS):
            grid = self.neighbors.grid(self.points, GAP * self.resolution)
            self._grid = self.resolution, grid
        if grid is not None and len(grid) < len(self):
            grid.admit(self.points[len(grid) :], 0.0)
        return grid

    def _current_indexes(self) -> list[tuple[int, int, Index]]:
        """One for most of the pool and one for its latest points, so few are indexed again."""
        if len(self) and (not self._indexes or self._indexes[-1][1] < len(self)):
            settled = self._indexes[0][1] if self._indexes else 0
            first = settled if len(self) > 4096 and FEW * (len(self) - settled) < settled else 0
            latest = (first, len(self), self.neighbors.index(self.points[first:]))
            self._indexes = [self._indexes[0], latest] if first else [latest]
        return self._indexes
