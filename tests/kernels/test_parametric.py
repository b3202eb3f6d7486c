"""Traces at a few values of a parameter are joined into one program that is exact for all."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from numpy.polynomial.chebyshev import chebpts1
from support import uniform

from torchinvset.kernels.parametric import chebyshev_coefficients, with_parameter
from torchinvset.kernels.program import Untraceable
from torchinvset.kernels.rowwise import CompiledRows
from torchinvset.kernels.tracing import inlined, trace

LOW, HIGH = 0.01, 3.0
POINTS = uniform(7, 3)
FIRST, SECOND = uniform(3, 3, seed=1), uniform(3, 3, seed=2)


def joined(rule):
    """The program of `rule(value, points)`, and the values at which it was traced."""
    traced = []

    def trace_at(value):
        traced.append(value)
        return trace(lambda x: [rule(value, x)], [POINTS[:1]])

    return with_parameter(trace_at, LOW, HIGH).program, traced


@pytest.mark.parametrize(
    ("rule", "most_traces"),
    [
        pytest.param(lambda p, x: p * x - (p**3 - 0.7) * x**2, 6, id="polynomial"),
        pytest.param(lambda p, x: x * (1 / p), 6, id="reciprocal"),
        pytest.param(lambda p, x: x * math.exp(-9 * p), 6, id="exponential"),
        pytest.param(lambda p, x: x * math.sqrt(p), 6, id="root"),
        pytest.param(lambda p, x: x * math.sin(3 * p), 54, id="sine"),
        pytest.param(lambda p, x: x @ (FIRST + p**2 * SECOND), 6, id="matrix"),
        pytest.param(lambda p, x: (x @ (p * FIRST).sin()).tanh(), 54, id="sine of matrix"),
    ],
)
def test_the_joined_program_is_exact_at_every_value(rule, most_traces):
    program, traced = joined(rule)
    assert len(set(traced)) == len(traced) <= most_traces
    values = torch.linspace(LOW, HIGH, len(POINTS), dtype=torch.float64)
    rows = torch.cat([POINTS, values[:, None]], 1)
    found = CompiledRows(partial(inlined, program), rows[:1], 3)(rows)
    expected = torch.cat([rule(float(row[-1]), row[None, :-1]) for row in rows])
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda p, x: x.sin() if p < 1 else x.cos(), "other steps"),
        (lambda p, x: x * (0.3 + abs(p - 1)), "no smooth function"),
        (lambda p, x: x @ (FIRST * (0.3 + abs(p - 1))), "no smooth function"),
        (lambda p, x: x * (0.3 if p < 1 else math.inf), "no smooth function"),
    ],
)
def test_a_family_that_no_program_matches_is_refused(rule, reason):
    with pytest.raises(Untraceable, match=reason):
        joined(rule)


def test_a_chebyshev_series_is_cut_after_its_last_term():
    nodes = chebpts1(6)
    found = chebyshev_coefficients(nodes, 4 * nodes**3)
    np.testing.assert_allclose(found, [0, 3, 0, 1], atol=1e-14)
    # An even function lacks the last coefficient, which is no sign of convergence.
    assert chebyshev_coefficients(nodes, np.cos(nodes)) is None


@pytest.mark.parametrize("count", [0, 1, 256, 1000])
def test_compiled_rows_take_a_batch_of_any_size(count):
    rows = uniform(count, 3)
    kernel = CompiledRows(lambda x: x[:, :2] * x[:, 2:], POINTS[:1], 2)
    assert torch.equal(kernel(rows), rows[:, :2] * rows[:, 2:])
