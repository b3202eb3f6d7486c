"""Families of systems whose diagrams are known in closed form, and shorthands for making more."""

from functools import cache

import pytest
import torch

import torchinvset as tis
from torchinvset.evaluation.family import Family
from torchinvset.evaluation.prepared_family import PreparedFamily

LINE, PLANE = [(-2, 2)], [(-2, 2)] * 2


def maps(rule):
    """The family of maps whose images are `rule(value, x, y, ...)`."""
    return lambda value: lambda points: torch.stack(rule(value, *points.unbind(1)), 1)


def flows(rule, **options):
    """The family of flows whose velocities are `rule(value, x, y, ...)`."""
    return lambda value: tis.Flow(maps(rule)(value), **options)


def rotating(growth):
    """The planar flows that turn with period 2π, and in which r' = r·growth(value, r²)."""

    def rule(p, x, y):
        rate = growth(p, x * x + y * y)
        return rate * x - y, rate * y + x

    return flows(rule)


def diagram_of(family, interval=(-1, 1), box=LINE, **options):
    """Run `bifurcations` quietly, and by default without simulation."""
    return tis.bifurcations(
        family, interval, box, **{"progress": False, "attractors": False, **options}
    )


def prepared_family(family, interval, box):
    return PreparedFamily(Family(family, interval, tis.Box(box)), torch.device("cpu"))


def assert_events(diagram, *expected, within=1e-8):
    """Check that the diagram has just these events, each given as its kind and its value."""
    assert [event.kind for event in diagram.events] == [kind for kind, _ in expected]
    values = [value for _, value in expected]
    assert [event.value for event in diagram.events] == pytest.approx(values, abs=within)


#: Equilibria at ±√p, which meet in a fold at 0.
FOLD = flows(lambda p, x: [p - x * x])
#: Bautin's normal form. Its cycles have r² = 1 ± √(1 + p), from a fold at −1 and a Hopf point at 0.
BAUTIN = rotating(lambda p, square: p + 2 * square - square**2)
LOGISTIC = maps(lambda r, x: [r * x * (1 - x)])

_DIAGRAMS = {
    "fold": lambda: diagram_of(FOLD, attractors=True),
    "bautin": lambda: diagram_of(BAUTIN, (-1.5, 0.5), PLANE, attractors=True),
    "logistic": lambda: diagram_of(LOGISTIC, (0.5, 3.5), [(-0.1, 1.1)], attractors=True, name="r"),
    "empty": lambda: diagram_of(FOLD, (-2, -1)),
}


@cache
def diagram(name):
    """One of a few diagrams that many tests share. Tests must not change it."""
    return _DIAGRAMS[name]()
