"""A family becomes one system with the parameter as a last axis, in each of three ways."""

import math

import numpy as np
import pytest
import torch
from example_families import FOLD, LINE, PLANE, diagram_of, flows, maps, prepared_family
from scipy.integrate import solve_ivp
from support import rows, uniform

import torchinvset as tis
from torchinvset.evaluation.family import Family
from torchinvset.evaluation.prepared_family import takes_value
from torchinvset.integration.implicit import LinearPart


def family_of(function, interval=(-1, 1), box=LINE):
    return Family(function, interval, tis.Box(box))


def images(prepared, points):
    """The `(n, d)` images and `(n, d, d + 1)` Jacobians at extended points, in the user's units."""
    centre, radius = prepared.units.center, prepared.units.radius
    found, slopes = prepared.linearized_map((points - centre) / radius)
    return centre[:-1] + radius[:-1] * found, slopes * radius[:-1, None] / radius


class Reused:
    """The maps x ↦ p·sin(x), as a family that changes one model in place and returns it."""

    def __call__(self, value):
        self.gain = value
        return tis.NumpyMap(lambda x: self.gain * np.sin(x))


WAYS = {
    "compiled": maps(lambda p, x: [p * x.sin()]),
    "blend": lambda p: tis.NumpyMap(lambda x: p * np.sin(x)),
    "one system for each value": Reused(),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_row_has_its_own_value_and_the_jacobian_has_the_slope_by_it(way):
    prepared, points = prepared_family(WAYS[way], (-1, 1), LINE), uniform(20, 2)
    family = prepared.members
    assert (family.description == "compiled") == (way == "compiled")
    assert (family.blended == 2) == (way == "blend")
    assert family.batched == (way != "one system for each value")
    (x, p), (found, slopes) = points.unbind(1), images(prepared, points)
    torch.testing.assert_close(found[:, 0], p * x.sin(), rtol=0, atol=1e-13)
    expected = torch.stack([p * x.cos(), x.sin()], 1)
    torch.testing.assert_close(slopes[:, 0], expected, rtol=0, atol=1e-8)


def test_a_family_with_a_kink_in_the_value_is_not_smoothed():
    family = family_of(maps(lambda p, x: [(0.5 + abs(p - 0.1)) * x]))
    assert not family.batched
    found = family.system()(rows([1, 0.1], [1, 0.6], [1, -0.4]))
    assert found[:, 0].tolist() == pytest.approx([0.5, 1, 1], abs=1e-15)


def test_a_family_is_never_asked_for_a_value_outside_its_interval():
    asked = []

    def function(value):
        asked.append(value)
        return lambda x: (0.5 + abs(value)) * x

    found = family_of(function).system()(rows([1, 1.001], [1, -1.001]))
    assert found[:, 0].tolist() == pytest.approx([1.501, 1.501])
    assert (min(asked), max(asked)) == (-1, 1)


def test_a_module_that_is_changed_in_place_is_compiled():
    layer = torch.nn.Linear(1, 1, bias=False, dtype=torch.float64).requires_grad_(False)

    def function(value):
        layer.weight.fill_(value)
        return layer

    family = family_of(function)
    assert family.description == "compiled"
    assert family.system()(rows([2, 0.3], [2, -1]))[:, 0].tolist() == pytest.approx([0.6, -2])


@pytest.mark.parametrize("entry", [float, math.exp, math.sin])
def test_a_value_that_passes_through_float32_is_still_compiled(entry):
    def function(value):
        matrix, shift = torch.tensor([[entry(value), 0], [0, 1e8]]), torch.tensor(entry(value))
        return lambda x: x @ matrix.to(x) + shift.to(x)

    family = family_of(function, box=PLANE)
    assert family.description == "compiled"
    found = family.system()(rows([2, 0, 0.3], [2, 0, -1]))[:, 0]
    assert found.tolist() == pytest.approx([3 * entry(0.3), 3 * entry(-1)], abs=2e-6)


def test_a_kept_member_is_not_used_after_its_model_has_been_changed():
    gain = [0.0]

    def function(value):
        gain[0] = value
        return tis.Flow(tis.NumpyMap(lambda x: gain[0] - x))

    family, point = family_of(function), rows([0, 0.25])
    field = family.system(step=1.0).field
    assert field(point)[0, 0] == 0.25
    family.flow_at(0.75)
    assert field(point)[0, 0] == 0.25


def test_the_calls_of_a_family_do_not_grow_with_the_work():
    def calls(**options):
        asked = []
        logistic = maps(lambda r, x: [r * x * (1 - x)])
        diagram_of(lambda r: asked.append(r) or logistic(r), (2, 3.56), [(0, 1)], **options)
        return len(asked)

    assert calls(longest=1) == calls(longest=4) < 20


def test_the_period_of_a_forcing_may_be_the_parameter():
    """After one period T of x' = cos(2πt/T) − x, the distance from its cycle has shrunk by e^T."""

    def function(period):
        rate = 2 * math.pi / period
        return tis.Flow.from_scipy(lambda t, x: [np.cos(rate * t) - x[0]], period, forced=True)

    prepared, points = prepared_family(function, (1, 5), LINE), rows([0.3, 1], [-1, 2.5], [1, 5])
    (x, period), (found, slopes) = points.unbind(1), images(prepared, points)
    on_cycle = 1 / (1 + (2 * math.pi / period) ** 2)
    assert prepared.members.description == "compiled" and not prepared.is_flow
    torch.testing.assert_close(found[:, 0], on_cycle + (x - on_cycle) * (-period).exp())
    torch.testing.assert_close(slopes[:, 0, 0], (-period).exp())


def test_the_plane_of_a_section_may_move_with_the_parameter():
    """A focus at (0, p) shrinks by e^(−0.2π) in each turn, on the line y = p through it."""
    focus = flows(lambda p, x, y: [-0.1 * x - (y - p), x - 0.1 * (y - p)])
    prepared = prepared_family(lambda p: tis.PoincareMap(focus(p), 1, p, 1), (-3, 3), [(0.1, 2)])
    points = rows([1, -3], [0.5, 0.4], [1.5, 2])
    found, slopes = images(prepared, points)
    shrinking = math.exp(-0.2 * math.pi)
    torch.testing.assert_close(found, shrinking * points[:, :1])
    torch.testing.assert_close(slopes[:, 0], rows([shrinking, 0]).expand(3, 2))


def test_tangents_are_accurate_where_the_orbit_is_at_rest():
    """An orbit at rest has no error of its own, as at the origin of Mathieu's equation."""

    def mathieu(t, x, a):
        return [x[1], -(a + 0.5 * np.cos(2 * t)) * x[0]]

    def function(a):
        return tis.Flow.from_scipy(mathieu, math.pi, args=(a,), forced=True)

    slopes = images(prepared_family(function, (0, 30), PLANE), rows([0, 0, 1], [0, 0, 27]))[1]
    for a, found in zip((1, 27), slopes, strict=True):
        options = {"args": (a,), "rtol": 1e-12, "atol": 1e-14}
        columns = [solve_ivp(mathieu, (0, math.pi), x, "DOP853", **options).y for x in np.eye(2)]
        np.testing.assert_allclose(found[:, :2].T, [each[:, -1] for each in columns], atol=1e-8)


def test_the_linear_part_follows_a_viscosity():
    squares = rows(1, 100, 10_000)

    def velocity(t, x):
        return torch.cat([-x[:, -1:] * squares * x[:, :-1], 0 * x[:, -1:]], 1)

    part = LinearPart.across(velocity, 0.0, rows(0, 0, 0, 0.5), rows(*[1e-4] * 4), 0.49)
    states = rows([1, 1, 1, 0.01], [1, 1, 1, 0.9])
    torch.testing.assert_close(part.at_states(states).rates[:, :-1], states[:, -1:] * squares)


def test_the_semilinear_scheme_is_accurate_at_every_viscosity():
    squares = rows(1, 30, 1000, 30_000)

    def function(viscosity):
        return tis.Flow(lambda x: 1 - viscosity * squares * x, method="semilinear", max_steps=300)

    points = rows(*([1, 1, 1, 1, viscosity] for viscosity in (0.001, 0.1, 1)))
    rates = points[:, -1:] * squares
    prepared = prepared_family(function, (0.001, 1), [(-2, 2)] * 4)
    found = prepared.units.to_user(prepared.coarse(prepared.units.to_inner(points)))[:, :-1]
    expected = 1 / rates + (1 - 1 / rates) * (-rates * prepared.step).exp()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("function", "conserves"),
    [
        (flows(lambda p, x, v: [v, p * x - x**3]), True),
        (flows(lambda p, x, v: [v, p * x - x**3 - 1e-3 * v]), False),
        (maps(lambda p, x, y: [p - x * x - y, x]), True),
        (maps(lambda p, x, y: [1 - x * x - p * y, x]), False),
    ],
)
def test_a_family_knows_whether_it_conserves_volume(function, conserves):
    assert family_of(function, box=PLANE).conserves_volume == conserves


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: FOLD(p) if p > 0 else (lambda x: p * x), "Split the interval"),
        (lambda p: (lambda x: p * x) if p > 0 else (lambda x: x.repeat(1, 2)), "its dimension"),
        (lambda p: tis.systems.Henon(a=p), "its dimension"),
        (lambda p: FOLD(math.sqrt(p)), "failed at the value -1"),
    ],
)
def test_a_family_that_changes_its_nature_is_refused(function, words):
    with pytest.raises(ValueError, match=words):
        family_of(function)


def test_a_constraint_gets_the_value_only_if_it_needs_two_arguments():
    assert takes_value(lambda x, value: x)
    for constraint in None, torch.sin, torch.nn.Identity(), lambda x, level=1: x, lambda *x: x:
        assert not takes_value(constraint)
