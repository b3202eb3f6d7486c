"""A function that is random, keeps a state or mixes the rows of its batch is refused."""

import itertools

import pytest
import torch
from example_systems import SQUARE
from support import solve

import torchinvset as tis


def rarely_noisy(share):
    return lambda x: x / 2 + 0.1 * (torch.rand(len(x), 1) < share)


def noisy_in_a_corner(x):
    return x / 2 + 0.1 * torch.randn_like(x) * (x.amin(1, keepdim=True) > 0.9)


def sometimes_undefined(x):
    return (x / 2).where(torch.rand(len(x), 1) > 0.1, torch.nan)


def remembering():
    """A map whose images depend on the points of its previous call."""
    last = torch.zeros(10**6, 2, dtype=torch.float64)

    def f(x):
        images = x / 2 + last[: len(x)] / 4
        last[: len(x)] = x
        return images

    return f


def counting(calls):
    """A map that changes after this many calls."""
    counter = itertools.count()
    return lambda x: x / 2 + 0.1 * (next(counter) > calls) + 0 * x.cumprod(1)


def keeping_its_batch():
    """A map that holds on to its first batch, and uses it in every later call."""
    kept = {}
    return lambda x: x / 2 + 0 * kept.setdefault("first", x)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rarely_noisy(0.1),
        lambda: rarely_noisy(0.001),
        lambda: noisy_in_a_corner,
        lambda: sometimes_undefined,
        lambda: tis.Flow(lambda x: -rarely_noisy(0.1)(x), 1),
        remembering,
        lambda: counting(30),
        keeping_its_batch,
    ],
)
def test_invariant_set_refuses_a_function_that_is_random_or_has_a_state(make):
    torch.manual_seed(0)
    with pytest.raises(ValueError, match="state"):
        solve(make(), 10, SQUARE)


def test_invariant_set_refuses_a_function_that_mixes_a_few_rows():
    def every_tenth(x):
        return x / 2 + 0.2 * (torch.arange(len(x)) % 10 == 0)[:, None]

    with pytest.raises(ValueError, match="row by row"):
        solve(every_tenth, 10, SQUARE)


def test_invariant_set_refuses_a_random_avoid_region():
    with pytest.raises(ValueError, match="avoid is random"):
        solve(torch.sin, 10, SQUARE, avoid=lambda x: torch.rand(len(x)) < 0.1)


def test_invariant_set_accepts_noise_of_size_zero_and_a_harmless_state():
    calls = []
    result = solve(lambda x: calls.append(1) or x / 2 + 0 * torch.randn_like(x), 10, SQUARE)
    assert result.status == "finite"
