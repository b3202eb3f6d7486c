"""The catalogue of a flow's equilibria, which are solved on the field and need no integration.

Zeros of the field are of three kinds. A *regular* one has an invertible Jacobian, and is located
to rounding level. A *degenerate* one has a singular Jacobian and is located only roughly, but it
stands alone. The others form a *continuum*, such as a line, of which only samples are kept.
"""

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
from ..equilibria import destinations, zeros

#: Newton's steps from a start. They are enough for a triple zero, whose distance falls by only a
#: third in each.
_STEPS = 64
#: A regular zero is polished with this many steps.
_REGULAR_POLISHING_STEPS = 2
#: A degenerate zero converges more slowly, so it is polished with this many steps.
_DEGENERATE_POLISHING_STEPS = 8
#: No polishing step changes a coordinate by more than this, so a zero cannot be thrown far away.
_LONGEST_POLISHING_STEP = CONTINUUM_STEP
#: Polishing ignores the directions whose scaled slope is below the field's noise to this power.
_FLAT_DIRECTION_POWER = 0.7
#: The most samples that are kept of the continua, and the most that one batch may add.
_MOST_SAMPLES = 2000
#: An equation's slope is not taken for less than this share of the equation's typical size.
_LEAST_SLOPE = 1e-3
#: A scaled velocity counts as 0 if it is below this many times the field's noise.
_NOISE_MARGIN = 30
#: A polished regular zero may have this many times more. Its Jacobian already vouches for it.
_REGULAR_SLACK = 100
#: Newton's tolerance is never less than this, however small the noise is.
_LEAST_TOLERANCE = 1e-10
#: Regular zeros are the same if they are within this many times Newton's tolerance.
_SAME_IN_TOLERANCES = 10
#: Regular zeros within this distance are the same, however small the tolerance is.
_LEAST_APART = 1e-7
#: A scaled Jacobian is singular if its least singular value is below this many times the square
#: root of the noise. A double zero is located only to about that root.
_SINGULAR_IN_ROOTS_OF_NOISE = 30
#: This is added to an equation's size, so that dividing by it is safe.
_TINY = 1e-300


