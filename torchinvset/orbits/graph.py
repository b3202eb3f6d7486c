"""The orbit graph: arcs of true orbit that run into one another.

An *arc* is a stored piece of true orbit. It starts within a tiny jump of a point on an older arc,
its *origin*, and ends as close to a point on another, its *destination*. A cycle is its own origin
and destination. An end may also be *open*, where a long simulation has shown that the orbit goes
on. So every stored point has a past and a future in the box, which means that it lies on the
invariant set. An orbit through it, of any length, is found by walking from arc to arc.

A position on an arc is a *site*. It is a whole number, which counts *ticks* from the first point
that the graph has stored. A map has one tick to a step. A flow has very many, so that its sites
cover whole trajectories and not just their samples.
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

#: The origin or the destination of an open end.
OPEN = -1
#: The ticks in one step of a flow. A 64-bit site then leaves room for 2³³ stored points.
_FLOW_TICKS = 2**30
#: A costly flow's segment is cut into so many parts, whose integration the sites on it share.
_PARTS = 16
#: Sharing is tried only if more sites than this are asked for, since each part takes a call.
_FEW_SITES = 16
#: A segment with no more sites than this is not cut, since they would save nothing by sharing.
_FEW_ON_SEGMENT = 2
#: Full storage grows to this multiple of what is needed, which trades memory against copying.
_GROWTH = 1.5


class Arcs(NamedTuple):
    """A table of m arcs. Each column is `(m,)`, except for `efolding`."""

    #: The sites at which the arc begins and ends. Until `OrbitGraph.add` has stored the arc, they
    #: count from its own first point.
    begin: Tensor
    end: Tensor
    #: The sites on other arcs that those two are joined to, or `OPEN`.
    origin: Tensor
    destination: Tensor
    #: The number of stored steps past an open end. With none, the future is found by simulation.
    overrun: Tensor
    #: Whether a flow stays in the box between its samples too, for all past and future time.
    stays_inside: Tensor
    #: `(m, 2)`: the steps in which nearby orbits part by a factor e, and those in which they close
    #: in by that factor. The first is 0 where no orbits part.
    efolding: Tensor
    #: Whether the arc is a cycle with a multiplier too near 1 to tell what happens beside it.
    neutral: Tensor
    #: Whether its future has turned out to leave the box. It is then only the past of other arcs.
    escapes: Tensor

    @classmethod
    def plain(cls, ends: Tensor, efolding: Tensor, stays_inside: Tensor, **columns: Tensor) -> Arcs:
        """Arcs that begin at their first point and are open at both ends.

        Any of the `columns` replaces the default of that name.
        """
        zero, false = torch.zeros_like(ends), torch.zeros_like(stays_inside)
        defaults = cls(
            begin=zero,
            end=ends,
            origin=torch.full_like(ends, OPEN),
            destination=torch.full_like(ends, OPEN),
            overrun=zero,
            stays_inside=stays_inside,
            efolding=efolding,
            neutral=false,
            escapes=false,
        )
        return defaults._replace(**columns)

    def take(self, which: Tensor) -> Arcs:
        """The arcs that these indices or flags select."""
        return Arcs(*(column[which] for column in self))


class OrbitGraph:
    """The stored points of all arcs, one arc after another, and the table of those `arcs`.

    An arc with an open start has `margin` more stored steps before it, which only witnesses may
    use. Storage is reserved for `room` points. It pays to reserve plenty, since memory that is
    never written costs nothing, while growing copies everything.
    """

    def __init__(self, f: InnerMap, margin: int, room: int = 0) -> None:
        self._f, self.margin = f, margin
        #: The number of ticks in one step.
        self.tick = _FLOW_TICKS if f.continuous else 1
        self._storage = f.samples.new_empty(room, f.dim, dtype=torch.float64)
        self._stored = 0
        no_sites = self._storage.new_zeros(0, dtype=torch.long)
        self.arcs = Arcs.plain(no_sites, self._storage.new_zeros(0, 2), no_sites.bool())

    def __len__(self) -> int:
        """The number of arcs."""
        return len(self.arcs.begin)

    @property
    def points(self) -> Tensor:
        """`(N, d)`: all stored points, with those before and past open ends."""
        return self._storage[: self._stored]

    def restore(self, points: Tensor, arcs: Arcs) -> None:
        """Replace the contents by the `points` and the `arcs` of a saved graph."""
        self._storage, self._stored, self.arcs = points, len(points), arcs

    def add(self, paths: Paths, new: Arcs, cyclic: bool = False) -> Tensor:
        """Store m arcs with the points `paths`, and return the `(m,)` sites of their first points.

        If they are `cyclic`, each becomes its own origin and destination.
        """
        first, stored = self._stored, self._stored + len(paths.values)
        if stored > len(self._storage):
            grown = self._storage.new_empty(int(_GROWTH * stored), self._f.dim)
            grown[:first] = self.points
            self._storage = grown
        self._storage[first:stored] = paths.values
        self._stored = stored

        first_sites = (first + paths.first) * self.tick
        new = new._replace(begin=first_sites + new.begin, end=first_sites + new.end)
        if cyclic:
            new = new._replace(origin=new.end, destination=new.begin)
        self.arcs = Arcs(*map(torch.cat, zip(self.arcs, new, strict=True)))
        return first_sites

    def prolong(self, arcs: Tensor, paths: Paths, stays_inside: Tensor) -> None:
        """Continue the open ends of the `arcs` by new arcs, whose `paths` start at those ends."""
        old = self.arcs.take(arcs)
        new = old._replace(
            begin=torch.zeros_like(old.begin),
            end=(paths.counts - 1) * self.tick,
            origin=old.end,
            stays_inside=old.stays_inside & stays_inside,
        )
        begins = self.add(paths, new)  # This replaces `self.arcs`.
        self.arcs.destination[arcs] = begins

    def arc_of(self, sites: Tensor) -> Tensor:
        """The index of the arc that each site is on."""
        return torch.searchsorted(self.arcs.begin, sites.contiguous(), right=True) - 1

    def efolding(self, sites: Tensor) -> Tensor:
        """`(n, 2)`: the e-folding times of each site's arc. See `Arcs.efolding`."""
        return self.arcs.efolding[self.arc_of(sites)]

    def stays_inside(self, sites: Tensor) -> Tensor:
        """`(n,)`: whether each site's trajectory stays in the box between its samples too."""
        return self.arcs.stays_inside[self.arc_of(sites)]

    def on_the_set(self, sites: Tensor) -> Tensor:
        """`(n,)`: which sites lie on the invariant set.

        A stored point does. A site between two of them does only if its arc `stays_inside`.
        """
        return (sites % self.tick == 0) | self.stays_inside(sites)

    def stored_rows(self) -> Spans:
        """For each arc, its rows of `points` from begin to end. An arc that escapes has none."""
        first, last = self.arcs.begin // self.tick, self.arcs.end // self.tick
        return Spans(first, (last - first + 1).masked_fill(self.arcs.escapes, 0))

    def has_simulated_future(self) -> Tensor:
        """`(m,)`: which arcs have an open end whose future is found by simulation."""
        table = self.arcs
        return (table.destination == OPEN) & (table.overrun == 0) & ~table.escapes

    def mark_escaping(self, arcs: Tensor) -> None:
        """Record that the arcs with these indices escape, and so do all that run into them."""
        table = self.arcs
        escapes = table.escapes.index_fill(0, arcs, True)
        joined, following = table.destination != OPEN, self.arc_of(table.destination)
        while (more := joined & escapes[following] & ~escapes).any():
            escapes |= more
        self.arcs = table._replace(escapes=escapes)

    def fixed_points(self) -> Tensor:
        """The first sites of the cycles that are one step long."""
        table = self.arcs
        one_step = table.end - table.begin == self.tick
        return table.begin[(table.destination == table.begin) & one_step]

    def at(self, sites: Tensor) -> Tensor:
        """The `(n, d)` points at the sites. Between stored points, a flow is integrated to them."""
        if self.tick == 1:
            return self._storage.index_select(0, sites)
        points, phases = self._storage.index_select(0, sites // self.tick), sites % self.tick
        between = phases.nonzero()[:, 0]
        starts, phases = points[between], phases[between]
        if self._f.effort.costly and len(between) > _FEW_SITES:
            starts, phases = self._nearer_starts(sites[between])
        points[between] = self._f(starts, phases.double() / self.tick)
        return points

    def _nearer_starts(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """`(n, d)` points shortly before the sites, and the `(n,)` ticks from there to the sites.

        Each segment is integrated once, part by part, and each site gets the start of its own part.
        So the sites on one segment share most of a costly integration.
        """
        rows, phases = sites // self.tick, sites % self.tick
        segments, owners, counts = rows.unique(return_inverse=True, return_counts=True)
        part_ticks = self.tick // _PARTS
        parts = (phases // part_ticks).masked_fill(counts[owners] <= _FEW_ON_SEGMENT, 0)
        needed = torch.zeros_like(segments).scatter_reduce_(0, owners, parts, "amax")
        points, starts = self._storage[segments], self._storage[rows]
        for part in range(1, int(needed.max()) + 1):
            going = needed >= part
            points[going] = self._f(points[going], points.new_full((int(going.sum()),), 1 / _PARTS))
            starts[parts == part] = points[owners[parts == part]]
        return starts, phases - parts * part_ticks

    def along(self, sites: Paths) -> Paths:
        """The points at sequences of sites, such as those that `walk` returns."""
        return Paths(self.at(sites.values), sites.counts)

    def walk(self, sites: Tensor, steps: Tensor, direction: int, overrun: bool = False) -> Paths:
        """The sites of the orbit through each of the `(n,)` sites, for its number of `steps`.

        A `direction` of 1 walks into the future, and −1 into the past. Either way, a sequence
        includes the given site and is in the order of time. It is cut short at an open end, or
        with `overrun` where the stored points beyond that end give out.
        """
        table = self.arcs
        if not overrun:
            extra = torch.zeros_like(table.overrun)
        elif direction > 0:
            extra = table.overrun
        else:
            extra = torch.full_like(table.overrun, self.margin)
        counts = torch.empty_like(sites)
        found = counts.new_empty(int(steps.clamp(min=0).sum()) + len(sites))
        columns = (table.begin, table.end, table.origin, table.destination, extra)
        arrays = (part.contiguous().numpy() for part in (sites, steps, *columns, found, counts))
        total = _walk(self.tick, direction, *arrays)
        return Paths(found[:total], counts)


@kernel
def _walk(
    tick: int,
    direction: int,
    sites: np.ndarray,
    steps: np.ndarray,
    begins: np.ndarray,
    ends: np.ndarray,
    origins: np.ndarray,
    destinations: np.ndarray,
    extra: np.ndarray,
    found: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write the walks to `found` and their lengths to `counts`, and return their total length.

    `extra` has, for each arc, the steps that a walk may go past its open end.
    """
    # A walk leaves an arc at its exit, and goes on from the site that the exit is joined to.
    exits, joins = (ends, destinations) if direction > 0 else (begins, origins)

    def arc_of(site: int) -> int:
        low, size = 0, len(begins)
        while size > 1:
            half = size // 2
            # The product keeps this binary search free of branches that cannot be predicted.
            low += half * (begins[low + half] <= site)
            size -= half
        return low

    total = 0
    for row in range(len(sites)):
        site, first = sites[row], total
        arc = arc_of(site)
        while total - first <= steps[row]:
            begin, exit_site, join = begins[arc], exits[arc], joins[arc]
            past_exit = (site - exit_site) * direction
            if destinations[arc] == begin:  # The arc is a cycle.
                site = begin + (site - begin) % (ends[arc] - begin)
            elif join == OPEN:
                if past_exit > extra[arc] * tick:
                    break
            elif past_exit > 0:
                site, arc = join + site - exit_site, arc_of(join)
                continue
            found[total] = site
            total += 1
            site += direction * tick
        counts[row] = total - first
        if direction < 0:  # Put the sites in the order of time.
            for place in range(counts[row] // 2):
                early, late = first + place, total - 1 - place
                found[early], found[late] = found[late], found[early]
    return total
