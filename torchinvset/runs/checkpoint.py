"""The state of a run on disk, tied to the problem that it belongs to."""

from __future__ import annotations

import hashlib
import json
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.randomness import irregular
from ..base.signals import uninterrupted
from ..box import wrap
from ..dynamics.inner import InnerMap
from ..dynamics.model import RowFunction
from ..files.archive import Archive, read_archive, read_whole, write_archive
from ..files.atomic import PathLike, writable
from ..orbits.graph import Stretches
from ..orbits.paths import Paths
from ..search.finds import Steep
from ..search.stages import Witnesses, probe_again
from ..search.state import Findings, Search
from ..status import Record
from .fingerprint import Fingerprint

_QUIET_SECONDS = 2.0  # between saves that are not at the end of a stage
_WORK_PER_SAVE = 10  # and at least this many times as long as the last save took
_CHECKED_POINTS = 2**18  # of the stored orbits, none of which may lie in the `avoid` region
_INSIDE = 1e-7  # how deep in it a point must be, since rounding may have put it there
#: Of a flow whose file has no fingerprint but its images: the steps that are integrated again, and
#: the share of them that may fail. The last step of a stretch need not hold.
_CHECKED_STEPS, _BROKEN_SHARE = 256, 0.5


class SaveTimer:
    """Says when a file that is rewritten during a run is due, so that saving takes little time."""

    def __init__(self, quiet_seconds: float = 0.0) -> None:
        self._next_save, self._quiet_seconds = 0.0, quiet_seconds

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def saved(self, began: float) -> None:
        """Note a save that began at this `time.monotonic()`."""
        now = time.monotonic()
        self._next_save = now + max(self._quiet_seconds, _WORK_PER_SAVE * (now - began))


