"""The limit sets that have been found so far, and which orbits they have caught.

The points of all the sets share one index of neighbours, so a single look-up tells whether a point
is within the trapping radius of its nearest set.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...neighbors import Neighbors
from .attraction_test import LimitSet

#: The label of an orbit that no known set has caught.
UNDECIDED = -2
#: The last samples of an orbit that show whether it is on a known set. Each costs a look-up.
_LATE_SAMPLES = 32


class KnownLimitSets:
    """A growing list of limit sets. An index into `sets` is the label of an orbit."""

    def __init__(self, neighbors: Neighbors) -> None:
        self._neighbors = neighbors
        self.sets: list[LimitSet] = []

    @property
    def attractor_count(self) -> int:
        return sum(each.attracts for each in self.sets)

    def add(self, new: LimitSet) -> None:
        """Append a set, and index the points of all the sets anew."""
        sets = [*self.sets, new]
        self._index = self._neighbors.index(torch.cat([each.points for each in sets]))
        counts = torch.tensor([len(each.points) for each in sets], device="cpu")
        #: For each indexed point, the set that it belongs to.
        self._owners = torch.repeat_interleave(counts)
        self._radii = new.points.new_tensor([each.trapping_radius for each in sets])
        self.sets = sets

    def labels(self, samples: Tensor) -> Tensor:
        """Return, for `(B, k, d)` samples of orbits, the set that traps all k, or `UNDECIDED`."""
        labels = self._trapping_set(samples[:, -1])
        for earlier in samples.unbind(1)[:-1]:
            rows = (labels != UNDECIDED).nonzero()[:, 0]
            differs = self._trapping_set(earlier[rows]) != labels[rows]
            labels[rows[differs]] = UNDECIDED
        return labels

    def holds(self, samples: Tensor) -> Tensor:
        """Return which `(B, SAMPLES, d)` orbits spend most of their late time at known sets."""
        late = samples[:, -_LATE_SAMPLES:]
        labels = self._trapping_set(late.flatten(0, 1)).view(late.shape[:2])
        return (labels != UNDECIDED).double().mean(1) > 1 / 2

    def _trapping_set(self, points: Tensor) -> Tensor:
        """Return the nearest set to each `(n, d)` point, or `UNDECIDED` if that is too far."""
        if not self.sets or not len(points):
            return torch.full((len(points),), UNDECIDED, device=points.device)
        distances, nearest = self._index.query(points.contiguous(), 1, float(self._radii.max()))
        owners = self._owners[nearest[:, 0]]
        return owners.where(distances[:, 0] < self._radii[owners], UNDECIDED)
