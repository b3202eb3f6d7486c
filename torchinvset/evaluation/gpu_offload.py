"""Send each batch to the side that is faster for it: the CPU's engine, or one on a GPU.

Work is counted and not timed, so that a seed still fixes a run. An engine on the GPU must first
reproduce the tensors on the CPU, for each of its jobs.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..base.cube import in_cube
from ..kernels.cuda.nvrtc import NoKernel
from ..kernels.program import Untraceable
from ..kernels.scan import Spans
from ..models.units import Units
from ..models.validation import Map
from .compiled_engine import CompiledEngine
from .effort import OPERATIONS_PER_STEP
from .engine_choice import flows_in, same_images, trial_segments
from .tensor_engine import Engine, as_segments

#: The work that repays a few launches, two copies and a wait. Work is counted in steps of a small
#: compiled map, of which a core takes about 10^8 in a second.
_LAUNCH_WORK = 10_000
#: A GPU's thread is slow, so a kernel with fewer sequences than this loses to a core.
_FEWEST_SEQUENCES = 256
#: Two engines' Jacobians agree if they differ by at most this many times d·√noise. Those of tensors
#: are differences, which have half the digits at best.
_JACOBIAN_SLACK = 100
#: Simulations are compared over this many steps, the fewest in which one step follows another.
_COMPARED_STEPS = 2
#: The GPU's trial orbits agree with the plain engine's if this share of their points are close.
_ORBIT_QUANTILE = 0.75
#: Points of trial orbits are close if they differ by at most `_ORBIT_SLACK * (noise + tolerance)`.
#: A flow's kernel carries its step size over, so it agrees only to the tolerance.
_ORBIT_SLACK = 1e4

_Outcome = TypeVar("_Outcome")


class Accelerator:
    """The GPU of one run, and the record of what was done on it.

    `f` is the map on the GPU, or None if it does not run there. The `samples` are inner points on
    the CPU, `noise` is the rounding error of an image, and `step` is the work of one.
    """

    def __init__(
        self, f: Map | None, units: Units, samples: Tensor, noise: float, step: float
    ) -> None:
        self.f, self.units, self.device = f, units, units.device
        self.samples, self.noise = samples, noise
        #: The work of one image, and the number of evaluations that were made on the GPU.
        self.step, self.evaluations = step, 0
        #: The kinds of engine that have had work.
        self.used: set[str] = set()
        self._engines: dict[Engine, Engine] = {}

    def pays(self, sequences: int, work: float) -> bool:
        """Whether the GPU is faster for this many sequences side by side, with this work in all."""
        return sequences >= _FEWEST_SEQUENCES and work >= _LAUNCH_WORK

    def beside(self, host: Engine) -> Engine:
        """An engine like the CPU's engine `host`, which takes tensors on either side."""
        if host not in self._engines:
            self._engines[host] = _TwoSided(host, self)
        return self._engines[host]


def trusted(check: Callable[[], bool], otherwise: str) -> bool:
    """Whether some code for the GPU runs and passes its `check`.

    If not, a warning starts with the words `otherwise` and gives the reason.
    """
    try:
        if check():
            return True
        reason = "they give other values than tensors do on the CPU"
    except Untraceable:  # too large for one thread, which is no fault
        return False
    except (NoKernel, RuntimeError) as error:
        reason = str(error)
    advice = "The result is as good, but takes longer. `torchinvset doctor` checks the installation"
    warnings.warn(f"{otherwise}: {reason}. {advice}", stacklevel=2)
    return False


