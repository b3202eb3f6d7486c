"""The projection of d coordinates onto the one to three directions that a picture shows.

The directions are coordinate axes, or the principal axes of a cloud. A projected point is called a
place. This module also thins out places, and recognizes those that form a grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.checks import whole_number
from ..models.box import Box

#: The user's choice of directions: numbers of coordinates, "pca", or None for the first ones.
Shown = Sequence[int] | str | None

#: The margin on each side, as a share of the range. It keeps a set that touches the box from being
#: hidden by the picture's border.
_MARGIN = 0.03
#: Principal axes are fitted to at most this many points, which bounds their cost.
_SAMPLE = 5000
#: No principal axis has a range more than this many times shorter than the first. Otherwise a flat
#: set would be magnified until its rounding errors fill the picture.
_MOST_FLATTENING = 10
#: A cloud has no depth to show if its hidden extent is below this share of its whole extent.
_LEAST_DEPTH = 1e-6
#: This stands in for a total variance of zero, to avoid a division by zero.
_LEAST_VARIANCE = 1e-300


@dataclass(frozen=True)
class View:
    """An orthogonal projection onto k directions, with a label and limits for each."""

    box: Box
    #: `(k, d)` orthonormal rows, and the `(d,)` point that is drawn at 0.
    directions: np.ndarray
    origin: np.ndarray
    labels: list[str]
    #: The `(k, 2)` lowest and highest value that is shown along each direction.
    limits: np.ndarray

    @classmethod
    def of(
        cls, box: Box, axes: Shown, points: np.ndarray, default_size: int, largest_size: int = 3
    ) -> View:
        """The view that the user's `axes` ask for.

        It has `default_size` directions, unless `axes` lists up to `largest_size` coordinates.
        Principal axes are fitted to the `(n, d)` points. If those have no spread, the first
        coordinates are shown instead.
        """
        size = min(default_size, box.dim)
        if isinstance(axes, str):
            if axes != "pca":
                raise ValueError(f"axes must be 'pca' or numbers like (0, 2), not {axes!r}")
            if len(points) > 1 and np.ptp(points, axis=0).any():
                return cls._principal(box, points, size)
            axes = None
        shown = list(range(size)) if axes is None else _checked(axes, box, largest_size)
        names = box.names or ("xyz" if box.dim <= 3 else [f"x{axis}" for axis in range(box.dim)])
        bounds = np.array(box.bounds)[shown]
        is_periodic = np.isin(shown, box.periodic)[:, None]
        limits = np.where(is_periodic, bounds, _padded(bounds))
        labels = [names[axis] for axis in shown]
        return cls(box, np.eye(box.dim)[shown], np.zeros(box.dim), labels, limits)

    @classmethod
    def _principal(cls, box: Box, points: np.ndarray, count: int) -> View:
        """The view along the first `count` principal axes of `(n, d)` points."""
        points = _wrapped(points, box)
        directions, shares = _principal_axes(points)
        directions, origin = directions[:count], points.mean(0)
        places = (points - origin) @ directions.T
        limits = np.stack([places.min(0), places.max(0)], 1)
        least_range = np.ptp(limits[0]) / _MOST_FLATTENING
        limits += np.maximum(least_range - np.diff(limits), 0) * [-0.5, 0.5]
        labels = []
        for number, share in enumerate(shares[:count], 1):
            note = f" ({share:.0%} of the variance)" if count < 3 else ""
            labels.append(f"principal axis {number}{note}")
        return cls(box, directions, origin, labels, _padded(_padded(limits)))

    @property
    def size(self) -> int:
        """The number of directions that are shown."""
        return len(self.directions)

    def places(self, points: np.ndarray) -> np.ndarray:
        """Project `(..., d)` points to `(..., 2 or 3)` places. A view of size 1 adds a zero."""
        places = (_wrapped(points, self.box) - self.origin) @ self.directions.T
        return np.concatenate([places, 0 * places], -1) if self.size == 1 else places

    def segments(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places along `(m, k, d)` paths, and an `(m, k − 1)` mask of the segments to draw.

        A segment that wraps around a visible periodic axis is left out, since it would be drawn
        across the whole picture.
        """
        paths = _wrapped(paths, self.box)
        periodic = [axis for axis in self.box.periodic if self.directions[:, axis].any()]
        half_periods = np.ptp(np.array(self.box.bounds), axis=1)[periodic] / 2
        moves = np.abs(np.diff(paths[..., periodic], axis=1))
        return self.places(paths), (moves < half_periods).all(-1)

    def curve(self, paths: np.ndarray) -> np.ndarray:
        """The places of `(m, k, d)` paths in one sequence, with a row of NaN at each break.

        Both plotting libraries interrupt a line at NaN, so one call draws all the paths.
        """
        places, joined = self.segments(paths)
        breaks_after = np.pad(~joined, ((0, 0), (0, 1)), constant_values=True)
        ends = np.flatnonzero(breaks_after) + 1
        return np.insert(places.reshape(-1, places.shape[-1]), ends, np.nan, axis=0)

    def hidden(self, points: np.ndarray) -> np.ndarray | None:
        """The `(d,)` direction, normal to the view, in which `(n, d)` points differ most.

        Returns None if the view hides nothing of the points.
        """
        points = _sampled(points)
        if len(points) < 2:
            return None
        unseen = points - points @ self.directions.T @ self.directions
        if np.ptp(unseen, axis=0).max() <= _LEAST_DEPTH * np.ptp(points, axis=0).max():
            return None
        directions, _ = _principal_axes(unseen)
        return directions[0]


