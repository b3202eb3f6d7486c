"""Share the effort among the proposers by their yield, until every yield has died away.

The *pool* holds the evenly spaced points found so far, and its *resolution* is their least
distance. A new point fills a *gap* if it is well over one resolution from the pool (`Search.gap`).
A *proposer* makes new orbits from *parents*, which are points of the pool. They are known by their
*sites*, their positions on stored orbits. One use of one parent is a *try*. Which proposer suits a
system cannot be known in advance, so the schedule learns it, as in a multi-armed bandit problem:

- Each proposer has a queue of parents. A *sweep* takes them from all over the pool. The *frontier*
  has the points that just filled gaps, beside which more is likely to be missing.
- A proposer's *yield* is the number of gaps that its last batch filled for each unit of *work*,
  which is effort counted in steps of a small compiled map. Its *priority* is that yield, raised
  for each turn that it has waited since. The highest priority has the next turn.
- Each proposer has a *budget* of work, and each gap that it fills adds to that. It stops when it
  has no parents left, or when its budget and any guaranteed tries are both spent. When all have
  stopped, the pool is full at its resolution.

Four flags of a `Proposer` change how it is treated:

- `previews`: it makes a *preview*, a cheap look that shows whether a try will find anything. So it
  can afford to try every parent.
- `essential`: whole sheets of the set can depend on it, so it is guaranteed some tries.
- `random`: a second try with the same parent differs from the first, and so is worth making.
- `neutral`: it moves along directions in which orbits neither part nor close in. It gets the
  budget for a whole sweep if a cycle with such a direction is known.

`growth.saturate` makes a schedule and runs the batches.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..neighbors.blocks import nearby_order
from .proposers import PROPOSERS, Proposer
from .scales import CALL_WORK
from .state import Search

# Budgets.

#: The share of all work so far with which each proposer starts. It is what a useless one wastes.
_STARTING_SHARE = 1 / 64
#: The share of all work so far that a proposer may save up, so that it stops soon after its yield
#: has died away.
_SAVED_SHARE = 1 / 8
#: What filling a gap earns, as a multiple of the mean work for a point of the pool.
_REWARD = 10
#: The work of a map's preview, which is what it costs to try one parent that leads to nothing new.
_PREVIEW_WORK = 150
#: The overspending that is forgiven. Any more is taken from the proposer's later budgets.
_FORGIVEN_WORK = 8 * CALL_WORK
#: An essential proposer gets this many tries even with no budget, at first and after each batch
#: that has paid for itself. A costly map gets fewer.
_GUARANTEED_TRIES = 32

# Turns.

#: A waiting proposer's priority rises by this factor at each turn, while `Schedule.book` resets the
#: priority of the one that ran. A batch may have been unlucky, and this gives its proposer another,
#: small one in time.
_AGEING = 1.5
#: The gaps that every batch is credited with besides its own, so that no yield is 0.
_PRIOR_GAPS = 1 / 8
#: The overhead that counts against the yield that sizes a batch. It is only a part of the true
#: overhead, which matters less as the batch grows.
_YIELD_OVERHEAD = CALL_WORK / 8
#: The least and the most work of one batch, as shares of all work so far. Small batches waste
#: overhead, and with large ones a weak proposer would hold the search up.
_LEAST_BATCH_SHARE, _MOST_BATCH_SHARE = 1 / 256, 1 / 8
#: This caps the work of one batch, to bound its memory. `_LEAST_BATCH_SHARE` is applied afterward,
#: so a very long search can exceed the cap.
_MOST_BATCH_WORK = 2**25

# Parents.

#: A batch takes at least this many parents from the frontier and from the sweep, if they have so
#: many, whatever their weight (see `Queue.take`). A costly map takes fewer.
_FEWEST_PARENTS = 8
#: The share of a batch that the frontier may take while a sweep is waiting too.
_FRONTIER_SHARE = 0.5
#: The parents at the head of a line from which their typical weight is estimated.
_WEIGHED_PARENTS = 64
#: A sweep with more parents than this is not copied for each try, to save memory.
_LONG_SWEEP = 2**17
#: The tries around each of a few new points. With eight, a one-in-two chance is rarely missed.
_THOROUGH_TRIES = 8
#: A proposer that has filled fewer gaps than this in a batch gives each new point
#: `_THOROUGH_TRIES`.
_FEW_OWN_GAPS = 128
#: A proposer that has filled `_FEW_OWN_GAPS` or more gives each new point this many tries.
_OWN_TRIES = 2
#: If a batch has filled fewer gaps than this, the other proposers give each new point
#: `_THOROUGH_TRIES`. Otherwise they try each once.
_FEW_OTHER_GAPS = 8
#: A sweep is given up after as many failures in a row as the pool has points, and this many more.
#: Every parent has then had its chance.
_SPARE_FAILURES = 4096
#: A finished sweep is repeated if its last batch still filled a gap in fewer tries than this.
_TRIES_PER_GAP = 200
#: A sweep is repeated only if its last batch was large enough to tell the yield: it must have had
#: more than `_TELLING_SHARE * len(pool) + _TELLING_TRIES` tries.
_TELLING_SHARE = 1 / 64
#: A batch needs more than this many tries to tell the yield, however small the pool is.
_TELLING_TRIES = 64
#: A repeated sweep takes the `len(pool) // _REPEAT_ONE_IN` points that are farthest from their
#: neighbours.
_REPEAT_ONE_IN = 4
#: A repeated sweep gives each of its parents this many tries.
_REPEAT_TRIES = 2


@dataclass
class Queue:
    """The parents that wait for one proposer, and how it has fared at this resolution."""

    name: str
    proposer: Proposer
    #: `(m,)` sites from all over the pool.
    sweep: Tensor
    #: `(m,)` sites that have just filled gaps, the latest first.
    frontier: Tensor
    #: The work that the proposer may still spend.
    budget: float
    #: The yield of its last batch. It is infinite before the first, so that each gets a turn.
    last_yield: float = math.inf
    #: That yield with the whole overhead counted, and raised at every turn since.
    priority: float = math.inf
    #: The tries that it still gets even if its budget is spent.
    guaranteed_tries: int = 0
    #: The tries since it last filled a gap.
    failures: int = 0
    #: The sweeps that follow the current one.
    later_sweeps: list[Tensor] = field(default_factory=list)

    @property
    def active(self) -> bool:
        """Whether the proposer has parents left, and may still work on them."""
        may_work = self.budget > 0 or self.guaranteed_tries > 0
        return may_work and len(self.sweep) + len(self.frontier) > 0

    def add_to_frontier(self, search: Search, sites: Tensor, tries: int) -> None:
        """Put those of the sites that suit the proposer first in line, for so many tries each."""
        parents = sites[self.proposer.suits(search, sites)]
        self.frontier = torch.cat([parents.repeat(self._useful(tries)), self.frontier])

    def start_sweep(self, search: Search, sites: Tensor, tries: int) -> None:
        """Replace the sweep by those of the sites that suit the proposer, for so many tries each.

        The sweeps of a large pool share one tensor, with each other and with other queues.
        """
        suits = self.proposer.suits(search, sites)
        parents = sites if suits.all() else sites[suits]
        tries = self._useful(tries)
        if len(parents) > _LONG_SWEEP:
            self.sweep, self.later_sweeps = parents, [parents] * (tries - 1)
        else:
            self.sweep, self.later_sweeps = parents.repeat(tries), []

    def take(self, search: Search, weight: float) -> tuple[Tensor, float]:
        """Remove parents of about this `weight` in all, and return their sites and true weight.

        A parent's weight is 1 plus its e-folding time, the steps in which orbits near it part by a
        factor e. The orbits that are made from it are longer in proportion, so weight stands for
        cost. The caller converts work to weight, by what a unit of weight last cost this proposer.
        """
        share = _FRONTIER_SHARE if len(self.sweep) else 1.0
        from_frontier, frontier_weight = _head(search, self.frontier, weight, share * weight)
        from_sweep, sweep_weight = _head(search, self.sweep, weight, weight - frontier_weight)
        self.frontier = self.frontier[len(from_frontier) :]
        self.sweep = self.sweep[len(from_sweep) :]
        if self.later_sweeps and not len(self.sweep):
            self.sweep = self.later_sweeps.pop()
        parents = torch.cat([from_frontier, from_sweep])
        # Look-ups are faster when near points come one after another. A site is counted in
        # ticks, `tick` to a step, so `site // tick` is its row of `graph.points`.
        order = nearby_order(search.graph.points[parents // search.graph.tick])
        return parents[order], frontier_weight + sweep_weight

    def _useful(self, tries: int) -> int:
        """Return the tries that are worth making: one, if the next would be just the same."""
        return tries if self.proposer.random else 1


def _head(search: Search, line: Tensor, batch_weight: float, room: float) -> tuple[Tensor, float]:
    """Return the first parents of a line that weigh about `room` in all, and their true weight.

    A line can be very long, so only as much of it is weighed as a batch of `batch_weight` can use.
    """
    if not len(line):
        return line, 0.0
    graph = search.graph
    # Column 0 of `efolding` is the time in which nearby orbits part, or 0 if none do. Column 1,
    # the time in which they close in, does not count here.
    typical = 1 + float(graph.efolding(line[:_WEIGHED_PARENTS])[:, 0].mean().nan_to_num())
    candidates = line[: int(batch_weight / typical) + _FEWEST_PARENTS]
    totals = graph.efolding(candidates)[:, 0].add(1).cumsum(0)
    fitting = int((totals <= room).sum())
    parents = line[: max(search.scaled_for_cost(_FEWEST_PARENTS), fitting)]
    return parents, float(totals[len(parents) - 1])


class Schedule:
    """The queues of all proposers at one resolution, for a pool that is to have `target` points."""

    def __init__(self, search: Search, target: int) -> None:
        self._search = search
        #: The work of previewing every parent of a full pool once.
        self._sweep_work = _PREVIEW_WORK * target
        findings, no_sites = search.findings, search.pool.sites[:0]
        budget = max(_STARTING_SHARE * findings.work, CALL_WORK)
        self._queues: list[Queue] = []
        for name, proposer in PROPOSERS.items():
            # A proposer whose smallest batch is costly overspends, and so has a turn less often.
            overspent = findings.debts.get(name, 0.0)
            findings.debts[name] = max(overspent - budget, 0.0)
            queue = Queue(name, proposer, no_sites, no_sites, budget - overspent)
            queue.guaranteed_tries = self._guaranteed_tries(proposer)
            self._queues.append(queue)
        # Of the proposers that preview, the one that has lately done best may try every parent.
        if previewing := [queue for queue in self._queues if queue.proposer.previews]:
            best = max(previewing, key=lambda queue: findings.yields.get(queue.name, 0))
            best.budget += max(self._sweep_work - budget, 0)

    def sweep(self, parents: Tensor, tries: int) -> None:
        """Start a new resolution, by giving every proposer these sites for so many tries each.

        The proposer that did best at the last resolution goes first, and so leaves less for the
        others to do.
        """
        search = self._search
        earlier_yields, search.findings.yields = search.findings.yields, {}
        for queue in self._queues:
            queue.last_yield = queue.priority = earlier_yields.get(queue.name, math.inf)
            queue.start_sweep(search, parents, tries)
            if queue.proposer.neutral and search.graph.arcs.neutral.any():
                queue.budget = max(queue.budget, self._sweep_work)

    def follow_up(self, gap_sites: Tensor, finder: Queue | None = None) -> None:
        """Put the sites that have just filled gaps first in line, for every proposer.

        The fewer they are, the more tries each gets. `finder` is the queue that found them, if any.
        """
        gap_sites = self._search.random.shuffled(gap_sites)
        if not len(gap_sites):
            return
        for queue in self._queues:
            if queue is finder:
                tries = _THOROUGH_TRIES if len(gap_sites) < _FEW_OWN_GAPS else _OWN_TRIES
            elif finder is None or len(gap_sites) < _FEW_OTHER_GAPS:
                tries = _THOROUGH_TRIES
            else:
                tries = 1
            queue.add_to_frontier(self._search, gap_sites, tries)

    def next_turn(self) -> tuple[Queue, float] | None:
        """Return whose turn it is and the work that it may do, or None if all have stopped."""
        active = [queue for queue in self._queues if queue.active]
        if not active:
            return None
        chosen = max(active, key=lambda queue: queue.priority)
        for queue in self._queues:
            queue.priority *= _AGEING
        # Only the best proposer gets a full batch, and none does while one is still untried.
        best_yield = max(queue.last_yield for queue in active)
        if best_yield == math.inf:
            trust = 0.0
        elif chosen.last_yield < best_yield:
            trust = (chosen.last_yield / best_yield) ** 2
        else:
            trust = 1.0
        work = self._search.findings.work
        full_batch = min(chosen.budget, _MOST_BATCH_SHARE * work, _MOST_BATCH_WORK)
        return chosen, max(trust * full_batch, _LEAST_BATCH_SHARE * work, CALL_WORK)

    def book(self, queue: Queue, tries: int, work: float, gap_sites: Tensor) -> None:
        """Book a batch of so many `tries`, which took this `work` and found the `gap_sites`."""
        search = self._search
        search.findings.work += work + CALL_WORK
        self._update_budget(queue, tries, work, len(gap_sites))
        self._update_yield(queue, work, len(gap_sites))
        queue.failures = 0 if len(gap_sites) else queue.failures + tries
        if queue.failures > len(search.pool) + _SPARE_FAILURES:
            queue.sweep, queue.later_sweeps = queue.sweep[:0], []
        self.follow_up(gap_sites, queue)
        if queue.proposer.previews and not len(queue.sweep):
            self._sweep_again_if_fruitful(queue, tries, len(gap_sites))

    def _update_budget(self, queue: Queue, tries: int, work: float, filled: int) -> None:
        """Charge the proposer for its work, and reward it for the gaps that it has `filled`."""
        findings = self._search.findings
        earned = _REWARD * findings.work / max(len(self._search.pool), 1) * filled
        most = max(_SAVED_SHARE * findings.work, queue.budget)
        if queue.proposer.previews:
            most = max(most, self._sweep_work)
        queue.budget = min(queue.budget + earned - work - CALL_WORK, most)
        if earned > work:
            queue.guaranteed_tries = self._guaranteed_tries(queue.proposer)
        else:
            queue.guaranteed_tries -= tries
        findings.debts[queue.name] = max(-queue.budget - _FORGIVEN_WORK, 0.0)

    def _update_yield(self, queue: Queue, work: float, filled: int) -> None:
        """Note the yield of the proposer's last batch, and its best at this resolution."""
        yields, credited = self._search.findings.yields, filled + _PRIOR_GAPS
        queue.last_yield = credited / (work + _YIELD_OVERHEAD)
        queue.priority = credited / (work + CALL_WORK)
        yields[queue.name] = max(yields.get(queue.name, 0), queue.priority)

    def _guaranteed_tries(self, proposer: Proposer) -> int:
        return self._search.scaled_for_cost(_GUARANTEED_TRIES) if proposer.essential else 0

    def _sweep_again_if_fruitful(self, queue: Queue, tries: int, filled: int) -> None:
        """Start another sweep if the proposer has run out of parents before its yield died away."""
        search = self._search
        fruitful = tries < _TRIES_PER_GAP * filled
        if fruitful and tries > _TELLING_SHARE * len(search.pool) + _TELLING_TRIES:
            parents = search.pool.loneliest_first(search.random)
            queue.start_sweep(search, parents[: len(parents) // _REPEAT_ONE_IN], _REPEAT_TRIES)
