"""A conserved linear sum is named in the message."""

import pytest
import torch

import torchinvset as tis
from torchinvset.evaluation.conserved_sums import conservation_advice
from torchinvset.evaluation.field import Field
from torchinvset.models.units import Units

BOX = tis.Box([(0, 1), (0, 3)], names=["A", "B"])


def flow_of(rule):
    return tis.Flow(lambda points: torch.stack(rule(*points.unbind(-1)), -1))


def dimerization(rate=1.0):
    return flow_of(lambda a, b: [2 * (b - rate * a * a), rate * a * a - b])


def robertson(a, b, c):
    return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


@pytest.mark.parametrize(
    ("rule", "names", "sums"),
    [
        (lambda s, i, r: [-3 * s * i, 3 * s * i - i, i], "SIR", "S + I + R"),
        (robertson, "ABC", "A + B + C"),
        (lambda a, b, c: [-2 * a * b, -3 * a * b, a * b], "ABC", "A + 2 C and B + 3 C"),
        (lambda x, y: [2 * x * y, 3 * x * y], "xy", "3 x - 2 y"),
        (lambda x, y: [-(2**0.5) * x, x], "xy", "x + 1.41421 y"),
        (lambda x, y: [y, -x], "xy", None),
        (lambda x, y: [y - x, x - y - 1e-8 * y], "xy", None),
        (lambda x, y: [-x, 1e-18 * (1 - y)], "xy", None),
    ],
)
def test_the_sums(rule, names, sums):
    box = tis.Box([(0, 1 + axis) for axis in range(len(names))], names=list(names))
    field = Field(flow_of(rule), Units(box, torch.device("cpu"), torch.float64))
    expected = f"The system conserves {sums}: choose a level with constraint=" if sums else ""
    assert conservation_advice(field) == expected


def step(points):
    a, b = points.unbind(-1)
    return torch.stack([a + (b - a * a) / 5, b + (a * a - b) / 10], -1)


@pytest.mark.slow
def test_equilibria_name_the_sum_until_a_level_is_chosen():
    assert "A + 2 B" in tis.equilibria(dimerization(), BOX, progress=False).message
    level = tis.equilibria(
        dimerization(), BOX, constraint=lambda p: p[:, 0] + 2 * p[:, 1] - 1, progress=False
    )
    assert level.message == "1 equilibrium"


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        lambda: tis.invariant_set(dimerization(), BOX, 50, progress=False),
        lambda: tis.periodic_points(step, BOX, progress=False),
        lambda: tis.periodic_orbits(dimerization(), BOX, 1, progress=False),
        lambda: tis.bifurcations(dimerization, (1, 2), BOX, progress=False),
    ],
    ids=["set", "points", "orbits", "bifurcations"],
)
def test_the_other_analyses_name_the_sum(analysis):
    assert "conserves A + 2 B" in analysis().message
