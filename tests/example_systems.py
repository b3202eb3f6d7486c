"""The maps, fields, boxes and clouds that more than one test file uses."""

import math

import numpy as np
import torch
from support import columns, rows, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.kernels.scan import Step
from torchinvset.recurrent.cycles import Cycles

HENON = systems.Henon()
HENON_CLASSIC = systems.HenonClassic()
SQUARE = [(-1, 1)] * 2
WIDE_SQUARE = [(-2, 2)] * 2
CYLINDER = tis.Box([(-math.pi, math.pi), (-4, 4)], periodic=[0])
MATRIX = rows((1, 2), (-3, 1))
#: Clouds for the tests of the energies. The second has equal distances and coincident points.
ENERGY_CLOUDS = {"generic": uniform(60, 2), "ties and repeats": (3 * uniform(60, 2)).round() / 2}


def from_formula(function):
    """Turn a function with one argument for each axis into a function of `(n, d)` points."""
    return lambda points: columns(*function(*points.unbind(-1)))


def flow_of(function):
    """The flow, with no given T, of a field that has one argument for each axis."""
    return tis.Flow(from_formula(function))


DRIVEN_PENDULUM = flow_of(lambda x, v: (v, 0.6 - x.sin() - 0.2 * v))


MIXING = uniform(16, 16) / 4


def every_operation(state, item):
    """The step of a scan with 16 columns that uses each kind of operation, and may stop early."""
    x = item @ MIXING.to(item) + state
    mixed = x.sin() * x.exp() / (2 + x.tanh()) - x.abs().sqrt() + (x.abs() + 1) ** x.cos()
    mixed = mixed.where(x > 0, torch.atan2(x, item).erf() + (3 * x).round() - (x + 9).log())
    output = (1 / (x * 0)).nan_to_num(1, 2, 3) + mixed
    return Step(mixed / 4, output, x[:, 0] + state[:, 1] < 2, item[:, 0] > 0.95)


def writes_into_slices(p):
    """A function that fills its result in place, which the tracer has to follow."""
    v = torch.zeros_like(p)
    v[:, 0], v[:, 1] = p[:, 1].abs() ** 1.5, torch.where(p[:, 0] > 0, p[:, 0], 0) - p.norm(dim=1)
    return v.mul_(0.5)


def limit_cycle(points):
    """A planar field with a source at the origin, and the unit circle as its attracting cycle."""
    x, y = points.unbind(-1)
    growth = 1 - x * x - y * y
    return columns(growth * x - y, growth * y + x)


def morris_lecar(t, y, current):
    """Morris and Lecar's model of a neuron, in the form that SciPy's `solve_ivp` takes."""
    v, n = y
    calcium = 2.2 * (1 + np.tanh((v + 1.2) / 18)) * (v - 120)
    opening = ((1 + math.tanh((v - 2) / 30)) / 2 - n) * math.cosh((v - 2) / 60)
    return [(current - 2 * (v + 60) - 8 * n * (v + 84) - calcium) / 20, 0.04 * opening]


NEURON = tis.Flow.from_scipy(morris_lecar, args=(90,))
NEURON_BOX = [(-80, 60), (0, 0.6)]


def rings(p):
    """A field whose closed orbits are the circles of radius 1, 2 and 3.

    The second circle repels at the rate 24. Any axes after the first two contract.
    """
    x, y, *rest = p.unbind(-1)
    square = x * x + y * y
    growth = -(square - 1) * (square - 4) * (square - 9) / 5
    return columns(growth * x - y, growth * y + x, *(-z for z in rest))


RINGS_BOX = [(-3.5, 3.5)] * 2
#: The step T of the `ring_flow` fixture, and the half-width of its box.
RING_STEP, RING_REACH = 0.5, 4.0


def ring_guess(radius, phase=0.0, turns=1):
    """A guess of the closed orbit of `ring_flow` with this radius. Its true period is 2π."""
    steps = round(turns * math.tau / RING_STEP)
    angles = phase + RING_STEP * torch.arange(steps, dtype=torch.float64)
    return Cycles.of(radius / RING_REACH * columns(angles.cos(), angles.sin())[None])


def oregonator(x, y, z):
    return 77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)


def van_der_pol(x, v):
    return v, 1000 * (1 - x * x) * v - x


def bistable(p):
    """FitzHugh and Nagumo's model, just below its subcritical Hopf bifurcation."""
    v, w = p.unbind(-1)
    return columns(v - v**3 / 3 - w + 0.326, 0.08 * (v + 0.7 - 0.8 * w))
