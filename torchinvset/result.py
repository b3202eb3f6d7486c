"""What `invariant_set` and `minimize` return, and its files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .box import Box
from .cells.dimension import box_counts
from .files import export
from .files.archive import Archive, read_archive, write_archive
from .files.atomic import PathLike, writable
from .status import Record, Status
from .version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class Result:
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
    #: `(n, 2·horizon + 1, d)` witnesses, with `keep_orbits=True`.
    orbits: Tensor | None = None
    #: The arguments that reproduce the run.
    settings: dict[str, Any] = field(default_factory=dict)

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
        return "\n".join(f"{name:<8} {text}" for name, text in lines.items())

    def dimension(self, *, plot: bool | Axes = False) -> float:
        """The box-counting dimension, over the scales that the cloud resolves.

        With `plot`, the counts and their fit are drawn on new axes, or on the given ones.
        """
        if not len(self.points):
            raise ValueError(f"a result with no points has no dimension (status: {self.status})")
        fit = box_counts(self.points, self.box, finite=self.status == Status.FINITE)
        if plot is not False:
            from .plots.curves import draw_fit

            draw_fit(None if plot is True else plot, fit.across, fit.counts, fit.dimension)
        return fit.dimension

    def plot(
        self, ax: Axes | None = None, *, axes: Sequence[int] | None = None, **style: Any
    ) -> Axes:
        """Draw the points along one to three `axes`, by default the first ones.

        `style` goes to matplotlib's `scatter`.
        """
        from .plots.sets import draw_points

        return draw_points(ax, self.points.cpu().numpy(), self.box, axes, **style)

    def plot_history(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the energy of each iteration or round."""
        from .plots.curves import draw_history

        return draw_history(ax, [record.energy for record in self.history], **style)

    def save(self, path: PathLike) -> None:
        """Write `.npz`, which `load` reads back whole, or `.csv` or `.mat`, by the extension."""
        path = writable(path, export.SUFFIXES)
        header, arrays = _stored(self)
        if path.suffix.lower() == ".csv":
            export.write_csv(path, self.box.names, arrays["points"])
        elif path.suffix.lower() == ".mat":
            export.write_mat(path, header, arrays)
        else:
            write_archive(path, "result", header, arrays)


def load(path: PathLike) -> Result:
    """Read an `.npz` that `Result.save` wrote. Its tensors are on the CPU."""
    archive = read_archive(path)
    if archive.kind != "result":
        advice = {"sweep": "load_sweep", "checkpoint": "checkpoint="}.get(
            archive.kind, "numpy.load"
        )
        raise ValueError(f"{path} is a {archive.kind}, not a result. Give it to {advice}")
    return _restored(archive, archive.header)


def save_sweep(path: PathLike, values: Sequence[float], results: Sequence[Result]) -> None:
    """Write the results of `follow`, one for each value, into one `.npz`."""
    if len(values) != len(results):
        raise ValueError(f"{len(values)} values do not match {len(results)} results")
    headers, arrays = [], {"values": np.array(values, dtype=float)}
    for number, result in enumerate(results):
        header, own = _stored(result)
        headers.append(header)
        arrays.update({f"{name}_{number}": array for name, array in own.items()})
    write_archive(writable(path, [".npz"]), "sweep", {"results": headers}, arrays)


def load_sweep(path: PathLike) -> tuple[list[float], list[Result]]:
    """The values and results that `save_sweep`, or `torchinvset follow`, wrote."""
    archive = read_archive(path)
    if archive.kind != "sweep":
        raise ValueError(f"{path} is a {archive.kind}, not a sweep. Open a result with load")
    results = [_restored(archive, h, f"_{i}") for i, h in enumerate(archive.header["results"])]
    return archive["values"].tolist(), results


def _stored(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header: dict[str, Any] = {
        "version": __version__,
        "status": result.status.value,
        "message": result.message,
        "spacing": result.spacing,
        "horizon": result.horizon,
        "box": result.box.bounds,
        "periodic": result.box.periodic,
        "settings": result.settings,
        "history": list(map(asdict, result.history)),
    }
    if result.box.names:
        header["names"] = result.box.names
    tensors = {"points": result.points, "error": result.error, "orbits": result.orbits}
    return header, {name: t.cpu().numpy() for name, t in tensors.items() if t is not None}


def _restored(archive: Archive, header: Mapping[str, Any], suffix: str = "") -> Result:
    def optional(name: str) -> Tensor | None:
        return torch.from_numpy(archive[name + suffix]) if name + suffix in archive else None

    try:
        return Result(
            points=torch.from_numpy(archive["points" + suffix]),
            status=Status(header["status"]),
            message=header["message"],
            history=[Record(**record) for record in header["history"]],
            spacing=header["spacing"],
            box=Box(header["box"], header["periodic"], names=header.get("names")),
            error=optional("error"),
            horizon=header["horizon"],
            orbits=optional("orbits"),
            settings=header["settings"],
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{archive.path} is damaged ({error!r}). Compute it again") from None
