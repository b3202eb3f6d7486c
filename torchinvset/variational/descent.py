"""The paper's method in inner coordinates: L-BFGS on the energy, one step at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..base.cube import wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..neighbors import Neighbors
from ..neighbors.blocks import nearby_order
from .energy import infinite, mismatch

_HISTORY = 10  # L-BFGS keeps twice this many copies of the cloud
_EVALUATIONS = 26  # for one line search; torch's default leaves a single step none
# torch's thresholds are absolute, so the loss that it sees starts at this size, which float32 must
# keep small enough for the squares of slopes. It is scaled up again once it has fallen far.
_SCALED_LOSS = {torch.float64: 1e6, torch.float32: 1.0}
_RESCALE_BELOW = 1e-4
_REORDER_EVERY = 20  # steps, since the points drift from the order that keeps searches in cache
WILD = 1e3  # an image this many half-widths away would swamp every other term


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """torch's own imports its compiler, which takes two seconds."""
        self.param_groups.append(self.defaults | param_group)


class Descent:
    """Minimizes n·(energy + potential) over `points` and the potential's own `variables`."""

    def __init__(
        self,
        f: InnerMap,
        points: Tensor,
        neighbors: Neighbors,
        potential: Callable[[Tensor], Tensor] | None = None,
        variables: Iterable[nn.Parameter] = (),
    ) -> None:
        self._f, self._neighbors, self._potential = f, neighbors, potential
        self.points = nn.Parameter(points.detach().clone(memory_format=torch.contiguous_format))
        # The optimizer's flat vector needs one dtype and device, so it works on stand-ins.
        self._variables = list(variables)
        stand_ins = [nn.Parameter(v.detach().to(points, copy=True)) for v in self._variables]
        self._unknowns = [self.points, *stand_ins]
        self._seen: list[Tensor] = []
        self._steps, self._order = 0, nearby_order(self.points)
        self._evaluate()
        self._restart()

    @property
    def steepness(self) -> float:
        """The largest entry of the gradient by the points, which is about one point's mismatch."""
        return float(self._gradients[0].abs().max())

    def step(self) -> bool:
        """One iteration. False if even a fresh start finds no lower loss."""
        before, start = self.loss, [unknown.detach().clone() for unknown in self._unknowns]
        self._steps += 1
        if self._steps % _REORDER_EVERY == 0 or self._steps == _REORDER_EVERY // 4:
            self._order = nearby_order(self.points)
        if abs(self.loss) * self._scale < _RESCALE_BELOW:
            self._restart()
        for _ in range(2):
            try:
                self._optimizer.step(self._closure)
                self._evaluate()
            finally:  # on Ctrl-C too: a trial point is no result
                if not (lower := self.loss < before and self._is_evaluated()):
                    with torch.no_grad():
                        for unknown, value in zip(self._unknowns, start, strict=True):
                            unknown.copy_(value)
            if lower:
                return True
            self._evaluate()
            self._restart()
        return False

    def _restart(self) -> None:
        self._scale = _SCALED_LOSS[self.points.dtype] / max(
            abs(self.loss), torch.finfo(self.points.dtype).tiny ** 0.5
        )
        self._optimizer = _LBFGS(
            self._unknowns,
            max_iter=1,
            max_eval=_EVALUATIONS,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=_HISTORY,
            line_search_fn="strong_wolfe",
        )

    def _closure(self) -> float:
        self._evaluate()
        for unknown, gradient in zip(self._unknowns, self._gradients, strict=True):
            unknown.grad = gradient * self._scale
        return self.loss * self._scale

    def _is_evaluated(self) -> bool:
        return bool(self._seen) and all(map(torch.equal, self._seen, self._unknowns))

    def _evaluate(self) -> None:
        if self._is_evaluated():  # each step asks again for the point that the last one accepted
            return
        with torch.no_grad():
            for variable, stand_in in zip(self._variables, self._unknowns[1:], strict=True):
                variable.copy_(stand_in)
        with torch.enable_grad():
            loss = energy = self._energy()
            if self._potential is not None and energy.isfinite():
                loss = energy + len(self.points) * self._potential(self.points)
            inputs = [self.points, *self._variables]
            gradients = torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True)
        self._seen = []
        self.energy, self.loss = float(energy.detach()), float(loss.detach())
        self._gradients = [g.to(self.points).contiguous().nan_to_num_(0, 0, 0) for g in gradients]
        if not math.isfinite(self.loss):
            self.loss, self._gradients = math.inf, [g * math.nan for g in self._gradients]
        self._seen = [unknown.detach().clone() for unknown in self._unknowns]

    def _energy(self) -> Tensor:
        """A point without an image has left: it pays a fixed price, and the images draw it back."""
        if not self.points.detach().abs().max() < WILD:
            return infinite(self.points)
        points = wrap(self.points.index_select(0, self._order), self._f.periodic)
        images = self._f.differentiable(points)
        if images.detach().sum().isfinite():
            return mismatch(points, images, self._neighbors)
        defined = images.isfinite().all(1)
        if not defined.any():
            return infinite(points)
        # Evaluated again, so that NaN cannot reach the gradient through an unused row.
        total = mismatch(points, self._f.differentiable(points[defined]), self._neighbors)
        return total + 2 * self._f.dim * (~defined).sum()


def tamed(f: InnerMap, points: Tensor, random: Random) -> Tensor | None:
    """The points, with those whose image is undefined or wild moved to where it is not.

    None if there is no such place.
    """
    points, spares = points.clone(), torch.cat([points, random.uniform(4 * len(points), f.dim)])
    tame = f(spares).abs().amax(1) < WILD
    lost = (~tame[: len(points)] | (points.abs().amax(1) >= WILD)).nonzero()[:, 0]
    if len(lost):
        spares = spares[tame & (spares.abs().amax(1) < WILD)].flip(0)  # the fresh ones first
        if not len(spares):
            return None
        points[lost] = spares[torch.arange(len(lost), device=lost.device) % len(spares)]
    return points


def split(points: Tensor, n: int, neighbors: Neighbors, random: Random) -> Tensor:
    """n points: these, and new ones on the way to near neighbours, so along the set."""
    if n == len(points):
        return points
    parents = torch.arange(n - len(points), device=points.device) % len(points)
    near = neighbors.index(points).query(points, min(4, len(points)))[1]
    partners = near[parents, -1 - random.integers(max(1, near.shape[1] - 1), len(parents))]
    offsets = wrap(points[partners] - points[parents], neighbors.periodic)
    return torch.cat([points, points[parents] + random.uniform(len(parents), 1) * offsets / 2])
