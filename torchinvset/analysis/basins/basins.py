"""The entry point `basins`, which finds attractors and labels starts by them, and its result."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from functools import partial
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
from ..ordering import lexicographic_order
from .classification import DIVERGES, MOST_SETS, Classification
from .known_limit_sets import UNDECIDED

#: An orbit has diverged when it is this many half-widths of the box away. The distance is large
#: because a map such as Newton's throws points very far, and they come back.
_DIVERGED = 1e12
#: A flow gets too fast to integrate long before that, so it has a nearer bound.
_DIVERGED_WITH_INTEGRATION = 1e3
#: An attractor with no more points than this is drawn with markers, as the points of a cycle are.
_MOST_MARKED_POINTS = 64
#: Starts whose outcome is undecided are drawn in this colour.
_UNDECIDED_COLOUR = "#555555"
#: Starts that diverge are drawn in this colour.
_DIVERGING_COLOUR = "#ffffff"
#: The boundaries between basins may themselves account for this share of undecided starts.
_NEGLIGIBLE_SHARE = 1e-3
#: The bytes that a run needs for each coordinate and each label of a start: six float64 copies.
_BYTES_PER_NUMBER = 48.0


@dataclass(eq=False, repr=False)
class Basins(Answer, kind="set of basins"):
    """The attractors of a system and the outcome of each start, as `basins` returns them.

    Like every result it can be plotted and saved.

    Attributes
    ----------
    attractors : list of Tensor
        `(m, d)` points on each attractor, which may lie outside the box. The attractor with the
        largest basin is first.
    labels : Tensor
        `(n,)`: the index of each start's attractor. It is −1 if the orbit diverges, and −2 if it
        stayed undecided: it still drifts, lies on a neutral set, or goes exactly to a saddle.
    fractions : Tensor
        For each attractor, the share of all the starts that go to it.
    points : Tensor
        The `(n, d)` starts. In a grid, the last axis varies fastest.
    status : Status
        `converged`, `unsettled` if more than 0.1% of the starts drift or lie on neutral sets,
        `incomplete` if the limit of 256 sets was reached, or `interrupted`.
    message : str
        The status in words, with a remedy where there is one.
    box : Box
        The box of the run.
    settings : dict
        A record of the run's options. It names the system, but does not store it.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.basins(lambda x: (2 * x).tanh(), [(-1, 3)], starts=4, progress=False)
    >>> found.labels.tolist(), found.fractions.tolist()
    ([1, 0, 0, 0], [0.75, 0.25])
    """

    attractors: list[Tensor]
    labels: Tensor
    fractions: Tensor
    points: Tensor
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        def line(row: int) -> str:
            points = self.attractors[row]
            count, middle = summary.counted(len(points), "point"), summary.numbers(points.mean(0))
            return f"{self.fractions[row]:.2%} of the starts go to {count} around {middle}"

        return summary.listing(f"{self.status}: {self.message}", len(self.attractors), line)

    def _layers(self) -> list[Layer]:
        layers: list[Layer] = [self._coloured_starts()]
        large = [array(each) for each in self.attractors if len(each) > _MOST_MARKED_POINTS]
        small = [array(each) for each in self.attractors if len(each) <= _MOST_MARKED_POINTS]
        if large:
            layers.append(Dots(np.concatenate(large), colour=INK))
        if small:
            layers.append(Marks(np.concatenate(small), "stable", "attractor"))
        return layers

    def _coloured_starts(self) -> Groups:
        """Return the layer that fills the area around each start with the colour of its outcome."""
        labels = array(self.labels)
        names = [f"{number}: {share:.1%}" for number, share in enumerate(self.fractions.tolist())]
        colours = [colour for colour, _ in zip(cycle(PALE), names)]
        names.append("undecided" if (labels == UNDECIDED).any() else "")
        names.append("diverges" if (labels == DIVERGES).any() else "")
        colours += [_UNDECIDED_COLOUR, _DIVERGING_COLOUR]
        # The remainder sends the labels −2 and −1 to these last two groups.
        return Groups(array(self.points), labels % len(names), names, colours, fills=True)

    def _columns(self) -> dict[str, np.ndarray]:
        return {"label": array(self.labels)}

    def _stored(self) -> Stored:
        arrays = {name: array(getattr(self, name)) for name in ("points", "labels", "fractions")}
        arrays["attractor_points"] = array(torch.cat([self.points[:0], *self.attractors]))
        arrays["attractor_sizes"] = np.array([len(each) for each in self.attractors], np.int64)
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
    """Find the attractors of a system, and the one that each start goes to.

    A few orbits run far ahead, and the set that one settles on is an attractor if perturbed orbits
    come back to it. Every other start is followed only until it is near a known attractor. Orbits
    may leave the box and return. One diverges when it passes 10^12 half-widths of the box, or 10^3
    for a flow. A very long transient passes for an attractor.

    Parameters
    ----------
    f : callable
        The system: a map from `(n, d)` points to their `(n, d)` images, or anything else that
        `invariant_set` takes, such as a `Flow`.
    box : Box or sequence of (low, high) pairs, optional
        The box, with one pair for each of the d axes. By default it is the system's own `box`.
    starts : int, array_like or path, default 200
        A whole number stands for the centres of a grid with that many cells along each axis.
        Otherwise these are `(n, d)` points, such as a slice through the box, or a file of them.
    avoid : callable, optional
        A function from `(n, d)` points to `(n,)` booleans. An orbit that meets a point for which
        it is True counts as diverging.
    seed : int, default 0
        The seed of all random choices.
    device : torch.device or str, optional
        The device that large batches may run on, and that holds the result. By default it is the
        GPU that the system's tensors are on, or else the CPU.
    progress : bool, default True
        Whether to show the progress on standard error.
    max_seconds : float, optional
        A time limit. When it is reached, or on Ctrl-C, the function returns what it has with the
        status `interrupted`.

    Returns
    -------
    Basins
        The `attractors`, the `labels` of the starts, and the `fractions` that go to each.

    Raises
    ------
    ValueError
        If there are no starts, or if a grid would have more than 10^8.

    Examples
    --------
    >>> import torchinvset as tis
    >>> found = tis.basins(lambda x: (2 * x).tanh(), [(-1, 1)], starts=100, progress=False)
    >>> print(found.status, [round(points.item(), 4) for points in found.attractors])
    converged [-0.9575, 0.9575]
    """
    job = Job(f, box, Deadline(max_seconds), seed=seed, device=device, avoid=avoid)
    if isinstance(starts, numbers.Real):
        points = _grid_starts(job.box, starts)
    else:
        points = _given_starts(job.box, starts)

    def set_up() -> Classification:
        inner = job.prepare(roaming=True)
        reach = _DIVERGED_WITH_INTEGRATION if inner.integrates else _DIVERGED
        # On a fractal boundary even the integrator's error decides the outcome. The integration
        # restarts at each step, so that a long orbit has the same errors as the map itself.
        inner.prepare_long_runs(reach, restarts=True)
        return Classification(job, job.units.to_inner(points))

    return job.run(
        set_up, partial(_answer, job, points), partial(_no_answer, job, points), progress
    )


def _grid_starts(box: Box, across: Any) -> Tensor:
    """Return the `(across**d, d)` centres of a grid's cells, with the last axis varying fastest."""
    across = checks.whole_number("starts", across)
    count = across**box.dim
    if count > checks.MAX_POINTS:
        raise ValueError(
            f"a grid of {across} to each of {box.dim} axes is past the limit of "
            f"{checks.MAX_POINTS:,} starts. Give a smaller number, or (n, d) points such as a slice"
        )
    needed = _BYTES_PER_NUMBER * count * (box.dim + 1)
    checks.within_limits(count, box.dim, 1, needed, torch.device("cpu"))
    shares = torch.arange(0.5, across, dtype=torch.float64, device="cpu") / across
    unit_grid = torch.cartesian_prod(*[shares] * box.dim).view(-1, box.dim)
    return box.low + (box.high - box.low) * unit_grid


