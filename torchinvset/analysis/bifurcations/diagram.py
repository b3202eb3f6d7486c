"""`Diagram`, the result of `bifurcations`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...base.status import Status
from ...evaluation.family import Family
from ...evaluation.preparation import RowFunction
from ...evaluation.prepared_family import PreparedFamily
from ...files import export
from ...files.archive import Archive
from ...files.atomic import PathLike, writable
from ...models.box import Box
from ...plots.diagram_scene import Scene, check_options
from ...plots.view import Shown
from ...results.answer import Answer, Stored, listed
from ...results.summary import listing
from ...runs.supervision import job_context
from ..periodic.periodic_points import PeriodicPoints
from .parts import Attractor, Branch, Event, restored, stored
from .slices import FlowSlice, Slicer, belong_to

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The lists of a diagram, each with the type of its entries.
_PARTS: dict[str, Any] = {"branches": Branch, "events": Event, "attractors": Attractor}


@dataclass(eq=False, repr=False)
class Diagram(Answer, kind="bifurcation diagram"):
    """The branches, events and attractors of a family, as `bifurcations` returns them.

    Like every result it can be plotted and saved. Its CSV file lists the events.

    Attributes
    ----------
    branches : list of Branch
        The curves of equilibria and of cycles, by rising period.
    events : list of Event
        The bifurcations, by rising value. Symmetric copies of one are listed separately.
    attractors : list of Attractor
        What simulation settles on in the box, at evenly spaced values, by rising value.
    interval : tuple of two float
        The lowest and the highest value of the parameter.
    status : Status
        `converged` if every branch was followed to its ends and the search found no more. It is
        `incomplete` if not, `continuum` if some orbits are not isolated, `empty`, or `interrupted`.
    message : str
        The status in words, with a remedy where there is one.
    box : Box
        The box of the run.
    settings : dict
        A record of the run's options. It names the family, but does not store it.

    Examples
    --------
    >>> import torchinvset as tis
    >>> def logistic(r):
    ...     return lambda x: r * x * (1 - x)
    >>> diagram = tis.bifurcations(logistic, (2, 3.4), [(0.1, 1)], progress=False)
    >>> [round(float(branch.periods[0])) for branch in diagram.branches]
    [1, 2]
    """

    branches: list[Branch]
    events: list[Event]
    attractors: list[Attractor]
    interval: tuple[float, float]
    status: Status
    message: str
    box: Box
    settings: dict[str, Any] = field(default_factory=dict)

    #: The compiled family, which `at` solves on. Neither a file nor a pickle holds it.
    _family = None

    def __repr__(self) -> str:
        headline = f"{self.status}: {self.message}"
        return listing(headline, len(self.events), lambda row: repr(self.events[row]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_family"}

    @property
    def points(self) -> Tensor:
        """The `(n, d)` points of the events."""
        if not self.events:
            return self.box.low.new_zeros(0, self.box.dim)
        return torch.stack([event.point for event in self.events])

    @job_context()
    def at(
        self,
        value: float,
        *,
        family: Callable[[float], Any] | None = None,
        avoid: RowFunction | None = None,
        constraint: Callable[..., Any] | None = None,
    ) -> FlowSlice | PeriodicPoints:
        """Solve every equilibrium and cycle of the diagram at one value of the parameter.

        Parameters
        ----------
        value : float
            A value within the diagram's interval.
        family : callable, optional
            The family that the diagram was made from. A file or a pickle does not hold it, so a
            diagram from one of those needs it in its first call.
        avoid, constraint : callable, optional
            With `family`, the functions that the diagram was made with.

        Returns
        -------
        PeriodicPoints, or tuple of Equilibria and PeriodicOrbits
            For a map, its periodic points. For a flow, a named pair with the fields `equilibria`
            and `periodic_orbits`.

        Raises
        ------
        ValueError
            If the value is outside the interval, if the family is needed and not given, or if it
            is not the diagram's own.

        Examples
        --------
        >>> import torchinvset as tis
        >>> def family(c):
        ...     return tis.Flow(lambda x: c - x**2)
        >>> diagram = tis.bifurcations(family, (-1, 2), [(-2, 2)], progress=False)
        >>> rest, cycles = diagram.at(0.25)
        >>> rest.points.round(decimals=9).tolist(), len(cycles)
        ([[-0.5], [0.5]], 0)
        """
        low, high = self.interval
        if not low <= (value := float(value)) <= high:
            raise ValueError(f"the value {value:g} is outside the diagram's {low:g} to {high:g}")
        if family is not None:
            self._family = self._prepared(family, avoid, constraint)
        if self._family is None:
            raise ValueError(
                "this diagram has no system, as it was loaded or stopped before its work began. "
                "Give the family that it was made from, as in at(value, family=family)"
            )
        is_whole = self.status in (Status.CONVERGED, Status.EMPTY)
        doubt = "" if is_whole else f"the diagram's status is {self.status}"
        return Slicer(self._family, self.branches, value, self.box, doubt, self.settings).results()

    def plot(
        self,
        ax: Axes | None = None,
        *,
        axes: Shown | int = None,
        color: Any = None,
        overlay: Any = (),
        attractors: bool = True,
        labels: bool = True,
        **style: Any,
    ) -> Axes:
        """Draw the diagram with matplotlib, with the parameter across.

        Stable branches are solid, and unstable ones dashed. A flow's cycle is shown by its least
        and greatest value, and a map's by all its points.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        axes : int, pair of int, "norm" or "period", optional
            What is shown against the parameter: one coordinate, numbered from 0; two of them, in
            perspective; the Euclidean norm; or the period. By default it is the first coordinate.
        color : optional
            One colour of matplotlib's for all the branches. By default equilibria are black, and
            cycles are coloured.
        overlay : Diagram or list of Diagram, default ()
            Other diagrams, whose branches are drawn in grey.
        attractors : bool, default True
            Whether to draw the attractors as a backdrop, and their shares of the box above it.
        labels : bool, default True
            Whether to write each event's letters beside its mark, where there is room.
        **style
            Options for matplotlib's lines, such as `linewidth`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        ValueError
            If `axes`, `color` or an overlay does not fit a diagram.
        """
        from ...plots.diagram_still import draw

        if axes is None:
            axes = (0, 1) if ax is not None and ax.name == "3d" else 0
        return draw(ax, self._picture(axes, color, overlay, attractors), labels, **style)

    def plot_interactive(
        self,
        path: PathLike | None = None,
        *,
        axes: Shown | int = None,
        color: Any = None,
        overlay: Any = (),
        title: str = "",
        attractors: bool = True,
    ) -> Any:
        """Draw the diagram with plotly, in a view that can be turned and zoomed.

        Parameters
        ----------
        path : str or path, optional
            An `.html` or `.htm` file to write the figure to. The page needs no network.
        axes : int, pair of int, "norm" or "period", optional
            As for `plot`. By default the first two coordinates are shown, in perspective.
        color : str, optional
            One colour that plotly knows, for all the branches.
        overlay : Diagram or list of Diagram, default ()
            Other diagrams, whose branches are drawn in grey.
        title : str, default ""
            The title of the figure.
        attractors : bool, default True
            Whether to draw the attractors as a backdrop.

        Returns
        -------
        plotly.graph_objects.Figure
            The figure.

        Raises
        ------
        ImportError
            If plotly is missing. It comes with the extra named `interactive`.
        """
        from ...plots.diagram_interactive import figure
        from ...plots.interactive import save_page

        page = None if path is None else writable(path, [".html", ".htm"])
        if axes is None:
            axes = (0, 1) if self.box.dim > 1 else 0
        drawn = figure(self._picture(axes, color, overlay, attractors), title)
        if page:
            save_page(drawn, page)
        return drawn

    def _picture(self, axes: Shown | int, color: Any, overlay: Any, attractors: bool) -> Scene:
        check_options(self.box, axes, color)
        others = listed(overlay)
        if not all(isinstance(each, Diagram) and each.box.dim == self.box.dim for each in others):
            raise ValueError(f"only another diagram with {self.box.dim} axes can overlay this one")
        return Scene.of(self, axes, color, others, attractors)

    def _prepared(
        self,
        family: Callable[[float], Any],
        avoid: RowFunction | None,
        constraint: Callable[..., Any] | None,
    ) -> PreparedFamily:
        if "constraint" in self.settings and constraint is None:
            raise ValueError("this diagram was made with a constraint. Give that as constraint=")
        members = Family(family, self.interval, self.box)
        kind = self.settings.get("kind")  # A run that was stopped at once has none.
        if kind and members.is_flow != (kind == "flow"):
            raise ValueError(f"this diagram is not that family's: it is of a {kind}")
        # The stored times are in units of the T that was chosen then.
        step = self.settings.get("T")
        prepared = PreparedFamily(members, torch.device("cpu"), avoid, constraint, step)
        if not belong_to(prepared, self.branches):
            raise ValueError(
                "this diagram is not that family's, whose equations its orbits do not solve. Give "
                "the family and the constraint that it was made with"
            )
        return prepared

    def _write_csv(self, path: Path) -> None:
        coordinates = self.box.names or [f"x{axis}" for axis in range(self.box.dim)]
        fields = ["period", "supercritical", "uncertainty", "branch"]
        rows = [
            [event.kind, event.value, *(getattr(event, name) for name in fields), *point]
            for event, point in zip(self.events, self.points.tolist(), strict=True)
        ]
        export.write_rows(path, ["kind", "value", *fields, *coordinates], rows)

    def _stored(self) -> Stored:
        header = self._header() | {"interval": self.interval}
        arrays: dict[str, Any] = {}
        for name, kind in _PARTS.items():
            entry, own_arrays = stored(name, kind, getattr(self, name))
            header, arrays = header | entry, arrays | own_arrays
        return header, arrays

    @classmethod
    def _restored(cls, archive: Archive, **known: Any) -> Diagram:
        parts = {name: restored(name, kind, archive) for name, kind in _PARTS.items()}
        return super()._restored(archive, interval=tuple(archive.header["interval"]), **parts)
