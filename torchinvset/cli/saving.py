"""Write a command's files so that no work is lost: neither its own, nor an earlier run's."""

from __future__ import annotations

import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from ..base.signals import uninterrupted
from ..results.result import Result, write_sweep
from ..runs.checkpoint import SaveTimer

#: A function that writes one file to the path that it is given.
Write = Callable[[Path], None]


def note(text: str) -> None:
    """Print a remark on standard error."""
    with suppress(OSError):  # the terminal may be gone
        print(f"torchinvset: {text}", file=sys.stderr)


def beside_any_earlier(paths: Collection[Path]) -> dict[Path, Path]:
    """For each of these paths, where to write unfinished work that was meant for it.

    If one of them holds a file, they all get a tag, as in `henon.interrupted-2.npz`. It is the
    first tag that replaces nothing.
    """
    numbered_tags = (f".interrupted-{number}" for number in count(2))
    for tag in chain(["", ".interrupted"], numbered_tags):
        tagged = {path: path.with_name(path.stem + tag + path.suffix) for path in paths}
        if not any(path.exists() and path.stat().st_size for path in tagged.values()):
            break
    return tagged


def save_or_rescue(write: Write, path: Path) -> None:
    """Write the file. If that fails, write it elsewhere, and raise an error that says where."""
    with uninterrupted():
        try:
            write(path)
        except (OSError, ValueError) as error:
            raise OSError(f"{error}. {rescued(write, path.name)}") from error


def rescued(write: Write, name: str) -> str:
    """Write a file of this name to the first place that takes it.

    Returns a sentence for an error message, which says where the file is, or that no place took it.
    """
    # The temporary folder comes last, since a container or a batch job takes that with it.
    for place in Path.cwd, Path.home, tempfile.gettempdir:
        with suppress(OSError, RuntimeError):
            folder = Path(tempfile.mkdtemp(prefix="torchinvset-rescued-", dir=place()))
            try:
                write(folder / name)
                return f"The result is kept in {folder / name}"
            except (OSError, ValueError):
                shutil.rmtree(folder)
    return "No copy could be written to this folder, your home or the temporary folder"


class SweepFile(SaveTimer):
    """The `--out` file of a sweep, which is written as the sweep goes, so that a kill loses little.

    The unfinished sweep goes to a draft. That is the file itself, unless an earlier run left one
    there, which only a finished sweep may replace.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._draft = beside_any_earlier([path])[path]

    def update(self, values: list[float], results: list[Result]) -> None:
        """Write the results so far to the draft, if a save is due."""
        if self.due:
            began = time.monotonic()
            with suppress(OSError):  # if the failure lasts, `close` reports it
                write_sweep(self._draft, values, results, finished=False)
            self.saved(began)

    def close(self, values: list[float], results: list[Result], finished: bool) -> None:
        """Write the results for the last time. A finished sweep also removes a separate draft."""
        target = self._path if finished else self._draft
        with uninterrupted():
            save_or_rescue(lambda path: write_sweep(path, values, results, finished), target)
            if target != self._draft:
                self._draft.unlink(missing_ok=True)
        if target != self._path:
            note(f"the sweep is unfinished, so it is in {target}, and {self._path} is as it was")
