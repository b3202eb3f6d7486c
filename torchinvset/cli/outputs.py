"""The files that a command writes: checked before its work starts, and written after."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..box import Box
from ..files import export
from ..files.archive import write_archive
from ..files.atomic import writable
from ..result import Result

_PICTURES = ("plot", "plot_history", "plot_dimension")


def check_outputs(
    options: Namespace, box: Box, suffixes: tuple[str, ...] = export.SUFFIXES
) -> None:
    """Replace each output's name by a path that is known to be writable."""
    allowed: dict[str, Any] = {"out": suffixes, "animate": [".gif"], "checkpoint": ()}
    if any(getattr(options, name, None) is not None for name in (*_PICTURES, "animate", "axes")):
        from ..plots.canvas import picture_suffixes, shown_axes

        shown_axes(box, options.axes)
        allowed |= dict.fromkeys(_PICTURES, picture_suffixes())
    taken: set[Path] = set()
    for name, kinds in allowed.items():
        if getattr(options, name, None) is not None:
            setattr(options, name, path := writable(getattr(options, name), kinds))
            if path.resolve() in taken:
                raise ValueError(f"{path} is named for two outputs. Give each its own file")
            taken.add(path.resolve())


def deliver(result: Result, options: Namespace, title: str) -> None:
    """The file comes first, so that nothing that fails later can cost it."""
    if options.out:
        result.save(options.out)
    present(result, options, title)
    if options.plot_history:
        _save(result.plot_history(), options.plot_history, title)
    if options.dimension or options.plot_dimension:
        print(f"dimension {result.dimension():.3f}")
    if options.plot_dimension:
        from ..plots.canvas import new_axes

        result.dimension(plot=(ax := new_axes(4)))
        _save(ax, options.plot_dimension, title)


def present(subject: Any, options: Namespace, title: str, **extra: Any) -> None:
    """The picture, and then the summary, whose reader may have closed the pipe."""
    if options.plot:
        _save(subject.plot(axes=options.axes, **extra), options.plot, title)
    print(subject)


def save_table(
    options: Namespace,
    box: Box,
    kind: str,
    points: Tensor,
    columns: dict[str, Tensor],
    **header: Any,
) -> None:
    """Points with `columns` of their own. A CSV has no room for the `header`."""
    if not options.out:
        return
    arrays = {name: column.cpu().numpy() for name, column in {"points": points, **columns}.items()}
    header["command"] = options.line
    if box.names:
        header["names"] = box.names
    if options.out.suffix.lower() == ".csv":
        export.write_csv(options.out, box.names, **arrays)
    elif options.out.suffix.lower() == ".mat":
        export.write_mat(options.out, header, arrays)
    else:
        write_archive(options.out, kind, header, arrays)


def _save(ax: Any, path: Path, title: str) -> None:
    from ..plots.canvas import save_picture

    save_picture(ax, path, title)
