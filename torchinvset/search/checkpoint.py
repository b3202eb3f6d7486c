"""Save the state of a search to a checkpoint, and resume from one of any release.

A search consists of its *orbit graph*, which stores pieces of true orbit (*arcs*), of its *pool*
of evenly spaced points, which are known by their positions on those arcs (*sites*), of a few plain
numbers (`Findings`), and of its random generator. A file of format version 2 holds all of these,
so the search goes on from where it was. A file of version 1 holds only points with a short true
orbit through each. The search then starts anew, and *inherits* those points (see `stages.py`).

`runs/checkpoint.py` does the writing, and refuses a file whose settings or map differ. This file
adds a check of the stored orbits themselves. `docs/file-format.md` describes the files.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor

from ..base.cube import wrap
from ..base.randomness import irregular
from ..base.status import Record
from ..evaluation.inner_map import InnerMap
from ..evaluation.preparation import RowFunction
from ..files.archive import Archive, reporting_damage
from ..files.atomic import PathLike, writable
from ..orbits.graph import Arcs
from ..orbits.paths import Paths
from ..recurrent.cycles import Cycles
from ..runs.checkpoint import Checkpoint, digest, opened_checkpoint, stored_tensor
from .discoveries import SteepCycles
from .stages import InheritedOrbits, probe_again
from .state import Findings, Search

#: The most stored points that are tested for lying in the `avoid` region, which bounds the time.
_CHECKED_POINTS = 2**18
#: How deep in that region a point must be to count, since rounding may have put it there.
_DEPTH = 1e-7
#: If a flow's file has no fingerprint but its images, this many stored steps are integrated again.
_CHECKED_STEPS = 256
#: A step is broken if its defect is more than this many of the jumps that are allowed between arcs.
_BROKEN_IN_JUMPS = 1000
#: The share of those steps that may be broken, since the last step of an arc need not hold.
_BROKEN_SHARE = 0.5
#: The names under which the file has the columns of `Arcs`, in their order. They are part of the
#: file format, so they stay when a column is renamed.
_ARC_ARRAYS = (
    "begin", "end", "origin", "destination", "overrun", "whole", "efolding", "neutral", "doomed",
)  # fmt: skip


class SearchCheckpoint(Checkpoint):
    """A checkpoint that holds the orbit graph, the pool and the state of the random numbers."""

    version = 2

    def __init__(
        self, path: PathLike, f: InnerMap, problem: Mapping[str, Any], avoid: RowFunction | None
    ) -> None:
        super().__init__(path, f, problem, avoid)
        #: The points of a checkpoint of version 1, if that is what was resumed from.
        self.inherited: InheritedOrbits | None = None
        #: The number of records in that checkpoint's history.
        self._inherited_records = 0
        #: The digest of the `start=` points that the search was last given.
        self._start: str | None = None

    def save_search(self, search: Search, history: list[Record]) -> None:
        """Write the search and its history to the file."""
        own_history = history[self._inherited_records :]
        if self.inherited and all(record.stage != "fill" for record in own_history):
            return  # The file of version 1 stays until its points are in the new search.
        pool, graph = search.pool, search.graph
        state = {
            "findings": asdict(search.findings),
            "resolution": pool.resolution,
            "start": self._start,
        }
        arrays = {
            "stored": graph.points,
            "sites": pool.sites,
            **dict(zip(_ARC_ARRAYS, graph.arcs, strict=True)),
            "undecided": search.undecided,
            "random": search.random.generator.get_state(),
        }
        if steep := search.handed:
            cycles = steep.cycles
            state |= {"shorter": steep.shortening, "steep_duration": cycles.duration}
            arrays |= {
                "steep_points": cycles.paths.values,
                "steep_counts": cycles.paths.counts,
                "steep_lasts": cycles.last_durations,
            }
        self.save(history, state, pool.points, **arrays)

    def resume_search(self, search: Search) -> list[Record]:
        """Put the saved state, if there is any, into a new search, and return its history."""
        if (found := self.load()) is None:
            return []
        saved, history = found
        with reporting_damage(saved):
            if saved.version == 1:
                orbits = stored_tensor(saved, "orbits").double().flatten(0, 1)
                rows = stored_tensor(saved, "sites")
                self.inherited = InheritedOrbits(orbits, rows, saved.header["horizon"])
                self._inherited_records = len(history)
            else:
                self._restore(search, saved)
        return history

    def take_start(self, search: Search, start: Tensor) -> None:
        """See to it that the search uses new `start=` points, even if it is past that stage."""
        if (name := digest(start)) != self._start:
            self._start = name
            probe_again(search)

    def _restore(self, search: Search, saved: Archive) -> None:
        """Put the state from a file of version 2 into a new search."""
        arcs = Arcs(*(stored_tensor(saved, name) for name in _ARC_ARRAYS))
        search.graph.restore(stored_tensor(saved, "stored"), arcs)
        self._check_stored_orbits(search, integrate="probes" not in saved)
        sites = stored_tensor(saved, "sites")
        search.pool.keep(sites, search.graph.at(sites))
        search.pool.resolution = saved.header["resolution"]
        search.undecided = stored_tensor(saved, "undecided")
        search.findings = Findings(**saved.header["findings"])
        generator = search.random.generator
        # The state of a GPU's generator has another length, and cannot be used.
        if len(saved["random"]) == len(generator.get_state()):
            generator.set_state(stored_tensor(saved, "random"))
        self._start = saved.header.get("start")

    def _check_stored_orbits(self, search: Search, integrate: bool) -> None:
        """Refuse a file whose orbits run through the `avoid` region, or are not this flow's.

        The second test is made only with `integrate`, for a file that has no better fingerprint.
        """
        f, points, arcs = self._f, search.graph.points, search.graph.stored_rows()
        # These are the stored points that have a successor on their own arc.
        rows = arcs._replace(counts=(arcs.counts - 1).clamp(min=0)).rows()
        if not len(rows):
            return
        if avoid := f.domain.avoid_between:
            sample = points[rows[:: len(rows) // _CHECKED_POINTS + 1]]
            offsets = _DEPTH * irregular(sample, f.dim)
            if (avoid(sample) & avoid(sample + offsets) & avoid(sample - offsets)).any():
                raise self.of_another_problem("avoid region")
        if integrate and f.integrates:
            rows = rows[:: len(rows) // _CHECKED_STEPS + 1]
            defects = wrap(f(points[rows]) - points[rows + 1], f.periodic).abs().amax(1)
            broken = ~(defects <= _BROKEN_IN_JUMPS * f.jump)  # A defect of NaN is broken too.
            if broken.double().mean() > _BROKEN_SHARE:
                raise self.of_another_problem("map")


def saved_restart(path: PathLike) -> SteepCycles | None:
    """Return the cycles for which the saved search began again with a shorter T, if it did.

    They are needed before the rest of the file can be read, since T is part of the map.
    """
    saved = opened_checkpoint(writable(path))
    if saved is None or "shorter" not in saved.header:
        return None
    paths = Paths(stored_tensor(saved, "steep_points"), stored_tensor(saved, "steep_counts"))
    cycles = Cycles(paths, stored_tensor(saved, "steep_lasts"), saved.header["steep_duration"])
    return SteepCycles(cycles, saved.header["shorter"])
