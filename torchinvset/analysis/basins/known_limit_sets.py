"""The limit sets met so far, and which orbits they have caught."""

from __future__ import annotations

import torch
from torch import Tensor

from ...neighbors import Neighbors
from ...search.scales import FEW
from .attraction_test import LimitSet

UNDECIDED = -2


class Atlas:
    def __init__(self, neighbors: Neighbors) -> None:
        self._neighbors, self.sets = neighbors, list[LimitSet]()

    @property
    def attractors(self) -> int:
        return sum(each.attracts for each in self.sets)

    def add(self, new: LimitSet) -> None:
        sets = [*self.sets, new]
        self._index = self._neighbors.index(torch.cat([each.points for each in sets]))
        counts = torch.tensor([len(each.points) for each in sets], device="cpu")
        self._owners = torch.repeat_interleave(counts)
        self._traps = new.points.new_tensor([each.trap for each in sets])
        self.sets = sets

    def caught(self, samples: Tensor) -> Tensor:
        """For `(B, k, d)` samples of orbits, the set whose trap holds all k; or `UNDECIDED`."""
        labels = self._trap_of(samples[:, -1])
        for column in samples.unbind(1)[:-1]:
            rows = (labels != UNDECIDED).nonzero()[:, 0]
            labels[rows[self._trap_of(column[rows]) != labels[rows]]] = UNDECIDED
        return labels

    def holds(self, samples: Tensor) -> Tensor:
        """Which `(B, SAMPLES, d)` orbits spend most of their later time in one trap or another."""
        late = samples[:, -4 * FEW :]
        labels = self._trap_of(late.flatten(0, 1)).view(late.shape[:2])
        return (labels != UNDECIDED).double().mean(1) > 1 / 2

    def _trap_of(self, points: Tensor) -> Tensor:
        if not self.sets or not len(points):
            return torch.full((len(points),), UNDECIDED, device=points.device)
        distances, nearest = self._index.query(points.contiguous(), 1, float(self._traps.max()))
        owners = self._owners[nearest[:, 0]]
        return owners.where(distances[:, 0] < self._traps[owners], UNDECIDED)