class FieldZeros:
    """The distinct zeros of a field that have been found so far, in inner coordinates.

    `allowed` takes `(n, d)` points, and returns `(n,)` flags for those that may be kept. The
    rounding of an equation is judged by its typical size, or by `least_size` if that is more.
    """

    def __init__(
        self,
        field: Field,
        neighbors: Neighbors,
        allowed: Callable[[Tensor], Tensor],
        least_size: float = 0.0,
    ) -> None:
        self.field, self._neighbors, self._allowed = field, neighbors, allowed
        self._tolerance = max(_LEAST_TOLERANCE, _NOISE_MARGIN * field.noise)
        speeds = field.velocities(field.samples).abs().nan_to_num(nan=torch.nan, posinf=torch.nan)
        #: `(d,)`: the typical size of each equation in the box, by which its rounding is judged.
        self.sizes = speeds.nanmedian(0).values.nan_to_num().clamp(min=least_size) + _TINY
        self._regular = self._degenerate = self._continuum = field.samples[:0]

    @property
    def isolated(self) -> Tensor:
        """`(m, d)`: the zeros that stand alone, whether regular or degenerate."""
        return torch.cat([self._regular, self._degenerate])

    @property
    def points(self) -> Tensor:
        """`(n, d)`: the `isolated` zeros, and then the samples of the continua."""
        return torch.cat([self.isolated, self._continuum])

    @property
    def has_continuum(self) -> bool:
        """Whether some of the zeros are not isolated."""
        return len(self._continuum) > 0

    def admit(self, starts: Tensor, drag: float = 0.0) -> float:
        """Run Newton's method from `(n, d)` starts, keep the new zeros, and return the work.

        See `zeros` for `drag`.
        """
        found, unfinished, work = zeros(self.field, starts, self._tolerance, _STEPS, drag)
        if self.field.settings:  # The last step may have run off the end of a sliding segment.
            found = found[self._vanishes(found, _REGULAR_SLACK)]
        # Where the slopes vanish too, a point can be a zero without meeting Newton's tolerance.
        found = self._new(torch.cat([found, unfinished[self._vanishes(unfinished)]]))
        least_slopes, _ = self._flattest(found)
        singular = least_slopes < _SINGULAR_IN_ROOTS_OF_NOISE * self.field.noise**0.5
        self._keep_regular(found[~singular])
        self._keep_singular(found[singular])
        return work

    def admit_unknown(self, starts: Tensor, pinned: Tensor | None = None) -> None:
        """Admit those of the `(n, d)` starts that are not known zeros already.

        The `(n,)` flags `pinned` mark the starts that bisection has shown to be zeros. They are
        kept as they are if Newton's method loses them, as it does at an infinite slope.
        """
        if len(unknown := self._new(starts)):
            self.admit(unknown)
            if pinned is not None and not self.has_continuum:
                self._regular = torch.cat([self._regular, self._new(starts[pinned])])

    def nearest_reached(self, points: Tensor, trials: Tensor) -> tuple[Tensor, Tensor]:
        """The allowed zero nearest to each of `(n, d)` points, of those that its trials lead to.

        `trials` is `(n, k, d)`. Returns the `(n, d)` zeros and their `(n,)` distances, which are
        inf where no trial has reached one. Nothing is kept.
        """
        ends = destinations(self.field, trials.flatten(0, 1), self._tolerance, _STEPS)
        good = self._vanishes(ends, _REGULAR_SLACK) & self._allowed(ends)
        ends = ends.view(trials.shape)
        distances = wrap(ends - points[:, None], self.field.periodic).norm(dim=2)
        distances, best = distances.where(good.view(distances.shape), torch.inf).min(1)
        return ends[torch.arange(len(points), device=points.device), best], distances

    def _new(self, found: Tensor) -> Tensor:
        """The allowed zeros among those found that are not known as isolated ones, each once."""
        same = max(_LEAST_APART, _SAME_IN_TOLERANCES * self._tolerance)
        found = self._apart(found[self._allowed(found)], self._regular, same)
        return self._apart(self._thinned(found, same), self._degenerate, DEGENERATE_RADIUS)

    def _keep_regular(self, found: Tensor) -> None:
        found = self._confirmed(found, _REGULAR_POLISHING_STEPS, _REGULAR_SLACK)
        # Polishing can bring several rough zeros together.
        self._regular = torch.cat([self._regular, self._new(found)])

    def _keep_singular(self, found: Tensor) -> None:
        """Keep zeros with a singular Jacobian, as degenerate ones or as samples of a continuum."""
        found = self._apart(found, self._continuum, CONTINUUM_SPACING)
        found = self._thinned(found, DEGENERATE_RADIUS)[:_MOST_SAMPLES]
        found = self._confirmed(found, _DEGENERATE_POLISHING_STEPS)
        found = self._thinned(found, DEGENERATE_RADIUS)
        on_continuum = self._on_continuum(found)
        self._degenerate = torch.cat([self._degenerate, found[~on_continuum]])
        # Around a zero that is flat to a high order, there are points that pass for regular zeros.
        self._regular = self._apart(self._regular, self._degenerate, DEGENERATE_RADIUS)
        samples = torch.cat([self._continuum, found[on_continuum]])
        self._continuum = self._thinned(samples, CONTINUUM_SPACING)[:_MOST_SAMPLES]

    def _confirmed(self, found: Tensor, steps: int, slack: float = 1.0) -> Tensor:
        """Those of the points at which the field vanishes, polished where that does no harm.

        At a kink or in a narrow switch, the slopes of the polishing can throw a true zero away.
        """
        polished = self._polished(found, steps)
        good = self._vanishes(polished, slack)
        if good.all():
            return polished
        # Beside a jump the slopes are huge, and would excuse any velocity. So they play no part.
        still = (self.field.velocities(found).abs() <= self.field.noise**0.5 * self.sizes).all(1)
        return polished.where(good[:, None], found)[good | (still & self._vanishes(found, slack))]

    def _thinned(self, points: Tensor, radius: float) -> Tensor:
        """Some of the points, of which no two are within `radius` of each other."""
        return points[thin(points, radius, self._neighbors)]

    def _apart(self, points: Tensor, others: Tensor, radius: float) -> Tensor:
        """Those of the points that are at least `radius` from all the `others`."""
        if not len(others) or not len(points):
            return points
        return points[self._neighbors.nearest(others, points)[0] >= radius]

    def _scaled(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `(n, d)` velocities and `(n, d, d)` Jacobians, each equation over its largest slope.

        The equation's typical size in the box matters only where its slopes are far smaller.
        """
        slopes = accurate_field_jacobians(self.field, points).nan_to_num(0.0, 0.0, 0.0)
        sizes = slopes.abs().amax(2).maximum(_LEAST_SLOPE * self.sizes)
        return self.field.velocities(points) / sizes, slopes / sizes[..., None]

    def _flattest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `(n,)` least singular values of the scaled Jacobians, and their `(n, d)` vectors."""
        _, values, directions = torch.linalg.svd(self._scaled(points)[1])
        return values[:, -1], directions[:, -1]

    def _vanishes(self, points: Tensor, slack: float = 1.0) -> Tensor:
        """`(n,)`: where the field is 0, to within `slack` times what rounding can account for."""
        field = self.field
        sizes = field_jacobians(field, points).abs().sum(2).nan_to_num(0.0, 0.0) + self.sizes
        rounding = slack * _NOISE_MARGIN * field.noise * sizes
        return (field.velocities(points).abs() <= rounding).all(1)

    def _polished(self, points: Tensor, steps: int) -> Tensor:
        """The points after Newton steps with a pseudo-inverse.

        Those are the shortest steps that solve the equations, so no point slides along a continuum.
        """
        if not len(points):
            return points
        for _ in range(steps):
            velocities, slopes = self._scaled(points)
            inverses = torch.linalg.pinv(slopes, atol=self.field.noise**_FLAT_DIRECTION_POWER)
            changes = (inverses @ velocities[..., None])[..., 0].nan_to_num()
            changes = changes.clamp(-_LONGEST_POLISHING_STEP, _LONGEST_POLISHING_STEP)
            points = confine(points - changes, self.field.periodic)
        return points

    def _on_continuum(self, points: Tensor) -> Tensor:
        """`(n,)`: which zeros have other zeros beside them, along their flattest direction.

        Each is moved a step that way and polished. An isolated zero pulls the guess back.
        """
        periodic = self.field.periodic
        along = CONTINUUM_STEP * self._flattest(points)[1]
        on_continuum = points.new_zeros(len(points), dtype=torch.bool)
        for sign in (1, -1):
            guesses = confine(points + sign * along, periodic)
            moved = self._polished(guesses, _DEGENERATE_POLISHING_STEPS)
            stays_away = wrap(moved - points, periodic).norm(dim=1) > CONTINUUM_STEP / 2
            on_continuum |= stays_away & self._vanishes(moved)
        return on_continuum
