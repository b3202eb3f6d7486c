"""The engine's three jobs as kernels, generated from a trace of the map or of its field.

Each kernel is a scan (see `kernels/scan.py`): it runs one traced step along many sequences, and
keeps a row of numbers as the state of each. `_MapSteps` and `_FlowSteps` state those steps for
tensors. As they are traced, none of their branches depends on a tensor's values, and a counter is
advanced by adding a mask to it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..integration import adaptive_step
from ..integration.adaptive_step import Problem, State, TooStiff, Variation
from ..kernels.program import Program, Untraceable
from ..kernels.scan import CompiledScan, Spans, Step
from ..kernels.tracing import inlined, tangents, trace
from ..models.units import Units
from ..models.validation import Map
from .domain import Domain
from .tensor_engine import Engine, barred, excursion

#: The most operations of a kernel for exact Jacobians. Past this, differences are as fast.
MOST_TANGENTS = 60_000
#: The entries of states that one call of a kernel takes, which bounds its memory.
_STATE_ENTRIES = {"cpu": 2**20, "cuda": 2**26}
#: Each sequence counts as this many entries more, so that the bound also holds for empty states.
_SEQUENCE_OVERHEAD = 16
#: On the CPU, a map's images are computed in at most this many sequences. Its segments all cost the
#: same and need no state, so long sequences do no harm.
_MAP_SEQUENCES = 256
#: A flow with fewer sequences than this is linearized with one sequence for each segment, since
#: some of the CPU's vector lanes would otherwise be idle.
_FEWEST_FLOW_SEQUENCES = 64
#: Where the errors of tangents are checked, they may be this many times the tolerance. A trajectory
#: that moves then seldom needs a shorter step for them.
_TANGENT_SLACK = 100
#: A simulation's state ends with these columns: the steps since the last sample, the steps that
#: stayed, the largest excursion, and the largest coordinate that counts as inside.
_SINCE_SAMPLE, _STAYED, _PEAK, _BOUND = -4, -3, -2, -1
_COUNTERS = 4


class CompiledEngine(Engine):
    """An engine that runs kernels. Raises `Untraceable` if the system cannot be compiled.

    `example` is a `(1, d)` inner point, at which the system is traced. A kernel runs on the device
    of its tensors. Those for Jacobians and for simulations are made on first use. If one turns out
    too large, its job falls back to `Engine`, which then works with the compiled images.
    """

    def __init__(
        self, f: Map, ode: Problem | None, units: Units, domain: Domain, example: Tensor
    ) -> None:
        super().__init__(f, ode, units, domain, torch.float64)
        self._steps = (
            _FlowSteps(ode, units, domain, example.double()) if ode else _MapSteps(f, units, domain)
        )
        self._example = example.double()
        self._segment = torch.cat([self._example, self._example.new_ones(1, 1)], 1)
        self._images = CompiledScan(
            self._steps.image, self._blank_states(self._segment), self._segment, hot=True
        )

    def compiling_work(self, job: str) -> float:
        if job == "linearize" and self.linearization:
            return self.linearization.compiling_work
        if job == "simulate" and self._simulation:
            return self._simulation.compiling_work
        return self._images.compiling_work

    def images(self, segments: Tensor, watch: bool = False) -> Tensor:
        outputs = torch.empty_like(segments)
        length = 1 if self.ode or segments.is_cuda else len(segments) // _MAP_SEQUENCES + 1
        first = torch.arange(0, len(segments), length, device=segments.device)
        counts = (len(segments) - first).clamp(max=length)
        self._run(self._images, segments, outputs, Spans(first, counts))
        return outputs

    def linearize(self, segments: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        if self.linearization is None:
            return super().linearize(segments, outputs, spans, noise)
        if segments.is_cuda or (self.ode and len(spans.first) < _FEWEST_FLOW_SEQUENCES):
            rows = spans.rows()
            spans = Spans(rows, torch.ones_like(rows))
        self._run(self.linearization, segments, outputs, spans, self._steps.tangent_width)

    def simulate(
        self, starts: Tensor, gaps: Tensor, samples: Tensor, spans: Spans, slack: float
    ) -> tuple[Tensor, Tensor]:
        if self._simulation is None:
            if starts.is_cuda:
                raise Untraceable("a step is too large for a kernel")
            return super().simulate(starts, gaps, samples, spans, slack)
        states = self._starting_states(starts, slack)
        self._scan(self._simulation, states, gaps, samples, spans)
        return states[:, _STAYED].long(), states[:, _PEAK]

    @cached_property
    def program(self) -> Program | None:
        units = self.units
        if self.ode:
            return None
        return trace(lambda x: [units.to_inner(self.f(units.to_user(x)).double())], [self._example])

    @cached_property
    def linearization(self) -> CompiledScan | None:
        """The kernel for images with exact Jacobians, or None if it cannot be made."""
        if self.units.dim * self._images.size > MOST_TANGENTS:
            return None
        state = self._blank_states(self._segment, self._steps.tangent_width)
        try:
            return CompiledScan(self._steps.linearization, state, self._segment, hot=True)
        except Untraceable:
            return None

    @cached_property
    def _simulation(self) -> CompiledScan | None:
        """The kernel for whole orbits, or None if it cannot be made."""
        state, gap = self._starting_states(self._example, 0.0), self._segment[:, -1:]
        try:
            return CompiledScan(self._steps.simulation, state, gap, hot=True)
        except Untraceable:
            return None

    def _run(
        self, scan: CompiledScan, segments: Tensor, outputs: Tensor, spans: Spans, extra: int = 0
    ) -> None:
        """Run a kernel from blank states with `extra` more columns, in batches of bounded size."""
        entries = self._steps.width + extra + _SEQUENCE_OVERHEAD
        size = _STATE_ENTRIES[segments.device.type] // entries + 1
        for first, counts in zip(*(part.split(size) for part in spans), strict=True):
            self._scan(
                scan, self._blank_states(first, extra), segments, outputs, Spans(first, counts)
            )

    def _scan(
        self, scan: CompiledScan, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans
    ) -> None:
        """Call a kernel once, count its operations, and raise the error of a stuck trajectory."""
        kernel = scan.on(states.device)
        before = kernel.steps
        kernel(states, items, outputs, spans)
        self.operations += (kernel.steps - before) * kernel.size
        self._steps.check(states)

    def _blank_states(self, rows: Tensor, extra: int = 0) -> Tensor:
        """A state of zeros for each of the rows, which means that no segment is under way."""
        return rows.new_zeros(len(rows), self._steps.width + extra, dtype=torch.float64)

    def _starting_states(self, starts: Tensor, slack: float) -> Tensor:
        """The states with which simulations begin at the `(n, d)` inner points `starts`."""
        states = self._blank_states(starts, self.units.dim + _COUNTERS)
        states[:, self._steps.width : -_COUNTERS] = starts
        states[:, _BOUND] = self.domain.reach + slack
        return states


class _Steps:
    """The steps that are traced into the three kernels.

    Every state starts with `width` numbers that belong to the segment under way. A linearization's
    state goes on with tangents, and a simulation's with its current point and its counters.
    """

    width = 0
    #: The number of entries of the tangents in a linearization's state.
    tangent_width = 0

    def __init__(self, units: Units, domain: Domain) -> None:
        self.units, self.domain, self.dim = units, domain, units.dim

    def image(self, state: Tensor, segment: Tensor) -> Step:
        """A step whose output is the segment's image and then its excursion."""
        raise NotImplementedError

    def linearization(self, state: Tensor, segment: Tensor) -> Step:
        """A step whose output is the segment's image and then its Jacobian, row by row."""
        raise NotImplementedError

    def check(self, states: Tensor) -> None:
        """Raise the error that stopped a sequence, if one did."""

    def simulated_image(self, state: Tensor, point: Tensor) -> Step:
        """`image` for a whole step of the map from `point`, as a part of a simulation."""
        return self.image(state, torch.cat([point, torch.ones_like(point[:, :1])], 1))

    def simulation(self, state: Tensor, gap: Tensor) -> Step:
        """A step of an orbit, which outputs its point once it is `gap` steps past the last one."""
        widths = [self.width, self.dim] + [1] * _COUNTERS
        own, point, since_sample, stayed, peak, bound = state.split(widths, 1)
        own, output, arrived, stuck = self.simulated_image(own, point)
        # A map arrives at its image in every step, and `bound > 0` is a column of True.
        arrived = bound > 0 if arrived is None else arrived[:, None]
        image, reach = output.split([self.dim, 1], 1)
        inside = (image.abs() <= bound).all(1, keepdim=True)
        moved = arrived & inside
        point = self.domain.carried_on(image).where(moved, point)
        since_sample = since_sample + moved
        due = since_sample >= gap
        since_sample = since_sample.where(~due, 0.0)
        stayed = stayed + moved
        peak = peak.maximum(reach).where(moved, peak)
        left = (arrived & ~inside)[:, 0]
        state = torch.cat([own, point, since_sample, stayed, peak, bound], 1)
        return Step(state, point, due[:, 0], left if stuck is None else left | stuck)


