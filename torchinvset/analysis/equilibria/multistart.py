"""Every zero of a field in the box, from more and more starts."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...base.cube import confine, wrap
from ...evaluation.field import Field
from ...neighbors.subsets import thin
from ...recurrent.equilibria import jacobians, zeros
from ...recurrent.floquet import BLUR, STRIDE
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.outline import scattered_in
from ...search.tuning import COVERED_DIMS, FEW

_FIRST_COORDINATES = 4096  # of the first round's starts
_MOST_WORK = 3e9  # about half a minute
_STEPS = 64  # enough for a triple zero, whose distance falls by a third in each
_DRAG = 2.0  # so that a step along the flow is at most a quarter of the box
_MOST_SAMPLES = 2000  # of a continuum


class RestPoints:
    """`allowed` says which of some inner points count."""

    def __init__(self, job: Job, field: Field, allowed: Callable[[Tensor], Tensor]) -> None:
        self._job, self.field, self._allowed = job, field, allowed
        self._tolerance = max(1e-10, 30 * field.noise)
        speeds = field.velocities(field.samples).abs().nan_to_num(torch.nan, torch.nan)
        #: The size of each equation, by which its rounding is judged.
        self._sizes = speeds.nanmedian(0).values.nan_to_num() + 1e-300
        self._sharp = self._blurred = self._spread = field.samples[:0]
        self.complete = False

    @property
    def isolated(self) -> Tensor:
        return torch.cat([self._sharp, self._blurred])

    @property
    def points(self) -> Tensor:
        """The isolated ones first."""
        return torch.cat([self.isolated, self._spread])

    def steps(self) -> Steps:
        """The starts triple until they have added nothing twice in a row."""
        field, random, work, quiet = self.field, self._job.random, 0.0, 0
        count = max(_FIRST_COORDINATES // field.dim // 2, 2 * FEW)
        while quiet < 2 and work < _MOST_WORK / 3:
            before = len(self.isolated)
            for drag in 0.0, _DRAG, 0.0:
                starts = scattered_in(field.units, random, self.points, count // 2)
                # Many a model has zeros on the faces, where a species is absent.
                starts[::4] = (2 * starts[::4]).clamp(-1, 1)
                starts[1::2] = self._beside_known(starts[1::2])
                found, left, spent = zeros(field, starts, self._tolerance, _STEPS, drag)
                self._admit(torch.cat([found, left[self._vanishes(left)]]))
                work += spent
                yield quiet / 2, f"{len(self.isolated):,} equilibria"
            quiet, count = 0 if len(self.isolated) > before else quiet + 1, 3 * count
        self.complete = quiet > 0

    def _beside_known(self, starts: Tensor) -> Tensor:
        """In many dimensions, an equilibrium's neighbours lie along its least stable directions."""
        field, random, known = self.field, self._job.random, self.isolated
        if field.dim <= COVERED_DIMS or not len(known):
            return starts
        known = random.some(known, FEW**2)
        values, vectors = torch.linalg.eig(jacobians(field, known).nan_to_num(0.0, 0.0, 0.0))
        rows, ranks = (
            random.integers(len(known), len(starts)),
            random.integers(FEW // 2, len(starts)),
        )
        ways = vectors[rows, :, values.real.argsort(descending=True)[rows, ranks]]
        ways = (ways.real + ways.imag) * random.uniform(len(starts), 1)
        return confine(known[rows] + ways, field.periodic)

    def _admit(self, found: Tensor) -> None:
        neighbors, same = self._job.neighbors, max(1e-7, 10 * self._tolerance)
        found = self._apart(found[self._allowed(found)], self._sharp, same)
        found = self._apart(found[thin(found, same, neighbors)], self._blurred, BLUR)
        singular = self._least_slopes(found)[0] < 30 * self.field.noise**0.5
        sharp = self._polished(found[~singular], 2)
        self._sharp = torch.cat([self._sharp, sharp[self._vanishes(sharp, 100)]])
        found = self._apart(found[singular], self._spread, 2 * STRIDE)
        found = self._polished(found[thin(found, BLUR, neighbors)][:_MOST_SAMPLES], FEW)
        found = found[self._vanishes(found)]
        spread = self._on_continuum(found := found[thin(found, BLUR, neighbors)])
        self._blurred = torch.cat([self._blurred, found[~spread]])
        # A zero that is flat to a high order has regular look-alikes within its blur.
        self._sharp = self._apart(self._sharp, self._blurred, BLUR)
        found = torch.cat([self._spread, found[spread]])
        self._spread = found[thin(found, 2 * STRIDE, neighbors)][:_MOST_SAMPLES]

    def _apart(self, points: Tensor, others: Tensor, radius: float) -> Tensor:
        if not len(others) or not len(points):
            return points
        return points[self._job.neighbors.nearest(others, points)[0] >= radius]

    def _scaled(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The velocities and their Jacobians, with each equation brought to a size of 1."""
        slopes = accurate_slopes(self.field, points).nan_to_num(0.0, 0.0, 0.0)
        # The box's typical size matters only where an equation is far flatter than that.
        sizes = slopes.abs().amax(2).maximum(BLUR * self._sizes)
        return self.field.velocities(points) / sizes, slopes / sizes[..., None]

    def _least_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        _, values, directions = torch.linalg.svd(self._scaled(points)[1])
        return values[:, -1], directions[:, -1]

    def _vanishes(self, points: Tensor, slack: float = 1.0) -> Tensor:
        """As far as rounding can tell."""
        field = self.field
        sizes = jacobians(field, points).abs().sum(2).nan_to_num(0.0, 0.0) + self._sizes
        return (field.velocities(points).abs() <= slack * 30 * field.noise * sizes).all(1)

    def _polished(self, points: Tensor, steps: int) -> Tensor:
        """By least squares, which does not slide along a continuum."""
        for _ in range(steps if len(points) else 0):
            velocities, slopes = self._scaled(points)
            inverses = torch.linalg.pinv(slopes, atol=self.field.noise**0.7)
            changes = (inverses @ velocities[..., None])[..., 0].nan_to_num().clamp(-STRIDE, STRIDE)
            points = confine(points - changes, self.field.periodic)
        return points

    def _on_continuum(self, points: Tensor) -> Tensor:
        periodic, along = self.field.periodic, STRIDE * self._least_slopes(points)[1]
        spread = points[:, 0] > 2
        for sign in 1, -1:
            moved = self._polished(confine(points + sign * along, periodic), FEW)
            away = wrap(moved - points, periodic).norm(dim=1) > STRIDE / 2
            spread |= away & self._vanishes(moved)
        return spread


def accurate_slopes(field: Field, points: Tensor) -> Tensor:
    """The field's Jacobians by differences of fourth order, each at the step that suits it."""
    best, shape = jacobians(field, points), (-1, field.dim, field.dim)
    doubt = torch.full_like(best[:, :1], torch.inf)

    def central(step: float) -> Tensor:
        steps = torch.full_like(points, step).diag_embed()
        ahead, behind = (
            field.velocities((points[:, None] + s).flatten(0, 1)) for s in (steps, -steps)
        )
        return ((ahead - behind) / (2 * step)).view(shape).mT

    for power in 0.2, 0.3, 0.4:
        wide, narrow = central(step := field.noise**power), central(step / 2)
        errors = (wide - narrow).abs() / 100 + narrow.abs().amax(2, True) * field.noise / step
        errors = errors.amax(1, True).nan_to_num(torch.inf)
        best, doubt = ((4 * narrow - wide) / 3).where(errors < doubt, best), errors.minimum(doubt)
    return best
