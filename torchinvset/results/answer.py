"""`Answer`, the base class through which every result becomes an array, a picture and a file.

The public methods are written once, here. A subclass adapts them by overriding the hooks `_layers`,
`_extent`, `_columns`, `_stored` and `_restored`.
"""

from __future__ import annotations

from dataclasses import fields, replace
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..base.status import Status
from ..files import export
from ..files.archive import Archive, write_archive
from ..files.atomic import PathLike, writable
from ..models.box import Box
from ..plots.layers import GREY, OVER, STRONG, Dots, Groups, Layer
from ..plots.view import Shown
from ..version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The contents of a result's file: the header, which is written as JSON, and the arrays by name.
Stored = tuple[dict[str, Any], dict[str, np.ndarray]]

#: The status and the message of a job that was stopped during its work, or before it.
INTERRUPTED = Status.INTERRUPTED, "stopped by Ctrl-C or max_seconds, with what was found so far"
NOT_STARTED = Status.INTERRUPTED, "stopped by Ctrl-C or max_seconds before any work was done"

#: The result classes, by the `kind` that their files state. Each registers itself when defined.
KINDS: dict[str, type[Answer]] = {}

#: Smaller errors are coloured as this one, since a logarithmic scale cannot show zero.
_LEAST_ERROR_SHOWN = 1e-17


class Answer:
    """What every result can do: be drawn, be saved, and give its points to `numpy.asarray`.

    Every result has `points`, `status`, `message`, `box` and `settings`. A subclass names its kind
    of file, as in `class Result(Answer, kind="result")`. By default it is taken to be a dataclass,
    whose tensors become the arrays of its file and whose other fields go into the header.
    """

    _kind: ClassVar[str]

    # `points`, `box` and the like are fields in some subclasses and properties in others, so they
    # cannot be declared here.
    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            cls._kind = kind
            KINDS[kind] = cls

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        points = np.asarray(array(self.points), dtype)
        return points.copy() if copy else points

    def plot(
        self,
        ax: Axes | None = None,
        *,
        axes: Shown = None,
        color: Any = None,
        overlay: Any = (),
        **style: Any,
    ) -> Axes:
        """Draw the result with matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        axes : sequence of int or "pca", optional
            One to three coordinates to show, numbered from 0, or `"pca"` for the principal axes of
            the points. By default the first coordinates are shown.
        color : str, array or MorseGraph, optional
            `"depth"` shades the points along a direction that the picture hides, which is the
            default for a cloud that has such a direction. `"error"` shades them by their error. A
            Morse graph colours them by the Morse set that they lie in. An `(n,)` array gives a
            number for each point. Anything else is taken as a colour of matplotlib's.
        overlay : result, array or list of these, default ()
            Other results, or `(m, d)` arrays of points, to draw in the same picture.
        **style
            Options for matplotlib, such as `s` or `alpha`. They do not apply to the overlays.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        ValueError
            If `axes`, `color` or an overlay does not fit the result.
        """
        from ..plots.still import draw

        if color is not None and not _is_colouring(color, len(self.points)):
            color, style = None, style | {"color": color}
        return draw(ax, self._scene(color, overlay), self.box, axes, self._extent(), **style)

    def plot_interactive(
        self,
        path: PathLike | None = None,
        *,
        axes: Shown = None,
        color: Any = None,
        overlay: Any = (),
        title: str = "",
    ) -> Any:
        """Draw the result with plotly, in a view that can be turned and zoomed.

        Parameters
        ----------
        path : str or path, optional
            An `.html` or `.htm` file to write the figure to. The page needs no network.
        axes : sequence of int or "pca", optional
            One to three coordinates to show, numbered from 0, or `"pca"` for the principal axes of
            the points. By default the first three coordinates are shown.
        color : str, array or MorseGraph, optional
            As for `plot`, except that a single colour must be a string that plotly knows.
        overlay : result, array or list of these, default ()
            Other results, or `(m, d)` arrays of points, to draw in the same picture.
        title : str, default ""
            The title of the figure.

        Returns
        -------
        plotly.graph_objects.Figure
            The figure.

        Raises
        ------
        ImportError
            If plotly is missing. It comes with the extra named `interactive`.
        """
        from ..plots.interactive import figure, save_page

        page = None if path is None else writable(path, [".html", ".htm"])
        drawn = figure(self._scene(color, overlay), self.box, axes, self._extent(), title)
        if page:
            save_page(drawn, page)
        return drawn

    def save(self, path: PathLike) -> None:
        """Write the result to a file, in the format that the extension names.

        An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
            A name that ends in `.npz`, `.csv` or `.mat`. `load` reads the whole result back from an
            `.npz` file. The other two formats are for other programs.

        Raises
        ------
        ValueError
            If the extension is none of these.
        OSError
            If the file cannot be written.
        """
        path = writable(path, export.SUFFIXES)
        if path.suffix.lower() == ".csv":
            self._write_csv(path)
        elif path.suffix.lower() == ".mat":
            export.write_mat(path, *self._stored())
        else:
            write_archive(path, self._kind, *self._stored())

    def _layers(self) -> list[Layer]:
        """The layers that show this result when no colouring is asked for."""
        return [Dots(array(self.points))]

    def _extent(self) -> np.ndarray:
        """The `(m, d)` points to which the principal axes of a picture are fitted."""
        return array(self.points)

    def _columns(self) -> dict[str, np.ndarray]:
        """The `(n,)` columns, by name, that a CSV file has beside the coordinates."""
        return {}

    def _write_csv(self, path: Path) -> None:
        export.write_csv(path, self.box.names, array(self.points), self._columns())

    def _header(self) -> dict[str, Any]:
        """The entries that the header of every kind of result has."""
        header = {"version": __version__, "status": self.status.value, "message": self.message}
        header |= {"box": self.box.bounds, "periodic": self.box.periodic}
        if self.box.names:
            header["names"] = self.box.names
        settings = getattr(self, "settings", {})
        header["settings"] = settings
        if "command" in settings:
            header["command"] = settings["command"]
        return header

    def _stored(self) -> Stored:
        """The header and the arrays of this result's file."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        plain = {name: value for name, value in vars(self).items() if name not in tensors}
        return plain | self._header(), {name: array(value) for name, value in tensors.items()}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Any:
        """Rebuild a result from its file, as the inverse of `_stored`.

        A subclass passes in `known` the fields that it has decoded itself. Every other field is
        taken from the header or from the array of the same name.
        """
        header = archive.header
        known |= {"box": stored_box(header), "status": Status(header["status"])}
        for name in {field.name for field in fields(cls)} - known.keys():  # type: ignore[arg-type]
            known[name] = header[name] if name in header else torch.from_numpy(archive[name])
        return cls(**known)

    def _scene(self, color: Any, overlay: Any) -> list[Layer]:
        """All the layers of a picture: first this result's own, and then those of the overlays."""
        layers = self._layers() if color is None else self._coloured(color)
        colours = cycle(OVER)
        for other in listed(overlay):
            if isinstance(other, Dots | Groups):
                layers.append(other)
                continue
            if np.shape(other)[-1:] != (self.box.dim,):
                raise ValueError(
                    f"an overlay must be a result or points with {self.box.dim} axes, not a "
                    f"{type(other).__name__} of shape {np.shape(other)}"
                )
            rows = array(other).reshape(-1, self.box.dim)
            for layer in other._layers() if isinstance(other, Answer) else [Dots(rows)]:
                if isinstance(layer, Dots) and not layer.colour:
                    layer = replace(layer, colour=next(colours))
                layers.append(layer)
        return layers

    def _coloured(self, color: Any) -> list[Layer]:
        """The result's points as a single layer, coloured as the `color` of `plot` asks."""
        points = array(self.points)
        usual = self._layers()
        dots = usual[0] if usual and isinstance(usual[0], Dots) else Dots(points)
        if _is_morse_graph(color):
            return [color._groups(points)]
        if not isinstance(color, str):
            return [_coloured_by_values(dots, points, array(color))]
        if color == "error":
            if getattr(self, "error", None) is None:
                raise ValueError("only invariant_set and manifold give an error to colour by")
            # A point that was not checked gets the colour of an error as large as the box.
            longest_side = float((self.box.high - self.box.low).max())
            errors = array(self.error).clip(_LEAST_ERROR_SHOWN, longest_side)
            return [replace(dots, values=errors, label="error", logarithmic=True)]
        return [replace(dots, colour=None if color == "depth" else color)]


