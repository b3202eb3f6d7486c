"""The history of a run and its progress bar."""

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

_BAR = "{percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"


#: Work that can be stopped between steps. Each gives the share that is done, and some words.
Steps = Iterable[tuple[float, str]]


def progress_bar(show: bool, **options: Any) -> Any:
    """A widget in a notebook that can draw one, and else a line on stderr that erases itself."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if show and hasattr(shell, "kernel") and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        options["bar_format"] = options.get("bar_format", "").replace("{bar:24}", "{bar}") or None
        return widget(leave=False, **options)
    return tqdm(disable=not show, file=sys.stderr, leave=False, **options)


def show_progress(steps: Steps, show: bool) -> None:
    """Take the steps behind a progress bar."""
    with progress_bar(show, total=100, bar_format=_BAR, miniters=0) as bar:
        for share, words in steps:
            check_limits()
            if show:
                bar.set_postfix_str(words, refresh=False)
                bar.update(max(min(int(100 * share), 100) - bar.n, 0))


class Progress:
    """A context that keeps a `Record` of each step, going on from an `earlier` run's."""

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
        self.records.append(Record(energy, n, time.perf_counter() - self._began, stage))
        self._bar.set_postfix_str(f"{stage}, energy {energy:.1e}", refresh=False)
        return self.records[-1]

    def advance_to(self, done: int) -> None:
        if not self._bar.disable:
            self._bar.update(min(done, self._bar.total) - self._bar.n)


def describe(f: Any) -> str:
    """A name for a map or a potential, for the settings of a result."""
    if isinstance(f, nn.Module):
        return " ".join(repr(f).split())
    return getattr(f, "__qualname__", type(f).__name__)
