"""How fast nearby orbits part, and so how long each new orbit has to be.

The search joins pieces of true orbit, *arcs*, where they are within a tiny *jump* of each other. A
new orbit that is to differ visibly from a known one must therefore begin so far back that a jump
has time to grow to that difference. That time is measured in *e-folding times*: the steps in which
nearby orbits part by a factor e. Each arc records one, and the orbits that are made from it take
their lengths from that. So a weak saddle gets orbits of thousands of steps, and a horseshoe beside
it gets fifty. An e-folding time of 0 means that no orbits part. A *site* is a position on an arc.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.cube import confine, wrap
from ..kernels.scan import repeated
from ..orbits.paths import Paths, simulated
from .scales import SLOWEST_EFOLDING
from .state import Search

#: An orbit gets this many times the steps that its rate calls for, in case it passes where orbits
#: part more slowly.
_LENGTH_FACTOR = 1.3
#: An orbit gets this many spare steps, besides the margin that `_LENGTH_FACTOR` gives it.
_SPARE_STEPS = 2
#: One window in this many is lengthened at random. The longer ones find more, and cost more.
_LENGTHENED_ONE_IN = 2
#: The e-folding times of a preview. Three show to a twentieth where an orbit will land.
_PREVIEW_EFOLDINGS = 3
#: A preview takes at least this many steps, however fast orbits part.
_SHORTEST_PREVIEW = 2
#: A preview takes at most this many steps, since it has to stay cheap.
_LONGEST_PREVIEW = 32
#: A site looks further back if a draw from [-1, 1) is above this, which is a third of the time.
_FURTHER_BACK_ABOVE = 1 / 3
#: A site that looks further back goes `steps // _PAST_BEGINNING_DIVISOR` steps past its arc's
#: beginning, where `steps` is how far it usually looks.
_PAST_BEGINNING_DIVISOR = 4
#: A site looks at most this many times as far back as usual, which bounds the cost.
_FURTHEST_BACK = 4
#: A rate is measured only over more than this many e-foldings. Fewer could be a passing effect.
_MEASURABLE_EFOLDINGS = 2
#: A perturbed copy must be this far from its orbit to count as parted. Shear alone does not take it
#: this far.
_PARTED = 1e-3
#: A perturbed copy must also be this many jumps from its orbit to count as parted.
_PARTED_IN_JUMPS = 100


def steps_to_grow(search: Search, efolding: Tensor, size: Tensor | float) -> Tensor:
    """Return the `(m,)` steps in which a jump grows to `size`, with some to spare."""
    sizes = size + torch.zeros_like(efolding)
    efoldings = (sizes / search.f.jump).log1p()
    return (_LENGTH_FACTOR * efoldings * efolding).long() + _SPARE_STEPS


def windows(search: Search, efolding: Tensor, size: Tensor | float) -> Tensor:
    """Return the `(m,)` steps to solve for, so that a change of this `size` dies away to a jump.

    One window in 2k² is at least k times as long as its e-folding time calls for. The long ones
    find weak directions, and the orbits that are made from them inherit the slow rate.
    """
    draws = search.random.uniform(len(efolding))
    factors = (_LENGTHENED_ONE_IN * draws).rsqrt().clamp(min=1)
    return steps_to_grow(search, (efolding * factors).clamp(max=SLOWEST_EFOLDING), size)


def preview_steps(efolding: Tensor) -> Tensor:
    """Return the `(m,)` steps of a preview: a short window that shows where a solve would lead."""
    return (_PREVIEW_EFOLDINGS * efolding).ceil().clamp(_SHORTEST_PREVIEW, _LONGEST_PREVIEW).long()


def lookback(search: Search, sites: Tensor, steps: Tensor) -> Tensor:
    """Return the `(m,)` steps, raised for a third of the sites to reach past their arcs' starts.

    Along the arc, orbits may only have closed in, as they do on the way from a source to a sink. A
    new orbit can then only branch off before it.
    """
    graph = search.graph
    age = (sites - graph.arcs.begin[graph.arc_of(sites)]) // graph.tick
    further = (age + steps // _PAST_BEGINNING_DIVISOR).clamp(steps, _FURTHEST_BACK * steps)
    return torch.where(
        search.random.signed_uniform(len(sites)) > _FURTHER_BACK_ABOVE, further, steps
    )


def separation(search: Search, paths: Paths, others: Paths) -> Paths:
    """Return the distance, in the maximum norm, between each path and its other at every time.

    The `others` may be shorter than the paths, and the result has their lengths.
    """
    if len(paths.values) != len(others.values):
        paths = paths.cut(0, others.counts)
    distances = wrap(paths.values - others.values, search.f.periodic).abs().amax(1)
    return Paths(distances, others.counts)


def efolding_beside(
    search: Search, apart: Paths, times: Tensor, side: int, default: Tensor
) -> Tensor:
    """Return the `(m,)` e-folding times in which pairs of orbits close in, away from these times.

    `apart` is the `separation` of each pair. `side` is 1 to look later than the `times`, and -1 to
    look earlier. The rate is taken halfway down to a jump, on a logarithmic scale, since the noise
    of a solve can be as large as a jump. A pair that is too close to show it gets its `default`.
    """
    size = apart.values[apart.first + times]
    halfway = (size * search.f.jump).sqrt()
    if side > 0:
        later = apart.cut(times + 1, apart.counts - times - 1)
        steps = later.first_time(later.values <= repeated(halfway, later.counts)) + 1
    else:
        earlier = apart.cut(0, times)
        steps = times - earlier.last_time(earlier.values <= repeated(halfway, earlier.counts))
    efoldings = (size / halfway).log()
    measured = (steps / efoldings).clamp(max=SLOWEST_EFOLDING)
    return torch.where(efoldings > _MEASURABLE_EFOLDINGS, measured, default)


def efolding_by_perturbation(search: Search, paths: Paths) -> Tensor:
    """Return the `(m,)` e-folding times in which a perturbed copy parts from each true orbit.

    The copy starts about a jump away. The time is 0 where it does not part within the path.
    """
    f = search.f
    parted = max(_PARTED, _PARTED_IN_JUMPS * f.jump)
    starts = paths.heads + f.jump * search.random.directions(len(paths), f.dim)
    copies = simulated(f, confine(starts, f.periodic), paths.counts - 1)[0]
    apart = separation(search, paths, copies)
    steps = apart.first_time(apart.values > parted)
    return (steps.double() / math.log(parted / f.jump)).where(steps < paths.counts, 0.0)
