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
from ..plots.view import View
from ..results.answer import Answer
from ..results.result import Result
from .saving import beside_any_earlier, note, rescued, save_or_rescue

_PICTURES = ("plot", "plot_history", "plot_dimension")
_PAGES = (".html", ".htm")


def check_outputs(
    options: Namespace, box: Box, suffixes: tuple[str, ...] = export.SUFFIXES
) -> None:
    """Replace each output's name by a path that is known to be writable."""
    allowed: dict[str, Any] = {"out": suffixes, "animate": [".gif"], "checkpoint": ()}
    if any(getattr(options, name, None) is not None for name in (*_PICTURES, "animate", "axes")):
        from ..plots.canvas import picture_suffixes

        View.of(box, options.axes, np.zeros((0, box.dim)), 2)
        allowed |= dict.fromkeys(_PICTURES, picture_suffixes())
        allowed["plot"] = [*allowed["plot"], *_PAGES]
    if Path(getattr(options, "plot", None) or "").suffix.lower() in _PAGES:
        from ..plots import interactive  # noqa: F401  (which says what it lacks)
    taken: set[Path] = set()
    for name, kinds in allowed.items():
        if getattr(options, name, None) is not None:
            setattr(options, name, path := writable(getattr(options, name), kinds))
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
    """Redirect these outputs, which are about to get unfinished work, if they hold files."""
    paths = {name: path for name in names if (path := getattr(options, name, None))}
    places = beside_any_earlier(list(paths.values()))
    for name, path in paths.items():
        if places[path] != path:
            setattr(options, name, places[path])
            note(f"the result is unfinished, so it goes to {places[path]} and not to {path}")


def present(answer: Answer, options: Namespace, title: str, **picture: Any) -> None:
    """Draw the pictures. The summary follows the first, since its reader may close the pipe."""
    picture |= {"axes": options.axes, "color": options.color}
    try:
        if options.plot and options.plot.suffix.lower() in _PAGES:
            answer.plot_interactive(options.plot, title=title, **picture)
        elif options.plot:
            _save(answer.plot(**picture), options.plot, title)
    finally:
        print(answer)
    if any(getattr(options, name, None) for name in ("dimension", *_PICTURES[1:])):
        if not isinstance(answer, Result):
            raise ValueError(f"a {answer._kind} has no history and no box-counting dimension")
        try:
            _deliver_views(answer, options, title)
        except ValueError as error:
            if answer.status != Status.INTERRUPTED:
                raise
            note(str(error))  # too few points are no mistake of the user's


def _deliver_views(result: Result, options: Namespace, title: str) -> None:
    if options.plot_history:
        _save(result.plot_history(), options.plot_history, title)
    if options.dimension or options.plot_dimension:
        print(f"dimension {result.dimension():.3f}")
    if options.plot_dimension:
        from ..plots.canvas import new_axes

        result.dimension(plot=(ax := new_axes(4)))
        _save(ax, options.plot_dimension, title)


def _save(ax: Any, path: Path, title: str) -> None:
    from ..plots.canvas import save_picture

    save_picture(ax, path, title)
