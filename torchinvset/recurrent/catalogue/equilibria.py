"""The catalogue of a flow's equilibria, which are solved on the field and need no integration."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...base.cube import confine, wrap
from ...evaluation.differences import accurate_field_jacobians, field_jacobians
from ...evaluation.field import Field
from ...neighbors import Neighbors
from ...neighbors.subsets import thin
from ..continuum import CONTINUUM_SPACING, CONTINUUM_STEP, DEGENERATE_RADIUS
from ..equilibria import zeros

_STEPS = 64  # enough for a triple zero, whose distance falls by a third in each
_MOST_SAMPLES = 2000  # of a continuum
_POLISHING_STEPS = 8  # of a degenerate zero
_FLAT = 1e-3  # an equation's slope is not taken for less than this share of its typical size


class FieldZeros:
    """`allowed` says which of some inner points count."""

    def __init__(
        self, field: Field, neighbors: Neighbors, allowed: Callable[[Tensor], Tensor]
    ) -> None:
        self._neighbors, self.field, self._allowed = neighbors, field, allowed
        self._tolerance = max(1e-10, 30 * field.noise)
        speeds = field.velocities(field.samples).abs().nan_to_num(torch.nan, torch.nan)
        #: The size of each equation, by which its rounding is judged.
        self._sizes = speeds.nanmedian(0).values.nan_to_num() + 1e-300
        self._regular = self._degenerate = self._continuum = field.samples[:0]

    @property
    def isolated(self) -> Tensor:
        return torch.cat([self._regular, self._degenerate])

    @property
    def points(self) -> Tensor:
        """The isolated ones first."""
        return torch.cat([self.isolated, self._continuum])

    def admit(self, starts: Tensor, drag: float = 0.0) -> float:
        """Run Newton's method from `(n, d)` starts, keep the new zeros, and return the work."""
        found, left, work = zeros(self.field, starts, self._tolerance, _STEPS, drag)
        self._keep(torch.cat([found, left[self._vanishes(left)]]))
        return work

    def _keep(self, found: Tensor) -> None:
        neighbors, same = self._neighbors, max(1e-7, 10 * self._tolerance)
        found = self._apart(found[self._allowed(found)], self._regular, same)
        found = self._apart(
            found[thin(found, same, neighbors)], self._degenerate, DEGENERATE_RADIUS
        )
        singular = self._least_slopes(found)[0] < 30 * self.field.noise**0.5
        regular = self._polished(found[~singular], 2)
        self._regular = torch.cat([self._regular, regular[self._vanishes(regular, 100)]])
        found = self._apart(found[singular], self._continuum, CONTINUUM_SPACING)
        found = self._polished(
            found[thin(found, DEGENERATE_RADIUS, neighbors)][:_MOST_SAMPLES], _POLISHING_STEPS
        )
        found = found[self._vanishes(found)]
        spread = self._on_continuum(found := found[thin(found, DEGENERATE_RADIUS, neighbors)])
        self._degenerate = torch.cat([self._degenerate, found[~spread]])
        # A zero that is flat to a high order has regular look-alikes within its blur.
        self._regular = self._apart(self._regular, self._degenerate, DEGENERATE_RADIUS)
        found = torch.cat([self._continuum, found[spread]])
        self._continuum = found[thin(found, CONTINUUM_SPACING, neighbors)][:_MOST_SAMPLES]

    def _apart(self, points: Tensor, others: Tensor, radius: float) -> Tensor:
        if not len(others) or not len(points):
            return points
        return points[self._neighbors.nearest(others, points)[0] >= radius]

    def _scaled(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The velocities and their Jacobians, with each equation brought to a size of 1."""
        slopes = accurate_field_jacobians(self.field, points).nan_to_num(0.0, 0.0, 0.0)
        # The box's typical size matters only where an equation is far flatter than that.
        sizes = slopes.abs().amax(2).maximum(_FLAT * self._sizes)
        return self.field.velocities(points) / sizes, slopes / sizes[..., None]

    def _least_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        _, values, directions = torch.linalg.svd(self._scaled(points)[1])
        return values[:, -1], directions[:, -1]

    def _vanishes(self, points: Tensor, slack: float = 1.0) -> Tensor:
        """As far as rounding can tell."""
        field = self.field
        sizes = field_jacobians(field, points).abs().sum(2).nan_to_num(0.0, 0.0) + self._sizes
        return (field.velocities(points).abs() <= slack * 30 * field.noise * sizes).all(1)

    def _polished(self, points: Tensor, steps: int) -> Tensor:
        """By least squares, which does not slide along a continuum."""
        for _ in range(steps if len(points) else 0):
            velocities, slopes = self._scaled(points)
            inverses = torch.linalg.pinv(slopes, atol=self.field.noise**0.7)
            changes = (
                (inverses @ velocities[..., None])[..., 0]
                .nan_to_num()
                .clamp(-CONTINUUM_STEP, CONTINUUM_STEP)
            )
            points = confine(points - changes, self.field.periodic)
        return points

    def _on_continuum(self, points: Tensor) -> Tensor:
        periodic, along = self.field.periodic, CONTINUUM_STEP * self._least_slopes(points)[1]
        spread = points[:, 0] > 2
        for sign in 1, -1:
            moved = self._polished(confine(points + sign * along, periodic), _POLISHING_STEPS)
            away = wrap(moved - points, periodic).norm(dim=1) > CONTINUUM_STEP / 2
            spread |= away & self._vanishes(moved)
        return spread
