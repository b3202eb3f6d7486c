"""A memory of small cells that are known to be close to the pool."""

from __future__ import annotations

from torch import Tensor


class CoveredCells:
    """A hash table that forgets on collision. Asking it costs a tenth of asking a kd-tree."""

    def __init__(self, side: float, room: int, like: Tensor) -> None:
        self._side, self._table = side, like.new_full((room,), -1.0)
        # Square roots of primes, which no small whole numbers combine to a whole number.
        primes = (p for p in range(2, 10**6) if all(p % q for q in range(2, int(p**0.5) + 1)))
        self._weights = like.new_tensor([next(primes) for _ in range(like.shape[1])]).sqrt()

    def keys(self, points: Tensor) -> Tensor:
        """A number in [0, 1) for each point's cell. No round coordinate is on a cell's face."""
        cells = (points / self._side).add_(self._weights).floor_()
        sums = cells @ self._weights
        return sums.sub_(sums.floor()).nan_to_num_().clamp_(max=1 - 1e-15)

    def unknown(self, keys: Tensor) -> Tensor:
        """The rows of the keys that are neither remembered nor the same as the last."""
        new = (self._table[self._slots(keys)] != keys) & (keys.diff(prepend=keys[:1] + 1) != 0)
        return new.nonzero()[:, 0]

    def remember(self, keys: Tensor) -> None:
        slots = self._slots(keys)
        self._table.scatter_reduce_(0, slots, keys, "amax", include_self=False)

    def _slots(self, keys: Tensor) -> Tensor:
        return (keys * len(self._table)).long()
