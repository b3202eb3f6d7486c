"""Solve the user's guesses of cycles, and hand the solutions to a catalogue.

An earlier result gives whole cycles, which Newton's method closes directly however steep they are.
Any other guess is one point, for which `recurrent/nearest.py` finds the cycle.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...base.cube import confine
from ...recurrent import guesses
from ...recurrent.catalogue.base import Catalogue
from ...recurrent.catalogue.flow_cycles import FlowCycles
from ...recurrent.catalogue.map_cycles import MapCycles
from ...recurrent.cycles import Cycles
from ...recurrent.nearest import NearestCycles, NearestFlowCycles, NearestMapCycles
from ...runs.job import Job
from ...runs.progress import Steps
from ...search.admission import admit
from ...search.seeder_rounds import near_hints
from ...search.state import Search
from ..start import Start

#: The factors on an earlier orbit's period that are tried, one group after another. Newton's
#: method itself can change a period by only about one step.
_STRETCHES = ((1.0,), tuple(1.03**power for power in range(-8, 9) if power))


def solve_for_map(job: Job, start: Start, catalogue: MapCycles) -> Steps:
    """Admit the cycles that the guesses lead to, and tell `start` their distances."""
    f, period, points = catalogue.f, catalogue.period, start.points
    nearest = NearestMapCycles(catalogue, job.random)
    lone = torch.ones_like(points[:, 0], dtype=torch.bool)
    distances = []
    for rows in _whole_cycles(start, period):
        lone[rows] = False
        cycles = guesses.in_orbit_order(f, points[rows]).repeat(1, period // rows.shape[1], 1)
        owners = torch.arange(len(rows), device="cpu")
        found, apart = nearest.through(Cycles.of(cycles), owners, cycles[:, 0])
        _admit(catalogue, found)
        distances.append(apart)
    apart = points.new_empty(int(lone.sum()))
    yield from _solve_points(nearest, catalogue, points[lone], start.roundings[lone], apart)
    start.distances = torch.cat([*distances, apart])


def solve_for_flow(job: Job, start: Start, catalogue: FlowCycles, longest: float | None) -> Steps:
    """Do as `solve_for_map` does, for closed orbits. `longest` is the user's limit, if any."""
    f, points, T = job.f, start.points, job.settings["T"]
    nearest = NearestFlowCycles(f, catalogue.longest, job.random, bounded=longest is not None)
    distances = points.new_full((len(points),), math.inf)
    if hasattr(start.source, "paths") and hasattr(start.source, "periods"):
        paths = job.units.to_inner(start.source.paths.to("cpu", torch.float64))
        periods = start.source.periods.to("cpu", torch.float64) / T
        for stretches in _STRETCHES:
            rows = distances.isinf().nonzero()[:, 0]
            owners = rows.repeat_interleave(len(stretches))
            stretched = (periods[rows, None] * periods.new_tensor(stretches)).flatten()
            cycles = guesses.along_curves(f, confine(paths, f.periodic), owners, stretched)
            found, apart = nearest.through(cycles, owners, points)
            _admit(catalogue, found)
            distances = distances.minimum(apart)
            yield 0.0, "solving the guesses"
    else:
        yield from _solve_points(nearest, catalogue, points, start.roundings, distances)
    start.distances = distances


def hint(search: Search, catalogue: Catalogue) -> None:
    """Tell a search for the invariant set that has not begun where the solved guesses lie."""
    if len(known := catalogue.regular + catalogue.degenerate):
        admit(search, near_hints(search, known.paths.values))


def _whole_cycles(start: Start, period: int) -> list[Tensor]:
    """The `(m, p)` rows of the m complete cycles of an earlier result, for each divisor p."""
    numbers = getattr(start.source, "cycle", None)
    if not isinstance(numbers, Tensor) or not len(numbers):
        return []
    numbers, periods = numbers.cpu(), start.source.periods.cpu()
    _, groups, sizes = numbers.unique(return_inverse=True, return_counts=True)
    whole = (numbers >= 0) & (sizes[groups] == periods) & (period % periods == 0)
    rows = numbers.argsort(stable=True)
    rows = rows[whole[rows]]
    return [rows[periods[rows] == each].view(-1, each) for each in periods[rows].unique().tolist()]


def _solve_points(
    nearest: NearestCycles,
    catalogue: Catalogue,
    points: Tensor,
    roundings: Tensor,
    distances: Tensor,
) -> Steps:
    """Admit a cycle near each of the `(n, d)` points, and write to their `(n,)` `distances`."""
    for first in range(0, len(points), nearest.batch_size):
        batch = slice(first, first + nearest.batch_size)
        found, distances[batch] = nearest.near(points[batch], roundings[batch])
        _admit(catalogue, found)
        yield first / len(points), "solving the guesses"


def _admit(catalogue: Catalogue, found: Cycles) -> None:
    if len(found):
        catalogue.admit(found, every_sample=True)