class _MapSteps(_Steps):
    """The steps for a map, each of which computes one whole image and needs no state."""

    def __init__(self, f: Map, units: Units, domain: Domain) -> None:
        super().__init__(units, domain)
        self._f = f

    def image(self, state: Tensor, segment: Tensor) -> Step:
        image = self.units.to_inner(self._f(self.units.to_user(segment[:, :-1])).double())
        return Step(state, torch.cat([image, torch.zeros_like(image[:, :1])], 1))

    def linearization(self, state: Tensor, segment: Tensor) -> Step:
        image = self.image(state, segment).output[:, :-1]
        jacobian = tangents(
            image, segment[:, :-1], torch.eye(self.dim, device=segment.device)[None]
        )
        return Step(state, torch.cat([image, jacobian.flatten(1).nan_to_num(0.0, 0.0, 0.0)], 1))


class _FlowSteps(_Steps):
    """The steps for a flow, each of which is one attempt of the integration scheme.

    A segment's state is the scheme's `State`, then a phase, and then the largest excursion so far.
    """

    #: The phases: a segment is to be begun, is under way, or has used up its steps.
    _NEW, _GOING, _STUCK = 0.0, 1.0, 2.0

    def __init__(self, ode: Problem, units: Units, domain: Domain, example: Tensor) -> None:
        super().__init__(units, domain)
        arguments = (example.new_full((1,), ode.t0), ode.lifted(units.to_user(example)))
        # The field is traced once, and that trace is inlined at each stage of the scheme.
        field = ode.program or trace(lambda t, x: [ode.velocity(t, x)], arguments)
        self._ode = replace(ode, velocity=partial(inlined, field))
        #: The number of the flow's axes, which include that of a section.
        self._size = arguments[1].shape[1]
        # `State` has five vectors and six numbers, and the phase and the excursion follow.
        self._widths = [self._size] * 5 + [1] * (6 + 2)
        self.width = sum(self._widths)
        self.tangent_width = self._size * self.dim

    def image(self, state: Tensor, segment: Tensor) -> Step:
        return self._attempt(*self._resumed(state, segment), segment[:, -1:])

    def linearization(self, state: Tensor, segment: Tensor) -> Step:
        state, carried = state.split([self.width, self.tangent_width], 1)
        before, peak = self._resumed(state, segment)
        section = self._ode.section
        new = state[:, -2:-1] == self._NEW
        # A new segment's tangents are the inner axes, in the user's units.
        radius = self.units.radius.double()
        axes = torch.diag(radius)
        if section:
            axes = section.lifted(axes, 0.0).T
        given = axes.flatten().where(new, carried).view(-1, self._size, self.dim)
        varied = partial(self._tangent_errors, before, given) if self._ode.checks_tangents else None
        state, output, arrived, stuck = self._attempt(
            before, peak, segment[:, -1:], self.domain.at_all_times, varied
        )
        reached = state[:, : self._size]
        directions = tangents(reached, before.x, given)
        ends = tangents(self._ode.landed(reached), before.x, given) if section else directions
        jacobian = (ends * (1 / radius)[:, None]).flatten(1).nan_to_num(0.0, 0.0, 0.0)
        state = torch.cat([state, directions.flatten(1)], 1)
        return Step(state, torch.cat([output[:, :-1], jacobian], 1), arrived, stuck)

    def simulated_image(self, state: Tensor, point: Tensor) -> Step:
        if self.domain.restarts:
            return super().simulated_image(state, point)
        # The step size and the fastest rate carry over from the orbit's last segment.
        *parts, phase, peak = state.split(self._widths, 1)
        old = State(*parts)
        segment = torch.cat([point, torch.ones_like(phase)], 1)
        resumed, peak = self._resumed(state, segment)
        follows_another = (phase == self._NEW) & (old.step > 0)
        kept = {
            name: getattr(old, name).where(follows_another, getattr(resumed, name))
            for name in ("fastest", "rate", "step")
        }
        return self._attempt(resumed._replace(**kept), peak, segment[:, -1:])

    def check(self, states: Tensor) -> None:
        phases = states[:, self.width - 2]
        stuck = phases == self._STUCK
        if stuck.any():
            origin = states[stuck][0, self._size : 2 * self._size]
            raise TooStiff.at(self._ode, origin)

    def _resumed(self, state: Tensor, segment: Tensor) -> tuple[State, Tensor]:
        """The scheme's state and the excursion: as stored, or afresh where a segment is new."""
        *parts, phase, peak = state.split(self._widths, 1)
        start, new = self.units.to_user(segment[:, :-1]), phase == self._NEW
        begun = adaptive_step.begin(self._ode, self._ode.lifted(start), segment[:, -1:])
        parts = [fresh.where(new, old) for fresh, old in zip(begun, parts, strict=True)]
        return State(*parts), peak.where(~new, 0.0)

    def _tangent_errors(self, before: State, given: Tensor, estimate: Tensor) -> Tensor:
        """The `Variation` for the tangents `given`, whose errors count relative to the largest."""
        scale = (1 / self.units.radius.double())[None]
        if self._ode.section:
            scale = self._ode.section.lifted(scale, 0.0)
        errors, sizes = (
            (each * scale[..., None]).flatten(1)
            for each in (tangents(estimate, before.x, given), given)
        )
        allowed = _TANGENT_SLACK * self._ode.tolerance * sizes.abs().amax(1, keepdim=True)
        return errors.nan_to_num(0.0, 0.0, 0.0) / allowed

    def _attempt(
        self,
        before: State,
        peak: Tensor,
        duration: Tensor,
        watch: bool = True,
        varied: Variation | None = None,
    ) -> Step:
        """Make one attempt, and pack its outcome. The excursion is updated only with `watch`."""
        after, accepted, _, stages = adaptive_step.attempt(self._ode, before, duration, varied)
        if watch and not self._ode.forced:
            reach = excursion(self.units, self.domain, stages)[:, None]
            peak = peak.maximum(reach).where(accepted, peak)
        lost, stuck = adaptive_step.failures(self._ode, after)
        if self.domain.restricts:
            origin, section = after.origin, self._ode.section
            start = self.units.to_inner(section.dropped(origin) if section else origin)
            lost = lost | barred(self._ode, self.domain, start, peak)
        arrived = lost | (after.elapsed >= 1)
        phase = torch.full_like(peak, self._GOING).where(~arrived, self._NEW)
        phase = phase.where(~stuck, self._STUCK)
        image = self.units.to_inner(self._ode.landed(after.x)).where(~lost, torch.nan)
        state = torch.cat([*after, phase, peak], 1)
        return Step(state, torch.cat([image, peak], 1), arrived[:, 0], stuck[:, 0])
