"""The term that a user adds to the energy, as the descent sees it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..base.cube import wrap
from ..base.randomness import irregular
from ..models.units import Units
from .lennard_jones import LennardJones

_ONE_NUMBER = "the potential must return one finite number, as a tensor"


class InnerPotential:
    """The user's potential as a function of `(n, d)` points in inner coordinates.

    Its value is scaled as the energy is, so the two keep the ratio that they have in user units.
    """

    def __init__(self, potential: Callable[..., Tensor], units: Units, backend: str) -> None:
        self._potential, self._units = potential, units
        # A Lennard-Jones term that has no box or backend of its own takes those of the run.
        self._arguments = (units.box, backend) if isinstance(potential, LennardJones) else ()

    def __call__(self, points: Tensor) -> Tensor:
        units = self._units
        given = units.to_user(wrap(points, units.periodic))
        value = self._potential(given, *self._arguments)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError(_ONE_NUMBER)
        return value / units.unit**2

    @property
    def variables(self) -> list[nn.Parameter]:
        """The potential's parameters that require a gradient. They are optimized too."""
        if not isinstance(self._potential, nn.Module):
            return []
        return [parameter for parameter in self._potential.parameters() if parameter.requires_grad]

    def check(self, points: Tensor) -> None:
        """Raise ValueError unless the value at these points is one finite number."""
        if not self(points).isfinite():
            raise ValueError(_ONE_NUMBER)

    def fingerprint(self, like: Tensor) -> float | None:
        """The value on a fixed cloud of the shape of `like`, by which a checkpoint recognizes it.

        It is None for a potential that is random, or that has variables, since those move.
        """
        if self.variables:
            return None
        # The potential need only work as the descent calls it, which is with a gradient.
        cloud = irregular(like, *like.shape).requires_grad_()
        with torch.enable_grad():
            first, second = self(cloud), self(cloud)
        return float(first.detach()) if first == second else None
