"""The built-in systems with many axes obey the identities that are known for them."""

import math

import pytest
import torch
from support import attractor, uniform

from torchinvset import systems


def test_fields_keep_their_energy_balance():
    x = uniform(20, 16)
    ks, ring = systems.KuramotoSivashinsky(), systems.Lorenz96(16)
    linear = (ks.waves**2 - ks.viscosity * ks.waves**4) * x
    # Advection only moves energy between the modes.
    assert ((ks.field(x) - linear) * x).sum(1).abs().max() < 1e-11
    assert ((ring.field(x) + x - 8) * x).sum(1).abs().max() < 1e-12
    assert (systems.ShearFlow(1e30).field(x[:, :9]) * x[:, :9]).sum(1).abs().max() < 1e-12
    # (sin² x)' = sin 2x, and sin³ x = (3 sin x − sin 3x)/4.
    first = torch.eye(16, dtype=torch.float64)[:1]
    assert ks.field(first)[0, 1] == pytest.approx(1)
    assert systems.ChafeeInfante(16).field(first)[0, :3].tolist() == pytest.approx([0.5, 0, 1.5])


def test_mackey_glass_rests_at_one_and_has_the_mean_of_its_attractor():
    f = systems.MackeyGlass()
    torch.testing.assert_close(f(rest := torch.ones(1, 32, dtype=torch.float64)), rest)
    decayed = systems.MackeyGlass(200, gain=0)(torch.ones(1, 200, dtype=torch.float64))
    assert decayed[0, -1] == pytest.approx(math.exp(-1.7), rel=1e-4)
    orbit = attractor(f, 0.7 * rest, 50, 500)
    assert orbit.mean() == pytest.approx(0.93, abs=0.01)
    assert 0.4 < orbit.min() < orbit.max() < 1.35
