"""The cloud that `invariant_set`, `manifold` and `minimize` return, and the way back from files."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..base.status import Record, Status
from ..files.archive import Archive, read_archive, read_whole, write_archive
from ..files.atomic import PathLike, writable
from ..models.box import Box
from ..plots.layers import Dots, Layer
from .answer import KINDS, Answer, Stored, array, stored_box
from .dimension import box_counts
from .summary import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPTIONAL = ("error", "orbits", "trails")


@dataclass(eq=False, repr=False)
class Result(Answer, kind="result"):
    """A cloud, in the user's units, with what is known of its quality."""

    #: `(n, d)`
    points: Tensor
    status: Status
    #: Why the run stopped, and what to do about it.
    message: str
    history: list[Record]
    #: An estimate of the largest distance from the set to the cloud.
    spacing: float
    box: Box
    #: `(n,)` estimates of each point's distance to the set. None from `minimize`.
    error: Tensor | None = None
    #: The steps for which each point's orbit is known to stay in the box, each way.
    horizon: int | None = None
    #: `(n, 2·horizon + 1, d)` witnesses, with `keep_orbits=True`. A manifold's go only one way.
    orbits: Tensor | None = None
    #: The arguments that reproduce the run.
    settings: dict[str, Any] = field(default_factory=dict)
    #: `(m, k, d)` short pieces of the trajectories of some of a flow's points, for plots.
    trails: Tensor | None = None

    @property
    def seconds(self) -> float:
        return self.history[-1].seconds if self.history else 0.0

    @property
    def energy(self) -> float:
        return self.history[-1].energy if self.history else float("nan")

    def __repr__(self) -> str:
        n, dim = self.points.shape
        lines = {"status": f"{self.status}: {self.message}", "points": f"n = {n:,}, d = {dim}"}
        if n:
            lines["spacing"] = f"{self.spacing:.2g}"
            if self.error is None:
                lines["energy"] = f"{self.energy:.2g}"
            else:
                median, largest = float(self.error.median()), float(self.error.max())
                lines["error"] = f"{median:.1e} median, {largest:.1e} largest"
                lines["horizon"] = str(self.horizon)
        lines["time"] = f"{self.seconds:.2f} s"
        return table(lines)

    def dimension(self, *, plot: bool | Axes = False) -> float:
        """The box-counting dimension, over the scales that the cloud resolves.

        With `plot`, the counts and their fit are drawn on new axes, or on the given ones.
        """
        if not len(self.points):
            raise ValueError(f"a result with no points has no dimension (status: {self.status})")
        fit = box_counts(self.points, self.box, finite=self.status == Status.FINITE)
        if plot is not False:
            from ..plots.curves import draw_fit

            draw_fit(None if plot is True else plot, fit.across, fit.counts, fit.dimension)
        return fit.dimension

    def plot_history(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the energy of each iteration or round."""
        from ..plots.curves import draw_history

        return draw_history(ax, [record.energy for record in self.history], **style)

    def _layers(self) -> list[Layer]:
        points, method = array(self.points), str(self.settings.get("method", ""))
        trails = None if self.trails is None else array(self.trails)
        return [Dots(points, trails=trails, label=method * method.endswith("manifold"))]

    def _stored(self) -> Stored:
        header = self._header() | {"spacing": self.spacing, "horizon": self.horizon}
        header["history"] = list(map(asdict, self.history))
        tensors = {name: getattr(self, name) for name in ("points", *_OPTIONAL)}
        return header, {name: array(each) for name, each in tensors.items() if each is not None}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Result:
        return _member(archive, archive.header)


def without_points(
    points: Tensor, status: Status, message: str, box: Box, settings: dict[str, Any], orbits: bool
) -> Result:
    """The result of a run that found nothing. `points` is `(0, d)`, in its dtype and device."""
    kept = points[:, None] if orbits else None
    return Result(points, status, message, [], math.inf, box, points[:, 0], 0, kept, settings)


def load(path: PathLike) -> Any:
    """The result, of any kind, that `save` wrote to an `.npz`. Its tensors are on the CPU."""
    archive = read_archive(path)
    if archive.kind not in KINDS:
        advice = {"sweep": "Give it to load_sweep", "checkpoint": "Give it to checkpoint="}
        remedy = advice.get(archive.kind, "Upgrade torchinvset, or open it with numpy.load")
        raise ValueError(f"{path} is a {archive.kind}, not a result. {remedy}")
    with read_whole(archive):
        return KINDS[archive.kind]._restored(archive)


def save_sweep(path: PathLike, values: Sequence[float], results: Sequence[Result]) -> None:
    """Write the results of `follow`, one for each value, into one `.npz`."""
    write_sweep(path, values, results, finished=True)


def write_sweep(
    path: PathLike, values: Sequence[float], results: Sequence[Result], finished: bool
) -> None:
    """`save_sweep`, for a sweep that may have been meant to have more values."""
    if len(values) != len(results):
        raise ValueError(f"{len(values)} values do not match {len(results)} results")
    headers, arrays = [], {"values": np.array(values, dtype=float)}
    for number, result in enumerate(results):
        header, own = result._stored()
        headers.append(header)
        arrays.update({f"{name}_{number}": each for name, each in own.items()})
    header = {"results": headers, "finished": finished}
    write_archive(writable(path, [".npz"]), "sweep", header, arrays)


def load_sweep(path: PathLike) -> tuple[list[float], list[Result]]:
    """The values and results that `save_sweep`, or `torchinvset follow`, wrote."""
    archive = read_archive(path)
    if archive.kind != "sweep":
        raise ValueError(f"{path} is a {archive.kind}, not a sweep. Open a result with load")
    with read_whole(archive):
        results = [_member(archive, h, f"_{i}") for i, h in enumerate(archive.header["results"])]
    if not archive.header.get("finished", True):
        text = f"{path} is from a sweep that did not finish, so some values may be missing"
        warnings.warn(text, stacklevel=2)
    return archive["values"].tolist(), results


def _member(archive: Archive, header: Mapping[str, Any], suffix: str = "") -> Result:
    fields = {name: header[name] for name in ("message", "spacing", "horizon", "settings")}
    for name in "points", *(name for name in _OPTIONAL if name + suffix in archive):
        fields[name] = torch.from_numpy(archive[name + suffix])
    return Result(
        status=Status(header["status"]),
        history=[Record(**record) for record in header["history"]],
        box=stored_box(header),
        **fields,
    )
