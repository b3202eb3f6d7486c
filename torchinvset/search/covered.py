"""A memory of small cells that are known to be close to the pool."""

from __future__ import annotations

import torch
from torch import Tensor

from ..neighbors.nets import voxel_keys


class CoveredCells:
    """A hash table that forgets on collision. Asking it costs a tenth of asking a kd-tree."""

    def __init__(self, side: float, room: int, device: torch.device) -> None:
        self._side, self._mask = side, 2 ** room.bit_length() - 1
        self._table = torch.zeros(self._mask + 1, dtype=torch.long, device=device)

    def keys(self, points: Tensor) -> Tensor:
        """Shifted, so that a set in a plane such as x = 0 does not lie on the cells' faces."""
        return voxel_keys(points + 2 + self._side / 3, self._side)

    def unknown(self, keys: Tensor) -> Tensor:
        """The rows of the keys that are neither remembered nor the same as the last."""
        moved = keys.diff(prepend=keys[:1] + 1) != 0
        return ((self._table[keys & self._mask] != keys) & moved).nonzero()[:, 0]

    def remember(self, keys: Tensor) -> None:
        self._table.scatter_reduce_(0, keys & self._mask, keys, "amax", include_self=False)