class _TwoSided(Engine):
    """An engine that passes each batch on to the CPU's engine `host`, or to one on the GPU.

    On the GPU it prefers the host's own fused kernels, and falls back to tensors. Results come back
    on the device of the arguments.
    """

    def __init__(self, host: Engine, gpu: Accelerator) -> None:
        super().__init__(host.f, host.ode, host.units, host.domain, host.dtype)
        self._host, self._gpu = host, gpu
        self._plain = Engine(host.f, host.ode, host.units, host.domain, host.dtype)
        #: For each job that has been tried on the GPU: the engine that does it there, if any does.
        self._trusted: dict[str, Engine | None] = {}
        self._checks = {
            "images": self._images_agree,
            "linearize": self._jacobians_agree,
            "simulate": self._orbits_agree,
        }

    def images(self, segments: Tensor, watch: bool = False) -> Tensor:
        engine, side = self._side("images", len(segments), len(segments))
        if side.type != "cpu":
            self._gpu.evaluations += len(segments)
        return self._counted(engine, engine.images, segments.to(side), watch).to(segments.device)

    def linearize(self, segments: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        count = int(spans.counts.sum())
        evaluations = count * (self.units.dim + 1)
        engine, side = self._side("linearize", evaluations, evaluations, segments.is_cuda)
        if side.type != "cpu":
            self._gpu.evaluations += evaluations
        if side.type == segments.device.type:
            return self._counted(engine, engine.linearize, segments, outputs, spans, noise)
        rows = spans.rows()
        found = self._counted(engine, _linearized, engine, segments[rows].to(side), noise)
        outputs[rows] = found.to(outputs.device)

    def simulate(
        self, starts: Tensor, gaps: Tensor, samples: Tensor, spans: Spans, slack: float
    ) -> tuple[Tensor, Tensor]:
        # The longest orbit decides how long a GPU takes. This bound on it is mostly exact.
        steps = int(gaps.sum())
        longest = max(int(gaps.max() * spans.counts.max()), 1) if steps else 1
        engine, side = self._side("simulate", steps // longest, steps)
        if side.type == "cpu":
            return self._counted(engine, engine.simulate, starts, gaps, samples, spans, slack)
        found = torch.empty_like(samples, device=side)
        spans = Spans(*(part.to(side) for part in spans))
        # Gaps that are one value, expanded, are sent as that one value.
        gaps = gaps[:1].to(side).expand(gaps.shape) if gaps.stride(0) == 0 else gaps.to(side)
        ends = self._counted(engine, engine.simulate, starts.to(side), gaps, found, spans, slack)
        samples.copy_(found)
        stayed, excursions = (part.cpu() for part in ends)
        self._gpu.evaluations += int(stayed.sum()) + len(starts)
        return stayed, excursions

    def _counted(self, engine: Engine, job: Callable[..., _Outcome], *arguments: Any) -> _Outcome:
        """Call `job`, and count the operations that `engine` does for it as this engine's."""
        before = engine.operations
        try:
            return job(*arguments)
        finally:
            self.operations += engine.operations - before

    def _side(
        self, job: str, width: int, evaluations: float, already_there: bool = False
    ) -> tuple[Engine, torch.device]:
        """The engine and the device for a job that takes `width` points at a time.

        `job` is the name of a method, and `already_there` says that its tensors are on the GPU.
        """
        gpu = self._gpu
        on_cpu = self._host, self.units.device
        work = evaluations * gpu.step
        if not (already_there or gpu.pays(width, work)):
            return on_cpu
        if job not in self._trusted:
            # Compiling for the GPU waits until the run has cost as much as the compiling will.
            if self.operations + work * OPERATIONS_PER_STEP < self._host.compiling_work(job):
                return on_cpu
            self._trusted[job] = self._first_trusted(self._checks[job])
        engine = self._trusted[job]
        fused = engine is self._host
        # Tensors take launches for each step of time, so each step must repay them.
        if engine and (fused or already_there or width * gpu.step >= _LAUNCH_WORK):
            gpu.used.add("fused kernels" if fused else "tensors")
            return engine, gpu.device
        return on_cpu

    def _first_trusted(self, agrees: Callable[[Engine], bool]) -> Engine | None:
        """The fused kernels if they pass the check on the GPU, or else the tensors, or None."""
        where = f"are not used on {self._gpu.device}"
        fusable = isinstance(self._host, CompiledEngine)
        if fusable and trusted(partial(agrees, self._host), f"fused kernels {where}"):
            return self._host
        if self._tensors and trusted(partial(agrees, self._tensors), f"tensors {where}"):
            return self._tensors
        return None

    @cached_property
    def _tensors(self) -> Engine | None:
        """The engine that runs on the GPU's tensors, or None if the map does not run there."""
        gpu, ode = self._gpu, self.ode
        if gpu.f is None:
            return None
        if ode:
            points = gpu.units.to_user(gpu.samples.to(gpu.device)).to(self.dtype)
            own, _ = flows_in(gpu.f, points)
            if own is None:
                return None
            ode = ode.to(gpu.device, own.velocity)
        return Engine(gpu.f, ode, gpu.units, self.domain, self.dtype)

    @cached_property
    def _segments(self) -> Tensor:
        return trial_segments(self._plain, self._gpu.samples)

    def _images_agree(self, engine: Engine) -> bool:
        """Whether the engine's images on the GPU match those of tensors on the CPU."""
        found = engine.images(self._segments.to(self._gpu.device)).cpu()[:, :-1]
        return self._same(self._plain.images(self._segments)[:, :-1], found)

    def _jacobians_agree(self, engine: Engine) -> bool:
        """Whether its Jacobians do, and the images that come with them."""
        dim, noise = self.units.dim, self._gpu.noise
        expected = _linearized(self._plain, self._segments, noise)
        found = _linearized(engine, self._segments.to(self._gpu.device), noise).cpu()
        if engine is self._host:
            # A trace's derivatives leave out whatever is `frozen`, which differences do not.
            expected[:, dim:] = _linearized(engine, self._segments, noise)[:, dim:]
        apart = (found - expected)[:, dim:].norm(dim=1) / (1 + expected[:, dim:].norm(dim=1))
        close = not apart.nanmedian() > _JACOBIAN_SLACK * dim * noise**0.5
        return close and self._same(expected[:, :dim], found[:, :dim])

    def _orbits_agree(self, engine: Engine) -> bool:
        """Whether its short simulations do, from the samples whose images are in the cube."""
        images = self._host.images(as_segments(self._gpu.samples))[:, :-1]
        starts = self._gpu.samples[in_cube(images)].double()
        spans = Spans.packed(torch.full((len(starts),), _COMPARED_STEPS, device="cpu"))

        def orbits(engine: Engine, side: torch.device) -> Tensor:
            points = starts.to(side)
            gaps = starts.new_ones(_COMPARED_STEPS * len(starts), 1).to(side)
            samples = points.repeat(_COMPARED_STEPS, 1) * 0
            engine.simulate(points, gaps, samples, Spans(*(s.to(side) for s in spans)), 0.0)
            return samples.cpu()

        apart = orbits(engine, self._gpu.device) - orbits(self._plain, self.units.device)
        allowed = _ORBIT_SLACK * (self._gpu.noise + (self.ode.tolerance if self.ode else 0))
        return not len(starts) or bool(apart.abs().amax(1).quantile(_ORBIT_QUANTILE) <= allowed)

    def _same(self, expected: Tensor, found: Tensor) -> bool:
        return same_images(self._plain, expected, found, self._gpu.noise)


def _linearized(engine: Engine, segments: Tensor, noise: float) -> Tensor:
    """The `(n, d + d²)` outputs of `Engine.linearize` for all the segments."""
    dim, rows = segments.shape[1] - 1, torch.arange(len(segments), device=segments.device)
    outputs = segments.new_empty(len(segments), dim * (1 + dim))
    engine.linearize(segments, outputs, Spans(rows, torch.ones_like(rows)), noise)
    return outputs
