"""The logarithms of multipliers that differ by hundreds of orders of magnitude."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import uniform

import torchinvset as tis
from torchinvset.orbits.paths import Paths
from torchinvset.recurrent import floquet


def ring(t, p, radial, *rates):
    """The unit circle, with these mean rates of attraction along axes that are mixed by a shear."""
    x, y, *others = p
    growth = radial / 2 * (1 - x * x - y * y)
    driving = [growth / radial, *others]
    decays = [-k * (1 + x / 2) * z + 3 * u for k, z, u in zip(rates, others, driving, strict=False)]
    return [growth * x - y, growth * y + x, *decays]


def ring_cycle(*rates):
    box, start = [(-1.5, 1.5)] * (len(rates) + 1), [1.0] + [0.0] * len(rates)
    return tis.periodic_orbits(
        tis.Flow.from_scipy(ring, args=rates), box, start=start, search=False
    )


@pytest.mark.parametrize("logs", [[900, 300, -5, -400, -2000], list(range(30, -30, -3))])
def test_log_spectrum_has_the_middle_eigenvalues_of_a_steep_product(logs):
    size, length = len(logs), 500
    bases = torch.linalg.qr(uniform(length, size, size)).Q
    steps = torch.diag((torch.tensor(logs).double() / length).exp())
    steps = steps + uniform(length, size, size).triu(1) / length
    found = floquet.log_spectrum(Paths.of((bases.roll(-1, 0) @ steps @ bases.mT)[None]))
    assert found[0].tolist() == pytest.approx(logs, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "within"),
    [((60,), 1e-7), ((2, 30, 200), 1e-6), ((1, 2e4, 1e5), 1e-4)],
)
def test_a_stiff_cycle_has_all_its_logarithms(rates, within):
    logs = ring_cycle(*rates).log_multipliers[0]
    assert logs.tolist() == pytest.approx([0, *(-math.tau * k for k in rates)], rel=within)


@pytest.mark.slow
def test_a_relaxation_cycle_obeys_liouvilles_formula():
    def van_der_pol(t, y):
        return [y[1], 30 * (1 - y[0] ** 2) * y[1] - y[0]]

    flow = tis.Flow.from_scipy(van_der_pol)
    start = solve_ivp(van_der_pol, (0, 60), [2, 0], "LSODA", rtol=1e-9).y[:, -1]
    found = tis.periodic_orbits(flow, [(-3, 3), (-50, 50)], 60, start=start, search=False)
    divergence = solve_ivp(
        lambda t, y: [*van_der_pol(t, y), 30 * (1 - y[0] ** 2)],
        (0, found.periods.item()),
        [*found.points[0].tolist(), 0],
        "LSODA",
        rtol=1e-11,
        atol=1e-12,
    ).y[2, -1]
    assert found.log_multipliers[0].tolist() == pytest.approx([0, divergence], rel=1e-6)
    assert f"(1, exp({divergence:.6g}))" in repr(found)


@pytest.mark.slow
def test_a_forced_flow_and_a_section_have_their_least_multipliers():
    def forced(t, y):
        return [math.cos(t) - y[0] + y[1], math.sin(t) - (150 + 50 * math.cos(t)) * y[1]]

    flow = tis.Flow.from_scipy(forced, math.tau, forced=True)
    found = tis.periodic_points(flow, [(-2, 2)] * 2, start=[0.5, 0], search=False)
    assert found.log_multipliers[0].tolist() == pytest.approx([-math.tau, -150 * math.tau])
    assert "exp(-942.478)" in repr(found)
    section = tis.PoincareMap(tis.Flow.from_scipy(ring, args=(5, 20)), 1, 0.0)
    found = tis.periodic_points(section, [(0.5, 1.5), (-1, 1)], start=[1, 0], search=False)
    assert found.log_multipliers[0].tolist() == pytest.approx([-5 * math.tau, -20 * math.tau])


@pytest.mark.slow
def test_a_diagram_gives_the_same_logarithms():
    def family(radial):
        return tis.Flow.from_scipy(ring, args=(radial, 30))

    diagram = tis.bifurcations(family, (4, 6), [(-1.5, 1.5)] * 3, longest=7, attractors=False)
    logs = diagram.at(5).periodic_orbits.log_multipliers[0]
    assert logs.tolist() == pytest.approx([0, -5 * math.tau, -30 * math.tau])


@pytest.mark.parametrize("is_flow", [False, True])
def test_logarithms_are_saved_and_are_inferred_where_they_are_missing(is_flow, tmp_path):
    values = torch.tensor([[-2, 0.5j, 0]], dtype=torch.complex128)
    point, flags = torch.zeros(1, 3).double(), torch.tensor([True])
    rest = flags, tis.Status.FINITE, "", tis.Box([(-1, 1)] * 3), {}
    if is_flow:
        result = tis.PeriodicOrbits(point, torch.ones(1), values, point[None], *rest)
    else:
        result = tis.PeriodicPoints(point, flags.long(), values, *rest)
    inferred = result.log_multipliers.clone()
    assert inferred[0, 0].item() == pytest.approx(math.log(2) + math.pi * 1j)
    result.log_multipliers[0, 2] = -1000
    result.save(path := tmp_path / "cycles.npz")
    assert torch.equal(tis.load(path).log_multipliers, result.log_multipliers)
    assert "exp(-1000)" in repr(tis.load(path))
    with np.load(path) as arrays:
        older = {name: arrays[name] for name in arrays if not name.startswith("log_")}
    np.savez(path, **older)
    del result.log_multipliers
    for restored in tis.load(path), pickle.loads(pickle.dumps(result)):
        assert torch.equal(restored.log_multipliers, inferred)
