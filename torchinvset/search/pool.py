"""The pool: the evenly spaced points of the invariant set that are known so far.

No two of its points are closer than its *resolution*. So the pool decides what is new: an orbit
is worth keeping only if it has a point that the pool has room for. The search asks that for
millions of points, and most of this file serves to answer quickly while the pool keeps growing.

Points are in inner coordinates, where the box is [-1, 1]^d. Each has a *site*, a whole number that
says where it lies on the stored orbits. The pool only keeps the sites, and never interprets them.
It also counts the *work* of its look-ups, in steps of a small compiled map, since the search shares
out effort by count and not by time.
"""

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
from .scales import BATCH_POINTS, GAP

#: A point that is this many resolutions from the pool belongs to another piece of the set. That is
#: about twice the spacing of the final cloud.
_FAR = 4 * GAP
#: The work of a typical look-up.
_LOOKUP_WORK = 10
#: A search within a radius counts as this many typical look-ups.
_BOUNDED_LOOKUP = 1 / 4
#: A search for the nearest point at any distance takes longer than one within a radius, and counts
#: as this many typical look-ups. Each further neighbour counts as one more.
_UNBOUNDED_LOOKUP = 4
#: The nearest points, itself included, whose distances measure how lonely a point is.
_LONELINESS_NEIGHBOURS = 8
#: Points whose neighbours are more than this many resolutions away are all equally lonely.
_LONELIEST = 4
#: The noise on the logarithm of a point's loneliness, so that the order differs from call to call.
_LONELINESS_NOISE = 1 / 8
#: A grid is fitted to the points that it is made for. One that was made for fewer than this many
#: is made again when the pool grows.
_GRID_FITTING_POINTS = 400
#: A pool with more points than this keeps its main index as it grows, and puts the latest points
#: in a second one. A smaller pool is quickly indexed again.
_TWO_INDEX_POINTS = 4096
#: The two indexes are merged when the second has this share of the first one's points.
_MERGED_SHARE = 1 / 8


class _Contents(NamedTuple):
    """The sites and their points. They are replaced as a whole, so Ctrl-C cannot part them."""

    sites: Tensor
    points: Tensor


class _IndexedRows(NamedTuple):
    """A nearest-neighbour index over the rows `start:stop` of the pool."""

    start: int
    stop: int
    lookup: Index