def _checked(axes: Sequence[int], box: Box, most: int) -> list[int]:
    """The user's `axes` as a list, after checking that they are 1 to `most` axes of the box."""
    shown = [whole_number("an axis", axis, 0) for axis in np.atleast_1d(axes).tolist()]
    if not 1 <= len(shown) <= most or max(shown) >= box.dim:
        raise ValueError(f"axes must be 1 to {most} numbers from 0 to {box.dim - 1}, not {axes}")
    return shown


def _sampled(points: np.ndarray) -> np.ndarray:
    return points[:: len(points) // _SAMPLE + 1]


def _principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes as `(d, d)` rows, and their descending `(d,)` shares of the variance.

    An eigenvector's sign is arbitrary, so each row is turned to make its largest entry positive.
    """
    variances, columns = np.linalg.eigh(np.atleast_2d(np.cov(_sampled(points).T)))
    rows = columns.T[::-1]
    signs = np.sign(np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1))
    return rows * signs, variances[::-1].clip(0) / max(variances.sum(), _LEAST_VARIANCE)


def _wrapped(points: np.ndarray, box: Box) -> np.ndarray:
    """The `(..., d)` points as floats, with their periodic coordinates brought into the box."""
    points = points.astype(float, copy=bool(box.periodic))
    for axis in box.periodic:
        low, high = box.bounds[axis]
        column = points[..., axis]
        outside = (column < low) | (column > high)
        column[outside] = low + (column[outside] - low) % (high - low)
    return points


def _padded(limits: np.ndarray) -> np.ndarray:
    return limits + np.diff(limits) * [-_MARGIN, _MARGIN]


def one_to_a_cell(places: np.ndarray, limits: np.ndarray, across: int) -> np.ndarray:
    """Ascending indices of one place in each occupied cell of a grid, `across` cells to a side.

    On a fine grid the places of one cell hide each other, so one of them is enough to draw.
    """
    size = len(limits)
    scaled = (places[:, :size] - limits[:, 0]) / np.ptp(limits, axis=1) * across
    # Places beyond the limits fall into one more cell at each end.
    cells = np.floor(scaled).clip(-1, across).astype(np.int64)
    keys = cells @ (across + 2) ** np.arange(size)
    return np.sort(np.unique(keys, return_index=True)[1])


def as_grid(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Arrange `(n,)` values as an image, or return None unless their `(n, 2)` places fill a grid.

    Returns the grid's x values, its y values, and a table with a row for each y.
    """
    xs, columns = np.unique(places[:, 0], return_inverse=True)
    ys, rows = np.unique(places[:, 1], return_inverse=True)
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) != len(places):
        return None
    table = np.zeros((len(ys), len(xs)), values.dtype)
    table[rows, columns] = values
    return xs, ys, table
