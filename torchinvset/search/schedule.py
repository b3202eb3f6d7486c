"""Give each proposer effort by its yield, until every yield has died away."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..neighbors.blocks import nearby_order
from .proposers import PROPOSERS, Proposer
from .scales import BATCH_POINTS, CALL_WORK, FEW, REWARD, SHARE, SWEEP
from .state import Search


@dataclass
class Queue:
    """The parents that wait for one proposer, and how it has fared at this resolution."""

    name: str
    proposer: Proposer
    #: Parents from all over the pool, and from beside the gaps that were just filled.
    sweep: Tensor
    frontier: Tensor
    #: The work that it may still spend. Each gap that it fills earns more.
    credit: float
    #: The gaps filled for each unit of work in its last batch, and that rate grown with age.
    rate: float = math.inf
    priority: float = math.inf
    #: The tries that it gets all the same, since a batch last paid for itself.
    grace: int = 0
    #: The tries since it last filled a gap.
    barren: int = 0
    #: The sweeps that follow this one.
    laps: list[Tensor] = field(default_factory=list)

    @property
    def alive(self) -> bool:
        return (self.credit > 0 or self.grace > 0) and len(self.sweep) + len(self.frontier) > 0

    def suited(self, search: Search, sites: Tensor, tries: int) -> Tensor:
        return sites[self.proposer.suits(search, sites)].repeat(self._tries(tries))

    def start_sweep(self, search: Search, sites: Tensor, tries: int) -> None:
        """A large pool's laps share one tensor, with each other and with other queues."""
        suits = self.proposer.suits(search, sites)
        lap, tries = sites if suits.all() else sites[suits], self._tries(tries)
        self.sweep, *self.laps = (
            [lap] * tries if len(lap) > BATCH_POINTS // FEW else [lap.repeat(tries)]
        )

    def _tries(self, tries: int) -> int:
        return tries if self.proposer.random else 1

    def take(self, search: Search, weight: float) -> tuple[Tensor, float]:
        """Parents from both lines, of about this weight. A slow orbit weighs more."""
        parts: list[Tensor] = []
        taken = 0.0
        for line, share in (self.frontier, 0.5 if len(self.sweep) else 1.0), (self.sweep, 1.0):
            typical = 1 + float(search.graph.efolding(line[: FEW**2])[:, 0].mean().nan_to_num())
            efolding = search.graph.efolding(line[: int(weight / typical) + FEW])[:, 0]
            weights = efolding.add(1).cumsum(0)
            parts.append(
                line[
                    : max(
                        search.scaled_for_cost(FEW), int((weights <= share * weight - taken).sum())
                    )
                ]
            )
            taken += float(weights[len(parts[-1]) - 1]) if len(line) else 0.0
        self.frontier, self.sweep = self.frontier[len(parts[0]) :], self.sweep[len(parts[1]) :]
        if self.laps and not len(self.sweep):
            self.sweep = self.laps.pop()
        parents = torch.cat(parts)
        return parents[nearby_order(search.graph.points[parents // search.graph.tick])], taken


class Schedule:
    """The queues of all proposers at one resolution, for a pool that is to have `target` points."""

    def __init__(self, search: Search, target: int) -> None:
        self._search, self._sweep_work = search, SWEEP * target
        none, credit = search.pool.sites[:0], max(SHARE**2 * search.findings.work, CALL_WORK)
        self._queues = [Queue(*named, none, none, credit) for named in PROPOSERS.items()]
        for queue in self._queues:  # one whose least batch is costly has a turn less often
            debt = search.findings.debts.get(queue.name, 0.0)
            search.findings.debts[queue.name] = max(debt - credit, 0.0)
            queue.credit, queue.grace = credit - debt, self._grace(queue)
        # The previewing proposer that has lately done best may try every parent.
        yields, previewing = (
            search.findings.yields,
            [q for q in self._queues if q.proposer.previews],
        )
        for queue in sorted(previewing, key=lambda queue: -yields.get(queue.name, 0))[:1]:
            queue.credit += max(self._sweep_work - credit, 0)

    def sweep(self, parents: Tensor, tries: int) -> None:
        """Start a new resolution. Who did best at the last goes first, and leaves the rest less."""
        search = self._search
        yields, search.findings.yields = search.findings.yields, {}
        for queue in self._queues:
            queue.rate = queue.priority = yields.get(queue.name, math.inf)
            queue.start_sweep(search, parents, tries)
            if queue.proposer.neutral and search.graph.arcs.neutral.any():
                queue.credit = max(queue.credit, self._sweep_work)

    def follow_up(self, gaps: Tensor, finder: Queue | None = None) -> None:
        """Put parents first in line. The fewer they are, the more tries each gets."""
        gaps = self._search.random.some(gaps, len(gaps))
        for queue in self._queues if len(gaps) else ():
            if queue is finder:
                tries = FEW if len(gaps) < 2 * FEW**2 else 2
            else:
                tries = FEW if finder is None or len(gaps) < FEW else 1
            queue.frontier = torch.cat([queue.suited(self._search, gaps, tries), queue.frontier])

    def next(self) -> tuple[Queue, float] | None:
        """Whose turn it is, and the work that it may do."""
        if not (alive := [queue for queue in self._queues if queue.alive]):
            return None
        chosen, best = max(alive, key=lambda queue: queue.priority), max(q.rate for q in alive)
        # A batch may have been unlucky, so each gets a small one at times.
        for queue in self._queues:
            queue.priority *= 1.5
        trust = (chosen.rate / best) ** 2 if chosen.rate < best else float(best < math.inf)
        work = self._search.findings.work
        most = min(chosen.credit, SHARE * work, 32 * BATCH_POINTS)
        return chosen, max(trust * most, SHARE**3 * 2 * work, CALL_WORK)

    def settle(self, queue: Queue, tries: int, work: float, gaps: Tensor) -> None:
        """Book a batch's work and its finds."""
        findings = self._search.findings
        findings.work += work + CALL_WORK
        earned = REWARD * findings.work / max(len(self._search.pool), 1) * len(gaps)
        savings = max(
            SHARE * findings.work, self._sweep_work * queue.proposer.previews, queue.credit
        )
        queue.credit = min(queue.credit + earned - work - CALL_WORK, savings)
        queue.grace = self._grace(queue) if earned > work else queue.grace - tries
        findings.debts[queue.name] = max(-queue.credit - FEW * CALL_WORK, 0.0)
        hoped = len(gaps) + SHARE
        queue.rate, queue.priority = hoped / (work + SHARE * CALL_WORK), hoped / (work + CALL_WORK)
        findings.yields[queue.name] = max(findings.yields.get(queue.name, 0), queue.priority)
        queue.barren = 0 if len(gaps) else queue.barren + tries
        if queue.barren > len(self._search.pool) + FEW**4:  # every parent has had its chance
            queue.sweep, queue.laps = queue.sweep[:0], []
        self.follow_up(gaps, queue)
        if queue.proposer.previews and not len(queue.sweep) and tries < 200 * len(gaps):
            self._sweep_again(queue, tries)

    def _grace(self, queue: Queue) -> int:
        return self._search.scaled_for_cost(4 * FEW) * queue.proposer.vital

    def _sweep_again(self, queue: Queue, tries: int) -> None:
        """It has run out of parents before its yield has died away."""
        search = self._search
        if tries > SHARE**2 * len(search.pool) + FEW**2:
            parents = search.pool.loneliest_first(search.random)
            queue.start_sweep(search, parents[: len(parents) // 4], 2)
