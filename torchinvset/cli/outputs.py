"""The files that a command writes: checked before its work starts, and written after."""

from __future__ import annotations

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..base.signals import uninterrupted
from ..base.status import Status
from ..files import export
from ..files.atomic import writable
from ..models.box import Box
from ..plots.diagram_scene import check_options
from ..plots.view import View
from ..results.answer import Answer
from ..results.result import Result
from .saving import beside_any_earlier, note, rescued, save_or_rescue

#: The options that name a picture file.
_PICTURES = ("plot", "plot_history", "plot_dimension")
#: The options that only a `Result` can serve, since they need its history or its dimension.
_DIAGNOSTICS = ("dimension", "plot_history", "plot_dimension")
#: The extensions for which `--plot` writes an interactive page.
_PAGES = (".html", ".htm")


def check_outputs(
    options: Namespace,
    box: Box,
    suffixes: tuple[str, ...] = export.SUFFIXES,
    is_diagram: bool = False,
) -> None:
    """Check every output, and replace its name in `options` by a path that is writable.

    `suffixes` are the extensions that `--out` may have. The plotting libraries are imported only
    if a picture is asked for.
    """
    allowed: dict[str, Any] = {"out": suffixes, "animate": [".gif"], "checkpoint": ()}
    if any(getattr(options, name, None) is not None for name in (*_PICTURES, "animate", "axes")):
        from ..plots.canvas import picture_suffixes

        # These refuse a bad --axes or --color.
        if is_diagram:
            check_options(box, options.axes, options.color)
        else:
            View.of(box, options.axes, np.zeros((0, box.dim)), default_size=2)
        allowed |= dict.fromkeys(_PICTURES, picture_suffixes())
        allowed["plot"] = [*allowed["plot"], *_PAGES]
    if Path(getattr(options, "plot", None) or "").suffix.lower() in _PAGES:
        from ..plots import interactive  # noqa: F401  (the import fails if plotly is missing)
    taken: set[Path] = set()
    for name, extensions in allowed.items():
        if getattr(options, name, None) is None:
            continue
        path = writable(getattr(options, name), extensions)
        setattr(options, name, path)
        if path.resolve() in taken:
            raise ValueError(f"{path} is named for two outputs. Give each its own file")
        taken.add(path.resolve())


def deliver(answer: Answer, options: Namespace, title: str, **picture: Any) -> None:
    """Write the files of a computed answer, and print its summary, whatever else fails.

    An interrupted answer replaces no file. If no `--out` holds the answer when a picture fails, a
    copy of it is kept.
    """
    if answer.status == Status.INTERRUPTED:
        spare_earlier_files(options, "out", *_PICTURES)
    try:
        if options.out:
            save_or_rescue(answer.save, options.out)
    except OSError:
        print(answer)
        raise
    try:
        # With no `--out`, the pictures are all that will be left of the work.
        with nullcontext() if options.out else uninterrupted():
            present(answer, options, title, **picture)
    except OSError as error:
        if options.out or isinstance(error, BrokenPipeError):
            raise
        raise OSError(f"{error}. {rescued(answer.save, 'result.npz')}") from error


def spare_earlier_files(options: Namespace, *names: str) -> None:
    """Give the named outputs new paths if any of them holds a file already.

    They are about to receive unfinished work, which must not replace the work of an earlier run.
    """
    paths = {name: path for name in names if (path := getattr(options, name, None))}
    places = beside_any_earlier(list(paths.values()))
    for name, path in paths.items():
        if places[path] != path:
            setattr(options, name, places[path])
            note(f"the result is unfinished, so it goes to {places[path]} and not to {path}")


def present(answer: Answer, options: Namespace, title: str, **picture: Any) -> None:
    """Draw the pictures that the options ask for, and print the answer's summary.

    The summary is printed after the main picture is written, since whoever reads the output may
    close the pipe, and that ends the command. `picture` holds further arguments for `plot`.
    """
    picture |= {"axes": options.axes, "color": options.color}
    try:
        if options.plot and options.plot.suffix.lower() in _PAGES:
            answer.plot_interactive(options.plot, title=title, **picture)
        elif options.plot:
            _save(answer.plot(**picture), options.plot, title)
    finally:
        print(answer)
    if any(getattr(options, name, None) for name in _DIAGNOSTICS):
        if not isinstance(answer, Result):
            raise ValueError(f"a {answer._kind} has no history and no box-counting dimension")
        try:
            _present_diagnostics(answer, options, title)
        except ValueError as error:
            if answer.status != Status.INTERRUPTED:
                raise
            note(str(error))  # too few points are no mistake of the user's


def _present_diagnostics(result: Result, options: Namespace, title: str) -> None:
    """Draw the energy's history, and print or draw the dimension, as the options ask."""
    if options.plot_history:
        _save(result.plot_history(), options.plot_history, title)
    if options.dimension or options.plot_dimension:
        print(f"dimension {result.dimension():.3f}")
    if options.plot_dimension:
        from ..plots.canvas import CURVE_HEIGHT, new_axes

        ax = new_axes(CURVE_HEIGHT)
        result.dimension(plot=ax)
        _save(ax, options.plot_dimension, title)


def _save(ax: Any, path: Path, title: str) -> None:
    from ..plots.canvas import save_picture

    save_picture(ax, path, title)
