"""`Result`, the cloud that `invariant_set`, `follow`, `manifold` and `minimize` return.

This module also loads saved results of every kind, and saves and loads sweeps. A sweep is a series
of results, one for each value of a parameter.
"""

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
from ..files.archive import Archive, read_archive, reporting_damage, write_archive
from ..files.atomic import PathLike, writable
from ..models.box import Box
from ..plots.layers import Dots, Layer
from .answer import KINDS, Answer, Stored, array, stored_box
from .dimension import box_counts
from .summary import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The tensors that a `Result` may lack. Its file has only those that are there.
_OPTIONAL = ("error", "orbits", "trails")


@dataclass(eq=False, repr=False)
class Result(Answer, kind="result"):
    """A cloud of points, in the user's units, with what is known of its quality.

    `invariant_set`, `follow`, `manifold` and `minimize` return this class. Read `status` first.
    `spacing` and `error` are estimates, and not proofs. `numpy.asarray(result)` gives the points.

    Attributes
    ----------
    points : Tensor
        The `(n, d)` points.
    status : Status
        Why the run stopped. It compares equal to its string, such as `"converged"`.
    message : str
        The same in words, with what to do about it.
    history : list of Record
        A record of each round or iteration, with its `energy`, `n`, `seconds` and `stage`.
    spacing : float
        An estimate of the largest distance from the set to the cloud. From `minimize` it is only
        the widest gap that the cloud's own images reveal.
    box : Box
        The box in which the set was sought.
    error : Tensor or None
        `(n,)` estimates of each point's distance to the set. `minimize` gives None.
    horizon : int or None
        The number of steps, each way, for which each point's orbit is known to stay in the box.
        `minimize` gives None.
    orbits : Tensor or None
        With `keep_orbits=True`, the `(n, 2·horizon + 1, d)` witnesses: a true orbit through each
        point, such that `orbits[i, horizon]` is `points[i]`. The witnesses of a manifold go only
        one way in time.
    settings : dict
        A record of the run's options. It names the system, but does not store it.
    trails : Tensor or None
        For a flow, `(m, k, d)` short parts of the trajectories of some points, which plots show.

    Examples
    --------
    >>> import torchinvset as tis
    >>> result = tis.invariant_set(tis.systems.Connecting1D(), n=50, progress=False)
    >>> print(result.status, tuple(result.points.shape))
    converged (50, 1)
    >>> result.spacing < 0.1
    True
    """

    points: Tensor
    status: Status
    message: str
    history: list[Record]
    spacing: float
    box: Box
    error: Tensor | None = None
    horizon: int | None = None
    orbits: Tensor | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    trails: Tensor | None = None

    @property
    def seconds(self) -> float:
        """The time that the run took, in seconds, or 0 if it has no history."""
        return self.history[-1].seconds if self.history else 0.0

    @property
    def energy(self) -> float:
        """The invariance energy in the last record of `history`, or NaN if there is none."""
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
        """Estimate the box-counting dimension of the set, over the scales that the cloud resolves.

        Parameters
        ----------
        plot : bool or matplotlib.axes.Axes, default False
            If True, the counts and the fitted line are drawn in a new figure. If axes are given,
            they are drawn there.

        Returns
        -------
        float
            The dimension. It is 0 if the status is `finite`.

        Raises
        ------
        ValueError
            If the cloud has no points, or too few to resolve a range of scales.
        """
        if not len(self.points):
            raise ValueError(f"a result with no points has no dimension (status: {self.status})")
        fit = box_counts(self.points, self.box, finite=self.status == Status.FINITE)
        if plot is not False:
            from ..plots.curves import draw_fit

            draw_fit(None if plot is True else plot, fit.across, fit.counts, fit.dimension)
        return fit.dimension

    def plot_history(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the energy of each iteration or round, on a logarithmic scale.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **style
            Options for matplotlib's `plot`, such as `color` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from ..plots.curves import draw_history

        return draw_history(ax, [record.energy for record in self.history], **style)

    def _layers(self) -> list[Layer]:
        trails = None if self.trails is None else array(self.trails)
        # A manifold is labelled, so that a legend tells the stable one from the unstable one.
        method = str(self.settings.get("method", ""))
        label = method if method.endswith("manifold") else ""
        return [Dots(array(self.points), trails=trails, label=label)]

    def _stored(self) -> Stored:
        header = self._header() | {"spacing": self.spacing, "horizon": self.horizon}
        header["history"] = list(map(asdict, self.history))
        tensors = {name: getattr(self, name) for name in ("points", *_OPTIONAL)}
        return header, {name: array(each) for name, each in tensors.items() if each is not None}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Result:
        return _stored_result(archive, archive.header)


def without_points(
    points: Tensor, status: Status, message: str, box: Box, settings: dict[str, Any], orbits: bool
) -> Result:
    """The result of a run that found nothing.

    `points` is `(0, d)`, and gives the dtype and the device. `orbits` says whether the user asked
    for witnesses, in which case the result has an empty tensor of them.
    """
    return Result(
        points,
        status,
        message,
        history=[],
        spacing=math.inf,
        box=box,
        error=points[:, 0],
        horizon=0,
        orbits=points[:, None] if orbits else None,
        settings=settings,
    )


def load(path: PathLike) -> Any:
    """Read a result of any kind from the `.npz` file that its `save` method wrote.

    Parameters
    ----------
    path : str or path
        The file. It is read without pickle, so it cannot run code.

    Returns
    -------
    Result or another result class
        An object of the class that was saved, such as `Result`, `Covering` or `Basins`. Its tensors
        are on the CPU.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by torchinvset, has a newer format, or holds a sweep
        or a checkpoint.

    Examples
    --------
    >>> import torchinvset as tis
    >>> result = tis.invariant_set(tis.systems.Connecting1D(), n=50, progress=False)
    >>> result.save("interval.npz")
    >>> tis.load("interval.npz").points.equal(result.points)
    True
    """
    archive = read_archive(path)
    if archive.kind not in KINDS:
        advice = {"sweep": "Give it to load_sweep", "checkpoint": "Give it to checkpoint="}
        remedy = advice.get(archive.kind, "Upgrade torchinvset, or open it with numpy.load")
        raise ValueError(f"{path} is a {archive.kind}, not a result. {remedy}")
    with reporting_damage(archive):
        return KINDS[archive.kind]._restored(archive)


def save_sweep(path: PathLike, values: Sequence[float], results: Sequence[Result]) -> None:
    """Write the results of `follow`, with their parameter values, into one file.

    Parameters
    ----------
    path : str or path
        A name that ends in `.npz`. `load_sweep` reads the file back.
    values : sequence of float
        The values of the parameter.
    results : sequence of Result
        One result for each value. `follow` returns an iterator, so make a list of that first.

    Raises
    ------
    ValueError
        If the numbers of values and results differ, or the name does not end in `.npz`.

    Examples
    --------
    >>> import torchinvset as tis
    >>> values = [0.7, 0.8]
    >>> results = list(tis.follow(tis.systems.Connecting1D, values, n=20, progress=False))
    >>> tis.save_sweep("sweep.npz", values, results)
    """
    write_sweep(path, values, results, finished=True)


def write_sweep(
    path: PathLike, values: Sequence[float], results: Sequence[Result], finished: bool
) -> None:
    """Write a sweep as `save_sweep` does. Unless it is `finished`, loading it gives a warning."""
    if len(values) != len(results):
        raise ValueError(f"{len(values)} values do not match {len(results)} results")
    headers = []
    arrays = {"values": np.array(values, dtype=float)}
    for number, result in enumerate(results):
        header, own = result._stored()
        headers.append(header)
        arrays.update({f"{name}_{number}": each for name, each in own.items()})
    header = {"results": headers, "finished": finished}
    write_archive(writable(path, [".npz"]), "sweep", header, arrays)


def load_sweep(path: PathLike) -> tuple[list[float], list[Result]]:
    """Read the sweep that `save_sweep`, or the command `torchinvset follow`, wrote.

    A sweep that was stopped before its end loads with a warning, since values may be missing.

    Parameters
    ----------
    path : str or path
        The `.npz` file.

    Returns
    -------
    values : list of float
        The values of the parameter.
    results : list of Result
        The result for each value, with its tensors on the CPU.

    Raises
    ------
    ValueError
        If the file is damaged, or does not hold a sweep.

    Examples
    --------
    >>> import torchinvset as tis
    >>> result = tis.invariant_set(tis.systems.Connecting1D(a=0.8), n=20, progress=False)
    >>> tis.save_sweep("sweep.npz", [0.8], [result])
    >>> values, results = tis.load_sweep("sweep.npz")
    >>> values, len(results[0].points)
    ([0.8], 20)
    """
    archive = read_archive(path)
    if archive.kind != "sweep":
        raise ValueError(f"{path} is a {archive.kind}, not a sweep. Open a result with load")
    with reporting_damage(archive):
        results = [
            _stored_result(archive, header, f"_{number}")
            for number, header in enumerate(archive.header["results"])
        ]
    if not archive.header.get("finished", True):
        text = f"{path} is from a sweep that did not finish, so some values may be missing"
        warnings.warn(text, stacklevel=2)
    return archive["values"].tolist(), results


def _stored_result(archive: Archive, header: Mapping[str, Any], suffix: str = "") -> Result:
    """The `Result` with this header. In a sweep, the names of its arrays end in `suffix`."""
    fields = {name: header[name] for name in ("message", "spacing", "horizon", "settings")}
    present = [name for name in _OPTIONAL if name + suffix in archive]
    for name in ("points", *present):
        fields[name] = torch.from_numpy(archive[name + suffix])
    return Result(
        status=Status(header["status"]),
        history=[Record(**record) for record in header["history"]],
        box=stored_box(header),
        **fields,
    )
