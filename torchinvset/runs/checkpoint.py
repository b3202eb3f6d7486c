"""The state of a run on disk, tied to the problem that it belongs to."""

from __future__ import annotations

import json
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..box import in_cube, wrap
from ..dynamics.inner import InnerMap
from ..files.archive import Archive, read_archive, write_archive
from ..files.atomic import PathLike, writable
from ..orbits.graph import Stretches
from ..search.stages import Witnesses
from ..search.state import Findings, Search
from ..status import Record

_QUIET_SECONDS = 2.0  # between saves that are not at the end of a stage
_WORK_PER_SAVE = 10  # and at least this many times as long as the last save took


class Checkpoint:
    """`problem` holds the settings that must match; the map is known by a sample of its values."""

    def __init__(self, path: PathLike, f: InnerMap, problem: Mapping[str, Any]) -> None:
        self.path, self._f, self._images = writable(path), f, f(f.samples).double()
        box = {"box": f.frame.box.bounds, "periodic": f.periodic, "dtype": str(f.frame.dtype)}
        self._problem = json.loads(json.dumps({**box, **problem}))
        self._next_save = 0.0
        #: The points of a checkpoint of version 1, and the length of its history.
        self.inherited: Witnesses | None = None
        self._old = 0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def load(self) -> tuple[Archive, list[Record]] | None:
        """What was saved, with its history, or None if this is the first run."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        saved = read_archive(self.path)
        if saved.kind != "checkpoint":
            raise ValueError(f"{self.path} is a {saved.kind}, not a checkpoint. Give another path")
        theirs = saved.header["problem"]
        differences = [name for name, value in self._problem.items() if theirs.get(name) != value]
        if differences or not self._is_same_map(torch.from_numpy(saved["images"])):
            raise ValueError(
                f"the checkpoint {self.path} is from another problem, with a different "
                f"{', '.join(differences) or 'map'}. Give another path, or delete it to start anew"
            )
        return saved, [Record(**record) for record in saved.header["history"]]

    def save(self, history: list[Record], state: Mapping[str, Any], **arrays: Tensor) -> None:
        began = time.monotonic()
        header = {"problem": self._problem, "history": list(map(asdict, history)), **state}
        plain = {name: array.detach().cpu().numpy() for name, array in arrays.items()}
        version = 2 if "findings" in state else 1  # only the state of a search has changed
        try:
            write_archive(
                self.path, "checkpoint", header, {"images": self._images.numpy(), **plain}, version
            )
        except OSError as error:  # a full disk should not also cost the run
            warnings.warn(f"could not update the checkpoint {self.path}: {error}", stacklevel=2)
        now = time.monotonic()
        self._next_save = now + max(_QUIET_SECONDS, _WORK_PER_SAVE * (now - began))

    def save_search(self, search: Search, history: list[Record]) -> None:
        if self.inherited and all(record.stage != "fill" for record in history[self._old :]):
            return  # the file of version 1 stays until its points are in the new search
        pool, graph = search.pool, search.graph
        state = {"findings": asdict(search.findings), "resolution": pool.resolution}
        arrays = {"stored": graph.points, **graph.stretches._asdict(), "sites": pool.sites}
        arrays |= {"undecided": search.undecided, "random": search.random.generator.get_state()}
        self.save(history, state, **arrays)

    def resume_search(self, search: Search) -> list[Record]:
        """Put the saved state, if any, into a new search, and return its history."""
        if (found := self.load()) is None:
            return []
        saved, history = found

        def tensor(name: str) -> Tensor:
            return torch.from_numpy(np.array(saved[name]))

        if saved.version == 1:
            orbits = tensor("orbits").double().flatten(0, 1)
            self.inherited = Witnesses(orbits, tensor("sites"), saved.header["horizon"])
            self._old = len(history)
            return history
        search.graph.restore(tensor("stored"), Stretches(*map(tensor, Stretches._fields)))
        search.pool.keep(sites := tensor("sites"), search.graph.at(sites))
        search.pool.resolution, search.undecided = saved.header["resolution"], tensor("undecided")
        search.findings, generator = Findings(**saved.header["findings"]), search.random.generator
        if len(saved["random"]) == len(generator.get_state()):  # not so if a GPU drew them
            generator.set_state(tensor("random"))
        return history

    def _is_same_map(self, images: Tensor) -> bool:
        """An integration may take other steps on another machine, and give up a blow-up sooner."""
        f, both = self._f, torch.stack([images, self._images])
        apart = wrap(images - self._images, f.periodic).abs()
        same = apart <= (1000 * f.jump if f.integrates else f.tolerance) * (1 + images.abs())
        gone = ~in_cube(both, 1.0)[..., None] if f.integrates else ~both.isfinite()
        return bool((same | gone.all(0)).all())
