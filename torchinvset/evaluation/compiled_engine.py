"""The engine's three jobs as kernels, generated from a trace of the map or of its field."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..integration import scheme
from ..integration.scheme import Problem, State, TooStiff
from ..kernels.program import Program, Untraceable
from ..kernels.scan import CompiledScan, Spans, Step
from ..kernels.tracing import inlined, tangents, trace
from ..models.units import Units
from ..models.validation import Map
from .domain import Domain
from .tensor_engine import Engine, barred, excursion

_MOST_TANGENTS = 60_000  # operations. Past this, differences of images are as fast
_STATE_ENTRIES = {"cpu": 2**20, "cuda": 2**26}  # at a time


class CompiledEngine(Engine):
    """Raises `Untraceable` if the system cannot be compiled. `example` is a `(1, d)` point.

    The kernels run where their tensors are. Each is made on first use. One that turns out too
    large leaves its job to `Engine`, which still works with the compiled images.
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
            self._steps.image, self._blank(self._segment), self._segment, hot=True
        )

    def compiling_work(self, job: str) -> float:
        if job == "linearize" and self.linearization:
            return self.linearization.compiling_work
        if job == "simulate" and self._simulation:
            return self._simulation.compiling_work
        return self._images.compiling_work

    def images(self, segments: Tensor, watch: bool = False) -> Tensor:
        outputs = torch.empty_like(segments)
        # A map's segments cost alike and need no state, so they go in long runs.
        run = 1 if self.ode or segments.is_cuda else len(segments) // 256 + 1
        first = torch.arange(0, len(segments), run, device=segments.device)
        self._run(
            self._images, segments, outputs, Spans(first, (len(segments) - first).clamp(max=run))
        )
        return outputs

    def linearize(self, segments: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        if self.linearization is None:
            return super().linearize(segments, outputs, spans, noise)
        if segments.is_cuda or (self.ode and len(spans.first) < 64):  # else lanes would be idle
            spans = Spans(rows := spans.rows(), torch.ones_like(rows))
        self._run(self.linearization, segments, outputs, spans, self._steps.carried)

    def simulate(
        self, starts: Tensor, gaps: Tensor, samples: Tensor, spans: Spans, slack: float
    ) -> tuple[Tensor, Tensor]:
        if self._simulation is None:
            if starts.is_cuda:
                raise Untraceable("a step is too large for a kernel")
            return super().simulate(starts, gaps, samples, spans, slack)
        states = self._departures(starts, slack)
        self._scan(self._simulation, states, gaps, samples, spans)
        return states[:, -3].long(), states[:, -2]

    @cached_property
    def program(self) -> Program | None:
        units = self.units
        if self.ode:
            return None
        return trace(lambda x: [units.to_inner(self.f(units.to_user(x)).double())], [self._example])

    @cached_property
    def linearization(self) -> CompiledScan | None:
        if self.units.dim * self._images.size > _MOST_TANGENTS:
            return None
        state = self._blank(self._segment, self._steps.carried)
        try:
            return CompiledScan(self._steps.linearization, state, self._segment, hot=True)
        except Untraceable:
            return None

    @cached_property
    def _simulation(self) -> CompiledScan | None:
        state, gap = self._departures(self._example, 0.0), self._segment[:, -1:]
        try:
            return CompiledScan(self._steps.simulation, state, gap, hot=True)
        except Untraceable:
            return None

    def _run(
        self, scan: CompiledScan, segments: Tensor, outputs: Tensor, spans: Spans, extra: int = 0
    ) -> None:
        size = _STATE_ENTRIES[segments.device.type] // (self._steps.width + extra + 16) + 1
        for first, counts in zip(*(part.split(size) for part in spans), strict=True):
            self._scan(scan, self._blank(first, extra), segments, outputs, Spans(first, counts))

    def _scan(
        self, scan: CompiledScan, states: Tensor, items: Tensor, outputs: Tensor, spans: Spans
    ) -> None:
        kernel = scan.on(states.device)
        before = kernel.steps
        kernel(states, items, outputs, spans)
        self.operations += (kernel.steps - before) * kernel.size
        self._steps.check(states)

    def _blank(self, rows: Tensor, extra: int = 0) -> Tensor:
        return rows.new_zeros(len(rows), self._steps.width + extra, dtype=torch.float64)

    def _departures(self, starts: Tensor, slack: float) -> Tensor:
        states = self._blank(starts, self.units.dim + 4)
        states[:, self._steps.width : -4], states[:, -1] = starts, self.domain.reach + slack
        return states


class _Steps:
    """The steps of the kernels. A state starts with `width` numbers that belong to one segment."""

    width = 0
    #: The tangents that a linearization's state has after those.
    carried = 0

    def __init__(self, units: Units, domain: Domain) -> None:
        self.units, self.domain, self.dim = units, domain, units.dim

    def image(self, state: Tensor, segment: Tensor) -> Step:
        raise NotImplementedError

    def linearization(self, state: Tensor, segment: Tensor) -> Step:
        raise NotImplementedError

    def check(self, states: Tensor) -> None:
        """Raise the error that stopped a sequence, if one did."""

    def leg(self, state: Tensor, point: Tensor) -> Step:
        """`image` as one of the many steps of a simulation."""
        return self.image(state, torch.cat([point, torch.ones_like(point[:, :1])], 1))

    def simulation(self, state: Tensor, gap: Tensor) -> Step:
        own, point, since, stayed, peak, bound = state.split([self.width, self.dim, 1, 1, 1, 1], 1)
        own, output, arrived, stuck = self.leg(own, point)
        arrived = bound > 0 if arrived is None else arrived[:, None]
        image, reach = output.split([self.dim, 1], 1)
        inside = (image.abs() <= bound).all(1, keepdim=True)
        moved = arrived & inside
        point, since = self.domain.carried_on(image).where(moved, point), since + moved
        due = since >= gap
        counters = [since.where(~due, 0.0), stayed + moved, peak.maximum(reach).where(moved, peak)]
        left = (arrived & ~inside)[:, 0]
        state = torch.cat([own, point, *counters, bound], 1)
        return Step(state, point, due[:, 0], left if stuck is None else left | stuck)


class _MapSteps(_Steps):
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
    """Each is one attempt of the scheme. The state is the scheme's, a phase, and the excursion."""

    _NEW, _GOING, _STUCK = 0.0, 1.0, 2.0

    def __init__(self, ode: Problem, units: Units, domain: Domain, example: Tensor) -> None:
        super().__init__(units, domain)
        arguments = (example.new_full((1,), ode.t0), ode.lifted(units.to_user(example)))
        field = trace(lambda t, x: [ode.velocity(t, x)], arguments)
        self._ode = replace(ode, velocity=partial(inlined, field))
        self._size = arguments[1].shape[1]  # of a state, which has a section's axis too
        self._widths = [self._size] * 5 + [1] * 8
        self.width, self.carried = sum(self._widths), self._size * self.dim

    def image(self, state: Tensor, segment: Tensor) -> Step:
        return self._attempt(*self._resumed(state, segment), segment[:, -1:])

    def linearization(self, state: Tensor, segment: Tensor) -> Step:
        state, carried = state.split([self.width, self.carried], 1)
        before, peak = self._resumed(state, segment)
        new, radius = state[:, -2:-1] == self._NEW, self.units.radius.double()
        axes, section = torch.diag(radius), self._ode.section
        axes = section.lifted(axes, 0.0).T if section else axes
        given = axes.flatten().where(new, carried).view(-1, self._size, self.dim)
        state, output, arrived, stuck = self._attempt(
            before, peak, segment[:, -1:], self.domain.at_all_times
        )
        reached = state[:, : self._size]
        directions = tangents(reached, before.x, given)
        ends = tangents(self._ode.landed(reached), before.x, given) if section else directions
        jacobian = (ends * (1 / radius)[:, None]).flatten(1).nan_to_num(0.0, 0.0, 0.0)
        state = torch.cat([state, directions.flatten(1)], 1)
        return Step(state, torch.cat([output[:, :-1], jacobian], 1), arrived, stuck)

    def leg(self, state: Tensor, point: Tensor) -> Step:
        if self.domain.restarts:
            return super().leg(state, point)
        # The step size carries over from the last leg.
        *parts, phase, peak = state.split(self._widths, 1)
        old, segment = State(*parts), torch.cat([point, torch.ones_like(phase)], 1)
        now, peak = self._resumed(state, segment)
        later = (phase == self._NEW) & (old.step > 0)
        kept = {
            name: getattr(old, name).where(later, getattr(now, name))
            for name in ("fastest", "rate", "step")
        }
        return self._attempt(now._replace(**kept), peak, segment[:, -1:])

    def check(self, states: Tensor) -> None:
        if (stuck := states[:, self.width - 2] == self._STUCK).any():
            raise TooStiff.at(self._ode, states[stuck][0, self._size : 2 * self._size])

    def _resumed(self, state: Tensor, segment: Tensor) -> tuple[State, Tensor]:
        *parts, phase, peak = state.split(self._widths, 1)
        start, new = self.units.to_user(segment[:, :-1]), phase == self._NEW
        begun = scheme.begin(self._ode, self._ode.lifted(start), segment[:, -1:])
        parts = [fresh.where(new, old) for fresh, old in zip(begun, parts, strict=True)]
        return State(*parts), peak.where(~new, 0.0)

    def _attempt(self, before: State, peak: Tensor, duration: Tensor, watch: bool = True) -> Step:
        after, accepted, _, stages = scheme.attempt(self._ode, before, duration)
        if watch and not self._ode.forced:
            peak = peak.maximum(excursion(self.units, self.domain, stages)[:, None]).where(
                accepted, peak
            )
        lost, stuck = scheme.failures(self._ode, after)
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
