"""Checkpoints: the state of a run on disk, from which a later call resumes.

Resuming with another system or box would give a wrong answer without any sign of it. So a
checkpoint also stores the problem that it belongs to, and is refused for any other.
"""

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
from ..files.archive import Archive, read_archive, reporting_damage, write_archive
from ..files.atomic import PathLike, writable
from .fingerprint import Fingerprint

#: The least time between two saves of a checkpoint, except at the end of a stage. A shorter time
#: would lose less work to a kill, and write more often.
_QUIET_SECONDS = 2.0
#: The pause after a save is at least this many times as long as the save took, so that a large file
#: or a slow disk takes only a small share of the run.
_PAUSE_PER_SAVE = 10


class SaveTimer:
    """Says when to rewrite a file during a run, so that saving takes little of the run's time.

    The first save is due at once. Later ones are at least `quiet_seconds` apart.
    """

    def __init__(self, quiet_seconds: float = 0.0) -> None:
        self._next_save = 0.0
        self._quiet_seconds = quiet_seconds

    @property
    def due(self) -> bool:
        """Whether enough time has passed since the last save."""
        return time.monotonic() >= self._next_save

    def saved(self, began: float) -> None:
        """Note that a save has just ended. `began` is the `time.monotonic()` of its start."""
        now = time.monotonic()
        self._next_save = now + max(self._quiet_seconds, _PAUSE_PER_SAVE * (now - began))


class Checkpoint(SaveTimer):
    """The checkpoint file of one run.

    `problem` holds the settings that must be the same on resuming, besides the box and the dtype.
    The system `f` and the user's function `avoid` are compared by their `Fingerprint`.
    """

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
        self.path = writable(path)
        self._f = f
        self._fingerprint = Fingerprint(f, avoid)
        box = {"box": f.units.box.bounds, "periodic": f.periodic, "dtype": str(f.units.dtype)}
        # The round trip turns tuples into lists, so that this compares equal to a stored header.
        self._problem = json.loads(json.dumps({**box, **problem}))

    def load(self) -> tuple[Archive, list[Record]] | None:
        """The saved archive and its history, or None if nothing has been saved yet.

        Raises a ValueError if the file belongs to another problem.
        """
        saved = opened_checkpoint(self.path)
        if saved is None:
            return None
        with reporting_damage(saved):
            stored = saved.header["problem"]
            changed = [name for name, value in self._problem.items() if stored.get(name) != value]
            differences = changed or self._fingerprint.differences(saved)
            if differences:
                raise self.of_another_problem(*differences)
            return saved, [Record(**record) for record in saved.header["history"]]

    def of_another_problem(self, *differences: str) -> ValueError:
        """The error to raise when the named parts of the problem differ from the saved ones."""
        return ValueError(
            f"the checkpoint {self.path} is from another problem, with a different "
            f"{', '.join(differences)}. Give another path, or delete it to start anew"
        )

    def save(
        self, history: list[Record], state: Mapping[str, Any], found: Tensor, **arrays: Tensor
    ) -> None:
        """Replace the file. `state` goes into its header, and the `arrays` keep their names.

        `found` holds the `(n, d)` inner points that the run has found so far. On resuming, the
        system is compared at some of them. A write that fails gives a warning, and not an error.
        """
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
    """A hash of the points' values, by which a checkpoint recognizes the same points again."""
    return hashlib.sha256(points.detach().cpu().double().numpy().tobytes()).hexdigest()


def opened_checkpoint(path: Path) -> Archive | None:
    """The checkpoint at `path`, or None if the file is missing or empty."""
    if not path.exists() or not path.stat().st_size:
        return None
    saved = read_archive(path)
    if saved.kind != "checkpoint":
        raise ValueError(f"{path} is a {saved.kind}, not a checkpoint. Give another path")
    return saved


def stored_tensor(saved: Archive, name: str) -> Tensor:
    """A copy of one of the archive's arrays, as a tensor on the CPU."""
    return torch.from_numpy(np.array(saved[name]))