def _given_starts(box: Box, starts: Any) -> Tensor:
    """Return an `(n, d)` copy of the starts that the user gave as an array or a file."""
    if getattr(starts, "ndim", 0) > 2:  # The points may come from a meshgrid.
        starts = starts.reshape(-1, starts.shape[-1])
    points = starting_points(starts, box.dim, box.names, "starts")
    if not len(points):
        raise ValueError("starts has no points. Give some, or a whole number for a grid")
    return points.to("cpu", torch.float64, copy=True)


def _no_answer(job: Job, starts: Tensor) -> Basins:
    """Return the result of a job that was stopped before it began: every start is undecided."""
    labels = torch.full((len(starts),), UNDECIDED, device=job.device)
    starts = starts.to(job.device)
    return Basins([], labels, job.no_rows(), starts, *NOT_STARTED, job.box, job.settings)


def _answer(job: Job, starts: Tensor, classification: Classification, finished: bool) -> Basins:
    """Build the result from the starts, in the user's units, and their classification."""
    attractors, labels, fractions = _ranked(job, classification)
    status, message = _verdict(classification, labels, len(attractors)) if finished else INTERRUPTED
    return Basins(
        attractors=attractors,
        labels=labels.to(job.device),
        fractions=fractions.to(job.device),
        points=starts.to(job.device),
        status=status,
        message=message,
        box=job.box,
        settings=job.settings,
    )


