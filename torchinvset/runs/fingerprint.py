"""What a checkpoint keeps of a system and of its `avoid` region, to recognize them on resuming.

Code cannot be compared, so functions are known by their values at some points. Every later release
must compute these in the same way, or the checkpoints of this one would no longer resume. That goes
for the constants below that choose the points, too.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..base.cube import confine, in_cube, wrap
from ..base.randomness import Random, irregular
from ..evaluation.inner_map import InnerMap
from ..evaluation.preparation import RowFunction
from ..models.flow import Integrated, integrating_with

#: The system is also compared at up to this many of the points that the run has found. More would
#: notice a more local change, and make each save slower.
_FOUND_POINTS = 256
#: Those points are moved by up to this much, to take them off any discontinuity of the system,
#: where rounding would decide the image.
_JITTER = 1e-6
#: The times at which a forced field is evaluated, as shares of T.
_PHASES = (0.13, 0.41, 0.78)
#: `avoid` is evaluated at random points all over the box, which have this many coordinates in all.
#: The memory that they take is then the same in any dimension.
_REGION_COORDINATES = 2**17
#: The edge of the avoided region is located in up to this many places.
_EDGE_POINTS = 64
#: This many bisections locate the edge to about 1e-4 of the box.
_BISECTIONS = 14

#: Two integration tolerances count as the same within this factor. The tolerance of a noisy field
#: is measured, so it varies a little between machines.
_TOLERANCE_FACTOR = 2
#: Integrated images may differ by this many times `f.jump`, because an integration may take other
#: steps on another machine.
_INTEGRATION_SLACK = 1000
#: The values at the probes may differ by this many times `f.tolerance`, to allow for rounding.
_VALUE_SLACK = 10
#: The constants of an `avoid` function are compared with this relative tolerance.
_OPERAND_RTOL = 1e-5
#: The constants of an `avoid` function are compared with this absolute tolerance.
_OPERAND_ATOL = 1e-12


class Fingerprint:
    """The values that identify the system `f`, and their comparison with those of a checkpoint.

    `avoid` is the user's own function, if `f` was made with one.
    """

    def __init__(self, f: InnerMap, avoid: RowFunction | None = None) -> None:
        self._f, self._avoid = f, avoid
        #: The arrays that do not depend on what the run has found.
        self._fixed = {"images": f(f.samples).double()}
        if f.ode:
            rules = [f.ode.tolerance, float(f.domain.at_all_times)]
            self._fixed["integration"] = self._fixed["images"].new_tensor(rules)
        if avoid:
            self._fixed |= self._region()

    def arrays(self, found: Tensor) -> dict[str, Tensor]:
        """The arrays to store, given the `(n, d)` inner points that the run has found so far.

        Those points reveal a change that acts only near the set, where no fixed sample may lie.
        """
        stride = len(found) // _FOUND_POINTS + 1
        chosen = found.detach()[::stride].cpu().double()
        chosen = confine(chosen + _JITTER * irregular(chosen, *chosen.shape), self._f.periodic)
        probes = torch.cat([self._f.samples.double(), chosen])
        return self._fixed | {"probes": probes, "probe_values": self._values(probes)}

    def differences(self, saved: Mapping[str, np.ndarray]) -> list[str]:
        """The name of the first part of the problem that differs from the saved one, in a list.

        The list is empty if nothing differs. Older files hold only `images`, so every other array
        is compared only if it is there.
        """
        stored = {name: torch.from_numpy(saved[name]) for name in self._fixed if name in saved}
        if "avoided" in stored and not self._is_same_region(stored):
            return ["avoid region"]
        if "integration" in stored:
            old_tolerance, was_at_all_times = stored["integration"]
            tolerance, is_at_all_times = self._fixed["integration"]
            if was_at_all_times != is_at_all_times:
                return ["T"]
            if not 1 / _TOLERANCE_FACTOR < old_tolerance / tolerance < _TOLERANCE_FACTOR:
                return ["tolerance"]
        same = self._has_same_images(torch.from_numpy(saved["images"]))
        if same and "probes" in saved:
            same = self._has_same_values(saved["probes"], saved["probe_values"])
        return [] if same else ["map"]

    def _has_same_images(self, images: Tensor) -> bool:
        """Whether the stored `(m, d)` images of the fixed samples agree with the present ones.

        On another machine an integration may give up a blow-up sooner. So integrated images are
        not compared where both lie outside the cube.
        """
        f = self._f
        both = torch.stack([images, self._fixed["images"]])
        if f.integrates:
            tolerance = _INTEGRATION_SLACK * f.jump
            lost = ~in_cube(both, 1.0)[..., None]
        else:
            tolerance = f.tolerance
            lost = ~both.isfinite()
        apart = wrap(both[0] - both[1], f.periodic).abs()
        same = apart <= tolerance * (1 + images.abs())
        return bool((same | lost.all(0)).all())

    def _has_same_values(self, probes: np.ndarray, values: np.ndarray) -> bool:
        """Whether `_values` at the stored `(m, d)` probes still gives the stored values."""
        old = torch.from_numpy(values)
        new = self._values(torch.from_numpy(probes))
        apart = wrap(old - new, self._f.periodic).abs()
        typical = old.abs().where(old.isfinite(), torch.nan).nanmedian(0).values
        same = apart <= _VALUE_SLACK * self._f.tolerance * (1 + typical + old.abs())
        neither_finite = ~(old.isfinite() | new.isfinite())
        return bool((same | neither_finite).all())

    @torch.no_grad()
    def _values(self, points: Tensor) -> Tensor:
        """The `(m, d)` images of inner points, with one Euler step in place of any integration.

        A flow is thus known by its velocities, which exist even if every orbit leaves the box.
        """
        units = self._f.units
        with integrating_with(_mean_velocity_step):
            images = self._f.adopted(units.to_user(points).to(units.dtype))
        return (images.double() - units.center) / units.radius

    def _avoided(self, points: Tensor) -> Tensor:
        """An `(m,)` mask of the inner points that lie in the avoided region."""
        return self._f.domain.avoid_between(points)  # type: ignore[misc]

    def _spread_points(self) -> Tensor:
        """Random points all over the cube, which are the same in every run."""
        random, dim = Random(0, torch.device("cpu"), torch.float64), self._f.dim
        return random.signed_uniform(_REGION_COORDINATES // dim, dim)

    def _region(self) -> dict[str, Tensor]:
        """The arrays that identify the avoided region.

        They say which of many points are avoided, and hold pairs of points on either side of the
        region's edge. If all of the points lie on one side, `_operands` stands in for the edge.
        """
        points = self._spread_points()
        avoided = self._avoided(points)
        count = min(_EDGE_POINTS, int(avoided.sum()), int((~avoided).sum()))
        if not count:
            return {"avoided": avoided, "avoid_operands": self._operands()}
        inside, outside = points[avoided][:count], points[~avoided][:count]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            is_inside = self._avoided(middle)[:, None]
            inside = middle.where(is_inside, inside)
            outside = outside.where(is_inside, middle)
        # Each point is moved away from the edge, so that rounding cannot take it across.
        edge = torch.cat([2 * inside - outside, 2 * outside - inside]).clamp(-1, 1)
        return {"avoided": avoided, "avoid_edge": edge, "avoided_at_edge": self._avoided(edge)}

    def _is_same_region(self, stored: Mapping[str, Tensor]) -> bool:
        """Whether the arrays that `_region` gave for a checkpoint fit the present region."""
        if not torch.equal(stored["avoided"], self._fixed["avoided"]):
            return False
        if "avoid_edge" in stored:
            return torch.equal(self._avoided(stored["avoid_edge"]), stored["avoided_at_edge"])
        old, new = stored["avoid_operands"], self._fixed["avoid_operands"]
        return old.shape == new.shape and torch.allclose(
            old, new, _OPERAND_RTOL, _OPERAND_ATOL, equal_nan=True
        )

    def _operands(self) -> Tensor:
        """One number for each constant that the `avoid` function computes with.

        A region that is too small for any point to hit can only be recognized by these.
        """
        points = self._f.units.to_user(self._f.samples)
        log = _Operands(len(points))
        # The function may fail on tensors, if it was written for NumPy arrays.
        with suppress(Exception), torch.no_grad(), log:
            self._avoid(points)  # type: ignore[misc]
        return torch.tensor(log.summaries, dtype=torch.float64, device="cpu")


def _mean_velocity_step(flow: Integrated, rows: Tensor) -> Tensor:
    """One Euler step of length T from `(m, d)` points, with the velocity averaged over `_PHASES`.

    The outcome depends on T, the forcing and the section, so it reveals a change in any of them.
    """
    ode = flow._problem(rows)
    times = (rows.new_full((len(rows),), ode.t0 + phase * ode.T) for phase in _PHASES)
    velocity = torch.stack([ode.velocity(t, ode.lifted(rows).clone()) for t in times]).mean(0)
    if ode.section:
        velocity = ode.section.direction * ode.section.dropped(velocity)
    return rows + ode.T * velocity


class _Operands(TorchFunctionMode):
    """A context that notes one number for each constant that torch's functions are given.

    A tensor with an axis of `batch` entries is taken to come from the points, and is passed over.
    """

    def __init__(self, batch: int) -> None:
        super().__init__()
        self._batch = batch
        self.summaries: list[float] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for operand in (*args, *(kwargs or {}).values()):
            is_numeric = isinstance(operand, Tensor | np.ndarray | np.floating | float | int)
            if is_numeric and self._batch not in np.shape(operand):
                values = torch.as_tensor(operand, device="cpu").flatten().double()
                # The weights are positive and unequal, so that every entry and its place count.
                self.summaries.append(float(values @ (2 + irregular(values, len(values)))))
        return func(*args, **(kwargs or {}))
