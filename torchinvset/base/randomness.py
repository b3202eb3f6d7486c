"""Random numbers from a private generator, on the device and in the dtype of the run.

A run therefore depends only on its seed, and leaves torch's global generator as it was.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor


class Random:
    """A seeded source of random tensors."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.generator = torch.Generator(device).manual_seed(seed % 2**63)
        self._device, self._dtype = device, dtype

    def signed_uniform(self, *shape: int) -> Tensor:
        """Return a tensor of this shape whose entries are uniform on [-1, 1)."""
        values = torch.empty(shape, device=self._device, dtype=self._dtype)
        return values.uniform_(-1, 1, generator=self.generator)

    def uniform(self, *shape: int) -> Tensor:
        """Return a tensor of this shape whose entries are uniform on [0, 1]."""
        return self.signed_uniform(*shape).abs()

    def directions(self, count: int, dim: int) -> Tensor:
        """Return `(count, dim)` isotropic Gaussian vectors whose mean squared length is 1."""
        values = torch.empty(count, dim, device=self._device, dtype=self._dtype)
        return values.normal_(0, dim**-0.5, generator=self.generator)

    def integers(self, stop: int, *shape: int) -> Tensor:
        """Return a tensor of this shape whose entries are uniform on 0, …, `stop` − 1."""
        return torch.randint(stop, shape, generator=self.generator, device=self._device)

    def order(self, count: int) -> Tensor:
        """Return a random permutation of 0, …, `count` − 1."""
        return torch.randperm(count, generator=self.generator, device=self._device)

    def shuffled(self, rows: Tensor) -> Tensor:
        """Return all the rows in random order."""
        return rows[self.order(len(rows))]

    def some(self, rows: Tensor, most: int) -> Tensor:
        """Return a sample of at most `most` of the rows, without repeats and in random order."""
        return rows[self.order(len(rows))[:most]]


def irregular(like: Tensor, *shape: int) -> Tensor:
    """Return fixed values in [-1, 1] that have no symmetry, with the dtype and device of `like`.

    The values are cos(1), cos(4), cos(9) and so on. They serve as generic numbers where no random
    draw is wanted.
    """
    places = torch.arange(1, math.prod(shape) + 1, dtype=like.dtype, device=like.device)
    return places.square().cos().view(shape)
