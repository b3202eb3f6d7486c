"""The linear algebra of continuation, single branches, and the criticality of their events."""

import math

import numpy as np
import pytest
from example_families import LINE, flows, maps, prepared_family
from support import random_rotation

from torchinvset.recurrent.continuation.criticality import is_supercritical
from torchinvset.recurrent.continuation.curves import KnownCurves
from torchinvset.recurrent.continuation.equations import EquilibriumEquations, MapCycleEquations
from torchinvset.recurrent.continuation.matrices import Entries, Factorization, log_eigenvalues
from torchinvset.recurrent.continuation.shooting_equations import ShootingEquations
from torchinvset.recurrent.continuation.solution import at_value
from torchinvset.recurrent.continuation.switching import Seed

#: With this interval and the box `LINE` on each axis, an inner point is half the user's.
INTERVAL = (-0.1, 0.1)


def scattered_matrix(size, seed, dtype=float):
    """A random matrix with up to three entries in each row, as its `Entries` and in full."""
    random, rows = np.random.default_rng(seed), np.arange(size)
    values = random.normal(size=(3, size)).astype(dtype)
    if dtype is complex:
        values += 1j * random.normal(size=values.shape)
    parts = [Entries(rows, random.permutation(size), each) for each in values]
    matrix = np.zeros((size, size), dtype)
    for part in parts:
        matrix[part.rows, part.columns] += part.values
    return parts, matrix


@pytest.mark.parametrize("size", [5, 200], ids=["dense", "sparse"])
def test_a_factorization_has_the_sign_of_the_determinant(size):
    cases = [scattered_matrix(size, seed) for seed in range(12)]
    expected = [np.linalg.slogdet(matrix)[0] for _, matrix in cases]
    assert [Factorization(size, *parts).sign for parts, _ in cases] == expected
    assert set(expected) == {-1, 1}


