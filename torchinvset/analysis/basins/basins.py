"""The attractors of a system, and their basins."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base import checks
from ...base.limits import Deadline
from ...base.status import Status
from ...evaluation.preparation import RowFunction
from ...files.archive import Archive
from ...files.points import starting_points
from ...models.box import Box, BoxLike
from ...models.validation import Map
from ...plots.layers import INK, PALE, Dots, Groups, Layer, Marks
from ...results import summary
from ...results.answer import INTERRUPTED, NOT_STARTED, Answer, Stored, array
from ...runs.job import Job
from ...runs.supervision import job_context
from ..ordering import in_reading_order
from .classification import DIVERGES, MOST_SETS, Fates
from .known_limit_sets import UNDECIDED

# Half-widths of the box at which an orbit has diverged. Newton's map throws points very far, and
# they come back. A flow gets too fast to integrate long before that.
_FAR, _FAR_FLOW = 1e12, 1e3
_FEW_POINTS = 64  # an attractor with no more is drawn as a cycle's points
_NEGLIGIBLE = 1e-3  # a share of undecided starts that the boundaries themselves may account for


@dataclass(eq=False, repr=False)
class Basins(Answer, kind="set of basins"):
    #: `(m, d)` points on each, the one with the largest basin first.
    attractors: list[Tensor]
    #: `(n,)`: each start's attractor, −1 if it diverges, and −2 if it stayed undecided.
    labels: Tensor
    #: Each attractor's share of all the starts.
    fractions: Tensor
    #: `(n, d)` starts. In a grid, the last axis varies fastest.
    points: Tensor
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        def line(row: int) -> str:
            points = self.attractors[row]
            place = (
                f"{summary.counted(len(points), 'point')} around {summary.numbers(points.mean(0))}"
            )
            return f"{self.fractions[row]:.2%} of the starts go to {place}"

        return summary.listing(f"{self.status}: {self.message}", len(self.attractors), line)

    def _layers(self) -> list[Layer]:
        labels, shares = array(self.labels), self.fractions.tolist()
        names = [f"{number}: {share:.1%}" for number, share in enumerate(shares)]
        colours = [colour for colour, _ in zip(cycle(PALE), names)]
        for label, name, colour in (
            (UNDECIDED, "undecided", "#555555"),
            (DIVERGES, "diverges", "#ffffff"),
        ):
            names, colours = [*names, name * bool((labels == label).any())], [*colours, colour]
        layers: list[Layer] = [
            Groups(array(self.points), labels % len(names), names, colours, True)
        ]
        large = [array(each) for each in self.attractors if len(each) > _FEW_POINTS]
        small = [array(each) for each in self.attractors if len(each) <= _FEW_POINTS]
        layers += [Dots(np.concatenate(large), colour=INK)] if large else []
        return layers + ([Marks(np.concatenate(small), "stable", "attractor")] if small else [])

    def _columns(self) -> dict[str, np.ndarray]:
        return {"label": array(self.labels)}

    def _stored(self) -> Stored:
        arrays = {name: array(getattr(self, name)) for name in ("points", "labels", "fractions")}
        arrays["attractor_points"] = array(torch.cat([self.points[:0], *self.attractors]))
        arrays["attractor_sizes"] = np.array([*map(len, self.attractors)], np.int64)
        return self._header(), arrays

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Basins:
        points, sizes = torch.from_numpy(archive["attractor_points"]), archive["attractor_sizes"]
        return super()._restored(archive, attractors=list(points.split(sizes.tolist())))


@job_context()
def basins(
    f: Map,
    box: BoxLike | None = None,
    starts: Any = 200,
    *,
    avoid: RowFunction | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Basins:
    """The attractor that each start goes to. Orbits may leave the box, and return.

    A whole number of `starts` is the centres of a grid with that many cells to an axis. Otherwise
    they are `(n, d)` points, such as a slice, or a file of them. An orbit that meets a point for
    which `avoid` is True counts as diverging.
    After `max_seconds`, or on Ctrl-C, it returns what it has with the status `interrupted`.
    """
    job = Job(f, box, Deadline(max_seconds), seed=seed, device=device, avoid=avoid)
    points = (_grid if isinstance(starts, numbers.Real) else _given)(job.box, starts)

    def set_up() -> Fates:
        inner = job.prepare(roaming=True)
        # On a fractal boundary even the integrator's error decides fates, so it must be the map's.
        inner.loosen(_FAR_FLOW if inner.integrates else _FAR, restarts=True)
        return Fates(job, job.units.to_inner(points))

    def answer(fates: Fates, finished: bool) -> Basins:
        attractors, labels, fractions = _ranked(job, fates)
        verdict = _verdict(fates, labels, len(attractors)) if finished else INTERRUPTED
        labels, fractions, starts = (each.to(job.device) for each in (labels, fractions, points))
        return Basins(attractors, labels, fractions, starts, *verdict, job.box, job.settings)

    def no_answer() -> Basins:
        labels = torch.full((len(points),), UNDECIDED, device=job.device)
        starts = points.to(job.device)
        return Basins([], labels, job.no_rows(), starts, *NOT_STARTED, job.box, job.settings)

    return job.run(set_up, answer, no_answer, progress)


def _grid(box: Box, across: Any) -> Tensor:
    across = checks.whole_number("starts", across)
    if (count := across**box.dim) > checks.MAX_POINTS:
        raise ValueError(
            f"a grid of {across} to each of {box.dim} axes is past the limit of "
            f"{checks.MAX_POINTS:,} starts. Give a smaller number, or (n, d) points such as a slice"
        )
    checks.within_limits(count, box.dim, 1, 48.0 * count * (box.dim + 1), torch.device("cpu"))
    shares = torch.arange(0.5, across, dtype=torch.float64, device="cpu") / across
    return box.low + (box.high - box.low) * torch.cartesian_prod(*[shares] * box.dim).view(
        -1, box.dim
    )


def _given(box: Box, starts: Any) -> Tensor:
    if getattr(starts, "ndim", 0) > 2:  # as from meshgrid
        starts = starts.reshape(-1, starts.shape[-1])
    if not len(points := starting_points(starts, box.dim, box.names, "starts")):
        raise ValueError("starts has no points. Give some, or a whole number for a grid")
    return points.to("cpu", torch.float64, copy=True)


def _ranked(job: Job, fates: Fates) -> tuple[list[Tensor], Tensor, Tensor]:
    """An orbit that has ended on a saddle or on a neutral set has no attractor."""
    sets, labels = fates.atlas.sets, fates.labels
    counts = torch.bincount(labels[labels >= 0], minlength=len(sets)).tolist()
    real = [number for number, each in enumerate(sets) if each.attracts]
    real.sort(key=lambda number: (-counts[number], sets[number].points.mean(0).tolist()))
    renamed = labels.new_tensor([UNDECIDED] * (len(sets) + 1) + [DIVERGES])
    renamed[real] = torch.arange(len(real), device="cpu")
    clouds = [sets[number].points[in_reading_order(sets[number].points)] for number in real]
    fractions = job.units.center.new_tensor([counts[number] / len(labels) for number in real])
    return (
        [job.units.to_user(each).to(job.device) for each in clouds],
        renamed[labels],
        fractions,
    )


def _verdict(fates: Fates, labels: Tensor, count: int) -> tuple[Status, str]:
    diverging, undecided = (int((labels == label).sum()) for label in (DIVERGES, UNDECIDED))
    message = summary.counted(count, "attractor")
    message += f"; {diverging / len(labels):.2%} of the starts diverge" * bool(diverging)
    saddles = [number for number, each in enumerate(fates.atlas.sets) if each.is_saddle]
    if exactly := int(torch.isin(fates.labels, fates.labels.new_tensor(saddles)).sum()):
        message += f"; {summary.counted(exactly, 'start')} undecided, on the way to a saddle"
    if undecided := undecided - exactly:
        message += f"; {summary.counted(undecided, 'start')} undecided after {fates.taken:,} steps"
    if count and len(fates.atlas.sets) >= MOST_SETS:
        return Status.INCOMPLETE, f"{message}. There may be more, past the limit: use a smaller box"
    if undecided > _NEGLIGIBLE * len(labels):
        return Status.UNSETTLED, f"{message}: they drift, or lie on sets that do not attract"
    return Status.CONVERGED, message
