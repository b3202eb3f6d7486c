"""The user's map in inner coordinates, with its Jacobians and its orbits.

The algorithms reach a system through `InnerMap`. It hides how the system is run, measures how
accurate it is, derives the search's tolerances from that, and counts the work.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ..base.cube import in_cube, wrap
from ..base.differences import (
    FOURTH_DIFFERENCE_PER_NOISE,
    NOISE_STEP,
    fourth_differences,
    noise_probes,
)
from ..base.limits import check_limits
from ..integration.adaptive_step import Problem, TooStiff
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

if TYPE_CHECKING:
    from .constraint import Level

#: The number of fixed samples. Checkpoints know a map by its images of them, so neither this nor
#: the next constant may change.
_SAMPLES = 131
#: Their largest coordinate, which keeps them off the faces of the cube.
_SAMPLE_REACH = 0.99
#: The largest defect of a true orbit, where rounding allows one so small.
_EXACT = 1e-10
#: Otherwise the largest defect is this many times the map's noise.
_NOISES_IN_TOLERANCE = 8
#: A jump may be this many times the error of an image.
_ERRORS_IN_JUMP = 8
#: A box is refused if rounding alone moves a point by more than this, in inner coordinates.
_WORST_ROUNDING = 1e-4
#: The noise is measured at the samples whose images are within this distance of the cube.
_NOISE_MARGIN = 1.0
#: It is this quantile of their fourth differences, which ignores the rare discontinuities.
_NOISE_QUANTILE = 0.75
#: A typical simulation shrinks each point by this many times the noise, which is enough to change
#: its last digits.
_NOISES_IN_DITHER = 4
#: An integration on tensors uses whole Jacobians in this many times more dimensions than usual. It
#: pays for each call and little for the call's size, so it does well to take all columns at once.
_TENSOR_FLOW_DENSE_FACTOR = 3
#: This many weights of a network cost as much as one step of a small map.
_WEIGHTS_PER_STEP = 500
#: The inverse flow gets `max_steps` divided by this, which by default is some fifty revolutions.
_BACKWARD_STEPS_DIVISOR = 10
#: Autograd's derivative is wrong at a sample if its relative distance from a forward difference is
#: this many times √noise, which is the error of that difference.
_GRADIENT_SLACK = 100
#: That distance is relative to the slopes plus this, so that a flat map does not divide by 0.
_LEAST_SLOPE = 1e-3
#: Autograd is trusted if it is wrong at less than this share of the samples, since a difference may
#: straddle a kink.
_MOST_WRONG_GRADIENTS = 0.02

_Outcome = TypeVar("_Outcome")


def samples_of(units: Units) -> Tensor:
    """The `(n, d)` fixed samples: random points of the cube, the same every time, on the CPU."""
    generator = torch.Generator().manual_seed(0)
    # The batch is never square, so that a map which transposes its output cannot pass the checks.
    count = _SAMPLES + 1 if units.dim == _SAMPLES else _SAMPLES
    unit = torch.rand(count, units.dim, generator=generator, dtype=torch.float64, device="cpu")
    return (2 * _SAMPLE_REACH * unit - _SAMPLE_REACH).to(units.dtype)


class InnerMap:
    """A checked map on the cube [-1, 1]^d. Where the map is undefined, its images are not finite.

    It computes in the dtype of `units` or better, and answers in the dtype of the points that it is
    given. The attribute `units` is always on the CPU. If the `units` that are passed in are on a
    GPU, large batches are sent to that `device`, and images and Jacobians may be asked for on
    either side.
    """

    #: With a constraint: the level that the map is pulled to, and the map without that pull.
    level: Level | None = None
    unconstrained: InnerMap | None = None

    def __init__(self, f: Any, units: Units, domain: Domain | None = None) -> None:
        self.domain = domain = domain or Domain()
        self.device = units.device
        device_units, units = units, units.on("cpu")
        self.units, self.dim, self.periodic = units, units.dim, units.periodic
        #: `(n, d)`: the fixed samples, whose images identify the map.
        self.samples = samples_of(units)
        self._f, dtype, on_gpu = adopt_both(f, units.to_user(self.samples), self.device)
        #: The user's map in the user's units, on the CPU, with no region avoided.
        self.adopted = self._f
        if domain.avoid and not flows_in(self._f, units.to_user(self.samples).to(dtype))[0]:
            self._f = _avoiding(self._f, units, domain)
            on_gpu = on_gpu and _avoiding(on_gpu, device_units, domain)
        self.gpu: Accelerator | None = None
        # A NumpyMap's own differences cannot know the box's scale, so those made here are better.
        self._has_own_derivatives = not isinstance(f, NumpyMap)
        rounding = units.rounding * torch.finfo(dtype).eps / torch.finfo(units.dtype).eps
        if rounding > _WORST_ROUNDING:
            raise ValueError(
                f"the box is too small for its distance from 0 in {dtype}: rounding alone is "
                f"{rounding:.0e} of its size. Use float64, or shift the coordinates"
            )
        self._engines = Engines(self._f, units, domain, self.samples, dtype, rounding)
        choice = self._engines.fastest()
        self._engine, self._dtype = choice.engine, dtype
        #: A description of the engine, for a result's `settings`.
        self.engine_description = choice.description
        ode = self._engine.ode
        #: Whether the map follows an autonomous flow, whose trajectories fill the time between.
        self.continuous = ode is not None and not ode.forced
        #: Whether a step is an integration, which costs as much as a hundred steps of a small map.
        self.integrates = self._engines.flows > 0
        self._compiled = isinstance(self._engine, CompiledEngine)
        self.effort = Effort(self.dim, self.integrates, self._compiled, choice)
        self._choice = choice
        dense_dims = DENSE_DIMS
        if self.integrates and not self._compiled:
            dense_dims *= _TENSOR_FLOW_DENSE_FACTOR
        #: Whether orbits are solved with whole Jacobians.
        self.dense = self.dim <= dense_dims
        #: An invariant plane that holds all that is known of the set, if the search has seen one.
        self.plane: Plane | None = None
        #: A cache for other modules' kernels that have this map inlined, under keys of their
        #: choice.
        self.kernels: dict[Hashable, Scan] = {}
        #: The rounding error of an image.
        self.noise = max(rounding, self._measured_noise())
        #: The largest defect that a true orbit may have.
        self.tolerance = max(_EXACT, _NOISES_IN_TOLERANCE * self.noise)
        #: How far an image may be from the truth, which an integration only approximates.
        self.accuracy = max(self.noise, ode.tolerance if ode else 0.0)
        #: The largest defect that is allowed where two arcs are joined.
        self.jump = max(self.tolerance, _ERRORS_IN_JUMP * self.accuracy)
        if self.device.type != "cpu":
            work = self._image_work(f)
            self.gpu = Accelerator(on_gpu, device_units, self.samples, self.noise, work)

    @torch.no_grad()
    def __call__(
        self, points: Tensor, durations: Tensor | None = None, rough: bool = False
    ) -> Tensor:
        """The images of `(..., d)` inner points, in the same shape.

        A `continuous` map takes one duration for each point, in units of T and in a flat tensor.
        `rough` images may have only three digits.
        """
        rows = points.reshape(-1, self.dim)
        self.effort.evaluations += len(rows)
        # For one step of a small map, torch is as fast as a kernel.
        plain = not self.integrates and (self.dim <= DENSE_DIMS or not self._compiled)
        if plain and (rows.is_cuda or self.device_for(len(rows)).type == "cpu"):
            return self._evaluate(rows).reshape(points.shape)
        segments = as_segments(rows, durations)
        images = self._run(lambda engine: engine.images(segments), rough)[:, :-1]
        return images.to(points.dtype).contiguous().view(points.shape)

    def check_unchanged(self) -> None:
        """Raise ModelError if the map has a state that has changed it during the job."""
        check_unchanged(self.adopted)

    def prepare_long_runs(self, reach: float = 1.0, restarts: bool = False) -> None:
        """Make long simulations typical of the map. This must be called before the first one.

        In floating point a doubling map loses a digit in each step, and would soon rest at 0. A
        change of each point as small as rounding, the *dither*, puts the digits back. See `Domain`
        for `reach` and `restarts`.
        """
        self.domain.reach, self.domain.restarts = reach, restarts
        self.domain.dither = 1.0 if self.integrates else 1 - _NOISES_IN_DITHER * self.noise

    def device_for(self, images: int) -> torch.device:
        """The device on which a batch of this many images is computed fastest."""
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
        """The `(n, d)` points that a flow reaches one step back in time, or NaN.

        Unlike `backward`, this needs no new kernel. All are NaN if the present scheme cannot run
        backward: if it has a linear part, or finds the way too stiff.
        """
        if cast(Problem, self.ode).linear is None:
            self.effort.evaluations += len(points)
            segments = as_segments(points, -torch.ones_like(points[:, 0]))
            with suppress(TooStiff):
                return self._engine.images(segments)[:, :-1]
        return torch.full_like(points, torch.nan)

    @torch.no_grad()
    def velocities(self, points: Tensor, undefined: float = 0.0) -> Tensor:
        """A `continuous` map's `(n, d)` velocities at inner points, per T. Any other's are 0."""
        ode = self._engine.ode
        if not (self.continuous and len(points) and ode):
            return torch.zeros_like(points)
        given = self.units.to_user(points).to(self._dtype)
        velocities = ode.motion(given[:, 0], given) * ode.T / self.units.radius
        return velocities.to(points).nan_to_num(undefined)

    @torch.no_grad()
    def linearize(
        self, segments: Tensor, outputs: Tensor, spans: Spans, rough: bool = False
    ) -> None:
        """Write images and Jacobians to `outputs`, as `Engine.linearize` does.

        `rough` results may have only three digits.
        """
        self.effort.evaluations += (self.dim + 1) * int(spans.counts.sum())
        self._run(lambda engine: engine.linearize(segments, outputs, spans, self.noise), rough)

    @property
    def has_rough(self) -> bool:
        """Whether `rough` results differ from the others."""
        return self._rough is not None

    @cached_property
    def backward(self) -> InnerMap:
        """The inverse of a `continuous` map. Its work is added to this map's `effort`.

        The inverse is run for very long times, so its integration steps are limited. It is
        undefined where a trajectory uses them up, as by circling a repeller.
        """
        ode = cast(Problem, self._engine.ode)
        flow = Flow._like(ode, -ode.T, "implicit")
        flow._lenient = True
        flow.max_steps = ode.max_steps // _BACKWARD_STEPS_DIVISOR + 1
        inverse = InnerMap(flow, self.units, replace(self.domain))
        inverse.effort = self.effort
        return inverse

    @property
    def has_exact_jacobians(self) -> bool:
        """Whether the Jacobians are derivatives of the map's trace, and not differences."""
        return getattr(self._engine, "linearization", None) is not None

    @property
    def ode(self) -> Problem | None:
        """The ODE if the map is just one integration, and otherwise None."""
        return self._engine.ode

    @property
    def stiff(self) -> bool:
        """Whether the map is integrated by a scheme for stiff fields."""
        return bool(self._engine.ode and self._engine.ode.method != "explicit")

    @property
    def program(self) -> Program | None:
        """The trace of a compiled map that is no flow, for other kernels to inline, or None."""
        return self._engine.program

    def tangents(
        self, points: Tensor, directions: Tensor, durations: Tensor, rough: bool = False
    ) -> Tensor:
        """The `(n, k, d)` products of the Jacobians at `(n, d)` points with k unit vectors each.

        They are forward differences along the `directions`, and are 0 where the map is undefined.
        """
        step, count = self.noise**0.5, directions.shape[-2] + 1
        probes = torch.cat([points[:, None], torch.add(points[:, None], directions, alpha=step)], 1)
        images = self(probes, durations.repeat_interleave(count), rough)
        changes = wrap(images[:, 1:] - images[:, :1], self.periodic)
        return (changes / step).nan_to_num_(0.0, 0.0, 0.0)

    def jacobians(self, points: Tensor, durations: Tensor | None = None) -> Tensor:
        """The `(..., d, d)` Jacobians at points of the cube. Only the cube is sampled."""
        segments = as_segments(points.detach().reshape(-1, self.dim), durations)
        outputs = segments.new_empty(len(segments), self.dim * (1 + self.dim))
        rows = torch.arange(len(segments), device=segments.device)
        self.linearize(segments, outputs, Spans(rows, torch.ones_like(rows)))
        return outputs[:, self.dim :].to(points.dtype).reshape(*points.shape, self.dim)

    @torch.no_grad()
    def simulate(self, starts: Tensor, gaps: Tensor, spans: Spans) -> tuple[Tensor, Tensor, Tensor]:
        """Follow the orbits of `(n, d)` starts until they leave, as `Engine.simulate` does.

        Returns three tensors. The first has a sample for each of the `gaps`, but those after an
        orbit has left are not set. The second has the number of steps that each orbit stayed. The
        third says whether a `continuous` map's trajectory also stayed inside between those steps.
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
        """The engine for `rough` results, or None if the map has no use for one."""
        engine = self._engines.rough(self._choice).engine if self.effort.costly else None
        return None if engine is self._engine else engine

    def _run(self, job: Callable[[Engine], _Outcome], rough: bool = False) -> _Outcome:
        """Call `job` with the right engine, and count its operations.

        A field may be stiff only where no sample lay. If the job finds that, it is done again: by
        the exact engine if the rough one failed, and else by the implicit scheme, which then stays.
        """
        check_limits()
        engine = (rough and self._rough) or self._engine
        worker = self.gpu.beside(engine) if self.gpu else engine
        before = worker.operations
        try:
            return job(worker)
        except TooStiff:
            can_switch = self._engines.automatic and engine.ode and engine.ode.method != "implicit"
            if engine is self._engine and not can_switch:
                raise
        finally:
            self.effort.operations += worker.operations - before
        if engine is self._engine:
            implicit = self._engines.implicit()
            self._engine, self.engine_description = implicit.engine, implicit.description
        self._rough = None
        return self._run(job)

    def _evaluate(self, points: Tensor) -> Tensor:
        """The images of `(n, d)` points by the user's own code, which autograd may follow."""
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
        """The work of one image. Without a trace, only its weights show a network's cost."""
        weights = sum(map(torch.numel, f.parameters())) if isinstance(f, nn.Module) else 0
        return max(self.effort.step, weights / _WEIGHTS_PER_STEP, 1.0)

    @cached_property
    def _autograd_is_right(self) -> bool:
        """Whether autograd can follow the map, and agrees with differences at the samples."""
        if not self._has_own_derivatives:
            return False
        with torch.enable_grad():
            points, weights = self.samples.clone().requires_grad_(), self.samples.roll(1, 0)
            try:
                (gradient,) = torch.autograd.grad(self._evaluate(points), points, weights)
            except (RuntimeError, TypeError):
                return False
        # The check follows one direction at each sample, so it costs the same in any dimension.
        images = self(self.samples)
        inward = normalize(-self.samples.flip(0).copysign(self.samples))
        slopes = self.tangents(self.samples, inward[:, None], torch.ones_like(inward[:, 0]))[:, 0]
        mismatch = ((gradient * inward).sum(1) - (weights * slopes).sum(1)).abs()
        mismatch /= gradient.norm(dim=1) + slopes.norm(dim=1) + _LEAST_SLOPE
        wrong = ~(mismatch < _GRADIENT_SLACK * self.noise**0.5) & images.isfinite().all(1)
        return bool(wrong.double().mean() < _MOST_WRONG_GRADIENTS)

    def _measured_noise(self) -> float:
        """The rounding error of an image, from fourth differences at the samples.

        This reveals a long computation, float32, or a loose solver inside the map.
        """
        images = self(noise_probes(self.samples, NOISE_STEP[self.units.dtype]))
        middle = images[2]
        fourth = fourth_differences(wrap(images - middle, self.periodic)).amax(1)
        fourth = fourth[in_cube(middle, _NOISE_MARGIN) & fourth.isfinite()]
        if not len(fourth):
            return 0.0
        return float(fourth.quantile(_NOISE_QUANTILE)) / FOURTH_DIFFERENCE_PER_NOISE


def _avoiding(f: Map, units: Units, domain: Domain) -> Map:
    """The map with NaN at the points that the domain avoids. A flow's engine does this itself."""

    def restricted(points: Tensor) -> Tensor:
        avoided = domain.avoid(units.to_inner(points))  # type: ignore[misc]
        return f(points).masked_fill(avoided[:, None], torch.nan)

    return restricted
