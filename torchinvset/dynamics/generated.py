"""The engine's three jobs as kernels, generated from a trace of the map or of its field."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..box import Frame
from ..kernels.program import Program, Untraceable
from ..kernels.scan import CompiledScan, Spans, Step
from ..kernels.tracing import inlined, tangents, trace
from . import scheme
from .adopt import Map
from .engine import Engine, barred, excursion
from .scheme import Problem, State, TooStiff

_MOST_TANGENTS = 60_000  # operations. Past this, differences of images are as fast
_STATE_ENTRIES = {"cpu": 2**20, "cuda": 2**26}  # at a time


class CompiledEngine(Engine):
    """Raises `Untraceable` if the system cannot be compiled. `example` is a `(1, d)` point.

    The kernels run where their tensors are. Each is made on first use. One that turns out too
    large leaves its job to `Engine`, which still works with the compiled images.
    """

    def __init__(self, f: Map, ode: Problem | None, frame: Frame, example: Tensor) -> None:
        super().__init__(f, ode, frame, torch.float64)
        self._steps = _FlowSteps(ode, frame, example.double()) if ode else _MapSteps(f, frame)
        self._example = example.double()
        self._link = torch.cat([self._example, self._example.new_ones(1, 1)], 1)
        self._images = CompiledScan(
            self._steps.image, self._blank(self._link), self._link, hot=True
        )

    def compiling_work(self, job: str) -> float:
        if job == "linearize" and self.linearization:
            return self.linearization.compiling_work
        if job == "simulate" and self._simulation:
            return self._simulation.compiling_work
        return self._images.compiling_work

    def images(self, links: Tensor, watch: bool = False) -> Tensor:
        outputs = torch.empty_like(links)
        # A map's links cost alike and need no state, so they go in long runs.
        run = 1 if self.ode or links.is_cuda else len(links) // 256 + 1
        first = torch.arange(0, len(links), run, device=links.device)
        self._run(self._images, links, outputs, Spans(first, (len(links) - first).clamp(max=run)))
        return outputs

    def linearize(self, links: Tensor, outputs: Tensor, spans: Spans, noise: float) -> None:
        if self.linearization is None:
            return super().linearize(links, outputs, spans, noise)
        if links.is_cuda or (self.ode and len(spans.first) < 64):  # else lanes would be idle
            spans = Spans(rows := spans.rows(), torch.ones_like(rows))
        self._run(self.linearization, links, outputs, spans, self._steps.carried)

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
        frame = self.frame
        if self.ode:
            return None
        return trace(lambda x: [frame.to_inner(self.f(frame.to_user(x)).double())], [self._example])

    @cached_property
    def linearization(self) -> CompiledScan | None:
        if self.frame.dim * self._images.size > _MOST_TANGENTS:
            return None
        state = self._blank(self._link, self._steps.carried)
        try:
            return CompiledScan(self._steps.linearization, state, self._link, hot=True)
        except Untraceable:
            return None

    @cached_property
    def _simulation(self) -> CompiledScan | None:
        state, gap = self._departures(self._example, 0.0), self._link[:, -1:]
        try:
            return CompiledScan(self._steps.simulation, state, gap, hot=True)
        except Untraceable:
            return None

    def _run(
        self, scan: CompiledScan, links: Tensor, outputs: Tensor, spans: Spans, extra: int = 0
    ) -> None:
        size = _STATE_ENTRIES[links.device.type] // (self._steps.width + extra + 16) + 1
        for first, counts in zip(*(part.split(size) for part in spans), strict=True):
            self._scan(scan, self._blank(first, extra), links, outputs, Spans(first, counts))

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
        states = self._blank(starts, self.frame.dim + 4)
        states[:, self._steps.width : -4], states[:, -1] = starts, self.frame.reach + slack
        return states


class _Steps:
    """The steps of the kernels. A state starts with `width` numbers that belong to one link."""

    width = 0
    #: The tangents that a linearization's state has after those.
    carried = 0

    def __init__(self, frame: Frame) -> None:
        self.frame, self.dim = frame, frame.dim

    def image(self, state: Tensor, link: Tensor) -> Step:
        raise NotImplementedError

    def linearization(self, state: Tensor, link: Tensor) -> Step:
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
        point, since = self.frame.carried_on(image).where(moved, point), since + moved
        due = since >= gap
        counters = [since.where(~due, 0.0), stayed + moved, peak.maximum(reach).where(moved, peak)]
        left = (arrived & ~inside)[:, 0]
        state = torch.cat([own, point, *counters, bound], 1)
        return Step(state, point, due[:, 0], left if stuck is None else left | stuck)


class _MapSteps(_Steps):
    def __init__(self, f: Map, frame: Frame) -> None:
        super().__init__(frame)
        self._f = f

    def image(self, state: Tensor, link: Tensor) -> Step:
        image = self.frame.to_inner(self._f(self.frame.to_user(link[:, :-1])).double())
        return Step(state, torch.cat([image, torch.zeros_like(image[:, :1])], 1))

    def linearization(self, state: Tensor, link: Tensor) -> Step:
        image = self.image(state, link).output[:, :-1]
        jacobian = tangents(image, link[:, :-1], torch.eye(self.dim, device=link.device)[None])
        return Step(state, torch.cat([image, jacobian.flatten(1).nan_to_num(0.0, 0.0, 0.0)], 1))


class _FlowSteps(_Steps):
    """Each is one attempt of the scheme. The state is the scheme's, a phase, and the excursion."""

    _NEW, _GOING, _STUCK = 0.0, 1.0, 2.0

    def __init__(self, ode: Problem, frame: Frame, example: Tensor) -> None:
        super().__init__(frame)
        arguments = (example.new_full((1,), ode.t0), ode.lifted(frame.to_user(example)))
        field = trace(lambda t, x: [ode.velocity(t, x)], arguments)
        self._ode = replace(ode, velocity=partial(inlined, field))
        self._size = arguments[1].shape[1]  # of a state, which has a section's axis too
        self._widths = [self._size] * 5 + [1] * 8
        self.width, self.carried = sum(self._widths), self._size * self.dim

    def image(self, state: Tensor, link: Tensor) -> Step:
        return self._attempt(*self._resumed(state, link), link[:, -1:])

    def linearization(self, state: Tensor, link: Tensor) -> Step:
        state, carried = state.split([self.width, self.carried], 1)
        before, peak = self._resumed(state, link)
        new, radius = state[:, -2:-1] == self._NEW, self.frame.radius.double()
        axes, section = torch.diag(radius), self._ode.section
        axes = section.lifted(axes, 0.0).T if section else axes
        given = axes.flatten().where(new, carried).view(-1, self._size, self.dim)
        state, output, arrived, stuck = self._attempt(before, peak, link[:, -1:], self.frame.always)
        reached = state[:, : self._size]
        directions = tangents(reached, before.x, given)
        ends = tangents(self._ode.landed(reached), before.x, given) if section else directions
        jacobian = (ends * (1 / radius)[:, None]).flatten(1).nan_to_num(0.0, 0.0, 0.0)
        state = torch.cat([state, directions.flatten(1)], 1)
        return Step(state, torch.cat([output[:, :-1], jacobian], 1), arrived, stuck)

    def leg(self, state: Tensor, point: Tensor) -> Step:
        if self.frame.restarts:
            return super().leg(state, point)
        # The step size carries over from the last leg.
        *parts, phase, peak = state.split(self._widths, 1)
        old, link = State(*parts), torch.cat([point, torch.ones_like(phase)], 1)
        now, peak = self._resumed(state, link)
        later = (phase == self._NEW) & (old.step > 0)
        kept = {
            name: getattr(old, name).where(later, getattr(now, name))
            for name in ("fastest", "rate", "step")
        }
        return self._attempt(now._replace(**kept), peak, link[:, -1:])

    def check(self, states: Tensor) -> None:
        if (stuck := states[:, self.width - 2] == self._STUCK).any():
            raise TooStiff.at(self._ode, states[stuck][0, self._size : 2 * self._size])

    def _resumed(self, state: Tensor, link: Tensor) -> tuple[State, Tensor]:
        *parts, phase, peak = state.split(self._widths, 1)
        start, new = self.frame.to_user(link[:, :-1]), phase == self._NEW
        begun = scheme.begin(self._ode, self._ode.lifted(start), link[:, -1:])
        parts = [fresh.where(new, old) for fresh, old in zip(begun, parts, strict=True)]
        return State(*parts), peak.where(~new, 0.0)

    def _attempt(self, before: State, peak: Tensor, duration: Tensor, watch: bool = True) -> Step:
        after, accepted, _, stages = scheme.attempt(self._ode, before, duration)
        if watch and not self._ode.forced:
            peak = peak.maximum(excursion(self.frame, stages)[:, None]).where(accepted, peak)
        lost, stuck = scheme.failures(self._ode, after)
        if self.frame.restricts:
            origin, section = after.origin, self._ode.section
            start = self.frame.to_inner(section.dropped(origin) if section else origin)
            lost = lost | barred(self._ode, self.frame, start, peak)
        arrived = lost | (after.elapsed >= 1)
        phase = torch.full_like(peak, self._GOING).where(~arrived, self._NEW)
        phase = phase.where(~stuck, self._STUCK)
        image = self.frame.to_inner(self._ode.landed(after.x)).where(~lost, torch.nan)
        state = torch.cat([*after, phase, peak], 1)
        return Step(state, torch.cat([image, peak], 1), arrived[:, 0], stuck[:, 0])