def array(values: Any) -> np.ndarray:
    """A tensor on any device, or anything else that NumPy accepts, as a NumPy array."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def listed(overlay: Any) -> list[Any]:
    """The `overlay` argument of `plot` as a list, also if it is a single result or array."""
    return list(overlay) if isinstance(overlay, list | tuple) else [overlay]


def complex_columns(name: str, values: Tensor) -> dict[str, np.ndarray]:
    """Split `(m, k)` complex values into `(m,)` columns `name0_real`, `name0_imag`, and so on."""
    return {
        f"{name}{number}_{part}": getattr(column, part)
        for number, column in enumerate(array(values).T)
        for part in ("real", "imag")
    }


def stored_box(header: Any) -> Box:
    """The box that a file's header describes."""
    return Box(header["box"], header["periodic"], names=header.get("names"))


def stored_settings(header: Any) -> dict[str, Any]:
    """The settings in a file's header. A file of format 1 may have only the command line."""
    return header.get("settings", {"command": header["command"]} if "command" in header else {})


def _is_morse_graph(color: Any) -> bool:
    """A Morse graph is known by its method, since its class is defined on top of this module."""
    return hasattr(color, "_groups")


def _is_colouring(color: Any, count: int) -> bool:
    """Whether `color` is a rule for colouring `count` points, and not a colour for matplotlib."""
    if isinstance(color, str):
        return color in ("depth", "error")
    if isinstance(color, tuple):
        return False
    if _is_morse_graph(color):
        return True
    values = array(color)
    # Three or four numbers are an RGB or RGBA colour, unless there are just as many points.
    is_rgb = values.size in (3, 4) and values.size != count
    return values.ndim == 1 and values.dtype.kind in "biufc" and not is_rgb


def _coloured_by_values(dots: Dots, points: np.ndarray, values: np.ndarray) -> Layer:
    """A layer that colours `(n, d)` points by `(n,)` values.

    A few distinct integers or booleans are taken as labels, and each gets a colour of its own. Any
    other values shade the `dots` on a continuous scale.
    """
    if values.shape != (len(points),) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"color must have one real number for each of the {len(points):,} points, not "
            f"{values.dtype} of shape {values.shape}"
        )
    if values.dtype.kind != "f":
        labels = np.unique(values)
        if len(labels) <= len(STRONG):
            names = [str(label) for label in labels]
            colours = list(STRONG[: len(labels)] or [GREY])
            return Groups(points, np.searchsorted(labels, values), names, colours)
    return replace(dots, values=values.astype(float), label="")
