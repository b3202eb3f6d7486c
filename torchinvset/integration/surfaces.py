"""The switching surfaces of a traced field: where it really jumps, and where it may slide.

Sample points are moved onto the surface of each switch by Newton's method, and the field is
evaluated there with the switch held on either side. If the two sides agree everywhere, the switch
is only a kink, and is left to the control of the step size. See `switches.py` for the terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.on_tensors import evaluated
from ..kernels.program import Program
from . import switches
from .switches import Switch

#: With more candidates than this, a field is integrated as if it were smooth. The test of each
#: takes a batch of its own.
MOST_CANDIDATES = 96
#: The most surfaces that may slide. The work of each evaluation grows with their cube.
MOST_SLIDERS = 8
#: The Newton steps toward a surface. They are too few to reach a double zero, as under the root of
#: a norm, which no trajectory crosses.
_PROJECTION_STEPS = 7
#: The step of the differences that give a level's gradient, as a share of the region.
_DIFFERENCE = 1e-7
#: A point has reached a surface if its level is within this share of the level's scale.
_REACHED = 1e-12
#: Two levels are the same if their ratio varies by less than this share.
_SAME_LEVEL = 1e-9
#: A jump counts if it is more than this share of the typical velocity along some axis.
_LEAST_JUMP = 1e-6
#: The width of a surface, as a share of its level's scale. A step that ends so near has arrived,
#: and the error that remains after the correction is of the order of its square.
_WIDTH = 1e-9
#: The width is at least this many roundings of the level.
_WIDTH_IN_ROUNDINGS = 100
#: A root counts if its number vanishes within this multiple of the region, so also on its faces.
_ROOT_REACH = 1.001


class Region(NamedTuple):
    """The times and states that matter, as a box whose first axis is the time."""

    #: `(1 + d,)`, in float64. The radius is 0 for the time of an autonomous field.
    centre: Tensor
    radius: Tensor
    #: The relative rounding of the numbers that are integrated.
    eps: float


class Reading(NamedTuple):
    """The outputs of a `holdable` program at n points."""

    velocity: Tensor
    levels: Tensor
    values: Tensor
    under_roots: Tensor


@dataclass(frozen=True)
class Surfaces:
    """The m switches that make a field jump, and the r roots that vanish in a region."""

    #: The field as it was traced, and its `holdable` form.
    field: Program
    program: Program
    #: `(m,)`: which switches are roundings, and so have a surface at each whole level.
    whole: Tensor
    #: The switches whose jump changes the rate of their own level, which sliding requires.
    sliders: list[int]
    #: The pairs of places in `sliders` whose jumps do not simply add up.
    coupled: list[tuple[int, int]]
    #: `(m + r,)`: the width of each surface and then of each root's zero, in units of its level.
    widths: Tensor
    #: `(m + r,)`: the typical rate at which each level changes, over its scale.
    rates: Tensor
    region: Region

    def read(self, t: Tensor, x: Tensor, held: Tensor, values: Tensor) -> Reading:
        """The field at `(n, 1)` times and `(n, d)` points, with the `(n, m)` switches held so."""
        return _read(self.program, t, x, held, values)


def _read(program: Program, t: Tensor, x: Tensor, held: Tensor, values: Tensor) -> Reading:
    outputs = evaluated(program, t, x, held.to(x.dtype), values)
    dim, count = x.shape[1], values.shape[1]
    return Reading(*outputs.split([dim, count, count, outputs.shape[1] - dim - 2 * count], 1))


def find(
    traced: Program, field: Program, found: switches.Candidates, region: Region, samples: Tensor
) -> Surfaces | None:
    """The surfaces of a `traced` field, or None if it has none.

    `field` is its canonical form, `found` are the candidates in that, and the `samples` are
    `(n, 1 + d)` times and states from all over the region.
    """
    if not 0 < len(found.switches) + len(found.roots) <= MOST_CANDIDATES:
        return None
    groups, ties = _grouped(field, found, samples)
    probe = _Probe(field, groups, found.roots, list(ties), region, samples)
    jumps, slides = probe.jumps()
    # A rounding that feeds a level is held too, so that the level is smooth within a step.
    feeding = switches.upstream(field, [groups[j][0][0] for j in jumps])
    kept = [
        j
        for j, group in enumerate(groups)
        if j in jumps or (probe.whole[j] and group[0][0] in feeding)
    ]
    roots = probe.vanishing_roots()
    if not kept and not roots:
        return None
    program = switches.holdable(
        field,
        [groups[j] for j in kept],
        {found.roots[j - len(groups)]: float(probe.widths[j]) for j in roots},
        [node for node, j in ties.items() if j in kept],
    )
    sliders = [place for place, j in enumerate(kept) if j in slides]
    widths, rates = probe.widths[kept + roots], probe.rates[kept + roots]
    coupled = _coupled(program, len(kept), sliders, samples)
    return Surfaces(traced, program, probe.whole[kept], sliders, coupled, widths, rates, region)


def _coupled(
    program: Program, count: int, sliders: list[int], samples: Tensor
) -> list[tuple[int, int]]:
    """The pairs of sliders for which the jump of one depends on the value of the other."""
    if not 1 < len(sliders) <= MOST_SLIDERS:
        return []
    t, x, free = samples[:, :1], samples[:, 1:], samples.new_zeros(len(samples), count)
    values = _read(program, t, x, free, free).values

    def flipped(*places: int) -> Tensor:
        chosen, given = [sliders[place] for place in places], values.clone()
        given[:, chosen] = (given[:, chosen] - 1).where(given[:, chosen] > 0, given[:, chosen] + 1)
        return _read(program, t, x, free + 1, given).velocity

    base, singles = flipped(), [flipped(place) for place in range(len(sliders))]
    least = _LEAST_JUMP * _typical(base.abs().T)
    return [
        (i, j)
        for i, j in combinations(range(len(sliders)), 2)
        if ((flipped(i, j) - singles[i] - singles[j] + base).abs() > least).any()
    ]


def _grouped(
    field: Program, found: switches.Candidates, samples: Tensor
) -> tuple[list[Switch], dict[int, int]]:
    """Join the nodes that have one surface, as the two comparisons in a `sign` do.

    Also returns the switch of each test for equality that lies on such a surface.
    """
    nodes = found.switches + found.equalities
    if not found.switches:
        return [], {}
    program = switches.holdable(field, [[(node, True)] for node in nodes], {})
    free = samples.new_zeros(len(samples), len(nodes))
    levels = _read(program, samples[:, :1], samples[:, 1:], free, free).levels
    level_of = dict(zip(nodes, levels.T, strict=True))
    groups: list[list[tuple[int, bool]]] = []
    ties: dict[int, int] = {}
    for node in nodes:
        op = field.code[node][0]
        for j, group in enumerate(groups):
            first = group[0][0]
            ratios = level_of[node] / level_of[first]
            ratio = 1.0 if op == "floor" else float(ratios.nanmedian())
            differs = (ratios - ratio).abs() > _SAME_LEVEL * abs(ratio)
            is_alike = (op == "floor") == (field.code[first][0] == "floor")
            if is_alike and 0 < abs(ratio) < torch.inf and not differs.any():
                if op == "eq":
                    ties[node] = j
                else:
                    group.append((node, ratio > 0))
                break
        else:
            if op != "eq":
                groups.append([(node, True)])
    return list(groups), ties


class _Probe:
    """Moves the samples onto the zeros of each of k levels: those of switches, then of roots.

    Its tensors of points are `(k, n, 1 + d)`, and hold the times and states for each level.
    """

    def __init__(
        self,
        field: Program,
        groups: Sequence[Switch],
        roots: Sequence[int],
        ties: Sequence[int],
        region: Region,
        samples: Tensor,
    ) -> None:
        self._region, self._count = region, len(groups)
        self._program = switches.holdable(field, groups, dict.fromkeys(roots, 0.0), ties)
        whole = [field.code[group[0][0]][0] == "floor" for group in groups] + [False] * len(roots)
        self.whole = torch.tensor(whole, device="cpu")
        points = samples.expand(len(whole), -1, -1)
        levels, gradients, velocities = self._linearized(points)
        self._speeds = _typical(velocities[0].abs().T)
        spans = _typical(gradients.abs() @ region.radius)
        sizes = _typical(gradients.abs() @ region.centre.abs() + levels.abs())
        scales = torch.where(self.whole, spans.clamp(max=1), spans)
        rounding = _WIDTH_IN_ROUNDINGS * region.eps * (spans + sizes)
        self.widths = (_WIDTH * scales).maximum(rounding)
        changes = gradients[..., 0].abs() + (gradients[..., 1:] * velocities).abs().sum(2)
        self.rates = _typical(changes) / scales
        for _ in range(_PROJECTION_STEPS):
            directions = gradients * region.radius**2
            shares = self._heights(levels) / (directions * gradients).sum(2)
            points = points - (shares[..., None] * directions).nan_to_num(0.0, 0.0, 0.0)
            levels, gradients, _ = self._linearized(points)
        self._points, self._levels, self._gradients = points, levels, gradients
        near = self._heights(levels).abs() <= _REACHED * (spans + sizes)[:, None]
        # Near a double zero the gradient vanishes too.
        steep = gradients.abs() @ region.radius > _DIFFERENCE**0.5 * spans[:, None]
        self._reached = near & steep

    def jumps(self) -> tuple[list[int], list[int]]:
        """The switches at which the field jumps, and those of them on which it may slide."""
        count = self._count
        if not count:
            return [], []
        points, gradients = self._points[:count], self._gradients[:count, :, 1:]
        low = torch.where(self.whole[:count, None], self._levels[:count].round() - 1, 0.0)
        held = torch.eye(count, device="cpu").repeat_interleave(points.shape[1], 0)
        rows = points.flatten(0, 1)
        below, above = (
            _read(self._program, rows[:, :1], rows[:, 1:], held, held * side.reshape(-1, 1))
            for side in (low, low + 1)
        )
        gaps = (above.velocity - below.velocity).view(gradients.shape)
        gaps = gaps.nan_to_num(0.0, 0.0, 0.0) * self._reached[:count, :, None]
        real = (gaps.abs() > _LEAST_JUMP * self._speeds).any(2)
        across = (gaps * gradients).sum(2).abs() > _LEAST_JUMP * (gaps * gradients).abs().sum(2)
        jumps, slides = real.any(1), (real & across).any(1)
        return jumps.nonzero()[:, 0].tolist(), slides.nonzero()[:, 0].tolist()

    def vanishing_roots(self) -> list[int]:
        """The levels of the roots that have a simple zero in the region."""
        centre, radius, _ = self._region
        inside = ((self._points - centre).abs() <= _ROOT_REACH * radius).all(2)
        vanishes = (inside & self._reached).any(1).tolist()
        return [j for j in range(self._count, len(vanishes)) if vanishes[j]]

    def _heights(self, levels: Tensor) -> Tensor:
        """`(k, n)`: how far the levels are from their nearest surfaces."""
        return levels - levels.round() * self.whole[:, None]

    def _linearized(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each level at its own points, its gradient there, and the velocity there."""
        count, samples, size = points.shape
        steps = _DIFFERENCE * self._region.radius
        shifts = torch.cat([torch.zeros_like(steps)[None], steps.diag()])
        rows = (points[:, :, None] + shifts).flatten(0, 2)
        free = rows.new_zeros(len(rows), self._count)
        reading = _read(self._program, rows[:, :1], rows[:, 1:], free, free)
        levels = torch.cat([reading.levels, reading.under_roots], 1)
        own = levels.view(count, samples, size + 1, count).diagonal(dim1=0, dim2=3).movedim(2, 0)
        gradients = ((own[..., 1:] - own[..., :1]) / steps).nan_to_num(0.0, 0.0, 0.0)
        return own[..., 0], gradients, reading.velocity.view(count, samples, size + 1, -1)[:, :, 0]


def _typical(values: Tensor) -> Tensor:
    """`(k,)`: the median of the positive, finite entries in each of k rows, or 1 if it has none."""
    usable = values.where((values > 0) & values.isfinite(), torch.nan)
    return usable.nanmedian(1).values.nan_to_num(1.0)
