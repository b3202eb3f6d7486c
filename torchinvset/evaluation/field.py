"""An autonomous flow's field in inner coordinates, for jobs that integrate nothing."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.differences import (
    FOURTH_DIFFERENCE_PER_NOISE,
    NOISE_STEP,
    fourth_differences,
    noise_probes,
)
from ..base.limits import check_limits
from ..integration.adaptive_step import Problem
from ..integration.filippov import THIN_LAYER
from ..integration.inspection import anticipating, inspected
from ..kernels.program import Untraceable
from ..kernels.rowwise import CompiledRows
from ..kernels.tracing import inlined, tangents, trace
from ..models.flow import Flow
from ..models.units import Units
from ..models.validation import adopt, check_unchanged
from .compiled_engine import MOST_TANGENTS
from .constraint import Level
from .engine_choice import flows_in
from .inner_map import samples_of

#: This many coordinates are evaluated at a time, so that they stay in the cache.
_BATCH_COORDINATES = 2**16
#: At least this many rows are evaluated at a time, so that Python's overhead stays small.
_FEWEST_ROWS = 1024
#: The quantile of the samples' rates that counts as the field's, so that a fast minority is
#: resolved.
_RATE_QUANTILE = 0.75
#: The step of the difference that measures the rate is the cube root of the noise divided by this,
#: or of the machine epsilon if that is more. A smaller step would see more of the noise.
_RATE_NOISE_DIVISOR = 16
#: A trace reproduces the field if the two differ by less than this many times the noise.
_TRACE_NOISES = 1e4
#: The layer around a sliding surface is this thick, so that many random starts lie in it.
_LAYER = 0.5
#: A zero of the layered field is a true one if its speed is below this share of the rate.
_AT_REST = 1e-6


class Field:
    """The checked field of a flow that is not forced, as a function of points of the cube.

    Where it jumps, it is Filippov's field with a layer around each sliding surface, so its zeros
    are Filippov's equilibria. A `raw` field is the user's own, and saves the look for jumps.
    """

    def __init__(self, flow: Flow, units: Units, raw: bool = False) -> None:
        self.units, self.dim, self.periodic = units, units.dim, units.periodic
        self.samples = samples_of(units)
        points = units.to_user(self.samples)
        self._adopted, self._dtype = adopt(flow._with_step(1.0), points)
        ode, _ = flows_in(self._adopted, points.to(self._dtype))
        if ode is None:
            raise ValueError("this Flow does more than integrate its field, so it needs a T")
        if not raw:
            ode = inspected(ode, points.to(self._dtype), (units.center, units.radius))
        self._ode = self._inspected = ode
        #: What a result's `settings` should say about the field's jumps.
        self.settings = self._ode.settings
        self._level: Level | None = None
        #: The rounding of a point in the dtype that the field computes in, as an inner distance.
        self.rounding = units.rounding * torch.finfo(self._dtype).eps / torch.finfo(units.dtype).eps
        #: The field's measured error, as an inner distance. It also reveals float32 inside a field
        #: that takes and returns float64.
        self.noise = max(self.rounding, self._measured_noise())
        #: The rate at which the velocity changes along a trajectory or crosses the box, per unit of
        #: time. It is 0 if nothing moves.
        self.rate = self._rate()

    @torch.no_grad()
    def velocities(self, points: Tensor) -> Tensor:
        """The `(n, d)` velocities at inner points, in inner coordinates per unit of time."""
        if not len(points):
            return points.clone()
        rows = max(_BATCH_COORDINATES // self.dim, _FEWEST_ROWS)
        if len(points) > rows:
            return torch.cat([self.velocities(part) for part in points.split(rows)])
        check_limits()
        given = self.units.to_user(points)
        # The field ignores the time, so any column serves for that.
        times = given[:, 0].to(self._dtype)
        own = self._ode.motion(times, given.to(self._dtype, copy=True), _LAYER)
        if self._level:
            own = own + (self.rate or 1.0) * (self._level.nearer(given) - given)
        return (own / self.units.radius).to(points)

    def exact_linearization(self) -> CompiledRows | None:
        """Compile the function from inner points to their velocities and then their Jacobians.

        Returns None if the field cannot be traced, if its trace gives other values than it does, or
        if it is so large that differences are as fast.
        """
        example = self.samples[:1].double()

        def linearized(point: Tensor) -> Tensor:
            velocity = inlined(program, point)
            slopes = tangents(velocity, point, torch.eye(self.dim, device=point.device)[None])
            return torch.cat([velocity, slopes.flatten(1)], 1)

        try:
            program = trace(lambda point: [self.velocities(point)], [example])
            if self.dim * program.operations > MOST_TANGENTS:
                return None
            kernel = CompiledRows(linearized, example, self.dim * (1 + self.dim))
        except Untraceable:
            return None
        expected, found = self.velocities(self.samples), kernel(self.samples)[:, : self.dim]
        sizes = expected.abs() + expected.abs().nanmedian(0).values
        differs = (found - expected).abs() > _TRACE_NOISES * self.noise * sizes
        return None if differs.any() else kernel

    def switching_jacobians(self, points: Tensor) -> Tensor | None:
        """The exact `(n, d, d)` Jacobians of a field that jumps, or None for any other field."""
        if not self.settings or self._level:
            return None
        return self._layered_jacobians(self._ode, points, _LAYER)

    def reported_jacobians(self, zeros: Tensor) -> Tensor:
        """The `(n, d, d)` Jacobians that show the stability of the zeros of a field that jumps.

        A sliding surface is reached in a finite time, for which a huge rate stands. A zero that
        only `anticipate` reveals has no linearization, and gets NaN.
        """
        given = self.units.to_user(zeros).double()
        speeds = (self._inspected.motion(given[:, 0], given) / self.units.radius).abs().amax(1)
        jacobians = self._layered_jacobians(self._inspected, zeros, THIN_LAYER)
        return jacobians.masked_fill((speeds > _AT_REST * self.rate)[:, None, None], torch.nan)

    def anticipate(self) -> None:
        """Make zeros also of the equilibria that a relay holds by switching ever faster."""
        points = self.units.to_user(self.samples).to(self._dtype)
        self._ode = anticipating(self._inspected, points, (self.units.center, self.units.radius))

    def _layered_jacobians(self, ode: Problem, points: Tensor, thickness: float) -> Tensor:
        assert ode.switching is not None
        given, radius = self.units.to_user(points).double(), self.units.radius
        jacobians = ode.switching.layered_jacobians(given[:, :1], given, thickness)
        return (jacobians * radius / radius[:, None]).to(points)

    def check_unchanged(self) -> None:
        """Raise ModelError if the field has a state that has changed it during the job."""
        check_unchanged(self._adopted)

    def pull_to(self, level: Level | None) -> None:
        """Add a pull toward this level of a conserved quantity, so that equilibria lie on it."""
        self._level = level

    def _measured_noise(self) -> float:
        """The typical error of the noisiest component, relative to its size plus its slope."""
        step = NOISE_STEP[torch.float64]
        probes = noise_probes(self.samples, step)
        values = self.velocities(probes.flatten(0, 1)).view(probes.shape)
        sizes = values[2].abs() + (values[4] - values[0]).abs() / (4 * step)
        fourth = (fourth_differences(values) / sizes).nan_to_num(0.0, 0.0)
        return float(fourth.median(0).values.max()) / FOURTH_DIFFERENCE_PER_NOISE

    def _rate(self) -> float:
        """Measure `rate`, by a forward difference along the velocity at each sample."""
        here = self.velocities(self.samples)
        nudge = max(torch.finfo(self._dtype).eps, self.noise / _RATE_NOISE_DIVISOR) ** (1 / 3)
        speeds = here.norm(dim=1, keepdim=True)
        there = self.velocities((self.samples + nudge * here / speeds).nan_to_num())
        rates = ((there - here).norm(dim=1) / nudge).maximum(speeds[:, 0])
        rates = rates[rates.isfinite() & (speeds[:, 0] > 0)]
        return float(rates.quantile(_RATE_QUANTILE)) if len(rates) else 0.0
