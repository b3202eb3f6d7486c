"""Progress bars, and the history of records that a run keeps as it goes."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import Any

from torch import nn
from tqdm import tqdm

from ..base.limits import check_limits
from ..base.status import Record

#: The layout of a bar, in tqdm's notation. A widget sets its own width, so it gets a plain `{bar}`.
_FIXED_WIDTH_BAR = "{bar:24}"
_BAR = "{percentage:3.0f}%|" + _FIXED_WIDTH_BAR + "| {elapsed}{postfix}"

#: Work that can be stopped between its parts. After each part it yields the share that is done,
#: from 0 to 1, and a few words to show beside the bar.
Steps = Iterable[tuple[float, str]]


def progress_bar(show: bool, **options: Any) -> Any:
    """A tqdm bar with these options, which is hidden unless `show`.

    It is a widget in a notebook that can draw one. Elsewhere it is a line on standard error, which
    is erased at the end.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if show and hasattr(shell, "kernel") and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        layout = options.get("bar_format", "")
        options["bar_format"] = layout.replace(_FIXED_WIDTH_BAR, "{bar}") or None
        return widget(leave=False, **options)
    return tqdm(disable=not show, file=sys.stderr, leave=False, **options)


def show_progress(steps: Steps, show: bool) -> None:
    """Do the work behind a progress bar, and check the job's limits after each part of it."""
    with progress_bar(show, total=100, bar_format=_BAR, miniters=0) as bar:
        for share, words in steps:
            check_limits()
            if show:
                bar.set_postfix_str(words, refresh=False)
                percent = min(int(100 * share), 100)
                bar.update(max(percent - bar.n, 0))  # the bar never moves back


class Progress:
    """A context that keeps a `Record` of each round of a run, and shows a bar from 0 to `total`.

    `began` is the `time.perf_counter()` at which the run started. A resumed run passes its
    `earlier` records, and the clock then goes on from the last of them.
    """

    def __init__(
        self, total: int, show: bool, began: float, earlier: Sequence[Record] = ()
    ) -> None:
        self.records = list(earlier)
        self._began = began - (earlier[-1].seconds if earlier else 0.0)
        self._bar = progress_bar(show, total=total, bar_format=_BAR)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._bar.close()

    def record(self, stage: str, energy: float, n: int) -> Record:
        """Add and return the record of a round that has just ended with `n` points."""
        self.records.append(Record(energy, n, time.perf_counter() - self._began, stage))
        self._bar.set_postfix_str(f"{stage}, energy {energy:.1e}", refresh=False)
        return self.records[-1]

    def advance_to(self, done: int) -> None:
        """Move the bar to `done` out of its total."""
        if not self._bar.disable:
            self._bar.update(min(done, self._bar.total) - self._bar.n)


def describe(f: Any) -> str:
    """A name for a map or a potential, for the settings of a result."""
    if isinstance(f, nn.Module):
        return " ".join(repr(f).split())
    return getattr(f, "__qualname__", type(f).__name__)