@pytest.mark.parametrize("size", [5, 200], ids=["dense", "sparse"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_factorization_solves_its_system_and_the_adjoint_one(size, dtype):
    parts, matrix = scattered_matrix(size, 0, dtype)
    factors, side = Factorization(size, *parts), np.arange(size).astype(dtype)
    np.testing.assert_allclose(matrix @ factors.solve(side), side, atol=1e-6)
    np.testing.assert_allclose(matrix.conj().T @ factors.solve(side, True), side, atol=1e-6)


@pytest.mark.parametrize("size", [5, 200], ids=["dense", "sparse"])
def test_a_singular_matrix_gives_its_null_vector(size):
    rows = np.arange(size)
    found = Factorization(size, Entries(rows, rows, rows - 3.0)).solve(np.ones(size))
    np.testing.assert_allclose(np.abs(found) / np.abs(found).max(), rows == 3, atol=1e-9)


@pytest.mark.parametrize("count", [1, 40, 400])
def test_multipliers_near_1_keep_their_digits_beside_huge_ones(count):
    """Each factor stretches tenfold, so the products have eigenvalues of 1e40 and of 1e400."""
    angle, growth = 0.7 / count, 1e-6 / count
    block = np.diag([10.0, 0, 0, 0.1])
    cosine, sine = math.cos(angle), math.sin(angle)
    block[1:3, 1:3] = math.exp(growth) * np.array([[cosine, -sine], [sine, cosine]])
    block[0, 1:] = 0.5
    turn = random_rotation(4).numpy()
    bases = [np.linalg.matrix_power(turn, place % count + 1) for place in range(count + 1)]
    factors = np.array([bases[place + 1] @ block @ bases[place].T for place in range(count)])
    found = sorted(log_eigenvalues(factors), key=lambda log: (round(log.real, 3), log.imag))
    steep = count * math.log(10)
    np.testing.assert_allclose(found, [-steep, 1e-6 - 0.7j, 1e-6 + 0.7j, steep], 1e-6)
    assert found[1].real == pytest.approx(1e-6, abs=1e-10)


def followed(equations, guess):
    """The known curves, after the branch through this guess has been followed."""
    known = KnownCurves()
    for _ in known.follow(Seed(at_value(equations, np.array(guess, float)))):
        pass
    return known


def test_a_circle_is_followed_once_round_and_holds_only_its_own_points():
    circles = flows(lambda p, x: [(x * x + p * p - 1) * (x * x + p * p - 1.1)])
    equations = EquilibriumEquations(prepared_family(circles, (-2, 2), LINE))
    known = followed(equations, [0.5, 0])
    (curve,) = known.curves
    assert (curve.backward.end, curve.forward.end) == ("closed", "closed")
    x, p = np.array([point.unknowns for point in curve.points]).T
    np.testing.assert_allclose(np.hypot(x, p), 0.5, atol=1e-10)
    assert np.ptp(np.unwrap(np.arctan2(x, p))) == pytest.approx(2 * math.pi, abs=1e-6)
    assert [event.at.value for event in curve.events] == pytest.approx([0.5, -0.5], abs=1e-10)
    assert known.holds(at_value(equations, np.array([-0.4, 0.3])))
    assert not known.holds(at_value(equations, np.array([-0.43, 0.3])))


def only_event(equations, guess):
    """The one event of a branch, which must be at the value 0."""
    (event,) = followed(equations, guess).curves[0].events
    assert event.at.value == pytest.approx(0, abs=1e-7)
    return event.kind, is_supercritical(event)


def event_at_origin(family, dim):
    prepared = prepared_family(family, INTERVAL, LINE * dim)
    equations = (EquilibriumEquations if prepared.is_flow else MapCycleEquations)(prepared)
    return only_event(equations, [0] * dim + [-0.5])


def event_of_unit_circle(rule, dim):
    """The event of a flow's cycle of period 2π, which is the unit circle of the first two axes."""
    prepared = prepared_family(flows(rule), INTERVAL, LINE * dim)
    angles, nodes = 2 * math.pi * np.arange(12) / 12, np.zeros((12, dim))
    nodes[:, 0], nodes[:, 1] = np.cos(angles) / 2, np.sin(angles) / 2
    guess = ShootingEquations.unknowns(nodes, np.full(12, 2 * math.pi / 12 / prepared.step), -0.5)
    return only_event(ShootingEquations(prepared), guess)


@pytest.mark.parametrize(("cubic", "expected"), [(-0.5, True), (-0.2, False), (-1 / 3, None)])
@pytest.mark.parametrize("sense", [1, -1])
def test_criticality_of_a_hopf_point(cubic, expected, sense):
    """The first Lyapunov coefficient is (1 + 3·cubic)/8, by Guckenheimer and Holmes's formula."""
    family = flows(
        lambda p, x, y: [sense * p * x - y + x * x + x * y + cubic * x**3, x + sense * p * y]
    )
    assert event_at_origin(family, 2) == ("hopf", expected)


@pytest.mark.parametrize(("cubic", "expected"), [(-0.5, True), (-1.5, False), (-1, None)])
def test_criticality_of_a_flip_of_a_map(cubic, expected):
    """At the flip, the second iterate is x − 2(1 + cubic)x³."""
    family = maps(lambda p, x: [-(1 + p) * x + x * x + cubic * x**3])
    assert event_at_origin(family, 1) == ("flip", expected)


@pytest.mark.parametrize(
    ("cubic", "angle", "expected"),
    [(-1, 1, True), (1, 1, False), (-1, 2.5, True), (1, 2.5, False), (-1, math.pi / 2, None)],
)
def test_criticality_of_a_torus_point_of_a_map(cubic, angle, expected):
    def rule(p, x, y):
        gain, cosine, sine = 1 + p + cubic * (x * x + y * y), math.cos(angle), math.sin(angle)
        return gain * (cosine * x - sine * y), gain * (sine * x + cosine * y)

    assert event_at_origin(maps(rule), 2) == ("torus", expected)


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [-1, 1])
def test_criticality_of_a_flip_of_a_closed_orbit(cubic):
    """Deviations from the circle grow at the rate p along a Möbius band, and decay across it."""

    def rule(p, x, y, z):
        radius = (x * x + y * y).sqrt()
        cosine, sine, out = x / radius, y / radius, radius - 1
        even, odd = (p - 1) / 2 + cubic * (out * out + z * z), (p + 1) / 2
        outward = -z / 2 + even * out + odd * (cosine * out + sine * z)
        upward = out / 2 + even * z + odd * (sine * out - cosine * z)
        return outward * cosine - y, outward * sine + x, upward

    assert event_of_unit_circle(rule, 3) == ("flip", cubic < 0)


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [-1, 1])
def test_criticality_of_a_torus_point_of_a_closed_orbit(cubic):
    def rule(p, x, y, u, v):
        own, other = 1 - x * x - y * y, p + cubic * (u * u + v * v)
        return own * x - y, own * y + x, other * u - 0.17 * v, other * v + 0.17 * u

    assert event_of_unit_circle(rule, 4) == ("torus", cubic < 0)