def _ranked(job: Job, classification: Classification) -> tuple[list[Tensor], Tensor, Tensor]:
    """Return the attractors by falling size of basin, the labels in that order, and the fractions.

    An orbit that has ended on a saddle or on a neutral set has no attractor, and is undecided.
    """
    sets, labels = classification.known.sets, classification.labels
    counts = torch.bincount(labels[labels >= 0], minlength=len(sets)).tolist()
    ranking = [number for number, each in enumerate(sets) if each.attracts]
    ranking.sort(key=lambda number: (-counts[number], sets[number].points.mean(0).tolist()))

    # This table is indexed by the old labels. The two negative ones find themselves at its end.
    new_labels = labels.new_tensor([UNDECIDED] * len(sets) + [UNDECIDED, DIVERGES])
    new_labels[ranking] = torch.arange(len(ranking), device="cpu")

    attractors = []
    for number in ranking:
        points = sets[number].points
        attractors.append(job.units.to_user(points[lexicographic_order(points)]).to(job.device))
    fractions = job.units.center.new_tensor([counts[number] / len(labels) for number in ranking])
    return attractors, new_labels[labels], fractions


def _verdict(
    classification: Classification, labels: Tensor, attractor_count: int
) -> tuple[Status, str]:
    """Return the status and the message of a run that was not interrupted.

    `labels` are those of the result. The classification's own labels still tell the saddles apart.
    """
    sets, set_labels = classification.known.sets, classification.labels
    saddles = [number for number, each in enumerate(sets) if each.is_saddle]
    to_saddles = int(torch.isin(set_labels, set_labels.new_tensor(saddles)).sum())
    diverging = int((labels == DIVERGES).sum())
    unsettled = int((labels == UNDECIDED).sum()) - to_saddles

    message = summary.counted(attractor_count, "attractor")
    if diverging:
        message += f"; {diverging / len(labels):.2%} of the starts diverge"
    if to_saddles:
        message += f"; {summary.counted(to_saddles, 'start')} undecided, on the way to a saddle"
    if unsettled:
        steps = classification.steps_taken
        message += f"; {summary.counted(unsettled, 'start')} undecided after {steps:,} steps"

    if attractor_count and len(sets) >= MOST_SETS:
        return Status.INCOMPLETE, f"{message}. There may be more, past the limit: use a smaller box"
    if unsettled > _NEGLIGIBLE_SHARE * len(labels):
        return Status.UNSETTLED, f"{message}: they drift, or lie on sets that do not attract"
    return Status.CONVERGED, message
