"""What a checkpoint keeps of a system and of its `avoid` region, to know them again.

Code cannot be compared, so functions are known by their values at some points. Every later release
must compute these in the same way, or the checkpoints of this one would no longer resume.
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

_FOUND_POINTS = 256  # of the run's own, at which the system is compared too
_JITTER = 1e-6  # that moves those off any jump of the system, where rounding would decide
_PHASES = (0.13, 0.41, 0.78)  # of T, at which a forced field is taken
_REGION_COORDINATES = 2**17  # of the points all over the box at which `avoid` is asked
_EDGE_POINTS, _BISECTIONS = 64, 14  # which find its edge to about 1e-4 of the box


class Fingerprint:
    """`avoid` is the user's own function, if `f` was made with one."""

    def __init__(self, f: InnerMap, avoid: RowFunction | None = None) -> None:
        self._f, self._avoid = f, avoid
        self._fixed = {"images": f(f.samples).double()}
        if f.ode:
            rules = [f.ode.tolerance, float(f.domain.at_all_times)]
            self._fixed["integration"] = self._fixed["images"].new_tensor(rules)
        if avoid:
            self._fixed |= self._region()

    def arrays(self, found: Tensor) -> dict[str, Tensor]:
        """What to store, given the `(n, d)` inner points that the run has found so far.

        Those show a change that acts only near the set, where no fixed sample may lie.
        """
        f, some = self._f, found.detach()[:: len(found) // _FOUND_POINTS + 1].cpu().double()
        some = confine(some + _JITTER * irregular(some, *some.shape), f.periodic)
        probes = torch.cat([f.samples.double(), some])
        return self._fixed | {"probes": probes, "probe_values": self._values(probes)}

    def differences(self, saved: Mapping[str, np.ndarray]) -> list[str]:
        """The parts of the problem that differ from the saved one. Older files have only images."""
        stored = {name: torch.from_numpy(saved[name]) for name in self._fixed if name in saved}
        if "avoided" in stored and not self._is_same_region(stored):
            return ["avoid region"]
        if "integration" in stored:
            (old, was_free), (new, is_free) = stored["integration"], self._fixed["integration"]
            # The tolerance of a noisy field is measured, so it varies a little between machines.
            if was_free != is_free or not 1 / 2 < old / new < 2:
                return ["T" if was_free != is_free else "tolerance"]
        same = self._has_same_images(torch.from_numpy(saved["images"]))
        if same and "probes" in saved:
            same = self._has_same_values(*(saved[name] for name in ("probes", "probe_values")))
        return [] if same else ["map"]

    def _has_same_images(self, images: Tensor) -> bool:
        """An integration may take other steps on another machine, and give up a blow-up sooner."""
        f, both = self._f, torch.stack([images, self._fixed["images"]])
        apart = wrap(both[0] - both[1], f.periodic).abs()
        same = apart <= (1000 * f.jump if f.integrates else f.tolerance) * (1 + images.abs())
        gone = ~in_cube(both, 1.0)[..., None] if f.integrates else ~both.isfinite()
        return bool((same | gone.all(0)).all())

    def _has_same_values(self, probes: np.ndarray, values: np.ndarray) -> bool:
        old, new = torch.from_numpy(values), self._values(torch.from_numpy(probes))
        apart, finite = wrap(old - new, self._f.periodic).abs(), old.isfinite()
        typical = old.abs().where(finite, torch.nan).nanmedian(0).values
        same = apart <= 10 * self._f.tolerance * (1 + typical + old.abs())
        return bool((same | ~(finite | new.isfinite())).all())

    @torch.no_grad()
    def _values(self, points: Tensor) -> Tensor:
        """A map's images. A flow gives its velocities, which exist even if every orbit leaves."""
        units = self._f.units
        with integrating_with(_mean_velocity_step):
            images = self._f.adopted(units.to_user(points).to(units.dtype))
        return (images.double() - units.center) / units.radius

    def _avoided(self, points: Tensor) -> Tensor:
        return self._f.domain.avoid_between(points)  # type: ignore[misc]

    def _spread_points(self) -> Tensor:
        random, dim = Random(0, torch.device("cpu"), torch.float64), self._f.dim
        return random.uniform(_REGION_COORDINATES // dim, dim)

    def _region(self) -> dict[str, Tensor]:
        """Which of many points are avoided, and pairs of points on either side of the edge."""
        avoided = self._avoided(points := self._spread_points())
        if not (count := min(_EDGE_POINTS, int(avoided.sum()), int((~avoided).sum()))):
            return {"avoided": avoided, "avoid_operands": self._operands()}
        inside, outside = points[avoided][:count], points[~avoided][:count]
        for _ in range(_BISECTIONS):
            hit = self._avoided(middle := (inside + outside) / 2)[:, None]
            inside, outside = middle.where(hit, inside), outside.where(hit, middle)
        # Each takes a step away from the edge, so that rounding cannot take it across.
        edge = torch.cat([2 * inside - outside, 2 * outside - inside]).clamp(-1, 1)
        return {"avoided": avoided, "avoid_edge": edge, "avoided_at_edge": self._avoided(edge)}

    def _is_same_region(self, stored: Mapping[str, Tensor]) -> bool:
        if not torch.equal(stored["avoided"], self._fixed["avoided"]):
            return False
        if "avoid_edge" in stored:
            return torch.equal(self._avoided(stored["avoid_edge"]), stored["avoided_at_edge"])
        old, new = stored["avoid_operands"], self._fixed["avoid_operands"]
        return old.shape == new.shape and torch.allclose(old, new, 1e-5, 1e-12, equal_nan=True)

    def _operands(self) -> Tensor:
        """A region too small for any point to hit is known by the numbers that it computes with."""
        units = self._f.units
        points = units.to_user(self._f.samples)
        with (
            suppress(Exception),
            torch.no_grad(),
            (log := _Operands(len(points))),
        ):  # it may want NumPy arrays
            self._avoid(points)  # type: ignore[misc]
        return torch.tensor(log.summaries, dtype=torch.float64, device="cpu")


def _mean_velocity_step(flow: Integrated, rows: Tensor) -> Tensor:
    """An integrator that takes one Euler step. It depends on T, the forcing and the section."""
    ode = flow._problem(rows)
    times = (rows.new_full((len(rows),), ode.t0 + phase * ode.T) for phase in _PHASES)
    velocity = torch.stack([ode.velocity(t, ode.lifted(rows).clone()) for t in times]).mean(0)
    if ode.section:
        velocity = ode.section.direction * ode.section.dropped(velocity)
    return rows + ode.T * velocity


class _Operands(TorchFunctionMode):
    """Notes one number for each constant that torch's functions are given.

    A tensor with an axis of `batch` entries is taken to come from the points, and is passed over.
    """

    def __init__(self, batch: int) -> None:
        super().__init__()
        self._batch, self.summaries = batch, list[float]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for operand in (*args, *(kwargs or {}).values()):
            is_numeric = isinstance(operand, Tensor | np.ndarray | np.floating | float | int)
            if is_numeric and self._batch not in np.shape(operand):
                values = torch.as_tensor(operand, device="cpu").flatten().double()
                self.summaries.append(float(values @ (2 + irregular(values, len(values)))))
        return func(*args, **(kwargs or {}))
