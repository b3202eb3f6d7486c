"""The search of `periodic_orbits` at both ends of the interval, for the cycles that are saddles.

No simulation settles on a saddle, forward or backward. If its branch has no Hopf point and no
stable part within the interval, only a search that outlines the whole invariant set finds it. That
takes seconds for each value. But nearly every such branch reaches an end of the interval, so two
values are enough. In the plane there are no saddle cycles, and this search is left out.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import torch

from ...evaluation.prepared_family import takes_value
from ...recurrent.continuation.shooting_equations import FEWEST_SEGMENTS
from ...runs.job import Job
from ..periodic.periodic_orbits import Attempts
from ..start import Start
from .network import Network
from .orbit_search import admit_cycle

#: The values of the search, in inner coordinates. At the very end a model is often degenerate.
_VALUES = (0.9987, -0.9987)
#: The search at one value is stopped after this much work, which takes a few seconds.
_MOST_WORK = 1e8


def search_at_ends(job: Job, network: Network, longest: float) -> Generator[None, None, list[str]]:
    """Feed the network with the closed orbits up to the period `longest`, in the user's time.

    Returns the reasons, if any, why the search at an end knows that it has missed one.
    """
    family = network.family
    free_axes = family.dim if job.constraint is None else family.dim - 1
    if free_axes <= 2 or network.has_continuum():
        return []
    centre, radius = family.units.center[-1], family.units.radius[-1]
    doubts = []
    for value in _VALUES:
        given = float(centre + value * radius)
        try:
            attempts = _attempts(job, given, longest, network)
        except ValueError as error:
            if job.constraint is None:  # Otherwise its level misses the box at this end.
                doubts.append(f"no saddle cycles could be sought at {given:.6g}, since {error}")
            continue
        for _ in attempts.steps():
            yield
            if attempts.work > _MOST_WORK:
                break
        else:
            if attempts.search.doubt:
                doubts.append(f"at {given:.6g} there may be more cycles: {attempts.search.doubt}")
        # All are sampled first, since following one may change a system that the family reuses.
        catalogue, found = attempts.search.catalogue, []
        for row, period in enumerate(catalogue.regular.periods.tolist()):
            count = max(FEWEST_SEGMENTS, round(period))
            times = torch.arange(count, dtype=torch.float64, device="cpu") * period / count
            nodes = catalogue.regular.at(catalogue.f, times.new_full((count,), row).long(), times)
            found.append((nodes.numpy(), period * attempts.T / family.step))
        for own_nodes, steps in found:
            yield from admit_cycle(network, own_nodes, steps, value)
    return doubts


def _attempts(job: Job, value: float, longest: float, network: Network) -> Attempts:
    """Set the search up for the family's own system at a value, in the user's units."""
    system, constraint = network.family.members.flow_at(value), job.constraint
    if constraint is not None and takes_value(constraint):
        constraint = partial(_at_value, constraint, value)
    options: dict[str, Any] = {
        "seed": job.seed,
        "device": job.device,
        "avoid": job.avoid,
        "constraint": constraint,
    }
    own = Job(system, job.box, job.deadline, **options)
    return Attempts(own, system, longest, Start(own, None, True))


def _at_value(constraint: Callable[..., Any], value: float, points: Any) -> Any:
    """A constraint of two arguments at one value. The `points` may be a tensor or an array."""
    return constraint(points, 0 * points[:, 0] + value)