class Pool:
    """`(n,)` sites with their `(n, d)` points, no two of which are closer than the `resolution`.

    The caller keeps that rule, by adding only the points that `novel` accepts.
    """

    def __init__(
        self, sites: Tensor, points: Tensor, resolution: float, neighbors: Neighbors
    ) -> None:
        self.resolution, self.neighbors = resolution, neighbors
        self._lookups = 0.0
        self._indexes: list[_IndexedRows] = []
        #: The resolution that the grid was made for, and the grid.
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
        """The distance from the pool at which a point belongs to another piece of the set."""
        return _FAR * self.resolution

    @property
    def work(self) -> float:
        """The work of all look-ups so far."""
        return _LOOKUP_WORK * self._lookups

    def copy(self) -> Pool:
        """Return a pool with the present points, which later changes to this one do not affect."""
        return Pool(self.sites, self.points, self.resolution, self.neighbors)

    def keep(self, sites: Tensor, points: Tensor) -> None:
        """Replace the contents by these sites and points."""
        self.forget()
        self._contents = _Contents(sites, points)

    def add(self, sites: Tensor, points: Tensor) -> None:
        """Append these sites and points, which must be novel."""
        self._contents = _Contents(torch.cat([self.sites, sites]), torch.cat([self.points, points]))

    def coarsen(self, resolution: float) -> None:
        """Raise the resolution to at least this one, and drop the points that are too close."""
        self.resolution = max(self.resolution, resolution)
        rows = thin(self.points, self.resolution, self.neighbors)
        self.keep(self.sites[rows], self.points[rows])

    def sort_by_place(self) -> None:
        """Give near points near rows, which about halves the time of a kd-tree."""
        order = nearby_order(self.points)
        self.keep(self.sites[order], self.points[order])

    def forget(self) -> None:
        """Drop the grid and the indexes, which speed up look-ups.

        No checkpoint holds them, and their history can sway an answer. So the search drops them
        wherever a resumed run has to go on exactly as an unbroken one would.
        """
        self._indexes, self._grid = [], (0.0, None)

    def loneliest_first(self, random: Random) -> Tensor:
        """Return the sites, roughly by falling distance from their neighbours.

        The points at the edge of a hole come early, since they lack neighbours on one side. The
        pool is sorted by place on the way.
        """
        k = _LONELINESS_NEIGHBOURS
        if len(self) <= k:
            return self.sites
        self.sort_by_place()
        index = self._current_indexes()[0].lookup
        parts = self.points.split(BATCH_POINTS // k)
        loneliness = torch.cat([index.query(part, k)[0].log_().mean(1) for part in parts])
        loneliness = loneliness.clamp(max=math.log(_LONELIEST * self.resolution))
        loneliness += _LONELINESS_NOISE * random.signed_uniform(len(self))
        return self.sites[loneliness.argsort(descending=True, stable=True)]

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `(m,)` distances of `(m, d)` points from the pool, and the nearest rows.

        The distances from an empty pool are infinite.
        """
        distances = points.new_full((len(points),), math.inf)
        rows = torch.zeros_like(distances, dtype=torch.long)
        if not len(points):
            return distances, rows
        self._lookups += _UNBOUNDED_LOOKUP * len(points)
        for start, _, index in self._current_indexes():
            found, where = (column[:, 0] for column in index.query(points))
            rows = torch.where(found < distances, where + start, rows)
            distances = found.minimum(distances)
        return distances, rows

    def neighbours(self, points: Tensor, k: int) -> Tensor:
        """For `(m, d)` points of the pool, return the `(m, k)` rows of other points close by.

        The pool must have more than k points. The latest points of a large pool are not searched.
        """
        self._lookups += (_UNBOUNDED_LOOKUP + k - 1) * len(points)
        rows = self._current_indexes()[0].lookup.query(points, k + 1)[1]
        return rows[:, 1:]

    def vacant(self, points: Tensor, radius: float | None = None) -> Tensor:
        """Return the indices of the `(m, d)` points that are at least `radius` from the pool.

        Here and in the next two methods, the radius is by default the resolution.
        """
        radius = radius or self.resolution
        self._lookups += _BOUNDED_LOOKUP * len(points)
        if radius <= self.far and (grid := self._current_grid()) is not None:
            return grid.vacant(points, radius)
        rows = torch.arange(len(points), device=points.device)
        for _, _, index in self._current_indexes():
            if len(rows):
                distances = index.query(points, 1, radius)[0][:, 0]
                beyond = distances.isinf().nonzero()[:, 0]
                rows, points = rows[beyond], points[beyond]
        return rows

    def spaced(self, points: Tensor, radius: float | None = None) -> Tensor:
        """Return the indices of a subset of the points that are `radius` from each other."""
        self._lookups += _BOUNDED_LOOKUP * len(points)
        return thin(points, radius or self.resolution, self.neighbors)

    def novel(self, points: Tensor, radius: float | None = None) -> Tensor:
        """Return the indices of points that are `radius` from the pool and from each other."""
        rows = self.vacant(points, radius)
        return rows[self.spaced(points[rows], radius)]

    def _current_grid(self) -> Grid | None:
        """Return a grid that holds all the points, or None if no grid can be used here."""
        made_for, grid = self._grid
        if (
            grid is None
            or made_for != self.resolution
            or len(grid) < min(len(self), _GRID_FITTING_POINTS)
        ):
            grid = self.neighbors.grid(self.points, GAP * self.resolution)
            self._grid = self.resolution, grid
        if grid is not None and len(grid) < len(self):
            grid.admit(self.points[len(grid) :], 0.0)
        return grid

    def _current_indexes(self) -> list[_IndexedRows]:
        """Return indexes that hold all the points between them.

        A large pool has one for most of its points and one for the latest, so that few points are
        indexed again each time it grows.
        """
        indexed = self._indexes[-1].stop if self._indexes else 0
        if indexed < len(self):
            main = self._indexes[0].stop if self._indexes else 0
            keep_main = len(self) > _TWO_INDEX_POINTS and len(self) - main < _MERGED_SHARE * main
            start = main if keep_main else 0
            latest = _IndexedRows(start, len(self), self.neighbors.index(self.points[start:]))
            self._indexes = [self._indexes[0], latest] if keep_main else [latest]
        return self._indexes
