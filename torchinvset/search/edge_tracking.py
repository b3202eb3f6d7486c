"""Edge tracking: bisection between two outcomes, toward the saddles that keep them apart.

The *outcome* of a start is where its orbit ends up, or where and when it leaves the box. If two
starts have different outcomes, the line between them crosses the edge of a basin. An orbit that
starts on that edge is slow to take a side, and lingers near a saddle, the *edge state* (Skufca,
Yorke and Eckhardt, 2006). That saddle is part of the invariant set, though no plain simulation
stays near it. The seeders in `seeders.py` solve for fixed points and cycles along these orbits.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..orbits.paths import Paths, simulated
from .state import Search

#: The starts along a line in each round. They are simulated side by side, so this narrows the line
#: in fewer rounds than halving would.
_STARTS_PER_LINE = 8
#: The most rounds. They narrow a line by 7^8, about six million. More would make an orbit linger
#: for longer, and each costs a simulation.
_ROUNDS = 8
#: In chaos all outcomes differ a little. So a change of outcome counts only if it is more than this
#: many times the median change along its line.
_CHANGE_OVER_MEDIAN = 2
#: A change of outcome counts only if it is larger than this distance, in inner coordinates.
_LEAST_CHANGE = 0.05
#: The outcome of an orbit that stays is the mean of its last `ceil(steps / _LATE_DIVISOR)` points.
_LATE_DIVISOR = 4


def edge_orbits(search: Search, starts: Tensor, ends: Tensor, steps: int) -> Paths:
    """Return an orbit near the edge, for each line along which the outcome changes.

    The lines run from the `(m, d)` starts to the ends. Orbits are followed for up to `steps`.
    """
    f, found = search.f, [starts[:0]]
    shares = torch.linspace(0, 1, _STARTS_PER_LINE, dtype=starts.dtype, device=starts.device)
    for round_number in range(_ROUNDS):
        points = starts[:, None] + shares[:, None] * (ends - starts)[:, None]
        paths = simulated(f, points.flatten(0, 1), steps)[0]
        outcomes = _outcomes(paths, steps).view(len(points), _STARTS_PER_LINE, -1)
        changes = wrap(outcomes.diff(dim=1), f.periodic).norm(dim=2)
        largest, where = changes.max(1)
        threshold = (_CHANGE_OVER_MEDIAN * changes.median(1).values).clamp(min=_LEAST_CHANGE)
        differ = largest > threshold
        lines = torch.arange(len(points), device=where.device)
        starts, ends = points[lines, where], points[lines, where + 1]
        if round_number == _ROUNDS - 1:
            found.append(starts)
        elif round_number > 0:
            # Outcomes that differed before agree at last, so all these orbits are on the edge.
            found.append(starts[~differ])
        starts, ends = starts[differ], ends[differ]
        if not len(starts):
            break
    return simulated(f, torch.cat(found), steps)[0]


def _outcomes(paths: Paths, steps: int) -> Tensor:
    """Return the `(m, d + 1)` outcomes of orbits that were simulated for up to `steps`.

    An outcome is the mean of the orbit's late points, or the point from which it left the box. Its
    last column is the logarithm of the time for which the orbit stayed.
    """
    stayed, places = paths.counts > steps, paths.tails
    orbits = paths[stayed].values.view(-1, steps + 1, places.shape[1])
    places[stayed] = orbits[:, -steps // _LATE_DIVISOR :].mean(1)
    return torch.cat([places, paths.counts[:, None].double().log()], 1)
