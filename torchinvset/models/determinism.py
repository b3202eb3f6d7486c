"""Check that a user's function gives each point one value, whatever else it has been asked.

A trace would freeze one random draw or one state of the function, and the job would then answer for
a system that does not exist.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import ModelError
from ..base.randomness import Random

#: How often the samples are evaluated again. Noise on one row in a hundred then shows 99 times in
#: 100.
_REPEATS = 3
#: The coordinates of the extra test points for a function that is seen to draw random numbers. More
#: would find noise in a smaller region, and take longer.
_MANY_COORDINATES = 2**16
#: How far two evaluations of one batch may differ, as a share of the box, if one follows the other.
_REPEATABLE = {torch.float64: 1e-9, torch.float32: 1e-5}
#: How far they may differ if other batches came between them. This allows for a solver that starts
#: from its last solution.
_UNCHANGED = 1e-5
#: How far a point's value may differ in another batch, where the rounding or a solver's shared
#: steps are not the same. Each pair is a relative change, and the share of the rows that may exceed
#: it.
_BETWEEN_BATCHES = ((1e-3, 0.25), (0.02, 0.04))

_REMEDY = (
    "Remove the noise, call .eval() on its networks, and make whatever it remembers between calls, "
    "such as a time or a previous point, an axis of the box"
)


class Repeatable:
    """A function of `(n, d)` points that is deterministic, has no state and works row by row.

    The constructor checks all three on the `samples`, which are points from all over the box in the
    user's units, and raises `ModelError` if one fails. The function is taken to be a map, unless it
    is given the `name` of another argument, such as "avoid".
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], samples: Tensor, name: str | None = None
    ) -> None:
        self._function, self._samples = function, samples
        self._name, self._is_a_map = name or "the map", name is None
        self._sides = samples.amax(0) - samples.amin(0)
        generators = _generator_states()
        self._first = self._values(samples)
        if _generator_states() != generators:  # the noise may act only in a small region
            self._check_on_many_points()
        for _ in range(_REPEATS):
            self._check_same(self._first, self._values(samples), _REPEATABLE[samples.dtype])
        self._values(samples.roll(1, 0))  # so that a memory of the last batch shows
        self.check_unchanged()
        self._check_row_by_row()

    def __call__(self, points: Tensor) -> Tensor:
        return self._function(points)

    def check_unchanged(self) -> None:
        """Raise ModelError unless the samples have the values that they had at first."""
        self._check_same(self._first, self._values(self._samples), _UNCHANGED)

    def _check_on_many_points(self) -> None:
        """Compare two evaluations of a large batch, to find noise that the samples miss."""
        like, dim = self._samples, self._samples.shape[1]
        shares = Random(0, like.device, like.dtype).uniform(_MANY_COORDINATES // dim, dim)
        points = like.amin(0) + self._sides * shares
        self._check_same(self._values(points), self._values(points), _REPEATABLE[like.dtype])

    def _check_same(self, first: Tensor, second: Tensor, tolerance: float) -> None:
        """Raise ModelError unless two evaluations agree, both in value and in where they exist."""
        moved = self._differ(first, second, tolerance)
        if (moved | (first.isfinite() != second.isfinite()).any(1)).any():
            raise ModelError(
                f"{self._name} is random, or has a state: it gave two different values at the "
                f"same point, and must be deterministic. {_REMEDY}"
            )

    def _check_row_by_row(self) -> None:
        """Raise ModelError unless every other sample, in reverse order, keeps its value."""
        others = self._samples[1::2].flip(0)
        try:
            values = self._values(others)
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"{self._name} worked on {len(self._samples)} points but failed on {len(others)}, "
                f"with {type(error).__name__}: {error}. It must take any number of rows, and keep "
                "no state between calls"
            ) from error
        expected = self._first[1::2].flip(0)
        for change, share in _BETWEEN_BATCHES:
            if self._differ(expected, values, change).double().mean() > share:
                raise ModelError(
                    f"{self._name} does not work row by row: a point's value changed with the rest "
                    "of the batch. Give each sum, mean or norm dim=-1, call .eval() on networks "
                    "with batch norm, and tighten the tolerance of any solver inside it"
                )

    @torch.no_grad()
    def _values(self, points: Tensor) -> Tensor:
        """The values as an `(n, k)` float64 copy, since the function may reuse its result."""
        return self._function(points.clone()).reshape(len(points), -1).to(torch.float64, copy=True)

    def _differ(self, first: Tensor, second: Tensor, tolerance: float) -> Tensor:
        """`(n,)`: which rows differ by more than `tolerance` times their size plus the usual one.

        The usual size is the box's side for a map, and the mean value for any other function.
        """
        sizes = first.abs().nan_to_num(0.0, 0.0)
        usual = self._sides if self._is_a_map else sizes.mean(0)
        return ((second - first).abs() > tolerance * (usual + sizes)).any(1)


def _generator_states() -> tuple[Any, ...]:
    """The states of the global random generators of torch, NumPy and Python, for comparison."""
    _, words, *position = np.random.get_state()
    return torch.get_rng_state().tolist(), np.array(words).tobytes(), position, random.getstate()
