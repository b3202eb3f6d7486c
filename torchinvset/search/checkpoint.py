"""Save the state of a search to a checkpoint, and resume from one of any release."""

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
from ..files.archive import Archive, read_whole
from ..files.atomic import PathLike, writable
from ..orbits.graph import Arcs
from ..orbits.paths import Paths
from ..recurrent.cycles import Cycles
from ..runs.checkpoint import Checkpoint, digest, opened_checkpoint, stored_tensor
from .discoveries import Steep
from .stages import Witnesses, probe_again
from .state import Findings, Search

_CHECKED_POINTS = 2**18  # of the stored orbits, none of which may lie in the `avoid` region
_INSIDE = 1e-7  # how deep in it a point must be, since rounding may have put it there
#: Of a flow whose file has no fingerprint but its images: the steps that are integrated again, and
#: the share of them that may fail. The last step of an arc need not hold.
_CHECKED_STEPS, _BROKEN_SHARE = 256, 0.5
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
        #: The points of a checkpoint of version 1, and the length of its history.
        self.inherited: Witnesses | None = None
        self._old = 0
        #: The digest of the `start=` points that the search was last given.
        self._start: str | None = None

    def save_search(self, search: Search, history: list[Record]) -> None:
        if self.inherited and all(record.stage != "fill" for record in history[self._old :]):
            return  # the file of version 1 stays until its points are in the new search
        pool, graph = search.pool, search.graph
        state = {"findings": asdict(search.findings), "resolution": pool.resolution}
        state["start"] = self._start
        arrays = {"stored": graph.points, "sites": pool.sites}
        arrays |= dict(zip(_ARC_ARRAYS, graph.arcs, strict=True))
        arrays |= {"undecided": search.undecided, "random": search.random.generator.get_state()}
        if steep := search.handed:
            cycles = steep.cycles
            state |= {"shorter": steep.shorter, "steep_duration": cycles.duration}
            arrays |= {"steep_points": cycles.paths.values, "steep_counts": cycles.paths.counts}
            arrays["steep_lasts"] = cycles.lasts
        self.save(history, state, pool.points, **arrays)

    def resume_search(self, search: Search) -> list[Record]:
        """Put the saved state, if any, into a new search, and return its history."""
        if (found := self.load()) is None:
            return []
        saved, history = found
        with read_whole(saved):
            if saved.version == 1:
                orbits = stored_tensor(saved, "orbits").double().flatten(0, 1)
                self.inherited = Witnesses(
                    orbits, stored_tensor(saved, "sites"), saved.header["horizon"]
                )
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
        arcs = Arcs(*(stored_tensor(saved, name) for name in _ARC_ARRAYS))
        search.graph.restore(stored_tensor(saved, "stored"), arcs)
        self._check_stored_orbits(search, integrate="probes" not in saved)
        search.pool.keep(sites := stored_tensor(saved, "sites"), search.graph.at(sites))
        search.pool.resolution = saved.header["resolution"]
        search.undecided = stored_tensor(saved, "undecided")
        search.findings, generator = Findings(**saved.header["findings"]), search.random.generator
        if len(saved["random"]) == len(generator.get_state()):  # not so if a GPU drew them
            generator.set_state(stored_tensor(saved, "random"))
        self._start = saved.header.get("start")

    def _check_stored_orbits(self, search: Search, integrate: bool) -> None:
        """Refuse a file whose orbits run through the `avoid` region, or are not this flow's."""
        f, points, steps = self._f, search.graph.points, search.graph.steps()
        if not len(rows := steps._replace(counts=(steps.counts - 1).clamp(min=0)).rows()):
            return
        if avoid := f.domain.avoid_between:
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
    if (saved := opened_checkpoint(writable(path))) is None or "shorter" not in saved.header:
        return None
    paths = Paths(stored_tensor(saved, "steep_points"), stored_tensor(saved, "steep_counts"))
    cycles = Cycles(paths, stored_tensor(saved, "steep_lasts"), saved.header["steep_duration"])
    return Steep(cycles, saved.header["shorter"])
