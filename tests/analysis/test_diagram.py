"""A `Diagram` gives its orbits at any value, and survives files and pickles."""

import csv
import math
import pickle
from dataclasses import fields

import numpy as np
import pytest
import torch
from example_families import BAUTIN, FOLD, LOGISTIC, diagram, diagram_of, flows
from scipy.io import loadmat

import torchinvset as tis

NAMES = ["fold", "bautin", "logistic", "empty"]


def reloaded(found):
    found.save("diagram.npz")
    return tis.load("diagram.npz")


def unpickled(found):
    return pickle.loads(pickle.dumps(found))


@pytest.mark.parametrize(
    ("value", "expected"),
    [(-1, []), (-1e-6, []), (1e-6, [-1e-3, 1e-3]), (0.25, [-0.5, 0.5]), (1, [-1, 1])],
)
def test_at_gives_the_equilibria_with_their_eigenvalues(value, expected):
    rest, cycles = diagram("fold").at(value)
    assert rest.points[:, 0].tolist() == pytest.approx(expected, abs=1e-10)
    assert (rest.eigenvalues[:, 0].real / -2).tolist() == pytest.approx(expected, abs=1e-10)
    assert rest.status == ("finite" if expected else "empty") and len(cycles) == 0


@pytest.mark.parametrize(("value", "signs"), [(-1.5, []), (-0.75, [-1, 1]), (0.5, [1])])
def test_at_gives_the_closed_orbits_with_their_multipliers(value, signs):
    rest, cycles = diagram("bautin").at(value)
    assert rest.eigenvalues.real.flatten().tolist() == pytest.approx([value] * 2)
    squares = np.array([1 + sign * math.sqrt(1 + value) for sign in signs])
    order = cycles.points.norm(dim=1).argsort()
    np.testing.assert_allclose(cycles.points[order].square().sum(1), squares, 1e-7)
    np.testing.assert_allclose(cycles.periods, 2 * math.pi, 1e-8)
    logs = cycles.multipliers[order].abs().log().sum(1)
    np.testing.assert_allclose(logs, 8 * math.pi * squares * (1 - squares), 1e-5)


def test_at_gives_the_cycles_of_a_map():
    r = 3.2
    found, root = diagram("logistic").at(r), math.sqrt((r - 3) * (r + 1))
    expected = [0, (r + 1 - root) / (2 * r), 1 - 1 / r, (r + 1 + root) / (2 * r)]
    assert found.points[:, 0].tolist() == pytest.approx(expected, abs=1e-12)
    assert found.periods.tolist() == [1, 2, 1, 2] and found.cycle.tolist() == [0, 1, 2, 1]
    doubled = 4 + 2 * r - r * r
    assert found.multipliers[:, 0].real.tolist() == pytest.approx([r, doubled, 2 - r, doubled])


def test_at_an_event_the_orbits_that_meet_there_are_one():
    fold, bautin, logistic = map(diagram, NAMES[:3])
    assert len(fold.at(fold.events[0].value).equilibria) == 1
    assert [len(bautin.at(event.value).periodic_orbits) for event in bautin.events] == [1, 1]
    assert [len(logistic.at(event.value)) for event in logistic.events] == [1, 2, 4]


def test_at_a_pitchfork_its_three_equilibria_part():
    found = diagram_of(flows(lambda p, x: [(p - 0.3) * x - x**3]))
    assert found.at(0.3).equilibria.points[:, 0].tolist() == pytest.approx([0], abs=1e-12)
    assert found.at(0.3 + 1e-8).equilibria.points[:, 0].tolist() == pytest.approx(
        [-1e-4, 0, 1e-4], abs=1e-8
    )


def test_at_gives_nothing_for_a_map_without_cycles():
    found = diagram_of(lambda p: lambda x: x + p, (1, 2)).at(1.5)
    assert found.status == "empty" and found.points.shape == (0, 1)


@pytest.mark.parametrize("value", [1.001, -2, math.nan])
def test_at_refuses_a_value_outside_the_interval(value):
    with pytest.raises(ValueError, match="outside"):
        diagram("fold").at(value)


@pytest.mark.parametrize("copied", [reloaded, unpickled])
def test_a_copy_needs_its_family_once(copied):
    copy = copied(diagram("bautin"))
    with pytest.raises(ValueError, match="family=family"):
        copy.at(-0.5)
    with pytest.raises(ValueError, match="not that family's"):
        copy.at(-0.5, family=lambda p: lambda x: p * x)
    copy.at(0.1, family=BAUTIN)
    found, expected = (each.at(-0.5).periodic_orbits for each in (copy, diagram("bautin")))
    torch.testing.assert_close(found.paths, expected.paths)


