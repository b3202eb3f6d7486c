"""The base of every result: it is an array, a picture and a file."""

from __future__ import annotations

from dataclasses import fields, replace
from itertools import cycle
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

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]

INTERRUPTED = Status.INTERRUPTED, "stopped by Ctrl-C or max_seconds, with what was found so far"
NOT_STARTED = Status.INTERRUPTED, "stopped by Ctrl-C or max_seconds before any work was done"

#: The classes, by the kind that their files name.
KINDS: dict[str, type[Answer]] = {}


class Answer:
    """Unless it says otherwise, a kind is a dataclass whose tensors are its file's arrays."""

    _kind: ClassVar[str]

    if TYPE_CHECKING:  # fields of some kinds, and properties of others

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            cls._kind, KINDS[kind] = kind, cls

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
        """Draw along one to three `axes`, by default the first ones, or along "pca".

        `color` is "depth", "error", a Morse graph, an array with a number for each point, or one
        of matplotlib's colours. `overlay` is other results, or arrays of points, to draw too.
        `style` goes to matplotlib.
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
        """`plot` as a plotly figure that turns and zooms; with a `path`, as an `.html` file too."""
        from ..plots.interactive import figure, save_page

        page = None if path is None else writable(path, [".html", ".htm"])
        drawn = figure(self._scene(color, overlay), self.box, axes, self._extent(), title)
        if page:
            save_page(drawn, page)
        return drawn

    def save(self, path: PathLike) -> None:
        """Write `.npz`, which `load` reads back whole, or `.csv` or `.mat`, by the extension."""
        path = writable(path, export.SUFFIXES)
        if path.suffix.lower() == ".csv":
            export.write_csv(path, self.box.names, array(self.points), self._columns())
        elif path.suffix.lower() == ".mat":
            export.write_mat(path, *self._stored())
        else:
            write_archive(path, self._kind, *self._stored())

    def _layers(self) -> list[Layer]:
        return [Dots(array(self.points))]

    def _extent(self) -> np.ndarray:
        """The points that principal axes are fitted to."""
        return array(self.points)

    def _columns(self) -> dict[str, np.ndarray]:
        """What a CSV has beside each point."""
        return {}

    def _header(self) -> dict[str, Any]:
        header = {"version": __version__, "status": self.status.value, "message": self.message}
        header |= {"box": self.box.bounds, "periodic": self.box.periodic}
        header |= {"names": self.box.names} if self.box.names else {}
        header |= {"settings": (settings := getattr(self, "settings", {}))}
        return header | ({"command": settings["command"]} if "command" in settings else {})

    def _stored(self) -> Stored:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        plain = {name: value for name, value in vars(self).items() if name not in tensors}
        return plain | self._header(), {name: array(value) for name, value in tensors.items()}

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Any:
        """`known` has the fields that are not stored as they are."""
        header = archive.header
        known |= {"box": stored_box(header), "status": Status(header["status"])}
        for name in {field.name for field in fields(cls)} - known.keys():  # type: ignore[arg-type]
            known[name] = header[name] if name in header else torch.from_numpy(archive[name])
        return cls(**known)

    def _scene(self, color: Any, overlay: Any) -> list[Layer]:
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
        points, own = array(self.points), self._layers()
        dots = own[0] if own and isinstance(own[0], Dots) else Dots(points)
        if hasattr(color, "_groups"):
            return [color._groups(points)]
        if isinstance(color, str) and color == "error":
            if getattr(self, "error", None) is None:
                raise ValueError("only invariant_set and manifold give an error to colour by")
            # A point that was not checked gets the colour of an error as large as the box.
            values = array(self.error).clip(1e-17, float((self.box.high - self.box.low).max()))
            return [replace(dots, values=values, label="error", logarithmic=True)]
        if isinstance(color, str):
            return [replace(dots, colour=None if color == "depth" else color)]
        if (values := array(color)).shape != (len(points),) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"color must have one real number for each of the {len(points):,} points, not "
                f"{values.dtype} of shape {values.shape}"
            )
        if values.dtype.kind != "f" and len(kinds := np.unique(values)) <= len(STRONG):
            names, colours = [str(kind) for kind in kinds], list(STRONG[: len(kinds)] or [GREY])
            return [Groups(points, np.searchsorted(kinds, values), names, colours)]
        return [replace(dots, values=values.astype(float), label="")]


def array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def listed(overlay: Any) -> list[Any]:
    return list(overlay) if isinstance(overlay, list | tuple) else [overlay]


def complex_columns(name: str, values: Tensor) -> dict[str, np.ndarray]:
    """`name0_real`, `name0_imag`, … for `(m, k)` values."""
    return {
        f"{name}{number}_{part}": getattr(column, part)
        for number, column in enumerate(array(values).T)
        for part in ("real", "imag")
    }


def stored_box(header: Any) -> Box:
    return Box(header["box"], header["periodic"], names=header.get("names"))


def stored_settings(header: Any) -> dict[str, Any]:
    """Files of format 1 may have just the command."""
    return header.get("settings", {"command": header["command"]} if "command" in header else {})


def _is_colouring(color: Any, count: int) -> bool:
    """As against a colour, or colours, for matplotlib."""
    if isinstance(color, str):
        return color in ("depth", "error")
    if hasattr(color, "_groups") or isinstance(color, tuple):
        return not isinstance(color, tuple)
    values = array(color)
    rgb = len(values.ravel()) in (3, 4) and len(values.ravel()) != count
    return values.ndim == 1 and values.dtype.kind in "biufc" and not rgb