class Checkpoint(SaveTimer):
    """`problem` holds the settings that must match. The map and `avoid` have a `Fingerprint`."""

    def __init__(
        self,
        path: PathLike,
        f: InnerMap,
        problem: Mapping[str, Any],
        avoid: RowFunction | None = None,
    ) -> None:
        super().__init__(_QUIET_SECONDS)
        self.path, self._f, self._fingerprint = writable(path), f, Fingerprint(f, avoid)
        box = {"box": f.frame.box.bounds, "periodic": f.periodic, "dtype": str(f.frame.dtype)}
        self._problem = json.loads(json.dumps({**box, **problem}))
        #: The points of a checkpoint of version 1, and the length of its history.
        self.inherited: Witnesses | None = None
        self._old = 0
        #: The digest of the `start=` points that the search was last given.
        self._start: str | None = None

    def load(self) -> tuple[Archive, list[Record]] | None:
        """What was saved, with its history, or None if this is the first run."""
        if (saved := _opened(self.path)) is None:
            return None
        with read_whole(saved):
            theirs = saved.header["problem"]
            changed = [name for name, value in self._problem.items() if theirs.get(name) != value]
            if changed := changed or self._fingerprint.differences(saved):
                raise self.of_another_problem(*changed)
            return saved, [Record(**record) for record in saved.header["history"]]

    def of_another_problem(self, *differences: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} is from another problem, with a different "
            f"{', '.join(differences)}. Give another path, or delete it to start anew"
        )

    def save(
        self, history: list[Record], state: Mapping[str, Any], found: Tensor, **arrays: Tensor
    ) -> None:
        """`found` has the run's inner points, at which the map is compared on resuming."""
        began = time.monotonic()
        header = {"problem": self._problem, "history": list(map(asdict, history)), **state}
        arrays |= self._fingerprint.arrays(found)
        plain = {name: array.detach().cpu().numpy() for name, array in arrays.items()}
        version = 2 if "findings" in state else 1  # only the state of a search has changed
        try:
            with uninterrupted():
                write_archive(self.path, "checkpoint", header, plain, version)
        except OSError as error:  # a full disk should not also cost the run
            warnings.warn(f"could not update the checkpoint: {error}", stacklevel=2)
        self.saved(began)

    def save_search(self, search: Search, history: list[Record]) -> None:
        if self.inherited and all(record.stage != "fill" for record in history[self._old :]):
            return  # the file of version 1 stays until its points are in the new search
        pool, graph = search.pool, search.graph
        state = {"findings": asdict(search.findings), "resolution": pool.resolution}
        state["start"] = self._start
        arrays = {"stored": graph.points, **graph.stretches._asdict(), "sites": pool.sites}
        arrays |= {"undecided": search.undecided, "random": search.random.generator.get_state()}
        if steep := search.handed:
            state["shorter"] = steep.shorter
            arrays |= {"steep_points": steep.cycles.values, "steep_counts": steep.cycles.counts}
            arrays["steep_lasts"] = steep.lasts
        self.save(history, state, pool.points, **arrays)

    def resume_search(self, search: Search) -> list[Record]:
        """Put the saved state, if any, into a new search, and return its history."""
        if (found := self.load()) is None:
            return []
        saved, history = found
        with read_whole(saved):
            if saved.version == 1:
                orbits = _tensor(saved, "orbits").double().flatten(0, 1)
                self.inherited = Witnesses(orbits, _tensor(saved, "sites"), saved.header["horizon"])
                self._old = len(history)
            else:
                self._restore(search, saved)
        return history

    def take_start(self, search: Search, start: Tensor) -> None:
        """See to it that the search uses these points, even if it is past that stage."""
        if (name := digest(start)) != self._start:
            self._start = name
            probe_again(search)

    def _restore(self, search: Search, saved: Archive) -> None:
        stretches = Stretches(*(_tensor(saved, name) for name in Stretches._fields))
        search.graph.restore(_tensor(saved, "stored"), stretches)
        self._check_stored_orbits(search, integrate="probes" not in saved)
        search.pool.keep(sites := _tensor(saved, "sites"), search.graph.at(sites))
        search.pool.resolution = saved.header["resolution"]
        search.undecided = _tensor(saved, "undecided")
        search.findings, generator = Findings(**saved.header["findings"]), search.random.generator
        if len(saved["random"]) == len(generator.get_state()):  # not so if a GPU drew them
            generator.set_state(_tensor(saved, "random"))
        self._start = saved.header.get("start")

    def _check_stored_orbits(self, search: Search, integrate: bool) -> None:
        """Refuse a file whose orbits run through the `avoid` region, or are not this flow's."""
        f, points, steps = self._f, search.graph.points, search.graph.steps()
        if not len(rows := steps._replace(counts=(steps.counts - 1).clamp(min=0)).rows()):
            return
        if avoid := f.frame.avoid_between:
            some = points[rows[:: len(rows) // _CHECKED_POINTS + 1]]
            offsets = _INSIDE * irregular(some, f.dim)
            if (avoid(some) & avoid(some + offsets) & avoid(some - offsets)).any():
                raise self.of_another_problem("avoid region")
        if integrate and f.integrates:
            rows = rows[:: len(rows) // _CHECKED_STEPS + 1]
            defects = wrap(f(points[rows]) - points[rows + 1], f.periodic).abs().amax(1)
            if (~(defects <= 1000 * f.jump)).double().mean() > _BROKEN_SHARE:
                raise self.of_another_problem("map")


def saved_restart(path: PathLike) -> Steep | None:
    """The cycles for which the saved search began again with a shorter T, if it did."""
    if (saved := _opened(writable(path))) is None or "shorter" not in saved.header:
        return None
    cycles = Paths(_tensor(saved, "steep_points"), _tensor(saved, "steep_counts"))
    return Steep(cycles, _tensor(saved, "steep_lasts"), saved.header["shorter"])


def digest(points: Tensor) -> str:
    return hashlib.sha256(points.detach().cpu().double().numpy().tobytes()).hexdigest()


def _opened(path: Path) -> Archive | None:
    if not path.exists() or not path.stat().st_size:
        return None
    if (saved := read_archive(path)).kind != "checkpoint":
        raise ValueError(f"{path} is a {saved.kind}, not a checkpoint. Give another path")
    return saved


def _tensor(saved: Archive, name: str) -> Tensor:
    return torch.from_numpy(np.array(saved[name]))
