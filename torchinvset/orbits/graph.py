"""Arcs of true orbit that run into one another, so that each point has a past and a future.

An arc starts within a tiny jump of a point on an older one, its *origin*, and ends as close to
its *destination*. A cycle is its own origin and destination. An end may also be open, where a
long run has shown that the orbit goes on. So every stored point lies on the set, and an orbit
through it, of any length, is found by walking.

A place on an arc is a *site*: a whole number that counts `tick`s from the first stored point.
A flow has many ticks to a step, so that its sites cover whole trajectories.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..evaluation.inner_map import InnerMap
from ..kernels.cpu.jit import kernel
from ..kernels.scan import Spans
from .paths import Paths

OPEN = -1
_FLOW_TICKS = 2**30
_PARTS = 16


class Arcs(NamedTuple):
    """One row for each. Until it is stored, its `begin` and `end` count from its first point."""

    begin: Tensor
    end: Tensor
    origin: Tensor
    destination: Tensor
    #: Stored steps past an open end. With none, the future there is found by simulation.
    overrun: Tensor
    #: Whether a flow stays in the box between its samples too, for all past and future time.
    stays_inside: Tensor
    #: `(m, 2)`: the steps in which nearby orbits part by a factor e, and in which they close in.
    #: The first is 0 where none part.
    efolding: Tensor
    #: Whether this is a cycle with a multiplier too near 1 to tell what happens beside it.
    neutral: Tensor
    #: Whether its future has turned out to leave. It is then only the past of others.
    escapes: Tensor

    @classmethod
    def plain(cls, ends: Tensor, efolding: Tensor, whole: Tensor, **columns: Tensor) -> Arcs:
        """They begin at their first point and are open at both ends, but for the `columns`."""
        zero, no = torch.zeros_like(ends), torch.zeros_like(whole)
        plain = cls(zero, ends, zero + OPEN, zero + OPEN, zero, whole, efolding, no, no)
        return plain._replace(**columns)

    def take(self, which: Tensor) -> Arcs:
        return Arcs(*(column[which] for column in self))


class OrbitGraph:
    """An open start has `margin` more stored steps before it, which only witnesses may use.

    `room` is for so many points. What is never written takes no memory, and growing copies all.
    """

    def __init__(self, f: InnerMap, margin: int, room: int = 0) -> None:
        self._f, self.margin, self.tick = f, margin, _FLOW_TICKS if f.continuous else 1
        self._storage, self._stored = f.samples.new_empty(room, f.dim, dtype=torch.float64), 0
        none = self._storage.new_zeros(0, dtype=torch.long)
        self.arcs = Arcs.plain(none, self._storage.new_zeros(0, 2), none > 0)

    def __len__(self) -> int:
        return len(self.arcs.begin)

    @property
    def points(self) -> Tensor:
        return self._storage[: self._stored]

    def restore(self, points: Tensor, arcs: Arcs) -> None:
        self._storage, self._stored, self.arcs = points, len(points), arcs

    def add(self, paths: Paths, new: Arcs, cyclic: bool = False) -> Tensor:
        """Store the arcs, and return the site of each one's first point."""
        first, stored = self._stored, self._stored + len(paths.values)
        if stored > len(self._storage):
            grown = self._storage.new_empty(3 * stored // 2, self._f.dim)
            grown[:first] = self.points
            self._storage = grown
        self._storage[first:stored], self._stored = paths.values, stored
        base = (first + paths.first) * self.tick
        new = new._replace(begin=base + new.begin, end=base + new.end)
        if cyclic:
            new = new._replace(origin=new.end, destination=new.begin)
        self.arcs = Arcs(*map(torch.cat, zip(self.arcs, new, strict=True)))
        return base

    def prolong(self, arcs: Tensor, paths: Paths, whole: Tensor) -> None:
        """Lead these open ends into new arcs, which start at their points."""
        old = self.arcs.take(arcs)
        new = old._replace(begin=old.begin * 0, end=(paths.counts - 1) * self.tick, origin=old.end)
        begins = self.add(paths, new._replace(stays_inside=old.stays_inside & whole))
        self.arcs.destination[arcs] = begins

    def arc_of(self, sites: Tensor) -> Tensor:
        return torch.searchsorted(self.arcs.begin, sites.contiguous(), right=True) - 1

    def efolding(self, sites: Tensor) -> Tensor:
        return self.arcs.efolding[self.arc_of(sites)]

    def stays_inside(self, sites: Tensor) -> Tensor:
        return self.arcs.stays_inside[self.arc_of(sites)]

    def on_the_set(self, sites: Tensor) -> Tensor:
        """A site between two samples is only if its whole trajectory stays in the box."""
        return (sites % self.tick == 0) | self.stays_inside(sites)

    def steps(self) -> Spans:
        """The stored points that lie on the arcs, as rows of `points`."""
        first, last = self.arcs.begin // self.tick, self.arcs.end // self.tick
        return Spans(first, (last - first + 1) * ~self.arcs.escapes)

    def simulated(self) -> Tensor:
        """Which arcs have an open future that simulation continues."""
        table = self.arcs
        return (table.destination == OPEN) & (table.overrun == 0) & ~table.escapes

    def mark_escaping(self, arcs: Tensor) -> None:
        """Mark these, and all that run into them."""
        table = self.arcs
        escapes, joined = table.escapes.index_fill(0, arcs, True), table.destination != OPEN
        following = self.arc_of(table.destination)
        while (more := joined & escapes[following] & ~escapes).any():
            escapes |= more
        self.arcs = table._replace(escapes=escapes)

    def fixed_points(self) -> Tensor:
        table = self.arcs
        one_step = table.end - table.begin == self.tick
        return table.begin[(table.destination == table.begin) & one_step]

    def at(self, sites: Tensor) -> Tensor:
        if self.tick == 1:
            return self._storage.index_select(0, sites)
        points, phases = self._storage.index_select(0, sites // self.tick), sites % self.tick
        between = phases.nonzero()[:, 0]
        starts, phases = points[between], phases[between]
        if self._f.effort.costly and len(between) > _PARTS:
            starts, phases = self._nearer_starts(sites[between])
        points[between] = self._f(starts, phases.double() / self.tick)
        return points

    def _nearer_starts(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Sites of one link share a costly integration, up to the last of its parts before each."""
        links, owners, counts = (sites // self.tick).unique(return_inverse=True, return_counts=True)
        length = self.tick // _PARTS
        parts = (sites % self.tick // length) * (counts[owners] > 2)
        needed = torch.zeros_like(links).scatter_reduce_(0, owners, parts, "amax")
        points, starts = self._storage[links], self._storage[sites // self.tick]
        for part in range(1, int(needed.max()) + 1):
            going = needed >= part
            points[going] = self._f(points[going], points.new_full((int(going.sum()),), 1 / _PARTS))
            starts[parts == part] = points[owners[parts == part]]
        return starts, sites % self.tick - parts * length

    def along(self, sites: Paths) -> Paths:
        return Paths(self.at(sites.values), sites.counts)

    def walk(self, sites: Tensor, steps: Tensor, direction: int, overrun: bool = False) -> Paths:
        """The sites of each orbit from this one to `steps` later or earlier, in the order of time.

        It is cut short at an open end, or with `overrun` where the stored points give out.
        """
        table, counts = self.arcs, torch.empty_like(sites)
        extra = overrun * (table.overrun if direction > 0 else table.overrun * 0 + self.margin)
        columns = (table.begin, table.end, table.origin, table.destination, extra)
        found = counts.new_empty(int(steps.clamp(min=0).sum()) + len(sites))
        arrays = (part.contiguous().numpy() for part in (sites, steps, *columns, found, counts))
        return Paths(found[: _walk(self.tick, direction, *arrays)], counts)


@kernel
def _walk(
    tick: int, direction: int, sites: np.ndarray, steps: np.ndarray,
    begins: np.ndarray, ends: np.ndarray, origins: np.ndarray, destinations: np.ndarray,
    extra: np.ndarray, found: np.ndarray, counts: np.ndarray,
) -> int:  # fmt: skip
    """Fill `found` and `counts`, and return the number of sites found."""
    edges, links = (ends, destinations) if direction > 0 else (begins, origins)

    def arc_of(site: int) -> int:
        low, size = 0, len(begins)
        while size > 1:
            half = size // 2
            low, size = low + half * (begins[low + half] <= site), size - half
        return low

    total = 0
    for row in range(len(sites)):
        site, arc, first = sites[row], arc_of(sites[row]), total
        while total - first <= steps[row]:
            begin, edge, link = begins[arc], edges[arc], links[arc]
            if destinations[arc] == begin:  # a cycle
                site = begin + (site - begin) % (ends[arc] - begin)
            elif (site - edge) * direction > (extra[arc] * tick if link == OPEN else 0):
                if link == OPEN:
                    break
                site, arc = link + site - edge, arc_of(link)
                continue
            found[total], total, site = site, total + 1, site + direction * tick
        counts[row] = total - first
        for place in range(counts[row] // 2 if direction < 0 else 0):
            early, late = first + place, total - 1 - place
            found[early], found[late] = found[late], found[early]
    return total
