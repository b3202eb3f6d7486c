"""The set-up that every entry point shares: check the arguments, prepare the system, and run.

An entry point makes a `Job`, checks the arguments that are its own, and hands `Job.run` three
functions: one that sets its work up, and two that build its result.
"""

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
from ..models.point_map import begin_run
from ..models.units import Units
from ..models.validation import chosen_device
from ..neighbors import Neighbors
from .progress import describe
from .supervision import Work, supervised

_Work = TypeVar("_Work", bound=Work)
_Answer = TypeVar("_Answer")


class Job:
    """One call of an entry point, with the arguments that mean the same in all of them.

    Making a job is quick, and does not call the system. `prepare` does that.
    """

    #: The system in inner coordinates. It exists once `prepare` has been called.
    f: InnerMap

    def __init__(
        self,
        system: Any,
        box: BoxLike | None,
        deadline: Deadline,
        *,
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        backend: str = "auto",
        avoid: RowFunction | None = None,
        constraint: RowFunction | None = None,
    ) -> None:
        begin_run()
        self.system, self.deadline = system, deadline
        self.device, self.dtype = chosen_device(system, device), checks.float_dtype(dtype)
        self.seed = checks.whole_number("seed", seed, 0)
        self.avoid, self.constraint, self._backend = avoid, constraint, backend
        self._set_box(own_box(system, box))
        checks.within_limits(1, self.box.dim, 1, 0, self.units.device)
        self.random = Random(self.seed, self.units.device, torch.float64)
        #: The level 0 of the constraint, once the system is prepared.
        self.level: Level | None = None
        #: A record of the options, for the result's `settings`.
        self.settings: dict[str, Any] = {"map": describe(system), "seed": self.seed}
        self.settings["device"] = str(self.device)
        functions = {"avoid": avoid, "constraint": constraint}
        self.settings |= {name: describe(each) for name, each in functions.items() if each}

    def prepare(self, system: Any = None, **options: Any) -> InnerMap:
        """Check and compile the job's system, or another form of it, and keep that as `f`.

        The `options` are those of `evaluation.preparation.model`. They may make axes of the box
        periodic. This can take seconds, so call it in the `set_up` of `run`.
        """
        self.f, chosen, self.level = model(
            self.system if system is None else system,
            self.box,
            self.device,
            self.dtype,
            avoid=self.avoid,
            constraint=self.constraint,
            **options,
        )
        self._set_box(self.f.units.box)
        self.settings |= chosen
        return self.f

    def run(
        self,
        set_up: Callable[[], _Work],
        answer: Callable[[_Work, bool], _Answer],
        no_answer: Callable[[], _Answer],
        progress: bool = False,
        *,
        system_may_change: bool = False,
    ) -> _Answer:
        """Do the work within the deadline, and return `answer(work, finished)`.

        `no_answer()` is returned if the job is stopped during `set_up`. A system with a state that
        has changed its images during the work gets a ModelError, unless `system_may_change`.
        """

        def checked(work: _Work, finished: bool) -> _Answer:
            if finished and not system_may_change and hasattr(self, "f"):
                self.f.check_unchanged()
            return answer(work, finished)

        return supervised(set_up, checked, no_answer, self.deadline, progress)

    def no_rows(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """A `(0, *shape)` tensor on the user's device, for an answer that has nothing."""
        return torch.zeros(0, *shape, dtype=dtype or self.dtype, device=self.device)

    def to_user(self, points: Tensor) -> Tensor:
        """Convert `(..., d)` points of the cube to the user's units, device and dtype."""
        # The error of an integration leaves points slightly off the constraint's level.
        if self.level and len(points):
            rows = self.level.nearer(self.units.to_user(points).reshape(-1, self.box.dim))
            points = self.units.to_inner(rows).view(points.shape)
        return self.units.to_user_in_box(points).to(self.device, self.dtype)

    def _set_box(self, box: Box) -> None:
        self.box, self.units = box, Units(box, torch.device("cpu"), self.dtype)
        self.neighbors = Neighbors(self._backend, box.periodic, self.device)
