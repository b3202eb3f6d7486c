"""The one to three directions that a picture shows, and the depth behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.checks import whole_number
from ..models.box import Box

Shown = Sequence[int] | str | None

_MARGIN = 0.03  # of the range, so that a set which touches the box is not hidden by the frame
_SAMPLE = 5000  # points that decide the principal axes


@dataclass(frozen=True)
class View:
    box: Box
    #: `(k, d)` orthonormal rows, and the `(d,)` point that is drawn at 0.
    directions: np.ndarray
    origin: np.ndarray
    labels: list[str]
    #: `(k, 2)`
    limits: np.ndarray

    @classmethod
    def of(cls, box: Box, axes: Shown, points: np.ndarray, usual: int, room: int = 3) -> View:
        """Unless `axes` lists them, it has the `usual` number."""
        if isinstance(axes, str):
            if axes != "pca":
                raise ValueError(f"axes must be 'pca' or numbers like (0, 2), not {axes!r}")
            if len(points) > 1 and np.ptp(points, axis=0).any():
                return cls._principal(box, points, min(usual, box.dim))
            axes = None
        shown = list(range(min(usual, box.dim))) if axes is None else _checked(axes, box, room)
        names = box.names or ("xyz" if box.dim <= 3 else [f"x{axis}" for axis in range(box.dim)])
        limits = np.array(box.bounds)[shown]
        limits = np.where(np.isin(shown, box.periodic)[:, None], limits, _padded(limits))
        labels = [names[axis] for axis in shown]
        return cls(box, np.eye(box.dim)[shown], np.zeros(box.dim), labels, limits)

    @classmethod
    def _principal(cls, box: Box, points: np.ndarray, count: int) -> View:
        points = _wrapped(points, box)
        directions, shares = _principal_axes(points)
        directions, origin = directions[:count], points.mean(0)
        places = (points - origin) @ directions.T
        limits = np.stack([places.min(0), places.max(0)], 1)
        # A flat set is not blown up to its rounding errors.
        limits += np.maximum(np.ptp(limits[0]) / 10 - np.diff(limits), 0) * [-0.5, 0.5]
        notes = [f" ({share:.0%} of the variance)" * (count < 3) for share in shares[:count]]
        labels = [f"principal axis {k + 1}{note}" for k, note in enumerate(notes)]
        return cls(box, directions, origin, labels, _padded(_padded(limits)))

    @property
    def size(self) -> int:
        return len(self.directions)

    def places(self, points: np.ndarray) -> np.ndarray:
        """The `(..., 2 or 3)` positions of `(..., d)` points."""
        places = (_wrapped(points, self.box) - self.origin) @ self.directions.T
        return np.concatenate([places, 0 * places], -1) if self.size == 1 else places

    def segments(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places along `(m, k, d)` paths, and which `(m, k − 1)` steps cross no seam."""
        paths, axes = _wrapped(paths, self.box), list(self.box.periodic)
        axes = [axis for axis in axes if self.directions[:, axis].any()]
        halves = np.ptp(np.array(self.box.bounds), axis=1)[axes] / 2
        return self.places(paths), (np.abs(np.diff(paths[..., axes], axis=1)) < halves).all(-1)

    def curve(self, paths: np.ndarray) -> np.ndarray:
        """All the paths as one row of places, with NaN where the pen lifts."""
        places, joined = self.segments(paths)
        ends = np.flatnonzero(np.pad(~joined, ((0, 0), (0, 1)), constant_values=True)) + 1
        return np.insert(places.reshape(-1, places.shape[-1]), ends, np.nan, axis=0)

    def hidden(self, points: np.ndarray) -> np.ndarray | None:
        """The `(d,)` direction in which the points differ most, of those that are not shown."""
        points = points[:: len(points) // _SAMPLE + 1]
        rest = points - points @ self.directions.T @ self.directions
        if len(points) < 2 or np.ptp(rest, axis=0).max() <= 1e-6 * np.ptp(points, axis=0).max():
            return None
        return _principal_axes(rest)[0][0]


def _checked(axes: Sequence[int], box: Box, room: int) -> list[int]:
    shown = [whole_number("an axis", axis, 0) for axis in np.atleast_1d(axes).tolist()]
    if not 1 <= len(shown) <= room or max(shown) >= box.dim:
        raise ValueError(f"axes must be 1 to {room} numbers from 0 to {box.dim - 1}, not {axes}")
    return shown


def _principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows, each with its largest entry positive, and their shares of the variance."""
    sample = points[:: len(points) // _SAMPLE + 1]
    variances, columns = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    rows = columns.T[::-1]
    signs = np.sign(np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1))
    return rows * signs, variances[::-1].clip(0) / max(variances.sum(), 1e-300)


def _wrapped(points: np.ndarray, box: Box) -> np.ndarray:
    points = points.astype(float, copy=bool(box.periodic))
    for axis in box.periodic:
        (low, high), column = box.bounds[axis], points[..., axis]
        outside = (column < low) | (column > high)
        column[outside] = low + (column[outside] - low) % (high - low)
    return points


def _padded(limits: np.ndarray) -> np.ndarray:
    return limits + np.diff(limits) * [-_MARGIN, _MARGIN]


def one_to_a_cell(places: np.ndarray, limits: np.ndarray, across: int) -> np.ndarray:
    """The ascending rows of one point in each occupied cell of a grid: a page shows no more."""
    cells = (places[:, : len(limits)] - limits[:, 0]) / np.ptp(limits, axis=1) * across
    keys = np.floor(cells).clip(-1, across).astype(np.int64) @ (across + 2) ** np.arange(
        len(limits)
    )
    return np.sort(np.unique(keys, return_index=True)[1])


def as_grid(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The xs, the ys and a table of the values, if `(n, 2)` places form a full grid."""
    (xs, columns), (ys, rows) = (np.unique(each, return_inverse=True) for each in places.T)
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) != len(places):
        return None
    table = np.zeros((len(ys), len(xs)), values.dtype)
    table[rows, columns] = values
    return xs, ys, table
