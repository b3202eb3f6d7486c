"""The branches, events and attractors of a `Diagram`, and their form in its file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...files.archive import Archive
from ...results.answer import Stored, array
from ...results.summary import counted, numbers

_Part = TypeVar("_Part", "Branch", "Event", "Attractor")


@dataclass(eq=False, repr=False)
class Branch:
    """One curve of equilibria or of cycles in a `Diagram`, as m orbits in their order along it.

    The orbit of each of its events is among them. Its `len` is m.

    Attributes
    ----------
    values : Tensor
        The `(m,)` values of the parameter.
    points : Tensor
        `(m, d)`: each equilibrium, or one point of each cycle.
    periods : Tensor
        The `(m,)` periods. They are 0 for a flow's equilibria, and count steps for a map.
    unstable : Tensor
        The `(m,)` numbers of unstable directions. An orbit with none is stable, or neutral.
    low, high : Tensor
        `(m, d)` each: the least and the greatest value of each coordinate along each orbit. On a
        periodic axis they may pass the box's bounds, if the orbit crosses those.
    paths : Tensor
        `(m, k, d)`: all the points of a map's cycle, or 64 points round a flow's closed orbit. For
        an equilibrium, k is 1.
    ends : tuple of two str
        Why the branch ends at its first and at its last orbit. It has reached an end of the
        `"interval"` or a face of the `"box"`. It has `"closed"` into an isola. It has met a branch
        of half its period at a `"flip"`, or an equilibrium at a `"hopf"` point. Its period has
        grown without bound, which is called `"homoclinic"`. Any other word means that it could not
        be followed, and the diagram's `message` then says why.

    Examples
    --------
    >>> import torchinvset as tis
    >>> def family(c):
    ...     return tis.Flow(lambda x: 1 - x**2 - c**2)
    >>> tis.bifurcations(family, (-2, 2), [(-2, 2)], progress=False).branches[0].ends
    ('closed', 'closed')
    """

    values: Tensor
    points: Tensor
    periods: Tensor
    unstable: Tensor
    low: Tensor
    high: Tensor
    paths: Tensor
    ends: tuple[str, str]
    #: The unknowns of continuation at both ends of every step, laid end to end, and how many there
    #: are at one end of each step. `Diagram.at` starts from them.
    _unknowns: Tensor = field(kw_only=True)
    _sizes: Tensor = field(kw_only=True)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        shortest, longest = float(self.periods.min()), float(self.periods.max())
        orbits = f"period {shortest:.4g}" if longest else "equilibria"
        if longest > shortest:
            orbits = f"periods {shortest:.4g} to {longest:.4g}"
        if self.ends[0] == "closed":
            return f"an isola of {orbits}, from {self.values.min():.6g} to {self.values.max():.6g}"
        first, last = (f"{self.values[row]:.6g} ({self.ends[row]})" for row in (0, -1))
        return f"{orbits}, from {first} to {last}"


@dataclass(eq=False, repr=False)
class Event:
    """A bifurcation in a `Diagram`.

    Attributes
    ----------
    kind : str
        `"fold"`, `"branch"` (transcritical or pitchfork), `"hopf"`, `"flip"` (period doubling),
        `"torus"` (Neimark-Sacker), `"homoclinic"` (a period grows without bound), or `"crisis"` (a
        chaotic attractor appears or vanishes).
    value : float
        The value of the parameter.
    point : Tensor
        `(d,)`: the equilibrium, or one point of the cycle or of the chaotic attractor. For a
        homoclinic orbit it is the equilibrium that the cycle runs into.
    period : float
        The period of the orbit that it happens to: 0 for a flow's equilibrium, 1 for a fixed point,
        inf for a homoclinic orbit, and NaN for a crisis.
    supercritical : bool or None
        For a Hopf, flip or torus point, whether the new orbit exists on the side where the old one
        has lost stability. It is None for other kinds, and where the cubic terms do not decide.
    uncertainty : float
        For a homoclinic orbit, how much the value changed along the last part of the branch. For a
        crisis, an estimate of how much further orbits might escape unseen. It is 0 for a local
        event, unless the orbits around it are too degenerate to solve for it.
    branch, row : int or None
        The event is at the orbit in this `row` of `diagram.branches[branch]`. A crisis has None.

    Examples
    --------
    >>> import torchinvset as tis
    >>> def family(c):
    ...     return tis.Flow(lambda x: c - x**2)
    >>> event = tis.bifurcations(family, (-1, 2), [(-2, 2)], progress=False).events[0]
    >>> event.kind, abs(event.value) < 1e-10
    ('fold', True)
    """

    kind: str
    value: float
    point: Tensor
    period: float
    supercritical: bool | None = None
    uncertainty: float = 0.0
    branch: int | None = None
    row: int | None = None

    def __repr__(self) -> str:
        kind = {True: "supercritical ", False: "subcritical ", None: ""}[self.supercritical]
        value = f"{self.value:.10g}"
        if self.uncertainty:
            value = f"{self.value:.8g} ± {self.uncertainty:.1g}"
        period = f", period {self.period:.6g}" if 0 < self.period < np.inf else ""
        return f"{kind}{self.kind} at {value}{period}, point {numbers(self.point)}"


@dataclass(eq=False, repr=False)
class Attractor:
    """What simulation has settled on at one value of the parameter, in a `Diagram`.

    Attributes
    ----------
    value : float
        The value of the parameter.
    kind : str
        `"point"`, `"oscillation"` (periodic or quasi-periodic), or `"chaos"`. It is `"transient"`
        for orbits that still drifted when the simulation ended, and for chaos that orbits were then
        seen to leave.
    share : float
        The share of the box's volume from which orbits end there, as evenly spread starts show it.
    points : Tensor
        `(k, d)` samples of it.

    Examples
    --------
    >>> import torchinvset as tis
    >>> def family(c):
    ...     return tis.Flow(lambda x: c - x**2)
    >>> last = tis.bifurcations(family, (-1, 1), [(-2, 2)], progress=False).attractors[-1]
    >>> last.kind, round(last.share, 1) in (0.7, 0.8)
    ('point', True)
    """

    value: float
    kind: str
    share: float
    points: Tensor

    def __repr__(self) -> str:
        samples = counted(len(self.points), "sample")
        return f"{self.kind} at {self.value:.6g}, from {self.share:.0%} of the box, {samples}"


def stored(name: str, kind: type[_Part], parts: Sequence[_Part]) -> Stored:
    """The header entry and the arrays that hold a list of parts in a file.

    Each tensor field becomes one flat array, such as `branches_values`. The header has the other
    fields of each part, and the shapes of its tensors.
    """
    records: list[dict[str, Any]] = [{} for _ in parts]
    arrays = {}
    for each in fields(kind):
        values = [getattr(part, each.name) for part in parts]
        if each.type == "Tensor":
            flat = [array(value).ravel() for value in values]
            arrays[f"{name}_{each.name.lstrip('_')}"] = np.concatenate(flat or [np.zeros(0)])
            values = [list(value.shape) for value in values]
        elif each.type == "float":
            # JSON has neither inf nor NaN, and an array is easier for other programs to read.
            arrays[f"{name}_{each.name}"] = np.array(values, float)
            continue
        for record, value in zip(records, values, strict=True):
            record[each.name.lstrip("_")] = value
    return {name: records}, arrays


def restored(name: str, kind: type[_Part], archive: Archive) -> list[_Part]:
    """The list of parts in a file, as the inverse of `stored`."""
    records, columns = archive.header[name], {}
    for each in fields(kind):
        key = each.name.lstrip("_")
        if each.type == "float":
            columns[each.name] = archive[f"{name}_{key}"].tolist()
            continue
        values = [record[key] for record in records]
        if each.type == "Tensor":
            ends = np.cumsum([int(np.prod(shape)) for shape in values], dtype=int)
            pieces = np.split(archive[f"{name}_{key}"], ends)
            values = [
                torch.from_numpy(piece.reshape(shape))
                for piece, shape in zip(pieces, values, strict=False)
            ]
        columns[each.name] = [
            tuple(value) if isinstance(value, list) else value for value in values
        ]
    return [kind(**{key: own[row] for key, own in columns.items()}) for row in range(len(records))]
