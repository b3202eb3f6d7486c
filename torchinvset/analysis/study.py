"""What the analyses share: their common arguments, and the way back to the user's units."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..base import checks
from ..base.limits import Deadline
from ..base.randomness import Random
from ..evaluation.constraint import Level
from ..evaluation.inner_map import InnerMap
from ..evaluation.preparation import RowFunction, model
from ..models.box import Box, BoxLike, own_box
from ..models.flow import Flow
from ..models.units import Units
from ..models.validation import chosen_device
from ..neighbors import Neighbors
from ..runs.progress import describe
from ..runs.supervision import Work, supervised
from ..search.discoveries import Steep
from ..search.state import Search

_EFFORT = 2000  # the n of an `invariant_set` whose seeds are as thorough as an analysis needs

_Work = TypeVar("_Work", bound=Work)
_Answer = TypeVar("_Answer")


class Study:
    """The checked arguments. Once `modelled`, it has the map `f` too."""

    f: InnerMap

    def __init__(
        self, system: Any, box: BoxLike | None, seed: int, device: Any, backend: str = "auto",
        avoid: RowFunction | None = None, constraint: RowFunction | None = None,
        max_seconds: float | None = None,
    ) -> None:  # fmt: skip
        self.deadline = Deadline(max_seconds)
        self.device, self.seed = chosen_device(system, device), checks.whole_number("seed", seed, 0)
        self.avoid, self.constraint, self._backend = avoid, constraint, backend
        self._set_box(own_box(system, box))
        checks.within_limits(1, self.box.dim, 1, 0, self.units.device)
        self.random = Random(self.seed, self.units.device, torch.float64)
        self.level: Level | None = None
        #: The arguments that reproduce the run.
        self.settings: dict[str, Any] = {"map": describe(system), "seed": self.seed}
        self.settings["device"] = str(self.device)
        functions = {"avoid": avoid, "constraint": constraint}
        self.settings |= {name: describe(each) for name, each in functions.items() if each}

    def modelled(self, system: Any, **options: Any) -> Study:
        self.f, chosen, self.level = model(
            system, self.box, self.device, avoid=self.avoid, constraint=self.constraint, **options
        )
        self._set_box(self.f.units.box)
        self.settings |= chosen
        return self

    def run(
        self,
        set_up: Callable[[], _Work],
        answer: Callable[[_Work, bool], _Answer],
        no_answer: Callable[[], _Answer],
        progress: bool,
    ) -> _Answer:
        """See `supervised`. A system whose state has changed it meanwhile gets an error."""

        def checked(work: _Work, finished: bool) -> _Answer:
            if finished and hasattr(self, "f"):
                self.f.check_unchanged()
            return answer(work, finished)

        return supervised(set_up, checked, no_answer, self.deadline, progress)

    def no_rows(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """A `(0, *shape)` tensor on the user's device, for an answer that has nothing."""
        return torch.zeros(0, *shape, dtype=dtype, device=self.device)

    def search(self, handed: Steep | None = None) -> Search:
        return Search(self.f, self.neighbors, _EFFORT, self.seed, handed=handed)

    def to_user(self, points: Tensor) -> Tensor:
        """Points of the cube, in the user's units and on the user's device."""
        if self.level and len(points):  # an integration's error has left them a little off it
            rows = self.level.nearer(self.units.to_user(points).reshape(-1, self.box.dim))
            points = self.units.to_inner(rows).view(points.shape)
        return self.units.to_user_in_box(points).to(self.device)

    def _set_box(self, box: Box) -> None:
        self.box, self.units = box, Units(box, torch.device("cpu"), torch.float64)
        self.neighbors = Neighbors(self._backend, box.periodic, self.device)


def autonomous_flow(system: Any, job: str) -> Flow:
    """The flow of the system's field, with no T."""
    flow = system._flow() if hasattr(system, "_flow") and hasattr(system, "forced") else system
    if not isinstance(flow, Flow):
        raise ValueError(
            f"{job} needs a flow, and {describe(system)} is taken for a map. If it is a vector "
            "field, pass Flow(field), or give --flow. For a map, use periodic_points"
        )
    if flow.forced:
        raise ValueError(
            f"{job} needs an autonomous flow, and this one is forced. Its periodic solutions are "
            "the periodic_points of its map"
        )
    (flow := flow._with_step(1.0)).T = None
    return flow


def in_reading_order(points: Tensor) -> Tensor:
    """The rows by their first coordinate, then their second, …, whatever their rounding."""
    order = torch.arange(len(points), device=points.device)
    for column in points.round(decimals=11).T.flip(0):
        order = order[column[order].argsort(stable=True)]
    return order


def on_lower_faces(points: Tensor, periodic: tuple[int, ...], tolerance: float) -> Tensor:
    """Of the two faces of a periodic axis, the lower stands for both."""
    points = points.clone()
    for axis in periodic:
        points[..., axis].masked_fill_(points[..., axis].abs() > 1 - tolerance, -1)
    return points
