"""L-BFGS on the paper's energy, in inner coordinates, one step at a time.

The optimizer is PyTorch's, with a strong Wolfe line search. This file scales the loss for it,
restarts it when it fails, and makes sure that only a step that lowers the loss is ever kept.
"""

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

#: A point or an image with a coordinate this large is *wild*: it would swamp every other term.
WILD = 1e3
#: The steps that L-BFGS remembers. It keeps twice this many copies of the cloud.
_HISTORY = 10
#: The most evaluations in one step. PyTorch's default would leave none for a single step's search.
_EVALUATIONS = 26
#: A step is tried first with the optimizer's history, and then once more without it.
_ATTEMPTS = 2
#: PyTorch's thresholds are absolute, so the loss that it sees is scaled to start at this size.
#: In float32 that must be small enough for the squares of slopes to stay finite.
_SCALED_LOSS = {torch.float64: 1e6, torch.float32: 1.0}
#: When the scaled loss has fallen below this, it is scaled up again.
_RESCALE_BELOW = 1e-4
#: The points drift out of the order that keeps the searches for neighbours in the cache, so they
#: are sorted again early, after this many steps.
_FIRST_REORDER = 5
#: The points are also sorted again at regular intervals of this many steps.
_REORDER_EVERY = 20
#: A point without an image costs this for each axis, which is half the square of the cube's side.
_UNDEFINED_COST = 2
#: `tamed` tries this many random places for each point of the cloud.
_SPARES_PER_POINT = 4


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add the group directly. PyTorch's method imports its compiler, which takes 2 seconds."""
        self.param_groups.append(self.defaults | param_group)


class Descent:
    """Minimizes the `loss`, which is n times the sum of the energy and the `potential`.

    The unknowns are `points`, a copy of the `(n, d)` points that are given, and the potential's
    own `variables`, which are changed in place. `energy` is the loss without the potential.
    """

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
        stand_ins = [nn.Parameter(each.detach().to(points, copy=True)) for each in self._variables]
        self._unknowns = [self.points, *stand_ins]
        #: The values of the unknowns that `loss` and the gradients belong to.
        self._evaluated_at: list[Tensor] = []
        self._steps, self._order = 0, nearby_order(self.points)
        self._evaluate()
        self._restart()

    @property
    def steepness(self) -> float:
        """The largest entry of the gradient by the points, which is about one point's mismatch."""
        return float(self._gradients[0].abs().max())

    def step(self) -> bool:
        """Take one step. Return False, and move nothing, if even a restart finds no lower loss."""
        before, start = self.loss, [unknown.detach().clone() for unknown in self._unknowns]
        self._steps += 1
        if self._steps % _REORDER_EVERY == 0 or self._steps == _FIRST_REORDER:
            self._order = nearby_order(self.points)
        if abs(self.loss) * self._scale < _RESCALE_BELOW:
            self._restart()
        for _ in range(_ATTEMPTS):
            try:
                self._optimizer.step(self._closure)
                self._evaluate()
            finally:  # This runs on Ctrl-C too, since a trial of the line search is no result.
                improved = self.loss < before and self._is_evaluated()
                if not improved:
                    self._move_to(start)
            if improved:
                return True
            self._evaluate()
            self._restart()
        return False

    @torch.no_grad()
    def _move_to(self, values: list[Tensor]) -> None:
        for unknown, value in zip(self._unknowns, values, strict=True):
            unknown.copy_(value)

    def _restart(self) -> None:
        """Scale the loss afresh, and start an optimizer that has no history."""
        dtype = self.points.dtype
        self._scale = _SCALED_LOSS[dtype] / max(abs(self.loss), torch.finfo(dtype).tiny ** 0.5)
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
        """Give the optimizer the scaled loss and its gradient."""
        self._evaluate()
        for unknown, gradient in zip(self._unknowns, self._gradients, strict=True):
            unknown.grad = gradient * self._scale
        return self.loss * self._scale

    def _is_evaluated(self) -> bool:
        """Whether `loss` and the gradients belong to the present values of the unknowns."""
        values = self._evaluated_at
        return bool(values) and all(map(torch.equal, values, self._unknowns))

    def _evaluate(self) -> None:
        """Bring `energy`, `loss` and the gradients up to date."""
        if self._is_evaluated():  # Each step asks again for the point that the last one accepted.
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
        self._evaluated_at = []  # An interruption must not leave a half update that looks valid.
        self.energy, self.loss = float(energy.detach()), float(loss.detach())
        self._gradients = [g.to(self.points).contiguous().nan_to_num_(0, 0, 0) for g in gradients]
        if not math.isfinite(self.loss):  # The line search backs out of this. See `infinite`.
            self.loss, self._gradients = math.inf, [g * math.nan for g in self._gradients]
        self._evaluated_at = [unknown.detach().clone() for unknown in self._unknowns]

    def _energy(self) -> Tensor:
        """n times the energy, as a scalar with a gradient.

        A point without an image has left the map's domain. It adds a fixed cost, and its distance
        from the other points' images draws it back.
        """
        if not self.points.detach().abs().max() < WILD:
            return infinite(self.points)
        points = wrap(self.points.index_select(0, self._order), self._f.periodic)
        images = self._f.differentiable(points)
        if images.detach().sum().isfinite():
            return mismatch(points, images, self._neighbors)
        defined = images.isfinite().all(1)
        if not defined.any():
            return infinite(points)
        # The map is evaluated again, so that NaN cannot reach the gradient through an unused row.
        total = mismatch(points, self._f.differentiable(points[defined]), self._neighbors)
        return total + _UNDEFINED_COST * self._f.dim * (~defined).sum()


def tamed(f: InnerMap, points: Tensor, random: Random) -> Tensor | None:
    """A copy of the `(n, d)` points from which a descent can start, or None if none is found.

    A point that is wild, or whose image is wild or undefined, is replaced by a point that is not.
    """
    points = points.clone()
    places = torch.cat([points, random.signed_uniform(_SPARES_PER_POINT * len(points), f.dim)])
    tame_image = f(places).abs().amax(1) < WILD
    lost = (~tame_image[: len(points)] | (points.abs().amax(1) >= WILD)).nonzero()[:, 0]
    if len(lost):
        # The flip puts the random places before those that the cloud already has.
        spares = places[tame_image & (places.abs().amax(1) < WILD)].flip(0)
        if not len(spares):
            return None
        points[lost] = spares[torch.arange(len(lost), device=lost.device) % len(spares)]
    return points
