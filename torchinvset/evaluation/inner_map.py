"""The user's map in inner coordinates, with its Jacobians and its orbits."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ..base.cube import in_cube, wrap
from ..base.limits import check_limits
from ..integration.scheme import Problem, TooStiff
from ..kernels.program import Program
from ..kernels.scan import Scan, Spans
from ..models.flow import Flow
from ..models.numpy_map import NumpyMap, with_gradient
from ..models.units import Units
from ..models.validation import Map, adopt_both, check_unchanged
from .compiled_engine import CompiledEngine
from .domain import Domain
from .effort import DENSE_DIMS, Effort
from .engine_choice import Engines, flows_in
from .gpu_offload import Accelerator
from .invariant_plane import Plane
from .tensor_engine import Engine, as_segments

_SAMPLES = 131  # or one more in as many dimensions, so that a transposed output cannot pass
_EXACT = 1e-10  # the defect of a true orbit, where rounding allows it
_ROUNDINGS = 8  # otherwise this many times the map's own noise
# At this step a smooth map's fourth differences vanish, and float32 rounding does not.
_NOISE_STEP = {torch.float64: 3e-6, torch.float32: 1e-4}
_WEIGHTS_PER_STEP = 500  # of a network, that cost as much as one step of a small map
_BACKWARD_THRIFT = 10  # times fewer steps than `max_steps`: by default, some fifty turns

_Outcome = TypeVar("_Outcome")


def samples_of(units: Units) -> Tensor:
    """The same points of the cube every time, on the CPU."""
    generator, count = torch.Generator().manual_seed(0), _SAMPLES + (units.dim == _SAMPLES)
    unit = torch.rand(count, units.dim, generator=generator, dtype=torch.float64, device="cpu")
    return (1.98 * unit - 0.99).to(units.dtype)


class InnerMap:
    """A checked map on the cube [-1, 1]^d. Where the map is undefined, its images are not finite.

    It computes in the units' dtype or better, and answers in the dtype of the question. Its own
    `units` is on the CPU. If the given one is on a GPU, large batches are sent to that `device`,
    and images and Jacobians may be asked for on either side.
    """

    def __init__(self, f: Any, units: Units, domain: Domain | None = None) -> None:
        self.domain = domain = domain or Domain()
        self.device, given, units = units.device, units, units.on("cpu")
        self.units, self.dim, self.periodic = units, units.dim, units.periodic
        #: Fixed points of comparison: the images of these identify the map.
        self.samples = samples_of(units)
        self._f, dtype, there = adopt_both(f, units.to_user(self.samples), self.device)
        #: The user's map in the user's units, on the CPU, with no region avoided.
        self.adopted = self._f
        if domain.avoid and not flows_in(self._f, units.to_user(self.samples).to(dtype))[0]:
            self._f, there = (
                _avoiding(self._f, units, domain),
                there and _avoiding(there, given, domain),
            )
        self.gpu: Accelerator | None = None
        self._has_own_derivatives = not isinstance(f, NumpyMap)  # it cannot know the box's scale
        rounding = units.rounding * torch.finfo(dtype).eps / torch.finfo(units.dtype).eps
        if rounding > 1e-4:
            raise ValueError(
                f"the box is too small for its distance from 0 in {dtype}: rounding alone is "
                f"{rounding:.0e} of its size. Use float64, or shift the coordinates"
            )
        self._engines = Engines(self._f, units, domain, self.samples, dtype, rounding)
        self._engine, self.path, *_ = choice = self._engines.fastest()
        self._dtype, ode = dtype, self._engine.ode
        #: Whether the map follows an autonomous flow, whose trajectories fill the time between.
        self.continuous = ode is not None and not ode.forced
        #: Whether a step is an integration, which costs as much as a hundred steps of a small map.
        self.integrates = self._engines.flows > 0
        self._compiled = isinstance(self._engine, CompiledEngine)
        self.effort = Effort(self.dim, self.integrates, self._compiled, choice)
        self._choice = choice
        #: Whether orbits are solved with whole Jacobians. An integration on tensors pays for each
        #: call and little for its size, so it takes them all at once for longer.
        self.dense = self.dim <= DENSE_DIMS * (3 if self.integrates and not self._compiled else 1)
        #: An invariant plane that holds all that is known of the set, if the search has seen one.
        self.plane: Plane | None = None
        #: Kernels that have this map inside them, by their makers' keys.
        self.kernels: dict[Hashable, Scan] = {}
        #: The rounding error of an image.
        self.noise = max(rounding, self._measured_noise())
        #: The largest defect that a true orbit may have.
        self.tolerance = max(_EXACT, _ROUNDINGS * self.noise)
        #: How far an image may be from the truth, which an integration only approximates.
        self.accuracy = max(self.noise, ode.tolerance if ode else 0.0)
        #: The largest jump between two arcs of orbit that count as one.
        self.jump = max(self.tolerance, _ROUNDINGS * self.accuracy)
        if self.device.type != "cpu":
            self.gpu = Accelerator(there, given, self.samples, self.noise, self._image_work(f))

    @torch.no_grad()
    def __call__(
        self, points: Tensor, durations: Tensor | None = None, rough: bool = False
    ) -> Tensor:
        """The images of `(..., d)` points. A `continuous` map takes durations, in units of T."""
        rows = points.reshape(-1, self.dim)
        self.effort.evaluations += len(rows)
        # For one step of a small map, torch is as fast as a kernel.
        plain = not self.integrates and (self.dim <= DENSE_DIMS or not self._compiled)
        if plain and (rows.is_cuda or self.side(len(rows)).type == "cpu"):
            return self._evaluate(rows).reshape(points.shape)
        images = self._run(lambda engine: engine.images(as_segments(rows, durations)), rough)[
            :, :-1
        ]
        return images.to(points.dtype).contiguous().view(points.shape)

    def check_unchanged(self) -> None:
        """Raise ModelError if the map has a state that has changed it during the job."""
        check_unchanged(self.adopted)

    def loosen(self, reach: float = 1.0, restarts: bool = False) -> None:
        """Make long simulations typical, and let them go so far out. Call it before the first.

        A doubling map loses a digit in each step, and would soon rest at 0. A change as small as
        rounding puts the digits back.
        """
        self.domain.reach, self.domain.restarts = reach, restarts
        self.domain.dither = 1.0 if self.integrates else 1 - 4 * self.noise

    def side(self, images: int) -> torch.device:
        """Where so many images are best computed."""
        pays = self.gpu and self.gpu.pays(images, images * self.gpu.step)
        return self.device if pays else self.units.device

    @torch.no_grad()
    def stays_inside(self, points: Tensor, durations: Tensor | None = None) -> Tensor:
        """Whether the trajectory from each of `(n, d)` points to its image stays in the cube."""
        self.effort.evaluations += len(points)
        ends = self._run(lambda engine: engine.images(as_segments(points, durations), watch=True))
        return ends.abs().amax(1) <= 1 + self.jump

    @torch.no_grad()
    def earlier(self, points: Tensor) -> Tensor:
        """A look at `backward`'s images that needs no new kernel. NaN if this scheme cannot."""
        if cast(Problem, self.ode).linear is None:
            self.effort.evaluations += len(points)
            with suppress(TooStiff):
                return self._engine.images(as_segments(points, -torch.ones_like(points[:, 0])))[
                    :, :-1
                ]
        return torch.full_like(points, torch.nan)

    @torch.no_grad()
    def velocities(self, points: Tensor) -> Tensor:
        """A `continuous` map's field at `(n, d)` points, per T. Zero for any other map."""
        if not (self.continuous and len(points) and (ode := self._engine.ode)):
            return torch.zeros_like(points)
        given = self.units.to_user(points).to(self._dtype)
        velocities = ode.velocity(given[:, 0], given) * ode.T / self.units.radius
        return velocities.to(points).nan_to_num()

    @torch.no_grad()
    def linearize(
        self, segments: Tensor, outputs: Tensor, spans: Spans, rough: bool = False
    ) -> None:
        """See `Engine.linearize`. `rough` results may have only three digits."""
        self.effort.evaluations += (self.dim + 1) * int(spans.counts.sum())
        self._run(lambda engine: engine.linearize(segments, outputs, spans, self.noise), rough)

    @property
    def has_rough(self) -> bool:
        """Whether `rough` results differ from the others."""
        return self._rough is not None

    @cached_property
    def backward(self) -> InnerMap:
        """A `continuous` map's inverse. Its effort counts as this one's.

        It is run for very long, so it is undefined where orbits keep circling a repeller.
        """
        ode = cast(Problem, self._engine.ode)
        flow = Flow._like(ode, -ode.T, "implicit")
        flow._lenient, flow.max_steps = True, ode.max_steps // _BACKWARD_THRIFT + 1
        inverse = InnerMap(flow, self.units, replace(self.domain))
        inverse.effort = self.effort
        return inverse

    @property
    def exact(self) -> bool:
        """Whether its Jacobians are derivatives of its trace, and not differences."""
        return getattr(self._engine, "linearization", None) is not None

    @property
    def ode(self) -> Problem | None:
        """If the map is just one integration."""
        return self._engine.ode

    @property
    def stiff(self) -> bool:
        return bool(self._engine.ode and self._engine.ode.method != "explicit")

    @property
    def program(self) -> Program | None:
        """See `Engine.program`."""
        return self._engine.program

    def tangents(
        self, points: Tensor, directions: Tensor, durations: Tensor, rough: bool = False
    ) -> Tensor:
        """The Jacobians at `(n, d)` points times `(n, k, d)` unit vectors, by differences."""
        step, count = self.noise**0.5, directions.shape[-2] + 1
        probes = torch.cat([points[:, None], torch.add(points[:, None], directions, alpha=step)], 1)
        images = self(probes, durations.repeat_interleave(count), rough)
        return (wrap(images[:, 1:] - images[:, :1], self.periodic) / step).nan_to_num_(
            0.0, 0.0, 0.0
        )

    def jacobians(self, points: Tensor, durations: Tensor | None = None) -> Tensor:
        """The `(..., d, d)` Jacobians at points of the cube. Only the cube is sampled."""
        segments = as_segments(points.detach().reshape(-1, self.dim), durations)
        outputs = segments.new_empty(len(segments), self.dim * (1 + self.dim))
        rows = torch.arange(len(segments), device=segments.device)
        self.linearize(segments, outputs, Spans(rows, torch.ones_like(rows)))
        return outputs[:, self.dim :].to(points.dtype).reshape(*points.shape, self.dim)

    @torch.no_grad()
    def simulate(self, starts: Tensor, gaps: Tensor, spans: Spans) -> tuple[Tensor, Tensor, Tensor]:
        """A sample for each gap, the steps that stayed, and whether the whole trajectory did.

        See `Engine.simulate`. The samples after an orbit has left are not set.
        """
        samples = starts.new_empty(len(gaps), self.dim)
        stayed, excursions = self._run(
            lambda engine: engine.simulate(starts, gaps[:, None], samples, spans, self.jump / 2)
        )
        self.effort.evaluations += int(stayed.sum()) + len(starts)
        self.effort.turns += int(stayed.max()) if len(stayed) else 0
        return samples, stayed, (excursions <= self.domain.reach + self.jump) & self.continuous

    def differentiable(self, points: Tensor) -> Tensor:
        """The images of `(n, d)` points, with a gradient whether or not autograd can follow."""
        if not self.integrates and self._autograd_is_right:
            return self._evaluate(points)
        return with_gradient(points, self, lambda points, images: self.jacobians(points))

    @cached_property
    def _rough(self) -> Engine | None:
        engine = self._engines.rough(self._choice).engine if self.effort.costly else None
        return None if engine is self._engine else engine

    def _run(self, job: Callable[[Engine], _Outcome], rough: bool = False) -> _Outcome:
        """A field may be stiff only where no sample was. From then on the scheme is implicit."""
        check_limits()
        engine = (rough and self._rough) or self._engine
        worker = self.gpu.beside(engine) if self.gpu else engine
        before = worker.operations
        try:
            return job(worker)
        except TooStiff:
            last = not (self._engines.automatic and engine.ode and engine.ode.method != "implicit")
            if engine is self._engine and last:
                raise
        finally:
            self.effort.operations += worker.operations - before
        if engine is self._engine:
            self._engine, self.path, *_ = self._engines.implicit()
        self._rough = None
        return self._run(job)

    def _evaluate(self, points: Tensor) -> Tensor:
        if not len(points):
            return points.clone()
        check_limits()
        f, units = self._f, self.units
        if points.is_cuda and self.gpu and self.gpu.f:
            f, units = self.gpu.f, self.gpu.units
            self.gpu.evaluations += len(points)
        # The conversion makes a new tensor, so a map that overwrites its input does no harm.
        return units.to_inner(f(units.to_user(points.to(units.device)))).to(points.device)

    def _image_work(self, f: Any) -> float:
        """Without a trace, only its weights show that a network is costly."""
        weights = sum(map(torch.numel, f.parameters())) if isinstance(f, nn.Module) else 0
        return max(self.effort.step, weights / _WEIGHTS_PER_STEP, 1.0)

    @cached_property
    def _autograd_is_right(self) -> bool:
        if not self._has_own_derivatives:
            return False
        with torch.enable_grad():
            points, weights = self.samples.clone().requires_grad_(), self.samples.roll(1, 0)
            try:
                (gradient,) = torch.autograd.grad(self._evaluate(points), points, weights)
            except (RuntimeError, TypeError):
                return False
        # The gradient along one direction, which is inward, costs the same in any dimension.
        images, ways = self(self.samples), normalize(-self.samples.flip(0).copysign(self.samples))
        slopes = self.tangents(self.samples, ways[:, None], torch.ones_like(ways[:, 0]))[:, 0]
        mismatch = ((gradient * ways).sum(1) - (weights * slopes).sum(1)).abs()
        mismatch /= gradient.norm(dim=1) + slopes.norm(dim=1) + 1e-3
        wrong = ~(mismatch < 100 * self.noise**0.5) & images.isfinite().all(1)
        return bool(wrong.double().mean() < 0.02)

    def _measured_noise(self) -> float:
        """Catches a long computation, float32, or a loose solver inside the map."""
        offsets = self.samples.new_tensor([-2, -1, 0, 1, 2]) * _NOISE_STEP[self.units.dtype]
        images = self(self.samples + offsets[:, None, None] * self.samples.flip(0))
        fourth = wrap(images - images[2], self.periodic).diff(n=4, dim=0).abs().amax((0, 2))
        fourth = fourth[in_cube(images[2], 1.0) & fourth.isfinite()]
        # A fourth difference is about 8 times its terms' noise. The quantile ignores rare jumps.
        return float(fourth.quantile(0.75)) / 4 if len(fourth) else 0.0


def _avoiding(f: Map, units: Units, domain: Domain) -> Map:
    """The map, undefined where the units avoids. A flow's engines see to that themselves."""

    def restricted(points: Tensor) -> Tensor:
        avoided = domain.avoid(units.to_inner(points))  # type: ignore[misc]
        return f(points).masked_fill(avoided[:, None], torch.nan)

    return restricted
