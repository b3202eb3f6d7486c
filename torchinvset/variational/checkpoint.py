"""What `minimize` writes to its checkpoint, and how a run resumes from that.

The file has the points in inner coordinates, their level, and the potential's variables. It does
not have the history of L-BFGS, which starts afresh.
"""

from __future__ import annotations

import math
import warnings

import torch

from ..base.status import Record
from ..runs.checkpoint import Checkpoint, digest
from .levels import Level, WorkingCloud

#: Two values of a potential are the same if they differ by less than this share. Sums in float32
#: differ by less on another machine.
_SAME_POTENTIAL = 1e-4


class CloudCheckpoint:
    """The checkpoint of a working cloud. Make it before the cloud has moved."""

    def __init__(self, file: Checkpoint, cloud: WorkingCloud) -> None:
        self._file, self._cloud = file, cloud
        #: A digest of the user's points with which the very first run began.
        self._start = digest(cloud.user_cloud.points)
        self._potential_value: float | None = None
        if cloud.potential is not None:
            self._potential_value = cloud.potential.fingerprint(cloud.points)

    @property
    def due(self) -> bool:
        """Whether it is time to save again."""
        return self._file.due

    def save(self, history: list[Record]) -> None:
        cloud = self._cloud
        variables = {f"variable_{i}": variable for i, variable in enumerate(cloud.variables)}
        state = {
            "level": cloud.level,
            "radius": cloud.radius,
            "start": self._start,
            "potential_value": self._potential_value,
        }
        self._file.save(history, state, cloud.points, points=cloud.points, **variables)

    def resume(self, plan: list[Level]) -> list[Record]:
        """Put the saved state into the cloud, and return the saved history.

        If nothing has been saved yet, the cloud stays as it is, and the history is empty.
        """
        found = self._file.load()
        if found is None:
            return []
        saved, history = found
        cloud, header = self._cloud, saved.header
        points = torch.from_numpy(saved["points"])
        # A file of the first release names no level, so it gets the first that is large enough.
        large_enough = next(index for index, level in enumerate(plan) if level.size >= len(points))
        cloud.restore(points, header.get("level", large_enough), header.get("radius", 0.0))
        for i, variable in enumerate(cloud.variables):
            variable.data = torch.from_numpy(saved[f"variable_{i}"]).to(variable)
        self._check_potential(header.get("potential_value"))

        given_start = self._start
        self._start = header.get("start", given_start)
        if given_start != self._start and not cloud.matches_user_cloud():
            warnings.warn(
                f"the checkpoint {self._file.path} began with another cloud, and its points "
                "replace those that were given. To start from these, give another path",
                stacklevel=2,
            )
        return history

    def _check_potential(self, saved_value: float | None) -> None:
        """Refuse a file that was written with another potential, where that can be told."""
        if saved_value is None or self._potential_value is None:
            return
        if not math.isclose(saved_value, self._potential_value, rel_tol=_SAME_POTENTIAL):
            raise self._file.of_another_problem("potential")
