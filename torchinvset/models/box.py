"""The box in which the invariant set is sought, and the checks on its bounds and names."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..base.checks import whole_number

#: The farthest from 0 that a box may reach, for a job that gives distances and energies in the
#: user's units. In float64 their squares must not overflow, and in float32 the coordinates.
_MAX_COORDINATE = {torch.float64: 1e152, torch.float32: 1e38}


@dataclass(frozen=True, init=False)
class Box:
    """A closed box with one `(low, high)` pair for each axis, some of which may be periodic.

    A plain list of pairs will do wherever a box is asked for. A `Box` is needed only for periodic
    axes or for names. Boxes are immutable, and are equal if their bounds and periodic axes are.

    Parameters
    ----------
    bounds : sequence of (float, float), or Box
        The finite bounds of each axis, with low below high. Another `Box` also passes on its
        periodic axes and its names, unless others are given.
    periodic : int or iterable of int, default ()
        The axes that wrap round, such as angles. The period of each is its side, high − low. A
        negative index counts from the end.
    names : iterable of str, optional
        A different one-line name for each axis, which labels it in plots and files.

    Attributes
    ----------
    bounds : tuple of (float, float)
        The bounds of each axis.
    periodic : tuple of int
        The periodic axes, counted from 0 and in increasing order.
    names : tuple of str, or None
        The names of the axes, if any were given.

    Raises
    ------
    ValueError
        If the bounds are not finite, increasing pairs, if a periodic axis does not exist, or if the
        names do not fit the axes.

    Examples
    --------
    >>> import torchinvset as tis
    >>> cylinder = tis.Box([(0, 1), (-2, 2)], periodic=[0], names=["angle", "speed"])
    >>> cylinder.dim, cylinder.periodic
    (2, (0,))
    >>> cylinder.contains([[7.5, 0.0], [0.5, 3.0]]).tolist()
    [True, False]
    """

    bounds: tuple[tuple[float, float], ...]
    periodic: tuple[int, ...]
    names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)

    def __init__(
        self,
        bounds: BoxLike,
        periodic: Iterable[int] | int = (),
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        axes = list(periodic) if isinstance(periodic, Iterable) else [periodic]
        if isinstance(bounds, Box):
            axes = axes or list(bounds.periodic)
            names = bounds.names if names is None else names
            bounds = bounds.bounds
        pairs = _checked_pairs(bounds)
        axes = [whole_number("a periodic axis", axis, -len(pairs)) for axis in axes]
        if any(axis >= len(pairs) for axis in axes):
            raise ValueError(f"periodic is {axes}, but the box's axes are 0 to {len(pairs) - 1}")
        # The class is frozen, so plain assignment would raise an error.
        object.__setattr__(self, "bounds", pairs)
        object.__setattr__(self, "periodic", tuple(sorted({axis % len(pairs) for axis in axes})))
        object.__setattr__(
            self, "names", None if names is None else _checked_names(names, len(pairs))
        )

    @property
    def dim(self) -> int:
        """The number of axes, d."""
        return len(self.bounds)

    @property
    def low(self) -> Tensor:
        """The lower bounds, as a `(d,)` float64 tensor on the CPU."""
        return torch.tensor([low for low, _ in self.bounds], dtype=torch.float64, device="cpu")

    @property
    def high(self) -> Tensor:
        """The upper bounds, as a `(d,)` float64 tensor on the CPU."""
        return torch.tensor([high for _, high in self.bounds], dtype=torch.float64, device="cpu")

    def contains(self, points: Tensor) -> Tensor:
        """Test which points lie in the box, its faces included.

        Parameters
        ----------
        points : Tensor or array_like, shape (..., d)
            The points to test. On a periodic axis, any finite coordinate is inside.

        Returns
        -------
        Tensor of bool, shape (...)
            True for each point in the box. A point with a NaN is outside.
        """
        points = torch.as_tensor(points, device=getattr(points, "device", "cpu"))
        like = points if points.is_floating_point() else points.double()
        inside = (points >= self.low.to(like)) & (points <= self.high.to(like))
        for axis in self.periodic:
            inside[..., axis] = points[..., axis].isfinite()
        return inside.all(-1)

    def without(self, axis: int) -> Box:
        """Make the box of all the axes but one, as for a Poincaré section.

        Parameters
        ----------
        axis : int
            The axis to leave out, from 0 to d − 1. A negative one counts from the end.

        Returns
        -------
        Box
            The other axes in their order, which keep their names and stay periodic if they were.
        """
        if not -self.dim <= axis < self.dim:
            raise ValueError(f"axis is {axis}, but the box's axes are 0 to {self.dim - 1}")
        kept = [other for other in range(self.dim) if other != axis % self.dim]
        periodic = [place for place, other in enumerate(kept) if other in self.periodic]
        names = self.names and [self.names[other] for other in kept]
        return Box([self.bounds[other] for other in kept], periodic, names=names)


#: What users may pass as a box.
BoxLike = Box | Sequence[Sequence[float]]


def own_box(f: Any, box: BoxLike | None) -> Box:
    """The given box, or else the `box` attribute of the system f or of its field."""
    for found in box, getattr(f, "box", None), getattr(getattr(f, "field", None), "box", None):
        if found is not None:
            return Box(found)
    raise TypeError("this system has no box of its own: give one, like [(-2, 2), (0, 1)]")


def check_measurable(box: Box, dtype: torch.dtype = torch.float64) -> None:
    """Refuse a box that is too large for the distances in it to be computed."""
    reach = max(abs(bound) for pair in box.bounds for bound in pair)
    if reach > _MAX_COORDINATE[dtype]:
        raise ValueError(
            f"the box reaches {reach:g}, past the limit of {_MAX_COORDINATE[dtype]:g} for {dtype}: "
            "distances in it would overflow. Use a box that just holds the set, or rescale the "
            "variables"
        )


def _checked_names(names: Any, dim: int) -> tuple[str, ...]:
    """The names as a tuple. A single string counts as one name, and not as its letters."""
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    readable = all(isinstance(name, str) and name.strip() and name.isprintable() for name in given)
    if not readable or not len(given) == len(set(given)) == dim:
        raise ValueError(
            f"names must be {dim} different one-line texts, one for each axis, not {names!r}"
        )
    return given


def _checked_pairs(bounds: Any) -> tuple[tuple[float, float], ...]:
    """The bounds as pairs of floats. Raises ValueError unless they describe a finite box."""
    try:
        pairs = tuple((float(low), float(high)) for low, high in bounds)
    except (TypeError, ValueError):
        pairs = ()
    if not pairs:
        raise ValueError(
            f"a box is one (low, high) pair for each axis, like [(-2, 2), (0, 1)], not {bounds!r}"
        )
    for axis, (low, high) in enumerate(pairs):
        if not math.isfinite(high - low):
            raise ValueError(f"axis {axis} of the box is ({low}, {high}): give finite bounds")
        if low >= high:
            raise ValueError(f"axis {axis} of the box is ({low}, {high}): low must be below high")
    return pairs


def enclosing(box: Box, other: Box) -> Box:
    """The least box that holds both, with the names and the periodic axes of the first.

    If they differ in dimension it is the first, and whoever needs the second will say so.
    """
    if box.dim != other.dim:
        return box
    bounds = torch.stack([box.low.minimum(other.low), box.high.maximum(other.high)], 1)
    return Box(bounds.tolist(), box.periodic, names=box.names)


def enclosing_cube(points: Tensor) -> Box:
    """A box around `(n, d)` points that came without one.

    Its sides are equal, so inner coordinates keep the ratios of the points' distances.
    """
    low, high = points.detach().double().aminmax(dim=0)
    radius = float((high - low).max()) / 2
    if radius == 0:  # all the points coincide
        radius = max(1.0, float(high.abs().max()))
    return Box([(middle - radius, middle + radius) for middle in ((low + high) / 2).tolist()])
