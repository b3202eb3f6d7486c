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

from ..base.signals import uninterrupted
from ..base.status import Record
from ..evaluation.inner_map import InnerMap
from ..evaluation.preparation import RowFunction
from ..files.archive import Archive, read_archive, read_whole, write_archive
from ..files.atomic import PathLike, writable
from .fingerprint import Fingerprint

_QUIET_SECONDS = 2.0  # between saves that are not at the end of a stage
_WORK_PER_SAVE = 10  # and at least this many times as long as the last save took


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

    #: The format version that is written.
    version = 1

    def __init__(
        self,
        path: PathLike,
        f: InnerMap,
        problem: Mapping[str, Any],
        avoid: RowFunction | None = None,
    ) -> None:
        super().__init__(_QUIET_SECONDS)
        self.path, self._f, self._fingerprint = writable(path), f, Fingerprint(f, avoid)
        box = {"box": f.units.box.bounds, "periodic": f.periodic, "dtype": str(f.units.dtype)}
        self._problem = json.loads(json.dumps({**box, **problem}))

    def load(self) -> tuple[Archive, list[Record]] | None:
        """What was saved, with its history, or None if this is the first run."""
        if (saved := opened_checkpoint(self.path)) is None:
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
        try:
            with uninterrupted():
                write_archive(self.path, "checkpoint", header, plain, self.version)
        except OSError as error:  # a full disk should not also cost the run
            warnings.warn(f"could not update the checkpoint: {error}", stacklevel=2)
        self.saved(began)


def digest(points: Tensor) -> str:
    return hashlib.sha256(points.detach().cpu().double().numpy().tobytes()).hexdigest()


def opened_checkpoint(path: Path) -> Archive | None:
    if not path.exists() or not path.stat().st_size:
        return None
    if (saved := read_archive(path)).kind != "checkpoint":
        raise ValueError(f"{path} is a {saved.kind}, not a checkpoint. Give another path")
    return saved


def stored_tensor(saved: Archive, name: str) -> Tensor:
    return torch.from_numpy(np.array(saved[name]))