def test_a_copy_notices_another_family_of_the_same_kind():
    copy, other = reloaded(diagram("fold")), flows(lambda p, x: [p - x * x / 2])
    for value in 0.3, 1:
        with pytest.raises(ValueError, match="not that family's"):
            copy.at(value, family=other)
    assert len(copy.at(1, family=FOLD).equilibria) == 2


@pytest.mark.slow
def test_a_copy_needs_its_constraint_too():
    family, level = flows(lambda p, x, y: [p - x, x - p]), lambda x: x.sum(1)
    copy = reloaded(diagram_of(family, box=[(-2, 2)] * 2, longest=0, constraint=level))
    with pytest.raises(ValueError, match="constraint="):
        copy.at(0.5, family=family)
    rest = copy.at(0.5, family=family, constraint=level).equilibria
    assert rest.points.flatten().tolist() == pytest.approx([0.5, -0.5])


@pytest.mark.slow
def test_hodgkin_and_huxleys_axon_has_four_cycles_at_one_current():
    """The model is that of Hodgkin and Huxley (1952), with rest at −65 mV."""

    def axon(current, v, m, h, n):
        sodium, potassium = 120 * m**3 * h * (v - 50), 36 * n**4 * (v + 77)
        gates = [
            (m, 0.1 * (v + 40) / (1 - (-(v + 40) / 10).exp()), 4 * (-(v + 65) / 18).exp()),
            (h, 0.07 * (-(v + 65) / 20).exp(), 1 / (1 + (-(v + 35) / 10).exp())),
            (n, 0.01 * (v + 55) / (1 - (-(v + 55) / 10).exp()), 0.125 * (-(v + 65) / 80).exp()),
        ]
        changes = [opening * (1 - gate) - closing * gate for gate, opening, closing in gates]
        return current - sodium - potassium - 0.3 * (v + 54.4), *changes

    found = diagram_of(flows(axon), (0, 20), [(-80, 50), *[(0, 1)] * 3], longest=30)
    folds = [event.value for event in found.events if event.kind == "fold"]
    assert folds == pytest.approx([6.264, 7.846, 7.922], abs=2e-3)
    cycles = found.at(7.88).periodic_orbits
    assert cycles.periods.tolist() == pytest.approx([15.47933, 16.12142, 18.49366, 22.35812], 1e-6)
    assert cycles.multipliers[:, 0].real.tolist() == pytest.approx([26, 1, -2700, 1.4e7], 0.05)


@pytest.mark.parametrize("copied", [reloaded, unpickled])
@pytest.mark.parametrize("name", NAMES)
def test_a_copy_has_every_field(name, copied):
    original = diagram(name)
    copy = copied(original)
    assert repr(copy) == repr(original)
    assert (copy.interval, copy.settings) == (original.interval, original.settings)
    for parts in "branches", "events", "attractors":
        for ours, theirs in zip(getattr(copy, parts), getattr(original, parts), strict=True):
            assert repr(ours) == repr(theirs)
            for field in fields(ours):
                found, expected = getattr(ours, field.name), getattr(theirs, field.name)
                if isinstance(expected, torch.Tensor):
                    torch.testing.assert_close(found, expected, rtol=0, atol=0)
                else:
                    assert found == expected


def test_a_file_keeps_periods_that_are_not_finite():
    changed = unpickled(diagram("bautin"))
    changed.events[0].period, changed.events[1].period = math.inf, math.nan
    np.testing.assert_equal([e.period for e in reloaded(changed).events], [math.inf, math.nan])


@pytest.mark.parametrize("name", NAMES)
def test_csv_and_mat_files_have_the_events_with_every_digit(name):
    found = diagram(name)
    found.save("diagram.csv")
    found.save("diagram.mat")
    with open("diagram.csv") as stream:
        table = [(r["kind"], float(r["value"]), float(r["x0"])) for r in csv.DictReader(stream)]
    assert table == [(event.kind, event.value, float(event.point[0])) for event in found.events]
    variables = loadmat("diagram.mat")
    assert variables["events_value"].ravel().tolist() == [event.value for event in found.events]
    assert variables["branches_values"].size == sum(map(len, found.branches))


def test_a_slice_is_a_result_like_any_other():
    found = reloaded(diagram("logistic")).at(3.5, family=LOGISTIC)
    assert reloaded(found).cycle.tolist() == found.cycle.tolist()
    for part in diagram("bautin").at(-0.5):
        assert torch.equal(reloaded(part).points, part.points)
